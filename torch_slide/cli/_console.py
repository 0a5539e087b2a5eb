"""The commands' writing to standard output and standard error."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import TYPE_CHECKING

from torch_slide._core.output import Line, say, titled

if TYPE_CHECKING:
    from torch_slide.io.rows import Table


def tell(arguments: Namespace, text: str) -> None:
    """Notes go to standard error, which leaves standard output to the result."""
    if not arguments.quiet:
        say(text)


def tell_about(arguments: Namespace, rows: "Table") -> None:
    """Give the notes and the warnings of reading."""
    from torch_slide.model.preparation import warn_about

    for note in rows.notes:
        tell(arguments, f"{rows.name}: {note}")
    warn_about(rows)


def drop_unwritten_output() -> None:
    """Keep later writes, and Python at exit, from failing again if standard output broke."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def show(lines: Iterable[Line]) -> None:
    """Print a report. A reader who leaves early, like `head`, must not cost the user the model."""
    try:
        for line in titled(lines):
            print(line, flush=True)
    except BrokenPipeError:
        drop_unwritten_output()
