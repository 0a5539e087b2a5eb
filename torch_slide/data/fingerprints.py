"""A short code for what a row holds, by which a sheet of checks knows the row again."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide.data._encoders import TableEncoder
from torch_slide.data._images import image_paths
from torch_slide.data._pretrained import ImageColumn
from torch_slide.data.training import TrainingData
from torch_slide.data.votes import vote_columns
from torch_slide.io.cells import NO_LABEL, TEXT, quantity
from torch_slide.io.rows import Matrix

# Among a million rows, a row of other data finds its code by chance once in 300 million times.
_BYTES = 6


def fingerprints(data: TrainingData, rows: Sequence[int]) -> list[str]:
    """The codes of these training rows.

    They leave out labels and votes, which the user may correct, and depend on no other option.
    Users keep their sheets, so a row must keep its code from one release to the next.
    """
    digests = [hashlib.blake2b(digest_size=_BYTES) for _ in rows]
    for column in _contents(data, np.asarray(rows, dtype=np.intp)):
        for digest, cell in zip(digests, column, strict=True):
            digest.update(cell)
    # The letter keeps a spreadsheet from reading a number.
    return ["r" + digest.hexdigest() for digest in digests]


def _contents(data: TrainingData, rows: NDArray[np.intp]) -> Iterator[list[bytes]]:
    """Column by column, the cells of the rows."""
    source, encoder = data.train.rows, data.encoder
    if isinstance(source, Matrix):
        X = source.X[rows].sorted_indices()
        for entries in X.indices, X.data:
            yield [_numbers(row) for row in np.split(entries, X.indptr[1:-1])][: len(rows)]
        return
    assert isinstance(encoder, TableEncoder)
    labels = {*encoder.label_names, *(encoder.names[place] for place in vote_columns(source))}
    images = {column.name for column in encoder.columns if isinstance(column, ImageColumn)}
    for name, cells in zip(encoder.names, source.columns, strict=True):
        if name in labels:
            continue
        if name in images:
            yield list(map(_image, image_paths(source, cells[rows])))
        elif cells.dtype.kind in "fiu":
            yield [_numbers(cell) for cell in cells[rows]]
        else:
            yield [_text(cell) for cell in cells[rows].astype(TEXT).tolist()]


def _image(path: str) -> bytes:
    """Its name and content, but not its folder, which may be its label."""
    with open(path, "rb") as file:
        return _text(os.path.basename(path)) + hashlib.file_digest(file, "sha256").digest()


def _text(cell: str) -> bytes:
    """The same for a cell before and after a spreadsheet has saved it: 1.50 and 1,5 are equal."""
    if cell.lower() in NO_LABEL:
        return _numbers(np.nan)
    if (number := quantity(cell, ".") or quantity(cell, ",")) is not None:
        return _numbers(number[0])
    return " ".join(cell.casefold().split()).encode(errors="backslashreplace") + b"\0"


def _numbers(values: Any) -> bytes:
    """In single precision, since programs differ in the last digits that they write."""
    with np.errstate(over="ignore"):
        single = np.asarray(values, dtype=np.float64).astype(np.float32)
    return (np.nan_to_num(single, nan=np.inf, posinf=np.inf) + 0).astype("<f4").tobytes()
