"""NumPy's versions of the torch functions that the accelerated method calls as ``problem.xp``.

A step on one narrow problem is about a hundred operations on short vectors, and NumPy starts each
in half of torch's time. So such a problem holds NumPy's views of its tensors, and the method keeps
to these functions, and to the operators and methods that tensors and arrays share.
"""

# ruff: noqa: F401

from functools import cache
from typing import Any

import numpy as np
import torch
from numpy import (
    amax,
    amin,
    arange,
    asarray,
    concatenate,
    count_nonzero,
    empty_like,
    full_like,
    int64,
    maximum,
    minimum,
    sign,
    sqrt,
    where,
    zeros,
)
from numpy import greater as gt
from numpy import less_equal as le
from numpy import subtract as sub
from numpy.typing import NDArray

Array = NDArray[np.float64]


def addcmul(start: Array, a: Array, b: Array, value: int = 1) -> Array:
    """``value`` is 1 or -1, and ``a * b`` has the result's shape."""
    product = a * b
    return (np.add if value > 0 else np.subtract)(start, product, product)


def addcdiv(start: Array, a: Array, b: Array) -> Array:
    return start + a / b


def lerp(start: Array, end: Array, share: Array) -> Array:
    return end if share.item() == 1 else start + (end - start) * share


def clamp_(values: Array, least: Any, most: Any) -> Array:
    return values.clip(least, most, values)


def nan_to_num_(values: Array, fill: float, *_: float) -> Array:
    """Infinities get the same ``fill``."""
    values[~np.isfinite(values)] = fill
    return values


def threshold_(values: Array, limit: float, fill: float) -> None:
    values[values <= limit] = fill


def diagonal(matrix: Array, *_: int) -> Array:
    """A view that can be written to."""
    return matrix.ravel()[:: matrix.shape[1] + 1]


def scatter_add(start: Array, _: int, index: NDArray[np.int64], values: Array) -> Array:
    return start + np.bincount(index[0], values[0], start.shape[1])


def solve_positive(matrix: Array, right: Array) -> Array:
    """By Cholesky, or zeros if it fails. NumPy's own solver takes three times as long."""
    _, step, failed = _lapack().dposv(matrix[0].T, right[0], overwrite_a=True)
    return 0 * step[None] if failed else step[None]


@cache
def _lapack() -> Any:
    from scipy.linalg import lapack

    return lapack


class Rows:
    """The products that the method needs of ``SignedRows``, for one problem's ``B (k, n + 1)``."""

    sparse = False
    dtype = precise = source = torch.float64

    def __init__(self, B: Array) -> None:
        self.B, self.transposed, self.n = B, B.T, B.shape[1] - 1

    def margins(self, theta: Array) -> Array:
        return theta.dot(self.transposed)

    def transposed_times(self, vectors: Array) -> Array:
        return vectors.dot(self.B)

    def gram(self, weights: Array, _: object) -> Array:
        (index,) = (weights[0] > 0).nonzero()
        rows = self.B.take(index, 0)
        rows *= np.sqrt(weights.take(index))[:, None]
        return rows.T.dot(rows)[None]  # NumPy sees the symmetry, and does half the work
