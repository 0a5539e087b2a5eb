"""How rows came to be checked, and how often the checker errs.

Rows may be picked by their features and given labels, which biases nothing. But people also write
down mostly what they corrected, or look for the members of one class. Such checks are a
case-control sample: they tell which labels are confused with which, and not how often. So

    P(checked | row, true class t) = s(row) exp(beta [t is not the given label] + gamma[t]),

and the label model is fitted to the answers with ``beta`` and ``gamma`` as offsets. Both are 0 for
the rows that ``to_check`` named, which can be recognised: its random ones follow one fixed order.
For other rows they are inferred from which rows were checked, beside all rows, and from how many
wrong labels the answers would otherwise imply. Small tables on the CPU hold the posteriors.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide.audit.checks import Checks
from torch_slide.audit.evidence import Evidence, Expert
from torch_slide.audit.posterior import margins, one_hot

# One in so many of the rows that to_check names is the next of the blind order.
BLIND = 4
# That order was followed as far as this share of its rows have an answer. Others were skipped.
_ANSWERED = 0.7
# Rows are put in this many bins of one size by the prior odds that their label is wrong.
_BINS = 8
# The prior probabilities that the checks are a random sample, were picked by how the rows look,
# by their answers, or by both; and that they were picked by their true class.
_RANDOM, _BY_LOOKS, _BY_ANSWER, _BY_BOTH, _BY_CLASS = 0.3, 0.5, 0.15, 0.05, 0.02
# The prior standard deviation of beta, where it is not 0.
_BETA = 3.0
# The parameters of the beta distribution that the share of wrong labels has before any check.
_NOISE_PRIOR = 1.3, 4.0
# The prior of the slope of a label's log-odds of being wrong on the experts' own: log-normal.
_SLOPE, _SLOPE_SPREAD = 0.8, 0.5
# The true classes' shares are near the given ones', as if from so many rows for each class.
_CLASS_ROWS = 2.0
# The shares of wrong answers that a checker may give, and their prior probabilities.
ERROR_RATES = 0.0, 0.02, 0.05, 0.08, 0.11, 0.15, 0.2
_ERROR_PRIOR = 0.6, 0.1, 0.08, 0.08, 0.07, 0.04, 0.03


class Sampling(NamedTuple):
    """The posterior of how the checked rows were picked."""

    betas: Tensor  # (B,)
    chances: Tensor  # (B,): the probability of each
    gamma: Tensor  # (K,)

    @classmethod
    def none(cls, classes: int) -> "Sampling":
        """A sample that is biased in no way."""
        zero = torch.zeros(1, device="cpu").float()
        return cls(zero, 1 + zero, zero.expand(classes))

    @classmethod
    def of(cls, evidence: Evidence, checks: Checks, chosen: float) -> "Sampling":
        """At most the share ``chosen`` of the ``checks`` were picked by their answers."""
        given, classes, rows = evidence.given, evidence.classes, evidence.labelled_sample
        checks = checks.at(given[checks.rows] >= 0)  # an unlabelled row cannot be a correction
        if len(checks.rows) == 0:
            return cls.none(classes)
        odds, checked = (
            -margins(evidence.prior_logits, given, classes, at)[0].cpu()
            for at in (rows, checks.rows)
        )
        labels, answers = given[checks.rows].cpu(), checks.labels.cpu()
        beta = _preference_for_corrections(odds, checked, labels != answers, chosen)
        gamma = _preference_for_classes(evidence.sizes.cpu(), labels, answers)
        return cls(*beta, chosen * gamma)

    @property
    def beta(self) -> tuple[float, float]:
        """Its mean and its standard deviation."""
        mean = self.chances @ self.betas
        return float(mean), float(self.chances @ (self.betas - mean).square()) ** 0.5

    def offsets(self, given: Tensor) -> list[Expert]:
        """What being checked adds to a row's logits."""
        gamma, (mean, deviation) = self.gamma.to(given.device), self.beta
        return [
            Expert(lambda rows: gamma.expand(len(rows), -1), 1.0, 0.0),
            Expert(lambda rows: one_hot(given[rows], len(gamma)), -mean, deviation),
        ]


def blind_order(rows: Tensor, m: int) -> Tensor:
    """Places in ``rows``, in a random order that depends on their positions alone."""
    return torch.from_numpy(np.random.default_rng(2403_16654).random(m)[rows.numpy()].argsort())


def share_chosen(evidence: Evidence, checks: Checks, no_class: Tensor) -> float:
    """The share of the answered rows that ``to_check`` cannot have named, or 1 if it is large."""
    weights, given = evidence.geometry.weights.cpu(), evidence.given[checks.rows]
    answered = torch.cat([checks.rows, no_class]).cpu()
    rows = weights.nonzero()[:, 0]
    rows = rows[blind_order(rows, len(weights))]
    found = torch.isin(rows, answered).float()
    last = int(F.pad(found - _ANSWERED, (1, 0)).cumsum(0).argmax())
    # A short run may be chance. So may one without a confirmation: where many labels are wrong,
    # someone who writes down only corrections leaves few gaps in it.
    uncorrected = checks.rows[(given == checks.labels) | (given < 0)].cpu()
    if last < 2 or not torch.isin(rows[:last], uncorrected).any():
        return 1.0
    share = 1 - BLIND * float(found[:last].sum() + 1) / len(answered)
    return max(0.0, share) if share < 0.5 else 1.0


def _preference_for_corrections(
    odds: Tensor, checked: Tensor, wrong: Tensor, chosen: float
) -> tuple[Tensor, Tensor]:
    """The values of beta and their probabilities.

    ``odds`` are the prior log-odds of a wrong label in a sample of all rows, and ``checked`` those
    of the checked rows. The true log-odds are taken to be linear in them. At most the share
    ``chosen`` of the checks can have been picked by their answers.
    """
    edges = odds.quantile(odds.new_tensor(range(1, _BINS)) / _BINS).unique()
    bins, size = torch.bucketize(odds, edges), len(edges) + 1
    shares = bins.bincount(minlength=size).float() + 0.5
    centres, shares = bins.bincount(odds, size).float() / shares, shares / shares.sum()
    counts, wrongs = (
        torch.bucketize(part, edges).bincount(minlength=size).float()
        for part in (checked, checked[wrong])
    )
    # The axes are the slope, the intercept, beta and the bin.
    spreads = odds.new_tensor(range(-4, 5))[:, None, None] / 2
    slopes = _SLOPE * (_SLOPE_SPREAD * spreads).exp()
    intercepts = odds.new_tensor(range(-40, 41))[:, None] / 5
    betas = odds.new_tensor(range(-32, 33)) / 4
    logits = slopes[..., None] * centres + intercepts[..., None]
    rate, density = logits.sigmoid() @ shares, (logits.sigmoid() * (-logits).sigmoid()) @ shares
    prior = (_NOISE_PRIOR[0] - 1) * rate.log() + (_NOISE_PRIOR[1] - 1) * (-rate).log1p()
    prior = prior + density.log() - spreads.square() / 2

    biased = logits + betas[:, None]
    answers = prior + F.logsigmoid(biased) @ wrongs + F.logsigmoid(-biased) @ (counts - wrongs)
    picked = (shares.log() + F.softplus(biased) - F.softplus(logits)).log_softmax(3) @ counts
    free = _dirichlet_multinomial(counts, 2 * torch.ones_like(counts))
    blind, slab = (betas == 0).float().log(), (-(betas / _BETA).square() / 2).log_softmax(0)
    share = wrong.float().mean().where(betas > 0, (~wrong).float().mean())
    slab = slab.masked_fill(share * -(-betas.abs()).expm1() > chosen, -math.inf)
    ways = [
        math.log(_RANDOM) + blind + picked,
        math.log(_BY_LOOKS) + blind + free.expand_as(picked),
        math.log(_BY_ANSWER) + slab + picked,
        math.log(_BY_BOTH) + slab + free.expand_as(picked),
    ]
    return betas, (torch.stack(ways) + answers).nan_to_num(-1e9).logsumexp((0, 1, 2)).softmax(0)


def _preference_for_classes(sizes: Tensor, labels: Tensor, answers: Tensor) -> Tensor:
    """``(K,)``: gamma. It is 0 unless the answers favour some classes more than the labels do."""
    shares = ((sizes + 1) / (sizes + 1).sum()).float()
    classes, few = len(shares), torch.full_like(shares, 0.1)
    given, found = (part.bincount(minlength=classes).float() for part in (labels, answers))
    usual = _CLASS_ROWS * classes * shares
    by_label, by_class = (
        _dirichlet_multinomial(counts, few) - _dirichlet_multinomial(counts, usual)
        for counts in (given, found)
    )
    chance = (by_class - by_label.clamp(min=0) + math.log(_BY_CLASS)).sigmoid()
    return chance * ((found + few) / (shares * len(answers) + few)).log()


def _dirichlet_multinomial(counts: Tensor, prior: Tensor) -> Tensor:
    """The log-probability of one sequence with these ``counts``."""
    each = ((counts + prior).lgamma() - prior.lgamma()).sum()
    return each + prior.sum().lgamma() - (counts + prior).sum().lgamma()


def checker_errors(logits: Tensor, answers: Tensor) -> Tensor:
    """The probability of each of ``ERROR_RATES``, from held-out ``logits (n, K)`` of the answers.

    A slip names a class at random, where a true answer seldom names one that is most unlikely.
    """
    logits, answers = logits.cpu(), answers.cpu()
    rates, powers = logits.new_tensor(ERROR_RATES)[:, None, None], logits.new_tensor(range(-4, 9))
    own = [(2 ** (p / 4) * logits).softmax(1).gather(1, answers[:, None]).T for p in powers]
    fits = mistaken(torch.cat(own), rates, logits.shape[1]).clamp(min=1e-9).log().sum(2)
    return (fits.logsumexp(1) + logits.new_tensor(_ERROR_PRIOR).log()).softmax(0)


def mistaken(probabilities: Tensor, rate: Tensor | float, classes: int) -> Tensor:
    """The probability of an answer, from that of its class, if this ``rate`` of them are slips."""
    return (1 - rate) * probabilities + rate * (1 - probabilities) / (classes - 1)
