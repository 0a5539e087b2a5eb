"""The features on which a plane is a table's curve: ramps, and bumps around landmarks.

The bumps are a Nystrom approximation of a Gaussian kernel, with the centres of k-means as its
landmarks. A kernel suffers from columns that tell nothing, so each column is first weighed by the
mean squared gradient of a small ridge regression on the labels, in the manner of recursive feature
machines (Radhakrishnan and others, 2024). The coordinate of a column lies half way between its
value and its rank, so that a long tail does not flatten the rest.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_slide._core.curve import Curve, bumps
from torch_slide.kernel import inverse_root
from torch_slide.selection.task import Task
from torch_slide.solver.matrix.blocks import read

# Fewer rows than this cannot show that a curve is better than a plane.
LEAST_ROWS = 60
# The rows that place the ramps and the landmarks, and those that weigh the columns.
SHAPING_ROWS, WEIGHING_ROWS = 8192, 3000
# The most ramps in a column, and in all columns of numbers.
RAMPS, ALL_RAMPS = 12, 400
# The landmarks: at least so many, more for more classes or rows, and at most the last.
LANDMARKS, LANDMARKS_PER_CLASS, ROWS_PER_LANDMARK, MOST_LANDMARKS = 256, 32, 100, 1024
# The features of all rows are held in memory. Past this many numbers there are fewer landmarks.
MOST_NUMBERS, LEAST_LANDMARKS = 2**29, 32
# The weights of the columns see the labels of held-out rows, which with fewer rows a column than
# this would flatter the curve.
ROWS_PER_WEIGHT = 20
# The rounds of weighing, and each one's landmarks and squared width.
ROUNDS, WEIGHING_LANDMARKS, WEIGHING_WIDTH = 2, 128, 1.7
# The rows and the outputs whose gradients are summed.
GRADIENT_ROWS, GRADIENT_OUTPUTS = 512, 32
# The weight of the regression's linear part, beside its bumps.
SLOPE = 0.4
# A regression that explains less than this many rows' worth of variance has found only noise.
LEAST_EXPLAINED = 6
# The bumps leave out the columns beyond this many.
MOST_COORDINATES = 64
# The variance of a column of two values is at most a quarter of this. Any other's is 1.
FLAG_SPREAD = 2.25
# The bumps' axes with less variance than this share of the largest add time and nothing else.
LEAST_AXIS = 1e-5
# Each axis is divided by this power of its spread, which gives fine detail more weight than a
# Gaussian kernel does.
FLATTENING = 0.3
# Elements in one temporary block of rows.
BLOCK = 2**18


@dataclass(frozen=True, eq=False)
class CurveFeatures:
    """The map from rows ``(m, n)`` to the ramps and the whitened bumps, each part of variance 1."""

    in_features: int
    curve: Curve  # of tensors
    ramp_scale: float
    whitening: Tensor  # (L, axes)

    kernel = "curve"

    @classmethod
    def fit(cls, task: Task) -> "CurveFeatures | None":
        """On the rows that have weight. None if they are too few or too many, or all alike."""
        counted = (task.row_weights > 0).nonzero()[:, 0]
        order = np.random.default_rng(0).permutation(len(counted))[:SHAPING_ROWS]
        rows = counted[torch.from_numpy(order).to(counted.device)]
        X = read(task.X, rows).to_dense().cpu().double()
        if len(X) < LEAST_ROWS or (curve := _ramps(X.numpy())) is None:
            return None
        room = MOST_NUMBERS // task.X.shape[0] - len(curve.columns)
        if room < LEAST_LANDMARKS:
            return None
        wanted = LANDMARKS, LANDMARKS_PER_CLASS * task.outputs, len(counted) // ROWS_PER_LANDMARK
        count = min(max(wanted), MOST_LANDMARKS, len(X) // 3, room)

        ramps = curve.ramps(X).float()
        projection = _coordinates(curve, ramps)
        points = ramps @ projection
        factors = torch.ones(points.shape[1])
        if len(counted) >= ROWS_PER_WEIGHT * len(factors):
            some = rows[:WEIGHING_ROWS]
            targets, weights = task.targets[:, some].T, task.weights[:, some].amax(0)
            factors = _relevance(points[: len(some)], targets.cpu().float(), weights.cpu().float())
        spreads = points.std(0) * factors
        kept = spreads.argsort(descending=True, stable=True)[:MOST_COORDINATES].sort().values
        projection = (projection * factors)[:, kept] / spreads[kept].norm()
        points = ramps @ projection
        landmarks = _centres(points, count)

        whitening = _whitening(landmarks)
        spreads = (bumps(points[: 4 * count], landmarks, torch) @ whitening).std(0)
        factors = spreads.clamp(min=LEAST_AXIS * spreads.max()) ** -FLATTENING
        whitening *= factors / (spreads * factors).norm()
        own: dict[str, Any] = {"device": task.X.device, "dtype": task.sample_weight.dtype}
        parts = (part.to(**own) for part in (curve.starts, curve.widths, projection, landmarks))
        curve = Curve(curve.columns.to(task.X.device), *parts)
        return cls(task.X.shape[1], curve, 1 / _spread(ramps), whitening.to(**own))

    @property
    def out_features(self) -> int:
        return len(self.curve.columns) + self.whitening.shape[1]

    def __call__(self, X: Tensor) -> Tensor:
        """``(m, R + axes)``."""
        ramp_count = len(self.curve.columns)
        result = self.whitening.new_empty(X.shape[0], self.out_features)
        step = max(1, BLOCK // result.shape[1])
        for rows, part in zip(X.to_dense().split(step), result.split(step), strict=True):
            ramps, values = self.curve.basis(rows.to(result), torch)
            torch.mul(ramps, self.ramp_scale, out=part[:, :ramp_count])
            part[:, ramp_count:] = values @ self.whitening
        return result

    def on_basis(self, weight: Tensor) -> Tensor:
        """Planes ``(P, R + axes)`` of these features, as planes ``(P, R + L)`` of the curve's."""
        ramp_count, weight = len(self.curve.columns), weight.cpu().double()
        of_bumps = weight[:, ramp_count:] @ self.whitening.cpu().double().T
        return torch.cat([self.ramp_scale * weight[:, :ramp_count], of_bumps], 1)


def _ramps(X: np.ndarray) -> Curve | None:
    """The ramps between each column's quantiles, or between its values if it has few."""
    ordered = np.sort(X.T)
    is_new = np.diff(ordered, prepend=-np.inf) > 0
    count = np.clip(ALL_RAMPS // max(1, (is_new.sum(1) > 2).sum()), 1, RAMPS)
    levels, knots = np.linspace(0, 1, count + 1), []
    for values, new in zip(ordered, is_new, strict=True):
        edges = np.unique(values[(levels * (len(values) - 1)).round().astype(int)])
        if len(edges) <= count // 2:  # most rows share one value, or a few
            edges = np.union1d(edges, values[new][(levels * (new.sum() - 1)).round().astype(int)])
        knots.append(edges)
    columns = np.arange(len(knots)).repeat([len(edges) - 1 for edges in knots])
    starts, widths = np.concatenate([e[:-1] for e in knots]), np.concatenate([*map(np.diff, knots)])
    if not len(columns) or not np.isfinite(widths).all():
        return None
    return Curve._make([*map(torch.from_numpy, (columns, starts, widths)), None, None])


def _coordinates(curve: Curve, ramps: Tensor) -> Tensor:
    """``(R, d)``: from the ramps to one coordinate for each of the d columns that vary."""
    _, places, counts = curve.columns.unique(return_inverse=True, return_counts=True)
    ranks = torch.nn.functional.one_hot(places).float()
    values = ranks * (curve.widths / places.bincount(curve.widths)[places]).float()[:, None]

    def standardised(projection: Tensor) -> Tensor:
        return projection / (ramps @ projection).std(0)

    mixed = standardised(standardised(ranks) + standardised(values))
    # A rare category's small standard deviation would blow it up.
    is_flag = (counts == 1) & (((ramps > 0) & (ramps < 1)).sum(0) @ ranks.long() == 0)
    return torch.where(is_flag, FLAG_SPREAD**0.5 * ranks, mixed)


def _relevance(points: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """``(d,)``: the factor of each coordinate of ``points (m, d)``, for ``targets (m, P)``."""
    points, factors = points - points.mean(0), torch.ones(points.shape[1])
    for _ in range(ROUNDS):
        factors = factors / _spread(points * factors) / WEIGHING_WIDTH**0.5
        scaled = points * factors
        landmarks = scaled[: min(WEIGHING_LANDMARKS, len(points) // 3)]
        values, whitening = bumps(scaled, landmarks, torch), _whitening(landmarks)
        features = torch.cat([values @ whitening, SLOPE * scaled], 1)
        planes, explained = _ridge(features, targets, weights)
        if not explained * len(points) > LEAST_EXPLAINED:
            break
        heights, slopes = whitening @ planes[: whitening.shape[1]], planes[whitening.shape[1] :]
        terms = values[:GRADIENT_ROWS] * heights.T[:GRADIENT_OUTPUTS, None]  # (P, rows, L)
        gradients = 2 * (terms @ landmarks - terms.sum(2, True) * scaled[:GRADIENT_ROWS])
        gradients += SLOPE * slopes.T[:GRADIENT_OUTPUTS, None]
        found = gradients.square().sum((0, 1)).sqrt() * factors
        factors = found / found.max()
    return factors


def _ridge(features: Tensor, targets: Tensor, weights: Tensor) -> tuple[Tensor, float]:
    """Ridge regression's planes ``(features, P)``, and the share of the variance that they explain.

    The penalty is chosen, and that share estimated, by generalised cross-validation.
    """
    shares = (weights / weights.sum())[:, None]
    features, targets = ((a - (shares * a).sum(0)) * shares.sqrt() for a in (features, targets))
    variances, axes = torch.linalg.eigh((features.T @ features).double())
    variances, moments = variances.clamp(min=0), axes.T @ (features.T @ targets).double()
    penalties = variances.sum() / len(features) * 2.0 ** torch.arange(-6, 12)[:, None]
    inverses = 1 / (variances + penalties)
    fitted = variances * inverses
    residuals = targets.square().sum() - (inverses * (2 - fitted)) @ moments.square().sum(1)
    errors = residuals / (len(features) - 1 - fitted.sum(1)).square()
    explained = 1 - errors.min() * (len(features) - 1) ** 2 / targets.square().sum()
    return (axes @ (inverses[errors.argmin(), :, None] * moments)).float(), float(explained)


def _centres(points: Tensor, count: int) -> Tensor:
    """Up to ``count`` centres, after two steps of k-means from distinct rows."""
    points = points[: 8 * count]
    firsts = np.unique(points.numpy(), axis=0, return_index=True)[1]
    centres = points[np.sort(firsts)[:count]]
    for _ in range(2):
        distances = torch.addmm(centres.square().sum(1), points, centres.T, alpha=-2)
        nearest = torch.from_numpy(distances.numpy().argmin(1))
        sizes = 1 + nearest.bincount(minlength=len(centres))
        centres = centres.index_add(0, nearest, points) / sizes[:, None]
    return centres


def _whitening(landmarks: Tensor) -> Tensor:
    """``(L, axes)``, after which the bumps' inner products approximate the kernel."""
    root = inverse_root(bumps(landmarks.double(), landmarks.double(), torch), LEAST_AXIS)
    return root[:, root.any(0)].float()


def _spread(features: Tensor) -> float:
    """The root of the columns' total variance."""
    return float(features.var(0).sum().sqrt()) or 1.0
