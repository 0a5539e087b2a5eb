"""A column of numbers or of categories, and its cells as those."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import quote
from torch_slide.data._gaps import Gaps
from torch_slide.io.cells import (
    NO_CATEGORY,
    NO_NUMBER,
    category,
    decimal_marks,
    distinct,
    is_number,
    places_among,
    quantity,
)
from torch_slide.io.rows import Table


@dataclass(frozen=True)
class Column:
    """A column in use: one feature for each of its categories or, if it has none, one number."""

    name: str
    categories: tuple[str, ...] = ()
    unit: str = ""  # written beside every number, like '%' or 'kg'

    @property
    def width(self) -> int:
        return len(self.categories) or 1

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.name}={value}" for value in self.categories] or [self.name]


def texts_of(cells: NDArray[Any]) -> list[str]:
    """The cells as text, empty where they are missing."""
    return ["" if text.lower() in NO_CATEGORY else text for text in map(str, cells.tolist())]


def numbers(
    table: Table, cells: NDArray[Any], column: Column, remedy: str = "correct it, or leave it empty"
) -> NDArray[np.float64]:
    """The cells as finite numbers, NaN where they are missing."""
    values = None if column.unit else plain_numbers(table, cells)
    if values is None:
        values = _written_numbers(table, cells, column, remedy)
    if np.isinf(values).any():
        cause = f"column {quote(column.name)} is infinite; give a number, or leave the cell empty"
        raise table.error(int(np.isinf(values).argmax()), cause)
    return values


def plain_numbers(table: Table, cells: NDArray[Any]) -> NDArray[np.float64] | None:
    """The quick way, for a column of numbers as programs write them; None for any other."""
    if cells.dtype.kind in "fiu":
        return cells.astype(np.float64)
    texts = cells.tolist()
    joined = "".join(texts)
    if "_" in joined or (table.decimal != "." and "." in joined):  # float() takes 1_0 for 10
        return None
    try:
        return np.array(texts, dtype=np.float64)
    except ValueError:
        try:
            return np.array(["nan" if t.lower() in NO_NUMBER else t for t in texts], np.float64)
        except ValueError:
            return None


def _written_numbers(
    table: Table, cells: NDArray[Any], column: Column, remedy: str
) -> NDArray[np.float64]:
    texts, codes = distinct(cells)
    marks = set() if table.strict_decimal else decimal_marks(texts)
    if len(marks) > 1:  # the commoner mark stands, so that the error points at the odd cell
        marks = {max(".,", key=lambda mark: sum(bool(quantity(text, mark)) for text in texts))}
    decimal = marks.pop() if marks else table.decimal
    values = np.full(len(texts), np.nan)
    for code, text in enumerate(texts):
        if text.lower() in NO_NUMBER:
            continue
        read = quantity(text, decimal or ".")
        if decimal is None and read != quantity(text, ","):
            fault = "can be read in two ways; pass --decimal . or --decimal ,"
        elif read is not None and read[1] == column.unit:
            values[code] = read[0]
            continue
        elif read is None and is_number(text):
            fault = f"does not have the decimal mark {decimal!r} of the others; {remedy}"
        elif read is not None:
            has, needs = (
                f"the unit {quote(u)}" if u else "no unit" for u in (read[1], column.unit)
            )
            fault = f"has {has}, but the training numbers have {needs}; {remedy}"
        else:
            fault = f"is not a number like the others; {remedy}"
        row = int((codes == code).argmax())
        raise table.error(row, f"{quote(text)} in column {quote(column.name)} {fault}")
    return values[codes]


def category_codes(cells: NDArray[Any], column: Column, gaps: Gaps) -> NDArray[np.intp]:
    """Each cell's place among the categories: -1 where it is missing or new, as `gaps` counts."""
    texts, codes = distinct(cells)
    places = np.array(places_among(list(column.categories), map(category, texts)), dtype=np.intp)
    is_blank = np.array([text.lower() in NO_CATEGORY for text in texts], dtype=bool)
    if (is_new := (places < 0) & ~is_blank).any():
        gaps.examples.setdefault(column.name, texts[is_new.argmax()])
        gaps.new[column.name] += int(is_new[codes].sum())
    gaps.blank[column.name] += int(((places < 0) & is_blank)[codes].sum())
    return places[codes]
