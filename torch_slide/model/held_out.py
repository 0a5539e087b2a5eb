"""What a fit learns from the rows that its folds held out: its score, and when to abstain."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_slide.data.training import TrainingData
from torch_slide.model.abstention import Thresholds
from torch_slide.model.evaluation import Evaluation
from torch_slide.model.model import Model
from torch_slide.model.novelty import LEVELS, Sample, fit_novelty
from torch_slide.selection.choice import Choice, best_of
from torch_slide.selection.fitting import Result
from torch_slide.selection.task import Task

# The accuracies for which a model file holds a threshold of confidence.
_WANTED = np.array([*range(10, 1000, 10), 995, 999, 1000]) / 1000
# Prototypes come from a sample of the rows: this many in all, or for each class if that is more.
_SAMPLE, _SAMPLE_PER_CLASS = 6000, 20


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The answers of the search's fold models, each on the rows that it did not see."""

    data: TrainingData
    result: Result
    choice: Choice
    mapped: Task  # the rows as the folds' planes take them
    scored: NDArray[np.bool_]  # (m,): the labelled rows that were held out
    predicted: NDArray[np.intp]  # in the shape of the labels

    @classmethod
    def of(cls, data: TrainingData, result: Result, choice: Choice) -> "HeldOut":
        mapped = result.feature_map.unscaled_rows(result.task)
        scored = (choice.table.models.test > 0).any(0) & (result.task.row_weights.cpu() > 0)
        predicted = _answers(choice.table.models.blocks(mapped), mapped)
        return cls(
            data, result, choice, mapped, scored.numpy(), predicted.reshape(data.train.y.shape)
        )

    def evaluation(self) -> Evaluation | None:
        """None unless two classes have three rows or more."""
        scored, y = self.scored, self.data.train.y
        if y.ndim == 1 and np.sort(np.bincount(y[y >= 0]))[-2] < 3:
            return None
        score = Evaluation(self.data.classes, y[scored], self.predicted[scored])
        # A model does no better on new rows than on its own, so a saved one that failed shows here.
        own = _answers(self.mapped.block_scores(*self.result.unscaled()), self.mapped)
        on_own = replace(score, predicted=own.reshape(y.shape)[scored])
        shortfall = float(score.right.mean() - on_own.right.mean())
        return replace(score, excess=max(_selection_bias(self.choice), shortfall))

    def completed(self, model: Model, checked: Mapping[int, Any]) -> Model:
        """The model with what `abstain`, `min_accuracy` and `off_topic` need."""
        if not self.scored.any():
            return model
        size = max(_SAMPLE, _SAMPLE_PER_CLASS * len(model.classes))
        rows = np.random.default_rng(0).permutation(np.flatnonzero(self.scored))[:size]
        no_class = np.array([row for row, label in checked.items() if label is None], np.intp)
        rows = np.union1d(rows, no_class)
        X, answered = self.data.train.X[rows], np.isin(rows, no_class)
        scores = self._expected_scores(model, rows, X)

        labels = self.result.task.labels.cpu().numpy().T[rows]  # with checks, the mended ones
        trusted = (labels == self.predicted[rows].reshape(labels.shape)).all(1) & ~answered
        if model.has_tags:  # a row's class is its first tag, and its confidence tells nothing
            labels = np.c_[labels, np.ones(len(rows))].argmax(1)
            logits = np.zeros((len(rows), len(model.classes) + 1))
        else:
            labels, logits = labels[:, 0], model._logits(scores)
        labels = np.where(answered, -1, labels)
        return replace(
            model,
            _confidences=np.quantile(model._confidence(scores[~answered]), LEVELS),
            _thresholds=self._thresholds(),
            _novelty=fit_novelty(
                Sample(model._scaled(X), logits, labels, trusted, self.data.may_curve)
            ),
        )

    def _expected_scores(self, model: Model, rows: NDArray[np.intp], X: Any) -> NDArray[np.float64]:
        """The scores that the model would give these rows, had it not seen them.

        It gains on its own rows what it loses on new ones, and the models of k folds lose
        k / (k - 1) times as much. So the answer is 1 / (2k - 1) of the way from theirs to its own.
        """
        own, models = model._scores(X), self.choice.table.models
        folds = models.out_of_fold(self.mapped, torch.from_numpy(rows)).cpu().numpy()
        folds = (
            folds.reshape(own.shape)
            * self.choice.settings.temperature
            / self.result.settings.temperature
        )
        held_out = float((models.test[0] > 0).sum()) / len(self.scored)  # 1 / k
        return np.where(np.isnan(folds), own, folds + (own - folds) * held_out / (2 - held_out))

    def _thresholds(self) -> Thresholds | None:
        """Only checked rows can tell the accuracy on true labels."""
        if (assessment := self.result.assessment) is None:
            return None
        least = np.array([assessment.curve.threshold(wanted) for wanted in _WANTED])
        # Of accuracies with one threshold, the highest serves for all.
        kept = np.isfinite(least) & (least != np.append(least[1:], np.inf))
        return Thresholds(_WANTED[kept], least[kept], True) if kept.any() else None


def _answers(blocks: Iterable[tuple[slice, Tensor]], task: Task) -> NDArray[np.intp]:
    """`(m, 1)`, or for tags `(m, K)`, from blocks of scores."""
    return torch.cat([task.logits(scores).argmax(1) for _, scores in blocks], 1).T.cpu().numpy()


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
