"""The audit's rows with what they hold, for a CSV file and for a terminal."""

import io
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from torch_slide.cli._output import write_csv
from torch_slide.cli._streams import printable
from torch_slide.data._columns import Column
from torch_slide.data._encoders import TableEncoder, is_text
from torch_slide.data._pretrained import ImageColumn
from torch_slide.data._training import TrainingData
from torch_slide.data.fingerprints import fingerprints
from torch_slide.io.cells import TEXT
from torch_slide.io.rows import Matrix
from torch_slide.review.findings import Findings

# Of more features than this, as of an embedding spread over columns, only the first few are shown.
_MOST_FEATURES, _FIRST_FEATURES = 50, 5
# On a terminal: the pairs of classes, and the least room for the text of a row.
_PAIRS, _LEAST_ROOM = 5, 20
# A cell of a spreadsheet holds 32,767 characters.
_LONGEST_IN_A_SHEET = 30_000


def sheet_columns(
    findings: Findings, rows: NDArray[np.intp], longest: int = _LONGEST_IN_A_SHEET
) -> dict[str, NDArray[Any]]:
    """The sheet of checks for these rows, as `read_checked` takes it back."""
    first = findings.verdicts(rows) | {"checked": np.full(len(rows), "")}
    last = {"fingerprint": np.array(fingerprints(findings.data, rows.tolist()))}
    return first | contents(findings.data, rows, first | last, longest) | last


def contents(
    data: TrainingData,
    suspects: NDArray[np.intp],
    taken: Collection[str],
    longest: int | None = None,
) -> dict[str, NDArray[Any]]:
    """What tells the rows apart, as the file has it: images and identifiers, text, features.

    No column gets one of the `taken` names, and a cell is cut after its `longest` characters.
    """
    rows, encoder = data.train.rows, data.encoder
    found = [(name, cells[suspects]) for name, cells in rows.identifiers.items()]
    if isinstance(rows, Matrix):
        found.append(("features", _pairs(rows.X[suspects])))
    else:
        assert isinstance(encoder, TableEncoder)
        prefix = "" if encoder.has_header else "column "
        columns = dict(zip(encoder.names, rows.columns, strict=True))
        shown = (name for name in _telling_columns(encoder) if columns[name].ndim == 1)
        found += [(prefix + name, columns[name][suspects]) for name in shown]
    return unique_names(((name, _as_text(cells, longest)) for name, cells in found), taken)


def text_columns(data: TrainingData) -> set[str]:
    """Those of the `contents` that are prose."""
    if not isinstance(encoder := data.encoder, TableEncoder):
        return set()
    prefix = "" if encoder.has_header else "column "
    return {prefix + column.name for column in encoder.columns if is_text(column)}


def unique_names(
    columns: Iterable[tuple[str, NDArray[Any]]], taken: Collection[str], suffix: str = " (data)"
) -> dict[str, NDArray[Any]]:
    """The columns, with the `suffix` on each name that is `taken` or repeated."""
    named: dict[str, NDArray[Any]] = {}
    for name, cells in columns:
        while name in taken or name in named:
            name += suffix
        named[name] = cells
    return named


def csv_bytes(columns: Mapping[str, NDArray[Any]]) -> bytes:
    """A CSV file. Excel takes one for UTF-8 only by its byte-order mark, which ASCII can spare."""
    write_csv(columns, text := io.StringIO())
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    return text.getvalue().encode(encoding, "backslashreplace")


def _as_text(cells: NDArray[Any], longest: int | None) -> NDArray[Any]:
    texts = cells.astype(TEXT)
    if cells.dtype.kind == "f":
        return np.where(np.isnan(cells), "", texts)
    if longest is None:
        return texts
    return np.array([t[:longest] + "..." * (len(t) > longest) for t in texts.tolist()], dtype=TEXT)


def _telling_columns(encoder: TableEncoder) -> list[str]:
    used = {column.name for column in encoder.columns}
    unused = [name for name in encoder.names if name not in used | set(encoder.label_names)]
    images = [column.name for column in encoder.columns if isinstance(column, ImageColumn)]
    plain = [column.name for column in encoder.columns if isinstance(column, Column)]
    if len(plain) > _MOST_FEATURES:
        plain = plain[:_FIRST_FEATURES]
    texts = [column.name for column in encoder.columns if is_text(column)]
    return [*images, *unused[:_MOST_FEATURES], *texts, *plain]


def _pairs(X: Any) -> NDArray[Any]:
    """The start of each sparse row, as LIBSVM writes it."""
    texts = []
    for start, end in zip(X.indptr[:-1], X.indptr[1:], strict=True):
        shown = range(start, min(end, start + _MOST_FEATURES))
        pairs = " ".join(f"{X.indices[entry]}:{X.data[entry]:g}" for entry in shown)
        texts.append(pairs + " ..." * bool(end > shown.stop))
    return np.array(texts, dtype=TEXT)


def show_table(
    verdicts: Mapping[str, NDArray[Any]],
    cells: Mapping[str, NDArray[Any]],
    confused: list[tuple[Any, Any, int]],
) -> None:
    """Print the suspects with as many of their `cells` as fit, and the `confused` classes."""
    console = Console(highlight=False)
    shown = {name: [printable(str(cell)) for cell in column] for name, column in verdicts.items()}
    shown["score"] = [f"{score:.2f}" for score in verdicts["score"]]
    widths = {name: min(_width(name, shown[name]), console.width // 5) for name in shown}
    for name, column in cells.items():
        room = console.width - sum(widths.values()) - 2 * len(widths)
        texts = [printable(" ".join(text.split())) for text in column.tolist()]
        width = _width(name, texts)
        if room >= min(width, _LEAST_ROOM) or len(shown) == len(verdicts):
            shown[name], widths[name] = texts, max(1, min(width, room))
    console.print(_grid(shown, widths))
    if confused:
        pairs = zip(*confused[:_PAIRS], strict=True)
        names = "most confused: given", "suggested", "rows"
        shown = {n: [printable(str(c)) for c in p] for n, p in zip(names, pairs, strict=True)}
        console.print()
        console.print(_grid(shown, {}))


def _width(name: str, texts: list[str]) -> int:
    return max(map(cell_len, [printable(name), *texts]))


def _grid(columns: Mapping[str, list[str]], widths: Mapping[str, int]) -> Grid:
    """`Text` keeps brackets in the data from being read as rich's markup."""
    grid = Grid(box=None, pad_edge=False)
    for name in columns:
        grid.add_column(Text(printable(name)), max_width=widths.get(name), no_wrap=True)
    for row in zip(*columns.values(), strict=True):
        grid.add_row(*map(Text, row))
    return grid
