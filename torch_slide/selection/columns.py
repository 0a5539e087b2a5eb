"""Measuring and scaling the columns of a dense, sparse, mapped or sharded matrix."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torch_slide._core.validation import require
from torch_slide.selection.scaling import (
    Floats,
    Ranges,
    Scaler,
    Units,
    is_in_one_unit,
    range_scaler,
    standardiser,
)
from torch_slide.solver.matrix.blocks import SMALL, Matrix, Parts, blocks, read
from torch_slide.solver.matrix.features import csr
from torch_slide.solver.matrix.precision import no_autocast, precise_dtype, result_dtype
from torch_slide.solver.matrix.shards import Shards

# "auto" follows the policy, True takes every column to [-1, 1], and False leaves them. "robust" is
# "auto" without the rows that have extreme cells: see :mod:`~torch_slide.selection.extremes`.
Scale = bool | Literal["auto", "robust"]

_ONE_PROCESS = Shards()
SIDE_BY_SIDE = 128  # narrow rows that are measured as one


def scaler_of(
    X: Matrix,
    scale: Scale,
    weights: Tensor | None = None,
    *,
    bias: bool = True,
    units: Units = (),
    shards: Shards = _ONE_PROCESS,
    ranges: Ranges | None = None,
) -> Scaler | None:
    """The scaler of the rows with positive ``weights (m,)``, or None if they need none.

    Args:
        bias: Whether the model has one. A shift would give a plane through the origin a bias.
        ranges: The :func:`column_ranges`, if they are known.
    """
    if not scale:
        return None
    weights = torch.ones(X.shape[0], device=X.device) if weights is None else weights
    ranges = column_ranges(X, weights, shards) if ranges is None else ranges
    centre = bias and X.layout == torch.strided
    if scale not in ("auto", "robust"):
        return range_scaler(ranges, centre, units)
    if not bias:  # a constant column then stands in for it
        ranges = Ranges(ranges.low.clip(max=0), ranges.high.clip(min=0))
    if is_in_one_unit(ranges) or any(len(columns) == X.shape[1] for columns in units):
        return None
    return standardiser(ranges, *_moments(X, weights, ranges, shards), centre, units)


def column_ranges(X: Matrix, weights: Tensor, shards: Shards) -> Ranges:
    """Of the rows with positive weight, in one pass that also refuses NaN and infinity in any."""
    counted = weights > 0
    every = bool(counted.all())
    ends = torch.full((2, X.shape[1]), -torch.inf, dtype=result_dtype(X), device=X.device)
    with shards.together():
        for rows, block in blocks(X) if X.shape[0] else ():
            own = _ends(block)
            finite = own.isfinite()
            require(finite, "the features hold NaN or infinity; fill them in or drop those rows")
            if every:
                ends = ends.maximum(own)
            elif len(kept := counted[rows].nonzero()[:, 0]):
                ends = ends.maximum(_ends(read(block, kept)))
    negated, high = _floats(shards.max(ends))
    return Ranges(-negated, high)


def scaled(X: Matrix, scaler: Scaler) -> Matrix:
    """``X * scale + offset``. Many dense rows are not copied, but scaled as each block is read."""
    dtype = result_dtype(X)
    scale, offset = (
        torch.from_numpy(part).to(dtype).to(X.device) for part in (scaler.scale, scaler.offset)
    )
    if X.layout != torch.strided:
        rows = read(X)
        if rows.layout == torch.sparse_csr:
            values = rows.values() * scale[rows.col_indices()]
            return csr(rows.crow_indices(), rows.col_indices(), values, rows.shape[1])
        rows = rows.to_sparse_coo().coalesce().clone()
        rows.values().mul_(scale[rows.indices()[1]])
        return rows
    if isinstance(X, Parts):
        return _ScaledParts(X.parts, X.device, X.index, scale=scale, offset=offset)
    if X.numel() > SMALL:
        return _ScaledParts([X], X.device, scale=scale, offset=offset)
    return torch.addcmul(offset, read(X), scale)


@dataclass(frozen=True, kw_only=True)
class _ScaledParts(Parts):
    scale: Tensor
    offset: Tensor

    def read(self, rows: slice | Tensor) -> Tensor:
        return torch.addcmul(self.offset, super().read(rows).to(self.scale.dtype), self.scale)


def _ends(block: Tensor) -> Tensor:
    """``(2, n)``: minus each column's least value, and its greatest."""
    (m, n), dense = block.shape, block.layout == torch.strided
    if dense and n < SIDE_BY_SIDE <= m // 16 and block.is_contiguous():
        whole = m - m % SIDE_BY_SIDE  # torch reduces wide rows far faster than narrow ones
        wide = block[:whole].view(-1, SIDE_BY_SIDE * n)
        block = torch.cat([wide.amin(0).view(-1, n), wide.amax(0).view(-1, n), block[whole:]])
    if dense:
        return torch.stack([-block.amin(0), block.amax(0)])
    is_csr = block.layout == torch.sparse_csr
    block = block if is_csr else block.to_sparse_coo().coalesce()
    columns, values = (block.col_indices() if is_csr else block.indices()[1]), block.values()
    # A negative value goes to the first row, and any other to the second.
    places = columns.long().add(values >= 0, alpha=n)
    return values.new_zeros(2 * n).scatter_reduce_(0, places, values.abs(), "amax").view(2, n)


def _moments(X: Matrix, weights: Tensor, ranges: Ranges, shards: Shards) -> tuple[Floats, Floats]:
    """Each column's weighted mean and variance, in one pass."""
    dense, dtype = X.layout == torch.strided, precise_dtype(X.device)
    origin = (ranges.low + ranges.radius) * dense  # or a large mean would cancel the digits
    shift, weights = torch.from_numpy(origin).to(dtype).to(X.device), weights.to(dtype)
    sums = weights.new_zeros(2, X.shape[1])
    with no_autocast(X.device):
        for rows, block in blocks(X):
            if dense:
                block = block.to(dtype) - shift
                sums += torch.stack([weights[rows] @ block, weights[rows] @ block.square_()])
            else:
                block = block.to_sparse_coo().coalesce()
                (owners, columns), values = block.indices(), block.values().to(dtype)
                weighted = weights[rows][owners] * values
                sums.index_add_(1, columns, torch.stack([weighted, weighted * values]))
    mean, square = _floats(shards.sum(sums) / shards.sum(weights.sum()))
    require(bool(np.isfinite(square).all()), "the features overflow when squared; scale them down")
    return origin + mean, (square - mean**2).clip(min=0)


def _floats(values: Tensor) -> Floats:
    return values.cpu().double().numpy()
