"""Writing for people and for spreadsheets. No control character in the data reaches either."""

import csv
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from torch_slide.cli._streams import printable, say
from torch_slide.io.rows import Rows

# Where a formula would start: in a cell, or after a character at which some spreadsheets split one.
# A plain number, or a lone sign, is harmless.
_FORMULA = re.compile(
    r"(?:^|(?<=[;\t\n]))(?![-+](?:[0-9.,]+(?:[eE][-+]?[0-9]+|%)?)?\Z)"
    r"""(?=[\s"]*[-+=@\uff0b\uff0d\uff1d\uff20])"""
)


def tell(arguments: Namespace, text: str) -> None:
    """Notes go to standard error, which leaves standard output to the result."""
    if not arguments.quiet:
        say(text)


def warn_about(rows: Rows) -> None:
    """Give the warnings that have gathered."""
    while rows.warnings:
        warnings.warn(f"{rows.name}: {rows.warnings.pop(0)}", stacklevel=1)


def tell_about(arguments: Namespace, rows: Rows) -> None:
    for note in rows.notes:
        tell(arguments, f"{rows.name}: {note}")
    warn_about(rows)


def write_csv(
    columns: Mapping[str, NDArray[Any]], file: Any = None, *, header: bool = True
) -> None:
    """Write to `file`, or else to standard output."""
    writer = csv.writer(sys.stdout if file is None else file, lineterminator="\n")
    if header:
        writer.writerow(map(inert, columns))
    writer.writerows(zip(*(map(inert, cells.tolist()) for cells in columns.values()), strict=True))


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return _FORMULA.sub("'", printable(cell, keep="\t\n")) if isinstance(cell, str) else cell
