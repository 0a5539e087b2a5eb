"""From encoded rows and the options to a model, by the search that the head's `tune` runs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torch_slide._core.arrays import as_tensor
from torch_slide._core.progress import report
from torch_slide.audit.checked_fit import tune_with_checks
from torch_slide.data.extremes import filled, medians
from torch_slide.data.featurizers import shared_units
from torch_slide.data.training import TrainingData
from torch_slide.kernel import LANDMARKS, KernelFeatures
from torch_slide.model.kernel import Basis
from torch_slide.model.model import Model, scaled
from torch_slide.model.options import Options
from torch_slide.model.training import can_cross_validate, kernel_for, solver_rows
from torch_slide.selection.fitting import Result, fit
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


class Repeats(NamedTuple):
    copies: NDArray[np.intp]  # the training rows that repeat an earlier one
    originals: NDArray[np.intp]  # that one, for each
    leaked: NDArray[np.intp]  # the test rows that repeat a training row


@dataclass(frozen=True)
class Training:
    """The task that the rows pose, and the plan of the search."""

    data: TrainingData
    options: Options
    fill: NDArray[np.float64]
    task: Task
    plan: Plan

    @classmethod
    def of(cls, data: TrainingData, options: Options) -> "Training":
        fill, y = medians(data.train.X), data.train.y
        X = filled(data.train.X, fill)
        plan = _plan(data, options)
        if isinstance(X, np.ndarray) and not plan.exact and _may_be_single(X, plan.kernel):
            X = X.astype(np.float32, copy=False)
        features = _matrix(X, options.device)
        labels = torch.tensor(y, device=features.device)
        outputs = 1 if len(data.classes) == 2 and not data.has_tags else len(data.classes)
        layer = outputs, "balanced" if options.balanced else None, True, Shards()
        unlabelled = labels < 0 if (y < 0).any() else None
        task = Task.pose(features, labels, None, *layer, tags=data.has_tags, unlabelled=unlabelled)
        return cls(data, options, fill, task, plan)

    def repeats(self) -> Repeats:
        """By the rule with which the search keeps copies in one fold."""
        report("Looking for repeated rows", None)
        data, scaler = self.data, self.task.scaler(self.plan.scaling(self.task), self.plan.units)
        X = self.task.scaled_by(scaler).X
        own = sketch(X).cpu().numpy()
        widest = copy_limit(X, own, len(own))
        first = group_repeats(own, widest, None if data.has_tags else data.train.y)
        copies, leaked = np.flatnonzero(first != np.arange(len(own))), np.arange(0)
        if data.test is not None:
            test = filled(data.test.X, self.fill)
            test = _matrix(test if scaler is None else scaled(test, scaler), self.options.device)
            both = np.concatenate([own, sketch(test).cpu().numpy()])
            leaked = np.flatnonzero(group_repeats(both, widest, None)[len(own) :] < len(own))
        return Repeats(copies, first[copies], leaked)

    def solve(self, checked: Mapping[int, Any]) -> Result:
        """Choose what the options leave open, calibrate, and solve on all rows."""
        options, plan = self.options, self.plan
        plan.report(0)
        if can_cross_validate(self.data):
            return tune_with_checks(self.task, plan if checked else self._shortened(), checked)
        settings = Given(options.C, options.v, multi_class=options.multi_class).settings()
        view = {name: getattr(plan, name) for name in ("scale", "kernel", "gamma", "units")}
        return fit(self.task, settings, **view, report=plan.report)

    def model(self, result: Result) -> Model:
        """The result with all that it needs to read new rows."""
        settings, kernel = result.settings, result.feature_map.kernel
        parameters = {name: getattr(settings, name) for name in ("C", "v", "start", "multi_class")}
        if settings.smoothing:  # then "joint" is what repeats the fit, even of two classes
            parameters["multi_class"] = "joint"
            parameters |= {"smoothing": settings.smoothing, "shrinkage": settings.shrinkage}
        parameters["class_weight"] = "balanced" if self.options.balanced else None
        parameters["kernel"] = kernel.kernel if kernel else "linear"
        weight, bias = map(_array, result.planes)
        basis, weight = Basis.of(kernel, result.planes[0]) if kernel else (None, weight)
        if isinstance(kernel, KernelFeatures):
            parameters["gamma"] = float(kernel.gamma_)
        data, fill = self.data, self.fill
        scaler = result.feature_map.scaler or Scaler(np.ones(len(fill)), np.zeros(len(fill)))
        temperature = None if result.choice is None else settings.temperature
        planes = data.classes, weight, bias, scaler, parameters
        return Model(*planes, fill, data.featurizer, basis, temperature, data.has_tags)

    def _shortened(self) -> Plan:
        """The plan, with only as many folds as the score needs if there is nothing to choose."""
        plan, rows = self.plan, len(self.data.train.y)
        has_choice = None in (plan.Cs, plan.vs) or (plan.kernel != "linear" and plan.gamma is None)
        if has_choice or not plan.exact or rows <= _ENOUGH_HELD_OUT:
            return plan
        split = split_rows(self.task, plan.cv or 5, plan.groups, plan.seed, exact=True)
        folds = [(np.flatnonzero(a), np.flatnonzero(b)) for a, b in zip(*split[:2], strict=True)]
        enough = math.ceil(len(folds) * _ENOUGH_HELD_OUT / rows)
        return replace(plan, cv=folds[:enough], groups=None)


def _plan(data: TrainingData, options: Options) -> Plan:
    C, v = options.C, options.v
    plan = Plan(
        Cs=None if C is None else [C],
        vs=None if v is None else [v],
        starts=None if None in (C, v) else ["auto"],
        multi_class=options.multi_class,
        cv=options.folds,
        groups=None if data.groups is None else torch.tensor(data.groups),
        seed=options.seed,
        kernel=kernel_for(data, options),
        gamma=options.gamma,
        report=partial(report, "Fitting"),
        units=shared_units(data.featurizer),
    )
    # A C of the paper's problem goes with columns from -1 to 1.
    return replace(plan, scale=options.scale and (plan.exact or "auto"))


def _may_be_single(X: NDArray[Any], kernel: str) -> bool:
    """Whether the rows are many, and single precision keeps the differences in each column."""
    if len(X) * (X.shape[1] if kernel == "linear" else LANDMARKS) < _MANY_NUMBERS:
        return False
    if X.dtype != np.float64:
        return False
    low, high = X.min(0), X.max(0)
    size = np.maximum(high, -low)
    kept = (size < FAR_OFFSET * (high - low)) & (size > 1e-15) | (low == high)
    return bool((kept & (size < 1e15)).all())


def _matrix(X: Any, device: str | None) -> Matrix:
    if isinstance(X := solver_rows(X), list):
        return as_matrix(X, torch.empty(0, device=device).device)
    return as_tensor(X, device)


def _array(tensor: torch.Tensor) -> NDArray[Any]:
    return tensor.cpu().double().numpy()
