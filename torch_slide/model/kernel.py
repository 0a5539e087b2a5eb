"""The kernel of a saved model, in NumPy, so that predicting needs no torch."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.progress import report
from torch_slide.model.storage import check, read_array

# The most numbers that a block of rows holds at once.
_BLOCK = 2**21


@dataclass(frozen=True, eq=False)
class Kernel:
    """`exp(-gamma * d((x - mean) * inverse_std, landmark))` for each of L landmarks.

    d is the squared Euclidean distance for "rbf", and the sum of absolute differences for
    "laplacian". The whitening of `KernelFeatures` is linear, and is folded into the weights.
    """

    name: str
    gamma: float
    mean: NDArray[np.float64]  # (n,)
    inverse_std: NDArray[np.float64]  # (n,)
    landmarks: NDArray[np.float64]  # (L, n), standardised

    @classmethod
    def read(cls, stored: dict[str, Any], features: int) -> "Kernel":
        """The kernel in a model file, with every part checked."""
        gamma = float(read_array(stored, "gamma"))
        check(stored["name"] in ("rbf", "laplacian") and gamma > 0, "kernel")
        mean, inverse_std = (read_array(stored, key, features) for key in ("mean", "inverse_std"))
        landmarks = read_array(stored, "landmarks", None, features)
        return cls(stored["name"], gamma, mean, inverse_std, landmarks)

    def combine(self, X: Any, weight: NDArray[np.float64]) -> NDArray[np.float64]:
        """The kernel's values for the rows `X (m, n)`, summed by `weight (P, L)`, as `(m, P)`."""
        scores = np.empty((X.shape[0], len(weight)))
        step = max(1, _BLOCK // max(self.landmarks.shape))
        for start in range(0, len(scores), step):
            report("Predicting", start / len(scores))
            rows = X[start : start + step]
            rows = (rows.toarray() if sparse.issparse(rows) else rows) - self.mean
            distances = self._distances(rows * self.inverse_std)
            scores[start : start + step] = np.exp(-self.gamma * distances) @ weight.T
        return scores

    def _distances(self, rows: NDArray[np.float64]) -> NDArray[np.float64]:
        if self.name == "laplacian":
            from scipy.spatial.distance import cdist  # slow to import, and seldom needed

            return cdist(rows, self.landmarks, "cityblock")
        squares = (rows**2).sum(1)[:, None] + (self.landmarks**2).sum(1)
        return (squares - 2 * rows @ self.landmarks.T).clip(min=0)
