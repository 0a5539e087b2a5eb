"""The model of a row's true label, from its features, its given label and the checked rows.

It is made in two stages. The first weighs experts that learned from the given labels. New experts
then learn from the first stage's beliefs, and the second stage weighs them with the old ones. The
experts that judge a fold learn from beliefs that used none of that fold's checks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.audit import experts, rare
from torch_slide.audit.beliefs import Beliefs, Logits, in_blocks, one_hot
from torch_slide.audit.experts import bounded
from torch_slide.audit.geometry import FOLDS, Geometry
from torch_slide.audit.regression import Regression, regress

# The prior of each expert's weight: its mean in the first stage and in the second, and its
# standard deviation. They were chosen on clean data with made-up mistakes of several patterns.
PRIORS = {
    "head": (0.2, 0.05, 0.3),
    "discriminant": (0.15, 0.0, 0.3),
    "self-taught": (0.05, 0.0, 0.25),
    "neighbours": (0.6, 0.1, 0.4),
    "given": (1.5, 1.5, 1.4),
    "votes": (1.0, 1.0, 0.5),
    "new discriminant": (0.0, 0.4, 0.35),
    "new neighbours": (0.0, 0.5, 0.35),
}
# The prior variances of the pattern's parts, in logits: a bias for each class, one for each pair
# of given and true class, a linear function of the features, and one of the discriminant's logits.
_BIAS, _PAIR, _LINEAR, _MIXING = 1.0, 2.0, 4.0, 1.0
# The share of the neighbours' votes that is spread over all classes, in each stage.
BLANK, _NEW_BLANK = 0.3, 0.1
# A discriminant refitted to its own guesses finds the clusters, which rules often cut across.
_REFITS = 3
# The most checks that are fitted, and the most of checks times classes. All are kept as labels.
_MOST, _MOST_SCORES = 2048, 2**19
# Fewer checks than this leave the beliefs mostly to the prior, which must not overrule the labels.
_ENOUGH = 16
# From this many checks on, it is no chance that every one is a correction.
_MANY = 10
# Nor is it if a class is absent that should have had this many checks, or if all classes but one
# are absent, unless they hold under one in so many rows.
_MISSED, _RARE = 3, 5


class Checks(NamedTuple):
    rows: Tensor  # (n,), increasing
    labels: Tensor  # (n,): their true classes

    def at(self, places: Tensor) -> "Checks":
        return Checks(self.rows[places], self.labels[places])


@dataclass(frozen=True, eq=False)
class Question:
    """One label of each of m rows, and what the experts make of it. Tags are a question each."""

    geometry: Geometry
    given: Tensor  # (m,) class indices; -1 for none
    classes: int
    experts: dict[str, Logits]  # by their names in PRIORS

    @classmethod
    def of(cls, geometry: Geometry, given: Tensor, classes: int, head: Logits) -> "Question":
        """``head`` gives the held-out logits of the tuned head."""
        labels = given[geometry.reference]
        panel = {"head": bounded(head)} | simple_experts(
            geometry, Beliefs.of_labels(labels), classes, labels
        )
        taught = panel["discriminant"]
        for _ in range(_REFITS):
            guesses = Beliefs.of_logits(taught, geometry.reference, classes)
            taught = experts.discriminant(geometry, [guesses], classes, labels)
        panel["self-taught"] = bounded(taught)
        panel["given"] = lambda rows: one_hot(given[rows], classes)
        lead, _ = rare.leads(blend(panel), given, classes, geometry.rows)
        trust = rare.protection(given, lead, panel["discriminant"], classes) / PRIORS["given"][0]
        panel["given"] = lambda rows: one_hot(given[rows], classes) * (1 + trust)
        return cls(geometry, given, classes, panel)

    def kernel(self, others: Tensor) -> Callable[[Tensor], Tensor]:
        """Rows ``(b,)`` -> the prior covariance ``(b, n)`` of their pattern with ``others``'."""

        def centred(rows: Tensor) -> Tensor:
            logits = self.experts["discriminant"](rows)
            return logits - logits.mean(1, keepdim=True)

        Z, mixing = self.geometry.coordinates, centred(others)
        typical = centred(experts.sample(self.geometry.reference, self.classes))
        mixing *= _MIXING / typical.square().sum(1).mean().clamp(min=1e-6)

        def covariance(rows: Tensor) -> Tensor:
            same = self.given[rows, None] == self.given[others]
            linear = _LINEAR * Z[rows] @ Z[others].T + centred(rows) @ mixing.T
            return linear + _PAIR * same.float() + _BIAS

        return covariance


@dataclass(frozen=True, eq=False)
class Truth:
    """What is believed of one question's true labels."""

    question: Question
    checks: Checks
    beliefs: Beliefs  # of all rows, and certain of the checked ones
    trials: Checks  # those that were not picked by their answers, for the intervals
    held_out: Beliefs  # of the trials, by models that did not see them
    guesses: Tensor  # for the trials: what such a model makes of their features alone
    trust: float = 0.0  # from 0 to 1: how far the checks back `beliefs` against the given labels

    def targets(self) -> Beliefs:
        """What to train on: the beliefs as far as they are trusted, and else the given labels."""
        given, classes = self.question.given, self.question.classes
        named, shares = self.beliefs.with_first(
            given.where(given >= 0, self.beliefs.labels), classes
        )
        # A rare class's true members look doubtful, and confirming other classes is no reason to
        # doubt them. So for it, only its own checks count, and those that found a mistake.
        checked = given[self.checks.rows]
        telling = one_hot(checked, classes).maximum((checked != self.checks.labels)[:, None])
        backing = (telling.sum(0) / _ENOUGH).clamp(max=1).where(rare.is_rare(given, classes), 1)
        trust = self.trust * backing[given].where(given >= 0, 1)
        shares = trust[:, None] * shares
        shares[:, 0] += (1 - trust) * (given >= 0)
        shares, order = shares.sort(descending=True, stable=True)
        return Beliefs(named.gather(1, order), shares).knowing(*self.checks)


def simple_experts(
    geometry: Geometry, beliefs: Beliefs, classes: int, labels: Tensor
) -> dict[str, Logits]:
    """The experts that need no solver, taught by ``beliefs`` about the reference rows."""
    return {
        "discriminant": bounded(experts.discriminant(geometry, [beliefs], classes, labels)),
        "neighbours": experts.neighbours(geometry, [beliefs], classes, BLANK),
    }


def blend(panel: dict[str, Logits]) -> Logits:
    """The experts at their prior weights."""
    return lambda rows: torch.stack([PRIORS[n][0] * e(rows) for n, e in panel.items()]).sum(0)


def infer(question: Question, checks: Checks) -> Truth:
    """The true labels' probabilities. Without checks, they are the prior's."""
    geometry, classes, panel = question.geometry, question.classes, question.experts
    if len(checks.rows) == 0:
        beliefs = Beliefs.of_logits(blend(panel), geometry.rows, classes)
        return Truth(question, checks, beliefs, checks, beliefs.at(checks.rows), checks.labels)

    places = torch.arange(len(checks.rows), device="cpu")
    fitted = checks.at(experts.sample(places, classes, min(_MOST, _MOST_SCORES // classes)))
    kernel, folds = question.kernel(fitted.rows), geometry.folds[fitted.rows]
    possible, weight = _possible(question, fitted), _coverage(question, fitted)

    def inputs(rows: Tensor) -> tuple[Tensor, Tensor]:
        return torch.stack([expert(rows) for expert in panel.values()]), kernel(rows)

    def fit(stage: int) -> Regression:
        prior = torch.tensor(
            [(PRIORS[n][stage], PRIORS[n][2]) for n in panel], device="cpu"
        ).float()
        logits, covariance = inputs(fitted.rows)
        return regress(logits, prior, covariance, fitted.labels, possible, folds, weight)

    panel = panel | _new_experts(question, checks, inputs, fit(0))
    model = fit(1)
    beliefs = Beliefs.of_logits(lambda rows: model.logits(*inputs(rows)), geometry.rows, classes)

    def unseen(rows: Tensor) -> Tensor:
        logits = torch.stack(list(map(partial(model.logits, *inputs(rows)), range(FOLDS))))
        return logits[geometry.folds[rows], torch.arange(len(rows), device="cpu")]

    trials = fitted.at(
        possible[torch.arange(len(possible), device="cpu"), question.given[fitted.rows]]
    )
    held_out = Beliefs.of_logits(unseen, trials.rows, classes)
    guesses = panel["new discriminant"](trials.rows).argmax(1)
    trust = min(1.0, weight * int((possible.sum(1) > 1).sum()) / _ENOUGH)
    return Truth(question, checks, beliefs.knowing(*checks), trials, held_out, guesses, trust)


def _new_experts(
    question: Question,
    checks: Checks,
    inputs: Callable[[Tensor], tuple[Tensor, Tensor]],
    model: Regression,
) -> dict[str, Logits]:
    geometry, classes, reference = question.geometry, question.classes, question.geometry.reference
    pieces = []
    for rows in in_blocks(reference, max(classes, model.dual.shape[1] // 4)):
        block = inputs(rows)
        pieces.append([Beliefs.of_scores(model.logits(*block, fold)) for fold in range(FOLDS)])
    checks = checks.at(torch.isin(checks.rows, reference))
    beliefs = []
    for fold, parts in enumerate(zip(*pieces, strict=True)):
        seen = checks.at(geometry.folds[checks.rows] != fold)
        places = torch.searchsorted(reference, seen.rows)
        beliefs.append(Beliefs.joined(parts).knowing(places, seen.labels))
    labels = torch.stack([each.labels for each in beliefs]).gather(
        0, geometry.folds[None, reference]
    )[0]
    return {
        "new discriminant": bounded(experts.discriminant(geometry, beliefs, classes, labels)),
        "new neighbours": experts.neighbours(geometry, beliefs, classes, _NEW_BLANK),
    }


def _possible(question: Question, checks: Checks) -> Tensor:
    """``(n, K)``: the answers with which each row would have been among the checks.

    Rows may be picked by their features and given labels. Rows picked by their answers would teach
    a false pattern, so in the two common cases the fit is conditional on that choice.
    """
    classes, given = question.classes, question.given
    if len(checks.rows) >= _MANY and (given[checks.rows] != checks.labels).all():
        possible = one_hot(given[checks.rows], classes) == 0  # only corrections were kept
    else:
        possible = torch.ones(len(checks.rows), classes, dtype=torch.bool, device="cpu")
    counts, sizes = (
        (labels + 1).bincount(minlength=classes + 1)[1:] for labels in (given[checks.rows], given)
    )
    expected = sizes * len(checks.rows) / sizes.sum().clamp(min=1)
    absent = checks.labels.bincount(minlength=classes) == 0
    if absent.sum() == classes - 1 and _RARE * sizes[absent].sum() > sizes.sum():
        return possible & ~absent  # only one class was kept
    # Classes were passed over if no check has them, and far too few checked rows were given them.
    absent &= expected >= _MISSED
    due = expected[absent].sum()
    return possible & ~absent if counts[absent].sum() < due - 2 * due.sqrt() else possible


def _coverage(question: Question, checks: Checks) -> float:
    """What a check counts for: 1, or less if the checks miss most of the doubtful rows.

    The top suspects, for one, say nothing of the rows whose labels are only somewhat unlikely.
    """
    prior, given, classes = blend(question.experts), question.given, question.classes
    rows = experts.sample(question.geometry.reference, classes)
    lead, checked = (rare.leads(prior, given, classes, at)[0] for at in (rows, checks.rows))
    low, high = checked.quantile(checked.new_tensor([0.05, 0.95]))
    doubt = lead.sigmoid() * (-lead).sigmoid() + 1e-9
    covered = doubt[(lead >= low) & (lead <= high)].sum() / doubt.sum()
    return min(1.0, 2 * float(covered)) ** 2
