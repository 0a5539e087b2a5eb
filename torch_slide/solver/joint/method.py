"""The joint method, as the driver calls it."""

import torch
from torch import Tensor

from torch_slide._core.classes import sum_by_class
from torch_slide._core.validation import require, valid_classes
from torch_slide.solver.basis import Basis
from torch_slide.solver.inputs import Callback, Inputs, Options
from torch_slide.solver.joint.admm import SMOOTHING, State, rounds
from torch_slide.solver.joint.certificate import certify
from torch_slide.solver.joint.problem import JointProblem
from torch_slide.solver.matrix.features import Features
from torch_slide.solver.matrix.shards import Shards
from torch_slide.solver.solution import Outputs

# Each further digit of the gap costs as many steps again, and changes next to no prediction.
TOLERANCE, MAX_ITER = 1e-3, 3000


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
