"""One primal-dual Newton step on the augmented Lagrangian of ``accelerated.py``.

Its linear system is ``(diag(I, 0) + B' diag(weights / smoothing) B) d = r``, on the working set.
"""

import operator
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slide.solver.binary import host
from torch_slide.solver.binary.problem import FEW_ROWS, Problem, dot
from torch_slide.solver.binary.rows import WIDE, SignedRows, pack, packed, widest
from torch_slide.solver.matrix.features import BLOCK
from torch_slide.solver.matrix.precision import cast
from torch_slide.solver.matrix.products import solve_factored

# Up to this many features, the n x n system is quicker than even finding the rows for Woodbury's.
FEW_FEATURES = 48
# The largest system that is factored: 128 MB in float64.
FACTOR_LIMIT = 4096
# Sparse products are so cheap that conjugate gradients get the first try above this many features.
SPARSE_FEATURES = 256
# The relative residual at which conjugate gradients stop. The band changes with each step, so a
# closer solve would be wasted.
CG_TOLERANCE = 0.3
# The most iterations of one run, to bound a step's cost. Cut short, its step still descends.
CG_LIMIT = 200
# The preconditioner takes this share of the rows' diagonal. With fewer rows than features most
# eigenvalues are exactly 1, and the whole diagonal would scatter them.
DIAGONAL_SHARE = 0.02
# The diagonal grows by this many roundings, so that repeated rows or columns can be factored.
JITTER = 16
# Wide float32 rows are multiplied in float32, at twice the speed, while a bound on the rounding
# error is under this share of the penalty's curvature. Then it does not turn the step.
ROUNDING_SHARE = 0.1

# The step lengths tried. The last makes up for rows that leave the band on the way. The tiny ones
# are for a nearly empty band, and are tried only if the others are all too long.
LENGTHS = 0.0, 0.125, 0.5, 1.0, 2.0
ALL_LENGTHS = 0.0, *(8.0**k for k in range(-11, -1)), *LENGTHS[1:]


class LinearSystem:
    """Solves by Cholesky on the features, by Woodbury on the rows, or by conjugate gradients."""

    def __init__(self, problem: Problem, *, exact: bool = False) -> None:
        self.problem, self.rows = problem, problem.rows
        self.iterate = self.rows.sparse and self.rows.n > SPARSE_FEATURES and not exact
        self.tolerance = torch.finfo(self.rows.dtype).eps ** 0.6 if exact else CG_TOLERANCE
        self.inflation = 1 + JITTER * torch.finfo(self.rows.precise).eps
        # With few features, a fresh Gram matrix costs less than finding the rows that changed.
        self.narrow = self.rows.n <= FEW_FEATURES or problem.xp is host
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
        many = self.problem.shards.group is not None or (self.narrow and n <= weights.shape[1])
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
        xp = self.problem.xp
        matrix = self._gram(weights, smoothing, count) / smoothing[:, None]
        diagonal = xp.diagonal(matrix, 0, 1, 2)
        diagonal *= self.inflation
        diagonal += self.problem.penalised
        xp.threshold_(diagonal, 0, 1)  # with no bias, or no row in the band, its entry is 0
        solve = solve_positive if xp is torch else xp.solve_positive
        return solve(matrix, right[..., None])[..., 0]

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
        if self.gram is not None and not self.narrow:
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
    return solve_factored(torch.linalg.cholesky_ex(matrix)[0], right)


class Iterate(NamedTuple):
    """Where P problems stand."""

    theta: Tensor  # (P, n + 1): w and b
    slack: Tensor  # (P, k): target - B theta
    dual: Tensor  # (P, k): Newton's estimate of the multipliers, as fractions of their bounds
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
    dual = slack / cast(smoothing, slack.dtype)
    dual += 0.5
    return Iterate(theta, slack, problem.xp.clamp_(dual, 0.0, 1.0), smoothing)


def gradient(problem: Problem, state: Iterate, multipliers: Tensor, cap: Tensor) -> Gradient:
    """Rows with a slack above ``cap`` are the outliers."""
    (theta, slack, _, smoothing), xp = state, problem.xp
    bounds = xp.le(slack, cap, out=xp.empty_like(slack))
    bounds *= problem.bounds
    shifted = xp.addcdiv(multipliers, slack, cast(smoothing, slack.dtype))
    prox = shifted.clip(0.0, 1.0)
    alpha = prox * bounds
    regular = xp.addcmul(problem.screened, theta, problem.penalised, value=-1)
    value = problem.transposed_times(alpha) + regular
    return Gradient(bounds, shifted, prox, alpha, regular, value)


class LineSearch:
    """The zero of a derivative along a direction, interpolated on a grid of L step lengths."""

    def __init__(self, lengths: tuple[float, ...], problem: Problem) -> None:
        self.problem, like = problem, problem.target
        table = problem.xp.asarray(_table(lengths), dtype=like.dtype, device=like.device)
        self.lengths, self.gaps, self.falls = table[:1], table[1:2].T, table[2:]
        self.stack = cast(-self.lengths, problem.bounds.dtype).reshape(-1, 1, 1)
        self.tiny = torch.finfo(problem.rows.precise).tiny

    def __call__(
        self, start: Tensor, curvature: Tensor, shifted: Tensor, rates: Tensor, weighted: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The best length ``(P, 1)``, and how fast the function falls at each, ``(P, L)``."""
        xp, descents = self.problem.xp, self._of_loss(shifted, rates, weighted)
        descents = self.problem.shards.sum(descents) + start
        descents = xp.addcmul(descents, self.lengths, curvature, value=-1)
        # Each interval counts for the share of it in which the function still falls.
        drops = xp.clamp_(descents @ self.falls, self.tiny, None)
        return xp.clamp_(descents / drops, 0.0, 1.0) @ self.gaps, descents

    def _of_loss(self, shifted: Tensor, rates: Tensor, weighted: Tensor) -> Tensor:
        (problems, rows), xp = rates.shape, self.problem.xp
        size = BLOCK // (len(self.stack) * problems) + 1
        if rows > size:
            runs = (slice(first, first + size) for first in range(0, rows, size))
            parts = (self._of_loss(shifted[:, s], rates[:, s], weighted[:, s]) for s in runs)
            return reduce(operator.iadd, parts)
        prox = xp.clamp_(xp.addcmul(shifted, self.stack, rates), 0.0, 1.0)
        if problems == 1:
            return cast(weighted @ prox[:, 0].T, self.lengths.dtype)
        return cast(weighted.unsqueeze(1).bmm(prox.permute(1, 2, 0)).squeeze(1), self.lengths.dtype)


@cache
def _table(lengths: tuple[float, ...]) -> list[list[float]]:
    """The lengths, the gaps after them, and a matrix that takes the next value from each."""
    falls = np.eye(len(lengths)) - np.eye(len(lengths), k=-1)
    return np.vstack([lengths, np.diff(lengths, append=lengths[-1]), falls]).tolist()


class Newton:
    """Steps on a problem. It keeps only what makes the next linear system cheaper.

    Its operands are of the kind of ``self.problem``, which is ``problem.on_host()``.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem.on_host()
        self.system = LinearSystem(self.problem)
        # On few rows of a device, the tiny lengths cost less than asking whether they are needed.
        alone = self.problem.xp is torch and problem.shards.group is None
        self.eager = alone and problem.bounds.numel() <= FEW_ROWS
        self.search = LineSearch(ALL_LENGTHS if self.eager else LENGTHS, self.problem)

    @cached_property
    def fine_search(self) -> LineSearch:
        return LineSearch(ALL_LENGTHS, self.problem)

    def step(
        self, state: Iterate, at: Gradient, active: Tensor | None, accuracy: Tensor | None = None
    ) -> tuple[Iterate, Tensor, Tensor]:
        """Move the ``active`` problems, or all. Also return the step's gain, an estimate of how
        far they were above the minimum, and the share of a full step that they took.

        The outliers are held fixed, so the function is convex and a step cannot jump a ridge into
        another valley.
        """
        (theta, slack, dual, smoothing), problem, xp = state, self.problem, self.problem.xp
        # The prox's secant from the dual iterate: 1 in the band, 0 where both are at one bound.
        slope = at.prox - dual
        slope /= at.shifted - dual
        xp.nan_to_num_(slope, 1)
        direction = self.system.solve(slope * at.bounds, smoothing, at.value, accuracy)
        xp.nan_to_num_(direction, 0, 0, 0)
        if active is not None:
            direction *= active
        margins = problem.rows.margins(direction)
        rates = margins / cast(smoothing, slack.dtype)
        start, curvature = dot(direction, at.regular), dot(direction * problem.penalised, direction)
        line = start, curvature, at.shifted, rates, margins * at.bounds
        length, descents = self.search(*line)
        if not self.eager and xp.count_nonzero(descents[:, 1] < 0):
            length, _ = self.fine_search(*line)
        share = length.clip(None, 1.0)
        full = xp.clamp_(xp.addcmul(at.prox, slope, rates, value=-1), 0.0, 1.0)
        theta = xp.addcmul(theta, direction, length)
        slack = xp.addcmul(slack, margins, cast(length, slack.dtype), value=-1)
        dual = xp.lerp(dual, full, cast(share, slack.dtype))
        return Iterate(theta, slack, dual, smoothing), descents[:, :1], share
