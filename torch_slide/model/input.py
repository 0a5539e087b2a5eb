"""The `input` of a model file: how a row becomes features."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from torch_slide._core.messages import OptionError, option
from torch_slide.data.columns import Column, EmbeddingColumn
from torch_slide.data.detection import AnyColumn
from torch_slide.data.extremes import Extremes
from torch_slide.data.featurizers import Featurizer, MatrixFeaturizer, TableFeaturizer
from torch_slide.data.ngrams import NgramColumn
from torch_slide.data.pretrained import ImageColumn, PretrainedColumn, SentenceColumn
from torch_slide.model.storage import check, read_array

# A column of numbers or categories has no kind, as in format 1.
_KINDS = {
    EmbeddingColumn: "embedding",
    NgramColumn: "ngrams",
    SentenceColumn: "sentences",
    ImageColumn: "images",
}


def describe_input(featurizer: Featurizer) -> dict[str, Any]:
    """What to store."""
    stored = {key: value for key, value in _fields(featurizer).items() if value is not None}
    if (extremes := featurizer.extremes) is not None:
        stored["extremes"] = vars(extremes) | {"clipped": extremes.clipped.astype(np.int8)}
    if isinstance(featurizer, MatrixFeaturizer):
        return {"kind": "numbered"} | stored
    columns = list(map(_describe, featurizer.columns))
    return {"kind": "table", **stored, "label": featurizer.label, "columns": columns}


def _describe(column: AnyColumn) -> dict[str, Any]:
    kind = {} if isinstance(column, Column) else {"kind": _KINDS[type(column)]}
    return kind | {key: value for key, value in _fields(column).items() if key != "device"}


def _fields(part: Any) -> dict[str, Any]:
    """Unlike `vars`, with the defaults of the fields that an older pickle lacks."""
    return {field.name: getattr(part, field.name) for field in fields(part)}


def read_input(stored: dict[str, Any]) -> Featurizer:
    """The reverse of `describe_input`, with every part checked."""
    check(stored["kind"] in ("numbered", "table"), "input")
    featurizer = _read_table(stored) if stored["kind"] == "table" else _read_numbered(stored)
    features, marked = range(featurizer.feature_count), tuple(stored.get("marked", ()))
    check(all(type(feature) is int and feature in features for feature in marked), "marked")
    extremes = _read_extremes(stored["extremes"], len(features)) if "extremes" in stored else None
    return replace(featurizer, extremes=extremes, marked=marked)


def _read_extremes(stored: dict[str, Any], features: int) -> Extremes:
    columns = read_array(stored, "columns", None).astype(np.intp)
    check((np.diff(columns, prepend=-1, append=features) > 0).all(), "extremes")
    keys = "low", "high", "clipped", "medians"
    low, high, clipped, medians = (read_array(stored, key, len(columns)) for key in keys)
    check((low <= high).all(), "extremes")
    codes = read_array(stored, "codes", len(columns), 2)
    return Extremes(columns, low, high, clipped > 0, codes, medians)


def _read_table(stored: dict[str, Any]) -> TableFeaturizer:
    names, label = _texts(stored["names"]), stored["label"]
    columns = tuple(map(_read_column, stored["columns"]))
    tags, identifiers = (_texts(stored.get(key, [])) for key in ("tags", "identifiers"))
    check(columns and {column.name for column in columns} <= set(names), "columns")
    check(label is None or label in names, "label")
    check({*tags, *identifiers} <= set(names), "input")
    has_header, dense = bool(stored["has_header"]), bool(stored["dense"])
    return TableFeaturizer(names, has_header, label, columns, dense, tags, identifiers)


def _read_numbered(stored: dict[str, Any]) -> MatrixFeaturizer:
    indices = read_array(stored, "indices", None)
    base, width = int(stored["index_base"]), int(stored["width"])
    check(base in (0, 1) and (np.diff(indices) > 0).all(), "indices")
    check(base <= indices[0] and indices[-1] < base + width < 2**63, "indices")
    counts = None
    if stored.get("counts") is not None:
        counts = read_array(stored, "counts", len(indices)).astype(np.int64)
        check((counts >= 0).all(), "counts")
    return MatrixFeaturizer(indices.astype(np.int64), base, width, bool(stored["dense"]), counts)


def _read_column(stored: dict[str, Any]) -> AnyColumn:
    name = stored["name"]
    match stored.get("kind"):
        case None:
            return Column(name, _texts(stored["categories"]), *_texts([stored["unit"]]))
        case "embedding":
            check(type(stored["width"]) is int and stored["width"] > 0, "width")
            return EmbeddingColumn(name, stored["width"])
        case "ngrams":
            terms = _texts(stored["terms"])
            idf = read_array(stored, "idf", len(terms))
            unknown = float(stored.get("unknown_idf", 0))
            check(0 <= unknown <= 100, "unknown_idf")
            return NgramColumn(name, terms, idf, bool(stored.get("plain_quotes")), unknown)
        case "sentences" | "images":
            (encoder,), probe = _texts([stored["encoder"]]), read_array(stored, "probe", None)
            library, version = stored.get("library", "transformers"), stored.get("format", 3)
            check(library in ("transformers", "sentence-transformers"), "library")
            check(version in (3, 4), "format")
            if stored["kind"] == "images":
                return ImageColumn(name, encoder, probe, format=version)
            return SentenceColumn(name, encoder, probe, format=version, library=library)
    raise ValueError("bad columns")


def _texts(stored: Any) -> tuple[str, ...]:
    check(isinstance(stored, list) and all(isinstance(text, str) for text in stored), "input")
    return tuple(stored)


def with_pretrained(featurizer: Featurizer, name: str | None, device: str | None) -> Featurizer:
    """The `featurizer`, with its pretrained model taken from `name` and run on `device`."""
    if isinstance(featurizer, TableFeaturizer) and any(
        isinstance(each, PretrainedColumn) for each in featurizer.columns
    ):
        columns = (
            replace(each, encoder=name or each.encoder, device=device)
            if isinstance(each, PretrainedColumn)
            else each
            for each in featurizer.columns
        )
        return replace(featurizer, columns=tuple(columns))
    if name is not None:
        cause = f"the model has no pretrained encoder, so {option('encoder')} does not apply"
        raise OptionError(cause)
    return featurizer
