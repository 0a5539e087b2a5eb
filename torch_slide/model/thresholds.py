"""How sure a prediction must be, if the predictions that are made are to reach an accuracy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide.model.storage import check, read_array


@dataclass(frozen=True, eq=False)
class Thresholds:
    """Of the held-out rows with at least `confidence[i]`, the share `accuracy[i]` was right."""

    accuracy: NDArray[np.float64]  # ascending, as far as any confidence reaches
    confidence: NDArray[np.float64]
    checked: bool  # right by the true labels, as checked rows show them; else by the given ones

    @classmethod
    def read(cls, stored: dict[str, Any]) -> "Thresholds":
        """The thresholds in a model file, with every part checked."""
        accuracy = read_array(stored, "accuracy", None)
        check((np.diff(accuracy) > 0).all() and isinstance(stored["checked"], bool), "thresholds")
        return cls(accuracy, read_array(stored, "confidence", len(accuracy)), stored["checked"])

    def least_confidence(self, wanted: float) -> float:
        """The threshold of the first accuracy that is not below the `wanted`, or infinity."""
        return float(np.append(self.confidence, np.inf)[self.accuracy.searchsorted(wanted)])
