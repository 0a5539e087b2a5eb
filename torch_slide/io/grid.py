"""The table in a grid of text cells, from a CSV file or a sheet, without what surrounds it."""

import re
from array import array
from bisect import bisect
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import counted, file_error, listing
from torch_slide.io import limits
from torch_slide.io.cells import TEXT, is_number
from torch_slide.io.layout import Hints, find_start, holds_units, mostly_numbers
from torch_slide.io.records import Record
from torch_slide.io.rows import Table, in_blocks, line_cells

# How many rows are looked at to find a table's layout.
HEAD_ROWS = 200
# Cells are packed into an array this often, since as Python strings they take four times the room.
_BATCH_CELLS = 2**18
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum:?", re.IGNORECASE)


def find_table(
    name: str,
    kind: str,
    head: list[Record],
    body: Iterable[Record],
    has_header: bool | None,
    hints: Hints,
) -> Iterator[Table]:
    """The cells as text, block by block, without titles, units, totals and repeated headers.

    Args:
        kind: What the grid came from, for the notes.
        head: The first records that are not empty, trimmed.
        body: All the records, those too.
    """
    if (widest := max(head, key=lambda record: len(record.cells))).cells[limits.MAX_COLUMNS :]:
        cause = f"has more columns than the limit, {limits.MAX_COLUMNS:,}; use the LIBSVM format"
        raise file_error(name, widest.line, cause)
    header, first = find_start(name, head, has_header, hints)
    top = header or first or head[0]
    names = header.cells if header else None
    notes = [f"{kind}, " + (f"header on line {top.line}" if header else "no header")]
    if above := [record.line for record in head if record.line < top.line]:
        notes.append(f"skipped {counted(len(above), 'line')} above the table")
    start = top.line + 1 if header else top.line if above else 0
    rows = (record for record in body if record.line >= start)
    sample: list[list[str]] = []
    for block in in_blocks(rows, _cells_in, hints.block_cells):
        cells, lines, empty = _pack(name, block, top, header is not None, hints.every_row)
        if len(empty):
            notes.append(f"skipped {counted(len(empty), 'empty row')}: line {listing(empty)}")
        # In one column, a text may equal the column's name.
        is_telling = names and (len(names) > 1 or not hints.every_row)
        if is_telling and (again := (cells == np.array(names, dtype=TEXT)).all(axis=1)).any():
            notes.append(f"skipped the header's repeats, on line {listing(lines[again])}")
            # Not by indexing, which crashes NumPy 2.0 on rows of long texts.
            cells, lines = cells.compress(~again, axis=0), lines[~again]
        if not len(cells):
            continue
        odd = {}
        if not sample:
            sample = cells[:HEAD_ROWS].tolist()
            if (names or hints.every_row) and holds_units(sample):
                odd[0] = "the units under the header"
            width = _used_width(cells, names, hints)
        if len(sample) > 2 and _TOTAL.fullmatch(cells[-1, 0]) and cells[-1, 0] not in cells[:-1, 0]:
            odd[len(cells) - 1] = "the totals"
        table = Table(name=name, lines=lines, notes=notes, columns=list(cells.T[:width]))
        table.header = names and [names[0].removeprefix("# "), *names[1:width]]
        yield _keep(table, odd, sample) if hints.every_row else _skip(table, odd)
        notes = []
    if not sample:
        raise file_error(name, None, "has a header but no rows")


def _cells_in(record: Record) -> int:
    return max(len(record.cells), line_cells(["".join(record.cells)]))


def _used_width(cells: NDArray[Any], names: list[str] | None, hints: Hints) -> int:
    """A separator that ends every line makes no column."""
    width = cells.shape[1]
    while width > 1 and not (names and names[width - 1]) and (cells[:, width - 1] == "").all():
        if not names and width <= hints.width:
            break
        width -= 1
    return width


def _skip(table: Table, odd: dict[int, str]) -> Table:
    """The table without the `odd` rows, each of which says what it looks like."""
    table.notes += [f"skipped {what}, on line {table.lines[row]}" for row, what in odd.items()]
    return table.take(~np.isin(np.arange(len(table.lines)), list(odd))) if odd else table


def _keep(table: Table, odd: dict[int, str], sample: list[list[str]]) -> Table:
    """The table with its `odd` rows, less the words that they have among numbers."""
    for row, what in odd.items():
        beside = zip(table.columns, zip(*sample[1:-1] or sample[1:], strict=True), strict=False)
        numeric = [cells for cells, others in beside if mostly_numbers(list(others))]
        for cells in numeric:
            cells[row] = cells[row] if is_number(cells[row]) else ""
        if numeric:
            table.warnings.append(
                f"line {table.lines[row]} looks like {what}, but gets a prediction like every "
                "row; remove it if it is no data"
            )
    return table


def _pack(
    name: str, rows: Iterable[Record], top: Record, is_header: bool, every_row: bool
) -> tuple[NDArray[Any], NDArray[np.int64], NDArray[np.int64]]:
    """The trimmed cells `(rows, fields of top)`, each row's line, and the empty rows' lines."""
    width = least = len(top.cells)
    while is_header and least > 1 and not top.cells[least - 1]:
        least -= 1  # the rows need not follow a header that ends in separators
    blocks: list[NDArray[Any]] = []
    batch, lines, empty = list[str](), array("q"), array("q")
    for line, cells in rows:
        if not any(map(str.strip, cells)):
            # A blank line is a row only where a row needs no separator.
            if not every_row or (len(cells) < 2 and width > 1):
                empty.append(line)
                continue
            cells = [""] * width
        if len(cells) != width:
            if len(cells) < least or any(map(str.strip, cells[width:])):
                remedy = "keep the separators of empty cells, and quote cells that hold a separator"
                if len(cells) == 1:
                    remedy = "remove it if it is a note, or else use the same separator"
                cause = f"has {counted(len(cells), 'field')}, but line {top.line} has {least}"
                raise file_error(name, line, f"{cause}; {remedy}")
            cells = (cells + [""] * width)[:width]
        batch += map(str.strip, cells)
        lines.append(line)
        if len(batch) >= _BATCH_CELLS:
            blocks.append(np.array(batch, dtype=TEXT))
            batch = []
    blocks.append(np.array(batch, dtype=TEXT))
    # Those before the first row or after the last shift no other, and are not worth a note.
    inner = empty[bisect(empty, top.line) : bisect(empty, lines[-1] if lines else 0)]
    return np.concatenate(blocks).reshape(-1, width), np.asarray(lines), np.asarray(inner)
