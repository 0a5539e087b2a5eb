"""The discriminant of ``shrinkage="robust"``, which a search takes for a few rows a class.

A class's mean is then mostly noise. A far row adds most to that, and it shows in the mean's
distance from the other classes: the class whose mean lies far out by chance loses its own rows. So
the rows are brought to a common distance from their centre, and the means are drawn half way, on a
log scale, to one from theirs. Held-out rows would choose a shrinkage by luck, so it is
estimated from the covariance itself.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_slide._core.classes import sum_by_class
from torch_slide._core.validation import require
from torch_slide.selection.scaling import LEAST_WIDTH
from torch_slide.selection.task import Task
from torch_slide.solver.matrix.blocks import blocks
from torch_slide.solver.smoothed.discriminant import Discriminant

# The rows are few up to this many for each class, and this many in all.
ROWS_OF_CLASS, MOST_ROWS = 8, 1000
# A search takes these. The cost is C times the rows' variance.
COST, V = 1 / 32, 2.0
# The shrinkage that best estimates the covariance is too small to classify by, since the means are
# noisy too, and come from the same rows. So its odds are multiplied by this.
CAUTION = 4
# The most that a row's distance is multiplied by, and that a mean's is multiplied or divided by.
ROW_RATIO, MEAN_RATIO = 2, 4 / 3


def has_few_rows(task: Task) -> bool:
    """Whether the task has class labels for a few dense rows, of many columns."""
    if len(task.labels) > 1 or task.X.layout != torch.strided or task.X.shape[1] < LEAST_WIDTH:
        return False
    rows = float(task.shards.sum(task.sample_weight.sum())) / task.unit_weight
    return round(rows) <= min(ROWS_OF_CLASS * int(task.present.sum()), MOST_ROWS)


class RobustDiscriminant(Discriminant):
    """The discriminant of a task's dense rows, as above. The arguments are its base class's."""

    def __init__(
        self, task: Task, labels: Tensor, weights: Tensor, totals: Tensor, binary: bool
    ) -> None:
        message = "shrinkage='robust' needs dense features; for sparse ones, give a number"
        require(task.X.layout == torch.strided, message)
        basis, factors = task.basis, _to_common_distance(task)
        # As weights, the factors give the right sums of rows, but not the right counts.
        super().__init__(basis, task.row_weights, labels, weights * factors, totals, binary)
        sums, self.row_weights = self.means * self.shares * self.mass, weights.amax(0)
        counts = task.shards.sum(sum_by_class(labels, weights, totals.shape[1]))[..., None]
        self.means = sums / counts.masked_fill(counts == 0, 1)
        self.mass = task.shards.sum(self.row_weights.sum())
        self.shares = counts / self.mass
        if basis.rotation is not None:
            self.total = basis.scatter(self.row_weights * factors**2)[None] / self.mass
        rows = float(self.mass) / task.unit_weight
        self.degrees_of_freedom = rows - int(counts[0].count_nonzero())

    def anchor(self, shrinkage: float | None = None) -> Tensor:
        """By default with the estimated shrinkage."""
        return super().anchor(shrinkage or self._shrinkage())

    def _shrinkage(self) -> float:
        """The oracle approximating shrinkage (Chen and others, 2010), with ``CAUTION``."""
        if self.basis.rotation is None:
            return 1.0
        within = self.total - (self.shares * self.means).mT @ self.means
        squares = float((within.square().sum((1, 2)) / within.diagonal(0, 1, 2).sum(1) ** 2).mean())
        noise = (squares + 1) / (max(self.degrees_of_freedom, 0) + 1)
        excess = squares - 1 / len(self.basis.mean)  # over that of a multiple of the identity
        return CAUTION * noise / (excess + (CAUTION - 1) * noise) if excess > noise else 1.0

    def _planes(self, shrinkages: Sequence[float]) -> Tensor:
        theta = super()._planes(shrinkages)
        if not self.binary:  # two means are equally far from their centre
            theta = _evened(theta, self.means, self.priors > 0)
            theta[..., -1:] += self.priors.log().nan_to_num(0, 0, 0)
        return theta


def _to_common_distance(task: Task) -> Tensor:
    """``(m,)``: the factor that takes each row to the rows' mean distance from their centre."""
    centre, weights = task.basis.mean, task.row_weights
    distances = torch.cat([(block - centre).norm(dim=1) for _, block in blocks(task.X)])
    total, mass = task.shards.sum(torch.stack([weights @ distances, weights.sum()]))
    return (total / mass / distances).nan_to_num(1).clamp(max=ROW_RATIO)


def _evened(theta: Tensor, means: Tensor, present: Tensor) -> Tensor:
    """The planes ``theta (..., K, r + 1)`` of the ``means (..., K, r)``, once those are evened.

    ``present (..., K, 1)`` marks the classes that have rows. The result holds no priors.
    """
    weight, shares = theta[..., :-1], present.to(theta) / present.sum(-2, keepdim=True)
    middle, centre = ((part * shares).sum(-2, keepdim=True) for part in (weight, means))
    squares = ((weight - middle) * (means - centre)).sum(-1, keepdim=True)  # of Mahalanobis
    factors = ((squares * shares).sum(-2, keepdim=True) / squares).pow(1 / 4).nan_to_num(1)
    factors = factors.clamp(1 / MEAN_RATIO, MEAN_RATIO)
    weight, means = middle.lerp(weight, factors) * present, centre.lerp(means, factors)
    return torch.cat([weight, (weight * means).sum(-1, keepdim=True) / -2], -1)
