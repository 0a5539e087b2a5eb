"""A user's training and test data, read and turned into features and labels."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import counted, listing, option, quote
from torch_slide.data.classes import code_labels, match_classes, names_a_class
from torch_slide.data.columns import (
    Column,
    column_names,
    column_option,
    resolve_column,
    resolve_columns,
)
from torch_slide.data.detection import ColumnChoices
from torch_slide.data.diagnostics import find_twins, warn_of_leaks
from torch_slide.data.extremes import column_ranges
from torch_slide.data.featurizers import (
    Featurizer,
    MatrixFeaturizer,
    TableFeaturizer,
    fit_treatment,
    is_text,
    shared_units,
)
from torch_slide.data.pretrained import ImageColumn, PretrainedColumn, holds_images, image_paths
from torch_slide.data.screening import idle_columns, unreached_rows
from torch_slide.data.tags import find_tags, is_tagged, match_tags, unwrap, warn_of_other_tags
from torch_slide.data.targets import (
    find_groups,
    find_labels,
    read_probabilities,
    require_labels,
    rival_label_columns,
)
from torch_slide.io.cells import NO_LABEL, category, name_key
from torch_slide.io.mapped import sample_rows
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.rows import DATA, Table
from torch_slide.io.sources import read_splits
from torch_slide.selection.scaling import LEAST_WIDTH, is_in_one_unit

# An array of up to this many numbers, 1 GiB in double precision, can be scaled in memory.
_MOST_SCALED = 2**27
# More numbered columns than this, all in one unit, are an embedding. No curve is tried on them.
_WIDEST_TABLE = 127
# Nor on more features than this.
_MOST_CURVED = 1000


@dataclass(frozen=True, eq=False)
class EncodedRows:
    """The rows of a source that are in use, with their features and labels."""

    rows: Table
    X: Any  # (m, n), dense, CSR or `MappedRows`, with NaN for a missing number
    # (m,) places among the classes, or tags (m, K) of 0 and 1. -1 is no label among the training
    # rows, and a label that training never saw among test rows.
    y: NDArray[np.intp]
    is_training: bool = False  # of test rows that are the training rows over again

    def take(self, kept: NDArray[np.bool_]) -> "EncodedRows":
        """Only the `kept` rows."""
        return self if kept.all() else EncodedRows(self.rows.take(kept), self.X[kept], self.y[kept])


@dataclass(frozen=True, eq=False)
class TrainingData:
    """All that a fit or an audit takes from the user's data."""

    featurizer: Featurizer
    classes: NDArray[Any]
    train: EncodedRows
    source: Table  # the rows as they were read, before any were dropped
    positions: NDArray[np.intp]  # (m,): each training row's place in the source
    test: EncodedRows | None = None
    rival_labels: Sequence[str] = ()  # what else could be the labels, if those were guessed
    groups: NDArray[np.intp] | None = None  # (m,): rows to hold out together
    probability_columns: Sequence[int] = ()

    def take(self, kept: NDArray[np.bool_]) -> "TrainingData":
        """With only the `kept` training rows."""
        groups = None if self.groups is None else self.groups[kept]
        return replace(
            self, train=self.train.take(kept), positions=self.positions[kept], groups=groups
        )

    def labelled(self) -> "TrainingData":
        """Without the training rows that have no label."""
        return self if self.has_tags else self.take(self.train.y >= 0)

    @cached_property
    def pred_probs(self) -> NDArray[np.float64] | None:
        """Another model's probabilities `(m, K)` of the classes, if columns were named."""
        if not self.probability_columns:
            return None
        return read_probabilities(self.train.rows, self.probability_columns, self.classes)

    @cached_property
    def may_curve(self) -> bool:
        """Whether the search should try a curve: not on words, embeddings or sparse features."""
        X, featurizer = self.train.X, self.featurizer
        if not featurizer.dense or shared_units(featurizer) or X.shape[1] > _MOST_CURVED:
            return False
        numbered = defaultdict(list)
        for feature, name in enumerate(featurizer.feature_names):
            if "=" not in name:
                numbered[re.sub("[0-9]+", "#", name)].append(feature)
        wide = (features for features in numbered.values() if len(features) > _WIDEST_TABLE)
        return not any(is_in_one_unit(column_ranges(X[:, features])) for features in wide)

    @property
    def has_tags(self) -> bool:
        return self.train.y.ndim == 2

    @property
    def images(self) -> NDArray[Any] | None:
        """Each training row's image: its absolute path, or else the PIL image or its bytes."""
        rows, featurizer = self.train.rows, self.featurizer
        names = [column.name for column in featurizer.columns if isinstance(column, ImageColumn)]
        if not names or not isinstance(featurizer, TableFeaturizer):
            return None
        if holds_images(cells := featurizer.match(rows)[names[0]]):
            return cells
        return np.array(list(map(os.path.abspath, image_paths(rows, cells))), dtype=object)


def load_training_data(
    source: Any,
    options: ReadOptions,
    choices: ColumnChoices,
    test: Any = None,
    test_options: ReadOptions | None = None,
    prepare: Callable[[Any], Any] | None = None,
    *,
    verbatim: bool = True,
) -> TrainingData:
    """Read `source`, which is anything that `read_splits` takes, and the test rows.

    Those are `test`, or else the source's own.
    `prepare` may change the training rows as soon as they are read, and give them their `labels`.
    Unless `verbatim`, columns of numbers need not keep their spelling, which is quicker.
    """
    named = [n for n in (choices.label, *choices.tags) if n and not n.lstrip("-").isdigit()]
    hints = Hints(set(map(name_key, named)), label=choices.label)
    if not verbatim:
        hints = replace(hints, may_parse=partial(_may_lose_spelling, choices))
    rows, *others = read_splits(source, options, hints)
    rows = rows if rows.is_sparse else _spread(rows, choices)
    data = _training_rows(prepare(rows) if prepare else rows, choices, not prepare)
    if test is not None:
        hints = replace(
            data.featurizer.hints, label=choices.label, labels=set(map(str, data.classes))
        )
        test_options = test_options or options
        # Its own test rows if it has any, unless the labels of its first rows come apart.
        others = read_splits(test, test_options, hints)
        others = others if test_options.labels is None else others[:1]
        if others[-1].name == DATA:
            others[-1].name = "test"
    if not others:
        return data
    rows = replace(others[-1], base_option="test_index_base")
    known = data.featurizer, data.classes, data.has_tags
    scored = encode_test_rows(rows, *known, unlabelled=choices.unlabelled, cached=True)
    train = data.labelled().train
    if np.array_equal(scored.y, train.y) and _are_equal(scored.X, train.X):
        rows.warnings.append("the test rows are the training rows, so the score is not held out")
        scored = replace(scored, is_training=True)
    return replace(data, test=scored)


def _may_lose_spelling(choices: ColumnChoices, names: list[str], width: int) -> list[bool]:
    """All columns but those that the user names as labels, groups, categories or text."""

    def letters(name: Any) -> str:
        return re.sub(r"[\W_]", "", str(name).casefold())

    stated = [choices.label, choices.group, *choices.tags]
    stated += [*choices.kinds.get("categorical", ()), *choices.kinds.get("text", ())]
    spelt = {letters(name) for name in stated if name}
    known_as = ((name, j + 1, j - width) for j, name in enumerate(names or [""] * width))
    return [spelt.isdisjoint(map(letters, each)) for each in known_as]


def _training_rows(source: Table, choices: ColumnChoices, has_labels: bool) -> TrainingData:
    """Unless it `has_labels`, those of the source only stand in for others, and decide nothing."""
    # The labels come first, since the features can take long.
    places, cells = find_labels(source, choices)
    given = source.types.get(column_names(source)[places[0]] if places else None)
    if (labels := unwrap(cells)) is None:
        rows = _without(source, ~(kept := is_tagged(cells)), "no label")
        classes, y = find_tags(rows, cells[kept])
    else:
        rows, kept = source, np.ones(len(labels), dtype=bool)
        classes, y = code_labels(rows, labels, choices.unlabelled, given)
    groups = None if choices.group is None else find_groups(rows, choices.group, places)
    opinions: list[int] = []
    featurizer: Featurizer
    if rows.is_sparse:
        featurizer = _fit_matrix(rows, choices)
    else:
        found = (place for name in choices.pred_probs for place in resolve_columns(rows, name))
        opinions = [place for place in dict.fromkeys(found) if place not in places]
        featurizer = _fit_table(rows, places, opinions, choices)
    X = featurizer.encode(rows, cached=True)
    groups = find_twins(rows, featurizer, X) if groups is None else groups
    if isinstance(featurizer, TableFeaturizer):
        featurizer, X = _without_idle(rows, featurizer, X, np.where(has_labels, y, -1), choices)
    featurizer, X = fit_treatment(featurizer, rows, X)
    is_guessed = len(places) == 1 and choices.label is None
    data = TrainingData(
        featurizer,
        classes,
        EncodedRows(rows, X, y),
        source,
        np.flatnonzero(kept),
        rival_labels=rival_label_columns(rows, places[0]) if is_guessed else (),
        groups=groups,
        probability_columns=opinions,
    )
    data = _without_unreadable(data)
    data = _without_unreached(data) if data.has_tags else data
    if not data.has_tags:
        rows, y = data.train.rows, data.train.y
        if (y < 0).any():
            where = f"{rows.unit} {listing(rows.lines[y < 0])}"
            rows.notes.append(f"{counted(int((y < 0).sum()), 'row')} with no label: {where}")
        warn_of_leaks(rows, featurizer, data.train.X, y, data.groups)
    return data


def _without_idle(
    rows: Table, featurizer: TableFeaturizer, X: Any, y: NDArray[np.intp], choices: ColumnChoices
) -> tuple[TableFeaturizer, Any]:
    """Without the texts and embeddings that tell nothing, unless the user named them."""
    named = [resolve_column(rows, name) for names in choices.kinds.values() for name in names]
    idle = idle_columns(featurizer, X, y, [featurizer.names[place] for place in named])
    for column in featurizer.columns:
        if column.name in idle:
            keep = column_option("text" if is_text(column) else "numeric", column.name)
            rows.notes.append(
                f"dropped {quote(column.name)} after all (it is not seen to add to the other "
                f"columns; {keep} keeps it)"
            )
    return featurizer.without(idle, X) if idle else (featurizer, X)


def _without(rows: Table, lost: NDArray[np.bool_], why: str) -> Table:
    """The rows that are not `lost`, with a note of those."""
    if not lost.any():
        return rows
    lines = rows.lines[lost]
    rows.notes.append(
        f"dropped {counted(len(lines), 'row')} with {why}: {rows.unit} {listing(lines)}"
    )
    return rows.take(~lost)


def _without_unreadable(data: TrainingData) -> TrainingData:
    """Without the rows whose images cannot be read, and the classes that only those have."""
    if (kept := _readable(data.train, data.featurizer)).all():
        return data
    data = data.take(kept)
    if data.has_tags:
        return data
    y = data.train.y
    if len(present := np.unique(y[y >= 0])) < 2:
        which = f"are of {quote(data.classes[present[0]])}" if len(present) else "have no label"
        raise data.train.rows.error(None, f"all the images that can be read {which}")
    train = replace(data.train, y=np.where(y >= 0, present.searchsorted(y), -1))
    return replace(data, classes=data.classes[present], train=train)


def _without_unreached(data: TrainingData) -> TrainingData:
    """Rows with no tag as rows with no label, if it seems that nobody has reached them."""
    train = data.train
    if not (unreached := unreached_rows(train.X, train.y)).any():
        return data
    train.rows.warnings.append(
        f"the {counted(int(unreached.sum()), 'row')} with no tag look like the tagged ones, and "
        "are taken as not labelled yet; if no tag applies to them, give them one such as 'other'"
    )
    if train.y.sum(axis=1).max() > 1:
        return data.take(~unreached)
    return replace(data, train=replace(train, y=np.where(unreached, -1, train.y.argmax(axis=1))))


def encode_test_rows(
    rows: Table,
    featurizer: Featurizer,
    classes: NDArray[Any],
    has_tags: bool,
    *,
    unlabelled: Any = None,
    cached: bool = False,
) -> EncodedRows:
    """The rows of a later file that have a label, encoded as the training rows were."""
    if (cells := rows.labels) is None and isinstance(featurizer, TableFeaturizer):
        cells = featurizer.labels(rows)
    cells = require_labels(rows, cells)
    rows.declared |= {name for name in map(str, classes) if name.lower() in NO_LABEL}
    if has_tags:
        kept = is_tagged(cells)
    elif (labels := unwrap(cells, empty_is_blank=True)) is None:
        raise rows.error(None, "has lists of tags, but each training row has one label")
    else:
        if unlabelled is None:  # the training labels have settled what -1 is
            unlabelled = False if "-1" in map(category, map(str, classes)) else -1
        cells, kept = labels, names_a_class(rows, labels, unlabelled)
    rows, cells = _without(rows, ~kept, "no label"), cells[kept]
    X = featurizer.encode(rows, cached=cached)
    y = match_tags(rows, cells, classes) if has_tags else match_classes(rows, cells, classes)
    encoded = EncodedRows(rows, X, y)
    return encoded.take(_readable(encoded, featurizer))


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
        if is_in_one_unit(column_ranges(X)):
            return table
        if X.size > _MOST_SCALED:
            table.warnings.append(
                "its columns differ widely in range, and it is too large to scale in memory; if "
                "they are in different units, scale them first"
            )
            return table
    return replace(table, columns=list(np.asfortranarray(X).T))


def _fit_table(
    table: Table, labels: list[int], opinions: list[int], choices: ColumnChoices
) -> TableFeaturizer:
    kinds = {
        resolve_column(table, name): kind
        for kind in sorted(choices.kinds, key=lambda kind: kind == "drop")  # dropping prevails
        for name in choices.kinds[kind]
    }
    kinds |= dict.fromkeys(opinions, "pred_probs")
    if choices.group is not None and choices.group not in table.beside:
        kinds[resolve_column(table, choices.group)] = "group"
    names = column_names(table)
    if lost := [place for place in labels if kinds.get(place) == "drop"]:
        cause = f"{option('drop')} names the labels, column {quote(names[lost[0]])}"
        raise table.error(None, f"{cause}; name other labels with {option('label')}")
    featurizer = TableFeaturizer.fit(table, labels, kinds, choices)
    is_pretrained = (isinstance(each, PretrainedColumn) for each in featurizer.columns)
    if choices.encoder is not None and not any(is_pretrained):
        remedy = f"name one with {option('text')} or {option('image')}"
        cause = f"has no column of text or images for {option('encoder')}; {remedy}"
        raise table.error(None, cause)
    plain = [names.index(each.name) for each in featurizer.columns if isinstance(each, Column)]
    if len(labels) == 1 and len(plain) < len(featurizer.columns):
        warn_of_other_tags(table, labels[0], [place for place in plain if place not in kinds])
    return featurizer


def _readable(encoded: EncodedRows, featurizer: Featurizer) -> NDArray[np.bool_]:
    """Which rows do not lack their image."""
    rows = encoded.rows
    if (lost := featurizer.unreadable(encoded.X)).all() and lost.any():
        raise rows.error(None, f"none of its images can be used: {listing(rows.warnings[-1:])}")
    if lost.any():
        rows.notes.append(f"dropped {counted(int(lost.sum()), 'row')} with no readable image")
    return ~lost


def _fit_matrix(matrix: Table, choices: ColumnChoices) -> MatrixFeaturizer:
    given: dict[str, Any] = {"label": matrix.in_file and choices.label is not None, **choices.kinds}
    given |= {"pred_probs": choices.pred_probs, "encoder": choices.encoder}
    if flags := [option(keyword) for keyword, value in given.items() if value]:
        raise matrix.error(None, f"has numbered features, not columns; leave out {listing(flags)}")
    if matrix.index_base is None:
        matrix.index_base = 0 if matrix.uses_zero else 1
        matrix.notes.append(f"LIBSVM format, indices from {matrix.index_base}")
    return MatrixFeaturizer.fit(matrix)
