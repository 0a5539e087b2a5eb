"""Results of rows times classes, which are made when asked for if they are large."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from torch import Tensor

# A result of up to this many numbers (64 MB) is made at once, and so is saved with its owner.
LARGEST_STORED = 2**24


class Deferring:
    """A dataclass that can leave a field to be made on first use.

    The function that makes it holds on to the features, so a pickle leaves it out.
    """

    def defer(
        self,
        name: str,
        size: int,
        make: Callable[[], Any],
        fingerprint: Callable[[], "Tensor"] | None = None,
    ) -> Self:
        """Set the field ``name`` to ``make()``: now, or on first use if ``size`` is large.

        The caller may reuse the features' memory meanwhile, which their ``fingerprint`` shows.
        """
        if size <= LARGEST_STORED:
            self.__dict__[name] = make()
            return self
        before = None if fingerprint is None else fingerprint()

        def make_if_unchanged() -> Any:
            if fingerprint is not None and not _agree(fingerprint(), before):
                raise RuntimeError(
                    f"{name} is large, so it is made from the features when it is first read, and "
                    "they have changed since the fit. Read it before you reuse their memory"
                )
            return make()

        del self.__dict__[name]
        self.__dict__["deferred"] = {name: make_if_unchanged}
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = dict(self.__dict__)
        if "deferred" in state:
            state["deferred"] = dict.fromkeys(state["deferred"])
        return state

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            deferred = self.__dict__.get("deferred", {})
            if name not in deferred:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            if deferred[name] is None:
                raise AttributeError(
                    f"{name} is large, so it is made from the features when it is first read, and "
                    "a copy has no features. Read it before you copy or save, or fit again"
                )
            self.__dict__[name] = deferred[name]()
            del deferred[name]
            return self.__dict__[name]


def _agree(now: "Tensor", before: Any) -> bool:
    """But for the rounding by which another number of threads may change a product."""
    return bool((now - before).abs().max() <= 1e-5 * before.abs().max())
