"""What the user gave, and what a search is asked to try. None always means "not given"."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_slide._core.progress import Report, silent
from torch_slide._core.validation import check_positive, require, resolve_eps
from torch_slide.kernel import KERNELS
from torch_slide.selection.columns import Scale
from torch_slide.selection.folds import Folds
from torch_slide.selection.scaling import Units
from torch_slide.selection.scoring import Scoring
from torch_slide.selection.task import Settings, Shrinkage, Task

# The search's: enough that the loss's minimum stays far from a constant if most labels are wrong.
SMOOTHING = 0.5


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
    scale: Scale | None = None  # None is "auto", unless Cs are given: those go with a scale
    # Or one of KERNELS; "auto" for the better of linear and RBF; "curve" for the better of linear
    # and a table's curve.
    kernel: str = "linear"
    gamma: float | None = None  # None tries a few
    report: Report = silent
    units: Units = ()
    costs: Sequence[float] | None = None  # in place of the path's own, and all are tried
    curve_costs: Sequence[float] | None = None  # the same, for a table's curve

    @property
    def exact(self) -> bool:
        """Whether to solve a one-vs-rest grid exactly, and not to search as ``tune`` does."""
        if self.settings.smoothing:
            return False
        if self.multi_class is not None:
            return self.multi_class == "ovr"
        return any(axis is not None for axis in (self.Cs, self.vs, self.starts))

    def checked(self) -> "Plan":
        """The same plan with each given axis as a tuple, the numbers in increasing order."""
        known = self.multi_class in (None, "ovr", "joint")
        require(known, "multi_class must be None, 'ovr' or 'joint'", repr(self.multi_class))
        known = self.kernel in ("linear", "auto", "curve", *KERNELS)
        require(known, "kernel must be 'linear', 'rbf', 'laplacian' or 'auto'", repr(self.kernel))
        known = callable(self.scoring) or self.scoring in (None, "accuracy", "balanced_accuracy")
        message = "scoring must be None, 'accuracy', 'balanced_accuracy' or a function"
        require(known, message, self.scoring)
        starts = None if self.starts is None else tuple(dict.fromkeys(map(str, self.starts)))
        known = starts is None or (starts != () and set(starts) <= {"auto", "hinge", "ridge"})
        require(known, "starts must list some of 'auto', 'hinge' and 'ridge'", starts)
        Cs, vs = _axis("Cs", self.Cs), _axis("vs", self.vs)
        resolve_eps(vs[0] if vs else 1.0, self.settings.eps)
        check_scale(self.scale)
        return replace(self, Cs=Cs, vs=vs, starts=starts)

    def scaling(self, task: Task) -> Scale:
        """The ``scale`` to use. The exact grid's values of C assume columns of about [-1, 1]."""
        scale = ("auto" if self.Cs is None else False) if self.scale is None else self.scale
        return task.scaler(scale, self.units) is not None if self.exact else scale


class Given(NamedTuple):
    """The arguments of a fit, as the head and the estimators take them."""

    C: float | Tensor | None = None
    v: float | Tensor | None = None
    eps: float | Tensor | None = None
    multi_class: str | None = None
    method: str = "accelerated"
    start: str = "auto"
    tol: float | None = None
    max_iter: int | None = None
    warn: bool = True
    smoothing: float | None = None
    shrinkage: Shrinkage | None = None
    temperature: float | None = None
    scale: Scale | None = None
    kernel: str = "linear"
    gamma: float | None = None
    residuals: bool = True  # whether the caller shows the solution's

    @classmethod
    def of(cls, holder: Any) -> "Given":
        """From the attributes of these names that ``holder`` has."""
        defaults: dict[str, Any] = cls._field_defaults
        values: list[Any] = [getattr(holder, name, defaults[name]) for name in cls._fields]
        return cls(*values)

    def settings(self) -> Settings:
        """The problem to solve without a search: the paper's, but for what is given."""
        return Settings(
            1.0 if self.C is None else self.C,
            1.0 if self.v is None else self.v,
            self.eps,
            "ovr" if self.multi_class is None else self.multi_class,
            *(self.method, self.start, self.tol, self.max_iter, self.warn),
            0.0 if self.smoothing is None else self.smoothing,
            self.shrinkage,
            1.0 if self.temperature is None else self.temperature,
            self.residuals,
        )

    @property
    def by_output(self) -> bool:
        """Whether each output has its own v or eps."""
        return any(isinstance(x, Tensor) and x.numel() > 1 for x in (self.v, self.eps))

    @property
    def unsmoothed(self) -> bool:
        """Whether the arguments ask for the paper's loss, which the default search smooths."""
        return self.smoothing == 0 or self.method != "accelerated"

    def plan(self, task: Task, **options: Any) -> Plan | None:
        """The search over what is not given; ``options`` are further fields of the plan.

        None if C is given. Also if no search covers the problem, which is then solved at C = 1.
        """
        joint = self.multi_class == "joint" and task.classes > 2
        has_grid = len(task.labels) == 1 and task.shards.group is None and not joint
        if self.C is not None or self.by_output or (self.unsmoothed and not has_grid):
            return None
        settings = self.settings()._replace(
            eps=None if self.eps is None else float(self.eps),
            smoothing=0.0 if self.unsmoothed else self.smoothing or SMOOTHING,
        )
        return Plan(
            vs=None if self.v is None else [float(self.v)],
            starts=None if self.start == "auto" else [self.start],
            multi_class="ovr" if self.unsmoothed else self.multi_class,
            settings=settings,
            scale=self.scale,
            kernel=self.kernel,
            gamma=self.gamma,
            **options,
        )

    def check(self, bias: bool) -> None:
        """Refuse what no task would make valid."""
        settings = self.settings()
        if self.C is None and self.smoothing is None and not self.unsmoothed:
            settings = settings._replace(smoothing=SMOOTHING)
        check_positive("C", settings.C)
        resolve_eps(settings.v, self.eps)
        settings.options(bias).check()
        check_scale(self.scale)


def check_scale(scale: Any) -> None:
    known = scale in (None, True, False, "auto", "robust")
    require(known, "scale must be None, True, False, 'auto' or 'robust'", repr(scale))


def _axis(name: str, values: Any) -> tuple[float, ...] | None:
    if values is None:
        return None
    listed = {float(value) for value in values} if np.iterable(values) else set()
    require(len(listed) > 0, f"{name} must list one value or more", values)
    for value in listed:
        check_positive(f"each of {name}", value)
    return tuple(sorted(listed))
