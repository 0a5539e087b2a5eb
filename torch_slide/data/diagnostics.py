"""What makes a model mislead: a column that is the answer, or the wrong column of labels."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import listing, quote
from torch_slide.data.columns import Column, column_option
from torch_slide.data.extremes import dense
from torch_slide.data.featurizers import Featurizer, TableFeaturizer
from torch_slide.io.rows import Rows

# A column gives the labels away if rows that are neighbours in it differ in their labels less than
# this often, against rows paired by chance. The most telling vote in `vote` has about 0.17.
_LEAK = 0.06
# Unless chance would make this many pairs differ, one column among many may get there by luck.
_LEAST_CHANGES = 15
# Rows that are enough to tell, if they come from few enough classes that each has several.
_SAMPLE, _MOST_CLASSES = 2000, 100
# A model's skill runs from 0, for chance, to 1. Below the first of these nothing was learned, and
# above the second something was. In between, it must be this many standard errors above chance.
_USELESS, _USEFUL, _ERRORS = 0.02, 0.5, 3
# The best of many models can get this far on a column that is not the labels.
_POOR = 0.2
# A class with fewer held-out rows says nothing of the skill.
_LEAST_ROWS = 5


def warn_of_leaks(rows: Rows, featurizer: Featurizer, X: Any, y: NDArray[np.intp]) -> None:
    """Warn of each column from which the labels can be read off."""
    labelled = np.flatnonzero(y >= 0)
    # Shuffled, or a file that is sorted by class would keep equal values in that order. Each class
    # has its own share of the sample, so that a rare one is seen.
    order = np.random.default_rng(0).permutation(labelled)
    sizes = np.bincount(y[labelled])
    classes = np.argsort(-sizes, kind="stable")[:_MOST_CLASSES]
    is_drawn = np.random.default_rng(1).random(len(order)) * sizes[y[order]] < _SAMPLE / len(
        classes
    )
    order = order[is_drawn & np.isin(y[order], classes)]
    labels = np.unique(y[order], return_inverse=True)[1]
    chance = 1 - ((np.bincount(labels) / len(labels)) ** 2).sum()
    if chance * len(labels) < _LEAST_CHANGES:
        return
    leaks = [
        name
        for name, values in single_columns(featurizer, X[order], np.bincount(labels).min())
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
    rows: Rows, given: NDArray[np.intp], right: NDArray[np.bool_], rivals: list[str]
) -> None:
    """Warn if held-out rows were `right` as if by chance, and name the `rivals` for labels."""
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


def single_columns(
    featurizer: Featurizer, X: Any, least: int = 0
) -> Iterator[tuple[str, NDArray[Any]]]:
    """Each column of numbers or categories, as one number a row.

    Of numbered features, those that about `least` rows have.
    """
    X = X.tocsc() if sparse.issparse(X) else X
    if isinstance(featurizer, TableFeaturizer):
        for column, span in featurizer.spans():
            if isinstance(column, Column):
                yield column.name, X[:, span] @ np.arange(1.0, column.width + 1)
            elif (
                not featurizer.has_header and len(featurizer.names) == 1
            ):  # the columns of an array
                yield from ((str(j), values) for j, values in enumerate(dense(X[:, span]).T, 1))
    else:
        counts = np.diff(X.indptr) if sparse.issparse(X) else np.count_nonzero(X, axis=0)
        for j in np.flatnonzero(counts >= max(least, X.shape[0] / 4) / 2):
            yield str(featurizer.indices[j]), dense(X[:, [j]])[:, 0]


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
