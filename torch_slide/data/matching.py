"""Which column of a later file is which of the training table: by name, or else by position."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import counted, listing, quote
from torch_slide.data.columns import (
    Column,
    EmbeddingColumn,
    column_names,
    find_columns,
    numbers,
    plain_numbers,
    texts_of,
)
from torch_slide.data.detection import AnyColumn, is_frame_index, numbers_rows
from torch_slide.data.pretrained import PretrainedColumn, holds_images
from torch_slide.data.tags import are_tags
from torch_slide.io.cells import LABEL_NAMES, NO_LABEL, category, distinct, name_key, places_among
from torch_slide.io.rows import Table

Cells = dict[str | None, NDArray[Any]]

# Rows that show what a column holds.
_SAMPLE = 50
# In fewer rows than this, a column's values may all be unusual. And the columns that are compared.
_LEAST_ROWS, _MOST_COMPARED = 5, 200
_ADD_HEADER = "add the training file's header to match by name"
_REORDER = f"put the columns in the training file's order, or {_ADD_HEADER}"


class TrainingColumns(Protocol):
    """What matching needs to know of a `TableFeaturizer`."""

    @property
    def names(self) -> Sequence[str]: ...
    @property
    def has_header(self) -> bool: ...
    @property
    def label_names(self) -> Sequence[str]: ...
    @property
    def columns(self) -> Sequence[AnyColumn]: ...
    @property
    def ranges(self) -> Mapping[str, tuple[float, float]]: ...


def match_columns(training: TrainingColumns, rows: Table) -> Cells:
    """The columns of `rows` by their training names. Labels that had no column are under None."""
    if rows.is_sparse:
        cause = "holds numbered sparse features, but the model was fitted on a table's columns"
        raise rows.error(None, cause)
    first, *others = training.columns
    if not others and isinstance(first, PretrainedColumn) and rows.header is None:
        given = [cells for cells in rows.columns if cells.dtype.kind in "fiu"]
        if len(given) == len(rows.columns) and sum(map(_width, given)) == first.width:
            return {first.name: given[0] if len(given) == 1 else np.column_stack(given)}
    if rows.header is None or not training.has_header:
        return _by_position(training, rows)
    used = [column.name for column in training.columns]
    wanted = [*used, *training.label_names]
    places = dict(zip(wanted, find_columns(rows, wanted), strict=True))
    if absent := [quote(name) for name in used if places[name] is None]:
        has = listing(map(quote, column_names(rows)))
        raise rows.error(None, f"lacks the column {listing(absent)}; it has {has}")
    return {name: rows.columns[place] for name, place in places.items() if place is not None}


def column_orders(training: TrainingColumns) -> list[Sequence[str]]:
    """What columns without names may be: all, all but the labels, or those in use."""
    unlabelled = [name for name in training.names if name not in training.label_names]
    return [training.names, unlabelled, [column.name for column in training.columns]]


def _by_position(training: TrainingColumns, rows: Table) -> Cells:
    given, found = list(rows.columns), Cells()
    widths = {c.name: c.width for c in training.columns if isinstance(c, EmbeddingColumn)}
    if not training.label_names and rows.header is not None:
        keys = list(map(name_key, rows.header))
        named = [keys.index(name) for name in LABEL_NAMES if name in keys]
        if named and sum(map(_width, given)) != sum(widths.get(n, 1) for n in training.names):
            found[None] = given.pop(named[0])
    _, unlabelled, used = orders = column_orders(training)
    # An index that a header marks is left out, unless the training file had one too.
    starts = (
        (0,) if not is_frame_index(rows, 0) else (1, 0) if training.names[0] in used else (0, 1)
    )
    for start in starts:
        for names in orders:
            if (cells := _laid_out(rows, given[start:], names, widths)) is not None:
                _check_shift(training, replace(rows, columns=given[start:]), cells)
                _check_values(training, rows, cells)
                _check_first_text(training, rows)
                return found | cells
    needs = f"the training file's {sum(widths.get(name, 1) for name in training.names):,}"
    if training.label_names:
        needs += f", or {sum(widths.get(name, 1) for name in unlabelled):,} without the label"
    has = counted(sum(_width(cells) for cells in given), "column")
    raise rows.error(None, f"has {has}; with no names to match, it needs {needs}")


def _width(cells: NDArray[Any]) -> int:
    return cells.shape[1] if cells.ndim == 2 else 1


def _laid_out(
    rows: Table, given: list[NDArray[Any]], names: Sequence[str], widths: dict[str, int]
) -> Cells | None:
    """An embedding may come as one column or as many, whichever way it came in training."""
    pairs = list(zip(names, given, strict=False))
    if len(names) == len(given) and all(c.ndim == 1 or name in widths for name, c in pairs):
        return Cells(pairs)
    if sum(widths.get(name, 1) for name in names) != sum(map(_width, given)):
        return None
    rest = (one for cells in given for one in np.asarray(cells).reshape(len(cells), -1).T)
    found = Cells()
    for name in names:
        if name not in widths:
            found[name] = next(rest)
            continue
        places = (Column(f"{name}[{j}]") for j in range(widths[name]))
        found[name] = np.array([numbers(rows, next(rest), place) for place in places]).T
    return found


def _check_shift(training: TrainingColumns, rows: Table, cells: Cells) -> None:
    """As many columns may be other columns: an index for the labels, or the labels for an ID."""
    first, last = rows.columns[0], rows.columns[-1]
    label = training.label_names[0] if len(training.label_names) == 1 else None
    values = plain_numbers(rows, first) if first.ndim == 1 else None
    is_key = values is not None and len(set(filter(float.is_integer, values))) == len(values)
    first_name, used = next(iter(cells)), [column.name for column in training.columns]
    sign = None
    if label is not None and label in cells and _holds_classes(rows, cells[label]) is False:
        sign = f"the place of the labels, {quote(label)}, holds other values than the classes"
        if is_key:
            cause = f"{sign}, and the first column looks like an index"
            raise rows.error(None, f"{cause}; remove that column, or {_ADD_HEADER}")
        found = _numbers(rows, cells[label])
        is_measured = found is not None and bool((found % 1 > 0).any())
        if is_measured or any(_holds_classes(rows, other) for other in rows.columns):
            raise rows.error(None, f"{sign}; {_REORDER}")
    elif values is not None and first_name in used and numbers_rows(values, is_named_key=False):
        sign = f"the first column, taken for {quote(first_name)}, counts the rows"
    elif first_name not in (*used, label) and label not in cells and not is_key:
        is_measured = values is not None and len(set(values)) > 1
        if is_measured and label == training.names[-1] and _holds_classes(rows, last):
            sign = (
                f"the last column holds the model's classes, and {quote(first_name)} may be absent"
            )
    if sign:
        _warn(rows, f"the columns may be shifted: {sign}; {_ADD_HEADER}")


def _check_values(training: TrainingColumns, rows: Table, cells: Cells) -> None:
    """Refuse a file in which a column cannot be the training file's, but could be another one."""
    is_short = len(rows.lines) < _LEAST_ROWS
    if not rows.classes or (is_short and not rows.in_file):
        return
    columns = [each for each in training.columns if isinstance(each, Column)][:_MOST_COMPARED]
    ranges, sample = training.ranges, slice(_SAMPLE)

    def fit(values: NDArray[Any], column: Column) -> float | None:
        """The share of the cells that this training column could hold; None if it does not tell."""
        if column.categories:
            texts = list(map(category, filter(None, texts_of(values))))
            places = places_among(list(column.categories), texts)
            return float(np.mean(np.array(places) >= 0)) if texts else None
        found = _numbers(rows, values)
        if found is None or not len(found) or column.name not in ranges:
            return None
        low, high = ranges[column.name]
        return float((abs(found - (low + high) / 2) <= high - low).mean())

    given = {c: cells[c.name][sample] for c in columns if cells[c.name].ndim == 1}
    misfits = [
        c for c, values in given.items() if (own := fit(values, c)) is not None and own < 0.2
    ]
    for column in misfits:
        likelier = [other for other in columns if fit(given[column], other) == 1]
        if likelier or 2 * len(misfits) > max(len(columns), 2):
            cause = f"the place of {quote(column.name)} holds other values than in training"
            cause += f", which {quote(likelier[0].name)} could hold" if likelier else ""
            if rows.in_file and not is_short:
                raise rows.error(None, f"{cause}; {_REORDER}")
            if likelier:
                _warn(rows, f"{cause}; {_REORDER}")
            return


def _numbers(rows: Table, cells: NDArray[Any]) -> NDArray[np.float64] | None:
    """The finite values of a column of plain numbers."""
    values = plain_numbers(rows, cells) if cells.ndim == 1 else None
    return None if values is None else values[np.isfinite(values)]


def _check_first_text(training: TrainingColumns, rows: Table) -> None:
    """One word above sentences may be a header that the training file did not have."""
    if rows.header is None and len(rows.columns) == 1 and rows.in_file and rows.lines[0] == 1:
        first, *rest = map(str, rows.columns[0][:_SAMPLE].tolist())
        if (
            training.has_header
            and first.isidentifier()
            and 2 * sum(" " in t for t in rest) > len(rest)
        ):
            name = quote(training.columns[0].name)
            _warn(
                rows,
                f"line 1, {quote(first)}, is predicted; if it is a header, change it to {name}",
            )


def _warn(rows: Table, warning: str) -> None:
    if warning not in rows.warnings:  # the labels and the features are matched in turn
        rows.warnings.append(warning)


def _holds_classes(rows: Table, cells: NDArray[Any]) -> bool | None:
    """True if the column has only classes, False if it has hardly any; None if it does not tell."""
    if not rows.classes or holds_images(cells) or are_tags(cells):
        return None
    texts = [category(text) for text in distinct(cells)[0] if text.lower() not in NO_LABEL]
    if len(texts) < min(2, len(cells)):
        return None  # empty, or a placeholder
    known = sum(place >= 0 for place in places_among(list(map(category, rows.classes)), texts))
    return True if known == len(texts) else False if 2 * known < len(texts) else None
