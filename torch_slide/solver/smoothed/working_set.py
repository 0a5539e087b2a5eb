"""The smoothed objective, block by block: a full pass, and the working set that it leaves.

With few classes, a step scores every class of every row. With many, a row ties with hardly any
of them. On a CPU, a step then skips the outliers and the rows well clear of the margin, and scores
a shortlist of classes for each other row. What it skips has no gradient where the pass was made.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide._core.classes import ABSENT
from torch_slide.solver import hinge
from torch_slide.solver.basis import Block, block_scores, block_transposed
from torch_slide.solver.lbfgs import Point, dot
from torch_slide.solver.matrix.blocks import slices
from torch_slide.solver.matrix.features import csr
from torch_slide.solver.matrix.products import largest, quick_scores
from torch_slide.solver.smoothed.problem import SmoothedProblem

# A shortlist's rivals. On 150 classes of intents, 99% of the rows tie with 7 or fewer.
RIVALS = 12
# Up to this many classes, one dense product is quicker than gathering a shortlist's scores.
FEW_CLASSES = 32


class AllClasses(NamedTuple):
    """A block of rows that is scored against every plane."""

    rows: slice | Tensor
    labels: Tensor  # (P or 1, 1, rows): class indices, or the signs of one plane
    bounds: Tensor  # (P, 1, rows): the slope of each row's loss; with K planes, 0 for an outlier

    def scores(self, X: Block, planes: Tensor) -> Tensor:
        return block_scores(X, planes)

    def transposed(self, X: Block, slopes: Tensor, width: int) -> Tensor:
        return block_transposed(X, slopes, width)

    def by_class(self, values: Tensor) -> Tensor:
        """``(P, K, 1)``: each class's sum of ``values``, which have the shape of the scores."""
        return values.sum(2, keepdim=True)


class Pairs(NamedTuple):
    """Pairs of a row and a class, sorted by one of the two, as in a compressed sparse matrix."""

    starts: Tensor  # where the pairs of each row, or of each class, begin; and their end
    partners: Tensor  # each pair's other member
    places: Tensor  # each pair's place in the flattened scores

    @classmethod
    def of(cls, keys: Tensor, count: int, partners: Tensor, places: Tensor) -> "Pairs":
        every = torch.arange(count + 1, dtype=keys.dtype, device=keys.device)
        return cls(torch.searchsorted(keys, every, out_int32=True), partners, places)


class Shortlists(NamedTuple):
    """Some rows of a block of one problem, each scored against its own class and a few rivals.

    Scores have the shape ``(1, RIVALS + 1, listed rows)``, with the own class first. Only the pairs
    of a row and a class are computed, and the places that are left over never win.
    """

    rows: slice
    labels: Tensor  # (1, 1, listed rows), all 0
    bounds: Tensor  # (1, 1, listed rows)
    # Each product is quickest if its result is written in order, so the pairs come in two orders.
    by_row: Pairs  # the partners are classes
    by_column: Pairs  # by class: the partners are rows of the block

    @classmethod
    def of(
        cls, rows: slice, listed: Tensor, bounds: Tensor, lists: Tensor, used: Tensor, count: int
    ) -> "Shortlists":
        """For the block's ``listed`` rows: the ``used`` entries of their ``lists`` of classes."""
        row, slot = used.nonzero().unbind(1)
        classes, order = (row * count + lists[row, slot]).sort()  # CSR wants its columns sorted
        owners, classes = listed.index_select(0, row).int(), (classes % count).int()
        places = (slot[order] * len(listed) + row).int()
        by_row = Pairs.of(owners, rows.stop - rows.start, classes, places)
        classes, order = classes.sort(stable=True)
        by_column = Pairs.of(classes, count, *(a.index_select(0, order) for a in (owners, places)))
        labels = torch.zeros_like(listed)[None, None]
        return cls(rows, labels, bounds[None, None], by_row, by_column)

    def scores(self, X: Block, planes: Tensor) -> Tensor:
        assert isinstance(X, Tensor)
        (starts, classes, places), (weight, bias) = self.by_row, _weight_and_bias(X, planes)
        biases = csr(starts, classes, bias.index_select(0, classes), len(weight))
        values = torch.sparse.sampled_addmm(biases, X, weight.T).values()
        scores = values.new_full((1, RIVALS + 1, self.labels.shape[2]), 10 * ABSENT)
        scores.view(-1).index_copy_(0, places.long(), values)
        return scores

    def transposed(self, X: Block, slopes: Tensor, width: int) -> Tensor:
        assert isinstance(X, Tensor)
        starts, owners, places = self.by_column
        amounts = slopes.view(-1).index_select(0, places)
        sums = F.embedding_bag(owners, X, starts[:-1], mode="sum", per_sample_weights=amounts)[None]
        return sums if X.shape[1] == width else torch.cat([sums, self.by_class(slopes)], 2)

    def by_class(self, values: Tensor) -> Tensor:
        starts, _, places = self.by_column
        return F.embedding_bag(places, values.view(-1, 1), starts[:-1], mode="sum")[None]


def _weight_and_bias(X: Tensor, planes: Tensor) -> tuple[Tensor, Tensor]:
    """Of one problem. Where X has a column of ones, the bias is among the weights."""
    return planes[0, :, : X.shape[1]], planes[0, :, -1] * (X.shape[1] < planes.shape[2])


class Objective:
    """Adds up the objective and its gradient at ``theta``, over the blocks that it is given.

    With K planes the outliers are left out, as the blocks' bounds say. With one plane they are
    found anew at each theta, and cost ``h(v)``, which keeps the objective continuous. A ``rough``
    objective projects onto the simplex only approximately.
    """

    def __init__(self, problem: SmoothedProblem, theta: Tensor, rough: bool) -> None:
        self.problem, self.theta, self.rough = problem, theta, rough
        self.planes = problem.basis.for_blocks(theta)
        self.sums: list[Tensor] = []

    def add(
        self, block: AllClasses | Shortlists, X: Block, scores: Tensor, curved: bool = False
    ) -> Tensor | None:
        """It may overwrite the ``scores``. If ``curved``, it returns their curvatures."""
        problem = self.problem
        if problem.binary:
            value, slopes, curvatures = hinge.huber(
                scores,
                block.labels,
                block.bounds,
                problem.v,
                problem.eps,
                problem.smoothing,
                curved,
            )
        else:
            labels = block.labels.expand(block.bounds.shape)
            values, shares = hinge.prox(
                scores, labels, problem.eps, problem.smoothing, rough=self.rough
            )
            value = dot(values.add_(1 - problem.eps - problem.smoothing / 2), block.bounds)
            curvatures = hinge.curvatures(shares, block.bounds) if curved else None
            slopes = hinge.slopes(shares, labels, block.bounds)
        parts = [value, block.transposed(X, slopes, self.planes.shape[2])]
        self.sums = list(map(Tensor.add_, self.sums, parts)) or parts
        return curvatures

    def point(self) -> Point:
        problem, basis, theta = self.problem, self.problem.basis, self.theta
        loss, gradient = self.sums or (theta.new_zeros(len(theta), 1, 1), 0 * self.planes)
        away = theta if problem.anchor is None else theta - problem.anchor
        drawn = away * problem.penalty
        value = basis.shards.sum(loss).add_(dot(away, drawn), alpha=0.5)
        return Point(theta, value, basis.from_blocks(gradient).add_(drawn))


class WorkingSet(NamedTuple):
    """What a full pass found."""

    problem: SmoothedProblem
    blocks: list[AllClasses | Shortlists]
    point: Point
    violations: Tensor  # (P, 1, m)
    curvature: Tensor  # (P, K, 1), of all rows; or (P, K, rows), of some
    rough: bool  # whether the pass cut corners, and so certifies nothing

    def evaluate(self, theta: Tensor) -> Point:
        objective = Objective(self.problem, theta, self.rough)
        for block in self.blocks:
            X = self.problem.basis.block(block.rows)
            objective.add(block, X, block.scores(X, objective.planes))
        return objective.point()


def has_shortlists(problem: SmoothedProblem) -> bool:
    """Whether its steps use shortlists. It must then be one problem. A GPU is quicker without."""
    return problem.planes > FEW_CLASSES and not problem.basis.sparse and problem.weights.is_cpu


def full_pass(
    problem: SmoothedProblem, theta: Tensor, slack: float, rough: bool, sample: Tensor | None
) -> WorkingSet:
    """The working set at ``theta``. It has the rows and rivals within ``slack`` of a share.

    The curvature is that of each row of the ``sample``, or without one the sum over all rows.
    """
    basis, objective = problem.basis, Objective(problem, theta, rough)
    labels, bounds = problem.signs if problem.binary else problem.labels, problem.bounds
    blocks: list[AllClasses | Shortlists] = []
    violations, curvatures, crowded = [], [], []

    def add(block: AllClasses | Shortlists, X: Block, scores: Tensor | None = None) -> None:
        scores = block.scores(X, objective.planes) if scores is None else scores
        each = objective.add(block, X, scores, curved=True)
        assert each is not None
        blocks.append(block)
        if sample is None:
            curvatures.append(block.by_class(each))
        elif len(runs) == 1:
            curvatures.append(each.index_select(2, sample))
        else:
            inside = sample[(sample >= rows.start) & (sample < rows.stop)]
            curvatures.append(each.index_select(2, inside - rows.start))

    runs = basis.slices(len(theta) * problem.planes)
    for rows in runs:
        X = basis.block(rows)
        own, kept = (labels, bounds) if len(runs) == 1 else (labels[..., rows], bounds[..., rows])
        if has_shortlists(problem):
            assert isinstance(X, Tensor)
            shortlists, left_over, t = _shortlists(objective, rows, X, slack)
            crowded.append(left_over)
            if len(shortlists.by_row.places):
                add(shortlists, X)
        else:
            scores = block_scores(X, objective.planes)
            t = hinge.violations(scores, own)
            kept = kept if problem.binary else kept * (t <= problem.v)
            add(AllClasses(rows, own, kept), X, scores)
        violations.append(t)
    if crowded and len(every := torch.cat(crowded)):
        for run in slices(len(every), max(objective.planes.shape), theta.device):
            some = every[run]
            add(AllClasses(some, labels[..., some], bounds[..., some]), basis.block(some))
    curvature = torch.cat(curvatures or [0 * theta[..., :1]], 2)
    curvature = curvature.sum(2, keepdim=True) if sample is None else curvature
    t = torch.cat(violations, 2)
    return WorkingSet(problem, blocks, objective.point(), t, curvature, rough)


def _shortlists(
    objective: Objective, rows: slice, X: Tensor, slack: float
) -> tuple[Shortlists, Tensor, Tensor]:
    """Of a run of rows: the shortlists, the rows that are too crowded for one, and all t.

    Rows of no weight, such as those that a fold holds out, are not scored, and get a t of 0.
    """
    problem, all_bounds = objective.problem, objective.problem.bounds[0, 0, rows]
    counted = all_bounds.nonzero()[:, 0]
    labels, bounds = problem.labels[0, 0, rows][counted, None], all_bounds[counted]
    some = X if len(counted) == len(X) else X.index_select(0, counted)
    scores = quick_scores(some, *_weight_and_bias(X, objective.planes), objective.rough)
    own = scores.gather(1, labels).to(bounds.dtype)
    t = 1 - own[:, 0] + scores.scatter_(1, labels, -math.inf).amax(1)
    near = ((t > problem.eps - slack) & (t <= problem.v)).nonzero()[:, 0]
    best, rivals = largest(scores, RIVALS, near)
    listed = torch.cat([own[near], best.to(own.dtype)], 1).T.contiguous()
    first = torch.zeros_like(near)[None, None]
    shares = hinge.prox(listed[None], first, problem.eps, problem.smoothing).shares[0]
    # A rival has a share if it scores above this level. If all listed ones have, others may too.
    level = (listed[1:] - problem.smoothing * shares[1:]).amax(0)
    level = torch.maximum(level, listed[0] - 1 + problem.eps)
    used, crowded = listed > level - slack, shares[1:].amin(0) > 0
    used[0] = True
    lists, bounds = torch.cat([labels[near], rivals], 1), bounds[near] * ~crowded
    block = Shortlists.of(rows, counted[near], bounds, lists, (used & ~crowded).T, problem.planes)
    violations = torch.zeros_like(all_bounds).index_copy_(0, counted, t)
    return block, counted[near[crowded]] + rows.start, violations[None, None]
