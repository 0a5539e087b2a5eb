"""The types of errors and warnings, and the wording that their messages share."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any

FilePath = str | os.PathLike[str]

_names_flags = ContextVar("names_flags", default=False)


class DataError(ValueError):
    """The data cannot be read, or nothing can be learned from it."""


class OptionError(ValueError):
    """An option is invalid, or does not fit the data or another option."""


class SlideWarning(UserWarning):
    """A solve did not converge, or its result does not tell the classes apart."""


class DataWarning(UserWarning):
    """The data was read, but something in it may mislead the model or its score."""


def warn(message: str, category: type[Warning] = SlideWarning) -> None:
    """Give a warning at the caller's own line, whatever frames of torch lie between."""
    frame, level = inspect.currentframe(), 1
    inside = "torch", "torch_slide", "functools", "contextlib"
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in inside:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def option(keyword: str, value: Any = None) -> str:
    """An option as its user writes it: ``test_labels="y.npy"``, or ``--test-labels y.npy``.

    Call it when the message is made, since :func:`naming_flags` decides the form. A value of True
    or False stands for a switch.
    """
    if not _names_flags.get():
        shown = "" if value is None else f'"{value}"' if isinstance(value, str) else value
        return f"{keyword}={shown}"
    flag = f"-{keyword}" if len(keyword) == 1 else f"--{keyword.replace('_', '-')}"
    if isinstance(value, bool):
        return flag if value else f"--no-{flag[2:]}"
    return flag if value is None else f"{flag} {value}"


@contextmanager
def naming_flags() -> Iterator[None]:
    """Within the block, messages name the command's flags and not Python's keywords."""
    token = _names_flags.set(True)
    try:
        yield
    finally:
        _names_flags.reset(token)


def listing(items: Iterable[Any], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    items = list(items)
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """The number with its noun, as in '1 row' and '2,000 rows'."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def gist(error: BaseException) -> str:
    """The first sentence of another library's error."""
    sentence = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
    return sentence[:160] or type(error).__name__


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """A module of an optional dependency, or an error with the line that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}; in your clone of torch-slide, run: "
            f'pip install ".[{extra}]"'
        ) from error


def file_error(name: str, line: int | None, cause: str) -> DataError:
    """The error for a fault in a file, at `line` if it has one."""
    return DataError(f"{name}: {cause}" if line is None else f"{name}, line {line}: {cause}")


def quote(text: Any) -> str:
    """A user's text for a message: short, and with control characters spelled out."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")
