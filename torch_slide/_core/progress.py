"""Progress reporting.

Code that takes long calls `report`, which does nothing outside `showing_progress`. The search and
the solvers know only their own share of the work, so they take a `Report` that calls it for them.
"""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

from torch_slide._core.output import printable, say

Report = Callable[[float], None]  # takes the share that is done, from 0 to 1
Display = Callable[[str, float | None], None]  # takes the activity too
Item = TypeVar("Item")

_SECONDS_PER_LINE = 5.0
# Less time than this gives no estimate of what is left, and needs none.
_LEAST_SECONDS = 2.0

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def report(activity: str, share: float | None) -> None:
    """Say that this `share` of the `activity`, from 0 to 1, is done. None is an unknown share."""
    if display := _display.get():
        display(activity, share)


def announce(step: str) -> None:
    """Say at once what is about to happen, such as a download."""
    if _display.get():
        say(step)


def tracked(activity: str, items: Sequence[Item]) -> Iterator[Item]:
    """The items in turn, with a report after each hundredth of them."""
    stride = max(1, len(items) // 100)
    for start in range(0, len(items), stride):
        report(activity, start / len(items))
        yield from items[start : start + stride]


def silent(share: float) -> None:
    """The report that tells nobody."""


def between(report: Report, start: float, end: float) -> Report:
    """The report of the part of the work that lies between two shares."""
    return lambda share: report(start + share * (end - start))


@contextmanager
def showing_progress(shown: bool | Display = True) -> Iterator[None]:
    """Show on standard error what the block reports: a bar on a terminal, else a line now and then.

    A `shown` that is a function gets the reports instead. The block must not print.
    """
    if not shown:
        yield
        return
    with nullcontext(shown) if callable(shown) else _on_standard_error() as display:
        token = _display.set(display)
        try:
            yield
        finally:
            _display.reset(token)


@contextmanager
def progress_bar(activity: str, shown: bool | Report) -> Iterator[Report]:
    """The report of one activity, for a `progress` argument. A `shown` report is passed on."""
    if callable(shown) or not shown:
        yield shown or silent
        return
    with _on_standard_error() as display:
        yield partial(display, activity)
    say(f"{activity}: 100%")


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, where a bar can be drawn."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _on_standard_error() -> AbstractContextManager[Display]:
    return _bar() if is_watched() else nullcontext(_Log())


@contextmanager
def _bar() -> Iterator[Display]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[left]}"),
    )
    console, time_left = Console(stderr=True), _TimeLeft()
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:

        def show(activity: str, share: float | None) -> None:
            total = None if share is None else 1
            if bar.tasks and bar.tasks[0].total != total:  # a task cannot lose its total
                bar.remove_task(bar.task_ids[0])
            if not bar.tasks:
                bar.add_task(printable(activity), total=total, left="")
            # A task that is complete stops its clock.
            done, left = min(share or 0, 0.999), time_left(activity, share)
            bar.update(bar.task_ids[0], description=printable(activity), completed=done, left=left)

        yield show


class _Log:
    def __init__(self) -> None:
        self.last, self.time_left = time.monotonic(), _TimeLeft()

    def __call__(self, activity: str, share: float | None) -> None:
        left = self.time_left(activity, share)
        if time.monotonic() - self.last >= _SECONDS_PER_LINE:
            self.last = time.monotonic()
            say(activity if share is None else f"{activity}: {share:.0%}{left and ', '}{left}")


class _TimeLeft:
    """From each activity's own pace, since several may take turns, as reading and encoding do."""

    def __init__(self) -> None:
        self.starts: dict[str, tuple[float, float]] = {}

    def __call__(self, activity: str, share: float | None) -> str:
        now = time.monotonic()
        if share is None or share <= self.starts.get(activity, (now, 1))[1]:
            self.starts[activity] = now, share or 0
            return ""
        began, first = self.starts[activity]
        seconds = (now - began) * (1 - share) / (share - first)
        if min(seconds, now - began) < _LEAST_SECONDS:
            return ""
        return (
            f"about {seconds:.0f} s left" if seconds < 120 else f"about {seconds / 60:.0f} min left"
        )
