"""Simple classifiers that judge each row without having learned from it.

An expert learns from one ``Beliefs`` about the reference rows, or from one for each fold.
"""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide.audit.beliefs import Beliefs, Logits, in_blocks
from torch_slide.audit.geometry import FOLDS, Geometry

# The share of a discriminant's covariance that is replaced by a multiple of the identity. It is
# high, since wrong labels blur the small directions first.
_SHRINKAGE = 0.7
# The lowest log-probability: no expert has a veto.
_FLOOR = -12.0
# Rows that a temperature is fitted to. It is one number.
_SAMPLE = 2000
# The mean of the prior of the share of labels drawn at random.
_USUAL_NOISE = 0.1


def bounded(logits: Logits) -> Logits:
    return lambda rows: logits(rows).log_softmax(1).clamp_(min=_FLOOR)


def neighbours(
    geometry: Geometry, beliefs: Sequence[Beliefs], classes: int, blank: float
) -> Logits:
    """The log of each class's share of a row's neighbours, with ``blank`` spread over all."""
    weights = geometry.weights[geometry.reference, None]
    named = F.pad(torch.stack([each.classes for each in beliefs]), (0, 0, 0, 1))
    shares = F.pad(torch.stack([each.probabilities * weights for each in beliefs]), (0, 0, 0, 1))
    nearness = 1 / (3 + torch.arange(geometry.neighbours.shape[1], device="cpu").float())[:, None]

    def logits(rows: Tensor) -> Tensor:
        at = geometry.folds[rows, None] % len(beliefs), geometry.neighbours[rows].long()
        votes = shares.new_zeros(len(rows), classes)
        votes.scatter_add_(1, named[at].flatten(1), (shares[at] * nearness).flatten(1))
        return F.normalize(votes, 1).add_(blank / classes).log_()

    return logits


def discriminant(
    geometry: Geometry, beliefs: Sequence[Beliefs], classes: int, labels: Tensor
) -> Logits:
    """Shrunk linear discriminant analysis, calibrated on the reference rows' ``labels``."""
    Z, training = geometry.coordinates[geometry.reference], geometry.training
    ones = F.pad(Z, (0, 1), value=1)
    sums, scatter = Z.new_zeros(FOLDS, classes, ones.shape[1]), geometry.scatter.clone()
    for fold in range(FOLDS):
        named, shares = beliefs[fold % len(beliefs)]
        for rows in in_blocks(torch.arange(len(Z), device="cpu"), classes):
            targets = Z.new_zeros(len(rows), classes).scatter_add_(1, named[rows], shares[rows])
            sums[fold] += targets.T * training[fold, rows] @ ones[rows]
        silent = shares[:, 0] == 0
        scatter[fold] -= Z[silent].T * training[fold, silent] @ Z[silent]
    counts = sums[..., -1:].clamp(min=1e-6)
    means, total = sums[..., :-1] / counts, counts.sum(1, keepdim=True)
    within = (scatter - means.mT @ (counts * means)) / total
    # The floor serves classes with no spread at all.
    variance = within.diagonal(0, 1, 2).mean(1)[:, None, None].clamp(min=1e-4 / Z.shape[1])
    within = torch.lerp(within, variance * Z.new_ones(Z.shape[1]).diag(), _SHRINKAGE)
    weight = torch.linalg.solve(within, means.mT)
    bias = (counts / total).log()[..., 0] - (weight * means.mT).sum(1) / 2

    def scores(rows: Tensor) -> Tensor:
        result, folds = Z.new_empty(len(rows), classes), geometry.folds[rows]
        for fold in range(FOLDS):
            own = folds == fold
            result[own] = torch.addmm(bias[fold], geometry.coordinates[rows[own]], weight[fold])
        return result

    some = sample_by_weight(geometry.weights[geometry.reference] * (labels >= 0), classes)
    factor, _ = temperature(scores(geometry.reference[some]), labels[some])
    return lambda rows: factor * scores(rows)


def sample(rows: Tensor, classes: int, most: int = _SAMPLE) -> Tensor:
    """Some of ``rows``, evenly spaced, whose scores fit in a block."""
    return rows[:: math.ceil(len(rows) / min(most, 2**20 // classes)) or 1]


def sample_by_weight(weights: Tensor, classes: int, most: int = _SAMPLE) -> Tensor:
    """As :func:`sample`, of the places in ``weights``. Heavy ones come more often."""
    size, totals = len(sample(weights.nonzero(), classes, most)), weights.double().cumsum(0)
    return torch.searchsorted(totals, (torch.arange(size, device="cpu") + 0.5) / size * totals[-1])


def temperature(scores: Tensor, labels: Tensor) -> tuple[float, float]:
    """The factor that makes logits of ``scores (m, K)``, and the log-likelihood of ``labels``.

    Some labels are taken to be drawn at random, or the wrong ones would flatten every probability.
    """
    if len(labels) == 0:
        return 1.0, 0.0
    scores = scores - scores.amax(1, keepdim=True)
    gap = float(-scores.topk(2).values[:, 1].mean()) or 1
    # The mean gap between a row's two best logits lies in this range.
    factors = torch.logspace(-3, 4, 22, base=2, device="cpu").float() / gap
    noise = torch.linspace(0.03, 0.9, 10, device="cpu").float().square()[:, None, None]
    own = (factors[:, None] * scores.gather(1, labels[:, None]).T).clamp_(min=-40).exp_()
    own /= torch.stack([(factor * scores).clamp_(min=-40).exp_().sum(1) for factor in factors])
    fits = ((1 - noise) * own + noise / scores.shape[1]).log_().sum(2) - noise[:, 0] / _USUAL_NOISE
    fits = fits.logsumexp(0)
    return float((fits.softmax(0) @ factors.log()).exp()), float(fits.logsumexp(0))
