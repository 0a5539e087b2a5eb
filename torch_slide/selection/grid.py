"""The exact search: a one-vs-rest solve for every fold and every point of a given grid."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_slide._core.classes import ABSENT
from torch_slide._core.progress import silent
from torch_slide._core.validation import require
from torch_slide.selection.choice import FoldModels, ScoreTable, best_of
from torch_slide.selection.columns import scaled, scaler_of
from torch_slide.selection.feature_maps import FeatureMap
from torch_slide.selection.folds import Split
from torch_slide.selection.plan import Plan
from torch_slide.selection.scoring import score_fold
from torch_slide.selection.task import Task, plane_scores
from torch_slide.solver.api import solve_inputs
from torch_slide.solver.inputs import gather
from torch_slide.solver.matrix.blocks import read
from torch_slide.solver.matrix.precision import precise_dtype

# The axes that the caller leaves out.
CS, VS, STARTS = tuple(2.0**k for k in range(-7, 6, 2)), (0.5, 1.0, 2.0), ("hinge", "ridge")
# The elements that the models and the scaled copies of X in one batch may hold.
BATCH_ELEMENTS = 2**21
# From this many rows, in all and for each feature, a warm start from the next wider v predicts
# about as a cold solve does. With fewer there are many valleys, and it would stay in another one.
WARM_ROWS, WARM_ROWS_PER_FEATURE = 5000, 100
# No wider slide is a start: it may end at a constant classifier, which no warm start leaves.
WARM_V = 1.0
# The gaps at which a fold's solve stops unless `tol` is given; smaller ones change few predictions.
COLD_TOL, WARM_TOL = 1e-3, 1e-2


def search_grid(task: Task, split: Split, plan: Plan) -> ScoreTable:
    """Score every point. A fold's held-out rows shape nothing in its models."""
    Cs, vs, starts = tuple(plan.Cs or CS), tuple(plan.vs or VS), tuple(plan.starts or STARTS)
    table, models = _table(task, split, plan, Cs, vs, starts)
    cold = np.full(table.shape[:3], True)
    if _starts_warm(task):
        cold[:, :-1] = np.array(vs)[1:, None] > WARM_V
    plan = replace(plan, report=silent)
    while True:
        s, k, c = best = best_of(table)
        if table[..., 0].numel() == 1:
            break
        unscored = replace(plan, scoring=None) if cold[best] else plan  # only its models are needed
        again, models = _table(task, split, unscored, [Cs[c]], [vs[k]], [starts[s]])
        # A warm start can stay in a good valley that the cold refit would not find. If cold solves
        # fall short by more than a standard error, their scores stand and the choice is made again.
        error = table[best].std(correction=0) / again.numel() ** 0.5
        if cold[best] or again.mean() >= table[best].mean() - error:
            break
        table[best], cold[best] = again[0, 0, 0], True
    settings = plan.settings._replace(C=Cs[c], v=vs[k], start=starts[s], multi_class="ovr")
    return ScoreTable(Cs, vs, starts, table, table, best, settings, models)


def _starts_warm(task: Task) -> bool:
    rows = int(task.sample_weight.count_nonzero())
    return rows >= max(WARM_ROWS, WARM_ROWS_PER_FEATURE * task.X.shape[1])


def _table(
    task: Task,
    split: Split,
    plan: Plan,
    Cs: Sequence[float],
    vs: Sequence[float],
    starts: Sequence[str],
) -> tuple[Tensor, FoldModels]:
    """The folds' scores, `(starts, vs, Cs, folds)`, and their models at the last point."""
    # Chains run down in v, as a cold solve's own stages do. Along C they drift for many more steps.
    points = np.array([[(C, v) for C in Cs] for v in reversed(vs)])
    if not _starts_warm(task):
        points = points.reshape(1, -1, 2)
    shape = len(starts), *points.shape[:2], len(split.test)
    table = torch.empty(shape, dtype=torch.float64, device="cpu")
    tests, planes = [rows.to(task.X.device) for rows in split.held_out()], {}
    for place, scores, last in _solves(task, split, plan, points, starts):
        rows, planes[place[-1]] = tests[place[-1]], last
        labels, weights = task.labels[0, rows], task.sample_weight[0, rows]
        table[place] = score_fold(plan.scoring, scores, labels, weights)
    require(table.isfinite(), "the scoring gave NaN or infinity; does a fold lack a class?")
    weight, bias = (torch.stack(part) for part in zip(*planes.values(), strict=True))
    models = FoldModels(weight, bias, split.test)
    return table.view(len(starts), len(vs), len(Cs), -1).flip(1), models


def _solves(
    task: Task, split: Split, plan: Plan, points: np.ndarray, starts: Sequence[str]
) -> Iterator[tuple[tuple[int, int, slice, int], Tensor, tuple[Tensor, Tensor]]]:
    """Solve `points (steps, chains, 2)` of (C, v), each step from the one before it if v allows.

    Yields a batch's (start, step, chains, fold), the held-out rows' scores, and the planes of the
    last chain for the rows as given.
    """
    steps, chains, _ = points.shape
    tests, targets, settings = split.held_out(), task.targets, plan.settings
    fold_slices, chain_slices = _batches(task, bool(plan.scale), len(tests), chains)
    done, total = 0, len(tests) * len(starts) * steps * chains
    for some in fold_slices:
        weights = split.train[some, None].to(task.sample_weight) * task.sample_weight
        X, maps = read(task.X), [FeatureMap()] * len(weights)
        if plan.scale:
            scalers = [scaler_of(X, True, own[0] > 0, bias=task.bias) for own in weights]
            maps = list(map(FeatureMap, scalers))
            copies = [X if each is None else read(scaled(X, each)) for each in scalers]
            X = torch.stack(copies) if X.layout == torch.strided else copies[0]
        weights = task.weighed(weights)[:, None]
        absent = ~(targets & (weights > 0)).any(-1)
        for (s, start), part in itertools.product(enumerate(starts), chain_slices):
            init = None
            for step, pairs in enumerate(points[:, part]):
                tol = settings.tol or (COLD_TOL if init is None else WARM_TOL)
                options = settings._replace(start=start, tol=tol, warn=False).options(task.bias)
                C, v = torch.tensor(pairs, dtype=precise_dtype(X.device), device=X.device).split(
                    1, 1
                )
                batched = X if X.dim() == 2 else X[:, None, None]
                inputs = gather(batched, targets, C, v, settings.eps, weights, init)
                solution = solve_inputs(inputs, options, task.shards)  # (folds, chains, outputs)
                init = solution if pairs[0, 1] <= WARM_V else None
                bias = solution.bias.masked_fill(absent, ABSENT)
                for f, rows in enumerate(tests[some]):
                    held_out, weight = read(X if X.dim() == 2 else X[f], rows), solution.weight[f]
                    scores = plane_scores(held_out, weight.flatten(0, 1), bias[f].flatten())
                    scores = scores.unflatten(1, (len(pairs), -1)).transpose(0, 1)
                    yield (
                        (s, step, part, some.start + f),
                        scores,
                        maps[f].unscaled(weight[-1], bias[f, -1]),
                    )
                done += len(weights) * len(pairs)
                plan.report(done / total)


def _batches(task: Task, scale: bool, folds: int, points: int) -> tuple[list[slice], list[slice]]:
    """The folds and the points that are solved together, within the memory budget."""
    m, n = task.X.shape
    each = task.outputs * (m + n)
    together = BATCH_ELEMENTS // (points * each + scale * m * n)
    if scale and task.X.layout != torch.strided:
        together = 1  # a batch shares one sparse matrix

    def slices(count: int, size: int) -> list[slice]:
        return [slice(first, first + max(1, size)) for first in range(0, count, max(1, size))]

    return slices(folds, together), slices(points, BATCH_ELEMENTS // each)
