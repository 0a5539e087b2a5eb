"""Warnings of a model that was solved as asked, and is probably not what the caller wants."""

import math

import torch
from torch import Tensor

from torch_slide._core.messages import warn
from torch_slide.selection.choice import Choice
from torch_slide.selection.task import Settings, Task
from torch_slide.solver.matrix.blocks import blocks, read
from torch_slide.solver.matrix.precision import no_autocast

# A row is far at this many times the typical distance from the centre. More far rows than this
# share are a population of their own.
FAR, MOST_FAR = 20, 0.05
# The joint problem may well give up a class of fewer rows, which can all be wrong labels.
LEAST_LOST_ROWS = 10
# Folds are uneven at this many times what shuffling gives, and this share of what sorting does.
UNEVEN_CHANCE, UNEVEN_SHARE = 10, 0.25
# A difference counts from this many standard errors.
CLEAR = 2
# On many rows, a model may be clearly but harmlessly behind its folds: by less than this accuracy.
LEAST_DROP = 0.02
# A column is in other units if its variance is this many times the median column's. That matters
# if the held-out rows ask for less than this shrinkage: the classes then differ in the others.
OTHER_UNITS, LEAST_SHRINKAGE = 1e3, 1e-3


def warn_of_result(
    task: Task, planes: tuple[Tensor, Tensor], settings: Settings, choice: Choice | None
) -> None:
    """Give every warning that applies."""
    with no_autocast(task.X.device):
        rows, columns = _squared_distances(task)
    _warn_of_far_rows(task, rows)
    if task.classes == 2 and choice is None:
        return
    right = task.margins(*planes) > 0
    if task.classes > 2:
        _warn_of_lost_classes(task, right, settings.multi_class)
    if choice is not None:
        _warn_of_uneven_folds(task, choice.split.test.to(task.sample_weight))
        _warn_of_held_out_rows(task, right, choice)
    if choice is not None and (settings.shrinkage or 1) < LEAST_SHRINKAGE:
        _warn_of_units(columns)


def _warn_of_far_rows(task: Task, squares: Tensor) -> None:
    """Warn if a few rows hold most of the variance. They can hide what the others say."""
    logs = task.shards.sum(
        torch.stack([squares.where(squares > 0, 1).log().sum(), squares.sign().sum()])
    )
    far, counted = squares > FAR**2 * (logs[0] / logs[1]).exp(), task.row_weights > 0
    sums = torch.stack([far.sum(), counted.sum(), (squares * far).sum(), squares.sum()])
    count, rows, held, total = task.shards.sum(sums).tolist()
    if count <= MOST_FAR * rows and held > total / 2 and far.any():
        warn(
            f"A few rows, such as {far.nonzero()[:5, 0].tolist()} (counted from 0), lie so far "
            "from the others that they can ruin the fit. Do they hold a code like -9999? Mend or "
            "drop them, or pass scale=True where that is offered."
        )


def _warn_of_units(squares: Tensor) -> None:
    squares = squares.cpu()
    large = (squares > OTHER_UNITS * squares[squares > 0].median()).nonzero()[:, 0]
    if len(large):
        warn(
            f"The columns {large[:5].tolist()} (counted from 0) are on a far larger scale than "
            "most, so the Slide loss can hardly use the others. Standardise the columns, or pass "
            "scale=True where that is offered."
        )


def _warn_of_lost_classes(task: Task, right: Tensor, multi_class: str) -> None:
    """Warn if the model gets all rows of one of three or more classes wrong."""
    lost = task.present & (task.totals(task.weights * right) == 0).cpu()
    remedy = "Use the head's tune or SlideSVCCV, which solve for all classes jointly; or weigh"
    if multi_class == "joint":
        lost &= (task.totals(task.weights.sign()) >= LEAST_LOST_ROWS).cpu()
        remedy = "If they matter more than their share of the rows, weigh"
    if classes := lost[0].nonzero()[:, 0].tolist():
        more = f" and {len(classes) - 20:,} more" if len(classes) > 20 else ""
        warn(
            f"The fit gave up the classes {classes[:20]}{more} (counted from 0): it gets all of "
            f"their rows wrong. {remedy} the classes as 'balanced'."
        )


def _warn_of_uneven_folds(task: Task, test: Tensor) -> None:
    """Warn if the folds hold out some classes far more than others, by Pearson's statistic."""
    counted = task.sample_weight.sign()
    held_out, sizes = task.totals(test[:, None] * counted), task.totals(counted)
    shares = held_out.sum(2, keepdim=True) / sizes.sum(1, keepdim=True)
    squares = (held_out - shares * sizes).square() / (shares * (1 - shares) * sizes)
    squares = squares.nan_to_num_(0, 0).sum() / len(test)
    if squares > torch.maximum(UNEVEN_CHANCE * sizes.sign().sum(), UNEVEN_SHARE * sizes.sum()):
        warn(
            "The folds hold out some classes far more than others, so their scores mislead the "
            "choice. Are the rows sorted by class? Use shuffled or stratified folds."
        )


def _warn_of_held_out_rows(task: Task, right: Tensor, choice: Choice) -> None:
    """Warn if the folds' models tell nothing, or the model of all rows is far behind them."""
    if math.isnan(choice.lead if task.classes > 2 else choice.accuracy):
        warn(
            "Too few classes have a second row to hold out, so the model is unchecked, and its "
            "probabilities are a guess. Add rows."
        )
    elif choice.lead < CLEAR:
        warn(
            f"The model is no better than guessing, as far as held-out rows show: it names "
            f"{choice.accuracy:.0%} of their labels, which chance could explain. Use more rows, or "
            "richer features such as a kernel's."
        )
    weights = task.sample_weight * task.weights.sign()
    named, total = task.shards.sum(torch.stack([(weights * right).sum(), weights.sum()])).tolist()
    if named / total < choice.accuracy - max(CLEAR * choice.error, LEAST_DROP):
        warn(
            f"The model names {named / total:.0%} of its own labels, where the search expected "
            f"{choice.accuracy:.0%}. An SVM collapses where no class has a majority anywhere: "
            "search with no grid, or use richer features such as a kernel's."
        )


def _squared_distances(task: Task) -> tuple[Tensor, Tensor]:
    """From the mean of the rows that have weight, or from 0 if sparse: by row, and by column."""
    counted = task.row_weights.sign()
    by_row, by_column = torch.zeros_like(counted), counted.new_zeros(task.X.shape[1])
    if task.X.layout != torch.strided:
        X = read(task.X).to_sparse_coo().coalesce()
        (rows, columns), squares = X.indices(), X.values().square()
        squares *= counted[rows]
        by_row.index_add_(0, rows, squares)
        by_column.index_add_(0, columns, squares)
    else:
        mean = sum(counted[run] @ block for run, block in blocks(task.X))
        mean = task.shards.sum(mean) / task.shards.sum(counted.sum())  # type: ignore[arg-type]
        for run, block in blocks(task.X):
            squares = (block - mean).mul_(counted[run, None]).square_()
            by_row[run] = squares.sum(1)
            by_column += squares.sum(0)
    return by_row, task.shards.sum(by_column)
