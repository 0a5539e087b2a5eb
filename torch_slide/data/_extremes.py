"""Cells so far from the rest of their column, like -9999, that scaling would flatten it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide.selection.scaling import LEAST_WIDTH, Ranges, is_in_one_unit

# A cell is extreme if a gap this many times the others' whole range parts it from them. The long
# tail of prices or counts has no such gap.
_GAP = 10
# Fewer cells than this do not show what is ordinary.
_LEAST_CELLS = 20
# More far cells than this share are a population of their own, unless all hold one code.
_MOST_EXTREME = 0.05
# Rows that are enough to find a column's quartiles, for ruling it out quickly.
_SAMPLE = 512


@dataclass(frozen=True)
class Extremes:
    """The treatment of extreme cells, alike for training rows and new ones. False if there is none.

    A far value that repeats is a code for "missing", and becomes the column's median. Other far
    cells are clipped to one range outside the ordinary ones, so they still stand apart.

    Attributes:
        columns: For each such column: its index, its two bounds, its code or None, and its median.
    """

    columns: list[list[Any]]

    @classmethod
    def fit(cls, X: Any) -> "Extremes":
        """Of `X (m, n)`, an array or a SciPy sparse matrix. Rows of other kinds are left alone."""
        is_sparse = sparse.issparse(X)
        if not (is_sparse or isinstance(X, np.ndarray)) or _is_plain_embedding(X):
            return cls([])
        columns = []
        for j, (low, high) in extreme_columns(X).items():
            cells = (X[:, [j]].toarray()[:, 0] if is_sparse else X[:, j]).astype(np.float64)
            ordinary = cells[(low <= cells) & (cells <= high)]
            values, counts = np.unique(cells[(cells < low) | (cells > high)], return_counts=True)
            is_code = len(values) == 1 or 2 * counts.max() > counts.sum()
            code = float(values[counts.argmax()]) if is_code and values[counts.argmax()] else None
            largest = float(np.finfo(np.float64).max)  # JSON has no infinity
            bounds = max(low, -largest), min(high, largest)
            columns.append([j, *bounds, code, float(np.median(ordinary))])
        return cls(columns)

    def __bool__(self) -> bool:
        return bool(self.columns)

    def transform(self, X: Any) -> Any:
        """A treated copy of `X (m, n)`, or `X` itself if there is nothing to treat."""
        if not self:
            return X
        is_sparse = sparse.issparse(X)
        X = (X.tocsr() if is_sparse else X).astype(np.result_type(X.dtype, np.float32))
        for j, low, high, code, median in self.columns:
            values, where = (X.data, X.indices == j) if is_sparse else (X, np.s_[:, j])
            cells = values[where].astype(np.float64)
            is_code = cells.astype(np.float32) == np.float32(np.nan if code is None else code)
            values[where] = np.where(is_code, median, cells.clip(low, high))
        return X


def _is_plain_embedding(X: Any) -> bool:
    """Whether its columns are many and in one unit, and the widest shows no wild row."""
    if sparse.issparse(X) or X.shape[1] < LEAST_WIDTH or len(X) == 0:
        return False
    ranges = Ranges(*(ufunc.reduce(X).astype(np.float64) for ufunc in (np.fmin, np.fmax)))
    return is_in_one_unit(ranges) and not extreme_columns(X[:, [ranges.radius.argmax()]])


def clip_extremes(X: Any) -> Any:  # TEMPORARY
    """`X (m, n)`, an array or a SciPy sparse matrix, with its extreme cells pulled in.

    Returns `X` itself if it has none, and otherwise a copy.
    """
    return clip_to(X, found) if (found := extreme_columns(X)) else X


def clip_to(X: Any, found: dict[int, tuple[float, float]]) -> Any:
    """A copy of `X`, within the bounds that `extreme_columns` found."""
    low, high = np.full(X.shape[1], -np.inf), np.full(X.shape[1], np.inf)
    for column, bounds in found.items():
        low[column], high[column] = bounds
    dtype = X.dtype if X.dtype.kind == "f" else np.float64
    if not sparse.issparse(X):
        return X.clip(low.astype(dtype), high.astype(dtype))
    X = X.tocsr().astype(dtype, copy=True)
    X.data[:] = X.data.clip(low[X.indices], high[X.indices])
    return X


def extreme_columns(X: Any) -> dict[int, tuple[float, float]]:
    """The columns of `X (m, n)` with extreme cells, and the bounds to which those are pulled in.

    The bounds lie one range outside the ordinary cells, so far cells still stand apart.
    """
    if X.shape[0] < _LEAST_CELLS:
        return {}
    with np.errstate(over="ignore", invalid="ignore"):
        suspects = _sparse_suspects(X.tocsc()) if sparse.issparse(X) else _dense_suspects(X)
        return {j: bounds for j, cells in suspects if (bounds := _bounds(cells.astype(np.float64)))}


def _dense_suspects(X: NDArray[Any]) -> Iterator[tuple[int, NDArray[Any]]]:
    sample = np.sort(X[:: max(1, len(X) // _SAMPLE)].astype(np.float64), axis=0)
    middle = sample[3 * len(sample) // 4] - sample[len(sample) // 4]
    whole = np.fmax.reduce(X).astype(np.float64) - np.fmin.reduce(X)
    for j in np.flatnonzero(~(whole <= _GAP / 2 * middle)).tolist():
        yield j, X[:, j]


def _sparse_suspects(X: Any) -> Iterator[tuple[int, NDArray[Any]]]:
    counts = np.diff(X.indptr)
    filled, sizes = np.flatnonzero(counts), np.abs(X.data.astype(np.float64))
    most, least = (ufunc.reduceat(sizes, X.indptr[filled]) for ufunc in (np.fmax, np.fmin))
    full = counts[filled] == X.shape[0]
    for j in filled[(counts[filled] >= _LEAST_CELLS) & (full | (most > _GAP * least))].tolist():
        # Enough of its zeros to be ordinary, but never all of a long column's.
        zeros = np.zeros(min(X.shape[0] - counts[j], 4 * counts[j]))
        yield j, np.append(X.data[X.indptr[j] : X.indptr[j + 1]], zeros)


def _bounds(cells: NDArray[np.float64]) -> tuple[float, float] | None:
    """Grow the ordinary range from the quartiles, until a wide gap stops it at both ends."""
    cells = telling = np.sort(cells[np.isfinite(cells)])
    if len(cells) < _LEAST_CELLS:
        return None
    low, high = _quartiles(cells)
    if low == high:  # mostly one value, such as 0: the others set the scale
        telling = cells[cells != low]
        if len(telling) < _LEAST_CELLS:
            return None
        low, high = min(low, _quartiles(telling)[0]), max(high, _quartiles(telling)[1])
    while True:
        reach = _GAP * (high - low)
        start, end = cells.searchsorted(low - reach), cells.searchsorted(high + reach, "right")
        if (cells[start], cells[end - 1]) == (low, high):
            break
        low, high = cells[start], cells[end - 1]
    below, above = (
        len(far) > 0 and (len(far) <= _MOST_EXTREME * len(telling) or far[0] == far[-1])
        for far in (cells[:start], cells[end:])
    )
    if not below and not above:
        return None
    return float(2 * low - high if below else -np.inf), float(2 * high - low if above else np.inf)


def _quartiles(ordered: NDArray[np.float64]) -> tuple[float, float]:
    return ordered[len(ordered) // 4], ordered[3 * len(ordered) // 4]
