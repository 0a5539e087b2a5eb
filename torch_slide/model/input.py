"""The `input` of a model file: how a row becomes features."""

from dataclasses import replace
from typing import Any

import numpy as np

from torch_slide._core.messages import OptionError, option
from torch_slide.data.columns import Column, EmbeddingColumn
from torch_slide.data.detection import AnyColumn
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
# What format 3 added, with the value that an earlier file implies. That value is not written.
_ADDED = {"tags": (), "identifiers": (), "library": "transformers"}


def describe_input(featurizer: Featurizer) -> dict[str, Any]:
    """What to store."""
    if isinstance(featurizer, MatrixFeaturizer):
        return {"kind": "numbered"} | {k: v for k, v in vars(featurizer).items() if v is not None}
    return {
        "kind": "table",
        **_stored(featurizer),
        "columns": list(map(_describe, featurizer.columns)),
    }


def _describe(column: AnyColumn) -> dict[str, Any]:
    return ({} if isinstance(column, Column) else {"kind": _KINDS[type(column)]}) | _stored(column)


def _stored(part: Any) -> dict[str, Any]:
    return {
        key: value
        for key, value in vars(part).items()
        if key != "device" and (key not in _ADDED or value != _ADDED[key])
    }


def least_format(featurizer: Featurizer) -> int:
    """The first format that can hold this input."""
    if isinstance(featurizer, MatrixFeaturizer):
        return 1 if featurizer.counts is None else 2
    kinds = set(map(type, featurizer.columns))
    if ImageColumn in kinds or any(
        _ADDED.keys() & _stored(p) for p in (featurizer, *featurizer.columns)
    ):
        return 3
    return 1 if featurizer.label is not None and kinds == {Column} else 2


def read_input(stored: dict[str, Any]) -> Featurizer:
    """The reverse of `describe_input`, with every part checked."""
    if stored["kind"] == "numbered":
        return _read_numbered(stored)
    check(stored["kind"] == "table", "input")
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
            return NgramColumn(name, terms, read_array(stored, "idf", len(terms)))
        case "sentences":
            (encoder,), library = _texts([stored["encoder"]]), stored.get("library", "transformers")
            check(library in ("transformers", "sentence-transformers"), "library")
            return SentenceColumn(name, encoder, read_array(stored, "probe", None), library=library)
        case "images":
            (encoder,) = _texts([stored["encoder"]])
            return ImageColumn(name, encoder, read_array(stored, "probe", None))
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
