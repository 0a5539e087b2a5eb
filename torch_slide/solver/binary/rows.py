"""The paper's matrix ``B = [yX, y]`` as an operator, on all rows or on a working set.

Shapes: ``P`` problems, ``k`` rows, and ``n + 1`` unknowns ``theta = (w, b)``. Without a bias the
last column of B is zero. Vectors over rows have the operator's ``dtype``; all that is small (theta,
gradients, Gram matrices) has the ``precise`` one.
"""

from abc import ABC, abstractmethod
from functools import reduce

import torch
from torch import Tensor

from torch_slide.solver.matrix.features import BLOCK, Features
from torch_slide.solver.matrix.precision import SMALL_MATRIX, cast


def widest(mask: Tensor) -> int:
    """The most non-zeros in a row of ``mask``."""
    return int(mask.count_nonzero() if len(mask) == 1 else mask.count_nonzero(1).max())


def pack(mask: Tensor) -> tuple[Tensor, Tensor | None]:
    """Positions ``(P, j)`` of the non-zeros in each row, and which are real if some are padding."""
    if len(mask) == 1:
        return mask[0].nonzero().T, None
    counts = mask.count_nonzero(1)[:, None]
    real = torch.arange(int(counts.max()), device=mask.device) < counts
    index = torch.zeros_like(real, dtype=torch.long)
    return index.masked_scatter_(real, mask.nonzero()[:, 1]), real


def packed(values: Tensor, index: Tensor, real: Tensor | None) -> Tensor:
    """``values`` at the positions from :func:`pack`, with 0 for padding."""
    chosen = values.gather(1, index)
    return chosen if real is None else chosen * real


class Rows(ABC):
    """B restricted to some rows. Sums over rows are local to this process."""

    n: int
    dtype: torch.dtype
    precise: torch.dtype
    sparse = False

    @abstractmethod
    def margins(self, theta: Tensor) -> Tensor:
        """``B theta``, ``(P, k)``."""

    @abstractmethod
    def pull(self, vectors: Tensor) -> Tensor:
        """``B' a``, ``(P, n + 1)``."""

    @abstractmethod
    def take(self, index: Tensor) -> Tensor:
        """The rows ``index (P, j)`` of B, ``(P, j, n + 1)``, in the precise type."""

    @abstractmethod
    def restrict(self, index: Tensor) -> "Rows":
        """The operator on the rows ``index (P, j)``."""

    @abstractmethod
    def select(self, problems: Tensor) -> "Rows":
        """The operator of some of the problems."""

    @abstractmethod
    def diagonal(self, weights: Tensor) -> Tensor:
        """The diagonal of :meth:`gram`."""

    @abstractmethod
    def row_gram(self, index: Tensor) -> Tensor:
        """``A A'`` for the rows ``index`` of ``A = yX``."""

    @abstractmethod
    def last(self) -> Tensor:
        """The last column of B, ``(P, k)``."""

    def normal(self, theta: Tensor, weights: Tensor) -> Tensor:
        """:meth:`gram` times ``theta``, without forming it."""
        return self.pull(self.margins(theta).mul_(weights))

    def gram(self, weights: Tensor) -> Tensor:
        """``B' diag(weights) B``, from the rows whose weight is not zero."""
        index, real = pack(weights)
        weights = packed(weights, index, real)
        size = self._block(len(index))

        def product(part: Tensor, scale: Tensor) -> Tensor:
            rows = self.take(part)
            return torch.bmm(rows.mT, rows * scale.unsqueeze(2))

        if index.shape[1] <= size:
            return product(index, weights)
        return reduce(Tensor.add_, map(product, index.split(size, 1), weights.split(size, 1)))

    def _block(self, problems: int) -> int:
        """The rows of each problem in one temporary copy."""
        return max(32, self.n, BLOCK // (problems * (self.n + 1)))


class Implicit(Rows):
    """B through X itself, which is never multiplied by y or copied for a problem."""

    def __init__(
        self,
        features: Features,
        signs: Tensor,
        bias: bool,
        precise: torch.dtype,
        index: Tensor | None = None,
    ) -> None:
        self.features, self.signs, self.bias, self.index = features, signs, bias, index
        self.n, self.dtype, self.precise = features.n, features.dtype, precise
        self.sparse = features.sparse

    def margins(self, theta: Tensor) -> Tensor:
        return self._scores(theta).mul_(self.signs)

    def pull(self, vectors: Tensor) -> Tensor:
        return self._unsigned_pull(vectors * self.signs)

    def normal(self, theta: Tensor, weights: Tensor) -> Tensor:
        return self._unsigned_pull(self._scores(theta).mul_(weights))

    def take(self, index: Tensor) -> Tensor:
        rows = self.signs.new_empty((*index.shape, self.n + 1), dtype=self.precise)
        rows[..., -1], located, size = self.bias, self._locate(index), self._block(len(index))
        for first in range(0, index.shape[1], size):
            some = slice(first, first + size)
            rows[:, some, :-1] = self.features.take(located[:, some])
        return rows.mul_(self.signs.gather(1, index).to(self.precise)[..., None])

    def quickest(self) -> Rows:
        """The same operator; as a copy if it is one small problem."""
        single = len(self.signs) == 1 and self.dtype == self.precise
        if not (single and self._worth_copying(self.features.m, 0)):
            return self
        X, signs = self.features.X, self.signs.unsqueeze(2)
        return Explicit(torch.cat([X, torch.full_like(signs, self.bias)], 2).mul_(signs))

    def restrict(self, index: Tensor) -> Rows:
        if self._worth_copying(index.numel(), self.features.stored / 2):
            return Explicit(self.take(index))
        features, positions = self.features.narrow(self._locate(index))
        return Implicit(features, self.signs.gather(1, index), self.bias, self.precise, positions)

    def select(self, problems: Tensor) -> Rows:
        index = None if self.index is None else self.index[problems]
        features = self.features.select(problems)
        return Implicit(features, self.signs[problems], self.bias, self.precise, index)

    def diagonal(self, weights: Tensor) -> Tensor:
        return self._with_bias(self.features.column_squares(self._spread(weights), BLOCK), weights)

    def row_gram(self, index: Tensor) -> Tensor:
        signs = self.signs.gather(1, index).to(self.precise)
        kernel = self.features.row_gram(self._locate(index), self.precise)
        return kernel.mul_(signs[:, :, None]).mul_(signs[:, None, :])

    def last(self) -> Tensor:
        return self.signs * self.bias

    def _worth_copying(self, rows: int, room: float) -> bool:
        """Whether a copy is small, or fits in the bytes of ``room`` elements of X."""
        # Where rows are few, the one Gram matrix of all rows is worth more than a copy.
        if self.sparse or self.features.m < self.n:
            return False
        room *= self.dtype.itemsize / self.precise.itemsize
        return rows * self.n <= max(SMALL_MATRIX * len(self.signs) ** 0.5, room)

    def _scores(self, theta: Tensor) -> Tensor:
        theta = cast(theta, self.dtype)
        scores = self.features.times(theta[:, :-1])
        if self.index is not None:
            scores = scores.gather(1, self.index)
        return scores.add_(theta[:, -1:]) if self.bias else scores

    def _unsigned_pull(self, vectors: Tensor) -> Tensor:
        return self._with_bias(self.features.transposed_times(self._spread(vectors)), vectors)

    def _locate(self, index: Tensor) -> Tensor:
        return index if self.index is None else self.index.gather(1, index)

    def _spread(self, vectors: Tensor) -> Tensor:
        if self.index is None:
            return vectors
        return vectors.new_zeros(len(vectors), self.features.m).scatter_add_(1, self.index, vectors)

    def _with_bias(self, columns: Tensor, vectors: Tensor) -> Tensor:
        last = vectors.sum(1, keepdim=True) if self.bias else vectors.new_zeros(len(vectors), 1)
        return cast(torch.cat([columns, last], 1), self.precise)


class Explicit(Rows):
    """A few rows of B, ``(P, k, n + 1)``, copied out: each product is then one operation."""

    def __init__(self, B: Tensor) -> None:
        self.B, self.transposed = B, B.mT
        self.n, self.dtype, self.precise = B.shape[2] - 1, B.dtype, B.dtype
        # Whether a Gram matrix of all rows costs less than finding those that count.
        self.tiny = B.numel() * self.n <= 2 * BLOCK
        self.single = (B[0], B[0].T) if len(B) == 1 else None

    def gram(self, weights: Tensor) -> Tensor:
        if not self.tiny:
            return super().gram(weights)
        return torch.bmm(self.transposed, self.B * weights.unsqueeze(2))

    def margins(self, theta: Tensor) -> Tensor:
        if self.single:
            return theta.mm(self.single[1])
        return torch.bmm(theta.unsqueeze(1), self.transposed).squeeze(1)

    def pull(self, vectors: Tensor) -> Tensor:
        if self.single:
            return vectors.mm(self.single[0])
        return torch.bmm(vectors.unsqueeze(1), self.B).squeeze(1)

    def take(self, index: Tensor) -> Tensor:
        if len(index) == 1:
            return self.B.index_select(1, index[0])
        return self.B.gather(1, index[..., None].expand(-1, -1, self.n + 1))

    def restrict(self, index: Tensor) -> Rows:
        return Explicit(self.take(index))

    def select(self, problems: Tensor) -> Rows:
        return Explicit(self.B[problems])

    def diagonal(self, weights: Tensor) -> Tensor:
        return torch.bmm(weights.unsqueeze(1), self.B.square()).squeeze(1)

    def row_gram(self, index: Tensor) -> Tensor:
        rows = self.take(index)[..., :-1]
        return rows @ rows.mT

    def last(self) -> Tensor:
        return self.B[..., -1]
