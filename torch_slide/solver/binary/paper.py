"""``method="paper"``: Algorithm 1 of Li and Zhang, as printed.

A row of weight k has the penalty ``k delta``, so it behaves as k copies.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_slide.solver.binary.certificate import certify, residuals
from torch_slide.solver.binary.newton import LinearSystem
from torch_slide.solver.binary.problem import Outcome, Problem
from torch_slide.solver.binary.rows import SignedRows
from torch_slide.solver.binary.starts import ridge_start

# An iterate that passes the stopping test is preferred to earlier ones up to this share lower: the
# iteration does not descend, and often passes a little below the point where it settles.
STATIONARY_MARGIN = 0.01


def paper(
    problem: Problem,
    A: SignedRows,
    signs: Tensor,
    kappa: Tensor,
    init: tuple[Tensor, Tensor | None] | None,
    delta: float,
    eta: float,
    tol: float,
    max_iter: int,
) -> tuple[Outcome, Tensor]:
    """The best iterate by objective, the start included, and its e1 to e4. ``A`` is ``yX``."""
    theta, alpha = (ridge_start(problem, signs), None) if init is None else init
    slack = problem.slack(theta)
    weights = problem.bounds / kappa.to(slack.dtype)
    # mu is the paper's lambda per unit of weight. Here u and z, like the slack, are less eps.
    mu = torch.zeros_like(slack) if alpha is None else (-alpha / weights).nan_to_num_(0, 0, 0)
    gamma = torch.full_like(kappa, 1 / delta)
    shift, width = (gamma * kappa).to(slack.dtype), problem.width.to(slack.dtype)
    limit = torch.where(shift < 2 * width, width + shift / 2, (2 * shift * width).sqrt())
    system = LinearSystem(replace(problem, rows=A, bias=False), exact=True)
    total_weight = problem.mass / kappa

    active = torch.ones_like(kappa, dtype=torch.bool)
    iterations = torch.zeros_like(kappa, dtype=torch.long)
    alpha = mu * -weights
    errors = residuals(problem, theta, alpha, slack, None, kappa, gamma)
    best = [problem.objective(theta, slack), theta, alpha, errors, ~active]
    for _ in range(max_iter):
        z = slack - mu / delta
        working = (z > 0) & ((z < limit) | ((z == limit) & (mu != 0)))
        u = torch.where(working, (z - shift).clamp_(min=0), z)
        chosen = weights * working
        rest = problem.target.to(u.dtype) - u - mu / delta
        bias = theta[:, -1:].to(u.dtype)
        right = problem.shards.sum(A.transposed_times((rest - signs * bias).mul_(chosen))) * delta
        theta = system.solve(chosen, gamma, right)
        margins = A.margins(theta)
        if problem.bias:
            theta[:, -1:] = problem.total((rest - margins).mul_(signs).mul_(weights)) / total_weight
        slack = problem.target.to(u.dtype) - margins.addcmul_(signs, theta[:, -1:].to(u.dtype))
        mismatch = u - slack
        mu = mu.add(mismatch, alpha=eta * delta).mul_(working)

        alpha = mu * -weights
        errors = residuals(problem, theta, alpha, u, mismatch, kappa, gamma)
        objective = problem.objective(theta, slack)
        stationary = errors.amax(1, keepdim=True) < tol
        current = [objective, theta, alpha, errors, stationary]
        lowest = torch.where(stationary, best[0] * (1 + STATIONARY_MARGIN), best[0])
        better = active & (objective < lowest)
        best = [torch.where(better, *pair) for pair in zip(current, best, strict=True)]
        iterations += active
        if problem.watch:
            problem.watch(theta)
        active = active & ~stationary & (problem.mass > 0)
        if not active.any():
            break

    objective, theta, alpha, errors, converged = best
    slack = problem.slack(theta)
    feasible = alpha.clamp(min=0).minimum(problem.bounds)
    gap = certify(problem, signs, theta, slack, feasible).gap
    return Outcome(theta, slack, alpha.clamp(min=0), objective, gap, converged, iterations), errors
