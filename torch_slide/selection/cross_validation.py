"""Cross-validation on tensors."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torch_slide._core.progress import progress_bar
from torch_slide._core.validation import require
from torch_slide.selection.columns import Scale
from torch_slide.selection.fitting import tune
from torch_slide.selection.folds import Folds, split_rows
from torch_slide.selection.grid import search_grid
from torch_slide.selection.plan import Plan
from torch_slide.selection.scoring import Scoring
from torch_slide.selection.solving import in_memory
from torch_slide.selection.task import Settings, Shrinkage, Task
from torch_slide.solver import Solution

__all__ = ["GridResult", "cross_validate", "out_of_fold_scores"]


@dataclass(frozen=True, eq=False)
class GridResult:
    """The scores of a grid, the best point, and its model fitted on all rows.

    Attributes:
        Cs, vs, starts: The values tried; `Cs` and `vs` in increasing order.
        fold_scores: `(starts, vs, Cs, folds)`, on the CPU.
        C, v, start: The choice. In a given grid, it is the point with the best mean score, and of
            tied points the middle one by C.
        score: Its mean score.
        weight: `(1, n)` for binary labels, else `(K, n)`; for X as it was given, unscaled.
        bias: `(1,)` or `(K,)`.
        solution: The solver's result behind them, on the scaled rows if they were scaled.
        multi_class: The problem that was solved, "ovr" or "joint".
        smoothing, shrinkage: The rest of the choice, as in the head; 0 and None in an exact grid.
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
    multi_class: str = "ovr"
    smoothing: float = 0.0
    shrinkage: Shrinkage | None = None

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
    multi_class: str | None = None,
    eps: float | None = None,
    cv: Folds | None = None,
    seed: int = 0,
    sample_weight: Tensor | None = None,
    class_weight: Tensor | str | None = None,
    bias: bool = True,
    scale: Scale | None = None,
    scoring: Scoring = "accuracy",
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool = False,
) -> GridResult:
    """Choose C and v on held-out folds, then fit the choice on all rows.

    With no grid, this is the search of the head's `tune`: the smoothed problem, near a shrunk
    discriminant, and joint for three classes or more. With a grid, every point is solved without
    smoothing and one-vs-rest, and a fold's held-out rows shape nothing in its models.

    Args:
        X: `(m, n)`, dense or sparse CSR or COO.
        y: `(m,)` binary labels, or class indices from 0.
        Cs, vs, starts: The grid. An axis that is left out gets a few values.
        multi_class: "joint" takes `tune`'s search over a given grid too, and "ovr" the exact one
            though no grid is given.
        cv: A number of stratified folds, or (train, test) row indices. By default 5 folds for
            an exact grid, and else those of `tune`.
        seed: Seeds the shuffle into folds.
        sample_weight: `(m,)`; weighs rows in training and in the held-out scores.
        class_weight: `(K,)` or "balanced"; weighs rows in training.
        scale: As in `SlideSVC`: by default chosen from the columns, and off if `Cs` are given.
        scoring: "accuracy", "balanced_accuracy", or `f(scores, class_indices, weights)` of one
            fold's held-out rows, greater for better; scores are `(rows,)` or `(rows, K)`. `tune`'s
            search chooses by a smoothed, class-weighted form of the accuracy.
        progress: Show a progress bar on standard error.
        eps, bias, tol, max_iter: As in `solve`. With `tol=None` the folds stop at a looser gap.
    """
    task = Task.of_classes(X, y, sample_weight, class_weight, bias)
    settings = Settings(eps=eps, tol=tol, max_iter=max_iter)
    grid = Cs, vs, starts, multi_class, settings
    scoring = None if scoring == "accuracy" else scoring
    with progress_bar("Cross-validating", progress) as report:
        plan = Plan(*grid, cv=cv, seed=seed, scoring=scoring, scale=scale, report=report)
        result = tune(task, plan)
    assert result.choice is not None
    table, chosen = result.choice.table, result.settings
    weight, offset = (
        part.to(task.X.device, task.sample_weight.dtype) for part in result.unscaled()
    )
    solution = result.solution
    if task.outputs == 1:  # a batch of one plane
        solution = Solution(*(getattr(solution, field.name)[None] for field in fields(solution)))
    tried = table.Cs, table.vs, table.starts, table.fold_scores
    choice = float(chosen.C), float(chosen.v), chosen.start, table.score
    problem = chosen.multi_class, chosen.smoothing, chosen.shrinkage
    return GridResult(*tried, *choice, weight, offset, solution, *problem)


@torch.no_grad()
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
    """Each row's one-vs-rest decision values, `(m,)` or `(m, K)`, from a model that did not see it.

    The arguments are those of `cross_validate`. Given folds must hold out every row once.
    """
    task = Task.of_classes(X, y, sample_weight, class_weight, bias)
    task.require_fittable()
    split = split_rows(task, cv, None, seed, exact=True)
    require(split.test.sum(0) == 1, "cv must hold out every row exactly once")
    settings = Settings(eps=eps, tol=tol, max_iter=max_iter)
    with progress_bar("Cross-validating", progress) as report:
        plan = Plan([C], [v], [start], settings=settings, scale=scale, report=report).checked()
        return search_grid(in_memory(task), split, plan).models.out_of_fold(task).squeeze(1)
