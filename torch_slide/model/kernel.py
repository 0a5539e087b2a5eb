"""The kernel or the curve of a saved model, in NumPy, so that predicting needs no torch."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.curve import Curve
from torch_slide._core.progress import report
from torch_slide.data.extremes import dense
from torch_slide.model.storage import check, read_array

Floats = NDArray[np.float64]

# The most numbers that a block of rows holds at once.
_BLOCK = 2**18


class Basis(ABC):
    """The functions of a row that a curved model has a weight for. Its fields are stored."""

    name: str

    @staticmethod
    def read(stored: dict[str, Any], features: int) -> "Basis":
        """The kernel or the curve in a model file, with every part checked."""
        return (CurveBasis if stored["name"] == "curve" else Kernel).read(stored, features)

    @staticmethod
    def of(features: Any, weight: Any) -> tuple["Basis", Floats]:
        """The stored form of a search's `KernelFeatures` or `CurveFeatures`, and of its planes.

        The whitening of either is linear, and is folded into the planes.
        """
        if features.kernel == "curve":
            columns, *parts = features.curve
            basis = CurveBasis("curve", columns.cpu().numpy(), *map(_array, parts))
            return basis, _array(features.on_basis(weight))
        parts = [_array(each) for each in (features.mean, features.inverse_std, features.landmarks)]
        kernel = Kernel(features.kernel, float(features.gamma_), *parts)
        return kernel, _array(weight) @ _array(features.whitening).T

    @property
    @abstractmethod
    def width(self) -> int:
        """How many functions there are."""

    @property
    @abstractmethod
    def offset(self) -> float:
        """How many times its spread a column lies from 0, at most."""

    @abstractmethod
    def values(self, rows: Floats) -> Floats:
        """`(m, width)`."""

    def combine(self, X: Any, weight: Floats) -> Floats:
        """The values for the rows `X (m, n)`, summed by `weight (P, width)`, as `(m, P)`."""
        scores = np.empty((X.shape[0], len(weight)))
        step = max(1, _BLOCK // max(self.width, X.shape[1]))
        for start in range(0, len(scores), step):
            report("Predicting", start / len(scores))
            scores[start : start + step] = self.values(dense(X[start : start + step])) @ weight.T
        return scores


@dataclass(frozen=True, eq=False)
class Kernel(Basis):
    """`exp(-gamma * d((x - mean) * inverse_std, landmark))` for each of L landmarks.

    d is the squared Euclidean distance for "rbf", and the sum of absolute differences for
    "laplacian".
    """

    name: str
    gamma: float
    mean: Floats  # (n,)
    inverse_std: Floats  # (n,)
    landmarks: Floats  # (L, n), standardised

    @staticmethod
    def read(stored: dict[str, Any], features: int) -> "Kernel":
        gamma = float(read_array(stored, "gamma"))
        check(stored["name"] in ("rbf", "laplacian") and gamma > 0, "kernel")
        mean, inverse_std = (read_array(stored, key, features) for key in ("mean", "inverse_std"))
        landmarks = read_array(stored, "landmarks", None, features)
        return Kernel(stored["name"], gamma, mean, inverse_std, landmarks)

    @property
    def width(self) -> int:
        return len(self.landmarks)

    @property
    def offset(self) -> float:
        return float(np.abs(self.mean * self.inverse_std).max())

    def values(self, rows: Floats) -> Floats:
        return np.exp(-self.gamma * self._distances((rows - self.mean) * self.inverse_std))

    def _distances(self, rows: Floats) -> Floats:
        if self.name == "laplacian":
            from scipy.spatial.distance import cdist  # slow to import, and seldom needed

            return cdist(rows, self.landmarks, "cityblock")
        squares = (rows**2).sum(1)[:, None] + (self.landmarks**2).sum(1)
        return (squares - 2 * rows @ self.landmarks.T).clip(min=0)


@dataclass(frozen=True, eq=False)
class CurveBasis(Basis):
    """The ramps and then the bumps of a `Curve`, which describes the fields."""

    name: str
    columns: NDArray[np.intp]
    starts: Floats
    widths: Floats
    projection: Floats
    landmarks: Floats

    @staticmethod
    def read(stored: dict[str, Any], features: int) -> "CurveBasis":
        columns = read_array(stored, "columns", None)
        starts, widths = (read_array(stored, key, len(columns)) for key in ("starts", "widths"))
        check(np.isin(columns, np.arange(features)).all() and (widths > 0).all(), "kernel")
        projection = read_array(stored, "projection", len(columns), None)
        landmarks = read_array(stored, "landmarks", None, projection.shape[1])
        return CurveBasis("curve", columns.astype(np.intp), starts, widths, projection, landmarks)

    @property
    def curve(self) -> Curve:
        """Its functions."""
        return Curve(*(getattr(self, name) for name in Curve._fields))

    @property
    def width(self) -> int:
        return len(self.columns) + len(self.landmarks)

    @property
    def offset(self) -> float:
        spreads = np.bincount(self.columns, self.widths)[self.columns]
        return float(np.abs(self.starts / spreads).max())

    def values(self, rows: Floats) -> Floats:
        return np.hstack(self.curve.basis(rows, np))


def _array(tensor: Any) -> Floats:
    return tensor.cpu().double().numpy()
