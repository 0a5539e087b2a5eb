"""What a solve returns, and what it warns of."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide._core.deferred import Deferring
from torch_slide._core.private import register_dataclass_pytree


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Deferring):
    """The result of :func:`solve`: tensors on X's device, whose leading shape is the batch's.

    Gradients flow through ``weight``, ``bias`` and ``objective``. With sharded rows, the fields
    over rows cover this process's rows. The joint problem has a ``weight (K, n)``, a ``bias (K,)``,
    ``multipliers (K, m)`` with ``weight = -multipliers @ X``, and no ``residuals``.

    Attributes:
        weight: ``(..., n)``.
        bias: ``(...)``; 0 with ``bias=False``.
        multipliers: ``(..., m)``, the paper's lambda, so at most 0. In a large smoothed fit
            they are made from the features when first read.
        objective: ``|w|^2 / 2 + C sum(sample_weight * slide(t))``.
        converged: Whether ``gap < tol``; for ``method="paper"``, whether all ``residuals`` are.
        iterations: The steps taken.
        gap: The relative duality gap of the hinge problem on the rows that are not outliers.
        gamma: A step ``1 / delta`` at which a converged solution is a fixed point of the paper's
            iteration; for ``method="paper"``, the step that it used.
        residuals: ``(..., 4)``, the paper's e1 to e4 at ``gamma``.
        support_mask: ``(..., m)``, the rows whose multiplier is not 0.
        outlier_mask: ``(..., m)``, the rows with ``t > v``, which the model gave up on. One
            within ``tol`` of ``v`` may be kept.
    """

    weight: Tensor
    bias: Tensor
    multipliers: Tensor
    objective: Tensor
    converged: Tensor
    iterations: Tensor
    gap: Tensor
    gamma: Tensor
    residuals: Tensor
    support_mask: Tensor
    outlier_mask: Tensor

    def __repr__(self) -> str:
        size = f"rows={self.support_mask.shape[-1]}, features={self.weight.shape[-1]}"
        if self.converged.dim() > 0:
            done = f"converged={int(self.converged.sum())} of {self.converged.numel()}"
            return f"Solution(batch={tuple(self.converged.shape)}, {size}, {done})"
        return (
            f"Solution({size}, converged={bool(self.converged)}, "
            f"iterations={int(self.iterations)}, objective={self.objective.item():.6g}, "
            f"gap={self.gap.item():.1e}, support={int(self.support_mask.sum())}, "
            f"outliers={int(self.outlier_mask.sum())})"
        )


register_dataclass_pytree(Solution, "torch_slide.Solution")
torch.serialization.add_safe_globals([Solution])


class Outputs(NamedTuple):
    """What a method returns: the fields of a ``Solution``, then what the gradient and the warning
    need. The first dimension of each runs over the problems."""

    weight: Tensor
    bias: Tensor
    multipliers: Tensor
    objective: Tensor
    converged: Tensor
    iterations: Tensor
    gap: Tensor
    gamma: Tensor
    residuals: Tensor
    support_mask: Tensor
    outlier_mask: Tensor
    kink_mask: Tensor  # the rows with t = eps that hold the plane in place
    constant: Tensor  # every row gets the same class
    dead: Tensor  # all rows of one class are outliers, so nothing moves the plane
