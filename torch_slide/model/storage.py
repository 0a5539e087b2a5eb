"""The model file as JSON: its mark, its version, and arrays that are too large for decimal text."""

import base64
import json
import os
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import DataError, FilePath

_FORMAT = "torch-slide model"
VERSION = 4
# Up to this many numbers stay decimal, so that people can read a small model.
_MOST_DECIMALS = 1000
# The narrowest first. An array takes the first that holds it exactly.
_DTYPES = {"int8": "<i1", "int32": "<i4", "float32": "<f4", "float64": "<f8"}


def to_json(content: dict[str, Any]) -> bytes:
    """The file, with one key a line."""
    encode = json.JSONEncoder(allow_nan=False, default=_pack).encode
    content = {"format": _FORMAT, "version": VERSION, **content}
    lines = ",\n".join(f' "{key}": {encode(value)}' for key, value in content.items())
    return f"{{\n{lines}\n}}\n".encode("ascii")


def _pack(array: NDArray[Any]) -> Any:
    if array.size <= _MOST_DECIMALS or not np.isfinite(array).all():  # the encoder refuses NaN
        return array.tolist()
    with np.errstate(all="ignore"):
        name = next(name for name, dtype in _DTYPES.items() if (array.astype(dtype) == array).all())
    data = base64.b64encode(array.astype(_DTYPES[name]).tobytes()).decode()
    return {"dtype": name, "shape": array.shape, "base64": data}


def is_model(path: str) -> bool:
    """Whether a file begins like a model."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return re.match(rb'\W*format": *"%b"' % _FORMAT.encode(), file.read(64)) is not None


def read_json(path: FilePath) -> dict[str, Any]:
    """The content of a whole model file, of a version that is known."""
    name = os.fspath(path)
    with open(path, "rb") as file:
        head = file.read(4096)
        if not head:
            raise DataError(f"{name} is empty, not a model; write one with `torch-slide fit`")
        text = head + file.read() if re.match(rb"(\xef\xbb\xbf)?\s*\{", head) else b"{}"
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        content = {}
        if _FORMAT.encode() in head or f'{{\n "format": "{_FORMAT}'.encode().startswith(head):
            raise DataError(f"{name} is cut short or damaged; copy or fit it again") from None
    if content.get("format") != _FORMAT:
        raise DataError(f"{name} is not a torch-slide model; write one with `torch-slide fit`")
    if isinstance(version := content.get("version"), int) and version > VERSION:
        raise DataError(
            f"{name} has model format {version}, and this torch-slide reads up to {VERSION}; "
            "upgrade torch-slide"
        )
    return content


def read_array(content: dict[str, Any], key: str, *shape: int | None) -> NDArray[np.float64]:
    """The finite numbers under `key`, in either form. None in `shape` is any size but 0."""
    stored = content[key]
    if isinstance(stored, dict):
        check(stored["dtype"] in _DTYPES, key)
        data = base64.b64decode(stored["base64"], validate=True)
        stored = np.frombuffer(data, _DTYPES[stored["dtype"]]).reshape(stored["shape"])
    values = np.array(stored, dtype=np.float64)
    check(values.ndim == len(shape) and values.size and np.isfinite(values).all(), key)
    check(all(size in (None, found) for size, found in zip(shape, values.shape, strict=True)), key)
    return values


def check(ok: Any, part: str) -> None:
    """Refuse a damaged part of the file."""
    if not ok:
        raise ValueError(f"bad {part}")
