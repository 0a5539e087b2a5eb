"""The lines that `torch-slide fit` prints, each with a title or under the one before."""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from torch_slide._core.messages import counted, listing, quote
from torch_slide.data._training import TrainingData
from torch_slide.model.model import Model

if TYPE_CHECKING:
    from torch_slide.cli._repeats import Repeats
    from torch_slide.cli._score import Score
    from torch_slide.selection.fitting import Result

Line = tuple[str, str]


def describe_data(data: TrainingData) -> Iterator[Line]:
    for title, split in ("Data", data.train), ("Test", data.test):
        if split is not None:
            size = f"{counted(len(split.y), 'row')}, {counted(split.X.shape[1], 'feature')}"
            yield title, f"{split.rows.name}: {size}{' (sparse)' * sparse.issparse(split.X)}"
            yield from (("", note) for note in split.rows.notes)
    names, y = map(quote if data.classes.dtype == object else str, data.classes), data.train.y
    sizes = zip(names, y.sum(axis=0) if data.has_tags else np.bincount(y), strict=True)
    yield "Tags" if data.has_tags else "Classes", listing(f"{name} ({n:,})" for name, n in sizes)


def describe_repeats(data: TrainingData, repeats: "Repeats") -> Iterator[Line]:
    if not len(copies := repeats.copies):
        return
    rows, y = data.train.rows, data.train.y
    first = f"{rows.unit} {rows.lines[copies[0]]} repeats {rows.lines[repeats.originals[0]]}"
    found = counted(len(copies), "row is an exact or near copy", "rows are exact or near copies")
    yield "Repeats", f"{found} ({first}); copies are held out together"
    if differing := (y[copies] != y[repeats.originals]).reshape(len(copies), -1).any(1).sum():
        yield "", f"{differing:,} with another label than the row repeated"


def describe_fit(model: Model, result: "Result", arguments: Namespace) -> Iterator[Line]:
    parameters = model.parameters
    how = "chosen by cross-validation" if None in (arguments.C, arguments.v) else "as given"
    names = [name for name in ("C", "v", "smoothing", "shrinkage") if parameters.get(name)]
    yield "Fit", ", ".join([*(f"{name} = {parameters[name]:.4g}" for name in names), how])
    if "gamma" in parameters:
        yield "", f"{parameters['kernel']} kernel, gamma = {parameters['gamma']:.4g}"
    elif arguments.kernel == "auto":
        yield "", "linear, with no kernel"
    if parameters["multi_class"] == "joint":
        what = "a problem for each tag" if model.has_tags else "all classes in one problem"
        yield "", f"{what} (--multi-class joint)"
    given_up = result.solution.outlier_mask.reshape(-1, result.task.X.shape[0]).any(0)
    outliers = counted(int(given_up.sum()), "training row")
    state = "converged" if result.solution.converged.all() else "not converged"
    yield "", f"{state}; gave up on {outliers} (torch-slide audit ranks the suspects)"


def describe_score(data: TrainingData, score: "Score | None") -> Iterator[Line]:
    if score is None:
        yield "Held out", "no score: that takes three rows or more of each of two classes"
        return
    low, high = score.interval
    accuracy = f"accuracy {score.accuracy:.1%} (95% interval {low:.1%} to {high:.1%})"
    if data.has_tags:
        yield "Held out", f"{accuracy}, where a row needs all of its tags right"
        yield "", "F1 {:.1%} over all tags, and {:.1%} as the mean of each tag's".format(*score.f1)
    else:
        yield "Held out", f"{accuracy}, balanced accuracy {score.balanced_accuracy:.1%}"
    where = "the test data" if data.test else "the data, each unseen by the model that scored it"
    yield "", f"on {counted(len(score.given), 'row')} of {where}"


def describe_checks(
    data: TrainingData, checked: Mapping[int, Any], result: "Result"
) -> Iterator[Line]:
    if (assessment := result.assessment) is None:
        return
    wrong = sum(not np.array_equal(data.train.y[row], label) for row, label in checked.items())
    yield "Checked", f"{counted(len(checked), 'row')}, {wrong:,} with a wrong label"
    yield "Estimates", f"wrong labels in the data: {assessment.noise_rate}"
    yield "", f"the model's accuracy on true labels: {assessment.accuracy}"
    yield "", "each with a 90% interval"
