"""A folder as one source of rows: images in a subfolder for each class, or shards."""

import os
import posixpath
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import counted, file_error, listing, quote
from torch_slide.embedding.images import is_image_name
from torch_slide.io.arrays import read_arrays
from torch_slide.io.cells import TEXT, clean
from torch_slide.io.layout import Hints
from torch_slide.io.options import ReadOptions
from torch_slide.io.rows import SparseRows, Table
from torch_slide.io.shards import join_arrays, join_tables, table_blocks

_IMAGES, _ARRAYS, _TABLES = "a folder of images", "a file of arrays", "a Parquet file"
_SHARDS = {".parquet": _TABLES} | dict.fromkeys((".npy", ".npz", ".safetensors", ".pt"), _ARRAYS)
# The parts of a data set, as its files or subfolders are named. The test rows are the first of
# these after "train" that it has.
_PARTS = {
    "train": "train|training",
    "test": "test|testing",
    "validation": "val|valid|validation|dev|eval",
}


def read_folder(
    folder: str, options: ReadOptions, hints: Hints
) -> tuple[str, Iterable[Table | SparseRows], list[str]]:
    """What kind of source the folder is, its rows, and notes.

    The rows come as from a file: all of them in blocks, if they are to be predicted; else the
    training rows and then, if the folder sets some apart, the test rows.
    """
    kind, files, notes = _survey(folder)
    rows: Iterable[Table | SparseRows]
    if kind == _ARRAYS:
        rows = read_arrays(folder, join_arrays(folder, files), options, hints)
    elif kind == _IMAGES and hints.every_row:
        rows = [_images(folder, files, None, options)]
    elif kind == _IMAGES:
        rows = [_images(folder, part, depth, options) for part, depth in _parts(files, notes, 1)]
    elif hints.block_cells < sys.maxsize:
        rows = table_blocks(folder, files, hints)
    else:
        rows = [join_tables(folder, part, hints) for part, _ in _parts(files, notes, None)]
    return kind, rows, notes


def read_image(path: str) -> Table:
    """One image, as a folder that holds it alone."""
    folder, file = os.path.split(path)
    return replace(_images(folder or os.curdir, [file], None, ReadOptions()), name=path)


def folder_arrays(folder: str) -> dict[str, Any]:
    """The arrays in a folder that is given for its labels alone."""
    kind, files, _ = _survey(folder)
    if kind != _ARRAYS:
        raise file_error(folder, None, "has no npy files of labels; give --labels one file")
    return join_arrays(folder, files)


def is_data_name(file: str) -> bool:
    """Whether a file of this name is read with the folder that holds it."""
    return bool(_kind(file))


def labels_by_name(images: Table, table: Table, given: NDArray[Any]) -> NDArray[Any]:
    """Each image's label, of those `given` in a `table` that names files; empty if it has none."""
    folder = os.path.basename(os.path.abspath(images.folder or ""))
    files = [clean(file) for file in images.columns[0].tolist()]
    spellings = defaultdict(list)
    for row, file in enumerate(files):
        for spelling in posixpath.basename(file), f"{clean(folder)}/{file}":
            spellings[spelling].append(row)
    rows = {spelling: found[0] for spelling, found in spellings.items() if len(found) == 1}
    rows |= {file: row for row, file in enumerate(files)}

    def owners_of(cells: NDArray[Any]) -> NDArray[np.intp]:
        paths = (posixpath.normpath(str(cell).replace("\\", "/")) for cell in cells.tolist())
        return np.array([rows.get(path, -1) for path in paths], dtype=np.intp)

    texts = [cells for cells in table.columns if cells.dtype == TEXT]
    owners = max(map(owners_of, texts), key=lambda found: (found >= 0).sum(), default=None)
    if owners is None or (owners < 0).all():
        cause = f"has no column that names the images in {images.name}, as in {quote(files[0])}"
        raise table.error(None, f"{cause}; add one")
    labels, known = np.full(len(files), "", dtype=TEXT), np.flatnonzero(owners >= 0)
    labels[owners[known]] = given[known]
    if len(clashes := known[labels[owners[known]] != given[known]]):
        cause = f"{quote(files[owners[clashes[0]]])} has another label further down; keep one"
        raise table.error(clashes[0], cause)
    if len(lost := table.lines[owners < 0]):
        images.warnings.append(
            f"has no image for {counted(len(lost), 'row')} of {table.name}: "
            f"{table.unit} {listing(lost)}"
        )
    return labels


def _kind(file: str) -> str:
    return _IMAGES if is_image_name(file) else _SHARDS.get(os.path.splitext(file)[1].lower(), "")


def _survey(folder: str) -> tuple[str, list[str], list[str]]:
    """What most of the files are, those files in order, and notes."""
    kinds = defaultdict(list)
    for file in sorted(_walk(folder), key=_natural):
        kinds[_kind(file)].append(file)
    others = kinds.pop("", [])
    if not kinds:
        has = f"; it has {listing(map(quote, others), 3)}, so name one of those" * bool(others)
        raise file_error(folder, None, f"is a folder with no images, npy or Parquet files{has}")
    kind = max(kinds, key=lambda kind: len(kinds[kind]))
    files = kinds.pop(kind)
    notes = [f"a folder of {counted(len(files), 'image' if kind == _IMAGES else 'shard')}"]
    if others := others + [file for rest in kinds.values() for file in rest]:
        notes.append(
            f"passed over {counted(len(others), 'file')}: {listing(map(quote, others), 3)}"
        )
    return kind, files, notes


def _walk(folder: str) -> Iterator[str]:
    """The paths from `folder` to its files, with forward slashes, but for the hidden ones."""

    def walk(path: str, prefix: str, above: tuple[str, ...]) -> Iterator[str]:
        if (real := os.path.realpath(path)) in above:  # a link that leads in a circle
            return
        with os.scandir(path) as entries:
            for entry in entries:
                if entry.name.startswith(".") or entry.name == "__MACOSX":
                    continue
                if entry.is_dir():
                    yield from walk(entry.path, f"{prefix}{entry.name}/", (*above, real))
                else:
                    yield prefix + entry.name

    return walk(folder, "", ())


def _natural(name: str) -> tuple[list[Any], str]:
    """The order in which part 2 comes before part 10."""
    return [int(p) if k % 2 else p for k, p in enumerate(re.split("([0-9]+)", name))], name


def _parts(files: list[str], notes: list[str], depth: int | None) -> list[tuple[list[str], int]]:
    """The training files and any test files, each with the folders that stand above a class's.

    With a `depth`, only a whole subfolder can be such a part; without, any word of a path.
    """
    form = r"^(?:{})/" if depth else r"(?<![a-z])(?:{})(?![a-z])"
    parts = {
        part: [file for file in files if re.search(form.format(words), file.lower())]
        for part, words in _PARTS.items()
    }
    # Most images of a part are in subfolders. Else 'train' is a class, and 'test' has no labels.
    found = [
        part
        for part, own in parts.items()
        if 2 * sum(not depth or file.count("/") > 1 for file in own) > len(own)
    ][:2]
    if "train" not in found:
        return [(files, 0)]
    if left := len(files) - sum(len(parts[part]) for part in found):
        notes.append(f"took the part {' and '.join(found)}, and left {counted(left, 'file')}")
    return [(parts[part], depth or 0) for part in found]


def _images(folder: str, files: list[str], depth: int | None, options: ReadOptions) -> Table:
    """A table of the files and, unless `depth` is None, the subfolders at that depth."""
    names = [file.encode(errors="replace").decode() for file in files]
    table = Table(
        name=folder,
        lines=np.arange(1, len(files) + 1),
        in_file=False,
        folder=folder,
        columns=[np.array(names, dtype=TEXT)],
        header=["file"],
    )
    if depth is None or options.labels is not None:
        return table
    labels = [[*map(clean, name.split("/")[:-1]), ""][depth] for name in names]
    if not all(re.fullmatch("|".join(["", *_PARTS.values()]), each.lower()) for each in {*labels}):
        table.declared = frozenset(labels) - {""}  # a subfolder is a class, even 'null' or 'NA'
        table.columns.append(np.array(labels, dtype=TEXT))
        return replace(table, header=["file", "label"])
    table.no_labels = (
        "has no subfolders of classes; put the images of each class in one, or pass --labels with "
        "a table of the columns 'file' and 'label'"
    )
    return table
