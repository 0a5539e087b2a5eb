"""Warnings of a model that was solved as asked, and is probably not what the caller wants."""

import math

import torch
from torch import Tensor

from torch_slide._core.messages import option, warn
from torch_slide._core.terms import ChanceWarning, named, remedy
from torch_slide.selection.choice import Choice
from torch_slide.selection.task import Settings, Task
from torch_slide.solver.matrix.blocks import spread

# With more scores than this, a sample of at least this many rows is scored.
MOST_SCORES, LEAST_SCORED = 2**24, 8000
# The joint problem may well give up a class of fewer rows, which can all be wrong labels.
LEAST_LOST_ROWS = 10
# Folds are uneven at this many times what shuffling gives, and this share of what sorting does.
UNEVEN_CHANCE, UNEVEN_SHARE = 10, 0.25
# A difference counts from this many standard errors.
CLEAR = 2
# On many rows, a model may be clearly but harmlessly behind its folds: by less than this accuracy.
LEAST_DROP = 0.02


def warn_of_result(
    task: Task, planes: tuple[Tensor, Tensor], settings: Settings, choice: Choice | None
) -> None:
    """Give every warning that applies to these planes of the ``task``'s rows."""
    if task.classes == 2 and choice is None:
        return
    scored = task
    if choice is not None and settings.smoothing and task.counted_rows * task.outputs > MOST_SCORES:
        count = max(LEAST_SCORED, (LEAST_LOST_ROWS + 2) * task.outputs)
        scored = task.select(spread(task.X.shape[0], count, torch.device("cpu")))
    right = scored.margins(*planes) > 0
    if task.classes > 2:
        _warn_of_lost_classes(scored, right, settings.multi_class)
    if choice is not None:
        _warn_of_uneven_folds(task, choice.split.test.to(task.sample_weight))
        _warn_of_held_out_rows(scored, right, choice)


def _warn_of_lost_classes(task: Task, right: Tensor, multi_class: str) -> None:
    """Warn if the model gets all rows of one of three or more classes wrong."""
    lost = task.present & (task.totals(task.weights * right) == 0).cpu()
    if multi_class == "joint":
        lost &= (task.totals(task.weights.sign()) >= LEAST_LOST_ROWS).cpu()
    if not (classes := lost[0].nonzero()[:, 0].tolist()):
        return
    balance = remedy(option("class_weight", "balanced"), raw=option("balanced", True))
    advice = f"If they matter more than their share of the rows, pass {balance}."
    if multi_class != "joint":
        advice = f"Pass {option('multi_class', 'joint')}, as the default search does, or {balance}."
    more = f" and {len(classes) - 20:,} more" if len(classes) > 20 else ""
    warn(
        f"The fit gave up the {named('classes', classes[:20])}{more}: it gets all of their rows "
        f"wrong. {advice}"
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
            "richer features such as a kernel's.",
            ChanceWarning,
        )
    weights = task.sample_weight * task.weights.sign()
    hits, total = task.shards.sum(torch.stack([(weights * right).sum(), weights.sum()])).tolist()
    if hits / total < choice.accuracy - max(CLEAR * choice.error, LEAST_DROP):
        warn(
            f"The model names {hits / total:.0%} of its own labels, where the search expected "
            f"{choice.accuracy:.0%}. An SVM collapses where no class has a majority anywhere: "
            "search with no grid, or use richer features such as a kernel's."
        )
