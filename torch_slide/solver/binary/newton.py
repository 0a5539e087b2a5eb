"""One primal-dual Newton step on the augmented Lagrangian of ``accelerated.py``.

Its linear system is ``(diag(I, 0) + B' diag(weights / smoothing) B) d = r``, on the working set.
"""

import itertools
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.solver.binary.problem import FEW_ROWS, Problem, dot
from torch_slide.solver.binary.rows import WIDE, SignedRows, pack, packed, widest
from torch_slide.solver.matrix.features import BLOCK
from torch_slide.solver.matrix.precision import cast

# Up to this many features, the n x n system is quicker than even finding the rows for Woodbury's.
FEW_FEATURES = 48
# The largest system that is factored: 128 MB in float64.
FACTOR_LIMIT = 4096
# Sparse products are so cheap that conjugate gradients get the first try above this many features.
SPARSE_FEATURES = 256
# The relative residual at which conjugate gradients stop. The band changes with each step, so a
# closer solve would be wasted.
CG_TOLERANCE = 0.2
# The most iterations of one run, to bound a step's cost. Cut short, its step still descends.
CG_LIMIT = 200
# The preconditioner takes this share of the rows' diagonal. With fewer rows than features most
# eigenvalues are exactly 1, and the whole diagonal would scatter them.
DIAGONAL_SHARE = 0.01
# The diagonal grows by this many roundings, so that repeated rows or columns can be factored.
JITTER = 16
# Wide float32 rows are multiplied in float32, at twice the speed, while a bound on the rounding
# error is under this share of the penalty's curvature. Then it does not turn the step.
ROUNDING_SHARE = 0.1

# The step lengths tried. Those above 1 make up for rows that leave the band on the way. The tiny
# ones are for a nearly empty band, so with many rows they are tried only if the usual ones fail.
LENGTHS = (0.0, *(4.0**k for k in range(-17, -1)), 0.25, 0.5, 1.0, 2.0, 4.0)
USUAL_LENGTHS = (0.0, *LENGTHS[-6:])


class LinearSystem:
    """Solves by Cholesky on the features, by Woodbury on the rows, or by conjugate gradients."""

    def __init__(self, problem: Problem, *, exact: bool = False) -> None:
        self.problem, self.rows = problem, problem.rows
        self.iterate = self.rows.sparse and self.rows.n > SPARSE_FEATURES and not exact
        self.tolerance = torch.finfo(self.rows.dtype).eps ** 0.6 if exact else CG_TOLERANCE
        jitter = JITTER * torch.finfo(self.rows.precise).eps
        self.inflation = problem.penalised.new_full((1,), 1 + jitter)
        self.copy: tuple[SignedRows, Tensor, Tensor | None] | None = None
        self.wasted = 0  # iterations in runs of conjugate gradients that were cut short
        # The last Gram matrix, its weights, the type of its products, and its largest entry so far.
        self.gram: Tensor | None = None
        self.weights = problem.bounds
        self.gram_dtype = (
            self.rows.source if self.rows.n > WIDE and not exact else self.rows.precise
        )
        self.peak: Tensor | None = None

    def solve(
        self, weights: Tensor, smoothing: Tensor, right: Tensor, accuracy: Tensor | None = None
    ) -> Tensor:
        """``d (P, n + 1)``, by the cheapest way. ``accuracy`` is for :meth:`by_iteration`."""
        n = self.rows.n
        # Woodbury's system would need the rows of every process.
        many = self.problem.shards.group is not None or n <= min(FEW_FEATURES, weights.shape[1])
        count = None if many or self.iterate else widest(weights)
        if self.iterate or (n if count is None else min(n, count)) > FACTOR_LIMIT:
            return self.by_iteration(weights, smoothing, right, accuracy)
        # An updated Gram matrix costs little, so with one at hand Woodbury pays only later.
        if count is not None and count < (n if self.gram is None else n // 2):
            return self.by_rows(weights, smoothing, right)
        return self.by_features(weights, smoothing, right, count)

    def by_features(
        self, weights: Tensor, smoothing: Tensor, right: Tensor, count: int | None = None
    ) -> Tensor:
        """Factor the ``(n + 1) x (n + 1)`` matrix. ``count`` is ``widest(weights)``, if known."""
        matrix = self._gram(weights, smoothing, count) / smoothing.unsqueeze(2)
        diagonal = matrix.diagonal(0, 1, 2)
        torch.addcmul(self.problem.penalised, diagonal, self.inflation, out=diagonal)
        torch.threshold_(diagonal, 0, 1)  # with no bias, or no row in the band, its entry is 0
        return solve_positive(matrix, right.unsqueeze(2)).squeeze(2)

    def by_rows(self, weights: Tensor, smoothing: Tensor, right: Tensor) -> Tensor:
        """Factor Woodbury's ``|T| x |T|`` matrix, and eliminate the bias by a Schur complement.

        The step is a small difference of large vectors, so the products are in the precise type.
        """
        index, real = pack(weights)
        roots = (packed(weights, index, real) / smoothing).sqrt_()
        band, products = self.rows.band(index)
        matrix = (products * roots.unsqueeze(2)).mul_(roots.unsqueeze(1))
        matrix.diagonal(0, 1, 2).add_(1).mul_(self.inflation)
        plain = right * self.problem.penalised
        signs = band.last() * roots
        columns = torch.stack([band.margins(plain).mul_(roots), signs], 2)
        at_zero_bias, per_bias = solve_positive(matrix, columns).unbind(2)
        schur = dot(signs, per_bias)
        bias = (right[:, -1:] - dot(signs, at_zero_bias)) / torch.threshold_(schur, 0, 1)
        coefficients = torch.addcmul(at_zero_bias, per_bias, bias).mul_(roots)
        step = plain.sub_(band.transposed_times(coefficients))
        step[:, -1:] = bias
        return step

    def by_iteration(
        self, weights: Tensor, smoothing: Tensor, right: Tensor, accuracy: Tensor | None = None
    ) -> Tensor:
        """Preconditioned conjugate gradients, on products with the working rows alone.

        The residual falls to a share of ``right``, or of the root of ``accuracy`` if that is less.
        The bias is exact throughout, which in effect centres the features.
        """
        rows, weights = self._working_rows(weights)
        weights = (weights / smoothing).to(rows.dtype)
        total, penalised = self.problem.shards.sum, self.problem.penalised
        bias = (1 - penalised).expand_as(right)  # 1 at the bias, 0 at the weights
        # The bias's column of the matrix. Over its last entry, it holds the features' means.
        column = total(rows.transposed_times(weights * rows.last()))
        column = column.where(column[:, -1:] > 0, bias)
        means = column / column[:, -1:]
        inverse = penalised / (1 + DIAGONAL_SHARE * total(rows.diagonal(weights)))

        def precondition(residual: Tensor) -> Tensor:
            scaled = residual * inverse
            return scaled.addcmul_(bias, dot(means, scaled), value=-1)

        step = bias * (right[:, -1:] / column[:, -1:])
        residual = torch.addcmul(right, means, right[:, -1:], value=-1)
        direction = precondition(residual)
        size = dot(residual, direction)
        enough = size * self.tolerance**2
        if accuracy is not None:
            enough *= (accuracy / dot(right, right)).clamp_(max=1)
        going = size > enough
        for _ in range(CG_LIMIT):
            product = total(rows.normal(direction, weights)).addcmul_(direction, penalised)
            length = (size / dot(direction, product)).where(going, 0)
            step.addcmul_(direction, length)
            residual.addcmul_(product, length, value=-1)
            scaled = precondition(residual)
            size, previous = dot(residual, scaled), size
            if not (going := size > enough).any():
                return step
            direction = scaled.addcmul_(direction, (size / previous).nan_to_num_(0))
        self.wasted += CG_LIMIT
        order = min(rows.n, self.problem.shards.most(weights.shape[1], right.device))
        self.iterate &= self.wasted < order  # by then a factorisation would have been cheaper
        return step

    def _working_rows(self, weights: Tensor) -> tuple[SignedRows, Tensor]:
        """Rows that include all with a weight, and their weights. A copy serves while it fits."""
        size = widest(weights)
        if self.copy is not None:
            rows, index, real = self.copy
            some = packed(weights, index, real)
            fits = index.shape[1] <= 2 * size
            if fits and some.count_nonzero() == weights.count_nonzero():
                return rows, some
        if 4 * size > weights.shape[1]:  # a sparse copy is transposed, at the cost of many products
            return self.rows, weights
        index, real = pack(weights)
        self.copy = self.rows.restrict(index), index, real
        return self.copy[0], packed(weights, index, real)

    def _gram(self, weights: Tensor, smoothing: Tensor, count: int | None) -> Tensor:
        """``B' diag(weights) B``, updated by the rows that entered and left."""
        rows, gram, part = self.rows, None, weights
        # With few features, a fresh product costs less than finding those rows.
        if self.gram is not None and rows.n > FEW_FEATURES:
            change = weights - self.weights
            if widest(change) < (widest(weights) if count is None else count):
                gram, part = self.gram, change
        added = rows.gram(part, self.gram_dtype)
        self.gram, self.weights = added if gram is None else gram.add_(added), weights
        if self.gram_dtype != rows.precise and self._too_rough(self.gram, smoothing, gram is None):
            self.gram_dtype = rows.precise
            self.gram = rows.gram(weights, self.gram_dtype)
        return self.problem.shards.sum(self.gram)

    def _too_rough(self, gram: Tensor, smoothing: Tensor, fresh: bool) -> bool:
        """Whether rounding could turn the step. Rows that have left leave their errors behind.

        The entries' errors are independent, so their matrix has about sqrt(n) times their size.
        """
        peak = gram.diagonal(0, 1, 2)[:, :-1].amax(1, keepdim=True)
        self.peak = peak if fresh or self.peak is None else peak.maximum(self.peak)
        error = self.peak * (self.rows.n**0.5 * torch.finfo(self.gram_dtype).eps)
        return not (error < ROUNDING_SHARE * smoothing).all()


def solve_positive(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve a positive definite system by Cholesky, with no host read."""
    factor = torch.linalg.cholesky_ex(matrix)[0]
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


class Iterate(NamedTuple):
    """Where P problems stand. Multipliers are fractions of their bounds, from 0 to 1."""

    theta: Tensor  # (P, n + 1): w and b
    slack: Tensor  # (P, k): target - B theta
    dual: Tensor  # (P, k): Newton's estimate of the next multipliers
    multipliers: Tensor  # (P, k): those of the augmented Lagrangian
    smoothing: Tensor  # (P, 1): the width of the band; the paper's delta is bounds / smoothing


class Gradient(NamedTuple):
    """Minus the gradient of the augmented Lagrangian in ``theta``, and the terms it is made of."""

    bounds: Tensor  # with 0 for the outliers
    shifted: Tensor  # multipliers + slack / smoothing
    prox: Tensor  # `shifted`, clamped to [0, 1]
    alpha: Tensor  # prox * bounds
    regular: Tensor  # the part of `value` from the penalty and the screened rows
    value: Tensor


def centred(problem: Problem, theta: Tensor, smoothing: Tensor) -> Iterate:
    """The state at ``theta`` whose band is centred on the kink."""
    slack = problem.slack(theta)
    half = slack.new_full((len(slack), 1), 0.5).expand_as(slack)
    dual = torch.addcdiv(half, slack, cast(smoothing, slack.dtype)).clamp_(0, 1)
    return Iterate(theta, slack, dual, half, smoothing)


def prox(state: Iterate) -> Tensor:
    smoothing = cast(state.smoothing, state.slack.dtype)
    return torch.addcdiv(state.multipliers, state.slack, smoothing).clamp_(0, 1)


def gradient(problem: Problem, state: Iterate, cap: Tensor) -> Gradient:
    """Rows with a slack above ``cap`` are the outliers."""
    slack = state.slack
    bounds = torch.le(slack, cap, out=torch.empty_like(slack)).mul_(problem.bounds)
    shifted = torch.addcdiv(state.multipliers, slack, cast(state.smoothing, slack.dtype))
    prox = shifted.clamp(0, 1)
    alpha = prox * bounds
    regular = torch.addcmul(problem.screened, state.theta, problem.penalised, value=-1)
    return Gradient(
        bounds, shifted, prox, alpha, regular, problem.transposed_times(alpha).add_(regular)
    )


class Grid(NamedTuple):
    """L step lengths, in the shapes that the line search needs."""

    lengths: Tensor  # (1, L)
    stack: Tensor  # (L, 1, 1), in the type of the rows
    spacing: Tensor  # (L, 1): from each to the next; 0 for the last
    falls: Tensor  # (L, L): a product with it takes the next value from each

    @classmethod
    def of(cls, values: tuple[float, ...], problem: Problem) -> "Grid":
        spacing = [after - before for before, after in itertools.pairwise(values)]
        lengths, gaps = problem.target.new_tensor([values, [*spacing, 0]]).split(1)
        falls = torch.eye(len(values), dtype=lengths.dtype, device=lengths.device)
        falls.diagonal(-1).fill_(-1)
        return cls(lengths, cast(lengths, problem.rows.dtype).view(-1, 1, 1), gaps.T, falls)


class Newton:
    """Steps on one problem. It keeps only what makes the next linear system cheaper."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.system = problem, LinearSystem(problem)
        self.penalised = problem.penalised.unsqueeze(1)
        few = problem.shards.group is None and problem.bounds.numel() <= FEW_ROWS
        tried = [LENGTHS] if few else [USUAL_LENGTHS, LENGTHS]
        self.grids = [Grid.of(lengths, problem) for lengths in tried]
        self.tiny = torch.finfo(problem.target.dtype).tiny

    def step(
        self, state: Iterate, at: Gradient, active: Tensor | None, accuracy: Tensor | None = None
    ) -> tuple[Iterate, Tensor, Tensor]:
        """Move the ``active`` problems, or all. Also return the step's gain, an estimate of how
        far they were above the minimum, and its length."""
        dtype = state.slack.dtype
        # The prox's secant from the dual iterate: 1 in the band, 0 where both are at one bound.
        slope = (at.prox - state.dual).div_(at.shifted - state.dual).nan_to_num_(1)
        direction = self.system.solve(slope * at.bounds, state.smoothing, at.value, accuracy)
        direction.nan_to_num_(0, 0, 0)
        if active is not None:
            direction.mul_(active)
        margins = self.problem.rows.margins(direction)
        rates = margins / cast(state.smoothing, dtype)
        length, descent = self._line_search(at, direction, margins, rates)
        theta = torch.addcmul(state.theta, direction, length)
        gain = length.clamp(min=1).mul_(descent)
        share = cast(length, dtype)
        slack = torch.addcmul(state.slack, margins, share, value=-1)
        dual = torch.addcmul(at.prox, slope, rates, value=-1).clamp_(0, 1)
        dual = state.dual.lerp(dual, share.clamp(max=1))
        return Iterate(theta, slack, dual, state.multipliers, state.smoothing), gain, length

    def _line_search(
        self, at: Gradient, direction: Tensor, margins: Tensor, rates: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The best length along ``direction``, and the rate of descent at length 0.

        The outliers are held fixed, so the function is convex and a step cannot jump a ridge into
        another valley. Its derivative is taken on a grid, and interpolated to its zero.
        """
        start = dot(direction, at.regular)
        curvature = (direction * direction).mm(self.penalised)
        weighted = margins * at.bounds
        for grid in self.grids:
            descents = self.problem.shards.sum(_loss_descents(grid, at.shifted, rates, weighted))
            descents.add_(start).addcmul_(grid.lengths, curvature, value=-1)
            if grid is self.grids[-1] or not (descents[:, 1] < 0).any():
                break
        # Each interval counts for the share of it in which the function still falls.
        drops = descents.mm(grid.falls).clamp_(min=self.tiny)
        return (descents / drops).clamp_(0, 1).mm(grid.spacing), descents[:, :1]


def _loss_descents(grid: Grid, shifted: Tensor, rates: Tensor, weighted: Tensor) -> Tensor:
    """How fast this process's smoothed loss falls at each length of the grid, ``(P, L)``."""
    problems, rows = rates.shape
    size = BLOCK // (grid.stack.shape[0] * problems) + 1
    if rows > size:
        blocks = zip(*(part.split(size, 1) for part in (shifted, rates, weighted)), strict=True)
        return reduce(Tensor.add_, (_loss_descents(grid, *block) for block in blocks))
    prox = torch.addcmul(shifted, grid.stack, rates, value=-1).clamp_(0, 1)
    if problems == 1:
        return cast(weighted.mm(prox.squeeze(1).T), grid.lengths.dtype)
    return cast(weighted.unsqueeze(1).bmm(prox.permute(1, 2, 0)).squeeze(1), grid.lengths.dtype)
