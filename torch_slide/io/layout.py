"""Find a table in the first lines of a file: its separator, its header and its first row."""

import re
from collections import Counter
from itertools import pairwise

from torch_slide._core.messages import file_error
from torch_slide.io.cells import NO_NUMBER, is_number, quantity
from torch_slide.io.options import Hints
from torch_slide.io.records import Record, head_records

# In order of preference: commas also occur inside numbers and text, the others seldom do.
_SEPARATORS = "\t;|,"
# Columns looked at to tell a header from a row.
_SNIFFED_COLUMNS = 200
# A row of data may read 1, 2, 3, ... by chance, but hardly for longer than this.
_CHANCE_RUN = 6


def find_separator(lines: list[str], hints: Hints) -> str:
    """The separator that shows most known names, then that splits most lines alike."""

    def merit(separator: str) -> tuple[int, int, bool]:
        head = head_records(lines, separator, 1)
        width = usual_width(head)
        alike = sum(len(record.cells) == width for record in head)
        named = [(hints.count_names(record), len(record.cells)) for record in head]
        names, fields = max(named, default=(0, 0))
        # A lone name is the header of one column only if this separator leaves the rows whole.
        names *= fields > 1 or width == 1
        return names, alike if width > 1 and 2 * alike >= len(head) else 0, width > 1

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    spaced = merit(" ")
    if best == "," and spaced[:2] >= merits[best][:2] and _commas_are_decimal(lines):
        return " "
    return " " if not merits[best][2] and spaced[:2] > merits[best][:2] else best


def _commas_are_decimal(lines: list[str]) -> bool:
    """Whether spaces split the lines into several columns, and leave commas only inside numbers."""
    head = head_records(lines, " ", 1)
    cells = [cell for record in head for cell in record.cells if "," in cell]
    return usual_width(head) > 2 and bool(cells) and all(map(is_number, cells))


def find_start(
    name: str, head: list[Record], header: bool | None, hints: Hints
) -> tuple[Record | None, Record | None]:
    """The header, if there is one, and the first row, if `head` reaches it."""
    width = usual_width(head)
    whole = [record for record in head if _fits(record, width)]
    # Further down one column to predict, its name is a text like any other.
    named = head[0] if hints.every_row and width == 1 else max(head, key=hints.count_names)
    if header is False:
        top = None
    elif hints.count_names(named) and not _recurs_as_a_row(named, whole):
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
                f"or, if it is a title, pass --skip {last.line}"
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
    if hints.every_row and not mostly_numbers(list(seen)):
        return whole[0]  # an identifier or a text, and the rest missing
    for record in whole:
        word = record.cells[0]
        if not _is_padded_title(record, width) or seen[word] > 1 or word in hints.values:
            return record
    return whole[0]


def holds_units(rows: list[list[str]]) -> bool:
    """Whether the first row is no data, but the columns' units or a rule of dashes."""
    first, rest = rows[0], rows[1:]
    columns = range(min(len(first), _SNIFFED_COLUMNS))
    if any(is_number(first[j]) for j in columns):
        return False
    above_numbers = [first[j] for j in columns if mostly_numbers([row[j] for row in rest])]
    # One word alone may be a slip in a row whose other numbers are missing.
    words = sum(cell.lower() not in NO_NUMBER for cell in above_numbers)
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
    width = min(usual_width(whole), _SNIFFED_COLUMNS)
    lower = whole[len(whole) // 2 :]
    numeric = [j for j in range(width) if mostly_numbers([row.cells[j] for row in lower])]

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
        cause = "cannot tell whether this line names the columns; pass --header or --no-header"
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


def mostly_numbers(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell.lower() not in NO_NUMBER]
    return 2 * sum(map(is_number, present)) > len(present)


def _is_padded_title(record: Record, width: int) -> bool:
    """A spreadsheet pads a title, or a 'Rows:,120' line, with separators to the table's width."""
    filled = sum(map(bool, record.cells))
    starts_with_word = bool(record.cells[0]) and not is_number(record.cells[0])
    return starts_with_word and filled <= min(2, width // 2) and not any(record.cells[2:])
