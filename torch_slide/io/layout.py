"""The table in a grid of text cells, from a CSV file or a sheet: its titles, header and rows."""

import re
from array import array
from bisect import bisect
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import counted, file_error, listing, option
from torch_slide.io import limits
from torch_slide.io.cells import NO_NUMBER, TEXT, is_number, quantity
from torch_slide.io.options import Hints
from torch_slide.io.rows import Table

# How many rows, and how many columns, are looked at to find a table's layout.
HEAD_ROWS = 200
_HEAD_COLUMNS = 200
# A row of data may read 1, 2, 3, ... by chance, but hardly for longer than this.
_CHANCE_RUN = 6
# Cells are packed into an array this often, since as Python strings they take four times the room.
_BATCH_CELLS = 2**18


# Records that follow each other: the line of the first, and the cells of each.
Run = tuple[int, list[list[str]]]


class Record(NamedTuple):
    line: int
    cells: list[str]


def find_table(
    name: str,
    kind: str,
    head: list[Record],
    body: Iterable[Run],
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
    header, first = _find_start(name, head, has_header, hints)
    top = header or first or head[0]
    names = header.cells if header else None
    notes = [f"{kind}, " + (f"header on line {top.line}" if header else "no header")]
    if above := [record.line for record in head if record.line < top.line]:
        notes.append(f"skipped {counted(len(above), 'line')} above the table")
    start = top.line + 1 if header else top.line if above else 0
    runs = ((max(line, start), rows[max(start - line, 0) :]) for line, rows in body)
    sample: list[list[str]] = []
    for cells, lines, empty in _pack(name, runs, top, header is not None, hints):
        if len(empty):
            notes.append(f"skipped {counted(len(empty), 'empty row')}: line {listing(empty)}")
        # In one column, a text may equal the column's name.
        is_telling = names and (len(names) > 1 or not hints.every_row)
        if names and is_telling and (again := _repeats(cells, names)).any():
            notes.append(f"skipped the header's repeats, on line {listing(lines[again])}")
            # Not by indexing, which crashes NumPy 2.0 on rows of long texts.
            cells, lines = cells.compress(~again, axis=0), lines[~again]
        if not len(cells):
            continue
        odd = {}
        if not sample:
            sample = cells[:HEAD_ROWS].tolist()
            if (names or hints.every_row) and _holds_units(sample):
                odd[0] = "the units under the header"
            width = _used_width(cells, names, hints)
        if len(sample) > 2 and is_total(cells[-1, 0]) and cells[-1, 0] not in cells[:-1, 0]:
            odd[len(cells) - 1] = "the totals"
        table = Table(name=name, lines=lines, notes=notes, columns=list(cells.T[:width]))
        table.header = names and [names[0].removeprefix("# "), *names[1:width]]
        yield _keep(table, odd, sample) if hints.every_row else _skip(table, odd)
        notes = []
    if not sample:
        raise file_error(name, None, "has a header but no rows")


def is_total(cell: str) -> bool:
    """Whether a row's first cell calls it the totals."""
    return bool(re.fullmatch(r"(?i)(?:grand )?totals?:?|sum:?", cell))


def _repeats(cells: NDArray[Any], names: list[str]) -> NDArray[np.bool_]:
    again = cells[:, -1] == names[-1]
    for row in np.flatnonzero(again):
        again[row] = cells[row].tolist() == names
    return again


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
        numeric = [cells for cells, others in beside if not _mostly_words(others)]
        for cells in numeric:
            cells[row] = cells[row] if is_number(cells[row]) else ""
        if numeric:
            table.warnings.append(
                f"line {table.lines[row]} looks like {what}, but gets a prediction like every "
                "row; remove it if it is no data"
            )
    return table


def _pack(
    name: str, runs: Iterable[Run], top: Record, is_header: bool, hints: Hints
) -> Iterator[tuple[NDArray[Any], NDArray[np.int64], NDArray[np.int64]]]:
    """By block, the trimmed cells `(rows, width)`, each row's line, and the empty rows' lines."""
    width = least = len(top.cells)
    while is_header and least > 1 and not top.cells[least - 1]:
        least -= 1  # the rows need not follow a header that ends in separators
    packed: list[NDArray[Any]] = []
    batch, lines, empty, size = list[str](), array("q"), array("q"), 0

    def block() -> tuple[NDArray[Any], NDArray[np.int64], NDArray[np.int64]]:
        cells = np.concatenate([*packed, np.array(batch, dtype=TEXT)]).reshape(-1, width)
        # Those before the first row or after the last shift no other, and are not worth a note.
        inner = empty[bisect(empty, top.line) : bisect(empty, lines[-1] if lines else 0)]
        return cells, np.asarray(lines), np.asarray(inner)

    for first, rows in runs:
        if len(batch) >= _BATCH_CELLS:
            packed.append(np.array(batch, dtype=TEXT))
            batch = []
        flat = list(map(str.strip, chain.from_iterable(rows)))
        room = max(len(flat), len("".join(flat)) // limits.CELL_BYTES)
        if size + room < hints.block_cells and {*map(len, rows)} == {width} and all(flat[::width]):
            batch += flat
            lines.extend(range(first, first + len(rows)))
            size += room
            continue
        for line, cells in enumerate(rows, first):
            if size >= hints.block_cells:
                yield block()
                packed, batch, lines, empty, size = [], [], array("q"), array("q"), 0
            # A blank line is a row only where a row needs no separator.
            if (text := "".join(cells).strip()) or (hints.every_row and (cells[1:] or width == 1)):
                cells = _fitted(name, line, cells, top, least) if text else [""] * width
                batch += map(str.strip, cells)
                lines.append(line)
                size += max(width, len(text) // limits.CELL_BYTES)
            else:
                empty.append(line)
    yield block()


def _fitted(name: str, line: int, cells: list[str], top: Record, least: int) -> list[str]:
    """As many cells as `top` has, of which a row must give the `least` and leave the rest empty."""
    width = len(top.cells)
    if len(cells) == width:
        return cells
    if len(cells) < least or any(map(str.strip, cells[width:])):
        remedy = "keep the separators of empty cells, and quote cells that hold a separator"
        if len(cells) == 1:
            remedy = "remove it if it is a note, or else use the same separator"
        cause = f"has {counted(len(cells), 'field')}, but line {top.line} has {least}"
        raise file_error(name, line, f"{cause}; {remedy}")
    return (cells + [""] * width)[:width]


def _find_start(
    name: str, head: list[Record], header: bool | None, hints: Hints
) -> tuple[Record | None, Record | None]:
    """The header, if there is one, and the first row, if `head` reaches it."""
    width = usual_width(head)
    whole = [record for record in head if _fits(record, width)]
    # Further down one column to predict, its name is a text like any other.
    candidates = head[: 1 if hints.every_row and width == 1 else None]
    named = max(candidates, key=lambda record: hints.count_names(record.cells))
    if header is False:
        top = None
    elif hints.count_names(named.cells) and not _recurs_as_a_row(named, whole):
        top = named
    else:
        top = _find_header(name, whole, header, hints)
    if top is None:
        above = head[: head.index(whole[0])]
        last = above[-1] if above and not above[-1].cells[0].startswith("#") else None
        if last and header is None and _names_all_but_row_names(last, whole):
            top = last
        elif last and (sum(map(bool, last.cells)) > 1 or is_number(last.cells[0])):
            cause = (
                f"has {len(last.cells)} fields, but line {whole[0].line} has {width}; correct it "
                f"or, if it is a title, pass {option('skip', last.line)}"
            )
            raise file_error(name, last.line, cause)
        else:
            return None, whole[0] if header is False else _below_titles(whole, width, hints)
    if _names_all_but_row_names(top, whole):
        top = Record(top.line, ["", *top.cells])
    return top, next((record for record in head if record.line > top.line), None)


def _below_titles(whole: list[Record], width: int, hints: Hints) -> Record:
    """The first row of a table that has no header. A word that comes again is no title."""
    seen = Counter(record.cells[0] for record in whole)
    if hints.every_row and not _mostly_numbers(list(seen)):
        return whole[0]  # an identifier or a text, and the rest missing
    for record in whole:
        word = record.cells[0]
        if not _is_padded_title(record, width) or seen[word] > 1 or word in hints.values:
            return record
    return whole[0]


def _holds_units(rows: list[list[str]]) -> bool:
    """Whether the first row is no data, but the columns' units or a rule of dashes."""
    first, rest = rows[0], rows[1:]
    columns = range(min(len(first), _HEAD_COLUMNS))
    if any(is_number(first[j]) for j in columns):
        return False
    above_numbers = [first[j] for j in columns if _mostly_numbers([row[j] for row in rest])]
    words = sum(cell.lower() not in NO_NUMBER for cell in above_numbers)
    if words == 1:  # it may be a slip in a row whose other numbers are missing
        return not any(first[j] and any(row[j] == first[j] for row in rest) for j in columns)
    return words > 1 or (bool(above_numbers) and not "".join(first).strip("-"))


def usual_width(head: list[Record]) -> int:
    counts = Counter(len(record.cells) for record in head)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _fits(record: Record, width: int) -> bool:
    """Whether the record has `width` fields, give or take separators that end a line."""
    return len(record.cells) >= width and not any(record.cells[width:])


def _names_all_but_row_names(top: Record, whole: list[Record]) -> bool:
    """R's write.table numbers the rows, and gives that column no field in the header."""
    rows = [record for record in whole if record.line > top.line]
    return (
        len(rows) > 1
        and len(top.cells) == len(rows[0].cells) - 1
        and _counts_up([record.cells[0] for record in rows])
    )


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(n) for n, cell in enumerate(cells, start)) for start in (0, 1))


def _recurs_as_a_row(record: Record, whole: list[Record]) -> bool:
    """Whether every cell comes again in its column, as when a column's name is also a value."""
    others = [other.cells for other in whole if other.cells != record.cells]
    columns = list(zip(*others, strict=False))
    return bool(others) and all(map(tuple.__contains__, columns, record.cells))


def _find_header(
    name: str, whole: list[Record], header: bool | None, hints: Hints
) -> Record | None:
    width = min(usual_width(whole), _HEAD_COLUMNS)
    lower = whole[len(whole) // 2 :]
    numeric = [j for j in range(width) if _mostly_numbers([row.cells[j] for row in lower])]

    def words_and_numbers(record: Record) -> tuple[int, int]:
        cells = [record.cells[j] for j in numeric if record.cells[j].lower() not in NO_NUMBER]
        numbers = sum(map(is_number, cells))
        return len(cells) - numbers, numbers

    def fullness(record: Record) -> int:
        return len(set(filter(None, record.cells)))

    # Above columns of numbers, the header is the fullest of the lines that hold words there.
    wordy = []
    for record in whole:
        words, numbers = words_and_numbers(record)
        if words > numbers:
            wordy.append(record)
        elif numbers and not (_is_padded_title(record, width) and not wordy):
            break
    if wordy and not _is_padded_title(best := max(wordy, key=fullness), width):
        return best

    top = next((record for record in whole if not _is_padded_title(record, width)), whole[0])
    if header:
        return top
    if any(cell in hints.values and not is_number(cell) for cell in top.cells):
        return None
    is_bare = not hints.names or (hints.only_text and width == 1)
    if hints.every_row and hints.width and is_bare and not numeric:
        return None  # nothing shows that this row to predict is a header
    rest = [row.cells for row in whole if row.line > top.line and row.cells != top.cells]
    verdict = _is_header(top.cells[:width], rest, numeric, words_and_numbers(top)[0])
    if verdict is None:
        choice = f"{option('header', True)} or {option('header', False)}"
        cause = f"cannot tell whether this line names the columns; pass {choice}"
        raise file_error(name, top.line, cause)
    return top if verdict else None


def _is_header(
    cells: list[str], rest: list[list[str]], numeric: list[int], words: int
) -> bool | None:
    """Judge a first line that its words alone do not give away. None means that it is unclear."""
    columns = [[row[j] for row in rest] for j in range(len(cells))]
    texts = [j for j, cell in enumerate(cells) if j not in numeric and cell]
    repeating = [j for j in texts if 2 * len(set(columns[j])) <= len(rest)]
    recurring = sum(cells[j] in columns[j] for j in texts)
    if not numeric:
        unique = len(set(cells)) == len(cells)
        if not recurring and unique:
            return True
        return False if 2 * recurring > len(repeating) or not rest else None

    # Numbers can be names too: pandas writes 0, 1, 2, and people write years or wavelengths.
    numbers = [read[0] for j in numeric if (read := quantity(cells[j], "."))]
    steps = {after - before for before, after in pairwise(numbers)}
    strange = words > 0 or (bool(repeating) and not recurring)
    if strange and not numbers and not cells[0]:  # pandas leaves its row numbers unnamed
        return True
    if strange and steps == {1} and all(re.fullmatch(r"\d+", cells[j]) for j in numeric[1:-1]):
        return True
    if not cells[0] and len(cells) > 2 and _counts_up(cells[1:]):
        return True
    if len(cells) > 2 and len(rest) > 4 and _counts_up(cells):
        unseen = sum(cell not in column for cell, column in zip(cells, columns, strict=True))
        likely = len(cells) > _CHANCE_RUN or (cells[0] == "0" and 2 * unseen > len(cells))
        return True if likely else None
    if strange and len(numbers) > 4 and min(steps) > 0:
        return True
    return None if words else False


def _mostly_words(cells: Sequence[str]) -> bool:
    """Whether there are values, and most are neither numbers nor lists."""
    present = [cell for cell in cells if cell.lower() not in NO_NUMBER]
    return 2 * sum(not is_number(cell) and cell[0] != "[" for cell in present) > len(present)


def _mostly_numbers(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell.lower() not in NO_NUMBER]
    return 2 * sum(map(is_number, present)) > len(present)


def _is_padded_title(record: Record, width: int) -> bool:
    """A spreadsheet pads a title, or a 'Rows:,120' line, with separators to the table's width."""
    filled = sum(map(bool, record.cells))
    starts_with_word = bool(record.cells[0]) and not is_number(record.cells[0])
    return starts_with_word and filled <= min(2, width // 2) and not any(record.cells[2:])
