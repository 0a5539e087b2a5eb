"""Arrays that stay on disk, and are read a block of rows at a time."""

import math
import mmap
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from torch_slide._core.progress import tracked

# An array of up to this many numbers is simply loaded: 128 MiB in double precision.
IN_MEMORY = 2**24
# The numbers in a block: enough for a fast product, and little beside the program itself.
BLOCK = 2**17
# Rows that give a column's median and range closely enough.
_SAMPLE = 4096


class MappedRows:
    """The rows of several arrays, one after another, with a few of an array's methods.

    Attributes:
        parts: Memory maps, as a rule, that differ only in their length.
        is_bfloat16: The parts hold its bits, since NumPy has no such type. It is read as float32.
    """

    def __init__(self, parts: Sequence[NDArray[Any]], *, is_bfloat16: bool = False) -> None:
        self.parts, self.is_bfloat16 = list(parts), is_bfloat16
        self.starts = np.cumsum([0, *map(len, parts)])
        self.shape = (int(self.starts[-1]), *parts[0].shape[1:])
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.dtype = np.result_type(np.float32) if is_bfloat16 else np.result_type(*parts)

    @classmethod
    def write(cls, blocks: Iterable[NDArray[Any]], dtype: DTypeLike) -> "MappedRows":
        """The `blocks` in a temporary file, which goes when they do."""
        with tempfile.TemporaryFile() as file:
            for block in blocks:
                file.write(np.ascontiguousarray(block, dtype).data)
            file.flush()
            return cls([np.memmap(file, dtype, "r").reshape(-1, *block.shape[1:])])

    @classmethod
    def join(cls, arrays: Sequence[Any]) -> "MappedRows":
        """Arrays or other `MappedRows`, one after another. All or none must be of bfloat16."""
        parts = [part for each in arrays for part in getattr(each, "parts", [each])]
        return cls(parts, is_bfloat16=is_bfloat16(arrays[0]))

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return self[:].astype(dtype or self.dtype, copy=False)

    def __getitem__(self, rows: slice | NDArray[Any]) -> Any:
        """A copy of some rows. Only those of a mask, if they are many, go to the disk."""
        if isinstance(rows, slice):
            return self._read(np.arange(*rows.indices(len(self))))
        if rows.dtype != bool:
            return self._read(rows)
        if rows.sum() * math.prod(self.shape[1:]) <= IN_MEMORY:
            return self._read(np.flatnonzero(rows))
        return self.write((self[span][rows[span]] for span in spans(self.shape)), self.dtype)

    def reshape(self, *shape: int) -> "MappedRows":
        """As many rows, each of another shape."""
        parts = [part.reshape(len(part), *shape[1:]) for part in self.parts if len(part)]
        return MappedRows(parts, is_bfloat16=self.is_bfloat16)

    def is_finite(self) -> bool:
        """Whether no number is NaN or infinite."""
        blocks = tracked("Checking the numbers", list(spans(self.shape)))
        return all(np.isfinite(self[span]).all() for span in blocks)

    def _read(self, rows: NDArray[np.intp]) -> NDArray[Any]:
        found = np.empty((len(rows), *self.shape[1:]), self.dtype)
        owners = self.starts.searchsorted(rows, "right") - 1
        for owner in np.flatnonzero(np.bincount(owners)):
            part, places = self.parts[owner], np.flatnonzero(owners == owner)
            values = part[_as_slice(rows[places] - self.starts[owner])]
            found[_as_slice(places)] = from_bfloat16(values) if self.is_bfloat16 else values
            _release(part)
        return found


def spans(shape: Sequence[int], least: int = 1) -> Iterator[slice]:
    """The blocks of rows of an array of this shape, of at `least` so many rows each."""
    step = max(least, BLOCK // max(1, math.prod(shape[1:])))
    return (slice(start, start + step) for start in range(0, shape[0], step))


def sample_rows(X: Any) -> Any:
    """Rows from all over a mapped `X`, enough to describe its columns; any other `X` whole."""
    if not isinstance(X, MappedRows):
        return X
    return X[np.linspace(0, len(X) - 1, min(len(X), _SAMPLE), dtype=np.intp)]


def narrowed(values: NDArray[Any]) -> NDArray[Any]:
    """The numbers in single precision if that holds them exactly, and else in double."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32, copy=False)
    if single is values or ((single == values) | np.isnan(values)).all():
        return single
    return values.astype(np.float64, copy=False)


def is_bfloat16(array: Any) -> bool:
    """Whether an array is `MappedRows` of that type."""
    return isinstance(array, MappedRows) and array.is_bfloat16


def from_bfloat16(bits: NDArray[np.uint16]) -> NDArray[np.float32]:
    """A bfloat16 is the upper half of a float32."""
    return (bits.astype(np.uint32) << 16).view(np.float32)


def _as_slice(places: NDArray[np.intp]) -> slice | NDArray[np.intp]:
    """A slice if the places are consecutive, which saves a copy."""
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places


def _release(array: Any) -> None:
    """Give back the pages of a mapped file, which would count as this process's memory."""
    while isinstance(array, np.ndarray):
        array = array.base
    if isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)
