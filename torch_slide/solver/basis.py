"""Coordinates in which X's columns are centred and orthogonal, so that ``X'X`` is a diagonal.

A rotation keeps ``|W|`` and the bias absorbs the centring, so the problem is the same one. The
decomposition depends on neither C, v, the fold nor the outliers: one serves a whole search.

Planes in these coordinates are called ``theta``, of the shape ``(P, K, r + 1)``: P problems, K
classes, r weights and a bias.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_slide._core.validation import require
from torch_slide.solver.matrix.blocks import Matrix, block_size, blocks, read, slices, spread, take
from torch_slide.solver.matrix.features import Sparse
from torch_slide.solver.matrix.precision import precise_dtype
from torch_slide.solver.matrix.products import gram, product
from torch_slide.solver.matrix.shards import Shards

# Past this many columns a decomposition costs more than the steps that it saves. Steps on sparse
# rows are cheap, so there the point comes sooner.
WIDEST, WIDEST_SPARSE = 3072, 512
# The fewest columns that a product handles at full speed.
BAND = 128
# Columns whose variances are under this many times their median are of even size.
EVEN = 100
# The rows, for each column, from which a Hessian is estimated.
SAMPLED = 48

Block = Tensor | Sparse


@dataclass(frozen=True)
class Basis:
    """The rows ``[(X - mean) @ rotation, 1]``, of r + 1 columns, as an operator.

    A large or sparse X is not copied: the planes are shifted and rotated in its place. A very wide
    one has no rotation. Its ``squares`` then just approximate ``X'X``, which costs steps only.
    """

    X: Matrix
    applied: bool  # whether X is a copy that is centred and rotated already, with its ones
    mean: Tensor  # (n,); 0 without a bias
    rotation: Tensor | None  # (n, r), with orthonormal columns
    squares: Tensor  # (r + 1,): each column's weighted sum of squares. The last is the weights' sum
    bias: bool
    shards: Shards
    sparse_blocks: dict[Any, Sparse] = field(default_factory=dict)  # they cache their transposes

    @classmethod
    def of(
        cls, X: Matrix, weights: Tensor, bias: bool, shards: Shards, *, copy: bool = False
    ) -> "Basis":
        """Decompose ``X (m, n)``, whose rows have the ``weights (m,)``.

        With ``copy``, dense rows are rotated once whatever their size, and sparse ones never.
        """
        (m, n), dense = X.shape, X.layout == torch.strided
        weights = weights.to(read(X, slice(0, 0)).dtype if dense else read(X).dtype)
        mass = shards.sum(weights.sum())
        sums = sum(_sums(block, weights[rows]) for rows, block in blocks(X))
        mean = shards.sum(sums) / mass * bias  # type: ignore[arg-type]
        applied = dense and (copy or shards.most(m, weights.device) * n <= block_size(X.device))
        if applied:
            X = read(X) - mean
            rest = shards.sum(weights @ X) / mass * bias  # what rounding left of the mean
            X, mean = X.sub_(rest), mean + rest
        centre, rotation = mean * (not applied), None
        if dense and shards.group is None and m < min(n, WIDEST):
            # Woodbury's switch: W lies in the span of the rows, where X'X is only m x m.
            span, coordinates = _decompose(torch.linalg.qr, (read(X) - centre).T)
            axes = _axes(_scatter(coordinates.T, weights, 0))[1]
            X, rotation, applied = coordinates.T @ axes, span @ axes, True
        elif n <= (WIDEST if dense else 0 if copy else WIDEST_SPARSE):
            squares, rotation = _axes(shards.sum(_scatter(X, weights, centre)))
            for _, block in blocks(X) if applied else ():
                block.copy_(product(block, rotation.T))
        if applied or rotation is None:
            squares = _column_squares(X, weights, 0 if applied else mean, shards)
        if applied:
            assert isinstance(X, Tensor)
            ones = X.new_full((m, 1), bias)
            # Products with a few planes are quickest along the columns of narrow rows.
            by_columns = not copy and n < BAND
            X = torch.cat([X.T, ones.T]).T if by_columns else torch.cat([X, ones], 1)
        squares = torch.cat([squares.clamp_(min=0), mass[None]])
        require(squares.sum().isfinite(), "the features overflow when squared; scale them down")
        return cls(X, applied, mean, rotation, squares, bias, shards)

    @property
    def sparse(self) -> bool:
        return self.X.layout != torch.strided

    @cached_property
    def variance(self) -> Tensor:
        """The rows' mean squared distance from their centre; 0 if it is only rounding."""
        variance = self.squares[:-1].sum() / self.squares[-1]
        rounding = (16 * torch.finfo(variance.dtype).eps * self.mean).square().sum()
        return variance * (variance > rounding)

    @cached_property
    def penalties(self) -> tuple[Tensor, Tensor]:
        """The weights ``(r + 1,)`` of theta's squares, with a free bias and an anchored one."""
        ones, variance = torch.ones_like(self.squares[1:]), self.variance[None]
        anchored = 1 / variance.masked_fill(variance == 0, 1)
        return torch.cat([ones, 0 * variance]), torch.cat([ones, anchored])

    @cached_property
    def sample(self) -> tuple[Tensor, Tensor, float]:
        """Some rows' indices, their columns ``(r + 1, rows)``, and how many each stands for."""
        m = self.X.shape[0]
        rows = spread(m, SAMPLED * len(self.squares), self.mean.device)
        identity = torch.eye(len(self.squares), dtype=self.mean.dtype, device=rows.device)
        identity[-1].mul_(self.bias)
        return rows, self.select(rows).scores(identity[None])[0], m / max(len(rows), 1)

    @property
    def width(self) -> int:
        """Of the planes that score a :meth:`block`."""
        return self.X.shape[1] + (not self.applied)

    def slices(self, outputs: int) -> list[slice]:
        """Runs of rows such that neither a copied block nor its ``outputs`` scores are large."""
        width = 1 if self.sparse or self.applied else self.X.shape[1]
        return slices(self.X.shape[0], max(outputs, width), self.mean.device)

    def block(self, rows: slice | Tensor = slice(None)) -> Block:
        """Rows as they are stored. The planes that go with them are :meth:`for_blocks`."""
        if not self.sparse:
            return read(self.X, rows)
        assert isinstance(rows, slice)
        m, made = self.X.shape[0], self.sparse_blocks
        if (0, m, 1) not in made:
            made[0, m, 1] = Sparse.from_tensor(read(self.X), self.mean.dtype)
        if (key := rows.indices(m)) not in made:
            made[key] = made[0, m, 1].rows(torch.arange(*key, device=self.mean.device))
        return made[key]

    def for_blocks(self, theta: Tensor) -> Tensor:
        """The planes ``(P, K, width)`` that score a :meth:`block`. The bias comes last."""
        if self.applied:
            return theta
        weight, bias = self.to_planes(theta)
        return torch.cat([weight, bias[..., None]], -1)

    def from_blocks(self, planes: Tensor) -> Tensor:
        """The transpose of :meth:`for_blocks`, summed over all processes."""
        if not self.applied:
            weight, bias = planes[..., :-1], planes[..., -1:]
            weight = _rotate(weight.addcmul(bias, self.mean, value=-1), self.rotation)
            planes = torch.cat([weight, bias * self.bias], -1)
        return self.shards.sum(planes)

    def scatter(self, weights: Tensor) -> Tensor:
        """``(r, r)``: ``Z' diag(weights) Z``, for weights of 0 or more. It needs a rotation."""
        assert self.rotation is not None
        rows, r = weights.nonzero()[:, 0], self.rotation.shape[1]
        if not self.shards.most(len(rows), rows.device):
            return self.mean.new_zeros(r, r)
        if self.applied:
            return self.shards.sum(_scatter(read(self.X, rows)[:, :-1], weights[rows], 0))
        total = self.mean.new_zeros(2 * [self.X.shape[1]])
        for part in slices(len(rows), len(total), rows.device):
            total += _scatter(read(self.X, rows[part]), weights[rows[part]], self.mean)
        return _rotate(_rotate(self.shards.sum(total), self.rotation).T, self.rotation)

    def select(self, rows: Tensor) -> "Basis":
        """The rows with these increasing indices. ``squares`` still counts all."""
        if not self.sparse:
            return replace(self, X=read(self.X, rows) if self.applied else take(self.X, rows))
        whole = self.block()
        assert isinstance(whole, Sparse)
        some = whole.rows(rows)
        return replace(self, X=some.X, sparse_blocks={(0, some.m, 1): some})

    def scores(self, theta: Tensor) -> Tensor:
        """``(P, K, m)``, of all rows at once."""
        return block_scores(self.block(), self.for_blocks(theta))

    def transposed(self, slopes: Tensor) -> Tensor:
        """The transpose of :meth:`scores`, summed over the rows of all processes."""
        return self.from_blocks(block_transposed(self.block(), slopes, self.width))

    def to_planes(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Weights ``(..., K, n)`` and biases ``(..., K)`` for X as it was given."""
        weight = _rotate(theta[..., :-1], None if self.rotation is None else self.rotation.T)
        return weight, theta[..., -1] - weight @ self.mean

    def from_planes(self, weight: Tensor, bias: Tensor) -> Tensor:
        """The inverse of :meth:`to_planes`."""
        bias = (bias + weight @ self.mean) * self.bias
        return torch.cat([_rotate(weight, self.rotation), bias[..., None]], -1)


def block_scores(X: Block, planes: Tensor) -> Tensor:
    """``(P, K, rows)``, of a block of rows and its ``planes (P, K, width)``."""
    count, classes, width = planes.shape
    flat = planes.reshape(count * classes, width)
    if isinstance(X, Tensor) and X.shape[1] == width:
        return product(flat, X).view(count, classes, len(X))
    weight = flat[:, :-1]
    scores = X.times(weight) if isinstance(X, Sparse) else product(weight.contiguous(), X)
    return scores.add_(flat[:, -1:]).unflatten(0, (count, classes))


def block_transposed(X: Block, slopes: Tensor, width: int) -> Tensor:
    """The transpose of :func:`block_scores`: a gradient in the planes, from one in the scores."""
    flat = slopes.flatten(0, 1)
    planes = X.transposed_times(flat) if isinstance(X, Sparse) else product(flat, X.T)
    if planes.shape[1] < width:
        planes = torch.cat([planes, flat.sum(1, keepdim=True)], 1)
    return planes.view(*slopes.shape[:2], width)


def _rotate(vectors: Tensor, rotation: Tensor | None) -> Tensor:
    if rotation is None:
        return vectors
    return product(vectors.flatten(0, -2), rotation.T).unflatten(0, vectors.shape[:-1])


def _sums(block: Tensor, weights: Tensor) -> Tensor:
    if block.layout == torch.strided:
        return weights @ block
    return Sparse.from_tensor(block, weights.dtype).transposed_times(weights[None])[0]


def _scatter(X: Matrix, weights: Tensor, centre: Tensor | float) -> Tensor:
    """``(X - centre)' diag(weights) (X - centre)``."""
    total = weights.new_zeros(2 * [X.shape[1]])
    for rows, block in blocks(X, len(total)):
        total += gram((block.to_dense() - centre).mul_(weights[rows, None].sqrt()))
    return total


def _column_squares(X: Matrix, weights: Tensor, centre: Tensor | float, shards: Shards) -> Tensor:
    """The diagonal of :func:`_scatter`, over all processes."""
    if X.layout == torch.strided:
        parts = (weights[rows] @ (block - centre).square_() for rows, block in blocks(X))
        return shards.sum(sum(parts))  # type: ignore[arg-type]
    squares = Sparse.from_tensor(read(X), weights.dtype).column_squares(weights[None], 0)[0]
    return shards.sum(squares - weights.sum() * centre**2)


def _axes(scatter: Tensor) -> list[Tensor]:
    """The eigenvalues and eigenvectors. After an overflow, the first are NaN."""
    # Single precision takes half the time, but loses the small columns among very large ones, and
    # can fail to converge on a matrix of low rank.
    matrix, dtype = scatter.nan_to_num(0, 0, 0), torch.float64
    if len(matrix) >= BAND and (sizes := matrix.diagonal()).max() < EVEN * sizes.median():
        dtype = matrix.dtype
    try:
        values, vectors = _decompose(torch.linalg.eigh, matrix, dtype)
    except torch.linalg.LinAlgError:
        values, vectors = _decompose(torch.linalg.eigh, matrix, torch.float64)
    return [values + 0 * scatter.diagonal(), vectors]


def _decompose(
    method: Callable[[Tensor], Any], matrix: Tensor, dtype: torch.dtype | None = None
) -> list[Tensor]:
    """``method(matrix)``, on the CPU for MPS, which has neither eigh nor QR."""
    able = precise_dtype(matrix.device) == torch.float64
    factors = method((matrix if able else matrix.cpu()).to(dtype or matrix.dtype))
    return [factor.to(matrix.dtype).to(matrix.device).contiguous() for factor in factors]
