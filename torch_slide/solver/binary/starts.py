"""Where the accelerated method begins: a continuation from the hinge loss, or a ridge fit.

The early, coarse stages run on a weighted sample of the rows, where they cost little.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slide.solver.binary.newton import CG_TOLERANCE, Iterate, Newton, centred, gradient
from torch_slide.solver.binary.problem import FEW_ROWS, Problem
from torch_slide.solver.matrix.precision import cast

# A sample stands for the whole only if it has each class's weight to within this share. It misses
# that where few rows are distinct, as all copies of a row are drawn together.
IMBALANCE = 0.1
# Turns of the hash across the typical size of a projection: many, yet within float32's digits.
TURNS = 1009.0
# A row of weight 0 gets this chance, so that the division by it gives 0.
LEAST_CHANCE = 1e-30


class Stage(NamedTuple):
    """A smoothed problem, with a slide of its own."""

    cap: float  # on the slack, as a multiple of that slide
    narrowing: float  # the slide is as wide as the margin, or wider, at 0 and the problem's at 1


# From nearly the hinge loss to the slide. The first two stages take a small sample, and the ridge
# start joins after them.
STAGES = Stage(3, 0), Stage(2, 1 / 3), Stage(1.5, 2 / 3), Stage(1, 1)
# Their smoothing, in slides. A band that stays wide while the cap falls finds lower minima.
WIDE_BAND = 2
# A stage only has to find the valley: it ends when a step gains under this share of the objective.
# Past FEW_ROWS or FEW_COLUMNS the share falls, down to the second: there are more valleys then.
STAGE_GAIN, LEAST_GAIN, FEW_COLUMNS = 0.1, 5e-3, 32
# The most steps spent on what is optional: one stage, or polishing a solution. Most need under six.
PATIENCE = 12
# "auto" pays for the ridge start's stages if it begins within this factor of the other's end. The
# margin is room for what those stages gain.
RIDGE_MARGIN = 1.1
# A sample with fewer rows for each feature overfits, and leads to a poorer valley.
ROWS_PER_FEATURE = 100
# The ridge start's threshold and scale are read off a histogram, which shards can add up. The
# stages that follow move the plane by more than one of so many bins.
BINS = 256
# Thresholds whose weighted errors differ by under this share of all weight tie, but for rounding.
TIED_ERRORS = 1e-9


def find_start(problem: Problem, signs: Tensor, start: str, budget: Tensor) -> Tensor:
    """``theta`` at the end of the stages. Their steps come off ``budget``."""
    xp = problem.xp
    wanted = xp.full_like(problem.width, FEW_ROWS + ROWS_PER_FEATURE * problem.rows.n)
    larger, signs = sample(problem, signs, xp.sqrt(wanted * problem.count), salt=1)
    # Drawn from the larger one: a float32 hash is too coarse for a chance of 1 in thousands.
    small, small_signs = sample(larger, signs, wanted, salt=0)
    newton = Newton(small)
    state = fitted = _least_squares(small, newton)
    theta, reached = state.theta, xp.full_like(wanted, torch.inf)
    if start != "ridge":
        state = _follow(small, newton, state, STAGES if larger is small else STAGES[:2], budget)
        if larger is not small:
            state = centred(larger, state.theta, state.smoothing)
            state = _follow(larger, Newton(larger), state, STAGES[2:], budget)
        # With no row inside the margin there are no outliers, and the plane is needlessly steep.
        deepest = _largest_slack(larger, state)
        theta = state.theta * larger.target / (larger.target - deepest.clip(None, 0.0))
        reached = larger.objective(state.theta, state.slack) * (deepest > 0)
        if start == "hinge" or not reached.any():
            return theta

    ridge = _threshold(small, small_signs, fitted.theta)
    state = centred(larger, ridge, WIDE_BAND * larger.unit)
    chosen = xp.where(larger.objective(*state[:2]) < RIDGE_MARGIN * reached)[0]
    if len(chosen) == 0:
        return theta
    some, left = larger.select(chosen), budget[chosen]
    if some is not larger:
        state = centred(some, ridge[chosen], WIDE_BAND * some.unit)
    state = _follow(some, Newton(some), state, STAGES[2:], left)
    budget[chosen] = left
    better = some.objective(state.theta, state.slack) < reached[chosen]
    theta[chosen] = xp.where(better, state.theta, theta[chosen])
    return theta


def ridge_start(problem: Problem, signs: Tensor) -> Tensor:
    """The ridge regression of y on X, at its best threshold and scale."""
    with np.errstate(all="ignore"):  # as in torch, an overflow shows in the result
        fitted = _least_squares(problem, Newton(problem))
    return _threshold(problem, signs, fitted.theta)


def _least_squares(problem: Problem, newton: Newton) -> Iterate:
    """From zero, with every row in the band, one full Newton step is a ridge regression."""
    own = newton.problem
    # At zero, each row's prox is 1 / 2 + target / smoothing.
    theta = newton.system.solve(own.bounds, 4 * own.target, 0.75 * own.transposed_times(own.bounds))
    return centred(problem, *problem.adopt(own.xp.nan_to_num_(theta, 0, 0, 0), 4 * own.target))


def _follow(
    problem: Problem, newton: Newton, state: Iterate, stages: Sequence[Stage], budget: Tensor
) -> Iterate:
    """Minimise each stage in turn, with the multipliers held at 1/2."""
    given, problem, xp = problem, newton.problem, newton.problem.xp
    state, (budget,) = Iterate(*problem.adopt(*state)), problem.adopt(budget)
    size = xp.clamp_(problem.count / FEW_ROWS, 1.0, None) * max(1, problem.rows.n / FEW_COLUMNS)
    share = xp.clamp_(STAGE_GAIN / size, LEAST_GAIN, None)
    # Steps by conjugate gradients are rough and costly, so a stage takes only the large ones.
    enough = problem.objective(*state[:2]) * (CG_TOLERANCE if newton.system.iterate else share)
    overlaps, wide = _largest_slack(problem, state) > 0, xp.maximum(problem.width, problem.target)
    half = cast(xp.full_like(wide, 0.5), state.slack.dtype)
    for stage in stages:
        width = wide * (problem.width / wide) ** stage.narrowing
        cap = cast(stage.cap * width, state.slack.dtype)
        state = Iterate(*state[:3], WIDE_BAND * xp.minimum(width, problem.target))
        active = overlaps
        for _ in range(PATIENCE):
            active = active & (budget > 0)
            if not (moving := int(xp.count_nonzero(active))):
                break
            some = None if moving == len(active) else active
            state, gain, _ = newton.step(state, gradient(problem, state, half, cap), some)
            budget -= 1 * active
            active = gain > enough
            if problem.watch:
                problem.watch(state.theta)
    return Iterate(*given.adopt(*state))


def _largest_slack(problem: Problem, state: Iterate) -> Tensor:
    return problem.largest(problem.xp.where(problem.bounds > 0, state.slack, -torch.inf))


def _threshold(problem: Problem, signs: Tensor, theta: Tensor) -> Tensor:
    """Shift ``theta`` to the fewest weighted errors, then scale it to the lowest objective."""
    xp, scores = problem.xp, problem.rows.margins(theta) * signs
    precise = {"dtype": theta.dtype, "device": theta.device}
    size = problem.largest(abs(scores) * xp.sign(problem.bounds)).clip(1e-20, None) * (2 / BINS)
    bins = xp.nan_to_num_(scores / cast(size, scores.dtype) + BINS / 2, 0).clip(0, BINS - 1)
    bins = xp.asarray(bins, dtype=xp.int64, device=theta.device) + BINS * (signs > 0)
    counts = xp.zeros((len(theta), 2 * BINS), dtype=scores.dtype, device=theta.device)
    counts = problem.shards.sum(cast(xp.scatter_add(counts, 1, bins, problem.bounds), theta.dtype))
    centres = (xp.arange(BINS, **precise) - (BINS - 1) / 2) * size
    if problem.bias:
        errors = (counts[:, BINS:] - counts[:, :BINS]).cumsum(1)[:, :-1]
        best = (errors <= xp.amin(errors, 1)[:, None] + TIED_ERRORS * problem.mass).cumsum(1)
        threshold = ((2 * best < best[:, -1:]).sum(1)[:, None] + 1 - BINS // 2) * size
        centres = centres - threshold
        theta = theta - threshold * (1 - problem.penalised)
    scales = 2 ** xp.arange(-2, BINS.bit_length() + 1, **precise)
    margins = xp.concatenate([-centres, centres], 1)[:, None] * scales[:, None]
    losses = xp.clamp_(problem.target[..., None] - margins, 0.0, None)
    objectives = (xp.minimum(losses, problem.width[..., None]) @ counts[..., None])[..., 0]
    objectives += problem.penalty(theta) * scales**2
    return theta * scales[objectives.argmin(1)[:, None]]


def sample(problem: Problem, signs: Tensor, wanted: Tensor, salt: int) -> tuple[Problem, Tensor]:
    """About ``wanted (P, 1)`` rows, half from each class, with their signs; or all rows.

    Rows are drawn by their content, so order, sharding and rows of weight 0 change nothing. Draws
    with different ``salt`` are independent.
    """
    large = problem.count > 2 * wanted
    if not large.any():
        return problem, signs
    positive, negative = totals = _class_totals(problem, signs, problem.bounds)
    high, low = (wanted / 2 / total for total in totals)
    middle, half = (((high + side * low) / 2).to(signs.dtype) for side in (1, -1))
    chance = torch.addcmul(middle, signs, half).mul_(problem.bounds).clamp_(LEAST_CHANCE, 1)
    bounds = _draws(problem, salt).lt_(chance).mul_(problem.bounds).div_(chance)
    drawn = _class_totals(problem, signs, bounds)
    error = torch.maximum((drawn[0] / positive - 1).abs(), (drawn[1] / negative - 1).abs())
    usable = large & (error < IMBALANCE)
    if not usable.all():
        bounds = torch.where(usable, bounds, problem.bounds)
    drawn_problem, index, _ = problem.restrict(bounds)
    return drawn_problem, signs.gather(1, index).to(drawn_problem.bounds.dtype)


def _class_totals(problem: Problem, signs: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor]:
    total, excess = problem.total(bounds), problem.total(bounds * signs)
    return (total + excess) / 2, (total - excess) / 2


def _draws(problem: Problem, salt: int) -> Tensor:
    """A number in [0, 1) for each row: the low digits of a fixed projection."""
    columns = torch.arange(1, problem.rows.n + 2, device=problem.bounds.device)
    direction = columns.to(problem.rows.precise).sqrt_().mul_(TURNS + salt).sin_()
    sizes = problem.rows.margins(direction.expand_as(problem.screened)).abs_()
    typical = problem.total(sizes * problem.bounds) / problem.mass
    return sizes.mul_((TURNS / typical).to(sizes.dtype)).frac_()
