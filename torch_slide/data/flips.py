"""Seeded label noise."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


def flip_labels(y: ArrayLike, rate: float, seed: int) -> NDArray[Any]:
    """Return a copy of `y (m,)` with exactly `round(rate * m)` labels changed.

    The rows are drawn uniformly, and each moves to one of the other classes of `y`, uniformly.
    """
    labels = np.array(y)
    if labels.ndim != 1:
        raise ValueError(f"y must have shape (rows,), got {labels.shape}")
    if not 0 <= rate <= 1:
        raise ValueError(f"rate must be a fraction between 0 and 1, got {rate}")
    count = round(rate * len(labels))
    if count == 0:
        return labels
    classes, codes = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise ValueError("y holds one class only, so there is no other label to flip to")
    generator = np.random.default_rng(seed)
    rows = generator.choice(len(labels), count, replace=False)
    shifts = generator.integers(1, len(classes), count)
    labels[rows] = classes[(codes[rows] + shifts) % len(classes)]
    return labels
