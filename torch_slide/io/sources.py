"""Rows from a file of any kind, or from a benchmark set's name. A file's content tells its kind."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import FilePath, counted, file_error, listing, quote
from torch_slide.embedding.images import is_image_name
from torch_slide.io import limits
from torch_slide.io.arff import looks_like_arff, parse_arff
from torch_slide.io.arrays import labels_in, read_arrays
from torch_slide.io.catalogue import DATASETS, load_dataset
from torch_slide.io.cells import LABEL_NAMES, TEXT, category, decimal_marks, name_key
from torch_slide.io.csv import parse_csv
from torch_slide.io.folders import (
    folder_arrays,
    is_data_name,
    labels_by_name,
    read_folder,
    read_image,
)
from torch_slide.io.grid import HEAD_ROWS
from torch_slide.io.jsonl import looks_like_json, parse_json_lines
from torch_slide.io.layout import Hints
from torch_slide.io.libsvm import looks_like_libsvm, parse_libsvm
from torch_slide.io.options import ReadOptions
from torch_slide.io.parquet import parse_parquet
from torch_slide.io.python import from_python
from torch_slide.io.rows import SparseRows, Table
from torch_slide.io.sentences import parse_sentences
from torch_slide.io.stored import StoredFile
from torch_slide.io.tensors import load_arrays
from torch_slide.io.text import TextFile
from torch_slide.io.values import cell_text
from torch_slide.io.workbook import parse_workbook

# Only to explain a file that is not what its name says.
_SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".safetensors", ".parquet", ".xlsx", ".jsonl", ".arff")
# Enough that the work on a block outweighs its overhead, in about 20 MB.
_BLOCK_CELLS = 2**17


def is_catalogue_name(source: FilePath) -> bool:
    """Whether `source` names a benchmark set. A file of the same name comes first."""
    return isinstance(source, str) and source in DATASETS and not os.path.isfile(source)


def is_part_of(path: FilePath, data: Any) -> bool:
    """Whether writing `path` would replace a file that is read as `data`."""
    target = Path(path).resolve()
    sources = [Path(each).resolve() for each in (data if isinstance(data, list) else [data])]
    is_data = target.is_file() and is_data_name(target.name)
    return any(each == target or (is_data and each in target.parents) for each in sources)


def read_splits(source: FilePath, options: ReadOptions, hints: Hints) -> list[Table | SparseRows]:
    """The rows of `source` and then, if it has any, its test rows."""
    if not isinstance(source, str | os.PathLike):
        return [from_python(source, options, hints)]
    if is_catalogue_name(source):
        data = load_dataset(os.fspath(source))
        parts = [(data.X_train, data.y_train), (data.X_test, data.y_test)]
        splits: list[Table | SparseRows] = [
            _from_split(data.name, X, y) for X, y in parts if y is not None
        ]
        splits[-1 if hints.every_row else 0].warnings += options.ignored("a benchmark set")
    else:
        splits = list(_read(source, options, hints))
    if options.labels is not None:
        splits[0].labels = _read_labels(options.labels, splits[0], options, hints)
        splits[0].notes.append(f"labels from {os.fspath(options.labels)}")
    return splits


def read_rows(source: FilePath, options: ReadOptions, hints: Hints) -> Table | SparseRows:
    """Every row to predict: of a benchmark set, its test split."""
    splits = read_splits(source, options, replace(hints, every_row=True))
    return splits[-1 if is_catalogue_name(source) else 0]


def read_blocks(
    source: FilePath, options: ReadOptions, hints: Hints
) -> Iterator[Table | SparseRows]:
    """The rows of `read_rows`, a block at a time. Each block has its own notes and warnings."""
    if is_catalogue_name(source) or not isinstance(source, str | os.PathLike):
        return iter([read_rows(source, options, hints)])
    hints = replace(hints, every_row=True, block_cells=_BLOCK_CELLS)
    return _read(source, options, hints)


def _read(source: FilePath, options: ReadOptions, hints: Hints) -> Iterator[Table | SparseRows]:
    name = os.fspath(source)
    if os.path.isdir(name):
        return _finished(name, *read_folder(name, options, hints), options, hints)
    if not os.path.exists(name):
        raise FileNotFoundError(
            f"{name}: no such file, and not one of the sets {', '.join(DATASETS)}"
        )
    if is_image_name(name):
        return _finished(name, "an image", [read_image(name)], [], options, hints)
    return _read_file(StoredFile(name), options, hints)


def _read_file(
    file: StoredFile, options: ReadOptions, hints: Hints
) -> Iterator[Table | SparseRows]:
    """The blocks of rows; or, unless they are to be predicted, a file of arrays' splits."""
    if not file.size:
        raise file.error("is empty, and so has no rows")
    blocks: Iterable[Table | SparseRows]
    notes: list[str] = []
    if (arrays := load_arrays(file)) is not None:
        kind, blocks = "a file of arrays", read_arrays(file.name, arrays, options, hints)
    elif options.features is not None:
        raise file.error("is not a file of arrays, so --features does not apply")
    elif file.head.startswith((b"PAR1\x15", b"PAR1\x00")) or file.head == b"PAR1":
        kind, blocks = "a Parquet file", parse_parquet(file, hints)
    elif file.head.startswith(b"PK\x03\x04"):
        members = file.zip_members()
        if not any(name.endswith("workbook.xml") for name in members):
            raise file.error(
                f"is a ZIP archive of {listing(map(quote, members), 3)}, not an xlsx workbook or "
                "a file of arrays; unpack it, or save it as xlsx or CSV"
            )
        kind, blocks = "a workbook", parse_workbook(file, options, hints)
    else:
        text = TextFile(file, options.encoding, guess=True)
        (kind, blocks), notes = _read_text(text, options, hints), text.notes
    return _finished(file.name, kind, blocks, notes, options, hints)


def _finished(
    name: str,
    kind: str,
    blocks: Iterable[Table | SparseRows],
    notes: list[str],
    options: ReadOptions,
    hints: Hints,
) -> Iterator[Table | SparseRows]:
    """The blocks, checked, with the options that this `kind` of source takes."""
    ignored, rows, first = options.ignored(kind), None, None
    for rows in blocks:
        rows.notes[:0], rows.warnings[:0], notes, ignored = notes, ignored, [], []
        if isinstance(rows, Table):
            _check_table(rows)
            rows.classes = hints.labels
            if hints.every_row:
                _warn_of_empty_rows(rows)
            if options.applies("decimal", kind):
                first = first or _with_decimal(rows, options.decimal, kind == "a CSV file")
                rows.decimal, rows.strict_decimal = first.decimal, first.strict_decimal
        elif options.applies("index_base", kind):
            rows.index_base = options.index_base
        yield rows
    if rows is None:
        raise file_error(name, None, "has no rows")


def _read_text(
    file: TextFile, options: ReadOptions, hints: Hints
) -> tuple[str, Iterable[Table | SparseRows]]:
    is_open = options.separator is None
    if looks_like_json(file, options.skip):
        return "JSON Lines", parse_json_lines(file, options, hints)
    if looks_like_arff(file, options.skip):
        return "an ARFF file", parse_arff(file, options.skip)
    if is_open and looks_like_libsvm(file, options.skip):
        return "a LIBSVM file", parse_libsvm(file, options.skip, hints)
    if (suffix := os.path.splitext(file.name)[1].lower()) in _SUFFIXES:
        return "a CSV file", _read_misnamed(file, suffix, options, hints)
    if is_open and (sentences := parse_sentences(file, options, hints)):
        return "lines of text", sentences
    return "a CSV file", parse_csv(file, options, hints)


def _read_misnamed(
    file: TextFile, suffix: str, options: ReadOptions, hints: Hints
) -> Iterator[Table]:
    cause = f"is not the {suffix} file that its name says, or is cut short; copy or save it again"
    try:
        table = next(blocks := parse_csv(file, options, hints))
    except ValueError as error:
        raise file_error(file.name, None, cause) from error
    if len(table.columns) < 2 or len(table.lines) < 2:
        raise file_error(file.name, None, cause)
    table.notes.insert(0, f"text, though named {suffix}")
    return chain([table], blocks)


def _with_decimal(table: Table, given: str | None, is_all_text: bool) -> Table:
    """Settle the mark by which a column that holds only numbers like 1.234 or 1,234 is read."""
    texts = [cells for cells in table.columns[:HEAD_ROWS] if cells.dtype == TEXT]
    sample = [cell for cells in texts for cell in cells[:HEAD_ROWS].tolist()]
    marks = decimal_marks(sample)
    if given:
        table.decimal, table.strict_decimal = given, True
    elif marks == {"."} or (marks == {","} and is_all_text):  # typed numbers have a point anyway
        table.decimal = marks.pop()
    elif marks or any(re.fullmatch(r"\W*[0-9]+,[0-9,]+\D*", cell) for cell in sample):
        table.decimal = None
    if table.decimal == ",":
        table.notes.append("numbers have decimal commas")
    return table


def _warn_of_empty_rows(table: Table) -> None:
    empty = np.ones(len(table.lines), dtype=bool)
    for cells in table.columns:
        if cells.ndim > 1 or not empty.any():
            return
        empty &= cells == "" if cells.dtype == TEXT else np.isnan(cells)
    if empty.any():
        where = f"{'line' if table.in_file else 'row'} {listing(table.lines[empty])}"
        table.warnings.append(
            f"predicted {counted(int(empty.sum()), 'empty row')} from missing values alone, to "
            f"keep later rows in their places: {where}"
        )


def _check_table(table: Table) -> None:
    """The limits that the CSV reader applies as it goes, for every container."""
    if not len(table.lines) or not table.columns:
        raise table.error(None, "has no rows")
    if sum(cells[0:1].size for cells in table.columns) > limits.MAX_COLUMNS:
        raise table.error(None, f"has more columns than the limit, {limits.MAX_COLUMNS:,}")


def _read_labels(
    path: FilePath, rows: Table | SparseRows, options: ReadOptions, hints: Hints
) -> NDArray[Any]:
    """One label for each of `rows`: an array, the lines of a text file, or a table's column."""
    count = len(rows.lines)
    if os.path.isdir(path):
        labels = labels_in(os.fspath(path), folder_arrays(os.fspath(path)), hints.label)
    elif (arrays := load_arrays(file := StoredFile(path))) is not None:
        labels = labels_in(file.name, arrays, hints.label)
    elif (lines := _lone_labels(file, options, count)) is not None:
        labels = lines
    else:
        wanted = [name_key(hints.label)] if hints.label else LABEL_NAMES
        own = ReadOptions(encoding=options.encoding)
        table = next(_read_file(file, own, Hints(set(wanted))))
        if not isinstance(table, Table):
            raise file.error("is a LIBSVM file; give the labels alone, one a line")
        named = [j for j, name in enumerate(table.header or ()) if name_key(name) in wanted]
        if len(named) != 1 and len(table.columns) > 1:
            raise file.error("cannot tell which column holds the labels; name it with --label")
        place = named[0] if named else 0
        cells = table.columns[place]
        labels = np.array(list(map(cell_text, cells)) if cells.ndim > 1 else cells, dtype=TEXT)
        if isinstance(rows, Table) and rows.folder is not None:
            return labels_by_name(rows, table, labels)
        if isinstance(rows, Table) and (order := _order_by_key(rows, table, place)) is not None:
            labels = labels[order]
    if rows.folder is not None:  # each program lists a folder in an order of its own
        cause = "does not say which image has which label; give a table of 'file' and 'label'"
        raise file_error(os.fspath(path), None, cause)
    if labels.shape != (count,):
        cause = f"has {counted(len(labels), 'label')}, but {rows.name} has {counted(count, 'row')}"
        if labels.shape == (count + 1,):
            cause += f"; if the first, {quote(labels[0])}, is a header, change it to 'label'"
        raise file_error(os.fspath(path), None, cause)
    return labels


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


def _lone_labels(file: StoredFile, options: ReadOptions, count: int) -> NDArray[Any] | None:
    """The lines of a text file with no separators, without the first if it is a header."""
    if file.head.startswith((b"PK\x03\x04", b"PAR1\x15", b"{")):
        return None
    lines = [line.strip() for line in TextFile(file, options.encoding, guess=True).lines()]
    while len(lines) > count and not lines[-1]:
        lines.pop()
    if any(lines and all(separator in line for line in lines) for separator in ",;\t"):
        return None
    is_header = lines and lines[0] not in lines[1:] and len(lines) == count + 1
    if is_header or (
        lines and lines[0].strip('"').lower() in LABEL_NAMES and lines[0] not in lines[1:]
    ):
        del lines[0]
    return np.array([line.removeprefix('"').removesuffix('"') for line in lines], dtype=TEXT)


def _from_split(name: str, X: Any, y: NDArray[np.int64]) -> SparseRows:
    X = sparse.csr_matrix(X)
    # Counted from 1 like the set's own files, so that a model of either serves for both.
    X = sparse.csr_matrix((X.data, X.indices + 1, X.indptr), shape=(len(y), X.shape[1] + 1))
    lines = np.arange(1, len(y) + 1)
    return SparseRows(
        name=name, lines=lines, in_file=False, X=X, labels=y.astype(TEXT), index_base=1
    )
