"""Where the rows lie: their leading principal coordinates, their neighbours and their folds.

None of it depends on the labels. It lives on the CPU, whatever the device of the features.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide.solver.matrix.blocks import BLOCK, Matrix, blocks, read, slices
from torch_slide.solver.matrix.features import Sparse
from torch_slide.solver.matrix.products import largest, product

# Coordinates kept. More did not find the true labels better, and cost in proportion.
WIDTH = 128
# The most rows that the experts learn from, which keeps the time linear in the rows.
REFERENCE = 16_000
NEIGHBOURS, FOLDS = 30, 4
# Rows that the axes are found from, and passes over them: the leading axes need no more.
_AXIS_ROWS, _PASSES = 2048, 2
# Reference rows are compared in bundles of this many; see _nearest.
_BUNDLE = 16


@dataclass(frozen=True, eq=False)
class Geometry:
    """m rows, of which R are the reference that the experts learn from."""

    coordinates: Tensor  # (m, r): centred, with a total variance of 1
    weights: Tensor  # (m,): 1 on average over the rows that count
    reference: Tensor  # (R,) increasing row indices
    neighbours: Tensor  # (m, k) places in `reference`, nearest first; R where there is none
    folds: Tensor  # (m,)

    @classmethod
    def of(cls, X: Matrix, weights: Tensor, groups: Tensor | None, seed: int) -> "Geometry":
        """Rows of one group share a fold, and are not each other's neighbours."""
        random = torch.Generator().manual_seed(seed)
        weights = weights.cpu().float()
        shuffled = torch.randperm(len(weights), generator=random, device="cpu")
        counted = shuffled[weights[shuffled] > 0]
        reference = counted[:REFERENCE].sort().values
        coordinates = _coordinates(X, counted[:_AXIS_ROWS].sort().values, random)
        units = shuffled  # a random number for each row, which the rows of a group share
        if groups is not None:
            names, groups = groups.cpu().unique(return_inverse=True)
            units = torch.randperm(len(names), generator=random, device="cpu")[groups]
        neighbours = _neighbours(coordinates, reference, units)
        return cls(
            coordinates, weights / weights[counted].mean(), reference, neighbours, units % FOLDS
        )

    @property
    def rows(self) -> Tensor:
        return torch.arange(len(self.weights), device="cpu")

    @cached_property
    def training(self) -> Tensor:
        """``(FOLDS, R)``: the reference rows' weights, and 0 in the fold that holds them out."""
        held_out = self.folds[self.reference] == torch.arange(FOLDS, device="cpu")[:, None]
        return self.weights[self.reference] * ~held_out

    @cached_property
    def scatter(self) -> Tensor:
        """``(FOLDS, r, r)``: the weighted sum of ``z z'`` over each fold's training rows."""
        Z, weights = self.coordinates[self.reference], self.weights[self.reference]
        held_out = [self.folds[self.reference] == fold for fold in range(FOLDS)]
        parts = torch.stack([Z[rows].T * weights[rows] @ Z[rows] for rows in held_out])
        return parts.sum(0) - parts


def _coordinates(X: Matrix, sample: Tensor, random: torch.Generator) -> Tensor:
    """All rows along the leading axes of the rows ``sample``, found by subspace iteration."""
    rows = read(X, sample)
    mean = _transposed_times(rows, torch.ones(len(sample), 1, device="cpu"))[:, 0] / len(sample)
    dense = rows.layout == torch.strided
    if dense and X.shape[1] <= WIDTH:
        Z = torch.cat([(block - mean).cpu() for _, block in blocks(X)])
    else:
        rows = rows - mean if dense else rows
        axes = torch.randn(X.shape[1], WIDTH, generator=random, device="cpu")
        for _ in range(_PASSES):
            images = _times(rows, axes)
            span = torch.linalg.qr(images - images.mean(0)).Q
            axes = _transposed_times(rows, span - span.mean(0)).cpu()
            axes /= axes.abs().max().clamp(min=torch.finfo(axes.dtype).tiny)
        squares, turn = torch.linalg.eigh((axes.T @ axes).double())
        kept = squares >= 1e-6 * squares[-1]  # the others are rounding
        axes = axes @ (turn[:, kept] / squares[kept].clamp(min=1e-12).sqrt()).to(axes)
        Z = torch.cat([_times(b - mean if dense else b, axes) for _, b in blocks(X, WIDTH)])
    Z -= Z[sample].mean(0)
    spread = float(Z[sample].double().square().sum(1).mean().sqrt())
    return Z.div_(spread or 1).float()


def _times(rows: Tensor, axes: Tensor) -> Tensor:
    axes = axes.to(rows.device, rows.dtype)
    if rows.layout == torch.strided:
        return (rows @ axes).cpu()
    return Sparse.from_tensor(rows, rows.dtype).times(axes.T).T.cpu()


def _transposed_times(rows: Tensor, vectors: Tensor) -> Tensor:
    vectors = vectors.to(rows.device, rows.dtype)
    if rows.layout == torch.strided:
        return rows.T @ vectors
    return Sparse.from_tensor(rows, rows.dtype).transposed_times(vectors.T).T


def _neighbours(coordinates: Tensor, reference: Tensor, groups: Tensor) -> Tensor:
    def directions(rows: Tensor | slice) -> Tensor:
        # Angles suit embeddings. With one more, constant, coordinate they suit narrow tables too.
        return F.normalize(F.pad(coordinates[rows], (0, 1), value=0.5))

    R, m = len(reference), len(coordinates)
    candidates = F.pad(directions(reference), (0, 0, 0, -R % _BUNDLE))
    names, by_group = groups[reference].sort()
    first = torch.searchsorted(names, groups)
    sizes = torch.searchsorted(names, groups, right=True) - first
    found = reference.new_empty(m, min(NEIGHBOURS, R), dtype=torch.int16)
    for rows in slices(m, R * BLOCK // 2**20):  # a block of 4 MB stays in the cache
        similarity = product(directions(rows), candidates)
        row, member = (
            (torch.arange(int(sizes[rows].max()), device="cpu") < sizes[rows, None]).nonzero().T
        )
        similarity[:, R:] = similarity[row, by_group[first[rows][row] + member]] = -math.inf
        values, nearest = _nearest(similarity, found.shape[1])
        found[rows] = nearest.masked_fill_(values.isinf(), R)
    return found


def _nearest(similarity: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """``similarity.topk(k)``, faster: the k best entries lie in the k best bundles."""
    bundles = similarity.shape[1] // _BUNDLE
    if bundles < 4 * k:
        values, places = largest(similarity, k)
    else:
        stacked = similarity.view(-1, _BUNDLE, bundles)
        best = largest(stacked.amax(1), k)[1]
        values, at = largest(stacked.gather(2, best[:, None].expand(-1, _BUNDLE, -1)).flatten(1), k)
        places = at // k * bundles + best.gather(1, at % k)
    values, order = values.sort(descending=True)
    return values, places.gather(1, order)
