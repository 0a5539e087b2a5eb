"""How well held-out scores agree with the labels."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide._core.classes import ABSENT, sum_by_class
from torch_slide._core.validation import require
from torch_slide.selection.folds import Split
from torch_slide.selection.task import Task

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


class Score(NamedTuple):
    """Of one candidate's fold models."""

    folds: Tensor  # (2, folds): the score to report, and the criterion to choose by
    credits: Tensor | None  # (L, held-out rows): each row's part in the criterion, if it has one


class Scorer:
    """Scores fold models on their held-out rows, by default with a smoothed accuracy.

    The plain accuracy jumps as single rows cross the boundary, and the highest of many noisy scores
    is mostly luck. The smoothed one counts rows near the boundary in part, and follows the class
    weights. Like the plain one it is bounded, so wrong labels cannot sway it, and has no scale.
    The blur is also a bias, against models with many close calls, so it shrinks as the rows grow.
    """

    def __init__(self, task: Task, split: Split, scoring: Scoring) -> None:
        self.scoring, self.sum, self.copies = scoring, task.shards.sum, split.copies
        held_out = [rows.to(task.X.device) for rows in split.held_out()]
        self.folds, weights = [task.select(rows) for rows in held_out], []
        for rows, train in zip(held_out, split.train.to(task.sample_weight), strict=True):
            # A model cannot name a class that it never saw, so such a row tells nothing of it.
            seen = task.totals(train * task.weights).gather(1, task.labels[:, rows]) > 0
            weights.append(torch.stack([task.sample_weight[:, rows], task.weights[:, rows]]) * seen)
        self.weights = torch.cat(weights, 2)  # (2, L, held-out rows): plain, and by class weight
        sizes = task.totals(task.weights).gather(1, task.labels[:, torch.cat(held_out)])
        self.roots = sizes.masked_fill(sizes == 0, 1).sqrt_()
        self.members = torch.block_diag(*(each.new_ones(each.shape[2], 1) for each in weights))
        self.masses = self.sum(self.weights.sum(1) @ self.members).clamp_(min=1e-30)
        rows = self.sum(self.weights[0].sign().sum()) / self.copies
        self.blur = rows.clamp(min=1) ** (-1 / 3)

    def __call__(self, weight: Tensor, bias: Tensor) -> Score:
        """Of the planes ``weight (folds, outputs, n)`` and ``bias (folds, outputs)``."""
        models = list(zip(self.folds, weight, bias, strict=True))
        if self.scoring is not None:
            if not weight.isfinite().all():
                return Score(weight.new_full((2, len(models)), -math.inf).cpu().double(), None)
            scores = torch.cat([self._by_scorer(*model) for model in models])
            require(
                scores.isfinite(), "the scoring gave NaN or infinity; does a fold lack a class?"
            )
            return Score(scores.expand(2, -1), None)
        margins = torch.cat([fold.margins(*planes) for fold, *planes in models], 1)
        counted = self.weights[1] * (margins.abs() < -ABSENT / 2)
        typical = self.sum((margins.abs() * counted).sum(1, True)) / self.sum(counted.sum(1, True))
        credits = (margins / (typical.nan_to_num_(1) * self.blur)).nan_to_num_(-math.inf).sigmoid_()
        both = torch.stack([margins > 0, credits]) * self.weights
        return Score(self.sum(both.sum(1) @ self.members) / self.masses, credits)

    def behind(self, scores: Sequence[Score], even: bool = False) -> list[float]:
        """How far each candidate is behind the best, in standard errors of that difference.

        With ``even``, a class counts by the root of its size: half way to the balanced accuracy.
        """
        if self.scoring is not None:  # it has no known error, and is taken at its word
            values = [float(score.folds[1].mean()) for score in scores]
            return [0 if value == max(values) else math.inf for value in values]
        shares = (self.weights[1] / self.roots if even else self.weights[1]).flatten()
        shares = shares / self.sum(shares.sum())
        credits = torch.stack([score.credits.flatten() for score in scores])  # type: ignore[union-attr]
        best = credits.index_select(0, self.sum(credits @ shares).argmax()[None])
        means = self.sum((best - credits) @ shares)
        squares = self.sum((best - credits - means[:, None]).square() @ shares.square())
        return (
            (means / (self.copies * squares).sqrt().clamp_(max=WIDEST_ERROR))
            .nan_to_num_(0)
            .tolist()
        )

    def _by_scorer(self, fold: Task, weight: Tensor, bias: Tensor) -> Tensor:
        scores = fold.scores(weight, bias)[None]
        return score_fold(self.scoring, scores, fold.labels[0], fold.sample_weight[0])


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
