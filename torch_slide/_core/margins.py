"""Scores and targets of any accepted layout, as weighted margins."""

import math
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide._core.private import assert_on_device
from torch_slide._core.targets import Task, are_distributions, has_fractions, is_open
from torch_slide._core.validation import BINARY_RULE, require, valid_classes, valid_weights

# Set while RefitHead reads a training step's targets off its gradient. The losses then are plain
# cross-entropy, which is nowhere flat, and leave their warm-up alone.
PROBING = ContextVar("probing", default=False)


def probing() -> bool:
    return not torch.compiler.is_compiling() and PROBING.get()


class Margins(NamedTuple):
    """A batch as the losses see it.

    ``...`` is the shape of the unreduced loss. ``S`` runs over the labels that an entry may carry:
    one for a hard label, and every class for a soft one, whose loss is the mixture of theirs.
    """

    values: Tensor  # (S, ...): y f(x), or the label's score less the best other score
    weights: Tensor  # (S, ...): 0 where ignored; NaN after bad input that could not raise
    labels: Tensor  # (...): the likeliest label, as a class index, or a bool for "positive"
    scores: Tensor  # (K, ...) for K classes, else (...)
    own: Tensor | None = None  # (S, ...) for K classes: the label's score

    def cross_entropy(self) -> Tensor:
        """The unweighted cross-entropy that goes with each of ``values``."""
        if self.own is None:
            return torch.nn.functional.softplus(-self.values)
        return self.scores.logsumexp(0) - self.own

    def reduce(self, losses: Tensor, reduction: str) -> Tensor:
        """Weight ``losses (S, ...)`` and reduce them. The mean of no weight at all is 0."""
        weighted = losses * self.weights
        if reduction == "none":
            return weighted.sum(0)
        if reduction == "sum":
            return weighted.sum()
        total = self.weights.sum()
        return weighted.sum() / torch.where(total == 0, 1, total)

    def check_broadcasts(self, *parameters: float | Tensor | None) -> None:
        """Require that a tensor v or eps does not widen the batch."""
        shapes = [p.shape for p in parameters if isinstance(p, Tensor)]
        same = torch.broadcast_shapes(self.labels.shape, *shapes) == self.labels.shape
        require(same, "a tensor v or eps must broadcast to the shape of the target")


def check_options(reduction: str, label_smoothing: float) -> None:
    known = reduction in ("mean", "sum", "none")
    require(known, "reduction must be 'mean', 'sum' or 'none'", reduction)
    require(0 <= label_smoothing <= 1, "label_smoothing must be from 0 to 1", label_smoothing)


def margins(
    scores: Tensor,
    target: Tensor,
    *,
    task: Task | None,
    weight: Tensor | None,
    pos_weight: Tensor | None,
    sample_weight: Tensor | None,
    ignore_index: int,
    label_smoothing: float,
) -> Margins:
    """Check the batch and compute in float32 or better. With no ``task`` the shapes decide."""
    if not scores.is_floating_point():
        raise ValueError(f"scores must be floating point, got {scores.dtype}: is the target first?")
    factors = {"weight": weight, "pos_weight": pos_weight, "sample_weight": sample_weight}
    for name, other in {"target": target, **factors}.items():
        if other is not None and other.device != scores.device:
            raise ValueError(f"{name} is on {other.device} but the scores are on {scores.device}")
    scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
    target = target if target.is_floating_point() else target.long()

    axis = min(1, scores.dim() - 1)  # of the classes, as in cross_entropy
    many = scores.dim() > 0 and scores.shape[axis] > 1
    indexed = scores.dim() > 0 and scores.shape[:axis] + scores.shape[axis + 1 :] == target.shape
    entrywise = (indexed and not many) or target.shape in (scores.shape, (*scores.shape, 1))
    if many and indexed and task in (None, "multiclass"):
        batch = _of_indices(scores.movedim(axis, 0), target, ignore_index, label_smoothing)
    elif many and task == "multiclass" and scores.shape == target.shape:
        by_class = scores.movedim(axis, 0), target.movedim(axis, 0)
        batch = _of_probabilities(*by_class, ignore_index, label_smoothing)
    elif entrywise and task != "multiclass":
        batch = _of_signs(scores.reshape(target.shape), target, ignore_index, label_smoothing)
    else:
        raise ValueError(
            f"scores of shape {tuple(scores.shape)} do not go with a target of shape "
            f"{tuple(target.shape)}{f' in a {task} task' if task else ''}: give (N,) or (N, 1) "
            "scores for binary labels, (N, K) scores with (N,) class indices, or one shape for "
            "both (tags, or class probabilities)"
        )

    weights = batch.weights
    if batch.own is not None:
        require(pos_weight is None, "pos_weight is for binary labels and tags; use weight")
        if weight is not None:
            weights = weights * _class_weights(batch, weight.to(scores.dtype))
    else:
        tags = task == "multilabel" or (task is None and many and scores.dim() > 1)
        if weight is not None:
            weights = weights * _side_weights(weight.to(scores.dtype), target.shape, tags)
        if pos_weight is not None:
            positive = _along_tags("pos_weight", pos_weight.to(scores.dtype), target.shape)
            weights = torch.stack([weights[0], weights[1] * positive])
        if task is None and is_open(scores, target) and torch.compiler.is_compiling():
            mixed = are_distributions(target, 1, ignore_index) & has_fractions(target)
            weights = _guard(weights, ~mixed, "compiled code cannot guess the task")
    if sample_weight is not None:
        weights = weights * _row_weights(sample_weight, scores, batch.labels).to(scores.dtype)
    for name, given in factors.items():
        if given is not None:
            message = f"{name} must be finite and not negative"
            weights = _guard(weights, valid_weights(given).all(), message)
    return Margins(batch.values, weights, batch.labels, batch.scores, batch.own)


def _of_indices(scores: Tensor, target: Tensor, ignore_index: int, smoothing: float) -> Margins:
    classes, counted = len(scores), target != ignore_index
    scores = torch.where(counted, scores, 0)
    labels = target.long().clamp(0, classes - 1)
    weights = _guard(
        counted.to(scores.dtype),
        (valid_classes(target, classes) | ~counted).all(),
        f"class indices must be whole numbers from 0 to {classes - 1}, or ignore_index",
    )
    is_label = _one_hot(labels, classes)
    if smoothing:
        return _of_mixtures(scores, is_label.to(scores.dtype), weights, smoothing)
    own = scores.gather(0, labels[None])
    rival = scores.masked_fill(is_label, -math.inf).amax(0)
    return Margins(own - rival, weights[None], labels, scores, own)


def _of_probabilities(
    scores: Tensor, target: Tensor, ignore_index: int, smoothing: float
) -> Margins:
    ignored = target == ignore_index
    counted = ~ignored.all(0)
    shares = torch.where(counted, target, 0).to(scores.dtype)
    message = "class probabilities must be from 0 to 1, or a whole row of ignore_index"
    weights = _guard(counted.to(scores.dtype), _are_shares(shares).all(), message)
    return _of_mixtures(torch.where(counted, scores, 0), shares, weights, smoothing)


def _of_mixtures(scores: Tensor, shares: Tensor, weights: Tensor, smoothing: float) -> Margins:
    """Every class's margin, weighted by its share ``(K, ...)`` of the label."""
    labels = shares.argmax(0)
    shares = shares * (1 - smoothing) + smoothing / len(scores)
    is_best = _one_hot(scores.argmax(0), len(scores))
    rivals = torch.where(is_best, scores.masked_fill(is_best, -math.inf).amax(0), scores.amax(0))
    present = shares > 0  # a class that is masked by -inf has no share, and must not give NaN
    values, own = torch.where(present, scores - rivals, 0), torch.where(present, scores, 0)
    return Margins(values, shares * weights, labels, scores, own)


def _of_signs(scores: Tensor, target: Tensor, ignore_index: int, smoothing: float) -> Margins:
    """Both sides of each entry: negative, then positive."""
    counted = target != ignore_index
    valid = (_are_shares(target) | ~counted).all() | ((target.abs() == 1) | ~counted).all()
    weights = _guard(counted.to(scores.dtype), valid, f"{BINARY_RULE}. Soft ones lie from 0 to 1")
    scores = torch.where(counted, scores, 0)
    positive = target.clamp(0, 1).to(scores.dtype) * (1 - smoothing) + smoothing / 2
    shares = torch.stack([1 - positive, positive])
    values = torch.where(shares > 0, torch.stack([-scores, scores]), 0)
    return Margins(values, shares * weights, target > 0.5, scores)


def _are_shares(target: Tensor) -> Tensor:
    """Elementwise: from 0 to 1, but for the rounding of a mixture?"""
    return (target >= 0) & (target <= 1 + 1e-5)


def _one_hot(labels: Tensor, classes: int) -> Tensor:
    """Class indices ``(...)`` as bools ``(classes, ...)``."""
    return labels == torch.arange(classes, device=labels.device).view(-1, *(1,) * labels.dim())


def _class_weights(batch: Margins, weight: Tensor) -> Tensor:
    classes = len(batch.scores)
    require(weight.shape == (classes,), f"weight must have shape ({classes},)", weight.shape)
    if len(batch.values) == 1:
        return weight.take_along_dim(batch.labels.flatten()).view(batch.labels.shape)
    return weight.view(-1, *(1,) * batch.labels.dim())


def _side_weights(weight: Tensor, shape: torch.Size, tags: bool) -> Tensor:
    """``weight`` as a factor of the two sides ``(2, *shape)`` of binary entries."""
    if weight.shape == (2,) and not tags:
        return weight.view(2, *(1,) * len(shape))
    if tags and weight.shape in ((shape[-1], 2), (*shape[1:2], 2)) and weight.dim() == 2:
        return torch.stack([_along_tags("weight", side, shape) for side in weight.unbind(1)])
    if tags or weight.dim() > 1:
        return _along_tags("weight", weight, shape)
    raise ValueError(
        f"weight has shape {tuple(weight.shape)}: give (2,) for the negative and positive class of "
        "binary labels. A weight for each row is sample_weight"
    )


def _along_tags(name: str, weight: Tensor, shape: torch.Size) -> Tensor:
    """``weight`` expanded to ``shape``. One for each tag lies on dimension 1, else on the last."""
    if weight.dim() == 1 and weight.shape == shape[1:2]:
        weight = weight.view(-1, *(1,) * (len(shape) - 2))
    sizes = zip(weight.shape[::-1], shape[::-1], strict=False)
    if weight.dim() > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"{name} has shape {tuple(weight.shape)}: give (K,) for K tags, or a shape that "
            f"broadcasts to the target's, {tuple(shape)}"
        )
    return weight.expand(shape)


def _row_weights(sample_weight: Tensor, scores: Tensor, labels: Tensor) -> Tensor:
    if sample_weight.shape == scores.shape and scores.numel() == labels.numel():
        sample_weight = sample_weight.reshape(labels.shape)
    if sample_weight.shape != labels.shape[: sample_weight.dim()]:
        raise ValueError(
            f"sample_weight has shape {tuple(sample_weight.shape)}: give one weight per row or "
            f"per entry of the unreduced loss, whose shape is {tuple(labels.shape)}"
        )
    return sample_weight.reshape(sample_weight.shape + (1,) * (labels.dim() - sample_weight.dim()))


def _guard(weights: Tensor, ok: Tensor, message: str) -> Tensor:
    """Fail unless ``ok``: by an error where one can be raised, else by NaN in the loss."""
    if torch.compiler.is_compiling():
        return torch.where(ok, weights, math.nan)
    assert_on_device(ok, message)
    return weights
