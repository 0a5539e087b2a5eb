"""The corrected table: the user's table, with each row's best label beside the given one."""

import json
import os
import shlex
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import counted, import_extra
from torch_slide._core.output import Cells, csv_bytes, inert, unique_names
from torch_slide.data.columns import column_names
from torch_slide.data.featurizers import TableFeaturizer
from torch_slide.data.training import TrainingData
from torch_slide.data.votes import vote_columns
from torch_slide.io.cells import TEXT
from torch_slide.io.rows import Table
from torch_slide.model.outputs import CORRECTED_TABLE
from torch_slide.review.findings import Findings


def check_corrected(path: str, *others: str | None) -> None:
    """Refuse, before any work is done, a file that cannot be written."""
    CORRECTED_TABLE.check(path, *others)
    if _suffix(path) == ".parquet":
        import_extra("pyarrow", "tables", "writing Parquet")


def write_corrected(path: str, findings: Findings) -> str:
    """Write every row of the data, also those that the audit left out. Returns a note."""
    data, given, best = findings.data, findings.given, findings.best
    before, after, old_labels = _own_columns(findings, os.path.dirname(path))
    no_class = [row for row, answer in findings.answers.items() if answer is None]
    found = {"best_label": findings.written(best), "confidence": findings.confidence.round(4)}
    if no_class:
        found["confidence"][no_class] = np.nan
        found["no_class"] = marks = np.full(len(best), None)
        marks[findings.off_topic], marks[no_class] = "likely", "checked"
    added = unique_names(
        ((name, _spread(cells, data)) for name, cells in found.items()), before | after, "2"
    )
    columns, write = before | added | after, _TYPED_FORMATS.get(_suffix(path))
    CORRECTED_TABLE.write(path, write(columns) if write else _csv(columns, data.train.rows))

    changed = ((best != given) & (given >= 0) & (best >= 0)).reshape(len(given), -1).any(1)
    note = f"Wrote {path}, with {counted(int(changed.sum()), 'label')} changed"
    if filled := int(((given < 0) & (best >= 0)).sum()):
        note += f" and {filled:,} filled in"
    if old_labels is None:
        return note
    label, *unused = added
    drops = (word for name in (*old_labels, *unused) for word in ("--drop", name))
    return f"{note}; to train on it, give fit {shlex.join(['--label', label, *drops])}"


def _spread(cells: NDArray[Any], data: TrainingData) -> NDArray[Any]:
    """The training rows' cells among all rows of the source."""
    spread = np.full(len(data.source.lines), np.nan if cells.dtype.kind == "f" else None)
    spread[data.positions] = cells
    return spread


def _own_columns(findings: Findings, folder: str) -> tuple[Cells, Cells, list[str] | None]:
    """The columns up to the given labels, the rest, and the names of those labels' columns.

    Arrays, LIBSVM files and images without a path are no tables. Their features are left out, and
    the names are None.
    """
    source, featurizer = findings.data.source, findings.data.featurizer
    votes = vote_columns(source)
    apart = {} if source.labels is None or votes else {"given": source.labels}
    if source.is_sparse or not _is_table(source):
        found = [("line", source.lines), *source.identifiers.items(), *apart.items()]
        return unique_names(found, ()), {}, None
    assert isinstance(featurizer, TableFeaturizer)
    names, cells = column_names(source), list(source.columns)
    if source.folder is not None:  # the paths in a table start from the table's own folder
        start = os.path.relpath(source.folder, folder or os.curdir).replace(os.sep, "/")
        cells[0] = np.strings.add(start + "/", cells[0])
    places = votes or [names.index(name) for name in featurizer.label_names]
    end = max(places, default=len(names) - 1) + 1
    named = [name if source.header else f"column {name}" for name in names]
    columns = list(zip(named, cells, strict=True))
    apart = unique_names(apart.items(), named, "2")
    return dict(columns[:end]) | apart, dict(columns[end:]), [*(named[p] for p in places), *apart]


def _is_table(source: Table) -> bool:
    """Whether it has names or came from a file of text, and holds no images themselves."""
    return bool(source.in_file or source.header) and all(c.dtype != object for c in source.columns)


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


def _csv(columns: Cells, rows: Table) -> bytes:
    def cell(value: Any) -> Any:
        return json.dumps(value) if isinstance(value, list) else value

    flat = {name: np.array(list(map(cell, _values(c))), object) for name, c in columns.items()}
    if altered := sum(inert(cell) != cell for cells in flat.values() for cell in cells):
        rows.warnings.append(
            f"the corrected table escaped {counted(altered, 'cell')} that a spreadsheet would take "
            "for a formula or a control character; to keep all text as it is, write a .jsonl file"
        )
    return csv_bytes(flat)


def _json_lines(columns: Cells) -> bytes:
    records = zip(*map(_typed, columns.values()), strict=True)
    lines = (json.dumps(dict(zip(columns, record, strict=True))) + "\n" for record in records)
    return "".join(lines).encode()


def _parquet(columns: Cells) -> bytes:
    import pyarrow
    from pyarrow import parquet

    table = pyarrow.table({name: _typed(cells) for name, cells in columns.items()})
    parquet.write_table(table, stream := pyarrow.BufferOutputStream())
    return stream.getvalue().to_pybytes()


def _suffix(path: str) -> str:
    return os.path.splitext(path)[1].lower()


_TYPED_FORMATS = {".jsonl": _json_lines, ".parquet": _parquet}
