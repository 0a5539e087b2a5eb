"""Bayesian softmax regression of the true label, fitted to the checked rows alone.

    logits(row) = sum_e a_e expert_e(row) + f(row)

The experts' weights a have Gaussian priors. f is a Gaussian process: the pattern in the mistakes.
Its scale is unknown, and may be 0, so several scales are fitted. They are averaged by how well each
predicts checks that it did not see, which keeps a few checks from inventing a pattern.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.audit.evidence import Expert
from torch_slide.audit.experts import FOLDS
from torch_slide.audit.posterior import Logits, one_hot
from torch_slide.solver.lbfgs import Point, minimise

# Multiples of the kernel, from no pattern to a strong one.
_SCALES = (0.0, 0.3, 1.0, 3.0)
# Steps of L-BFGS. The prior makes the problem well conditioned.
_STEPS = 20
# A row's typical curvature, summed over the classes. It scales the first steps only.
_CURVATURE = 0.3


class Regression(NamedTuple):
    """The posterior mode, averaged over the scales of the pattern."""

    logits: Logits  # of any rows
    held_out: Tensor  # (n, K): of the checks' answers, by models that did not see them
    evidence: float  # stands for the log marginal likelihood of the answers


def regress(
    experts: Sequence[Expert],
    kernel: Callable[[Tensor, Tensor], Tensor] | None,
    rows: Tensor,
    answers: Tensor,
    folds: Tensor,
    offsets: Sequence[Expert] = (),
    multiples: Sequence[float] = _SCALES,
) -> Regression:
    """Fit n checked rows.

    Args:
        experts: The terms that hold for all rows.
        kernel: Two sets of rows -> the covariance of f. None for no f.
        rows, answers, folds: ``(n,)``.
        offsets: Terms that hold for the checked rows only, because of how those were picked.
        multiples: Of the kernel. The first is as likely as all the others together.
    """
    terms = torch.stack([each.logits(rows) for each in (*experts, *offsets)])
    mean, deviation = terms.new_tensor([each[1:] for each in (*experts, *offsets)]).T
    (E, n, K), variances, axes = terms.shape, terms.new_zeros(1), terms.new_zeros(len(rows), 1)
    if kernel is not None:
        variances, axes = torch.linalg.eigh(kernel(rows, rows).cpu().double())
    kept = variances > 1e-4 * variances[-1]
    deviations, axes = variances[kept].sqrt().to(terms), axes[:, kept].to(terms)

    # The unknowns (problems, K, E + rank) are standard normal under the prior. The solver holds
    # their sum over the classes at 0, so an expert's weight is a contrast of two classes' entries.
    contrast = terms.new_tensor([1, -1] + [0] * (K - 2))[:, None] / 2**0.5
    terms = (terms - terms.mean(2, keepdim=True)).mT.flatten(1)
    start, targets = (mean @ terms).view(K, n), one_hot(answers, K).T
    terms, features = terms * deviation[:, None], axes * deviations
    # For each scale there is a problem for each fold, and last one of all checks.
    scales = terms.new_tensor(multiples).sqrt().repeat_interleave(FOLDS + 1)[:, None, None]
    seen = (folds != torch.arange(FOLDS + 1, device=folds.device)[:, None]).float()
    seen = seen.repeat(len(multiples), 1)[:, None]

    def split(theta: Tensor) -> tuple[Tensor, Tensor]:
        return (theta[..., :E] * contrast).sum(1), theta[..., E:] * scales

    def log_probabilities(theta: Tensor) -> Tensor:
        a, w = split(theta)
        return (w @ features.T + (a @ terms).view(-1, K, n) + start).log_softmax(1)

    def evaluate(theta: Tensor) -> Point:
        logs = log_probabilities(theta)
        loss = theta.square().sum((1, 2), True) / 2 - (logs * targets * seen).sum((1, 2), True)
        slopes = (logs.clamp_(min=-40).exp_() - targets) * seen
        parts = (slopes.flatten(1) @ terms.T)[:, None] * contrast, slopes @ features * scales
        return Point(theta, loss, theta + torch.cat(parts, 2))

    squares = terms.square().sum(1).expand(len(scales), 1, E), (scales * deviations).square()
    inverse = (1 / (1 + _CURVATURE / K * torch.cat(squares, 2))).expand(-1, K, -1)
    theta = minimise(evaluate, evaluate(torch.zeros_like(inverse)), inverse, (), _STEPS)[0].theta

    held_out = (log_probabilities(theta) * (1 - seen)).view(len(multiples), -1, K, n).sum(1)
    # Two answers that agree vouch for each other, once in each one's fold. So chance moves the
    # held-out likelihood twice as far as the marginal likelihood, for which half of it stands.
    evidence = (held_out * targets).sum((1, 2)) / 2
    evidence[1:] -= math.log(max(1, len(multiples) - 1))
    a, w, held_out = (
        torch.tensordot(evidence.softmax(0), part, 1)
        for part in (*(each[FOLDS :: FOLDS + 1] for each in split(theta)), held_out)
    )
    weights, dual = (mean + a * deviation)[: len(experts)], axes / deviations @ w.T

    def logits(others: Tensor) -> Tensor:
        terms = torch.stack([each.logits(others) for each in experts])
        return torch.tensordot(weights, terms, 1) + (kernel(others, rows) @ dual if kernel else 0)

    return Regression(logits, held_out.T, float((held_out * targets).sum()) / 2)
