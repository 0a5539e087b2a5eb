"""The table that every source is read into, before any encoding, and values as its columns."""

import re
import sys
from bisect import bisect
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, groupby
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import DataError, file_error, listing, quote
from torch_slide.embedding.images import is_image
from torch_slide.io import limits
from torch_slide.io.cells import TEXT, cell_text

# What messages call data in memory.
DATA = "data"
# Why a column is no feature.
ROW_NUMBERS = "row identifiers"
DATES = "dates or times; turn them into numbers to use them"
# The names of arrays that tell the rows apart.
IDENTIFIER = re.compile(
    r"(?:.*[_.])?(?:id|idx|index|indice|key|name|file|filename|path|url|text|sentence)s?", re.I
)

# How PNG, JPEG, GIF, TIFF, WebP, BMP, AVIF and HEIC files begin.
_IMAGE_BYTES = re.compile(
    rb"(?s)\x89PNG|\xff\xd8\xff|GIF8|II\*\0|MM\0\*|RIFF....WEBP|BM....\0{4}|....ftyp(?:avif|hei)"
)
# Cells that show whether a column holds images.
_SAMPLE = 50

Item = TypeVar("Item")


@dataclass(kw_only=True, eq=False)
class Table:
    """Rows as they were read, where they came from, and what the user should hear about it.

    A column `(m,)` holds text, numbers, or images as objects, and a column `(m, width)` an
    embedding. Numbered features are a table of one column, a CSR matrix.
    """

    name: str
    columns: list[Any]
    lines: NDArray[np.int64]  # each row's first line in the file, or else its position
    in_file: bool = True  # which of the two
    header: list[str] | None = None
    notes: list[str] = field(default_factory=list)  # what was skipped, encoded, filled or dropped
    warnings: list[str] = field(default_factory=list)  # what may make predictions worse

    # What the source says of its cells.
    categorical: set[int] = field(default_factory=set)  # the places of such columns
    unused: dict[int, str] = field(default_factory=dict)  # places that are no features, and why
    label_column: int | None = None
    declared: frozenset[str] = frozenset()  # texts that are values, even such as 'NA'
    # The columns, and under None the `labels`, that were given in memory as `bool` or as `str`.
    types: dict[str | None, type | None] = field(default_factory=dict)
    decimal: str | None = "."  # None where the file does not show its decimal mark
    strict_decimal: bool = False  # the user named the mark, so no column may use the other
    index_base: int | None = None  # of numbered features; None where only the indices tell
    base_option: str = "index_base"  # by which the user states it

    # What came beside the columns.
    labels: NDArray[Any] | None = None  # as text
    no_labels: str | None = None  # why `labels` is None, if there is more to say
    beside: dict[str, NDArray[Any]] = field(default_factory=dict)  # arrays of one value a row
    folder: str | None = None  # if the rows are the images in one
    origins: Sequence[tuple[int, "Table"]] = ()  # of several files, each first row's number here
    classes: Collection[str] = ()  # of the model that the rows were read for, as text

    @classmethod
    def numbered(cls, name: str, columns: list[Any], first: int, **fields: Any) -> Self:
        """Rows that have no lines, and go by their positions from `first`."""
        lines = first + np.arange(columns[0].shape[0] if columns else 0)
        return cls(name=name, columns=columns, lines=lines, in_file=False, **fields)

    @property
    def unit(self) -> str:
        """What `lines` count."""
        return "line" if self.in_file else "row"

    @property
    def is_sparse(self) -> bool:
        """Whether the rows are numbered features."""
        return any(map(sparse.issparse, self.columns[:1]))

    @property
    def X(self) -> Any:
        """The numbered features: column j is the one written as index j."""
        return self.columns[0]

    @property
    def uses_zero(self) -> bool:
        """Whether any row of numbered features has the index 0."""
        return bool((self.X.indices == 0).any())

    @property
    def identifiers(self) -> dict[str, NDArray[Any]]:
        """Those of the arrays `beside` the columns by which the user knows the rows."""
        return {name: cells for name, cells in self.beside.items() if IDENTIFIER.fullmatch(name)}

    def take(self, kept: NDArray[np.bool_] | slice) -> Self:
        """Only the `kept` rows. They share their notes and warnings with the whole."""
        return replace(
            self,
            columns=[cells[kept] for cells in self.columns],
            lines=self.lines[kept],
            labels=None if self.labels is None else self.labels[kept],
            beside={name: cells[kept] for name, cells in self.beside.items()},
        )

    def error(self, row: int | None, cause: str) -> DataError:
        """The error for a fault in one row, or in the whole."""
        if row is not None and self.origins:
            place = bisect(self.origins, self.lines[row], key=lambda origin: origin[0])
            first, rows = self.origins[place - 1]
            return rows.error(self.lines[row] - first, cause)
        if row is None or self.in_file:
            return file_error(self.name, None if row is None else int(self.lines[row]), cause)
        return DataError(f"{self.name}, row {self.lines[row]}: {cause}")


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

    key = block_number if cells < sys.maxsize else lambda _: 0
    return (block for _, block in groupby(items, key))


def named_table(name: str, fields: Iterable[tuple[str, Any]], first: int) -> Table:
    """A table of `fields`, each a name and its values: None where they cannot be a column."""
    header, columns, unused, types, skipped = list[str](), [], {}, {}, []
    for key, values in fields:
        cells = None if values is None else as_column(values)
        if cells is not None and cells.dtype == object:
            key = key.removesuffix(".bytes")  # Hugging Face's images have `bytes` and a `path`
        elif cells is None or _is_binary(values):
            skipped.append(quote(key))
            continue
        elif key.endswith(".path") and header[-1:] == [key.removesuffix(".path")]:
            unused[len(header)] = ROW_NUMBERS
        header.append(cell_text(key))
        columns.append(cells)
        types[header[-1]] = given_type(values) if name == DATA else None
    table = Table.numbered(name, columns, first, header=header, unused=unused, types=types)
    if skipped:
        table.notes.append(f"skipped {listing(skipped)} (neither values nor lists of them)")
    return table


def flattened(name: str, values: Sequence[Any]) -> Iterator[tuple[str, Any]]:
    """A column; or, where it holds objects, the columns `name.key`. An absent key is None."""
    is_typed = isinstance(values, np.ndarray) and values.dtype != object
    if is_typed or not any(issubclass(kind, dict) for kind in {*map(type, values)}):
        yield name, values
        return
    objects = [value for value in values if isinstance(value, dict)]
    if len(objects) < len(values):
        bare = [None if isinstance(value, dict) else value for value in values]
        if any(value is not None for value in bare):
            yield name, bare
        objects = [value if isinstance(value, dict) else {} for value in values]
    for key in dict.fromkeys(chain.from_iterable(objects)):
        inner = f"{name}.{key}" if name else str(key)
        yield from flattened(inner, [each.get(key) for each in objects])


def as_column(values: NDArray[Any] | Sequence[Any]) -> NDArray[Any]:
    """A column of a `Table`. None is a missing cell."""
    if isinstance(values, np.ndarray):
        if values.dtype.kind in "fiu":
            return values
        values = list(values.astype(str) if values.dtype.kind in "mM" else values)
    present = [value for value in values if value is not None]
    kinds = {*map(type, present)}
    # Whole numbers with gaps stay text, since as floats they would be written as 7.0.
    if kinds <= {float, int} and (float in kinds or len(present) == len(values) > 0):
        with suppress(OverflowError):
            return np.array(values, dtype=np.float64 if float in kinds else np.int64)
    if all(issubclass(kind, str) for kind in kinds):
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


def given_type(values: NDArray[Any] | Sequence[Any]) -> type | None:
    """`bool` or `str`, if the values that are not missing are all such. Cells do not show it."""
    is_typed = isinstance(values, np.ndarray) and values.dtype != object
    kinds = {*map(type, values[:1] if is_typed else values)} - {type(None), float}
    return bool if kinds <= {bool, np.bool_} else str if kinds <= {str, np.str_} else None


def _is_image(value: Any) -> bool:
    return bool(_IMAGE_BYTES.match(value)) if isinstance(value, bytes) else is_image(value)


def _may_be_vector(value: Any) -> bool:
    """Strings keep their spelling: as numbers, the tags '007' and '1.10' would be 7 and 1.1."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return True
    items = value.flat if isinstance(value, np.ndarray) else value
    is_list = isinstance(value, list | tuple | np.ndarray)
    return is_list and not isinstance(next(iter(items), None), str)


def _is_binary(values: Any) -> bool:
    if not isinstance(values, list) or bytes not in {*map(type, values)}:
        return False
    return any(isinstance(value, bytes) and b"\0" in value for value in values)
