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
4. Take the step's estimate of the multipliers, and set the smoothing in proportion to the root of
   what the step gained.

The steps come in rounds, each on the rows near the kinks (:class:`Screen`) and followed by a check
of all rows. Every decision is made per problem, so a batch equals its single solves.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.solver.binary.certificate import certify, gap_scale, slackness
from torch_slide.solver.binary.newton import (
    CG_TOLERANCE,
    Gradient,
    Iterate,
    Newton,
    centred,
    gradient,
)
from torch_slide.solver.binary.problem import FEW_ROWS, Outcome, Problem, dot
from torch_slide.solver.binary.rows import widest
from torch_slide.solver.binary.starts import PATIENCE, WIDE_BAND, find_start
from torch_slide.solver.matrix.precision import cast

# The most steps between two checks of all rows, where solved problems also leave the batch. Most
# solves need fewer, and so pay for one check.
ROUND_STEPS = 48
# The rows are chosen anew once they move by, or the band narrows to, the radius over this. The
# move is a mean, so it must be well below the radius for no single row to cross unseen.
NARROWER = 6.0

# The smoothing of a warm start, as a share of the slide: room for the rows that a new C or v moves.
WARM = 0.15
# A full step leaves at least this share of the smoothing, or the rows that the band sheds would cut
# the next one short. A shorter step leaves more, or widens it.
LEAST_KEPT = 0.35
# The band is no wider than the slide, unless the objective is under this share of the cost of all
# rows. The multipliers are then far below their bounds, and a narrow band cuts each step short.
SEPARABLE = 0.01
# Discrete features can hold a row at exactly the cap, to enter and leave for ever. A solve that has
# taken more steps than this, which few without ties do, is slow, and allows for such ties.
SLOW_STEPS = 2 * ROUND_STEPS


class Region(NamedTuple):
    """The rows that the next round must keep."""

    radius: Tensor  # (P, 1): those this near a kink; infinite where screening would not pay
    pinned: Tensor  # 1 for those that an earlier round left out wrongly


def _has_few_rows(problem: Problem) -> bool:
    """Whether they are too few to be sampled or screened."""
    return problem.shards.group is None and problem.bounds.shape[1] < 2 * FEW_ROWS


def first_region(problem: Problem, state: Iterate) -> Region:
    """A radius, by the density at the kinks, whose rows make a round cost as much as its check."""
    if _has_few_rows(problem):
        full_like = problem.xp.full_like
        return Region(full_like(problem.unit, torch.inf), full_like(state.slack[:, :1], 0))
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
        self.partial = bool((region.radius < torch.inf).any())
        # The rows suit a problem until its slacks have moved by this much in all, which on average
        # is a small part of the radius, or its band has grown too narrow for so many.
        self.reach = self.narrow = region.radius
        if not self.partial:
            return
        self.radius = torch.maximum(region.radius, state.smoothing.minimum(problem.unit / 2))
        slack = state.slack
        self.side = slack.clone().gt_(0)
        near = _distance(problem, slack).lt_(cast(self.radius, slack.dtype))
        # With millions of rows, a fresh vector costs more than the arithmetic on it.
        scratch = torch.addcdiv(state.dual, slack, cast(state.smoothing, slack.dtype))
        near.add_(scratch.clamp_(0, 1).ne_(self.side)).add_(region.pinned)
        near.clamp_(max=1).mul_(problem.bounds)
        kept = torch.le(slack, cast(problem.width, slack.dtype), out=scratch)
        self.far = (problem.bounds - near).mul_(kept)
        screened = problem.transposed_times(torch.mul(self.far, self.side, out=scratch))
        self.problem = replace(problem, bounds=near, screened=screened)
        # Whether the rows are copied out changes the cost alone, so each process may choose.
        if widest(near) * 2 < near.shape[1]:
            self.problem, self.index, self.real = self.problem.restrict(near)
            dual = cast(state.dual.gather(1, self.index), self.problem.rows.dtype)
            slack = self.problem.slack(state.theta)
            self.state = Iterate(state.theta, slack, dual, state.smoothing)
        self.reach = self.radius * problem.total(near) / NARROWER
        self.narrow = (self.radius / NARROWER).where(self.radius > 2 * region.radius, 0)

    def extend(self, end: Iterate, gap: Tensor) -> tuple[Iterate, Region, Tensor | bool]:
        """``end`` on all rows, the next region, and where the other rows add less than ``gap``.

        A round that missed rows and raised the objective is undone.
        """
        whole, origin = self.whole, self.origin
        slack = whole.slack(end.theta)
        if not self.partial:
            return end._replace(slack=slack), self.region, True
        state = Iterate(end.theta, slack, self._spread(end.dual), end.smoothing)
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
    given, problem = problem, problem.on_host() if _has_few_rows(problem) else problem
    xp, (signs, aim, theta, alpha) = problem.xp, problem.adopt(signs, aim, *(init or (None, None)))
    budget = xp.full_like(problem.width, max_iter, dtype=xp.int64)
    if theta is None:
        theta = find_start(problem, signs, start, budget)
        state = centred(problem, theta, WIDE_BAND * problem.unit)
        state = state._replace(smoothing=problem.unit)
    else:  # it may be the solution already
        state = centred(problem, theta, WARM * problem.unit)
    region, scale = first_region(problem, state), gap_scale(problem, state.theta, state.slack)[0]
    places, result = xp.arange(len(signs), device=signs.device), None
    solved = budget >= 0
    while True:
        if alpha is not None:
            alpha, objective, gap, scale = certify(problem, signs, state.theta, state.slack, alpha)
            reached = Outcome(*state[:2], alpha, objective, gap, gap < tol, max_iter - budget)
            result = reached if result is None else result.update(places, reached)
            going = xp.where(~(solved & reached.converged) & (budget > 0))[0]
            if len(going) == 0:
                return Outcome(*given.adopt(*result))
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
        cap = xp.where(slow, problem.width + tol * problem.unit, problem.width)
        # Half the gap is left for making alpha feasible.
        end, solved, gap = _iterate(screen, cap, slow, scale, tol / 2, aim[places] / 2, budget)
        state, region, sound = screen.extend(end, gap)
        if slow.any():  # a tied row counts as lying at the width, so that the certificate keeps it
            slack = state.slack
            tied = xp.minimum(slack, cast(problem.width, slack.dtype))
            state = state._replace(slack=xp.where(slack > cast(cap, slack.dtype), slack, tied))
        solved &= sound
        alpha = state.dual * problem.bounds if (solved | (budget <= 0)).any() else None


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
    newton = Newton(screen.problem)
    problem, xp = newton.problem, newton.problem.xp
    scale = scale.clip(torch.finfo(problem.rows.precise).tiny, None)  # 0 if no row has a weight
    cap, any_slow = cast(cap, screen.state.slack.dtype), bool(slow.any())
    cap, slow, scale, aim, budget, reach, narrow = problem.adopt(
        cap, slow, scale, aim, budget, screen.reach, screen.narrow
    )
    state = origin = Iterate(*problem.adopt(*screen.state))
    # Below this gap, rounding in the slack would swamp the prox. All processes need the same one.
    rows = problem.rows if problem.shards.group is None else screen.whole.rows
    least, enough, ideal = scale * torch.finfo(rows.dtype).eps, scale * tol, scale * aim
    active, error, row_caps, polished = budget > 0, None, cap, 0 * budget
    moving, at = int(xp.count_nonzero(active)), gradient(problem, state, state.dual, cap)
    room = SEPARABLE * problem.mass * problem.unit / scale
    limit = problem.unit * room.clip(1.0, 1 / SEPARABLE)
    always = problem.watch is not None
    for step in range(1, ROUND_STEPS + 1):
        some = None if moving == len(active) else active
        state, gain, share = newton.step(state, at, some, error)
        budget -= 1 * active
        # Unlike the gradient's norm, the gain does not depend on the scale of the features.
        error = gain.clip(least, scale)
        smoothing = _next_smoothing(newton, state.smoothing, error / scale, share, limit)
        if some is not None:
            smoothing = xp.where(some, smoothing, state.smoothing)
        state = Iterate(*state[:3], smoothing)
        if any_slow:
            row_caps = cap + (at.bounds > 0) * cast(state.smoothing * slow, cap.dtype)
        at = gradient(problem, state, state.dual, row_caps)

        active = active & (budget > 0)
        if screen.partial:
            moved = problem.total(abs(state.slack - origin.slack) * problem.bounds)
            active &= (moved <= reach) & (state.smoothing > narrow)
        # The gap is measured only if a problem may be near its end. Asking that costs a device a
        # wait, so there it is asked only until the answer is yes.
        far = gain > enough
        if not (always or step == ROUND_STEPS) and 0 < xp.count_nonzero(far & active) == moving:
            continue
        always |= xp is torch
        gap, complementarity = _gap(problem, state, at)
        if problem.watch:
            problem.watch(state.theta, gap, scale)
        solved = (gap <= enough) & ~far
        polished += solved
        active &= ~solved | ((gap > ideal) & (polished <= PATIENCE))
        if not (moving := int(xp.count_nonzero(active))):
            break
    *end, solved, complementarity = screen.problem.adopt(
        *state._replace(dual=at.prox), solved, complementarity
    )
    return Iterate(*end), solved, complementarity


def _next_smoothing(
    newton: Newton, smoothing: Tensor, gain: Tensor, share: Tensor, limit: Tensor
) -> Tensor:
    """After this ``share`` of a full step had this relative ``gain``.

    In a narrower band the steps would be cut short by the rows that enter it, and in a wider one
    the multipliers would move slowly. It widens by itself when rows cross to or from the outliers.
    """
    xp, unit = newton.problem.xp, newton.problem.unit
    kept = 1 + LEAST_KEPT - share
    if newton.system.iterate:  # conjugate gradients slow down as the band narrows
        kept = kept.clip(1 - CG_TOLERANCE, None)
    return xp.clamp_(xp.sqrt(gain) * unit, kept * smoothing, limit)


def _gap(problem: Problem, state: Iterate, at: Gradient) -> tuple[Tensor, Tensor]:
    """The duality gap, and the part of it that only new multipliers can close.

    The rest is ``|gradient in w|^2 / 2 + |gradient in b|``.
    """
    complementarity = slackness(problem, state.slack, at.bounds, at.alpha)
    weights, bias = at.value[:, :-1], at.value[:, -1:]
    return complementarity + dot(weights, weights) / 2 + abs(bias), complementarity
