"""A task in, one result out. Every entry point calls ``fit_or_tune`` or ``tune``."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_slide._core.progress import Report, between, silent
from torch_slide.selection.calibration import first_not_behind
from torch_slide.selection.choice import Choice
from torch_slide.selection.columns import Scale
from torch_slide.selection.diagnostics import warn_of_result
from torch_slide.selection.extremes import OVERRULING, Trimmed, is_bounded
from torch_slide.selection.feature_maps import FeatureMap
from torch_slide.selection.folds import sample_size, whole_seed
from torch_slide.selection.plan import Given, Plan
from torch_slide.selection.scaling import Units
from torch_slide.selection.search import search
from torch_slide.selection.solving import solve_task
from torch_slide.selection.task import Planes, Settings, Task, times
from torch_slide.selection.tuning import Tuning
from torch_slide.selection.unlabelled import blend_with_guesses, can_help
from torch_slide.solver import Solution
from torch_slide.solver.matrix.precision import full_products, no_autocast

# The fields of Settings that a search chooses.
CHOSEN = "C", "v", "start", "method", "multi_class", "smoothing", "shrinkage", "temperature"
# A search takes about as long as this many solves on its sample, which tells how far the work is.
SEARCH_SOLVES = 4


@dataclass(frozen=True)
class Result:
    """A model of all rows, and how it came about."""

    task: Task  # the rows as given
    feature_map: FeatureMap
    settings: Settings
    solution: Solution  # for the mapped rows, before the temperature
    choice: Choice | None  # None if nothing was searched
    scale: Scale = False  # how the feature map's scaler was made, if it has one
    assessment: Any = None  # only with checked rows; the task then has the new labels
    trust: float = 0.0  # the share of the model that comes from unlabelled rows

    @property
    def planes(self) -> tuple[Tensor, Tensor]:
        """The solution's weights ``(outputs, n)`` and biases ``(outputs,)``."""
        return torch.atleast_2d(self.solution.weight), torch.atleast_1d(self.solution.bias)

    def unscaled(self) -> tuple[Tensor, Tensor]:
        """The planes of the rows as given, or of the kernel's features."""
        return self.feature_map.unscaled(*self.planes)

    def calibrated(self) -> tuple[Tensor, Tensor]:
        """The :meth:`unscaled` planes times the temperature: their scores are logits."""
        return times(self.unscaled(), self.settings.temperature)

    @property
    def params(self) -> dict[str, Any]:
        """What a search chooses, as arguments of the head."""
        scaled = self.feature_map.scaler is not None or self.scale == "robust"
        scale = {"scale": self.scale} if scaled else {}
        return {name: getattr(self.settings, name) for name in CHOSEN} | scale

    def tuning(self) -> Tuning:
        """The record of the search that a head keeps."""
        assert self.choice is not None
        table, settings, task = self.choice.table, self.settings, self.task
        temperature = self.choice.settings.temperature  # that of the folds' models
        features, scores = self.feature_map, table.fold_scores[table.best[0]]
        chosen = float(settings.C), float(settings.v), table.score, settings.temperature
        found = self.params, self.assessment, self.trust
        tuning = Tuning(table.Cs, table.vs, scores, *chosen, scores.new_empty(0), *found)

        def out_of_fold() -> Tensor:
            logits = table.models.out_of_fold(features.unscaled_rows(task))
            return logits.mul_(temperature)

        size = task.X.shape[0] * task.outputs
        return tuning.defer("out_of_fold", size, out_of_fold, task.fingerprint)


def fit_or_tune(task: Task, given: Given, **options: Any) -> Result:
    """With a C, solve the problem that is posed. With none, search for whatever is not given.

    ``options`` are further fields of the search's :class:`Plan`, such as ``cv`` and ``report``.
    """
    given.check(task.bias)
    if (plan := given.plan(task, **options)) is None:
        shared = {name: options[name] for name in ("units", "report") if name in options}
        view = {"scale": given.scale or False, "kernel": given.kernel, "gamma": given.gamma}
        return fit(task, given.settings(), **view, **shared)  # type: ignore[arg-type]
    result = tune(task, plan)
    if given.temperature is None:
        return result
    return replace(result, settings=result.settings._replace(temperature=given.temperature))


@torch.no_grad()
def fit(
    task: Task,
    settings: Settings,
    *,
    scale: Scale = False,
    kernel: str = "linear",
    gamma: float | None = None,
    units: Units = (),
    report: Report = silent,
) -> Result:
    """Solve the problem that ``settings`` pose."""
    task = task.on_able_device()
    task.require_classes()
    used, robust = task, scale == "robust"
    if robust or not is_bounded(task):
        trimmed = Trimmed.of(task, robust, units)
        used = trimmed.used
        if settings.warn:
            trimmed.warn()
    kernel = "linear" if kernel == "auto" else kernel
    features = FeatureMap.fit(used, "auto" if robust else scale, kernel, gamma, units)
    return replace(_solve(used, features, settings, None, report), task=task, scale=scale)


@torch.no_grad()
def tune(task: Task, plan: Plan) -> Result:
    """Choose the problem on held-out folds, and solve it on all rows."""
    task = task.on_able_device()
    searched = SEARCH_SOLVES * min(1, sample_size(task) / max(1, task.X.shape[0]))
    share = searched / (searched + 1)
    report, seed = between(plan.report, share, 1), whole_seed(plan.seed)
    plan = replace(plan, seed=seed, scale="auto" if plan.scale == "robust" else plan.scale)
    if isinstance(plan.cv, Iterator):  # there may be two searches
        plan = replace(plan, cv=list(plan.cv))
    task.require_fittable()
    scale = plan.checked().scaling(task)
    may_leave_out = scale == "auto" and plan.kernel == "linear"
    trimmed = Trimmed.of(task, may_leave_out, plan.units)
    choice = search(trimmed.used, replace(plan, report=between(plan.report, 0, share)))
    if not trimmed.is_negligible:
        # That search never saw the rows left out, which may be most of a rare class.
        whole = search(task, replace(plan, report=silent))
        scores = [each.table.models.out_of_fold(task) for each in (choice, whole)]
        if first_not_behind(task, scores, OVERRULING):
            trimmed, choice = trimmed._replace(used=task), whole
    if plan.settings.warn:
        trimmed.warn()
    used = trimmed.used
    scale = scale if used is task else "robust"
    return replace(_solve_choice(used, choice, seed, report), task=task, scale=scale)


def _solve_choice(task: Task, choice: Choice, seed: int, report: Report) -> Result:
    """The chosen model of all rows. Unlabelled ones take part as far as held-out labels agree."""
    features = choice.feature_map
    if not can_help(task, choice):
        return _solve(task, features, choice.settings, choice, report)
    rows = task.row_weights.cpu().nonzero()[:, 0]
    labelled = choice._replace(split=choice.split.select(rows))
    alone = _solve(task.select(rows), features, choice.settings, labelled, silent)
    with no_autocast(task.X.device), full_products():
        blend = blend_with_guesses(task, choice, alone.planes, seed)
    solution = _of_all_rows(alone.solution, blend.planes, rows, task.X.shape[0])
    report(1)
    return Result(task, features, blend.choice.settings, solution, blend.choice, trust=blend.trust)


def _of_all_rows(solution: Solution, planes: Planes, rows: Tensor, m: int) -> Solution:
    """The ``solution`` of some of m ``rows``, with other planes. The other rows play no part."""

    def padded(name: str) -> Tensor:
        values = getattr(solution, name)
        return values.new_zeros(*values.shape[:-1], m).index_copy_(
            -1, rows.to(values.device), values
        )

    weight, bias = planes[0].view_as(solution.weight), planes[1].view_as(solution.bias)
    masks = {name: padded(name) for name in ("support_mask", "outlier_mask")}
    whole = replace(solution, weight=weight, bias=bias, multipliers=bias, **masks)
    return whole.defer("multipliers", m * bias.numel(), lambda: padded("multipliers"))


def _solve(
    task: Task, features: FeatureMap, settings: Settings, choice: Choice | None, report: Report
) -> Result:
    mapped = features.apply(task)
    result = Result(task, features, settings, solve_task(mapped, settings, report), choice)
    if choice is not None and settings.smoothing:
        temperature = settings.temperature / _growth(mapped, result, choice)
        result = replace(result, settings=settings._replace(temperature=temperature))
    if settings.warn:
        warn_of_result(mapped, result.planes, settings, choice)
    report(1)
    return result


def _growth(mapped: Task, result: Result, choice: Choice) -> float:
    """How much wider the model's scores spread than those of the folds, which were calibrated.

    The folds stop short of convergence, and with a narrow v the weights grow until the end.
    """
    basis, weight = mapped.basis, result.planes[0]
    folds = result.feature_map.scaled(*choice.table.models[:2])[0]
    weights = torch.cat([weight[None], folds.to(weight)])
    with no_autocast(weight.device):
        theta = basis.from_planes(weights, torch.zeros_like(weights[..., 0]))
        spreads = (theta.square() * basis.squares)[..., :-1].sum((1, 2)).sqrt()
    growth = float(spreads[0] / spreads[1:].mean())
    return growth if 0 < growth < math.inf else 1.0
