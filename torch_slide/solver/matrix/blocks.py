"""X as blocks of rows: one tensor, or parts that stay on the disk or the host until read."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import accumulate
from pathlib import Path

import torch
from torch import Tensor

from torch_slide.solver.matrix.precision import result_dtype

# The numbers in one block of rows, or of their scores: enough for efficient products, and 16 MB.
BLOCK = 2**22
# A GPU is bound by its launches, and takes blocks of up to 512 MB, if it has room for so many.
DEVICE_BLOCK, DEVICE_BLOCKS = 2**27, 64
# Rows that take up to this share of a GPU's memory are kept there.
RESIDENT = 1 / 3
# Parts with up to this many numbers in all (256 MB) are simply loaded.
SMALL = 2**26

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


@dataclass(frozen=True)
class Parts:
    """Dense matrices on any device, such as memory maps, that stand for one matrix on ``device``.

    It has as much of a tensor's interface as reading rows takes.
    """

    parts: Sequence[Tensor]
    device: torch.device
    index: Tensor | None = None  # on the CPU: the rows that are in use, if not all

    layout = torch.strided
    is_meta = False

    @cached_property
    def starts(self) -> list[int]:
        return [0, *accumulate(map(len, self.parts))]

    @property
    def shape(self) -> torch.Size:
        rows = self.starts[-1] if self.index is None else len(self.index)
        return torch.Size((rows, self.parts[0].shape[1]))

    @property
    def dtype(self) -> torch.dtype:
        return self.parts[0].dtype

    def dim(self) -> int:
        return 2

    def read(self, rows: slice | Tensor) -> Tensor:
        """A run of rows, or those at increasing indices, on ``device``."""
        rows = rows if isinstance(rows, slice) else rows.cpu()
        rows = rows if self.index is None else self.index[rows]
        if isinstance(rows, slice):
            first, last, _ = rows.indices(self.starts[-1])
            pieces = [
                part[max(first - start, 0) : last - start]
                for part, start in zip(self.parts, self.starts, strict=False)
                if start < last and first < start + len(part)
            ]
        else:
            cuts = torch.searchsorted(rows.contiguous(), rows.new_tensor(self.starts)).tolist()
            pieces = [
                part.index_select(0, (rows[first:last] - start).to(part.device))
                for part, start, first, last in zip(
                    self.parts, self.starts, cuts, cuts[1:], strict=False
                )
                if first < last
            ]
        pieces = [_upload(piece, self.device) for piece in pieces or [self.parts[0][:0]]]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces)


Matrix = Tensor | Parts


def capacity(device: torch.device) -> float:
    """The bytes that the device has in all; infinite where the system does not say."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_memory(numbers: int, like: Tensor, work: str, remedy: str) -> None:
    """Raise ValueError if that many ``numbers`` of ``like``'s type cannot fit on its device."""
    needed = numbers * like.element_size()
    if needed > 2**27 and needed > (there := capacity(like.device)):  # small work asks nobody
        raise ValueError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and the {like.device.type} "
            f"has {there / 1e9:,.1f} GB. {remedy}"
        )


def block_size(device: torch.device | None) -> int:
    """The numbers in one block on ``device``."""
    if device is None or device.type == "cpu":
        return BLOCK
    return int(min(DEVICE_BLOCK, max(BLOCK, capacity(device) // (4 * DEVICE_BLOCKS))))


def slices(rows: int, width: int, device: torch.device | None = None) -> list[slice]:
    """Runs that cover ``rows``, for blocks of that ``width``. No rows give one empty run."""
    size = max(1, (block_size(device) if rows * width > BLOCK else BLOCK) // width)
    return [slice(first, min(first + size, rows)) for first in range(0, max(rows, 1), size)]


def spread(rows: int, count: int, device: torch.device) -> Tensor:
    """Increasing indices of ``count`` of the ``rows``, or of all if there are no more.

    Steps of the golden ratio spread evenly, and fall in with no period of the labels.
    """
    if rows <= count:
        return torch.arange(rows, device=device)
    steps = torch.arange(count, dtype=torch.float64, device="cpu") * ((5**0.5 - 1) / 2)
    return (steps % 1 * rows).long().sort().values.to(device)


def resident(X: Parts) -> Matrix:
    """The rows as one tensor if they are few, or if they fit their GPU. They are then sent once."""
    numbers = X.shape.numel()
    fits = X.device.type != "cpu" and numbers * X.dtype.itemsize <= RESIDENT * capacity(X.device)
    if numbers <= SMALL or (fits and len(X.parts) == 1):
        return X.read(slice(None))
    return replace(X, parts=[part.to(X.device) for part in X.parts]) if fits else X


def _upload(rows: Tensor, device: torch.device) -> Tensor:
    """``rows.to(device)``. On CUDA the copy of a block overlaps the work on the block before.

    More than a block is not pinned: torch rounds pinned memory up to a power of two, and keeps it.
    """
    overlaps = device.type == "cuda" and rows.is_cpu and torch.cuda.is_available()
    if not overlaps or rows.numel() > block_size(device):
        return rows.to(device)
    working = torch.cuda.current_stream(device)
    copying = _copy_stream(working.device)  # "cuda" alone may name another card next time
    # The host waits for the block before last, or it would run ahead and fill the memory.
    copying.synchronize()
    # `pin_memory()` keeps the strides, so rows of a column-major matrix would pin its whole size.
    pinned = torch.empty(rows.shape, dtype=rows.dtype, device="cpu", pin_memory=True).copy_(rows)
    with torch.cuda.stream(copying):
        rows = pinned.to(working.device, non_blocking=True)
    before = working.record_event()
    working.wait_stream(copying)
    copying.wait_event(before)
    rows.record_stream(working)
    return rows


@cache
def _copy_stream(device: torch.device) -> "torch.cuda.Stream":
    return torch.cuda.Stream(device)


def read(X: Matrix, rows: slice | Tensor = slice(None)) -> Tensor:
    """A run of rows, or those at increasing indices, in float32 or float64. Sparse stays sparse."""
    if isinstance(X, Parts):
        block = X.read(rows)
    elif isinstance(rows, slice) and rows.indices(X.shape[0])[:2] == (0, X.shape[0]):
        block = X
    elif X.layout == torch.strided:
        block = X[rows] if isinstance(rows, slice) else X.index_select(0, rows.to(X.device))
    else:
        if isinstance(rows, slice):
            rows = torch.arange(*rows.indices(X.shape[0]), device=X.device)
        block = X.to_sparse_coo().index_select(0, rows.to(X.device)).coalesce()
    return block.to(result_dtype(block))


def blocks(X: Matrix, outputs: int = 1) -> Iterator[tuple[slice, Tensor]]:
    """Each run of rows and its block, such that the block's ``outputs`` scores are small too."""
    width = max(outputs, X.shape[1] if X.layout == torch.strided else 1)
    for rows in slices(X.shape[0], width, X.device):
        yield rows, read(X, rows)


def take(X: Matrix, rows: Tensor) -> Matrix:
    """The rows at these increasing indices. Many dense rows are not copied."""
    if X.layout != torch.strided or len(rows) * X.shape[1] <= max(SMALL, block_size(X.device)):
        return read(X, rows)
    X = X if isinstance(X, Parts) else Parts([X], X.device)
    return replace(X, index=rows.cpu() if X.index is None else X.index[rows.cpu()])
