"""Class probabilities of many rows, kept small: only each row's likeliest classes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.solver.matrix.blocks import slices

# The classes kept for each row. The others share what is left, which is seldom over 1%.
KEPT = 5
# Arrays of rows times classes that are alive at once while a block is scored.
_ARRAYS = 8

# Increasing row indices (b,) -> their logits (b, K). It is only ever asked for a block.
Logits = Callable[[Tensor], Tensor]


def in_blocks(rows: Tensor, classes: int) -> list[Tensor]:
    """``rows`` in pieces whose scores are small."""
    return [rows[part] for part in slices(len(rows), _ARRAYS * max(classes, 32))]


def one_hot(labels: Tensor, classes: int) -> Tensor:
    """``(m, classes)`` floats. The label -1, for none, gives zeros."""
    return (labels[:, None] == torch.arange(classes, device=labels.device)).float()


class Beliefs(NamedTuple):
    """For each of m rows, T classes and their probabilities, the likeliest first."""

    classes: Tensor  # (m, T)
    probabilities: Tensor  # (m, T)

    @classmethod
    def of_labels(cls, labels: Tensor) -> "Beliefs":
        """Certain of each label, and silent where it is -1."""
        return cls(labels.clamp(min=0)[:, None], (labels >= 0).float()[:, None])

    @classmethod
    def of_scores(cls, logits: Tensor) -> "Beliefs":
        probabilities, classes = logits.softmax(1).topk(min(KEPT, logits.shape[1]))
        return cls(classes, probabilities)

    @classmethod
    def of_logits(cls, logits: Logits, rows: Tensor, classes: int) -> "Beliefs":
        return cls.joined([cls.of_scores(logits(block)) for block in in_blocks(rows, classes)])

    @classmethod
    def joined(cls, parts: Sequence["Beliefs"]) -> "Beliefs":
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

    def at(self, rows: Tensor) -> "Beliefs":
        return Beliefs(self.classes[rows], self.probabilities[rows])

    def of(self, labels: Tensor, classes: int) -> Tensor:
        """``(m,)``: the probability of one label for each row."""
        match = self.classes == labels[:, None]
        rest = (1 - self.probabilities.sum(1)).clamp(min=0) / max(1, classes - match.shape[1])
        return (self.probabilities * match).sum(1).where(match.any(1), rest)

    def with_first(self, labels: Tensor, classes: int) -> "Beliefs":
        """The same beliefs with these labels in the first place, however likely they are."""
        others = (self.classes == labels[:, None]).byte().argsort(dim=1, stable=True)[:, :-1]
        return Beliefs(
            torch.cat([labels[:, None], self.classes.gather(1, others)], 1),
            torch.cat([self.of(labels, classes)[:, None], self.probabilities.gather(1, others)], 1),
        )

    def knowing(self, rows: Tensor, labels: Tensor) -> "Beliefs":
        """The same beliefs, but certain that ``rows`` have these labels."""
        known = self.at(rows).with_first(labels, 0).classes
        certain = one_hot(torch.zeros_like(rows), known.shape[1])
        return Beliefs(
            self.classes.index_copy(0, rows, known), self.probabilities.index_copy(0, rows, certain)
        )
