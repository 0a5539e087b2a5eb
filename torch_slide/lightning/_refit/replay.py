"""What a batch asks of the head, read off the module's own training step.

The step is replayed with the head's scores replaced by zeros. There the gradient of a
classification loss is most negative at a row's label, in proportion to the row's weight, and is 0
for a row that is ignored. That holds whatever lies between the batch and the head, and however the
scores are reshaped, scaled or masked on their way to the loss, so neither needs to be understood.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_slide._core.validation import require
from torch_slide.lightning._refit.rows import where

REMEDY = "give RefitHead(features=lambda module, batch: (features, labels))"


def read_step(
    module: LightningModule, head: nn.Linear, batch: Any, index: int, jitter: float = 0.0
) -> tuple[Tensor, Tensor]:
    """The features ``(m, n)`` that reach the head, and the gradient ``(m, K)`` at their scores.

    Call it within ``isolation.undisturbed``.
    """
    calls: list[tuple[Tensor, Tensor]] = []

    def replace(_: Any, args: Any, kwargs: Any, scores: Tensor) -> Tensor:
        given = [value for value in (*args, *kwargs.values()) if value is not None]
        if len(given) > 1 or not torch.is_grad_enabled():  # an episode, or a look at the scores
            return scores
        mixed = torch.is_autocast_enabled(scores.device.type)
        zeros = torch.zeros_like(scores, dtype=torch.float32 if mixed else None)
        if jitter:
            zeros += jitter * torch.randn(zeros.shape, generator=torch.Generator()).to(zeros)
        # A copy, in case the step changes the features in place afterwards.
        calls.append((given[0].detach().clone(), zeros.requires_grad_()))
        return zeros.clone()

    def backward(loss: Any, *_: Any, **__: Any) -> None:
        if calls and isinstance(loss, Tensor) and loss.requires_grad:
            loss.backward(inputs=[zeros for _, zeros in calls], retain_graph=True)

    module.manual_backward = backward  # type: ignore[method-assign]
    takes_index = len(inspect.signature(module.training_step).parameters) > 1
    with head.register_forward_hook(replace, with_kwargs=True), torch.enable_grad(), _Sums():
        result = module.training_step(batch, *[index] * takes_index)
        if module.automatic_optimization:
            backward(result["loss"] if isinstance(result, Mapping) else result)
    features, gradients = [], []
    for seen, zeros in calls:
        if zeros.grad is not None:
            counted = (zeros.grad != 0).any(-1)
            features.append(where(seen, counted))
            gradients.append(zeros.grad[counted])
    if not features:
        return head.weight[:0], head.weight.T[:0]
    return torch.cat(features), torch.cat(gradients)


def read_pair(module: LightningModule, head: nn.Linear, batch: Any) -> tuple[Tensor, Tensor]:
    """What reaches the head during ``module(x)``, and the labels, of a batch ``(x, labels)``."""
    is_pair = isinstance(batch, list | tuple) and len(batch) == 2
    require(is_pair, f"a training batch is not a pair (x, labels): {REMEDY}")
    inputs: list[Tensor] = []
    with head.register_forward_pre_hook(lambda _, args: inputs.append(args[0].clone())):
        module(batch[0])
    require(len(inputs) == 1, f"module(x) called the head {len(inputs)} times, not once: {REMEDY}")
    return inputs[0], batch[1]


class _Sums(TorchFunctionMode):
    """Turn a loss's mean into a sum, so that a row's weight does not depend on its batch."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if str(getattr(func, "__module__", "")).startswith("torch.distributed"):
            raise RuntimeError(f"{name} would wait for processes with fewer batches")
        if kwargs.get("reduction") in ("mean", "batchmean"):
            kwargs = kwargs | {"reduction": "sum"}
        result = func(*args, **kwargs)
        if args and isinstance(result, Tensor) and result.requires_grad and result.dim() == 0:
            if name == "mean":
                return args[0].sum()
            if name in ("div", "__truediv__") and not getattr(args[-1], "requires_grad", False):
                return args[0]
        return result
