"""The library's warnings, in terms of the user's file and of the command's options."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import listing, quote
from torch_slide.data._pitfalls import warn_if_unlearned
from torch_slide.data._training import TrainingData

_INDICES = re.compile(
    r"(classes|tags|columns|such as) \[([0-9, ]+)\]( and \S+ more)? \(counted from 0\)"
)
_OPTIONS = {
    "weigh the classes as 'balanced'": "pass --balanced",
    "Use the head's tune or SlideSVCCV, which solve": "Pass --multi-class joint, which solves",
    ", or pass scale=True where that is offered": "",
    "Call tune with no grid and no kernel, or pass smoothing=0.5: both work": (
        "Leave out -C, -v, --multi-class and --kernel: the default search works"
    ),
    "balance the class weights": "pass --balanced",
    "let the head's tune() choose C and v": "leave out -C and -v",
    "all of its best_params_ or tuning.params": "the --multi-class and --gamma of its report",
    "lower C, or raise max_iter or tol. For a fixed budget of steps, pass warn=False": "or lower C",
    "search with no grid": "leave out -C, -v and --multi-class",
    "such as a kernel's": "such as those of --kernel rbf",
}


@contextmanager
def in_users_terms(data: TrainingData) -> Iterator[None]:
    """Add the block's warnings to those of the training rows, and reword its errors alike."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        except (ValueError, MemoryError) as error:
            error.args = (_reworded(str(error), data),)
            raise
    data.train.rows.warnings += [_reworded(str(warning.message), data) for warning in caught]


def warn_of_chance(data: TrainingData, given: NDArray[np.intp], right: NDArray[np.bool_]) -> None:
    """The command's own warning can name other labels, and so takes the place of the library's."""
    said = data.train.rows.warnings
    count = len(said)
    warn_if_unlearned(data.train.rows, given, right, data.rival_labels)
    if len(said) > count:
        said[:] = [text for text in said if "no better than guessing" not in text]


def warn_of_leaked_rows(data: TrainingData, leaked: NDArray[np.intp]) -> None:
    """`leaked` are the test rows that repeat a training row."""
    if len(leaked) and data.test is not None and not data.test.is_training:
        rows = data.test.rows
        rows.warnings.append(
            f"{len(leaked):,} of its {len(rows.lines):,} rows are exact or near copies of training "
            f"rows ({rows.unit} {listing(rows.lines[leaked], 3)}), so the score is too high; "
            "remove them from one of the two"
        )


def _reworded(text: str, data: TrainingData) -> str:
    text = _INDICES.sub(lambda found: _named(found, data), text)
    for library, command in _OPTIONS.items():
        text = text.replace(library, command)
    return text


def _named(found: re.Match[str], data: TrainingData) -> str:
    kind, places, rows = found[1], list(map(int, found[2].split(","))), data.train.rows
    if kind == "such as":
        return f"such as {rows.unit} {listing(rows.lines[places])}"
    names = data.encoder.feature_names if kind == "columns" else data.classes
    if max(places) >= len(names):  # a kernel's features
        return found[0]
    return f"{kind} {', '.join(quote(names[place]) for place in places)}{found[3] or ''}"
