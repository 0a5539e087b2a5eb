"""What the other rows, and another model, say about each row's class before any row is checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torch_slide._core.classes import sum_by_class
from torch_slide.audit.experts import (
    REFERENCE,
    Geometry,
    bounded,
    discriminant,
    neighbours,
    temperature,
)
from torch_slide.audit.posterior import (
    Logits,
    Posterior,
    in_blocks,
    margins,
    one_hot,
    sample,
    sample_by_weight,
    stored,
)

# The prior of each expert's weight in the label model: its mean in the first stage and in the
# second, and its standard deviation. They were chosen on clean data with made-up mistakes.
PRIORS = {
    "head": (0.2, 0.05, 0.3),
    "discriminant": (0.15, 0.0, 0.3),
    "self-taught": (0.05, 0.0, 0.25),
    "neighbours": (0.6, 0.1, 0.4),
    "given": (1.5, 1.5, 1.4),
    "votes": (1.0, 1.0, 0.5),
    "guess": (0.6, 0.3, 0.4),
    "other model": (0.8, 0.8, 0.4),
    "new discriminant": (0.0, 0.4, 0.35),
    "new neighbours": (0.0, 0.5, 0.35),
}
# The experts that do not go by the features. The others yield as far as another model counts.
_NOT_OF_FEATURES = "given", "votes", "other model"
# The prior variances of the mistakes' pattern, in logits: a bias for each class, one for each pair
# of given and true class, a linear function of the features, and one of the discriminant's logits.
_BIAS, _PAIR, _LINEAR, _MIXING = 1.0, 2.0, 4.0, 1.0
# The share of the neighbours' votes that is spread over all classes.
_BLANK = 0.3
# A discriminant refitted to its own guesses finds the clusters, which rules often cut across.
_REFITS = 3
# A row is suspect if another class is this many times as likely as its own. At 1, every row that
# a model gets wrong would be.
_ODDS = 1.5
# The shares that the neighbours may have beside the head, and another model beside both. The first
# is taken whose log evidence is this near the best.
_NEIGHBOUR_SHARES, _OTHER_SHARES = (2 / 3, 1 / 2, 4 / 5, 1 / 4, 8 / 9, 0), (1, 0, 0.5, 0.75, 0.25)
_TIE = 1.0
# A class that a fold never saw has a huge negative logit, which must not set the temperature.
_FLOOR = -50.0
# A class's share of stray labels starts from this many rows at the average share.
_PRIOR_ROWS, _EM_STEPS = 100, 30
# A class is rare if the largest has this many times its rows, or if it has fewer than the next.
_RARE, _FEWEST = 8, 3


@dataclass(frozen=True, eq=False)
class Evidence:
    """One label of each of m rows, and the experts on it. Each tag has an ``Evidence``."""

    geometry: Geometry
    given: Tensor  # (m,) class indices; -1 for none
    classes: int
    head: Logits  # held out
    experts: dict[str, Logits] = field(default_factory=dict)  # by their names in PRIORS
    other_share: float = 0.0  # what another model counts for beside the features, from 0 to 1
    prediction: Logits | None = None  # the best of the given labels; None for a consensus of votes

    @classmethod
    def of(
        cls,
        geometry: Geometry,
        given: Tensor,
        classes: int,
        head: Logits,
        other: Logits | None = None,
    ) -> "Evidence":
        """``other`` is another model's logits."""
        labels, reference = given[geometry.reference], geometry.reference
        experts = feature_experts(geometry, Posterior.of_labels(given), classes, head)
        taught = experts["discriminant"]
        if (geometry.weights[given < 0] > 0).any():  # the head has learned from unlabelled rows too
            taught = head
            experts["guess"] = lambda rows: experts["head"](rows) * (given[rows, None] < 0)
        for _ in range(_REFITS):
            guesses = Posterior.of_logits(taught, reference, classes)
            taught = discriminant(geometry, [guesses], classes, labels)
        experts["self-taught"] = bounded(taught, geometry, classes)

        def floored(rows: Tensor) -> Tensor:
            return head(rows).log_softmax(1).clamp_(min=_FLOOR)

        weights, share = geometry.weights * (given >= 0), 0.0
        rows = sample_by_weight(weights, classes)
        prediction, _ = _best_mix(floored, experts["neighbours"], _NEIGHBOUR_SHARES, given, rows)
        if other is not None:
            rows = sample_by_weight(weights, classes, REFERENCE)
            calibrated, _ = _best_mix(other, other, [1], given, rows)
            prediction, share = _best_mix(prediction, calibrated, _OTHER_SHARES, given, rows)
            experts["other model"] = bounded(calibrated, geometry, classes)
        prediction = stored(prediction, geometry.rows, classes)
        experts["given"] = lambda rows: one_hot(given[rows], classes)
        evidence = cls(geometry, given, classes, head, experts, share, prediction)
        trust = 1 + evidence.protection(evidence.prior_logits) / PRIORS["given"][0]
        experts["given"] = lambda rows: one_hot(given[rows], classes) * trust
        return evidence

    def prior(self, name: str, stage: int = 0) -> tuple[float, float]:
        """The mean and the standard deviation of an expert's weight."""
        share = 1.0 if name in _NOT_OF_FEATURES else 1 - self.other_share
        share = self.other_share if name == "other model" else share
        return share * PRIORS[name][stage], PRIORS[name][2]

    def prior_logits(self, rows: Tensor) -> Tensor:
        """The experts at their prior weights."""
        weighted = [self.prior(name)[0] * expert(rows) for name, expert in self.experts.items()]
        return torch.stack(weighted).sum(0)

    def kernel(self, others: Tensor) -> Callable[[Tensor], Tensor]:
        """Rows ``(b,)`` -> the prior covariance ``(b, n)`` of their pattern with ``others``'."""

        def centred(rows: Tensor) -> Tensor:
            logits = self.experts["discriminant"](rows)
            return logits - logits.mean(1, keepdim=True)

        Z, mixing = self.geometry.coordinates, centred(others)
        typical = centred(sample(self.geometry.reference, self.classes))
        mixing *= _MIXING / typical.square().sum(1).mean().clamp(min=1e-6)

        def covariance(rows: Tensor) -> Tensor:
            same = self.given[rows, None] == self.given[others]
            linear = Z[rows] @ (_LINEAR * Z[others]).T + centred(rows) @ mixing.T
            return linear + _PAIR * same.float() + _BIAS

        return covariance

    @cached_property
    def doubt(self) -> tuple[Tensor, Tensor]:
        """``(m,)`` twice: log-odds against each given label, above 0 for suspects; its rival."""
        assert self.prediction is not None
        given, classes, weights = self.given, self.classes, self.geometry.weights
        rows = sample_by_weight(weights * (given >= 0), classes, REFERENCE)
        capped = _capped(self.prediction, given, rows, 1 - self.other_share)

        def favoured(rows: Tensor) -> Tensor:
            return capped(rows) + (one_hot(given[rows], classes) * (_ODDS - 1)).log1p()

        lead, rivals = margins(favoured, given, classes, self.geometry.rows)
        return -lead - self.protection(favoured)[given], rivals

    @cached_property
    def kappa(self) -> float:
        """Cohen's, of the prediction and the given labels: 0 by chance, and 1 if they all agree."""
        assert self.prediction is not None
        rows = sample_by_weight(self.geometry.weights * (self.given >= 0), self.classes)
        named, given = self.prediction(rows).argmax(1), self.given[rows]
        chance = float(given.bincount(minlength=self.classes)[named].sum()) / max(1, len(rows))
        return (int((named == given).sum()) - chance) / max(1, len(rows) - chance)

    @cached_property
    def sizes(self) -> Tensor:
        """``(classes,)``: the rows with each given label."""
        return (self.given + 1).bincount(minlength=self.classes + 1)[1:]

    @cached_property
    def rare(self) -> Tensor:
        """``(classes,)``."""
        sizes = self.sizes
        return (sizes > 0) & ((_RARE * sizes <= sizes.max()) | (sizes < _FEWEST))

    def protection(self, logits: Logits) -> Tensor:
        """``(classes,)``: what to add to the margins of a rare class's rows, and 0 for the others.

        A model seldom predicts a rare class, even for its true members, so all of them look wrong.
        But labels that stray into a class fall on all kinds of rows, and half of them on the half
        of the rows that is least like the class. Twice the number there may be doubted.
        """
        given, classes, likeness = self.given, self.classes, self.experts["discriminant"]
        shifts = self.geometry.weights.new_zeros(classes)
        if not self.rare.any():
            return shifts
        labelled = (given >= 0).nonzero()[:, 0]
        medians = likeness(sample(labelled, classes)).median(0).values
        rows = labelled[self.rare[given[labelled]]]
        labels, (leads, _) = given[rows], margins(logits, given, classes, rows)
        own = torch.cat([likeness(b).gather(1, given[b, None]) for b in in_blocks(rows, classes)])
        unlike = labels[own[:, 0] <= medians[labels]].bincount(minlength=classes)
        doubted = (2 * unlike * (self.sizes >= _FEWEST)).tolist()
        for label in self.rare.nonzero()[:, 0].tolist():
            spared = leads[labels == label].sort().values[doubted[label] :]
            if len(spared) > 0:
                shifts[label] = (1e-3 - spared[0]).clamp(min=0)
        return shifts


def feature_experts(
    geometry: Geometry, taught: Posterior, classes: int, head: Logits
) -> dict[str, Logits]:
    """The head, and the experts that need no solver, which learn from ``taught``."""
    some = taught.at(geometry.reference)
    labels = some.labels.masked_fill(some.probabilities[:, 0] == 0, -1)
    return {
        "head": bounded(head, geometry, classes),
        "discriminant": bounded(discriminant(geometry, [some], classes, labels), geometry, classes),
        "neighbours": neighbours(geometry, [taught], classes, _BLANK),
    }


def _best_mix(
    first: Logits, second: Logits, shares: Sequence[float], given: Tensor, rows: Tensor
) -> tuple[Logits, float]:
    """The calibrated mix that predicts the labels of ``rows`` best, and the second's share."""
    ends, labels = (first(rows), second(rows)), given[rows]
    fits = {share: temperature(torch.lerp(*ends, share), labels) for share in shares}
    best = max(evidence for _, evidence in fits.values())
    share = next(share for share in shares if fits[share][1] >= best - _TIE)
    return lambda rows: fits[share][0] * torch.lerp(first(rows), second(rows), share), share


def _capped(logits: Logits, given: Tensor, rows: Tensor, strength: float) -> Logits:
    """Cap the confidence where one class holds more stray labels than the classes do on average.

    Such an excess is often real: rows of other classes that look just like it to a plane.
    """
    shares, labels = logits(rows).softmax(1), given[rows]
    own, classes = shares.gather(1, labels[:, None])[:, 0], shares.shape[1]
    strays = torch.full_like(shares[0], 0.5)  # of each class: the share of labels drawn at random
    for _ in range(_EM_STEPS):
        kept = own * (1 - strays[labels])
        inverse = 1 / (kept + shares @ strays / classes).clamp(min=1e-12)
        drawn = strays / classes * (inverse @ shares)
        sizes = drawn + sum_by_class(labels, kept * inverse, classes)
        mean = drawn.sum() / sizes.sum()
        strays = (drawn + _PRIOR_ROWS * mean) / (sizes + _PRIOR_ROWS)
    excess = strength * (strays - mean).clamp(min=0) / classes

    def capped(rows: Tensor) -> Tensor:
        logs = logits(rows).log_softmax(1)
        return torch.logaddexp(logs, (logs.exp() @ excess).log()[:, None])

    return capped
