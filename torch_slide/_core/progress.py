"""Progress reporting."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

Report = Callable[[float], None]  # takes the share that is done, from 0 to 1


def silent(share: float) -> None:
    """The report that tells nobody."""


def between(report: Report, start: float, end: float) -> Report:
    """The report of the part of the work that lies between two shares."""
    return lambda share: report(start + share * (end - start))


@contextmanager
def progress_bar(description: str, shown: bool | Report) -> Iterator[Report]:
    """A report that draws a bar and the time left on standard error, if ``shown``.

    A ``shown`` that is a report itself is passed on.
    """
    if callable(shown) or not shown:
        yield shown or silent
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    # The estimate goes by all of the work so far: reports may be minutes apart.
    bar = Progress(console=console, transient=console.is_terminal, speed_estimate_period=1e9)
    with bar:
        job = bar.add_task(description, total=1)
        bar.update(job, completed=1e-9)  # the speed is measured from the first advance
        yield lambda share: bar.update(job, completed=share)
        bar.update(job, completed=1)


Item = TypeVar("Item")


class Listener(NamedTuple):
    report: Callable[[str, float | None], None]
    announce: Callable[[str], None]


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(activity: str, share: float | None) -> None:
    """Say that this `share` of the `activity`, from 0 to 1, is done. None is an unknown share."""
    if listener := _listener.get():
        listener.report(activity, share)


def announce(step: str) -> None:
    """Say at once what is about to happen, such as a download."""
    if listener := _listener.get():
        listener.announce(step)


def tracked(activity: str, items: Sequence[Item]) -> Iterator[Item]:
    """The items in turn, with a report after each hundredth of them."""
    stride = max(1, len(items) // 100)
    for start in range(0, len(items), stride):
        report(activity, start / len(items))
        yield from items[start : start + stride]


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send the reports made inside the block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
