"""The one search, which the head, the estimator, the audit, Lightning and the command all use."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from torch_slide._core.progress import between
from torch_slide.kernel import KernelFeatures
from torch_slide.selection.calibration import calibrate
from torch_slide.selection.choice import Choice, ScoreTable
from torch_slide.selection.curve import CurveFeatures
from torch_slide.selection.feature_maps import FeatureMap
from torch_slide.selection.folds import split_rows
from torch_slide.selection.grid import search_grid
from torch_slide.selection.path import search_path
from torch_slide.selection.plan import Plan
from torch_slide.selection.scoring import against_guessing, standard_error
from torch_slide.selection.solving import in_memory
from torch_slide.selection.task import Task
from torch_slide.solver.matrix.blocks import BLOCK
from torch_slide.solver.matrix.precision import full_products, no_autocast

# The kernel's widths to try after the default gamma, as multiples of it.
GAMMAS = (0.5, 2.0)
# A table's curve must get this many more rows right than the plane. Little is asked, since it gains
# more than a plane from the rows that were held out.
CURVE_ROWS = 2
# A search prefers the most shrunk of the models within a few standard errors of the best. Shrinking
# a curve blurs it, so there the errors count only this much.
CURVE_CAUTION = 1 / 3
# Sparse rows with more columns than this are text or the like, where a plane is enough.
WIDE_SPARSE = 2048
# The temperature is one number. It is read from a block of scores, but from this many rows or more.
CALIBRATION_ROWS = 2000


@torch.no_grad()
def search(task: Task, plan: Plan) -> Choice:
    """Choose the feature map, the problem and the temperature on held-out folds."""
    plan = plan.checked()
    task.require_fittable()
    task = in_memory(task) if plan.exact else task
    cv = (5 if plan.exact else 3) if plan.cv is None else plan.cv
    with no_autocast(task.X.device), full_products():
        plan = replace(plan, scale=plan.scaling(task))
        maps = list(_feature_maps(task, plan))
        # Copies are looked for in the scaled rows, since one large column makes all rows alike.
        rows_seen = task if plan.exact else task.scaled_by(maps[0].scaler)
        split = split_rows(rows_seen, cv, plan.groups, plan.seed, exact=plan.exact)
        sample, sample_split = split.sampled(task)

        used, counted = sample.counted_rows, task.counted_rows
        tables, best = [], 0
        for number, features in enumerate(maps):
            report = between(plan.report, number / len(maps), (number + 1) / len(maps))
            part = replace(plan, scale=features.scaler is not None, report=report)
            if plan.exact:  # it scales each fold by the fold's own rows
                table = search_grid(features.unscaled_rows(sample), sample_split, part)
            else:
                is_curve = isinstance(features.kernel, CurveFeatures)
                share = used / counted * (CURVE_CAUTION**2 if is_curve else 1)
                part = replace(part, costs=plan.curve_costs) if is_curve else part
                table = search_path(features.apply(sample), sample_split, part, share)
                table = table._replace(models=table.models.unscaled(features))
            tables.append(table)
            report(1)
            if _is_better(table, tables[best], maps[best], plan, used):
                best = number
        features, table = maps[best], tables[best]

        stride = int(max(1, min(used * task.outputs // BLOCK, used // CALIBRATION_ROWS)))
        rows = torch.arange(0, sample.X.shape[0], stride, device="cpu")
        some = sample if stride == 1 else sample.select(rows)
        models = table.models._replace(test=sample_split.test[:, ::stride])
        scores = models.out_of_fold(features.unscaled_rows(some))
        settings = table.settings._replace(temperature=calibrate(some, scores))
        evidence = against_guessing(some, scores, sample_split.groups[::stride])
    table = table._replace(models=table.models._replace(test=split.test))
    return Choice(settings, features, table, tables, split, *evidence)


def _is_better(
    table: ScoreTable, best: ScoreTable, of_best: FeatureMap, plan: Plan, rows: float
) -> bool:
    """A plane is quicker and can be read, so a kernel or a curve needs a lead to replace it."""
    lead = table.criterion - best.criterion
    if of_best.kernel is not None or callable(plan.scoring):
        return lead > 0
    if plan.kernel != "curve":
        return lead > standard_error(best.score, rows)
    # A curve levels off, which the smoothed accuracy rewards even if no more rows are right.
    return lead > 0 and table.score - best.score > CURVE_ROWS / rows


def _feature_maps(task: Task, plan: Plan) -> Iterator[FeatureMap]:
    if plan.kernel in ("linear", "auto", "curve"):
        yield FeatureMap.fit(task, plan.scale or False, "linear", None, plan.units)
        if plan.kernel == "curve":
            if (curve := CurveFeatures.fit(task)) is not None:
                yield FeatureMap(kernel=curve)
            return
        wide = task.X.layout != torch.strided and task.X.shape[1] > WIDE_SPARSE
        if plan.kernel == "linear" or wide:
            return
    kernel = "rbf" if plan.kernel == "auto" else plan.kernel
    yield (first := FeatureMap.fit(task, False, kernel, plan.gamma))
    assert isinstance(first.kernel, KernelFeatures)
    for factor in GAMMAS if plan.gamma is None else ():
        yield FeatureMap.fit(task, False, kernel, factor * float(first.kernel.gamma_))
