"""Where the labels and the groups of the training rows are."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import counted, listing, quote
from torch_slide.data._encoders import ColumnChoices
from torch_slide.data._labels import guess_label_column, has_label, resolve_column
from torch_slide.data._lists import are_tags, tag_lists
from torch_slide.data._names import column_names
from torch_slide.data._tags import flags_as_cells, named_like_tags, warn_of_unused_tags
from torch_slide.io.cells import category, distinct
from torch_slide.io.rows import Matrix, Table


def find_labels(
    rows: Table | Matrix, choices: ColumnChoices
) -> tuple[list[int], NDArray[Any] | None]:
    """The columns of the labels, which may come in none; and the labels, as one cell a row."""
    if not isinstance(rows, Table) or rows.labels is not None or rows.no_labels is not None:
        if choices.tags:
            cause = "has no columns of labels; give --label once, for an array (rows, tags)"
            raise rows.error(None, cause)
        return [], rows.labels
    given = choices.tags or ([] if choices.label is None else [choices.label])
    places = list(dict.fromkeys(resolve_column(rows, name) for name in given))
    places = places or named_like_tags(rows) or [guess_label_column(rows)]
    columns = {column_names(rows)[place]: rows.columns[place] for place in places}
    remark = " (--label names another)" * (not given)
    plural = "s" * (len(places) > 1)
    rows.notes.append(f"labels in column{plural} {listing(map(quote, columns))}{remark}")
    if not plural:
        return places, rows.columns[places[0]]
    warn_of_unused_tags(rows, columns)
    return places, flags_as_cells(rows, columns)


def find_groups(rows: Table | Matrix, name: str, labels: list[int]) -> NDArray[np.intp]:
    """Each row's group. A row whose cell is empty is a group of its own."""
    if name in (arrays := rows.beside | rows.identifiers):
        cells = arrays[name]
    elif not isinstance(rows, Table) or (arrays and not name.lstrip("-").isdigit()):
        has = f"; it has {listing(map(quote, arrays))}" * bool(arrays)
        raise rows.error(None, f"has no column or array {quote(name)} for --group{has}")
    elif (place := resolve_column(rows, name)) in labels:
        cause = f"--group names the labels, column {quote(name)}; name other labels with --label"
        raise rows.error(None, cause)
    elif (cells := rows.columns[place]).ndim > 1:
        raise rows.error(None, f"column {quote(name)} holds lists, so it cannot be the --group")
    texts, codes = distinct(cells)
    codes = np.unique(list(map(category, texts)), return_inverse=True)[1][codes]
    own = len(texts) + np.arange(len(codes))
    found, groups = np.unique(np.where(has_label(cells), codes, own), return_inverse=True)
    if len(found) < 2:
        raise rows.error(None, f"--group {quote(name)} has one value, so no group can be held out")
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
