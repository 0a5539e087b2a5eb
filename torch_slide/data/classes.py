"""From cells of labels to classes: which cells hold a label, and which class each one is."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.labels import unlabelled_rows
from torch_slide._core.messages import counted, listing, option, quote
from torch_slide.data.columns import merge_spellings
from torch_slide.io import limits
from torch_slide.io.cells import (
    NO_LABEL,
    TEXT,
    category,
    cell_counts,
    distinct,
    is_number,
    label_number,
    loose_key,
    map_cells,
    near_twins,
    places_among,
    quantity,
    typed_labels,
)
from torch_slide.io.rows import Table

# With more classes than this, each must have a few rows on average, or they are measurements.
FEW_CLASSES = 10
_ROWS_PER_CLASS = 3
# Marks for 'missing' that could be classes too. Two are taken for such beside their peers: North
# America or Namibia, and sodium. The features cannot tell, since rows may lack labels for a reason.
_WORD_MARKS = ("na", "n/a", "null")
_PEERS = {"NA": "EU|ZA|BW|(?i:emea|apac|apj|latam|mena|europe|asia|africa)", "Na": "K|Li|Ca|Mg|Cl"}
# A mark on no more than this share of the rows is not worth a warning.
_FEW_MARKED = 0.05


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
        usual = merge_spellings(rows, "among the labels", labels, np.bincount(codes).tolist())
        labels = np.array([usual[label] for label in labels], dtype=object)
    classes, places = np.unique(labels, return_inverse=True)
    codes = places[codes]
    count = len(classes)
    if count < 2:
        found = f"every row has the label {quote(classes[0])}" if count else "no row has a label"
        raise rows.error(None, f"{found}; a classifier needs rows of two classes or more")
    if count > limits.MAX_CLASSES or (count > FEW_CLASSES and _ROWS_PER_CLASS * count > len(codes)):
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
