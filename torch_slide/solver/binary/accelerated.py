"""The default method: the method of multipliers, with one Newton step between its updates.

A row whose slack ``target - B theta`` exceeds the slide's width is an outlier, at a constant cost.
On the other rows the paper's split ``u = slack`` has the augmented Lagrangian

    |w|^2 / 2 + bounds . (max(u, 0) + multipliers * (slack - u) + (slack - u)^2 / (2 smoothing))

where the multipliers are fractions of their bounds. The best ``u`` has a closed form, which leaves
a smooth convex function of ``theta`` with the gradient ``(w, 0) - B' (bounds * prox)``, where

    prox = clamp(multipliers + slack / smoothing, 0, 1).

The rows that are not clamped make up the band around the kink. After ``starts.py``, repeat:

1. Choose the outliers by the current slack.
2. Stop if the duality gap at ``alpha = bounds * prox`` is under ``tol`` (``certificate.py``).
3. Take one Newton step in ``theta`` (``newton.py``).
4. Set ``multipliers = prox``, and the smoothing in proportion to the root of the gap.

The steps come in rounds, each on the rows near the kinks (:class:`Screen`) and followed by a check
of all rows. Every decision is made per problem, so a batch equals its single solves.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.solver.binary.certificate import certify, gap_scale, slackness
from torch_slide.solver.binary.newton import CG_TOLERANCE, Iterate, Newton, centred, gradient, prox
from torch_slide.solver.binary.problem import FEW_ROWS, Outcome, Problem, dot
from torch_slide.solver.binary.rows import widest
from torch_slide.solver.binary.starts import PATIENCE, find_start
from torch_slide.solver.matrix.precision import cast

# The most steps between two checks of all rows, where solved problems also leave the batch. Most
# solves need fewer, and so pay for one check.
ROUND_STEPS = 48
# The rows are chosen anew once they move by, or the band narrows to, the radius over this. The
# move is a mean, so it must be well below the radius for no single row to cross unseen.
NARROWER = 6.0

# The smoothing of a warm start, as a share of the slide: room for the rows that a new C or v moves.
# Old multipliers would only mislead it.
WARM = 0.15
# A full step leaves at least this share of the smoothing, or the rows that the band sheds would cut
# the next one short. A shorter step leaves more, or widens it.
LEAST_KEPT = 0.4
# Discrete features can hold a row at exactly the cap, to enter and leave for ever. A solve that has
# taken more steps than this, which few without ties do, is slow, and allows for such ties.
SLOW_STEPS = 2 * ROUND_STEPS


class Region(NamedTuple):
    """The rows that the next round must keep."""

    radius: Tensor  # (P, 1): those this near a kink; infinite where screening would not pay
    pinned: Tensor  # 1 for those that an earlier round left out wrongly


def first_region(problem: Problem, state: Iterate) -> Region:
    """A radius, by the density at the kinks, whose rows make a round cost as much as its check."""
    if problem.shards.group is None and problem.bounds.shape[1] < 2 * FEW_ROWS:
        return Region(
            torch.full_like(problem.unit, torch.inf), torch.zeros_like(state.slack[:, :1])
        )
    wanted = (problem.count / ROUND_STEPS).clamp_(min=FEW_ROWS + problem.rows.n)
    probe = problem.unit / NARROWER
    inside = _distance(problem, state.slack).lt_(cast(probe, state.slack.dtype))
    radius = probe * wanted / problem.total(inside.mul_(problem.bounds.sign()))
    radius.masked_fill_(problem.count < 2 * wanted, torch.inf)
    return Region(radius, inside.new_zeros(len(inside), 1))


class Screen:
    """``problem`` and ``state`` on the rows in the region or the band.

    Late steps move few rows across a kink, and the others add a constant to the gradient. So these
    equal the whole problem while no other row crosses a kink.
    """

    def __init__(self, problem: Problem, state: Iterate, region: Region) -> None:
        self.whole, self.origin, self.region = problem, state, region
        self.problem, self.state, self.index = problem, state, None
        self.radius = torch.maximum(region.radius, state.smoothing.minimum(problem.unit / 2))
        self.partial = not self.radius.isinf().all()
        if not self.partial:
            return
        slack = state.slack
        self.side = slack.clone().gt_(0)
        near = _distance(problem, slack).lt_(cast(self.radius, slack.dtype))
        # With millions of rows, a fresh vector costs more than the arithmetic on it.
        scratch = torch.addcdiv(state.multipliers, slack, cast(state.smoothing, slack.dtype))
        near.add_(scratch.clamp_(0, 1).ne_(self.side)).add_(region.pinned)
        near.clamp_(max=1).mul_(problem.bounds)
        kept = torch.le(slack, cast(problem.width, slack.dtype), out=scratch)
        self.far = (problem.bounds - near).mul_(kept)
        screened = problem.transposed_times(torch.mul(self.far, self.side, out=scratch))
        self.problem = replace(problem, bounds=near, screened=screened)
        # Whether the rows are copied out changes the cost alone, so each process may choose.
        if widest(near) * 2 < near.shape[1]:
            self.problem, self.index, self.real = self.problem.restrict(near)
            dual, multipliers = (
                cast(rows.gather(1, self.index), self.problem.rows.dtype)
                for rows in (state.dual, state.multipliers)
            )
            slack = self.problem.slack(state.theta)
            self.state = Iterate(state.theta, slack, dual, multipliers, state.smoothing)
        self.reach = self.radius * problem.total(near) / NARROWER
        self.narrow = (self.radius / NARROWER).where(self.radius > 2 * region.radius, 0)

    def holds(self, state: Iterate, active: Tensor) -> Tensor:
        """The ``active`` problems that these rows still suit: on average they have moved only a
        small part of the radius, and the band has not grown too narrow for so many."""
        if not self.partial:
            return active
        moved = (state.slack - self.state.slack).abs_().mul_(self.problem.bounds)
        return active & ~(self.problem.total(moved) > self.reach) & (state.smoothing > self.narrow)

    def extend(self, end: Iterate, gap: Tensor) -> tuple[Iterate, Region, Tensor | bool]:
        """``end`` on all rows, the next region, and where the other rows add less than ``gap``.

        A round that missed rows and raised the objective is undone.
        """
        whole, origin = self.whole, self.origin
        slack = whole.slack(end.theta)
        if not self.partial:
            return end._replace(slack=slack), self.region, True
        dual, multipliers = self._spread(end.dual), self._spread(end.multipliers)
        state = Iterate(end.theta, slack, dual, multipliers, end.smoothing)
        missed = slack.clamp(min=0).addcmul_(slack, self.side, value=-1).mul_(self.far)
        harmful = whole.total(missed) > gap.clamp(min=0)
        if not harmful.any():
            return state, self.region, True
        worse = harmful & (whole.objective(*state[:2]) > whole.objective(*origin[:2]))
        state = Iterate(*(torch.where(worse, *pair) for pair in zip(origin, state, strict=True)))
        radius = torch.where(harmful, 2 * self.radius, self.region.radius)
        pinned = missed.sign_().mul_(harmful).clamp_(min=self.region.pinned)
        return state, Region(radius, pinned), ~harmful

    def _spread(self, fractions: Tensor) -> Tensor:
        """Multipliers for all rows: a screened row's is 0 or 1, by its side of the kink."""
        fractions = cast(fractions, self.side.dtype)
        if self.index is None:
            return torch.where(self.problem.bounds > 0, fractions, self.side)
        if self.real is None:
            return self.side.scatter(1, self.index, fractions)
        spare = self.side.shape[1]  # padding lands in one more column
        padded = torch.nn.functional.pad(self.side, (0, 1))
        return padded.scatter_(1, self.index.where(self.real, spare), fractions)[:, :-1]


def _distance(problem: Problem, slack: Tensor) -> Tensor:
    """From each row to the nearer kink."""
    half = cast(problem.width / 2, slack.dtype)
    return (slack - half).abs_().sub_(half).abs_()


def accelerated(
    problem: Problem,
    signs: Tensor,
    start: str,
    init: tuple[Tensor, Tensor | None] | None,
    tol: float,
    aim: Tensor,
    max_iter: int,
) -> Outcome:
    """Solve to a relative gap of ``tol``, and on to ``aim`` if that takes only a few steps."""
    budget = torch.full_like(problem.width, max_iter, dtype=torch.long)
    if init is None:
        state, alpha = centred(problem, *find_start(problem, signs, start, budget)), None
    else:  # it may be the solution already
        state, alpha = centred(problem, init[0], WARM * problem.unit), init[1]
    region, scale = first_region(problem, state), gap_scale(problem, state.theta, state.slack)[0]
    places, result = torch.arange(len(signs), device=signs.device), None
    solved = torch.ones_like(budget, dtype=torch.bool)
    while True:
        if alpha is not None:
            alpha, objective, gap, scale = certify(problem, signs, state.theta, state.slack, alpha)
            reached = Outcome(*state[:2], alpha, objective, gap, gap < tol, max_iter - budget)
            result = reached if result is None else result.update(places, reached)
            going = (~(solved & reached.converged) & (budget > 0)).nonzero()[:, 0]
            if len(going) == 0:
                return result
            if _needs_refining(problem, solved & (budget < max_iter), reached):
                problem = replace(problem, refined=True)
                state = state._replace(slack=problem.slack(state.theta))
            if len(going) < len(places):
                problem = problem.select(going)
                state = Iterate(*(t[going] for t in state))
                region = Region(*(t[going] for t in region))
                places, signs, budget, scale = (t[going] for t in (places, signs, budget, scale))
        screen = Screen(problem, state, region)
        slow = max_iter - budget > SLOW_STEPS
        cap = torch.where(slow, problem.width + tol * problem.unit, problem.width)
        # Half the gap is left for making alpha feasible.
        end, solved, gap = _iterate(screen, cap, slow, scale, tol / 2, aim[places] / 2, budget)
        state, region, sound = screen.extend(end, gap)
        if slow.any():  # a tied row counts as lying at the width, so that the certificate keeps it
            slack = state.slack
            tied = slack.minimum(cast(problem.width, slack.dtype))
            state = state._replace(slack=slack.where(slack > cast(cap, slack.dtype), tied))
        solved &= sound
        alpha = state.multipliers * problem.bounds if (solved | (budget <= 0)).any() else None


def _needs_refining(problem: Problem, solved: Tensor, reached: Outcome) -> bool:
    """Whether float32 margins may be all that keeps a round's solution from its certificate.

    That happens where the objective is small beside C, as with separable, unscaled features.
    """
    rough = problem.rows.dtype != problem.rows.precise and not problem.refined
    return rough and bool((solved & ~reached.converged).any())


def _iterate(
    screen: Screen,
    cap: Tensor,
    slow: Tensor,
    scale: Tensor,
    tol: float,
    aim: Tensor,
    budget: Tensor,
) -> tuple[Iterate, Tensor, Tensor]:
    """One round, whose steps come off ``budget``. Also return which are solved, and their gaps.

    Rows with a slack above ``cap`` are the outliers. In a ``slow`` problem, a row that was kept in
    one step leaves in the next only if it is a smoothing beyond that.
    """
    problem, state = screen.problem, screen.state
    newton, cap = Newton(problem), cast(cap, state.slack.dtype)
    scale = scale.clamp(min=torch.finfo(scale.dtype).tiny)  # 0 where no row has any weight
    enough, ideal = scale * tol, scale * aim
    # Below this gap, rounding in the slack would swamp the prox. All processes need the same one.
    rows = problem.rows if problem.shards.group is None else screen.whole.rows
    least = scale * torch.finfo(rows.dtype).eps
    bias, half = 1 - problem.penalised, problem.penalised / 2
    any_slow, shortest = torch.stack([slow.sum(), budget.min()]).tolist()
    active, error, row_caps = budget > 0, None, cap
    some: Tensor | None = None  # `active`, unless all are
    moved: list[Tensor] = []  # for each step, the problems that took it,
    gaps: list[Tensor] = []  # and the gaps before it
    for step in range(ROUND_STEPS + 1):
        at = gradient(problem, state, row_caps)
        # The gap is what only new multipliers can close, plus |gradient in w|^2 / 2 + |that in b|.
        complementarity = slackness(problem, state.slack, at.bounds, at.alpha)
        size = at.value.abs()
        gap = dot(size, torch.addcmul(bias, size, half)).add_(complementarity)
        unsolved = gap > ideal
        gaps.append(gap)
        if step >= PATIENCE:  # polishing ends that many steps after the tolerance was met
            unsolved &= gap.maximum(gaps[step - PATIENCE]) > enough
        if step > 0:
            problem.watch(state.theta, gap, scale)
            active = screen.holds(state, unsolved if some is None else unsolved & active)
            if step >= shortest:
                active &= budget > step
        moving = int(active.count_nonzero())
        if step == ROUND_STEPS or not moving:
            break
        some = None if moving == active.shape[0] else active
        state, gain, length = newton.step(state, at, some, error)
        # Unlike the gradient's norm, the gain does not depend on the scale of the features.
        error = gain.add_(complementarity).clamp_(least, scale)
        state = _update_multipliers(newton, state, error / scale, length, some)
        if any_slow:
            row_caps = cap + at.bounds.sign() * cast(state.smoothing.where(slow, 0), cap.dtype)
        moved.append(active)
    if moved:
        budget -= torch.cat(moved, 1).sum(1, keepdim=True)
    return state._replace(multipliers=at.prox), ~unsolved, complementarity


def _update_multipliers(
    newton: Newton, state: Iterate, gap: Tensor, length: Tensor, active: Tensor | None
) -> Iterate:
    """Step 4, for the ``active`` problems or for all, at about this relative ``gap``.

    In a narrower band the steps would be cut short by the rows that enter it, and in a wider one
    the multipliers would move slowly. It widens by itself when rows cross to or from the outliers.
    """
    unit = newton.problem.unit
    kept = torch.full_like(length, 1 + LEAST_KEPT).sub_(length)
    if newton.system.iterate:  # conjugate gradients slow down as the band narrows
        kept.clamp_(min=1 - CG_TOLERANCE)
    floor = kept.mul_(state.smoothing)
    multipliers, smoothing = prox(state), gap.sqrt_().mul_(unit).clamp_(floor, unit)
    if active is not None:
        multipliers = multipliers.where(active, state.multipliers)
        smoothing = smoothing.where(active, state.smoothing)
    return Iterate(state.theta, state.slack, state.dual, multipliers, smoothing)
