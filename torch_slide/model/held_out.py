"""What a fit learns from the rows that its folds held out: its score, and when to abstain."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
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
    """The search's fold models, each of which answers for the rows that it did not see."""

    data: TrainingData
    result: Result
    choice: Choice
    checked: Mapping[int, Any]

    @cached_property
    def mapped(self) -> Task:
        """The rows as the folds' planes take them."""
        return self.result.feature_map.unscaled_rows(self.result.task)

    @cached_property
    def labels(self) -> NDArray[np.intp]:
        """`(m, 1)` or for tags `(m, K)`: as given, or as checked. -1 is no label or no class."""
        labels = self.data.train.y.reshape(len(self.data.train.y), -1).copy()
        for row, label in self.checked.items():
            labels[row] = -1 if label is None else label
        return labels

    @cached_property
    def in_folds(self) -> NDArray[np.bool_]:
        return (self.choice.table.models.test > 0).any(0).numpy()

    @cached_property
    def left_out(self) -> NDArray[np.bool_]:
        """The labelled rows that checks took out of the training."""
        return (self.result.task.row_weights == 0).cpu().numpy() & (self.labels[:, 0] >= 0)

    @cached_property
    def unseen(self) -> NDArray[np.bool_]:
        """The labelled rows that some model did not see."""
        return (self.in_folds & (self.labels[:, 0] >= 0)) | self.left_out

    def evaluation(self) -> Evaluation | None:
        """None unless two classes have three rows or more."""
        rows, y = self.unseen, self.data.train.y
        if y.ndim == 1 and np.sort(np.bincount(y[y >= 0]))[-2] < 3:
            return None
        own = self._answers(self.mapped.block_scores(*self.result.unscaled()))
        folds = self._answers(self.choice.table.models.blocks(self.mapped))
        folds[~self.in_folds] = own[~self.in_folds]
        score, on_own = (
            Evaluation(self.data.classes, y[rows], each[rows]) for each in (folds, own)
        )
        # A model does no better on new rows than on its own, so a saved one that failed shows here.
        shortfall = float(score.right.mean() - on_own.right.mean())
        groups = None if self.data.groups is None else self.data.groups[rows]
        return replace(score, excess=max(_selection_bias(self.choice), shortfall), groups=groups)

    def completed(self, model: Model) -> Model:
        """The model with what `abstain`, `min_accuracy` and `off_topic` need."""
        if not self.unseen.any():
            return model
        size = max(_SAMPLE, _SAMPLE_PER_CLASS * len(model.classes))
        rows = np.random.default_rng(0).permutation(np.flatnonzero(self.unseen))[:size]
        no_class = [row for row, label in self.checked.items() if label is None]
        rows = np.union1d(rows, np.array(no_class, dtype=np.intp))
        X, labels = self.data.train.X[rows], self.labels[rows]
        folds, scores = self._scores(model, rows, X)
        trusted = (labels == model._places(folds).reshape(labels.shape)).all(1)
        if model.has_tags:  # a row's class is its first tag, and its confidence tells nothing
            labels = np.c_[labels, np.ones(len(rows))].argmax(1)
            logits = np.zeros((len(rows), len(model.classes) + 1))
        else:
            labels, logits = labels[:, 0], model._logits(scores)
        sample = Sample(
            model._scaled(X), logits, labels, trusted, self.left_out[rows], self.data.may_curve
        )
        return replace(
            model,
            _confidences=np.quantile(model._confidence(scores[labels >= 0]), LEVELS),
            _thresholds=self._thresholds(),
            _novelty=fit_novelty(sample),
        )

    def _scores(self, model: Model, rows: NDArray[np.intp], X: Any) -> tuple[Any, Any]:
        """The folds' scores of these rows, and those that the model would give them unseen.

        It gains on its own rows what it loses on new ones, and the models of k folds lose
        k / (k - 1) times as much. So the second lie 1 / (2k - 1) of the way from theirs to its own.
        """
        own, models = model._scores(X), self.choice.table.models
        folds = models.out_of_fold(self.mapped, torch.from_numpy(rows)).cpu().numpy()
        factor = self.choice.settings.temperature / self.result.settings.temperature
        folds = factor * folds.reshape(own.shape)
        folds = np.where(np.isnan(folds), own, folds)
        share = float((models.test[0] > 0).numpy()[self.unseen].mean())  # 1 / k
        return folds, folds + (own - folds) * share / (2 - share)

    def _answers(self, blocks: Iterable[tuple[slice, Tensor]]) -> NDArray[np.intp]:
        """In the shape of the labels, from blocks of scores."""
        answers = torch.cat([self.mapped.logits(scores).argmax(1) for _, scores in blocks], 1)
        return answers.T.cpu().numpy().reshape(self.data.train.y.shape)

    def _thresholds(self) -> Thresholds | None:
        """Only checked rows can tell the accuracy on true labels."""
        if (assessment := self.result.assessment) is None:
            return None
        least = np.array([assessment.curve.threshold(wanted) for wanted in _WANTED])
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
