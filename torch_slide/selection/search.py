"""The one search, which the head, the estimator, the audit, Lightning and the command all call."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_slide._core.checks import require
from torch_slide._task import Settings, Task
from torch_slide.kernel import KernelFeatures
from torch_slide.selection.calibration import Calibration, calibrate, mean_gap
from torch_slide.selection.cautions import fit_with_cautions, warn_of_collapse
from torch_slide.selection.dealing import Deal, deal, strata
from torch_slide.selection.folds import Folds, Split, make_folds
from torch_slide.selection.grid import search_grid
from torch_slide.selection.path import search_path
from torch_slide.selection.plan import Plan, Table
from torch_slide.selection.progress import part_of
from torch_slide.selection.scoring import standard_error
from torch_slide.selection.tuning import Tuning
from torch_slide.selection.views import Model, fit_lift, lifted, scaled
from torch_slide.solver.matrix.precision import full_products, no_autocast

if TYPE_CHECKING:
    from torch_slide.data import Scaler

# The widths to try, as multiples of the default gamma.
GAMMAS = (0.5, 1.0, 2.0)
# The last solve sees more rows than a fold does, and may be this much more confident.
EARNED = 1.05
# Sparse rows with more columns than this are text or the like, where a plane is enough.
WIDE_SPARSE = 2048


@dataclass(frozen=True)
class Search:
    """A finished choice. The last fit, and what else is read from it, is computed on demand."""

    plan: Plan
    table: Table
    tables: list[Table]  # of every view that was tried
    given: Task
    split: Split
    # What the table was made from: all rows or a sample of them, in the chosen view.
    sample: Task
    sample_split: Split
    scaler: "Scaler | None"
    lift: KernelFeatures | None

    @property
    def settings(self) -> Settings:
        table, (s, v, c) = self.table, self.table.best
        return self.plan.settings._replace(
            C=table.Cs[c], v=table.vs[v], start=table.starts[s], multi_class=table.multi_class
        )

    @property
    def score(self) -> float:
        """The choice's mean held-out score."""
        return float(self.table.fold_scores[self.table.best].mean())

    @cached_property
    def task(self) -> Task:
        """All rows, in the chosen view."""
        if self.sample_split is self.split:
            return self.sample
        return self.given if self.lift is None else lifted(self.given, self.lift)

    @cached_property
    def held_out(self) -> Tensor:
        """``(m, outputs)``: each row's scores by a model that did not see it, or else NaN."""
        return self.table.held_out(self.task, self.split)

    @cached_property
    def calibration(self) -> Calibration:
        whole = self.sample_split is self.split
        scores = self.held_out if whole else self.table.held_out(self.sample, self.sample_split)
        with no_autocast(scores.device):
            return calibrate(self.sample, scores)

    def fit(self) -> Model:
        """Solve at the choice on all rows, once."""
        return self._model

    @cached_property
    def _model(self) -> Model:
        solution = fit_with_cautions(self.task, self.settings)
        if self.settings.warn and not self.plan.exact and self.plan.scoring is None:
            warn_of_collapse(self.sample, solution, self.score)
        return Model(solution, self.scaler, self.lift)

    @property
    def temperature(self) -> float:
        """The factor that makes logits of the model's scores."""
        if self.table.length is None:
            return self.calibration.temperature
        if self.sample.basis.variance == 0:  # the biases are then arbitrary, and say nothing
            return 0.01
        # The last solve has larger scores than the folds' rough ones. The length overstates
        # the growth if the weights grew where X hardly varies; the gap does if they overfit.
        solution = self.fit().solution
        gap = mean_gap(self.sample, self.sample.scores(solution.weight, solution.bias))
        wider, longer = gap / self.calibration.gap, solution.weight.norm() / self.table.length
        growth = float(wider.fmin(longer.nan_to_num(1).clamp(min=1)))
        return self.calibration.temperature * (EARNED / growth if 0 < growth < math.inf else 1)

    @property
    def tuning(self) -> Tuning:
        table, (s, v, c) = self.table, self.table.best
        choice = table.Cs[c], table.vs[v], self.score, self.temperature
        logits = self.calibration.temperature * self.held_out
        return Tuning(table.Cs, table.vs, table.fold_scores[s], *choice, logits)


@torch.no_grad()
def search(task: Task, plan: Plan) -> Search:
    """Choose the view, C, v and the start on held-out folds."""
    plan = plan.checked()
    task.require_fittable()
    split, multiples = _folds(task, plan)
    lifts = list(_lifts(task, plan))
    best, tables = None, []
    for number, lift in enumerate(lifts):
        given, scaler = scaled(task) if lift is None and plan.scale else (task, None)
        sample, sample_split = given, split
        if multiples is not None:
            rows = multiples.nonzero()[:, 0]
            sample = replace(given, sample_weight=given.sample_weight * multiples).select(rows)
            sample_split = split.select(rows)
        sample = sample if lift is None else lifted(sample, lift)
        report = part_of(plan.report, number, len(lifts))
        part = replace(plan, scale=scaler is not None, report=report)
        with no_autocast(task.X.device), full_products():
            table = (search_grid if plan.exact else search_path)(sample, sample_split, part)
        report(1)
        tables.append(table)
        if best is None or table.merit > best.table.merit + _handicap(best):
            best = Search(plan, table, tables, given, split, sample, sample_split, scaler, lift)
    assert best is not None
    return best


def listed_split(task: Task, cv: Folds, seed: int) -> Split:
    """The caller's own folds, or that many of scikit-learn's ``StratifiedKFold``."""
    counted = (task.sample_weight.sum(0) > 0).cpu().numpy()
    labels = strata(replace(task, class_weight=None)).cpu().numpy()
    return Split.of(make_folds(labels, counted, cv, seed), task.sample_weight)


def _handicap(best: Search) -> float:
    """A plane is quicker and can be read, so a kernel must beat it by a standard error."""
    if best.lift is not None or callable(best.plan.scoring):
        return 0.0
    return standard_error(best.score, best.sample.X.shape[0])


def _folds(task: Task, plan: Plan) -> Deal:
    if isinstance(plan.cv, Integral) and not plan.exact:
        return deal(task, int(plan.cv), plan.groups, plan.seed)
    message = (
        "groups go with a number of folds and no grid; otherwise pass folds that keep each group "
        "together, such as those of GroupKFold"
    )
    require(plan.groups is None, message)
    return Deal(listed_split(task, plan.cv, plan.seed), None)


def _lifts(task: Task, plan: Plan) -> Iterator[KernelFeatures | None]:
    """The kernel features to try; None stands for the columns themselves."""
    if plan.kernel in ("linear", "auto"):
        yield None
        wide = task.X.layout != torch.strided and task.X.shape[1] > WIDE_SPARSE
        if plan.kernel == "linear" or wide:
            return
    kernel = "rbf" if plan.kernel == "auto" else plan.kernel
    yield (first := fit_lift(task, kernel, plan.gamma))
    for factor in GAMMAS:
        if plan.gamma is None and factor != 1:
            yield fit_lift(task, kernel, factor * float(first.gamma_))
