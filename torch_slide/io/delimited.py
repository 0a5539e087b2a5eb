"""Text with one row a line: CSV and TSV, a label before a sentence as in SST-2, or a text alone.

`numpy.loadtxt` reads a CSV file, a run of lines at a time. A run with anything unusual in it goes
to the `csv` module, record by record, so that a fault gets its line. pandas is not used: importing
it would make `predict` half as slow again to start, and double its memory.
"""

import csv
import json
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import compress, islice
from typing import Any

import numpy as np

from torch_slide._core.messages import DataError, file_error, listing
from torch_slide.io import limits
from torch_slide.io.annotations import may_hold_labels
from torch_slide.io.cells import (
    LABEL_NAMES,
    NO_LABEL,
    NO_NUMBER,
    TEXT,
    decimal_marks,
    is_number,
    may_have_decimal_comma,
)
from torch_slide.io.files import File
from torch_slide.io.layout import HEAD_ROWS, Layout, Record, Run, usual_width
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.rows import Table, in_blocks, line_cells

# How much of a file of long lines is looked at to find its layout.
_HEAD_CHARACTERS = 2**20
# In a smaller file, parsing the numbers at once saves no time.
_LARGE_BYTES = 2**17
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
    reader = _Reader(file.name, lines, separator)
    if not (head := _head_records(lines, separator, skip + 1)):
        list(reader.records(lines, skip + 1))  # raises if one is malformed
        raise file.error("has no rows")
    kind = f"separated by {_SEPARATORS.get(separator, repr(separator))}"
    layout = Layout(file.name, kind, head, options.header, hints)
    layout.start = max(layout.start, skip + 1)
    # Semicolons are what spreadsheets write where the decimal mark is a comma.
    decimal = None if separator == ";" else "."
    may_parse = file.size > _LARGE_BYTES and options.decimal != ","
    parsed = _numeric_places(layout, decimal) if may_parse else ()
    runs: Iterable[Run] = reader.runs(file, layout, parsed)
    if parsed and not hints.in_blocks:  # a column that holds words further down keeps its spelling
        runs = _all_parsed(runs) or reader.runs(file, layout, ())
    for table in layout.tables(runs):
        table.decimal = "." if parsed else decimal
        reader.report_strays(table)
        yield table


def _numeric_places(layout: Layout, decimal: str | None) -> tuple[int, ...]:
    """The columns of plain numbers. Those at the ends may be labels, whose spelling matters."""
    hints, width, places = layout.hints, layout.width, []
    if not hints.may_parse or not any(row[-1] for row in layout.sample):
        return ()
    cells = {cell for row in layout.sample for cell in row}
    if any(map(may_have_decimal_comma, cells)) or (not decimal and decimal_marks(cells) != {"."}):
        return ()
    allowed = hints.may_parse(layout.header or [], width)
    for place in range(1, width - 1):
        if allowed[place] and not (layout.header and may_hold_labels(layout.header[place], hints)):
            with suppress(ValueError):
                if not np.isnan([_number(row[place]) for row in layout.sample]).all():
                    places.append(place)
    return tuple(places)


def _number(cell: str) -> float:
    # float() takes 1_0 for 10.
    return np.nan if cell.strip().lower() in NO_LABEL else float(cell.replace("_", "?"))


def _all_parsed(runs: Iterable[Run]) -> list[Run]:
    """The runs; or none, as soon as one of them is all text."""
    found = []
    for run in runs:
        if run.parsed:
            found.append(run)
        elif len(run.lines):
            return []
    return found


class _Reader:
    """Splits a file's lines in the way that its first `lines` show."""

    def __init__(self, name: str, lines: list[str], separator: str) -> None:
        self.name, self.separator = name, separator
        self.mark, self.other_mark = _quote_marks(lines, separator)
        self.width, self.end = 0, 0  # the last row's, and its last line
        self.gappy: set[int] = set()  # columns with missing numbers, which need a slow converter
        # The lines whose quotes were read as characters, and whether a later quote closed them.
        self.strays: dict[int, bool] = {}
        # The module's own limit, which all its readers share, is less than a long text.
        csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_LINE_CHARACTERS))

    def runs(self, file: File, layout: Layout, parsed: tuple[int, ...]) -> Iterator[Run]:
        """The table's rows, with numbers in the `parsed` columns wherever NumPy can read them."""
        source, first, self.gappy = file.lines(layout.start - 1), layout.start, set()
        sizes = (len("".join(row)) // limits.CELL_BYTES for row in layout.sample)
        count = 1 + min(len(layout.sample), layout.run_cells // max(layout.width, 1, *sizes))
        while lines := list(islice(source, count)):
            self.width, self.end = layout.width, first + len(lines) - 1
            size = max(self.width * len(lines), sum(map(len, lines)) // limits.CELL_BYTES)
            count = min(8 * count, 1 + layout.run_cells * len(lines) // size)
            try:
                run = self._regular(lines, first, parsed, size)
            except ValueError:
                run = layout.run(self.records(lines, first, source), size)
            yield run
            first = self.end + 1

    def _regular(self, lines: list[str], first: int, parsed: tuple[int, ...], size: int) -> Run:
        """Raises ValueError unless each line is blank or one row, with quotes only around cells."""
        mark, edge, width = self.mark, re.escape(self.separator), self.width
        inside = rf"(?>(?:[^{mark}\n]++|{mark}{mark})*)"
        cell = rf"{mark}(?<![^{edge}\n]{mark}){inside}{mark}(?![^{edge}\n])"
        bare, is_row = re.sub(cell, "_", "".join(lines)), ~np.array(list(map(str.isspace, lines)))
        separator = None if self.separator == " " and bare.isascii() else self.separator
        count = bare.count(separator) + is_row.sum() if separator else len(bare.split())
        is_odd = separator in (" ", "'") or mark in bare or "-nan" in bare
        if is_odd or width < 2 or not 0 < count == width * is_row.sum():
            raise ValueError("not regular")
        others = sorted({*range(width)}.difference(parsed))
        fields = [("numbers", float, (len(parsed),)), ("texts", object, (len(others),))]
        form: Any = {"delimiter": separator, "quotechar": mark, "comments": None, "ndmin": 1}
        form["usecols"] = [*parsed, *others]
        try:
            rows = np.loadtxt(lines, fields, converters=dict.fromkeys(self.gappy, _number), **form)
        except ValueError:
            rows = np.loadtxt(lines, fields, converters=dict.fromkeys(parsed, _number), **form)
            self.gappy.update(compress(parsed, np.isnan(rows["numbers"]).any(0)))
        cells = np.array(list(map(str.strip, rows["texts"].flat)), TEXT).reshape(len(rows), -1)
        is_blank = (cells[:, 0] == "") & np.isnan(rows["numbers"]).all(1)
        if is_blank.any() and (is_blank & (cells == "").all(1)).any():
            raise ValueError("a row is empty")
        places = first + np.arange(len(lines))
        return Run(places[is_row], places[~is_row], size, cells, parsed, rows["numbers"].copy())

    def records(self, lines: list[str], first: int, more: Iterable[str] = ()) -> Iterator[Record]:
        """Those that start on the `lines`, numbered from `first`. The last may take `more`."""
        pending, rest = deque(enumerate(lines, first)), enumerate(more, first + len(lines))
        taken: list[tuple[int, str]] = []

        def feed() -> Iterator[str]:
            while line := pending.popleft() if pending else next(rest, None):
                taken.append(line)
                yield line[1]

        reader = self._split(feed(), self.mark, strict=True)
        while pending:
            taken.clear()
            try:
                cells = next(reader)
            except csv.Error:
                cells = None
            if cells is None or len(taken) > 1 or len(cells) != self.width:
                cells, count = self._mended(taken[0][0], [text for _, text in taken], cells)
                if count < len(taken):
                    pending.extendleft(reversed(taken[count:]))
                    del taken[count:]
                    reader = self._split(feed(), self.mark, strict=True)
                self.width = len(cells) if any(map(str.strip, cells)) else self.width
            self.end = taken[-1][0]
            yield Record(taken[0][0], list(map(str.strip, cells)), self.end)

    def _split(self, lines: Iterable[str], mark: str, **options: Any) -> Iterator[list[str]]:
        if self.separator == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        form: Any = {
            "delimiter": self.separator,
            "quotechar": mark if mark != self.separator else '"',
        }
        return csv.reader(lines, skipinitialspace=True, **form | options)

    def _mended(
        self, line: int, lines: list[str], cells: list[str] | None
    ) -> tuple[list[str], int]:
        """An odd record's cells, and how many `lines` it takes. No `cells` is bad quoting."""
        is_row = not self.width or lines[0].count(self.separator) == self.width - 1
        if is_row and self.mark in lines[0] and (plain := self._without_quoting(lines, cells)):
            self.strays[line] = cells is not None and len(lines) > 1
            return plain, 1
        if cells is None:
            # Text may follow a closing quote, but not where a quote would swallow rows.
            if len(lines) > 1 or lines[0].count(self.mark) % 2:
                cause = "a quote is unclosed or misplaced; quote whole cells, and double a quote"
                raise file_error(self.name, line, f"{cause} inside one")
            return next(self._split(lines, self.mark)), 1
        # The first lines may have needed no quotes.
        if len(cells) > self.width > 1 and _quote_marks(lines, self.separator)[0] != self.mark:
            again = next(self._split(lines, self.other_mark))
            cells = again if len(again) == self.width else cells
        return cells, len(lines)

    def _without_quoting(self, lines: list[str], quoted: list[str] | None) -> list[str] | None:
        """The first line's cells, if each line of the `quoted` record is a whole row by itself."""
        separator, mark = self.separator, self.mark
        rows = [line.removesuffix("\n").split(separator) for line in lines if line.strip()]
        width = self.width or (len(quoted) * (len(rows) > 1) if quoted else len(rows[0]))
        if separator == " " or width < 2 or any(len(row) != width for row in rows):
            return None
        if all(re.fullmatch(rf"\s*{mark}[^{mark}]*{mark}\s*|[^{mark}]*", cell) for cell in rows[0]):
            return None  # quoting, with spaces around it
        if separator == "\t":  # a cell hardly ever holds a tab
            return rows[0]
        # Other separators occur in prose, so the lines must also resemble rows, in a file that does
        # not use quotes to quote.
        if quoted and len(rows) == 1:
            return None
        if any(re.fullmatch(rf"\s*{mark}.*{mark}\s*", cell) for row in rows[1:] for cell in row):
            return None
        for column in zip(*rows, strict=True):
            cells = [cell.strip() for cell in column if mark not in cell]
            if len({is_number(cell) for cell in cells if cell.lower() not in NO_NUMBER}) > 1:
                return None
        is_prose = any(f"{separator} " in text for text in lines[1:])
        return None if is_prose and f"{separator} " not in lines[0].partition(mark)[0] else rows[0]

    def report_strays(self, table: Table) -> None:
        """Say on which lines, since the last call, quotes were read as characters."""
        if plain := listing(line for line, is_closed in self.strays.items() if not is_closed):
            table.notes.append(f"read quotes as plain characters on line {plain}")
        if doubtful := listing(line for line, is_closed in self.strays.items() if is_closed):
            table.warnings.append(
                f"a quoted cell that starts on line {doubtful} seems to hold whole rows, so they "
                "were read as rows, and its quotes as plain characters"
            )
        self.strays.clear()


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
    """The records of a file's first lines that are not empty, up to any that cannot be split."""
    found = []
    with suppress(DataError):
        for record in _Reader("", lines, separator).records(lines, first):
            found += [record] * any(record.cells)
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


def _quote_marks(lines: list[str], separator: str) -> tuple[str, str]:
    """Both marks for quoting, the file's own first: apostrophes, if only they enclose cells."""
    text, edge = "".join(lines), re.escape(separator)

    def encloses(mark: str) -> bool:
        cell = rf"(?<![^\n{edge}]) ?{mark}(?>(?:[^{mark}]++|{mark}{mark})*){mark} ?(?![^\n{edge}])"
        return mark in text and bool(re.search(cell, text))

    return ("'", '"') if encloses("'") and not encloses('"') else ('"', "'")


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
        columns = [np.array(list(map(str.strip, column)), dtype=TEXT) for column in cells]
        numbers = np.array(lines, dtype=np.int64)
        yield Table(name=file.name, lines=numbers, notes=[note], columns=columns, header=header)


def _is_fasttext(head: list[str]) -> bool:
    """With one label a line and a tab or a comma after it, the file is a table like any other."""
    labelled = [line for line in head if "__label__" in line and _FASTTEXT.search(line)]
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
