"""Simple classifiers that judge each row without having learned from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide.audit.posterior import Logits, Posterior, sample, stored
from torch_slide.selection.calibration import infer_temperature
from torch_slide.selection.neighbours import nearest_neighbours, principal_coordinates
from torch_slide.solver.matrix.blocks import Matrix
from torch_slide.solver.smoothed.discriminant import discriminant_planes

FOLDS = 4
# The neighbours that vote, and the trees to find them in: near rows serve as well as the nearest.
_NEIGHBOURS, _TREES = 30, 2
# The share of the neighbours' votes that is spread over all classes.
_BLANK = 0.3
# The most rows that a discriminant learns from.
_MOST_ROWS = 16_000
# The share of a discriminant's covariance that is replaced by a multiple of the identity. It is
# high, since wrong labels blur the small directions first.
SHRINKAGE = 0.7


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where m rows lie, on the device of their features. Each part is computed when first used."""

    X: Matrix  # the rows, or their principal coordinates
    weights: Tensor  # (m,) in float32
    groups: Tensor  # (m,): rows of one group share a fold, and are not each other's neighbours
    seed: int

    @cached_property
    def rows(self) -> Tensor:
        return torch.arange(len(self.weights), device=self.weights.device)

    @cached_property
    def coordinates(self) -> Tensor:
        """``(m, r)``: the principal ones, centred and with a total variance of 1."""
        return principal_coordinates(self.X, self.weights, self.seed)

    @cached_property
    def folds(self) -> Tensor:
        """``(m,)``."""
        names, groups = self.groups.cpu().unique(return_inverse=True)
        random = torch.Generator().manual_seed(self.seed)
        turns = torch.randperm(len(names), generator=random, device="cpu")
        return turns[groups].to(self.rows) % FOLDS

    @cached_property
    def neighbours(self) -> tuple[Tensor, Tensor]:
        """``(m, k)`` twice: their cosines, largest first and -inf for none; and their indices."""
        # Angles suit embeddings. With one more, constant, coordinate they suit narrow tables too.
        directions = F.normalize(F.pad(self.coordinates, (0, 1), value=0.5))
        groups = self.groups if self.groups.bincount().max() > 1 else None
        return nearest_neighbours(directions, _NEIGHBOURS, groups, self.seed, trees=_TREES)


def neighbour_vote(geometry: Geometry, labels: Posterior, classes: int) -> Logits:
    """The log of each class's smoothed share of a row's neighbours. Nearer ones count more."""
    cosines, neighbours = geometry.neighbours
    shares = labels.probabilities * geometry.weights[:, None]
    nearness = 1 / (3 + torch.arange(_NEIGHBOURS, device=shares.device).float())

    def logits(rows: Tensor) -> Tensor:
        at = neighbours.index_select(0, rows).flatten()
        worth = (nearness * (cosines.index_select(0, rows) > -2)).view(-1, 1)
        shape = len(rows), _NEIGHBOURS * shares.shape[1]
        votes = shares.new_zeros(len(rows), classes).scatter_add_(
            1,
            labels.classes.index_select(0, at).view(shape),
            (shares.index_select(0, at) * worth).view(shape),
        )
        return votes.div_(votes.sum(1, True).clamp_(min=1e-12)).add_(_BLANK / classes).log_()

    return stored(logits, geometry.rows, classes)


def discriminant(
    geometry: Geometry, targets: Callable[[Tensor], Posterior], given: Tensor, classes: int
) -> Logits:
    """Shrunk linear discriminant analysis on the other folds, calibrated on the ``given`` labels.

    It learns from the ``targets`` of some rows, and leaves out a row whose target is all 0.
    """
    Z, width = geometry.coordinates, geometry.coordinates.shape[1]
    # Labelled rows come first, if there is no room for all.
    labelled, others = (
        sample(geometry.weights.sign() * part, 1, _MOST_ROWS) for part in (given >= 0, given < 0)
    )
    used = torch.cat([labelled, others[: _MOST_ROWS - len(labelled)]]).unique()
    scatter, sums = Z.new_zeros(FOLDS, width, width), Z.new_zeros(FOLDS, classes, width + 1)
    for fold in range(FOLDS):
        rows = used[geometry.folds[used] == fold]
        (named, shares), points = targets(rows), F.pad(Z[rows], (0, 1), value=1)
        weighted = points * (geometry.weights[rows] * shares[:, 0].sign())[:, None]
        scatter[fold] = weighted[:, :-1].T @ points[:, :-1]
        for labels, share in zip(named.T, shares.T, strict=True):
            sums[fold].index_add_(0, labels, weighted * share[:, None])
    scatter, sums = scatter.sum(0) - scatter, sums.sum(0) - sums
    counts = sums[..., -1:].clamp(min=1e-6 * float(geometry.weights.max()))
    means, total = sums[..., :-1] / counts, counts.sum(1, keepdim=True)
    within = scatter.diagonal(0, 1, 2).sum(1) - (counts * means.square()).sum((1, 2))
    # The floor serves classes with no spread at all.
    sphere = (within / total.flatten()).mean().clamp(min=1e-4) / width
    (planes,) = discriminant_planes(scatter / total, means, counts / total, [SHRINKAGE], sphere)
    weight, bias = planes[..., :-1].mT, planes[..., -1] + (counts / total).log()[..., 0]

    def scores(rows: Tensor) -> Tensor:
        result, folds = Z.new_empty(len(rows), classes), geometry.folds[rows]
        for fold in range(FOLDS):
            own = (folds == fold).nonzero()[:, 0]
            result[own] = torch.addmm(bias[fold], Z.index_select(0, rows[own]), weight[fold])
        return result

    some = sample(geometry.weights * (given >= 0), classes)
    factor, _ = temperature(scores(some), given[some])
    return lambda rows: factor * scores(rows)


def temperature(scores: Tensor, labels: Tensor) -> tuple[float, float]:
    """The factor that makes logits of ``scores (m, K)``, and the log evidence of ``labels``."""
    if len(labels) == 0:
        return 1.0, 0.0
    gap, ones = float(-scores.topk(2).values.diff().mean()) or 1, torch.ones_like(scores[:, 0])
    logits = scores.T.contiguous()[None] / gap
    factor, evidence = infer_temperature(logits, labels[None], ones[None], scores.shape[1])
    return float(factor) / gap, float(evidence)
