"""Typed values, from Python or from a typed container, as the columns that a CSV file gives."""

from typing import Any

from scipy import sparse

from torch_slide.io.rows import as_column, cell_text  # noqa: F401


def from_tensor(tensor: Any) -> Any:
    """A NumPy array, or a SciPy one for a sparse tensor, without importing torch."""
    tensor = tensor.detach().cpu()
    if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy has no bfloat16
        tensor = tensor.float()
    if "sparse" not in str(tensor.layout):
        return tensor.numpy()
    tensor = tensor.to_sparse_coo().coalesce()
    return sparse.coo_array((tensor.values().numpy(), tensor.indices().numpy()), tensor.shape)
