"""Where the accelerated method begins: a continuation from the hinge loss, or a ridge fit.

The early, coarse stages run on a weighted sample of the rows, where they cost little.
"""

from collections.abc import Sequence
from typing import NamedTuple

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
    """A smoothed problem. Its cap on the slack and its smoothing are multiples of its own slide."""

    cap: float
    smoothing: float
    narrowing: float  # its slide is as wide as the margin, or wider, at 0 and the problem's at 1


# From nearly the hinge loss to the slide. A band that stays wide while the cap falls finds lower
# minima. The first two stages take a small sample, and the ridge start joins after them.
STAGES = Stage(3, 2, 0), Stage(2, 2, 1 / 3), Stage(1.5, 2, 2 / 3), Stage(1, 2, 1), Stage(1, 1, 1)
# A stage only has to find the valley: it ends when a step gains under this share of the objective.
STAGE_GAIN = 5e-3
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


def find_start(
    problem: Problem, signs: Tensor, start: str, budget: Tensor
) -> tuple[Tensor, Tensor]:
    """``theta`` and its smoothing. The steps come off ``budget``."""
    wanted = torch.full_like(problem.width, FEW_ROWS + ROWS_PER_FEATURE * problem.rows.n)
    larger, signs = sample(problem, signs, (wanted * problem.count).sqrt_(), salt=1)
    # Drawn from the larger one: a float32 hash is too coarse for a chance of 1 in thousands.
    small, small_signs = sample(larger, signs, wanted, salt=0)
    newton = Newton(small)
    state = fitted = _least_squares(newton)
    reached = torch.full_like(wanted, torch.inf)
    if start != "ridge":
        state = _follow(newton, state, STAGES[:2], budget)
        if larger is not small:
            newton, state = Newton(larger), centred(larger, state.theta, state.smoothing)
        state = _follow(newton, state, STAGES[2:], budget)
        reached = larger.objective(state.theta, state.slack) * _overlap(larger, state)
        if start == "hinge" or not reached.any():
            return state.theta, state.smoothing

    ridge = _threshold(small, small_signs, fitted.theta)
    chosen = (larger.objective(ridge, larger.slack(ridge)) < RIDGE_MARGIN * reached).nonzero()[:, 0]
    theta, smoothing = state.theta, state.smoothing
    if len(chosen) == 0:
        return theta, smoothing
    some, left = larger.select(chosen), budget[chosen]
    state = centred(some, ridge[chosen], STAGES[2].smoothing * some.unit)
    state = _follow(Newton(some), state, STAGES[2:], left)
    budget[chosen] = left
    better = some.objective(state.theta, state.slack) < reached[chosen]
    theta = theta.index_copy(0, chosen, state.theta.where(better, theta[chosen]))
    return theta, smoothing.index_copy(0, chosen, state.smoothing.where(better, smoothing[chosen]))


def ridge_start(problem: Problem, signs: Tensor) -> Tensor:
    """The ridge regression of y on X, at its best threshold and scale."""
    return _threshold(problem, signs, _least_squares(Newton(problem)).theta)


def _least_squares(newton: Newton) -> Iterate:
    """From zero, with every row in the band, one full Newton step is a ridge regression."""
    problem, smoothing = newton.problem, 4 * newton.problem.target
    # At zero, each row's prox is 1 / 2 + target / smoothing.
    theta = newton.system.solve(
        problem.bounds, smoothing, problem.transposed_times(problem.bounds) * 0.75
    )
    return centred(problem, theta.nan_to_num_(0, 0, 0), smoothing)


def _follow(newton: Newton, state: Iterate, stages: Sequence[Stage], budget: Tensor) -> Iterate:
    """Minimise each stage in turn, with the multipliers held at 1/2."""
    problem = newton.problem
    wide = torch.maximum(problem.width, problem.target)
    # Steps by conjugate gradients are rough and costly, so a stage takes only the large ones.
    share = CG_TOLERANCE if newton.system.iterate else STAGE_GAIN
    enough = share * problem.objective(state.theta, state.slack)
    for stage in stages:
        width = wide * (problem.width / wide) ** stage.narrowing
        cap = cast(stage.cap * width, state.slack.dtype)
        active = (budget > 0) & _overlap(problem, state)
        smoothing = stage.smoothing * width.minimum(problem.target)
        state = state._replace(smoothing=smoothing.where(active, state.smoothing))
        for _ in range(PATIENCE):
            moving = int(active.count_nonzero())
            if not moving:
                break
            some = None if moving == active.shape[0] else active
            state, gain, _ = newton.step(state, gradient(problem, state, cap), some)
            budget.add_(active, alpha=-1)
            active = (gain > enough).logical_and_(budget)
            problem.watch(state.theta)
    return state


def _overlap(problem: Problem, state: Iterate) -> Tensor:
    """Whether a row is inside the margin. If none is, there are no outliers to look for."""
    return problem.largest(state.slack * problem.bounds) > 0


def _threshold(problem: Problem, signs: Tensor, theta: Tensor) -> Tensor:
    """Shift ``theta`` to the fewest weighted errors, then scale it to the lowest objective."""
    scores = problem.rows.margins(theta).mul_(signs)
    reach = problem.largest(scores.abs().mul_(problem.bounds.sign())).clamp_(min=1e-20)
    size = 2 * reach / BINS
    bins = scores.div_(size).add_(BINS / 2).nan_to_num_(0).clamp_(0, BINS - 1).floor_()
    counts = scores.new_zeros(len(theta), 2 * BINS)
    counts.scatter_add_(1, bins.add_(signs > 0, alpha=BINS).long(), problem.bounds)
    negative, positive = problem.shards.sum(counts.to(theta.dtype)).split(BINS, 1)
    centres = torch.arange(BINS, dtype=theta.dtype, device=theta.device).sub_((BINS - 1) / 2) * size
    if problem.bias:
        errors = (positive - negative).cumsum(1)[:, :-1]
        best = errors <= errors.amin(1, keepdim=True) + TIED_ERRORS * problem.mass
        middle = (best.cumsum(1) * 2 < best.sum(1, keepdim=True)).sum(1, keepdim=True)
        threshold = centres.gather(1, middle) + size / 2
        centres = centres - threshold
        theta = theta - threshold * (1 - problem.penalised)
    scales = 2 ** torch.arange(-2, BINS.bit_length() + 1, dtype=theta.dtype, device=theta.device)
    margins = torch.cat([-centres, centres], 1)[:, None] * scales[:, None]
    losses = (problem.target[..., None] - margins).clamp_(min=0).minimum(problem.width[..., None])
    objectives = (losses @ torch.cat([negative, positive], 1)[..., None])[..., 0]
    objectives += problem.penalty(theta) * scales.square()
    return theta * scales[objectives.argmin(1, keepdim=True)]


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
