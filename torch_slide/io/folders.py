"""A folder as one source: images or texts in a subfolder for each class, or shards; its splits."""

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import counted, file_error, listing, option, quote
from torch_slide._core.progress import tracked
from torch_slide.embedding.images import is_image_name
from torch_slide.io import limits
from torch_slide.io.arrays import Arrays, are_withheld, read_arrays
from torch_slide.io.cells import TEXT, clean, name_key
from torch_slide.io.files import File
from torch_slide.io.formats import ARRAYS, TEXTS, checked, read_file
from torch_slide.io.labels import by_file, label_place, read_table
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.rows import ROW_NUMBERS, Table, column_text
from torch_slide.io.shards import join_arrays, join_rows, numbered_through, split_of

_IMAGES, _PARQUET, _TABLES = "a folder of images", "Parquet files", "tables"
_KINDS = {
    ARRAYS: r".*\.(?:npy|npz|safetensors|pt)",
    _PARQUET: r".*\.parquet",
    _TABLES: r".*\.(?:csv|tsv|jsonl)(?:\.(?:gz|bz2|xz))?",
    TEXTS: r"(?!readme|licen[cs]e)(?:.*\.(?:txt|md|eml)|[0-9]+)",
}
# Notes and lists lie beside data of every kind, so such files count for less.
_WEIGHTS = {_TABLES: 0.1, TEXTS: 0.1}
_METADATA = re.compile(r"(?:.*/)?metadata\.(?:csv|jsonl|parquet)")
_UNLABELLED = ("unsup", "unlabeled", "unlabelled")
# A sheet of checks is known by its header, whatever its name and its separator.
_SHEET_COLUMNS = {b"line", b"given", b"suggested", b"checked"}
_HEADER_BYTES = 4096
# What the page saves is named after its sheet.
_SAVED = re.compile(r"(.+)\.(?:corrected|model)(?:(?:\.kept)?-[0-9]+)*\.(?:csv|jsonl?|parquet)")
# Text files in a block of rows to predict.
_BLOCK_FILES = 1000


def read_folder(folder: str, options: ReadOptions, hints: Hints) -> Iterator[Table]:
    """All rows in blocks, if they are to be predicted; else the training rows and any test rows."""
    kind, files, others = _survey(folder)
    noun = {_IMAGES: "image", TEXTS: "text"}.get(kind, "shard")
    notes = [f"a folder of {counted(len(files), noun)}"]
    metadata = [file for file in others if kind == _IMAGES and _METADATA.fullmatch(file)]
    if others := [file for file in others if file not in metadata]:
        passed = listing(map(quote, others), 3)
        notes.append(f"passed over {counted(len(others), 'file')}: {passed}")
    blocks: Iterable[Table]
    if kind == ARRAYS:
        arrays = read_arrays(folder, join_arrays(folder, files), options, hints)
        blocks = checked(folder, kind, arrays, options, hints)
    elif kind in (_PARQUET, _TABLES):
        blocks = _read_shards(folder, files, notes, options, hints)
    else:
        items = _read_items(folder, kind, files, metadata, notes, options, hints)
        blocks = checked(folder, kind, items, options, hints)
    for rows in blocks:
        rows.notes[:0], notes = notes, []
        yield rows


def read_image(path: str) -> Table:
    """One image, as a folder that holds it alone."""
    folder, file = os.path.split(path)
    return replace(_listing(path, [file]), folder=folder or os.curdir)


def folder_arrays(folder: str) -> Arrays:
    """The arrays in a folder that is given for its labels alone."""
    kind, files, _ = _survey(folder)
    if kind != ARRAYS:
        cause = f"has no npy files of labels; give {option('labels')} one file"
        raise file_error(folder, None, cause)
    return join_arrays(folder, files)


def _survey(folder: str) -> tuple[str, list[str], list[str]]:
    """What most of the folder's files are, those files in order, and the others."""
    kinds, found = defaultdict(list), sorted(_walk(folder, "", ()), key=_natural)
    data = set(without_companions(found, folder))
    for file in found:
        kinds[_kind(file) if file in data else ""].append(file)
    others = kinds.pop("", [])
    if not kinds:
        has = f"; it has {listing(map(quote, others), 3)}, so name one of those" * bool(others)
        raise file_error(folder, None, f"is a folder with no images, texts, arrays or tables{has}")
    kind = max(kinds, key=lambda kind: len(kinds[kind]) * _WEIGHTS.get(kind, 1))
    files = kinds.pop(kind)
    return kind, files, others + [file for rest in kinds.values() for file in rest]


def without_companions(files: list[str], folder: str = "") -> list[str]:
    """The files but for those that a review leaves beside the data; or all, if it left all."""
    return [file for file in files if not _is_companion(folder, file)] or files


def _is_companion(folder: str, file: str) -> bool:
    saved = _SAVED.fullmatch(file)
    sheets = [f"{saved[1]}.checked.csv", f"{saved[1]}.csv"] if saved else [file]
    return any(_is_sheet(folder, sheet) for sheet in sheets)


def _is_sheet(folder: str, file: str) -> bool:
    if file.lower().endswith(".csv") and os.path.isfile(path := os.path.join(folder, file)):
        with suppress(OSError), open(path, "rb") as stream:
            return _SHEET_COLUMNS.issubset(re.findall(rb"[\w ]+", stream.readline(_HEADER_BYTES)))
    return False


def train_and_test(
    splits: Mapping[Any, Callable[[], Any]], notes: list[str], hints: Hints
) -> list[Table]:
    """Read the training split, and the first of the test and validation splits that has labels."""
    train = splits["train"]()
    for name in [name for name in ("test", "validation") if name in splits]:
        if _has_labels(test := splits[name](), train, hints):
            notes.append(f"took the splits train and {name}")
            return [train, test]
        notes.append(f"left the {name} split, which has no labels")
    return [train]


def _has_labels(test: Table, train: Table, hints: Hints) -> bool:
    """A split whose labels are withheld lacks their column, or has only blanks or -1 in it."""
    if test.no_labels is not None:
        return False
    if train.labels is not None:
        return test.labels is not None
    if train.header is None or test.header is None:
        return True
    place = label_place(train, hints)
    columns = dict(zip(map(name_key, test.header), test.columns, strict=True))
    if place is None and not {*map(name_key, train.header)} <= columns.keys():
        return False
    cells = columns.get(name_key(train.header[-1 if place is None else place]))
    if cells is None or cells.ndim > 1 or cells.dtype == object:
        return cells is not None
    return not are_withheld(column_text(cells), test.declared)


def _kind(file: str) -> str:
    if is_image_name(file):
        return _IMAGES
    name = posixpath.basename(file).lower()
    kind = next((kind for kind, form in _KINDS.items() if re.fullmatch(form, name)), "")
    # Spark and pyarrow keep their own files under names that start with an underscore.
    return "" if kind != TEXTS and "/_" in f"/{file}" else kind


def _walk(path: str, prefix: str, above: tuple[str, ...]) -> Iterator[str]:
    """The paths from a folder to its files, with forward slashes, but for the hidden ones."""
    if (real := os.path.realpath(path)) in above:  # a link that leads in a circle
        return
    with os.scandir(path) as entries:
        for entry in entries:
            if entry.name.startswith(".") or entry.name == "__MACOSX":
                continue
            if entry.is_dir():
                yield from _walk(entry.path, f"{prefix}{entry.name}/", (*above, real))
            elif entry.is_file() or entry.is_symlink():
                yield prefix + entry.name


def _natural(name: str) -> tuple[list[Any], str]:
    """The order in which part 2 comes before part 10."""
    return [int(p) if k % 2 else p for k, p in enumerate(re.split("([0-9]+)", name))], name


def _by_split(files: list[str], name_of: Callable[[str], str]) -> dict[Any, list[str]]:
    splits = defaultdict(list)
    for file in files:
        splits[split_of(name_of(file))].append(file)
    return splits


def _read_splits(
    splits: dict[Any, list[str]], read: Callable[[list[str]], Any], notes: list[str], hints: Hints
) -> Iterable[Table]:
    if left := splits.get(None):
        notes.append(
            f"left {counted(len(left), 'file')} of no split: {listing(map(quote, left), 3)}"
        )
    return train_and_test({name: partial(read, own) for name, own in splits.items()}, notes, hints)


def _read_shards(
    folder: str, files: list[str], notes: list[str], options: ReadOptions, hints: Hints
) -> Iterable[Table]:
    def shards(files: list[str]) -> Iterator[Table]:
        for file in files if hints.in_blocks else tracked(f"Reading {folder}", files):
            stored = File(os.path.join(folder, file), options.encoding)
            try:
                for rows in read_file(stored, options, hints):
                    yield _with_partitions(rows, file)
            except ValueError as error:
                if not str(error).endswith("no rows"):  # Spark writes empty partitions too
                    raise

    if hints.in_blocks:
        return numbered_through(folder, shards(files))
    splits = _by_split(files, lambda file: re.sub(r"\b(?!split=)[^/=]+=[^/]*/", "", file))
    if hints.every_row or "train" not in splits:
        return [join_rows(folder, shards(files))]
    return _read_splits(splits, lambda files: join_rows(folder, shards(files)), notes, hints)


def _with_partitions(table: Table, file: str) -> Table:
    """With the columns that a shard's path gives, as in `label=cat/0.parquet`."""
    for name, value in re.findall(r"([^/=]+)=([^/]*)/", file):
        if table.header is not None and name not in table.header:
            value = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            table.header = [*table.header, name]
            table.columns = [*table.columns, np.full(len(table.lines), value, dtype=TEXT)]
    return table


def _read_items(
    folder: str,
    kind: str,
    files: list[str],
    metadata: list[str],
    notes: list[str],
    options: ReadOptions,
    hints: Hints,
) -> Iterable[Table]:
    """Files that are one row each, with the labels that their subfolders or metadata give."""

    def items(files: list[str]) -> Table:
        if kind == TEXTS:
            return _texts(folder, files, options, hints)
        return replace(_listing(folder, files), folder=folder)

    if hints.every_row:
        size = _BLOCK_FILES if hints.in_blocks and kind == TEXTS else len(files)
        blocks = (
            (start, items(files[start : start + size])) for start in range(0, len(files), size)
        )
        return (replace(rows, lines=rows.lines + start) for start, rows in blocks)

    splits = _split_folders(files, bool(metadata))
    depth = _shared_depth(splits.get("train", files))

    def labelled(files: list[str]) -> Table:
        table = items(files)
        if options.labels is not None:  # which are for the training rows
            return replace(table, no_labels="has no labels")
        return _with_metadata(table, metadata, options, hints) or _with_classes(table, depth)

    return _read_splits(splits, labelled, notes, hints) if splits else [labelled(files)]


def _split_folders(files: list[str], has_metadata: bool) -> dict[Any, list[str]]:
    """The files by split, or nothing if the folders are classes: 'bullet_train' may be one."""
    depth = _shared_depth(files)
    splits = _by_split(files, lambda file: _folder_at(file, depth))
    train = splits.get("train", [])
    has_classes = 2 * sum(bool(_folder_at(file, depth + 1)) for file in train) > len(train)
    is_certain = (
        len(splits.keys() - {None}) > 1
        or 2 * len(train) > len(files)
        or any(_folder_at(file, depth).lower() in ("train", "training") for file in train)
    )
    return splits if train and is_certain and (has_classes or has_metadata) else {}


def _folder_at(file: str, depth: int) -> str:
    """The folder at this depth in a file's path, or '' if the file lies higher."""
    return "".join(file.split("/")[:-1][depth : depth + 1])


def _shared_depth(files: list[str]) -> int:
    """How many folders stand above those that tell the files apart."""
    depths = range(max(file.count("/") for file in files))
    return next((d for d in depths if len({_folder_at(file, d) for file in files} - {""}) > 1), 0)


def _listing(folder: str, files: list[str]) -> Table:
    names = np.array([file.encode(errors="replace").decode() for file in files], dtype=TEXT)
    return Table.numbered(folder, [names], 1, header=["file"])


def _texts(folder: str, files: list[str], options: ReadOptions, hints: Hints) -> Table:
    paths = tracked(f"Reading {folder}", [os.path.join(folder, file) for file in files])
    texts = np.array([_text(File(path, options.encoding)) for path in paths], dtype=TEXT)
    table = _listing(folder, files)
    if hints.only_text and "text" not in hints.names and hints.every_row:  # by position, then
        return replace(table, columns=[texts], header=None, beside={"file": table.columns[0]})
    columns = [*table.columns, texts]
    return replace(table, columns=columns, header=["file", "text"], unused={0: ROW_NUMBERS})


def _text(file: File) -> str:
    if file.size > limits.MAX_LINE_CHARACTERS:
        raise file.error(f"is longer than the limit, {limits.MAX_LINE_CHARACTERS:,} characters")
    return file.text().strip()


def _with_columns(table: Table, columns: Iterable[tuple[str, NDArray[Any]]]) -> Table:
    names, cells = zip(*columns, strict=True)
    return replace(table, header=[*(table.header or ()), *names], columns=[*table.columns, *cells])


def _with_classes(table: Table, depth: int) -> Table:
    """Each file's class is its folder at this depth."""
    labels = [clean(_folder_at(file, depth)) for file in table.columns[0].tolist()]
    labels = ["" if label.lower() in _UNLABELLED else label for label in labels]
    if all(split_of(label) for label in {*labels} - {""}):
        item = "texts" if table.folder is None else "images"
        table.no_labels = (
            f"has no subfolders of classes; put the {item} of each class in one, or pass "
            f"{option('labels')} with a table of the columns 'file' and 'label'"
        )
        return table
    table.declared = frozenset(labels) - {""}  # a subfolder is a class, even 'null' or 'NA'
    return _with_columns(table, [("label", np.array(labels, dtype=TEXT))])


def _with_metadata(
    images: Table, metadata: list[str], options: ReadOptions, hints: Hints
) -> Table | None:
    """The images with the columns of Hugging Face's metadata files, if those hold labels."""
    files, tables = images.columns[0].tolist(), []
    for file in metadata:
        if any(name.startswith(file[: file.rfind("/") + 1]) for name in files):
            table = read_table(os.path.join(images.name, file), options, hints)
            if table.header and "file_name" in table.header:
                names = table.columns[place := table.header.index("file_name")].tolist()
                paths = [posixpath.join(posixpath.dirname(file), str(name)) for name in names]
                table.columns[place] = np.array(paths, dtype=TEXT)
                tables.append(table)
    if not tables:
        return None
    table = tables[0] if len(tables) == 1 else join_rows(images.name, tables)
    header = table.header or []
    others = [place for place, name in enumerate(header) if name != "file_name"]
    if (label := label_place(table, hints)) is None and len(others) == 1:
        texts = column_text(table.columns[others[0]]).tolist()
        label = others[0] if 2 * len({*texts}) <= len(texts) else None  # captions do not repeat
    if not others or (label is None and not hints.names):
        return None
    others.sort(key=lambda place: place != label)
    columns = by_file(images, table, [column_text(table.columns[place]) for place in others])
    images = _with_columns(images, zip((header[j] for j in others), columns, strict=True))
    images.unused = dict.fromkeys(range(2, len(others) + 1), "metadata of the images")
    images.label_column = 1
    return images
