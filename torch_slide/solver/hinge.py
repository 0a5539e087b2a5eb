"""The smoothed hinge loss of a block of rows, as pure functions of their scores.

Scores have the shape ``(P, K, rows)``, and labels and other values of rows ``(P, 1, rows)``. The K
classes may be all, or for each row a shortlist in which its label is a position.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.solver.lbfgs import dot

# No class is taken to have less curvature than these shares of the classes' mean, and of all rows.
LEAST_OF_MEAN, LEAST_OF_ROWS = 0.1, 1e-3
# More rows reach a kink during a step than lie on one before it.
STIFFNESS = 3
# If all kept rows are clear of the margin at W = 0, the hinge problem's value is 0. This share of
# the outliers' cost is added to it, so that the relative gap keeps a meaning there.
OUTLIER_SHARE = 1e-3
# The passes of a rough projection onto the simplex. After them few rows are left to correct.
ROUGH_PASSES = 2


def violations(scores: Tensor, labels: Tensor) -> Tensor:
    """The paper's t: 1 less the lead of a row's own class over its best rival.

    With one plane, the labels are signs.
    """
    if scores.shape[1] == 1:
        return torch.addcmul(scores.new_ones(()), labels, scores, value=-1)
    labels = labels.expand(len(scores), -1, -1)
    rivals = scores.scatter(1, labels, -math.inf).amax(1, keepdim=True)
    return rivals.sub_(scores.gather(1, labels)).add_(1)


def huber(
    scores: Tensor,
    signs: Tensor,
    bounds: Tensor,
    v: float,
    eps: float,
    smoothing: float,
    curved: bool = False,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The smoothed hinge of one plane, cut off at ``t = v``. It overwrites the ``scores``.

    Returns the sum ``(P, 1, 1)`` of the losses times their ``bounds``, its gradient in the scores,
    and if ``curved`` the :func:`curvatures`. In units of the corner's width, the projection onto
    the simplex is a clamp.
    """
    width = 2 * smoothing
    middle, cap = scores.new_full((), (eps - 1) / width), (v - eps) / width
    room = torch.addcmul(middle, signs, scores, value=1 / width, out=scores)  # (eps - t) / width
    capped = room.clamp(-cap, 0)
    shares = capped.clamp(min=-1)
    slopes = shares * bounds
    loss = dot(capped.sub_(shares, alpha=0.5), slopes).mul_(width)
    # A row at exactly the cap is kept, as all are at W = 0 if v is 1.
    slopes.mul_(room.ge_(-cap * (1 + torch.finfo(room.dtype).eps)))
    curvature = shares.frac_().sign_().mul_(room).mul_(bounds).mul_(-0.5) if curved else None
    return loss, slopes.mul_(signs), curvature


def huber_at(t: float, eps: float, smoothing: float) -> float:
    """One plane's smoothed hinge at a violation above eps."""
    share = min(1, (t - eps) / (2 * smoothing))
    return share * (t - eps - smoothing * share)


class Prox(NamedTuple):
    """The hinge loss ``max(0, t - eps)`` of each row, smoothed by its prox (Moreau's envelope)."""

    value: Tensor  # (P, 1, rows), less the constant 1 - eps - smoothing / 2
    shares: Tensor  # (P, K, rows), on the simplex. Less the one-hot label, they are its gradient


def prox(
    scores: Tensor,
    labels: Tensor,
    eps: float,
    smoothing: float | Tensor,
    multipliers: Tensor | None = None,
    rough: bool = False,
) -> Prox:
    """At ``scores + smoothing * multipliers``. It projects each row onto the simplex.

    The projection is ``max(shifted - threshold, 0)`` for the threshold that gives the right sum.
    On a CPU, Newton's method rises to that from below (Michelot's algorithm), and sheds about half
    of the classes in each pass; a ``rough`` projection stops early. A GPU sorts, which takes far
    fewer operators.
    """
    classes, shifted = scores.shape[1], scores / smoothing
    if multipliers is not None:
        shifted += multipliers
    own = shifted.gather(1, labels)
    shifted.scatter_(1, labels, own + (1 - (1 - eps) / smoothing))
    if scores.is_cpu:
        threshold = shifted.amax(1, keepdim=True).sub_(1)
        shares, active = shifted.sub_(threshold).relu_(), torch.empty_like(shifted)
        passes = min(classes - 1, math.ceil(math.log2(classes)) + 1)
        for _ in range(min(passes, ROUGH_PASSES) if rough else passes):
            count = torch.sign(shares, out=active).sum(1, keepdim=True)
            rise = shares.sum(1, keepdim=True).sub_(1).div_(count).relu_()  # or zeros revive
            threshold += rise
            shares.sub_(rise).relu_()
    else:
        active = shifted.sort(1, descending=True).values.cumsum_(1).sub_(1)
        counts = torch.arange(1, classes + 1, dtype=scores.dtype, device=scores.device)
        threshold = active.div_(counts.unsqueeze(1)).amax(1, keepdim=True)
        shares = shifted.sub_(threshold).relu_()
    squares = torch.mul(shares, shares, out=active).sum(1, keepdim=True)
    value = threshold.sub_(own).add_(squares, alpha=0.5).mul_(smoothing)
    return Prox(value, shares.div_(shares.sum(1, keepdim=True)))


def slopes(shares: Tensor, labels: Tensor, bounds: Tensor) -> Tensor:
    """The gradient in the scores of the losses times their ``bounds``. It overwrites ``shares``."""
    return shares.mul_(bounds).scatter_add_(1, labels, -bounds)


def curvatures(shares: Tensor, bounds: Tensor) -> Tensor:
    """The Hessian's diagonal times the smoothing. A row curves among the classes that it ties."""
    tied = shares.sign()
    return tied.mul_(bounds - bounds / tied.sum(1, keepdim=True))


def stiffness(curvature: Tensor, bounds: Tensor, smoothing: float | Tensor) -> Tensor:
    """``(P, K, 1)``: the curvature to plan a step for, from the sums of curvatures and bounds."""
    curvature = curvature + LEAST_OF_MEAN * curvature.mean(1, keepdim=True)
    return STIFFNESS * (curvature + LEAST_OF_ROWS * bounds / curvature.shape[1]) / smoothing
