"""What makes a score mislead: a column that is the answer, labels of noise, or rows' twins."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import counted, listing, option, quote
from torch_slide.data.columns import Column, EmbeddingColumn, column_option
from torch_slide.data.extremes import dense, filled
from torch_slide.data.featurizers import Featurizer, TableFeaturizer
from torch_slide.data.screening import SEPARATED, separation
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

# For each column, a number a row that only equal cells share.
Codes = dict[str, NDArray[np.intp]]

# More equal rows than this, and than this share of all, are a cluster and not copies of one item.
_MOST_COPIES, _MOST_SHARE = 32, 0.01
# Fewer twins than this share of the rows cannot flatter a score by much.
_LEAST_SHARE = 0.02
# A text with this many terms, or about five words, names an item by itself.
_LEAST_TERMS = 12
# The sets of columns that are tried for pairing rows. One will do if twins agree in all of it.
_PAIRINGS = 8
# About this many rows are paired.
_PAIRED = 4096
# A table with more columns than this that never repeat is of measurements, and is not searched.
_MOST_DISTINCT = 3
# What must hold of "nearly all" rows or pairs.
_NEARLY_ALL = 0.9
# Chance must explain at most this share of one pair or, if nearly all rows have a twin, of theirs.
_BY_CHANCE = 0.1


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
        if separation(X, is_commonest, (y >= 0) & ~is_commonest)[1] > SEPARATED:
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


def find_twins(rows: Table, featurizer: Featurizer, X: Any) -> NDArray[np.intp] | None:
    """Each row's item, if enough rows share theirs.

    Twins describe one item although they differ, as with a row for each annotator's vote. One would
    vouch for the other's label, so they are held out together. The search finds exact copies.
    An item is known by its texts, images or embeddings or, in a table that has none, by most of
    its columns.
    """
    if not isinstance(featurizer, TableFeaturizer) or len(featurizer.columns) < 2:
        return None
    m = X.shape[0]
    spans = {c.name: span for c, span in featurizer.spans() if not isinstance(c, Column)}
    codes = {name: _codes(sketches(X[:, span])) for name, span in spans.items()}
    # The site of an address is a category, and names no item.
    spans = {name: span for name, span in spans.items() if name not in featurizer.identifiers}
    if spans and all(_are_distinct(codes[name]) for name in spans):
        return None
    distinct = 0
    for name, values in single_columns(featurizer, X):
        codes[name] = _codes(values)
        distinct += _are_distinct(codes[name])
        if distinct > _MOST_DISTINCT and not spans:
            return None
    long = ([name] for name, span in spans.items() if _is_long(X[:, span]))
    options = [list(spans), *long] if spans else list(_shared_columns(codes))
    if not options:
        return None
    whole = _joint(codes.values())
    most, items, shared = 0, whole, options[0]
    for names in options:
        found = _joint(codes[name] for name in names)
        is_cluster = np.bincount(found)[found] > max(_MOST_COPIES, _MOST_SHARE * m)
        twins = _count(whole[~is_cluster]) - _count(found[~is_cluster])
        if twins > most:
            most, items, shared = twins, np.where(is_cluster, m + np.arange(m), found), names
    if most < _LEAST_SHARE * m:
        return None
    where = listing(quote(name) for name in codes if name not in shared)
    rows.notes.append(
        f"{counted(most, 'row')} repeat another in all but {where}; twins are held out together"
    )
    return _codes(items)


def _shared_columns(codes: Codes) -> Iterator[list[str]]:
    """Sets of half of the columns or more, in which rows agree far more often than by chance."""
    m = len(next(iter(codes.values())))
    bits = {
        name: -np.log2(np.square(np.bincount(each) / m).sum())
        for name, each in codes.items()
        if not _are_distinct(each)
    }
    if 2 * len(bits) < len(codes):
        return
    names, seen = sorted(bits, key=bits.__getitem__, reverse=True), []
    for start in range(min(len(names), _PAIRINGS)):
        # As few columns as it takes for the rows that agree in them to be twins, mostly.
        enough = int((np.cumsum([bits[name] for name in names[start:]]) < np.log2(64 * m)).sum())
        for count in range(enough + 1, max(enough - 1, 0), -1):
            shared = _agreeing(codes, _hashes(codes[n] for n in names[start : start + count]))
            if 2 * len(shared) < len(codes) or shared in seen:
                continue
            seen.append(shared)
            sizes = np.bincount(_joint(codes[name] for name in shared))
            is_usual = (sizes == 1).sum() < (1 - _NEARLY_ALL) * m
            pairs = (sizes * (sizes - 1) / 2).sum() if is_usual else 1
            chance = m**2 / 2 * 2.0 ** -sum(bits.get(name, 0) for name in shared)
            if chance < _BY_CHANCE * pairs:
                yield shared


def _agreeing(codes: Codes, keys: NDArray[np.uint64]) -> list[str]:
    """The columns in which rows with one key nearly always agree, if they do in half or more."""
    drawn = np.flatnonzero(keys <= 2.0**64 * _PAIRED / len(keys))  # by key, so twins stay together
    order = drawn[keys[drawn].argsort()]
    ties = np.flatnonzero(np.diff(keys[order]) == 0)
    agree = np.array([each[order[ties]] == each[order[ties + 1]] for each in codes.values()])
    agree = agree[:, (agree.mean(0) >= 0.5) & ~agree.all(0)]
    is_shared = agree.sum(1) > _NEARLY_ALL * agree.shape[1]
    return [name for name, kept in zip(codes, is_shared, strict=True) if kept]


def _count(codes: NDArray[np.intp]) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def _are_distinct(codes: NDArray[np.intp]) -> bool:
    return bool(codes.max() >= (1 - _LEAST_SHARE) * len(codes))


def _is_long(features: Any) -> bool:
    filled = features.nnz if sparse.issparse(features) else features.size
    return filled >= _LEAST_TERMS * features.shape[0]


def _codes(values: NDArray[Any]) -> NDArray[np.intp]:
    return np.unique(values, return_inverse=True)[1]


def _joint(columns: Iterable[NDArray[np.intp]]) -> NDArray[np.intp]:
    """The codes of several columns taken together."""
    return _codes(_hashes(columns))


def _hashes(columns: Iterable[NDArray[np.intp]]) -> NDArray[np.uint64]:
    hashes: Any = np.uint64(0)
    for codes in columns:
        hashes = (hashes + codes.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    return hashes
