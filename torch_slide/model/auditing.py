"""`audit_data`: from raw data to the rows whose labels look wrong."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import OptionError, listing, option, quote
from torch_slide._core.progress import report, showing_progress
from torch_slide.data.extremes import filled, medians
from torch_slide.data.featurizers import shared_units
from torch_slide.data.sheets import CANNOT_TELL, Answers, Checked, read_checked
from torch_slide.data.training import TrainingData
from torch_slide.model.options import Columns, Options
from torch_slide.model.preparation import PreparedData, solver_rows, warn_about

if TYPE_CHECKING:
    from torch import Tensor

    from torch_slide.audit import LabelAudit

# The options of `fit_model` that an audit has no use for.
_ONLY_FOR_FITS = ("test", "test_sheet", "gamma", "multi_class", "balanced")


def audit_data(
    data: Any,
    *,
    label: Columns = None,
    labels: Any = None,
    encoder: str | None = None,
    checked: Checked = None,
    votes: Columns = None,
    pred_probs: Any = None,
    progress: bool = False,
    **options: Any,
) -> "LabelAudit":
    """Rank the rows of raw data by how wrong their labels look, as `torch-slide audit` does.

    Args:
        data, label, labels, encoder, progress: As in `fit_model`.
        checked: A person's answers: the path of a sheet, several, or a dict from a row's position
            to its true label, to None for "no class", or to "?" for "cannot tell".
        votes: The columns of several annotators' labels, in place of `label`. A pattern such as
            "rater_*" works.
        pred_probs: Another model's held-out probabilities: their columns in the data, or a
            pattern; an array `(rows, classes)` in the sorted order of the classes; or a DataFrame
            with a column named after each class.
        options: Those of `fit_model` for columns and for reading, and `C`, `v`, `kernel`, `folds`,
            `seed`, `scale` and `device`.

    Returns:
        The audit. Its rows are positions in the data from 0, whatever a DataFrame's index, and its
        labels and tags are the data's own. A row that cannot be used, such as an unreadable image,
        keeps its position, with no label and a confidence of 0.

    Raises:
        DataError, OptionError: As in `fit_model`.
    """
    named = {"label": label, "labels": labels, "encoder": encoder, "checked": checked}
    settled = Options.of(**named, pred_probs=pred_probs, **options)
    with showing_progress(progress):
        prepared = read_to_audit(data, settled, votes)
        return _in_users_rows(audit_prepared(prepared), prepared.data, prepared.answers)


def read_to_audit(source: Any, options: Options, votes: Columns) -> PreparedData:
    _check_options(options, bool(votes))
    prepared = PreparedData.read(source, options, votes)
    prepared.require_folds()
    return prepared


def audit_prepared(prepared: PreparedData) -> "LabelAudit":
    """The audit by training rows and indices of classes."""
    data, options, y = prepared.data, prepared.options, prepared.data.train.y
    pred_probs = data.pred_probs
    if options.pred_probs is not None and not options.names_pred_probs:
        pred_probs = _training_probabilities(options.pred_probs, data)
    # torch takes seconds to load, so a faulty file is refused first.
    report("Loading PyTorch", None)
    from torch_slide.audit import audit_labels, audit_votes

    X = solver_rows(filled(data.train.X, medians(data.train.X)))
    shared: dict[str, Any] = {
        "checked": prepared.answers.labels,
        "groups": data.groups,
        # A C of the paper's problem goes with columns from -1 to 1.
        "scale": options.scale and (options.C is not None or "auto"),
        "units": shared_units(data.featurizer),
        "kernel": prepared.kernel,
        "seed": options.seed,
        "device": options.device,
        "progress": partial(report, "Auditing"),
        **({} if options.folds is None else {"cv": options.folds}),
    }
    with prepared.in_users_terms():
        if prepared.votes is not None:
            return audit_votes(X, prepared.votes, **shared)
        shared |= {"pred_probs": pred_probs, "unlabelled": None if data.has_tags else -1}
        audit = audit_labels(X, y, C=options.C, v=options.v, **shared)
    if prepared.has_plain_labels:
        prepared.warn_of_chance(y[y >= 0], _are_right(y[y >= 0], audit.margins[y >= 0]))
    return audit


def by_position(answers: Answers, data: TrainingData) -> dict[int, Any]:
    """The answers in the user's terms, as `checked` takes them."""
    classes = data.classes.tolist()

    def named(answer: Any) -> Any:
        if answer is None or answer == CANNOT_TELL:
            return answer
        return [classes[k] for k in np.flatnonzero(answer)] if data.has_tags else classes[answer]

    return {int(data.positions[row]): named(answer) for row, answer in answers.items()}


def _training_probabilities(pred_probs: Any, data: TrainingData) -> NDArray[Any]:
    """Of another model's probabilities for all rows of the source, those of the training rows."""
    if hasattr(pred_probs, "columns") and list(pred_probs) != list(range(len(data.classes))):
        named, names = pred_probs.rename(columns=str), list(map(str, data.classes))
        if lacking := [quote(name) for name in names if name not in named]:
            raise OptionError(f"{option('pred_probs')} has no column {listing(lacking)}")
        pred_probs = named[names]
    elif hasattr(pred_probs, "detach"):
        pred_probs = pred_probs.detach().cpu().double()
    given, shape = tuple(np.shape(pred_probs)), (len(data.source.lines), len(data.classes))
    if given != shape:
        cause = f"must have a row for each row and a column for each class, {shape}"
        raise OptionError(f"{option('pred_probs')} {cause}; it has {given}")
    return np.asarray(pred_probs)[data.positions]


def _are_right(y: NDArray[np.intp], margins: NDArray[Any]) -> NDArray[np.bool_]:
    """Which held-out rows the model names rightly.

    Two classes are cut at the median: an audit needs only the ranking, which may be good though
    the plane gives every row to the commoner class.
    """
    if y.max() > 1:
        return margins > 0
    scores = np.where(y == 1, margins, -margins)
    return np.equal(scores > np.median(scores), y == 1)


def _check_options(options: Options, has_votes: bool) -> None:
    if unused := [option(name) for name in _ONLY_FOR_FITS if _is_given(getattr(options, name))]:
        raise OptionError(f"an audit has no use for {listing(unused)}")
    if not has_votes:
        return
    votes = option("votes")
    if options.label or options.reading.labels is not None:
        cause = f"{votes} names the labels; leave out {option('label')}"
        raise OptionError(f"{cause}, or add its column to {votes}")
    if options.C or options.v:
        both = f"{option('C')} and {option('v')}"
        raise OptionError(f"with {votes}, C and v are always searched for; leave out {both}")
    if _is_given(options.pred_probs):
        cause = f"{votes} and {option('pred_probs')} do not go together"
        raise OptionError(f"{cause}; add the other model's predictions as one more column of votes")


def _is_given(value: Any) -> bool:
    return value is not None and value is not False


def _in_users_rows(audit: "LabelAudit", data: TrainingData, answers: Answers) -> "LabelAudit":
    """The audit by the source's positions and the classes' names."""
    positions, count = data.positions, len(data.source.lines)

    def spread(values: NDArray[Any], gap: Any) -> NDArray[Any]:
        if len(values) == count:
            return values
        full = np.full((count, *values.shape[1:]), gap, object if gap is None else values.dtype)
        full[positions] = values
        return full

    def named(indices: NDArray[Any]) -> NDArray[Any]:
        is_none = np.equal(indices, None)  # type: ignore[call-overload]
        names = data.classes[np.where(is_none, 0, indices).astype(np.intp)]
        return np.where(is_none, None, names) if is_none.any() else names  # type: ignore[call-overload]

    def again(checked: Any, accuracy: bool) -> "LabelAudit":
        new = read_checked(checked, data)
        warn_about(data.train.rows)
        return _in_users_rows(audit.with_checks(new.labels, accuracy=accuracy), data, new)

    by_row = [
        name for name in ("labels", "likeliest", "majority") if getattr(audit, name) is not None
    ]
    if audit.tags is None:
        own = {name: spread(named(getattr(audit, name)), None) for name in by_row}
        own |= {"given": named(audit.given), "suggested": named(audit.suggested)}
    else:
        own = {name: spread(getattr(audit, name), 0) for name in by_row} | {
            "tags": named(audit.tags)
        }
    return replace(
        audit,
        rows=positions[audit.rows],
        suspicion=spread(audit.suspicion, -1),
        margins=spread(audit.margins, np.nan),
        confidence=spread(audit.confidence, 0),
        repeats=tuple(positions[copies] for copies in audit.repeats),
        off_topic=positions[audit.off_topic],
        _queue=_PositionQueue(audit, positions, list(answers)),  # type: ignore[arg-type]
        _again=again,
        **own,  # type: ignore[arg-type]
    )


@dataclass(frozen=True, eq=False)
class _PositionQueue:
    """The rows to check by their positions, without those that already have an answer."""

    audit: "LabelAudit"
    positions: NDArray[np.intp]
    answered: Sequence[int]

    def first(self, count: int, skip: "Tensor") -> "Tensor":
        skipped = np.flatnonzero(np.isin(self.positions, skip.numpy())).tolist()
        rows = self.audit.to_check(count, skip=[*self.answered, *skipped])
        return skip.new_tensor(self.positions[rows])
