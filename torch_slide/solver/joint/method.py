"""The joint method as the driver calls it, and its proof of a local minimum.

The proof is the duality gap of Crammer and Singer's SVM on the kept rows. Multipliers ``M (K, m)``
are feasible if row i puts amounts of at least 0 on its rivals, at most ``bound_i`` in all and
nothing if it is an outlier, and minus their sum on its own class. With a bias, each class's
multipliers must also add up to 0. The dual value is then

    (1 - eps) sum_i -M[y_i, i] - |M X|^2 / 2.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide._core.classes import sum_by_class
from torch_slide._core.validation import require, valid_classes
from torch_slide.solver.basis import Basis
from torch_slide.solver.hinge import OUTLIER_SHARE
from torch_slide.solver.inputs import Callback, Inputs, Options
from torch_slide.solver.joint.admm import SMOOTHING, JointProblem, State, rounds
from torch_slide.solver.matrix.features import Features
from torch_slide.solver.matrix.precision import precise_dtype
from torch_slide.solver.matrix.shards import Shards
from torch_slide.solver.solution import Outputs

# Newton steps that balance the classes. What they leave counts towards the gap.
BALANCING_STEPS = 4

# Each further digit of the gap costs as many steps again, and changes next to no prediction.
TOLERANCE, MAX_ITER = 1e-3, 3000


class Certificate(NamedTuple):
    multipliers: Tensor  # (1, K, m), feasible for the dual
    outliers: Tensor  # (1, 1, m)
    objective: Tensor  # (), the Slide objective
    gap: Tensor  # (), relative


def certify(problem: JointProblem, state: State) -> Certificate:
    """For one problem."""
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
    relative = (gap / (primal + OUTLIER_SHARE * lost)).where(gap != 0, 0)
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
        half = torch.linalg.solve_triangular(factor, excess, upper=False)
        potentials += torch.linalg.solve_triangular(factor.mT, half, upper=True)
        factors = (1 + potentials.T - potentials).nan_to_num_(1)
    return factors.clamp_(0, 1).to(rivals.dtype)


def solve_joint(
    features: Features,
    inputs: Inputs,
    options: Options,
    shards: Shards,
    callback: Callback | None,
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
