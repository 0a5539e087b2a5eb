"""Which task a batch of scores and targets poses, where their shapes alone do not say."""

from typing import Literal, get_args

import torch
from torch import Tensor

from torch_slide._core.validation import peek, require

Task = Literal["binary", "multiclass", "multilabel"]
SUM_TOLERANCE = 0.01  # of a row of probabilities: bfloat16 keeps little more than two digits
ONE_HOT_DOUBT = (
    "Every row of the target has exactly one 1, and the rows are read as independent tags, as "
    'BCEWithLogitsLoss reads them. Pass task="multiclass" if they are one-hot classes, or '
    'task="multilabel" to keep this reading.'
)
CHANNEL_DOUBT = (
    "weight fits both dimension 1 and the last dimension of the target, and is laid along "
    'dimension 1, the channels. Pass task="multilabel" to keep this reading, or give weight the '
    "target's number of dimensions, such as (1, 1, K)."
)


def check_task(task: Task | None) -> None:
    require(task is None or task in get_args(Task), f"task must be one of {get_args(Task)}", task)


def is_open(scores: Tensor, target: Tensor) -> bool:
    """Whether the shapes fit both tags and rows of class probabilities."""
    return scores.shape == target.shape and scores.dim() > 1 and scores.shape[1] > 1


def are_distributions(target: Tensor, axis: int, ignore_index: int) -> Tensor:
    """Whether each row along ``axis`` holds probabilities that sum to 1, or is ignored whole."""
    fits = ((target.sum(axis) - 1).abs() <= SUM_TOLERANCE) & (target >= 0).all(axis)
    return (fits | (target == ignore_index).all(axis)).all()


def has_fractions(target: Tensor) -> Tensor:
    return ((target > 0) & (target < 1)).any()


def guess_task(
    target: Tensor, weight: Tensor | None, ignore_index: int
) -> tuple[Task | None, str | None]:
    """The task that the values of an open ``target`` show, if any, and a doubt to warn of.

    Rows that mix classes, as after mixup or smoothing, are probabilities. All others are tags.
    """
    target = target if target.is_floating_point() else target.long()
    facts = ~are_distributions(target, 1, ignore_index), has_fractions(target), (target == 1).any()
    flags = peek(torch.stack(facts, -1))
    if flags is None:
        return None, None
    tags, fractions, ones = map(bool, flags.reshape(-1, 3).any(0))  # over the slices of a vmap
    if tags:
        twice = target.dim() > 2 and target.shape[1] == target.shape[-1]
        doubtful = twice and weight is not None and weight.shape[0] > 1 and weight.dim() < 3
        return "multilabel", CHANNEL_DOUBT if doubtful else None
    if fractions:
        return "multiclass", None
    return None, ONE_HOT_DOUBT if ones else None
