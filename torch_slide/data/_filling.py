"""Missing numbers, filled from the training rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide.io.mapped import MappedRows, sample_rows


def medians(X: Any) -> NDArray[np.float64]:
    """What fills each feature's missing cells: the median of the others, or 0 if there are none."""
    X, fill = sample_rows(X), np.zeros(X.shape[1])
    if sparse.issparse(X):
        X = X.tocsc()
    # A sparse matrix is mostly categories, whose median is 0; only fuller columns can have another.
    full = np.diff(X.indptr) * 2 >= X.shape[0] if sparse.issparse(X) else np.ones(len(fill), bool)
    for j in np.flatnonzero(full):
        values = X[:, [j]].toarray().ravel() if sparse.issparse(X) else X[:, j]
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
