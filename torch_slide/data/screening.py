"""Quick tests against the labels that settle what the cells alone leave open.

They ask whether a text tells anything beyond the other columns, and whether the rows marked `[]`
have no tag or only lack their labels. Each decides one thing about a whole column or class, so it
cannot flatter a held-out score by much.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide.data.columns import EmbeddingColumn
from torch_slide.data.extremes import dense, filled, medians
from torch_slide.data.featurizers import TableFeaturizer
from torch_slide.data.ngrams import NgramColumn

# With fewer labelled rows outside the commonest class, a useful text may not show its worth yet.
# Below the second number, it goes only where other columns are seen to do the work.
_LEAST_ROWS, _AMPLE_ROWS = 50, 200
# The regressions take about this many entries of X, and this many of the commonest classes.
_ENTRIES, _MOST_CLASSES = 2**21, 10
# Their folds, and their steps of conjugate gradients. Stopping early shrinks as a ridge does.
_FOLDS, _STEPS = 3, 6
# A text costs more than it brings if it adds less than both of these shares: of what the other
# columns explain, and of what they leave unexplained.
_OF_EXPLAINED, _OF_UNEXPLAINED = 0.1, 0.01
# Standard errors above chance: of a text where nothing tells clearly, of one beside columns that
# do, and of those columns or of an identifier.
_FAINT, _LIKELY, _CLEAR = 0.5, 2, 3
# Beside rows of several tags, fewer rows with none than this share do no harm, whatever they mean.
_LEAST_UNREACHED = 0.2
# A permutation test's rows on each side and its shuffles, and the z-score that shows a difference.
_SAMPLE, _SHUFFLES, SEPARATED = 1000, 20, 4


def idle_columns(
    featurizer: TableFeaturizer, X: Any, y: NDArray[np.intp], kept: Collection[str]
) -> list[str]:
    """The texts and embeddings whose many features would only add noise to the other columns'.

    That goes by the variance of the labels that each explains out of fold, beyond the numbers and
    categories. An identifier, such as the site of a URL, must prove its worth. The `kept` columns
    stay, and at least one does.
    """
    wide = {c: span for c, span in featurizer.spans() if type(c) in (NgramColumn, EmbeddingColumn)}
    wide = {column: span for column, span in wide.items() if column.name not in kept}
    if not wide or not (most := len(featurizer.columns) - 1):
        return []
    rows = np.flatnonzero(y >= 0) if y.ndim == 1 else np.arange(len(y))
    sizes = np.bincount(y[rows], minlength=1) if y.ndim == 1 else y.sum(0)
    if (telling := sizes.sum() - sizes.max()) < _LEAST_ROWS or 2 * len(rows) < len(y):
        return [column.name for column in wide if column.name in featurizer.identifiers][:most]
    rows = np.random.default_rng(0).permutation(rows)[: max(_SAMPLE, _ENTRIES * len(y) // X.size)]
    classes, X = np.argsort(-sizes, kind="stable")[:_MOST_CLASSES], X[rows]
    X, Y = filled(X, medians(X)), y[rows, None] == classes if y.ndim == 1 else y[rows][:, classes]
    Y = Y - Y.mean(0)
    rest, gains = Y - _explained(_plain_features(featurizer, X), Y), {}
    for column, span in wide.items():
        features = X[:, span] if isinstance(column, NgramColumn) else _ranks(X[:, span])
        gains[column.name] = np.square(_explained(features, rest)).sum()
    unexplained = np.square(rest).sum()
    explained = max(np.square(Y).sum() - unexplained, *gains.values())
    least = min(_OF_EXPLAINED * explained, _OF_UNEXPLAINED * unexplained)
    # The gain at one standard error. Each pair of folds counts twice, as each predicts the other.
    by_chance = 2 * np.square(rest.T @ rest).sum() / (len(rest) * unexplained or 1)

    def is_idle(name: str) -> bool:
        if name in featurizer.identifiers:
            return bool(gains[name] < max(least, _CLEAR**2 * by_chance))
        if explained > _CLEAR**2 * by_chance:
            return bool(gains[name] < max(least, _LIKELY**2 * by_chance))
        return bool(gains[name] < _FAINT**2 * by_chance and telling >= _AMPLE_ROWS)

    return sorted(filter(is_idle, gains), key=gains.__getitem__)[:most]


def _plain_features(featurizer: TableFeaturizer, X: Any) -> Any:
    """The categories, the numbers and, as the search may find a curve, their sizes."""
    categories = X[:, featurizer.features_of(lambda each: bool(getattr(each, "categories", ())))]
    values = _ranks(X[:, list(featurizer.numeric.values())])
    return sparse.hstack([sparse.csr_matrix(categories), 2 * values, 4 * abs(values)], "csr")


def _ranks(X: Any) -> NDArray[np.float64]:
    """Each column from -0.5 to 0.5, so that neither its unit nor an outlier counts."""
    values = np.array(dense(X), np.float64, order="F")
    for column in values.T:
        column[:] = np.sort(column).searchsorted(column) / len(column) - 0.5
    return values


def _explained(X: Any, Y: NDArray[np.float64]) -> NDArray[np.float64]:
    """The part of the centred `Y (m, K)` that a linear model of `X` predicts out of fold."""
    folds, P = np.arange(len(Y)) % _FOLDS, np.zeros_like(Y)
    for fold in range(_FOLDS):
        A, R = X[folds != fold], Y[folds != fold] - Y[folds != fold].mean(0)
        W, D, before = 0.0, 0.0, 1.0
        for _ in range(_STEPS):
            G = A.T @ R
            D, before = G + D * (size := np.square(G).sum()) / before, size or 1
            change = (change := A @ D) - change.mean(0)
            step = size / (np.square(change).sum() or 1)
            W, R = W + step * D, R - step * change
        P[folds == fold] = (held := X[folds == fold] @ W) - held.mean(0)
    return P * max(0, (P * Y).sum()) / (np.square(P).sum() or 1)


def unreached_rows(X: Any, y: NDArray[np.intp]) -> NDArray[np.bool_]:
    """The rows with no tag in `y (m, K)`, if it seems that nobody has labelled them yet.

    Rows to which no tag applies differ from the tagged ones in their features `X`. Those that
    were not reached do not, but for a slow drift, which is allowed if no row has two tags.
    """
    is_empty: NDArray[np.bool_] = y.sum(axis=1) == 0
    is_single = y.sum(axis=1).max() == 1
    if not is_empty.any() or (not is_single and is_empty.mean() < _LEAST_UNREACHED):
        return np.zeros_like(is_empty)
    distance, z = separation(X, is_empty, ~is_empty)
    commonest = y[:, np.argsort(-y.sum(axis=0))[:3]].T > 0
    of_tags = [separation(X, has, ~has & ~is_empty) for has in commonest]
    tag_distance, tag_z = np.median(of_tags, axis=0)
    if is_single:  # rows of no tag would be about a Kth as far from the rest as a tag's rows are
        return is_empty & (z < SEPARATED or distance < tag_distance / (3 * y.shape[1]))
    return is_empty & (z < SEPARATED < tag_z / 2)


def separation(X: Any, these: NDArray[np.bool_], those: NDArray[np.bool_]) -> tuple[float, float]:
    """The squared distance of two sets of rows' means, less what chance gives; and its z-score."""
    random = np.random.default_rng(0)
    drawn = [random.permutation(np.flatnonzero(rows))[:_SAMPLE] for rows in (these, those)]
    if not all(map(len, drawn)):
        return 0.0, 0.0
    rows = np.sort(np.concatenate(drawn))
    X = sparse.csr_matrix(X[rows], dtype=np.float64)
    X = filled(X, medians(X))
    ranges = (X.max(axis=0) - X.min(axis=0)).toarray().T
    contrast = np.where(these[rows], 1 / len(drawn[0]), -1 / len(drawn[1]))
    contrasts = np.column_stack(
        [contrast, *(random.permutation(contrast) for _ in range(_SHUFFLES))]
    )
    found, *chance = np.square(X.T @ contrasts / np.where(ranges > 0, ranges, 1)).sum(axis=0)
    return found - np.mean(chance), (found - np.mean(chance)) / (np.std(chance) or 1)
