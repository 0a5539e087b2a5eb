"""The `torch-slide` command. Only the standard library loads before the arguments are parsed."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from importlib import import_module
from pkgutil import resolve_name
from typing import Any

from torch_slide._core.messages import naming_flags
from torch_slide._core.output import say
from torch_slide.cli._arguments import build_parser
from torch_slide.cli._console import drop_unwritten_output

__all__ = ["main"]

# The shell's statuses for death by SIGINT and by SIGPIPE.
_INTERRUPTED = 130
_PIPE_CLOSED = 141
_OBJECTS_PER_COLLECTION = 100_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if argv is None:  # the process is ours
        # Collecting garbage among torch's modules, as they load and at exit, is a quarter of the
        # time of a small fit.
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)
    argv = list(sys.argv[1:] if argv is None else argv)
    if argv[:1] == ["train"]:
        return _report_errors(lambda: import_module("torch_slide.cli._train").main(argv[1:]))
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    shown = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"torch-slide: warning: {' '.join(str(message).splitlines())}")

    # A report must not end up inside the file.
    is_taken = getattr(arguments, "output", None) in ("/dev/stdout", "/dev/fd/1")
    reports = sys.stderr if is_taken else sys.stdout
    with warnings.catch_warnings(), naming_flags(), redirect_stdout(reports):
        warnings.showwarning = show_once
        return _report_errors(lambda: resolve_name(f"{__name__}.{arguments.run}")(arguments))


def _report_errors(command: Callable[[], object]) -> int:
    """Run `command`, and turn whatever stops it into one line and an exit status."""
    try:
        command()
        sys.stdout.flush()
    except KeyboardInterrupt:
        say("torch-slide: interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        drop_unwritten_output()
        return _PIPE_CLOSED
    except Exception as error:
        if os.environ.get("TORCH_SLIDE_TRACEBACK"):
            raise
        drop_unwritten_output()
        say(f"torch-slide: error: {_explain(error)}")
        return 1
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
        return "out of memory; use fewer rows or columns, or a larger machine"
    message = " ".join(str(error).splitlines())
    if isinstance(error, ValueError | OSError | ImportError):
        return message
    return f"{type(error).__name__}: {message} (set TORCH_SLIDE_TRACEBACK=1 to see where)"
