"""Rows that a program holds: a data frame, an array, a tensor, lists or a sparse matrix."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import file_error, quote
from torch_slide.io.cells import clean
from torch_slide.io.layout import Hints
from torch_slide.io.options import ReadOptions
from torch_slide.io.rows import SparseRows, Table
from torch_slide.io.values import as_column, from_tensor


def from_python(data: Any, options: ReadOptions, hints: Hints) -> Table | SparseRows:
    """The rows of `data`, numbered from 0."""
    if hasattr(type(data), "detach"):
        data = from_tensor(data)
    if sparse.issparse(data):
        return from_sparse("data", data, first=0)
    header = None
    if hasattr(data, "iloc") and data.ndim == 2:
        columns = [_from_series(series) for _, series in data.items()]
        header = frame_header(list(data.columns))
    elif hints.only_text and np.ndim(np.asarray(data, dtype=object)) == 1:
        columns = [_from_series(data) if hasattr(data, "iloc") else as_column(list(data))]
    else:
        data = np.asarray(data)
        if data.ndim != 2:
            raise ValueError(f"data must have shape (rows, columns), got {quote(data.shape)}")
        columns = [as_column(column) for column in data.T]
    return Table(
        name="data",
        lines=np.arange(len(data)),
        in_file=False,
        warnings=options.ignored("data in memory"),
        columns=columns,
        header=header,
        classes=hints.labels,
        decimal=options.decimal or ".",
        strict_decimal=options.decimal is not None,
    )


def frame_header(names: list[Any]) -> list[str] | None:
    """pandas numbers the columns of a frame that has no names."""
    return None if names == list(range(len(names))) else [clean(str(name)) for name in names]


def from_sparse(name: str, X: Any, first: int) -> SparseRows:
    """A SciPy sparse matrix, whose rows are numbered from `first`."""
    X = sparse.csr_matrix(X, dtype=np.float64)
    if not np.isfinite(X.data).all():
        raise file_error(name, None, "the sparse matrix holds NaN or infinity")
    return SparseRows(
        name=name, lines=first + np.arange(X.shape[0]), in_file=False, X=X, index_base=0
    )


def _from_series(series: Any) -> NDArray[Any]:
    values = series.to_numpy()
    if values.dtype.kind not in "fiu":
        values = np.where(series.isna().to_numpy(), None, series.to_numpy(dtype=object))
    return as_column(values)
