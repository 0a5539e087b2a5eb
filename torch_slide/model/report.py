"""The report of a fit: what was read, what was chosen, and how well the model does."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.estimate import Estimate
from torch_slide._core.messages import counted, listing, option, quote
from torch_slide._core.output import Line, titled
from torch_slide.data.training import TrainingData
from torch_slide.model.evaluation import Evaluation, describe_assessment
from torch_slide.model.preparation import PreparedData

if TYPE_CHECKING:
    from torch_slide.selection.fitting import Result


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `fit_model` read and chose, and how well the model does. It prints as the command's.

    Attributes:
        held_out: The scores on the test rows if there were any, else on rows that the search's
            folds held out. None with too few rows, or where checks replace it.
        noise_rate, accuracy: With checked rows: the share of wrong labels in the data, and the
            model's accuracy on true labels, each with a 90% interval.
    """

    lines: tuple[Line, ...]
    held_out: Evaluation | None = None
    noise_rate: Estimate | None = None
    accuracy: Estimate | None = None

    @classmethod
    def of(
        cls,
        prepared: PreparedData,
        originals: NDArray[np.intp],
        parameters: Mapping[str, Any],
        result: "Result",
        score: Evaluation | None,
    ) -> "Report":
        """`originals` has the first copy of each training row."""
        data, found = prepared.data, result.assessment
        lines = (
            *describe_data(data),
            *_describe_repeats(data, originals),
            *_describe_fit(prepared, parameters, result),
            *(_describe_score(data, score) if score or not found else ()),
            *_describe_checks(data, prepared.answers.labels),
            *(describe_assessment(found, data.classes) if found else ()),
        )
        return cls(lines, score, found and found.noise_rate, found and found.accuracy)

    def __repr__(self) -> str:
        return "\n".join(titled(self.lines))


def describe_data(data: TrainingData) -> Iterator[Line]:
    for title, split in ("Data", data.train), ("Test", data.test):
        if split is not None:
            size = f"{counted(len(split.y), 'row')}, {counted(split.X.shape[1], 'feature')}"
            yield title, f"{split.rows.name}: {size}{' (sparse)' * sparse.issparse(split.X)}"
            yield from (("", note) for note in split.rows.notes)
    names, y = map(quote if data.classes.dtype == object else str, data.classes), data.train.y
    sizes = zip(names, y.sum(axis=0) if data.has_tags else np.bincount(y[y >= 0]), strict=True)
    yield "Tags" if data.has_tags else "Classes", listing(f"{name} ({n:,})" for name, n in sizes)


def _describe_repeats(data: TrainingData, originals: NDArray[np.intp]) -> Iterator[Line]:
    if not len(copies := np.flatnonzero(originals != np.arange(len(originals)))):
        return
    rows, y = data.train.rows, data.train.y
    first = f"{rows.unit} {rows.lines[copies[0]]} repeats {rows.lines[originals[copies[0]]]}"
    found = counted(len(copies), "row is an exact or near copy", "rows are exact or near copies")
    yield "Repeats", f"{found} ({first}); copies are held out together"
    if differing := (y != y[originals]).reshape(len(y), -1).any(1).sum():
        yield "", f"{differing:,} with another label than the row repeated"


def _describe_fit(
    prepared: PreparedData, parameters: Mapping[str, Any], result: "Result"
) -> Iterator[Line]:
    data, options, was_open = prepared.data, prepared.options, prepared.kernel in ("auto", "curve")
    how = "chosen by cross-validation" if None in (options.C, options.v) else "as given"
    shown = {n: x for n in ("C", "v", "smoothing", "shrinkage") if (x := parameters.get(n))}
    values = (
        f"{name} = {x}" if x == "robust" else f"{name} = {x:.4g}" for name, x in shown.items()
    )
    yield "Fit", ", ".join([*values, how])
    if "gamma" in parameters:
        curve = "a curve, which beat a plane on held-out rows: " * was_open
        yield "", f"{curve}{parameters['kernel']} kernel, gamma = {parameters['gamma']:.4g}"
    elif parameters["kernel"] == "curve":
        yield "", "a curve, which beat a plane on held-out rows"
    elif was_open and result.choice is not None and len(result.choice.tables) > 1:
        yield "", "a plane: on held-out rows, a curve was no better"
    if parameters["multi_class"] == "joint":
        what = "a problem for each tag" if data.has_tags else "all classes in one problem"
        yield "", f"{what} ({option('multi_class', 'joint')})"
    given_up = result.solution.outlier_mask.reshape(-1, result.task.X.shape[0]).any(0)
    outliers = counted(int(given_up.sum()), "training row")
    state = "converged" if result.solution.converged.all() else "not converged"
    yield "", f"{state}; gave up on {outliers} (an audit ranks the suspects)"


def _describe_score(data: TrainingData, score: Evaluation | None) -> Iterator[Line]:
    if score is None:
        yield "Held out", "no score: that takes three rows or more of each of two classes"
        return
    where = "the test data" if data.test else "the data, each unseen by the model that scored it"
    yield from score.summary("Held out", f"{counted(len(score.given), 'row')} of {where}")


def _describe_checks(data: TrainingData, checked: Mapping[int, Any]) -> Iterator[Line]:
    if not checked:
        return
    y, no_class = data.train.y, sum(label is None for label in checked.values())
    given = [(y[row], label) for row, label in checked.items() if label is not None]
    wrong = sum(np.all(old >= 0) and not np.array_equal(old, new) for old, new in given)
    left_out = f", {no_class:,} of no class and left out" * bool(no_class)
    yield "Checked", f"{counted(len(checked), 'row')}, {wrong:,} with a wrong label{left_out}"
