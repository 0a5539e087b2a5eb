"""Where a binary method ended: its certificate, the paper's residuals, and its outputs.

The proof of a local minimum is the duality gap of the hinge problem on the kept rows. The paper's
own measures of stationarity, e1 to e4, are reported beside it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.functional import _prox
from torch_slide.solver.binary.problem import Outcome, Problem
from torch_slide.solver.hinge import OUTLIER_SHARE
from torch_slide.solver.matrix.precision import cast
from torch_slide.solver.matrix.shards import Shards
from torch_slide.solver.solution import Outputs

# A multiplier this near 0 (beside the largest) or its bound is there but for rounding, and its row
# must not count as lying on the kink.
ROUNDING = 1e-9


class Certificate(NamedTuple):
    alpha: Tensor  # (P, m), feasible for the dual
    objective: Tensor  # (P, 1), the Slide objective
    gap: Tensor  # (P, 1), relative to `scale`
    scale: Tensor  # (P, 1)


def gap_scale(problem: Problem, theta: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
    """What the gap is measured against, and the Slide objective."""
    xp = problem.xp
    losses = xp.gt(slack, cast(problem.width, slack.dtype), out=xp.empty_like(slack))
    losses *= problem.bounds
    lost = problem.total(losses) * problem.width
    xp.sub(problem.bounds, losses, out=losses)
    losses *= slack
    hinge = problem.penalty(theta) + problem.total(xp.clamp_(losses, 0.0, None))
    return hinge + OUTLIER_SHARE * lost, hinge + lost


def slackness(problem: Problem, slack: Tensor, bounds: Tensor, alpha: Tensor) -> Tensor:
    """The part of the gap by which ``alpha`` breaks complementary slackness."""
    losses = slack.clip(0, None)
    losses *= bounds
    return problem.total(problem.xp.addcmul(losses, alpha, slack, value=-1))


def certify(
    problem: Problem, signs: Tensor, theta: Tensor, slack: Tensor, alpha: Tensor
) -> Certificate:
    """Make ``alpha`` feasible, in place, and measure the gap between it and ``theta``."""
    (scale, objective), xp = gap_scale(problem, theta, slack), problem.xp
    kept = xp.le(slack, cast(problem.width, slack.dtype), out=xp.empty_like(slack))
    alpha *= kept
    if problem.bias:  # y'alpha = 0: scale the heavier class down
        total, excess = problem.total(alpha), problem.total(alpha * signs)
        shrink = cast(xp.nan_to_num_(excess / (total + abs(excess)), 0), alpha.dtype)
        alpha *= xp.clamp_(xp.addcmul(1 - abs(shrink), signs, shrink, value=-1), 0.0, 1.0)
    # Primal minus dual, as two sums of terms that are never negative: nothing large cancels.
    kept *= problem.bounds
    gap = slackness(problem, slack, kept, alpha)
    gap += problem.penalty(theta - problem.transposed_times(alpha))
    return Certificate(alpha, objective, xp.where(gap <= 0, 0, gap / scale), scale)


def stationary_step(problem: Problem, slack: Tensor, kappa: Tensor) -> Tensor:
    """Half the paper's ``gamma*``. At ``gamma*`` itself, one row's prox has two values."""
    distances = (slack - problem.width.to(slack.dtype)).abs_()
    nearest = -problem.largest(distances.neg_().masked_fill_(problem.bounds == 0, -torch.inf))
    return torch.minimum(nearest, problem.width) / kappa


def residuals(
    problem: Problem,
    theta: Tensor,
    alpha: Tensor,
    split: Tensor,
    mismatch: Tensor | None,
    kappa: Tensor,
    gamma: Tensor,
) -> Tensor:
    """e1 to e4, ``(P, 4)``. A row of weight k counts as k rows.

    ``split`` is the paper's ``u - eps``, and ``mismatch`` is ``u - t``, or None where that is 0.
    """

    def weighted(values: Tensor) -> Tensor:
        return problem.total(values.mul_(problem.bounds)) / kappa

    combined = problem.transposed_times(alpha)
    e1 = (2 * problem.penalty(theta - combined)).sqrt() / (1 + (2 * problem.penalty(theta)).sqrt())
    e2 = combined[:, -1:].abs() / (1 + weighted(alpha.sign().abs_()))
    e3 = torch.zeros_like(e1)
    if mismatch is not None:
        e3 = (weighted(mismatch.square()) * kappa / problem.mass).sqrt()
    shift, width, eps = (
        x.to(split.dtype) for x in (gamma * kappa, problem.width, 1 - problem.target)
    )
    shifted = (alpha / problem.bounds).nan_to_num_(0, 0, 0).mul_(shift).add_(split)
    moved = _prox(shifted, shift * width, width, torch.zeros_like(width)).sub_(split)
    e4 = weighted(moved.square_()).sqrt() / (1 + weighted((split + eps).square_()).sqrt())
    return torch.cat([e1, e2, e3, e4], 1)


def to_middle(
    slack: Tensor,
    width: Tensor,
    signs: Tensor,
    zones: tuple[Tensor, Tensor, Tensor],
    shards: Shards,
) -> Tensor:
    """The step of the bias, ``(..., 1)``. ``zones`` mask the present, sloped and outlying rows.

    With no row on the kink, all biases in an interval are equally good, and the middle is taken.
    If one class is all outliers, the interval has no far end. The bias then goes to the near one,
    so that in one-vs-rest this class still wins the rows that all other planes reject more.
    """
    present, sloped, outliers = zones
    # How far each row's slack can fall, and rise, before it meets a kink.
    fall = torch.where(sloped, slack, torch.where(outliers, slack - width, torch.inf))
    rise = torch.where(sloped, width - slack, torch.where(outliers, torch.inf, -slack))
    room = torch.stack([torch.where(signs > 0, fall, rise), torch.where(signs > 0, rise, fall)])
    room = torch.nn.functional.pad(room.where(present, torch.inf), (0, 1), value=torch.inf)
    up, down = -shards.max(-room.amin(-1, keepdim=True))
    return (up.nan_to_num(0, 0) - down.nan_to_num(0, 0)) / 2 * (1 + (up + down).isinf())


def report(
    problem: Problem,
    signs: Tensor,
    kappa: Tensor,
    reached: Outcome,
    measures: tuple[Tensor, Tensor] | None,
    dtype: torch.dtype,
    wanted: bool,
) -> Outputs:
    """``measures`` are gamma and e1 to e4, from a method that has its own. Else they are made here,
    if they are ``wanted``."""
    theta, slack, alpha = reached.theta, reached.slack, reached.alpha
    posed = problem.mass > 0
    kink = _on_kink(problem, slack, alpha)
    outliers = (slack > problem.width.to(slack.dtype)) & (problem.bounds > 0)
    present = problem.bounds.sign()
    kept = present.masked_fill(outliers, 0)
    dead = posed & (problem.total(kept) == problem.total(kept.mul_(signs)).abs())
    if measures is None:
        if problem.bias:
            free = posed & reached.converged & (problem.largest(kink) < 1)
            if free.any():
                zones = present > 0, (2 * alpha > problem.bounds) & ~outliers, outliers
                shift = to_middle(slack, problem.width, signs, zones, problem.shards) * free
                theta = theta + shift * (1 - problem.penalised)
                slack = slack - signs * shift.to(slack.dtype)
        if wanted:
            gamma = stationary_step(problem, slack, kappa)
            measures = gamma, residuals(problem, theta, alpha, slack, None, kappa, gamma)
        else:
            measures = kappa.new_full((len(kappa), 5), torch.nan).split([1, 4], 1)
    votes = torch.sub(problem.target.to(slack.dtype), slack, out=kept).mul_(signs).gt_(0)
    above = problem.largest(votes.mul_(present))
    below = problem.largest(present.sub_(votes))
    return Outputs(
        weight=theta[:, :-1].to(dtype),
        bias=theta[:, -1].to(dtype),
        multipliers=(0 - alpha).to(dtype),
        objective=reached.objective[:, 0].to(dtype),
        converged=(reached.converged | ~posed)[:, 0],
        iterations=reached.iterations[:, 0],
        gap=reached.gap[:, 0].to(dtype),
        gamma=measures[0][:, 0].to(dtype),
        residuals=measures[1].to(dtype),
        support_mask=alpha > 0,
        outlier_mask=outliers,
        kink_mask=kink,
        constant=(posed & (above * below == 0))[:, 0],
        dead=dead[:, 0],
    )


def _on_kink(problem: Problem, slack: Tensor, alpha: Tensor) -> Tensor:
    """The rows that are nearer the kink than their multiplier is to 0 or to its bound."""
    room = (alpha / problem.bounds).neg_().add_(1)
    share = alpha / problem.largest(alpha).to(alpha.dtype)
    room.clamp_(max=share).sub_(ROUNDING)
    return torch.abs(slack, out=share) < room.mul_(problem.unit.to(room.dtype))
