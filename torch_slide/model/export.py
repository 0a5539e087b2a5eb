"""A model as an ONNX file. Only the network of a pretrained encoder needs torch."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import GraphProto, helper

from torch_slide._core.messages import FilePath, OptionError, gist, import_extra, option
from torch_slide._core.progress import report
from torch_slide.data.columns import Column
from torch_slide.data.featurizers import Featurizer, TableFeaturizer
from torch_slide.data.ngrams import STEM, TOKEN, NgramColumn
from torch_slide.data.pretrained import PretrainedColumn
from torch_slide.model.basis import Layers
from torch_slide.model.outputs import CREATOR, ONNX
from torch_slide.model.tracing import Symbol

# That of torch's exporter, so that it converts nothing, and older runtimes read the file.
_OPSET = 18


def export_onnx(
    path: FilePath,
    layers: Layers,
    featurizer: Featurizer,
    classes: NDArray[Any],
    has_tags: bool,
    embeddings: bool,
) -> None:
    """Write one file, with all that a server needs in its metadata."""
    report("Exporting", None)
    encoded = [c for c in featurizer.columns if isinstance(c, PretrainedColumn) and not embeddings]
    file, steps = _with_networks(encoded)
    X = _treated(featurizer, _features(file.graph, featurizer, encoded, layers.input_dtype))
    logits = layers.logits(X.astype(layers.weight.dtype), np).astype(np.float32)
    last = helper.make_node("Sigmoid" if has_tags else "Softmax", [logits.name], ["probabilities"])
    file.graph.node.append(last)
    del file.graph.output[:]
    file.graph.output.append(Symbol(file.graph, "probabilities", logits.example).describe())

    columns = [
        {"name": column.name, "width": column.width, **(steps.get(column.name) or _steps(column))}
        for column in featurizer.columns
    ]
    if not isinstance(featurizer, TableFeaturizer):
        columns = [
            {"name": str(index), "kind": "numbers", "width": 1} for index in featurizer.indices
        ]
    metadata = {"classes": classes.tolist(), "tags": has_tags, "columns": columns}
    helper.set_model_props(file, {key: json.dumps(value) for key, value in metadata.items()})
    file.doc_string = CREATOR
    ONNX.write(path, file.SerializeToString())


def _with_networks(columns: list[PretrainedColumn]) -> tuple[Any, dict[str, dict[str, Any]]]:
    """A `ModelProto` whose outputs are these columns' embeddings, and a server's steps for each."""
    if not columns:
        opsets = [helper.make_opsetid("", _OPSET)]
        return helper.make_model_gen_version(GraphProto(name="model"), opset_imports=opsets), {}
    import_extra("onnxscript", "onnx", "exporting to ONNX")
    from torch_slide.model.modules import Encoders

    try:
        encoders = Encoders(columns)
        return encoders.to_onnx(_OPSET), encoders.steps
    except OptionError:
        raise
    except (ValueError, RuntimeError) as error:  # the exporter's errors are RuntimeErrors
        raise OptionError(
            f"this model cannot be exported: {gist(error.__cause__ or error)}; export it without "
            f"its encoder, with {option('embeddings', True)}"
        ) from error


def _features(
    graph: GraphProto, featurizer: Featurizer, encoded: list[PretrainedColumn], dtype: type
) -> Any:
    """The input "features", which has all other columns, with the embeddings in their places."""
    X: Any = None
    if rest := featurizer.feature_count - len(featurizer.marked) - sum(c.width for c in encoded):
        X = Symbol(graph, "features", np.zeros((1, rest), dtype))
        graph.input.append(X.describe())
    starts = (span.start for column, span in featurizer.spans() if column in encoded)
    for column, start, output in zip(encoded, starts, graph.output, strict=True):
        vectors: Any = Symbol(graph, output.name, np.zeros((1, column.width), np.float32))
        X = vectors if X is None else np.hstack([X[:, :start], vectors, X[:, start:]])
    return X


def _treated(featurizer: Featurizer, X: Any) -> Any:
    """What the featurizer does last: codes become NaN, outliers are pulled in, gaps are marked."""
    if extremes := featurizer.extremes:
        cells = extremes.treat(X[:, extremes.columns].astype(np.float64))
        sources = np.arange(X.example.shape[1])  # each one's place among X followed by the cells
        sources[extremes.columns] = len(sources) + np.arange(len(extremes.columns))
        X = np.hstack([X, cells.astype(X.example.dtype)])[:, sources]
    if featurizer.marked:
        X = np.hstack([X, np.isnan(X[:, list(featurizer.marked)])])
    return X


def _steps(column: Any) -> dict[str, Any]:
    """How a server turns the cells of a column with no network into features."""
    if isinstance(column, NgramColumn):
        terms = {
            "terms": column.terms,
            "idf": column.idf.tolist(),
            "plain_quotes": column.plain_quotes,
            "unknown_idf": column.unknown_idf,
        }
        return {"kind": "words", "token_pattern": TOKEN.pattern, "stem": STEM, **terms}
    if isinstance(column, Column) and column.categories:
        return {"kind": "categories", "categories": column.categories}
    return {"kind": "numbers"}
