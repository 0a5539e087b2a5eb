"""Which reader a file needs, by its content, and the checks that all rows get once read."""

import os
import re
from collections.abc import Iterable, Iterator

import numpy as np

from torch_slide._core.messages import OptionError, counted, file_error, listing, option, quote
from torch_slide.io import limits
from torch_slide.io.annotations import unpack_annotations
from torch_slide.io.arff import looks_like_arff, read_arff
from torch_slide.io.arrays import load_arrays, read_arrays
from torch_slide.io.cells import TEXT, are_serial_dates, decimal_marks, may_have_decimal_comma
from torch_slide.io.delimited import has_columns, read_csv, read_sentences
from torch_slide.io.files import File
from torch_slide.io.frames import looks_like_json, read_json, read_parquet
from torch_slide.io.layout import HEAD_ROWS
from torch_slide.io.libsvm import libsvm_blocks, looks_like_libsvm
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.rows import Table
from torch_slide.io.workbook import read_workbook

ARRAYS, CSV, MEMORY, TEXTS = "a file of arrays", "a CSV file", "data in memory", "a folder of texts"
# The options that each kind of source takes, besides `labels`.
_OPTIONS = {
    CSV: ("encoding", "skip", "header", "decimal", "separator"),
    "a workbook": ("skip", "header", "decimal", "sheet"),
    "a Parquet file": ("decimal",),
    "JSON": ("encoding", "skip", "decimal"),
    "an ARFF file": ("encoding", "skip"),
    "a LIBSVM file": ("encoding", "skip", "index_base"),
    "lines of text": ("encoding", "skip", "header"),
    ARRAYS: ("features",),
    MEMORY: ("decimal",),
    TEXTS: ("encoding",),
}
# Formats that are not read, by their first bytes, so that the error can name them.
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or encrypted Excel workbook",
    rb"%PDF-": "a PDF file",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"\x89HDF": "an HDF5 file",
    rb"ARROW1\0": "a Feather file",
    rb"\x80[\x02-\x05]": "a pickle, never opened",
    rb"(?s).{257}ustar": "a tar archive",
    rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:!doctype|html|\?xml)": "HTML or XML",
}
_SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".safetensors", ".parquet", ".xlsx", ".jsonl", ".arff")


def read_file(file: File, options: ReadOptions, hints: Hints) -> Iterator[Table]:
    """The blocks of rows; or, unless they are to be predicted, the splits of a file of arrays."""
    return checked(file.name, *_read(file, options, hints), options, hints)


def check_is_text(file: File) -> None:
    """Refuse a file of another format, or of bytes that are no text in its encoding."""
    for signature, kind in _FOREIGN.items():
        if re.match(signature, file.head):
            raise file.error(f"is {kind}; save the data as a CSV file")
    start = file.start()[:4096]
    # Fixed-width exports pad with runs of NUL, but UTF-16 has one beside each Latin letter.
    odd = len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) + start.count("\0") / 40
    if odd > len(start) / 50 or len(re.findall(r"[^\0]\0(?=[^\0]\0)", start)) > len(start) / 8:
        raise file.error(
            "holds binary data of a kind that torch-slide does not read; if it is text, name its "
            f"encoding, as in {option('encoding', 'utf-16-le')}",
            1,
        )


def _read(file: File, options: ReadOptions, hints: Hints) -> tuple[str, Iterable[Table]]:
    if not file.size:
        raise file.error("is empty, and so has no rows")
    if (arrays := load_arrays(file)) is not None:
        return ARRAYS, read_arrays(file.name, arrays, options, hints)
    if options.features is not None:
        cause = f"is not a file of arrays, so {option('features')} does not apply"
        raise OptionError(f"{file.name}: {cause}")
    if re.match(rb"PAR1(?:[\x15\0]|\Z)", file.head):
        return "a Parquet file", read_parquet(file, hints)
    if members := file.zip_members():
        if not any(name.endswith("workbook.xml") for name in members):
            raise file.error(
                f"is a ZIP archive of {listing(map(quote, members), 3)}, not an xlsx workbook or "
                "a file of arrays; unpack it, or save it as xlsx or CSV"
            )
        return "a workbook", read_workbook(file, options, hints)
    check_is_text(file)
    if looks_like_json(file, options.skip):
        return "JSON", read_json(file, options, hints)
    if looks_like_arff(file, options.skip):
        return "an ARFF file", read_arff(file, options.skip)
    if options.separator is None and looks_like_libsvm(file, options.skip):
        return "a LIBSVM file", libsvm_blocks(file, options.skip, hints)
    suffix = os.path.splitext(file.name)[1].lower()
    if suffix in _SUFFIXES and not has_columns(file, options.skip):
        cause = f"is not the {suffix} file that its name says, or is cut short"
        raise file.error(f"{cause}; copy or save it again")
    if options.separator is None and (sentences := read_sentences(file, options, hints)):
        return "lines of text", sentences
    return CSV, read_csv(file, options, hints)


def checked(
    name: str, kind: str, blocks: Iterable[Table], options: ReadOptions, hints: Hints
) -> Iterator[Table]:
    """The blocks, within the limits and with the options that this `kind` of source takes."""
    taken = _OPTIONS.get(kind, ())
    ignored, rows, first = options.ignored(kind, taken), None, None
    for rows in blocks:
        rows.warnings[:0], ignored = ignored, []
        if not rows.columns or (not len(rows.lines) and not (kind == MEMORY and hints.every_row)):
            raise rows.error(None, "has no rows")
        if "index_base" in taken:
            rows.index_base = options.index_base
        if not rows.is_sparse and sum(c[0:1].size for c in rows.columns) > limits.MAX_COLUMNS:
            raise rows.error(None, f"has more columns than the limit, {limits.MAX_COLUMNS:,}")
        rows = unpack_annotations(rows, hints)
        rows.classes = hints.labels
        if not hints.every_row:
            _mark_serial_dates(rows)
        elif kind != MEMORY:
            _warn_of_empty_rows(rows)
        if "decimal" in taken:
            first = first or _with_decimal(rows, options.decimal, kind == CSV)
            rows.decimal, rows.strict_decimal = first.decimal, first.strict_decimal
        yield rows
    if rows is None:
        raise file_error(name, None, "has no rows")


def _with_decimal(table: Table, given: str | None, is_all_text: bool) -> Table:
    """Settle the mark by which a column that holds only numbers like 1.234 or 1,234 is read."""
    texts = [cells for cells in table.columns[:HEAD_ROWS] if cells.dtype == TEXT]
    sample = {cell for cells in texts for cell in cells[:HEAD_ROWS].tolist()}
    if given:
        table.decimal, table.strict_decimal = given, True
    elif table.decimal != "." or any(map(may_have_decimal_comma, sample)):
        marks = decimal_marks(sample)
        if marks == {"."} or (marks == {","} and is_all_text):  # typed numbers have a point anyway
            table.decimal = marks.pop()
        elif marks or any(re.fullmatch(r"\W*[0-9]+,[0-9,]+\D*", cell) for cell in sample):
            table.decimal = None
    if table.decimal == ",":
        table.notes.append("numbers have decimal commas")
    return table


def _mark_serial_dates(table: Table) -> None:
    """Dates are no features, however they were saved: later rows lie beyond all of them."""
    for place, name in enumerate(table.header or ()):
        if are_serial_dates(name, table.columns[place]):
            remedy = f"name them with {option('numeric')} to use them"
            table.unused.setdefault(place, f"dates or times as numbers; {remedy}")


def _warn_of_empty_rows(table: Table) -> None:
    empty = np.ones(len(table.lines), dtype=bool)
    for cells in table.columns:
        if cells.ndim > 1 or cells.dtype == object:
            return
        empty &= cells == "" if cells.dtype == TEXT else np.isnan(cells)
        if not empty.any():
            return
    table.warnings.append(
        f"predicted {counted(int(empty.sum()), 'empty row')} from missing values alone, to keep "
        f"later rows in their places: {table.unit} {listing(table.lines[empty])}"
    )
