"""A user's training and test data, read and encoded."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import FilePath, counted, listing, quote
from torch_slide.data._columns import Column
from torch_slide.data._encoders import (
    ColumnChoices,
    Encoder,
    MatrixEncoder,
    TableEncoder,
    is_text,
)
from torch_slide.data._encoding import Encoding
from torch_slide.data._images import image_paths
from torch_slide.data._labels import (
    find_classes,
    match_classes,
    other_label_columns,
    resolve_column,
)
from torch_slide.data._names import column_names
from torch_slide.data._pitfalls import warn_of_leaks, without_extremes
from torch_slide.data._pretrained import ImageColumn, PretrainedColumn
from torch_slide.data._scaling import LEAST_WIDTH, is_in_one_unit
from torch_slide.data._tags import (
    find_tags,
    match_tags,
    unwrap,
    warn_of_joined_tags,
    warn_of_other_tags,
)
from torch_slide.data._targets import find_groups, find_labels, labelled_rows
from torch_slide.io.cells import name_key
from torch_slide.io.layout import Hints
from torch_slide.io.mapped import sample_rows
from torch_slide.io.options import ReadOptions
from torch_slide.io.rows import Matrix, Table
from torch_slide.io.sources import read_splits

# An array of up to this many numbers, 1 GiB in double precision, can be scaled in memory.
_MOST_SCALED = 2**27


@dataclass(frozen=True, eq=False)
class Split:
    """The labelled rows of a source."""

    rows: Table | Matrix
    X: Any  # (m, n), dense, CSR or `MappedRows`, with NaN for a missing number
    # (m,) places among the classes, in a test split -1 for a new label; or tags (m, K) of 0 and 1
    y: NDArray[np.intp]
    is_training: bool = False  # of a test split that is the training split over again


@dataclass(frozen=True, eq=False)
class TrainingData:
    encoder: Encoder
    classes: NDArray[Any]
    train: Split
    test: Split | None
    rival_labels: list[str]  # the other columns that could be the labels, if those were guessed
    groups: NDArray[np.intp] | None = None  # (m,), of the training rows

    @property
    def has_tags(self) -> bool:
        return self.train.y.ndim == 2

    @property
    def texts(self) -> NDArray[Any] | None:
        """The first column of text of the training rows."""
        return self._first(is_text)

    @property
    def images(self) -> NDArray[Any] | None:
        """The absolute path of each training row's image."""
        rows, cells = self.train.rows, self._first(lambda column: isinstance(column, ImageColumn))
        if cells is None or not isinstance(rows, Table):
            return None
        return np.array(list(map(os.path.abspath, image_paths(rows, cells))), dtype=object)

    def _first(self, is_wanted: Callable[[Any], bool]) -> NDArray[Any] | None:
        if not isinstance(encoder := self.encoder, TableEncoder):
            return None
        cells = encoder.match(self.train.rows)
        return next((cells[column.name] for column in filter(is_wanted, encoder.columns)), None)


def load_training_data(
    source: FilePath,
    options: ReadOptions,
    choices: ColumnChoices,
    test: FilePath | None = None,
    test_options: ReadOptions | None = None,
    prepare: Callable[[Any], Any] | None = None,
) -> TrainingData:
    """Read `source`, and `test` or else the source's own test rows.

    `prepare` may change the training rows as soon as they are read, and give them their `labels`.
    """
    named = [n for n in (choices.label, *choices.tags) if n and not n.lstrip("-").isdigit()]
    hints = Hints(set(map(name_key, named)), label=choices.label)
    rows, *others = read_splits(source, options, hints)
    rows = _spread(rows, choices) if isinstance(rows, Table) else rows
    data = _training_rows(prepare(rows) if prepare else rows, choices)
    if test is not None:
        hints = replace(data.encoder.hints, label=choices.label, labels=set(map(str, data.classes)))
        test_options = test_options or options
        # Its own test rows if it has any, unless the labels of its first rows come apart.
        others = read_splits(test, test_options, hints)[: 1 if test_options.labels else None]
    if others:
        data = replace(data, test=_test_rows(others[-1], data))
    X = without_extremes(data.train.rows, data.encoder, data.train.X)
    if not data.has_tags:
        warn_of_leaks(data.train.rows, data.encoder, X, data.train.y)
    return replace(data, train=replace(data.train, X=X))


def _training_rows(rows: Table | Matrix, choices: ColumnChoices) -> TrainingData:
    places, cells = find_labels(rows, choices)
    rows, cells = labelled_rows(rows, cells)
    labels = unwrap(cells)
    # Before the encoding, which can take long.
    classes, y = find_tags(rows, cells) if labels is None else find_classes(rows, labels)
    if labels is not None:
        warn_of_joined_tags(rows, classes)
    groups = None if choices.group is None else find_groups(rows, choices.group, places)
    encoder = _fit_table(rows, places, choices) if isinstance(rows, Table) else _fit(rows, choices)
    is_pretrained = [isinstance(each, PretrainedColumn) for each in getattr(encoder, "columns", ())]
    if choices.encoder is not None and not any(is_pretrained):
        cause = "has no column of text or images for --encoder; name one with --text or --image"
        raise rows.error(None, cause)
    train, kept = _readable(Split(rows, encoder.encode(rows), y), encoder)
    if labels is not None and not kept.all():
        present, y = np.unique(train.y, return_inverse=True)
        if len(classes := classes[present]) < 2:
            raise rows.error(None, f"all the images that can be read are of {quote(classes[0])}")
        train = replace(train, y=y)
    rivals = []
    if isinstance(rows, Table) and len(places) == 1 and choices.label is None:
        rivals = other_label_columns(rows, places[0])
    groups = None if groups is None else groups[kept]
    return TrainingData(encoder, classes, train, None, rivals, groups)


def _test_rows(rows: Table | Matrix, data: TrainingData) -> Split:
    if isinstance(rows, Matrix):
        rows.base_option = "--test-index-base"
    encoding = Encoding(data.encoder)
    rows, cells = labelled_rows(rows, encoding.labels(rows))
    X = encoding.features(rows)
    encoding.gaps.report(rows)
    if data.has_tags:
        y = match_tags(rows, cells, data.classes)
    elif (labels := unwrap(cells)) is not None:
        y = match_classes(rows, labels, data.classes)
    else:
        raise rows.error(None, "has lists of tags, but each training row has one label")
    test, _ = _readable(Split(rows, X, y), data.encoder)
    if np.array_equal(test.y, data.train.y) and _are_equal(test.X, data.train.X):
        rows.warnings.append("the test rows are the training rows, so the score is not held out")
        return replace(test, is_training=True)
    return test


def _are_equal(A: Any, B: Any) -> bool:
    parts = [
        (X.indptr, X.indices, X.data) if sparse.issparse(X) else (sample_rows(X),) for X in (A, B)
    ]
    return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(*parts, strict=True))


def _spread(table: Table, choices: ColumnChoices) -> Table:
    """An array as a column for each feature, unless it is an embedding."""
    X, *others = table.columns
    if others or table.header is not None or table.in_file or X.ndim == 1:
        return table
    by_number = choices.group is not None and choices.group.lstrip("-").isdigit()
    if X.shape[1] >= LEAST_WIDTH and not any(choices.kinds.values()) and not by_number:
        if is_in_one_unit(X):
            return table
        if X.size > _MOST_SCALED:
            table.warnings.append(
                "its columns differ widely in range, and it is too large to scale in memory; if "
                "they are in different units, scale them first"
            )
            return table
    return replace(table, columns=list(np.asfortranarray(X).T))


def _fit_table(table: Table, labels: list[int], choices: ColumnChoices) -> TableEncoder:
    kinds = {
        resolve_column(table, name): kind
        for kind in sorted(choices.kinds, key=lambda kind: kind == "drop")  # dropping prevails
        for name in choices.kinds[kind]
    }
    if choices.group is not None and choices.group not in table.beside | table.identifiers:
        kinds[resolve_column(table, choices.group)] = "group"
    names = column_names(table)
    if lost := [place for place in labels if kinds.get(place) == "drop"]:
        cause = f"--drop names the labels, column {quote(names[lost[0]])}"
        raise table.error(None, f"{cause}; name other labels with --label")
    encoder = TableEncoder.fit(table, labels, kinds, choices)
    plain = [names.index(each.name) for each in encoder.columns if isinstance(each, Column)]
    if len(labels) == 1 and len(plain) < len(encoder.columns):
        warn_of_other_tags(table, labels[0], [place for place in plain if place not in kinds])
    return encoder


def _readable(split: Split, encoder: Encoder) -> tuple[Split, NDArray[np.bool_]]:
    """The rows whose images could be read, and which those are."""
    rows, kept = split.rows, np.ones(len(split.y), dtype=bool)
    if not isinstance(encoder, TableEncoder) or (kept := ~encoder.unreadable(split.X)).all():
        return split, kept
    if not kept.any():
        raise rows.error(None, f"none of its images can be used: {rows.warnings[-1]}")
    rows.notes.append(f"dropped {counted(int((~kept).sum()), 'row')} with no readable image")
    return Split(rows.take(kept), split.X[kept], split.y[kept]), kept


def _fit(matrix: Matrix, choices: ColumnChoices) -> MatrixEncoder:
    flags = [f"--{kind}" for kind, names in choices.kinds.items() if names]
    if flags := ["--label"] * (choices.label is not None and matrix.in_file) + flags:
        raise matrix.error(None, f"has numbered features, not columns; leave out {listing(flags)}")
    if matrix.index_base is None:
        matrix.index_base = 0 if matrix.uses_zero else 1
        matrix.notes.append(f"LIBSVM format, indices from {matrix.index_base}")
    return MatrixEncoder.fit(matrix)
