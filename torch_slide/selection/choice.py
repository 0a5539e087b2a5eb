"""What a search found. It is plain data: nothing here solves, or holds the features."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slide.selection.feature_maps import FeatureMap
from torch_slide.selection.folds import Split
from torch_slide.selection.task import Settings, Task, plane_scores
from torch_slide.solver.matrix.blocks import blocks, read

# With up to this many planes in all folds, scoring every row costs less than picking the rows.
FEW_PLANES = 32


class FoldModels(NamedTuple):
    """The folds' planes at the chosen point, for the rows as given or for a kernel's features."""

    weight: Tensor  # (folds, outputs, n)
    bias: Tensor  # (folds, outputs)
    test: Tensor  # (folds, m), on the CPU: above 0 where a fold holds a row out

    def unscaled(self, features: FeatureMap) -> "FoldModels":
        return FoldModels(*features.unscaled(self.weight, self.bias), self.test)

    def blocks(self, task: Task) -> Iterator[tuple[slice, Tensor]]:
        """Each run of rows, and its scores by models that did not see them; else NaN."""
        weights, biases = (part.to(task.sample_weight) for part in (self.weight, self.bias))
        together = len(weights) * task.outputs <= FEW_PLANES
        for rows, block in blocks(task.X, task.outputs * (len(weights) if together else 1)):
            scores = weights.new_full((block.shape[0], task.outputs), math.nan)
            if together:
                every = plane_scores(block, weights.flatten(0, 1), biases.flatten())
                held = self.test[:, rows, None].to(scores.device) > 0
                for own, fold in zip(held, every.split(task.outputs, 1), strict=True):
                    scores = fold.where(own, scores)
            else:
                for weight, bias, test in zip(weights, biases, self.test[:, rows], strict=True):
                    own = torch.from_numpy(np.flatnonzero(test.numpy())).to(scores.device)
                    scores[own] = plane_scores(read(block, own), weight, bias)
            yield rows, scores

    def out_of_fold(self, task: Task, rows: Tensor | None = None) -> Tensor:
        """``(rows, outputs)``: those scores, of all rows or of some increasing indices."""
        if rows is not None:
            return self._replace(test=self.test[:, rows.cpu()]).out_of_fold(task.select(rows))
        result = task.sample_weight.new_empty(task.X.shape[0], task.outputs)
        for run, scores in self.blocks(task):
            result[run] = scores
        return result


class ScoreTable(NamedTuple):
    """The held-out scores of the points that were tried, ``(starts, vs, Cs, folds)``."""

    Cs: tuple[float, ...]
    vs: tuple[float, ...]
    starts: tuple[str, ...]
    fold_scores: Tensor
    criteria: Tensor  # what the choice goes by: ``fold_scores``, or a smoothed accuracy
    best: tuple[int, int, int]  # the chosen (start, v, C)
    settings: Settings  # of that point
    models: FoldModels

    @property
    def score(self) -> float:
        return float(self.fold_scores[self.best].mean())

    @property
    def criterion(self) -> float:
        return float(self.criteria[self.best].mean())


class Choice(NamedTuple):
    """The problem to solve on all rows, and the evidence for it."""

    settings: Settings  # with the temperature
    feature_map: FeatureMap
    table: ScoreTable
    tables: list[ScoreTable]  # of every feature map that was tried
    split: Split
    accuracy: float  # of the fold models on the labels that they could name; NaN if none
    error: float  # its standard error
    lead: float  # over guessing, in standard errors; NaN if there are not two classes to tell


def best_of(criteria: Tensor) -> tuple[int, int, int]:
    """The (start, v, C) with the best mean of ``criteria (starts, vs, Cs, folds)``.

    Ties are the rule on small sets, and the ends of a plateau lie next to worse models. So of tied
    points it is the middle one by C.
    """
    mean = criteria.mean(-1).numpy().T
    tied = np.flatnonzero(np.isclose(mean, mean.max(), rtol=1e-12, atol=0))
    c, v, start = map(int, np.unravel_index(tied[(len(tied) - 1) // 2], mean.shape))
    return start, v, c
