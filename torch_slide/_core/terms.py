"""Messages of the search in the terms of the user's own data, where `fit_model` knows those."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from torch_slide._core.messages import SlideWarning

# (kind, indices) -> their names, or None if they have none.
Namer = Callable[[str, Sequence[int]], str | None]

_namer: ContextVar[Namer | None] = ContextVar("namer", default=None)


class ChanceWarning(SlideWarning):
    """On held-out rows the model is no better than guessing."""


@contextmanager
def naming(namer: Namer) -> Iterator[None]:
    """Within the block, messages speak to a user who gave raw data and not tensors."""
    token = _namer.set(namer)
    try:
        yield
    finally:
        _namer.reset(token)


def named(kind: str, indices: Sequence[int]) -> str:
    """Some "classes", "tags", "columns" or "rows": by the user's names, or else by index."""
    namer = _namer.get()
    return (namer and namer(kind, indices)) or f"{kind} {list(indices)} (counted from 0)"


def remedy(library: str, *, raw: str) -> str:
    """The advice for a user of the library's classes, or of `fit_model` and the command."""
    return library if _namer.get() is None else raw
