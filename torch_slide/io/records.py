"""JSON Lines and JSON arrays of objects, through the `json` module."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from torch_slide.io import limits
from torch_slide.io.files import File
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.rows import Table, flattened, in_blocks, line_cells, named_table

# Blank lines, comments and Markdown's fences.
_NO_DATA = re.compile(r"(?m)^[ \t]*+(?:#|//|```|$).*")
_JSON_START = re.compile(r"""\s*+(?:\[?\s*+\{\s*+(?:["'}]|$)|\[\s*+[\[\]])""")
_REMEDY = 'save it as JSON Lines or an array, one object a row; in pandas, orient="records"'


class _Number(str):
    """A number as it was written, so that the labels 1.1 and 1.10 differ, as in a CSV file."""


def looks_like_json(file: File, skip: int) -> bool:
    """Whether the file starts like JSON of any layout."""
    return bool(_JSON_START.match(_body(file.start(), skip)))


def read_json(file: File, options: ReadOptions, hints: Hints) -> Iterator[Table]:
    """One object a line, which is read in blocks, or one document that holds an array of them."""

    has_commas = options.decimal == ","

    def pack(row: dict[str, Any]) -> dict[str, Any]:
        """A list of numbers is packed at once: as strings it takes eight times the room."""
        for key, value in row.items():
            if type(value) is list and value and type(value[0]) is not str:
                with suppress(ValueError, TypeError):
                    row[key] = np.array(value, dtype=np.float64)
            elif type(value) is float:
                row[key] = str(value).replace(".", ",")
        return row

    numbers: Any = {"parse_int": _Number, "parse_float": float if has_commas else _Number}
    plain = json.JSONDecoder(strict=False, **numbers)
    packing = json.JSONDecoder(object_hook=pack, strict=False, **numbers)

    def statements() -> Iterator[tuple[int, str]]:
        return (row for row in file.numbered(options.skip) if not _NO_DATA.match(row[1]))

    def decode(text: str, line: int) -> Any:
        return _decoded(file, packing if has_commas or "[" in text else plain, text, line)

    def blocks(decode: Callable[[str, int], Any]) -> Iterator[tuple[Any, list[Any]]]:
        for block in in_blocks(statements(), line_cells, hints.block_cells):
            rows = {line: decode(text, line) for line, text in block}
            if lone := [line for line, row in rows.items() if not isinstance(row, dict)]:
                raise file.error(f"is not one JSON object; {_REMEDY}", lone[0])
            yield np.fromiter(rows, np.int64), list(rows.values())

    is_array = _body(file.start(), options.skip).lstrip().startswith("[")
    first = [] if is_array else [text for _, text in islice(statements(), 2)]
    if len(first) < 2 or not first[0].endswith("}"):
        text = _body(file.text(), options.skip)
        # An object takes the room of eight cells, even an empty one.
        file.check_real_size((text.count(",") + 8 * text.count("{")) * limits.CELL_BYTES)
        rows = _rows_of(file, decode(text, options.skip + 1), hints)
        yield _table(file, "JSON", rows, {})
        return
    # A first pass, so that every block of rows to predict has every column.
    known: dict[str, None] = {}
    if hints.in_blocks and file.size > hints.block_cells:
        for _, rows in blocks(partial(_decoded, file, json.JSONDecoder(strict=False))):
            known |= dict.fromkeys(key for key, _ in _fields(file, rows))
    for lines, rows in blocks(decode):
        yield replace(_table(file, "JSON Lines", rows, known), lines=lines, in_file=True)


def _body(text: str, skip: int) -> str:
    """The text after `skip` lines, with its comments blanked."""
    return _NO_DATA.sub("", "".join(text.split("\n", skip)[skip:]))


def _decoded(file: File, decoder: json.JSONDecoder, text: str, line: int) -> Any:
    try:
        return decoder.decode(text)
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


def _fields(file: File, rows: list[Any]) -> Iterator[tuple[str, Any]]:
    for count, field in enumerate(flattened("", rows) if rows else (), 1):
        file.check_real_size(count * len(rows) * limits.CELL_BYTES)
        yield field


def _table(file: File, kind: str, rows: list[Any], known: dict[str, None]) -> Table:
    with file.reading("JSON file"):
        fields = {key: [None] * len(rows) for key in known} | dict(_fields(file, rows))
        table = named_table(file.name, fields.items(), 1)
    table.notes.insert(0, kind)
    return table
