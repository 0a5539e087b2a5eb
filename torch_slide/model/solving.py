"""From the user's rows and options to a model, by the search that the head's `tune` runs."""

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
from torch_slide.data import Scaler
from torch_slide.data._scaling import scaled
from torch_slide.data.featurizers import filled
from torch_slide.data.training import TrainingData
from torch_slide.kernel import LANDMARKS, KernelFeatures
from torch_slide.model.kernel import Kernel
from torch_slide.model.model import Model
from torch_slide.model.options import Options
from torch_slide.model.training import can_cross_validate, solver_features, solver_rows
from torch_slide.selection.fitting import Result, fit, tune
from torch_slide.selection.folds import split_rows
from torch_slide.selection.plan import Plan
from torch_slide.selection.repeats import copy_limit, group_repeats, sketch
from torch_slide.selection.sources import as_matrix
from torch_slide.selection.task import Settings, Task
from torch_slide.solver.matrix.blocks import Matrix
from torch_slide.solver.matrix.shards import Shards

# With nothing to choose, folds are held out only until this many rows are scored. That pins the
# accuracy to about 2 points, and is enough to calibrate.
_ENOUGH_HELD_OUT = 2000
# From this size the default search runs in float32: faster, and enough for scaled columns.
_MANY_NUMBERS = 2**20


class Repeats(NamedTuple):
    copies: NDArray[np.intp]  # the training rows that repeat an earlier one
    originals: NDArray[np.intp]  # that one, for each
    leaked: NDArray[np.intp]  # the test rows that repeat a training row


def count_repeats(X: Matrix, labels: NDArray[np.intp] | None, test: Matrix | None) -> Repeats:
    """By the rule with which the search keeps copies in one fold."""
    own = sketch(X).cpu().numpy()
    widest = copy_limit(X, own, len(own))
    first = group_repeats(own, widest, labels)
    copies, leaked = np.flatnonzero(first != np.arange(len(own))), np.arange(0)
    if test is not None:
        both = np.concatenate([own, sketch(test).cpu().numpy()])
        leaked = np.flatnonzero(group_repeats(both, widest, None)[len(own) :] < len(own))
    return Repeats(copies, first[copies], leaked)


@dataclass(frozen=True)
class Training:
    """The rows as the solver takes them, and how they were made so."""

    data: TrainingData
    options: Options
    task: Task
    fill: NDArray[np.float64]
    scaler: Scaler

    @classmethod
    def of(cls, data: TrainingData, options: Options) -> "Training":
        X, fill, scaler = solver_features(data, options)
        if isinstance(X, np.ndarray) and scaler.offset.any() and options.C is options.v is None:
            width = X.shape[1] if options.kernel == "linear" else LANDMARKS
            X = X.astype(np.float32) if len(X) * width >= _MANY_NUMBERS else X
        features = _matrix(X, options.device)
        labels = torch.tensor(data.train.y, device=features.device)
        weight = "balanced" if options.balanced else None
        if data.has_tags:
            layer = len(data.classes), weight, True
            task = Task.pose(features, labels, None, *layer, Shards(), tags=True)
        else:
            task = Task.of_classes(features, labels, None, weight, bias=True)
        return cls(data, options, task, fill, scaler)

    def repeats(self) -> Repeats:
        report("Looking for repeated rows", None)
        data, test = self.data, None
        if data.test is not None:
            X = scaled(filled(data.test.X, self.fill), self.scaler)
            test = _matrix(solver_rows(X), self.options.device)
        return count_repeats(self.task.X, None if data.has_tags else data.train.y, test)

    def solve(self, checked: Mapping[int, Any]) -> Result:
        """Choose what the options leave open, calibrate, and solve on all rows."""
        options, progress = self.options, partial(report, "Fitting")
        progress(0)
        if can_cross_validate(self.data):
            return tune(self.task, self._plan(bool(checked)), checked)
        settings = Settings(options.C, options.v, multi_class=options.multi_class or "ovr")
        kernel = "linear" if options.kernel == "auto" else options.kernel
        return fit(self.task, settings, kernel=kernel, gamma=options.gamma, report=progress)

    def model(self, result: Result) -> Model:
        """The result with all that it needs to read new rows."""
        settings, kernel = result.settings, result.feature_map.kernel
        parameters = {name: getattr(settings, name) for name in ("C", "v", "start", "multi_class")}
        if settings.smoothing:  # then "joint" is what repeats the fit, even of two classes
            parameters["multi_class"] = "joint"
            parameters |= {"smoothing": settings.smoothing, "shrinkage": settings.shrinkage}
        parameters["class_weight"] = "balanced" if self.options.balanced else None
        parameters["kernel"] = kernel.kernel if kernel else "linear"
        weight, bias = map(_array, result.unscaled())
        if kernel is not None:
            parameters["gamma"], weight = float(kernel.gamma_), weight @ _array(kernel.whitening).T
        data, temperature = self.data, None if result.choice is None else settings.temperature
        planes = data.classes, weight, bias, self.scaler, parameters
        return Model(
            *planes, self.fill, data.featurizer, _kernel(kernel), temperature, data.has_tags
        )

    def _plan(self, has_checks: bool) -> Plan:
        options, groups, rows = self.options, self.data.groups, len(self.data.train.y)
        C, v = options.C, options.v
        plan = Plan(
            Cs=None if C is None else [C],
            vs=None if v is None else [v],
            starts=None if None in (C, v) else ["auto"],
            multi_class=options.multi_class,
            cv=options.folds,
            groups=None if groups is None else torch.tensor(groups),
            seed=options.seed,
            kernel=options.kernel,
            gamma=options.gamma,
            report=partial(report, "Fitting"),
        )
        has_choice = None in (C, v) or (options.kernel != "linear" and options.gamma is None)
        if has_choice or has_checks or not plan.exact or rows <= _ENOUGH_HELD_OUT:
            return plan
        split = split_rows(self.task, options.folds or 5, plan.groups, plan.seed, exact=True)
        folds = [(np.flatnonzero(a), np.flatnonzero(b)) for a, b in zip(*split[:2], strict=True)]
        enough = math.ceil(len(folds) * _ENOUGH_HELD_OUT / rows)
        return replace(plan, cv=folds[:enough], groups=None)


def _matrix(X: Any, device: str | None) -> Matrix:
    if isinstance(X, list):
        return as_matrix(X, torch.empty(0, device=device).device)
    return as_tensor(X, device)


def _kernel(features: KernelFeatures | None) -> Kernel | None:
    if features is None:
        return None
    arrays = map(_array, (features.mean, features.inverse_std, features.landmarks))
    return Kernel(features.kernel, float(features.gamma_), *arrays)


def _array(tensor: torch.Tensor) -> NDArray[Any]:
    return tensor.cpu().double().numpy()
