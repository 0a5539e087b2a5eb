"""Numbers that are missing or extreme, treated in the training rows and in new rows alike.

A code for "missing" such as -9999, or an outlier, would flatten its column when that is scaled. So
a code is read as a missing number, and an outlier is pulled in. A missing number gets the median.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide.io.mapped import MappedRows, sample_rows
from torch_slide.selection.scaling import LEAST_WIDTH, Ranges, is_in_one_unit

Floats = NDArray[np.float64]

# A cell is extreme if a gap this many times the others' whole range parts it from them. The long
# tail of prices or counts has no such gap.
_GAP = 10
# Fewer cells than this do not show what is ordinary.
_LEAST_CELLS = 20
# More far cells than this share are a population of their own, unless all hold one code.
_MOST_EXTREME = 0.05
# Rows that are enough to find a column's quartiles, for ruling it out quickly.
_SAMPLE = 512
# The usual codes, such as 99, 9999 and 999.9, with either sign. These need no such wide gap.
_NINES = [10.0**k - last for k in range(2, 8) for last in (1, 0.1, 0.01)]
# Surveys tell "refused" from "unknown" by further ones: 997 and 998, or 777 and 888.
_REASONS = [int(digit * k + last) for k in range(2, 7) for digit, last in ("97", "98", "77", "88")]
NINES = np.array(_NINES + _REASONS, np.float32)


@dataclass(frozen=True, eq=False)
class Extremes:
    """How the far cells of k columns are treated. It is false if there is no such column.

    Attributes:
        columns: Their indices, ascending.
        low, high: The range of each one's ordinary cells.
        clipped: Whether it had outliers. Its cells then end at most one range outside that range.
        codes: `(k, 2)`: its far values that repeat, one below and one above, or 0.
        medians: Of its ordinary cells, if it had far ones.
    """

    columns: NDArray[np.intp]
    low: Floats
    high: Floats
    clipped: NDArray[np.bool_]
    codes: Floats
    medians: Floats

    @classmethod
    def fit(cls, X: Any, watched: Sequence[int] = ()) -> "Extremes":
        """Of `X (m, n)`, an array or a SciPy sparse matrix. Rows of other kinds are left alone.

        The range of each `watched` column is kept too, so that a code in later rows is seen.
        """
        found: dict[int, tuple[float, ...]] = {}
        is_matrix = sparse.issparse(X) or isinstance(X, np.ndarray)
        if is_matrix and X.shape[0] >= _LEAST_CELLS and not _is_plain_embedding(X):
            with np.errstate(over="ignore", invalid="ignore"):
                suspects = _sparse_suspects(X.tocsc()) if sparse.issparse(X) else _dense_suspects(X)
                ranges = zip(watched, *column_ranges(X[:, list(watched)]), strict=True)
                found = {j: (low, high, False, 0, 0, 0) for j, low, high in ranges if low < high}
                found |= {j: rule for j, cells in suspects if (rule := _treatment(cells))}
        columns = np.array(sorted(found), dtype=np.intp)
        rules = np.array([found[j] for j in columns], dtype=np.float64).reshape(-1, 6).T
        return cls(columns, rules[0], rules[1], rules[2] > 0, rules[3:5].T, rules[5])

    def __bool__(self) -> bool:
        return len(self.columns) > 0

    def transform(self, X: Any, *, fill: bool = True) -> Any:
        """A treated copy of `X (m, n)`, or `X` itself if no cell lies outside its range.

        A code becomes its column's median or, without `fill`, NaN.
        """
        if not self or not (sparse.issparse(X) or isinstance(X, np.ndarray)):
            return X
        low, high = np.full((2, X.shape[1]), [[-np.inf], [np.inf]])
        low[self.columns], high[self.columns] = self.low, self.high
        if sparse.issparse(X):
            X = X.tocsr()
            where = np.nonzero((X.data < low[X.indices]) | (X.data > high[X.indices]))
            columns, cells = X.indices[where], X.data[where]
        else:
            where = np.nonzero((low > X) | (high < X))
            columns, cells = where[1], X[where]
        if not len(cells):
            return X
        rule = self.columns.searchsorted(columns)
        with np.errstate(over="ignore"):
            cells = self.treat(cells.astype(np.float64), rule)
        X = X.astype(np.result_type(X.dtype, np.float32))
        treated = np.where(np.isnan(cells) & fill, self.medians[rule], cells)
        (X.data if sparse.issparse(X) else X)[where] = treated
        return X

    def treat(self, cells: Any, rule: Any = slice(None)) -> Any:
        """The float64 `cells (m, k)` of the k columns, with codes as NaN and outliers pulled in.

        With `rule`, each cell's place among the columns, they are `(m,)`. The export traces this.
        """
        reach = np.where(self.clipped, self.high - self.low, np.inf)
        # In single precision, which is all that some files and tensors keep of a code.
        codes = np.where(self.codes, self.codes, np.nan).astype(np.float32)
        low, high, reach, codes = self.low[rule], self.high[rule], reach[rule], codes[rule]
        single = cells.astype(np.float32)[..., None]
        is_usual = _is_apart(cells, low, high) & (abs(single) == NINES).any(-1)
        is_missing = is_usual | (single == codes).any(-1) | np.isnan(cells)
        return np.where(is_missing, np.nan, cells.clip(low - reach, high + reach))


def column_ranges(X: Any) -> Ranges:
    """Of the cells of `X (m, n)` that are not NaN. Of mapped rows, a sample is read."""
    X = dense(sample_rows(X))
    return Ranges(*(ufunc.reduce(X).astype(np.float64) for ufunc in (np.fmin, np.fmax)))


def _is_plain_embedding(X: Any) -> bool:
    """Whether its columns are many and in one unit, and the widest shows no wild row."""
    if sparse.issparse(X) or X.shape[1] < LEAST_WIDTH:
        return False
    ranges = column_ranges(X)
    return is_in_one_unit(ranges) and not _treatment(X[:, ranges.radius.argmax()])


def _is_nines(cells: Any) -> NDArray[np.bool_]:
    return np.isin(np.abs(cells).astype(np.float32), NINES)


def _is_apart(cells: Any, low: Any, high: Any) -> Any:
    """Which cells lie well outside the ordinary range, or are its only negative ones."""
    margin = high / 2 - low / 2
    return (cells < low - margin) | (cells > high + margin) | ((cells < 0) & (low >= 0))


def _treatment(cells: NDArray[Any]) -> tuple[float, ...] | None:
    """A column's values of the fields of `Extremes`, if it has far cells."""
    every = np.sort(cells[np.isfinite(cells)].astype(np.float64))
    if len(rest := every) == 0:
        return None
    if max(-every[0], every[-1]) >= NINES.min():
        plain = every[~_is_nines(every)]
        if len(plain) and plain[0] < plain[-1]:
            rest = every[~(_is_apart(every, plain[0], plain[-1]) & _is_nines(every))]
    low, high = _ordinary_range(rest)
    sides = rest[rest < low], rest[rest > high]
    if len(rest) == len(every) and not any(map(len, sides)):
        return None
    codes = [_repeated_value(far) for far in sides]
    has_outliers = any((far != code).any() for far, code in zip(sides, codes, strict=True))
    return low, high, has_outliers, *codes, float(np.median(rest[(low <= rest) & (rest <= high)]))


def _repeated_value(far: Floats) -> float:
    """The value that most of the far cells share, or 0."""
    values, counts = np.unique(far, return_counts=True)
    is_code = len(far) > 1 and 2 * counts.max() > len(far)
    return float(values[counts.argmax()]) if is_code else 0.0


def _dense_suspects(X: NDArray[Any]) -> Iterator[tuple[int, NDArray[Any]]]:
    """The columns whose range is far wider than that of the ordinary cells of a sample."""
    sample = np.sort(X[:: max(1, len(X) // _SAMPLE)].astype(np.float64), axis=0)
    lower, upper = _quartiles(sample)
    reach = _GAP * (upper - lower)
    is_near = (lower - reach <= sample) & (sample <= upper + reach)
    near, (low, high) = column_ranges(np.where(is_near, sample, np.nan)), column_ranges(X)
    is_long = ~(high - low <= _GAP / 2 * (near.high - near.low))
    for j in np.flatnonzero(is_long | _is_nines(low) | _is_nines(high)).tolist():
        cells = np.ascontiguousarray(X[:, j])
        if ((low[j] < cells) & (cells < high[j])).any():  # or else it has two values
            yield j, cells


def _sparse_suspects(X: Any) -> Iterator[tuple[int, NDArray[Any]]]:
    """The columns with no zero, or with a cell far above the geometric mean of their entries."""
    counts = np.diff(X.indptr)
    present, sizes = np.flatnonzero(counts), np.abs(X.data.astype(np.float64))
    starts, counts = X.indptr[present], counts[present]
    most = np.fmax.reduceat(sizes, starts)
    usual = np.exp(np.add.reduceat(np.log(np.where(sizes > 0, sizes, 1)), starts) / counts)
    is_suspect = (counts == X.shape[0]) | (most > _GAP / 2 * usual) | _is_nines(most)
    for j in present[(counts >= _LEAST_CELLS) & is_suspect].tolist():
        cells = X.data[X.indptr[j] : X.indptr[j + 1]]
        # Enough of its zeros to be ordinary, but never all of a long column's.
        yield j, np.append(cells, np.zeros(min(X.shape[0] - len(cells), 4 * len(cells))))


def _ordinary_range(cells: Floats) -> tuple[float, float]:
    """Grow the range of the sorted cells from their quartiles, until wide gaps stop it."""
    telling = cells
    low, high = _quartiles(cells)
    if low == high:  # mostly one value, such as 0: the others set the scale
        telling = cells[cells != low]
    if len(telling) < _LEAST_CELLS:
        return cells[0], cells[-1]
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
    return low if below else cells[0], high if above else cells[-1]


def _quartiles(ordered: Floats) -> tuple[Any, Any]:
    return ordered[len(ordered) // 4], ordered[3 * len(ordered) // 4]


def dense(X: Any) -> NDArray[Any]:
    """An array or a SciPy sparse matrix, as an array."""
    return X.toarray() if sparse.issparse(X) else X


def medians(X: Any) -> NDArray[np.float64]:
    """What fills each feature's missing cells: the median of the others, or 0 if there are none."""
    X, fill = sample_rows(X), np.zeros(X.shape[1])
    if sparse.issparse(X):
        X = X.tocsc()
    # A sparse matrix is mostly categories, whose median is 0; only fuller columns can have another.
    full = np.diff(X.indptr) * 2 >= X.shape[0] if sparse.issparse(X) else np.ones(len(fill), bool)
    for j in np.flatnonzero(full):
        values = dense(X[:, j : j + 1])
        if len(present := values[~np.isnan(values)]):
            fill[j] = np.median(present)
    return fill


def filled(X: Any, fill: NDArray[np.float64]) -> Any:
    """`X` with each NaN replaced by its feature's `fill`. Mapped rows have none."""
    if isinstance(X, MappedRows):
        return X
    if not sparse.issparse(X):
        return np.where(missing, fill, X) if (missing := np.isnan(X)).any() else X
    data = np.where(np.isnan(X.data), fill[X.indices], X.data)
    return sparse.csr_matrix((data, X.indices, X.indptr), shape=X.shape)
