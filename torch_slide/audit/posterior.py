"""Scores and class probabilities of many rows, computed in blocks and kept small."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.solver.matrix.blocks import BLOCK, slices

# The classes kept for each row. The others share what is left, which is seldom over 1%.
_KEPT = 5
# Arrays of rows times classes that are alive at once while a block is scored.
_ARRAYS = 8
# Rows that a few numbers, such as a temperature, are fitted to.
SAMPLE = 2000

# Increasing row indices (b,) -> their logits (b, K). It is only ever asked for a block.
Logits = Callable[[Tensor], Tensor]


def in_blocks(rows: Tensor, classes: int) -> list[Tensor]:
    """``rows`` in pieces whose scores are small."""
    return [rows[part] for part in slices(len(rows), _ARRAYS * max(classes, 32))] or [rows]


def stored(logits: Logits, rows: Tensor, classes: int) -> Logits:
    """The same function, computed once for all ``rows`` if their scores fit in a block."""
    if len(rows) * classes > BLOCK:
        return logits
    table = torch.cat([logits(block) for block in in_blocks(rows, classes)])
    return lambda rows: table.index_select(0, rows)


def sample(weights: Tensor, classes: int = 1, most: int = SAMPLE) -> Tensor:
    """Increasing indices, drawn by ``weights (m,)``, and so few that their scores fit in a block.

    The sample is stratified along the rows. So if there is room, equal weights give each row once.
    """
    totals = weights.cpu().double().cumsum(0)
    size = min(int(weights.count_nonzero()), most, 2**20 // classes)
    random = torch.Generator().manual_seed(0)
    jitter = totals.new_empty(size).uniform_(0.001, 0.999, generator=random)
    marks = (torch.arange(size, device="cpu") + jitter) / size * totals[-1:]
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
    def of_shares(cls, shares: Logits, rows: Tensor, classes: int) -> "Posterior":
        """``shares`` gives probabilities in place of logits."""
        parts = [shares(block).topk(min(_KEPT, classes)) for block in in_blocks(rows, classes)]
        probabilities, named = map(torch.cat, zip(*parts, strict=True))
        return cls(named, probabilities)

    @classmethod
    def of_logits(cls, logits: Logits, rows: Tensor, classes: int) -> "Posterior":
        return cls.of_shares(lambda block: logits(block).softmax(1), rows, classes)

    @property
    def labels(self) -> Tensor:
        return self.classes[:, 0]

    def at(self, rows: Tensor) -> "Posterior":
        return Posterior(self.classes[rows], self.probabilities[rows])

    def of(self, labels: Tensor, classes: int) -> Tensor:
        """``(m,)``: the probability of one label for each row."""
        match = self.classes == labels[:, None]
        rest = (1 - self.probabilities.sum(1)).clamp(min=0) / max(1, classes - match.shape[1])
        return (self.probabilities * match).sum(1).where(match.any(1), rest)

    def with_first(self, labels: Tensor, classes: int) -> "Posterior":
        """The same posterior with these labels in the first place, however likely they are."""
        rows = (labels != self.labels).nonzero()[:, 0]
        some, labels = self.at(rows), labels[rows]
        others = (some.classes == labels[:, None]).byte().argsort(dim=1, stable=True)[:, :-1]
        moved = (
            torch.cat([first[:, None], rest.gather(1, others)], 1)
            for first, rest in zip((labels, some.of(labels, classes)), some, strict=True)
        )
        return Posterior(
            *(old.index_copy(0, rows, new) for old, new in zip(self, moved, strict=True))
        )

    def knowing(self, rows: Tensor, labels: Tensor) -> "Posterior":
        """The same posterior, but certain that ``rows`` have these labels."""
        named, shares = self.with_first(self.labels.index_copy(0, rows, labels), 0)
        certain = one_hot(torch.zeros_like(rows), named.shape[1])
        return Posterior(named, shares.index_copy(0, rows, certain))
