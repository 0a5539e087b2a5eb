"""Checked rows as users pass them, and as tensors."""

import operator
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_slide._core.validation import require
from torch_slide.selection.task import Task

# A row's position -> its true class, or its value for each tag; None if it has no class.
Checked = Mapping[int, Any]


class Checks(NamedTuple):
    """The answers on one label."""

    rows: Tensor  # (n,), increasing
    labels: Tensor  # (n,): their true classes

    def at(self, places: Tensor) -> "Checks":
        return Checks(self.rows[places], self.labels[places])


class Answers(NamedTuple):
    """All that was checked of a task, on its device."""

    checks: list[Checks]  # of its one label, or of each tag
    no_class: Tensor  # the increasing indices of the rows that belong to no class

    @property
    def size(self) -> int:
        return len(self.checks[0].rows) + len(self.no_class)

    def filled_into(self, task: Task) -> Task:
        """The task in which the unlabelled rows that were checked have their answer as a label."""
        if task.unlabelled is None:
            return task
        rows, answers = self.checks[0]
        left = task.unlabelled.index_fill(0, rows, 0)
        filled = task.unlabelled - left
        labels = task.labels[0].index_copy(0, rows, answers).where(filled > 0, task.labels)
        left = left.index_fill(0, self.no_class, 0)
        weights, unlabelled = task.sample_weight + filled, left if left.any() else None
        return replace(task, labels=labels, sample_weight=weights, unlabelled=unlabelled)


def read_checks(task: Task, checked: Checked | None) -> Answers:
    """``checked`` as tensors, or an error that names the faulty entry."""
    tags, m = task.labels.shape
    answers: dict[int, list[int] | None] = {}
    for key, answer in entries(checked):
        try:
            row = operator.index(key)
        except TypeError:
            raise TypeError(f"checked must be keyed by row positions, got {key!r}") from None
        require(0 <= row < m, f"checked names row {row}, but the positions run from 0 to {m - 1}")
        values = None if answer is None else _class_indices(task, row, answer)
        # Tensors as keys are distinct even if equal, and a Series may repeat its index.
        require(answers.setdefault(row, values) == values, f"checked gives row {row} two answers")
    require(not answers or task.shards.group is None, "checked rows need one process with all rows")
    rows = sorted(row for row, values in answers.items() if values is not None)
    tensor = task.labels.new_tensor
    labels = tensor([answers[row] for row in rows]).view(-1, tags).T.contiguous()
    no_class = tensor(sorted(answers.keys() - rows))
    return Answers([Checks(tensor(rows), column) for column in labels], no_class)


def _class_indices(task: Task, row: int, answer: Any) -> list[int]:
    tags = len(task.labels)
    values = np.ravel(answer.tolist() if isinstance(answer, Tensor) else answer).tolist()
    known = range(task.classes) if task.by_class else range(-1, 2)
    if len(values) != tags or any(value not in known for value in values):
        rule = f"a class index from 0 to {task.classes - 1}" if task.by_class else "0 or 1"
        rule += f" for each of the {tags} tags" if tags > 1 else ""
        raise ValueError(
            f"checked gives row {row} the label {answer!r}; it must be {rule}, or None for no class"
        )
    return [max(0, int(value)) for value in values]


def entries(checked: Checked | None) -> list[tuple[Any, Any]]:
    """The pairs of row and answer, of a dict or a pandas Series."""
    if checked is not None and not hasattr(checked, "items"):
        raise TypeError(
            "checked must map row positions to true labels, as in dict(zip(rows, labels)), got "
            f"{type(checked).__name__}"
        )
    return [] if checked is None else list(checked.items())


def require_positions(checked: Checked | None, *tables: Any) -> None:
    """Refuse a Series of checks whose index may be that of one of the user's pandas ``tables``."""
    indices = [table.index for table in tables if hasattr(table, "iloc")]
    require(
        not hasattr(checked, "iloc") or all(list(i) == list(range(len(i))) for i in indices),
        "checked is a Series, and the index of X or y is not 0, 1, 2, ..., so its keys could be "
        "positions or index labels. Pass a dict by position: checked.to_dict() if they are "
        "positions, else dict(zip(X.index.get_indexer(checked.index), checked))",
    )


def encoded(checked: Checked | None, classes: np.ndarray) -> dict[Any, int | None]:
    """``checked`` with each label's index among ``classes`` in its place."""
    codes = {None: None} | {label: code for code, label in enumerate(classes)}
    found: dict[Any, int | None] = {}
    for row, answer in entries(checked):
        label = answer.item() if isinstance(answer, Tensor) and answer.numel() == 1 else answer
        if not isinstance(label, Hashable) or label not in codes:
            known = ", ".join(map(repr, classes[:10].tolist())) + ", ..." * (len(classes) > 10)
            where = " in a dict (a Series makes NaN of it)" if hasattr(checked, "iloc") else ""
            raise ValueError(
                f"checked gives row {row} the label {answer!r}, which is none of the classes "
                f"({known}); correct it, give None for no class{where}, or leave the row out"
            )
        require(
            found.setdefault(row, codes[label]) == codes[label],
            f"checked gives row {row} two answers",
        )
    return found
