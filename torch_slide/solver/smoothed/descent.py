"""How the smoothed problem is solved: rounds of a full pass and a few L-BFGS steps.

A row that is given up on stops pulling, so early mistakes stay. A solve therefore passes through
the wider of its :func:`widths` first, each from the one before. The folds of a search and the model
of all rows both go through :func:`stages`; the latter then goes on until it is certified.

The steps start from an estimate of the Hessian: for narrow rows a matrix for each class, which
makes them nearly Newton's, and else a diagonal in the coordinates of the basis.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.solver import hinge
from torch_slide.solver.lbfgs import Memory, Pair, Point, dot, minimise
from torch_slide.solver.smoothed.problem import SmoothedProblem
from torch_slide.solver.smoothed.working_set import WorkingSet, full_pass, has_shortlists

# At 2 an outlier is a row that is wrong by a whole margin, and at 1 any misclassified row.
WIDTHS = (2.0, 1.5, 1.0)
# A rare class among flipped labels leaves one plane nearly constant, with all of the class at
# a t near 1.8. A width just under that keeps its likeliest rows, from which the plane recovers.
# At 1, no misclassified row could correct the plane, which would only entrench its mistakes.
BINARY_WIDTHS = (2.0, 1.75, 1.35)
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
