"""How well `model.novelty` tells off-topic rows, beside logistic regression's confidence.

python -m benchmarks.off_topic
python -m benchmarks.off_topic --answers 30
python -m benchmarks.off_topic --share 0 --seed 1
python -m benchmarks.off_topic --real true

Near off-topic rows are a quarter of a set's classes; far ones are queries of other subjects, from
features/off-topic.npz. benchmarks/noisy/sets.py says where the files are.
"""

import warnings

import numpy as np
import torch
from jsonargparse import auto_cli
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import normalize

from benchmarks.noisy.sets import REAL, Set, load
from torch_slide import fit_model

NEAR = "banking77", "hwu64", "cifar10n", "labelme", "isolet", "digits"
FAR = "banking77", "hwu64"
FLIPS = 0.15


def open_set(name: str, far: bool, share: float, seed: int) -> Set:
    """A set whose off-topic rows have the true label -1, and in training a random given one."""
    X, _, true, X_test, y_test = load(name)
    random, classes = np.random.default_rng(seed), true.max() + 1
    if far:
        other = load("off-topic")
        X, true = np.r_[X, other.X], np.r_[true, np.full(len(other.X), -1)]
        X_test, y_test = np.r_[X_test, other.X_test], np.r_[y_test, np.full(len(other.X_test), -1)]
    else:
        code, classes = random.permutation(classes), classes - classes // 4
        code[code >= classes] = -1
        true, y_test = code[true], code[y_test]
    known, off = np.flatnonzero(true >= 0), random.permutation(np.flatnonzero(true < 0))
    rows = random.permutation(np.r_[known, off[: round(share * len(known))]])
    y = true[rows]
    wrong = (y < 0) | (random.random(len(y)) < FLIPS)
    y[wrong] = random.integers(classes, size=wrong.sum())
    return Set(X[rows], y, true[rows], X_test, y_test)


def main(share: float = 0.05, answers: int = 0, seed: int = 0, real: bool = False) -> None:
    """Print a Markdown table, in percent.

    Args:
        share: Of off-topic rows among the training rows.
        answers: So many of those are checked, as rows of no class.
        seed: Of the sets.
        real: Instead, the share of test rows turned away on sets with real wrong labels.
    """
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if real:
        for name in REAL:
            X, y, _, X_test, _ = load(name)
            turned_away = (fit_model(X, labels=y).novelty(X_test) > 0.95).mean()
            _print_row(f"{name}, {y.max() + 1} classes", [turned_away])
        return
    print("| set | AUROC: logistic | confidence | novelty | turned away: on topic | off topic |")
    print("| --- |" + " ---: |" * 5)
    table = []
    for name, far in [*((name, False) for name in NEAR), *((name, True) for name in FAR)]:
        X, y, true, X_test, y_test = open_set(name, far, share, seed)
        checked = dict.fromkeys(np.flatnonzero(true < 0)[:answers].tolist())
        model, off = fit_model(X, labels=y, checked=checked or None), y_test < 0
        peer = LogisticRegression(C=3).fit(normalize(X - X.mean(0)), y)
        novelty = model.novelty(X_test)
        chances = peer.predict_proba(normalize(X_test - X.mean(0))), model.predict_proba(X_test)
        areas = [roc_auc_score(off, score) for score in (*(-p.max(1) for p in chances), novelty)]
        table.append([*areas, (novelty[~off] > 0.95).mean(), (novelty[off] > 0.95).mean()])
        _print_row(f"{name}, {'far' if far else 'near'}", table[-1])
    _print_row("mean", np.mean(table, axis=0).tolist())


def _print_row(name: str, shares: list[float]) -> None:
    print(f"| {name} |", " | ".join(f"{100 * share:.1f}" for share in shares), "|", flush=True)


if __name__ == "__main__":
    auto_cli(main)
