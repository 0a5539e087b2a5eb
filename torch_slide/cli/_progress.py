"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch_slide._core.progress import Listener, listening
from torch_slide.cli._streams import printable, say

_SECONDS_PER_LINE = 5.0
# Less time than this gives no estimate of what is left, and needs none.
_LEAST_SECONDS = 2.0


@contextmanager
def showing_progress(arguments: Namespace) -> Iterator[None]:
    """Show what the block reports. It must not write to standard output."""
    if arguments.quiet:
        yield
    elif sys.stderr.isatty():
        with _bar() as show, listening(Listener(show, say)):
            yield
    else:
        with listening(Listener(_Log(), say)):
            yield


@contextmanager
def _bar() -> Iterator[Callable[[str, float | None], None]]:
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
