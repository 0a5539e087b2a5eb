"""The LIBSVM text format."""

from os import PathLike
from typing import Any

from sklearn.datasets import load_svmlight_files


def read_libsvm(*paths: str | PathLike[str]) -> list[tuple[Any, Any]]:
    """Read LIBSVM files as `(csr_matrix, labels)`, with one width and index base for all."""
    parts = load_svmlight_files([str(path) for path in paths])
    for X in parts[::2]:
        X.indices, X.indptr = X.indices.astype("int32"), X.indptr.astype("int32")
    return list(zip(parts[::2], parts[1::2], strict=True))
