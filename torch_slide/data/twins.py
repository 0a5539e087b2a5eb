"""Rows that describe one item although they differ, as with a row for each annotator's vote.

A row's twin would vouch for its label when it is held out, so twins are held out together. Rows
that are equal throughout are left to the search, which finds them itself.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import counted, listing, quote
from torch_slide.data.columns import Column
from torch_slide.data.diagnostics import single_columns, sketches
from torch_slide.data.featurizers import Featurizer, TableFeaturizer
from torch_slide.io.rows import Table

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
_SAMPLE = 4096
# A table with more columns than this that never repeat is of measurements, and is not searched.
_MOST_DISTINCT = 3
# What must hold of "nearly all" rows or pairs.
_NEARLY_ALL = 0.9
# Chance must explain at most this share of one pair or, if nearly all rows have a twin, of theirs.
_BY_CHANCE = 0.1


def find_twins(rows: Table, featurizer: Featurizer, X: Any) -> NDArray[np.intp] | None:
    """Each row's item, if enough rows share theirs.

    An item is known by its texts, images or embeddings or, in a table that has none, by most of
    its columns.
    """
    if not isinstance(featurizer, TableFeaturizer) or len(featurizer.columns) < 2:
        return None
    m = X.shape[0]
    spans = {c.name: span for c, span in featurizer.spans() if not isinstance(c, Column)}
    codes = {name: _codes(sketches(X[:, span])) for name, span in spans.items()}
    if spans and all(_are_distinct(each) for each in codes.values()):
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
    drawn = np.flatnonzero(keys <= 2.0**64 * _SAMPLE / len(keys))  # by key, so twins stay together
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
    import pandas as pd  # slow, and predicting does without

    return pd.factorize(values, use_na_sentinel=False)[0]


def _joint(columns: Iterable[NDArray[np.intp]]) -> NDArray[np.intp]:
    """The codes of several columns taken together."""
    return _codes(_hashes(columns))


def _hashes(columns: Iterable[NDArray[np.intp]]) -> NDArray[np.uint64]:
    hashes: Any = np.uint64(0)
    for codes in columns:
        hashes = (hashes + codes.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    return hashes
