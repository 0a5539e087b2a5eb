"""A contest between one of our calls and a peer's, and how their time and memory are measured."""

import ctypes
import resource
import statistics
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

Call = Callable[[], Any]
_watching: list[float] = []  # the CPU seconds of each thread that has sampled the memory


class Contest(NamedTuple):
    """The data is loaded beforehand. `quality` scores what either call returns, untimed."""

    ours: Call
    peer: Call
    quality: Callable[[Any], float] | None = None
    memory: bool = False  # whether to measure it


class Figures(NamedTuple):
    seconds: float
    quality: float | None
    megabytes: float | None


def cpu_seconds() -> float:
    """Of this process and of its finished children, so that a busy machine counts little."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime - sum(_watching)


def measure(
    contest: Contest, call: Call, budget: float, clock: Callable[[], float] = cpu_seconds
) -> Figures:
    """The median time of the calls that fit in `budget` seconds, and at least of one.

    A first call that leaves room for a second one only warms up.
    """
    times: list[float] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while not times or sum(times) < budget:
            with peak_memory(contest.memory and len(times) < 2) as added:
                start = clock()
                result = call()
            times.append(clock() - start)
            if len(times) <= 2:
                megabytes = max(added) / 1e6 if added else None
        quality = None if contest.quality is None else contest.quality(result)
    return Figures(statistics.median(times[1:] or times), quality, megabytes)


@contextmanager
def peak_memory(wanted: bool = True) -> Iterator[list[int]]:
    """Samples of the bytes that the block adds, not counting mapped files. None but on Linux."""
    status, samples, done = Path("/proc/self/status"), list[int](), threading.Event()
    if not wanted or not status.exists():
        yield samples
        return

    def anonymous() -> int:
        return 1024 * int(status.read_text().split("RssAnon:")[1].split()[0])

    def watch() -> None:
        while not done.wait(0.01):
            samples.append(anonymous() - before)
        _watching.append(time.thread_time())

    with suppress(OSError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or freed pages would serve the block unseen
    before, watcher = anonymous(), threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
        samples.append(anonymous() - before)
    finally:
        done.set()
        watcher.join()
