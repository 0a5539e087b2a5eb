"""What a search is asked to try."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from torch_slide._core.progress import Report, silent
from torch_slide._core.validation import check_positive, require, resolve_eps
from torch_slide.kernel import KERNELS
from torch_slide.selection.folds import Folds
from torch_slide.selection.scoring import Scoring
from torch_slide.selection.task import Settings


@dataclass(frozen=True)
class Plan:
    """The arguments of a search. Those that ``cross_validate`` has too mean what they do there."""

    Cs: Sequence[float] | None = None
    vs: Sequence[float] | None = None
    starts: Sequence[str] | None = None
    multi_class: str | None = None
    settings: Settings = field(default_factory=Settings)  # but for what is searched
    cv: Folds | None = None  # None is 5 folds for an exact grid, else 3
    groups: Tensor | None = None  # (m,) integers; a number of folds keeps each group together
    seed: int = 0
    scoring: Scoring = None
    scale: bool = False
    kernel: str = "linear"  # or one of KERNELS, or "auto" for the better of linear and RBF
    gamma: float | None = None  # None tries a few
    report: Report = silent

    @property
    def exact(self) -> bool:
        """Whether to solve a one-vs-rest grid exactly, and not to search as ``tune`` does."""
        if self.multi_class is not None:
            return self.multi_class == "ovr"
        return any(axis is not None for axis in (self.Cs, self.vs, self.starts))

    def checked(self) -> "Plan":
        """The same plan with each given axis as a tuple, the numbers in increasing order."""
        known = self.multi_class in (None, "ovr", "joint")
        require(known, "multi_class must be None, 'ovr' or 'joint'", repr(self.multi_class))
        known = self.kernel in ("linear", "auto", *KERNELS)
        require(known, "kernel must be 'linear', 'rbf', 'laplacian' or 'auto'", repr(self.kernel))
        known = callable(self.scoring) or self.scoring in (None, "accuracy", "balanced_accuracy")
        message = "scoring must be None, 'accuracy', 'balanced_accuracy' or a function"
        require(known, message, self.scoring)
        starts = None if self.starts is None else tuple(dict.fromkeys(map(str, self.starts)))
        known = starts is None or (starts != () and set(starts) <= {"auto", "hinge", "ridge"})
        require(known, "starts must list some of 'auto', 'hinge' and 'ridge'", starts)
        Cs, vs = _axis("Cs", self.Cs), _axis("vs", self.vs)
        resolve_eps(vs[0] if vs else 1.0, self.settings.eps)
        return replace(self, Cs=Cs, vs=vs, starts=starts)


def _axis(name: str, values: Any) -> tuple[float, ...] | None:
    if values is None:
        return None
    listed = {float(value) for value in values} if np.iterable(values) else set()
    require(len(listed) > 0, f"{name} must list one value or more", values)
    for value in listed:
        check_positive(f"each of {name}", value)
    return tuple(sorted(listed))
