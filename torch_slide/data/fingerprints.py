"""A short code for what a row holds, by which a sheet of checks knows the row again."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from torch_slide.data.featurizers import TableFeaturizer
from torch_slide.data.pretrained import ImageColumn, image_paths
from torch_slide.data.training import TrainingData
from torch_slide.data.votes import vote_columns
from torch_slide.io.cells import NO_LABEL, TEXT, any_quantity

# Among a million rows, a row of other data finds its code by chance once in 300 million times.
_BYTES = 6
# Rows that are read at once.
_BLOCK = 4096

# A review asks for the same rows in every round, and an image's code takes reading its file.
_known = WeakKeyDictionary[TrainingData, dict[int, str]]()


def fingerprints(data: TrainingData, rows: Sequence[int]) -> list[str]:
    """The codes of these training rows.

    They leave out labels and votes, which the user may correct, and depend on no other option.
    Users keep their sheets, so a row must keep its code from one release to the next.
    """
    codes = _known.setdefault(data, {})
    new = [row for row in dict.fromkeys(rows) if row not in codes]
    for start in range(0, len(new), _BLOCK):
        block = new[start : start + _BLOCK]
        for row, *cells in zip(block, *_contents(data, np.array(block)), strict=True):
            # The letter keeps a spreadsheet from reading a number.
            codes[row] = "r" + hashlib.blake2b(b"".join(cells), digest_size=_BYTES).hexdigest()
    return [codes[row] for row in rows]


def _contents(data: TrainingData, rows: NDArray[np.intp]) -> Iterator[list[bytes]]:
    """Column by column, the cells of the rows."""
    source, featurizer = data.train.rows, data.featurizer
    if source.is_sparse:
        X = source.X[rows].sorted_indices()
        for entries in X.indices, X.data:
            yield [row.tobytes() for row in np.split(_singles(entries), X.indptr[1:-1])]
        return
    assert isinstance(featurizer, TableFeaturizer)
    labels = {*featurizer.label_names, *(featurizer.names[place] for place in vote_columns(source))}
    images = {column.name for column in featurizer.columns if isinstance(column, ImageColumn)}
    for name, cells in zip(featurizer.names, source.columns, strict=True):
        if name in labels:
            continue
        if name in images or cells.dtype == object:
            yield list(map(_image, image_paths(source, cells[rows])))
        elif cells.dtype.kind in "fiu":
            yield [row.tobytes() for row in _singles(cells[rows]).reshape(len(rows), -1)]
        else:
            yield _texts(cells[rows].astype(TEXT).tolist())


def _image(image: Any) -> bytes:
    """A file's name and content, but not its folder, which may be its label. Or else the pixels."""
    if hasattr(image, "getbands"):  # a PIL image
        image = image.tobytes()
    if isinstance(image, bytes) or not image:
        return hashlib.sha256(image or b"").digest()
    name = _texts([os.path.basename(image)])[0]
    try:
        with open(image, "rb") as file:
            return name + hashlib.file_digest(file, "sha256").digest()
    except OSError:  # it has gone since it was embedded
        return name


def _texts(cells: list[str]) -> list[bytes]:
    """The same for a cell before and after a spreadsheet has saved it: 1.50 and 1,5 are equal."""
    numbers, found = {}, {}
    for cell in set(cells):
        if cell.lower() in NO_LABEL:
            numbers[cell] = np.nan
        elif (number := any_quantity(cell)) is not None:
            numbers[cell] = number[0]
        else:
            found[cell] = (
                " ".join(cell.casefold().split()).encode(errors="backslashreplace") + b"\0"
            )
    singles = _singles(list(numbers.values()))[:, None]
    found |= {cell: single.tobytes() for cell, single in zip(numbers, singles, strict=True)}
    return [found[cell] for cell in cells]


def _singles(values: Any) -> NDArray[np.float32]:
    """In single precision, since programs differ in the last digits that they write."""
    with np.errstate(over="ignore"):
        single = np.asarray(values, dtype=np.float64).astype(np.float32)
    return (np.nan_to_num(single, nan=np.inf, posinf=np.inf) + 0).astype("<f4")
