"""Prepared rows to a model: the search that the head's `tune` runs, and what its folds tell."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_slide._core.arrays import as_tensor
from torch_slide._core.messages import listing
from torch_slide._core.progress import report
from torch_slide.data.extremes import filled, medians
from torch_slide.data.featurizers import shared_units
from torch_slide.data.training import TrainingData
from torch_slide.kernel import LANDMARKS
from torch_slide.model.abstention import Thresholds
from torch_slide.model.basis import Kernel, as_array, stored_basis
from torch_slide.model.evaluation import Evaluation
from torch_slide.model.model import Model, scaled
from torch_slide.model.novelty import LEVELS, Sample, fit_novelty
from torch_slide.model.preparation import PreparedData, solver_rows
from torch_slide.model.report import Report
from torch_slide.selection.choice import Choice, best_of
from torch_slide.selection.fitting import Result, fit, tune
from torch_slide.selection.folds import split_rows
from torch_slide.selection.plan import Given, Plan
from torch_slide.selection.repeats import copy_limit, group_repeats, sketch
from torch_slide.selection.scaling import FAR_OFFSET, Scaler
from torch_slide.selection.sources import as_matrix
from torch_slide.selection.task import Task
from torch_slide.solver.matrix.blocks import Matrix
from torch_slide.solver.matrix.shards import Shards

# With nothing to choose, folds are held out only until this many rows are scored. That pins the
# accuracy to about 2 points, and is enough to calibrate.
_ENOUGH_HELD_OUT = 2000
# From this size the default search runs in float32, which is faster.
_MANY_NUMBERS = 2**20
# Prototypes come from a sample of the rows: this many in all, or for each class if that is more.
_SAMPLE, _SAMPLE_PER_CLASS = 6000, 20


def train(prepared: PreparedData) -> tuple[Model, Result]:
    """The model with its report, and the search's result that its plots are drawn from."""
    data, fill, plan = prepared.data, medians(prepared.data.train.X), _plan(prepared)
    task = _task(prepared, plan, fill)
    originals = _find_repeats(prepared, task, plan, fill)
    with prepared.in_users_terms():
        result = _solve(prepared, task, plan)

    report("Scoring", None)
    model, score = _model(prepared, result, fill), None
    if result.choice is not None:
        held_out = HeldOut(data, result, result.choice, prepared.answers.labels)
        model = held_out.with_limits(model)
        # With checks the folds are scored on mended labels, and the assessment takes their place.
        score = None if result.assessment or data.test else held_out.evaluation()
    if data.test is not None:
        predicted = model._places(model._all_scores(data.test.X))
        score = Evaluation(model.classes, data.test.y, predicted)
    if score is not None and not data.has_tags:
        prepared.warn_of_chance(score.given, score.right)
    summary = Report.of(prepared, originals, model.parameters, result, score)
    return replace(model, report=summary), result


def _plan(prepared: PreparedData) -> Plan:
    data, options = prepared.data, prepared.options
    plan = Plan(
        Cs=None if options.C is None else [options.C],
        vs=None if options.v is None else [options.v],
        starts=None if None in (options.C, options.v) else ["auto"],
        multi_class=options.multi_class,
        cv=options.folds,
        groups=None if data.groups is None else torch.tensor(data.groups),
        seed=options.seed,
        kernel=prepared.kernel,
        gamma=options.gamma,
        report=partial(report, "Fitting"),
        units=shared_units(data.featurizer),
    )
    # A C of the paper's problem goes with columns from -1 to 1.
    return replace(plan, scale=options.scale and (plan.exact or "auto"))


def _task(prepared: PreparedData, plan: Plan, fill: NDArray[np.float64]) -> Task:
    data, options = prepared.data, prepared.options
    X = filled(data.train.X, fill)
    if isinstance(X, np.ndarray) and not plan.exact and _may_be_single(X, plan.kernel):
        X = X.astype(np.float32)
    features = _matrix(X, options.device)
    labels = torch.tensor(data.train.y, device=features.device)
    outputs = 1 if len(data.classes) == 2 and not data.has_tags else len(data.classes)
    layer = outputs, "balanced" if options.balanced else None, True, Shards()
    unlabelled = labels < 0 if (data.train.y < 0).any() else None
    return Task.pose(features, labels, None, *layer, tags=data.has_tags, unlabelled=unlabelled)


def _may_be_single(X: NDArray[Any], kernel: str) -> bool:
    """Whether the rows are many, and single precision keeps the differences in each column."""
    width = X.shape[1] if kernel == "linear" else LANDMARKS
    if X.dtype != np.float64 or len(X) * width < _MANY_NUMBERS:
        return False
    low, high = X.min(0), X.max(0)
    size = np.maximum(high, -low)
    kept = (size < FAR_OFFSET * (high - low)) & (size > 1e-15) | (low == high)
    return bool((kept & (size < 1e15)).all())


def _matrix(X: Any, device: str | None) -> Matrix:
    if isinstance(X := solver_rows(X), list):
        return as_matrix(X, torch.empty(0, device=device).device)
    return as_tensor(X, device)


def _find_repeats(
    prepared: PreparedData, task: Task, plan: Plan, fill: NDArray[np.float64]
) -> NDArray[np.intp]:
    """The first copy of each training row, or itself. Warns of test rows that are copies too."""
    report("Looking for repeated rows", None)
    data, scaler = prepared.data, task.scaler(plan.scaling(task), plan.units)
    own = sketch(X := task.scaled_by(scaler).X).cpu().numpy()
    widest = copy_limit(X, own, len(own))
    if data.test is not None and not data.test.is_training:
        rows, test = data.test.rows, filled(data.test.X, fill)
        test = _matrix(test if scaler is None else scaled(test, scaler), prepared.options.device)
        both = np.concatenate([own, sketch(test).cpu().numpy()])
        if len(leaked := rows.lines[group_repeats(both, widest, None)[len(own) :] < len(own)]):
            rows.warnings.append(
                f"{len(leaked):,} of its {len(rows.lines):,} rows are exact or near copies of "
                f"training rows ({rows.unit} {listing(leaked, 3)}), so the score is too high; "
                "remove them from one of the two"
            )
            prepared.give_warnings()
    return group_repeats(own, widest, None if data.has_tags else data.train.y)


def _solve(prepared: PreparedData, task: Task, plan: Plan) -> Result:
    """Choose what the options leave open, calibrate, and solve on all rows."""
    options, rows = prepared.options, task.X.shape[0]
    plan.report(0)
    if checked := prepared.answers.labels:
        from torch_slide.audit.checked_fit import tune_with_checks  # which loads pandas

        return tune_with_checks(task, plan, checked)
    if not prepared.can_cross_validate:
        settings = Given(options.C, options.v, multi_class=options.multi_class).settings()
        view = {name: getattr(plan, name) for name in ("scale", "kernel", "gamma", "units")}
        return fit(task, settings, **view, report=plan.report)
    has_choice = None in (plan.Cs, plan.vs) or (plan.kernel != "linear" and plan.gamma is None)
    if plan.exact and not has_choice and rows > _ENOUGH_HELD_OUT:
        split = split_rows(task, plan.cv or 5, plan.groups, plan.seed, exact=True)
        folds = [(np.flatnonzero(a), np.flatnonzero(b)) for a, b in zip(*split[:2], strict=True)]
        enough = math.ceil(len(folds) * _ENOUGH_HELD_OUT / rows)
        plan = replace(plan, cv=folds[:enough], groups=None)
    return tune(task, plan)


def _model(prepared: PreparedData, result: Result, fill: NDArray[np.float64]) -> Model:
    """The result with all that it needs to read new rows."""
    data, settings, (weight, bias) = prepared.data, result.settings, result.planes
    basis, weights = stored_basis(result.feature_map.kernel, weight)
    parameters = {name: getattr(settings, name) for name in ("C", "v", "start", "multi_class")}
    if settings.smoothing:  # then "joint" is what repeats the fit, even of two classes
        parameters["multi_class"] = "joint"
        parameters |= {"smoothing": settings.smoothing, "shrinkage": settings.shrinkage}
    parameters["class_weight"] = "balanced" if prepared.options.balanced else None
    parameters["kernel"] = basis.name if basis else "linear"
    if isinstance(basis, Kernel):
        parameters["gamma"] = basis.gamma
    scaler = result.feature_map.scaler or Scaler(np.ones(len(fill)), np.zeros(len(fill)))
    temperature = None if result.choice is None else settings.temperature
    planes = data.classes, weights, as_array(bias), scaler, parameters
    return Model(*planes, fill, data.featurizer, basis, temperature, data.has_tags)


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

    def with_limits(self, model: Model) -> Model:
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
        assessment = self.result.assessment  # only checks tell the accuracy on true labels
        return replace(
            model,
            _confidences=np.quantile(model._confidence(scores[labels >= 0]), LEVELS),
            _thresholds=assessment and Thresholds.of(assessment.curve),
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
