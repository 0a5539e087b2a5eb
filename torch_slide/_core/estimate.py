"""A share with its interval."""

import math
from dataclasses import dataclass
from statistics import NormalDist


@dataclass(frozen=True)
class Estimate:
    """A share from 0 to 1, and an interval for it."""

    estimate: float
    low: float
    high: float

    @classmethod
    def of_share(cls, share: float, count: float, level: float) -> "Estimate":
        """With Wilson's interval at this ``level``, for a share of ``count`` rows."""
        spread = NormalDist().inv_cdf((1 + level) / 2) ** 2 / count
        reach = math.sqrt(spread * (share * (1 - share) + spread / 4))
        low, high = ((share + spread / 2 + side * reach) / (1 + spread) for side in (-1, 1))
        return cls(share, max(0.0, low), min(1.0, high))

    def __str__(self) -> str:
        digits = 1 if self.high - self.low < 0.02 else 0
        return f"{self.estimate:.{digits}%} ({self.low:.{digits}%} to {self.high:.{digits}%})"
