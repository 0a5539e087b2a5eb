"""The table in a grid of text cells, from a CSV file or a sheet: its titles, header and rows."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import counted, file_error, listing, option
from torch_slide.io import limits
from torch_slide.io.cells import NO_NUMBER, TEXT, is_number, quantity
from torch_slide.io.options import Hints
from torch_slide.io.rows import Table, in_blocks

# How many rows, and how many columns, are looked at to find a table's layout.
HEAD_ROWS = 200
_HEAD_COLUMNS = 200
# A row of data may read 1, 2, 3, ... by chance, but hardly for longer than this.
_CHANCE_RUN = 6
# Cells are packed into an array this often, since as Python strings they take four times the room.
_RUN_CELLS = 2**15
_TOTAL = re.compile(r"(?i)(?:grand )?totals?:?|sum:?")


class Record(NamedTuple):
    """The trimmed cells of one row of the grid, and the lines on which it starts and ends."""

    line: int
    cells: list[str]
    end: int


class Run(NamedTuple):
    """Rows that follow each other."""

    lines: NDArray[np.int64]
    empty: NDArray[np.int64]  # the lines among them that are no rows
    size: int  # in cells, of which a long text counts for many
    texts: NDArray[Any]  # (rows, the columns that are not `parsed`)
    parsed: tuple[int, ...] = ()
    numbers: Any = None  # (rows, the `parsed` columns)


class Layout:
    """Where the table of a grid lies, as its first records that are not empty, the `head`, show.

    Attributes:
        header: The columns' names, if there are any.
        start: The line from which all records are rows.
        sample: The first rows.
    """

    def __init__(
        self, name: str, kind: str, head: list[Record], has_header: bool | None, hints: Hints
    ) -> None:
        widest = max(head, key=lambda record: len(record.cells))
        if len(widest.cells) > limits.MAX_COLUMNS:
            cause = f"has more columns than the limit, {limits.MAX_COLUMNS:,}"
            raise file_error(name, widest.line, f"{cause}; use the LIBSVM format")
        top, is_header = _find_top(name, head, has_header, hints)
        self.name, self.hints, self.top = name, hints, top
        self.header = top.cells if is_header else None
        self.width = self.least = len(top.cells)
        while is_header and self.least > 1 and not top.cells[self.least - 1]:
            self.least -= 1  # the rows need not follow a header that ends in separators
        self.run_cells = min(_RUN_CELLS, 1 + hints.block_cells // 4)
        self.notes = [f"{kind}, " + (f"header on line {top.line}" if is_header else "no header")]
        if above := sum(record.line < top.line for record in head):
            self.notes.append(f"skipped {counted(above, 'line')} above the table")
        self.start = top.end + 1 if is_header else top.line if above else 1
        rows = [each for each in head if each.line >= self.start and each.cells != self.header]
        self.sample = list(map(self._fitted, rows))
        self.units = None  # their line
        if rows and (is_header or hints.every_row) and _holds_units(self.sample):
            self.units, self.sample = rows[0].line, self.sample[1:]
            if not hints.every_row:
                self.notes.append(f"skipped the units under the header, on line {self.units}")
                self.start = rows[0].end + 1

    def run(self, records: Iterable[Record], size: int) -> Run:
        """Records from `start` on, packed into an array."""
        cells, lines, empty = list[str](), [], []
        for record in records:
            # A blank line is a row only where a row needs no separator.
            if any(record.cells) or (
                self.hints.every_row and (record.cells[1:] or self.width == 1)
            ):
                cells += self._fitted(record)
                lines.append(record.line)
            else:
                empty.append(record.line)
        texts = np.array(cells, dtype=TEXT).reshape(-1, self.width)
        return Run(np.array(lines, np.int64), np.array(empty, np.int64), size, texts)

    def tables(self, runs: Iterable[Run]) -> Iterator[Table]:
        """The runs in blocks, without repeats of the header and, in training, the totals."""
        notes, width = list(self.notes), 0
        for block in in_blocks(runs, lambda run: run.size, self.hints.block_cells):
            for _, alike in groupby(block, lambda run: run.parsed):
                table = self._without_repeats(self._joined(list(alike), notes))
                if not len(table.lines):
                    continue
                width, first = width or self._used_width(table), table.columns[0]
                table.columns = table.columns[:width]
                if self.header:
                    table.header = [self.header[0].removeprefix("# "), *self.header[1:width]]
                if self.units is not None and self.units in table.lines:
                    self._keep(table, table.lines == self.units, "the units under the header")
                if self.sample[2:] and _TOTAL.fullmatch(first[-1]) and first[-1] not in first[:-1]:
                    if self.hints.every_row:
                        self._keep(table, table.lines == table.lines[-1], "the totals")
                    else:
                        notes.append(f"skipped the totals, on line {table.lines[-1]}")
                        table = table.take(slice(-1))
                yield table
                notes = []
        if not width:
            raise file_error(self.name, None, "has a header but no rows")

    def _fitted(self, record: Record) -> list[str]:
        """As many cells as the table is wide. A row must give the `least`, and none beyond."""
        cells = record.cells
        if len(cells) == self.width:
            return cells
        if (len(cells) < self.least and any(cells)) or any(cells[self.width :]):
            remedy = "keep the separators of empty cells, and quote cells that hold a separator"
            if len(cells) == 1:
                remedy = "remove it if it is a note, or else use the same separator"
            cause = f"has {counted(len(cells), 'field')}, but line {self.top.line} has {self.least}"
            raise file_error(self.name, record.line, f"{cause}; {remedy}")
        return (cells + [""] * self.width)[: self.width]

    def _joined(self, runs: list[Run], notes: list[str]) -> Table:
        lines, empty, _, texts, (parsed, *_), numbers = zip(*runs, strict=True)
        columns = list(np.concatenate(texts).T)
        for place, values in zip(parsed, np.concatenate(numbers).T if parsed else (), strict=True):
            is_whole = values[0].is_integer() and (values == values.round()).all()
            is_whole = is_whole and abs(values).max() < 2**53
            columns.insert(place, values.astype(np.int64 if is_whole else np.float64))
        table = Table(name=self.name, lines=np.concatenate(lines), columns=columns, notes=notes)
        # Those above the table or below it shift no row, and are not worth a note.
        gaps = np.concatenate(empty)
        if len(gaps := gaps[(self.top.line < gaps) & (gaps < table.lines.max(initial=0))]):
            notes.append(f"skipped {counted(len(gaps), 'empty row')}: line {listing(gaps)}")
        return table

    def _without_repeats(self, table: Table) -> Table:
        # In one column to predict, a text may equal the column's name.
        if not self.header or (self.width == 1 and self.hints.every_row):
            return table
        again = np.ones(len(table.lines), dtype=bool)
        for name, cells in zip(self.header, table.columns, strict=True):
            again &= cells == name if cells.dtype == TEXT else cells.astype(TEXT) == name
            if not again.any():
                return table
        table.notes.append(f"skipped the header's repeats, on line {listing(table.lines[again])}")
        return table.take(~again)

    def _used_width(self, table: Table) -> int:
        """A separator that ends every line makes no column."""
        width, least = self.width, self.least if self.header else max(self.hints.width, 1)
        while width > least and not any(table.columns[width - 1].astype(TEXT).tolist()):
            width -= 1
        return width

    def _keep(self, table: Table, odd: NDArray[np.bool_], what: str) -> None:
        """Let the `odd` row be predicted, without the words that it has among numbers."""
        row, others = int(odd.argmax()), zip(*self.sample[:-1] or self.sample, strict=True)
        numeric = [
            c for c, seen in zip(table.columns, others, strict=False) if not _are_words(seen)
        ]
        for cells in numeric:
            if cells.dtype == TEXT and not is_number(cells[row]):
                cells[row] = ""
        if numeric:
            table.warnings.append(
                f"line {table.lines[row]} looks like {what}, but gets a prediction like every "
                "row; remove it if it is no data"
            )


def _find_top(
    name: str, head: list[Record], header: bool | None, hints: Hints
) -> tuple[Record, bool]:
    """The table's first record, and whether it is a header."""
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
            return whole[0] if header is False else _below_titles(whole, width, hints), False
    if _names_all_but_row_names(top, whole):
        top = top._replace(cells=["", *top.cells])
    return top, True


def _below_titles(whole: list[Record], width: int, hints: Hints) -> Record:
    """The first row of a table that has no header. A word that comes again is no title."""
    seen = Counter(record.cells[0] for record in whole)
    if hints.every_row and not _are_numbers(list(seen)):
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
    above_numbers = [first[j] for j in columns if _are_numbers([row[j] for row in rest])]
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
    numeric = [j for j in range(width) if _are_numbers([row.cells[j] for row in lower])]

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


def _are_words(cells: Sequence[str]) -> bool:
    """Whether there are values, and most are neither numbers nor lists."""
    present = [cell for cell in cells if cell.lower() not in NO_NUMBER]
    return 2 * sum(not is_number(cell) and cell[0] != "[" for cell in present) > len(present)


def _are_numbers(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell.lower() not in NO_NUMBER]
    return 2 * sum(map(is_number, present)) > len(present)


def _is_padded_title(record: Record, width: int) -> bool:
    """A spreadsheet pads a title, or a 'Rows:,120' line, with separators to the table's width."""
    filled = sum(map(bool, record.cells))
    starts_with_word = bool(record.cells[0]) and not is_number(record.cells[0])
    return starts_with_word and filled <= min(2, width // 2) and not any(record.cells[2:])
