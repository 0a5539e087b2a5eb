"""L-BFGS for P problems at once, whose unknowns have the shape ``(P, K, r + 1)``.

Small problems and GPUs are bound by the number of operators, so the recursion works on flat rows
``(P, 1, D)``, where one batched product is an inner product for all problems.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# Longer memories save few steps, and make each dearer.
PAIRS = 4
# A step that goes uphill is not taken, and the next one is this much shorter.
RETREAT = 0.4


class Pair(NamedTuple):
    """A step s and the gradient's change y as rows, and both as columns that are divided by s.y."""

    step: Tensor
    change: Tensor
    step_column: Tensor
    change_column: Tensor


Memory = tuple[Pair, ...]


class Point(NamedTuple):
    theta: Tensor
    value: Tensor  # (P, 1, 1)
    gradient: Tensor


def minimise(
    evaluate: Callable[[Tensor], Point], point: Point, inverse: Tensor, memory: Memory, steps: int
) -> tuple[Point, Memory]:
    """Descend from ``point``, with no line search and so with no host read.

    ``inverse`` stands for the inverse Hessian: a diagonal in the shape of theta, or one matrix for
    each class, ``(P, K, r + 1, r + 1)``.
    """
    shape, length = point.theta.shape, torch.ones_like(point.value)
    precondition, flat = _preconditioner(inverse), (shape[0], 1, -1)
    theta, value, gradient = point.theta.reshape(flat), point.value, point.gradient.reshape(flat)
    for _ in range(steps):
        step = _direction(gradient, precondition, memory).mul_(length)
        trial = theta + step
        _, new_value, new_gradient = evaluate(trial.view(shape))
        new_gradient, column = new_gradient.reshape(flat), step.mT
        change = new_gradient - gradient
        # A pair without positive curvature gets the factor 0, and so changes nothing.
        factor = change.bmm(column).reciprocal_().nan_to_num_(0, 0, 0).relu_()
        memory = (*memory, Pair(step, change, column * factor, change.mT * factor))[-PAIRS:]
        # Where the function is convex, the slope proves a descent that rounding hides in the value.
        lower = (new_value <= value).logical_or_(new_gradient.bmm(column) <= 0)
        theta, value = trial.where(lower, theta), new_value.where(lower, value)
        gradient = new_gradient.where(lower, gradient)
        length = (length + length).clamp_(max=1).where(lower, RETREAT * length)
    return Point(theta.view(shape), value, gradient.view(shape)), memory


def dot(a: Tensor, b: Tensor) -> Tensor:
    """``(P, 1, 1)``, of two tensors of one shape ``(P, K, n)``."""
    return a.bmm(b.mT) if a.shape[1] == 1 else (a * b).sum((1, 2), keepdim=True)


def _direction(
    gradient: Tensor, precondition: Callable[[Tensor], Tensor], memory: Memory
) -> Tensor:
    """The two-loop recursion."""
    result, amounts = -gradient, []
    for pair in reversed(memory):
        amounts.append(result.bmm(pair.step_column))
        result.addcmul_(amounts[-1], pair.change, value=-1)
    result = precondition(result)
    if memory:
        ratio = precondition(memory[-1].change).bmm(memory[-1].change_column)
        result /= torch.threshold_(ratio, 0, 1)
    for pair, amount in zip(memory, reversed(amounts), strict=True):
        result.addcmul_(amount.baddbmm_(result, pair.change_column, alpha=-1), pair.step)
    return result


def _preconditioner(inverse: Tensor) -> Callable[[Tensor], Tensor]:
    """Multiplies flat rows by ``inverse``.

    Adding one plane to all classes changes no margin, so with several their sum is held at 0.
    """
    shape = count, classes, width = inverse.shape[:3]
    diagonal = inverse.dim() == 3
    matrices = inverse if diagonal else inverse.flatten(0, 1)
    if classes == 1:
        return inverse.mul if diagonal else lambda rows: rows.bmm(matrices)
    shares = inverse / inverse.sum(1, keepdim=True) if diagonal else inverse

    def precondition(rows: Tensor) -> Tensor:
        if diagonal:
            result = rows.view(shape) * inverse
            result.addcmul_(shares, result.sum(1, keepdim=True), value=-1)
        else:
            result = rows.view(-1, 1, width).bmm(matrices).view(shape)
            result -= result.mean(1, keepdim=True)
        return result.view(count, 1, -1)

    return precondition
