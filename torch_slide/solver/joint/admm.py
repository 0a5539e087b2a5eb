"""The joint problem's ADMM.

With the outliers set aside, the loss of row i is ``bound_i hinge(S_i)``, where ``S = W X' + b`` and
``hinge(S_i) = max(0, t_i - eps)``. Split ``Z = S``. With multipliers A, as shares of the bounds,
and the smoothing ``mu`` (the paper's delta is ``bound / mu``), the augmented Lagrangian is

    |W|^2 / 2 + sum_i bound_i (hinge(Z_i) + A_i . (S_i - Z_i) + |S_i - Z_i|^2 / (2 mu)).

One round sets aside the rows with t > v and those well clear of the margin, and then updates:

    Z <- prox(S + mu A)                           hinge.prox: a projection onto the simplex
    W <- W - (I + delta X'X)^-1 gradient          a division, in the basis
    A <- A + (S - Z) / mu                         update_multipliers

It alternates the first two a few times before the third. The matrix counts every row, though only
those on a kink resist a step. So delta is scaled by their share, and an L-BFGS memory of the last
steps corrects the rest. Without that, narrow tables at a large C take thousands of steps.

A step is two matrix products and reads nothing back to the host.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.solver import hinge
from torch_slide.solver.basis import Basis
from torch_slide.solver.lbfgs import Memory, Point, dot, minimise

# A cold start is a continuation, by (smoothing, cap - v). The loss is flat at W = 0 and the hinge's
# own minimum may be a constant classifier; a smooth loss has neither fault.
START = ((4.0, math.inf), (2.0, 1.0), (2.0, 0.5), (1.0, 0.0), (0.5, 0.0))
START_STEPS = 3
# Smoother rounds are easier to finish, and sharper ones move the multipliers further.
SMOOTHING, ROUND_STEPS = 0.15, 6
# A row whose violation is this far below eps sits out a round.
CLEAR = 0.15
# A rise of this many roundings is none.
ROUNDING = 8


@dataclass(frozen=True)
class JointProblem:
    """Minimise ``|W|^2 / 2 + sum_i bounds_i clamp(t_i - eps, 0, v - eps)``, for P sets of bounds.

    With the scores ``S = W X' + b``, the violation ``t_i`` is 1 less the lead of row i's own class
    over its best rival. Scores have the shape ``(P, K, m)``, and values of rows ``(P, 1, m)``.
    """

    basis: Basis
    classes: int
    labels: Tensor  # (P, 1, m) class indices
    bounds: Tensor  # (P, 1, m): the row's weight times the paper's kappa = C / (v - eps)
    v: float
    eps: float

    def total(self, values: Tensor) -> Tensor:
        """The sum ``(P, 1, 1)`` of values of rows, over all processes."""
        return self.basis.shards.sum(values.sum(2, keepdim=True))

    def kept(self, scores: Tensor, cap: float) -> Tensor:
        """The bounds, with 0 for the outliers: the rows whose violation is above ``cap``."""
        return self.bounds * (self.violations(scores) <= cap)

    def violations(self, scores: Tensor) -> Tensor:
        return hinge.violations(scores, self.labels)

    def prox(
        self, scores: Tensor, multipliers: Tensor | None, smoothing: float | Tensor
    ) -> hinge.Prox:
        return hinge.prox(scores, self.labels, self.eps, smoothing, multipliers)


class State(NamedTuple):
    theta: Tensor  # (P, K, r + 1): W in the basis, then b
    scores: Tensor  # (P, K, m)
    multipliers: Tensor | None = None  # (P, K, m); None stands for 0, which smooths the hinge
    memory: Memory = ()


def origin(problem: JointProblem) -> State:
    """W = 0 and b = 0."""
    count, _, m = problem.bounds.shape
    theta = problem.bounds.new_zeros(count, problem.classes, len(problem.basis.squares))
    return State(theta, theta.new_zeros(count, problem.classes, m))


def rounds(
    problem: JointProblem, state: State | None, max_iter: int
) -> Iterator[tuple[State, int]]:
    """The state after each round and the steps so far, until the caller has seen enough."""
    steps = 0
    smoothing: float | Tensor
    if state is None:
        state = origin(problem)
        for smoothing, excess in START:
            count = min(START_STEPS, max_iter - steps)
            state = descend(problem, state, smoothing, problem.v + excess, count)
            steps += count
        state = update_multipliers(problem, state, smoothing)
    while True:
        yield state, steps
        if steps == max_iter:
            return
        count = min(ROUND_STEPS, max_iter - steps)
        smoothing = SMOOTHING / _mean_multiplier(problem, state)
        state = _descend_on_working_set(problem, state, smoothing, count)
        state = update_multipliers(problem, state, smoothing)
        steps += count


def descend(
    problem: JointProblem, state: State, smoothing: float | Tensor, cap: float, steps: int
) -> State:
    """Lower the augmented Lagrangian in Z, W and b, without the rows that now have t > ``cap``."""
    theta, scores, multipliers, memory = state
    basis, kept = problem.basis, problem.kept(scores, cap)
    penalised = torch.ones_like(basis.squares)
    penalised[-1] = 0

    def point(theta: Tensor, smoothed: hinge.Prox) -> Point:
        weight = theta * penalised
        value = dot(weight, weight) / 2 + problem.total(smoothed.value * kept)
        slopes = hinge.slopes(smoothed.shares, problem.labels, kept)
        return Point(theta, value, basis.transposed(slopes).add_(weight))

    def evaluate(theta: Tensor) -> Point:
        return point(theta, problem.prox(basis.scores(theta), multipliers, smoothing))

    smoothed = problem.prox(scores, multipliers, smoothing)
    curvature = problem.total(hinge.curvatures(smoothed.shares, kept))
    delta = hinge.stiffness(curvature, problem.total(problem.bounds), smoothing)
    inverse = 1 / (penalised + delta / basis.squares[-1] * basis.squares)
    found, memory = minimise(evaluate, point(theta, smoothed), inverse, memory, steps)
    return State(found.theta, basis.scores(found.theta), multipliers, memory)


def _descend_on_working_set(
    problem: JointProblem, state: State, smoothing: Tensor, steps: int
) -> State:
    """:func:`descend` without the outliers, and without the rows that are well clear of the margin.

    A row that it wrongly leaves out is back in the next round. If such rows cost more than the
    steps gained, the steps are taken again with all rows.
    """
    if problem.basis.sparse or state.multipliers is None:
        return descend(problem, state, smoothing, problem.v, steps)
    violations = problem.violations(state.scores)
    supporting = state.multipliers.gather(1, problem.labels) < 0
    near = (supporting | (violations > problem.eps - CLEAR)) & (violations <= problem.v)
    rows = (near & (problem.bounds > 0)).flatten().nonzero()[:, 0]
    labels, bounds, scores, multipliers = (
        part.index_select(2, rows)
        for part in (problem.labels, problem.bounds, state.scores, state.multipliers)
    )
    working = replace(problem, basis=problem.basis.select(rows), labels=labels, bounds=bounds)
    found = descend(
        working, State(state.theta, scores, multipliers, state.memory), smoothing, math.inf, steps
    )
    new = State(found.theta, problem.basis.scores(found.theta), state.multipliers, found.memory)
    kept = problem.bounds * (violations <= problem.v)

    def lagrangian(at: State) -> Tensor:
        losses = problem.prox(at.scores, state.multipliers, smoothing).value
        return at.theta[..., :-1].square().sum() / 2 + problem.total(losses * kept)

    before = lagrangian(state)
    if lagrangian(new) <= before + ROUNDING * torch.finfo(before.dtype).eps * before.abs():
        return new
    return descend(problem, state._replace(memory=()), smoothing, problem.v, steps)


def update_multipliers(problem: JointProblem, state: State, smoothing: float | Tensor) -> State:
    """``A + (S - Z) / mu``, which is the projection's shares less the one-hot label."""
    shares = problem.prox(state.scores, state.multipliers, smoothing).shares
    multipliers = shares.scatter_add_(1, problem.labels, -torch.ones_like(problem.bounds))
    return state._replace(multipliers=multipliers)


def _mean_multiplier(problem: JointProblem, state: State) -> Tensor:
    """The typical multiplier, as a share of its bound. It is tiny where the classes separate."""
    if state.multipliers is None:
        return torch.ones_like(state.theta[:, :1, :1])
    shares = state.multipliers.gather(1, problem.labels).neg_()
    multipliers = shares * problem.kept(state.scores, problem.v)
    mean = problem.total(multipliers * shares) / problem.total(multipliers)
    return mean.nan_to_num_(1).clamp_(1e-6, 1)
