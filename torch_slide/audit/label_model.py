"""The model of a row's true label, from its features, its given label and the checked rows.

It is made in two stages. The first weighs experts that learned from the given labels. New experts
then learn from the first stage's posterior, and the second stage weighs them with the old ones.
The experts that judge a fold learn from a posterior that used none of that fold's checks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_slide.audit.checks import Checks
from torch_slide.audit.evidence import Evidence
from torch_slide.audit.experts import FOLDS, bounded, discriminant, neighbours
from torch_slide.audit.posterior import Logits, Posterior, in_blocks, one_hot, sample
from torch_slide.audit.regression import Regression, regress
from torch_slide.audit.sampling import Sampling, share_chosen

# The share of the new neighbours' votes that is spread over all classes.
_BLANK = 0.1
# The most checks that are fitted, and the most of checks times classes. All are kept as labels.
_MOST, _MOST_SCORES = 2048, 2**19
# Fewer checks than this leave the posterior mostly to the prior, which must not overrule labels.
_ENOUGH = 16
# The labels are changed for training as far as this many checks are corrections.
_CORRECTIONS = 4
# From none to full trust: by the features' kappa, and by the log-likelihood ratio of a pattern.
_STRONG, _SHOWN = (0.3, 0.45), (4.0, 9.0)
# The prior, as a mean and a standard deviation, of the log-odds that a typical row has no class,
# and of the weight of each standardised sign of that.
_OFF_TOPIC, _SIGN = (-3.0, 2.0), (0.4, 0.7)
# Unchecked rows stand in for rows of some class, until there are this many for each of no class.
_CONTROLS = 5

# Rows (b,) -> the experts' logits (E, b, K), and the kernel (b, n) with the checked rows.
_Inputs = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class LabelModel:
    """What is known of the true values of one label."""

    evidence: Evidence
    checks: Checks
    posterior: Posterior  # of all rows, and certain of the checked ones
    sampling: Sampling
    fitted: Checks  # the checks that the regression saw
    held_out: Tensor  # (fitted, K): the logits of their answers, by models that did not see them
    guesses: Tensor  # (fitted,): what such a model makes of their features alone
    trust: float  # from 0 to 1: how far the checks back the posterior against the labels

    @classmethod
    def fit(cls, evidence: Evidence, checks: Checks, no_class: Tensor) -> "LabelModel":
        """Without checks, the posterior is the prior."""
        geometry, classes, experts = evidence.geometry, evidence.classes, dict(evidence.experts)
        places = geometry.rows[: len(checks.rows)]
        fitted = checks.at(sample(places, classes, min(_MOST, _MOST_SCORES // classes)))
        sampling = Sampling.of(evidence, fitted, share_chosen(evidence, checks, no_class))
        offsets = sampling.offsets(evidence.given[fitted.rows])
        # A consensus of votes stands without checks, so there is no falling back to the majority.
        trust = float(evidence.prediction is None)
        if len(checks.rows) == 0:
            prior = Posterior.of_logits(evidence.prior_logits, geometry.rows, classes)
            return cls(evidence, checks, prior, sampling, checks, offsets, checks.labels, trust)
        kernel, folds = evidence.kernel(fitted.rows), geometry.folds[fitted.rows]

        def inputs(rows: Tensor) -> tuple[Tensor, Tensor]:
            return torch.stack([expert(rows) for expert in experts.values()]), kernel(rows)

        def regression(stage: int) -> Regression:
            logits, covariance = inputs(fitted.rows)
            # What is unknown of beta is one more weight, which new rows do without.
            logits = torch.cat([logits, one_hot(evidence.given[fitted.rows], classes)[None]])
            priors = [*(evidence.prior(name, stage) for name in experts), (0, sampling.beta[1])]
            found = regress(
                logits, priors, covariance, fitted.labels, offsets, folds, sampling.coverage
            )
            return found._replace(weights=found.weights[:, :-1])

        experts |= _new_experts(evidence, checks, inputs, regression(0))
        model = regression(1)
        posterior = Posterior.of_logits(lambda b: model.logits(*inputs(b)), geometry.rows, classes)
        held_out = model.fold_logits(*inputs(fitted.rows))[folds, places[: len(folds)]] + offsets
        guesses = experts["new discriminant"](fitted.rows).argmax(1)
        # An answer that the way of picking left no doubt about tells nothing.
        telling = (4 * (1 - offsets.softmax(1).amax(1))).clamp(max=1)
        trust = min(1.0, trust + sampling.coverage * float(telling.sum()) / _ENOUGH)
        posterior = posterior.knowing(*checks)
        return cls(evidence, checks, posterior, sampling, fitted, held_out, guesses, trust)

    def targets(self) -> Posterior:
        """What to train on: the posterior as far as it is trusted, and else the given labels."""
        given, classes = self.evidence.given, self.evidence.classes
        first = given.where(given >= 0, self.posterior.labels)
        named, shares = self.posterior.with_first(first, classes)
        trust = self.trust * self._backing()[given].where(given >= 0, 1)
        shares = trust[:, None] * shares
        shares[:, 0] += (1 - trust) * (given >= 0)
        shares, order = shares.sort(descending=True, stable=True)
        return Posterior(named.gather(1, order), shares).knowing(*self.checks)

    def _backing(self) -> Tensor:
        """``(classes,)``, from 0 to 1: how far the answers warrant changing each given label."""
        evidence, sampling = self.evidence, self.sampling
        given = evidence.given[self.checks.rows]
        confirmed = given == self.checks.labels
        corrected = (~confirmed & (given >= 0)).float()
        # A rare class's true members look doubtful, so it needs corrections, or checks of its own.
        telling = one_hot(given, evidence.classes).maximum(corrected[:, None]).sum(0) / _ENOUGH
        backing = telling.clamp(max=1).where(evidence.rare, 1)
        if evidence.prediction is None:  # a consensus of votes stands without checks
            return backing
        # Only corrections show how labels go wrong. If they were picked, only confirmations show
        # how often. At a half, doubtful rows lose their weight but keep their label.
        how = (corrected.sum() / _CORRECTIONS).clamp(max=1)
        picked = float(sampling.chances[sampling.betas > 0].sum())
        how_often = 1 - picked / 2 * max(0.0, 1 - int(confirmed.sum()) / _ENOUGH)
        # Weak features have less signal than a pattern that is fitted to chance in the answers.
        strong = _ramp(evidence.kappa, *_STRONG)
        return backing * how * how_often * max(strong, _ramp(self._pattern(), *_SHOWN))

    def _pattern(self) -> float:
        """How clearly the answers refute that labels err at random, as a log-likelihood ratio.

        Either the corrections favour some classes, or this model predicts held-out answers better
        than the best mix of the head and the given label does.
        """
        (rows, answers), classes = self.fitted, self.evidence.classes
        given, head = self.evidence.given[rows], self.evidence.experts["head"](rows)
        moves = (one_hot(answers, classes) - one_hot(given, classes))[given >= 0]
        one_way = moves.sum(0).square().sum() / moves.square().sum().clamp(min=1) / 2

        offsets, bonuses = self.sampling.offsets(given), head.new_tensor(range(-8, 17))[:, None] / 2
        fits = []
        for power in range(-4, 5):
            logs = (2 ** (power / 2) * head + offsets).log_softmax(1)
            own = (logs.exp() * one_hot(given, classes)).sum(1)
            added = bonuses * (given == answers) - (own * bonuses.expm1()).log1p()
            fits.append((logs.gather(1, answers[:, None]).T + added).sum(1).max())
        found = self.held_out.log_softmax(1).gather(1, answers[:, None]).sum()
        return max(float(one_way), float(found - torch.stack(fits).max()))


def _ramp(value: float, low: float, high: float) -> float:
    return min(1.0, max(0.0, (value - low) / (high - low)))


def _new_experts(
    evidence: Evidence, checks: Checks, inputs: _Inputs, model: Regression
) -> dict[str, Logits]:
    geometry, classes = evidence.geometry, evidence.classes
    pieces = [
        list(map(Posterior.of_shares, model.fold_logits(*inputs(rows)).softmax(2)))
        for rows in in_blocks(geometry.rows, max(classes, model.dual.shape[1] // 4))
    ]
    posteriors = [
        Posterior.joined(parts).knowing(*checks.at(geometry.folds[checks.rows] != fold))
        for fold, parts in enumerate(zip(*pieces, strict=True))
    ]
    some = [each.at(geometry.reference) for each in posteriors]
    labels = torch.stack([each.labels for each in some])
    labels = labels.gather(0, geometry.folds[None, geometry.reference])[0]
    planes = discriminant(geometry, some, classes, labels)
    return {
        "new discriminant": bounded(planes, geometry, classes),
        "new neighbours": neighbours(geometry, posteriors, classes, _BLANK),
    }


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

    # Someone who only marks rows of no class must not teach that all rows are such.
    wanted, others = _CONTROLS * len(no_class) - len(checked), geometry.reference
    others = others[~torch.isin(others, torch.cat([checked, no_class]))]
    controls = sample(others, 1, wanted) if wanted > 0 else others[:0]
    rows = sample(torch.cat([no_class, checked, controls]), 1, _MOST)
    Z, priors = geometry.coordinates, [_OFF_TOPIC] + [_SIGN] * (len(signs) - 1)
    answers, offsets = torch.isin(rows, no_class).long(), Z.new_zeros(len(rows), 2)
    folds, scaled = rows % FOLDS, _CONTROLS * Z[rows].T
    model = regress(logits[:, rows], priors, Z[rows] @ scaled, answers, offsets, folds, 1.0)
    found = [model.logits(logits[:, b], Z[b] @ scaled) for b in in_blocks(geometry.rows, len(rows))]
    chances = torch.cat(found).softmax(1)[:, 1] * (geometry.weights > 0)
    return chances.clamp_(max=0.999).index_fill(0, checked, 0).index_fill(0, no_class, 1)


def _signs(evidence: Evidence) -> Tensor:
    """``(signs, m)``, each high for a row that belongs to some class."""
    geometry, experts, found = evidence.geometry, evidence.experts, []
    for rows in in_blocks(geometry.rows, evidence.classes):
        head, near = experts["head"](rows), experts["neighbours"](rows)
        given = evidence.given[rows]
        agrees = (head.argmax(1) == given) | (given < 0)
        found.append(torch.stack([(head / 3).softmax(1).amax(1), near.amax(1).exp(), agrees]))
    confidence, consensus, agrees = torch.cat(found, 1)
    trusted = agrees[geometry.neighbours]
    likeness = (trusted * geometry.cosines.clamp(min=0)).topk(3).values.mean(1)
    agrees = agrees.where(evidence.given >= 0, agrees[evidence.given >= 0].mean())
    return torch.stack([confidence, consensus, agrees, likeness, trusted[:, :10].mean(1)])
