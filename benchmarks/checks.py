"""Test accuracy against the number of checked rows, on sets whose labels people or rules got wrong.

python -m benchmarks.checks --plot docs/images/checks.png
python -m benchmarks.checks --checks [200] --seeds [0,1,2] --with_rivals false
python -m benchmarks.checks --checks [0,100] --corrections [0.05,0.95] --with_rivals false
python -m benchmarks.checks --checks [200] --slips 0.1 --with_rivals false

The true labels play the checker, for the rows that each method asks for and no others.
"""

import sys
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from jsonargparse import auto_cli
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import KFold, cross_val_predict
from threadpoolctl import threadpool_limits

from benchmarks.noisy.sets import REAL, Set, load
from torch_slide import SlideADMMLinear
from torch_slide.audit import audit_labels

ROUNDS = 4
OURS = "torch-slide"


def answers(
    data: Set, checks: int, seed: int, corrections: float | None, slips: float
) -> dict[int, int]:
    """Of the rows that the audit asks for, or of random rows with that share of corrections."""
    rng, classes = np.random.default_rng(seed), data.y_true.max() + 1
    errors = (rng.random(len(data.y)) < slips) * rng.integers(1, classes, len(data.y))
    said = ((data.y_true + errors) % classes).tolist()
    if corrections is not None:
        wrong, count = data.y != data.y_true, round(corrections * checks)
        parts = (wrong, count), (~wrong, checks - count)
        rows = np.concatenate([rng.permutation(np.flatnonzero(mask))[:n] for mask, n in parts])
        return {row: said[row] for row in rows.tolist()}
    checked: dict[int, int] = {}
    audit = None
    for _ in range(ROUNDS if checks else 0):
        audit = (
            audit_labels(data.X, data.y, seed=seed) if audit is None else audit.with_checks(checked)
        )
        checked |= {row: said[row] for row in audit.to_check(checks // ROUNDS).tolist()}
    return checked


def ours(data: Set, checked: dict[int, int]) -> dict[str, float]:
    """The accuracy of a head that is tuned with these checks, and how its intervals came out."""
    X, y, truth, X_test, y_test = map(torch.from_numpy, data)
    head = SlideADMMLinear(X.shape[1], int(y.max()) + 1).tune(X, y, checked=checked, verbose=False)
    accuracy = float((head(X_test).argmax(1) == y_test).float().mean())
    result = {OURS: 100 * accuracy}
    if checked:
        assert head.tuning is not None
        assert head.tuning.assessment is not None
        noise, found = head.tuning.assessment.noise_rate, head.tuning.assessment.accuracy
        out_of_fold = (head.tuning.out_of_fold.argmax(1) == truth).float().mean()
        for name, interval, true in [
            ("noise rate", noise, (y != truth).float().mean()),
            ("accuracy, own rows", found, out_of_fold),
            ("accuracy, test rows", found, accuracy),
        ]:
            result[f"held: {name}"] = 100.0 * bool(interval.low <= true <= interval.high)
        result["half-width: noise rate"] = 50 * (noise.high - noise.low)
        result["half-width: accuracy"] = 50 * (found.high - found.low)
    return result


def rivals(data: Set) -> Callable[[int, int], dict[str, float]]:
    """Checks and seed -> the accuracy of logistic regression, with three uses of those checks."""
    from cleanlab.rank import get_label_quality_scores

    mean, size = data.X.mean(0), np.sqrt(data.X.var(0).sum())
    X, X_test = (data.X - mean) / size, (data.X_test - mean) / size
    shares = cross_val_predict(LogisticRegression(), X, data.y, cv=5, method="predict_proba")
    suspects = get_label_quality_scores(data.y, shares).argsort()
    plain = LogisticRegressionCV(Cs=np.logspace(-1, 2, 7), cv=3, scoring="accuracy").fit(X, data.y)
    C = float(np.ravel(plain.C_)[0])

    def corrected(rows: np.ndarray, weight: float = 1) -> LogisticRegression:
        y, weights = data.y.copy(), np.ones(len(X))
        y[rows], weights[rows] = data.y_true[rows], weight
        return LogisticRegression(C=C).fit(X, y, weights)

    def alone(rows: np.ndarray, C: float) -> LogisticRegression:
        return LogisticRegression(C=C).fit(X[rows], data.y_true[rows])

    def tuned(fit: Callable, values: list[float], rows: np.ndarray) -> LogisticRegression:
        """At the value that does best on held-out checks."""

        def held_out(value: float) -> float:
            folds = ((rows[train], rows[test]) for train, test in KFold(3).split(rows))
            return sum(fit(a, value).score(X[b], data.y_true[b]) for a, b in folds)

        return fit(rows, max(values, key=held_out))

    def run(checks: int, seed: int) -> dict[str, float]:
        rows = np.random.default_rng(seed).permutation(len(X))[:checks]
        models = {"top suspects corrected": plain, "checks weighted up": plain}
        if checks:
            models = {
                "top suspects corrected": corrected(suspects[:checks]),
                "checks weighted up": tuned(corrected, [1, 5, 25, 125], rows),
                "checks alone": tuned(alone, [1, 10, 100, 1000], rows),
            }
        return {name: 100 * model.score(X_test, data.y_test) for name, model in models.items()}

    return run


def draw(accuracies: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    axes = figure.subplots()
    for name, values in accuracies.items():
        label = name if name == OURS else f"logistic regression, {name}"
        axes.plot(values.dropna(), marker="o", linewidth=3 if name == OURS else 1.5, label=label)
    axes.set(xlabel="checked rows", ylabel="mean test accuracy (%)", xticks=accuracies.index)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", frameon=False)
    figure.savefig(path, dpi=110)


def main(
    datasets: tuple[str, ...] = REAL,
    checks: tuple[int, ...] = (0, 48, 200),
    seeds: tuple[int, ...] = (0,),
    corrections: tuple[float | None, ...] = (None,),
    slips: float = 0.0,
    with_rivals: bool = True,
    plot: Path | None = None,
) -> None:
    """Print the test accuracies, and how often the 90% intervals held.

    Args:
        datasets: Names as in benchmarks/noisy/sets.py.
        checks: The numbers of rows to check, each in four rounds.
        seeds: Seeds of the audits, and so of the rows to check.
        corrections: Check random rows instead, with each of these shares of wrong labels.
        slips: The share of the answers that name another class at random.
        with_rivals: Run logistic regression beside it.
        plot: Where to save the plot of accuracy against checks.
    """
    if with_rivals and find_spec("cleanlab") is None:
        raise SystemExit("The rivals need cleanlab: pip install --no-deps cleanlab termcolor")
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="sklearn")
    records = []
    with threadpool_limits(1):
        for name in datasets:
            data = load(name)
            others = rivals(data) if with_rivals else lambda *_: {}
            for count in checks:
                runs = product(corrections, seeds) if count else [(None, seeds[0])]
                for share, seed in runs:
                    found = ours(data, answers(data, count, seed, share, slips))
                    case = {"set": name, "checks": count, "corrections": share}
                    records.append(case | found | others(count, seed))
                    print(*case.values(), f"{found[OURS]:.1f}", file=sys.stderr)
    table = pd.DataFrame(records).fillna({"corrections": "as asked"})
    if 0 in checks:
        plain = table[table["checks"] == 0].set_index("set")[OURS]
        table["gain"] = table[OURS] - table["set"].map(plain)
    print(table.groupby(["checks", "corrections", "set"], sort=False).mean().round(1).to_string())
    cases = table.drop(columns="set").groupby(["checks", "corrections"], sort=False)
    print(
        cases.mean().join(cases.min().filter(["gain"]).add_prefix("worst ")).round(2).T.to_string()
    )
    if plot is not None:
        draw(table.filter(regex=f"{OURS}|checks|suspects").groupby("checks").mean(), plot)


if __name__ == "__main__":
    auto_cli(main)
