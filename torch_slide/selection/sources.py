"""The head's input as users have it: tensors, arrays, memory maps, shards or a loader; and labels
that are soft or missing."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, SequentialSampler

from torch_slide._core.arrays import from_numpy
from torch_slide._core.validation import require
from torch_slide.solver.inputs import check_tensor
from torch_slide.solver.matrix.blocks import Matrix, Parts, resident
from torch_slide.solver.matrix.shards import Shards

Rows = Tensor | np.ndarray
Source = Rows | Sequence[Rows] | Iterable[Sequence[Tensor]]

_SUM_ERROR = 0.1  # of soft labels over many classes that were rounded to two digits


def read_source(
    features: Source, labels: Any, sample_weight: Any, device: torch.device
) -> tuple[Matrix, Any, Any]:
    """The features, labels and weights. A tensor is passed on; all else is read for ``device``."""
    if labels is None and (isinstance(features, Rows) or not isinstance(features, Iterable)):
        raise TypeError("labels are missing: only a loader of (features, labels) brings its own")
    if isinstance(features, Tensor):
        return features, labels, sample_weight
    if labels is None:
        features, labels, sample_weight = _spool(features, sample_weight)
    elif isinstance(features, DataLoader | Iterator):
        raise TypeError("a loader brings its own labels: give batches of (features, labels) alone")
    _require_aligned(features, labels=labels, sample_weight=sample_weight)
    X, labels = as_matrix(features, device), joined_shards("labels", labels, device)
    return X, labels, joined_shards("sample_weight", sample_weight, device)


def keeps_order(features: Source, labels: Any) -> bool:
    """Whether the caller can know each row's position. Most loaders do not tell."""
    # Beside a batch sampler of the caller's own, a DataLoader's `sampler` is an unused default.
    draws = getattr(features, "batch_sampler", None)
    sampler = getattr(features if draws is None else draws, "sampler", None)
    return labels is not None or isinstance(sampler, SequentialSampler)


def are_shares(labels: Tensor, sample_weight: Any) -> bool:
    """Whether ``labels (m, K)`` are soft labels over classes, and not multi-label targets."""
    if labels.layout != torch.strided or getattr(sample_weight, "ndim", 1) > 1:
        return False
    valid = (labels >= 0).all(1) & ((labels.float().sum(1) - 1).abs() < _SUM_ERROR)
    return bool((valid | labels.isnan().all(1)).all())


def is_one_hot_or_empty(labels: Tensor, sample_weight: Any) -> bool:
    """Whether no row of ``labels (m, K)`` has two tags. Its empty rows may just lack a label."""
    if labels.layout != torch.strided or getattr(sample_weight, "ndim", 1) > 1:
        return False
    return bool(((labels == 0) | (labels == 1)).all() & (labels.count_nonzero(1).max() == 1))


def likeliest(shares: Tensor, sample_weight: Any) -> tuple[Tensor, Tensor]:
    """Each row's likeliest class, weighted by its lead over the next. A tie or NaN is no label."""
    best = shares.detach().float().topk(2)
    lead = -best.values.diff()[:, 0]
    labels, lead = best.indices[:, 0].where(lead > 0, -1), lead.where(lead > 0, 1)
    if sample_weight is None:
        return labels, lead
    check_tensor("sample_weight", sample_weight, shares)
    shape = tuple(sample_weight.shape)
    require(shape == lead.shape, f"sample_weight must have shape ({len(lead)},)", shape)
    return labels, lead * sample_weight


def unlabelled_mask(labels: Tensor, outputs: int, shards: Shards) -> Tensor | None:
    """NaN and infinity are no label. Nor is -1, unless it may be the negative of two classes."""
    if labels.layout != torch.strided or labels.is_meta or not labels.dtype.is_signed:
        return None
    labels = labels.flatten()
    missing = ~labels.isfinite()
    signs = outputs == 1 or (shards.group is None and bool((labels.abs() == 1).all()))
    return missing if signs else missing | (labels == -1)


def _require_aligned(features: Any, **columns: Any) -> None:
    """Shards that are as many as the features' must have their lengths, or the order is off."""
    for name, shards in columns.items():
        listed = isinstance(features, list | tuple) and isinstance(shards, list | tuple)
        if listed and len(features) == len(shards):
            for number, pair in enumerate(zip(features, shards, strict=True)):
                rows, values = (tuple(getattr(each, "shape", ()))[:1] for each in pair)
                require(
                    rows == values or not (rows and values),
                    f"shard {number} of the features and of {name} differ in length; list the "
                    "shards in the same order",
                    (*rows, *values),
                )


def as_matrix(features: Any, device: torch.device) -> Matrix:
    """An array, a memory map or a list of shards. A large one stays where it is."""
    shards = features if isinstance(features, list | tuple) else [features]
    parts = [_as_tensor("features", shard) for shard in shards]
    require(len(parts) > 0, "the list of shards is empty")
    for number, part in enumerate(parts):
        name, first = f"shard {number}" if len(parts) > 1 else "the features", parts[0]
        dense = part.dim() == 2 and part.layout == torch.strided
        require(dense, f"{name} must be dense, of shape (rows, features)", tuple(part.shape))
        require(
            (part.shape[1], part.dtype) == (first.shape[1], first.dtype),
            f"{name} has {part.shape[1]} columns of {part.dtype}, and the first has "
            f"{first.shape[1]} of {first.dtype}; save all shards alike",
        )
    return resident(Parts(parts, device))


def _spool(loader: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
    """Read a loader once, into a temporary file if it is large.

    So it may shuffle, augment or be a generator: the rows of that one pass are the data.
    """
    message = "a loader may shuffle, so give the weights as the third item of each batch"
    require(sample_weight is None, message)
    columns: list[list[Tensor]] = []
    shape: Any = None
    dtype: Any = None
    with tempfile.TemporaryFile() as file:  # its mapping outlives it
        for batch in loader:
            if not (isinstance(batch, list | tuple) and len(batch) in (2, 3)):
                raise TypeError(
                    "with no labels given, each batch must be (features, labels) or (features, "
                    f"labels, weights), got {type(batch).__name__}"
                )
            rows, *others = (_as_tensor("a batch's items", item) for item in batch)
            shape, dtype = shape or (rows.shape[1:], len(others)), dtype or rows.dtype
            require(
                rows.dim() == 2 and shape == (rows.shape[1:], len(others)) and rows.dtype == dtype,
                "each batch needs features (rows, features) of one width and type, and as many "
                "items as the first; run the backbone before the head",
                f"{tuple(rows.shape)} of {rows.dtype}",
            )
            lengths = {item.shape[:1] for item in (rows, *others)}
            require(len(lengths) == 1, "a batch must have one label for each row of its features")
            columns.append([item.cpu().clone() for item in others])
            try:
                file.write(rows.to_dense().cpu().contiguous().view(torch.uint8).numpy().data)
                file.flush()
            except OSError as error:
                raise OSError(
                    f"the loader's rows do not fit in {tempfile.gettempdir()} ({error}); set "
                    "TMPDIR to a folder with more room"
                ) from None
        message = "the loader gave no rows; if it is a generator, it can be read only once"
        require(file.tell() > 0, message)
        stored = _as_tensor("features", np.memmap(file, np.uint8, "r"))
    labels, *weights = map(list, zip(*columns, strict=True))
    return stored.view(dtype).view(-1, *shape[0]), labels, weights[0] if weights else None


def joined_shards(name: str, values: Any, device: torch.device) -> Tensor | None:
    """A value for each row, from a tensor, an array or a list of those."""
    if values is None:
        return None
    shards = values if isinstance(values, list | tuple) else [values]
    joined = torch.cat([torch.atleast_1d(_as_tensor(name, shard)).cpu() for shard in shards])
    single = device.type == "mps" and joined.is_floating_point()  # MPS has no float64
    return (joined.float() if single else joined).to(device)


def _as_tensor(name: str, values: Any) -> Tensor:
    """Without a copy, so that a memory map stays one."""
    if isinstance(values, Tensor):
        return values.detach()
    if not isinstance(values, np.ndarray) or values.dtype.kind in "OUSMmc":
        got = values.dtype if isinstance(values, np.ndarray) else type(values).__name__
        raise TypeError(
            f"{name} must be a torch.Tensor or a NumPy array of real numbers, or a list of such "
            f"shards, got {got}; use SlideSVCCV for pandas and SciPy data, and for labels that "
            "are names"
        )
    if values.dtype.name == "bfloat16":  # ml_dtypes' own
        return _as_tensor(name, values.view(np.int16)).view(torch.bfloat16)
    if not values.dtype.isnative or min(values.strides, default=0) < 0:
        values = values.astype(values.dtype.newbyteorder("="), order="C")
    return from_numpy(values)
