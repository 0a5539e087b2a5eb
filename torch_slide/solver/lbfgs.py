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
    shape, precondition = point.theta.shape, _preconditioner(inverse)
    flat, length = (shape[0], 1, -1), torch.full_like(point.value, -1)
    tiny = torch.finfo(length.dtype).tiny ** 0.5
    theta, value, gradient = point.theta.reshape(flat), point.value, point.gradient.reshape(flat)
    for _ in range(steps):
        step = _ascent(gradient, precondition, memory).mul_(length)
        trial = theta + step
        _, new_value, new_gradient = evaluate(trial.view(shape))
        new_gradient, column = new_gradient.reshape(flat), step.mT
        change = new_gradient - gradient
        # A pair without positive curvature is divided by infinity, and so changes nothing.
        curvature = torch.threshold_(change.bmm(column), tiny, torch.inf)
        pair = Pair(step, change, column / curvature, change.mT / curvature)
        memory = (*memory, pair)[-PAIRS:]
        # Where the function is convex, the slope proves a descent that rounding hides in the value.
        lower = (new_value <= value).logical_or_(new_gradient.bmm(column) <= 0)
        theta, value = trial.where(lower, theta), new_value.where(lower, value)
        gradient = new_gradient.where(lower, gradient)
        length = (length + length).clamp_(min=-1).where(lower, RETREAT * length)
    return Point(theta.view(shape), value, gradient.view(shape)), memory


def dot(a: Tensor, b: Tensor) -> Tensor:
    """``(P, 1, 1)``, of two tensors of one shape ``(P, K, n)``."""
    return a.bmm(b.mT) if a.shape[1] == 1 else (a * b).sum((1, 2), keepdim=True)


def _ascent(gradient: Tensor, precondition: Callable[..., Tensor], memory: Memory) -> Tensor:
    """The two-loop recursion: the inverse Hessian's estimate times the gradient."""
    result, amounts = gradient, []
    for pair in reversed(memory):
        amounts.append(result.bmm(pair.step_column))
        result = result.addcmul(amounts[-1], pair.change, value=-1)
    result = precondition(result, centred=True)
    if memory:
        ratio = precondition(memory[-1].change, centred=False).bmm(memory[-1].change_column)
        result /= torch.threshold_(ratio, 0, 1)
    for pair, amount in zip(memory, reversed(amounts), strict=True):
        result.addcmul_(amount.baddbmm_(result, pair.change_column, alpha=-1), pair.step)
    return result


def _preconditioner(inverse: Tensor) -> Callable[..., Tensor]:
    """Multiplies flat rows by ``inverse``.

    Adding one plane to all classes changes no margin, so a ``centred`` result sums to 0 over them.
    """
    shape = count, classes, width = inverse.shape[:3]
    if inverse.dim() == 3:
        factors, shares = inverse.reshape(count, 1, -1), inverse / inverse.sum(1, keepdim=True)
    else:
        factors, shares = inverse.flatten(0, 1), inverse.new_full((), 1 / classes)

    def precondition(rows: Tensor, centred: bool) -> Tensor:
        if inverse.dim() == 3:
            result = rows * factors
        else:
            result = rows.view(-1, 1, width).bmm(factors).view(count, 1, -1)
        if centred and classes > 1:
            planes = result.view(shape)
            planes.addcmul_(shares, planes.sum(1, keepdim=True), value=-1)
        return result

    return precondition
