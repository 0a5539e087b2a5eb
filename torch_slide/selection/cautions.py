"""Warnings of a model that was solved as asked, and is probably not what the caller wants."""

import torch
from torch import Tensor

from torch_slide._task import Settings, Task
from torch_slide.selection.calibration import logits_of
from torch_slide.selection.scoring import standard_error
from torch_slide.solver import Solution
from torch_slide.solver.matrix.precision import no_autocast
from torch_slide.solver.solution import warn

# A row is far at this many times the typical distance from the centre. More far rows than this
# share are a population of their own.
FAR, MOST_FAR = 20, 0.05
# The joint problem may well give up a class of fewer rows, which can all be wrong labels.
LEAST_LOST_ROWS = 10


def fit_with_cautions(task: Task, settings: Settings) -> Solution:
    """Solve on all rows, and warn of what any fit can suffer from."""
    solution = task.fit(settings)
    if settings.warn:
        _warn_of_far_rows(task)
        _warn_of_lost_classes(task, solution, settings.multi_class)
    return solution


def _warn_of_far_rows(task: Task) -> None:
    """Warn if a few rows hold most of the variance. They can hide what the others say."""
    counted = task.sample_weight.sum(0) > 0
    squares = _squared_distances(task, counted).where(counted, 0)
    logs = task.shards.sum(
        torch.stack([squares.where(squares > 0, 1).log().sum(), squares.sign().sum()])
    )
    far = squares > FAR**2 * (logs[0] / logs[1]).exp()
    sums = torch.stack([far.sum(), counted.sum(), (squares * far).sum(), squares.sum()])
    count, rows, held, total = task.shards.sum(sums).tolist()
    if count <= MOST_FAR * rows and held > total / 2 and far.any():
        warn(
            f"A few rows, such as {far.nonzero()[:5, 0].tolist()} (counted from 0), lie so far "
            "from the others that they can ruin the fit. Do they hold a code like -9999? Mend or "
            "drop them, or pass scale=True where that is offered."
        )


def _warn_of_lost_classes(task: Task, solution: Solution, multi_class: str) -> None:
    """Warn if the model gets all rows of one of three or more classes wrong."""
    if task.classes == 2:
        return
    right = task.scores(solution.weight, solution.bias).argmax(1) == task.labels
    lost = task.present & (task.totals(task.weights * right) == 0).cpu()
    remedy = "Use the head's tune or SlideSVCCV, which solve for all classes jointly; or weigh"
    if multi_class == "joint":
        lost &= (task.totals(task.weights.sign()) >= LEAST_LOST_ROWS).cpu()
        remedy = "If they matter more than their share of the rows, weigh"
    if lost.any():
        warn(
            f"The fit gave up the classes {lost[0].nonzero()[:, 0].tolist()} (counted from 0): it "
            f"gets all of their rows wrong. {remedy} the classes as 'balanced'."
        )


def warn_of_collapse(task: Task, solution: Solution, held_out: float) -> None:
    """Warn if the model names its own rows' labels less often than the folds named unseen ones."""
    named = logits_of(task, task.scores(solution.weight, solution.bias)).argmax(1)
    weights = task.sample_weight
    sums = torch.stack(
        [(weights * (named == task.labels)).sum(), weights.sum(), weights.sign().sum()]
    )
    right, total, rows = task.shards.sum(sums).tolist()
    if right / total < held_out - 2 * standard_error(held_out, rows):
        warn(
            f"The model names {right / total:.0%} of its own labels, where the search expected "
            f"{held_out:.0%}. An SVM collapses where no class has a majority anywhere: use richer "
            "features, such as a kernel's, or a logistic regression."
        )


def _squared_distances(task: Task, counted: Tensor) -> Tensor:
    """``(m,)``: from the mean; or from 0 for sparse rows."""
    X, shares = task.X.to(task.sample_weight.dtype), counted.to(task.sample_weight.dtype)
    if X.layout != torch.strided:
        X = X.to_sparse_coo().coalesce()
        return torch.zeros_like(shares).index_add_(0, X.indices()[0], X.values().square())
    with no_autocast(X.device):
        mean = task.shards.sum(shares @ X) / task.shards.sum(shares.sum())
    return torch.cat([(block - mean).square_().sum(1) for block in X.split(2**12)])
