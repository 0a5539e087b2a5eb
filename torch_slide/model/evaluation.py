"""How well predictions match labels."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.estimate import Estimate
from torch_slide._core.output import Line

_Z = NormalDist().inv_cdf(0.975)


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """A model's scores on labelled rows."""

    names: NDArray[Any]  # of the classes or tags
    given: NDArray[np.intp]  # (m,) places among them, or tags (m, K) of 0 and 1
    predicted: NDArray[np.intp]
    excess: float = 0.0  # by how much these predictions flatter the saved model

    @property
    def right(self) -> NDArray[np.bool_]:
        """`(m,)`: whether each row is predicted rightly. With tags, all of them must be."""
        return (self.given == self.predicted).reshape(len(self.given), -1).all(axis=1)

    @property
    def accuracy(self) -> Estimate:
        """With Wilson's 95% interval."""
        share, rows = max(0.0, float(self.right.mean()) - self.excess), len(self.given)
        centre = (rows * share + _Z**2 / 2) / (rows + _Z**2)
        radius = _Z * (rows * share * (1 - share) + _Z**2 / 4) ** 0.5 / (rows + _Z**2)
        return Estimate(share, max(0.0, centre - radius), min(1.0, centre + radius))

    @property
    def balanced_accuracy(self) -> float:
        """The mean of the classes' recalls."""
        _, codes, sizes = np.unique(self.given, return_inverse=True, return_counts=True)
        return max(0.0, float(np.mean(np.bincount(codes, self.right) / sizes)) - self.excess)

    @property
    def f1(self) -> tuple[float, float]:
        """Of tags: over all of them together (micro), and the mean of each one's (macro)."""
        hits, named = 2 * (self.given * self.predicted).sum(0), (self.given + self.predicted).sum(0)
        hits, named = hits[named > 0], named[named > 0]
        return float(hits.sum() / named.sum()), float((hits / named).mean())

    def summary(self, title: str) -> Iterator[Line]:
        share = self.accuracy
        accuracy = (
            f"accuracy {share.estimate:.1%} (95% interval {share.low:.1%} to {share.high:.1%})"
        )
        if self.given.ndim == 1:
            yield title, f"{accuracy}, balanced accuracy {self.balanced_accuracy:.1%}"
            return
        yield title, f"{accuracy}, where a row needs all of its tags right"
        yield "", "F1 {:.1%} over all tags, and {:.1%} as the mean of each tag's".format(*self.f1)

    def caveat(self) -> Iterator[Line]:
        yield "", "wrong labels count against this score"
