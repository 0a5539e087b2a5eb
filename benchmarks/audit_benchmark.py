"""Find wrong labels with audit_labels, and with cleanlab over logistic regression.

pip install --no-deps cleanlab termcolor
python -m benchmarks.audit_benchmark
python -m benchmarks.audit_benchmark --config configs/audit-benchmark.yaml
"""

from importlib.util import find_spec

import numpy as np
import torch
from jsonargparse import auto_cli
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict
from threadpoolctl import threadpool_limits

from benchmarks.noisy.sets import load
from recipes.sst2 import load_sst2
from torch_slide.audit import audit_labels
from torch_slide.data import DATASETS, Scaler, flip_labels


def rows_and_labels(name: str, rate: float, seeds: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """X, the true labels, and the given ones: a set's own wrong labels, or flips for each seed."""
    if name == "sst2":
        X, y = load_sst2()
        y = truth = (y > 0).astype(np.int64)
    else:
        X, y, truth, _, _ = load(name)
        X = Scaler.fit(X).transform(X) if name in DATASETS else X
    given = [y] if (y != truth).any() else [flip_labels(truth, rate, seed) for seed in seeds]
    return X, truth, np.stack(given)


def ours(X: np.ndarray, y: np.ndarray) -> tuple[list[np.ndarray], int]:
    """Rankings of the rows, and the length of the list."""
    audit = audit_labels(X, y)
    return [audit.suspicion], len(audit)


def cleanlab(X: np.ndarray, y: np.ndarray) -> tuple[list[np.ndarray], int]:
    from cleanlab.filter import find_label_issues
    from cleanlab.rank import get_label_quality_scores

    X = (X - X.mean(0)) / np.sqrt(X.var(0).sum())  # raw embeddings cost it up to 0.18
    shares = cross_val_predict(LogisticRegression(), X, y, cv=5, method="predict_proba")
    methods = "self_confidence", "normalized_margin"
    rankings = [-get_label_quality_scores(y, shares, method=method) for method in methods]
    return rankings, int(find_label_issues(y, shares, n_jobs=1).sum())


def main(
    datasets: tuple[str, ...] = ("music", "labelme", "cifar10n", "ijcnn1", "cod-rna"),
    flip_rate: float = 0.15,
    seeds: tuple[int, ...] = (0, 1, 2),
) -> None:
    """Print the average precision for the wrong labels, and the share listed.

    Args:
        datasets: Names as in benchmarks/noisy/sets.py, or sst2 for the sentence embeddings.
        flip_rate: The share of the labels to flip, in a set that has no wrong ones of its own.
        seeds: Seeds of the flips.
    """
    if find_spec("cleanlab") is None:
        raise SystemExit("This benchmark needs cleanlab: pip install --no-deps cleanlab termcolor")
    torch.set_num_threads(1)
    print("| set | wrong | audit_labels | cleanlab |\n| --- | --- | --- | --- |")
    for name in datasets:
        X, truth, given = rows_and_labels(name, flip_rate, seeds)
        cells = []
        for method in ours, cleanlab:
            results = []
            for y in given:
                with threadpool_limits(1):
                    rankings, listed = method(X, y)
                best = max(average_precision_score(y != truth, each) for each in rankings)
                results.append((best, listed / len(y)))
            cells.append("{:.3f} ({:.0%})".format(*np.mean(results, 0)))
        print(f"| {name} | {(given != truth).mean():.0%} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    auto_cli(main)
