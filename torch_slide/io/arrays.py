"""Which of a file's arrays are the features and the labels: by their names, else by shape."""

import math
import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import file_error, listing, option, quote
from torch_slide._core.progress import tracked
from torch_slide.io import limits, mapped
from torch_slide.io.cells import NO_LABEL, TEXT, category
from torch_slide.io.mapped import MappedRows, spans
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.records import named_table
from torch_slide.io.rows import SparseRows, Table, as_column
from torch_slide.io.tensors import Arrays

# The usual names, the likeliest first. 'train' or 'test' may stand before or after each.
_FEATURES = (
    "x",
    "features",
    "feats",
    "embeddings",
    "embedding",
    "emb",
    "vectors",
    "data",
    "inputs",
)
_LABELS = ("y", "labels", "label", "targets", "target", "classes", "class")
# In a block. A model may take an array column by column, at some cost for each.
_LEAST_ROWS = 512
_OTHER_PARTS = ("test", "validation", "valid", "evaluation", "eval", "val", "dev")
_IDENTIFIERS = re.compile(
    r"(?:.*[_.])?(?:id|idx|index|indice|key|name|file|filename|path|url|text|sentence)s?", re.I
)


def read_arrays(
    source: str, arrays: Arrays, options: ReadOptions, hints: Hints
) -> Iterable[Table | SparseRows]:
    """The splits or, if every row is to be predicted, the blocks of the first."""
    if hints.in_blocks:
        return _blocks(source, arrays, options)
    return _splits(source, arrays, options, hints)[: 1 if hints.every_row else None]


def _splits(
    source: str, arrays: Arrays, options: ReadOptions, hints: Hints
) -> list[Table | SparseRows]:
    """The rows and, if the file also names test features and labels, the test rows."""
    features = _find_features(source, arrays, options)
    if arrays[features].dtype.names:
        return [_from_records(source, arrays[features])]

    labels, doubt = None, None
    if options.labels is None:
        labels, doubt = _find_labels(source, arrays, features, hints.label)
    splits = [_rows(source, arrays, features, labels)]
    splits[0].no_labels = doubt
    for part in _OTHER_PARTS if options.features is None else ():
        test, answers = (_named(arrays, names, part) for names in (_FEATURES, _LABELS))
        if test and answers and _is_table(arrays[test]) and _fits(arrays, answers, test, tags=True):
            rows = _rows(source, arrays, test, answers)
            if not are_withheld(rows.labels):
                return [*splits, rows]
    return splits


def _blocks(source: str, arrays: Arrays, options: ReadOptions) -> Iterator[Table | SparseRows]:
    """The rows to predict, a block at a time and without labels."""
    features = _find_features(source, arrays, options)
    X = arrays[features]
    if X.dtype.names or sparse.issparse(X) or not X.size:
        rows = _splits(source, arrays, options, Hints())[0]
        rows.identifiers.pop("index", None)
        yield rows
        return
    names = [features, *filter(_IDENTIFIERS.fullmatch, _beside(arrays, features))]
    for span in tracked(f"Reading {source}", list(spans(X.shape, _LEAST_ROWS))):
        rows = _rows(source, {name: arrays[name][span] for name in names}, features, None)
        rows.lines += span.start
        rows.identifiers = {name: rows.identifiers[name] for name in names[1:]}
        rows.notes = [f"took the features {_shown(arrays, features)}"]
        yield rows


def are_withheld(labels: Any, declared: Collection[str] = ()) -> bool:
    """Whether a split's labels, as text, are all blank or -1."""
    values = map(category, {*labels.tolist()})
    return all(v not in declared and (v == "-1" or v.lower() in NO_LABEL) for v in values)


def labels_in(source: str, arrays: Arrays, wanted: str | None) -> NDArray[Any]:
    """The labels, as text, in a file that is given for its labels alone."""
    name = next(iter(arrays)) if len(arrays) == 1 else _given(source, arrays, wanted)
    name = name or _named(arrays, _LABELS, "train")
    if name is None or (labels := as_labels(arrays[name], tags=True)) is None:
        cause = f"has no array of labels, one for each row; it has {_inventory(arrays)}"
        raise file_error(source, None, cause)
    return labels


def _find_features(source: str, arrays: Arrays, options: ReadOptions) -> str:
    features = _given(source, arrays, options.features) or _named(arrays, _FEATURES, "train")
    if features is None:
        wide = [name for name, array in arrays.items() if _is_table(array)]
        # Of a column of labels beside the features, or of two such, the shapes tell.
        if len(wide) > 1:
            wide = [name for name in wide if as_labels(arrays[name]) is None]
        if len(wide) != 1:
            cause = f"cannot tell which array holds the features; pass {option('features')}"
            if not any(map(_is_table, arrays.values())):
                cause = "has no array of features, with a row for each example"
            raise file_error(source, None, f"{cause}; it has {_inventory(arrays)}")
        features = wide[0]
    if not _is_table(arrays[features]):
        cause = f"the features must have the shape (rows, columns), not {_shown(arrays, features)}"
        raise file_error(source, None, cause)
    return features


def _find_labels(
    source: str, arrays: Arrays, features: str, wanted: str | None
) -> tuple[str | None, str | None]:
    """The labels' name, or else why there is none. That is no fault in rows to predict."""
    part = next((each for each in _OTHER_PARTS if each in features.lower()), "train")
    # 'X_val' never goes with 'y_train', and 'classes' may only list their names.
    own = {
        name: array
        for name, array in arrays.items()
        if (part in name.lower() or part == "train" or "train" not in name.lower())
        and (name.lower() != "classes" or _fits(arrays, name, features))
    }
    name = _given(source, arrays, wanted) or _named(own, _LABELS, part)
    if name is None:
        fitting = [each for each in own if each != features and _fits(arrays, each, features)]
        fitting = [each for each in fitting if not _IDENTIFIERS.fullmatch(each)]
        if len(fitting) == 1:
            return fitting[0], None
        if len(arrays) == 1:
            return None, f"has features alone; give their labels with {option('labels')}"
        remedy = f"pass {option('label')}, or a file with {option('labels')}"
        return (
            None,
            f"cannot tell which array holds the labels; {remedy}; it has {_inventory(arrays)}",
        )
    if not _fits(arrays, name, features, tags=True):
        cause = f"the labels {_shown(arrays, name)} are not one for each row"
        return None, f"{cause} of {_shown(arrays, features)}"
    return name, None


def _given(source: str, arrays: Arrays, name: str | None) -> str | None:
    if name is not None and name not in arrays:
        raise file_error(source, None, f"has no array {quote(name)}; it has {_inventory(arrays)}")
    return name


def _named(arrays: Arrays, usual: tuple[str, ...], part: str) -> str | None:
    """The array with one of the `usual` names, for a `part` such as 'train' or 'test'."""
    keys = {re.sub(r"[\W_]", "", name.lower()): name for name in arrays}
    forms = [f"{{}}{part}", f"{part}{{}}", *["{}"] * (part == "train")]
    spellings = (form.format(word) for word in usual for form in forms)
    return next((keys[spelling] for spelling in spellings if spelling in keys), None)


def _is_table(array: Any) -> bool:
    return array is not None and (array.ndim > 1 or bool(array.ndim and array.dtype.names))


def _fits(arrays: Arrays, labels: str, features: str, *, tags: bool = False) -> bool:
    found = as_labels(arrays[labels], tags=tags)
    return found is not None and len(found) == arrays[features].shape[0]


def as_labels(array: Any, *, tags: bool = False) -> NDArray[Any] | None:
    """Labels `(m,)` as text, from `(m,)`, `(m, 1)` or one-hot rows; None from anything else.

    With `tags`, other rows of 0 and 1 give the list of the places that hold a 1.
    """
    if not isinstance(array, np.ndarray | MappedRows) or array.dtype.kind not in "biufSU":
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


def _beside(arrays: Arrays, features: str) -> list[str]:
    """The other arrays that have one value for each row."""
    rows = arrays[features].shape[0]
    return [
        name
        for name, array in arrays.items()
        if isinstance(array, np.ndarray | MappedRows) and array.dtype.kind in "biufSU"
        if name != features and array.shape in ((rows,), (rows, 1))
    ]


def _rows(source: str, arrays: Arrays, features: str, labels: str | None) -> Table | SparseRows:
    X = arrays[features]
    if X.dtype.kind not in "biufSU":
        cause = f"{quote(features)} has the type {X.dtype}; the features must be real"
        raise file_error(source, None, cause)
    if 0 in X.shape:
        raise file_error(source, None, f"the features {_shown(arrays, features)} are empty")
    rows = matrix_rows(source, X, first=1)
    taken = f"features {_shown(arrays, features)}"
    if labels is not None:
        rows.labels = as_labels(arrays[labels], tags=True)
        taken += f", labels {quote(labels)}"
    rows.notes.append(f"took the {taken}")
    rows.identifiers = {"index": np.arange(X.shape[0])}
    for name in _beside(arrays, features):
        if name != labels:
            kept = rows.identifiers if _IDENTIFIERS.fullmatch(name) else rows.beside
            kept[name] = as_column(np.asarray(arrays[name]).ravel())
    return rows


def matrix_rows(source: str, X: Any, first: int) -> Table | SparseRows:
    """The rows of a dense or sparse array, numbered from `first`.

    Numbers stay one column `(m, n)`, and many of them stay on the disk.
    """
    lines, width = first + np.arange(X.shape[0]), math.prod(X.shape[1:])
    if sparse.issparse(X):
        X = sparse.csr_matrix(X, dtype=np.float64)
        if not np.isfinite(X.data).all():
            raise file_error(source, None, "the sparse matrix holds NaN or infinity")
        return SparseRows(name=source, lines=lines, in_file=False, X=X, index_base=0)
    if width > limits.MAX_COLUMNS:
        raise file_error(source, None, f"has more columns than the limit, {limits.MAX_COLUMNS:,}")
    X = X.reshape(len(X), width)
    columns: list[Any]
    if X.dtype.kind not in "biuf":
        columns = list(map(as_column, np.asarray(X).T))
    elif isinstance(X, MappedRows) and X.size > mapped.IN_MEMORY and X.dtype != bool:
        columns = [X]
    else:
        columns = [np.asarray(X, np.uint8 if X.dtype == bool else X.dtype.newbyteorder("="))]
    return Table(name=source, lines=lines, in_file=False, columns=columns)


def _from_records(source: str, array: Any) -> Table:
    """A structured array is a table with named columns."""
    array = np.asarray(array).ravel()
    fields = ((name, array[name]) for name in array.dtype.names)
    return named_table(source, np.arange(1, len(array) + 1), fields, in_file=False)


def _inventory(arrays: Arrays) -> str:
    return listing((_shown(arrays, name) for name in arrays), 8) or "no arrays"


def _shown(arrays: Arrays, name: str) -> str:
    if arrays[name] is None:
        return (
            f"{quote(name)} (Python objects, never unpickled; save them with astype(str or float))"
        )
    return f"{quote(name)} {tuple(arrays[name].shape)}"
