"""How well a fit does on the rows that its folds held out."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_slide.data.training import TrainingData
from torch_slide.model.evaluation import Evaluation
from torch_slide.model.thresholds import Thresholds
from torch_slide.selection.choice import Choice, best_of
from torch_slide.selection.fitting import Result

# The accuracies for which a model file holds a threshold of confidence.
_WANTED = np.array([*range(10, 1000, 10), 995, 999, 1000]) / 1000


def score_on_folds(result: Result, data: TrainingData) -> Evaluation | None:
    """By the search's fold models, each on the rows that it did not see, if those are enough."""
    choice, task, given = result.choice, result.task, data.train.y
    if choice is None or (given.ndim == 1 and np.sort(np.bincount(given))[-2] < 3):
        return None
    rows = result.feature_map.unscaled_rows(task)
    held_out = _answers(choice.table.models.blocks(rows), result)
    scored = ~np.isnan(held_out[0][:, 0])
    score = Evaluation(data.classes, given[scored], held_out[1].reshape(given.shape)[scored])
    # A model does no better on new rows than on its own, so a saved one that failed shows here.
    own = _answers(rows.block_scores(*result.unscaled()), result)[1].reshape(given.shape)
    shortfall = score.right.mean() - replace(score, predicted=own[scored]).right.mean()
    return replace(score, excess=max(_selection_bias(choice), float(shortfall)))


def _answers(blocks: Iterable[tuple[slice, Tensor]], result: Result) -> list[NDArray[Any]]:
    """The confidence and the answer, each `(m, 1)` or for tags `(m, K)`, from blocks of scores."""
    temperature, parts = result.settings.temperature, []
    for _, scores in blocks:
        logits = result.task.logits(temperature * scores)
        parts.append((logits.softmax(1).amax(1), logits.argmax(1)))
    return [torch.cat(each, 1).T.cpu().numpy() for each in zip(*parts, strict=True)]


def thresholds(result: Result) -> Thresholds | None:
    """For `min_accuracy`. Only checked rows can tell the accuracy on true labels."""
    if result.assessment is None:
        return None
    least = np.array([result.assessment.curve.threshold(wanted) for wanted in _WANTED])
    # Of accuracies with one threshold, the highest serves for all.
    kept = np.isfinite(least) & (least != np.append(least[1:], np.inf))
    return Thresholds(_WANTED[kept], least[kept], True) if kept.any() else None


def _selection_bias(choice: Choice) -> float:
    """By how much the winner's score flatters it.

    Each fold is scored again, at the point that the other folds alone would have chosen.
    """
    folds = torch.arange(choice.table.criteria.shape[-1])
    if len(folds) < 2:
        return 0.0
    scores = []
    for fold in folds:
        rivals = (
            table._replace(criteria=table.criteria[..., folds != fold]) for table in choice.tables
        )
        rivals = (table._replace(best=best_of(table.criteria)) for table in rivals)
        winner = max(rivals, key=lambda table: table.criterion)
        scores.append(float(winner.fold_scores[winner.best][fold]))
    return max(0.0, choice.table.score - float(np.mean(scores)))
