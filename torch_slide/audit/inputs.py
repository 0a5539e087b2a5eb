"""The audit's arguments, from any container to tensors of numbers."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.sparse import issparse
from sklearn.utils import check_array
from torch import Tensor

from torch_slide._core.arrays import as_scipy, as_tensor
from torch_slide._core.labels import unlabelled_rows
from torch_slide._core.messages import listing
from torch_slide._core.validation import require
from torch_slide.audit.checks import Checked, encoded
from torch_slide.audit.posterior import log_of
from torch_slide.data.extremes import Extremes
from torch_slide.selection.sources import as_matrix
from torch_slide.solver.matrix.blocks import Matrix
from torch_slide.solver.matrix.precision import result_dtype


class Names(NamedTuple):
    """The user's own labels, which the class indices stand for."""

    classes: np.ndarray
    tags: np.ndarray | None = None

    def encode(self, checked: Checked | None) -> Checked | None:
        """``checked`` with class indices in place of labels."""
        return encoded(checked, self.classes) if self.tags is None else checked


def _is_mapped(X: Any) -> bool:
    """Whether X is a memory map or a list of shards, which are read in blocks and never copied."""
    shards = isinstance(X, list | tuple) and len(X) > 0 and getattr(X[0], "ndim", 0) == 2
    return shards or isinstance(X, np.memmap)


def features_of(X: Any, rescaled: bool, device: torch.device | str | None) -> Matrix:
    """Rows that are to be ``rescaled`` lose their extreme cells, which would flatten a column."""
    if _is_mapped(X):
        return as_matrix(X, torch.device(device or "cpu"))
    if isinstance(X, Tensor):
        device = X.device if device is None else device
        X = X.detach().to(torch.promote_types(X.dtype, torch.float32))
        X = X.cpu().numpy() if X.layout == torch.strided else as_scipy(X)
    dtypes = np.float32 if getattr(X, "dtype", None) == np.float16 else (np.float64, np.float32)
    # Later rounds may read sparse rows again, so those must not follow the caller's buffer.
    X = check_array(X, accept_sparse="csr", dtype=dtypes, copy=issparse(X), input_name="X")
    return as_tensor(Extremes.fit(X).transform(X) if rescaled else X, device)


def as_array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        return (values.cpu().double() if values.is_floating_point() else values).numpy(force=True)
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values)


def labels_of(y: Any, rows: int, unlabelled: Any) -> tuple[Names, np.ndarray]:
    """The distinct labels, and each row's index among them or -1: ``(m,)``, or ``(m, tags)``."""
    columns = getattr(y, "columns", None)
    # As objects, or a NaN in a list of strings would become the class "nan".
    y = np.asarray(y, dtype=object) if isinstance(y, list | tuple) else as_array(y)
    y = np.asarray(y.tolist()) if y.dtype == object and y.ndim == 2 else y
    y = y[:, 0] if y.shape == (rows, 1) else y
    if y.ndim == 2 and len(y) == rows:
        values = np.unique(y) if y.dtype.kind in "biuf" else pd.unique(y.ravel())
        rule = "y has several columns, so they are tags and must hold 0 and 1 (or -1 and +1)"
        require(set(values.tolist()) in ({0, 1}, {-1, 1}), rule, values[:5].tolist())
        tags = np.arange(y.shape[1]) if columns is None else np.asarray(columns)
        return Names(np.sort(values), tags), (y > 0).astype(np.int64)
    require(y.shape == (rows,), f"y must hold one label for each of the {rows} rows of X", y.shape)
    known, codes = ~unlabelled_rows(y, unlabelled), np.full(rows, -1)
    codes[known], classes = class_indices(y[known])
    require(len(classes) > 1, "y holds one class only, or none; an audit needs two or more")
    require_classes("y", len(classes), rows)
    return Names(classes), codes


def class_indices(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each label's index among the sorted classes, and those."""
    typed = pd.Series(labels).infer_objects().to_numpy() if labels.dtype == object else labels
    return pd.factorize(typed, sort=True)


def log_probabilities_of(pred_probs: Any, names: Names, rows: int) -> Tensor:
    """``(L, m, K)``: another model's, for the one label or for each tag."""
    wanted = names.classes if names.tags is None else names.tags
    if isinstance(pred_probs, pd.DataFrame):
        columns = pred_probs.rename(columns=str)
        in_order = list(pred_probs.columns) == list(range(len(wanted)))
        if set(wanted) <= set(pred_probs.columns):  # a NaN in y makes 1.0 of the class 1
            pred_probs = pred_probs.reindex(columns=wanted)
        elif set(map(str, wanted)) <= set(columns):
            pred_probs = columns[list(map(str, wanted))]
        else:
            rule = f"the columns of pred_probs must be named {listing(wanted)}"
            require(in_order, rule, pred_probs.columns[:6].tolist())
    shares = check_array(as_array(pred_probs), ensure_2d=False, input_name="pred_probs")
    if names.tags is None and len(wanted) == 2 and shares.shape in ((rows,), (rows, 1)):
        shares = np.column_stack([1 - shares, shares])
    require(
        shares.shape == (rows, len(wanted)),
        f"pred_probs must have a row for each of the {rows} labels, and a column for each of "
        f"{listing(wanted)}, in that order",
        shares.shape,
    )
    require(
        shares.min() >= 0 and shares.max() <= 1 + 1e-4,
        "pred_probs must be probabilities from 0 to 1; take the softmax of logits first",
    )
    shares = shares[None] if names.tags is None else np.stack([1 - shares.T, shares.T], 2)
    return log_of(torch.from_numpy(shares.astype(np.float32, order="C")))


def require_classes(name: str, classes: int, rows: int) -> None:
    require(
        classes <= max(2, rows // 2),
        f"{name} holds {classes} different values in {rows} rows; it must hold classes, not "
        "measurements or identifiers",
    )


def groups_of(groups: Any, X: Matrix) -> Tensor | None:
    if groups is None:
        return None
    groups, rows = as_array(groups), X.shape[0]
    require(
        groups.shape == (rows,), f"groups must name one for each of the {rows} rows", groups.shape
    )
    codes = pd.factorize(groups)[0]
    missing = np.flatnonzero(codes < 0)[:5].tolist()
    require(not missing, f"groups has no value in rows {missing}; give each a group of its own")
    return torch.as_tensor(codes, device=X.device)


def weights_of(sample_weight: Any, X: Matrix) -> Tensor | None:
    if sample_weight is None:
        return None
    weights = as_array(sample_weight).astype(np.float64)
    return torch.as_tensor(weights, dtype=result_dtype(X), device=X.device)
