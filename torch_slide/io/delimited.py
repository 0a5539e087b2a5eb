"""Text with one row a line: CSV and TSV, a label before a sentence as in SST-2, or a text alone.

The `csv` module splits the records, since pandas does not tell on which line a row stood.
"""

import csv
import json
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from torch_slide._core.messages import DataError, file_error, listing
from torch_slide.io import limits
from torch_slide.io.cells import LABEL_NAMES, NO_NUMBER, TEXT, is_number
from torch_slide.io.files import File
from torch_slide.io.layout import HEAD_ROWS, Record, Run, find_table, usual_width
from torch_slide.io.numeric import parsed_blocks
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.rows import Table, in_blocks, line_cells

# How much of a file of long lines is looked at to find its layout.
_HEAD_CHARACTERS = 2**20
# In a smaller file, parsing the numbers at once saves no time.
_LARGE_BYTES = 2**17
# About how much text is split into records at once.
_RUN_CHARACTERS = 2**15
# In order of preference: commas also occur inside numbers and text, the others seldom do.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_LABELLED = re.compile(r"\s*([^\s,;|\"]+)(?:[ \xa0]+(.*?))?\s*")
_FASTTEXT = re.compile(r"(?<!\S)__label__([^\s,]+(?:,[^\s,]+)*),?")
# Of a table's lines, at least this share split alike; of sentences, far fewer.
_ALIKE = 0.8
# Words that open the lines are labels if each opens this many, on average.
_LINES_PER_LABEL = 4
# The least words that a sentence has on average. In scripts without spaces, two letters count.
_WORDS = 3
_WORD = re.compile(r"[\u0e00-\u109f\u1780-\u17ff\u3040-\u9fff]{2}|(?<!\S)\W*[^\W\d_][^\s\d]*(?!\S)")


def read_csv(file: File, options: ReadOptions, hints: Hints) -> Iterator[Table]:
    """The table's cells: as text or, in a large file and where the `hints` allow, as numbers."""
    skip, separator = options.skip, options.separator
    lines = _head_lines(file, skip)
    if lines and (stated := re.fullmatch(r'"?sep=(.)"?[,;\t]*\n?', lines[0], re.IGNORECASE)):
        skip, separator, lines = skip + 1, separator or stated[1], lines[1:]
    separator = separator or _find_separator(lines, hints)
    marks, strays = _quote_marks(lines, separator), dict[int, bool]()
    body = _records(file.name, file.lines(skip), separator, marks, skip + 1, strays)
    if not (head := _head_records(lines, separator, skip + 1)):
        any("".join(cells) for _, rows in body for cells in rows)  # raises if one is malformed
        raise file.error("has no rows")
    kind = f"separated by {_SEPARATORS.get(separator, repr(separator))}"

    def tables(runs: Iterable[Run]) -> Iterator[Table]:
        for table in find_table(file.name, kind, head, runs, options.header, hints):
            # Semicolons are what spreadsheets write where the decimal mark is a comma.
            table.decimal = None if separator == ";" else "."
            yield table

    done = 0  # the last line that has been read
    is_large = file.size > _LARGE_BYTES and len(head) > 2
    if is_large and hints.may_parse and options.decimal != "," and separator not in " '":
        top = next(tables((line, [cells]) for line, cells in head))
        if not top.warnings and len(top.columns) == len(head[-1].cells):
            rest = file.lines(top.lines[0] - 1)
            for block in parsed_blocks(top, rest, separator, marks[0], hints):
                if block is None:
                    break
                done = block.lines[-1]
                yield block
            else:
                return
    for table in tables(body):
        if table.lines[-1] > done:
            _report_strays(table, strays)
            yield table.take(table.lines > done) if table.lines[0] <= done else table


def _report_strays(table: Table, strays: dict[int, bool]) -> None:
    if plain := listing(line for line, could_quote in strays.items() if not could_quote):
        table.notes.append(f"read quotes as plain characters on line {plain}")
    if doubtful := listing(line for line, could_quote in strays.items() if could_quote):
        table.warnings.append(
            f"a quoted cell that starts on line {doubtful} seems to hold whole rows, so they "
            "were read as rows, and its quotes as plain characters"
        )
    strays.clear()


def has_columns(file: File, skip: int) -> bool:
    """Whether several lines split alike at one of the usual separators."""
    lines = _head_lines(file, skip)
    return len(lines) > 2 and any(_splits(lines, separator) for separator in _SEPARATORS)


def _head_lines(file: File, skip: int) -> list[str]:
    """Enough of the first lines to find the layout by."""
    head, size, filled = [], 0, 0
    for line in file.lines(skip):
        head.append(line)
        size += len(line)
        filled += bool(line.strip(" \t\n,;"))
        # Even of very long lines a few are needed, to see what they have in common.
        if filled >= HEAD_ROWS or (size > _HEAD_CHARACTERS and filled >= 8):
            break
    return head


def _head_records(lines: list[str], separator: str, first: int = 1) -> list[Record]:
    """The trimmed, non-empty records of a file's first lines, up to any that cannot be split."""
    found, marks = list[Record](), _quote_marks(lines, separator)
    with suppress(DataError):
        for start, rows in _records("", lines, separator, marks, first, {}):
            trimmed = (list(map(str.strip, cells)) for cells in rows)
            found += (Record(*row) for row in enumerate(trimmed, start) if any(row[1]))
    return found


def _find_separator(lines: list[str], hints: Hints) -> str:
    """The separator that shows most known names, then that splits most lines alike."""
    heads = {separator: _head_records(lines, separator) for separator in _SEPARATORS}

    def merit(separator: str) -> tuple[int, int, bool]:
        head = heads[separator]
        width = usual_width(head)
        alike = sum(len(record.cells) == width for record in head)
        named = [(hints.count_names(record.cells), len(record.cells)) for record in head]
        names, fields = max(named, default=(0, 0))
        # A lone name is the header of one column only if this separator leaves the rows whole.
        names *= fields > 1 or width == 1
        return names, alike if width > 1 and 2 * alike >= len(head) else 0, width > 1

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    spaced = merits.pop(" ")
    best = max(merits, key=merits.__getitem__)
    if best == "," and spaced[:2] >= merits[best][:2] and usual_width(heads[" "]) > 2:
        with_commas = [cell for record in heads[" "] for cell in record.cells if "," in cell]
        if with_commas and all(map(is_number, with_commas)):  # the commas are decimal marks
            return " "
    return " " if not merits[best][2] and spaced[:2] > merits[best][:2] else best


def _quote_marks(lines: list[str], separator: str) -> str:
    """Both marks for quoting, the file's own first: apostrophes, if only they enclose cells."""
    text, edge = "".join(lines), re.escape(separator)

    def encloses(mark: str) -> bool:
        cell = rf"(?<![^\n{edge}]) ?{mark}(?:[^{mark}]|{mark}{mark})*+{mark} ?(?![^\n{edge}])"
        return mark in text and bool(re.search(cell, text))

    return "'\"" if encloses("'") and not encloses('"') else "\"'"


def _records(
    name: str, lines: Iterable[str], separator: str, marks: str, first: int, strays: dict[int, bool]
) -> Iterator[Run]:
    """The records, with their lines counted from `first`. A blank line has no cells.

    A quote that would swallow whole rows is read as a character. `strays` gets its line, and
    whether a later quote would have closed it properly.
    """
    # The module's own limit, which all its readers share, is less than a long text.
    csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_LINE_CHARACTERS))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    source, returned, taken = iter(lines), deque[str](), list[str]()
    mark, other = marks[0], marks[1]

    def feed() -> Iterator[str]:
        while (text := returned.popleft() if returned else next(source, None)) is not None:
            taken.append(text)
            yield text

    reader, line, width = _reader(feed(), separator, mark, strict=True), first, 0
    while True:
        if taken and not returned:  # as a rule, the next lines are each a record of the same width
            returned.extend(islice(source, 1 + _RUN_CHARACTERS // (len(taken[0]) + 100)))
            with suppress(csv.Error):
                rows = list(_reader(returned, separator, mark, strict=True))
                if len(rows) == len(returned) and {*map(len, rows)} == {width}:
                    yield line, rows
                    line += len(rows)
                    returned.clear()
                    continue
        taken.clear()
        try:
            cells, is_broken = next(reader), False
        except StopIteration:
            return
        except csv.Error:
            cells, is_broken = [], True
        if is_broken or len(taken) > 1 or len(cells) != width:
            plain = None
            if mark in taken[0]:
                plain = _without_quoting(taken, separator, mark, width, is_broken)
            if plain:
                strays[line] = not is_broken and len(taken) > 1
                returned.extendleft(reversed(taken[1:]))
                del taken[1:]
                cells, reader = plain, _reader(feed(), separator, mark, strict=True)
            elif is_broken:
                # Text may follow a closing quote, but not where a quote would swallow rows.
                if len(taken) > 1 or taken[0].count(mark) % 2:
                    cause = "a quote is unclosed or misplaced; quote whole cells, and double a"
                    raise file_error(name, line, f"{cause} quote inside one")
                cells = next(_reader(taken, separator, mark))
            elif len(cells) > width > 1 and _quote_marks(taken, separator)[0] == other:
                # The first lines may have needed no quotes.
                again = next(_reader(taken, separator, other))
                cells = again if len(again) == width else cells
            width = len(cells) if any(map(str.strip, cells)) else width
        yield line, [cells]
        line += len(taken)


def _reader(lines: Iterable[str], separator: str, mark: str, **options: Any) -> Iterator[list[str]]:
    quote = mark if mark != separator else '"'
    return csv.reader(lines, delimiter=separator, quotechar=quote, skipinitialspace=True, **options)


def _without_quoting(
    taken: list[str], separator: str, mark: str, width: int, broken: bool
) -> list[str] | None:
    """The first line's cells if each line of a quoted record is a whole row by itself, or None.

    `width` is that of the record before, and `broken` says that the quoting was malformed.
    """
    try:
        rows = list(_reader(filter(str.strip, taken), separator, mark, quoting=csv.QUOTE_NONE))
    except csv.Error:
        return None
    width = width or len(rows[0]) * (broken or len(rows) > 1)
    if separator == " " or width < 2 or any(len(row) != width for row in rows):
        return None
    if all(re.fullmatch(rf"\s*{mark}[^{mark}]*{mark}\s*|[^{mark}]*", cell) for cell in rows[0]):
        return None  # quoting, with spaces around it
    if separator == "\t":  # a cell hardly ever holds a tab
        return rows[0]
    # Other separators occur in prose, so the lines must also resemble rows, in a file that does
    # not use quotes to quote.
    if not broken and len(rows) == 1:
        return None
    if any(re.fullmatch(rf"\s*{mark}.*{mark}\s*", cell) for row in rows[1:] for cell in row):
        return None
    for column in zip(*rows, strict=True):
        cells = [cell for cell in column if mark not in cell and cell.lower() not in NO_NUMBER]
        if len({is_number(cell.strip()) for cell in cells}) > 1:
            return None
    is_prose = any(f"{separator} " in text for text in taken[1:])
    return None if is_prose and f"{separator} " not in taken[0].partition(mark)[0] else rows[0]


def read_sentences(file: File, options: ReadOptions, hints: Hints) -> Iterator[Table] | None:
    """The file's rows, or None if it is not of this kind."""
    head = [line for line in _head_lines(file, options.skip) if line.strip()]
    rows = file.numbered(options.skip)
    filled = (row for row in rows if row[1])
    cells: Iterator[tuple[Any, ...]]
    if _is_fasttext(head):
        has_tags = any(len(_FASTTEXT.findall(line)) > 1 for _, line in file.numbered(options.skip))
        cells = ((number, *_split_fasttext(line, has_tags)) for number, line in filled)
        return _sentence_tables(file, cells, ["label", "text"], hints)
    if not head or "\t" in head[0]:
        return None
    if hints.count_names(cell.strip(' "\n') for cell in re.split("[,;|]", head[0])):
        return None
    first = head[0].split()
    is_header = len(first) == 2 and first[0].lower() in LABEL_NAMES and options.header is not False
    if _are_labelled(head[is_header:], hints):
        cells = ((n, *line.split(None, 1), "")[:3] for n, line in islice(filled, is_header, None))
        return _sentence_tables(file, cells, first if is_header else ["label", "text"], hints)
    if options.header or not hints.only_text or _is_table(head, hints):
        return None
    return _sentence_tables(file, rows if hints.every_row else filled, None, hints)


def _sentence_tables(
    file: File, rows: Iterable[tuple[Any, ...]], header: list[str] | None, hints: Hints
) -> Iterator[Table]:
    """`rows` hold a line's number and then its cells."""
    note = "each line is a label and a text" if header else "each line is a text"
    for block in in_blocks(rows, line_cells, hints.block_cells):
        lines, *cells = zip(*block, strict=True)
        columns = [np.array([cell.strip() for cell in column], dtype=TEXT) for column in cells]
        numbers = np.array(lines, dtype=np.int64)
        yield Table(name=file.name, lines=numbers, notes=[note], columns=columns, header=header)


def _is_fasttext(head: list[str]) -> bool:
    """With one label a line and a tab or a comma after it, the file is a table like any other."""
    labelled = [line for line in head if _FASTTEXT.search(line)]
    is_table = all(re.match(r"__label__[^\s,;]+[\t,;]", line) for line in labelled)
    is_ragged = len({len(_FASTTEXT.findall(line)) for line in labelled}) > 1
    return 2 * len(labelled) > len(head) and (is_ragged or not is_table)


def _split_fasttext(line: str, as_list: bool) -> tuple[str, str]:
    labels = _FASTTEXT.findall(line)
    cell = json.dumps(labels, ensure_ascii=False) if as_list else "".join(labels)
    return cell, _FASTTEXT.sub("", line)


def _are_labelled(lines: list[str], hints: Hints) -> bool:
    rows = [row for line in lines if (row := _LABELLED.fullmatch(line))]
    length = sum(len(_WORD.findall((row[2] or "")[:200])) for row in rows)
    if not rows or len(rows) < len(lines) or length < _WORDS * len(rows):
        return False
    words = {row[1] for row in rows}
    is_few = len(rows) >= _LINES_PER_LABEL * len(words)
    if hints.only_text:  # sentences to predict may all open alike, and a few with a label's word
        is_telling = is_few or len(words) > 1 or all(map(is_number, words))
        return is_telling and words <= set(hints.labels)
    return (is_few or all(map(is_number, words))) and not any(_splits(lines, s) for s in ",;|\t ")


def _is_table(lines: list[str], hints: Hints) -> bool:
    """Whether lines to predict have the training file's columns, with or without the label."""
    rows = _head_records(lines, ",")
    if all(len(row.cells) == 1 for row in rows) and any("\n" in row.cells[0] for row in rows):
        return True  # one column of a CSV file, in which a quoted text goes over several lines
    return any(
        _splits(lines, separator) and usual_width(_head_records(lines, separator)) in widths
        for separator, widths in [("\t", range(2, hints.width + 1))]
        + [(each, (hints.width - 1, hints.width)) for each in ",;|" if f"{each} " not in lines[0]]
    )


def _splits(lines: list[str], separator: str) -> bool:
    head = _head_records(lines, separator)
    width = usual_width(head)
    return width > 1 and sum(len(record.cells) == width for record in head) >= _ALIKE * len(head)
