"""The working set's linear system, ``(diag(I, 0) + B' diag(weights / softness) B) d = r``."""

import torch
from torch import Tensor

from torch_slide.solver.binary.problem import Problem, dot
from torch_slide.solver.binary.rows import Rows, pack, packed, widest

# Up to this many features, the n x n system is quicker than even finding the rows for Woodbury's.
FEW_FEATURES = 48
# The largest system that is factored: 128 MB in float64.
FACTOR_LIMIT = 4096
# Sparse products are so cheap that conjugate gradients get the first try above this many features.
SPARSE_FEATURES = 256
# The relative residual of conjugate gradients that is enough for a Newton step.
CG_TOLERANCE = 0.2
# The most iterations of one run. Cut short, its step still descends.
CG_LIMIT = 200
# The preconditioner takes this share of the rows' diagonal. With fewer rows than features most
# eigenvalues are exactly 1, and the whole diagonal would scatter them.
DIAGONAL_SHARE = 0.01


class LinearSystem:
    """Solves by Cholesky on the features, by Woodbury on the rows, or by conjugate gradients."""

    def __init__(self, problem: Problem, *, exact: bool = False) -> None:
        self.problem, self.rows = problem, problem.rows
        self.iterate = self.rows.sparse and self.rows.n > SPARSE_FEATURES and not exact
        self.tolerance = torch.finfo(self.rows.dtype).eps ** 0.6 if exact else CG_TOLERANCE
        self.jitter = 16 * torch.finfo(self.rows.precise).eps
        self.gram: Tensor | None = None
        self.copy: tuple[Rows, Tensor, Tensor | None] | None = None
        self.weights, self.wasted = problem.bounds, 0

    def solve(
        self, weights: Tensor, softness: Tensor, right: Tensor, accuracy: Tensor | None = None
    ) -> Tensor:
        """``d (P, n + 1)``, by the cheapest way. ``accuracy`` is for :meth:`by_iteration`."""
        n = self.rows.n
        # Woodbury's system would need the rows of every process.
        many = self.problem.shards.group is not None or n <= min(FEW_FEATURES, weights.shape[1])
        count = n if many or self.iterate else widest(weights)
        if self.iterate or min(n, count) > FACTOR_LIMIT:
            return self.by_iteration(weights, softness, right, accuracy)
        # An updated Gram matrix costs little, so with one at hand Woodbury pays only later.
        few = count < (n if self.gram is None else n // 2)
        return (self.by_rows if few else self.by_features)(weights, softness, right)

    def by_features(self, weights: Tensor, softness: Tensor, right: Tensor) -> Tensor:
        """Factor the ``(n + 1) x (n + 1)`` matrix."""
        matrix = self._gram(weights) / softness.unsqueeze(2)
        diagonal = matrix.diagonal(0, 1, 2)
        diagonal.add_(self.problem.penalised).add_(diagonal, alpha=self.jitter)
        diagonal.masked_fill_(diagonal.logical_not(), 1)
        return solve_positive(matrix, right.unsqueeze(2)).squeeze(2)

    def by_rows(self, weights: Tensor, softness: Tensor, right: Tensor) -> Tensor:
        """Factor Woodbury's ``|T| x |T|`` matrix, and eliminate the bias by a Schur complement."""
        index, real = pack(weights)
        roots = (packed(weights, index, real) / softness).sqrt()
        matrix = self.rows.row_gram(index)
        matrix.mul_(roots[:, :, None]).mul_(roots[:, None, :])
        matrix.diagonal(0, 1, 2).add_(1).mul_(1 + self.jitter)
        plain = right * self.problem.penalised
        signs = self.rows.last().gather(1, index) * roots
        columns = torch.stack([self.rows.margins(plain).gather(1, index) * roots, signs], 2)
        forced, free = solve_positive(matrix, columns).unbind(2)
        schur = dot(signs, free)
        bias = (right[:, -1:] - dot(signs, forced)) / torch.where(schur > 0, schur, 1)
        forces = torch.addcmul(forced, free, bias).mul_(roots).to(weights.dtype)
        step = plain.sub_(self.rows.pull(torch.zeros_like(weights).scatter_add_(1, index, forces)))
        step[:, -1:] = bias
        return step

    def by_iteration(
        self, weights: Tensor, softness: Tensor, right: Tensor, accuracy: Tensor | None = None
    ) -> Tensor:
        """Preconditioned conjugate gradients, on products with the working rows alone.

        The residual falls to a share of ``right``, or of the root of ``accuracy`` if that is less.
        The bias is exact throughout, which in effect centres the features.
        """
        rows, weights = self._working_rows(weights)
        weights = (weights / softness).to(rows.dtype)
        total, penalised = self.problem.shards.sum, self.problem.penalised
        bias = (1 - penalised).expand_as(right)  # 1 at the bias, 0 at the weights
        # The bias's column of the matrix. Over its last entry, it holds the features' means.
        column = total(rows.pull(weights * rows.last()))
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

    def _working_rows(self, weights: Tensor) -> tuple[Rows, Tensor]:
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

    def _gram(self, weights: Tensor) -> Tensor:
        """``B' diag(weights) B``, updated by the rows that entered and left."""
        # With few features, a fresh product costs less than finding those rows.
        gram, part = None, weights
        if self.gram is not None and self.rows.n > FEW_FEATURES:
            change = weights - self.weights
            if widest(change) < widest(weights):
                gram, part = self.gram, change
        self.gram = self.rows.gram(part) if gram is None else gram.add_(self.rows.gram(part))
        self.weights = weights
        return self.problem.shards.sum(self.gram)


def solve_positive(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve a positive definite system by Cholesky, with no host read."""
    factor = torch.linalg.cholesky_ex(matrix).L
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)
