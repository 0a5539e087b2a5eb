"""What the commands share: reading by the options, and checking before any work is done."""

import os
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide.cli._progress import showing_progress
from torch_slide.data import Scaler
from torch_slide.data._encoders import ColumnChoices
from torch_slide.data._filling import filled, medians
from torch_slide.data._scaling import fit_scaler, scaled, unit_scaler
from torch_slide.data._training import TrainingData, load_training_data
from torch_slide.io.folders import is_data_name
from torch_slide.io.mapped import MappedRows, spans
from torch_slide.io.options import ReadOptions

_KINDS = ("drop", "numeric", "categorical", "text", "image")
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
# A kernel's landmarks are dense, in memory and in the model file: here about 100 MB.
_MOST_SPARSE = 10_000


def read_options(arguments: Namespace) -> ReadOptions:
    given = vars(arguments)
    return ReadOptions(**{f.name: given[f.name] for f in fields(ReadOptions) if f.name in given})


def read_training_data(
    arguments: Namespace, *, prepare: Callable[[Any], Any] | None = None
) -> TrainingData:
    """`prepare` may change the rows as soon as they are read."""
    options, labels = read_options(arguments), list(dict.fromkeys(arguments.label))
    choices = ColumnChoices(
        label=labels[0] if len(labels) == 1 else None,
        tags=labels if len(labels) > 1 else (),
        group=arguments.group,
        kinds={kind: getattr(arguments, kind) for kind in _KINDS},
        encoder=arguments.encoder,
        device=arguments.device,
    )
    if arguments.device is not None:
        check_device(arguments.device)
    test, test_options = None, None
    if arguments.command == "fit":
        test, test_options = _test_source(arguments, options)
    with showing_progress(arguments):
        return load_training_data(arguments.data, options, choices, test, test_options, prepare)


def _test_source(arguments: Namespace, options: ReadOptions) -> tuple[str | None, ReadOptions]:
    """The test rows are read like the training rows, but for their own options."""
    own = {name: getattr(arguments, f"test_{name}") for name in ("labels", "sheet", "index_base")}
    own = {name: value for name, value in own.items() if value is not None}
    test = arguments.data if arguments.test is None and "sheet" in own else arguments.test
    if own and test is None:
        raise ValueError(f"--test-{next(iter(own)).replace('_', '-')} needs --test FILE")
    return test, replace(replace(options, labels=None), **own)


def solver_features(data: TrainingData, arguments: Namespace) -> tuple[Any, NDArray[Any], Scaler]:
    """The training rows, filled in and scaled; the fill; and the scaler."""
    fill = medians(data.train.X)
    X = filled(data.train.X, fill)
    if not arguments.scale:
        return solver_rows(X), fill, unit_scaler(len(fill))
    scaler = fit_scaler(X, data.encoder)
    return solver_rows(scaled(X, scaler)), fill, scaler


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


def check_kernel(data: TrainingData, kernel: str) -> None:
    X = data.train.X
    if kernel in ("rbf", "laplacian") and sparse.issparse(X) and X.shape[1] > _MOST_SPARSE:
        raise data.train.rows.error(
            None,
            f"has {X.shape[1]:,} sparse features, and a kernel takes up to {_MOST_SPARSE:,}; leave "
            "out --kernel, or embed the text with --encoder",
        )


def can_cross_validate(data: TrainingData) -> bool:
    """Whether every fold would train on two classes or more."""
    y = data.train.y
    if data.has_tags:
        return bool(np.minimum(y.sum(0), len(y) - y.sum(0)).max() >= 2)
    return bool(np.sort(np.bincount(y))[-2] >= 2)


def check_folds(data: TrainingData, remedy: str) -> None:
    if not can_cross_validate(data):
        cause = "cross-validation needs two classes with two rows or more each"
        raise data.train.rows.error(None, f"{cause}; {remedy}")


def check_output(path: str, *others: str | None) -> None:
    """Refuse, before any work is done, a path that cannot be written or is one of `others`."""
    target = Path(path).resolve()
    if target.is_dir() or path.endswith(("/", os.sep)):
        raise ValueError(f"{path} is a folder; name a file to write")
    if any(other is not None and Path(other).resolve() == target for other in others):
        raise ValueError(f"{path} is also another argument and would be lost; name a new file")
    is_data = target.is_file() and is_data_name(path)
    if is_data and any(other and Path(other).resolve() in target.parents for other in others):
        raise ValueError(f"{path} is part of the data and would be lost; name a new file")
    if os.path.exists(path) and not os.path.isfile(path):
        return
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not all(os.access(each, os.W_OK) for each in (target.parent, target) if each.exists()):
        raise ValueError(f"cannot write {path}: permission denied")


def check_plot(path: str | None, *others: str | None) -> None:
    if path is not None:
        if not path.lower().endswith(_PICTURES):
            raise ValueError(f"--plot {path}: the name must end in {', '.join(_PICTURES)}")
        check_output(path, *others)


def check_device(name: str | None) -> None:
    import torch

    try:
        torch.zeros(1, device=name).tolist()
    except Exception as error:  # each backend has its own way to say so
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(f"cannot use --device {name}: {cause}") from error
