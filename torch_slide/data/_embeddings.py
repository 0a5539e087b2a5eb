"""A column whose cells are lists of numbers, typed or written out as in '[0.1, -2]'."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import counted, quote
from torch_slide.data._lists import number_texts
from torch_slide.io.cells import NO_NUMBER, is_number
from torch_slide.io.rows import Table

_NUMBERS = re.compile(r"(?i:(?:[-+]?(?:[0-9]++\.?|\.[0-9])[0-9]*+(?:e[-+]?[0-9]++)?|nan|\.\.\.) )+")
# So many whole numbers are pixels or counts; fewer may be a telephone number or ticked boxes.
_LONG = 8


@dataclass(frozen=True)
class EmbeddingColumn:
    """A column of lists, with one feature for each place in them."""

    name: str
    width: int

    @classmethod
    def find(cls, name: str, cells: NDArray[Any]) -> "EmbeddingColumn | None":
        """The column, if `cells` are such lists."""
        if cells.ndim == 2:
            return cls(name, cells.shape[1])
        if cells.dtype.kind in "fiu":
            return None
        head = [cell for cell in cells[:50].tolist() if cell.lower() not in NO_NUMBER]
        widths = sorted(filter(None, map(_width, head)))
        if 2 * len(widths) <= len(head):
            return None
        width = widths[len(widths) // 2]
        is_bracketed = any(cell.endswith(("]", ")", "}")) for cell in head)
        return cls(name, width) if is_bracketed or 2 * widths.count(width) > len(head) else None

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.name}[{j}]" for j in range(self.width)]

    def vectors(self, table: Table, cells: NDArray[Any]) -> NDArray[Any]:
        """The cells as `(m, width)` finite numbers, NaN where they are missing."""
        vectors = cells if cells.ndim == 2 else self._parse(table, cells)
        if vectors.shape[1] != self.width:
            raise self._error(table, 0, self._wrong_length(vectors.shape[1]))
        if (infinite := np.isinf(vectors).any(axis=1)).any():
            raise self._error(table, int(infinite.argmax()), "holds infinity")
        return vectors

    def _parse(self, table: Table, cells: NDArray[Any]) -> NDArray[np.float64]:
        vectors = np.full((len(cells), self.width), np.nan)
        for row, cell in enumerate(map(str, cells.tolist())):
            if cell.lower() in NO_NUMBER or not (items := number_texts(cell)):
                continue
            if "..." in items:
                raise self._error(table, row, "was cut short with '...' when it was saved")
            try:
                values = list(map(float, items))
            except ValueError:
                raise self._error(table, row, "is not a list of numbers") from None
            if len(values) != self.width:
                raise self._error(table, row, self._wrong_length(len(values)))
            vectors[row] = values
        return vectors

    def _wrong_length(self, length: int) -> str:
        return f"has {counted(length, 'number')}, but the training lists have {self.width:,}"

    def _error(self, table: Table, row: int, fault: str) -> ValueError:
        name = quote(self.name)
        return table.error(row, f"column {name} {fault}; correct it, or fit with --drop {name}")


def _width(cell: str) -> int:
    """How many numbers the cell lists; 0 if it is something else, such as 1,234.5 or (12)."""
    items = number_texts(cell)
    if not _NUMBERS.fullmatch(" ".join([*items, ""])):
        return 0
    if "[" in cell:
        return len(items)
    has_decimal_commas = re.search(r"[0-9],[0-9]+;? ?[ ;]-?[0-9]", cell)
    is_telling = "." in cell or (len(items) >= _LONG and not has_decimal_commas)
    return len(items) if is_telling and len(items) > 1 and not is_number(cell) else 0
