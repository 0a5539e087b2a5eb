"""Columns with extreme cells, such as a code of -9999, beside which their other values vanish.

A linear layer cannot clip its input. So it either makes almost no use of such a column, or uses it
and is both certain and arbitrary on the rows with those cells, which are then left out of the fit.
That is chosen for each column, by the held-out likelihood of all rows under a linear discriminant.
Unlike the accuracy, the likelihood charges a mistake for its confidence.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide._core.messages import warn
from torch_slide._core.terms import named
from torch_slide.selection.calibration import log_evidence
from torch_slide.selection.feature_maps import FeatureMap
from torch_slide.selection.folds import split_rows
from torch_slide.selection.path import COSTS, search_path
from torch_slide.selection.plan import SMOOTHING, Plan
from torch_slide.selection.scaling import LEAST_WIDTH, Units, is_in_one_unit
from torch_slide.selection.task import Settings, Task
from torch_slide.solver.matrix.blocks import read
from torch_slide.solver.matrix.precision import full_products, no_autocast

# In units of the range of a column's middle 60%: a cell is extreme from the first distance. That is
# looked into in a column of the second range, and always warned of in one of the third.
FAR, SUSPECT, GLARING = 10, 50, 200
# A column is also looked into if one value, such as a code, widens its range by this factor.
GAP = 5
# The middle is read from this many rows, in this many of the widest columns: dense, and sparse.
SAMPLED_ROWS, WIDEST, WIDEST_SPARSE = 256, 32, 2
SMALL = 8  # the largest cell of columns that someone has scaled
LEAST_CELLS = 20  # fewer do not show what is ordinary
# Up to this share of the rows is left out untried: it costs little, and a sample might miss it.
NEGLIGIBLE = 1e-3
# The gain in log-likelihood for which more rows are left out.
LEAST_GAIN = 5.0
# A search on all rows overrules that if it is more accurate by this many standard errors.
OVERRULING = 3.0


class ExtremeColumns(NamedTuple):
    """The k suspect columns, the widest first. A cell of 0 is always ordinary, and not counted."""

    columns: np.ndarray
    low: np.ndarray  # the ends of each one's middle
    high: np.ndarray

    @classmethod
    def of(cls, task: Task) -> "ExtremeColumns":
        dense, ranges = task.X.layout == torch.strided, task.ranges
        columns = np.argsort(-ranges.radius)[: WIDEST if dense else WIDEST_SPARSE]
        rows = np.flatnonzero(task.row_weights.cpu().numpy())
        if dense:
            some = torch.from_numpy(rows[:: 1 + len(rows) // SAMPLED_ROWS])
            cells = read(task.X, some).cpu().numpy().T[columns]
        else:
            cells = _cells(task, columns).cpu().numpy().T[:, rows]
        cells = _without_code(cells.astype(np.float64), ranges.low[columns], ranges.high[columns])
        counts = (abs(cells) > 0).sum(1)
        columns, cells, counts = (part[counts >= LEAST_CELLS] for part in (columns, cells, counts))
        ordered, places = np.sort(np.where(cells == 0, np.nan, cells)), counts // 5
        ends = ordered[np.arange(len(ordered)), [places, counts - 1 - places]]
        least, most = _ends(cells)
        low, high = np.where(ends[0] < ends[1], ends, [least, most])  # such as of yes and no
        found = cls(columns, low, high)
        apart = (low < high) & (most / 2 - least / 2 < ranges.radius[columns] / GAP)
        suspect, width = apart | found.is_wider_than(SUSPECT, task), task.X.shape[1]
        if suspect.any() and width >= LEAST_WIDTH and is_in_one_unit(ranges):
            # An embedding's columns are not rescaled, so a spike must dwarf a whole row to harm.
            suspect &= ranges.radius[columns] > GAP / 2 * width**0.5 * np.median(high - low)
        return found.at(suspect)

    def at(self, places: np.ndarray) -> "ExtremeColumns":
        return ExtremeColumns(*(part[places] for part in self))

    def is_wider_than(self, times: float, task: Task) -> np.ndarray:
        """``(k,)``: whether each one's range is so many times its middle's."""
        half = self.high / 2 - self.low / 2
        return (half > 0) & (half < task.ranges.radius[self.columns] / times)

    def far(self, task: Task) -> Tensor:
        """``(m, k)``: which cells are extreme."""
        if len(self.columns) == 0:
            return task.labels.new_zeros(task.X.shape[0], 0, dtype=torch.bool)
        return self._are_far(_cells(task, self.columns))

    def _are_far(self, cells: Tensor) -> Tensor:
        reach = FAR * (self.high - self.low)
        low, high = cells.new_tensor(np.stack([self.low - reach, self.high + reach]))
        return ((cells < low) | (high < cells)) & (cells != 0)

    def worth_their_rows(self, task: Task, units: Units) -> np.ndarray:
        """``(k,)``: the columns that gain more than is lost on the rows with their extreme cells.

        From the better of all and none, each column in turn changes sides if that is better.
        """
        cells = _cells(task, self.columns)
        far = self._are_far(cells) & (task.row_weights > 0)[:, None]
        counts = far.sum(0).cpu().numpy()
        # A code repeats. Other cells are a long tail, which keeps its rows unless it is glaring.
        pairs = zip(cells.cpu().T, far.cpu().T, strict=True)
        distinct = np.array([len(column[marks].unique()) for column, marks in pairs])
        every = (counts > 0) & ((2 * distinct <= counts) | self.is_wider_than(GLARING, task))
        best = every & (counts <= NEGLIGIBLE * task.counted_rows)
        if (tried := np.flatnonzero(every & ~best)).size == 0:
            return best
        merit = _held_out_merit(self, task, units)
        record = merit(best)
        for change in tried, *(tried[np.argsort(-counts[tried])] if len(tried) > 1 else ()):
            other = best.copy()
            other[change] ^= True
            if (found := merit(other)) > record + LEAST_GAIN * other[change].all():
                best, record = other, found
        return best

    def warn(self, task: Task, effect: str) -> None:
        if columns := self.columns.tolist():
            low, high = task.ranges.low[columns[0]], task.ranges.high[columns[0]]
            warn(
                f"The {named('columns', sorted(columns))} hold extreme values, such as "
                f"{low if -low > high else high:g}, {effect}. Replace a code for 'missing' by the "
                "median, and take the logarithm of a long tail."
            )


class Trimmed(NamedTuple):
    """A task, and the same with no weight on the extreme rows of the ``chosen (k,)`` columns."""

    task: Task
    used: Task
    extremes: ExtremeColumns
    chosen: np.ndarray

    @classmethod
    def of(cls, task: Task, may_leave_out: bool, units: Units) -> "Trimmed":
        """Without the rows that a column is worth. It refuses NaN too."""
        extremes, used = ExtremeColumns.of(task), task
        chosen = np.zeros(len(extremes.columns), bool)
        if may_leave_out and len(chosen) and task.shards.group is None:
            chosen = extremes.worth_their_rows(task, units)
            used = _without(task, extremes.at(chosen).far(task).any(1))
        return cls(task, used, extremes, chosen)

    @property
    def is_negligible(self) -> bool:
        """Whether hardly any rows are left out, or none."""
        task, used = self.task, self.used
        return used is task or used.counted_rows >= (1 - NEGLIGIBLE) * task.counted_rows

    def warn(self) -> None:
        task, used, extremes, chosen = self
        chosen = chosen & (used is not task)
        effect = "so their rows were left out of the fit, and such rows may be predicted wrong"
        extremes.at(chosen).warn(task, effect)
        unused = ~chosen & extremes.is_wider_than(GLARING, used)
        extremes.at(unused).warn(task, "beside which the fit can hardly use the others")


def _without_code(cells: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """``cells (k, m)``, with NaN for whichever end of each column lies farther from the rest."""
    least, most = _ends(np.where((low[:, None] < cells) & (cells < high[:, None]), cells, np.nan))
    codes = np.where(least / 2 - low / 2 > high / 2 - most / 2, low, high)
    return np.where(cells == codes[:, None], np.nan, cells)


def _ends(cells: np.ndarray) -> list[np.ndarray]:
    """Each column's least and greatest number; NaN if it has none, as in a process with no rows."""
    return [extreme.reduce(cells, 1, initial=np.nan) for extreme in (np.fmin, np.fmax)]


def _without(task: Task, rows: Tensor) -> Task:
    """With no weight on the ``rows (m,)``, unless that loses a class."""
    unlabelled = None if task.unlabelled is None else task.unlabelled * ~rows
    rest = replace(task, sample_weight=task.sample_weight * ~rows, unlabelled=unlabelled)
    return rest if rows.any() and torch.equal(rest.present, task.present) else task


def _held_out_merit(
    extremes: ExtremeColumns, task: Task, units: Units
) -> Callable[[np.ndarray], float]:
    """From a mask of the columns, to the log evidence of all rows if theirs are not fitted.

    The folds are its own, so that a fit with ``scale="robust"`` repeats a search's choice.
    """
    plan = Plan(costs=COSTS[:1], vs=[1.5], settings=Settings(smoothing=SMOOTHING, warn=False))
    sample, split = split_rows(task, 3, None, 0, exact=False).sampled(task)
    far = extremes.far(sample)

    def merit(chosen: np.ndarray) -> float:
        rest = _without(sample, far[:, chosen].any(1))
        with no_autocast(task.X.device), full_products():
            features = FeatureMap(rest.scaler("auto", units))
            models = search_path(features.apply(rest), split, plan, 1).models.unscaled(features)
            return log_evidence(sample, models.out_of_fold(sample))

    return merit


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
