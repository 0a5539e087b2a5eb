"""The head's tune on a few labels a class, alone and with the other rows unlabelled.

python -m benchmarks.few_labels labelled
python -m benchmarks.few_labels unlabelled
python -m benchmarks.few_labels unlabelled --shots 20 --flips 0.2
python -m benchmarks.few_labels unlabelled --rest uneven
python -m benchmarks.few_labels unlabelled --rest unknown
python -m benchmarks.few_labels growth

benchmarks/noisy/sets.py says which files the first five need.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Literal

import numpy as np
import torch
from jsonargparse import auto_cli
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize

from benchmarks.noisy.sets import Set, load
from torch_slide import SlideADMMLinear

SETS = (
    *("cifar10n", "labelme", "banking77", "hwu64", "agnews-rules"),
    *("trec", "isolet", "digits", "music", "youtube"),
)
Rest = Literal["all", "uneven", "unknown"]
_load = cache(load)


def draw(name: str, shots: int, flips: float, seed: int, rest: Rest = "all") -> Set:
    """A set with -1 on all but ``shots`` rows of each class, of which a share is flipped.

    "uneven" thins the other rows and the test rows, from all of one class to 8% of another.
    "unknown" labels and tests half of the classes, and leaves all rows of the others unlabelled.
    """
    X, _, truth, X_test, y_test = _load(name)
    random, classes = np.random.default_rng(seed), int(truth.max()) + 1
    classes = max(2, classes // 2) if rest == "unknown" else classes
    shuffled = (random.permutation(np.flatnonzero(truth == k)) for k in range(classes))
    rows = np.concatenate([each[:shots] for each in shuffled])
    y = np.full(len(truth), -1)
    y[rows] = truth[rows]
    wrong = random.permutation(rows)[: round(flips * len(rows))]
    y[wrong] = (y[wrong] + random.integers(1, classes, len(wrong))) % classes
    kept, tested = np.full(len(y), True), y_test < classes
    if rest == "uneven":
        shares = 0.08 ** (random.permutation(classes) / (classes - 1))
        kept = (y >= 0) | (random.random(len(y)) < shares[truth])
        tested = random.random(len(y_test)) < shares[y_test]
    return Set(X[kept], y[kept], truth[kept], X_test[tested], y_test[tested])


def labelled(shots: int = 5, flips: float = 0.0, seeds: tuple[int, ...] = (0, 1, 2)) -> None:
    """Test accuracy from the labelled rows alone, beside logistic regression on unit rows."""
    methods = {"tune": _alone, "logistic regression": _logistic}
    _table(methods, lambda name, seed: draw(name, shots, flips, seed), seeds)


def unlabelled(
    shots: int = 5, flips: float = 0.0, rest: Rest = "all", seeds: tuple[int, ...] = (0, 1, 2)
) -> None:
    """Test accuracy without the unlabelled rows, and with them."""
    methods = {"labelled rows": _alone, "all rows": _tuned}
    _table(methods, lambda name, seed: draw(name, shots, flips, seed, rest), seeds)


def growth(sizes: tuple[int, ...] = (2_000, 20_000, 200_000), width: int = 128) -> None:
    """CPU seconds of tune on 50 labels in ten classes, by the number of rows."""
    centres = torch.randn(10, width, generator=torch.Generator().manual_seed(0)) / 3
    for rows in sizes[0], *sizes:  # the first call loads libraries
        y = torch.arange(rows) % 10
        X, y[50:] = centres[y] + torch.randn(rows, width), -1
        start = time.process_time()
        SlideADMMLinear(width, 10).tune(X, y)
        print(f"{rows:,} rows: {time.process_time() - start:.2f} s", flush=True)


def _tuned(data: Set) -> np.ndarray:
    head = SlideADMMLinear(data.X.shape[1], int(data.y.max()) + 1, warn=False)
    return head.tune(data.X, data.y)(torch.from_numpy(data.X_test)).argmax(1).numpy()


def _alone(data: Set) -> np.ndarray:
    return _tuned(data._replace(X=data.X[data.y >= 0], y=data.y[data.y >= 0]))


def _logistic(data: Set) -> np.ndarray:
    X, X_test = (normalize(rows - data.X.mean(0)) for rows in (data.X[data.y >= 0], data.X_test))
    return LogisticRegression(C=10).fit(X, data.y[data.y >= 0]).predict(X_test)


def _table(
    methods: Mapping[str, Callable[[Set], np.ndarray]],
    drawn: Callable[[str, int], Set],
    seeds: Sequence[int],
) -> None:
    print("| set |", " | ".join(methods), "|\n| --- |" + " --- |" * len(methods))
    table = []
    for name in SETS:
        draws = (drawn(name, seed) for seed in seeds)
        right = [[(method(d) == d.y_test).mean() for method in methods.values()] for d in draws]
        table.append(100 * np.mean(right, 0))
        print(f"| {name} |", " | ".join(f"{x:.1f}" for x in table[-1]), "|", flush=True)
    print("| mean |", " | ".join(f"{x:.2f}" for x in np.mean(table, 0)), "|")


if __name__ == "__main__":
    torch.set_num_threads(1)
    auto_cli([labelled, unlabelled, growth])
