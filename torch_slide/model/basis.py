"""The basis functions of a saved nonlinear model, and the layers that a model is shipped as.

Each is written once, for NumPy arrays and for tensors. So predicting needs no torch, and
`to_torch` and the ONNX file run the same code. A basis's fields are keys of the model file.
"""

from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.curve import Curve, bumps
from torch_slide._core.progress import tracked
from torch_slide.data.extremes import dense
from torch_slide.selection.scaling import Scaler

Floats = NDArray[np.float64]

# The numbers in a block of rows, which stays within the processor's cache.
_BLOCK, _LEAST_ROWS = 2**16, 128
# NumPy with the exponential in single precision, which is three times as fast; and a bound on the
# error of a value, which is at most 1.
_ROUGH = SimpleNamespace(exp=partial(np.exp, dtype="f4"), hstack=np.hstack, ones_like=np.ones_like)
_ROUGH_ERROR = 2.0**-21
# Single precision loses a column whose centre is more than this many times its spread.
_MOST_OFFSET = 100


@dataclass(frozen=True, eq=False)
class Kernel:
    """`exp(-gamma * d((x - mean) * inverse_std, landmark))` for each of L landmarks.

    d is the squared Euclidean distance for "rbf", and the sum of absolute differences for
    "laplacian".
    """

    name: str
    gamma: float
    mean: Floats  # (n,)
    inverse_std: Floats  # (n,)
    landmarks: Floats  # (L, n), standardised

    @property
    def width(self) -> int:
        """How many functions there are."""
        return len(self.landmarks)

    @property
    def offset(self) -> float:
        """How many times its spread a column lies from 0, at most."""
        return float(np.abs(self.mean * self.inverse_std).max())

    def scores(self, X: Any, weight: Any, library: Any) -> Any:
        """`(m, P)`, of rows `(m, n)` and weights `(P, width)`. `library` is numpy or torch."""
        X = (X - self.mean) * self.inverse_std
        if self.name == "rbf":
            root = self.gamma**0.5
            return bumps(root * X, root * self.landmarks, library) @ weight.T
        if isinstance(X, np.ndarray):
            from scipy.spatial.distance import cdist  # slow to import, and seldom needed

            distances = cdist(X, self.landmarks, "cityblock")
        else:  # ONNX has no such operator
            distances = abs(X[:, None] - self.landmarks).sum(2)
        return library.exp(-self.gamma * distances) @ weight.T


@dataclass(frozen=True, eq=False)
class CurveBasis:
    """The ramps and then the bumps of a `Curve`, which describes the fields. Used as `Kernel`."""

    name: str
    columns: NDArray[np.intp]
    starts: Floats
    widths: Floats
    projection: Floats
    landmarks: Floats

    @property
    def width(self) -> int:
        return len(self.columns) + len(self.landmarks)

    @property
    def offset(self) -> float:
        spreads = np.bincount(self.columns, self.widths)[self.columns]
        return float(np.abs(self.starts / spreads).max())

    def scores(self, X: Any, weight: Any, library: Any) -> Any:
        ramps, values = Curve(*(getattr(self, name) for name in Curve._fields)).basis(X, library)
        count = len(self.columns)
        return ramps @ weight[:, :count].T + values @ weight[:, count:].T


Basis = Kernel | CurveBasis


@dataclass(frozen=True, eq=False)
class Layers:
    """From features `(m, n)`, with NaN for a missing number, to calibrated logits `(m, K)`."""

    fill: Floats
    scale: Floats
    offset: Floats
    weight: Floats
    bias: Floats
    kernel: Basis | None
    input_dtype: type

    @classmethod
    def of(
        cls, fill: Floats, scaler: Scaler, kernel: Basis | None, weight: Floats, bias: Floats
    ) -> "Layers":
        """In single precision, unless a column needs more, or a kernel, whose weights cancel."""
        if len(weight) == 1:
            weight, bias = np.vstack([0 * weight, weight]), np.append(0, bias)
        is_far = max(np.abs(scaler.offset).max(), kernel.offset if kernel else 0) > _MOST_OFFSET
        input_dtype = np.float64 if is_far else np.float32
        arrays = {"fill": fill, **vars(scaler), "weight": weight, "bias": bias}
        arrays = {
            n: each.astype(np.float64 if kernel else input_dtype) for n, each in arrays.items()
        }
        return cls(**arrays, kernel=kernel, input_dtype=input_dtype)

    def logits(self, X: Any, library: Any) -> Any:
        X = library.where(library.isnan(X), self.fill, X) * self.scale + self.offset
        scores = self.kernel.scores(X, self.weight, library) if self.kernel else X @ self.weight.T
        return scores + self.bias


def stored_basis(features: Any, weight: Any) -> tuple[Basis | None, Floats]:
    """The stored form of a search's `KernelFeatures`, `CurveFeatures` or None, and of its weights.

    The whitening of either is linear, and is folded into the weights.
    """
    if features is None:
        return None, as_array(weight)
    if features.kernel == "curve":
        columns, *parts = features.curve
        basis = CurveBasis("curve", columns.cpu().numpy(), *map(as_array, parts))
        return basis, as_array(features.on_basis(weight))
    parts = [as_array(each) for each in (features.mean, features.inverse_std, features.landmarks)]
    kernel = Kernel(features.kernel, float(features.gamma_), *parts)
    return kernel, as_array(weight) @ as_array(features.whitening).T


def basis_scores(basis: Basis, X: Any, weight: Floats, bias: Floats, *, rough: bool) -> Floats:
    """The scores `(m, P)` of an array or a sparse matrix, a block of rows at a time.

    Of `rough` scores, only the signs and each row's winner are exact. They take half the time.
    """
    scores, library = np.empty((X.shape[0], len(weight))), _ROUGH if rough else np
    step = max(_LEAST_ROWS, _BLOCK // basis.width)
    for start in tracked("Predicting", range(0, len(scores), step)):
        rows = slice(start, start + step)
        scores[rows] = basis.scores(dense(X[rows]), weight, library) + bias
    if rough:
        error = _ROUGH_ERROR * np.abs(weight).sum(1).max()
        has_rival = (scores > scores.max(1, keepdims=True) - 2 * error).sum(1) > 1
        close = np.flatnonzero(has_rival | (np.abs(scores) < error).any(1))
        scores[close] = basis_scores(basis, X[close], weight, bias, rough=False)
    return scores


def as_array(tensor: Any) -> Floats:
    return tensor.cpu().double().numpy()
