"""The scaling policy of every entry point: which factor each column gets, from its statistics.

The search does not depend on the features' overall scale and offset, only on the proportions
between columns. In an embedding those carry meaning, and are kept. In a table they are an accident
of the units, so each column is standardised. Mixed rows get both, and a constant column is dropped.

This module needs NumPy alone. :mod:`~torch_slide.selection.columns` measures and scales tensors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Floats = NDArray[np.float64]
# The indices of each set of columns that are known to share a unit, such as an embedding's.
Units = Sequence[NDArray[np.intp]]

# Fewer columns than this are taken for measurements; embeddings are seldom so narrow.
LEAST_WIDTH = 32
# The columns of a table are scaled already if their ranges differ by at most this factor.
ALIKE = 2
# The quartiles of an embedding's ranges differ by at most this factor. After a ReLU they reach 3.5.
QUARTILE_RATIO = 5
# Principal components and kernel features come in the order of their spread, which may fall by any
# factor: the rank correlation of their ranges with their places is under this.
FALLING = -0.8
# A column is in another unit than the embedding if its range is this many times the upper
# quartile, or a share between these of the lower one. Less than that is a dead unit's rounding.
WIDER, NARROWER = 10, (1e-5, 0.02)
# A column lies far from 0 at this many times the usual range, where float32 starts to lose digits.
FAR_OFFSET = 1e3
# A column that cannot be centred keeps a mean of at most this, for the same reason.
LARGEST_MEAN = 30
# However few columns stand beside it, a text or an embedding may have this total variance. Less
# suits one that tells nothing, and more one that tells all.
UNIT_VARIANCE = 32


@dataclass(frozen=True, eq=False)
class Scaler:
    """The map `X * scale + offset` that takes each training column to [-1, 1].

    Constant columns go to 0. Sparse columns are divided by their largest magnitude instead, so
    that zeros stay zeros.

    Example:
        >>> Scaler.fit([[0.0, 5.0], [4.0, 5.0]]).transform([[1.0, 7.0]]).tolist()
        [[-0.5, 0.0]]
    """

    scale: NDArray[np.float64]
    offset: NDArray[np.float64]

    @classmethod
    def fit(cls, X: Any) -> "Scaler":
        """Measure the columns of the training rows `X (m, n)`, dense or SciPy sparse."""
        X = _as_matrix(X)
        if X.shape[0] == 0:
            raise ValueError("cannot fit a scaler on X with no rows")
        if _is_sparse(X):
            radius = abs(X.astype(np.float64)).max(axis=0).toarray().ravel()
            centre = np.zeros_like(radius)
        else:
            # Halved first: the range of two finite numbers can overflow.
            low, high = (end.astype(np.float64) / 2 for end in (X.min(axis=0), X.max(axis=0)))
            with np.errstate(invalid="ignore"):
                radius, centre = high - low, high + low
        if not np.isfinite(radius).all():
            column = np.flatnonzero(~np.isfinite(radius))[0]
            raise ValueError(f"column {column} of X holds NaN or infinity; fill or drop it first")
        scale = _inverse(radius)
        return cls(scale, 0.0 - centre * scale)

    def transform(self, X: Any) -> Any:
        """Return the scaled copy of `X (m, n)`. Sparse input stays sparse if the offset is 0."""
        X = _as_matrix(X)
        if X.shape[1] != len(self.scale):
            raise ValueError(
                f"X has {X.shape[1]} columns, but the scaler was fitted on {len(self.scale)}"
            )
        if not _is_sparse(X):
            return X * self.scale + self.offset
        if self.offset.any():
            raise ValueError(
                "this scaler was fitted on dense rows and would fill in the zeros of sparse X; "
                "pass X.toarray(), or fit it on sparse rows"
            )
        scaled = X.astype(np.float64)
        scaled.data *= self.scale[scaled.indices]
        return scaled


def _as_matrix(X: Any) -> Any:
    X = X.tocsr() if _is_sparse(X) else np.asarray(X)
    if X.ndim != 2:
        raise ValueError(f"X must have shape (rows, features), got {X.shape}")
    return X.astype(np.float64) if X.dtype == object else X


def _is_sparse(X: Any) -> bool:
    return hasattr(X, "tocsr")


class Ranges(NamedTuple):
    """Each column's least and greatest value. Those of a sparse column take in 0."""

    low: Floats
    high: Floats

    @property
    def radius(self) -> Floats:
        return self.high / 2 - self.low / 2  # the range of two finite numbers can overflow

    @property
    def magnitude(self) -> Floats:
        return np.maximum(self.high, -self.low)


def is_in_one_unit(ranges: Ranges) -> bool:
    """Whether the columns can stay as they are: an embedding, or a table that is scaled already."""
    radius = ranges.radius
    varying = radius[radius > 0]
    if len(varying) == 0:
        return True
    if ranges.magnitude.max() > FAR_OFFSET * varying.max():
        return False
    if varying.max() <= ALIKE * varying.min():
        return True
    return len(_embedding(ranges, radius > 0)) == len(varying)


def standardiser(
    ranges: Ranges, mean: Floats, variance: Floats, centre: bool, units: Units = ()
) -> Scaler:
    """The scaler of columns that are not in one unit. It shifts them only if it may ``centre``.

    A column of two values is taken to -1 and 1, since a rare category's small standard deviation
    would blow it up. Beside an embedding, a column gets the spread of the embedding's widest tenth.
    The total variance of each of the ``units`` is capped, or it would drown the other columns.
    """
    radius, deviation = ranges.radius, np.sqrt(variance)
    # By the Bhatia-Davis inequality, the variance reaches this bound only with two values.
    two_valued = variance >= 0.999 * (mean - ranges.low) * (ranges.high - mean)
    least = 0 if centre else np.abs(mean) / LARGEST_MEAN
    scale = _inverse(np.maximum(np.where(two_valued, radius, deviation), least))
    free = radius > 0
    for columns in units:
        free[columns] = False
    found = _embedding(ranges, free)
    if centre and 2 * two_valued[found].sum() > len(found):  # categories; if sparse, maybe words
        found = _embedding(ranges, free & ~two_valued)
    for columns in (*units, found):
        if len(columns := columns[radius[columns] > 0]):
            scale[columns] = 1 / np.quantile(np.maximum(deviation, least)[columns], 0.9)
    shares = variance * scale**2
    most = max(shares[free].sum(), UNIT_VARIANCE)
    for columns in units:
        scale[columns] *= np.sqrt(most / max(shares[columns].sum(), most))
    return Scaler(scale, 0.0 - mean * scale * centre)


def range_scaler(ranges: Ranges, centre: bool, units: Units = ()) -> Scaler | None:
    """Each column to [-1, 1]. Columns that share a unit get the factor that suits a usual one."""
    if any(len(columns) == len(ranges.low) for columns in units):
        return None
    ends = np.stack(ranges) if centre else np.stack([ranges.magnitude, -ranges.magnitude])
    scaler = Scaler.fit(ends)
    for columns in units:
        if len(columns := columns[scaler.scale[columns] > 0]):
            radii = 1 / scaler.scale[columns]
            factor = 1 / (radii.max() * np.sqrt(np.mean((radii / radii.max()) ** 2)))
            factor = factor if centre else min(factor, 1)  # n-grams keep their weights
            scaler.offset[columns] *= factor * radii
            scaler.scale[columns] = factor
    return scaler


def _embedding(ranges: Ranges, among: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Those of the columns ``among`` that make up an embedding: many, whose ranges are of one
    size or fall from column to column."""
    columns = np.flatnonzero(among)
    if len(columns) < LEAST_WIDTH:
        return columns[:0]
    radius = ranges.radius[columns]
    ranks = radius.argsort(kind="stable").argsort()
    if np.corrcoef(ranks, np.arange(len(ranks)))[0, 1] < FALLING:
        around = sliding_window_view(np.pad(radius, 4, "reflect"), 9)
        return columns[radius <= WIDER * np.median(around, 1)]
    lower, upper = np.quantile(radius, [0.25, 0.75])
    if upper > QUARTILE_RATIO * lower:
        return columns[:0]
    narrow = (NARROWER[0] * lower < radius) & (radius < NARROWER[1] * lower)
    narrow &= ranges.low[columns] != 0  # a unit that is seldom active after a ReLU, or a rare word
    return columns[(radius <= WIDER * upper) & ~narrow]


def _inverse(spread: Floats) -> Floats:
    """0 for a constant column."""
    varies = spread >= np.finfo(np.float64).tiny
    return np.divide(1.0, spread, out=np.zeros_like(spread), where=varies)
