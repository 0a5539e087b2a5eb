"""The proof of a local minimum: the duality gap of Crammer and Singer's SVM on the kept rows.

Multipliers ``M (K, m)`` are feasible if row i puts amounts of at least 0 on its rivals, at most
``bound_i`` in all and nothing if it is an outlier, and minus their sum on its own class. With a
bias, each class's multipliers must also add up to 0. The dual value is then

    (1 - eps) sum_i -M[y_i, i] - |M X|^2 / 2.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.solver.hinge import OUTLIER_SHARE
from torch_slide.solver.joint.admm import State
from torch_slide.solver.joint.problem import JointProblem
from torch_slide.solver.matrix.precision import precise_dtype

# Newton steps that balance the classes. What they leave counts towards the gap.
BALANCING_STEPS = 4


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
