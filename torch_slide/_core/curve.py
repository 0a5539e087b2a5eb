"""The basis functions of a table's curve, written once for NumPy arrays and for tensors."""

from typing import Any, NamedTuple


class Curve(NamedTuple):
    """R ramps, and a Gaussian bump around each of L landmarks.

    A ramp rises from 0 to 1 between two quantiles of one column. Sums of ramps give each column an
    effect of any shape, and the bumps let columns interact. Beyond the training range, all is flat.
    """

    columns: Any  # (R,) integers: the column of each ramp
    starts: Any  # (R,): where it leaves 0
    widths: Any  # (R,): how much further it reaches 1
    projection: Any  # (R, d): from the ramps to the coordinates of the bumps
    landmarks: Any  # (L, d)

    def ramps(self, X: Any) -> Any:
        """`(m, R)`, of the rows `X (m, n)`."""
        return ((X[:, self.columns] - self.starts) / self.widths).clip(0, 1)

    def basis(self, X: Any, library: Any) -> tuple[Any, Any]:
        """The ramps `(m, R)` and the bumps `(m, L)`. `library` is numpy or torch."""
        ramps = self.ramps(X)
        return ramps, bumps(ramps @ self.projection, self.landmarks, library)


def bumps(points: Any, landmarks: Any, library: Any) -> Any:
    """`(m, L)`: `exp(-|point - landmark|^2)`, with the exponents from one product."""
    own, theirs = ((each * each).sum(1)[:, None] for each in (points, landmarks))
    left = library.hstack([points, own, library.ones_like(own)])
    exponents = left @ library.hstack([2 * landmarks, -library.ones_like(theirs), -theirs]).T
    # The floor keeps subnormal numbers, which are slow, out of the next product.
    return library.exp(exponents.clip(-40, 0))
