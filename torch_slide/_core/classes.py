"""Classes as the solver sees them: one-vs-rest targets, and class weights as row weights."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_slide._core.validation import require, valid_weights

ClassWeight = Tensor | Sequence[float] | str | None
# The score of a class with no rows: it never wins, and half precision still holds it.
ABSENT = -1e4


def resolve_class_weight(class_weight: ClassWeight, classes: int) -> Tensor | str | None:
    """Check it, and return None, ``"balanced"`` or a tensor ``(classes,)``."""
    if class_weight is None:
        return None
    if isinstance(class_weight, str | dict):
        message = "class_weight must be None, 'balanced' or one weight for each class, in order"
        require(class_weight == "balanced", message, repr(class_weight))
        return "balanced"
    # Numbers go to the CPU: on the meta device, which may be the default, they would be lost.
    device = class_weight.device if isinstance(class_weight, Tensor) else "cpu"
    weights = torch.as_tensor(class_weight, device=device).detach()
    require(not weights.is_meta, "class_weight has no values on the meta device; pass a list")
    shape = tuple(weights.shape)
    require(shape == (classes,), f"class_weight must have shape ({classes},)", shape)
    require(valid_weights(weights), "class_weight must be finite and not negative")
    return weights


def one_vs_rest(labels: Tensor, classes: int) -> Tensor:
    """Class indices ``(..., m)`` as bool targets ``(..., classes, m)``."""
    return labels[..., None, :] == torch.arange(classes, device=labels.device)[:, None]


def sum_by_class(labels: Tensor, weights: Tensor, classes: int) -> Tensor:
    """Each class's sum ``(..., classes)`` of the ``weights (..., m)`` of its rows."""
    totals = weights.new_zeros(*weights.shape[:-1], classes)
    return totals.scatter_add(-1, labels.expand_as(weights), weights)


def class_factors(class_weight: Tensor | str, totals: Tensor) -> Tensor:
    """What multiplies each class's rows, in the shape of the classes' ``totals``.

    ``"balanced"`` gives every class that is present the same total, and keeps the sum.
    """
    if isinstance(class_weight, Tensor):
        return class_weight.to(totals).expand_as(totals)
    present = totals > 0
    even = totals.sum(-1, keepdim=True) / present.sum(-1, keepdim=True).clamp(min=1)
    return even / torch.where(present, totals, 1)
