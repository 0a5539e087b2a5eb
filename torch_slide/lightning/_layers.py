"""What goes in front of the head: the input scaling, and a backbone for tables."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn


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

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("scale", torch.empty(0))
        self.register_buffer("offset", torch.empty(0))

    @property
    def is_set(self) -> bool:
        return len(self.scale) > 0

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

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if prefix + "scale" in state_dict:  # only the checkpoint knows the width
            self.set(state_dict[prefix + "scale"], state_dict[prefix + "offset"])
        super()._load_from_state_dict(state_dict, prefix, *args)
