"""What the commands share: writing to the two streams, and checking where output is to go."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from torch_slide._core.messages import OptionError, counted
from torch_slide._core.output import Line, say, titled

if TYPE_CHECKING:
    from torch_slide.io.rows import Rows

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def tell(arguments: Namespace, text: str) -> None:
    """Notes go to standard error, which leaves standard output to the result."""
    if not arguments.quiet:
        say(text)


def tell_about(arguments: Namespace, rows: "Rows") -> None:
    """Give the notes and the warnings of reading."""
    from torch_slide.model.training import warn_about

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


def check_output(path: str, *others: str | None) -> None:
    """Refuse, before any work is done, a path that cannot be written or is one of `others`."""
    from torch_slide.io.folders import is_data_name

    target = Path(path).resolve()
    if target.is_dir() or path.endswith(("/", os.sep)):
        raise OptionError(f"{path} is a folder; name a file to write")
    if any(other is not None and Path(other).resolve() == target for other in others):
        raise OptionError(f"{path} is also another argument and would be lost; name a new file")
    is_data = target.is_file() and is_data_name(path)
    if is_data and any(other and Path(other).resolve() in target.parents for other in others):
        raise OptionError(f"{path} is part of the data and would be lost; name a new file")
    if os.path.exists(path) and not os.path.isfile(path):
        return
    if not target.parent.is_dir():
        raise OptionError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not all(os.access(each, os.W_OK) for each in (target.parent, target) if each.exists()):
        raise OptionError(f"cannot write {path}: permission denied")
    if target.is_file():
        _check_not_answers(path)


def _check_not_answers(path: str) -> None:
    """Refuse to write over a sheet that someone has filled in, whatever its name."""
    from torch_slide.review.sheet import read_answers

    answers = []
    with suppress(ValueError, ImportError):
        answers = [] if path.lower().endswith((".html", ".htm")) else read_answers(path)
    if answers:
        raise OptionError(
            f"{path} holds {counted(len(answers), 'answer')} that would be lost; name a new file, "
            f"and pass --checked {path}"
        )


def check_plot(path: str | None, *others: str | None) -> None:
    if path is not None:
        if not path.lower().endswith(_PICTURES):
            raise OptionError(f"--plot {path}: the name must end in {', '.join(_PICTURES)}")
        check_output(path, *others)
