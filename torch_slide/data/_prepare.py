"""Feature scaling and seeded label noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse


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
        if sparse.issparse(X):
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
        varies = radius >= np.finfo(np.float64).tiny
        scale = np.divide(1.0, radius, out=np.zeros_like(radius), where=varies)
        return cls(scale, 0.0 - centre * scale)

    def transform(self, X: Any) -> Any:
        """Return the scaled copy of `X (m, n)`. Sparse input stays sparse if the offset is 0."""
        X = _as_matrix(X)
        if X.shape[1] != len(self.scale):
            raise ValueError(
                f"X has {X.shape[1]} columns, but the scaler was fitted on {len(self.scale)}"
            )
        if not sparse.issparse(X):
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
    X = X.tocsr() if sparse.issparse(X) else np.asarray(X)
    if X.ndim != 2:
        raise ValueError(f"X must have shape (rows, features), got {X.shape}")
    return X.astype(np.float64) if X.dtype == object else X


def flip_labels(y: ArrayLike, rate: float, seed: int) -> NDArray[Any]:
    """Return a copy of `y (m,)` with exactly `round(rate * m)` labels changed.

    The rows are drawn uniformly, and each moves to one of the other classes of `y`, uniformly.
    """
    labels = np.array(y)
    if labels.ndim != 1:
        raise ValueError(f"y must have shape (rows,), got {labels.shape}")
    if not 0 <= rate <= 1:
        raise ValueError(f"rate must be a fraction between 0 and 1, got {rate}")
    count = round(rate * len(labels))
    if count == 0:
        return labels
    classes, codes = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise ValueError("y holds one class only, so there is no other label to flip to")
    generator = np.random.default_rng(seed)
    rows = generator.choice(len(labels), count, replace=False)
    shifts = generator.integers(1, len(classes), count)
    labels[rows] = classes[(codes[rows] + shifts) % len(classes)]
    return labels
