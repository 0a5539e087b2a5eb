"""From a source and the options to the rows that the solver takes, for a fit and for an audit.

Nothing here loads torch unless a device is named, so that a faulty file is refused at once.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import DataWarning, listing, option, quote, warn
from torch_slide._core.terms import naming
from torch_slide.data.diagnostics import warn_if_unlearned
from torch_slide.data.sheets import check_sheets
from torch_slide.data.training import TrainingData, load_training_data
from torch_slide.io.mapped import MappedRows, spans
from torch_slide.io.rows import Rows
from torch_slide.model.options import Options, check_device

# A kernel's landmarks are dense, in memory and in the model file: here about 100 MB.
_MOST_SPARSE = 10_000


def read_training_data(
    source: Any,
    options: Options,
    prepare: Callable[[Any], Any] | None = None,
    *,
    verbatim: bool = True,
) -> TrainingData:
    """Read and encode the training rows and any test rows. `prepare` may first change the rows."""
    check_device(options.device)
    check_sheets(options.checked)
    test = source if options.test is None and options.test_sheet is not None else options.test
    return load_training_data(
        source,
        options.reading,
        options.columns,
        test,
        options.test_reading,
        prepare,
        verbatim=verbatim,
    )


def solver_rows(X: Any) -> Any:
    """Mapped rows as the list of shards that the library takes; any others as they are."""
    if not isinstance(X, MappedRows):
        return X
    if X.is_bfloat16:
        import torch

        with warnings.catch_warnings(action="ignore"):  # of memory that is not writable
            return [torch.from_numpy(part.view(np.int16)).view(torch.bfloat16) for part in X.parts]
    if X.dtype.kind == "f" and all(part.dtype == X.dtype for part in X.parts):
        return X.parts
    dtype = np.result_type(X.dtype, np.float16)
    return MappedRows.write((X[span] for span in spans(X.shape)), dtype).parts


def kernel_for(data: TrainingData, options: Options) -> str:
    """The one given. Else the default search of a table chooses, and all else stays linear."""
    is_open = options.C is options.v is None and options.multi_class != "ovr"
    if is_open and options.kernel in (None, "auto") and options.gamma is None and data.may_curve:
        return "curve"
    return options.kernel or "linear"


def check_kernel(data: TrainingData, kernel: str | None) -> None:
    X = data.train.X
    if kernel in ("rbf", "laplacian") and sparse.issparse(X) and X.shape[1] > _MOST_SPARSE:
        raise data.train.rows.error(
            None,
            f"has {X.shape[1]:,} sparse features, and a kernel takes up to {_MOST_SPARSE:,}; leave "
            f"out {option('kernel')}, or embed the text with {option('encoder')}",
        )


def can_cross_validate(data: TrainingData) -> bool:
    """Whether every fold would train on two classes or more."""
    y = data.train.y
    if data.has_tags:
        return bool(np.minimum(y.sum(0), len(y) - y.sum(0)).max() >= 2)
    return bool(np.sort(np.bincount(y[y >= 0]))[-2] >= 2)


def check_folds(data: TrainingData, remedy: str) -> None:
    if not can_cross_validate(data):
        cause = "cross-validation needs two classes with two rows or more each"
        raise data.train.rows.error(None, f"{cause}; {remedy}")


def warn_about(rows: Rows) -> None:
    """Give the warnings that have gathered."""
    while rows.warnings:
        warn(f"{rows.name}: {rows.warnings.pop(0)}", DataWarning)


def warn_of_chance(data: TrainingData, given: NDArray[np.intp], right: NDArray[np.bool_]) -> None:
    """Unlike the search's `ChanceWarning`, this can name a column that is likelier the labels."""
    warn_if_unlearned(
        data.train.rows, given, right, data.rival_labels, (data.train.X, data.train.y)
    )


def in_users_terms(data: TrainingData) -> AbstractContextManager[None]:
    """Within the block, the search's messages name the data's classes, columns and lines."""
    return naming(partial(_names, data))


def _names(data: TrainingData, kind: str, indices: Sequence[int]) -> str | None:
    if kind == "rows":
        return f"{data.train.rows.unit} {listing(data.train.rows.lines[list(indices)])}"
    names = data.featurizer.feature_names if kind == "columns" else data.classes
    if max(indices, default=0) >= len(names):  # a kernel's features
        return None
    return f"{kind} {', '.join(quote(names[index]) for index in indices)}"
