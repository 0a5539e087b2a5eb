"""Which rows have no label. One rule serves the estimators, the audit and the readers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import DataWarning, option, warn


def unlabelled_rows(y: Any, unlabelled: Any = None) -> NDArray[np.bool_]:
    """``(m,)``: the rows of ``y (m,)`` that have no label.

    None, a blank, NaN and infinity are never labels. Nor is -1 beside classes that are numbered
    0, 1, 2 and up, or beside two or more words. Labels of -1 and 1 are classes. So are -1, 0 and 1,
    with a warning.

    Args:
        y: The labels, of any type.
        unlabelled: The value that marks a row without a label, or False if -1 is a class.
    """
    import pandas as pd  # slow, and predicting does without

    # As objects, or a NaN in a list of strings would become the class "nan".
    codes, values = pd.factorize(np.asarray(y, dtype=object if isinstance(y, list) else None))
    values = values.tolist()
    marked = [_is_blank(value) for value in values]
    if unlabelled is None:
        numbers = [_number(value) for value, blank in zip(values, marked, strict=True) if not blank]
        if _marks_with_minus_one(numbers):
            unlabelled = -1
    if unlabelled is not None and unlabelled is not False:
        mark = _number(unlabelled)
        marked = [
            blank or value == unlabelled or _number(value) == mark
            for value, blank in zip(values, marked, strict=True)
        ]
    return np.array([*marked, True])[codes]  # pandas gives the code -1 to None and NaN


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
    return isinstance(value, float) and not np.isfinite(value)


def _number(value: Any) -> float:
    """NaN, which equals nothing, if it is no number."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan
