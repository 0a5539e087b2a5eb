"""What a table says of its training rows besides features: labels, groups and probabilities."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import counted, listing, option, quote
from torch_slide.data.columns import (
    Column,
    EmbeddingColumn,
    column_names,
    column_option,
    numbers,
    resolve_column,
)
from torch_slide.data.detection import ColumnChoices
from torch_slide.data.labels import guess_label_column, has_label
from torch_slide.data.tags import flags_as_cells, named_like_tags, split_joined, warn_of_unused_tags
from torch_slide.io.cells import category, loose_key, map_cells
from torch_slide.io.rows import Table


def find_labels(rows: Table, choices: ColumnChoices) -> tuple[list[int], NDArray[Any]]:
    """The columns of the labels, which may come in none; and the labels, as one cell a row."""
    if rows.is_sparse or rows.labels is not None or rows.no_labels is not None:
        if choices.tags:
            remedy = f"give {option('label')} once, for an array (rows, tags)"
            raise rows.error(None, f"has no columns of labels; {remedy}")
        cells = require_labels(rows, rows.labels)
        return [], cells if rows.folder else split_joined(rows, cells)
    given = choices.tags or ([] if choices.label is None else [choices.label])
    places = list(dict.fromkeys(resolve_column(rows, name) for name in given))
    if not places and rows.label_column is not None:
        places = [rows.label_column]
    places = places or named_like_tags(rows) or [guess_label_column(rows)]
    columns = {column_names(rows)[place]: rows.columns[place] for place in places}
    remark = f" ({option('label')} names another)" * (not given)
    plural = "s" * (len(places) > 1)
    rows.notes.append(f"labels in column{plural} {listing(map(quote, columns))}{remark}")
    if plural:
        warn_of_unused_tags(rows, columns)
        return places, flags_as_cells(rows, columns)
    ((name, cells),) = columns.items()
    whole = [resolve_column(rows, each) for each in choices.kinds.get("categorical", ())]
    if rows.folder is not None or places[0] in (*whole, *rows.categorical):
        return places, cells
    return places, split_joined(rows, cells, name)


def require_labels(rows: Table, cells: NDArray[Any] | None) -> NDArray[Any]:
    """The cells of the labels, if the rows have any."""
    if cells is None:
        cause = "has no labels; it can be predicted, but not fitted or scored"
        raise rows.error(None, rows.no_labels or cause)
    return cells


def find_groups(rows: Table, name: str, labels: list[int]) -> NDArray[np.intp]:
    """Each row's group. A row whose cell is empty is a group of its own."""
    group = option("group")
    if name in (arrays := rows.beside):
        cells = arrays[name]
    elif rows.is_sparse or (arrays and not name.lstrip("-").isdigit()):
        has = f"; it has {listing(map(quote, arrays))}" * bool(arrays)
        raise rows.error(None, f"has no column or array {quote(name)} for {group}{has}")
    elif (place := resolve_column(rows, name)) in labels:
        cause = f"{group} names the labels, column {quote(name)}"
        raise rows.error(None, f"{cause}; name other labels with {option('label')}")
    elif (cells := rows.columns[place]).ndim > 1:
        raise rows.error(None, f"column {quote(name)} holds lists, so it cannot be the {group}")
    codes = np.unique(map_cells(category, cells, str), return_inverse=True)[1]
    own = len(codes) + np.arange(len(codes))
    found, groups = np.unique(np.where(has_label(cells), codes, own), return_inverse=True)
    if len(found) < 2:
        cause = f"{column_option('group', name)} has one value, so no group can be held out"
        raise rows.error(None, cause)
    rows.notes.append(f"{len(found):,} groups by {quote(name)}, each held out whole")
    return groups


def read_probabilities(table: Table, places: Sequence[int], classes: NDArray[Any]) -> NDArray[Any]:
    """Another model's probabilities `(m, K)`, from the columns at `places`.

    Columns go with the classes that their names end in, and otherwise in order. One column may
    hold lists or, of two classes, the probability of one.
    """
    names = [column_names(table)[place] for place in places]
    blocks = []
    for name, cells in zip(names, (table.columns[place] for place in places), strict=True):
        lists = EmbeddingColumn.find(name, cells)
        blocks.append(lists.vectors(table, cells) if lists else numbers(table, cells, Column(name)))
    values = np.column_stack(blocks).astype(np.float64)
    named = [_class_in_name(name, classes) for name in names]
    if values.shape[1] == 1 and len(classes) == 2:
        values = np.hstack([values, 1 - values] if named == [0] else [1 - values, values])
    elif sorted(named) == list(range(len(classes))) == list(range(values.shape[1])):
        values = values[:, np.argsort(named)]
    elif values.shape[1] != len(classes):
        raise table.error(
            None,
            f"{option('pred_probs')} gives {counted(values.shape[1], 'number')} a row, in "
            f"{listing(map(quote, names))}; it needs one for each class: "
            f"{listing(map(quote, classes))}",
        )
    elif len(names) > 1:
        pairs = (f"{quote(name)} for {quote(k)}" for name, k in zip(names, classes, strict=True))
        table.notes.append(f"took the probabilities in order: {listing(pairs)}")
    if (is_wrong := ~((values >= 0) & (values <= 1)).all(axis=1)).any():
        cause = f"{option('pred_probs')} needs a number from 0 to 1 for each class"
        raise table.error(int(is_wrong.argmax()), cause)
    return values


def _class_in_name(name: str, classes: NDArray[Any]) -> int:
    """The place of the class that a name such as 'p_spam' or 'P(spam)' holds, or -1."""

    def words(text: Any) -> str:
        return "".join(f" {loose_key(word)} " for word in re.findall(r"-?\d+|[^\W\d_]+", str(text)))

    found = [(len(key), k) for k, key in enumerate(map(words, classes)) if key in words(name)]
    return max(found, default=(0, -1))[1]
