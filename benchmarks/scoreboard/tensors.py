"""Contests on features that are already numbers: the loss, the search, one solve and the audit."""

import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict
from sklearn.semi_supervised import LabelSpreading
from sklearn.svm import LinearSVC

from benchmarks.noisy.sets import Set
from benchmarks.scoreboard.measure import Call, Contest
from benchmarks.scoreboard.sets import data_folder, fill_with_activations, named, noisy
from torch_slide import SlideADMMLinear, SlideLoss, SlideSVC, SlideSVCCV
from torch_slide.audit import audit_labels, audit_votes


def loss(shape: str, device: str = "cpu") -> Contest:
    """Forward and backward on `ROWSxCLASSES` scores, while it warms up unless `-after` follows."""
    rows, classes = map(int, shape.removesuffix("-after").split("x"))
    scores = torch.randn(rows, classes, device=device, requires_grad=True)
    labels = torch.randint(classes, (rows,), device=device)
    steps = max(1, min(100, 10**6 // scores.numel()))  # so that rare work is counted too

    def run(criterion: torch.nn.Module) -> Call:
        return lambda: [
            torch.autograd.grad(criterion(scores, labels), scores)[0].shape for _ in range(steps)
        ]

    ours = SlideLoss(warmup_steps=0) if shape.endswith("-after") else SlideLoss()
    return Contest(run(ours.to(device)), run(torch.nn.CrossEntropyLoss()), memory=steps == 1)


def search(name: str) -> Contest:
    data = noisy(name)
    return Contest(lambda: SlideSVCCV().fit(data.X, data.y), tuned_logistic(data), accuracy(data))


def head(name: str) -> Contest:
    data = noisy(name)
    X, y = torch.from_numpy(data.X), torch.from_numpy(data.y)
    return Contest(lambda: new_head(data).fit(X, y), tuned_logistic(data), accuracy(data))


def lightning(name: str) -> Contest:
    from lightning.pytorch import Trainer

    from torch_slide.lightning import SlideClassifier, SlideDataModule

    data = noisy(name)

    def fit() -> SlideClassifier:
        model = SlideClassifier(data.X.shape[1], int(data.y.max()) + 1)
        Trainer(accelerator="cpu", **QUIET).fit(model, SlideDataModule.from_tensors(data.X, data.y))
        return model

    return Contest(fit, tuned_logistic(data), accuracy(data))


QUIET: dict[str, Any] = dict.fromkeys(
    ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
)


def solve(name: str) -> Contest:
    data = named(name)
    X = data.X.astype(np.float64)
    fits = (lambda: SlideSVC(C=1).fit(X, data.y)), (lambda: LinearSVC().fit(X, data.y))
    return Contest(*fits, accuracy(data))


def audit(name: str) -> Contest:
    """Its quality is the average precision for the wrong labels."""
    from cleanlab.filter import find_label_issues
    from cleanlab.rank import get_label_quality_scores

    X, y, truth, *_ = noisy(name)

    def cleanlab() -> np.ndarray:
        shares = cross_val_predict(LogisticRegression(), X, y, cv=5, method="predict_proba")
        find_label_issues(y, shares, n_jobs=1)
        return -get_label_quality_scores(y, shares)

    def precision(suspicion: np.ndarray) -> float:
        return 100 * average_precision_score(y != truth, suspicion)

    return Contest(lambda: audit_labels(X, y).suspicion, cleanlab, precision)


def checked(name: str) -> Contest:
    """With the true labels of 200 rows, which the peer gets as corrections."""
    data = noisy(name)
    checks = dict(enumerate(data.y_true[:200].tolist()))
    mended = data._replace(y=np.r_[data.y_true[:200], data.y[200:]])
    return Contest(
        lambda: SlideSVCCV().fit(data.X, data.y, checked=checks),
        tuned_logistic(mended),
        accuracy(data),
    )


def unlabelled(name: str) -> Contest:
    """Five rows of each class have a label."""
    data = named(name)
    y = np.full_like(data.y, -1)
    for label in np.unique(data.y_true):
        y[np.flatnonzero(data.y_true == label)[:5]] = label
    peer = LabelSpreading("knn", n_neighbors=10, alpha=0.8)
    return Contest(lambda: SlideSVCCV().fit(data.X, y), lambda: peer.fit(data.X, y), accuracy(data))


def votes(name: str) -> Contest:
    """Its quality is the accuracy of the consensus."""
    import cleanlab  # noqa: F401

    from benchmarks.votes import crowdlab

    data, cast = named(name), np.load(data_folder() / "features" / f"{name}.npz")["votes"]
    return Contest(
        lambda: audit_votes(data.X, cast).labels,
        lambda: crowdlab(data.X, cast),
        lambda found: 100 * float((np.asarray(found) == data.y_true).mean()),
    )


def classes(shape: str) -> Contest:
    """`tune` on `ROWSxFEATURES:CLASSES`, beside one product `X @ W.T` of that size.

    With `-mapped`, the rows are a float16 memory map in the temporary folder.
    """
    rows, width, count = map(int, shape.removesuffix("-mapped").replace(":", "x").split("x"))
    with tempfile.TemporaryFile() as file:  # its mapping outlives it
        mapped = shape.endswith("-mapped")
        X = (
            np.memmap(file, "f2", "w+", 0, (rows, width))
            if mapped
            else np.empty((rows, width), "f4")
        )
    data = fill_with_activations(X, count)
    block, weight = torch.from_numpy(data.X_test[:rows]), torch.randn(count, width)
    out = torch.empty(len(block), count)

    def product() -> None:
        for first in range(0, rows, len(block)):
            torch.mm(block[: rows - first], weight.T, out=out[: rows - first])

    def quality(model: Any) -> float:
        return np.nan if model is None else accuracy(data)(model)

    return Contest(lambda: new_head(data).tune(X, data.y), product, quality, memory=True)


def new_head(data: Set, **options: Any) -> SlideADMMLinear:
    count = int(data.y.max()) + 1
    return SlideADMMLinear(data.X.shape[1], count if count > 2 else 1, **options)


def tuned_logistic(data: Set) -> Call:
    return lambda: LogisticRegressionCV(cv=3, scoring="accuracy").fit(data.X, data.y)


def accuracy(data: Set) -> Callable[[Any], float]:
    """In percent, of an estimator or a module."""

    def score(model: Any) -> float:
        if not isinstance(model, torch.nn.Module):
            return 100 * model.score(data.X_test, data.y_test)
        rows = torch.from_numpy(data.X_test).to(next(model.parameters()).device)
        scores = model(rows).detach().cpu().numpy().reshape(len(rows), -1)
        found = scores.argmax(1) if scores.shape[1] > 1 else scores[:, 0] > 0
        return 100 * float((found == data.y_test).mean())

    return score
