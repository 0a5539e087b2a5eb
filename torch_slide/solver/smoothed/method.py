"""A whole solve of smoothed problems, from the start to the certificate."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_slide._core.classes import sum_by_class
from torch_slide._core.progress import Report, between, silent
from torch_slide._core.validation import BINARY_RULE, require, valid_binary
from torch_slide.solver import hinge
from torch_slide.solver.basis import Basis, block_scores
from torch_slide.solver.inputs import Callback, Inputs, Options
from torch_slide.solver.joint.method import MAX_ITER, TOLERANCE, class_indices
from torch_slide.solver.matrix.blocks import block_size
from torch_slide.solver.matrix.features import Dense, Features
from torch_slide.solver.matrix.precision import result_dtype
from torch_slide.solver.matrix.shards import Shards
from torch_slide.solver.smoothed.descent import Round, rounds, schedule, stages
from torch_slide.solver.smoothed.problem import SmoothedProblem
from torch_slide.solver.smoothed.working_set import has_shortlists
from torch_slide.solver.solution import Outputs


def solve_smoothed(
    features: Features, inputs: Inputs, options: Options, shards: Shards, callback: Callback | None
) -> Outputs:
    """The driver's method for a smoothing above 0. It solves a batch's problems one by one."""
    binary, found = options.method != "joint", []
    for place in range(len(inputs.y)):
        y, C, v, eps = (part[min(place, len(part) - 1)] for part in inputs[1:5])
        weights, weight, bias = (
            part if part is None else part[min(place, len(part) - 1)] for part in inputs[5:8]
        )
        X = features.select(y.new_full((1,), place, dtype=torch.long))
        rows = X.take(torch.arange(X.m, device=y.device)[None])[0] if isinstance(X, Dense) else X.X
        rows = rows.to(result_dtype(inputs.X))
        weights = torch.ones_like(y) if weights is None else weights
        if binary:
            with shards.together():
                require(valid_binary(y, weights > 0), BINARY_RULE)
            y = y > 0
        labels, classes = class_indices(y.to(weights.dtype), weights, shards)
        basis = Basis.of(rows, weights, options.bias, shards)
        numbers = float(C), float(v), float(eps), options.smoothing
        weights = weights.to(basis.mean.dtype)[None, None]
        count, start = 1 if binary else classes, None
        problem = SmoothedProblem(basis, count, labels[None, None], weights, None, *numbers)
        if weight is not None and bias is not None:
            require(len(bias) == count, f"init must have {count} planes", len(bias))
            start = basis.from_planes(weight.view(1, count, -1).to(weights), bias[None].to(weights))
            start = start if binary else start - start.mean(1, keepdim=True)
        outputs, multipliers = solve_all(problem, options, start, callback)
        found.append(outputs._replace(multipliers=multipliers()))
    return Outputs(*map(torch.cat, zip(*found, strict=True)))


def solve_all(
    problem: SmoothedProblem,
    options: Options,
    start: Tensor | None = None,
    callback: Callback | None = None,
    report: Report = silent,
) -> tuple[Outputs, Callable[[], Tensor]]:
    """The outputs without the multipliers, which may be large, and a function that makes those."""
    tol, most = TOLERANCE if options.tol is None else options.tol, options.max_iter or MAX_ITER
    parts, ends = batches(problem), []
    for number, some in enumerate(parts):
        told = between(report, number / len(parts), (number + 1) / len(parts))
        first = None if start is None else start[some]
        ends.append(_converge(problem.select(some), tol, most, first, callback, told))
    theta, t, objective, gap, steps = map(torch.cat, zip(*ends, strict=True))
    weight, bias = problem.basis.to_planes(theta[:, 0] if problem.binary else theta)
    counted, gap = problem.weights[:, 0] > 0, gap.flatten()
    outliers = counted & (t[:, 0] > problem.v)
    support = counted & (t[:, 0] > problem.eps) & ~outliers
    labels, classes = problem.labels.expand_as(t), max(2, problem.planes)
    right = sum_by_class(labels, problem.weights * (t < 1), classes)[:, 0]
    present = sum_by_class(labels, problem.weights, classes)[:, 0]
    right, present = (problem.basis.shards.sum(each).sign().sum(1) for each in (right, present))
    constant = (right < 2) & (present > 1)
    outputs = Outputs(
        weight=weight,
        bias=bias,
        multipliers=bias.new_zeros(len(theta), 0),
        objective=objective.flatten(),
        converged=gap < tol,
        iterations=steps,
        gap=gap,
        gamma=torch.full_like(gap, problem.smoothing * (1 + problem.binary) / problem.slope),
        residuals=bias.new_zeros(len(theta), 0),
        support_mask=support,
        outlier_mask=outliers,
        kink_mask=torch.zeros_like(support),
        constant=constant,
        dead=constant,
    )
    return outputs, lambda: _multipliers(problem, theta, t)


def batches(problem: SmoothedProblem) -> list[slice]:
    """The problems that are stepped together: as many as have a block's worth of weights."""
    count, each = len(problem.weights), problem.planes * len(problem.basis.squares)
    size = 1 if has_shortlists(problem) else max(1, block_size(problem.weights.device) // each)
    return [slice(first, first + size) for first in range(0, count, size)]


def _converge(
    problem: SmoothedProblem,
    tol: float,
    most: int,
    start: Tensor | None,
    callback: Callback | None,
    report: Report,
) -> Round:
    """Go through the stages, or from ``start``, and on until all gaps are under ``tol``."""
    theta, steps = problem.origin if start is None else start, 0
    if start is None and problem.negligible_C() <= problem.C:
        vs = schedule(problem, [problem.v])
        for done, stage in enumerate(stages(problem, problem.origin, vs, most), 1):
            _, theta, steps = stage
            report(done / len(vs) / 2)
    share = 0.0
    for found, gap in rounds(problem, theta, steps, most, tol):
        if callback is not None:
            callback(int(found.steps), found.objective.sum(), found.gap.max())
        # Each round divides the gap by about the same factor.
        if 0 < tol <= gap < 1:
            share = max(share, math.log(gap) / math.log(tol))
        report((1 + share) / 2)
    return found


def _multipliers(problem: SmoothedProblem, theta: Tensor, violations: Tensor) -> Tensor:
    """``(P, K, m)``: the slopes, so that ``W = W0 - multipliers @ X``. Binary: ``(P, m)``."""
    basis, planes = problem.basis, problem.basis.for_blocks(theta)
    bounds = problem.bounds * (violations <= problem.v)
    if problem.binary:
        shares = (violations - problem.eps).div_(2 * problem.smoothing).clamp_(0, 1)
        return shares.mul_(-bounds)[:, 0]
    result = bounds.new_empty(*theta.shape[:2], bounds.shape[2])
    for rows in basis.slices(len(theta) * problem.planes):
        scores = block_scores(basis.block(rows), planes)
        labels = problem.labels[..., rows].expand(len(theta), -1, -1)
        shares = hinge.prox(scores, labels, problem.eps, problem.smoothing).shares
        result[..., rows] = hinge.slopes(shares, labels, bounds[..., rows])
    return result
