"""Rows as they were read, before any encoding: a table of cells, or a matrix of numbers."""

import re
from bisect import bisect
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, time
from itertools import groupby
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import DataError, file_error
from torch_slide.embedding.images import is_image
from torch_slide.io import limits
from torch_slide.io.cells import TEXT, clean

# Why a column is no feature.
ROW_NUMBERS = "row identifiers"
DATES = "dates or times; turn them into numbers to use them"

# How PNG, JPEG, GIF, TIFF, WebP, BMP, AVIF and HEIC files begin.
_IMAGE_BYTES = re.compile(
    rb"(?s)\x89PNG|\xff\xd8\xff|GIF8|II\*\0|MM\0\*|RIFF....WEBP|BM....\0{4}|....ftyp(?:avif|hei)"
)
# Cells that show whether a column holds images.
_SAMPLE = 50

Item = TypeVar("Item")


class Origin(NamedTuple):
    """One of several files whose rows are numbered through."""

    first: int  # the number of its first row
    rows: "Rows"


@dataclass(kw_only=True, eq=False)
class Rows:
    """Where rows came from, and what the user should hear about reading them."""

    name: str
    lines: NDArray[np.int64]  # each row's first line in the file, or else its position
    in_file: bool = True
    labels: NDArray[Any] | None = None  # as text, where they are no column of a table
    no_labels: str | None = None  # why `labels` is None, if there is more to say
    declared: frozenset[str] = frozenset()  # values by the file's word, even such as 'NA'
    # The columns, and under None the `labels`, that were given in memory as `bool` or as `str`.
    types: dict[str | None, type | None] = field(default_factory=dict)
    identifiers: dict[str, NDArray[Any]] = field(default_factory=dict)  # that came beside arrays
    beside: dict[str, NDArray[Any]] = field(default_factory=dict)  # other arrays of a value a row
    folder: str | None = None  # if the rows are the images in one
    origins: Sequence[Origin] = ()  # if the rows come from several files
    notes: list[str] = field(default_factory=list)  # what was skipped, encoded, filled or dropped
    warnings: list[str] = field(default_factory=list)  # what may make predictions worse

    @property
    def unit(self) -> str:
        """What `lines` count."""
        return "line" if self.in_file else "row"

    @property
    def is_sparse(self) -> bool:
        """Whether the rows are numbered features in a sparse matrix, and have no columns."""
        return isinstance(self, SparseRows)

    def take(self, kept: NDArray[np.bool_] | slice) -> Self:
        """Only the `kept` rows."""
        return replace(
            self,
            lines=self.lines[kept],
            labels=None if self.labels is None else self.labels[kept],
            identifiers={name: cells[kept] for name, cells in self.identifiers.items()},
            beside={name: cells[kept] for name, cells in self.beside.items()},
        )

    def error(self, row: int | None, cause: str) -> DataError:
        """The error for a fault in one row, or in the whole."""
        if row is not None and self.origins:
            place = bisect(self.origins, self.lines[row], key=lambda origin: origin.first)
            first, rows = self.origins[place - 1]
            return rows.error(self.lines[row] - first, cause)
        if row is None or self.in_file:
            return file_error(self.name, None if row is None else int(self.lines[row]), cause)
        return DataError(f"{self.name}, row {self.lines[row]}: {cause}")


@dataclass(kw_only=True, eq=False)
class Table(Rows):
    """Columns `(m,)` of text, of numbers or of images as objects, and embeddings `(m, width)`."""

    columns: list[NDArray[Any]]
    header: list[str] | None = None
    categorical: set[int] = field(default_factory=set)  # the places that the file declares so
    unused: dict[int, str] = field(default_factory=dict)  # places that it shows are no features
    label_column: int | None = None  # the place that the file marks as the labels
    classes: Collection[str] = ()  # of the model that the rows were read for, as text
    decimal: str | None = "."  # None where the file does not show its decimal mark
    strict_decimal: bool = False  # the user named the mark, so no column may use the other

    def take(self, kept: NDArray[np.bool_] | slice) -> Self:
        return replace(super().take(kept), columns=[cells[kept] for cells in self.columns])


@dataclass(kw_only=True, eq=False)
class SparseRows(Rows):
    """Numbered features: column j of the CSR matrix `X` is the feature written as index j."""

    X: Any
    base_option: str = "index_base"  # by which the user states the next field
    index_base: int | None = None  # None where nothing but the indices tells

    def take(self, kept: NDArray[np.bool_] | slice) -> Self:
        return replace(super().take(kept), X=self.X[kept])

    @property
    def uses_zero(self) -> bool:
        """Whether any row has the index 0."""
        return bool((self.X.indices == 0).any())


def line_cells(row: Sequence[Any]) -> int:
    """What a numbered line counts for in a block: a long text takes the room of many cells."""
    return 1 + len(row[-1]) // limits.CELL_BYTES


def in_blocks(
    items: Iterable[Item], cells_in: Callable[[Item], int], cells: int
) -> Iterator[Iterator[Item]]:
    """Runs of the `items`, of about so many `cells` each. Finish one before taking the next."""
    total = 0

    def block_number(item: Item) -> int:
        nonlocal total
        before, total = total, total + cells_in(item)
        return before // cells

    return (block for _, block in groupby(items, block_number))


def cell_text(value: Any) -> str:
    """A value as a CSV file would hold it."""
    if isinstance(value, str):
        return clean(value if value.isascii() else value.encode(errors="replace").decode())
    if isinstance(value, bytes):
        return clean(value.decode(errors="replace"))
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(_plain(value))


def _plain(value: Any) -> Any:
    """Without NumPy's arrays, whose own text leaves the middle out."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(map(_plain, value)) if isinstance(value, list) else value


def as_column(values: NDArray[Any] | Sequence[Any]) -> NDArray[Any]:
    """A column of a `Table`. None is a missing cell."""
    if isinstance(values, np.ndarray):
        if values.dtype.kind in "fiu":
            return values
        values = list(values.astype(str) if values.dtype.kind in "mM" else values)
    present = [value for value in values if value is not None]
    if all(issubclass(kind, str) for kind in {*map(type, present)}):
        text = f"({''.join(present)})"
        if cell_text(text) == text:  # as a rule, no cell needs more than trimming
            return np.array([value.strip() if value else "" for value in values], dtype=TEXT)
    if any(map(_is_image, present[:_SAMPLE])):
        return np.fromiter(values, object, len(values))
    if present and all(map(_may_be_vector, present)):
        try:
            vectors = np.array(present, dtype=np.float64)
        except (ValueError, TypeError, OverflowError):
            pass  # as text, so that the row at fault is named if the column is used
        else:
            if vectors.ndim == 2 and vectors.size and len(present) == len(values):
                return vectors
    return np.array([cell_text(value) for value in values], dtype=TEXT)


def column_text(cells: NDArray[Any]) -> NDArray[Any]:
    """A column as text, also where its cells are lists of numbers."""
    return np.array(list(map(cell_text, cells)) if cells.ndim > 1 else cells, dtype=TEXT)


def empty_rows(columns: Sequence[NDArray[Any]]) -> NDArray[np.bool_]:
    """Which rows have nothing in any cell."""
    empty = np.ones(len(columns[0]), dtype=bool)
    for cells in columns:
        if cells.ndim > 1 or cells.dtype == object or not empty.any():
            return np.zeros_like(empty)
        empty &= cells == "" if cells.dtype == TEXT else np.isnan(cells)
    return empty


def given_type(values: NDArray[Any] | Sequence[Any]) -> type | None:
    """`bool` or `str`, if the values that are not missing are all such. Cells do not show it."""
    is_typed = isinstance(values, np.ndarray) and values.dtype != object
    kinds = {*map(type, values[:1] if is_typed else values)} - {type(None), float}
    return bool if kinds <= {bool, np.bool_} else str if kinds <= {str, np.str_} else None


def _is_image(value: Any) -> bool:
    return bool(_IMAGE_BYTES.match(value)) if isinstance(value, bytes) else is_image(value)


def _may_be_vector(value: Any) -> bool:
    """Strings keep their spelling: as numbers, the tags '007' and '1.10' would be 7 and 1.1."""
    items = value.flat if isinstance(value, np.ndarray) else value
    is_list = isinstance(value, list | tuple | np.ndarray)
    return is_list and not isinstance(next(iter(items), None), str)
