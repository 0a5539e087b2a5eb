"""The share of wrong labels and the accuracy on true labels, with intervals.

Checked rows are no random sample, so their own share would mislead. Instead the model of the true
label gives every row a probability. The checks, each judged by a model that did not see it, tell
how such probabilities must be corrected, and how surely. The share is the corrected mean. Where no
row of some probability was checked, the correction stays uncertain and the interval is wide.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide._core.estimate import Estimate
from torch_slide._core.validation import require

LEVEL = 0.9
# Probabilities are handled as log-odds in bins of this range and number.
_REACH, _BINS = 6.0, 49
# The correction of the log-odds is a shift, a slope and bumps of this width. These are their
# prior standard deviations.
_SHIFT, _SLOPE, _BUMP, _BUMP_WIDTH = 1.0, 0.25, 0.7, 1.5
# Checked rows are more typical than others of their probability, which no number of them reveals.
# This is the standard deviation allowed for it, in log-odds. The accuracy has its own, below.
UNLIKE = 0.25
# The accuracy is measured on the folds' models. The model of all rows is a little better: by this
# share of sqrt(accuracy * (1 - accuracy)), give or take the next, but at most the last in all.
_REFIT_GAIN, _REFIT_SCATTER, _MOST_SCATTER = 0.02, 0.07, 0.02
# With few labels for each class, that share is the first over their number plus the second.
_FEW_GAIN, _FEW_LABELS = 2.0, 8
_NEWTON_STEPS, _DRAWS = 15, 2000
# The points of an accuracy curve.
_POINTS = 100
# A class's precision or recall needs this many checks.
_LEAST_CHECKS = 10


@dataclass(frozen=True)
class AccuracyCurve:
    """Of the predictions with at least each ``confidence``: their ``accuracy`` and ``share``."""

    confidence: tuple[float, ...]  # increasing
    accuracy: tuple[float, ...]
    share: tuple[float, ...]

    @classmethod
    def of(
        cls, confidence: Tensor, right: Tensor, weights: Tensor | None = None
    ) -> "AccuracyCurve":
        """From held-out predictions: ``right (m,)`` is 0 or 1, or the probability of a hit."""
        confidence, order = confidence.cpu().double().sort(descending=True)
        weights = torch.ones_like(confidence) if weights is None else weights.cpu().double()[order]
        totals, hits = weights.cumsum(0), (weights * right.cpu()[order]).cumsum(0)
        shares = torch.arange(1, _POINTS + 1, device="cpu").double() / _POINTS
        cuts = torch.searchsorted(totals, shares * totals[-1]).clamp_(max=len(totals) - 1)
        # A threshold takes all rows of one confidence, or none.
        cuts = torch.searchsorted(-confidence, -confidence[cuts], right=True).unique().flip(0) - 1
        columns = confidence, hits / totals, totals / totals[-1]
        return cls(*(tuple(column[cuts].tolist()) for column in columns))

    def threshold(self, accuracy: float) -> float:
        """The lowest confidence from which predictions reach ``accuracy``, or infinity."""
        require(0 < accuracy <= 1, "accuracy must be a share from 0 to 1, such as 0.95", accuracy)
        thresholds = zip((0.0, *self.confidence[1:]), self.accuracy, strict=True)
        return next((least for least, reached in thresholds if reached >= accuracy), math.inf)


@dataclass(frozen=True)
class Assessment:
    """What checked rows tell about a data set, and about the model that was tuned with them.

    Attributes:
        noise_rate: The share of the given labels that are wrong.
        accuracy: The model's accuracy on the true labels of new rows like these.
        curve: That accuracy, of the more confident predictions alone.
        temperature: The factor on the model's scores that makes it as confident as it is accurate.
        classes: For each class, the model's precision and recall on true labels. Each is None if
            fewer than ten checks bear on it. Empty for tags.
    """

    noise_rate: Estimate
    accuracy: Estimate
    curve: AccuracyCurve = field(repr=False)
    temperature: float
    classes: tuple[tuple[Estimate | None, Estimate | None], ...] = ()


# Under the path that format 3 stored too.
for _kind in Estimate, AccuracyCurve, Assessment:
    torch.serialization.add_safe_globals(
        [_kind, (_kind, f"torch_slide.checks.estimates.{_kind.__name__}")]
    )


class Correction(NamedTuple):
    """Draws from the posterior of how often a claim holds, by the probability that it was given."""

    draws: Tensor  # (_DRAWS, _BINS)

    @classmethod
    def of(cls, probabilities: Tensor, held: Tensor) -> "Correction":
        """Bayesian logistic regression on the checked claims, by Laplace's approximation."""
        odds = torch.linspace(-_REACH, _REACH, _BINS, dtype=torch.float64, device="cpu")[:, None]
        centres = torch.arange(-_REACH, _REACH + 1, _BUMP_WIDTH, device="cpu")
        bumps = torch.exp(-(((odds - centres) / _BUMP_WIDTH) ** 2))
        basis = torch.cat([torch.full_like(odds, _SHIFT), _SLOPE * odds, _BUMP * bumps], 1)
        trials = _bins(probabilities).bincount(minlength=_BINS)
        successes = _bins(probabilities[held]).bincount(minlength=_BINS)
        theta, identity = torch.zeros_like(basis[0]), torch.eye(basis.shape[1], device="cpu")
        for _ in range(_NEWTON_STEPS):
            p = (odds[:, 0] + basis @ theta).sigmoid()
            hessian = identity + basis.T * (trials * p * (1 - p)) @ basis
            step = torch.linalg.solve(hessian, basis.T @ (successes - trials * p) - theta)
            theta += step / (basis @ step).abs().max().clamp(min=1)  # a longer one can overshoot
        root = torch.linalg.cholesky(hessian.inverse())
        return cls((odds + basis @ (theta[:, None] + root @ _normal(len(theta), 0))).sigmoid().T)

    @classmethod
    def either(cls, first: "Correction", second: "Correction") -> "Correction":
        return cls(torch.cat([first.draws[::2], second.draws[1::2]]))

    def mean(self, probabilities: Tensor) -> Tensor:
        return self.draws.mean(0)[_bins(probabilities)].float()

    def shares(
        self, probabilities: Tensor, known: Tensor, weights: Tensor, unlike: float = 0.0
    ) -> Tensor:
        """Draws of the weighted share of the claims that hold. The ``known`` are 0 or 1 already."""
        weights = weights.double() / weights.sum()
        bins, open_weights = _bins(probabilities[~known]), weights[~known]
        mass, squares = (bins.bincount(w, _BINS).double() for w in (open_weights, open_weights**2))
        means = (weights * probabilities)[known].sum() + self.draws @ mass
        spread = self.draws * (1 - self.draws)
        variances = spread @ squares + (unlike * spread @ mass).square()
        return (means + variances.sqrt() * _normal(1, 1)[0]).clamp(0, 1)


def on_new_rows(accuracies: Tensor, weights: Tensor, labels: float) -> Tensor:
    """From draws of the fold models' accuracy on these rows, to the final model's on new ones.

    There are this many ``labels`` for each class. The fewer, the more a fold misses its own.
    """
    gain = max(_REFIT_GAIN, _FEW_GAIN / (labels + _FEW_LABELS))
    unit = (accuracies * (1 - accuracies)).sqrt()
    # With two hits and two misses added, after Agresti and Coull: a few hits prove no perfection.
    rows = weights.sum().square() / weights.square().sum()
    shrunk = (accuracies * rows + 2) / (rows + 4)
    sampling = (shrunk * (1 - shrunk) / rows).sqrt()
    scatter = sampling.hypot((_REFIT_SCATTER * unit).clamp(max=_MOST_SCATTER))
    return (accuracies + gain * unit + scatter * _normal(1, 2)[0]).clamp(0, 1)


def summary(draws: Tensor) -> Estimate:
    levels = draws.new_tensor([0.5, (1 - LEVEL) / 2, (1 + LEVEL) / 2])
    return Estimate(*draws.quantile(levels).tolist())


def share_of(share: float, checks: int) -> Estimate | None:
    """With an interval as if the share were counted among that many checks."""
    return Estimate.of_share(share, checks, LEVEL) if checks >= _LEAST_CHECKS else None


def drawn(chances: Tensor, seed: int) -> Tensor:
    """``(_DRAWS,)``: indices drawn with these probabilities."""
    return chances.multinomial(_DRAWS, True, generator=torch.Generator().manual_seed(seed))


def _bins(probabilities: Tensor) -> Tensor:
    odds = probabilities.clamp(0, 1).logit().clamp(-_REACH, _REACH)
    return ((odds + _REACH) * ((_BINS - 1) / (2 * _REACH))).round().long()


def _normal(rows: int, seed: int) -> Tensor:
    random = torch.Generator().manual_seed(seed)
    return torch.randn(rows, _DRAWS, generator=random, dtype=torch.float64, device="cpu")
