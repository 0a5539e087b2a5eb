"""What lies between a batch and the head: its inputs, their scaling, and the backbone."""

import inspect
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torch_slide._core.validation import require

LABEL_KEYS = "labels", "label", "target", "targets", "y"
EMBEDDING_KEYS = "sentence_embedding", "text_embeds", "image_embeds"


class MLP(nn.Sequential):
    """A backbone of linear layers, each followed by a ReLU. It gives ``widths[-1]`` features.

    Args:
        in_features: The width of the input.
        widths: The width of each layer.
    """

    def __init__(self, in_features: int, widths: Sequence[int] = (256, 64)) -> None:
        super().__init__()
        for inputs, outputs in pairwise([in_features, *widths]):
            self.extend([nn.Linear(inputs, outputs), nn.ReLU()])


class Scaling(nn.Module):
    """``x * scale + offset`` by column. The identity until it is set or loaded."""

    scale: Tensor
    offset: Tensor
    left_to_head = False  # the head reads the input itself, and folds a scaling into its weights

    def __init__(self, left_to_head: bool = False) -> None:
        super().__init__()
        self.left_to_head = left_to_head
        self.register_buffer("scale", torch.empty(0))
        self.register_buffer("offset", torch.empty(0))
        self.register_load_state_dict_pre_hook(_take_width)

    @property
    def is_set(self) -> bool:
        return len(self.scale) > 0

    @property
    def is_wanted(self) -> bool:
        """Weights that training goes on from keep the scaling that they were learned under."""
        return not (self.is_set or self.left_to_head)

    def set(self, scale: Any, offset: Any) -> None:
        self.scale = torch.as_tensor(scale).to(self.scale, copy=True)
        self.offset = torch.as_tensor(offset).to(self.offset, copy=True)

    def forward(self, x: Tensor) -> Tensor:
        if not self.is_set:
            return x
        if x.shape[-1] != len(self.scale):
            raise ValueError(
                f"the input has {x.shape[-1]} columns, but the model was fit on {len(self.scale)}"
            )
        return x * self.scale + self.offset


def _take_width(scaling: Scaling, state_dict: Any, prefix: str, *_: Any) -> None:
    """Only the checkpoint knows the number of columns."""
    if prefix + "scale" in state_dict:
        scaling.set(state_dict[prefix + "scale"], state_dict[prefix + "offset"])


class Inputs(tuple[Any, ...]):
    """Several items of a batch, which the backbone takes as its arguments."""


def split_batch(batch: Any, *, labelled: bool = True) -> tuple[Any, Any]:
    """The input and the labels of a batch. Unless it must be ``labelled``, they may be None."""
    x, labels = batch, None
    if isinstance(batch, Mapping):
        key = next((key for key in LABEL_KEYS if key in batch), None)
        x, labels = {name: item for name, item in batch.items() if name != key}, batch.get(key)
        arrays = [item for item in x.values() if isinstance(item, Tensor) and item.dim() > 1]
        x = _Named(x, arrays[0]) if len(arrays) == 1 else x
    elif isinstance(batch, list | tuple):
        place = _place_of_labels(batch, labelled)
        x = batch[0] if place == 1 else Inputs(batch[:place])
        labels = batch[place] if place < len(batch) else None
    require(
        labels is not None or not labelled,
        "a batch must be (x, labels), a longer tuple with one class for each sample after the "
        f"inputs, or a dictionary with one of the keys {LABEL_KEYS}. For others, use RefitHead in "
        "your own module",
    )
    return x, labels


class _Named(dict[str, Any]):
    """A dictionary batch with one array, which is the input unless the backbone names others."""

    def __init__(self, items: Mapping[str, Any], array: Tensor) -> None:
        super().__init__(items)
        self.array = array


def _place_of_labels(batch: Sequence[Any], labelled: bool) -> int:
    """The first item after the first with a number for each sample, a whole one if there is any."""
    if len(batch) == 2 and (
        labelled or getattr(batch[1], "shape", 0) != getattr(batch[0], "shape", 1)
    ):
        return 1
    columns = [
        (item.is_floating_point(), place)
        for place, item in enumerate(batch)
        if place and isinstance(item, Tensor) and item.dim() > 0 and item.numel() == len(item)
    ]
    return min(columns)[1] if columns else len(batch)


def arguments_of(x: Any, backbone: nn.Module | None) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """How to call ``backbone`` on ``x``. Of a dictionary it gets the entries that it names."""
    if isinstance(x, Mapping) and backbone is not None:
        parameters = inspect.signature(backbone.forward).parameters
        named = {name: item for name, item in x.items() if name in parameters}
        first = next(iter(parameters.values()))
        if named and (first.name in named or first.default is not first.empty):
            return (), named
    return x if isinstance(x, Inputs) else (x.array if isinstance(x, _Named) else x,), {}


def backbone_features(backbone: Any, args: Any, named: dict[str, Any], width: int) -> Tensor:
    """One vector for each sample, also from the models of transformers and timm."""
    if hasattr(backbone, "forward_head") and getattr(backbone, "num_classes", 0) not in (0, width):
        # A timm model that still has its classifier.
        return backbone.forward_head(backbone.forward_features(*args, **named), pre_logits=True)
    output = backbone(*args, **named)
    if not isinstance(output, Mapping):
        return output
    if key := next((key for key in EMBEDDING_KEYS if key in output), None):
        return output[key]
    require(
        "last_hidden_state" in output,
        f"the backbone gives {list(output)} and no features: use the model without its own head, "
        "as AutoModel loads it",
    )
    states, pooled = output["last_hidden_state"], output.get("pooler_output")
    tokens = named.get("input_ids", args[0] if args else None)
    if tokens is None or tokens.is_floating_point():  # an image, or sound
        if pooled is not None:
            return pooled.flatten(1)
        return states.mean(1) if states.dim() == 3 else states.flatten(2).mean(2)
    # A text is the mean of its tokens: few encoders have trained the pooler of their first one.
    mask = named.get("attention_mask", args[1] if len(args) > 1 else torch.ones_like(tokens))
    mask = mask[..., None].to(states.dtype)
    mean = (states * mask).sum(1) / mask.sum(1).clamp(min=1)
    return mean if pooled is None else mean + 0 * pooled.sum()  # DDP waits for every gradient
