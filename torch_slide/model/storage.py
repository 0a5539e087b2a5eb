"""The model file: one JSON object, whose every part is checked as it is read.

docs/model-file.md gives the format. Most keys are the fields of the classes that hold them.
"""

import base64
import json
import os
import re
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import DataError, FilePath
from torch_slide.data.columns import Column, EmbeddingColumn
from torch_slide.data.detection import AnyColumn
from torch_slide.data.extremes import Extremes
from torch_slide.data.featurizers import Featurizer, MatrixFeaturizer, TableFeaturizer
from torch_slide.data.ngrams import NgramColumn
from torch_slide.data.pretrained import ImageColumn, SentenceColumn
from torch_slide.model.abstention import Thresholds
from torch_slide.model.basis import Basis, CurveBasis, Kernel
from torch_slide.model.novelty import LEVELS, Novelty
from torch_slide.model.outputs import MODEL
from torch_slide.selection.scaling import Scaler

_FORMAT, _VERSION = "torch-slide model", 4
# What each format added, and the values that an earlier file implies.
_ADDED: dict[int, dict[str, Any]] = {
    2: {"kernel": None, "calibration": None},
    3: {"tags": False, "thresholds": None},
    4: {"confidences": None, "novelty": None},
}
# A column of numbers or categories has no kind, as in format 1.
_KINDS = {
    MatrixFeaturizer: "numbered",
    TableFeaturizer: "table",
    EmbeddingColumn: "embedding",
    NgramColumn: "ngrams",
    SentenceColumn: "sentences",
    ImageColumn: "images",
}
# Up to this many numbers stay decimal, so that people can read a small model.
_MOST_DECIMALS = 1000
# The narrowest first. An array takes the first that holds it exactly.
_DTYPES = {"int8": "<i1", "int32": "<i4", "float32": "<f4", "float64": "<f8"}

Json = dict[str, Any]


def write_model(path: FilePath, model: Any) -> None:
    """Write a `Model`, with one key a line."""
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "classes": model.classes.tolist(),
        "tags": model._tags,
        "parameters": model.parameters,
        "input": model._encoder,
        "fill": model._fill,
        "scale": model.scaler.scale,
        "offset": model.scaler.offset,
        "kernel": model._kernel,
        "weight": model.weight,
        "bias": model.bias,
        "calibration": model._calibration,
        "confidences": model._confidences,
        "thresholds": model._thresholds,
        "novelty": model._novelty,
    }
    encode = json.JSONEncoder(allow_nan=False, default=_as_json).encode
    lines = ",\n".join(f' "{key}": {encode(value)}' for key, value in content.items())
    MODEL.write(path, f"{{\n{lines}\n}}\n".encode("ascii"))


def _as_json(part: Any) -> Any:
    """An array, or a dataclass as the object of its fields."""
    if not isinstance(part, np.ndarray):
        stored = {"kind": _KINDS.get(type(part))}
        stored |= {each.name: getattr(part, each.name) for each in fields(part)}
        stored.pop("device", None)
        return {key: value for key, value in stored.items() if value is not None or key == "label"}
    array = part.astype(np.int8) if part.dtype == bool else part
    if array.size <= _MOST_DECIMALS or not np.isfinite(array).all():  # the encoder refuses NaN
        return array.tolist()
    with np.errstate(all="ignore"):
        name = next(name for name, dtype in _DTYPES.items() if (array.astype(dtype) == array).all())
    data = base64.b64encode(array.astype(_DTYPES[name]).tobytes()).decode()
    return {"dtype": name, "shape": array.shape, "base64": data}


def read_model(path: FilePath) -> Json:
    """The fields of a `Model`, from a file of any known format."""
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
    if isinstance(version := content.get("version"), int) and version > _VERSION:
        raise DataError(
            f"{name} has model format {version}, and this torch-slide reads up to {_VERSION}; "
            "upgrade torch-slide"
        )
    try:
        return _model(content)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise DataError(f"{name} is damaged ({cause}); copy or fit it again") from error


def _model(stored: Json) -> Json:
    _check(stored["version"] in range(1, _VERSION + 1), "version")
    for version in range(int(stored["version"]) + 1, _VERSION + 1):
        stored = stored | _ADDED[version]
    featurizer, labels, tags = _input(stored["input"]), stored["classes"], stored["tags"]
    kinds, n = set(map(type, labels)), featurizer.feature_count
    _check(isinstance(labels, list) and len(set(labels)) == len(labels) > 1, "classes")
    _check(kinds in ({str}, {bool}) or kinds <= {int, float}, "classes")
    _check(isinstance(tags, bool), "tags")
    readers = {
        "kernel": lambda: _basis(stored["kernel"], n),
        "calibration": lambda: float(_array(stored, "calibration")),
        "confidences": lambda: _array(stored, "confidences", len(LEVELS)),
        "thresholds": lambda: _thresholds(stored["thresholds"]),
        "novelty": lambda: _novelty(stored["novelty"], n),
    }
    parts: Json = {f"_{key}": read() for key, read in readers.items() if stored[key] is not None}
    _check(parts.get("_calibration", 0) >= 0, "calibration")
    planes = 1 if len(labels) == 2 and not tags else len(labels)
    width = parts["_kernel"].width if "_kernel" in parts else n
    return parts | {
        "classes": np.array(labels, dtype=object if kinds == {str} else None),
        "weight": _array(stored, "weight", planes, width),
        "bias": _array(stored, "bias", planes),
        "scaler": Scaler(_array(stored, "scale", n), _array(stored, "offset", n)),
        "parameters": dict(stored["parameters"]),
        "_fill": _array(stored, "fill", n),
        "_encoder": featurizer,
        "_tags": tags,
    }


def _basis(stored: Json, n: int) -> Basis:
    if stored["name"] != "curve":
        gamma = float(_array(stored, "gamma"))
        _check(stored["name"] in ("rbf", "laplacian") and gamma > 0, "kernel")
        mean, inverse_std = (_array(stored, key, n) for key in ("mean", "inverse_std"))
        landmarks = _array(stored, "landmarks", None, n)
        return Kernel(stored["name"], gamma, mean, inverse_std, landmarks)
    columns = _array(stored, "columns", None)
    starts, widths = (_array(stored, key, len(columns)) for key in ("starts", "widths"))
    _check(np.isin(columns, np.arange(n)).all() and (widths > 0).all(), "kernel")
    projection = _array(stored, "projection", len(columns), None)
    landmarks = _array(stored, "landmarks", None, projection.shape[1])
    return CurveBasis("curve", columns.astype(np.intp), starts, widths, projection, landmarks)


def _thresholds(stored: Json) -> Thresholds:
    accuracy = _array(stored, "accuracy", None)
    _check((np.diff(accuracy) > 0).all() and isinstance(stored["checked"], bool), "thresholds")
    return Thresholds(accuracy, _array(stored, "confidence", len(accuracy)), stored["checked"])


def _novelty(stored: Json, n: int) -> Novelty:
    mean, scale = (_array(stored, key, n) for key in ("mean", "scale"))
    lift, length = (float(_array(stored, key)) for key in ("lift", "length"))
    prototypes = _array(stored, "prototypes", None, n + 1)
    _check(stored["off_topic"] in range(len(prototypes)), "off_topic")
    rest = _array(stored, "weights", 3), _array(stored, "quantiles", len(LEVELS))
    return Novelty(mean, scale, lift, length, prototypes, int(stored["off_topic"]), *rest)


def _input(stored: Json) -> Featurizer:
    _check(stored["kind"] in ("numbered", "table"), "input")
    featurizer = _table(stored) if stored["kind"] == "table" else _numbered(stored)
    features, marked = range(featurizer.feature_count), tuple(stored.get("marked", ()))
    _check(all(type(feature) is int and feature in features for feature in marked), "marked")
    extremes = _extremes(stored["extremes"], len(features)) if "extremes" in stored else None
    return replace(featurizer, extremes=extremes, marked=marked)


def _extremes(stored: Json, n: int) -> Extremes:
    columns = _array(stored, "columns", None).astype(np.intp)
    keys = "low", "high", "clipped", "medians"
    low, high, clipped, medians = (_array(stored, key, len(columns)) for key in keys)
    _check((np.diff(columns, prepend=-1, append=n) > 0).all() and (low <= high).all(), "extremes")
    codes = _array(stored, "codes", len(columns), 2)
    return Extremes(columns, low, high, clipped > 0, codes, medians)


def _table(stored: Json) -> TableFeaturizer:
    names, label = _texts(stored["names"]), stored["label"]
    columns = tuple(map(_column, stored["columns"]))
    tags, identifiers = (_texts(stored.get(key, [])) for key in ("tags", "identifiers"))
    _check(columns and {column.name for column in columns} <= set(names), "columns")
    _check(label is None or label in names, "label")
    _check({*tags, *identifiers} <= set(names), "input")
    has_header, dense = bool(stored["has_header"]), bool(stored["dense"])
    return TableFeaturizer(names, has_header, label, columns, dense, tags, identifiers)


def _numbered(stored: Json) -> MatrixFeaturizer:
    indices = _array(stored, "indices", None)
    base, width = int(stored["index_base"]), int(stored["width"])
    _check(base in (0, 1) and (np.diff(indices) > 0).all(), "indices")
    _check(base <= indices[0] and indices[-1] < base + width < 2**63, "indices")
    counts = None
    if stored.get("counts") is not None:
        counts = _array(stored, "counts", len(indices)).astype(np.int64)
        _check((counts >= 0).all(), "counts")
    return MatrixFeaturizer(indices.astype(np.int64), base, width, bool(stored["dense"]), counts)


def _column(stored: Json) -> AnyColumn:
    name = stored["name"]
    match stored.get("kind"):
        case None:
            return Column(name, _texts(stored["categories"]), *_texts([stored["unit"]]))
        case "embedding":
            _check(type(stored["width"]) is int and stored["width"] > 0, "width")
            return EmbeddingColumn(name, stored["width"])
        case "ngrams":
            terms, unknown = _texts(stored["terms"]), float(stored.get("unknown_idf", 0))
            _check(0 <= unknown <= 100, "unknown_idf")
            idf = _array(stored, "idf", len(terms))
            return NgramColumn(name, terms, idf, bool(stored.get("plain_quotes")), unknown)
        case "sentences" | "images":
            (encoder,), probe = _texts([stored["encoder"]]), _array(stored, "probe", None)
            library, version = stored.get("library", "transformers"), stored.get("format", 3)
            _check(library in ("transformers", "sentence-transformers"), "library")
            _check(version in (3, 4), "format")
            if stored["kind"] == "images":
                return ImageColumn(name, encoder, probe, format=version)
            return SentenceColumn(name, encoder, probe, format=version, library=library)
    raise ValueError("bad columns")


def _array(part: Json, key: str, *shape: int | None) -> NDArray[np.float64]:
    """The finite numbers under `key`, in either form. None in `shape` is any size but 0."""
    stored = part[key]
    if isinstance(stored, dict):
        _check(stored["dtype"] in _DTYPES, key)
        data = base64.b64decode(stored["base64"], validate=True)
        stored = np.frombuffer(data, _DTYPES[stored["dtype"]]).reshape(stored["shape"])
    values = np.array(stored, dtype=np.float64)
    _check(values.ndim == len(shape) and values.size and np.isfinite(values).all(), key)
    _check(all(size in (None, found) for size, found in zip(shape, values.shape, strict=True)), key)
    return values


def _texts(stored: Any) -> tuple[str, ...]:
    _check(isinstance(stored, list) and all(isinstance(text, str) for text in stored), "input")
    return tuple(stored)


def _check(ok: Any, part: str) -> None:
    if not ok:
        raise ValueError(f"bad {part}")
