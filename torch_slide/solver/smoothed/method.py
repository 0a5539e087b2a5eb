"""How the smoothed problem is solved: rounds of a full pass and a few L-BFGS steps.

A row that is given up on stops pulling, so early mistakes stay. A solve therefore passes through
the wider of its :func:`widths` first, each from the one before. The folds of a search and the model
of all rows both go through :func:`stages`; the latter then goes on until it is certified.

The steps start from an estimate of the Hessian: for narrow rows a matrix for each class, which
makes them nearly Newton's, and else a diagonal in the coordinates of the basis.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide._core.classes import sum_by_class
from torch_slide._core.progress import Report, between, silent
from torch_slide._core.validation import BINARY_RULE, require, valid_binary
from torch_slide.solver import hinge
from torch_slide.solver.basis import Basis, block_scores
from torch_slide.solver.inputs import Callback, Inputs, Options
from torch_slide.solver.joint import MAX_ITER, TOLERANCE, class_indices
from torch_slide.solver.lbfgs import Memory, Pair, Point, dot, minimise
from torch_slide.solver.matrix.blocks import block_size
from torch_slide.solver.matrix.features import Dense, Features
from torch_slide.solver.matrix.precision import result_dtype
from torch_slide.solver.matrix.shards import Shards
from torch_slide.solver.smoothed.problem import SmoothedProblem
from torch_slide.solver.smoothed.working_set import WorkingSet, full_pass, has_shortlists
from torch_slide.solver.solution import Outputs

# At 2 an outlier is a row that is wrong by a whole margin, and at 1 any misclassified row.
WIDTHS = (2.0, 1.5, 1.0)
# A rare class among flipped labels leaves one plane nearly constant, with all of the class at
# a t near 1.8. A width just under that keeps its likeliest rows, from which the plane recovers.
# At 1, no misclassified row could correct the plane, which would only entrench its mistakes.
BINARY_WIDTHS = (2.0, 1.75, 1.25)
# The steps between two full passes, or between two looks at the gap.
ROUND_STEPS = 4
# After the stages, a pass that widens the gap by less than the first factor told little, and the
# next round is twice as long. By more than the second, it undid the steps, and they are halved.
LITTLE, MUCH, MOST_ROUND_STEPS = 2, 10, 10
# A stage has only to find the outliers. Its last round is one that begins under this relative gap,
# or lowers the objective by less than this share.
STAGE_GAP, STAGE_GAIN = 2.0, 0.01
# Or else it is the last of this many. One plane may need long to leave a constant, and with
# shortlists a pass is dear.
BINARY_ROUNDS, JOINT_ROUNDS, SHORTLIST_ROUNDS = 12, 3, 2
# From this many classes, a stage with shortlists is one round.
MANY_CLASSES = 256
# A row whose violation is this far below eps sits out a round.
SLACK = 0.1
# With shortlists, so many rounds at most are rough, while the gap is above this: none is the last.
ROUGH_ROUNDS, ROUGH_GAP = 8, 0.02
# If the objective rises by this share, a round has left out too much, and the slack doubles.
RISE = 1e-3
# Rows of up to this many columns are narrow.
NARROW = 32
# This share of the diagonal stands in for the rows that the sample for a Hessian misses.
UNSEEN = 0.03


class Round(NamedTuple):
    """Where a round began. It holds for every row and class, whatever the working set."""

    theta: Tensor
    violations: Tensor  # (P, 1, m)
    objective: Tensor  # (P, 1, 1)
    gap: Tensor  # (P, 1, 1), relative
    steps: Tensor  # (P,)


def solve_smoothed(
    features: Features, inputs: Inputs, options: Options, shards: Shards, callback: Callback | None
) -> Outputs:
    """The driver's method for a smoothing above 0. It solves a batch's problems one by one."""
    binary, found = options.method != "joint", []
    for place, (y, C, v, eps) in enumerate(zip(*inputs[1:5], strict=True)):
        weights, weight, bias = (part if part is None else part[place] for part in inputs[5:8])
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


def widths(binary: bool) -> tuple[float, ...]:
    return BINARY_WIDTHS if binary else WIDTHS


def schedule(problem: SmoothedProblem, vs: Sequence[float]) -> list[float]:
    """The v of each stage: ``vs`` and the widths above the least of them, the widest first."""
    wider = (width for width in widths(problem.binary) if width > min(vs))
    return sorted({*vs, *wider}, reverse=True)


@torch.inference_mode()
def stages(
    problem: SmoothedProblem, theta: Tensor, vs: Sequence[float], most_steps: float = math.inf
) -> Iterator[tuple[float, Tensor, int]]:
    """Each of the ``vs`` of a :func:`schedule`, its theta, and the steps so far."""
    steps, most_rounds = 0, BINARY_ROUNDS if problem.binary else JOINT_ROUNDS
    if has_shortlists(problem):
        most_rounds = SHORTLIST_ROUNDS if problem.planes < MANY_CLASSES else 1
    for v in vs:
        stage, theta = replace(problem, v=v), theta.clone()
        active = torch.arange(len(theta), device=theta.device)  # the problems that go on
        memory: Memory = ()
        for _ in range(most_rounds):
            working = full_pass(stage, theta[active], SLACK, True, _sample(problem))
            count = int(min(ROUND_STEPS, most_steps - steps))
            point, memory = minimise(
                working.evaluate, working.point, _inverse_hessian(working), memory, count
            )
            theta[active], steps = point.theta, steps + count
            gain = working.point.value - point.value  # none if all steps were too long
            gaining = (gain >= STAGE_GAIN * point.value) | (gain == 0)
            going = (gaining & (_gap(working, working.point)[1] > STAGE_GAP)).nonzero()[:, 0]
            if len(going) == 0:
                break
            if len(going) < len(active):
                stage, active = stage.select(going), active[going]
                memory = tuple(Pair(*(part[going] for part in pair)) for pair in memory)
        yield v, theta, steps


@torch.inference_mode()
def rounds(
    problem: SmoothedProblem, theta: Tensor, steps: int, most_steps: int, tol: float
) -> Iterator[tuple[Round, float]]:
    """The state and the widest gap before each round, until that is under ``tol``."""
    slack, before, far, count = SLACK, None, has_shortlists(problem), ROUND_STEPS
    memory: Memory = ()
    for number in itertools.count(1):
        working = full_pass(problem, theta, slack, far and steps < most_steps, _sample(problem))
        objective, gap = _gap(working, working.point)
        taken = torch.full((len(theta),), steps, device=theta.device)
        last_objective, last_gap = before or (objective, gap / LITTLE)
        changes = [gap.max(), (objective / last_objective).max(), gap.max() / last_gap.max()]
        widest, rise, widened = torch.stack(changes).tolist()
        yield Round(theta, working.violations, objective, gap, taken), widest
        if steps >= most_steps or math.isnan(widest) or (widest < tol and not working.rough):
            return
        far &= widest > ROUGH_GAP and number < ROUGH_ROUNDS
        slack *= 2 if rise > 1 + RISE else 1
        if problem.binary:  # its steps find the outliers themselves
            count = min(count + 1, MOST_ROUND_STEPS)
        elif widened > MUCH:
            count = max(count // 2, 1)
        elif widened < LITTLE:
            count = min(2 * count, MOST_ROUND_STEPS)
        count = min(count, most_steps - steps)
        point, memory = minimise(
            working.evaluate, working.point, _inverse_hessian(working), memory, count
        )
        theta, steps = point.theta, steps + count
        before = None if problem.binary else (objective, _gap(working, point)[1])
        del working  # before the next one is made


def _sample(problem: SmoothedProblem) -> Tensor | None:
    """The rows that a Hessian is read from, if they are narrow."""
    narrow = len(problem.basis.squares) <= NARROW + 1 and not has_shortlists(problem)
    return problem.basis.sample[0] if narrow else None


def _inverse_hessian(working: WorkingSet) -> Tensor:
    """An estimate: a diagonal ``(P, K, r + 1)``, or for narrow rows ``(P, K, r + 1, r + 1)``."""
    problem, basis = working.problem, working.problem.basis

    def diagonal(curvature: Tensor, share: float) -> Tensor:
        stiffness = hinge.stiffness(
            basis.shards.sum(curvature), problem.total_bound, problem.smoothing
        )
        entries = problem.penalty.addcmul(stiffness / basis.squares[-1], basis.squares, value=share)
        return torch.threshold_(entries, 0, 1)

    if _sample(problem) is None:
        return diagonal(working.curvature, 1).reciprocal_()
    _, columns, each = basis.sample
    weights = working.curvature * each
    hessian = basis.shards.sum((weights[:, :, None] * columns) @ columns.T).div_(problem.smoothing)
    hessian.diagonal(0, 2, 3).add_(diagonal(weights.sum(2, keepdim=True), UNSEEN))
    identity = torch.eye(len(columns), dtype=columns.dtype, device=columns.device)
    factor = torch.linalg.cholesky_ex(hessian).L
    half = torch.linalg.solve_triangular(
        factor, identity.expand_as(factor).contiguous(), upper=False
    )
    return half.mT @ half


def _gap(working: WorkingSet, point: Point) -> tuple[Tensor, Tensor]:
    """The objective, and the relative duality gap of the problem without the outliers.

    The slopes of the losses are feasible multipliers, and their gap is the squared gradient over
    twice the penalty. A free bias needs a gradient of 0, so what is left of that counts in full.
    """
    problem, gradient, kept = working.problem, point.gradient, point.value
    terms = gradient.square() / (2 * problem.penalty)
    if problem.anchor is None:
        terms[..., -1] = gradient[..., -1].abs()
    gap = terms.sum((1, 2), keepdim=True)
    outliers = torch.gt(working.violations, problem.v, out=torch.empty_like(problem.bounds))
    lost = problem.basis.shards.sum(dot(problem.bounds, outliers))
    if problem.binary:
        kept = kept - lost * hinge.huber_at(problem.v, problem.eps, problem.smoothing)
    lost *= problem.v - problem.eps
    return kept + lost, (gap / (kept.abs() + hinge.OUTLIER_SHARE * lost)).where(gap != 0, 0)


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
