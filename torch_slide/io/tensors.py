"""The named arrays in npy, npz, pt and safetensors files. Nothing in them is run."""

import json
import math
import pickle
import re
import struct
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from torch_slide._core.messages import listing, quote
from torch_slide.io import limits
from torch_slide.io.files import File
from torch_slide.io.mapped import MappedRows, from_bfloat16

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
