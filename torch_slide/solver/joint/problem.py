"""The joint problem without smoothing."""

from dataclasses import dataclass

from torch import Tensor

from torch_slide.solver import hinge
from torch_slide.solver.basis import Basis


@dataclass(frozen=True)
class JointProblem:
    """Minimise ``|W|^2 / 2 + sum_i bounds_i clamp(t_i - eps, 0, v - eps)``, for P sets of bounds.

    With the scores ``S = W X' + b``, the violation ``t_i`` is 1 less the lead of row i's own class
    over its best rival. Scores have the shape ``(P, K, m)``, and values of rows ``(P, 1, m)``.
    """

    basis: Basis
    classes: int
    labels: Tensor  # (P, 1, m) class indices
    bounds: Tensor  # (P, 1, m): the row's weight times the paper's kappa = C / (v - eps)
    v: float
    eps: float

    def total(self, values: Tensor) -> Tensor:
        """The sum ``(P, 1, 1)`` of values of rows, over all processes."""
        return self.basis.shards.sum(values.sum(2, keepdim=True))

    def kept(self, scores: Tensor, cap: float) -> Tensor:
        """The bounds, with 0 for the outliers: the rows whose violation is above ``cap``."""
        return self.bounds * (self.violations(scores) <= cap)

    def violations(self, scores: Tensor) -> Tensor:
        return hinge.violations(scores, self.labels)

    def prox(
        self, scores: Tensor, multipliers: Tensor | None, smoothing: float | Tensor
    ) -> hinge.Prox:
        return hinge.prox(scores, self.labels, self.eps, smoothing, multipliers)
