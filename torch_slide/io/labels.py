"""Labels that come apart from their rows: in a file of their own, or in memory."""

import json
import os
import posixpath
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import FilePath, counted, file_error, listing, option, quote
from torch_slide.io.arrays import Arrays, as_labels, labels_in, load_arrays
from torch_slide.io.cells import LABEL_NAMES, TEXT, category, cell_text, clean, name_key
from torch_slide.io.files import File
from torch_slide.io.formats import check_is_text, read_file
from torch_slide.io.frames import values_of
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.rows import Table, column_text, given_type


def read_labels(
    source: Any, rows: Table, options: ReadOptions, hints: Hints, arrays: Arrays | None
) -> NDArray[Any]:
    """One label for each of `rows`, as text. `arrays` are those of a `source` that is a folder."""
    count, is_path = len(rows.lines), isinstance(source, str | os.PathLike)
    name = os.fspath(source) if is_path else "labels"
    # Each program lists a folder in an order of its own.
    is_listing = (rows.header or [""])[0] == "file"
    is_listing = is_listing and (rows.folder is not None or os.path.isdir(rows.name))
    if not is_path:
        labels, rows.types[None] = _in_memory(source)
    elif not os.path.exists(source) and name in (rows.header or ()):
        raise file_error(name, None, f"is a column, not a file; pass {option('label', name)}")
    elif (arrays := arrays or load_arrays(file := File(source, options.encoding))) is not None:
        labels = labels_in(name, arrays, hints.label)
    elif (lines := _lone_labels(file, count)) is not None:
        labels = lines
    else:
        table = read_table(source, options, hints)
        if (place := label_place(table, hints)) is None:
            cause = f"cannot tell which column holds the labels; name it with {option('label')}"
            raise table.error(None, cause)
        labels = column_text(table.columns[place])
        if is_listing:
            return by_file(rows, table, [labels])[0]
        if (order := _order_by_key(rows, table, place)) is not None:
            labels = labels[order]
    if is_listing:
        item = "file" if rows.folder is None else "image"
        cause = f"does not say which {item} has which label; give a table of 'file' and 'label'"
        raise file_error(name, None, cause)
    if labels.shape != (count,):
        cause = f"has {counted(len(labels), 'label')}, but {rows.name} has {counted(count, 'row')}"
        if is_path and labels.shape == (count + 1,):
            cause += f"; if the first, {quote(labels[0])}, is a header, change it to 'label'"
        raise file_error(name, None, cause)
    return labels


def read_table(path: FilePath, options: ReadOptions, hints: Hints) -> Table:
    """A table that goes with other data, whose options are not its own."""
    names = {"file_name", *([name_key(hints.label)] if hints.label else LABEL_NAMES)}
    file = File(path, options.encoding)
    table = next(read_file(file, ReadOptions(), Hints(names, label=hints.label)))
    if table.is_sparse:
        raise file.error("is a LIBSVM file; give the labels alone, one a line")
    return table


def label_place(table: Table, hints: Hints) -> int | None:
    """The place of the column that is named or marked as the labels, or of the only one."""
    wanted = [name_key(hints.label)] if hints.label else LABEL_NAMES
    named = [place for place, name in enumerate(table.header or ()) if name_key(name) in wanted]
    if len(named) == 1:
        return named[0]
    return 0 if len(table.columns) == 1 else None if hints.label else table.label_column


def by_file(files: Table, table: Table, columns: list[NDArray[Any]]) -> list[NDArray[Any]]:
    """The `columns` of a `table` that names files, for each of a folder's `files`; '' if none."""
    folder = clean(os.path.basename(os.path.abspath(files.name)))
    names = [clean(name) for name in files.columns[0].tolist()]
    spellings = defaultdict(list)
    for row, name in enumerate(names):
        for spelling in posixpath.basename(name), f"{folder}/{name}":
            spellings[spelling].append(row)
    rows = {spelling: found[0] for spelling, found in spellings.items() if len(found) == 1}
    rows |= {name: row for row, name in enumerate(names)}

    def owners_of(cells: NDArray[Any]) -> NDArray[np.intp]:
        paths = (posixpath.normpath(cell.replace("\\", "/")) for cell in cells.tolist())
        return np.array([rows.get(path, -1) for path in paths], dtype=np.intp)

    texts = [cells for cells in table.columns if cells.dtype == TEXT]
    owners = max(map(owners_of, texts), key=lambda found: (found >= 0).sum(), default=None)
    item = "file" if files.folder is None else "image"
    if owners is None or (owners < 0).all():
        cause = f"has no column that names the {item}s in {files.name}, as in {quote(names[0])}"
        raise table.error(None, f"{cause}; add one")
    known, matched = np.flatnonzero(owners >= 0), list[Any]()
    for given in columns:
        matched.append(cells := np.full(len(names), "", dtype=TEXT))
        cells[owners[known]] = given[known]
    if len(clashes := known[matched[0][owners[known]] != columns[0][known]]):
        cause = f"{quote(names[owners[clashes[0]]])} has another label further down; keep one"
        raise table.error(clashes[0], cause)
    if len(lost := table.lines[owners < 0]):
        files.warnings.append(
            f"has no {item} for {counted(len(lost), 'row')} of {table.name}: "
            f"{table.unit} {listing(lost)}"
        )
    return matched


def _in_memory(labels: Any) -> tuple[NDArray[Any], type | None]:
    """The labels as text, and their `given_type`.

    They may be lists of tags, one-hot rows, or a DataFrame with a column of 0 and 1 for each tag.
    """
    if isinstance(labels, Mapping):
        raise file_error("labels", None, "are a dictionary; give one label a row, in their order")
    names = [str(name) for name in getattr(labels, "columns", ())]
    values = values_of(labels.to_numpy() if names else labels)
    values = values.toarray() if sparse.issparse(values) else values
    if isinstance(values, np.ndarray):
        if names[1:] and np.isin(values, (0, 1)).all():
            tags = ([name for name, mark in zip(names, row, strict=True) if mark] for row in values)
            return np.array([json.dumps(each, ensure_ascii=False) for each in tags], TEXT), None
        if (found := as_labels(values, tags=True)) is not None:
            return found, given_type(values.ravel()) if values.size == len(found) else None
        if values.ndim != 1 and values.shape[1:] != (1,):
            cause = f"have the shape {values.shape}; give one label a row, or rows of 0 and 1"
            raise file_error("labels", None, cause)
        values = values.ravel().tolist()

    def text(label: Any) -> str:
        if isinstance(label, list | tuple | set | frozenset):
            return json.dumps([text(tag) for tag in label], ensure_ascii=False)
        return cell_text(label.tolist() if hasattr(label, "detach") else label)

    return np.array(list(map(text, values)), dtype=TEXT), given_type(values)


def _order_by_key(rows: Table, labelled: Table, label: int) -> NDArray[np.intp] | None:
    """Each row's place in the table of labels, if a column of both tells the rows apart."""
    arrays = {name_key(name): cells for name, cells in rows.identifiers.items() if name != "index"}
    own = {name.removesuffix("s"): cells for name, cells in arrays.items()} | arrays
    own |= zip(map(name_key, rows.header or ()), rows.columns, strict=False)
    for place, name in enumerate(labelled.header or ()):
        # A column with no name is a data frame's index, which each file may count afresh.
        cells, theirs = own.get(name_key(name)), labelled.columns[place]
        if place == label or not name or cells is None or cells.ndim > 1 or theirs.ndim > 1:
            continue
        places = {category(key): row for row, key in enumerate(theirs.astype(TEXT).tolist())}
        keys = list(map(category, cells.astype(TEXT).tolist()))
        if len(places) == len(theirs) and all(key in places for key in keys):
            rows.notes.append(f"matched the labels to the rows by column {quote(name)}")
            return np.array([places[key] for key in keys], dtype=np.intp)
        if len(places) == len(theirs) == len(keys):
            rows.warnings.append(
                f"column {quote(name)} holds other values in {labelled.name}, so the labels were "
                "matched to the rows by position"
            )
    return None


def _lone_labels(file: File, count: int) -> NDArray[Any] | None:
    """The lines of a text file with no separators, without the first if it is a header."""
    if file.head.startswith((b"PK\x03\x04", b"PAR1\x15", b"{", b"[{", b"[\n", b"[\r")):
        return None
    check_is_text(file)
    lines = [line.strip() for line in file.lines()]
    while len(lines) > count and not lines[-1]:
        lines.pop()
    if any(lines and all(separator in line for line in lines) for separator in ",;\t"):
        return None
    is_named = bool(lines) and lines[0].strip('"').lower() in LABEL_NAMES
    if (is_named or len(lines) == count + 1) and lines[0] not in lines[1:]:
        del lines[0]
    return np.array([line.removeprefix('"').removesuffix('"') for line in lines], dtype=TEXT)
