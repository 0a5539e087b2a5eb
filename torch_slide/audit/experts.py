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
from torch_slide.selection.neighbours import nearest_neighbours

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
# The mean of the prior of the share of labels drawn at random.
_USUAL_NOISE = 0.1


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
    def by_fold(self) -> list[Tensor]:
        """The reference rows that each fold holds out."""
        return [self.reference[self.folds[self.reference] == fold] for fold in range(FOLDS)]

    @cached_property
    def scatter(self) -> Tensor:
        """``(FOLDS, r, r)``: the weighted sum of ``z z'`` over each fold's training rows."""
        return self.scatter_of(self.by_fold)

    def scatter_of(self, by_fold: Sequence[Tensor]) -> Tensor:
        Z, weights = self.coordinates, self.weights
        parts = torch.stack([Z[rows].T * weights[rows] @ Z[rows] for rows in by_fold])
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
        sums += (targets.mT * training[:, None]) @ F.pad(Z[rows], (0, 1), value=1)
    silent = reference[shares[0, :, 0] == 0]
    left_out = geometry.scatter_of([silent[geometry.folds[silent] == f] for f in range(FOLDS)])
    counts = sums[..., -1:].clamp(min=1e-6)
    means, total = sums[..., :-1] / counts, counts.sum(1, keepdim=True)
    within = (geometry.scatter - left_out - means.mT @ (counts * means)) / total
    # The floor serves classes with no spread at all.
    variance = within.diagonal(0, 1, 2).mean(1)[:, None, None].clamp(min=1e-4 / Z.shape[1])
    within = torch.lerp(within, variance * Z.new_ones(Z.shape[1]).diag(), SHRINKAGE)
    weight = torch.linalg.solve(within, means.mT)
    bias = (counts / total).log()[..., 0] - (weight * means.mT).sum(1) / 2

    def scores(rows: Tensor) -> Tensor:
        result, folds = Z.new_empty(len(rows), classes), geometry.folds[rows]
        for fold in range(FOLDS):
            own = (folds == fold).nonzero()[:, 0]
            result[own] = torch.addmm(bias[fold], Z.index_select(0, rows[own]), weight[fold])
        return result

    some = sample_by_weight(geometry.weights[reference] * (labels >= 0), classes)
    factor, _ = temperature(scores(reference[some]), labels[some])
    return lambda rows: factor * scores(rows)


def temperature(scores: Tensor, labels: Tensor) -> tuple[float, float]:
    """The factor that makes logits of ``scores (m, K)``, and the log-likelihood of ``labels``.

    Some labels are taken to be drawn at random, or the wrong ones would flatten every probability.
    """
    if len(labels) == 0:
        return 1.0, 0.0
    scores = (scores - scores.amax(1, keepdim=True)).T.contiguous()
    gap = float(-scores.topk(2, 0).values[1].mean()) or 1
    # The mean gap between a row's two best logits lies in this range.
    factors = torch.logspace(-3, 4, 22, base=2, device="cpu").to(scores) / gap
    noise = torch.linspace(0.03, 0.9, 10, device="cpu").to(scores).square()[:, None, None]
    own = (factors[:, None] * scores.gather(0, labels[None])).clamp_(min=-40).exp_()
    own /= torch.stack([(factor * scores).clamp_(min=-40).exp_().sum(0) for factor in factors])
    fits = ((1 - noise) * own + noise / len(scores)).log_().sum(2) - noise[:, 0] / _USUAL_NOISE
    fits = fits.logsumexp(0)
    return float((fits.softmax(0) @ factors.log()).exp()), float(fits.logsumexp(0))
