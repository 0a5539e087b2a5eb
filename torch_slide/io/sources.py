"""The entry point for reading: rows from a path or several, a set's name, or data in memory."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import DataError, counted, listing, quote
from torch_slide._core.progress import report
from torch_slide.embedding.images import is_image_name
from torch_slide.io.catalogue import DATASETS, load_dataset
from torch_slide.io.cells import TEXT, name_key
from torch_slide.io.files import File
from torch_slide.io.folders import (
    folder_arrays,
    read_folder,
    read_image,
    train_and_test,
    without_companions,
)
from torch_slide.io.formats import MEMORY, checked, read_file
from torch_slide.io.frames import from_memory
from torch_slide.io.labels import read_labels
from torch_slide.io.libsvm import shifted
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.rows import Table
from torch_slide.io.shards import join_rows, numbered_through, split_of

# Enough that the work on a block outweighs its overhead, in about 20 MB.
_BLOCK_CELLS = 2**17


def read_splits(
    data: Any, options: ReadOptions | None = None, hints: Hints | None = None
) -> list[Table]:
    """The rows of `data` and then, if it sets some apart, its test rows.

    Args:
        data: A file, a folder, a list of them, or the name of a benchmark set; a DataFrame, an
            Arrow table, a Hugging Face `Dataset` or `DatasetDict`; an array, a tensor or a sparse
            matrix; or a list of records, texts, image paths or images.
    """
    options, hints = options or ReadOptions(), hints or Hints()
    splits = list(_read(data, options, hints))
    if (labels := options.labels) is not None:
        is_folder = _is_path(labels) and os.path.isdir(labels)
        arrays = folder_arrays(os.fspath(labels)) if is_folder else None
        splits[0].labels = read_labels(labels, splits[0], options, hints, arrays)
        splits[0].notes += [f"labels from {os.fspath(labels)}"] if _is_path(labels) else []
    return splits


def read_rows(data: Any, options: ReadOptions | None = None, hints: Hints | None = None) -> Table:
    """Every row to predict: of a benchmark set, its test split."""
    return read_splits(data, options, replace(hints or Hints(), every_row=True))[0]


def read_blocks(
    data: Any, options: ReadOptions | None = None, hints: Hints | None = None
) -> Iterator[Table]:
    """The rows of `read_rows`, a block at a time. Each block has its own notes and warnings."""
    hints = hints or Hints()
    hints = replace(hints, every_row=True, block_cells=min(hints.block_cells, _BLOCK_CELLS))
    return iter(_read(data, options or ReadOptions(), hints))


def _is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def _are_files(data: Any, options: ReadOptions, hints: Hints) -> bool:
    """Whether `data` lists the files of one table, and not texts or images that are a row each."""
    if not isinstance(data, list | tuple) or not data or not all(map(_is_path, data)):
        return False
    if any(map(is_image_name, data)):
        return False
    if not any(isinstance(each, str) for each in data):
        return True
    has_own_labels = options.labels is not None and not _is_path(options.labels)
    may_be_texts = has_own_labels or (hints.only_text and hints.every_row)
    return not may_be_texts and any(map(os.path.exists, data[:10]))


def _read(data: Any, options: ReadOptions, hints: Hints) -> Iterable[Table]:
    if _is_path(data):
        return _read_path(os.fspath(data), options, hints)
    if _are_files(data, options, hints):
        return _read_files(without_companions(list(map(os.fspath, data))), options, hints)
    if isinstance(data, Mapping) and data and all(hasattr(v, "num_rows") for v in data.values()):
        readers = {split_of(k): partial(_read_memory, v, options, hints) for k, v in data.items()}
        if hints.every_row or "train" not in readers:
            raise DataError(f"data has the splits {listing(map(quote, data))}; pass one of them")
        splits = train_and_test(readers, notes := list[str](), hints)
        splits[0].notes[:0] = notes
        return splits
    return [_read_memory(data, options, hints)]


def _read_memory(data: Any, options: ReadOptions, hints: Hints) -> Table:
    rows = from_memory(data, hints)
    return next(checked(rows.name, MEMORY, [rows], options, hints))


def _read_path(path: str, options: ReadOptions, hints: Hints) -> Iterable[Table]:
    if path in DATASETS and not os.path.isfile(path):
        data = load_dataset(path)
        parts = [(data.X_train, data.y_train), (data.X_test, data.y_test)]
        splits = [_from_split(path, X, y) for X, y in parts if y is not None]
        splits = splits[-1:] if hints.every_row else splits
        splits[0].warnings += options.ignored("a benchmark set")
        return splits
    if os.path.isdir(path):
        return read_folder(path, options, hints)
    if not os.path.exists(path):
        sets = ", ".join(DATASETS)
        raise FileNotFoundError(f"{path}: no such file, and not one of the sets {sets}")
    if is_image_name(path):
        return checked(path, "an image", [read_image(path)], options, hints)
    report(f"Reading {path}", None)
    return read_file(File(path, options.encoding), options, hints)


def _read_files(paths: list[str], options: ReadOptions, hints: Hints) -> Iterable[Table]:
    """Several files or folders as one table. The first one's header helps to find the others'."""
    if len(paths) == 1:
        return _read_path(paths[0], options, hints)
    name, tests = f"{paths[0]} and {counted(len(paths) - 1, 'other file')}", []
    is_scattered = len({*map(os.path.dirname, paths)}) > 1 or any(map(os.path.isdir, paths))

    def parts(known: Hints) -> Iterator[Table]:
        for path in paths:
            for place, rows in enumerate(_read_path(path, options, known)):
                if rows.folder is not None:
                    files = [os.path.join(rows.folder, file) for file in rows.columns[0].tolist()]
                    rows.columns[0], rows.folder = np.array(files, dtype=TEXT), os.curdir
                elif is_scattered:
                    start = path if os.path.isdir(path) else os.path.dirname(path)
                    rows.columns = [_from_folder(start, cells) for cells in rows.columns]
                if place and not hints.in_blocks:
                    tests.append(rows)
                    continue
                if rows.header and not known.width:
                    known = _with_columns_of(rows, known)
                yield rows

    if hints.in_blocks:
        return numbered_through(name, parts(hints))
    train = join_rows(name, parts(hints))
    return [train, join_rows(name, tests)] if tests else [train]


def _from_folder(folder: str, cells: NDArray[Any]) -> NDArray[Any]:
    """A column with its paths of images made absolute, if they start from this folder."""
    sample = cells[:: 1 + len(cells) // 50].tolist() if cells.dtype == TEXT else []
    if not any(is_image_name(c) and os.path.isfile(os.path.join(folder, c)) for c in sample):
        return cells
    start, names = os.path.abspath(folder), map(os.path.expanduser, cells.tolist())
    return np.array([os.path.join(start, n) if is_image_name(n) else n for n in names], TEXT)


def _with_columns_of(table: Table, hints: Hints) -> Hints:
    names = {name_key(name) for name in table.header or () if name and not name.isdigit()}
    values = {cell for cells in table.columns if cells.dtype == TEXT for cell in cells[:100]}
    return replace(hints, names=names, values=values, width=len(table.columns))


def _from_split(name: str, X: Any, y: NDArray[np.int64]) -> Table:
    # Counted from 1 like the set's own files, so that a model of either serves for both.
    X = shifted(sparse.csr_matrix(X), 1)
    return Table.numbered(name, [X], 1, labels=y.astype(TEXT), index_base=1)
