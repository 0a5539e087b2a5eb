"""What the other rows say about a row's class, as logits, when no row has been checked."""

import torch
from torch import Tensor

from torch_slide._core.classes import sum_by_class
from torch_slide.audit import rare
from torch_slide.audit.beliefs import Logits
from torch_slide.audit.experts import sample_by_weight, temperature
from torch_slide.audit.geometry import REFERENCE
from torch_slide.audit.truth import Question

# A row is suspect if another class is this many times as likely as its own. At 1, every row that
# a model gets wrong would be.
_ODDS = 1.5
# How much the neighbours may count beside the model.
_NEIGHBOUR_WEIGHTS = (0, 0.5, 1, 2, 4, 8)
# A class that a fold never saw has a huge negative logit, which must not set the temperature.
_FLOOR = -50.0
# A class's share of stray labels starts from this many rows at the average share.
_PRIOR_ROWS, _EM_STEPS = 100, 30


def doubt(question: Question, head: Logits) -> tuple[Tensor, Tensor]:
    """``(m,)`` twice: log-odds against each given label, above 0 for suspects; and its rival."""
    given, classes = question.given, question.classes
    weights = question.geometry.weights * (given >= 0)
    blend = _blend(head, question.experts["neighbours"], given, sample_by_weight(weights, classes))
    capped = _capped(blend, given, sample_by_weight(weights, classes, REFERENCE))
    lead, rivals = rare.leads(capped, given, classes, question.geometry.rows)
    lead += lead.new_tensor(_ODDS).log()
    lead += rare.protection(given, lead, question.experts["discriminant"], classes)[given]
    return -lead, rivals


def _blend(head: Logits, neighbours: Logits, given: Tensor, rows: Tensor) -> Logits:
    """The sum of the two that predicts the labels of ``rows`` best."""

    def model(rows: Tensor) -> Tensor:
        return head(rows).log_softmax(1).clamp_(min=_FLOOR)

    first, second = model(rows), neighbours(rows)
    fits = {w: temperature(first + w * second, given[rows]) for w in _NEIGHBOUR_WEIGHTS}
    weight = max(fits, key=lambda weight: fits[weight][1])
    return lambda rows: fits[weight][0] * (model(rows) + weight * neighbours(rows))


def _capped(logits: Logits, given: Tensor, rows: Tensor) -> Logits:
    """Cap the confidence where one class holds more stray labels than the classes do on average.

    Such an excess is often real: rows of other classes that look just like it.
    """
    shares, labels = logits(rows).softmax(1), given[rows]
    own, classes = shares.gather(1, labels[:, None])[:, 0], shares.shape[1]
    strays = torch.full_like(shares[0], 0.5)  # of each class: the share of labels drawn at random
    for _ in range(_EM_STEPS):
        kept = own * (1 - strays[labels])
        inverse = 1 / (kept + shares @ strays / classes).clamp(min=1e-12)
        drawn = strays / classes * (inverse @ shares)
        sizes = drawn + sum_by_class(labels, kept * inverse, classes)
        mean = drawn.sum() / sizes.sum()
        strays = (drawn + _PRIOR_ROWS * mean) / (sizes + _PRIOR_ROWS)
    excess = (strays - mean).clamp(min=0) / classes

    def capped(rows: Tensor) -> Tensor:
        logs = logits(rows).log_softmax(1)
        return torch.logaddexp(logs, (logs.exp() @ excess).log()[:, None])

    return capped
