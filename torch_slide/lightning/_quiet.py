"""The warnings of a normal Lightning run that no user can act on."""

import warnings
from collections.abc import Iterator
from typing import Any


class NoValidation:
    """An empty loader. Lightning has no other way for a hook to say that there is none."""

    def __len__(self) -> int:
        return 0

    def __iter__(self) -> Iterator[Any]:
        return iter(())


def hide_idle_warnings() -> None:
    """Called from ``setup`` hooks, which run before Lightning gives these."""
    warnings.filterwarnings("ignore", f"Total length of `{NoValidation.__name__}`")
    # Lightning's own use of a class that torch has deprecated.
    warnings.filterwarnings("ignore", r".*\bLeafSpec\b", module=r"lightning\.")
