"""The scoreboard's inputs: float32 rows, class indices as given and as they truly are."""

import os
from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from torch import Tensor

from benchmarks.noisy.sets import Set, load
from torch_slide.data import DATASETS, Scaler, flip_labels, load_dataset, read_libsvm

FLIPS = 0.15
TEST_ROWS = 20_000  # of the synthetic sets
LIBSVM_FILES = {
    "reuters": ("reuters.trn.bz2", "reuters.tst.bz2"),
    "dna": ("dna.scale", "dna.scale.t"),
    "letter": ("letter.scale.bz2", "letter.scale.t.bz2"),
    "pendigits": ("pendigits.bz2", "pendigits.t.bz2"),
}
LATENT, MODE_SHARES = 96, (0.55, 0.25, 0.13, 0.07)


def data_folder() -> Path:
    return Path(os.environ.get("TORCH_SLIDE_DATA", "."))


def noisy(name: str) -> Set:
    """With its own wrong labels, or else with 15% flips."""
    data = named(name)
    return data if (data.y != data.y_true).any() else data._replace(y=flip_labels(data.y, FLIPS, 0))


@lru_cache(maxsize=32)
def named(name: str) -> Set:
    """Tables are scaled to [-1, 1]. Embeddings are centred, with a total variance of 1.

    A set with no test rows gives up every second row. `50000x32:2` is synthetic, with 50,000 rows,
    32 features and 2 classes, and `sparse-50000` is a square matrix like a bag of words.
    """
    if name in DATASETS:
        data = load_dataset(name)
        X, y, X_test, y_test = data.X_train, data.y_train, data.X_test, data.y_test
        if X_test is None:
            X, y, X_test, y_test = X[::2], y[::2], X[1::2], y[1::2]
        return _table(X, y, X_test, y_test)
    if name in LIBSVM_FILES:
        (X, y), (X_test, y_test) = read_libsvm(
            *(data_folder() / "extra" / file for file in LIBSVM_FILES[name])
        )
        return (_clean if name == "reuters" else _table)(X, y, X_test, y_test)
    if name == "words":
        from recipes.sst2 import read_sst2

        (texts, y), (tests, y_test) = read_sst2("train"), read_sst2("test")
        words = TfidfVectorizer().fit(texts)
        return _clean(words.transform(texts), y, words.transform(tests), y_test)
    if name.startswith("sparse-"):
        return _bag_of_words(int(name.removeprefix("sparse-")))
    found = (
        _activations(*map(int, name.replace(":", "x").split("x"))) if ":" in name else load(name)
    )
    mean, size = found.X.mean(0), np.sqrt(found.X.var(0).sum())
    return found._replace(X=(found.X - mean) / size, X_test=(found.X_test - mean) / size)


def activations(rows: int, width: int, classes: int, seed: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Blocks of rows like a network's features, and their classes, which every seed shares.

    Ten classes make a family. Each class has four modes and a spread of its own in a latent space,
    which a random ReLU layer widens.
    """
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0))
    centres = normal(classes // 10 + 1, 1, LATENT)[torch.arange(classes) // 10]
    centres = centres + 0.7 * normal(classes, 1, LATENT) + 0.8 * normal(classes, 4, LATENT)
    spreads = 1.2 * (normal(classes, LATENT) / 2).exp()
    layer = normal(LATENT, width) / LATENT**0.5
    random = np.random.default_rng(seed)
    for first in range(0, rows, TEST_ROWS):
        size = min(TEST_ROWS, rows - first)
        truth, modes = random.integers(classes, size=size), random.choice(4, size, p=MODE_SHARES)
        noise = torch.from_numpy(random.standard_normal((size, LATENT), np.float32))
        latent = centres[truth, modes] + spreads[truth] * noise
        yield (latent @ layer - 1).relu_(), torch.from_numpy(truth)


def fill_with_activations(X: Any, classes: int, kinds: int | None = None) -> Set:
    """Write rows into the array or memory map X, and flip a fifth of their labels.

    With more `kinds` than classes, each class is a mixture of several.
    """
    truth, draw = np.empty(len(X), np.int64), partial(activations, width=X.shape[1])
    for number, (block, labels) in enumerate(draw(len(X), classes=kinds or classes, seed=0)):
        rows = slice(number * TEST_ROWS, (number + 1) * TEST_ROWS)
        X[rows], truth[rows] = block.numpy(), labels.numpy() % classes
    X_test, y_test = next(draw(TEST_ROWS, classes=kinds or classes, seed=1))
    return Set(X, flip_labels(truth, 0.2, 2), truth, X_test.numpy(), y_test.numpy() % classes)


def _activations(rows: int, width: int, classes: int) -> Set:
    return fill_with_activations(np.empty((rows, width), np.float32), classes, max(classes, 100))


def _bag_of_words(rows: int, per_row: int = 30) -> Set:
    """Column j is drawn with a chance of about 1 / j."""
    total, random = rows + TEST_ROWS, np.random.default_rng(0)
    columns = (rows ** random.random(total * per_row)).astype(np.int32) - 1
    starts = np.arange(total + 1, dtype=np.int32) * per_row
    X = sparse.csr_array((np.ones(len(columns)), columns, starts), (total, rows))
    X.sum_duplicates()
    X.data[:] = per_row**-0.5
    scores = X @ random.standard_normal(rows)
    y = scores > np.median(scores)
    return _clean(X[:rows], y[:rows], X[rows:], y[rows:])


def _table(X: Any, y: Any, X_test: Any, y_test: Any) -> Set:
    X, X_test = (rows.toarray() if sparse.issparse(rows) else rows for rows in (X, X_test))
    scaler = Scaler.fit(X)
    return _clean(scaler.transform(X), y, scaler.transform(X_test), y_test)


def _clean(X: Any, y: Any, X_test: Any, y_test: Any) -> Set:
    y, y_test = (np.searchsorted(np.unique(y), labels) for labels in (y, y_test))
    return Set(X.astype(np.float32), y, y, X_test.astype(np.float32), y_test)
