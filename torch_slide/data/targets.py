"""The columns that are no features: the labels, the groups and another model's probabilities."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import counted, listing, option, quote
from torch_slide.data.classes import FEW_CLASSES, has_label, marks_with_peers
from torch_slide.data.columns import (
    Column,
    EmbeddingColumn,
    column_names,
    column_option,
    numbers,
    resolve_column,
)
from torch_slide.data.detection import ColumnChoices
from torch_slide.data.pretrained import holds_images
from torch_slide.data.tags import flags_as_cells, named_like_tags, split_joined, warn_of_unused_tags
from torch_slide.io.cells import LABEL_NAMES, category, loose_key, map_cells, name_key, typed_labels
from torch_slide.io.rows import Table

# A column with more gaps than this is not taken for the labels unless the user names it.
_MOST_UNLABELLED = 0.1
# Rows that show whether a column looks like labels.
_SAMPLE = 500
_LIKE_A_LABEL = re.compile(
    "label|class|target|categor|sentiment|intent|topic|outcome|result|diagnos|verdict|decision|truth",
    re.IGNORECASE,
)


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
    places = places or named_like_tags(rows) or [_guess_label_column(rows)]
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


def _guess_label_column(table: Table) -> int:
    """The column named like a label; else the last or the first, if that is beyond doubt."""
    names = column_names(table)
    if len(names) < 2:
        cause = f"has one column only; it needs labels and features (or pass {option('separator')})"
        raise table.error(None, cause)
    keys = ["" if place in table.unused else name_key(name) for place, name in enumerate(names)]
    named = [place for place, key in enumerate(keys) if key in LABEL_NAMES]
    # 'y' beside 'x' is a coordinate, and beside 'class' too.
    named = [p for p in named if keys[p] != "y" or (len(named) == 1 and "x" not in keys)]
    if len(named) == 1:
        return named[0]
    used = [place for place in range(len(names)) if place not in table.unused] or [0]
    first, last = (_likeness_to_labels(table.columns[used[end]], table.declared) for end in (0, -1))
    if not named and last and (table.header is not None or last > first):
        return used[-1]
    # Labels often stand before the text or the embedding that they are about.
    if not named and first > last and (table.header is None or (len(used) == 2 and first == 2)):
        return used[0]
    if not named and "tags" in keys:
        return keys.index("tags")
    choices = listing(map(quote, names), 12) if table.header else f"1 to {len(names)}"
    if likely := [names[place] for place in named] or _likely_labels(table):
        others = f", or else {listing(map(quote, likely[1:]), 5)}" * (len(likely) > 1)
        cause = f"{quote(likely[0])} looks most like them{others}"
        remedy = f"pass {column_option('label', likely[0])}"
        raise table.error(None, f"cannot tell which column holds the labels; {cause}; {remedy}")
    cause = (
        f"cannot tell which column holds the labels; pass {option('label')} with one of {choices}"
    )
    raise table.error(None, cause)


def rival_label_columns(table: Table, label: int) -> list[str]:
    """What else the user may have meant, unless the file or a name left no doubt of `label`."""
    is_sure = table.label_column == label or name_key(column_names(table)[label]) == "label"
    return [] if is_sure else _likely_labels(table, label)


def _likely_labels(table: Table, label: int | None = None) -> list[str]:
    """The other columns that could be labels, the likeliest first.

    That goes by a name like 'sentiment', then by a place at either end, words, and few values.
    Blanks do not count against a column, since labelling may only have begun.
    """
    last = len(table.columns) - 1
    ranked = []
    for place, (name, cells) in enumerate(zip(column_names(table), table.columns, strict=True)):
        if place == label or place in table.unused or cells.ndim > 1 or holds_images(cells):
            continue
        sample = cells[:: 1 + len(cells) // _SAMPLE]
        if len(sample := sample[has_label(sample)]) and _likeness_to_labels(sample) == 2:
            labels = typed_labels(sample)
            signs = _LIKE_A_LABEL.search(name), place in (0, last), labels.dtype == object
            ranked.append(([not sign for sign in signs], len(set(labels)), place, name))
    return [each[-1] for each in sorted(ranked)]


def _likeness_to_labels(cells: NDArray[Any], declared: Collection[str] = ()) -> int:
    """2 for words or a few whole numbers, 1 for many whole numbers, 0 for what cannot be labels."""
    if cells.ndim > 1 or holds_images(cells):
        return 0
    if cells.dtype.kind == "f" and (np.floor(cells) < cells).any():
        return 0
    labelled = has_label(cells, {*declared, *marks_with_peers(cells)})
    labels = typed_labels(cells[labelled])
    classes = len(set(labels.tolist()))
    is_complete = labelled.mean() >= 1 - _MOST_UNLABELLED
    if not is_complete or labels.dtype.kind == "f" or not 2 <= classes <= len(labels) / 2:
        return 0
    return 2 if labels.dtype == object or classes <= FEW_CLASSES else 1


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
