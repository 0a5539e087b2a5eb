"""The joint problem, with one margin a row over all classes, and its ADMM.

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

from torch_slide._core.classes import sum_by_class
from torch_slide._core.validation import require, valid_classes
from torch_slide.solver import hinge
from torch_slide.solver.basis import Basis
from torch_slide.solver.inputs import Callback, Inputs, Options
from torch_slide.solver.lbfgs import Memory, Point, dot, minimise
from torch_slide.solver.matrix.features import Features
from torch_slide.solver.matrix.precision import precise_dtype
from torch_slide.solver.matrix.products import solve_factored
from torch_slide.solver.matrix.shards import Shards
from torch_slide.solver.solution import Outputs

# Each further digit of the gap costs as many steps again, and changes next to no prediction.
TOLERANCE, MAX_ITER = 1e-3, 3000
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
# Newton steps that balance the classes. What they leave counts towards the gap.
BALANCING_STEPS = 4


@dataclass(frozen=True)
class JointProblem:
    """Minimise ``|W|^2 / 2 + sum_i bounds_i clamp(t_i - eps, 0, v - eps)``.

    With the scores ``S = W X' + b``, the violation ``t_i`` is 1 less the lead of row i's own class
    over its best rival. Scores have the shape ``(1, K, m)``, and values of rows ``(1, 1, m)``.
    """

    basis: Basis
    classes: int
    labels: Tensor  # (1, 1, m) class indices
    bounds: Tensor  # (1, 1, m): the row's weight times the paper's kappa = C / (v - eps)
    v: float
    eps: float

    def total(self, values: Tensor) -> Tensor:
        """The sum ``(1, 1, 1)`` of values of rows, over all processes."""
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
    theta: Tensor  # (1, K, r + 1): W in the basis, then b
    scores: Tensor  # (1, K, m)
    multipliers: Tensor | None = None  # (1, K, m); None stands for 0, which smooths the hinge
    memory: Memory = ()


def rounds(
    problem: JointProblem, state: State | None, max_iter: int
) -> Iterator[tuple[State, int]]:
    """The state after each round and the steps so far, until the caller has seen enough."""
    steps = 0
    smoothing: float | Tensor
    if state is None:
        theta = problem.bounds.new_zeros(1, problem.classes, len(problem.basis.squares))
        state = State(theta, theta.new_zeros(1, problem.classes, problem.bounds.shape[2]))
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


class Certificate(NamedTuple):
    multipliers: Tensor  # (1, K, m), feasible for the dual
    outliers: Tensor  # (1, 1, m)
    objective: Tensor  # (), the Slide objective
    gap: Tensor  # (), relative


def certify(problem: JointProblem, state: State) -> Certificate:
    """The duality gap of Crammer and Singer's SVM on the kept rows.

    Multipliers ``M (K, m)`` are feasible if row i puts amounts of at least 0 on its rivals, at most
    ``bound_i`` in all and nothing if it is an outlier, and minus their sum on its own class. With a
    bias, each class's must also add up to 0. The dual value is then

        (1 - eps) sum_i -M[y_i, i] - |M X|^2 / 2.
    """
    violations = problem.violations(state.scores)
    kept = problem.bounds * (violations <= problem.v)
    shares = torch.zeros_like(state.scores) if state.multipliers is None else state.multipliers
    rivals = (shares * kept).scatter_(1, problem.labels, 0)
    if problem.basis.bias:
        rivals *= _balancing(problem, rivals).index_select(1, problem.labels.flatten())
    own = rivals.sum(1, keepdim=True)
    multipliers = rivals.scatter_(1, problem.labels, -own)

    gradient = problem.basis.transposed(multipliers)
    losses = (violations - problem.eps).clamp_(min=0)
    primal = state.theta[..., :-1].square().sum() / 2 + problem.total(losses * kept).sum()
    dual = (1 - problem.eps) * problem.total(own).sum() - gradient[..., :-1].square().sum() / 2
    lost = (problem.v - problem.eps) * problem.total(problem.bounds - kept).sum()
    gap = (primal - dual).abs() + gradient[..., -1].abs().sum()
    relative = (gap / (primal + hinge.OUTLIER_SHARE * lost)).where(gap != 0, 0)
    return Certificate(multipliers, problem.bounds > kept, primal + lost, relative)


def _balancing(problem: JointProblem, rivals: Tensor) -> Tensor:
    """Factors ``(rival, own class)`` of at most 1, after which each class gives what it takes.

    The multipliers are flows from a row's class to its rivals. The nearest balanced flows scale
    each by ``1 + u[own] - u[rival]``, clamped, for potentials u that solve a Laplacian system.
    """
    size, precise = problem.classes, precise_dtype(rivals.device)
    flows = rivals.new_zeros(size, size, dtype=precise)
    for labels, part in zip(
        problem.labels.flatten().split(2**12), rivals[0].split(2**12, 1), strict=True
    ):
        flows += rivals.new_zeros(size, size).index_add_(1, labels, part)
    flows = problem.basis.shards.sum(flows)
    ridge = flows.sum() * torch.finfo(precise).eps ** 0.75 + torch.finfo(precise).tiny
    potentials, factors = flows.new_zeros(size, 1), torch.ones_like(flows)
    for _ in range(BALANCING_STEPS):
        scaled = flows * factors.clamp(0, 1)
        excess = (scaled.sum(1) - scaled.sum(0))[:, None]
        links = flows * (factors <= 1)
        links = links + links.T
        factor = torch.linalg.cholesky_ex(torch.diag(links.sum(1) + ridge) - links).L
        potentials += solve_factored(factor, excess)
        factors = (1 + potentials.T - potentials).nan_to_num_(1)
    return factors.clamp_(0, 1).to(rivals.dtype)


def solve_joint(
    features: Features, inputs: Inputs, options: Options, shards: Shards, callback: Callback | None
) -> Outputs:
    """One problem, whose labels are class indices."""
    problem = _pose(inputs, options, shards)
    tol = TOLERANCE if options.tol is None else options.tol
    lowest = None
    for state, steps in rounds(problem, _warm_start(problem, inputs), options.max_iter or MAX_ITER):
        proof = certify(problem, state)
        if callback is not None:
            callback(steps, proof.objective, proof.gap)
        if not proof.gap >= tol:  # NaN stops too
            break
        if lowest is None:
            lowest = proof.objective, state.theta
        lower = proof.objective < lowest[0]
        lowest = proof.objective.where(lower, lowest[0]), state.theta.where(lower, lowest[1])
    else:  # out of steps, and ADMM's last iterate need not be its best
        assert lowest is not None
        state = state._replace(theta=lowest[1], scores=problem.basis.scores(lowest[1]))
        proof = certify(problem, state)

    weight, bias = problem.basis.to_planes(state.theta)
    winners = state.scores.max(1, keepdim=True).indices
    predicted = bias.new_zeros(1, problem.classes, 1).scatter_add_(1, winners.mT, problem.bounds.mT)
    support = proof.multipliers.gather(1, problem.labels)[0] < 0
    constant = shards.sum(predicted).count_nonzero()[None] < 2
    return Outputs(
        weight=weight,
        bias=bias,
        multipliers=proof.multipliers,
        objective=proof.objective[None],
        converged=proof.gap[None] < tol,
        iterations=torch.full((1,), steps, device=bias.device),
        gap=proof.gap[None],
        gamma=(SMOOTHING * (inputs.v - inputs.eps) / inputs.C)[0].to(bias.dtype),
        residuals=bias.new_zeros(1, 0),
        support_mask=support,
        outlier_mask=proof.outliers[0],
        kink_mask=torch.zeros_like(support),
        constant=constant,
        dead=constant,
    )


def class_indices(y: Tensor, weights: Tensor, shards: Shards) -> tuple[Tensor, int]:
    """The checked labels ``(m,)``, and the number of classes."""
    y = y.where(weights > 0, torch.zeros_like(y))
    with shards.together():
        require(valid_classes(y, 2**31), "y must hold class indices, from 0")
    labels = y.long()
    classes = shards.most(int(labels.max()) + 1 if len(labels) else 0, y.device)
    counts = shards.sum(sum_by_class(labels, (weights > 0).float(), classes))
    message = "the joint problem needs two classes or more, each with a row of positive weight"
    require((counts > 0) & (classes > 1), f"{message}; number the classes from 0 without gaps")
    return labels, classes


def _pose(inputs: Inputs, options: Options, shards: Shards) -> JointProblem:
    X, y = inputs.X, inputs.y[0]
    weights = torch.ones_like(y) if inputs.sample_weight is None else inputs.sample_weight[0]
    labels, classes = class_indices(y, weights, shards)
    X = X.reshape(X.shape[-2:]) if X.dim() > 2 else X
    basis = Basis.of(X, weights, options.bias, shards, copy=True)
    C, v, eps = torch.cat([inputs.C, inputs.v, inputs.eps]).flatten().tolist()
    bounds = weights.to(basis.squares.dtype) * (C / (v - eps))
    return JointProblem(basis, classes, labels[None, None], bounds[None, None], v, eps)


def _warm_start(problem: JointProblem, inputs: Inputs) -> State | None:
    """``inputs`` hold the K planes and their multipliers flattened."""
    if inputs.init_weight is None or inputs.init_bias is None:
        return None
    count, dtype = inputs.init_bias.shape[1], problem.bounds.dtype
    require(count == problem.classes, f"init must have {problem.classes} planes", count)
    weight, bias = inputs.init_weight.view(1, count, -1).to(dtype), inputs.init_bias.to(dtype)
    theta = problem.basis.from_planes(weight - weight.mean(1), bias)
    scores, shares = problem.basis.scores(theta), None
    missing = problem.basis.shards.most(inputs.init_multipliers is None, theta.device)
    if inputs.init_multipliers is not None and not missing:
        # They may stem from another C or other labels, so they are brought within their bounds.
        given = inputs.init_multipliers.to(dtype).view(scores.shape)
        shares = (given / problem.bounds).nan_to_num_(0, 0, 0).clamp_(min=0)
        shares.scatter_(1, problem.labels, 0).div_(shares.sum(1, keepdim=True).clamp_(min=1))
        shares.scatter_(1, problem.labels, -shares.sum(1, keepdim=True))
    return State(theta, scores, shares)
