"""The paper's matrix ``B = [yX, y]`` as an operator, on all rows or on a working set.

Shapes: ``P`` problems, ``k`` rows, and ``n + 1`` unknowns ``theta = (w, b)``. Without a bias the
last column of B is zero. Vectors over rows have the operator's ``dtype``; all that is small (theta,
gradients, Gram matrices) has the ``precise`` one.

Each problem has its own subset of the rows, so subsets are packed into one padded array of
positions. Gram matrices of wide rows take most of a solve's time, and are made in panels.
"""

import itertools
from abc import ABC, abstractmethod
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_slide.solver.matrix.features import BLOCK, Dense, Features
from torch_slide.solver.matrix.precision import SMALL_MATRIX, cast
from torch_slide.solver.matrix.products import product

# The side of a panel of a Gram matrix: the narrowest whose product still runs at full speed.
# Rows with more features than two panels are "wide".
PANEL = 128
WIDE = 2 * PANEL

# The fewest rows in a block of a product: with fewer, the calls cost more than the arithmetic.
LEAST_BLOCK = 64


def widest(mask: Tensor) -> int:
    """The most non-zeros in a row of ``mask``."""
    return int(mask.count_nonzero() if mask.shape[0] == 1 else mask.count_nonzero(1).max())


def pack(mask: Tensor) -> tuple[Tensor, Tensor | None]:
    """Positions ``(P, j)`` of the non-zeros in each row, and which are real if some are padding.

    Padding points at position 0.
    """
    if mask.shape[0] == 1 and mask.is_cpu:  # NumPy's is five times as quick
        return torch.from_numpy(np.flatnonzero(mask.numpy() != 0))[None], None
    if mask.shape[0] == 1:
        return mask[0].nonzero().T, None
    counts = mask.count_nonzero(1)[:, None]
    real = torch.arange(int(counts.max()), device=mask.device) < counts
    index = torch.zeros_like(real, dtype=torch.long)
    return index.masked_scatter_(real, mask.nonzero()[:, 1]), real


def packed(values: Tensor, index: Tensor, real: Tensor | None) -> Tensor:
    """``values`` at the positions from :func:`pack`, with 0 for padding."""
    chosen = values.gather(1, index)
    return chosen if real is None else chosen * real


def add_lower(total: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Add the symmetric ``left @ right.mT`` to ``total``, on and below the diagonal's panels.

    That is little over half the work. :func:`mirror` fills in the rest.
    """
    for first, last in _panels(total.shape[1]):
        panel, A, B = total[:, first:last, :last], left[:, first:last], right[:, :last]
        panel += product(A[0], B[0]) if len(total) == 1 else torch.bmm(A, B.mT)
    return total


def mirror(total: Tensor) -> Tensor:
    """Copy the panels below the diagonal to those above it, in place."""
    for first, last in _panels(total.shape[1]):
        total[:, :first, first:last] = total[:, first:last, :first].mT
    return total


def _panels(size: int) -> list[tuple[int, int]]:
    count = max(1, size // PANEL)
    return list(itertools.pairwise(size * k // count for k in range(count + 1)))


class RowGram:
    """The inner products among a changing set of ``m`` rows. Only new rows are multiplied."""

    def __init__(self, m: int) -> None:
        self.m = m
        # The last matrix, and each row's place in it, or -1.
        self.last: tuple[Tensor, Tensor] | None = None

    def update(self, rows: Tensor, index: Tensor) -> Tensor:
        """``rows @ rows.mT``, where ``rows (P, j, n)`` are those at ``index (P, j)``."""
        problems, size, n = rows.shape
        if n <= WIDE or size == 0:
            return torch.bmm(rows, rows.mT)
        matrix = self._from_last(rows, index)
        if matrix is None:
            matrix = mirror(add_lower(rows.new_zeros(problems, size, size), rows, rows))
        places = index.new_full((problems, self.m), -1)
        places.scatter_(1, index, torch.arange(size, device=index.device).expand_as(index))
        self.last = matrix, places
        return matrix

    def _from_last(self, rows: Tensor, index: Tensor) -> Tensor | None:
        """None if so many rows are new that a fresh product, of half the entries, is cheaper."""
        if self.last is None:
            return None
        (problems, size, n), (matrix, places) = rows.shape, self.last
        old = places.gather(1, index)
        new = pack(old < 0)[0]
        if 2 * new.shape[1] > size:
            return None
        old.clamp_(min=0)
        matrix = matrix.gather(1, old[:, :, None].expand(-1, -1, matrix.shape[2]))
        matrix = matrix.gather(2, old[:, None].expand(-1, size, -1))
        products = torch.bmm(rows.gather(1, new[:, :, None].expand(-1, -1, n)), rows.mT)
        new = new[:, :, None].expand(problems, -1, size)
        return matrix.scatter_(1, new, products).scatter_(2, new.mT, products.mT)


class SignedRows(ABC):
    """B restricted to some rows. Sums over rows are local to this process."""

    n: int
    dtype: torch.dtype
    precise: torch.dtype
    source: torch.dtype  # of X, which holds every entry exactly
    sparse = False
    _row_gram: RowGram

    @abstractmethod
    def margins(self, theta: Tensor) -> Tensor:
        """``B theta``, ``(P, k)``."""

    @abstractmethod
    def transposed_times(self, vectors: Tensor) -> Tensor:
        """``B' a``, ``(P, n + 1)``."""

    @abstractmethod
    def take(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        """The rows ``index (P, j)`` of B, ``(P, j, n + 1)``."""

    @abstractmethod
    def restrict(self, index: Tensor) -> "SignedRows":
        """The operator on the rows ``index (P, j)``."""

    @abstractmethod
    def select(self, problems: Tensor) -> "SignedRows":
        """The operator of some of the problems."""

    @abstractmethod
    def diagonal(self, weights: Tensor) -> Tensor:
        """The diagonal of :meth:`gram`."""

    @abstractmethod
    def last(self) -> Tensor:
        """The last column of B, ``(P, k)``."""

    def normal(self, theta: Tensor, weights: Tensor) -> Tensor:
        """:meth:`gram` times ``theta``, without forming it."""
        return self.transposed_times(self.margins(theta).mul_(weights))

    def gram(self, weights: Tensor, dtype: torch.dtype) -> Tensor:
        """``B' diag(weights) B``, from the rows whose weight is not zero.

        ``dtype`` is that of the products. Only wide rows take any but the precise one.
        """
        index, real = pack(weights)
        weights = cast(packed(weights, index, real), dtype)
        if self.n > WIDE:
            return self._wide_gram(index, weights)
        size = self.block(index.shape[0])

        def product(part: Tensor, scale: Tensor) -> Tensor:
            rows = self.take(part, dtype)
            return torch.bmm(rows.mT, rows * scale.unsqueeze(2))

        if index.shape[1] <= size:
            return product(index, weights)
        return reduce(Tensor.add_, map(product, index.split(size, 1), weights.split(size, 1)))

    def _wide_gram(self, index: Tensor, weights: Tensor) -> Tensor:
        # Blocks come in few sizes, since the quickest product is compiled for each new one.
        size = self.block(len(index)) // LEAST_BLOCK * LEAST_BLOCK
        padding = 0, -index.shape[1] % LEAST_BLOCK
        blocks = (pad(whole, padding).split(size, 1) for whole in (index, weights))
        total = weights.new_zeros(len(index), self.n + 1, self.n + 1, dtype=self.precise)
        for part, scale in zip(*blocks, strict=True):
            columns = self.take(part, weights.dtype).mT.contiguous()
            add_lower(total, columns * scale.unsqueeze(1), columns)
        return mirror(total)

    def band(self, index: Tensor) -> tuple["SignedRows", Tensor]:
        """The operator on the rows ``index`` in the precise type, and ``A A'`` for ``A = yX``."""
        rows = self.take(index, self.precise)
        return Explicit(rows, self.source), self._row_gram.update(rows[..., :-1], index)

    def block(self, problems: int) -> int:
        """The rows of each problem in one temporary copy."""
        return max(LEAST_BLOCK, self.n, BLOCK // (problems * (self.n + 1)))


class Implicit(SignedRows):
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
        self.source, self.sparse = features.dtype, features.sparse
        self._row_gram = RowGram(signs.shape[1])

    def margins(self, theta: Tensor) -> Tensor:
        return self._scores(theta).mul_(self.signs)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return self._unsigned_transposed_times(vectors * self.signs)

    def normal(self, theta: Tensor, weights: Tensor) -> Tensor:
        return self._unsigned_transposed_times(self._scores(theta).mul_(weights))

    def take(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        rows = self.signs.new_empty((*index.shape, self.n + 1), dtype=dtype)
        rows[..., -1], located, size = self.bias, self._locate(index), self.block(len(index))
        for first in range(0, index.shape[1], size):
            some = slice(first, first + size)
            rows[:, some, :-1] = self.features.take(located[:, some])
        return rows.mul_(self.signs.gather(1, index).to(dtype)[..., None])

    def quickest(self) -> SignedRows:
        """The same operator; as a copy if it is one small problem."""
        single = len(self.signs) == 1 and self.dtype == self.precise
        if not (single and self._worth_copying(self.features.m, 0)):
            return self
        X, signs = self.features.X, self.signs.unsqueeze(2)
        B = X.new_empty(1, X.shape[1], self.n + 1)
        torch.mul(X, signs, out=B[..., :-1])
        B[..., -1] = self.last()
        return Explicit(B, self.source)

    def restrict(self, index: Tensor) -> SignedRows:
        if self._worth_copying(index.numel(), self.features.stored / 2):
            return Explicit(self.take(index, self.precise), self.source)
        features, positions = self.features.narrow(self._locate(index))
        return Implicit(features, self.signs.gather(1, index), self.bias, self.precise, positions)

    def select(self, problems: Tensor) -> SignedRows:
        index = None if self.index is None else self.index[problems]
        features = self.features.select(problems)
        return Implicit(features, self.signs[problems], self.bias, self.precise, index)

    def diagonal(self, weights: Tensor) -> Tensor:
        return self._with_bias(self.features.column_squares(self._spread(weights), BLOCK), weights)

    def band(self, index: Tensor) -> tuple[SignedRows, Tensor]:
        if not self.sparse and self.features.m > self.n:
            return super().band(index)
        signs, located = cast(self.signs.gather(1, index), self.precise), self._locate(index)
        matrix = self.features.row_gram(located, self.precise)
        matrix.mul_(signs.unsqueeze(2)).mul_(signs.unsqueeze(1))
        return Implicit(self._precise_features, signs, self.bias, self.precise, located), matrix

    def last(self) -> Tensor:
        return self.signs * self.bias

    @cached_property
    def _precise_features(self) -> Features:
        features = self.features
        if features.dtype == self.precise or not isinstance(features, Dense):
            return features
        return Dense(features.X.to(self.precise), features.copies, features.slots)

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

    def _unsigned_transposed_times(self, vectors: Tensor) -> Tensor:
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


class Explicit(SignedRows):
    """A few rows of B, ``(P, k, n + 1)``, copied out: each product is then one operation."""

    def __init__(self, B: Tensor, source: torch.dtype) -> None:
        self.B, self.transposed, self.source = B, B.mT, source
        self.n, self.dtype, self.precise = B.shape[2] - 1, B.dtype, B.dtype
        # Whether a Gram matrix of all rows costs less than finding those that count.
        self.tiny = B.numel() * self.n <= 2 * BLOCK
        self._row_gram = RowGram(B.shape[1])

    def gram(self, weights: Tensor, dtype: torch.dtype) -> Tensor:
        if not self.tiny:
            return super().gram(weights, dtype)
        return torch.bmm(self.transposed * weights.unsqueeze(1), self.B)

    def margins(self, theta: Tensor) -> Tensor:
        return torch.bmm(theta.unsqueeze(1), self.transposed).squeeze(1)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return torch.bmm(vectors.unsqueeze(1), self.B).squeeze(1)

    def take(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        if len(index) == 1:
            return cast(self.B.index_select(1, index[0]), dtype)
        return cast(self.B.gather(1, index[..., None].expand(-1, -1, self.n + 1)), dtype)

    def restrict(self, index: Tensor) -> SignedRows:
        return Explicit(self.take(index, self.precise), self.source)

    def select(self, problems: Tensor) -> SignedRows:
        return Explicit(self.B[problems], self.source)

    def diagonal(self, weights: Tensor) -> Tensor:
        return torch.bmm(weights.unsqueeze(1), self.B.square()).squeeze(1)

    def last(self) -> Tensor:
        return self.B[..., -1]
