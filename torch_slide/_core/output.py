"""Text for people and for spreadsheets. No control character in the data reaches either."""

import csv
import io
import re
import sys
from collections.abc import Collection, Iterable, Iterator
from typing import Any

# A line of a report: its title, or "" under the one before, and its text.
Line = tuple[str, str]
# A table to write or show: a NumPy array under the name of each column.
Cells = dict[str, Any]

# The C0 and C1 controls, the characters that reorder the text around them, and those that XML bans.
_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# Where a formula would start: in a cell, or after a character at which some spreadsheets split one.
# A plain number, or a lone sign, is harmless.
_FORMULA = re.compile(
    r"(?:^|(?<=[;\t\n]))(?![-+](?:[0-9.,]+(?:[eE][-+]?[0-9]+|%)?)?\Z)"
    r"""(?=[\s"]*[-+=@\uff0b\uff0d\uff1d\uff20])"""
)


def printable(text: str, keep: str = "") -> str:
    """The text with its control characters spelled out, but for those to `keep`."""
    return _CONTROL.sub(lambda c: c[0] if c[0] in keep else ascii(c[0])[1:-1], text)


def say(text: str) -> None:
    """Write one line to standard error."""
    print(printable(text), file=sys.stderr)


def titled(lines: Iterable[Line]) -> Iterator[str]:
    """The lines of a report, with their titles in a column."""
    return (f"{title:<10}{printable(text)}".rstrip() for title, text in lines)


def csv_text(columns: Cells, *, header: bool = True) -> str:
    """The lines of a CSV file."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    if header:
        writer.writerow(map(inert, columns))
    writer.writerows(zip(*map(_inert_cells, columns.values()), strict=True))
    return text.getvalue()


def unique_names(
    columns: Iterable[tuple[str, Any]], taken: Collection[str], suffix: str = " (data)"
) -> Cells:
    """The columns, with the `suffix` on each name that is `taken` or repeated."""
    named: Cells = {}
    for name, cells in columns:
        while name in taken or name in named:
            name += suffix
        named[name] = cells
    return named


def csv_bytes(columns: Cells) -> bytes:
    """A CSV file. Excel takes one for UTF-8 only by its byte-order mark, which ASCII can spare."""
    text = csv_text(columns)
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def _inert_cells(column: Any) -> Iterator[Any]:
    """Each distinct text is looked at once."""
    cells = column.tolist()
    texts = {cell: inert(cell) for cell in set(cells) if isinstance(cell, str)}
    return map(texts.get, cells, cells)


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return _FORMULA.sub("'", printable(cell, keep="\t\n")) if isinstance(cell, str) else cell
