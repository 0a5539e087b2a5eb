"""Tables of typed values: Parquet and JSON files, and data in memory such as a DataFrame."""

import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from torch_slide._core.messages import DataError, import_extra, quote
from torch_slide.io import limits
from torch_slide.io.annotations import may_hold_labels
from torch_slide.io.arrays import from_tensor, matrix_rows
from torch_slide.io.cells import cell_text, name_key
from torch_slide.io.files import File
from torch_slide.io.mapped import MappedRows
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.rows import (
    DATA,
    ROW_NUMBERS,
    Table,
    as_column,
    flattened,
    in_blocks,
    line_cells,
    named_table,
)

# Blank lines, comments and Markdown's fences.
_NO_DATA = re.compile(r"(?m)^[ \t]*+(?:#|//|```|$).*")
_JSON_START = re.compile(r"""\s*+(?:\[?\s*+\{\s*+(?:["'}]|$)|\[\s*+[\[\]])""")
_FINAL_ZERO = re.compile(r":\s*+-?[0-9]++\.[0-9]{2,}+(?<=0)")
_REMEDY = 'save it as JSON Lines or an array, one object a row; in pandas, orient="records"'


def from_memory(data: Any, hints: Hints) -> Table:
    """The rows of `data`, numbered from 0."""
    if hasattr(type(data), "with_format") and hasattr(data, "num_rows"):  # Hugging Face's
        stored = data.with_format("arrow")[:]
        return _from_arrow(DATA, stored, data.features.arrow_schema.metadata, 0, hints)
    if hasattr(type(data), "to_arrow") and hasattr(type(data), "columns"):  # Polars'
        data = data.to_arrow()
    if hasattr(type(data), "to_batches"):
        return _from_arrow(DATA, data, data.schema.metadata, 0, hints)
    if isinstance(data, Mapping) or (hasattr(type(data), "iloc") and data.ndim == 2):
        return _from_columns(list(data.items()))
    if sparse.issparse(data := values_of(data)):
        return matrix_rows(DATA, data, first=0)
    if isinstance(data, list) or (data.ndim == 1 and data.dtype.kind not in "biufV"):
        present = next((item for item in data if item is not None), "")
        if isinstance(present, dict):
            return named_table(DATA, flattened("", data), 0)
        if not isinstance(present, list | tuple | int | float) and not hasattr(present, "shape"):
            return Table.numbered(DATA, [as_column(data)], 0)
        try:
            data = np.array([values_of(row) if hasattr(row, "shape") else row for row in data])
        except ValueError as error:
            raise DataError(f"{DATA}: the rows differ in length; give each the same") from error
    if data.ndim == 1 and data.dtype.names:
        return _from_columns([(name, data[name]) for name in data.dtype.names])
    if data.ndim < 2:
        raise DataError(f"data must have shape (rows, columns), got {quote(data.shape)}")
    if data.dtype == bool and hints.values:  # the model knows them as the words True and False
        data = data.astype(str)
    is_mapped = isinstance(data, np.memmap) and data.mode == "r" and data.size
    return matrix_rows(DATA, MappedRows([data]) if is_mapped else data, first=0)


def values_of(data: Any) -> Any:
    """A tensor, a Series or any other sequence as an array or a list, with None where missing."""
    if hasattr(type(data), "detach"):
        return from_tensor(data)
    if hasattr(type(data), "iloc"):
        values = data.to_numpy()
        if values.dtype.kind in "fiu":
            return values
        missing: Any = None
        return np.where(data.isna().to_numpy(), missing, data.to_numpy(dtype=object)).tolist()
    if isinstance(data, np.ndarray) or sparse.issparse(data):
        return data
    if hasattr(data, "__array__") and hasattr(data, "shape"):
        return np.asarray(data)
    if isinstance(data, str | bytes) or not isinstance(data, Iterable):
        kinds = "a path, a DataFrame, a Dataset, an array, or a list of texts or images"
        raise DataError(f"cannot read a {type(data).__name__} as rows; give {kinds}")
    return list(data)


def _from_columns(given: list[tuple[Any, Any]]) -> Table:
    """A DataFrame's columns, or those of a dictionary. A frame's index is no column."""
    columns = [(str(name), values_of(values)) for name, values in given]
    if len({len(values) for _, values in columns}) > 1:
        raise DataError(f"{DATA}: the columns differ in length; give each a value for every row")
    fields = (field for name, values in columns for field in flattened(name, values))
    table = named_table(DATA, fields, 0)
    # Words are categories anyway, unless they are texts.
    coded = {
        cell_text(name)
        for name, values in given
        if hasattr(getattr(values, "dtype", None), "categories")
        if values.cat.categories.dtype.kind in "fiu"
    }
    table.categorical = {place for place, name in enumerate(table.header or ()) if name in coded}
    if [name for name, _ in given] == list(range(len(given))):  # pandas' names for no names
        table.header = None
    return table


def read_parquet(file: File, hints: Hints) -> Iterator[Table]:
    """The file's rows, in blocks."""
    arrow = import_extra("pyarrow", "tables", f"{file.name}: reading Parquet")
    with file.reading("Parquet file"), file.open() as stream:
        first = 1
        for stored in _blocks(arrow, file, stream, hints.block_cells):
            table = _from_arrow(file.name, stored, stored.schema.metadata, first, hints)
            table.notes.insert(0, "Parquet")
            first += stored.num_rows
            yield table


def _from_arrow(name: str, stored: Any, metadata: Any, first: int, hints: Hints) -> Table:
    """A list is an embedding or tags, and the fields of a struct are columns `outer.inner`."""
    import pyarrow as arrow

    index = (stored.schema.pandas_metadata or {}).get("index_columns", [])
    classes = _class_names(metadata or {}, hints)
    while any(map(arrow.types.is_struct, stored.schema.types)):
        stored = stored.flatten()
    # The index goes first, as in a CSV file, so that the last column is the frame's last.
    named = zip(stored.column_names, stored.columns, strict=True)
    fields = (
        (key, _values(arrow, column, classes.get(key), may_hold_labels(key, hints)))
        for key, column in sorted(named, key=lambda each: each[0] not in index)
    )
    table = named_table(name, fields, first)
    places = {key: place for place, key in enumerate(table.header or ())}
    table.unused |= {place: ROW_NUMBERS for key, place in places.items() if key in index}
    table.declared = frozenset().union(*(names.values() for names in classes.values()))
    if len(classes) == 1 and not any(may_hold_labels(key, hints) for key in places):
        table.label_column = places.get(next(iter(classes)))
    return table


def _blocks(arrow: Any, file: File, stream: Any, cells: int) -> Iterator[Any]:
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
    schema = source.schema_arrow
    for block in map(list, in_blocks(batches, len, rows)):
        file.check_real_size(sum(_bytes(arrow, part) for batch in block for part in batch.columns))
        file.report((done := done + sum(map(len, block))) / metadata.num_rows)
        yield arrow.Table.from_batches(block, schema)


def _bytes(arrow: Any, array: Any) -> int:
    if arrow.types.is_struct(array.type):
        return sum(_bytes(arrow, field) for field in array.flatten())
    if arrow.types.is_nested(array.type):
        return _bytes(arrow, array.values)
    if not arrow.types.is_dictionary(array.type):
        return array.nbytes
    lengths = np.array([len(text) for text in array.dictionary.to_pylist()], np.int64)
    return int(lengths[_numbers(array.indices.drop_null())].sum())


def _numbers(array: Any) -> Any:
    """By DLPack if it can be, since `to_numpy` imports pandas, which doubles `predict`'s start."""
    is_plain = len(array) and not array.null_count
    return np.from_dlpack(array) if is_plain else array.to_numpy(zero_copy_only=False)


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


def _values(arrow: Any, column: Any, names: dict[int, str] | None, is_label: bool) -> Any:
    """The values of an Arrow column, or None if they are lists of lists and no labels."""
    types, kind = arrow.types, column.type
    if names is not None:

        def named(value: Any) -> Any:  # -1 marks a row that is not labelled
            if isinstance(value, list):
                return list(map(named, value))
            return None if value == -1 else names.get(value, value)

        return list(map(named, column.to_pylist()))
    if types.is_decimal(kind) or (types.is_integer(kind) and column.null_count):
        floats = column.cast(arrow.float64(), safe=False).to_numpy()
        # A float would change the last digits of a long identifier.
        return column.to_pylist() if (abs(floats) >= 2**53).any() else floats
    inner = kind.field(0).type if types.is_nested(kind) else kind
    if types.is_integer(inner) or types.is_floating(inner):
        if column.null_count or not len(column):
            return column.to_numpy()
        if inner is kind:
            return _numbers(column.combine_chunks())
        widths = _numbers((lists := column.combine_chunks()).value_lengths())
        if not 0 < widths.min() == widths.max():
            return column.to_numpy()
        return _numbers(lists.flatten()).astype(np.float64).reshape(len(column), -1)
    is_signed = types.is_struct(inner) and inner.get_field_index("user_id") >= 0  # by annotators
    if types.is_nested(inner) and not is_label and not is_signed:
        return None
    return (column.cast(kind.value_type) if types.is_dictionary(kind) else column).to_pylist()


def looks_like_json(file: File, skip: int) -> bool:
    """Whether the file starts like JSON of any layout."""
    return bool(_JSON_START.match(_body(file.start(), skip)))


def read_json(file: File, options: ReadOptions, hints: Hints) -> Iterator[Table]:
    """One object a line, which is read in blocks, or one document that holds an array of them."""

    def statements() -> Iterator[tuple[int, str]]:
        return (row for row in file.numbered(options.skip) if not _NO_DATA.match(row[1]))

    def blocks() -> Iterator[dict[int, Any]]:
        for block in in_blocks(statements(), line_cells, hints.block_cells):
            rows = {line: _decoded(file, text, line, options.decimal) for line, text in block}
            if lone := [line for line, row in rows.items() if not isinstance(row, dict)]:
                raise file.error(f"is not one JSON object; {_REMEDY}", lone[0])
            yield rows

    is_array = _body(file.start(), options.skip).lstrip().startswith("[")
    first = [] if is_array else [text for _, text in islice(statements(), 2)]
    if len(first) < 2 or not first[0].endswith("}"):
        text = _body(file.text(), options.skip)
        # An object takes the room of eight cells, even an empty one.
        file.check_real_size((text.count(",") + 8 * text.count("{")) * limits.CELL_BYTES)
        document = _decoded(file, text, options.skip + 1, options.decimal)
        yield _table(file, "JSON", _rows_of(file, document, hints), {})
        return
    # Every block to predict gets the same keys: those up to the last that the model needs.
    keys: dict[str, Any] = {}
    for rows in blocks() if hints.in_blocks and file.size > hints.block_cells else ():
        keys |= dict.fromkeys(_fields(file, list(rows.values())))
        if {*map(name_key, keys)}.issuperset(hints.needed):
            break
    for rows in blocks():
        table = _table(file, "JSON Lines", list(rows.values()), keys)
        yield replace(table, lines=np.fromiter(rows, np.int64), in_file=True)


def _body(text: str, skip: int) -> str:
    """The text after `skip` lines, with its comments blanked."""
    return _NO_DATA.sub("", "".join(text.split("\n", skip)[skip:]))


class _Written(str):
    """A fraction with the digits that the file gives it."""


@cache
def _decoder(has_lists: bool, decimal: str | None) -> json.JSONDecoder:
    """With a `decimal` mark, fractions outside lists become texts that have it."""

    def pack(row: dict[str, Any]) -> dict[str, Any]:
        for key, value in row.items():
            if type(value) is list and value and type(value[0]) is not str:
                with suppress(ValueError, TypeError, OverflowError):
                    row[key] = np.array(value, dtype=np.float64)  # in a quarter of the room
            elif decimal and type(value) is _Written:
                row[key] = value.replace(".", decimal)
        return row

    hook = pack if has_lists or decimal == "," else None
    return json.JSONDecoder(
        object_hook=hook, parse_float=_Written if decimal else None, strict=False
    )


def _decoded(file: File, text: str, line: int, decimal: str | None) -> Any:
    # The labels 1.1 and 1.10 differ, as in a CSV file.
    decimal = decimal or ("." if _FINAL_ZERO.search(text) else None)
    try:
        return _decoder("[" in text, decimal).decode(text)
    except (ValueError, RecursionError) as error:
        fault = getattr(error, "msg", "nested too deeply").removesuffix(" at").lower()
        kind = "valid JSON" if "\n" in text else "one JSON object"
        cause = f"is not {kind} ({fault}); correct it, copy the file again if it is cut short"
        line += getattr(error, "lineno", 1) - 1
        raise file.error(f"{cause}, or {_REMEDY}", line) from None


def _rows_of(file: File, document: Any, hints: Hints) -> list[Any]:
    """The objects of an array, which may be wrapped as in {"data": [...]}; or a lone object."""

    def is_rows(value: Any) -> bool:
        return isinstance(value, list) and all(isinstance(row, dict) for row in value)

    if is_rows(document):
        return document
    if not isinstance(document, dict):
        raise file.error(f"is a JSON array of other values than objects; {_REMEDY}")
    arrays = [value for value in document.values() if is_rows(value) and len(value) > 1]
    if len(arrays) == 1 and not hints.count_names(document):
        return arrays[0]
    # Only a model can tell one row of embeddings from whole columns.
    nested = [value for value in document.values() if isinstance(value, dict | list | np.ndarray)]
    is_row = hints.every_row and not (hints.only_text and list in map(type, nested))
    if not is_row and len(nested) == len(document):
        raise file.error(f"is one JSON object of whole columns; {_REMEDY}")
    return [document]


def _fields(file: File, rows: list[Any]) -> dict[str, Any]:
    fields = {}
    for key, values in flattened("", rows) if rows else ():
        fields[key] = values
        file.check_real_size(len(fields) * len(rows) * limits.CELL_BYTES)
    return fields


def _table(file: File, kind: str, rows: list[Any], keys: Collection[str]) -> Table:
    with file.reading("JSON file"):
        fields, absent = _fields(file, rows), [None] * len(rows)
        table = named_table(
            file.name, ((key, fields.get(key, absent)) for key in keys or fields), 1
        )
    table.notes.insert(0, kind)
    return table
