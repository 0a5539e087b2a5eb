"""Keep a rare class from being taken for wrong labels.

A model seldom predicts a rare class, even for its true members, so all of them look wrong. But
labels that stray into a class fall on all kinds of rows, and half of them on the half of the rows
that is least like the class. Twice the number there is as many as may be doubted.
"""

import torch
from torch import Tensor

from torch_slide.audit.beliefs import Logits, in_blocks
from torch_slide.audit.experts import sample

# A class is rare if the largest has this many times its rows.
_RARE = 8
# With fewer rows than this, the other rows say nothing about a class.
_FEWEST = 3


def is_rare(given: Tensor, classes: int) -> Tensor:
    """``(classes,)``, from the labels ``given (m,)``, with -1 for none."""
    sizes = given[given >= 0].bincount(minlength=classes)
    return (sizes > 0) & ((_RARE * sizes <= sizes.max()) | (sizes < _FEWEST))


def protection(given: Tensor, lead: Tensor, likeness: Logits, classes: int) -> Tensor:
    """``(classes,)``: what to add to the ``lead (m,)`` of each class's rows; 0 for common classes.

    A row is doubted if its lead is negative. ``given (m,)`` is -1 for a row without a label.
    """
    labelled = (given >= 0).nonzero()[:, 0]
    sizes, rare = given[labelled].bincount(minlength=classes), is_rare(given, classes)
    shifts = lead.new_zeros(classes)
    if not rare.any():
        return shifts
    medians = likeness(sample(labelled, classes)).log_softmax(1).median(0).values
    rows = labelled[rare[given[labelled]]]
    labels, leads = given[rows], lead[rows]
    own = [likeness(b).log_softmax(1).gather(1, given[b, None]) for b in in_blocks(rows, classes)]
    unlike = labels[torch.cat(own)[:, 0] <= medians[labels]].bincount(minlength=classes)
    doubted = (2 * unlike * (sizes >= _FEWEST)).tolist()
    for label in rare.nonzero()[:, 0].tolist():
        spared = leads[labels == label].sort().values[doubted[label] :]
        if len(spared) > 0:
            shifts[label] = (1e-3 - spared[0]).clamp(min=0)
    return shifts


def leads(logits: Logits, given: Tensor, classes: int, rows: Tensor) -> tuple[Tensor, Tensor]:
    """For each of ``rows``: how far its given class is ahead of its best rival, and that rival."""
    found = []
    for block in in_blocks(rows, classes):
        scores, own = logits(block), given[block, None].clamp(min=0)
        best, rivals = scores.scatter(1, own, -torch.inf).max(1)
        found.append((scores.gather(1, own)[:, 0] - best, rivals))
    lead, rivals = map(torch.cat, zip(*found, strict=True))
    return lead, rivals
