"""A share with its interval."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """A share from 0 to 1, and an interval for it."""

    estimate: float
    low: float
    high: float

    def __str__(self) -> str:
        digits = 1 if self.high - self.low < 0.02 else 0
        return f"{self.estimate:.{digits}%} ({self.low:.{digits}%} to {self.high:.{digits}%})"
