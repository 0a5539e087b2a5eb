"""Excel workbooks (.xlsx), through openpyxl."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any

from torch_slide._core.messages import import_extra, listing, option, quote
from torch_slide._core.progress import report
from torch_slide.io import limits
from torch_slide.io.cells import cell_text, is_number
from torch_slide.io.files import File
from torch_slide.io.layout import HEAD_ROWS, Layout, Record
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.rows import Table, in_blocks

# A sheet with fewer rows of two cells or more is a cover or a summary, if another sheet has more.
_TABLE_ROWS = 10
# A sheet whose first rows hold less than this share of the fullest sheet's cells is notes.
_TABLE_SHARE = 0.1
# When it reads row by row, openpyxl passes over merged cells, and gives formulas or their results.
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""")
_FORMULA = re.compile(rb"""\sr=["']([A-Z]+[0-9]+)["']([^<>]*)>\s*<(?:\w+:)?f[\s>]""")
# A spreadsheet gives this type to a formula whose result is a text, even an empty one.
_TEXT_RESULT = re.compile(rb"""\st=["']str["']""")
# Formulas in no more rows than this are most likely a title and the totals.
_FEW_ROWS = 2


def read_workbook(file: File, options: ReadOptions, hints: Hints) -> Iterator[Table]:
    """One sheet, under the rules for a CSV file. A row's line is its number in the sheet."""
    excel = import_extra("openpyxl.reader.excel", "tables", f"{file.name}: reading a workbook")
    with file.reading("workbook"), file.open() as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        book = excel.ExcelReader(stream, read_only=True, data_only=True)
        book.read()
        sheet, doubts = _choose_sheet(file, book.wb.worksheets, options.sheet, hints)
        grid = list(_rows(file, sheet, options.decimal or "."))
        paths = {each.name: link.target for each, link in book.parser.find_sheets()}
        xml = book.archive.read(paths[sheet.title])
        is_stale = b'fullCalcOnLoad="1"' in book.archive.read(book.parser.workbook_part_name)
        doubts += _check_formulas(file, grid, xml, is_stale, options.skip)
        _unmerge(file, grid, xml)
    if not (filled := [row for row in enumerate(grid, 1) if row[1] and row[0] > options.skip]):
        raise file.error(f"the sheet {quote(sheet.title)} has no rows")
    left, right = min(min(cells) for _, cells in filled), max(max(cells) for _, cells in filled)
    file.check_real_size((filled[-1][0] - filled[0][0]) * (right - left) * limits.CELL_BYTES)

    def record(line: int) -> Record:
        return Record(line, [grid[line - 1].get(j, "") for j in range(left, right + 1)], line)

    head = [record(line) for line, _ in filled[:HEAD_ROWS]]
    layout = Layout(file.name, f"sheet {quote(sheet.title)}", head, options.header, hints)
    body = range(max(layout.start, filled[0][0]), filled[-1][0] + 1)
    spans = in_blocks(body, lambda _: layout.width, layout.run_cells)
    runs = (layout.run(map(record, span), layout.run_cells) for span in spans)
    others = [quote(each.title) for each in book.wb.worksheets if each is not sheet]
    for table in layout.tables(runs):
        if others and options.sheet is None:
            remedy = f"{option('sheet')} names another"
            table.notes.append(f"left out the sheet {listing(others)} ({remedy})")
        table.warnings += doubts
        yield table
        doubts, others = [], []


def _choose_sheet(
    file: File, sheets: list[Any], wanted: str | int | None, hints: Hints
) -> tuple[Any, list[str]]:
    """The sheet to read, and a warning if it was guessed and others hold tables too."""
    if wanted is not None:
        named = [sheet for sheet in sheets if sheet.title.casefold() == str(wanted).casefold()]
        numbered = [sheet for number, sheet in enumerate(sheets, 1) if str(number) == str(wanted)]
        if not named and not numbered:
            titles = listing((quote(sheet.title) for sheet in sheets), 12)
            raise file.error(f"has no sheet {quote(wanted)}; it has {titles}")
        return (named or numbered)[0], []
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    heads = {sheet: list(islice(_rows(file, sheet, "."), HEAD_ROWS)) for sheet in visible}
    fullest = max(sum(map(len, head)) for head in heads.values())

    def height(sheet: Any) -> int:
        return min(_TABLE_ROWS, sum(len(row) > 1 for row in heads[sheet]))

    def score(sheet: Any) -> tuple[int, ...]:
        """Known names in one row; then size, and a column that repeats its values as labels do."""
        head = list(filter(None, heads[sheet]))
        counts = [hints.count_names(row.values()) for row in head]
        # Notes may list the columns, one a row.
        names = max([0, *counts[:1], *(count for count in counts if count > 1)])
        columns = ([row[j] for row in head if j in row] for j in set().union(*head))
        repeats = any(2 < 2 * len(set(cells)) <= len(cells) for cells in columns)
        is_large = sum(map(len, head)) >= _TABLE_SHARE * fullest
        return names, height(sheet), is_large, repeats

    best = max(visible, key=score)
    rivals = [quote(s.title) for s in visible if s is not best and height(s) >= height(best) > 0]
    warning = f"read the sheet {quote(best.title)}, not {listing(rivals)}"
    return best, [f"{warning}; {option('sheet')} names another"] * bool(rivals)


def _rows(file: File, sheet: Any, decimal: str) -> Iterator[dict[int, str]]:
    """Every row's filled cells, by column from 1."""
    from openpyxl.utils.escape import unescape

    def text(value: Any) -> str:
        if isinstance(value, str):  # a carriage return is stored as _x000D_
            return cell_text(re.sub("\r\n?", "\n", unescape(value)))
        return str(value).replace(".", decimal) if isinstance(value, float) else cell_text(value)

    size = 0
    sheet.reset_dimensions()  # some programs state a wrong size
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = {j: cell for j, cell in enumerate(map(text, values), 1) if cell}
        # A workbook stores a text once, however many cells show it.
        size += sum(map(len, cells.values())) + limits.CELL_BYTES * (len(values) + 1)
        file.check_real_size(size)
        if number % HEAD_ROWS == 0:
            report(f"Reading {file.name}, row {number:,}", None)
        yield cells


def _unmerge(file: File, grid: list[dict[int, str]], xml: bytes) -> None:
    """Give each merged cell the value that it shows. A title or a name stays in one column."""
    from openpyxl.utils import range_boundaries

    size = 0
    for area in _MERGED.findall(xml):
        left, top, right, bottom = range_boundaries(area.decode())
        if (rows := grid[top - 1 : bottom]) and (cell := rows[0].get(left)):
            is_data = len(rows[0]) > 1 and any(map(is_number, rows[0].values()))
            places = range(left, (right if is_data else left) + 1)
            size += len(rows) * len(places) * max(len(cell), limits.CELL_BYTES)
            file.check_real_size(size)
            for row in rows:
                row.update(dict.fromkeys(places, cell))


def _check_formulas(
    file: File, grid: list[dict[int, str]], xml: bytes, is_stale: bool, skip: int
) -> list[str]:
    """Libraries store nothing for a formula's result, or store 0 and mark the book as stale."""
    from openpyxl.utils import coordinate_to_tuple

    columns, calculated = defaultdict(list), set()
    for place, attributes in _FORMULA.findall(xml):
        line, j = coordinate_to_tuple(place.decode())
        if line > skip:
            columns[j].append(line)
            result = grid[line - 1].get(j, "")
            is_saved = bool(result or _TEXT_RESULT.search(attributes))
            if is_saved and not (is_stale and result in ("", "0")):
                calculated.add(j)
    # Beside columns with results, a lone 0 is one too.
    least = _FEW_ROWS if calculated else 0
    lacking = [j for j in columns if j not in calculated and len(columns[j]) > least]
    if not (places := sorted((line, j) for j in lacking for line in columns[j])):
        return []
    cause = "has formulas without their results; open the workbook in a spreadsheet and save it"
    if len({line for line, _ in places}) > _FEW_ROWS:
        raise file.error(cause, places[0][0])
    for line, j in places:
        grid[line - 1].pop(j, None)
    return [f"line {places[0][0]} {cause}"]
