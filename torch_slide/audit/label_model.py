"""The model of a row's true label, from its features, its given label and the checked rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_slide.audit.checks import Checks
from torch_slide.audit.evidence import Evidence, Expert
from torch_slide.audit.experts import FOLDS
from torch_slide.audit.posterior import Posterior, in_blocks, sample
from torch_slide.audit.regression import Regression, regress
from torch_slide.audit.sampling import Sampling, share_chosen

# The most checks that are fitted, fewer with many classes. All are kept as labels.
_MOST = 2048
# Fewer checks than this leave the posterior mostly to the prior, which must not overrule labels.
_ENOUGH = 16
# Only corrections show how labels go wrong. This many are enough to train on mended labels.
_CORRECTIONS = 4
# The log Bayes factor against random mistakes at which a pattern is half believed.
_PATTERN = 4.0
# The standard deviation of the sampling's beta, in log-odds, at which a pattern counts half.
_UNSURE = 1.0
# Features are weak up to the first kappa, and strong from the second.
_WEAK, _STRONG = 0.2, 0.5
# The prior, as a mean and a standard deviation, of the log-odds that a typical row has no class,
# and of the weight of each standardised sign of that.
_OFF_TOPIC, _SIGN = (-3.0, 2.0), (0.4, 0.7)
# The variances to try for the linear term, since such rows tend to lie together.
_CLUSTER = 5.0, 1.5, 15.0
# Unchecked rows stand in for rows of some class, until there are this many for each of no class.
_CONTROLS = 5


@dataclass(frozen=True, eq=False)
class LabelModel:
    """What is known of the true values of one label."""

    evidence: Evidence
    checks: Checks
    posterior: Posterior  # of all rows, and certain of the checked ones
    fitted: Checks  # the checks that the regression saw
    sampling: Sampling
    regression: Regression
    trust: float  # from 0 to 1: how far there are enough checks that tell something

    @classmethod
    def fit(cls, evidence: Evidence, checks: Checks, no_class: Tensor) -> "LabelModel":
        """Without checks, the posterior is that of the evidence."""
        geometry, classes = evidence.geometry, evidence.classes
        fitted = checks.at(sample(torch.ones_like(checks.rows), 2 * classes, _MOST).unique())
        if len(checks.rows) == 0:
            none = Regression(evidence.prior_logits, geometry.weights.new_zeros(0, classes), 0.0)
            unbiased = Sampling.none(classes)
            return cls(evidence, checks, evidence.posterior, fitted, unbiased, none, 0.0)
        sampling = Sampling.of(evidence, fitted, share_chosen(evidence, checks, no_class))
        offsets, folds = sampling.offsets(evidence.given), geometry.folds[fitted.rows]
        model = regress(evidence.experts, evidence.kernel, *fitted, folds, offsets)
        posterior = Posterior.of_logits(model.logits, geometry.rows, classes).knowing(*checks)
        # An answer that the way of picking left no doubt about tells nothing.
        expected = torch.stack([each.mean * each.logits(fitted.rows) for each in offsets]).sum(0)
        telling = (4 * (1 - expected.softmax(1).amax(1))).clamp(max=1)
        trust = min(1.0, float(telling.sum()) / _ENOUGH)
        return cls(evidence, checks, posterior, fitted, sampling, model, trust)

    def verdict(self, labels: Tensor) -> tuple[Tensor, Tensor, Posterior]:
        """Each label's doubt and rival, as in ``Evidence``; and the posterior, best label first.

        ``labels`` are the given ones, also of the rows without weight, which keep theirs.
        """
        evidence, posterior, checked = self.evidence, self._cautious(), self.checks.rows
        given, classes, best = evidence.given, evidence.classes, posterior.labels
        changed, unknown = (given >= 0) | (labels < 0), (given >= 0).index_fill(0, checked, False)
        if self.trust < 1 and evidence.votes is None:
            doubt, rivals = evidence.doubt
            # Many suspects are hard rows with right labels, so a change needs both models' assent.
            changed &= ((doubt > 0) & (rivals == best)) | (labels < 0)
        else:
            rivals = posterior.classes[:, 1].where(best == given, best)
            kept = posterior.of(given, classes)
            doubt = ((posterior.of(rivals, classes) + 1e-9) / (kept + 1e-9)).log()
            # Weak features make no label likelier wrong than right, however many are wrong. So the
            # list goes on until it is as long as the wrong labels are expected to be many.
            if evidence.votes is None and (expected := round(float((1 - kept[unknown]).sum()))):
                doubt -= (doubt[unknown].topk(expected).values[-1] - 1e-4).clamp(max=0)
        labels = best.where(changed.index_fill(0, checked, True), labels)
        return doubt.masked_fill(~unknown, -math.inf), rivals, posterior.with_first(labels, classes)

    def _cautious(self) -> Posterior:
        """The posterior, with the pattern only as far as the answers show one.

        A pattern that is fitted to chance would rank the rows worse than no checks do.
        """
        evidence = self.evidence
        if len(self.checks.rows) == 0 or evidence.votes is not None:
            return self.posterior
        share = self._share_of_pattern(1.0)

        def logits(rows: Tensor) -> Tensor:
            full = self.regression.logits(rows)
            blend = self._at_random.logits(rows).lerp_(full, share)
            return blend.where(evidence.given[rows, None] >= 0, full)

        found = Posterior.of_logits(logits, evidence.geometry.rows, evidence.classes)
        return found.knowing(*self.checks)

    @cached_property
    def _at_random(self) -> Regression:
        """The regression of labels that err at random."""
        evidence = self.evidence
        folds, offsets = evidence.geometry.folds, self.sampling.offsets(evidence.given)
        return regress(
            evidence.random_noise, None, *self.fitted, folds[self.fitted.rows], offsets, [0]
        )

    def _share_of_pattern(self, most: float) -> float:
        """How far to believe the regression over that of random mistakes.

        It is 0 on weak features and a half on strong ones. A clear pattern in the answers takes it
        the share ``most`` of the way to 1.
        """
        lead = self.regression.evidence - self._at_random.evidence
        shown = most * (1 + math.tanh((lead - _PATTERN) / 2)) / 2
        strength = (self.evidence.kappa(self.evidence.prediction) - _WEAK) / (_STRONG - _WEAK)
        least = min(1, max(0, strength)) / 2
        return least + (1 - least) * shown

    def mending(self) -> float:
        """From 0 to 1: how far to train on the posterior in place of the given labels.

        Under random mistakes the given labels are as good to train on, and what the regression has
        fitted to chance in the answers only moves the head's boundary. So labels change only as far
        as the answers show a pattern, and show how often it occurs. Short of that the share is a
        half at most, at which doubtful rows lose their weight but keep their label. It is less
        where the features barely tell the classes apart, since a small move costs most there.
        """
        evidence = self.evidence
        if evidence.votes is not None:  # a consensus stands without checks
            return 1.0
        given = evidence.given[self.checks.rows]
        corrections = int(((given != self.checks.labels) & (given >= 0)).sum())
        if corrections == 0:
            return 0.0
        share = self._share_of_pattern(1 / (1 + (self.sampling.beta[1] / _UNSURE) ** 2))
        return self.trust * min(1, corrections / _CORRECTIONS) * share

    def targets(self) -> tuple[Tensor, Tensor]:
        """``(m,)`` twice: the labels to train on, and their weights.

        A label's weight is its lead over the next class. So it pulls a margin as hard as the two
        soft labels would.
        """
        given, share = self.evidence.given, self.mending()
        named, shares = self.posterior.with_first(given.clamp(min=0), self.evidence.classes)
        shares = share * shares
        shares[:, 0] += 1 - share
        shares, order = shares.sort(descending=True, stable=True)
        named, shares = Posterior(named.gather(1, order), shares).knowing(*self.checks)
        return named[:, 0], shares[:, 0] - shares[:, 1]


def off_topic(models: Sequence[LabelModel], no_class: Tensor) -> Tensor:
    """``(m,)``: the probability that a row belongs to no class, as the rows ``no_class`` do.

    It is a regression like the label model's, on signs that a row is unlike those of any class.
    """
    geometry, checked = models[0].evidence.geometry, models[0].checks.rows
    if len(no_class) == 0:
        return torch.zeros_like(geometry.weights)
    signs = torch.stack([_signs(model.evidence) for model in models]).mean(0)
    signs = (signs.mean(1, keepdim=True) - signs) / signs.std(1, keepdim=True).clamp(min=1e-6)
    signs = torch.cat([torch.ones_like(signs[:1]), signs])
    logits = torch.stack([torch.zeros_like(signs), signs], 2)
    experts = [Expert(logits[0].__getitem__, *_OFF_TOPIC)]
    experts += [Expert(each.__getitem__, *_SIGN) for each in logits[1:]]

    # Someone who only marks rows of no class must not teach that all rows are such.
    answered, Z = torch.cat([no_class, checked]), geometry.coordinates
    wanted = max(0, _CONTROLS * len(no_class) - len(checked))
    rows = torch.cat([answered, sample(geometry.weights.index_fill(0, answered, 0), 1, wanted)])
    rows = rows[sample(torch.ones_like(rows), 1, _MOST)].unique()
    answers = torch.isin(rows, no_class).long()
    model = regress(experts, lambda a, b: Z[a] @ Z[b].T, rows, answers, rows % FOLDS, (), _CLUSTER)
    found = torch.cat([model.logits(block) for block in in_blocks(geometry.rows, len(rows))])
    chances = found.softmax(1)[:, 1] * (geometry.weights > 0)
    return chances.clamp_(max=0.999).index_fill(0, checked, 0).index_fill(0, no_class, 1)


def _signs(evidence: Evidence) -> Tensor:
    """``(signs, m)``, each high for a row that belongs to some class."""
    (cosines, neighbours), found = evidence.geometry.neighbours, []
    for rows in in_blocks(evidence.geometry.rows, evidence.classes):
        head, near, given = evidence.head(rows), evidence.neighbours(rows), evidence.given[rows]
        agrees = (head.argmax(1) == given) | (given < 0)
        found.append(torch.stack([(head / 3).softmax(1).amax(1), near.amax(1).exp(), agrees]))
    confidence, consensus, agrees = torch.cat(found, 1)
    trusted = agrees[neighbours]
    likeness = (trusted * cosines.clamp(min=0)).topk(3).values.mean(1)
    agrees = agrees.where(evidence.given >= 0, agrees[evidence.given >= 0].mean())
    return torch.stack([confidence, consensus, agrees, likeness, trusted[:, :10].mean(1)])
