"""The rules for parameters and labels that the loss, the solver and the head share."""

import math

import torch
from torch import Tensor

from torch_slide._core.private import is_fake

BINARY_RULE = (
    "binary labels must be all in {0, 1}, all in {-1, +1}, or bool; for more than two classes "
    "use class indices with one score per class"
)


def peek(tensor: Tensor) -> Tensor | None:
    """The values behind ``tensor``, of all ``vmap`` levels, or None while tracing. Only read it."""
    if torch.compiler.is_compiling():
        return None
    tensor = torch.func.debug_unwrap(tensor)
    return None if tensor.is_meta or is_fake(tensor) else tensor


def require(ok: bool | Tensor, message: str, got: object = None) -> None:
    """Raise ValueError unless all of ``ok`` holds. A tensor costs one host read, none if traced."""
    if isinstance(ok, Tensor):
        values = peek(ok)
        ok = values is None or bool(values.all())
    if not ok:
        raise ValueError(message if got is None else f"{message}, got {got}")


def check_positive(name: str, value: float | Tensor) -> None:
    """Require a finite value above 0."""
    require((value > 0) & (value < math.inf), f"{name} must be positive and finite", value)


def resolve_eps(v: float | Tensor, eps: float | Tensor | None) -> float | Tensor:
    """Check ``v`` and ``eps``, and return ``eps`` or its default, ``min(v, 1) / 10``."""
    check_positive("v", v)
    if eps is None:
        return (v.clamp(max=1) if isinstance(v, Tensor) else min(v, 1.0)) / 10
    require((eps >= 0) & (eps < 1) & (eps < v), "eps must satisfy 0 <= eps < min(v, 1)", eps)
    return eps


def valid_weights(weights: Tensor) -> Tensor:
    """Elementwise: is this a finite, non-negative weight?"""
    return (weights >= 0) & weights.isfinite()


def valid_binary(labels: Tensor, counted: Tensor | None = None) -> Tensor:
    """Whether each row of ``labels (..., m)`` obeys the binary rule, as a bool ``(...)``.

    A row that holds both 0 and -1 has three classes or a missing-label code, so it fails. Entries
    where ``counted`` is False, such as padding, may hold anything.
    """
    if not labels.dtype.is_signed:
        labels = labels.long()  # -1 would wrap round in an unsigned type
    fits = labels == 1 if counted is None else (labels == 1) | ~counted
    return (fits | (labels == 0)).all(-1) | (fits | (labels == -1)).all(-1)


def valid_classes(labels: Tensor, classes: int) -> Tensor:
    """Elementwise: is this a whole number from 0 to ``classes - 1``?"""
    indices = labels.long()
    return (indices == labels) & (indices >= 0) & (indices < classes)


def to_signs(labels: Tensor, dtype: torch.dtype) -> Tensor:
    """Binary labels as -1 and +1: positive means above 0."""
    return (labels > 0).to(dtype).mul_(2).sub_(1)
