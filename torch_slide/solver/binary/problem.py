"""A batch of Slide-loss SVMs, in the form that every part of the solver works on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from torch_slide.solver.binary import host
from torch_slide.solver.binary.rows import Explicit, SignedRows, pack, packed
from torch_slide.solver.matrix.precision import cast
from torch_slide.solver.matrix.shards import Shards

# On so few rows a step costs little more than its operator calls, so a subset saves nothing.
FEW_ROWS = 2500
# Up to this many features, a step costs more in calls than in arithmetic. See ``host.py``.
HOST_FEATURES = 128
# Rounding cannot carry a row across the kink from further away than this slack.
NEAR_KINK = 1e-3


@dataclass(frozen=True)
class Problem:
    """Minimise ``|w|^2 / 2 + sum(bounds * clamp(slack, 0, width)) - screened . theta``.

    The slack is ``target - B theta``, which is the paper's ``t - eps``. Per-problem numbers have
    shape ``(P, 1)``.
    """

    rows: SignedRows
    bounds: Tensor  # (P, k): kappa times the sample weight, the upper bound of alpha
    target: Tensor  # 1 - eps
    width: Tensor  # v - eps
    screened: Tensor  # (P, n + 1): B' alpha over the rows that screening left out
    penalised: Tensor  # (n + 1,): 1 for each weight, 0 for the bias
    mass: Tensor  # the sum of the bounds of the whole problem
    count: Tensor  # its number of rows with positive weight
    bias: bool
    shards: Shards
    watch: Callable[..., None] | None  # after each step: theta, and if known the gap and its scale
    refined: bool = False  # whether the slack near the kink is computed in the precise type
    xp: Any = torch  # or ``host``, if the fields are NumPy's arrays

    def on_host(self) -> "Problem":
        """On NumPy's views if it is one narrow problem on the CPU, else itself.

        On them it cannot be sampled, screened or reported on.
        """
        rows = self.rows
        if not (isinstance(rows, Explicit) and self.shards.group is None and rows.B.is_cpu):
            return self
        problems, k, _ = rows.B.shape
        if problems > 1 or rows.n > min(k, HOST_FEATURES) or rows.dtype != torch.float64:
            return self
        views: dict[str, Any] = {"rows": host.Rows(rows.B.numpy()[0]), "xp": host}
        for name in "bounds", "target", "width", "screened", "penalised", "mass", "count":
            views[name] = getattr(self, name).numpy()
        return replace(self, **views)

    def adopt(self, *values: Any) -> list[Any]:
        """Tensors or arrays, as views of the kind that this problem holds."""
        if self.xp is host:
            return [each.numpy() if isinstance(each, Tensor) else each for each in values]
        return [torch.from_numpy(each) if isinstance(each, ndarray) else each for each in values]

    @cached_property
    def unit(self) -> Tensor:
        """The length by which smoothing is measured: the slide, or the margin if that is less."""
        return self.xp.minimum(self.width, self.target)

    @cached_property
    def halves(self) -> Tensor:
        """``(n + 1, 1)``: the penalty's factor on each squared unknown."""
        return self.penalised[:, None] / 2

    def slack(self, theta: Tensor) -> Tensor:
        margins = self.rows.margins(theta)
        slack = self.xp.sub(cast(self.target, margins.dtype), margins, out=margins)
        if self.refined and slack.dtype != theta.dtype:
            near = pack((slack.abs() < NEAR_KINK) & (self.bounds > 0))[0]
            for index in near.split(self.rows.block(len(near)), 1):
                margins = self.rows.take(index, theta.dtype).bmm(theta.unsqueeze(2)).squeeze(2)
                slack.scatter_(1, index, (self.target - margins).to(slack.dtype))
        return slack

    def total(self, values: Tensor) -> Tensor:
        """The sum of ``values (P, k)`` over the rows of all processes, ``(P, 1)``."""
        sums = values.sum(1, keepdims=True)  # type: ignore[call-overload]
        return self.shards.sum(cast(sums, self.target.dtype))

    def largest(self, values: Tensor) -> Tensor:
        """The maximum of ``values (P, k)`` over the rows of all processes; -inf if none."""
        if values.shape[1] == 0:
            return self.shards.max(torch.full_like(self.target, -torch.inf))
        return self.shards.max(cast(self.xp.amax(values, 1, keepdims=True), self.target.dtype))

    def transposed_times(self, alpha: Tensor) -> Tensor:
        """``B' alpha`` over the rows of all processes."""
        return self.shards.sum(self.rows.transposed_times(alpha))

    def penalty(self, theta: Tensor) -> Tensor:
        """``|w|^2 / 2``."""
        return (theta * theta) @ self.halves

    def objective(self, theta: Tensor, slack: Tensor) -> Tensor:
        """The paper's objective, for a problem with no screened rows."""
        losses = self.xp.clamp_(slack.clip(0.0, None), None, cast(self.width, slack.dtype))
        losses *= self.bounds
        return self.penalty(theta) + self.total(losses)

    def select(self, problems: Tensor) -> "Problem":
        """Some of the problems, by increasing index."""
        if len(problems) == len(self.target):
            return self
        return replace(
            self,
            rows=self.rows.select(problems),
            bounds=self.bounds[problems],
            target=self.target[problems],
            width=self.width[problems],
            screened=self.screened[problems],
            mass=self.mass[problems],
            count=self.count[problems],
        )

    def restrict(self, bounds: Tensor) -> tuple["Problem", Tensor, Tensor | None]:
        """The problem on the rows where the new ``bounds`` are not 0, and :func:`pack`'s map."""
        index, real = pack(bounds)
        rows = self.rows.restrict(index)
        bounds = packed(bounds, index, real).to(rows.dtype)
        return replace(self, rows=rows, bounds=bounds), index, real


class Outcome(NamedTuple):
    """Where a method ended, for P problems. Numbers per problem have shape ``(P, 1)``."""

    theta: Tensor
    slack: Tensor
    alpha: Tensor
    objective: Tensor
    gap: Tensor
    converged: Tensor
    iterations: Tensor

    def update(self, problems: Tensor, newer: "Outcome") -> "Outcome":
        if len(problems) == len(self.theta):
            return newer
        pairs = zip(self, newer, strict=True)
        return Outcome(*(old.index_copy(0, problems, new) for old, new in pairs))


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Row-wise inner products, ``(P, 1)``."""
    if isinstance(a, ndarray):  # one problem; NumPy's method starts in half of its operator's time
        return a.dot(b.T)
    return a @ b.T if a.shape[0] == 1 else (a * b).sum(1, keepdim=True)
