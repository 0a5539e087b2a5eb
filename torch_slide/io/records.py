"""JSON Lines and JSON arrays of objects, through the `json` module."""

import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any

import numpy as np

from torch_slide.io import limits
from torch_slide.io.cells import name_key
from torch_slide.io.files import File
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.rows import Table, flattened, in_blocks, line_cells, named_table

# Blank lines, comments and Markdown's fences.
_NO_DATA = re.compile(r"(?m)^[ \t]*+(?:#|//|```|$).*")
_JSON_START = re.compile(r"""\s*+(?:\[?\s*+\{\s*+(?:["'}]|$)|\[\s*+[\[\]])""")
_FINAL_ZERO = re.compile(r":\s*+-?[0-9]++\.[0-9]{2,}+(?<=0)")
_REMEDY = 'save it as JSON Lines or an array, one object a row; in pandas, orient="records"'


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
