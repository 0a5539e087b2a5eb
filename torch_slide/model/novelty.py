"""How unlike the training data a row is.

Rows are centred and taken to unit length. A row's typicality is a weighted sum of three signs:

1. its softened confidence, which falls between the classes, where related topics lie;
2. its cosine with the nearest prototype of trusted rows, which falls for unrelated input;
3. with a negative weight, its cosine with the nearest prototype of off-topic training rows.

A row is trusted if a model that did not see it names its label. A prototype is the mean direction
of several distinct rows, by spherical k-means, so that the model file holds none of the rows.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.labels import class_probabilities
from torch_slide.data.extremes import dense

# The shares at which a distribution is stored.
LEVELS = np.linspace(0, 1, 201)
# The logits are divided by this, since a confidence near 1 tells rows apart no longer.
_SOFTENING = 3.0
# In standard deviations over the trusted rows, where the confidence has weight 1.
_NEAR_WEIGHT, _OFF_TOPIC_WEIGHT, _ANSWERED_WEIGHT = 1 / 3, 0.8, 2.0
# The rows of a prototype: at least, and as a rule.
_LEAST_ROWS, _USUAL_ROWS = 3, 10
# The most prototypes of a class, and of off-topic rows; and the most numbers in all, a byte each.
_PER_CLASS, _OFF_TOPIC, _MOST_NUMBERS = 8, 16, 2**20
_ITERATIONS = 5
# Training rows are atypical below this share of the trusted ones.
_ATYPICAL = 0.1
# From this many classes, a random label is seldom the runner-up.
_MANY_CLASSES = 8
# A table's rows get one more coordinate, of this many times their usual length. Their cosines then
# fall with distance, as they must where a row's length has meaning.
_LIFT = 2.0


class Sample(NamedTuple):
    """Training rows, with what the folds' models made of them."""

    X: Any  # (m, n) scaled features, dense or CSR
    logits: NDArray[Any]  # (m, K), by a model that did not see the row; zeros for tags
    labels: NDArray[np.intp]  # (m,); -1 for a row that a person said is of no class
    trusted: NDArray[np.bool_]
    left_out: NDArray[np.bool_]  # the rows that checks took out of the training
    is_table: bool


@dataclass(frozen=True, eq=False)
class Novelty:
    """The share of the on-topic training rows that are more typical than a row."""

    mean: NDArray[np.float64]  # (n,); zeros for sparse rows
    scale: NDArray[np.float64]  # (n,)
    lift: float
    length: float  # of a usual row, lifted
    prototypes: NDArray[np.float64]  # (P, n + 1) small whole numbers; only their directions count
    off_topic: int  # so many of the last prototypes are of off-topic rows
    weights: NDArray[np.float64]  # (3,), of the signs
    quantiles: NDArray[np.float64]  # of those rows' typicality, at LEVELS

    def of(self, X: Any, logits: NDArray[Any]) -> NDArray[np.float64]:
        """From 0 to 1, for scaled features `X (m, n)` and the model's `logits (m, K)`."""
        rows, lengths = self._directions(X)
        cosines = rows @ _unit(self.prototypes.astype(np.float32))[0].T
        typicality = self._signs(cosines, logits, lengths) @ self.weights
        return 1 - np.interp(typicality, self.quantiles, LEVELS)

    def _directions(self, X: Any) -> tuple[Any, NDArray[Any]]:
        """The rows `(m, n + 1)` at unit length, and the lengths that they had."""
        lift = np.full((X.shape[0], 1), self.lift, dtype=np.float32)
        if sparse.issparse(X):
            return _unit(sparse.hstack([X.multiply(self.scale), lift], "csr", np.float32))
        with np.errstate(over="ignore"):
            rows = ((X - self.mean) * self.scale).clip(-1e15, 1e15)
        return _unit(np.hstack([rows, lift], dtype=np.float32))

    def _signs(self, cosines: NDArray[Any], logits: NDArray[Any], lengths: NDArray[Any]) -> Any:
        factors = self.length / lengths.clip(min=self.length / 2)  # an empty text has no length
        softened = (logits - logits.max(1, keepdims=True)) * factors / _SOFTENING
        near, off_topic = np.split(cosines, [cosines.shape[1] - self.off_topic], axis=1)
        return np.c_[1 / np.exp(softened).sum(1), near.max(1), off_topic.max(1, initial=-1)]


def fit_novelty(sample: Sample) -> Novelty | None:
    """None if too few rows are trusted for any prototype."""
    logits, labels, trusted = sample.logits, sample.labels, sample.trusted
    novelty = _geometry(sample)
    rows, lengths = novelty._directions(sample.X)
    novelty = replace(novelty, length=float(lengths.mean()))
    distinct = _are_distinct(rows)
    classes = np.unique(labels[trusted])
    most = np.clip(_MOST_NUMBERS // (rows.shape[1] * max(1, len(classes))), 1, _PER_CLASS)
    clusters = [
        cluster
        for label in classes
        for cluster in _clusters(rows, np.flatnonzero(trusted & distinct & (labels == label)), most)
    ]
    if not clusters:
        return None
    prototypes, cosines = _prototypes(rows, clusters)
    signs = novelty._signs(cosines, logits, lengths)
    # Between two classes, unrelated input often gets a confident answer.
    near = 1.0 if logits.shape[1] == 2 else _NEAR_WEIGHT
    weights = np.array([1, near, 0]) / _spread(signs[trusted])

    suspects, weight = _off_topic_rows(sample, signs @ weights)
    most = min(_OFF_TOPIC, 2 * most)
    if weight > 0 and (clusters := _clusters(rows, np.flatnonzero(suspects & distinct), most)):
        others, other_cosines = _prototypes(rows, clusters)
        prototypes, signs[:, 2] = np.vstack([prototypes, others]), other_cosines.max(1)
        contrast = np.array([0, 1, -1])
        weights += weight * contrast / _spread(signs[trusted] @ contrast)
        novelty = replace(novelty, off_topic=len(others))

    reference, counts = _reference_rows(sample)
    typicality = signs[reference] @ weights
    quantiles = np.quantile(typicality, LEVELS, weights=counts, method="inverted_cdf")
    return replace(novelty, prototypes=prototypes, weights=weights, quantiles=quantiles)


def _reference_rows(sample: Sample) -> tuple[NDArray[np.bool_], NDArray[Any]]:
    """The rows that stand for all that are on topic, and how many each one counts for.

    Among few classes, or with tags, a label cannot tell a hard row from an off-topic one, so these
    are all labelled rows. Among many, they are the rows whose label is the model's first or second
    choice. A doubtful row is seldom one of them, and so also counts for those that are not.
    """
    logits, labelled = sample.logits, sample.labels >= 0
    if logits.shape[1] < _MANY_CLASSES or not logits.any():
        reference = sample.trusted | (labelled & ~sample.left_out)
        return reference, np.ones(reference.sum())
    reference = sample.trusted | (labelled & (_ranks(sample) == 1))
    return reference, 1 / np.sort(class_probabilities(logits[reference]))[:, -2:].sum(1)


def _ranks(sample: Sample) -> NDArray[np.intp]:
    """`(m,)`: how many classes are likelier than each row's label."""
    given = np.take_along_axis(sample.logits, sample.labels[:, None], 1)
    return (sample.logits > given).sum(1)


def _geometry(sample: Sample) -> Novelty:
    """Only the centre, the scale and the lift."""
    X, nothing = sample.X, np.empty(0)
    mean, scale, lift = np.zeros(X.shape[1]), np.ones(X.shape[1]), 0.0
    if sparse.issparse(X):  # a word of one row is to it what an unknown word is to a new row
        scale = 1.0 * (X.getnnz(0) > 1)
    else:
        mean = X.mean(0, dtype=np.float64)
        if sample.is_table:
            # The range keeps a rare category from outweighing all other columns.
            spread = np.maximum(deviation := X.std(0, dtype=np.float64), np.ptp(X, axis=0) / 6)
            scale = np.divide(1, spread, out=np.zeros_like(mean), where=spread > 0)
            lift = _LIFT * float(np.linalg.norm(deviation * scale))
    return Novelty(mean, scale, lift, 1.0, nothing, 0, nothing, nothing)


def _off_topic_rows(sample: Sample, typicality: NDArray[Any]) -> tuple[NDArray[np.bool_], float]:
    """The training rows that seem off topic, and the weight that their prototypes deserve.

    Those are the atypical rows that are not trusted. Without answers of "no class", they may only
    be hard rows. But a label that is not even among the likelier classes is a slip or a sign of an
    off-topic row. The typical rows show how common slips are, and any excess is off topic.
    """
    logits, labels, trusted = sample.logits, sample.labels, sample.trusted
    answered, atypical = labels < 0, typicality < np.quantile(typicality[trusted], _ATYPICAL)
    suspects = (atypical | sample.left_out) & ~trusted
    if answered.any():
        weight = _ANSWERED_WEIGHT if answered.sum() >= _LEAST_ROWS else _OFF_TOPIC_WEIGHT
        return suspects | answered, weight
    unrelated = _ranks(sample) >= max(2, logits.shape[1] // 2)
    found, slips = unrelated[atypical].sum(), unrelated[~atypical].mean() * atypical.sum()
    return suspects, _OFF_TOPIC_WEIGHT * max(0.0, 1 - (slips + slips**0.5 + 1) / max(1, found))


def _clusters(rows: Any, members: NDArray[np.intp], most: int) -> list[NDArray[np.intp]]:
    """Spherical k-means of the `members`. The rows of a cluster that is too small join others."""
    if len(members) < _LEAST_ROWS:
        return []
    own, count = rows[members], np.clip(len(members) // _USUAL_ROWS, 1, most)
    nearest = np.zeros(len(members), dtype=np.intp)
    centres = dense(own[np.random.default_rng(0).choice(len(members), count, replace=False)])
    for _ in range(_ITERATIONS if count > 1 else 0):
        cosines = own @ centres.T
        cosines[:, np.bincount(cosines.argmax(1), minlength=len(centres)) < _LEAST_ROWS] = -2
        nearest = cosines.argmax(1)
        centres = _unit((nearest == np.unique(nearest)[:, None]).astype(np.float32) @ own)[0]
    return [members[nearest == each] for each in np.unique(nearest)]


def _prototypes(rows: Any, clusters: list[NDArray[np.intp]]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The clusters' prototypes, and each row's cosines with them, were it not in its own."""
    members = np.concatenate(clusters)
    homes = np.repeat(np.arange(len(clusters)), list(map(len, clusters)))
    ones = np.ones(len(members), dtype=np.float32)
    sums = sparse.csr_matrix((ones, (homes, members)), (len(clusters), rows.shape[0])) @ rows
    centres, sizes = _unit(dense(sums))
    cosines, size = rows @ centres.T, sizes[homes, 0]
    products = cosines[members, homes] * size
    cosines[members, homes] = (products - 1) / np.sqrt((size**2 - 2 * products + 1).clip(min=1e-6))
    largest = np.abs(centres).max(1, keepdims=True).clip(min=1e-12)
    return (127 * centres / largest).round().astype(np.float64), cosines


def _are_distinct(rows: Any) -> NDArray[np.bool_]:
    """The first of each set of copies, whose mean would be the row itself."""
    probes = np.random.default_rng(0).standard_normal((rows.shape[1], 2), dtype=np.float32)
    first = np.unique((rows @ probes.astype(np.float64)).round(4), axis=0, return_index=True)[1]
    return np.isin(np.arange(rows.shape[0]), first)


def _unit(rows: Any) -> tuple[Any, NDArray[Any]]:
    squares = rows.power(2).sum(1) if sparse.issparse(rows) else np.einsum("ij,ij->i", rows, rows)
    lengths = np.sqrt(np.asarray(squares)).reshape(-1, 1).clip(min=1e-12)
    return rows.multiply(1 / lengths).tocsr() if sparse.issparse(rows) else rows / lengths, lengths


def _spread(values: NDArray[Any]) -> Any:
    """The standard deviation; infinite for a constant, which then gets no weight."""
    spread = values.std(0)
    return np.where(spread > 1e-6, spread, np.inf)
