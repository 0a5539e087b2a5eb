"""Scores and targets of any accepted layout, as weighted margins."""

import math
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide._core.private import assert_on_device, under_transform
from torch_slide._core.targets import Task, are_distributions, has_fractions, is_open
from torch_slide._core.validation import BINARY_RULE, require, valid_classes, valid_weights

# Set while RefitHead reads a training step's targets off its gradient. The losses then are plain
# cross-entropy, which is nowhere flat, and leave their warm-up alone.
PROBING = ContextVar("probing", default=False)
MANY_CLASSES, BLOCK = 64, 2**16  # from so many on, the CPU ranks blocks of this many scores


def probing() -> bool:
    return not torch.compiler.is_compiling() and PROBING.get()


class Predictions(NamedTuple):
    """How a batch was classified, entry by entry, with no gradient."""

    labels: Tensor  # the likeliest label, as a class index, or a bool for "positive"
    counted: Tensor | None  # None if every entry is
    scores: Tensor  # of K classes, the two highest, on the classes' axis; otherwise the margin
    places: Tensor | None = None  # the classes of those two

    def stacks_with(self, other: Self) -> bool:
        return (
            self.labels.shape == other.labels.shape
            and self.labels.device == other.labels.device
            and (self.places is None) == (other.places is None)
            and (self.counted is None) == (other.counted is None)
        )


class Entries(NamedTuple):
    """The two entries of each row that its loss depends on: the label's, and its rival's."""

    scores: Tensor  # or the log-probabilities, which differ as the scores do
    places: Tensor  # their indices, along the axis of the classes
    axis: int


class WithGradient(torch.autograd.Function):
    """Gives finished losses their gradient, as one node in place of a dozen small ones.

    It has the older form of a Function, which is much quicker to call but allows no transform.
    """

    @staticmethod
    def forward(ctx: Any, scores: Tensor, entries: Entries, parts: tuple[Tensor, ...]) -> Tensor:
        """``parts``: the losses or their mean, and its slopes in the ``entries``."""
        ctx.save_for_backward(entries.places, parts[1])
        ctx.axis, ctx.shape, ctx.dtype = entries.axis, scores.shape, scores.dtype
        return parts[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        places, slopes = ctx.saved_tensors
        slopes = (slopes * (grad.unsqueeze(ctx.axis) if grad.dim() else grad)).to(ctx.dtype)
        return slopes.new_zeros(ctx.shape).scatter_(ctx.axis, places, slopes), None, None


@dataclass  # torch 2.8 compiles neither a NamedTuple's properties nor its _replace
class Margins:
    """A batch as the losses see it.

    With class indices the tensors have the shape ``(...)`` of the unreduced loss. Otherwise they
    are ``(S, ...)``, where ``S`` runs over the labels that an entry may carry, and the entry's loss
    is the mixture of theirs.
    """

    values: Tensor  # y f(x), or the label's score less the best other; unset at a share of 0
    weights: Tensor | None  # None for all 1; 0 where ignored; NaN if bad input could not raise
    entropies: Tensor | None  # the cross-entropies, at a share below 1
    labels: Tensor  # (...): as in Predictions
    leaders: tuple[Tensor, Tensor] | None  # of K classes: the scores and places of Predictions
    entries: Entries | None = None  # if given, the values and the entropies have no gradient

    @property
    def is_mixture(self) -> bool:
        return self.values.dim() > self.labels.dim()

    def reduce(self, losses: Tensor, reduction: str) -> Tensor:
        """Weight ``losses`` and reduce them. The mean of no weight at all is 0."""
        if self.weights is not None:
            losses = losses * self.weights
        if reduction == "none":
            return losses.sum(0) if self.is_mixture else losses
        if reduction == "sum":
            return losses.sum()
        if self.weights is None:
            return losses.mean()
        total = self.weights.sum()
        return losses.sum() / torch.where(total == 0, 1, total)

    def predictions(self) -> Predictions:
        counted = None if self.weights is None else self.weights.detach() > 0
        if counted is not None and self.is_mixture:
            counted = counted.any(0)
        if self.leaders is not None:
            return Predictions(self.labels, counted, *self.leaders)
        negative, positive = self.values.detach()
        return Predictions(self.labels, counted, torch.where(self.labels, positive, negative))

    def check_broadcasts(self, *parameters: float | Tensor | None) -> None:
        """Require that a tensor v or eps does not widen the batch."""
        if shapes := [p.shape for p in parameters if isinstance(p, Tensor)]:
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
    share: float,
    traced: bool = False,
) -> Margins:
    """Check the batch and compute in float32 or better. With no ``task`` the shapes decide.

    ``share`` is that of the Slide loss beside cross-entropy; what it leaves out is not computed.
    ``traced`` asks for values that autograd follows, as a compiler and the transforms need.
    """
    if not scores.is_floating_point():
        raise ValueError(f"scores must be floating point, got {scores.dtype}: is the target first?")
    factors = {"weight": weight, "pos_weight": pos_weight, "sample_weight": sample_weight}
    given = {name: factor for name, factor in factors.items() if factor is not None}
    for name, other in (("target", target), *given.items()):
        if other.device != scores.device:
            raise ValueError(f"{name} is on {other.device} but the scores are on {scores.device}")
    dtype = torch.float64 if scores.dtype == torch.float64 else torch.float32
    target = target if target.is_floating_point() else target.long()

    shape, entropy = scores.shape, share < 1
    axis = min(1, len(shape) - 1)  # of the classes, as in cross_entropy
    many = axis >= 0 and shape[axis] > 1
    indexed = axis >= 0 and shape[:axis] + shape[axis + 1 :] == target.shape
    if many and indexed and task in (None, "multiclass"):
        traced = traced or torch.compiler.is_compiling() or under_transform(with_grad=False)
        labels, counted = target, None
        if traced or not all_count(target, shape[axis], ignore_index):
            labels, counted = _class_indices(target, shape[axis], ignore_index, dtype)
        if label_smoothing:
            by_class = scores.movedim(axis, 0).to(dtype), _one_hot(labels, shape[axis]).to(dtype)
            counted = torch.ones_like(labels, dtype=dtype) if counted is None else counted
            batch = _of_mixtures(*by_class, counted, label_smoothing, entropy)
        else:
            batch = _of_indices(scores, axis, labels, counted, dtype, share, traced)
    elif many and task == "multiclass" and shape == target.shape:
        shares, counted = _class_shares(target.movedim(axis, 0), ignore_index, dtype)
        by_class = scores.movedim(axis, 0).to(dtype), shares
        batch = _of_mixtures(*by_class, counted, label_smoothing, entropy)
    elif task != "multiclass" and ((indexed and not many) or target.shape in (shape, (*shape, 1))):
        entries = scores.reshape(target.shape).to(dtype)
        batch = _of_signs(entries, target, ignore_index, label_smoothing, entropy)
    else:
        raise ValueError(
            f"scores of shape {tuple(shape)} do not go with a target of shape "
            f"{tuple(target.shape)}{f' in a {task} task' if task else ''}: give (N,) or (N, 1) "
            "scores for binary labels, (N, K) scores with (N,) class indices, or one shape for "
            "both (tags, or class probabilities)"
        )
    if batch.leaders is not None and not given:
        return batch

    weights = torch.ones_like(batch.values) if batch.weights is None else batch.weights
    if batch.leaders is not None:
        require(pos_weight is None, "pos_weight is for binary labels and tags; use weight")
        if weight is not None:
            weights = weights * _class_weights(batch, weight.to(dtype), shape[axis])
    else:
        tags = task == "multilabel" or (task is None and many and len(shape) > 1)
        if weight is not None:
            weights = weights * _side_weights(weight.to(dtype), target.shape, tags)
        if pos_weight is not None:
            positive = _along_tags("pos_weight", pos_weight.to(dtype), target.shape)
            weights = torch.stack([weights[0], weights[1] * positive])
        if task is None and is_open(scores, target) and torch.compiler.is_compiling():
            mixed = are_distributions(target, 1, ignore_index) & has_fractions(target)
            weights = _guard(weights, ~mixed, "compiled code cannot guess the task")
    if sample_weight is not None:
        weights = weights * _row_weights(sample_weight, scores, batch.labels).to(dtype)
    for name, factor in given.items():
        message = f"{name} must be finite and not negative"
        weights = _guard(weights, valid_weights(factor).all(), message)
    batch.weights = weights
    return batch


def all_count(target: Tensor, classes: int, ignore_index: int) -> bool:
    """Whether every label is a class. On the CPU a look costs no wait, and saves many operators."""
    if not (is_on_host(target) and target.dtype == torch.long and target.numel()):
        return False
    ends: list[Any] = [end.tolist() for end in target.aminmax()]
    low, high = ends
    return low >= 0 and high < classes and not low <= ignore_index <= high


def _class_indices(
    target: Tensor, classes: int, ignore_index: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The labels, all within the classes, and 0 where one is ignored, else 1."""
    counted = target != ignore_index
    valid = (valid_classes(target, classes) | ~counted).all()
    message = f"class indices must be whole numbers from 0 to {classes - 1}, or ignore_index"
    return target.long().clamp(0, classes - 1), _guard(counted.to(dtype), valid, message)


def _class_shares(target: Tensor, ignore_index: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The probabilities ``(K, ...)``, and 0 where a row of them is ignored, else 1."""
    counted = ~(target == ignore_index).all(0)
    shares = torch.where(counted, target, 0).to(dtype)
    message = "class probabilities must be from 0 to 1, or a whole row of ignore_index"
    return shares, _guard(counted.to(dtype), _are_shares(shares).all(), message)


def _of_indices(
    scores: Tensor,
    axis: int,
    labels: Tensor,
    counted: Tensor | None,
    dtype: torch.dtype,
    share: float,
    traced: bool,
) -> Margins:
    """Gather two entries a row, so that the scores are not copied."""
    scores = scores.log_softmax(axis, dtype) if share < 1 else scores
    fixed = scores.detach()
    top, places = fixed.topk(2, axis) if traced else top_two(fixed, axis)
    if share == 0:
        entropies = F.nll_loss(scores, labels, reduction="none")
        entropies = entropies if counted is None else torch.where(counted != 0, entropies, 0)
        return Margins(entropies, counted, entropies, labels, (top, places))
    best, second = places.unbind(axis)
    pair = torch.stack([labels, torch.where(best == labels, second, best)], axis)
    picked = (scores if traced else fixed).gather(axis, pair).to(dtype)
    if counted is not None:
        picked = torch.where(counted.unsqueeze(axis) != 0, picked, 0)
    own, rival = picked.unbind(axis)
    entries = None if traced else Entries(scores, pair, axis)
    return Margins(
        own - rival, counted, -own if share < 1 else None, labels, (top, places), entries
    )


def top_two(scores: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """``topk(2)``. On long rows in the CPU's memory, NumPy's argmax is several times quicker."""
    long_rows = scores.dim() == 2 and scores.shape[1] >= MANY_CLASSES
    if not (long_rows and is_on_host(scores) and scores.dtype == torch.float32):
        return scores.topk(2, axis)
    rows, step = scores.numpy(), max(1, BLOCK // scores.shape[1])
    places = np.empty((len(rows), 2), np.int64)
    for start in range(0, len(rows), step):
        block = rows[start : start + step].copy()
        best = block.argmax(1)
        block[np.arange(len(block)), best] = -np.inf
        places[start : start + step, 0], places[start : start + step, 1] = best, block.argmax(1)
    places[:, 1] += places[:, 0] == places[:, 1]  # both are 0 if all other scores are -inf
    indices = torch.from_numpy(places)
    return scores.gather(1, indices), indices


def is_on_host(tensor: Tensor) -> bool:
    return tensor.is_cpu and type(tensor) is Tensor  # a subclass may have no values


def _of_mixtures(
    scores: Tensor, shares: Tensor, counted: Tensor, smoothing: float, entropy: bool
) -> Margins:
    """Every class's margin, weighted by its share ``(K, ...)`` of the label."""
    scores, labels = torch.where(counted != 0, scores, 0), shares.argmax(0)
    shares = shares * (1 - smoothing) + smoothing / len(scores)
    top, places = scores.topk(2, 0)
    rivals = torch.where(_one_hot(places[0], len(scores)), top[1], top[0])
    present = shares > 0  # a class that is masked by -inf has no share, and must not give NaN
    values = torch.where(present, scores - rivals, 0)
    entropies = torch.where(present, -scores.log_softmax(0), 0) if entropy else None
    axis = min(1, labels.dim())
    leaders = top.detach().movedim(0, axis), places.movedim(0, axis)
    return Margins(values, shares * counted, entropies, labels, leaders)


def _of_signs(
    scores: Tensor, target: Tensor, ignore_index: int, smoothing: float, entropy: bool
) -> Margins:
    """Both sides of each entry: negative, then positive."""
    counted = target != ignore_index
    valid = (_are_shares(target) | ~counted).all() | ((target.abs() == 1) | ~counted).all()
    weights = _guard(counted.to(scores.dtype), valid, f"{BINARY_RULE}. Soft ones lie from 0 to 1")
    positive = target.clamp(0, 1).to(scores.dtype) * (1 - smoothing) + smoothing / 2
    weights = torch.stack([1 - positive, positive]) * weights
    values = torch.where(weights != 0, torch.stack([-scores, scores]), 0)
    entropies = -F.logsigmoid(values) if entropy else None
    return Margins(values, weights, entropies, target > 0.5, None)


def _are_shares(target: Tensor) -> Tensor:
    """Elementwise: from 0 to 1, but for the rounding of a mixture?"""
    return (target >= 0) & (target <= 1 + 1e-5)


def _one_hot(labels: Tensor, classes: int) -> Tensor:
    """Class indices ``(...)`` as bools ``(classes, ...)``."""
    return labels == torch.arange(classes, device=labels.device).view(-1, *(1,) * labels.dim())


def _class_weights(batch: Margins, weight: Tensor, classes: int) -> Tensor:
    require(weight.shape == (classes,), f"weight must have shape ({classes},)", weight.shape)
    if not batch.is_mixture:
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
