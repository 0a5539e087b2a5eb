"""A user's training and test data, read and turned into features and labels."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import FilePath, counted, listing, option, quote
from torch_slide.data._scaling import LEAST_WIDTH, embeddings, is_in_one_unit
from torch_slide.data.blocks import BlockFeaturizer
from torch_slide.data.columns import Column, column_names, column_option, resolve_column
from torch_slide.data.diagnostics import warn_of_leaks, without_extremes
from torch_slide.data.featurizers import (
    ColumnChoices,
    Featurizer,
    MatrixFeaturizer,
    TableFeaturizer,
    is_text,
)
from torch_slide.data.labels import (
    find_classes,
    guess_label_column,
    has_label,
    match_classes,
    other_label_columns,
)
from torch_slide.data.pretrained import ImageColumn, PretrainedColumn, image_paths
from torch_slide.data.tags import (
    are_tags,
    find_tags,
    flags_as_cells,
    match_tags,
    named_like_tags,
    tag_lists,
    unwrap,
    warn_of_joined_tags,
    warn_of_other_tags,
    warn_of_unused_tags,
)
from torch_slide.io.cells import category, distinct, name_key
from torch_slide.io.layout import Hints
from torch_slide.io.mapped import sample_rows
from torch_slide.io.options import ReadOptions
from torch_slide.io.rows import Matrix, Table
from torch_slide.io.sources import read_splits

# An array of up to this many numbers, 1 GiB in double precision, can be scaled in memory.
_MOST_SCALED = 2**27


@dataclass(frozen=True, eq=False)
class EncodedRows:
    """The labelled rows of a source."""

    rows: Table | Matrix
    X: Any  # (m, n), dense, CSR or `MappedRows`, with NaN for a missing number
    # (m,) places among the classes, in a test split -1 for a new label; or tags (m, K) of 0 and 1
    y: NDArray[np.intp]
    is_training: bool = False  # of a test split that is the training split over again


@dataclass(frozen=True, eq=False)
class TrainingData:
    featurizer: Featurizer
    classes: NDArray[Any]
    train: EncodedRows
    test: EncodedRows | None
    rival_labels: list[str]  # the other columns that could be the labels, if those were guessed
    groups: NDArray[np.intp] | None = None  # (m,), of the training rows

    encoder = property(lambda self: self.featurizer)  # TEMPORARY

    @property
    def may_curve(self) -> bool:
        """Whether the search should try a curve: not on words, embeddings or sparse features."""
        X, featurizer = self.train.X, self.featurizer
        if isinstance(featurizer, TableFeaturizer):
            if not all(isinstance(column, Column) for column in featurizer.columns):
                return False
            return featurizer.dense and not embeddings(X, featurizer)
        return featurizer.dense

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
        if not isinstance(featurizer := self.featurizer, TableFeaturizer):
            return None
        cells = featurizer.match(self.train.rows)
        return next((cells[column.name] for column in filter(is_wanted, featurizer.columns)), None)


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
        hints = replace(
            data.featurizer.hints, label=choices.label, labels=set(map(str, data.classes))
        )
        test_options = test_options or options
        # Its own test rows if it has any, unless the labels of its first rows come apart.
        others = read_splits(test, test_options, hints)[: 1 if test_options.labels else None]
    if others:
        data = replace(data, test=_test_rows(others[-1], data))
    X = without_extremes(data.train.rows, data.featurizer, data.train.X)
    if not data.has_tags:
        warn_of_leaks(data.train.rows, data.featurizer, X, data.train.y)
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
    featurizer = (
        _fit_table(rows, places, choices) if isinstance(rows, Table) else _fit(rows, choices)
    )
    is_pretrained = [
        isinstance(each, PretrainedColumn) for each in getattr(featurizer, "columns", ())
    ]
    if choices.encoder is not None and not any(is_pretrained):
        remedy = f"name one with {option('text')} or {option('image')}"
        cause = f"has no column of text or images for {option('encoder')}; {remedy}"
        raise rows.error(None, cause)
    train, kept = _readable(EncodedRows(rows, featurizer.encode(rows), y), featurizer)
    if labels is not None and not kept.all():
        present, y = np.unique(train.y, return_inverse=True)
        if len(classes := classes[present]) < 2:
            raise rows.error(None, f"all the images that can be read are of {quote(classes[0])}")
        train = replace(train, y=y)
    rivals = []
    if isinstance(rows, Table) and len(places) == 1 and choices.label is None:
        rivals = other_label_columns(rows, places[0])
    groups = None if groups is None else groups[kept]
    return TrainingData(featurizer, classes, train, None, rivals, groups)


def _test_rows(rows: Table | Matrix, data: TrainingData) -> EncodedRows:
    if isinstance(rows, Matrix):
        rows.base_option = "test_index_base"
    encoding = BlockFeaturizer(data.featurizer)
    rows, cells = labelled_rows(rows, encoding.labels(rows))
    X = encoding.features(rows)
    encoding.missing.report(rows)
    if data.has_tags:
        y = match_tags(rows, cells, data.classes)
    elif (labels := unwrap(cells)) is not None:
        y = match_classes(rows, labels, data.classes)
    else:
        raise rows.error(None, "has lists of tags, but each training row has one label")
    test, _ = _readable(EncodedRows(rows, X, y), data.featurizer)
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


def _fit_table(table: Table, labels: list[int], choices: ColumnChoices) -> TableFeaturizer:
    kinds = {
        resolve_column(table, name): kind
        for kind in sorted(choices.kinds, key=lambda kind: kind == "drop")  # dropping prevails
        for name in choices.kinds[kind]
    }
    if choices.group is not None and choices.group not in table.beside | table.identifiers:
        kinds[resolve_column(table, choices.group)] = "group"
    names = column_names(table)
    if lost := [place for place in labels if kinds.get(place) == "drop"]:
        cause = f"{option('drop')} names the labels, column {quote(names[lost[0]])}"
        raise table.error(None, f"{cause}; name other labels with {option('label')}")
    featurizer = TableFeaturizer.fit(table, labels, kinds, choices)
    plain = [names.index(each.name) for each in featurizer.columns if isinstance(each, Column)]
    if len(labels) == 1 and len(plain) < len(featurizer.columns):
        warn_of_other_tags(table, labels[0], [place for place in plain if place not in kinds])
    return featurizer


def _readable(split: EncodedRows, featurizer: Featurizer) -> tuple[EncodedRows, NDArray[np.bool_]]:
    """The rows whose images could be read, and which those are."""
    rows, kept = split.rows, np.ones(len(split.y), dtype=bool)
    if (
        not isinstance(featurizer, TableFeaturizer)
        or (kept := ~featurizer.unreadable(split.X)).all()
    ):
        return split, kept
    if not kept.any():
        raise rows.error(None, f"none of its images can be used: {rows.warnings[-1]}")
    rows.notes.append(f"dropped {counted(int((~kept).sum()), 'row')} with no readable image")
    return EncodedRows(rows.take(kept), split.X[kept], split.y[kept]), kept


def _fit(matrix: Matrix, choices: ColumnChoices) -> MatrixFeaturizer:
    flags = [option(kind) for kind, names in choices.kinds.items() if names]
    if flags := [option("label")] * (choices.label is not None and matrix.in_file) + flags:
        raise matrix.error(None, f"has numbered features, not columns; leave out {listing(flags)}")
    if matrix.index_base is None:
        matrix.index_base = 0 if matrix.uses_zero else 1
        matrix.notes.append(f"LIBSVM format, indices from {matrix.index_base}")
    return MatrixFeaturizer.fit(matrix)


def find_labels(
    rows: Table | Matrix, choices: ColumnChoices
) -> tuple[list[int], NDArray[Any] | None]:
    """The columns of the labels, which may come in none; and the labels, as one cell a row."""
    if not isinstance(rows, Table) or rows.labels is not None or rows.no_labels is not None:
        if choices.tags:
            cause = (
                f"has no columns of labels; give {option('label')} once, for an array (rows, tags)"
            )
            raise rows.error(None, cause)
        return [], rows.labels
    given = choices.tags or ([] if choices.label is None else [choices.label])
    places = list(dict.fromkeys(resolve_column(rows, name) for name in given))
    places = places or named_like_tags(rows) or [guess_label_column(rows)]
    columns = {column_names(rows)[place]: rows.columns[place] for place in places}
    remark = f" ({option('label')} names another)" * (not given)
    plural = "s" * (len(places) > 1)
    rows.notes.append(f"labels in column{plural} {listing(map(quote, columns))}{remark}")
    if not plural:
        return places, rows.columns[places[0]]
    warn_of_unused_tags(rows, columns)
    return places, flags_as_cells(rows, columns)


def find_groups(rows: Table | Matrix, name: str, labels: list[int]) -> NDArray[np.intp]:
    """Each row's group. A row whose cell is empty is a group of its own."""
    group = option("group")
    if name in (arrays := rows.beside | rows.identifiers):
        cells = arrays[name]
    elif not isinstance(rows, Table) or (arrays and not name.lstrip("-").isdigit()):
        has = f"; it has {listing(map(quote, arrays))}" * bool(arrays)
        raise rows.error(None, f"has no column or array {quote(name)} for {group}{has}")
    elif (place := resolve_column(rows, name)) in labels:
        cause = f"{group} names the labels, column {quote(name)}"
        raise rows.error(None, f"{cause}; name other labels with {option('label')}")
    elif (cells := rows.columns[place]).ndim > 1:
        raise rows.error(None, f"column {quote(name)} holds lists, so it cannot be the {group}")
    texts, codes = distinct(cells)
    codes = np.unique(list(map(category, texts)), return_inverse=True)[1][codes]
    own = len(texts) + np.arange(len(codes))
    found, groups = np.unique(np.where(has_label(cells), codes, own), return_inverse=True)
    if len(found) < 2:
        cause = f"{column_option('group', name)} has one value, so no group can be held out"
        raise rows.error(None, cause)
    rows.notes.append(f"{len(found):,} groups by {quote(name)}, each held out whole")
    return groups


def labelled_rows(
    rows: Table | Matrix, cells: NDArray[Any] | None
) -> tuple[Table | Matrix, NDArray[Any]]:
    """The rows that have a label, and those labels."""
    if cells is None:
        cause = "has no labels; it can be predicted, but not fitted or scored"
        raise rows.error(None, rows.no_labels or cause)
    if are_tags(cells):
        kept = np.array([each is not None for each in tag_lists(cells)], dtype=bool)
    else:
        kept = has_label(cells, rows.declared)
    if kept.all():
        return rows, cells
    lost = rows.lines[~kept]
    rows.notes.append(
        f"dropped {counted(len(lost), 'row')} with no label: {rows.unit} {listing(lost)}"
    )
    return rows.take(kept), cells[kept]
