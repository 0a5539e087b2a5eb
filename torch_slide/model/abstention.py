"""Which rows a model leaves undecided: those off topic, and those in too much doubt."""

import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import OptionError, option, warn
from torch_slide.model.novelty import LEVELS

# The accuracies for which a model file holds a threshold of confidence.
_WANTED = np.array([*range(10, 1000, 10), 995, 999, 1000]) / 1000


@dataclass(frozen=True, eq=False)
class Thresholds:
    """Of the held-out rows with at least `confidence[i]`, the share `accuracy[i]` was right."""

    accuracy: NDArray[np.float64]  # ascending, as far as any confidence reaches
    confidence: NDArray[np.float64]
    checked: bool  # right by the true labels; files of format 3 may go by the given ones

    @classmethod
    def of(cls, curve: Any) -> "Thresholds | None":
        """From the `AccuracyCurve` of a fit with checks."""
        least = np.array([curve.threshold(wanted) for wanted in _WANTED])
        # Of accuracies with one threshold, the highest serves for all.
        kept = np.isfinite(least) & (least != np.append(least[1:], np.inf))
        return cls(_WANTED[kept], least[kept], True) if kept.any() else None


class Limits(NamedTuple):
    """A row is undecided below this confidence, or above this novelty. None is no limit."""

    confidence: float | None = None
    novelty: float | None = None

    @classmethod
    def of(
        cls,
        confidences: NDArray[np.float64] | None,
        thresholds: Thresholds | None,
        *,
        off_topic: float | None = None,
        abstain: float | None = None,
        min_accuracy: float | None = None,
    ) -> "Limits":
        """From the options of `predict`, and the quantiles of the held-out rows' confidence."""
        asked = {"off_topic": off_topic, "abstain": abstain, "min_accuracy": min_accuracy}
        for name, share in asked.items():
            is_number = isinstance(share, numbers.Real) and not isinstance(share, bool)
            if share is not None and not (is_number and 0 <= share <= 1):
                raise OptionError(f"{option(name)} must be a share from 0 to 1, got {share!r}")
        least = [] if min_accuracy is None else [_confidence_for(min_accuracy, thresholds)]
        if abstain:
            if confidences is None:
                raise lacking(f"record of its confidence, which {option('abstain')} needs")
            least.append(float(np.interp(abstain, LEVELS, confidences)))
        return cls(max(least, default=None), 1 - off_topic if off_topic else None)


def lacking(part: str) -> OptionError:
    """The error for a model without a `part` that the call needs."""
    return OptionError(
        f"this model has no {part}: it is of an older format, or had too few rows to hold some "
        "out; fit it again"
    )


def _confidence_for(accuracy: float, thresholds: Thresholds | None) -> float:
    """The threshold of the first accuracy that is not below the one wanted, or infinity."""
    if thresholds is None or not thresholds.checked:
        raise OptionError(
            f"{option('min_accuracy')} needs a model that was fitted with {option('checked')}, "
            "since wrong labels hide the true accuracy; check some rows and fit again, or leave "
            f"the most doubtful rows undecided with {option('abstain', 0.1)}"
        )
    if accuracy > thresholds.accuracy[-1]:
        warn(
            f"at no confidence do held-out predictions reach {accuracy:.1%}, so all rows are "
            f"undecided; ask for {thresholds.accuracy[-1]:.1%} or less, or check more rows"
        )
        return np.inf
    return float(thresholds.confidence[thresholds.accuracy.searchsorted(accuracy)])
