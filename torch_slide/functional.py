"""The Slide loss and its proximal operator, as functions of tensors."""

import math
import warnings

import torch
from torch import Tensor

from torch_slide._core.margins import Margins, WithGradient, check_options, margins, probing
from torch_slide._core.targets import Task, check_task, guess_task, is_open
from torch_slide._core.validation import require, resolve_eps, valid_weights

__all__ = ["slide", "slide_loss", "slide_prox"]

Fractions = tuple[float, float]
Subgradient = str | Fractions

# Fractions of the slope at (eps, v).
_SUBGRADIENTS = {"left": (0.0, 1.0), "right": (1.0, 0.0), "zero": (0.0, 0.0), "slope": (1.0, 1.0)}
_FAR = 1e20  # stands in for an infinite violation, whose product with no slope would be NaN


def slide(
    t: Tensor,
    v: float | Tensor = 1.0,
    eps: float | Tensor | None = None,
    *,
    subgradient: Subgradient = "left",
) -> Tensor:
    r"""The Slide function, elementwise: 0 up to ``eps``, 1 beyond ``v``, and linear between.

    .. math:: \ell_s(t) = \min(1, \max(0, (t - \epsilon) / (v - \epsilon)))

    Args:
        t: Margin violations, ``1 - y f(x)``. NaN gives NaN, in the gradient too.
        v: Where the loss stops growing. A tensor broadcasts, and is differentiable.
        eps: Where it starts, with ``0 <= eps < min(v, 1)``. None means ``min(v, 1) / 10``.
        subgradient: The derivative at the two kinks: ``"left"`` or ``"right"`` (one-sided),
            ``"zero"``, ``"slope"``, or a pair ``(at_eps, at_v)`` of fractions of the slope. The
            subdifferential allows any fraction in [0, 1] at ``eps``, and only 0 or 1 at ``v``.

    Example:
        >>> slide(torch.tensor([-1.0, 0.55, 3.0]))
        tensor([0.0000, 0.5000, 1.0000])
    """
    dtype, (t, v, eps) = _operands(t, v, resolve_eps(v, eps))
    return _slide(t, v, eps, _kink_fractions(subgradient)).to(dtype)


def slide_prox(
    s: Tensor, step: float | Tensor, v: float | Tensor = 1.0, eps: float | Tensor | None = None
) -> Tensor:
    r"""The proximal operator of :func:`slide`, elementwise.

    .. math:: \arg\min_t \; \text{step} \cdot \ell_s(t) + (t - s)^2 / 2

    Points between ``eps`` and a threshold move down, no further than ``eps``; the others stay. The
    threshold is ``v + step / (2 (v - eps))`` if ``step < 2 (v - eps)^2``, else
    ``eps + sqrt(2 step)``. At the threshold there are two minimisers, and ``s`` is returned.

    Args:
        s: The points.
        step: The paper's ``gamma * C``; not negative. A tensor broadcasts.
        v, eps: As in :func:`slide`.

    Example:
        >>> slide_prox(torch.tensor([-1.0, 0.3, 1.0, 2.0]), step=0.45)
        tensor([-1.0000,  0.1000,  0.5000,  2.0000])
    """
    ok = valid_weights(step) if isinstance(step, Tensor) else 0 <= step < torch.inf
    require(ok, "step must be finite and not negative", step)
    dtype, operands = _operands(s, step, v, resolve_eps(v, eps))
    return _prox(*operands).to(dtype)


def slide_loss(
    input: Tensor,
    target: Tensor,
    v: float | Tensor = 1.0,
    eps: float | Tensor | None = None,
    *,
    subgradient: Subgradient = "left",
    task: Task | None = None,
    weight: Tensor | None = None,
    pos_weight: Tensor | None = None,
    sample_weight: Tensor | None = None,
    ignore_index: int = -100,
    reduction: str = "mean",
    label_smoothing: float = 0.0,
) -> Tensor:
    """The Slide loss of a batch, ``slide(1 - margin)``, in float32 or float64.

    The task decides what the margin is:

    - ``"binary"``: scores ``(N,)`` or ``(N, 1)``, labels in {0, 1}, {-1, +1} or bool. It is
      ``y f(x)``.
    - ``"multiclass"``: scores ``(N, K, ...)``, with class indices ``(N, ...)`` or probabilities
      ``(N, K, ...)``. It is the target's score less the largest other score.
    - ``"multilabel"``: scores and binary labels of one shape, ``(N, K, ...)``. Each entry is on its
      own.

    A soft label, from 0 to 1, costs the mixture of the hard labels' losses. A NaN score gives a NaN
    loss. A bad label or weight raises ValueError; on CUDA it trips a device assertion, and under
    ``torch.compile`` it gives a NaN loss.

    Args:
        input: Raw scores, before any sigmoid or softmax.
        target: The labels.
        v, eps, subgradient: As in :func:`slide`.
        task: None goes by the shapes. Where both are ``(N, K, ...)`` it reads the target: rows that
            mix classes and sum to 1 are probabilities, and all others tags. One-hot rows warn.
        weight: Class weights: ``(2,)`` for (negative, positive), ``(K,)`` for K classes or K
            tags, or ``(K, 2)`` for each tag's negatives and positives.
        pos_weight: A factor on the positives, as in ``BCEWithLogitsLoss``.
        sample_weight: One weight per row, or per entry of the unreduced loss.
        ignore_index: Entries with this label have no loss and no gradient.
        reduction: ``"mean"`` divides by the total weight (and is 0 when that is 0), ``"sum"``
            adds, and ``"none"`` keeps one loss for each label.
        label_smoothing: The share of each label to spread evenly over the classes.

    Example:
        >>> slide_loss(torch.tensor([2.0, 0.45, -5.0]), torch.tensor([1, 1, 1]))
        tensor(0.5000)
    """
    check_task(task)
    check_options(reduction, label_smoothing)
    if task is None and is_open(input, target):
        task, doubt = guess_task(target, weight, ignore_index)
        if doubt:
            warnings.warn(doubt, stacklevel=2)
    share = 0.0 if probing() else 1.0
    batch = margins(
        input,
        target,
        task=task,
        weight=weight,
        pos_weight=pos_weight,
        sample_weight=sample_weight,
        ignore_index=ignore_index,
        label_smoothing=label_smoothing,
        share=share,
        traced=isinstance(v, Tensor) or isinstance(eps, Tensor),
    )
    batch.check_broadcasts(v, eps)
    v, eps = (p.to(batch.values) if isinstance(p, Tensor) else p for p in (v, resolve_eps(v, eps)))
    return _blend(batch, share, v, eps, _kink_fractions(subgradient), reduction)


def _blend(
    batch: Margins,
    share: float,
    v: float | Tensor,
    eps: float | Tensor,
    fractions: Fractions,
    reduction: str,
) -> Tensor:
    """``share`` of the Slide loss and the rest cross-entropy, weighted and reduced."""
    entropies, entries = batch.entropies, batch.entries
    if entropies is not None and share == 0:
        return batch.reduce(entropies, reduction)
    if entries is None:
        losses = _slide(1 - batch.values, v, eps, fractions)
    else:
        losses, slopes = _value_and_slope(1 - batch.values, v, eps, fractions)
    if entropies is not None:
        losses = torch.add((1 - share) * entropies, losses, alpha=share)
    if entries is None:
        return batch.reduce(losses, reduction)
    # A plain mean is taken inside the same node: on a small batch, a second one adds a tenth.
    plain = reduction == "mean" and batch.weights is None
    rows = losses.numel() if plain else 1
    rival = slopes.mul_(share / (v - eps) / rows)
    own = -rival if share == 1 else (share - 1) / rows - rival
    parts = losses.mean() if plain else losses, torch.stack([own, rival], entries.axis)
    losses = WithGradient.apply(entries.scores, entries, parts)
    return losses if plain else batch.reduce(losses, reduction)


def _slide(t: Tensor, v: float | Tensor, eps: float | Tensor, fractions: Fractions) -> Tensor:
    """:func:`slide`, unchecked, in plain operators that every transform and compiler follows."""
    t = t.nan_to_num(math.nan, _FAR, -_FAR)
    value, slope = _value_and_slope(t.detach(), v, eps, fractions)
    return torch.addcmul(value, slope / (v - eps), t - t.detach())  # adds 0, and its gradient


def _value_and_slope(
    t: Tensor, v: float | Tensor, eps: float | Tensor, fractions: Fractions
) -> tuple[Tensor, Tensor]:
    """The Slide function, and its derivative as a fraction of the slope. Both keep a NaN."""
    at_eps, at_v = fractions
    value = _ramp(t, v, eps)
    slope = value.ceil() * (t <= v if at_v else t < v)
    return value, torch.where(t == eps, at_eps, slope) if at_eps else slope


def _ramp(t: Tensor, v: float | Tensor, eps: float | Tensor) -> Tensor:
    """The value of :func:`slide`, unchecked."""
    return ((t - eps) / (v - eps)).clamp(0, 1)


def _prox(s: Tensor, step: Tensor, v: Tensor, eps: Tensor) -> Tensor:
    """The value of :func:`slide_prox`, unchecked."""
    width = v - eps
    shift = step / width
    threshold = torch.where(shift < 2 * width, v + shift / 2, eps + (2 * step).sqrt())
    return torch.where((s > eps) & (s < threshold), torch.maximum(s - shift, eps), s)


def _operands(points: Tensor, *parameters: float | Tensor) -> tuple[torch.dtype, list[Tensor]]:
    """The result's dtype, and all arguments in one precision, so that the kinks compare exactly."""
    dtype = torch.result_type(points, 1.0) if not points.is_floating_point() else points.dtype
    working = torch.promote_types(dtype, torch.float32)
    points = points.to(working)
    return dtype, [
        points,
        *(p.to(points) if isinstance(p, Tensor) else points.new_full((), p) for p in parameters),
    ]


def _kink_fractions(subgradient: Subgradient) -> Fractions:
    pair = _SUBGRADIENTS.get(subgradient) if isinstance(subgradient, str) else subgradient
    if not (isinstance(pair, (tuple, list)) and len(pair) == 2):
        raise ValueError(
            f"subgradient must be one of {list(_SUBGRADIENTS)} or a pair (at_eps, at_v), "
            f"got {subgradient!r}"
        )
    allowed = 0 <= pair[0] <= 1 and pair[1] in (0, 1)
    require(allowed, "a subgradient is a fraction in [0, 1] at eps, and 0 or 1 at v", pair)
    return float(pair[0]), float(pair[1])
