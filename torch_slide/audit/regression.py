"""Bayesian softmax regression of the true label, fitted to the checked rows alone.

    logits(row) = sum_e a_e expert_e(row) + f(row)

The experts' weights a have Gaussian priors. f is a Gaussian process: the pattern in the mistakes.
Its scale is unknown, and may be 0, so several scales are fitted. They are averaged by how well each
predicts checks that it did not see, which keeps a few checks from inventing a pattern.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.audit.experts import FOLDS
from torch_slide.audit.posterior import one_hot
from torch_slide.solver.lbfgs import Point, minimise

# Multiples of the kernel, from no pattern to a strong one.
_SCALES = (0.0, 0.3, 1.0, 3.0)
# Steps of L-BFGS. The prior makes the problem well conditioned.
_STEPS = 20
# A row's typical curvature, summed over the classes. It scales the first steps only.
_CURVATURE = 0.3


class Regression(NamedTuple):
    """FOLDS models that each left out one fold's checks, and last the model of all checks."""

    weights: Tensor  # (FOLDS + 1, E): a
    dual: Tensor  # (FOLDS + 1, n, K): f(rows) = kernel(rows, checked rows) @ dual

    def logits(self, experts: Tensor, kernel: Tensor) -> Tensor:
        """``(b, K)`` by the model of all checks, of ``experts (E, b, K)`` and ``kernel (b, n)``."""
        return torch.tensordot(self.weights[-1], experts, 1) + kernel @ self.dual[-1]

    def fold_logits(self, experts: Tensor, kernel: Tensor) -> Tensor:
        """``(FOLDS, b, K)``: the same by each fold's model."""
        pattern = torch.einsum("bn,fnk->fbk", kernel, self.dual[:-1])
        return torch.tensordot(self.weights[:-1], experts, 1) + pattern


def regress(
    experts: Tensor,
    priors: Sequence[tuple[float, float]],
    kernel: Tensor,
    answers: Tensor,
    offsets: Tensor,
    folds: Tensor,
    weight: float,
) -> Regression:
    """Fit n checked rows.

    Args:
        experts: ``(E, n, K)`` logits.
        priors: The mean and the standard deviation of each expert's weight.
        kernel: ``(n, n)``: the covariance of f.
        answers, folds: ``(n,)``.
        offsets: ``(n, K)``: added to the checked rows' logits, for the way that they were picked.
        weight: What each counts for.
    """
    (E, n, K), (mean, deviation) = experts.shape, kernel.new_tensor(priors).T
    variances, axes = torch.linalg.eigh(kernel.cpu().double())
    kept = variances > 1e-4 * variances[-1]
    deviations, axes = variances[kept].sqrt().to(kernel), axes[:, kept].to(kernel)

    # The unknowns (problems, K, E + rank) are standard normal under the prior. The solver holds
    # their sum over the classes at 0, so an expert's weight is a contrast of two classes' entries.
    contrast = kernel.new_tensor([1, -1] + [0] * (K - 2))[:, None] / 2**0.5
    experts = (experts - experts.mean(2, keepdim=True)).mT.flatten(1)
    start = (mean @ experts).view(K, n) + offsets.T
    experts, features = experts * deviation[:, None], axes * deviations
    targets = one_hot(answers, K).T
    scales = kernel.new_tensor(_SCALES).sqrt().repeat_interleave(FOLDS + 1)[:, None, None]
    seen = (folds != torch.arange(FOLDS + 1, device=folds.device)[:, None]).float()
    seen = seen.repeat(len(_SCALES), 1)[:, None]
    counts = weight * seen

    def split(theta: Tensor) -> tuple[Tensor, Tensor]:
        return (theta[..., :E] * contrast).sum(1), theta[..., E:] * scales

    def log_probabilities(theta: Tensor) -> Tensor:
        a, w = split(theta)
        return (w @ features.T + (a @ experts).view(-1, K, n) + start).log_softmax(1)

    def evaluate(theta: Tensor) -> Point:
        logs = log_probabilities(theta)
        loss = theta.square().sum((1, 2), True) / 2 - (logs * targets * counts).sum((1, 2), True)
        slopes = (logs.clamp_(min=-40).exp_() - targets) * counts
        parts = (slopes.flatten(1) @ experts.T)[:, None] * contrast, slopes @ features * scales
        return Point(theta, loss, theta + torch.cat(parts, 2))

    squares = experts.square().sum(1).expand(len(scales), 1, E), (scales * deviations).square()
    inverse = (1 / (1 + _CURVATURE / K * torch.cat(squares, 2))).expand(-1, K, -1)
    theta = minimise(evaluate, evaluate(torch.zeros_like(inverse)), inverse, (), _STEPS)[0].theta

    held_out = (log_probabilities(theta) * targets * (1 - seen)).view(len(_SCALES), -1).sum(1)
    a, w = (
        torch.tensordot((weight * held_out).softmax(0), part.unflatten(0, (len(_SCALES), -1)), 1)
        for part in split(theta)
    )
    return Regression(mean + a * deviation, axes / deviations @ w.mT)
