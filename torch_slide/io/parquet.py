"""Parquet files, through pyarrow, with what pandas and Hugging Face note in them."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import import_extra, listing, quote
from torch_slide.io import limits
from torch_slide.io.layout import Hints
from torch_slide.io.rows import ROW_NUMBERS, Table, in_blocks
from torch_slide.io.stored import StoredFile
from torch_slide.io.values import as_column, cell_text


def parse_parquet(file: StoredFile, hints: Hints) -> Iterator[Table]:
    """A list is an embedding or tags, and the fields of a struct are columns `outer.inner`."""
    arrow = import_extra("pyarrow", "tables", f"{file.name}: reading Parquet")
    with file.reading("Parquet file"), file.open() as stream:
        start = 1
        for stored in _blocks(arrow, file, stream, hints.block_cells):
            index = (stored.schema.pandas_metadata or {}).get("index_columns", [])
            classes = _class_names(stored.schema.metadata or {}, hints)
            while any(map(arrow.types.is_struct, stored.schema.types)):
                stored = stored.flatten()
            lines = np.arange(start, start := start + stored.num_rows)
            table = Table(name=file.name, lines=lines, in_file=False, notes=["Parquet"], columns=[])
            table.header, skipped = [], []
            table.declared = frozenset().union(*(names.values() for names in classes.values()))
            named = zip(stored.column_names, stored.columns, strict=True)
            # The index goes first, as in a CSV file, so that the last column is the frame's last.
            for name, column in sorted(named, key=lambda each: each[0] not in index):
                if (cells := _column(arrow, column, classes.get(name))) is None:
                    skipped.append(quote(name))
                    continue
                if name in index:
                    table.unused[len(table.columns)] = ROW_NUMBERS
                table.header.append(cell_text(name))
                table.columns.append(cells)
            if skipped:
                table.notes.append(f"skipped {listing(skipped)} (neither values nor lists of them)")
            yield table


def _blocks(arrow: Any, file: StoredFile, stream: Any, cells: int) -> Iterator[Any]:
    """Arrow tables of about so many `cells`. Text stays in its dictionary until it is measured."""
    from pyarrow import parquet

    metadata = parquet.read_metadata(stream)
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
    size = sum(max(c.num_values * limits.CELL_BYTES, c.total_uncompressed_size) for c in chunks)
    share = min(1, cells * limits.CELL_BYTES / max(size, 1))  # of the file, in one block
    rows, done = int(share * metadata.num_rows) + 1, 0
    file.check_real_size(size * rows // (metadata.num_rows + 1))
    texts = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
    texts -= {chunk.path_in_schema for chunk in chunks if "DELTA" in "".join(chunk.encodings)}
    in_steps = {"buffer_size": 2**16, "pre_buffer": False}  # or a whole row group is read ahead
    source = parquet.ParquetFile(stream, read_dictionary=sorted(texts), **in_steps)
    # Group by group, since pyarrow cannot join the dictionaries of lists.
    batches = (each for k in range(len(groups)) for each in source.iter_batches(rows, [k]))
    for block in map(list, in_blocks(batches, len, rows)):
        file.check_real_size(sum(_bytes(arrow, part) for batch in block for part in batch.columns))
        file.report((done := done + sum(map(len, block))) / metadata.num_rows)
        yield arrow.Table.from_batches(block, source.schema_arrow)


def _bytes(arrow: Any, array: Any) -> int:
    if arrow.types.is_struct(array.type):
        return sum(_bytes(arrow, field) for field in array.flatten())
    if arrow.types.is_nested(array.type):
        return _bytes(arrow, array.values)
    if not arrow.types.is_dictionary(array.type):
        return array.nbytes
    lengths = np.array([len(str(text)) for text in array.dictionary.to_pylist()], np.int64)
    return int(lengths[array.indices.drop_null().to_numpy()].sum())


def _class_names(metadata: dict[bytes, bytes], hints: Hints) -> dict[str, dict[int, str]]:
    """What the numbers of each `ClassLabel` stand for. A model that learned numbers gets those."""
    features = json.loads(metadata.get(b"huggingface", "{}")).get("info", {}).get("features", {})
    found, known = {}, {*hints.values, *hints.labels}
    for column, feature in features.items():
        feature = feature[0] if isinstance(feature, list) else feature.get("feature", feature)
        if isinstance(feature, dict) and feature.get("_type") == "ClassLabel":
            names = dict(enumerate(map(cell_text, feature.get("names") or ())))
            found[column] = names if not known or known.intersection(names.values()) else {}
    return found


def _column(arrow: Any, column: Any, names: dict[int, str] | None) -> NDArray[Any] | None:
    types, kind = arrow.types, column.type
    if names is not None:

        def named(value: Any) -> Any:  # -1 marks a row that is not labelled
            if isinstance(value, list):
                return list(map(named, value))
            return None if value == -1 else names.get(value, value)

        return as_column(list(map(named, column.to_pylist())))
    if types.is_decimal(kind) or (types.is_integer(kind) and column.null_count):
        floats = column.cast(arrow.float64(), safe=False).to_numpy()
        # A float would change the last digits of a long identifier.
        return as_column(column.to_pylist()) if (abs(floats) >= 2**53).any() else floats
    inner = kind.field(0).type if types.is_nested(kind) else kind
    if types.is_integer(inner) or types.is_floating(inner):
        return as_column(column.to_numpy())
    if types.is_nested(inner):
        return None
    values = (column.cast(kind.value_type) if types.is_dictionary(kind) else column).to_pylist()
    is_binary = any(isinstance(value, bytes) and b"\0" in value for value in values)
    return None if is_binary else as_column(values)  # images and the like
