"""The consensus of annotators who each voted on some rows: Dawid and Skene's model, with features.

A row's true class is as likely as its features say, times the likelihood of its votes. Each
annotator has a confusion matrix, shrunk to the one of all annotators. Expectation-maximisation
alternates between the classes and the matrices.

A rule names one class or stays silent, so its confusion matrix would say nothing. Its vote counts
by how much more often it fires on that class than on the others.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide.audit.beliefs import KEPT, Beliefs, Logits, in_blocks, one_hot
from torch_slide.audit.geometry import Geometry
from torch_slide.audit.truth import blend, simple_experts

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

    def summed(self, table: Tensor) -> Logits:
        """Rows -> the sum over their votes of ``table (P, K)``, which has a line for each pair."""
        starts = torch.searchsorted(self.rows, torch.arange(self.shape[0] + 1, device="cpu"))

        def logits(rows: Tensor) -> Tensor:
            counts = starts[rows + 1] - starts[rows]
            offsets = counts.cumsum(0) - counts
            votes = (starts[rows] - offsets).repeat_interleave(counts)
            kinds = self._kinds[2][votes + torch.arange(len(votes), device="cpu")]
            return F.embedding_bag(kinds, table, offsets, mode="sum")

        return logits

    def majority(self, *, telling: bool = False) -> Beliefs:
        """Each class's share of a row's votes. All are 0 for a row without votes.

        With ``telling``, a vote counts less the more rows got the same one from that annotator.
        """
        (m, _, classes), (_, said, kind) = self.shape, self._kinds
        worth = (1 - kind.bincount()[:, None].float() / m).clamp(min=0) if telling else 1
        counts = self.summed(worth * one_hot(said, classes))

        def shares(rows: Tensor) -> Beliefs:
            shares, named = F.normalize(counts(rows), 1, eps=1).topk(min(KEPT, classes))
            return Beliefs(named, shares)

        return Beliefs.joined(list(map(shares, in_blocks(torch.arange(m, device="cpu"), classes))))

    def likelihood(self, beliefs: Beliefs) -> Logits:
        """The log-likelihood of a row's votes under each class, if ``beliefs`` are the truth."""
        (_, annotators, classes), (who, said, kind) = self.shape, self._kinds
        named, shares = beliefs.at(self.rows)
        counts = shares.new_zeros(len(who), classes)  # of each pair, by true class
        counts.index_put_((kind[:, None], named), shares, accumulate=True)
        seen = counts.new_zeros(annotators, classes).index_add_(0, who, counts)[who]
        votes, own = kind.bincount(), one_hot(said, classes)
        by_chance = votes * (self.labels.bincount()[said] / len(kind)).log()
        rule = (who.bincount()[who] == 1) & (by_chance < math.log(_CHANCE))

        labels, label = said.unique(return_inverse=True)
        usual = _USUAL_ACCURACY * own + (1 - _USUAL_ACCURACY) * (1 - own) / (classes - 1)
        pooled = counts.new_zeros(len(labels), classes).index_add_(0, label[~rule], counts[~rule])
        pooled = (pooled[label] + _PRIOR_ROWS * usual) / (pooled.sum(0) + _PRIOR_ROWS)
        confusion = (counts + _PRIOR_ROWS * pooled) / (seen + _PRIOR_ROWS)

        sizes = beliefs.classes.flatten().bincount(beliefs.probabilities.flatten(), classes) + 1
        hits = ((counts * own).sum(1) + _PRIOR_ROWS * _USUAL_ACCURACY) / (votes + _PRIOR_ROWS)
        lift = hits.logit() - (sizes[said] / sizes.sum()).logit()
        lift = lift.clamp(0, math.log(_SUREST_RULE / (1 - _SUREST_RULE) * (classes - 1)))
        return self.summed(torch.where(rule[:, None], lift[:, None] * own, confusion.log()))

    def accuracies(self, beliefs: Beliefs) -> Tensor:
        """``(annotators,)``: the expected share of right votes; NaN for one who never voted."""
        right, size = beliefs.at(self.rows).of(self.labels, self.shape[2]), self.shape[1]
        return self.annotators.bincount(right, size) / self.annotators.bincount(minlength=size)


def consensus(
    votes: Votes, geometry: Geometry, beliefs: Beliefs, head: Logits
) -> tuple[Beliefs, dict[str, Logits]]:
    """Better ``beliefs``, and the experts whose blend gives their labels.

    ``head`` learned from the old ones.
    """
    classes, taught = votes.shape[2], beliefs.at(geometry.reference)
    labels = taught.labels.masked_fill(taught.probabilities[:, 0] == 0, -1)
    panel = {"head": head} | simple_experts(geometry, taught, classes, labels)
    for _ in range(_STEPS):
        panel["votes"] = _times(_VOTE_WEIGHT, votes.likelihood(beliefs))
        beliefs = Beliefs.of_logits(_times(1 / _VOTE_WEIGHT, blend(panel)), geometry.rows, classes)
    return beliefs, panel


def _times(factor: float, logits: Logits) -> Logits:
    return lambda rows: factor * logits(rows)
