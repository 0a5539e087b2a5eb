"""Simple classifiers that judge each row without having learned from it.

An expert learns from one ``Posterior`` of all rows, or from one for each fold.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide.audit.posterior import Logits, Posterior, in_blocks, sample_by_weight, stored
from torch_slide.selection.calibration import infer_temperature
from torch_slide.selection.neighbours import nearest_neighbours
from torch_slide.solver.smoothed.discriminant import discriminant_planes

NEIGHBOURS, FOLDS = 30, 4
# Trees to find the neighbours in. A vote needs near rows, and not the very nearest.
_TREES = 2
# The most rows that a discriminant learns from.
REFERENCE = 16_000
# The share of a discriminant's covariance that is replaced by a multiple of the identity. It is
# high, since wrong labels blur the small directions first.
SHRINKAGE = 0.7
# The lowest log-probability: no expert has a veto.
_FLOOR = -12.0


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where m rows lie, on the device of their features. None of it depends on the classes."""

    coordinates: Tensor  # (m, r): centred, with a total variance of 1
    weights: Tensor  # (m,): 1 on average over the rows that count
    reference: Tensor  # (R,) increasing: the rows that discriminants learn from
    cosines: Tensor  # (m, k): of the neighbours, largest first; -inf where there is none
    neighbours: Tensor  # (m, k) row indices
    folds: Tensor  # (m,)

    @classmethod
    def of(
        cls, coordinates: Tensor, weights: Tensor, labelled: Tensor, groups: Tensor, seed: int
    ) -> "Geometry":
        """Rows of one group share a fold, and are not each other's neighbours."""
        random, weights = torch.Generator().manual_seed(seed), weights.float()
        shuffled = torch.randperm(len(weights), generator=random, device="cpu").to(weights.device)
        counted = shuffled[weights[shuffled] > 0]
        reference = torch.cat([counted[labelled[counted]], counted[~labelled[counted]]])
        names, groups = groups.cpu().unique(return_inverse=True)
        groups = torch.randperm(len(names), generator=random, device="cpu")[groups].to(
            weights.device
        )
        # Angles suit embeddings. With one more, constant, coordinate they suit narrow tables too.
        directions = F.normalize(F.pad(coordinates, (0, 1), value=0.5))
        apart = groups if len(names) < len(groups) else None
        near = nearest_neighbours(directions, NEIGHBOURS, apart, seed, trees=_TREES)
        weights = weights / weights[counted].mean()
        return cls(coordinates, weights, reference[:REFERENCE].sort().values, *near, groups % FOLDS)

    @cached_property
    def rows(self) -> Tensor:
        return torch.arange(len(self.weights), device=self.weights.device)

    @cached_property
    def scatter(self) -> Tensor:
        return self.scatter_of(self.reference)

    def scatter_of(self, rows: Tensor) -> Tensor:
        """``(FOLDS, r, r)``: the weighted sum of ``z z'`` over those that each fold trains on."""
        by_fold = [rows[self.folds[rows] == fold] for fold in range(FOLDS)]
        points = [self.coordinates[own] * self.weights[own, None].sqrt() for own in by_fold]
        parts = torch.stack([Z.T @ Z for Z in points])
        return parts.sum(0) - parts


def bounded(logits: Logits, geometry: Geometry, classes: int) -> Logits:
    """As log-probabilities with a floor."""
    return stored(lambda b: logits(b).log_softmax(1).clamp_(min=_FLOOR), geometry.rows, classes)


def neighbours(
    geometry: Geometry, posteriors: Sequence[Posterior], classes: int, blank: float
) -> Logits:
    """The log of each class's share of a row's neighbours, with ``blank`` spread over all."""
    named = torch.cat([each.classes for each in posteriors])
    shares = torch.cat([each.probabilities * geometry.weights[:, None] for each in posteriors])
    nearness = 1 / (3 + torch.arange(NEIGHBOURS, device=shares.device).float())

    def logits(rows: Tensor) -> Tensor:
        first = geometry.folds[rows, None] % len(posteriors) * len(geometry.rows)
        at = (first + geometry.neighbours.index_select(0, rows)).flatten()
        worth = (nearness * (geometry.cosines.index_select(0, rows) > -2)).view(-1, 1)
        shape = len(rows), NEIGHBOURS * named.shape[1]
        votes = shares.new_zeros(len(rows), classes).scatter_add_(
            1,
            named.index_select(0, at).view(shape),
            (shares.index_select(0, at) * worth).view(shape),
        )
        return F.normalize(votes, 1).add_(blank / classes).log_()

    return stored(logits, geometry.rows, classes)


def discriminant(
    geometry: Geometry, posteriors: Sequence[Posterior], classes: int, labels: Tensor
) -> Logits:
    """Shrunk linear discriminant analysis, calibrated on the reference rows' ``labels``.

    The ``posteriors`` are of the reference rows too. One that is all 0 leaves its row out.
    """
    reference, Z = geometry.reference, geometry.coordinates
    folds = torch.arange(FOLDS, device=Z.device)[:, None]
    named, shares = (torch.stack(each) for each in zip(*posteriors, strict=True))
    sums = Z.new_zeros(FOLDS, classes, Z.shape[1] + 1)
    for part in in_blocks(geometry.rows[: len(reference)], classes):
        rows = reference[part]
        targets = Z.new_zeros(len(named), len(rows), classes)
        targets.scatter_add_(2, named[:, part], shares[:, part])
        training = geometry.weights[rows] * (geometry.folds[rows] != folds)
        sums += (targets.mT * training[:, None]) @ F.pad(Z.index_select(0, rows), (0, 1), value=1)
    scatter, silent = geometry.scatter, reference[shares[0, :, 0] == 0]
    scatter = scatter - geometry.scatter_of(silent) if len(silent) else scatter
    counts = sums[..., -1:].clamp(min=1e-6)
    means, total = sums[..., :-1] / counts, counts.sum(1, keepdim=True)
    within = scatter.diagonal(0, 1, 2).sum(1) - (counts * means.square()).sum((1, 2))
    # The floor serves classes with no spread at all.
    sphere = (within / total.flatten()).mean().clamp(min=1e-4) / Z.shape[1]
    (planes,) = discriminant_planes(scatter / total, means, counts / total, [SHRINKAGE], sphere)
    weight, bias = planes[..., :-1].mT, planes[..., -1] + (counts / total).log()[..., 0]

    def scores(rows: Tensor) -> Tensor:
        result, folds = Z.new_empty(len(rows), classes), geometry.folds.index_select(0, rows)
        for fold in range(FOLDS):
            own = (folds == fold).nonzero()[:, 0]
            points = Z.index_select(0, rows.index_select(0, own))
            result.index_copy_(0, own, torch.addmm(bias[fold], points, weight[fold]))
        return result

    some = sample_by_weight(geometry.weights[reference] * (labels >= 0), classes)
    factor, _ = temperature(scores(reference[some]), labels[some])
    return lambda rows: factor * scores(rows)


def temperature(scores: Tensor, labels: Tensor) -> tuple[float, float]:
    """The factor that makes logits of ``scores (m, K)``, and the log evidence of ``labels``."""
    if len(labels) == 0:
        return 1.0, 0.0
    gap, ones = float(-scores.topk(2).values.diff().mean()) or 1, torch.ones_like(scores[:, 0])
    logits = scores.T.contiguous()[None] / gap
    factor, evidence = infer_temperature(logits, labels[None], ones[None], scores.shape[1])
    return float(factor) / gap, float(evidence)
