"""The regular rows of a large CSV file, with its columns of numbers parsed by `numpy.loadtxt`.

That is several times quicker than making a text of each cell and converting it later. It takes
only lines that leave nothing to report, and stops at any other, for `delimited` to read.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide.io import limits
from torch_slide.io.annotations import may_hold_labels
from torch_slide.io.cells import NO_LABEL, TEXT, decimal_marks, may_have_decimal_comma
from torch_slide.io.layout import is_total
from torch_slide.io.options import Hints
from torch_slide.io.rows import Table, empty_rows

# About how many cells are parsed at once: few enough to stay in the processor's cache.
_RUN_CELLS = 2**16


def parsed_blocks(
    head: Table, lines: Iterator[str], separator: str, mark: str, hints: Hints
) -> Iterator[Table | None]:
    """The `lines` as blocks of rows, and None in place of the first that is not regular.

    Args:
        head: The first rows as text, which start at the first of the `lines`.
        mark: The mark for quoting.
    """
    places, width = _numeric_places(head, hints), len(head.columns)
    gappy = [j for j in places if not NO_LABEL.isdisjoint(map(str.lower, head.columns[j].tolist()))]
    name = head.header[-1] if head.header else None  # by which a repeat of the header shows
    longest = sum(np.strings.str_len(cells).max() for cells in head.columns)
    count = max(1, _RUN_CELLS // max(width, int(longest) // limits.CELL_BYTES))
    first, notes, runs = head.lines[0], head.notes, []
    run = list(islice(lines, count))
    while run:
        if not (following := list(islice(lines, count))):
            while run[1:] and run[-1] == "\n":
                run.pop()
        columns = places and _columns(run, separator, mark, width, places, gappy)
        if (
            not columns
            or is_total(columns[0][-1])
            or name in columns[-1].tolist()
            or empty_rows(columns).any()
        ):
            yield None
            return
        runs.append(columns)
        if not (run := following) or len(runs) * _RUN_CELLS >= hints.block_cells:
            columns = [_narrowed(np.concatenate(parts)) for parts in zip(*runs, strict=True)]
            numbers = first + np.arange(len(columns[0]))
            yield replace(
                head, lines=numbers, columns=columns, notes=notes, warnings=[], decimal="."
            )
            first, notes, runs = numbers[-1] + 1, [], []


def _numeric_places(head: Table, hints: Hints) -> list[int]:
    """The columns of plain numbers. Those at the ends may be labels, whose spelling matters."""
    sample = {cell for cells in head.columns for cell in cells.tolist()}
    if any(map(may_have_decimal_comma, sample)):
        return []
    if head.decimal != "." and decimal_marks(sample) != {"."}:
        return []
    places, width = [], len(head.columns)
    for place in range(1, width - 1):
        name = head.header[place] if head.header else ""
        spellings = filter(None, (name, str(place + 1), str(place - width)))
        if not may_hold_labels(name, hints) and hints.may_parse and hints.may_parse([*spellings]):
            with suppress(ValueError):
                if not np.isnan(list(map(_number, {*head.columns[place].tolist()}))).all():
                    places.append(place)
    return places


def _number(cell: str) -> float:
    # float() takes 1_0 for 10.
    return np.nan if cell.strip().lower() in NO_LABEL else float(cell.replace("_", "?"))


def _columns(
    lines: list[str], separator: str, mark: str, width: int, places: list[int], gappy: list[int]
) -> list[NDArray[Any]] | None:
    """None unless each line is a row of `width` cells, with numbers or gaps at the `places`."""
    edge = re.escape(separator)
    quoted = rf"{mark}(?<![^{edge}\n]{mark})(?:[^{mark}\n]++|{mark}{mark})*+{mark}(?![^{edge}\n])"
    text = "".join(lines)
    if "\n" in lines or "-nan" in text or mark in re.sub(quoted, "", text):
        return None
    numeric = set(places)
    fields = [(str(j), float if j in numeric else object) for j in range(width)]
    for converted in gappy, places:  # a converter is slow, so first where gaps are expected
        with suppress(ValueError):
            converters: Any = dict.fromkeys(converted, _number)
            rows = np.loadtxt(lines, fields, None, separator, converters, quotechar=mark, ndmin=1)
            return [_trimmed(rows[name]) for name, _ in fields]
    return None


def _trimmed(cells: NDArray[Any]) -> NDArray[Any]:
    if cells.dtype != object:
        return cells.copy()  # so that the rows' Python strings can go
    return np.array(list(map(str.strip, cells.tolist())), dtype=TEXT)


def _narrowed(cells: NDArray[Any]) -> NDArray[Any]:
    """Whole numbers as integers, as a DataFrame has them."""
    is_whole = cells.dtype != TEXT and (cells == cells.round()).all() and abs(cells).max() < 2**53
    return cells.astype(np.int64) if is_whole else cells
