"""Labels in NumPy: which rows have none, and those that a linear model's scores predict.

Scores are ``(m,)`` for two classes, positive for the second, and otherwise ``(m, K)``.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import DataWarning, option, warn


def factorised(y: Any) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """The distinct values of ``y (m,)``, of any types, and each row's index in them."""
    # As objects, or a NaN in a list of strings would become the class "nan".
    labels = np.asarray(y, dtype=object if isinstance(y, list) else None)
    if labels.dtype != object:
        distinct = np.unique(labels, return_counts=True)[0]  # by sorting, which beats hashing here
        return distinct, distinct.searchsorted(labels)
    numbers: dict[Any, int] = {}
    codes = [numbers.setdefault(label, len(numbers)) for label in labels.tolist()]
    return np.fromiter(numbers, object), np.array(codes, np.intp)


def unlabelled_rows(y: Any, unlabelled: Any = None) -> NDArray[np.bool_]:
    """``(m,)``: the rows of ``y (m,)`` that have no label.

    None, a blank, NaN and infinity are never labels. Nor is -1 beside classes that are numbered
    0, 1, 2 and up, or beside two or more words. Labels of -1 and 1 are classes. So are -1, 0 and 1,
    with a warning.

    Args:
        y: The labels, of any type.
        unlabelled: The value that marks a row without a label, or False if -1 is a class.
    """
    distinct, codes = factorised(y)
    values = distinct.tolist()
    marked = [_is_blank(value) for value in values]
    if unlabelled is None:
        named = [value for value, blank in zip(values, marked, strict=True) if not blank]
        if _marks_with_minus_one([*map(_number, named)]):
            unlabelled = -1
    if unlabelled is not None and unlabelled is not False:
        mark = _number(unlabelled)
        marked = [
            blank or value == unlabelled or _number(value) == mark
            for value, blank in zip(values, marked, strict=True)
        ]
    return np.array(marked, bool)[codes]


def _marks_with_minus_one(numbers: list[float]) -> bool:
    if len(numbers) > 2 and [each for each in numbers if not np.isnan(each)] == [-1]:
        return True  # the only number among words
    if -1 not in numbers or not all(each >= -1 and each.is_integer() for each in numbers):
        return False
    if set(numbers) == {-1, 0, 1}:
        warn(
            "The labels are -1, 0 and 1, and -1 is taken as a class. If it marks rows without a "
            f"label, pass {option('unlabelled', -1)}; if not, {option('unlabelled', False)} "
            "says so.",
            DataWarning,
        )
    return max(numbers) >= 2 and len(set(numbers)) > 2


def _is_blank(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    if isinstance(value, float | np.floating):
        return not np.isfinite(value)
    return value is None or str(value) in ("<NA>", "NaT")  # pandas' own


def _number(value: Any) -> float:
    """NaN, which equals nothing, if it is no number."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan


def class_indices(scores: NDArray[Any]) -> NDArray[np.intp]:
    """`(m,)`: each row's predicted class."""
    return (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(1)


def class_logits(scores: NDArray[Any]) -> NDArray[Any]:
    """`(m, K)`, also for two classes."""
    return np.column_stack([np.zeros_like(scores), scores]) if scores.ndim == 1 else scores


def class_probabilities(scores: NDArray[Any]) -> NDArray[Any]:
    """`(m, K)`, of calibrated scores."""
    logits = class_logits(scores)
    odds: NDArray[Any] = np.exp(logits - logits.max(axis=1, keepdims=True))
    odds /= odds.sum(axis=1, keepdims=True)
    return odds
