"""JSON Lines: one object a line, whose keys are the columns."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from torch_slide._core.messages import file_error
from torch_slide.io import limits
from torch_slide.io.layout import Hints
from torch_slide.io.options import ReadOptions
from torch_slide.io.rows import Table, in_blocks, line_cells
from torch_slide.io.text import TextFile
from torch_slide.io.values import as_column, cell_text

_REMEDY = 'save it as JSON Lines, one object a line; in pandas, orient="records", lines=True'


class _Number(str):
    """A number as it was written, which its type tells from a string in quotes."""


def looks_like_json(file: TextFile, skip: int) -> bool:
    """Whether the file starts like JSON of any layout."""
    start = " ".join(text[:200] for _, text in islice(_statements(file, skip), 3))
    return bool(re.match(r'\[?\s*\{\s*(?:"|\}|$)|\{\'|\[\s*\[', start))


def parse_json_lines(file: TextFile, options: ReadOptions, hints: Hints) -> Iterator[Table]:
    """A key that a row lacks is a missing cell. The keys of an inner object are `outer.inner`."""
    keys: dict[str, None] = {}
    # A first pass, so that every block of rows to predict has every column.
    for number, text in _statements(file, options.skip) if hints.every_row else ():
        keys |= dict.fromkeys(key for key, _ in _flatten(_parse(file, number, text), ""))
    is_alone = len(list(islice(_statements(file, options.skip), 2))) == 1
    for block in in_blocks(_statements(file, options.skip), line_cells, hints.block_cells):
        columns: dict[str, list[Any]] = {key: [] for key in keys}
        lines: list[int] = []
        for number, text in block:
            row = _parse(file, number, text, options.decimal)
            for key, value in _flatten(row, ""):
                cells = columns.setdefault(key, [])
                cells += [None] * (len(lines) - len(cells))
                cells[len(lines) :] = [_cell(value)]
            lines.append(number)
            file.stored.check_real_size(len(lines) * len(columns) * limits.CELL_BYTES)
        # Only a model can tell one row of embeddings from whole columns.
        is_row = hints.every_row and not (hints.only_text and list in map(type, row.values()))
        if is_alone and not is_row and all(isinstance(each, dict | list) for each in row.values()):
            raise file_error(file.name, None, f"is one JSON object of whole columns; {_REMEDY}")
        yield Table(
            name=file.name,
            lines=np.array(lines, dtype=np.int64),
            notes=["JSON Lines"],
            columns=[as_column(c + [None] * (len(lines) - len(c))) for c in columns.values()],
            header=list(map(cell_text, columns)),
        )


def _statements(file: TextFile, skip: int) -> Iterator[tuple[int, str]]:
    """The numbered lines, but for blank ones, comments and Markdown's fences."""
    return (row for row in file.numbered(skip) if not re.match("#|//|```|$", row[1]))


def _parse(file: TextFile, number: int, text: str, decimal: str | None = None) -> dict[str, Any]:
    try:
        # Numbers stay as written, as in a CSV file, so that the labels 1.1 and 1.10 differ.
        fraction = float if decimal == "," else _Number
        row = json.loads(text, parse_float=fraction, parse_int=_Number, strict=False)
        if isinstance(row, dict):
            return row
        fault = "a lone value"
    except (ValueError, RecursionError) as error:
        fault = getattr(error, "msg", "nested too deeply").removesuffix(" at").lower()
    if text.startswith("["):
        raise file_error(file.name, number, f"is a JSON array; {_REMEDY}")
    cause = f"is not one JSON object ({fault}); correct it, copy the file again if it is cut short"
    raise file_error(file.name, number, f"{cause}, or {_REMEDY}")


def _flatten(row: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in row.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _cell(value: Any) -> Any:
    """A list of numbers is packed at once: as strings it takes eight times the room."""
    if isinstance(value, list) and str not in map(type, value[:1]):
        with suppress(ValueError, TypeError):
            return np.array(value, dtype=np.float64)
    return str(value).replace(".", ",") if isinstance(value, float) else value
