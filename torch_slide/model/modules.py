"""The parts of a model as torch modules: its classifier, and the networks of its encoders."""

import logging
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_slide.data.pretrained import PretrainedColumn
from torch_slide.embedding.export import network_of
from torch_slide.model.basis import Layers

# Protocol buffers hold no more in one file.
_MOST_BYTES = 2**31 - 2**24
# The values of a kernel for this many rows stay within the processor's cache.
_BLOCK_ROWS = 512
# The sizes of each input that may vary.
_DYNAMIC = {
    "pixels": ["rows"],
    "input_ids": ["pieces", "tokens"],
    "attention_mask": ["pieces", "tokens"],
    "owners": ["rows", "pieces"],
}


class _AsTensors(nn.Module):
    """A dataclass of arrays, held as buffers. `tensors` gives the dataclass of those."""

    def __init__(self, part: Any, trained: tuple[str, ...] = ()) -> None:
        super().__init__()
        arrays = {name: each for name, each in vars(part).items() if isinstance(each, np.ndarray)}
        self.part, self.names = replace(part, **dict.fromkeys(arrays)), list(arrays)
        for name, array in arrays.items():
            setattr(
                self, name, (nn.Parameter if name in trained else nn.Buffer)(torch.tensor(array))
            )

    def tensors(self, **others: Any) -> Any:
        return replace(self.part, **{name: getattr(self, name) for name in self.names}, **others)


class Classifier(_AsTensors):
    """From features `(m, n)`, with NaN for a missing number, to calibrated logits `(m, K)`.

    It computes in double precision if it has a kernel, whose large weights cancel, or a column
    such as a timestamp. Its output has the precision of its input.
    """

    weight: Tensor

    def __init__(self, layers: Layers) -> None:
        super().__init__(replace(layers, kernel=None), trained=("weight", "bias"))
        self.kernel = layers.kernel and _AsTensors(layers.kernel)

    def forward(self, features: Tensor) -> Tensor:
        X = (features if features.layout == torch.strided else features.to_dense()).to(self.weight)
        layers = self.tensors(kernel=self.kernel and self.kernel.tensors())
        if self.kernel and X.is_cpu and not torch.compiler.is_compiling():
            logits = torch.cat([layers.logits(rows, torch) for rows in X.split(_BLOCK_ROWS)])
        else:
            logits = layers.logits(X, torch)
        return logits.to(features.dtype) if features.is_floating_point() else logits


class Encoders(nn.Module):
    """From the inputs of the columns' networks to each one's embeddings.

    The names of the inputs get `_1`, `_2`, ... added for the networks after the first.
    """

    def __init__(self, columns: list[PretrainedColumn]) -> None:
        super().__init__()
        self.networks = nn.ModuleList()
        self.examples: dict[str, Tensor] = {}
        self.shapes: dict[str, dict[int, str]] = {}
        self.steps: dict[str, dict[str, Any]] = {}  # what a server must do with each column
        for number, column in enumerate(columns):
            self.networks.append(network := network_of(column.load_encoder()))
            suffix, inputs = f"_{number}" * bool(number), network.inputs(network.examples())
            for name, example in inputs.items():
                sizes = (size if size == "rows" else size + suffix for size in _DYNAMIC[name])
                self.examples[name + suffix] = example
                self.shapes[name + suffix] = dict(enumerate(sizes))
            self.steps[column.name] = {
                "kind": "images" if "pixels" in inputs else "sentences",
                "inputs": [name + suffix for name in inputs],
                **network.preprocessing(),
            }

    def forward(self, inputs: dict[str, Tensor]) -> list[Tensor]:
        pairs = zip(self.networks, self.steps.values(), strict=True)
        return [network(*map(inputs.get, steps["inputs"])).float() for network, steps in pairs]

    def to_onnx(self, opset: int) -> Any:
        """The `ModelProto`, by torch's exporter."""
        if sum(each.nbytes for each in self.state_dict().values()) > _MOST_BYTES:
            raise ValueError("it is larger than the 2 GB of one ONNX file")
        # The exporter logs and warns of its own internals, about which the user can do nothing.
        disabled = logging.root.manager.disable
        logging.disable(logging.WARNING)
        try:
            with warnings.catch_warnings(action="ignore"):
                program: Any = torch.onnx.export(
                    self.eval(),
                    kwargs={"inputs": self.examples},
                    input_names=list(self.examples),
                    dynamic_shapes={"inputs": self.shapes},
                    opset_version=opset,
                    dynamo=True,
                    verbose=False,
                )
        finally:
            logging.disable(disabled)
        for node in program.model.graph.all_nodes():  # stack traces, with this machine's paths
            node.metadata_props.clear()
        return program.model_proto
