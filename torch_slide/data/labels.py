"""Which column holds the labels, and which classes they are."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.labels import unlabelled_rows
from torch_slide._core.messages import counted, listing, option, quote
from torch_slide.data.columns import column_names, column_option, note_spellings
from torch_slide.data.pretrained import holds_images
from torch_slide.io import limits
from torch_slide.io.cells import (
    LABEL_NAMES,
    NO_LABEL,
    TEXT,
    category,
    cell_counts,
    distinct,
    is_number,
    label_number,
    loose_key,
    map_cells,
    name_key,
    near_twins,
    places_among,
    quantity,
    typed_labels,
    usual_spellings,
)
from torch_slide.io.rows import Table

# A column with more gaps than this is not taken for the labels unless the user names it.
_MOST_UNLABELLED = 0.1
# With more classes than this, each must have a few rows on average, or they are measurements.
_FEW_CLASSES = 10
_ROWS_PER_CLASS = 3
# Rows that show whether a column looks like labels.
_SAMPLE = 500
# Marks for 'missing' that could be classes too. Two are taken for such beside their peers: North
# America or Namibia, and sodium. The features cannot tell, since rows may lack labels for a reason.
_WORD_MARKS = ("na", "n/a", "null")
_PEERS = {"NA": "EU|ZA|BW|(?i:emea|apac|apj|latam|mena|europe|asia|africa)", "Na": "K|Li|Ca|Mg|Cl"}
# A mark on no more than this share of the rows is not worth a warning.
_FEW_MARKED = 0.05
_LIKE_A_LABEL = re.compile(
    "label|class|target|categor|sentiment|intent|topic|outcome|result|diagnos|verdict|decision|truth",
    re.IGNORECASE,
)


def guess_label_column(table: Table) -> int:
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
    return 2 if labels.dtype == object or classes <= _FEW_CLASSES else 1


def has_label(cells: NDArray[Any], declared: Collection[str] = ()) -> NDArray[np.bool_]:
    """Which cells hold a label, rather than a mark for 'missing' that is not `declared` a class."""
    return map_cells(lambda text: text in declared or text.lower() not in NO_LABEL, cells, bool)


def marks_with_peers(cells: NDArray[Any]) -> set[str]:
    """The marks for 'missing' that the other labels show to be classes, as EMEA does for NA."""
    texts = distinct(cells)[0]
    marks = _PEERS.keys() & texts
    return {mark for mark in marks if any(re.fullmatch(_PEERS[mark], text) for text in texts)}


def names_a_class(rows: Table, cells: NDArray[Any], unlabelled: Any = None) -> NDArray[np.bool_]:
    """`has_label`, but for infinity among numbers and for what `unlabelled_rows` finds, like -1."""
    texts, codes = distinct(cells)
    if unlabelled is None and "-1" in rows.declared:
        unlabelled = False
    is_given = has_label(np.array(texts, dtype=TEXT), rows.declared)
    if isinstance(unlabelled, str):  # in any of its spellings
        is_given &= np.array([loose_key(text) != loose_key(unlabelled) for text in texts])
    values = np.array(texts, dtype=object)
    values[~is_given] = None
    numbers = [quantity(text, ".") for text in values[is_given]]
    if all(number and not number[1] for number in numbers):
        values[is_given] = [number[0] for number in numbers if number]
    return ~unlabelled_rows(values, unlabelled)[codes]


def code_labels(
    rows: Table, cells: NDArray[Any], unlabelled: Any, given: type | None
) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """`find_classes` of the labelled rows, with -1 for the others."""
    _read_marks(rows, cells, unlabelled)
    labelled, y = names_a_class(rows, cells, unlabelled), np.full(len(cells), -1)
    classes, y[labelled] = find_classes(rows, cells[labelled], given)
    return classes, y


def _read_marks(rows: Table, cells: NDArray[Any], unlabelled: Any) -> None:
    """Settle for each mark such as NA among words whether it is a class, and say so."""
    counts = cell_counts(cells)
    marks = [text for text in counts if text.lower() in _WORD_MARKS and text not in rows.declared]
    names = [text for text in counts if text.lower() not in NO_LABEL]
    if not marks or all(map(is_number, names)):
        return
    sure = set(marks) if unlabelled is False else marks_with_peers(cells)
    rows.declared |= sure
    for mark in marks if unlabelled is None else ():
        if len(names) == 1 and not sure and mark == marks[0]:  # or there would be no second class
            rows.declared |= {mark}
        if mark in rows.declared:
            remark = f"a class (if it is no label, pass {option('unlabelled', mark)})"
        else:
            remark = f"no label (if it is a class, pass {option('unlabelled', False)})"
        is_doubtful = mark not in sure and counts[mark] > _FEW_MARKED * len(cells)
        (rows.warnings if is_doubtful else rows.notes).append(f"read {quote(mark)} as {remark}")


def find_classes(
    rows: Table, cells: NDArray[Any], given: type | None = None
) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """The sorted classes, of the `given` type if any, and each row's place among them."""
    texts, codes = distinct(cells)
    labels = typed_labels(np.array(texts, dtype=TEXT))
    if given is bool and {*texts} <= {"False", "True"}:
        labels = labels == "True"
    elif given is str and labels.dtype != object:  # 1 and 1.0 stay one class
        _, firsts, equal = np.unique(labels, return_index=True, return_inverse=True)
        labels = np.array(texts, dtype=object)[firsts[equal]]
    if labels.dtype == object:
        counts = Counter[str]()
        for label, size in zip(labels, np.bincount(codes).tolist(), strict=True):
            counts[label] += size
        usual = usual_spellings(counts, rows.declared)
        note_spellings(rows, "among the labels", usual)
        labels = np.array([usual[label] for label in labels], dtype=object)
    classes, places = np.unique(labels, return_inverse=True)
    codes = places[codes]
    count = len(classes)
    if count < 2:
        found = f"every row has the label {quote(classes[0])}" if count else "no row has a label"
        raise rows.error(None, f"{found}; a classifier needs rows of two classes or more")
    if count > limits.MAX_CLASSES or (
        count > _FEW_CLASSES and _ROWS_PER_CLASS * count > len(codes)
    ):
        cause = (
            f"has {count:,} different labels in {len(codes):,} rows, too many for classes (the "
            f"limit is {limits.MAX_CLASSES:,}); check {option('label')}, or group the values"
        )
        raise rows.error(None, cause)
    names = [str(name) for name in classes]
    if alike := listing(map(quote, near_twins(names))):
        rows.notes.append(f"kept apart the labels {alike}")
    if lone := [quote(names[code]) for code in np.flatnonzero(np.bincount(codes) == 1)]:
        rows.warnings.append(f"only one row has the label {listing(lone)}")
    return classes, codes


def match_classes(
    rows: Table, cells: NDArray[Any], classes: NDArray[Any], fate: str = "counted as wrong"
) -> NDArray[np.intp]:
    """Each test label's place among the training classes, or -1. A warning gives its `fate`."""
    texts, codes = distinct(cells)
    if classes.dtype in (object, bool):
        names = list(map(str, classes))
        found = np.array(places_among(names, texts), dtype=np.intp)
        alike = places_among(list(map(category, names)), map(category, texts))
        found = np.where(found < 0, alike, found)
    else:
        places = {name: place for place, name in enumerate(classes.tolist())}
        found = np.array([places.get(label_number(text), -1) for text in texts], dtype=np.intp)
    new = listing(quote(text) for text, place in zip(texts, found, strict=True) if place < 0)
    if (found < 0).all():
        cause = f"has none of the training labels, {listing(map(quote, classes))}"
        raise rows.error(None, f"{cause}; it has {new or 'no labels'}")
    if new:
        wrong = counted(int((found[codes] < 0).sum()), "row")
        rows.warnings.append(f"{fate} {wrong} with labels not seen in training: {new}")
    return found[codes]
