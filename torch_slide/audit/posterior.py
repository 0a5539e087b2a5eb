"""Scores and class probabilities of many rows, kept small."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.solver.matrix.blocks import BLOCK, slices

# The classes kept for each row. The others share what is left, which is seldom over 1%.
KEPT = 5
# Arrays of rows times classes that are alive at once while a block is scored.
_ARRAYS = 8
# Rows that a few numbers, such as a temperature, are fitted to.
SAMPLE = 2000

# Increasing row indices (b,) -> their logits (b, K). It is only ever asked for a block.
Logits = Callable[[Tensor], Tensor]


def in_blocks(rows: Tensor, classes: int) -> list[Tensor]:
    """``rows`` in pieces whose scores are small."""
    return [rows[part] for part in slices(len(rows), _ARRAYS * max(classes, 32))]


def stored(logits: Logits, rows: Tensor, classes: int) -> Logits:
    """The same function, computed once for all ``rows`` if their scores fit in a block."""
    if len(rows) * classes > BLOCK:
        return logits
    table = torch.cat([logits(block) for block in in_blocks(rows, classes)])
    return lambda rows: table.index_select(0, rows)


def sample(rows: Tensor, classes: int, most: int = SAMPLE) -> Tensor:
    """Some of ``rows``, evenly spaced, whose scores fit in a block."""
    return rows[:: math.ceil(len(rows) / min(most, 2**20 // classes)) or 1]


def sample_by_weight(weights: Tensor, classes: int, most: int = SAMPLE) -> Tensor:
    """As :func:`sample`, of the places in ``weights``. Heavy ones come more often."""
    totals = weights.cpu().double().cumsum(0)
    size = len(sample(weights.nonzero(), classes, most))
    marks = (torch.arange(size, device="cpu") + 0.5) / size * totals[-1]
    return torch.searchsorted(totals, marks).to(weights.device)


def log_of(probabilities: Tensor) -> Tensor:
    """Logits, with a floor where a model gave 0."""
    return probabilities.float().clamp(min=1e-7).log()


def one_hot(labels: Tensor, classes: int) -> Tensor:
    """``(m, classes)`` floats. The label -1, for none, gives zeros."""
    return (labels[:, None] == torch.arange(classes, device=labels.device)).float()


def margins(logits: Logits, given: Tensor, classes: int, rows: Tensor) -> tuple[Tensor, Tensor]:
    """For each of ``rows``: how far its given class is ahead of its best rival, and that rival."""
    found = []
    for block in in_blocks(rows, classes):
        scores, own = logits(block), given[block, None].clamp(min=0)
        best, rivals = scores.scatter(1, own, -torch.inf).max(1)
        found.append((scores.gather(1, own)[:, 0] - best, rivals))
    lead, rivals = map(torch.cat, zip(*found, strict=True))
    return lead, rivals


class Posterior(NamedTuple):
    """For each of m rows, T classes and their probabilities, the likeliest first."""

    classes: Tensor  # (m, T)
    probabilities: Tensor  # (m, T)

    @classmethod
    def of_labels(cls, labels: Tensor) -> "Posterior":
        """Certain of each label, and all 0 where it is -1."""
        return cls(labels.clamp(min=0)[:, None], (labels >= 0).float()[:, None])

    @classmethod
    def of_shares(cls, shares: Tensor) -> "Posterior":
        probabilities, classes = shares.topk(min(KEPT, shares.shape[1]))
        return cls(classes, probabilities)

    @classmethod
    def of_logits(cls, logits: Logits, rows: Tensor, classes: int) -> "Posterior":
        return cls.joined([cls.of_shares(logits(b).softmax(1)) for b in in_blocks(rows, classes)])

    @classmethod
    def joined(cls, parts: Sequence["Posterior"]) -> "Posterior":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    @property
    def labels(self) -> Tensor:
        return self.classes[:, 0]

    @property
    def lead(self) -> Tensor:
        """The best class's probability less the next one's.

        As the weight of a hard label, it pulls a margin as hard as the two soft labels would.
        """
        return self.probabilities[:, 0] - self.probabilities[:, 1]

    def at(self, rows: Tensor) -> "Posterior":
        return Posterior(self.classes[rows], self.probabilities[rows])

    def of(self, labels: Tensor, classes: int) -> Tensor:
        """``(m,)``: the probability of one label for each row."""
        match = self.classes == labels[:, None]
        rest = (1 - self.probabilities.sum(1)).clamp(min=0) / max(1, classes - match.shape[1])
        return (self.probabilities * match).sum(1).where(match.any(1), rest)

    def with_first(self, labels: Tensor, classes: int) -> "Posterior":
        """The same posterior with these labels in the first place, however likely they are."""
        others = (self.classes == labels[:, None]).byte().argsort(dim=1, stable=True)[:, :-1]
        return Posterior(
            torch.cat([labels[:, None], self.classes.gather(1, others)], 1),
            torch.cat([self.of(labels, classes)[:, None], self.probabilities.gather(1, others)], 1),
        )

    def knowing(self, rows: Tensor, labels: Tensor) -> "Posterior":
        """The same posterior, but certain that ``rows`` have these labels."""
        known = self.at(rows).with_first(labels, 0).classes
        certain = one_hot(torch.zeros_like(rows), known.shape[1])
        return Posterior(
            self.classes.index_copy(0, rows, known), self.probabilities.index_copy(0, rows, certain)
        )
