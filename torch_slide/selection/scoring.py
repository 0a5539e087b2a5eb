"""How well held-out scores agree with the labels."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide._core.classes import ABSENT, sum_by_class
from torch_slide._core.validation import require
from torch_slide.selection.folds import Split
from torch_slide.selection.solving import LabelCoding
from torch_slide.selection.task import Task
from torch_slide.solver.basis import Basis, block_scores

Scoring = str | Callable[[Tensor, Tensor, Tensor], float] | None

# On very few rows a standard error is too wide to waive a gain for, so it counts as at most this.
WIDEST_ERROR = 0.01


def score_fold(scoring: Scoring, scores: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    """One fold's score for each of G models, from their ``scores (G, rows, outputs)``."""
    if callable(scoring):
        values = [float(scoring(model.squeeze(1), labels, weights)) for model in scores]
        return torch.tensor(values, dtype=torch.float64, device="cpu")
    predicted = scores[..., 0] > 0 if scores.shape[2] == 1 else scores.argmax(2)
    correct, labels, weights = (predicted == labels).cpu(), labels.cpu(), weights.cpu().double()
    if scoring == "balanced_accuracy":
        weights = (weights / labels.bincount(weights)[labels]).nan_to_num()
    return correct.double() @ weights / weights.sum()


class Scores(NamedTuple):
    """Of G candidates' fold models."""

    folds: Tensor  # (G, 2, folds): the score to report, and the criterion to choose by
    credits: Tensor  # (G, L, held-out rows): each row's part in the criterion; a scorer gives none

    @classmethod
    def join(cls, parts: Sequence["Scores"]) -> "Scores":
        return cls(*map(torch.cat, zip(*parts, strict=True)))


class Scorer:
    """Scores fold models on their held-out rows, by default with a smoothed accuracy.

    The plain accuracy jumps as single rows cross the boundary, and the highest of many noisy scores
    is mostly luck. The smoothed one counts rows near the boundary in part, and follows the class
    weights. Like the plain one it is bounded, so wrong labels cannot sway it, and has no scale.
    The blur is also a bias, against models with many close calls, so it shrinks as the rows grow.
    """

    def __init__(self, coding: LabelCoding, split: Split, scoring: Scoring) -> None:
        task = coding.task
        self.coding, self.scoring, self.copies = coding, scoring, split.copies
        self.sum = task.shards.sum
        held_out = [rows.to(task.X.device) for rows in split.held_out()]
        if scoring is not None:
            self.tasks = [task.select(rows) for rows in held_out]
            return
        labels = task.labels if coding.binary else coding.labels
        labels = labels if task.classes > 2 or not coding.binary else 2 * labels - 1
        self.folds = [(task.basis.select(rows), labels[:, None, rows]) for rows in held_out]
        # A model cannot name a class that it never saw, so such a row tells nothing of it.
        weights, kinds = task.weights, task.labels
        seen = [
            task.totals(train * weights).gather(1, kinds) > 0 for train in split.train.to(weights)
        ]
        both = torch.stack([task.sample_weight, weights])
        parts = [(both * known)[..., rows] for known, rows in zip(seen, held_out, strict=True)]
        self.weights = torch.cat(parts, 2)  # (2, L, held-out rows): plain, and by class weight
        sizes = task.totals(weights).gather(1, kinds[:, torch.cat(held_out)])
        self.roots = sizes.masked_fill(sizes == 0, 1).sqrt_()
        self.members = torch.block_diag(*(each.new_ones(each.shape[2], 1) for each in parts))
        self.masses = self.sum(self.weights.sum(1) @ self.members).clamp_(min=1e-30)
        rows = self.sum(self.weights[0].sign().sum()) / self.copies
        self.blur = rows.clamp(min=1) ** (-1 / 3)

    def __call__(self, thetas: Tensor) -> Scores:
        """Of ``thetas (G, folds * L, K, r + 1)``."""
        if self.scoring is not None:
            values = torch.stack([self._by_scorer(theta) for theta in thetas])
            return Scores(values[:, None].expand(-1, 2, -1), values[:, :0])
        by_fold = thetas.unflatten(1, (len(self.folds), -1)).unbind(1)
        margins = torch.cat(list(map(_margins, *zip(*self.folds, strict=True), by_fold)), 2)
        sizes = margins.abs()
        counted = torch.lt(sizes, -ABSENT / 2, out=torch.empty_like(sizes)).mul_(self.weights[1])
        typical = self.sum(sizes.mul_(counted).sum(2, True)) / self.sum(counted.sum(2, True))
        right = torch.gt(margins, 0, out=counted)
        credits = margins.div_(typical.nan_to_num_(1) * self.blur).nan_to_num_(-math.inf)
        # The limits keep subnormal numbers, which are slow, out of the sums.
        credits.clamp_(-20, 20).sigmoid_()
        both = torch.stack([right, credits], 1).mul_(self.weights).sum(2)
        return Scores(self.sum(both @ self.members) / self.masses, credits)

    def behind(self, scores: Scores, even: bool = False) -> list[float]:
        """How far each candidate is behind the best, in standard errors of that difference.

        With ``even``, a class counts by the root of its size: half way to the balanced accuracy.
        """
        if self.scoring is not None:  # it has no known error, and is taken at its word
            values = scores.folds[:, 1].mean(1).tolist()
            return [0 if value == max(values) else math.inf for value in values]
        shares = (self.weights[1] / self.roots if even else self.weights[1]).flatten()
        shares = shares / self.sum(shares.sum())
        credits = scores.credits.flatten(1)
        gaps = credits.index_select(0, self.sum(credits @ shares).argmax()[None]) - credits
        means = self.sum(gaps @ shares)
        squares = self.sum(gaps.sub_(means[:, None]).square_() @ shares.square())
        errors = (self.copies * squares).sqrt_().clamp_(max=WIDEST_ERROR)
        return (means / errors).nan_to_num_(0).tolist()

    def _by_scorer(self, theta: Tensor) -> Tensor:
        """``(folds,)``, of one candidate."""
        if not theta.isfinite().all():
            return torch.full((len(self.tasks),), -math.inf, dtype=torch.float64, device="cpu")
        values = [
            score_fold(
                self.scoring, fold.scores(*planes)[None], fold.labels[0], fold.sample_weight[0]
            )
            for fold, *planes in zip(self.tasks, *self.coding.planes(theta), strict=True)
        ]
        scores = torch.cat(values)
        require(scores.isfinite(), "the scoring gave NaN or infinity; does a fold lack a class?")
        return scores


def _margins(basis: Basis, labels: Tensor, thetas: Tensor) -> Tensor:
    """``(G, L, rows)``: the lead of each row's own class, for ``labels (L, 1, rows)``.

    The planes of one class against the rest compete here, as those of a joint problem do.
    """
    count, margins = len(thetas), []
    planes = basis.for_blocks(thetas.flatten(0, 1))
    for rows in basis.slices(len(planes) * planes.shape[1]):
        scores, own = block_scores(basis.block(rows), planes), labels[..., rows]
        if len(planes) * planes.shape[1] == count * len(labels):  # one plane each, so signs
            margins.append(scores.view(count, len(labels), own.shape[2]).mul_(own[:, 0]))
        else:
            scores, own = scores.unflatten(0, (count, -1)).flatten(1, 2), own.expand(count, -1, -1)
            right = scores.gather(1, own)
            margins.append(right - scores.scatter_(1, own, -math.inf).amax(1, keepdim=True))
    return torch.cat(margins, 2)


def against_guessing(task: Task, scores: Tensor, groups: Tensor) -> tuple[float, float, float]:
    """The accuracy of held-out ``scores (m, outputs)``, its standard error, and its lead.

    The lead is over the same predictions in random order, in standard errors of that (Cohen's kappa
    over its error). Rows of NaN, and of a class that their model never saw, are left out. The
    rows of one of the ``groups`` count as one as far as they are right or wrong together.
    """
    logits = task.logits(scores)
    seen = logits.gather(1, task.labels[:, None])[:, 0] > ABSENT / 2
    weights, named = task.sample_weight * seen, logits.nan_to_num_(0).argmax(1)
    hits = named == task.labels
    sums = task.shards.sum(torch.stack([weights * hits, weights, weights.square()]).sum(2))
    residuals = weights * (hits.float() - (sums[0] / sums[1]).nan_to_num_(0)[:, None])
    kinds, members = groups.unique(return_inverse=True)
    by_group = sum_by_class(members.to(named.device), residuals, len(kinds))
    spreads = task.shards.sum(torch.stack([by_group.square().sum(), residuals.square().sum()]))
    right, mass, squares = sums.cpu().double()
    squares *= (spreads[0] / spreads[1]).nan_to_num_(1).clamp_(min=1).cpu()  # the design effect
    totals = [sum_by_class(each, weights, task.classes) for each in (task.labels, named)]
    given, guessed = (task.shards.sum(torch.stack(totals)).cpu() / mass[:, None]).nan_to_num_(0)
    chance = (given * guessed).sum(1)
    variance = (chance + chance**2 - (given * guessed * (given + guessed)).sum(1)) @ squares
    lead = (right - chance * mass).sum() / variance.clamp(min=1e-9 * squares.sum()).sqrt()
    accuracy, rows = float(right.sum() / mass.sum()), float(mass.sum() ** 2 / squares.sum())
    two_classes = (given > 0).sum(1).max() > 1
    return accuracy, standard_error(accuracy, rows), float(lead) if two_classes else math.nan


def standard_error(accuracy: float, rows: float) -> float:
    """Of an accuracy. It is not 0 even if all rows are right."""
    return math.sqrt((abs(accuracy * (1 - accuracy)) + 1 / rows) / rows)
