"""Which of a file's arrays are the features and the labels: by their names, else by shape."""

import math
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import DataError, file_error, listing, option, quote
from torch_slide._core.progress import tracked
from torch_slide.io import limits, mapped
from torch_slide.io.cells import NO_LABEL, TEXT, category
from torch_slide.io.mapped import MappedRows, spans
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.rows import IDENTIFIER, Table, as_column, named_table
from torch_slide.io.tensors import Arrays

# The usual names, the likeliest first. 'train' or 'test' may stand before or after each.
_FEATURES = "x", "features", "feats", "embeddings", "embedding", "emb", "vectors", "data", "inputs"
_LABELS = ("y", "labels", "label", "targets", "target", "classes", "class")
# In a block. A model may take an array column by column, at some cost for each.
_LEAST_ROWS = 512
_OTHER_PARTS = ("test", "validation", "valid", "evaluation", "eval", "val", "dev")


def read_arrays(source: str, arrays: Arrays, options: ReadOptions, hints: Hints) -> Iterator[Table]:
    """The training rows and any test rows; or, if every row is to be predicted, the former."""
    named = _NamedArrays(source, arrays)
    X = arrays[features := named.features(options.features)]
    if X.dtype.names:  # a structured array is a table with named columns
        X = np.asarray(X).ravel()
        yield named_table(source, ((name, X[name]) for name in X.dtype.names), 1)
    elif hints.in_blocks:
        yield from named.blocks(features)
    else:
        labels, doubt = None, None
        if options.labels is None:
            labels, doubt = named.labels(features, hints.label)
        rows = named.table(features, labels)
        rows.no_labels, rows.beside = doubt, {"index": np.arange(X.shape[0])} | rows.beside
        yield rows
        if options.features is None and not hints.every_row:
            yield from islice(named.test_tables(), 1)


def labels_in(source: str, arrays: Arrays, wanted: str | None) -> NDArray[Any]:
    """The labels, as text, in a file that is given for its labels alone."""
    named = _NamedArrays(source, arrays)
    name = next(iter(arrays)) if len(arrays) == 1 else named.given(wanted) or named.usual(_LABELS)
    if name is None or (labels := as_labels(arrays[name], tags=True)) is None:
        raise named.error("has no array of labels, one for each row")
    return labels


class _NamedArrays:
    def __init__(self, source: str, arrays: Arrays) -> None:
        self.source, self.arrays = source, arrays

    def features(self, wanted: str | None) -> str:
        """The name of the features."""
        arrays = self.arrays
        if (name := self.given(wanted) or self.usual(_FEATURES)) is None:
            if not (wide := [name for name, array in arrays.items() if _is_table(array)]):
                raise self.error("has no array of features, with a row for each example")
            if len(wide) > 1:  # one-hot labels are wide too
                wide = [name for name in wide if as_labels(arrays[name]) is None]
            if len(wide) != 1:
                cause = "cannot tell which array holds the features"
                raise self.error(f"{cause}; pass {option('features')}")
            name = wide[0]
        if not _is_table(arrays[name]):
            cause = f"the features must have the shape (rows, columns), not {self._shown(name)}"
            raise file_error(self.source, None, cause)
        return name

    def labels(self, features: str, wanted: str | None) -> tuple[str | None, str | None]:
        """The name of the labels, or else why there is none, which is no fault in predicting."""
        part = next((each for each in _OTHER_PARTS if each in features.lower()), "train")
        # 'X_val' never goes with 'y_train', and 'classes' may only list their names.
        own = [
            name
            for name in self.arrays
            if (part in name.lower() or part == "train" or "train" not in name.lower())
            and (name.lower() != "classes" or self._fits(name, features))
        ]
        if name := self.given(wanted) or self.usual(_LABELS, part, own):
            if self._fits(name, features, tags=True):
                return name, None
            cause = f"the labels {self._shown(name)} are not one for each row"
            return None, f"{cause} of {self._shown(features)}"
        others = (each for each in own if each != features and not IDENTIFIER.fullmatch(each))
        if len(fitting := [each for each in others if self._fits(each, features)]) == 1:
            return fitting[0], None
        if len(self.arrays) == 1:
            return None, f"has features alone; give their labels with {option('labels')}"
        remedy = f"pass {option('label')}, or a file with {option('labels')}"
        return None, f"cannot tell which array holds the labels; {remedy}; {self._inventory()}"

    def table(self, features: str, labels: str | None, span: slice | None = None) -> Table:
        """All the rows, or a `span` of them with only their identifiers beside them."""
        X, taken = self.arrays[features], f"took the features {self._shown(features)}"
        if X.dtype.kind not in "biufSU":
            cause = f"{quote(features)} has the type {X.dtype}; the features must be real"
            raise file_error(self.source, None, cause)
        if 0 in X.shape:
            raise file_error(self.source, None, f"the features {self._shown(features)} are empty")
        rows = matrix_rows(self.source, X[span] if span else X, 1 + (span.start if span else 0))
        if labels is not None:
            rows.labels = as_labels(self.arrays[labels], tags=True)
        rows.notes.append(taken if labels is None else f"{taken}, labels {quote(labels)}")
        for name, array in self.arrays.items():
            is_wanted = name not in (features, labels) and (not span or IDENTIFIER.fullmatch(name))
            if is_wanted and _is_plain(array) and array.shape in (X.shape[:1], (X.shape[0], 1)):
                rows.beside[name] = as_column(array[span or slice(None)].ravel())
        return rows

    def blocks(self, features: str) -> Iterator[Table]:
        """The rows to predict."""
        X = self.arrays[features]
        parts = [] if sparse.issparse(X) else list(spans(X.shape, _LEAST_ROWS))
        for span in tracked(f"Reading {self.source}", parts or [slice(0, None)]):
            yield self.table(features, None, span)

    def test_tables(self) -> Iterator[Table]:
        """The other splits that have labels, the test split first."""
        for part in _OTHER_PARTS:
            X, y = self.usual(_FEATURES, part), self.usual(_LABELS, part)
            if X and y and _is_table(self.arrays[X]) and self._fits(y, X, tags=True):
                rows = self.table(X, y)
                if not are_withheld(rows.labels):
                    yield rows

    def given(self, name: str | None) -> str | None:
        """The name, if the user gave one and an array has it."""
        if name is not None and name not in self.arrays:
            raise self.error(f"has no array {quote(name)}")
        return name

    def usual(
        self, words: Iterable[str], part: str = "train", among: Iterable[str] | None = None
    ) -> str | None:
        """The array that one of the `words` names, for a `part` such as 'train' or 'test'."""
        names = self.arrays if among is None else among
        keys = {re.sub(r"[\W_]", "", name.lower()): name for name in names}
        forms = [f"{{}}{part}", f"{part}{{}}", *["{}"] * (part == "train")]
        spellings = (form.format(word) for word in words for form in forms)
        return next((keys[spelling] for spelling in spellings if spelling in keys), None)

    def error(self, cause: str) -> DataError:
        """The error for an array that cannot be found, with a list of those that can."""
        return file_error(self.source, None, f"{cause}; {self._inventory()}")

    def _fits(self, labels: str, features: str, *, tags: bool = False) -> bool:
        found = as_labels(self.arrays[labels], tags=tags)
        return found is not None and len(found) == self.arrays[features].shape[0]

    def _inventory(self) -> str:
        return f"it has {listing(map(self._shown, self.arrays), 8) or 'no arrays'}"

    def _shown(self, name: str) -> str:
        if (array := self.arrays[name]) is None:
            remedy = "save them with astype(str or float)"
            return f"{quote(name)} (Python objects, never unpickled; {remedy})"
        return f"{quote(name)} {tuple(array.shape)}"


def _is_table(array: Any) -> bool:
    return array is not None and (array.ndim > 1 or bool(array.ndim and array.dtype.names))


def _is_plain(array: Any) -> bool:
    return isinstance(array, np.ndarray | MappedRows) and array.dtype.kind in "biufSU"


def are_withheld(labels: Any, declared: Collection[str] = ()) -> bool:
    """Whether a split's labels, as text, are all blank or -1."""
    values = map(category, {*labels.tolist()})
    return all(v not in declared and (v == "-1" or v.lower() in NO_LABEL) for v in values)


def as_labels(array: Any, *, tags: bool = False) -> NDArray[Any] | None:
    """Labels `(m,)` as text, from `(m,)`, `(m, 1)` or one-hot rows; None from anything else.

    With `tags`, other rows of 0 and 1 give the list of the places that hold a 1.
    """
    if not _is_plain(array):
        return None
    if array.ndim == 1 or array.shape[1:] == (1,):
        return as_column(np.asarray(array).ravel()).astype(TEXT)
    if array.ndim != 2 or not array.size or array.dtype.kind in "SU":
        return None
    counts, places = [], []
    for block in (array[span] for span in spans(array.shape)):
        if not ((block == 0) | (block == 1)).all():
            return None
        counts.append(np.count_nonzero(block, axis=1))
        places.append(block.nonzero()[1])
    if ((count := np.concatenate(counts)) == 1).all():
        return np.concatenate(places).astype(TEXT)
    lists = np.split(np.concatenate(places), count.cumsum()[:-1])
    return np.array([str(each.tolist()) for each in lists], dtype=TEXT) if tags else None


def matrix_rows(source: str, X: Any, first: int) -> Table:
    """The rows of a dense or sparse array, numbered from `first`.

    Numbers stay one column `(m, n)`, and many of them stay on the disk.
    """
    if sparse.issparse(X):
        X = sparse.csr_matrix(X, dtype=np.float64)
        if not np.isfinite(X.data).all():
            raise file_error(source, None, "the sparse matrix holds NaN or infinity")
        return Table.numbered(source, [X], first, index_base=0)
    if (width := math.prod(X.shape[1:])) > limits.MAX_COLUMNS:
        raise file_error(source, None, f"has more columns than the limit, {limits.MAX_COLUMNS:,}")
    X = X.reshape(len(X), width)
    columns: list[Any]
    if X.dtype.kind not in "biuf":
        columns = list(map(as_column, np.asarray(X).T))
    elif isinstance(X, MappedRows) and X.size > mapped.IN_MEMORY and X.dtype != bool:
        columns = [X]
    else:
        columns = [np.asarray(X, np.uint8 if X.dtype == bool else X.dtype.newbyteorder("="))]
    return Table.numbered(source, columns, first)
