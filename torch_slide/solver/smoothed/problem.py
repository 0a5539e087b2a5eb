"""The smoothed problem."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_slide.solver.basis import Basis

# If all rows pulled one way, they would move a typical score by about this much.
NEGLIGIBLE = 0.05


@dataclass(frozen=True)
class SmoothedProblem:
    """Minimise ``|W - W0|^2 / 2 + C sum_i weights_i loss_i``, for P sets of labels and weights.

    An outlier, which is a row whose violation t is above v, has the loss 1. Any other row has
    ``h / (v - eps)``, where h is the hinge ``max(0, t - eps)`` of its scores s, smoothed by mu:

        h(s) = max over a in the simplex of (a - e).(s + (1 - eps)(1 - e)) - mu |a - e|^2 / 2,

    with e the one-hot label. Once the outliers are fixed, the problem is smooth and convex. A
    binary problem has one plane, whose score stands against 0. Its h is Huber's hinge:

        h(t) = max over 0 <= a <= 1 of a (t - eps) - mu a^2.

    Without an anchor, W0 is 0 and the bias is free. With one, the bias is held to the anchor's as
    if it were the weight of a constant feature as long as a typical row, so that a small C gives
    the anchor itself.
    """

    basis: Basis
    planes: int  # K: one for each class, or 1 if the problems are binary
    labels: Tensor  # (P, 1, m) class indices, or (1, 1, m) if all problems share them
    weights: Tensor  # (P, 1, m)
    anchor: Tensor | None  # W0, as a theta (P, K, r + 1)
    C: float
    v: float
    eps: float
    smoothing: float

    @property
    def binary(self) -> bool:
        return self.planes == 1

    @property
    def slope(self) -> float:
        """Of the loss: the paper's kappa."""
        return self.C / (self.v - self.eps)

    @cached_property
    def bounds(self) -> Tensor:
        """``(P, 1, m)``: the slope of each row's loss, which bounds its multiplier."""
        return self.slope * self.weights

    @cached_property
    def total_bound(self) -> Tensor:
        """``(P, 1, 1)``: the sum of the bounds, in all processes."""
        return self.basis.shards.sum(self.bounds.sum(2, keepdim=True))

    @cached_property
    def signs(self) -> Tensor:
        """Binary labels as +1 and -1."""
        return self.labels.to(self.weights.dtype).mul_(2).sub_(1)

    @property
    def origin(self) -> Tensor:
        """The theta that the penalty draws towards."""
        if self.anchor is not None:
            return self.anchor
        return self.weights.new_zeros(len(self.weights), self.planes, len(self.basis.squares))

    @property
    def penalty(self) -> Tensor:
        """``(r + 1,)``: the weight of each of theta's squares."""
        return self.basis.penalties[self.anchor is not None]

    def negligible_C(self) -> float:
        """Under this C the solution is the anchor, and needs no stages."""
        if self.anchor is None:
            return 0
        pull = float(self.total_bound.max() * self.basis.variance) / (2 if self.binary else 1)
        return NEGLIGIBLE * self.C / pull if pull > 0 else torch.inf

    def select(self, some: slice | Tensor) -> "SmoothedProblem":
        """Some of the P problems."""
        labels = self.labels if len(self.labels) == 1 else self.labels[some]
        anchor = None if self.anchor is None else self.anchor[some]
        return replace(self, labels=labels, weights=self.weights[some], anchor=anchor)

    def at_each(self, Cs: tuple[float, ...]) -> "SmoothedProblem":
        """All P problems at the first C, then at the next, and so on, as one batch."""
        copies = len(Cs), 1, 1
        labels = self.labels if len(self.labels) == 1 else self.labels.repeat(copies)
        anchor = None if self.anchor is None else self.anchor.repeat(copies)
        weights = torch.cat([self.weights * (C / Cs[0]) for C in Cs])
        return replace(self, labels=labels, weights=weights, anchor=anchor, C=Cs[0])
