"""The shards in a folder, joined: files of arrays, or Parquet tables."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import file_error, listing, quote
from torch_slide._core.progress import tracked
from torch_slide.io.cells import TEXT
from torch_slide.io.layout import Hints
from torch_slide.io.mapped import IN_MEMORY, MappedRows, narrowed
from torch_slide.io.parquet import parse_parquet
from torch_slide.io.rows import Table
from torch_slide.io.stored import StoredFile
from torch_slide.io.tensors import Arrays, load_arrays

# What tells the shards of one array apart, as in X-00003-of-00010 and features/part_3.
_SHARD_NUMBER = re.compile(r"(?i)(?:shard|part|chunk|batch|rank)?[-_]?[0-9]+(?:-of-[0-9]+)?")


def join_arrays(folder: str, files: list[str]) -> Arrays:
    """The folder as one file of arrays: X_0.npy and X_1.npy are the array X, and so on."""
    _allow_open_files(len(files))
    shards: dict[str, dict[str, Any]] = defaultdict(dict)
    for file in tracked(f"Reading {folder}", files):
        stored = StoredFile(os.path.join(folder, file))
        if (arrays := load_arrays(stored)) is None:
            raise stored.error("is no file of arrays, or is cut short; copy or save it again")
        words = re.findall(r"[^\W_]+", _SHARD_NUMBER.sub(" ", os.path.splitext(file)[0]))
        stem = "_".join(dict.fromkeys(words))
        part = "".join(re.findall(r"(?i)(?<![a-z])(?:train|test|val[a-z]*|dev)(?![a-z])", stem)[:1])
        for name, array in arrays.items():
            name = (stem or name) if name == "array" else f"{name}_{part}".removesuffix("_")
            shards[name][file] = array
    _check_pairs(folder, shards)
    return {name: _join(folder, parts) for name, parts in shards.items()}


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


def _join(folder: str, shards: dict[str, Any]) -> Any:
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
    if not array.ndim:  # a number that describes its shard
        return array
    parts = [part for each in shards.values() for part in getattr(each, "parts", [each])]
    return MappedRows(parts, is_bfloat16=getattr(array, "is_bfloat16", False))


def _form(array: Any) -> tuple[Any, ...]:
    is_text = array.dtype.kind in "SU"
    return array.ndim, array.shape[1:], is_text, getattr(array, "is_bfloat16", False)


def table_blocks(folder: str, files: list[str], hints: Hints) -> Iterator[Table]:
    """The rows of all the shards, numbered through."""
    done = 0
    for file in files:
        for table in _shard(folder, file, hints):
            lines = np.arange(done + 1, (done := done + len(table.lines)) + 1)
            yield replace(table, name=folder, lines=lines)


def _shard(folder: str, file: str, hints: Hints) -> Iterator[Table]:
    """The rows of one shard, with the columns that its path gives, as in `label=cat/0.parquet`."""
    given = dict(re.findall(r"([^/=]+)=([^/]*)/", file))
    for table in parse_parquet(StoredFile(os.path.join(folder, file)), hints):
        assert table.header is not None
        for name, value in given.items():
            if name not in table.header:
                value = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
                table.header = [*table.header, name]
                table.columns = [*table.columns, np.full(len(table.lines), value, dtype=TEXT)]
        if len(table.lines):
            yield table


def join_tables(folder: str, files: list[str], hints: Hints) -> Table:
    """One table of all the shards. Its embeddings go to the disk once they are many."""
    _allow_open_files(len(files))
    first, columns, held = None, defaultdict(list), 0
    for file in tracked(f"Reading {folder}", files):
        for table in _shard(folder, file, hints):
            first = first or table
            assert table.header is not None
            if odd := set(table.header) ^ set(first.header or ()):
                cause = (
                    f"differs from {first.name} in the column {listing(map(quote, sorted(odd)))}"
                )
                raise table.error(None, f"{cause}; all shards need the same columns")
            for name, cells in zip(table.header, table.columns, strict=True):
                held += cells.size * (cells.ndim > 1)
                if cells.ndim > 1 and held > IN_MEMORY:
                    cells = MappedRows.write([cells := narrowed(cells)], cells.dtype).parts[0]
                columns[name].append(cells)
            if table is not first:
                first.warnings += [each for each in table.warnings if each not in first.warnings]
    if first is None:
        raise file_error(folder, None, "has no rows")
    joined = [_join_column(folder, name, parts) for name, parts in columns.items()]
    return replace(first, name=folder, lines=np.arange(1, len(joined[0]) + 1), columns=joined)


def _join_column(folder: str, name: str, parts: list[NDArray[Any]]) -> Any:
    if len({part.shape[1:] for part in parts}) > 1:
        cause = f"the lists in column {quote(name)} are missing or of another length in some shards"
        raise file_error(folder, None, f"{cause}; correct or remove those rows")
    if any(isinstance(part, np.memmap) for part in parts):
        return MappedRows([p if isinstance(p, np.memmap) else narrowed(p) for p in parts])
    if len({part.dtype == TEXT for part in parts}) > 1:
        parts = [part.astype(TEXT) for part in parts]
    return np.concatenate(parts)
