"""The consensus of annotators who each voted on some rows: Dawid and Skene's model, with features.

A row's true class is as likely as its features say, times the likelihood of its votes. Each
annotator has a confusion matrix, shrunk to the one of all annotators. Expectation-maximisation
alternates between the classes and the matrices.

A rule names one class or stays silent, so its confusion matrix would say nothing. Its vote counts
by how much more often it fires on that class than on the others.

The model takes annotators to err independently. Those who make the same mistakes, as several
prompts of one language model do, share the weight of one.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from scipy import sparse
from torch import Tensor

from torch_slide.audit.evidence import Evidence
from torch_slide.audit.posterior import Logits, Posterior, one_hot, stored
from torch_slide.solver.matrix.blocks import slices

# An annotator's matrix starts from this many rows of each class at the pooled matrix, and that one
# from as many at the usual accuracy.
_PRIOR_ROWS, _USUAL_ACCURACY = 4, 0.75
# An annotator is a rule if chance would give votes of one class only less often than this.
_CHANCE = 0.01
# Rules agree with each other for other reasons than being right, so none counts as surer than this.
_SUREST_RULE = 0.95
# Steps of expectation-maximisation for one set of experts. Many more drift away from the votes.
_STEPS = 3
# What the votes' likelihood counts for beside the experts. Annotators share mistakes, so it claims
# too much. On made-up votes the consensus was best near this weight.
_VOTE_WEIGHT = 0.6
# Two annotators count as one as far as the correlation of their mistakes, to this power. Hard rows
# correlate anyone's a little. The correlation starts from this many mistakes that are not shared.
_COPY_POWER, _PRIOR_MISTAKES = 3, 1.0
# The most pairs of votes on one row that are compared, over all rows.
_MOST_PAIRS = 2**24


@dataclass(frozen=True, eq=False)
class Votes:
    """V votes on m rows, sorted by row."""

    rows: Tensor  # (V,)
    annotators: Tensor  # (V,) indices
    labels: Tensor  # (V,) class indices
    shape: tuple[int, int, int]  # rows, annotators, classes

    @cached_property
    def _kinds(self) -> tuple[Tensor, Tensor, Tensor]:
        """The distinct pairs of annotator and label, as two ``(P,)``; and each vote's pair."""
        classes = self.shape[2]
        pairs, kind = (self.annotators * classes + self.labels).unique(return_inverse=True)
        return pairs // classes, pairs % classes, kind

    @cached_property
    def _rules(self) -> Tensor:
        """``(P,)``: the pairs whose annotator only ever gives that label, and not by chance."""
        who, said, kind = self._kinds
        by_chance = kind.bincount() * (self.labels.bincount()[said] / len(kind)).log()
        return (who.bincount()[who] == 1) & (by_chance < math.log(_CHANCE))

    def independence(self, posterior: Posterior | None) -> Tensor:
        """``(annotators,)``: 1 over the number of annotators that each one's votes stand for.

        Without a ``posterior`` every vote may be a mistake, and plain agreement counts.
        """
        (_, size, classes), (who, _, _) = self.shape, self._kinds
        rows, by, said = (part.cpu().numpy() for part in (self.rows, self.annotators, self.labels))
        wrong = np.full(len(rows), 1 - 1 / classes)
        if posterior is not None:
            wrong = 1 - posterior.at(self.rows).of(self.labels, classes).cpu().numpy().clip(max=1)
        kept = rows % math.ceil(np.square(np.bincount(rows)).sum() / _MOST_PAIRS) == 0

        def table(values: np.ndarray, lines: np.ndarray) -> sparse.csr_matrix:
            at = np.unique(lines[kept], return_inverse=True)[1], by[kept]
            return sparse.csr_matrix((values[kept], at), shape=(len(rows), size))

        cast, alike = table(np.ones(len(rows)), rows), table(wrong**0.5, rows * classes + said)
        pairs, erred = (cast.T @ cast).tocoo(), table(wrong, rows).T @ cast
        a, b, both = pairs.row, pairs.col, pairs.data
        shared, first, second = (
            np.ravel(values) for values in ((alike.T @ alike)[a, b], erred[a, b], erred[b, a])
        )
        chance = first * second / both / (classes - 1)
        # Two rules for one class always agree. They are copies only if they also fire alike.
        rule = np.isin(np.arange(size), who[self._rules].cpu().numpy())
        first, second = (
            np.where(rule[i], erred.diagonal()[i], x) for i, x in ((a, first), (b, second))
        )
        chance *= ~(rule[a] | rule[b])
        correlation = (shared - chance) / (np.sqrt(first * second) - chance + _PRIOR_MISTAKES)
        copies = correlation.clip(0, 1) ** _COPY_POWER * both / pairs.diagonal()[a] * (a != b)
        return torch.from_numpy(1 / (1 + np.bincount(a, copies, size))).float().to(who.device)

    def summed(self, table: Tensor) -> Logits:
        """Rows -> the sum over their votes of ``table (P, K)``, which has a line for each pair."""
        starts = torch.searchsorted(
            self.rows, torch.arange(self.shape[0] + 1, device=self.rows.device)
        )

        def logits(rows: Tensor) -> Tensor:
            counts = starts[rows + 1] - starts[rows]
            owners = torch.repeat_interleave(counts)
            votes = (starts[rows] - counts.cumsum(0) + counts)[owners]
            kinds = self._kinds[2][votes + torch.arange(len(votes), device=votes.device)]
            sums = table.new_zeros(len(rows), table.shape[1])
            for part in slices(len(kinds), table.shape[1]):
                sums.index_add_(0, owners[part], table.index_select(0, kinds[part]))
            return sums

        return logits

    def majority(self, *, telling: bool = False) -> Posterior:
        """Each class's share of a row's votes. All are 0 for a row without votes.

        With ``telling``, a vote counts less the more rows got the same one from that annotator,
        and the more it repeats other annotators'.
        """
        (m, _, classes), (who, said, kind) = self.shape, self._kinds
        table = one_hot(said, classes)
        if telling:
            table *= (
                (1 - kind.bincount().float() / m).clamp(min=0) * self.independence(None)[who]
            )[:, None]
        counts, rows = self.summed(table), torch.arange(m, device=self.rows.device)
        return Posterior.of_shares(lambda b: F.normalize(counts(b), 1, eps=1), rows, classes)

    def likelihood(self, posterior: Posterior) -> Logits:
        """The weighted log-likelihood of a row's votes under each class, given ``posterior``."""
        (_, annotators, classes), (who, said, kind) = self.shape, self._kinds
        named, shares = posterior.at(self.rows)
        counts = shares.new_zeros(len(who), classes)  # of each pair, by true class
        counts.index_put_((kind[:, None], named), shares, accumulate=True)
        seen = counts.new_zeros(annotators, classes).index_add_(0, who, counts)[who]
        votes, own, rule = kind.bincount(), one_hot(said, classes), self._rules

        labels, label = said.unique(return_inverse=True)
        usual = _USUAL_ACCURACY * own + (1 - _USUAL_ACCURACY) * (1 - own) / (classes - 1)
        pooled = counts.new_zeros(len(labels), classes).index_add_(0, label[~rule], counts[~rule])
        pooled = (pooled[label] + _PRIOR_ROWS * usual) / (pooled.sum(0) + _PRIOR_ROWS)
        confusion = (counts + _PRIOR_ROWS * pooled) / (seen + _PRIOR_ROWS)

        sizes = posterior.classes.flatten().bincount(posterior.probabilities.flatten(), classes) + 1
        hits = ((counts * own).sum(1) + _PRIOR_ROWS * _USUAL_ACCURACY) / (votes + _PRIOR_ROWS)
        lift = hits.logit() - (sizes[said] / sizes.sum()).logit()
        lift = lift.clamp(0, math.log(_SUREST_RULE / (1 - _SUREST_RULE) * (classes - 1)))
        table = torch.where(rule[:, None], lift[:, None] * own, confusion.log())
        return self.summed(_VOTE_WEIGHT * self.independence(posterior)[who, None] * table)

    def accuracies(self, posterior: Posterior) -> Tensor:
        """``(annotators,)``: the expected share of right votes; NaN for one who never voted."""
        right, size = posterior.at(self.rows).of(self.labels, self.shape[2]), self.shape[1]
        return self.annotators.bincount(right, size) / self.annotators.bincount(minlength=size)


def consensus(votes: Votes, evidence: Evidence) -> tuple[Posterior, Logits]:
    """A better consensus than the one that ``evidence`` has learned from; the votes' likelihood."""
    rows, classes, posterior = evidence.geometry.rows, evidence.classes, evidence.consensus
    assert posterior is not None
    prior = stored(evidence.prior_logits, rows, classes)

    def logits(rows: Tensor) -> Tensor:
        return (prior(rows) + likelihood(rows)) / _VOTE_WEIGHT

    for _ in range(_STEPS):
        likelihood = votes.likelihood(posterior)
        posterior = Posterior.of_logits(logits, rows, classes)
    return posterior, likelihood
