"""Lines of separated text as records of cells. A quote may be quoting, or only a character."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from torch_slide._core.messages import file_error
from torch_slide.io import limits
from torch_slide.io.cells import NO_NUMBER, is_number


class Record(NamedTuple):
    line: int
    cells: list[str]


class StrayQuote(NamedTuple):
    line: int
    could_quote: bool  # a later quote would have closed it properly


def records(
    name: str,
    lines: Iterable[str],
    separator: str,
    first: int,
    strays: list[StrayQuote] | None = None,
) -> Iterator[Record]:
    """The records and their line numbers, `lines[0]` being `first`. A blank line has no cells.

    A quote that would swallow whole rows is read as a character, and added to `strays`.
    """
    # The module's own limit, which all its readers share, is less than a long text.
    csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_LINE_CHARACTERS))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    source, returned, taken = iter(lines), deque[str](), list[str]()

    def feed() -> Iterator[str]:
        while (text := returned.popleft() if returned else next(source, None)) is not None:
            taken.append(text)
            yield text

    reader, line, width = _reader(feed(), separator, strict=True), first, 0
    while True:
        taken.clear()
        try:
            cells, fault = next(reader), None
        except StopIteration:
            return
        except csv.Error as error:
            cells, fault = [], error
        is_odd = fault or len(taken) > 1 or (len(cells) != width and '"' in taken[0])
        if is_odd and (plain := _without_quoting(taken, separator, width, broken=bool(fault))):
            if strays is not None:
                strays.append(StrayQuote(line, not fault and len(taken) > 1))
            returned.extendleft(reversed(taken[1:]))
            del taken[1:]
            cells, reader = plain, _reader(feed(), separator, strict=True)
        elif fault:
            # Text may follow a closing quote, but not where that would let a quote swallow rows.
            if len(taken) > 1 or taken[0].count('"') % 2:
                cause = "a quote is unclosed or misplaced; quote whole cells, and double a quote"
                raise file_error(name, line, f"{cause} inside one")
            cells = next(_reader(taken, separator))
        width = len(cells) if any(map(str.strip, cells)) else width
        yield Record(line, cells)
        line += len(taken)


def head_records(lines: list[str], separator: str, first: int) -> list[Record]:
    """The trimmed, non-empty records of a file's first lines, up to any that cannot be split."""
    found = []
    with suppress(ValueError):
        for line, cells in records("", lines, separator, first):
            if any(map(str.strip, cells)):
                found.append(Record(line, [cell.strip() for cell in cells]))
    return found


def _reader(lines: Iterable[str], separator: str, **options: Any) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, **options)


def _without_quoting(
    taken: list[str], separator: str, width: int, *, broken: bool
) -> list[str] | None:
    """The first line's cells if each line of a quoted record is a whole row by itself, or None.

    `width` is that of the record before, and `broken` says that the quoting was malformed.
    """
    try:
        rows = list(_reader(filter(str.strip, taken), separator, quoting=csv.QUOTE_NONE))
    except csv.Error:
        return None
    width = width or len(rows[0]) * (broken or len(rows) > 1)
    if separator == " " or width < 2 or any(len(row) != width for row in rows):
        return None
    if all(re.fullmatch(r'\s*"[^"]*"\s*|[^"]*', cell) for cell in rows[0]):
        return None  # quoting, with spaces around it
    if separator == "\t":  # a cell hardly ever holds a tab
        return rows[0]
    # Other separators occur in prose, so the lines must also resemble rows, in a file that does
    # not use quotes to quote.
    if not broken and len(rows) == 1:
        return None
    if any(re.fullmatch(r'\s*".*"\s*', cell) for row in rows[1:] for cell in row):
        return None
    for column in zip(*rows, strict=True):
        cells = [cell for cell in column if '"' not in cell and cell.lower() not in NO_NUMBER]
        if len({is_number(cell.strip()) for cell in cells}) > 1:
            return None
    is_prose = any(f"{separator} " in text for text in taken[1:])
    return None if is_prose and f"{separator} " not in taken[0].partition('"')[0] else rows[0]
