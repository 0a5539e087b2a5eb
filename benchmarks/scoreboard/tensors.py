"""Contests on features that are already numbers: the loss, the search, one solve and the audit."""

import tempfile
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict
from sklearn.semi_supervised import LabelSpreading
from sklearn.svm import LinearSVC

from benchmarks.noisy.methods import kernel_tune, nystroem
from benchmarks.noisy.sets import Set
from benchmarks.scoreboard.measure import Call, Contest
from benchmarks.scoreboard.sets import data_folder, fill_with_activations, named, noisy
from torch_slide import SlideADMMLinear, SlideLoss, SlideSVC, SlideSVCCV
from torch_slide.audit import audit_labels, audit_votes


def loss(shape: str, device: str = "cpu") -> Contest:
    """Forward and backward on `ROWSxCLASSES` scores, as at the start of the warm-up.

    With `-blended`, the default mixes both losses; with `-after`, there is no warm-up.
    """
    size, _, phase = shape.partition("-")
    rows, classes = map(int, size.split("x"))
    random = torch.Generator().manual_seed(0)
    scores = torch.randn(rows, classes, generator=random)
    labels, guesses = torch.randint(classes, (2, rows), generator=random)
    if phase == "blended":  # a network that is half decided, and a third of the labels are wrong
        predicted = torch.where(torch.arange(rows) % 3 > 0, labels, guesses)
        leads = torch.where(torch.arange(rows) % 4 > 0, 0.5, 3.0)
        scores[torch.arange(rows), predicted] = scores.amax(1) + leads
    scores, labels = scores.to(device).requires_grad_(), labels.to(device)
    steps = max(1, min(100, 10**6 // scores.numel()))  # so that rare work is counted too

    def run(criterion: torch.nn.Module) -> Call:
        return lambda: [
            torch.autograd.grad(criterion(scores, labels), scores)[0].shape for _ in range(steps)
        ]

    ours = SlideLoss(warmup_steps=0 if phase == "after" else "auto").to(device)
    while phase == "blended" and not ours.slide_share and ours.steps < 100:
        ours(scores, labels)
    return Contest(run(ours), run(torch.nn.CrossEntropyLoss()), memory=steps == 1)


def search(name: str) -> Contest:
    data = noisy(name)
    return Contest(lambda: SlideSVCCV().fit(data.X, data.y), tuned_logistic(data), accuracy(data))


def head(name: str) -> Contest:
    data = noisy(name)
    X, y = torch.from_numpy(data.X), torch.from_numpy(data.y)
    return Contest(lambda: new_head(data).fit(X, y), tuned_logistic(data), accuracy(data))


def soft(name: str) -> Contest:
    """With each class's share of the annotators' votes. The peer gets the majority's label."""
    data, cast = named(name), recorded_votes(name)
    counts = (cast[..., None] == np.unique(data.y)).sum(1, dtype=np.float32)
    X, shares = torch.from_numpy(data.X), torch.from_numpy(counts / counts.sum(1, keepdims=True))
    return Contest(lambda: new_head(data).fit(X, shares), tuned_logistic(data), accuracy(data))


def kernel(name: str) -> Contest:
    """Both sides map the rows to 1,024 features of an RBF kernel, and tune a classifier on them."""
    data = noisy(name)
    return Contest(
        lambda: kernel_tune(data.X, data.y),
        lambda: nystroem(data.X, data.y),
        lambda predict: 100 * float((predict(data.X_test).argmax(1) == data.y_test).mean()),
    )


def lightning(name: str) -> Contest:
    data = noisy(name)
    return Contest(trainer_fit(data), tuned_logistic(data), accuracy(data))


def trainer_fit(data: Set) -> Call:
    from lightning.pytorch import Trainer

    from torch_slide.lightning import SlideClassifier, SlideDataModule

    def fit() -> SlideClassifier:
        model = SlideClassifier(data.X.shape[1], int(data.y.max()) + 1)
        Trainer(accelerator="cpu", **QUIET).fit(model, SlideDataModule.from_tensors(data.X, data.y))
        return model

    return fit


QUIET: dict[str, Any] = dict.fromkeys(
    ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
)


def solve(name: str) -> Contest:
    data = named(name)
    X = data.X.astype(np.float64)
    fits = (lambda: SlideSVC(C=1).fit(X, data.y)), (lambda: LinearSVC().fit(X, data.y))
    return Contest(*fits, accuracy(data))


def audit(name: str) -> Contest:
    data = noisy(name)
    return Contest(
        lambda: audit_labels(data.X, data.y).suspicion,
        cleanlab_audit(data.y, lambda: held_out_probabilities(data)),
        average_precision(data),
    )


def pred_probs(name: str) -> Contest:
    """Both sides get only the labels and a logistic regression's held-out probabilities."""
    data = noisy(name)
    shares = held_out_probabilities(data)
    return Contest(
        lambda: audit_labels(None, data.y, pred_probs=shares).suspicion,
        cleanlab_audit(data.y, lambda: shares),
        average_precision(data),
    )


def suspects(name: str) -> Contest:
    """What each side adds to a model that is fitted already. The peer needs five more fits."""
    ranking = trainer_fit(noisy(name))()._ranking  # copied, since it keeps its first answer
    return audit(name)._replace(ours=lambda: copy(ranking).table().sort_values("row").score)


def held_out_probabilities(data: Set) -> np.ndarray:
    return cross_val_predict(LogisticRegression(), data.X, data.y, cv=5, method="predict_proba")


def cleanlab_audit(y: np.ndarray, probabilities: Call) -> Call:
    from cleanlab.filter import find_label_issues
    from cleanlab.rank import get_label_quality_scores

    def suspicion() -> np.ndarray:
        shares = probabilities()
        find_label_issues(y, shares, n_jobs=1)
        return -get_label_quality_scores(y, shares)

    return suspicion


def average_precision(data: Set) -> Callable[[np.ndarray], float]:
    """In percent, of each row's suspicion as a detector of the wrong labels."""
    return lambda suspicion: 100 * average_precision_score(data.y != data.y_true, suspicion)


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

    data, cast = named(name), recorded_votes(name)
    return Contest(
        lambda: audit_votes(data.X, cast).labels,
        lambda: crowdlab(data.X, cast),
        lambda found: 100 * float((np.asarray(found) == data.y_true).mean()),
    )


def recorded_votes(name: str) -> np.ndarray:
    return np.load(data_folder() / "features" / f"{name}.npz")["votes"]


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
