"""What the other rows, and another model, say about each row's class before any row is checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide._core.classes import sum_by_class
from torch_slide.audit.experts import Geometry, discriminant, neighbour_vote, temperature
from torch_slide.audit.posterior import (
    Logits,
    Posterior,
    in_blocks,
    margins,
    one_hot,
    sample,
    stored,
)

# The prior mean and standard deviation of each expert's weight in the label model.
_PREDICTION, _UNLABELLED, _GIVEN, _VOTES = (0.8, 0.3), (0.4, 0.4), (1.7, 1.4), (1.0, 0.5)
_DISCRIMINANT, _SELF_TRAINED, _NEIGHBOURS = (0.15, 0.3), (0.05, 0.25), (0.25, 0.4)
# The prior variances of the mistakes' pattern, in logits: a bias for each class, one for each pair
# of given and true class, and a linear function of the principal coordinates.
_BIAS, _PAIR, _LINEAR = 1.0, 2.0, 4.0
# A discriminant refitted to its own guesses finds the clusters, which rules often cut across.
_REFITS = 3
# A row is suspect if another class is this many times as likely as its own. At 1, every row that
# a model gets wrong would be.
_ODDS = 1.5
# The shares that the neighbours may have beside the head, and another model beside both. The first
# is taken whose log evidence is this near the best.
_NEIGHBOUR_SHARES, _OTHER_SHARES = (2 / 3, 1 / 4, 8 / 9), (1, 0, 0.5, 0.75, 0.25)
_TIE = 1.0
# The lowest log-probability of the head, since a class that a fold never saw must not set the
# temperature; and of an expert in the label model, where none has a veto.
_HEAD_FLOOR, _EXPERT_FLOOR = -50.0, -12.0
# A class's share of random labels starts from this many rows at the average share.
_PRIOR_ROWS, _EM_STEPS, _EM_ROWS = 100, 10, 4000
# A class is rare if the largest has this many times its rows, or if it has fewer than the next.
_RARE, _FEWEST = 8, 3
# Differences of kappa below about this are chance.
_KAPPA_ERROR = 0.05


def rare_classes(sizes: Tensor) -> Tensor:
    """Which of the classes with ``sizes (..., K)`` rows are rare."""
    return (sizes > 0) & ((_RARE * sizes <= sizes.amax(-1, keepdim=True)) | (sizes < _FEWEST))


class Expert(NamedTuple):
    """A term of the label model, and the Gaussian prior of its weight."""

    logits: Logits
    mean: float
    deviation: float


@dataclass(frozen=True, eq=False)
class Evidence:
    """One label of each of m rows, and the classifiers that judge it. Each tag has its own."""

    geometry: Geometry
    given: Tensor  # (m,) class indices; -1 for none
    classes: int
    head: Logits  # held out
    other: Logits | None = None  # another model's
    with_neighbours: bool = True  # whether they have a say in the prediction
    # Of several annotators: the consensus to learn from, and the log-likelihood of the votes.
    consensus: Posterior | None = None
    votes: Logits | None = None

    @property
    def prediction(self) -> Logits:
        """The calibrated mix of the head, the neighbours and the other model."""
        return self._mix[0]

    @cached_property
    def _mix(self) -> tuple[Logits, float]:
        """With the other model's share in it."""

        def head(rows: Tensor) -> Tensor:
            return self.head(rows).log_softmax(1).clamp_(min=_HEAD_FLOOR)

        second = (self.neighbours, _NEIGHBOUR_SHARES) if self.with_neighbours else (head, [0])
        mix, share = self._best_mix(head, *second)[0], 0.0
        if self.other is not None:
            calibrated, _ = self._best_mix(self.other, self.other, [1])
            mix, share = self._best_mix(mix, calibrated, _OTHER_SHARES)
        return stored(mix, self.geometry.rows, self.classes), share

    def _best_mix(
        self, first: Logits, second: Logits, shares: Sequence[float]
    ) -> tuple[Logits, float]:
        """The calibrated mix that predicts the given labels best, and the second's share."""
        rows = self.labelled_sample
        ends, labels = (first(rows), second(rows)), self.given[rows]
        fits = {share: temperature(torch.lerp(*ends, share), labels) for share in shares}
        best = max(evidence for _, evidence in fits.values())
        share = next(share for share in shares if fits[share][1] >= best - _TIE)
        return lambda rows: fits[share][0] * torch.lerp(first(rows), second(rows), share), share

    @cached_property
    def labelled_sample(self) -> Tensor:
        return sample(self.geometry.weights * (self.given >= 0), self.classes)

    @property
    def _has_unlabelled(self) -> bool:
        return bool(self.geometry.weights[self.given < 0].any())

    @cached_property
    def neighbours(self) -> Logits:
        labels = self.consensus or Posterior.of_labels(self.given)
        return neighbour_vote(self.geometry, labels, self.classes)

    @cached_property
    def discriminant(self) -> Logits:
        labels = self.consensus or Posterior.of_labels(self.given)
        return self._bounded(discriminant(self.geometry, labels.at, self.given, self.classes))

    def _bounded(self, logits: Logits) -> Logits:
        def floored(rows: Tensor) -> Tensor:
            return logits(rows).log_softmax(1).clamp_(min=_EXPERT_FLOOR)

        return stored(floored, self.geometry.rows, self.classes)

    def kappa(self, logits: Logits) -> float:
        """Cohen's, of a classifier and the given labels: 0 by chance, and 1 if they all agree."""
        rows = self.labelled_sample
        # Without each class's mean, a model that always names the majority can still rank the rows.
        logs, given = logits(rows).log_softmax(1).clamp_(min=-20), self.given[rows]
        named = (logs - logs.mean(0)).round(decimals=4).argmax(1)
        chance = float(given.bincount(minlength=self.classes)[named].sum()) / max(1, len(rows))
        return max(0.0, (int((named == given).sum()) - chance) / max(1, len(rows) - chance))

    @cached_property
    def coordinate_share(self) -> float:
        """From 0 to 1: the share of the features' signal that lies in the principal coordinates.

        It is near 1 for embeddings. Of word counts, the leading components hold little.
        """
        own, best = (self.kappa(each) + _KAPPA_ERROR for each in (self.discriminant, self.head))
        return min(1.0, own / best) ** 2

    @cached_property
    def experts(self) -> list[Expert]:
        """The terms of the label model. Those of the coordinates count for their share."""
        given, classes = self.given, self.classes
        share = self.coordinate_share * (1 - self._mix[1])
        prediction = self._bounded(self.prediction)
        of_coordinates = [(self.discriminant, _DISCRIMINANT), (self.neighbours, _NEIGHBOURS)]
        experts = [Expert(prediction, _PREDICTION[0] * (1 - share / 2), _PREDICTION[1])]
        if self.consensus is None:
            guesses, weight = self.discriminant, 1 + self._protection / _GIVEN[0]
            experts.append(Expert(lambda rows: one_hot(given[rows], classes) * weight, *_GIVEN))
            if self._has_unlabelled:  # the head has learned from those rows too
                guesses = self.head
                experts.append(
                    Expert(lambda rows: prediction(rows) * (given[rows, None] < 0), *_UNLABELLED)
                )
            for _ in range(_REFITS):
                targets = partial(Posterior.of_logits, guesses, classes=classes)
                guesses = discriminant(self.geometry, targets, given, classes)
            of_coordinates.append((self._bounded(guesses), _SELF_TRAINED))
        elif self.votes is not None:
            experts.append(Expert(self.votes, *_VOTES))
        return experts + [Expert(f, share * mean, share * sd) for f, (mean, sd) in of_coordinates]

    @property
    def random_noise(self) -> list[Expert]:
        """The only terms that the label model needs if the labels err at random."""
        given = Expert(lambda rows: one_hot(self.given[rows], self.classes), *_GIVEN)
        return [Expert(self.experts[0].logits, *_PREDICTION), given]

    def prior_logits(self, rows: Tensor) -> Tensor:
        """The experts at their prior weights."""
        return torch.stack([each.mean * each.logits(rows) for each in self.experts]).sum(0)

    def kernel(self, rows: Tensor, others: Tensor) -> Tensor:
        """``(rows, others)``: the prior covariance of the mistakes' pattern."""
        Z, same = self.geometry.coordinates, self.given[rows, None] == self.given[others]
        linear = Z[rows] @ (_LINEAR * self.coordinate_share * Z[others]).T
        return linear + _PAIR * same.float() + _BIAS

    @cached_property
    def posterior(self) -> Posterior:
        """Before any check. The experts take time, and only votes and unlabelled rows gain."""
        given, classes = self.given, self.classes

        def logits(rows: Tensor) -> Tensor:
            bonus = one_hot(given[rows], classes) * (_GIVEN[0] + self._protection)
            return self._capped(rows) + bonus

        best = self.prior_logits if self.votes or self._has_unlabelled else logits
        return Posterior.of_logits(best, self.geometry.rows, classes)

    @property
    def doubt(self) -> tuple[Tensor, Tensor]:
        """``(m,)`` twice: log-odds against each given label, above 0 for suspects; its rival."""
        leads, rivals = self._leads
        return -leads - self._protection[self.given], rivals

    @cached_property
    def _leads(self) -> tuple[Tensor, Tensor]:
        leads, rivals = margins(self._capped, self.given, self.classes, self.geometry.rows)
        return leads + math.log(_ODDS), rivals

    @cached_property
    def _capped(self) -> Logits:
        """The prediction, with its odds capped where a class holds many random-looking labels.

        Such an excess over the average is often real: rows of other classes that look just like it
        to a plane. Each class's rate of random labels is found by expectation-maximisation.
        """
        classes, (prediction, other_share) = self.classes, self._mix
        rows = sample(self.geometry.weights * (self.given >= 0), classes, _EM_ROWS)
        shares, labels = prediction(rows).softmax(1), self.given[rows]
        own, rates = shares.gather(1, labels[:, None])[:, 0], shares.new_full((classes,), 0.5)
        for _ in range(_EM_STEPS):
            kept = own * (1 - rates[labels])
            inverse = 1 / (kept + shares @ rates / classes).clamp(min=1e-12)
            drawn = rates / classes * (inverse @ shares)
            sizes = drawn + sum_by_class(labels, kept * inverse, classes)
            mean = drawn.sum() / sizes.sum()
            rates = (drawn + _PRIOR_ROWS * mean) / (sizes + _PRIOR_ROWS)
        excess = (1 - other_share) * (rates - mean).clamp(min=0) / classes

        def capped(rows: Tensor) -> Tensor:
            logs = prediction(rows).log_softmax(1)
            return torch.logaddexp(logs, (logs.exp() @ excess).log()[:, None])

        return stored(capped, self.geometry.rows, classes)

    @cached_property
    def sizes(self) -> Tensor:
        """``(classes,)``: the rows with each given label."""
        return (self.given + 1).bincount(minlength=self.classes + 1)[1:]

    @cached_property
    def _protection(self) -> Tensor:
        """``(classes,)``: what to add to the margins of a rare class's rows, and 0 for the others.

        A model seldom predicts a rare class, even for its true members, so all of them look wrong.
        But labels that stray into a class fall on all kinds of rows, and half of them on the half
        of the rows that is least like the class. Twice the number there may be doubted.
        """
        given, classes, sizes = self.given, self.classes, self.sizes
        rare, shifts = rare_classes(sizes), self.geometry.weights.new_zeros(classes)
        if not rare.any():
            return shifts
        likeness, rows = self.discriminant, (rare[given] & (given >= 0)).nonzero()[:, 0]
        medians, labels = likeness(self.labelled_sample).median(0).values, given[rows]
        own = torch.cat([likeness(b).gather(1, given[b, None]) for b in in_blocks(rows, classes)])
        unlike = labels[own[:, 0] <= medians[labels]].bincount(minlength=classes)
        doubted, leads = (2 * unlike * (sizes >= _FEWEST)).tolist(), self._leads[0][rows]
        for label in rare.nonzero()[:, 0].tolist():
            spared = leads[labels == label].sort().values[doubted[label] :]
            if len(spared) > 0:
                shifts[label] = (1e-3 - spared[0]).clamp(min=0)
        return shifts
