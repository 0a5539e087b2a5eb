"""Columns with extreme cells, such as a code of -9999, beside which their other values vanish.

A linear layer cannot clip its input. So it either makes almost no use of such a column, or uses it
and is arbitrary on the rows with those cells. A search tries both. The second is
``scale="robust"``, which leaves those rows out of the fit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide._core.messages import warn
from torch_slide._core.terms import named
from torch_slide.selection.task import Task
from torch_slide.solver.matrix.blocks import read

# In units of the range of a column's middle 60%: a cell is extreme from the first distance. That is
# looked into in a column of the second range, and always warned of in one of the third.
FAR, SUSPECT, GLARING = 10, 50, 200
# The middle is read from this many rows, in this many of the widest columns: dense, and sparse.
SAMPLED_ROWS, WIDEST, WIDEST_SPARSE = 256, 32, 2
SMALL = 8  # the largest cell of columns that someone has scaled
LEAST_CELLS = 20  # fewer do not show what is ordinary


class ExtremeColumns(NamedTuple):
    """The k suspect columns, the widest first. A cell of 0 is always ordinary, and not counted."""

    columns: np.ndarray
    low: np.ndarray  # the ends of each one's middle
    high: np.ndarray

    @classmethod
    def of(cls, task: Task) -> "ExtremeColumns":
        dense = task.X.layout == torch.strided
        columns = np.argsort(-task.ranges.radius)[: WIDEST if dense else WIDEST_SPARSE]
        rows = np.flatnonzero(task.row_weights.cpu().numpy())
        if dense:
            some = torch.from_numpy(rows[:: 1 + len(rows) // SAMPLED_ROWS])
            cells = read(task.X, some).cpu().numpy().T[columns]
        else:
            cells = _cells(task, columns).cpu().numpy().T[:, rows]
        counts = np.count_nonzero(cells, axis=1)
        enough = counts >= LEAST_CELLS
        ordered, fifths = np.sort(np.where(cells == 0, np.inf, cells)[enough]), counts[enough] // 5
        ends = ordered[np.arange(len(ordered)), [fifths, counts[enough] - 1 - fifths]]
        return cls(columns[enough], *ends.astype(np.float64)).wider_than(SUSPECT, task)

    def wider_than(self, times: float, task: Task) -> "ExtremeColumns":
        """Those whose range is so many times their middle's."""
        half = self.high / 2 - self.low / 2
        wide = (half > 0) & (half < task.ranges.radius[self.columns] / times)
        return ExtremeColumns(*(part[wide] for part in self))

    def left_out_of(self, task: Task) -> Task:
        """With no weight on the rows that have an extreme cell, unless that loses a class."""
        if len(self.columns) == 0 or task.shards.group is not None:
            return task
        cells, reach = _cells(task, self.columns), FAR * (self.high - self.low)
        low, high = cells.new_tensor(np.stack([self.low - reach, self.high + reach]))
        kept = (((low <= cells) & (cells <= high)) | (cells == 0)).all(1)
        unlabelled = None if task.unlabelled is None else task.unlabelled * kept
        rest = replace(task, sample_weight=task.sample_weight * kept, unlabelled=unlabelled)
        return task if kept.all() or not torch.equal(rest.present, task.present) else rest

    def warn(self, task: Task, *, left_out: bool) -> None:
        """Say what the fit gave up: the rows, or the columns."""
        columns = (self if left_out else self.wider_than(GLARING, task)).columns.tolist()
        if not columns:
            return
        low, high = task.ranges.low[columns[0]], task.ranges.high[columns[0]]
        effect = "beside which the fit can hardly use the others"
        if left_out:
            effect = "so their rows were left out of the fit, and such rows may be predicted wrong"
        warn(
            f"The {named('columns', sorted(columns))} hold extreme values, such as "
            f"{low if -low > high else high:g}, {effect}. Replace a code for 'missing' by the "
            "median, and take the logarithm of a long tail."
        )


def is_bounded(task: Task) -> bool:
    """Whether all cells are small, and so finite. It is far quicker than measuring each column."""
    X = task.X
    if not isinstance(X, Tensor) or X.layout not in (torch.strided, torch.sparse_csr):
        return False
    cells = read(X) if X.layout == torch.strided else read(X).values()
    alone = task.shards.group is None and cells.numel() > 0
    return alone and all(abs(float(end)) <= SMALL for end in cells.aminmax())


def _cells(task: Task, columns: np.ndarray) -> Tensor:
    """``(m, k)``: these columns of any kind of matrix."""
    picks = F.one_hot(torch.from_numpy(columns), task.X.shape[1]).to(task.sample_weight)
    return task.scores(picks, picks.new_zeros(len(picks)))
