"""From a linear model's scores to classes and probabilities, in NumPy.

Scores are `(m,)` for two classes, positive for the second, and otherwise `(m, K)`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def class_indices(scores: NDArray[Any]) -> NDArray[np.intp]:
    """`(m,)`: each row's predicted class."""
    return (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(1)


def class_logits(scores: NDArray[Any]) -> NDArray[Any]:
    """`(m, K)`, also for two classes."""
    return np.column_stack([np.zeros_like(scores), scores]) if scores.ndim == 1 else scores


def class_probabilities(scores: NDArray[Any]) -> NDArray[Any]:
    """`(m, K)`, of calibrated scores."""
    logits = class_logits(scores)
    odds: NDArray[Any] = np.exp(logits - logits.max(axis=1, keepdims=True))
    odds /= odds.sum(axis=1, keepdims=True)
    return odds
