"""Typed values, from Python or from a typed container, as the columns that a CSV file gives."""

from collections.abc import Sequence
from datetime import date, time
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide.io.cells import TEXT, clean


def cell_text(value: Any) -> str:
    """A value as a CSV file would hold it."""
    if isinstance(value, str):
        return clean(value if value.isascii() else value.encode(errors="replace").decode())
    if isinstance(value, bytes):
        return clean(value.decode(errors="replace"))
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, np.ndarray):
        return str(value.tolist())  # NumPy's own text leaves the middle out
    return "" if value is None else str(value)


def as_column(values: NDArray[Any] | Sequence[Any]) -> NDArray[Any]:
    """Numbers `(m,)`, an embedding `(m, width)` with NaN for a missing row, or else text `(m,)`."""
    if isinstance(values, np.ndarray):
        if values.dtype.kind in "fiu":
            return values
        values = list(values.astype(str) if values.dtype.kind in "mM" else values)
    present = [value for value in values if value is not None]
    if present and all(map(_may_be_vector, present)):
        try:
            vectors = np.array(present, dtype=np.float64)
        except (ValueError, TypeError, OverflowError):
            pass  # as text, so that the row at fault is named if the column is used
        else:
            if vectors.ndim == 2 and vectors.size and len(present) == len(values):
                return vectors
    return np.array([cell_text(value) for value in values], dtype=TEXT)


def _may_be_vector(value: Any) -> bool:
    """Strings keep their spelling: as numbers, the tags '007' and '1.10' would be 7 and 1.1."""
    items = value.flat if isinstance(value, np.ndarray) else value
    is_list = isinstance(value, list | tuple | np.ndarray)
    return is_list and not isinstance(next(iter(items), None), str)


def from_tensor(tensor: Any) -> Any:
    """A NumPy array, or a SciPy one for a sparse tensor, without importing torch."""
    tensor = tensor.detach().cpu()
    if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy has no bfloat16
        tensor = tensor.float()
    if "sparse" not in str(tensor.layout):
        return tensor.numpy()
    tensor = tensor.to_sparse_coo().coalesce()
    return sparse.coo_array((tensor.values().numpy(), tensor.indices().numpy()), tensor.shape)
