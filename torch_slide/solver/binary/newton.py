"""One primal-dual Newton step on the augmented Lagrangian of ``accelerated.py``."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.solver.binary.linear import LinearSystem
from torch_slide.solver.binary.problem import FEW_ROWS, Problem, dot
from torch_slide.solver.matrix.features import BLOCK
from torch_slide.solver.matrix.precision import cast

# The step lengths tried. Those above 1 make up for rows that leave the band on the way. The tiny
# ones are for a nearly empty band, so with many rows they are tried only if the usual ones fail.
LENGTHS = (0.0, *(4.0**k for k in range(-17, -1)), 0.25, 0.5, 1.0, 2.0, 4.0)


class State(NamedTuple):
    """Where P problems stand. Multipliers are fractions of their bounds, from 0 to 1."""

    theta: Tensor  # (P, n + 1): w and b
    slack: Tensor  # (P, k): target - B theta
    dual: Tensor  # (P, k): Newton's estimate of the next multipliers
    multipliers: Tensor  # (P, k): those of the augmented Lagrangian
    softness: Tensor  # (P, 1): the width of the band; the paper's delta is bounds / softness


class Gradient(NamedTuple):
    """Minus the gradient of the augmented Lagrangian in ``theta``, and the terms it is made of."""

    bounds: Tensor  # with 0 for the outliers
    shifted: Tensor  # multipliers + slack / softness
    prox: Tensor  # `shifted`, clamped to [0, 1]
    alpha: Tensor  # prox * bounds
    smooth: Tensor  # the part of `value` from the penalty and the screened rows
    value: Tensor


def centred(problem: Problem, theta: Tensor, softness: Tensor) -> State:
    """The state at ``theta`` whose band is centred on the kink."""
    slack = problem.slack(theta)
    half = slack.new_full((len(slack), 1), 0.5).expand_as(slack)
    dual = torch.addcdiv(half, slack, cast(softness, slack.dtype)).clamp_(0, 1)
    return State(theta, slack, dual, half, softness)


def prox(state: State) -> Tensor:
    softness = cast(state.softness, state.slack.dtype)
    return torch.addcdiv(state.multipliers, state.slack, softness).clamp_(0, 1)


def gradient(problem: Problem, state: State, cap: Tensor) -> Gradient:
    """Rows with a slack above ``cap`` are the outliers."""
    slack = state.slack
    bounds = torch.le(slack, cap, out=torch.empty_like(slack)).mul_(problem.bounds)
    shifted = torch.addcdiv(state.multipliers, slack, cast(state.softness, slack.dtype))
    prox = shifted.clamp(0, 1)
    alpha = prox * bounds
    smooth = torch.addcmul(problem.screened, state.theta, problem.penalised, value=-1)
    return Gradient(bounds, shifted, prox, alpha, smooth, problem.pull(alpha).add_(smooth))


class Newton:
    """Steps on one problem. It keeps only what makes the next linear system cheaper."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.system = problem, LinearSystem(problem)
        self.penalised = problem.penalised.unsqueeze(1)
        few = problem.shards.group is None and problem.bounds.numel() <= FEW_ROWS
        usual = [length for length in LENGTHS if not 0 < length < 0.05]
        # Each grid as a row, its spacing, and as a stack in the type of the rows.
        self.grids = [
            (grid, grid.diff().T, cast(grid, problem.rows.dtype).view(-1, 1, 1))
            for grid in map(problem.target.new_tensor, [[LENGTHS]] if few else [[usual], [LENGTHS]])
        ]

    def step(
        self, state: State, at: Gradient, active: Tensor | None, accuracy: Tensor | None = None
    ) -> tuple[State, Tensor, Tensor]:
        """Move the ``active`` problems, or all. Also return the step's gain, an estimate of how
        far they were above the minimum, and its length."""
        dtype = state.slack.dtype
        # The prox's secant from the dual iterate: 1 in the band, 0 where both are at one bound.
        slope = (at.prox - state.dual).div_(at.shifted - state.dual).nan_to_num_(1)
        direction = self.system.solve(slope * at.bounds, state.softness, at.value, accuracy)
        direction.nan_to_num_(0, 0, 0)
        if active is not None:
            direction.mul_(active)
        margins = self.problem.rows.margins(direction)
        rates = margins / cast(state.softness, dtype)
        length, descent = self._line_search(at, direction, margins, rates)
        theta = torch.addcmul(state.theta, direction, length)
        gain = length.clamp(min=1).mul_(descent)
        share = cast(length, dtype)
        slack = torch.addcmul(state.slack, margins, share, value=-1)
        dual = torch.addcmul(at.prox, slope, rates, value=-1).clamp_(0, 1)
        dual = state.dual.lerp(dual, share.clamp(max=1))
        return State(theta, slack, dual, state.multipliers, state.softness), gain, length

    def _line_search(
        self, at: Gradient, direction: Tensor, margins: Tensor, rates: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The best length along ``direction``, and the rate of descent at length 0.

        The outliers are held fixed, so the function is convex and a step cannot jump a ridge into
        another valley. Its derivative is taken on a grid, and interpolated to its zero.
        """
        start = dot(direction, at.smooth)
        curvature = direction.square().mm(self.penalised)
        vectors = at.shifted, rates, margins * at.bounds
        for lengths, spacing, stack in self.grids:
            size, pulls, blocks = BLOCK // (len(stack) * len(rates)) + 1, [], [vectors]
            if rates.shape[1] > size:
                blocks = list(zip(*(vector.split(size, 1) for vector in vectors), strict=True))
            for shifted, rate, force in blocks:
                prox = torch.addcmul(shifted, stack, rate, value=-1).clamp_(0, 1)
                pulls.append(cast(force.unsqueeze(1).bmm(prox.permute(1, 2, 0)), lengths.dtype))
            pull = self.problem.shards.sum(sum(pulls[1:], pulls[0]).squeeze(1))
            descents = pull.add_(start).addcmul_(lengths, curvature, value=-1)
            before, after = (descents.narrow(1, first, len(spacing)) for first in (0, 1))
            # Each interval counts for the share of it in which the function still falls.
            drops = (before - after).clamp_(min=torch.finfo(after.dtype).tiny)
            length = (before / drops).clamp_(0, 1).mm(spacing)
            if lengths.shape[1] == len(LENGTHS) or not (after[:, 0] < 0).any():
                break
        return length, descents.narrow(1, 0, 1)
