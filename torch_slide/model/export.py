"""A model as a torch module, and that module as an ONNX file."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_slide._core.files import write_atomically
from torch_slide._core.messages import FilePath, OptionError, gist, import_extra, option
from torch_slide._core.progress import report
from torch_slide.data.featurizers import TableFeaturizer
from torch_slide.data.pretrained import PretrainedColumn
from torch_slide.embedding.export import network_of
from torch_slide.model.abstention import lacking
from torch_slide.model.input import describe_input

if TYPE_CHECKING:
    from torch_slide.model.model import Model

# Single precision loses a column whose centre is more than this many times its spread.
_MOST_OFFSET = 100
# Protocol buffers hold no more in one file.
_MOST_BYTES = 2**31 - 2**24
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

    low: Tensor
    high: Tensor
    code: Tensor
    median: Tensor
    fill: Tensor
    scale: Tensor
    offset: Tensor

    def __init__(self, model: "Model") -> None:
        super().__init__()
        if (calibration := model._calibration) is None:
            raise lacking("probabilities")
        weight, bias, kernel = calibration * model.weight, calibration * model.bias, model._kernel
        if len(weight) == 1:
            weight, bias = np.vstack([0 * weight, weight]), np.append(0, bias)
        centres = kernel.mean * kernel.inverse_std if kernel else 0
        is_far = max(np.abs(model.scaler.offset).max(), np.abs(centres).max()) > _MOST_OFFSET
        self.input_dtype = torch.float64 if is_far else torch.float32
        dtype = torch.float64 if kernel else self.input_dtype
        self.weight, self.bias = (
            nn.Parameter(torch.tensor(a, dtype=dtype)) for a in (weight, bias)
        )

        extremes = ()  # TEMPORARY
        self.has_extremes = bool(extremes)
        rules = np.tile([[-np.inf], [np.inf], [np.nan], [0]], len(model._fill))
        for column, *rule in extremes:
            rules[:, column] = np.array(rule, dtype=np.float64)
        arrays = dict(zip(("low", "high", "code", "median"), rules, strict=True))
        arrays |= {"fill": model._fill, "scale": model.scaler.scale, "offset": model.scaler.offset}
        for name, array in arrays.items():
            self.register_buffer(name, torch.tensor(array).to(dtype))
        self.kernel = _Kernel(kernel) if kernel else nn.Identity()

    def forward(self, features: Tensor) -> Tensor:
        X = (features if features.layout == torch.strided else features.to_dense()).to(self.weight)
        X = X.where(~X.isnan(), self.fill)
        if self.has_extremes:
            is_code = X.float() == self.code.float()
            X = torch.where(is_code, self.median, X.maximum(self.low).minimum(self.high))
        logits = F.linear(self.kernel(X * self.scale + self.offset), self.weight, self.bias)
        return logits.to(features.dtype) if features.is_floating_point() else logits


class _Kernel(nn.Module):
    """Each row's kernel value with each landmark."""

    mean: Tensor
    inverse_std: Tensor
    landmarks: Tensor

    def __init__(self, kernel: Any) -> None:
        super().__init__()
        self.name, self.gamma = kernel.name, kernel.gamma
        for name in "mean", "inverse_std", "landmarks":
            self.register_buffer(name, torch.tensor(getattr(kernel, name)))

    def forward(self, X: Tensor) -> Tensor:
        X = (X - self.mean) * self.inverse_std
        if self.name == "laplacian":
            distances = (X[:, None] - self.landmarks).abs().sum(2)
        else:
            squares = (X * X).sum(1, keepdim=True) + (self.landmarks * self.landmarks).sum(1)
            distances = (squares - 2 * X @ self.landmarks.T).clamp(min=0)
        return torch.exp(-self.gamma * distances)


class _Graph(nn.Module):
    """From the ONNX file's inputs to probabilities.

    The input "features" has those of all columns but the ones with an encoder's network. Each of
    these has its network's inputs, with `_1`, `_2`, ... added to the names after the first.
    """

    def __init__(self, model: "Model", embeddings: bool) -> None:
        super().__init__()
        self.classifier, self.has_tags = Classifier(model), model.has_tags
        self.input, self.networks = describe_input(model._encoder), nn.ModuleList()
        self.examples: dict[str, Tensor] = {}
        self.parts: list[tuple[slice, list[str]]] = []  # each network's features, and its inputs
        featurizer, rest = model._encoder, len(model._fill)
        spans = featurizer.spans() if isinstance(featurizer, TableFeaturizer) else ()
        for place, (column, span) in enumerate(spans):
            if isinstance(column, PretrainedColumn) and not embeddings:
                suffix = f"_{len(self.networks)}" * bool(self.networks)
                self.networks.append(network := network_of(column._load()))
                inputs = {n + suffix: x for n, x in network.inputs(network.examples()[:3]).items()}
                self.input["columns"][place] |= {"inputs": list(inputs), **network.preprocessing()}
                self.parts.append((span, list(inputs)))
                self.examples, rest = self.examples | inputs, rest - column.width
        if rest:
            self.examples["features"] = torch.zeros(3, rest, dtype=self.classifier.input_dtype)

    def forward(self, inputs: dict[str, Tensor]) -> Tensor:
        X = inputs.get("features")
        for network, (span, names) in zip(self.networks, self.parts, strict=True):
            vectors = network(*(inputs[name] for name in names))
            if X is not None:
                vectors = torch.cat([X[:, : span.start], vectors.to(X), X[:, span.start :]], 1)
            X = vectors
        logits = self.classifier(X).float()
        return logits.sigmoid() if self.has_tags else logits.softmax(1)


def export_onnx(model: "Model", path: FilePath, embeddings: bool) -> None:
    """Write one file, with all that a server needs in its metadata."""
    for module in "onnx", "onnxscript":
        import_extra(module, "onnx", "exporting to ONNX")
    report("Exporting", None)
    try:
        graph = _Graph(model, embeddings).eval()
        if sum(each.nbytes for each in graph.state_dict().values()) > _MOST_BYTES:
            raise ValueError("it is larger than the 2 GB of one ONNX file")
        with _quiet_exporter():
            program = _exported(graph)
    except OptionError:
        raise
    except (ValueError, torch.onnx.OnnxExporterError) as error:
        raise OptionError(
            f"this model cannot be exported: {gist(error.__cause__ or error)}. If its encoder is "
            f"the cause, export the classifier alone with {option('embeddings', True)}"
        ) from error
    for node in program.model.graph.all_nodes():  # stack traces, with the paths of this machine
        node.metadata_props.clear()
    metadata = {"classes": model.classes.tolist(), "tags": model.has_tags, "input": graph.input}
    for key, value in metadata.items():
        program.model.metadata_props[key] = json.dumps(value, default=np.ndarray.tolist)
    write_atomically(path, program.model_proto.SerializeToString())


def _exported(graph: _Graph) -> Any:
    shapes, sizes = {}, dict[str, Any]()
    for name in graph.examples:
        kind = name.rstrip("_0123456789")
        own = (size if size == "rows" else size + name[len(kind) :] for size in _DYNAMIC[kind])
        shapes[name] = dict(enumerate(sizes.setdefault(size, size) for size in own))
    return torch.onnx.export(
        graph,
        kwargs={"inputs": graph.examples},
        input_names=list(graph.examples),
        output_names=["probabilities"],
        dynamic_shapes={"inputs": shapes},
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
