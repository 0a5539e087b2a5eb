"""npy, npz, pt and safetensors files, and which of their arrays are the features and the labels.

That goes by their names, and else by their shapes. Nothing in a file is run.
"""

import json
import math
import pickle
import re
import struct
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import DataError, file_error, listing, option, quote
from torch_slide._core.progress import tracked
from torch_slide.io import limits, mapped
from torch_slide.io.cells import NO_LABEL, TEXT, category
from torch_slide.io.files import File
from torch_slide.io.mapped import MappedRows, from_bfloat16, spans
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.rows import IDENTIFIER, Table, as_column, named_table

# The usual names, the likeliest first. 'train' or 'test' may stand before or after each.
_FEATURES = "x", "features", "feats", "embeddings", "embedding", "emb", "vectors", "data", "inputs"
_LABELS = ("y", "labels", "label", "targets", "target", "classes", "class")
# In a block. A model may take an array column by column, at some cost for each.
_LEAST_ROWS = 512
_OTHER_PARTS = ("test", "validation", "valid", "evaluation", "eval", "val", "dev")

# Each is an array, a sparse matrix or `MappedRows`. An array of Python objects is None, since only
# unpickling could read it.
Arrays = dict[str, Any]

_OLD_TORCH = rb"(?s)\x80.(?:\x95.{8})?\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19"
_SAFETENSORS = {
    **{f"F{bits}": f"<f{bits // 8}" for bits in (16, 32, 64)},
    **{f"{c}{bits}": f"<{c.lower()}{bits // 8}" for c in "IU" for bits in (8, 16, 32, 64)},
    "BOOL": "?",
    "BF16": "<u2",
}
# A ZIP member's own header, which ends in the lengths of the two fields before its content.
_MEMBER_HEADER = struct.Struct("<26xHH")
# Dictionaries in a pt file are opened this deep, as for {"train": {"X": ...}}.
_DEPTH = 3


def read_arrays(source: str, arrays: Arrays, options: ReadOptions, hints: Hints) -> Iterator[Table]:
    """The training rows and any test rows; or, if every row is to be predicted, the former."""
    named = _NamedArrays(source, arrays)
    X = arrays[features := named.features(options.features)]
    if X.dtype.names:  # a structured array is a table with named columns
        records = np.asarray(X).ravel()
        yield named_table(source, ((name, records[name]) for name in X.dtype.names), 1)
    elif hints.in_blocks:
        yield from named.blocks(features)
    else:
        labels, doubt = None, None
        if options.labels is None:
            labels, doubt = named.labels(features, hints.label)
        tests = named.test_tables() if options.features is None and not hints.every_row else ()
        for rows in replace(named.table(features, labels), no_labels=doubt), *islice(tests, 1):
            yield replace(rows, beside={"index": rows.lines - 1} | rows.beside)


def labels_in(source: str, arrays: Arrays, wanted: str | None) -> NDArray[Any]:
    """The labels, as text, in a file that is given for its labels alone."""
    named = _NamedArrays(source, arrays)
    name = next(iter(arrays)) if len(arrays) == 1 else named.given(wanted) or named.usual(_LABELS)
    if name is None or (labels := as_labels(arrays[name], tags=True)) is None:
        raise named.error("has no array of labels, one for each row")
    return labels


class _NamedArrays:
    def __init__(self, source: str, arrays: Arrays) -> None:
        self.source, self.arrays = source, arrays

    def features(self, wanted: str | None) -> str:
        """The name of the features."""
        arrays = self.arrays
        if (name := self.given(wanted) or self.usual(_FEATURES)) is None:
            if not (wide := [name for name, array in arrays.items() if _is_table(array)]):
                raise self.error("has no array of features, with a row for each example")
            if len(wide) > 1:  # one-hot labels are wide too
                wide = [name for name in wide if as_labels(arrays[name]) is None]
            if len(wide) != 1:
                cause = "cannot tell which array holds the features"
                raise self.error(f"{cause}; pass {option('features')}")
            name = wide[0]
        if not _is_table(arrays[name]):
            cause = f"the features must have the shape (rows, columns), not {self._shown(name)}"
            raise file_error(self.source, None, cause)
        return name

    def labels(self, features: str, wanted: str | None) -> tuple[str | None, str | None]:
        """The name of the labels, or else why there is none, which is no fault in predicting."""
        part = next((each for each in _OTHER_PARTS if each in features.lower()), "train")
        # 'X_val' never goes with 'y_train', and 'classes' may only list their names.
        own = [
            name
            for name in self.arrays
            if (part in name.lower() or part == "train" or "train" not in name.lower())
            and (name.lower() != "classes" or self._fits(name, features))
        ]
        if name := self.given(wanted) or self.usual(_LABELS, part, own):
            if self._fits(name, features, tags=True):
                return name, None
            cause = f"the labels {self._shown(name)} are not one for each row"
            return None, f"{cause} of {self._shown(features)}"
        others = (each for each in own if each != features and not IDENTIFIER.fullmatch(each))
        if len(fitting := [each for each in others if self._fits(each, features)]) == 1:
            return fitting[0], None
        if len(self.arrays) == 1:
            return None, f"has features alone; give their labels with {option('labels')}"
        remedy = f"pass {option('label')}, or a file with {option('labels')}"
        return None, f"cannot tell which array holds the labels; {remedy}; {self._inventory()}"

    def table(self, features: str, labels: str | None, span: slice | None = None) -> Table:
        """All the rows, or a `span` of them with only their identifiers beside them."""
        X, taken = self.arrays[features], f"took the features {self._shown(features)}"
        if X.dtype.kind not in "biufSU":
            cause = f"{quote(features)} has the type {X.dtype}; the features must be real"
            raise file_error(self.source, None, cause)
        if 0 in X.shape:
            raise file_error(self.source, None, f"the features {self._shown(features)} are empty")
        rows = matrix_rows(self.source, X[span] if span else X, 1 + (span.start if span else 0))
        if labels is not None:
            rows.labels = as_labels(self.arrays[labels], tags=True)
        rows.notes.append(taken if labels is None else f"{taken}, labels {quote(labels)}")
        for name, array in self.arrays.items():
            is_wanted = name not in (features, labels) and (not span or IDENTIFIER.fullmatch(name))
            if is_wanted and _is_plain(array) and array.shape in (X.shape[:1], (X.shape[0], 1)):
                rows.beside[name] = as_column(array[span or slice(None)].ravel())
        return rows

    def blocks(self, features: str) -> Iterator[Table]:
        """The rows to predict."""
        X = self.arrays[features]
        parts: list[Any] = [] if sparse.issparse(X) else list(spans(X.shape, _LEAST_ROWS))
        for span in tracked(f"Reading {self.source}", parts or [None]):
            yield self.table(features, None, span)

    def test_tables(self) -> Iterator[Table]:
        """The other splits that have labels, the test split first."""
        for part in _OTHER_PARTS:
            X, y = self.usual(_FEATURES, part), self.usual(_LABELS, part)
            if X and y and _is_table(self.arrays[X]) and self._fits(y, X, tags=True):
                rows = self.table(X, y)
                if not are_withheld(rows.labels):
                    yield rows

    def given(self, name: str | None) -> str | None:
        """The name, if the user gave one and an array has it."""
        if name is not None and name not in self.arrays:
            raise self.error(f"has no array {quote(name)}")
        return name

    def usual(
        self, words: Iterable[str], part: str = "train", among: Iterable[str] | None = None
    ) -> str | None:
        """The array that one of the `words` names, for a `part` such as 'train' or 'test'."""
        names = self.arrays if among is None else among
        keys = {re.sub(r"[\W_]", "", name.lower()): name for name in names}
        forms = [f"{{}}{part}", f"{part}{{}}", *["{}"] * (part == "train")]
        spellings = (form.format(word) for word in words for form in forms)
        return next((keys[spelling] for spelling in spellings if spelling in keys), None)

    def error(self, cause: str) -> DataError:
        """The error for an array that cannot be found, with a list of those that can."""
        return file_error(self.source, None, f"{cause}; {self._inventory()}")

    def _fits(self, labels: str, features: str, *, tags: bool = False) -> bool:
        found = as_labels(self.arrays[labels], tags=tags)
        return found is not None and len(found) == self.arrays[features].shape[0]

    def _inventory(self) -> str:
        return f"it has {listing(map(self._shown, self.arrays), 8) or 'no arrays'}"

    def _shown(self, name: str) -> str:
        if (array := self.arrays[name]) is None:
            remedy = "save them with astype(str or float)"
            return f"{quote(name)} (Python objects, never unpickled; {remedy})"
        return f"{quote(name)} {tuple(array.shape)}"


def _is_table(array: Any) -> bool:
    return array is not None and (array.ndim > 1 or bool(array.ndim and array.dtype.names))


def _is_plain(array: Any) -> bool:
    return isinstance(array, np.ndarray | MappedRows) and array.dtype.kind in "biufSU"


def are_withheld(labels: Any, declared: Collection[str] = ()) -> bool:
    """Whether a split's labels, as text, are all blank or -1."""
    values = map(category, {*labels.tolist()})
    return all(v not in declared and (v == "-1" or v.lower() in NO_LABEL) for v in values)


def as_labels(array: Any, *, tags: bool = False) -> NDArray[Any] | None:
    """Labels `(m,)` as text, from `(m,)`, `(m, 1)` or one-hot rows; None from anything else.

    With `tags`, other rows of 0 and 1 give the list of the places that hold a 1.
    """
    if not _is_plain(array):
        return None
    if array.ndim == 1 or array.shape[1:] == (1,):
        return as_column(np.asarray(array).ravel()).astype(TEXT)
    if array.ndim != 2 or not array.size or array.dtype.kind in "SU":
        return None
    counts, places = [], []
    for block in (array[span] for span in spans(array.shape)):
        if not ((block == 0) | (block == 1)).all():
            return None
        counts.append(np.count_nonzero(block, axis=1))
        places.append(block.nonzero()[1])
    if ((count := np.concatenate(counts)) == 1).all():
        return np.concatenate(places).astype(TEXT)
    lists = np.split(np.concatenate(places), count.cumsum()[:-1])
    return np.array([str(each.tolist()) for each in lists], dtype=TEXT) if tags else None


def matrix_rows(source: str, X: Any, first: int) -> Table:
    """The rows of a dense or sparse array, numbered from `first`.

    Numbers stay one column `(m, n)`, and many of them stay on the disk.
    """
    if sparse.issparse(X):
        X = sparse.csr_matrix(X, dtype=np.float64)
        if not np.isfinite(X.data).all():
            raise file_error(source, None, "the sparse matrix holds NaN or infinity")
        return Table.numbered(source, [X], first, index_base=0)
    if (width := math.prod(X.shape[1:])) > limits.MAX_COLUMNS:
        raise file_error(source, None, f"has more columns than the limit, {limits.MAX_COLUMNS:,}")
    X = X.reshape(len(X), width)
    columns: list[Any]
    if X.dtype.kind not in "biuf":
        columns = list(map(as_column, np.asarray(X).T))
    elif isinstance(X, MappedRows) and X.size > mapped.IN_MEMORY and X.dtype != bool:
        columns = [X]
    else:
        columns = [np.asarray(X, np.uint8 if X.dtype == bool else X.dtype.newbyteorder("="))]
    return Table.numbered(source, columns, first)


def load_arrays(file: File) -> Arrays | None:
    """The file's arrays by name, or None if it is no file of arrays."""
    arrays = _load(file)
    dense = [array for array in (arrays or {}).values() if isinstance(array, np.ndarray)]
    # Compressed bytes are not all that grows: each int8 becomes a float64 on its way to the fit.
    if sum(array.nbytes for array in dense) > file.stored_size:
        file.check_real_size(sum(array.size for array in dense) * limits.CELL_BYTES)
    return arrays


def _load(file: File) -> Arrays | None:
    if file.head.startswith(npy.MAGIC_PREFIX):
        with file.reading("npy file"), file.open() as stream:
            return {"array": _read_npy(file, stream, file.size, 0 if file.can_map else None)}
    if re.match(rb"(?s)....\0\0\0\0\{", file.head):
        return _load_safetensors(file)
    members = file.zip_members()
    if re.match(_OLD_TORCH, file.head) or any(name.endswith("/data.pkl") for name in members):
        return _load_torch(file)
    return _load_npz(file) if any(name.endswith(".npy") for name in members) else None


def _read_npy(file: File, stream: Any, size: int, start: int | None) -> Any:
    """The array in `size` bytes of `stream`. If they lie at `start` in the file, it is mapped."""
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(stream)
    if dtype.hasobject:
        return None
    room = size - stream.tell()
    if math.prod(max(n, 1) for n in shape) * max(dtype.itemsize, 1) > room and 0 not in shape:
        raise EOFError(f"it is too short for its shape {shape}")
    if start is None or not shape or 0 in shape or dtype.names or not dtype.itemsize:
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
    order: Any = "F" if is_fortran else "C"
    return MappedRows([np.memmap(file.name, dtype, "r", start + stream.tell(), shape, order)])


def _load_npz(file: File) -> Arrays:
    with file.reading("npz file"), file.open() as stream, zipfile.ZipFile(stream) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
            stream.seek(0)
            return {"matrix": _checked(file, sparse.load_npz(stream))}
        arrays: Arrays = {}
        for member in members:
            file.report(len(arrays) / len(members))
            start = None
            if file.can_map and member.compress_type == zipfile.ZIP_STORED:
                stream.seek(member.header_offset)
                fields = _MEMBER_HEADER.unpack(stream.read(_MEMBER_HEADER.size))
                start = stream.tell() + sum(fields)
            with archive.open(member) as content:
                arrays[member.filename[:-4]] = _read_npy(file, content, member.file_size, start)
                while content.read(2**20):  # at its end, `zipfile` tests the checksum
                    pass
        return arrays


def _checked(file: File, matrix: Any) -> Any:
    """A sparse matrix from a file, whose shape and indices nothing has vouched for."""
    file.check_real_size(matrix.shape[0] * limits.CELL_BYTES)
    if matrix.shape[-1] > limits.MAX_FEATURE_INDEX:
        raise file.error(f"has more features than the limit, {limits.MAX_FEATURE_INDEX:,}")
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _load_safetensors(file: File) -> Arrays:
    arrays: Arrays = {}
    with file.reading("safetensors file"):
        for name, stored in sorted(_safetensors_entries(file), key=lambda entry: entry[0]):
            if (kind := stored["dtype"]) not in _SAFETENSORS:
                raise file.error(f"{quote(name)} has the type {kind}; save it as float32")
            values = np.asanyarray(stored["data"]).view(_SAFETENSORS[kind]).reshape(stored["shape"])
            if file.can_map and values.ndim:
                arrays[name] = MappedRows([values], is_bfloat16=kind == "BF16")
            else:
                arrays[name] = from_bfloat16(values) if kind == "BF16" else values
    return arrays


def _safetensors_entries(file: File) -> list[tuple[str, Any]]:
    """Each tensor's name, and its `dtype`, `shape` and bytes of `data`."""
    from safetensors import deserialize, safe_open

    with file.open() as stream:
        if not file.can_map:
            return deserialize(stream.read())
        # The library checks the header, but does not tell where a tensor lies.
        with safe_open(file.name, "numpy") as checked:
            names = checked.keys()
        header = json.loads(stream.read(int.from_bytes(stream.read(8), "little")))
        data = np.memmap(file.name, np.uint8, "r")[stream.tell() :]
    return [(n, header[n] | {"data": data[slice(*header[n]["data_offsets"])]}) for n in names]


def _load_torch(file: File) -> Arrays:
    import torch

    with file.reading("pt file"), file.open() as stream, warnings.catch_warnings(action="ignore"):
        try:
            with torch.sparse.check_sparse_tensor_invariants():
                stored = torch.load(stream, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            if not (kinds := re.findall(r"GLOBAL (\S+)", str(error))):
                raise pickle.UnpicklingError("it cannot be read as tensors alone") from error
            raise file.error(
                f"holds Python objects ({listing(kinds)}), which are never unpickled; save "
                'tensors alone, as in torch.save({"X": features, "y": labels}, path)'
            ) from error
        return dict(_tensors(file, stored, ()))


def _tensors(file: File, stored: Any, path: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    import torch

    name = ".".join(path) or "array"
    if isinstance(stored, torch.Tensor):
        if stored.layout == torch.strided:  # a view may repeat one number without end
            file.check_real_size(stored.numel() * stored.element_size())
            yield name, from_tensor(stored)
        else:
            yield name, _checked(file, from_tensor(stored))
    elif isinstance(stored, list | tuple) and all(isinstance(v, str | int | float) for v in stored):
        file.check_real_size(len(stored) * max((len(str(value)) for value in stored), default=0))
        yield name, np.array(stored)
    elif isinstance(stored, list | tuple | dict) and len(path) < _DEPTH:
        for key, value in stored.items() if isinstance(stored, dict) else enumerate(stored):
            yield from _tensors(file, value, (*path, str(key)))


def from_tensor(tensor: Any) -> Any:
    """A NumPy array, or a SciPy one for a sparse tensor, without importing torch."""
    tensor = tensor.detach().cpu()
    if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy has no bfloat16
        tensor = tensor.float()
    if "sparse" not in str(tensor.layout):
        return tensor.numpy()
    tensor = tensor.to_sparse_coo().coalesce()
    return sparse.coo_array((tensor.values().numpy(), tensor.indices().numpy()), tensor.shape)
