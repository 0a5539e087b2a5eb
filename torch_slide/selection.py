"""Choosing C, v and the start by cross-validation, on tensors."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from rich.console import Console
from rich.progress import Progress
from torch import Tensor

from torch_slide._checks import check_positive, require, resolve_eps
from torch_slide._folds import Fold, Folds, best_point
from torch_slide._problem import Fit, Problem, Training
from torch_slide.solver import Solution

__all__ = ["GridResult", "cross_validate", "out_of_fold_scores"]

_CS = tuple(2.0**k for k in range(-7, 6, 2))
_VS = (0.5, 1.0, 1.5)
_STARTS = ("hinge", "ridge")
# The elements that the problems of one batch may hold in a vector over their rows.
_BATCH_ELEMENTS = 2**20

_Scoring = str | Callable[[Tensor, Tensor, Tensor], float]


@dataclass(frozen=True, eq=False)
class GridResult:
    """The scores of a grid, the best point, and its model fitted on all rows.

    Attributes:
        Cs, vs, starts: The grid; `Cs` and `vs` in increasing order.
        fold_scores: `(starts, vs, Cs, folds)`, on the CPU.
        C, v, start: The point with the best mean score; of tied points, the middle one by C.
        score: Its mean score.
        weight: `(1, n)` for binary labels, else `(K, n)`; for X as it was given, unscaled.
        bias: `(1,)` or `(K,)`.
        solution: The solver's result behind them, on the scaled rows if `scale=True`.
    """

    Cs: tuple[float, ...]
    vs: tuple[float, ...]
    starts: tuple[str, ...]
    fold_scores: Tensor
    C: float
    v: float
    start: str
    score: float
    weight: Tensor
    bias: Tensor
    solution: Solution

    @property
    def mean_scores(self) -> Tensor:
        """`(starts, vs, Cs)`: the mean over the folds."""
        return self.fold_scores.mean(-1)


def cross_validate(
    X: Tensor,
    y: Tensor,
    Cs: Sequence[float] | None = None,
    vs: Sequence[float] | None = None,
    *,
    starts: Sequence[str] | None = None,
    eps: float | None = None,
    cv: Folds = 5,
    seed: int = 0,
    sample_weight: Tensor | None = None,
    class_weight: Tensor | str | None = None,
    bias: bool = True,
    scale: bool = False,
    scoring: _Scoring = "accuracy",
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool = False,
) -> GridResult:
    """Score every point of a grid on held-out folds, then fit the best one on all rows.

    A fold's held-out rows shape nothing in its models: not the scaling, the balanced class
    weights or the warm starts.

    Args:
        X: `(m, n)`, dense or sparse CSR or COO.
        y: `(m,)` binary labels, or class indices from 0 (three or more are one-vs-rest).
        Cs, vs, starts: The values to try; None gives a small default grid.
        cv: A number of stratified folds, or (train, test) row indices.
        seed: Seeds the shuffle into folds.
        sample_weight: `(m,)`; weighs rows in training and in the held-out scores.
        class_weight: `(K,)` or "balanced"; weighs rows in training only.
        scale: Scale the columns to [-1, 1] (sparse ones by their largest magnitude) first.
        scoring: "accuracy", "balanced_accuracy", or `f(scores, class_indices, weights)` of one
            fold's held-out rows, greater for better; scores are `(rows,)` or `(rows, K)`.
        progress: Show a progress bar on standard error.
        eps, bias, tol, max_iter: As in `solve`.
    """
    options = {"eps": eps, "bias": bias, "tol": tol, "max_iter": max_iter}
    problem = Problem.pose(X, y, sample_weight, class_weight, scale=scale, **options)
    return _search(problem, Cs, vs, starts, cv=cv, seed=seed, scoring=scoring, progress=progress)[0]


def out_of_fold_scores(
    X: Tensor,
    y: Tensor,
    C: float = 1.0,
    v: float = 1.0,
    eps: float | None = None,
    *,
    start: str = "auto",
    cv: Folds = 5,
    seed: int = 0,
    sample_weight: Tensor | None = None,
    class_weight: Tensor | str | None = None,
    bias: bool = True,
    scale: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool = False,
) -> Tensor:
    """Each row's decision values, `(m,)` or `(m, K)`, from the model that did not see it.

    The arguments are those of `cross_validate`. Given folds must hold out every row once.
    """
    options = {"eps": eps, "bias": bias, "tol": tol, "max_iter": max_iter}
    problem = Problem.pose(X, y, sample_weight, class_weight, scale=scale, **options)
    folds = problem.folds(cv, seed)
    held_out = np.sort(np.concatenate([test for _, test in folds]))
    require(np.array_equal(held_out, np.arange(len(y))), "cv must hold out every row exactly once")
    result = problem.weights.new_empty(len(y), problem.planes)
    for _, rows, scores in _held_out(problem, folds, (C,), (v,), (start,), progress):
        result[rows] = scores[0]
    return result.squeeze(1)


def _search(
    problem: Problem,
    Cs: Any,
    vs: Any,
    starts: Sequence[str] | None,
    *,
    cv: Folds,
    seed: int,
    scoring: _Scoring,
    progress: bool,
) -> tuple[GridResult, Fit]:
    Cs, vs = _axis("Cs", Cs, _CS), _axis("vs", vs, _VS)
    starts = _STARTS if starts is None else tuple(dict.fromkeys(map(str, starts)))
    known = starts != () and set(starts) <= {"auto", "hinge", "ridge"}
    require(known, "starts must list some of 'auto', 'hinge' and 'ridge'", starts)
    resolve_eps(vs[0], problem.options["eps"])
    known = callable(scoring) or scoring in ("accuracy", "balanced_accuracy")
    require(known, "scoring must be 'accuracy', 'balanced_accuracy' or a function", scoring)
    folds = problem.folds(cv, seed)

    table = torch.empty(len(starts), len(vs), len(Cs), len(folds), dtype=torch.float64)
    for place, rows, scores in _held_out(problem, folds, Cs, vs, starts, progress):
        table[place] = _score(scoring, scores, problem.labels[rows], problem.weights[rows])
    require(table.isfinite(), "the scoring gave NaN or infinity; does a fold lack a class?")

    mean = table.mean(-1).numpy().T
    c, k, s = np.unravel_index(best_point(mean), mean.shape)
    fit = problem.fit(Cs[c], vs[k], starts[s])
    weight, bias = (torch.from_numpy(part).to(problem.weights) for part in fit.raw_planes())
    choice = Cs[c], vs[k], starts[s], float(mean[c, k, s])
    return GridResult(Cs, vs, starts, table, *choice, weight, bias, fit.solution), fit


def _axis(name: str, values: Any, default: tuple[float, ...]) -> tuple[float, ...]:
    if values is None:
        return default
    require(np.iterable(values) and len(values) > 0, f"{name} must list one value or more", values)
    for value in values:
        check_positive(f"each of {name}", float(value))
    return tuple(sorted({float(value) for value in values}))


def _held_out(
    problem: Problem,
    folds: list[Fold],
    Cs: Sequence[float],
    vs: Sequence[float],
    starts: Sequence[str],
    progress: bool,
) -> Iterator[tuple[tuple[int, slice, int, int], Tensor, Tensor]]:
    """For each batch of models: its (start, vs, C, fold), the held-out rows and their scores."""
    fold_slices, v_slices = _batches(problem, len(folds), len(vs))
    with Progress(console=Console(stderr=True), disable=not progress) as bar:
        total = len(folds) * len(starts) * len(vs) * len(Cs)
        task = bar.add_task("Cross-validating", total=total)
        for some in fold_slices:
            training = problem.training([train for train, _ in folds[some]])
            tests = [torch.from_numpy(test).to(problem.X.device) for _, test in folds[some]]
            for (s, start), part in itertools.product(enumerate(starts), v_slices):
                for c, solution in _path(training, Cs, vs[part], start):
                    for f, rows in enumerate(tests):
                        yield (s, part, c, some.start + f), rows, training.scores(solution, f, rows)
                    bar.advance(task, len(tests) * len(vs[part]))


def _path(
    training: Training, Cs: Sequence[float], vs: Sequence[float], start: str
) -> Iterator[tuple[int, Solution]]:
    solution = None
    for c, C in enumerate(Cs):
        solution = training.solve(C, vs, start, solution)
        yield c, solution


def _batches(problem: Problem, folds: int, vs: int) -> tuple[list[slice], list[slice]]:
    """The folds and the values of v that are solved together, within the memory budget."""
    m, n = problem.X.shape
    each = problem.planes * (m + n + min(m, n) ** 2)
    together = _BATCH_ELEMENTS // (vs * each + problem.scale * m * n)
    if problem.scale and problem.X.layout != torch.strided:
        together = 1  # a batch shares one sparse matrix

    def slices(count: int, size: int) -> list[slice]:
        return [slice(first, first + max(1, size)) for first in range(0, count, max(1, size))]

    return slices(folds, together), slices(vs, _BATCH_ELEMENTS // each)


def _score(scoring: _Scoring, scores: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    """One fold's score for each of G models, from their `scores (G, rows, planes)`."""
    if callable(scoring):
        values = [float(scoring(model.squeeze(1), labels, weights)) for model in scores]
        return torch.tensor(values, dtype=torch.float64)
    predicted = scores[..., 0] > 0 if scores.shape[2] == 1 else scores.argmax(2)
    correct, labels, weights = (predicted == labels).cpu(), labels.cpu(), weights.cpu().double()
    if scoring == "balanced_accuracy":
        weights = (weights / labels.bincount(weights)[labels]).nan_to_num()
    return correct.double() @ weights / weights.sum()
