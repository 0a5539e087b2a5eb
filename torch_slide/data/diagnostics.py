"""What makes a model mislead: a column that is the answer, wrong labels, or missing tags."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import listing, option, quote
from torch_slide.data.columns import Column, EmbeddingColumn, column_option
from torch_slide.data.extremes import dense, filled, medians
from torch_slide.data.featurizers import Featurizer, TableFeaturizer
from torch_slide.io.rows import Table

# A column gives the labels away if rows that are neighbours in it differ in their labels less than
# this often, against rows paired by chance. The most telling vote in `vote` has about 0.17.
_LEAK = 0.06
# Unless chance would make this many pairs differ, one column among many may get there by luck.
_LEAST_CHANGES = 15
# Fewer different rows or groups than this are kinds of row, not items that were copied.
_LEAST_ITEMS = 50
# Rows that are enough to tell, if they come from few enough classes that each has several.
_SAMPLE, _MOST_CLASSES = 2000, 100
# A model's skill runs from 0, for chance, to 1. Below the first of these nothing was learned, and
# above the second something was. In between, it must be this many standard errors above chance.
_USELESS, _USEFUL, _ERRORS = 0.02, 0.5, 3
# The best of many models can get this far on a column that is not the labels.
_POOR = 0.2
# A class with a higher recall than this, in a model of no skill, is all that it names.
_ALWAYS = 0.9
# A class with fewer held-out rows says nothing of the skill.
_LEAST_ROWS = 5
# Beside rows of several tags, fewer rows with none than this share do no harm, whatever they mean.
_LEAST_UNREACHED = 0.2
# The shuffles of a permutation test, and the z-score from which it shows a difference.
_SHUFFLES, _SEPARATED = 20, 4


def warn_of_leaks(
    rows: Table,
    featurizer: Featurizer,
    X: Any,
    y: NDArray[np.intp],
    groups: NDArray[np.intp] | None,
) -> None:
    """Warn of each column from which the labels can be read off."""
    labelled = np.flatnonzero(y >= 0)
    # Shuffled, or a file that is sorted by class would keep equal values in that order. Each class
    # has its own share of the sample, so that a rare one is seen.
    order = np.random.default_rng(0).permutation(labelled)
    sizes = np.bincount(y[labelled])
    classes = np.argsort(-sizes, kind="stable")[:_MOST_CLASSES]
    share = _SAMPLE / len(classes) / sizes[y[order]]
    is_drawn = np.random.default_rng(1).random(len(order)) < share
    order = order[is_drawn & np.isin(y[order], classes)]
    # Copies of a row, or the rows of one group, share their label whatever the column.
    X = X[order]
    items = sketches(filled(X, np.zeros(X.shape[1]))) if groups is None else groups[order]
    firsts = np.sort(np.unique(items, return_index=True)[1])
    if len(firsts) >= _LEAST_ITEMS:
        order, X = order[firsts], X[firsts]
    labels = np.unique(y[order], return_inverse=True)[1]
    chance = 1 - ((np.bincount(labels) / len(labels)) ** 2).sum()
    if chance * len(labels) < _LEAST_CHANGES:
        return
    leaks = [
        name
        for name, values in single_columns(featurizer, X, np.bincount(labels).min())
        if _change_rate(values, labels, len(classes)) < _LEAK * chance
    ]
    if leaks:
        remedy = f"remove {quote(leaks[0])}"
        if isinstance(featurizer, TableFeaturizer):
            remedy = f"pass {column_option('drop', leaks[0])}"
        which = "column" if len(leaks) == 1 else "each of the columns"
        rows.warnings.append(
            f"{which} {listing(map(quote, leaks))} alone gives the label away; if it is not known "
            f"before the label is, {remedy}"
        )


def warn_if_unlearned(
    rows: Table,
    given: NDArray[np.intp],
    right: NDArray[np.bool_],
    rivals: Sequence[str],
    training: tuple[Any, NDArray[np.intp]] | None = None,
) -> None:
    """Warn if held-out rows were `right` as if by chance, and name the `rivals` for labels.

    The `training` features and labels tell whether a model that names one class had reason to.
    """
    sizes, hits = (np.bincount(given[given >= 0], each) for each in (None, right[given >= 0]))
    sizes, hits = sizes[sizes >= _LEAST_ROWS], hits[sizes >= _LEAST_ROWS]
    if len(sizes) < 2:
        return
    # Whatever a model guesses blindly, its recalls add up to 1.
    recalls = hits / sizes
    skill = (recalls.sum() - 1) / (len(sizes) - 1)
    error = np.sqrt((recalls * (1 - recalls) / sizes).sum()) / (len(sizes) - 1)
    is_chance = skill < min(max(_USELESS, _ERRORS * error), _USEFUL)
    if not is_chance and not (rivals and skill < _POOR):
        return
    if training is not None and recalls[sizes.argmax()] > _ALWAYS:
        X, y = training
        is_commonest = y == np.bincount(y[y >= 0]).argmax()
        if _separation(X, is_commonest, (y >= 0) & ~is_commonest)[1] > _SEPARATED:
            rows.warnings.append(
                "the features tell something of the labels, but nearly every row is predicted as "
                f"the commonest class; to find the others, pass {option('balanced', True)}"
            )
            return
    cause = (
        f"the labels could {'not' if is_chance else 'hardly'} be learned: on held-out rows the "
        f"model is {'no' if is_chance else 'little'} better than chance"
    )
    if rivals:
        others = f" (or {listing(map(quote, rivals[1:]), 3)})" * (len(rivals) > 1)
        cause += (
            f". Their column was guessed, and {quote(rivals[0])}{others} looks like labels too; "
            f"if it is, pass {column_option('label', rivals[0])}"
        )
    rows.warnings.append(cause)


def unreached_rows(X: Any, y: NDArray[np.intp]) -> NDArray[np.bool_]:
    """The rows with no tag in `y (m, K)`, if it seems that nobody has labelled them yet.

    Rows to which no tag applies differ from the tagged ones in their features `X`. Those that
    were not reached do not, but for a slow drift, which is allowed if no row has two tags.
    """
    is_empty: NDArray[np.bool_] = y.sum(axis=1) == 0
    is_single = y.sum(axis=1).max() == 1
    if not is_empty.any() or (not is_single and is_empty.mean() < _LEAST_UNREACHED):
        return np.zeros_like(is_empty)
    distance, z = _separation(X, is_empty, ~is_empty)
    commonest = y[:, np.argsort(-y.sum(axis=0))[:3]].T > 0
    of_tags = [_separation(X, has, ~has & ~is_empty) for has in commonest]
    tag_distance, tag_z = np.median(of_tags, axis=0)
    if is_single:  # rows of no tag would be about a Kth as far from the rest as a tag's rows are
        return is_empty & (z < _SEPARATED or distance < tag_distance / (3 * y.shape[1]))
    return is_empty & (z < _SEPARATED < tag_z / 2)


def _separation(X: Any, these: NDArray[np.bool_], those: NDArray[np.bool_]) -> tuple[float, float]:
    """The squared distance of two sets of rows' means, less what chance gives; and its z-score."""
    random = np.random.default_rng(0)
    drawn = [random.permutation(np.flatnonzero(rows))[: _SAMPLE // 2] for rows in (these, those)]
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


def single_columns(
    featurizer: Featurizer, X: Any, least: int = 0
) -> Iterator[tuple[str, NDArray[Any]]]:
    """Each column of numbers or categories, as one number a row.

    Of numbered features, those that about `least` rows have.
    """
    X = X.tocsc() if sparse.issparse(X) else X
    if isinstance(featurizer, TableFeaturizer):
        is_array = not featurizer.has_header and len(featurizer.names) == 1
        for column, span in featurizer.spans():
            if isinstance(column, Column):
                yield column.name, X[:, span] @ np.arange(1.0, column.width + 1)
            elif isinstance(column, EmbeddingColumn) and is_array:
                yield from ((str(j), values) for j, values in enumerate(dense(X[:, span]).T, 1))
    else:
        counts = np.diff(X.indptr) if sparse.issparse(X) else np.count_nonzero(X, axis=0)
        for j in np.flatnonzero(counts >= max(least, X.shape[0] / 4) / 2):
            yield str(featurizer.indices[j]), dense(X[:, [j]])[:, 0]


def sketches(X: Any) -> NDArray[np.uint64]:
    """One value a row, which equal rows share: two random projections of their features."""
    directions = np.random.default_rng(0).normal(size=(X.shape[1], 2))
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(X @ directions, dtype=np.float32).view(np.uint64)[:, 0]


def _change_rate(values: NDArray[Any], labels: NDArray[np.intp], classes: int) -> float:
    """How often the label changes from a row to the next, in the order of `values`."""
    values = np.where(np.isnan(values), np.inf, values)  # that a cell is missing may tell too
    order = np.argsort(values, kind="stable")
    values, changes = values[order], np.diff(labels[order]) != 0
    ties = values[1:] == values[:-1]
    # Codes need not come in the order of the classes, so only rows of one code are compared.
    if ties.mean() > 0.75:
        return float(changes[ties].mean())
    return float((changes.sum() - (classes - 1)) / len(changes))
