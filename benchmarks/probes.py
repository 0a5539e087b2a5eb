"""The head's tune beside what else one would put on features with wrong labels.

python -m benchmarks.probes real
python -m benchmarks.probes real --sets hard
python -m benchmarks.probes seeds
python -m benchmarks.probes kernels
python -m benchmarks.probes synthetic
python -m benchmarks.probes tags

benchmarks/noisy/sets.py says which files the first four need.
"""

import warnings

import numpy as np
import torch
from jsonargparse import auto_cli
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import f1_score
from sklearn.multiclass import OneVsRestClassifier

from benchmarks.noisy.methods import METHODS, Result, run
from benchmarks.noisy.sets import CONTROLS, HARD, REAL, gaussians, load
from torch_slide import SlideADMMLinear
from torch_slide.selection.fitting import tune
from torch_slide.selection.plan import Plan
from torch_slide.selection.task import Task

GROUPS = {
    "real": REAL,
    "hard": HARD,
    "controls": CONTROLS,
    "others": ("letter", "pendigits+20", "ijcnn1+15", "cifar10n-thinned"),
}


def real(
    sets: str | tuple[str, ...] = "real", methods: tuple[str, ...] = ("tune", "logistic", "LDA")
) -> None:
    """Test accuracy, calibration error and CPU seconds on one thread, as a Markdown table.

    ``sets`` names a group, or lists sets. The last row has the mean accuracy, and the geometric
    mean of the seconds.
    """
    print("| set |", " | ".join(methods), "|\n| --- |" + " --- |" * len(methods))
    run(METHODS["tune"], gaussians(0)[0])  # the first call loads libraries
    table = []
    for name in GROUPS[sets] if isinstance(sets, str) else sets:
        table.append([run(METHODS[method], load(name)) for method in methods])
        print(f"| {name} |", " | ".join(map(_cell, table[-1])), "|", flush=True)
    accuracy, _, seconds = np.array(table).T
    means = zip(accuracy.mean(1), np.exp(np.log(seconds).mean(1)), strict=True)
    print("| mean |", " | ".join(_cell(Result(a, np.nan, s)) for a, s in means), "|")


def seeds(groups: tuple[str, ...] = tuple(GROUPS), count: int = 3) -> None:
    """The mean accuracy by each seed of the folds, and the model's worst lead over its folds'."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for group in groups:
        shipped, folds = np.empty((2, len(GROUPS[group]), count))
        for number, name in enumerate(GROUPS[group]):
            X, y, _, X_test, y_test = (torch.tensor(part) for part in load(name))
            task = Task.of_classes(X, y, None, None, True)
            test = Task.of_classes(X_test, y_test, None, None, True)
            for seed in range(count):
                result = tune(task, Plan(seed=seed))
                assert result.choice is not None
                models = result.unscaled(), *zip(*result.choice.table.models[:2], strict=True)
                margins = [test.margins(weight.float(), bias.float()) for weight, bias in models]
                right = [100 * (each > 0).float().mean() for each in margins]
                shipped[number, seed], folds[number, seed] = right[0], np.mean(right[1:])
        leads = (shipped - folds).min(1)
        print(
            f"{group}: {shipped.mean(0).round(2)}; the least lead over the folds' models is "
            f"{leads.min():+.1f}, on {GROUPS[group][leads.argmin()]}",
            flush=True,
        )


def kernels(
    sets: tuple[str, ...] = ("splice", "letter+20", "ijcnn1+15"),
    methods: tuple[str, ...] = ("kernel-tune", "SVC", "Nystroem"),
) -> None:
    """The same, for curved boundaries."""
    real(sets, methods)


def synthetic(count: int = 100, first_seed: int = 1000) -> None:
    """The lead of tune over logistic regression on random Gaussian problems, by flip rate."""
    leads: dict[float, list[float]] = {}
    for data, rate in map(gaussians, range(first_seed, first_seed + count)):
        ours, peer = (run(METHODS[name], data).accuracy for name in ("tune", "logistic"))
        leads.setdefault(rate, []).append(ours - peer)
    for rate, found in sorted(leads.items()):
        error = np.std(found) / len(found) ** 0.5
        print(
            f"{rate:.0%} flipped, {len(found)} problems: mean {np.mean(found):+.1f} "
            f"(standard error {error:.1f}), from {min(found):+.1f} to {max(found):+.1f}"
        )


def tags(rates: tuple[float, ...] = (0, 0.02, 0.05), blur: float = 0.2, seed: int = 0) -> None:
    """Micro F1 on 30 tags, each on 1% to 16% of 3,000 rows, with a share of all entries flipped."""
    rng = np.random.default_rng(seed)
    X, planes = rng.normal(size=(9000, 20)).astype(np.float32), rng.normal(size=(20, 30))
    scores = X @ planes / np.linalg.norm(planes, axis=0) + blur * rng.normal(size=(9000, 30))
    truth = scores > np.linspace(1, 2.3, 30)
    for rate in rates:
        Y = truth[:3000] ^ (rng.random((3000, 30)) < rate)
        head = SlideADMMLinear(20, 30).tune(torch.from_numpy(X[:3000]), torch.from_numpy(Y))
        peer = OneVsRestClassifier(LogisticRegressionCV(cv=3, scoring="f1")).fit(X[:3000], Y)
        found = (head(torch.from_numpy(X[3000:])) > 0).numpy(), peer.predict(X[3000:])
        ours, theirs = (f1_score(truth[3000:], each, average="micro") for each in found)
        print(f"{rate:.0%} flipped: tune {ours:.3f}, one-vs-rest logistic regression {theirs:.3f}")


def _cell(result: Result) -> str:
    error = "" if np.isnan(result.calibration_error) else f"{result.calibration_error:.3f}, "
    return f"{result.accuracy:.2f} ({error}{result.seconds:.2f} s)"


if __name__ == "__main__":
    auto_cli([real, seeds, kernels, synthetic, tags])
