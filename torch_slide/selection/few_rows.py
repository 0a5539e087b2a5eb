"""The discriminant of a few rows a class, in many dimensions.

So few held-out rows choose the shrinkage by luck, so it is fixed. A class's mean is mostly noise,
which a far row adds most to, and which shows in its distance from the other classes: the class
whose mean lies far out by chance loses its own rows. So far rows count for less, and the means are
drawn half way, on a log scale, to a common distance from their centre.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_slide.selection.scaling import LEAST_WIDTH
from torch_slide.selection.task import Task
from torch_slide.solver.matrix.blocks import read
from torch_slide.solver.smoothed.discriminant import Discriminant

# The rows are few up to this many for each class, and this many in all.
ROWS_OF_CLASS, MOST_ROWS = 8, 1000
SHRINKAGE = 0.7
# The most that a row's weight, and a mean's distance, are multiplied or divided by.
WEIGHT_RATIO, DISTANCE_RATIO = 4, 4 / 3


def has_few_rows(task: Task) -> bool:
    """Whether the task has class labels for a few dense rows, of many columns."""
    if len(task.labels) > 1 or task.X.layout != torch.strided or task.X.shape[1] < LEAST_WIDTH:
        return False
    rows = float(task.shards.sum(task.sample_weight.sum())) / task.unit_weight
    return round(rows) <= min(ROWS_OF_CLASS * int(task.present.sum()), MOST_ROWS)


class FewRowsDiscriminant(Discriminant):
    """The discriminant of a task that :func:`has_few_rows`. The rest is as in its base class."""

    def __init__(
        self, task: Task, labels: Tensor, weights: Tensor, totals: Tensor, binary: bool
    ) -> None:
        super().__init__(
            task.basis, task.row_weights, labels, weights * _nearness(task), totals, binary
        )

    def _planes(self, shrinkages: Sequence[float]) -> Tensor:
        theta = super()._planes(shrinkages)
        if not self.binary:  # two means are equally far from their centre
            theta = _evened(theta, self.means, self.priors > 0)
            theta[..., -1:] += self.priors.log().nan_to_num(0, 0, 0)
        return theta


def _nearness(task: Task) -> Tensor:
    """``(m,)``: a factor of at most 1 on each row's weight, by its inverse squared distance."""
    rows, basis = task.row_weights.nonzero()[:, 0], task.basis
    squares = (read(task.X, rows) - basis.mean).square().sum(1)
    factors = (basis.variance / squares).nan_to_num(1).clamp(1 / WEIGHT_RATIO, WEIGHT_RATIO)
    return torch.zeros_like(task.row_weights).index_copy_(0, rows, factors / WEIGHT_RATIO)


def _evened(theta: Tensor, means: Tensor, present: Tensor) -> Tensor:
    """The planes ``theta (..., K, r + 1)`` of the ``means (..., K, r)``, once those are evened.

    ``present (..., K, 1)`` marks the classes that have rows. The result holds no priors.
    """
    weight, shares = theta[..., :-1], present.to(theta) / present.sum(-2, keepdim=True)
    middle, centre = ((part * shares).sum(-2, keepdim=True) for part in (weight, means))
    squares = ((weight - middle) * (means - centre)).sum(-1, keepdim=True)  # of Mahalanobis
    factors = ((squares * shares).sum(-2, keepdim=True) / squares).pow(1 / 4).nan_to_num(1)
    factors = factors.clamp(1 / DISTANCE_RATIO, DISTANCE_RATIO)
    weight, means = middle.lerp(weight, factors) * present, centre.lerp(means, factors)
    return torch.cat([weight, (weight * means).sum(-1, keepdim=True) / -2], -1)
