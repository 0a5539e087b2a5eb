"""Feature matrices between NumPy or SciPy and torch."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from scipy import sparse


def from_numpy(array: np.ndarray) -> Tensor:
    """Also of a read-only array, such as a memory map: nothing here writes to its input."""
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def as_tensor(X: Any, device: torch.device | str | None = None) -> Tensor:
    """A dense or CSR tensor, sharing memory where it can. float32 is kept; the rest is float64."""
    is_sparse = hasattr(X, "tocsr")
    X = X.tocsr() if is_sparse else np.asarray(X)
    device = torch.device("cpu" if device is None else device)
    single = X.dtype == np.float32 or device.type == "mps"  # MPS has no float64
    X = X.astype(np.float32 if single else np.float64, copy=False)
    if is_sparse and not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    if not is_sparse:
        return from_numpy(np.ascontiguousarray(X)).to(device)
    index = np.result_type(X.indptr, X.indices)
    parts = X.indptr.astype(index, copy=False), X.indices.astype(index, copy=False), X.data
    starts, columns, values = (from_numpy(np.ascontiguousarray(part)) for part in parts)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts, columns, values, X.shape, device=device, check_invariants=True
        )


def as_scipy(X: Tensor) -> "sparse.csr_array":
    """A sparse CSR or COO tensor on the host."""
    from scipy import sparse  # which tune does without

    X = X.detach().cpu()
    if X.layout == torch.sparse_csr:
        parts = X.values(), X.col_indices(), X.crow_indices()
        return sparse.csr_array(tuple(part.numpy() for part in parts), tuple(X.shape))
    X = X.to_sparse_coo().coalesce()
    return sparse.csr_array((X.values().numpy(), tuple(X.indices().numpy())), tuple(X.shape))
