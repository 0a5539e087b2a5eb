"""`audit --corrected`: the user's table, with each row's best label beside the given one."""

import json
import os
import shlex
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.files import write_atomically
from torch_slide._core.messages import counted, import_extra
from torch_slide.cli._output import inert
from torch_slide.data._encoders import TableEncoder
from torch_slide.data._names import column_names
from torch_slide.data.votes import vote_columns
from torch_slide.io.cells import TEXT
from torch_slide.io.rows import Rows, Table
from torch_slide.review.findings import Findings
from torch_slide.review.suspects import csv_bytes, unique_names

Columns = dict[str, NDArray[Any]]


def check_corrected(path: str) -> None:
    """Refuse, before any work is done, a kind of file that cannot be written."""
    if _suffix(path) not in _FORMATS:
        raise ValueError(f"--corrected {path}: the name must end in .csv, .jsonl or .parquet")
    if _suffix(path) == ".parquet":
        import_extra("pyarrow", "tables", "writing Parquet")


def write_corrected(path: str, source: Rows, findings: Findings) -> str:
    """Write every row of `source`, also those that the audit left out. Returns a note."""
    before, after, given = _own_columns(source, findings, os.path.dirname(path))
    rows = findings.data.train.rows
    audited = np.isin(source.lines, rows.lines)
    labels, confidence = np.full(len(audited), None), np.full(len(audited), np.nan)
    labels[audited] = findings.written(findings.best)
    confidence[audited] = findings.confidence.round(4)
    added = unique_names([("best_label", labels), ("confidence", confidence)], before | after, "2")
    columns = before | added | after
    write_atomically(path, _FORMATS[_suffix(path)](columns, rows))

    y = findings.data.train.y
    changed = ((findings.best != y) & (y >= 0)).reshape(len(y), -1).any(1)
    note = f"Wrote {path}, with {counted(int(changed.sum()), 'label')} changed"
    if given is None:
        return note
    label, unused = added
    options = ["--label", label, *(word for name in (*given, unused) for word in ("--drop", name))]
    return f"{note}; to train on it, give fit {shlex.join(options)}"


def _own_columns(
    source: Rows, findings: Findings, folder: str
) -> tuple[Columns, Columns, list[str] | None]:
    """The columns up to the given labels, the rest, and the names of those labels' columns.

    Arrays and LIBSVM files are no tables. Their features are left out, and the names are None.
    """
    encoder = findings.data.encoder
    votes = vote_columns(source)
    apart = {} if source.labels is None or votes else {"given": source.labels}
    if not isinstance(source, Table) or not (source.in_file or source.header):
        found = [("line", source.lines), *source.identifiers.items(), *apart.items()]
        return unique_names(found, ()), {}, None
    assert isinstance(encoder, TableEncoder)
    names, cells = column_names(source), list(source.columns)
    if source.folder is not None:  # the paths in a table start from the table's own folder
        start = os.path.relpath(source.folder, folder or os.curdir).replace(os.sep, "/")
        cells[0] = np.strings.add(start + "/", cells[0])
    places = votes or [names.index(name) for name in encoder.label_names]
    end = max(places, default=len(names) - 1) + 1
    named = [name if source.header else f"column {name}" for name in names]
    columns = list(zip(named, cells, strict=True))
    apart = unique_names(apart.items(), named, "2")
    return dict(columns[:end]) | apart, dict(columns[end:]), [*(named[p] for p in places), *apart]


def _values(cells: NDArray[Any]) -> list[Any]:
    """As Python's own types, with None for a missing number. An embedding is a list."""
    cells = np.asarray(cells)
    if cells.dtype.kind == "f":  # by way of text, or 0.1 in single precision would grow digits
        cells = np.where(np.isnan(cells), None, cells.astype(TEXT).astype(np.float64))  # type: ignore[call-overload]
    return cells.tolist()


def _typed(cells: NDArray[Any]) -> list[Any]:
    """The readers give text. A column of it becomes numbers if each reads back to the letter."""
    values = [None if value == "" else value for value in _values(cells)]
    if cells.dtype == TEXT:
        with suppress(ValueError):
            return [value and _number(value) for value in values]
    return values


def _number(text: str) -> float:
    number = int(text) if text.lstrip("-").isdecimal() else float(text)
    if str(number) != text or not abs(number) < 2**53:
        raise ValueError(text)
    return number


def _csv(columns: Columns, rows: Rows) -> bytes:
    def cell(value: Any) -> Any:
        return json.dumps(value) if isinstance(value, list) else value

    flat = {name: np.array(list(map(cell, _values(c))), object) for name, c in columns.items()}
    if altered := sum(inert(cell) != cell for cells in flat.values() for cell in cells):
        rows.warnings.append(
            f"--corrected escaped {counted(altered, 'cell')} that a spreadsheet would take for a "
            "formula or a control character; to keep all text as it is, name a .jsonl file"
        )
    return csv_bytes(flat)


def _json_lines(columns: Columns, _: Rows) -> bytes:
    records = zip(*map(_typed, columns.values()), strict=True)
    lines = (json.dumps(dict(zip(columns, record, strict=True))) + "\n" for record in records)
    return "".join(lines).encode()


def _parquet(columns: Columns, _: Rows) -> bytes:
    import pyarrow
    from pyarrow import parquet

    table = pyarrow.table({name: _typed(cells) for name, cells in columns.items()})
    parquet.write_table(table, stream := pyarrow.BufferOutputStream())
    return stream.getvalue().to_pybytes()


def _suffix(path: str) -> str:
    return os.path.splitext(path)[1].lower() or ".csv"


_FORMATS: dict[str, Callable[[Columns, Rows], bytes]] = {
    ".csv": _csv,
    ".jsonl": _json_lines,
    ".parquet": _parquet,
}
