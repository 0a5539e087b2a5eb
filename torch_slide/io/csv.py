"""CSV and TSV files as people save them.

The standard library splits the records, since pandas does not tell on which line a row stood.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

from torch_slide._core.messages import file_error, listing
from torch_slide.io.grid import HEAD_ROWS, find_table
from torch_slide.io.layout import Hints, find_separator
from torch_slide.io.options import ReadOptions
from torch_slide.io.records import StrayQuote, head_records, records
from torch_slide.io.rows import Table
from torch_slide.io.text import TextFile

# How much of a file of long lines is looked at to find its layout.
_HEAD_CHARACTERS = 2**20
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def parse_csv(file: TextFile, options: ReadOptions, hints: Hints) -> Iterator[Table]:
    """Read the table's cells as text."""
    skip, separator = options.skip, options.separator
    lines = head_lines(islice(file.lines(), skip, None))
    if lines and (stated := re.fullmatch(r'"?sep=(.)"?[,;\t]*\n?', lines[0], re.IGNORECASE)):
        skip, separator, lines = skip + 1, separator or stated[1], lines[1:]
    if re.match(r"\s*<(?:!doctype|html|\?xml)", "".join(lines[:5]), re.IGNORECASE):
        raise file_error(file.name, None, "looks like HTML or XML; save the data as a CSV file")
    separator = separator or find_separator(lines, hints)
    strays: list[StrayQuote] = []
    body = records(file.name, islice(file.lines(), skip, None), separator, skip + 1, strays)
    head = head_records(lines, separator, skip + 1)
    if not head:
        any("".join(record.cells) for record in body)  # raises if the first record is malformed
        raise file_error(file.name, None, "has no rows")

    kind = f"separated by {_SEPARATOR_NAMES.get(separator, repr(separator))}"
    for table in find_table(file.name, kind, head, body, options.header, hints):
        # Semicolons are what spreadsheets write where the decimal mark is a comma.
        table.decimal = None if separator == ";" else "."
        if plain := listing(stray.line for stray in strays if not stray.could_quote):
            table.notes.append(f"read quotes as plain characters on line {plain}")
        if doubtful := listing(stray.line for stray in strays if stray.could_quote):
            table.warnings.append(
                f"a quoted cell that starts on line {doubtful} seems to hold whole rows, so they "
                "were read as rows, and its quotes as plain characters"
            )
        strays.clear()
        yield table


def head_lines(lines: Iterable[str]) -> list[str]:
    """Enough of the first lines to find the layout by."""
    head, size, filled = [], 0, 0
    for line in lines:
        head.append(line)
        size += len(line)
        filled += bool(line.strip(" \t\n,;"))
        # Even of very long lines a few are needed, to see what they have in common.
        if filled >= HEAD_ROWS or (size > _HEAD_CHARACTERS and filled >= 8):
            break
    return head
