"""Principal coordinates of the rows, and each row's nearest neighbours in time m log m.

Few rows are all compared with each other. Many are split in halves again and again, along
directions in which they spread, and are compared within the leaves of a few such trees. Every
split is at the median, so a tree's leaves have one size and make one batch of products.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide.solver.matrix.blocks import Matrix, blocks, read, slices
from torch_slide.solver.matrix.features import Sparse

# Coordinates kept. More did not find the true labels better, and cost in proportion.
WIDTH = 128
# Rows that the axes are found from, and passes over them: the leading axes need no more.
_AXIS_ROWS, _PASSES = 2048, 2
# A leaf holds this many rows for each coordinate: at least the second number, and at most that for
# each tree.
_LEAF_ROWS, _LEAST_LEAF = 4, 128
# The rows of a node that the direction of its split is found from.
_AXIS_SAMPLE = 64
# The score of a pair that must not be neighbours. Others lie between -2 and 0.
_NONE = -8.0
# Up to this many rows are all compared with each other.
_FEW = 1024


class Components(NamedTuple):
    """Rows along their leading principal axes: ``coordinates = (X - mean) @ axes / spread``."""

    coordinates: Tensor  # (m, r) in float32, r at most WIDTH: centred, with a total variance of 1
    variance: float  # the total variance of the rows themselves
    share: float  # the share of it that lies along these axes
    axes: Tensor  # (n, r), with orthonormal columns
    mean: Tensor  # (n,)
    spread: float


def principal_coordinates(X: Matrix, weights: Tensor, seed: int = 0) -> Tensor:
    """The ``coordinates`` of :func:`principal_components`."""
    return principal_components(X, weights, seed).coordinates


def principal_components(X: Matrix, weights: Tensor, seed: int = 0) -> Components:
    """The axes are found by subspace iteration, on a sample of the rows of positive weight."""
    random = torch.Generator().manual_seed(seed)
    shuffled = torch.randperm(len(weights), generator=random, device="cpu")
    sample = shuffled[weights.cpu()[shuffled] > 0][:_AXIS_ROWS].sort().values
    rows, n = read(X, sample), X.shape[1]
    if rows.layout != torch.strided:
        mean = row_sums(rows, rows.values().new_ones(1, len(rows)))[0] / len(rows)
        variance = float(rows.values().square().sum() / len(rows) - mean.square().sum())
        axes = _leading_axes(rows, random)
        parts = [Sparse.from_tensor(b, b.dtype).times(axes.T).T for _, b in blocks(X, WIDTH)]
    else:
        mean = rows.mean(0)
        variance, wide = float(rows.sub_(mean).square().mean(0).sum()), n > WIDTH
        axes = _leading_axes(rows, random) if wide else torch.ones_like(mean).diag()
        small = (part for _, block in blocks(X) for part in block.split(_AXIS_ROWS // 4))
        parts = [(part - mean) @ axes if wide else part - mean for part in small]
    Z, sample = torch.cat(parts), sample.to(X.device)
    Z -= Z[sample].mean(0)
    kept = float(Z[sample].square().mean(0).sum())
    share, size = kept / variance if kept and variance else 1, kept**0.5 or 1
    return Components(Z.div_(size).float(), variance, share, axes, mean, size)


def row_sums(X: Matrix, weights: Tensor) -> Tensor:
    """``weights (P, m) @ X``."""
    total = weights.new_zeros(len(weights), X.shape[1])
    for rows, block in blocks(X):
        if block.layout == torch.strided:
            total.addmm_(weights[:, rows], block)
        else:
            total += Sparse.from_tensor(block, block.dtype).transposed_times(weights[:, rows])
    return total


def _leading_axes(rows: Tensor, random: torch.Generator) -> Tensor:
    """``(n, r)``, with orthonormal columns. Sparse ``rows`` are centred implicitly."""
    sparse = None if rows.layout == torch.strided else Sparse.from_tensor(rows, rows.dtype)
    axes = _normal(random, rows.shape[1], WIDTH).to(rows.device, rows.dtype)
    for _ in range(_PASSES):
        images = rows @ axes if sparse is None else sparse.times(axes.T).T
        span = _orthonormal(images - images.mean(0))
        axes = rows.T @ span if sparse is None else sparse.transposed_times(span.T).T
    return _orthonormal(axes)


def _orthonormal(vectors: Tensor) -> Tensor:
    """A basis of the columns' span. The small decomposition is on the CPU, since MPS has none."""
    vectors = vectors / vectors.abs().max().clamp(min=torch.finfo(vectors.dtype).tiny)
    squares, turn = torch.linalg.eigh((vectors.T @ vectors).cpu().double())
    kept = squares >= 1e-6 * squares[-1]  # the others are rounding
    return vectors @ (turn[:, kept] / squares[kept].clamp(min=1e-12).sqrt()).to(vectors)


def nearest_neighbours(
    Z: Tensor, k: int, groups: Tensor | None = None, seed: int = 0, *, trees: int = 4
) -> tuple[Tensor, Tensor]:
    """``(m, k)`` twice: the cosines of each row's neighbours, largest first, and their indices.

    Args:
        Z: ``(m, r)`` rows of length 1.
        k: The number of neighbours. Where there are fewer, the cosine is -inf and the index 0.
        groups: ``(m,)`` integers. Rows of one group are not each other's neighbours.
        seed: Seeds the trees.
        trees: More find more of the true neighbours, and cost in proportion.
    """
    m, random = len(Z), torch.Generator().manual_seed(seed)
    size = max(min(max(_LEAF_ROWS * Z.shape[1], _LEAST_LEAF), trees * _LEAST_LEAF), 4 * k)
    depth, trees = (
        (0, 1) if m <= max(trees * size, _FEW) else (math.ceil(math.log2(m / size)), trees)
    )
    size = max(k, math.ceil(m / 2**depth))
    rows = torch.arange(size * 2**depth, device=Z.device)  # those from m on only fill the leaves
    Z, shifts = F.pad(Z.float(), (0, 0, 0, len(rows) - m)), (rows >= m).float() * _NONE - 1
    # Two rows with an equal entry in one of these are of one group, or were compared already.
    apart = [] if groups is None else [F.pad(groups.to(Z), (0, len(rows) - m))]
    # The best so far are kept in the order of the last tree's leaves, where each row has its place.
    best = found = place = rows
    for tree in range(trees):
        leaves, parts = _leaves(Z, depth, random), []
        for part in slices(len(leaves), 16 * size * size):  # small blocks stay in the cache
            members = leaves[part]
            values, new = _nearest_within(members, Z, shifts, apart, k)
            if tree > 0:
                at = place[members.flatten()]
                values, columns = _largest(torch.cat([_take(best, at), values], 1), k)
                new = torch.cat([_take(found, at), new], 1).gather(1, columns)
            parts.append((values, new))
        best, found = map(torch.cat, zip(*parts, strict=True))
        place = torch.empty_like(rows).index_copy_(0, leaves.flatten(), rows)
        apart.append((place // size).to(Z))
    best, found = _take(best, place[:m]), _take(found, place[:m]).long()
    none = best < _NONE / 2
    return best.add_(1).masked_fill_(none, -math.inf), found.masked_fill_(none, 0)


def _nearest_within(
    leaves: Tensor, Z: Tensor, shifts: Tensor, apart: list[Tensor], k: int
) -> tuple[Tensor, Tensor]:
    """For each row of ``leaves (l, size)``: its k best scores there, and those rows' indices.

    A score is the cosine less 1, which keeps the digits that tell near rows apart.
    """
    points = _take(Z, leaves)
    scores = torch.baddbmm(shifts[leaves][:, None], points, points.mT)
    scores.diagonal(0, 1, 2).fill_(_NONE)
    for numbers in (each[leaves] for each in apart):
        # As floats, equality is three times as quick as it is as a mask.
        same = torch.eq(numbers[:, :, None], numbers[:, None], out=torch.empty_like(scores))
        scores.add_(same, alpha=_NONE)
    values, columns = _largest(scores.flatten(0, 1), k)
    return values, leaves.int().gather(1, columns.view(len(leaves), -1)).view_as(columns)


def _largest(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """``scores.topk(k)``, roughly. It overwrites the float32 ``scores``.

    NumPy selects values six times as fast as it or torch selects indices, so on the CPU each
    value carries its column in its last bits. Rows of 512 keep four digits.
    """
    if not scores.is_cpu:
        return scores.topk(k)
    mask = 2 ** (scores.shape[1] - 1).bit_length() - 1
    columns = torch.arange(scores.shape[1], dtype=torch.int32, device="cpu")
    scores.view(torch.int32).bitwise_and_(~mask).bitwise_or_(columns)
    losses = scores.neg_().numpy()
    if 3 * k < scores.shape[1]:
        losses.partition(k - 1, 1)
        losses = losses[:, :k]
    losses.sort(1)
    values = -scores[:, :k]
    return values, (values.view(torch.int32) & mask).long()


def _leaves(Z: Tensor, depth: int, random: torch.Generator) -> Tensor:
    """``(2**depth, rows)``: the indices in each leaf of a random tree."""
    nodes = torch.arange(len(Z), device=Z.device)[None]
    for _ in range(depth):
        points = _take(Z, nodes)
        some = points[:, :: math.ceil(nodes.shape[1] / _AXIS_SAMPLE)]
        some = some - some.mean(1, keepdim=True)
        # Two steps of the power method favour the long axes, and still leave the trees unlike.
        directions = _normal(random, len(some), 1, some.shape[1]).to(Z) @ some @ some.mT @ some
        along = (directions @ points.mT)[:, 0]
        order = _largest(along - along.mean(1, keepdim=True), nodes.shape[1])[1]
        nodes = nodes.gather(1, order).view(2 * len(nodes), -1)
    return nodes


def _take(table: Tensor, rows: Tensor) -> Tensor:
    """``table[rows]``. NumPy copies short rows three times as fast."""
    return torch.from_numpy(table.numpy().take(rows.numpy(), 0)) if table.is_cpu else table[rows]


def _normal(random: torch.Generator, *shape: int) -> Tensor:
    """The same numbers whatever the default type and device."""
    return torch.randn(shape, generator=random, dtype=torch.float32, device="cpu")
