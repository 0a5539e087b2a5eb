"""Linear discriminant analysis with shrinkage: the anchor of the smoothed problem.

Wrong labels move a class's mean far less than they move its margin. With few rows, or mostly wrong
labels, this classifier therefore beats any that goes by margins.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide._core.classes import ABSENT, sum_by_class
from torch_slide.solver.basis import Basis, block_scores, block_transposed
from torch_slide.solver.matrix.blocks import slices, spread
from torch_slide.solver.matrix.products import solve_factored

# The anchor is scaled so that a row's best class leads the next by this much on average. That puts
# most rows inside the margin of 1, where they all have a say in how the solve corrects it.
LEAD = 0.5
# If all rows would have more than this many scores, the mean lead is read from this many rows.
LEAD_SCORES, LEAD_ROWS = 2**24, 8192
# Up to this many classes, a product with one-hot labels is the quickest sum by class on a CPU.
FEW_CLASSES = 16


def discriminant_planes(
    total: Tensor,
    means: Tensor,
    shares: Tensor,
    shrinkages: Sequence[float],
    sphere: Tensor | float,
) -> Tensor:
    """``(S, F, K, r + 1)``: planes whose scores are the classes' log likelihoods.

    Args:
        total: The rows' second moments, ``(F or 1, r, r)``, or their diagonal ``(r,)``.
        means, shares: Of each class: ``(F, K, r)`` and ``(F, K, 1)``.
        shrinkages: How far the covariance within the classes is shrunk towards ``sphere`` times
            the identity. One that is too small for a singular covariance gives NaN.
    """
    if total.dim() == 1:
        within = (total - (shares * means.square()).sum(1, keepdim=True)).clamp_(min=0)
        weight = means / torch.stack([(1 - s) * within + s * sphere for s in shrinkages])
    else:
        parts, total = [], total.expand(len(means), -1, -1)
        for some in slices(len(means), len(shrinkages) * total[0].numel(), means.device):
            within = total[some].baddbmm((shares[some] * means[some]).mT, means[some], alpha=-1)
            parts.append(_solve_shrunk(within, means[some], shrinkages, sphere))
        weight = torch.cat(parts, 1)
    return torch.cat([weight, (weight * means).sum(-1, keepdim=True) / -2], -1)


def _solve_shrunk(
    within: Tensor, rows: Tensor, shrinkages: Sequence[float], sphere: Tensor | float
) -> Tensor:
    """``rows`` times the inverse of each shrunk matrix; NaN if that is not positive definite."""
    # Rows of 256, 512, ... numbers collide in the cache, which takes twice the time: add a border.
    within, columns = F.pad(within, (0, 1, 0, 1)), F.pad(rows, (0, 1)).mT.contiguous()
    within[:, -1, -1].fill_(1)
    results = []
    for some in slices(len(shrinkages), 16 * within.numel(), within.device):  # within the cache
        shrunk = torch.stack([within * (1 - s) for s in shrinkages[some]])
        for diagonal, shrinkage in zip(shrunk.diagonal(0, 2, 3), shrinkages[some], strict=True):
            diagonal += shrinkage * sphere
        # It is symmetric, and LAPACK takes the transpose without reordering it.
        factor, failed = torch.linalg.cholesky_ex(shrunk.mT if shrunk.is_cpu else shrunk)
        sides = columns.expand(len(factor), -1, -1, -1).contiguous()
        result = solve_factored(factor, sides)
        results.append(result.masked_fill_(failed[..., None, None] > 0, torch.nan))
    return torch.cat(results).mT[..., :-1]


class Discriminant:
    """The class means and the covariance of L sets of labels for the same rows.

    Its thetas have one plane for each class, or one in all if it is ``binary``.

    Args:
        basis: Of the rows, with the ``basis_weights (m,)``.
        labels, weights: ``(L, m)``. No weight is above its row's ``basis_weights``, but in a fold
            that repeats rows.
        totals: ``(L, K)``: what each class counts for, which gives its prior.
    """

    def __init__(
        self,
        basis: Basis,
        basis_weights: Tensor,
        labels: Tensor,
        weights: Tensor,
        totals: Tensor,
        binary: bool,
    ) -> None:
        self.basis, self.binary = basis, binary
        self.priors = (totals / totals.sum(1, keepdim=True))[..., None]
        self.row_weights = weights.amax(0)
        sums = _class_sums(basis, labels, weights, totals.shape[1])
        counts = sums[..., -1:]
        self.means = sums[..., :-1] / counts.masked_fill(counts == 0, 1)
        self.mass = basis.shards.sum(self.row_weights.sum())
        self.shares = counts / self.mass
        squares = basis.squares[:-1]
        if basis.rotation is None:
            self.total = squares / basis.squares[-1]
        else:  # a fold's scatter is that of all rows, less that of the rows which it leaves out
            change = self.row_weights - basis_weights
            repeated, left_out = (basis.scatter(part.relu()) for part in (change, -change))
            self.total = (squares.diag() + repeated - left_out)[None] / self.mass

    def planes(self, shrinkages: Sequence[float]) -> Tensor:
        """``(S, L, K, r + 1)``: thetas whose scores are the classes' log posteriors."""
        return self._without_absent(self._planes(shrinkages))

    def anchor(self, shrinkage: float) -> Tensor:
        """``(L, K, r + 1)``: the planes, scaled to a mean lead of ``LEAD`` on the training rows.

        All L share the factor, so that one temperature suits an easy and a hard tag.
        """
        basis, present, theta = self.basis, self.priors > 0, self._planes([shrinkage])[0]
        if self.binary:
            theta = theta * present.all(1, keepdim=True)
        else:
            theta = theta - (theta * present).sum(1, True) / present.sum(1, True).clamp(min=1)
            theta = theta * present
        weights, outputs = self.row_weights, theta.shape[0] * theta.shape[1]
        if len(weights) > LEAD_ROWS and len(weights) * outputs > LEAD_SCORES:
            some = spread(len(weights), LEAD_ROWS, weights.device)
            basis, weights = basis.select(some), weights[some] * (len(weights) / LEAD_ROWS)
        planes, total = basis.for_blocks(theta), theta.new_zeros(())
        for rows in basis.slices(outputs):
            scores = block_scores(basis.block(rows), planes)
            if self.binary:
                leads = scores.abs_()
            else:
                best, winners = scores.masked_fill_(~present, -torch.inf).max(1, keepdim=True)
                leads = best - scores.scatter_(1, winners, -torch.inf).amax(1, keepdim=True)
            total += leads.nan_to_num_(0, 0, 0).mean(0)[0] @ weights[rows]
        mass, total = basis.shards.sum(torch.stack([weights.sum(), total]))
        factor = (LEAD * mass / total).nan_to_num_(0, 0, 0)
        return self._without_absent(theta * factor)

    def _planes(self, shrinkages: Sequence[float]) -> Tensor:
        variance = self.basis.variance
        sphere = variance.masked_fill(variance == 0, 1) / len(self.basis.mean)
        theta = discriminant_planes(self.total, self.means, self.shares, shrinkages, sphere)
        theta *= variance > 0
        theta[..., -1:] += self.priors.log().nan_to_num(0, 0, 0)
        return theta.diff(dim=-2) if self.binary else theta

    def _without_absent(self, theta: Tensor) -> Tensor:
        """Change the biases so that a class that has no rows never wins."""
        absent, bias = self.priors == 0, theta[..., -1:]
        if self.binary:
            bias.masked_fill_(absent[:, :1], -ABSENT).masked_fill_(absent[:, 1:], ABSENT)
        else:
            bias.masked_fill_(absent, ABSENT)
        return theta


def _class_sums(basis: Basis, labels: Tensor, weights: Tensor, classes: int) -> Tensor:
    """``(L, K, r + 1)``: each class's weighted sum of rows, and of weights."""
    sums = weights.new_zeros(len(labels), classes, basis.width)
    # On a GPU, adding by index would sum in another order on each run.
    by_index = classes > FEW_CLASSES and weights.is_cpu and not basis.sparse
    for rows in basis.slices(len(labels) * classes):
        X, own, amounts = basis.block(rows), labels[:, rows], weights[:, rows]
        if by_index:
            assert isinstance(X, Tensor)
            sums[0, :, : X.shape[1]].index_add_(0, own[0], X * amounts.T)
        else:
            members = amounts.new_zeros(len(own), classes, own.shape[1])
            members.scatter_(1, own[:, None], amounts[:, None])
            sums += block_transposed(X, members, basis.width)
    if by_index:
        sums[..., -1] = sum_by_class(labels, weights, classes)
    return basis.from_blocks(sums)
