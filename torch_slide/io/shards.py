"""Several files as one source: their rows one after another, or their arrays joined."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy import sparse

from torch_slide._core.messages import counted, file_error, listing, quote
from torch_slide._core.progress import tracked
from torch_slide.io import mapped
from torch_slide.io.arrays import Arrays, load_arrays
from torch_slide.io.cells import TEXT, map_cells, name_key, quantity
from torch_slide.io.files import File
from torch_slide.io.libsvm import shift_between, shifted
from torch_slide.io.mapped import MappedRows, is_bfloat16, narrowed
from torch_slide.io.rows import Table

# A split's folder or file has one of these as a word of its name.
_SPLITS = re.compile(
    r"(?i)(?<![a-z])(?:(?P<train>train(?:ing)?)|(?P<test>test(?:ing)?)"
    r"|(?P<validation>val|valid|validation|dev|eval|evaluation))(?![a-z])"
)
# What tells the shards of one array apart, as in X-00003-of-00010 and features/part_3.
_SHARD_NUMBER = re.compile(r"(?i)(?:shard|part|chunk|batch|rank)?[-_]?[0-9]+(?:-of-[0-9]+)?")


def split_of(name: str) -> str | None:
    """'train', 'test' or 'validation', if a word of the name says so."""
    found = _SPLITS.search(name)
    return found and found.lastgroup


def numbered_through(name: str, parts: Iterable[Table]) -> Iterator[Table]:
    """The parts with the first one's order of columns, and with their rows numbered from 1."""
    first, start, shifts = None, 1, dict[str, int]()
    for rows in parts:
        rows = _aligned(rows, first := first or rows)
        if rows.is_sparse and rows.name not in shifts:  # a file's first block decides for all
            shifts[rows.name] = shift_between(rows, first)
        if shift := shifts.get(rows.name):
            if shift < 0 and rows.uses_zero:
                raise rows.error(None, "has the index 0 far down; renumber its features")
            rows.notes.append(f"shifted the indices of {rows.name} by {shift:+}, to match")
            rows.columns, rows.index_base = [shifted(rows.X, shift)], first.index_base
        origins = [(start, replace(rows, columns=[], labels=None, beside={}))]
        lines = start + np.arange(len(rows.lines))
        rows.warnings = [f"in {rows.name}, {warning}" for warning in rows.warnings]
        yield replace(rows, name=name, lines=lines, in_file=False, origins=origins)
        start += len(lines)


def join_rows(name: str, sources: Iterable[Table]) -> Table:
    """All the rows as one table or matrix. Its embeddings go to the disk once they are many."""
    parts, held = list[Any](), 0
    for rows in numbered_through(name, sources):
        for place, cells in enumerate(rows.columns):
            held += cells.size * (cells.ndim > 1)
            if cells.ndim > 1 and held > mapped.IN_MEMORY and isinstance(cells, np.ndarray):
                rows.columns[place] = MappedRows.write([cells := narrowed(cells)], cells.dtype)
        parts.append(rows)
        _allow_open_files(len(parts))
    if not parts:
        raise file_error(name, None, "has no rows")
    shared = [key for key in parts[0].beside if all(key in rows.beside for rows in parts)]
    whole = replace(
        parts[0],
        lines=np.concatenate([rows.lines for rows in parts]),
        origins=[rows.origins[0] for rows in parts],
        declared=frozenset().union(*(rows.declared for rows in parts)),
        beside={key: _join_column(name, key, [r.beside[key] for r in parts]) for key in shared},
        notes=list(dict.fromkeys(note for rows in parts for note in rows.notes)),
        warnings=[warning for rows in parts for warning in rows.warnings],
    )
    if any(rows.labels is not None for rows in parts):
        given = (np.full(len(r.lines), "", TEXT) if r.labels is None else r.labels for r in parts)
        whole.labels = np.concatenate(list(given))
    if len({rows.decimal for rows in parts}) > 1:
        whole.decimal = "." if all(rows.decimal for rows in parts) else None
        parts = [_with_points(rows) if rows.decimal == "," else rows for rows in parts]
    names = whole.header or range(1, len(whole.columns) + 1)
    pieces = zip(names, *(rows.columns for rows in parts), strict=True)
    return replace(whole, columns=[_join_column(name, key, cells) for key, *cells in pieces])


def _aligned(rows: Table, first: Table) -> Table:
    """The rows with their columns in the order of the `first`, by name or else by position."""
    remedy = "all the files need the same columns"
    if rows.is_sparse != first.is_sparse:
        raise rows.error(None, f"is not in the format of {first.name}; {remedy}")
    keys, wanted = (list(map(name_key, each.header or ())) for each in (rows, first))
    if keys and wanted and (odd := set(keys) ^ set(wanted)):
        cause = f"differs from {first.name} in the column {listing(map(quote, sorted(odd)))}"
        raise rows.error(None, f"{cause}; {remedy}")
    if len(rows.columns) != len(first.columns):
        cause = f"has {counted(len(rows.columns), 'column')}, unlike {first.name}"
        raise rows.error(None, f"{cause}; {remedy}")
    if keys and wanted and keys != wanted:
        by_name = dict(zip(keys, rows.columns, strict=True))
        rows = replace(rows, columns=[by_name[key] for key in wanted], unused=first.unused)
    return replace(rows, header=first.header)


def _with_points(table: Table) -> Table:
    """A table of decimal commas with its numbers written as the other files write them."""

    def written(text: str) -> str:
        read = quantity(text, ",") if "," in text or "." in text else None
        return f"{read[0]}{read[1]}" if read else text

    columns = [map_cells(written, each) if each.dtype == TEXT else each for each in table.columns]
    return replace(table, columns=columns)


def _join_column(source: str, name: Any, parts: list[Any]) -> Any:
    if sparse.issparse(parts[0]):
        width = max(X.shape[1] for X in parts)
        for X in parts:
            X.resize(X.shape[0], width)
        return sparse.vstack(parts, "csr")
    if len({part.shape[1:] for part in parts}) > 1:
        cause = f"the lists in column {quote(name)} are missing or of another length in some files"
        raise file_error(source, None, f"{cause}; correct or remove those rows")
    if any(isinstance(part, MappedRows) for part in parts):
        if len(set(map(is_bfloat16, parts))) == 1:
            return MappedRows.join([p if isinstance(p, MappedRows) else narrowed(p) for p in parts])
    elif any(part.dtype == object for part in parts):  # images
        parts = [part.astype(object) for part in parts]
    elif any(part.dtype == TEXT for part in parts):
        parts = [part.astype(TEXT) for part in parts]
    return np.concatenate(parts)


def join_arrays(folder: str, files: list[str]) -> Arrays:
    """The folder as one file of arrays: X_0.npy and X_1.npy are the array X, and so on."""
    _allow_open_files(len(files))
    shards: dict[str, dict[str, Any]] = defaultdict(dict)
    for file in tracked(f"Reading {folder}", files):
        stored = File(os.path.join(folder, file))
        if (arrays := load_arrays(stored)) is None:
            raise stored.error("is no file of arrays, or is cut short; copy or save it again")
        words = re.findall(r"[^\W_]+", _SHARD_NUMBER.sub(" ", os.path.splitext(file)[0]))
        stem = "_".join(dict.fromkeys(words))
        part = split_of(stem) or ""
        for name, array in arrays.items():
            name = (stem or name) if name == "array" else f"{name}_{part}".removesuffix("_")
            shards[name][file] = array
    _check_pairs(folder, shards)
    return {name: _join_array(folder, parts) for name, parts in shards.items()}


def _allow_open_files(count: int) -> None:
    """Each memory map holds a file open, and many systems allow only 256 or 1,024 until asked."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < (wanted := 256 + 8 * count):
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, hard % 2**63), hard))


def _check_pairs(folder: str, shards: dict[str, dict[str, Any]]) -> None:
    """Arrays of as many rows in as many shards go together, so their shards must too."""
    first: dict[tuple[int, int], dict[str, Any]] = {}
    for parts in shards.values():
        # A number that all the shards have, as in dinov2_0 and dinov2_1, is part of the name.
        numbers = zip_longest(*(map(int, re.findall("[0-9]+", file)) for file in parts))
        varying = [place for place in numbers if len(set(place)) > 1]
        sizes = {
            file: (array.shape[0], {place[k] for place in varying})
            for k, (file, array) in enumerate(parts.items())
            if array is not None and array.ndim
        }
        others = first.setdefault((len(sizes), sum(rows for rows, _ in sizes.values())), sizes)
        for file, other in zip(sizes, others, strict=True):
            if len(sizes) > 1 and sizes[file] != others[other]:
                cause = (
                    f"{quote(file)} ({sizes[file][0]:,} rows) would go with {quote(other)} "
                    f"({others[other][0]:,} rows); number the shards of each array alike"
                )
                raise file_error(folder, None, cause)


def _join_array(folder: str, shards: dict[str, Any]) -> Any:
    (first, array), *rest = shards.items()
    if not rest or all(each is None for each in shards.values()):  # None is for Python objects
        return array
    for file, other in shards.items():
        if not isinstance(other, np.ndarray | MappedRows):
            cause = "holds a sparse matrix or Python objects; a shard holds plain arrays"
            raise file_error(os.path.join(folder, file), None, cause)
        if _form(other) != _form(array):
            cause = (
                f"{quote(file)} holds {other.dtype} {other.shape}, unlike {quote(first)} with "
                f"{array.dtype} {array.shape}; the shards of one array differ only in their rows"
            )
            raise file_error(folder, None, cause)
    return MappedRows.join(list(shards.values())) if array.ndim else array


def _form(array: Any) -> tuple[Any, ...]:
    return array.ndim, array.shape[1:], array.dtype.kind in "SU", is_bfloat16(array)
