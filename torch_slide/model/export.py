"""A model as a torch module, and that module as an ONNX file."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torch_slide._core.messages import FilePath, OptionError, gist, import_extra, option
from torch_slide._core.progress import report
from torch_slide.data.columns import Column
from torch_slide.data.featurizers import Featurizer, TableFeaturizer
from torch_slide.data.ngrams import STEM, TOKEN, NgramColumn
from torch_slide.data.pretrained import ImageColumn, PretrainedColumn
from torch_slide.embedding.export import network_of
from torch_slide.model.basis import Basis
from torch_slide.model.outputs import CREATOR, ONNX
from torch_slide.selection.scaling import Scaler

# Single precision loses a column whose centre is more than this many times its spread.
_MOST_OFFSET = 100
# Protocol buffers hold no more in one file.
_MOST_BYTES = 2**31 - 2**24
# The exporter's own, so that it converts nothing, and older runtimes read the file.
_OPSET = 18
# The sizes of each input that may vary.
_DYNAMIC = {
    "features": ["rows"],
    "pixels": ["rows"],
    "input_ids": ["pieces", "tokens"],
    "attention_mask": ["pieces", "tokens"],
    "owners": ["rows", "pieces"],
}


class Classifier(nn.Module):
    """From features `(m, n)`, with NaN for a missing number, to calibrated logits `(m, K)`.

    It computes in double precision if it has a kernel, whose large weights cancel, or a column
    such as a timestamp. Its output has the precision of its input.
    """

    fill: Tensor
    scale: Tensor
    offset: Tensor

    def __init__(
        self,
        fill: NDArray[Any],
        scaler: Scaler,
        kernel: Basis | None,
        weight: NDArray[Any],
        bias: NDArray[Any],
    ) -> None:
        super().__init__()
        if len(weight) == 1:
            weight, bias = np.vstack([0 * weight, weight]), np.append(0, bias)
        offset = kernel.offset if kernel else 0
        is_far = max(np.abs(scaler.offset).max(), offset) > _MOST_OFFSET
        self.input_dtype = torch.float64 if is_far else torch.float32
        dtype = torch.float64 if kernel else self.input_dtype
        self.weight, self.bias = (
            nn.Parameter(torch.tensor(a, dtype=dtype)) for a in (weight, bias)
        )
        for name, array in {"fill": fill, **vars(scaler)}.items():
            self.register_buffer(name, torch.tensor(array, dtype=dtype))
        self.kernel = kernel and _AsTensors(kernel)

    def forward(self, features: Tensor) -> Tensor:
        X = (features if features.layout == torch.strided else features.to_dense()).to(self.weight)
        X = X.where(~X.isnan(), self.fill) * self.scale + self.offset
        scores = self.kernel().scores(X, self.weight, torch) if self.kernel else X @ self.weight.T
        logits = scores + self.bias
        return logits.to(features.dtype) if features.is_floating_point() else logits


class _AsTensors(nn.Module):
    """A dataclass of arrays, held as buffers. Calling it gives the dataclass of those tensors."""

    def __init__(self, part: Any) -> None:
        super().__init__()
        self.part = part
        for name, value in vars(part).items():
            if isinstance(value, np.ndarray):
                self.register_buffer(name, torch.tensor(value))

    def forward(self) -> Any:
        return replace(self.part, **dict(self.named_buffers()))


def _treated(featurizer: Featurizer, X: Tensor) -> Tensor:
    """What the featurizer does last: codes become NaN, outliers are pulled in, gaps are marked."""
    if extremes := featurizer.extremes:
        cells = extremes.treat(X[:, extremes.columns.tolist()].double(), torch)
        sources = np.arange(X.shape[1])  # each feature's place among X followed by the cells
        sources[extremes.columns] = len(sources) + np.arange(len(extremes.columns))
        X = torch.cat([X, cells.to(X)], 1)[:, torch.from_numpy(sources)]
    if featurizer.marked:
        X = torch.cat([X, X[:, list(featurizer.marked)].isnan().to(X)], 1)
    return X


class _Graph(nn.Module):
    """From the ONNX file's inputs to probabilities.

    The input "features" has those of all columns but the ones with an encoder's network. Each of
    these has its network's inputs, with `_1`, `_2`, ... added to the names after the first.
    """

    def __init__(
        self, classifier: Classifier, featurizer: Featurizer, has_tags: bool, embeddings: bool
    ) -> None:
        super().__init__()
        self.classifier, self.has_tags = classifier, has_tags
        self.featurizer, self.networks = featurizer, nn.ModuleList()
        self.examples: dict[str, Tensor] = {}
        self.parts: list[tuple[slice, list[str]]] = []  # each network's features, and its inputs
        self.columns: list[dict[str, Any]] = []  # what a server must do with each
        rest = featurizer.feature_count - len(featurizer.marked)
        if not isinstance(featurizer, TableFeaturizer):
            indices = featurizer.indices.tolist()
            self.columns = [
                {"name": str(index), "kind": "numbers", "width": 1} for index in indices
            ]
        for column, span in featurizer.spans():
            steps = _steps_of(column)
            if isinstance(column, PretrainedColumn) and not embeddings:
                suffix = f"_{len(self.networks)}" * bool(self.networks)
                self.networks.append(network := network_of(column.load_encoder()))
                inputs = {n + suffix: x for n, x in network.inputs(network.examples()).items()}
                kind = "images" if isinstance(column, ImageColumn) else "sentences"
                steps = {"kind": kind, "inputs": list(inputs), **network.preprocessing()}
                self.parts.append((span, list(inputs)))
                self.examples, rest = self.examples | inputs, rest - column.width
            self.columns.append({"name": column.name, "width": column.width, **steps})
        if rest:
            self.examples["features"] = torch.zeros(3, rest, dtype=self.classifier.input_dtype)

    def forward(self, inputs: dict[str, Tensor]) -> Tensor:
        X: Any = inputs.get("features")
        for network, (span, names) in zip(self.networks, self.parts, strict=True):
            vectors = network(*(inputs[name] for name in names))
            if X is not None:
                vectors = torch.cat([X[:, : span.start], vectors.to(X), X[:, span.start :]], 1)
            X = vectors
        logits = self.classifier(_treated(self.featurizer, X)).float()
        return logits.sigmoid() if self.has_tags else logits.softmax(1)


def _steps_of(column: Any) -> dict[str, Any]:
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


def export_onnx(
    path: FilePath,
    classifier: Classifier,
    featurizer: Featurizer,
    classes: NDArray[Any],
    has_tags: bool,
    embeddings: bool,
) -> None:
    """Write one file, with all that a server needs in its metadata."""
    for module in "onnx", "onnxscript":
        import_extra(module, "onnx", "exporting to ONNX")
    report("Exporting", None)
    try:
        graph = _Graph(classifier, featurizer, has_tags, embeddings).eval()
        if sum(each.nbytes for each in graph.state_dict().values()) > _MOST_BYTES:
            raise ValueError("it is larger than the 2 GB of one ONNX file")
        with _quiet_exporter():
            program = _exported(graph)
    except OptionError:
        raise
    except (ValueError, RuntimeError) as error:  # the exporter's errors are RuntimeErrors
        remedy = "use `to_torch` in Python, or upgrade torch and onnxscript"
        if not embeddings and any(
            isinstance(each, PretrainedColumn) for each in featurizer.columns
        ):
            remedy = f"export it without its encoder, with {option('embeddings', True)}"
        cause = gist(error.__cause__ or error)
        raise OptionError(f"this model cannot be exported: {cause}; {remedy}") from error
    for node in program.model.graph.all_nodes():  # stack traces, with the paths of this machine
        node.metadata_props.clear()
    metadata = {"classes": classes.tolist(), "tags": has_tags, "columns": graph.columns}
    for key, value in metadata.items():
        program.model.metadata_props[key] = json.dumps(value)
    program.model.doc_string = CREATOR
    ONNX.write(path, program.model_proto.SerializeToString())


def _exported(graph: _Graph) -> Any:
    shapes = {}
    for name in graph.examples:
        kind = name.rstrip("_0123456789")
        own = (size if size == "rows" else size + name[len(kind) :] for size in _DYNAMIC[kind])
        shapes[name] = dict(enumerate(own))
    return torch.onnx.export(
        graph,
        kwargs={"inputs": graph.examples},
        input_names=list(graph.examples),
        output_names=["probabilities"],
        dynamic_shapes={"inputs": shapes},
        opset_version=_OPSET,
        dynamo=True,
        verbose=False,
    )


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    """It logs and warns of its own internals, about which the user can do nothing."""
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(disabled)
