"""What a batch asks of the head, read off the module's own training step.

The step is replayed with the head's scores replaced by zeros. There the gradient of a
classification loss is most negative at a row's label, in proportion to the row's weight, and is 0
for a row that is ignored. That holds whatever lies between the batch and the head, and however the
scores are reshaped, scaled or masked on their way to the loss, so neither needs to be understood.

Whether a step can be read so is tried on its first batch, at scores of 0 and at jittered ones. The
labels must be the same both times, and the scores must reach the loss unshifted, unsplit and
unpooled. A replay leaves no trace in the module.
"""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_slide._core.margins import PROBING
from torch_slide._core.validation import require

REMEDY = "give RefitHead(features=lambda module, batch: (features, labels))"
# The labels read at scores of this size must agree, by this cosine, with those read at 0.
JITTER, AGREEMENT = 0.001, 0.9
MASKED = -1000.0  # a score below this stands for a class that is ruled out
# The functions by which a loss turns scores into probabilities.
_SOFTMAXES = {"cross_entropy", "softmax", "log_softmax", "logsumexp"}
_SIGMOIDS = {"binary_cross_entropy_with_logits", "sigmoid", "log_sigmoid", "softplus"}
_MUTED = ("log", "log_dict", "print", "clip_gradients", "toggle_optimizer", "untoggle_optimizer")


class Reading(NamedTuple):
    """What reached the head in one call, with any leading dimensions ``...``."""

    features: Tensor  # (..., n)
    targets: Tensor  # labels (...), tags (..., K), or the gradient (..., K) at scores of 0
    weights: Tensor  # (...), or (..., K) for tags
    counted: Tensor  # (...): False where training ignores the row


def read_step(
    module: LightningModule, head: nn.Linear, batch: Any, index: int, jitter: float = 0.0
) -> list[Reading]:
    """The features of each call of the head, and the gradient. Call it ``undisturbed``."""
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
    return [
        Reading(seen, grad, grad.new_ones(grad.shape[:-1]), (grad != 0).any(-1))
        for seen, zeros in calls
        if (grad := zeros.grad) is not None
    ]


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


def why_unreadable(replay: Callable[[float], list[Reading]]) -> str | None:
    """The reason, or None. ``replay(jitter)`` is ``read_step`` on one batch."""
    plain, jittered = _LossInputs(), _LossInputs()
    try:
        with isolate_rng(), plain:
            gradient = _gradients(replay(0.0))
        with isolate_rng(), jittered:
            jittered_gradient = _gradients(replay(JITTER))
    except Exception as error:  # whatever the user's step raises
        return f"replayed in eval mode, it raised {error!r}"
    if not gradient.any():
        return "its loss has no gradient for the head's scores"
    if not _same_labels(gradient, jittered_gradient):
        return "its targets depend on the head's own scores"
    # The inputs that the jitter moved are the head's. Others are the body's, such as attention's.
    pairs = zip(plain.calls, jittered.calls, strict=False)
    calls = [call for call, moved in pairs if not torch.equal(call[1], moved[1])]
    return _why_another_problem(calls, gradient) if calls else None


def _gradients(readings: list[Reading]) -> Tensor:
    parts = [reading.targets[reading.counted].float() for reading in readings]
    return torch.cat(parts) if parts else torch.zeros(0, 0)


def _same_labels(gradient: Tensor, other: Tensor) -> bool:
    if (gradient < 0).any():  # compare the labels alone: a hinge breaks the rivals' tie at random
        gradient, other = gradient.clamp(max=0), other.clamp(max=0)
    if gradient.shape != other.shape:
        return False
    return bool(torch.cosine_similarity(gradient.flatten(), other.flatten(), 0) > AGREEMENT)


def _why_another_problem(calls: list[tuple[str, Tensor]], gradients: Tensor) -> str | None:
    """Why a solve for the labels in ``gradients (m, K)`` would not be training's problem."""
    name, scores = calls[0]
    if scores[scores > MASKED].any():
        return "it adds to the head's scores before the loss, which a solve cannot allow for"
    widths = {gradients.shape[1], int(gradients.any(0).sum())}
    if name in _SOFTMAXES and min(widths) > 1 and widths.isdisjoint(scores.shape):
        return "it splits the head's outputs between tasks, which each need a head"
    if sum(scores.numel() for _, scores in calls) < gradients.count_nonzero():
        return "it pools the head's scores before the loss, so their rows have no labels"
    return None


class _LossInputs(TorchFunctionMode):
    """Record what reaches each softmax and sigmoid with a gradient."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[str, Tensor]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _SOFTMAXES | _SIGMOIDS and args and args[0].requires_grad:
            self.calls.append((name, args[0].detach().clone()))
        return func(*args, **(kwargs or {}))


@contextmanager
def undisturbed(module: LightningModule) -> Iterator[None]:
    """Evaluate ``module``, and leave no trace in it, in the log or in the random numbers.

    Each layer works on a copy of its attributes, such as buffers, metrics and lists of outputs.
    The parameters are shared, and the optimisers are out of reach.
    """
    layers = [(layer, dict(vars(layer))) for layer in module.modules()]
    modes = [(layer, layer.training) for layer in module.modules()]
    learned = [parameter for parameter in module.parameters() if parameter.requires_grad]
    probing, copies = PROBING.set(True), {id(p): p for p in module.parameters()}
    try:
        for layer, attributes in layers:
            vars(layer).update({name: _copied(value, copies) for name, value in attributes.items()})
        vars(module).update(dict.fromkeys(_MUTED, _Inert()))
        if not module.automatic_optimization:
            vars(module)["optimizers"] = _stand_in(module.optimizers())
            vars(module)["lr_schedulers"] = _stand_in(module.lr_schedulers())
        module.eval().requires_grad_(False)
        # Compiled code would skip the new hooks.
        with isolate_rng(), torch.compiler.set_stance("force_eager"), torch.no_grad():
            yield
    finally:
        PROBING.reset(probing)
        for parameter in learned:
            parameter.requires_grad_()
        for layer, training in modes:  # parents come first, so each child has the last word
            layer.train(training)
        for layer, attributes in layers:
            vars(layer).clear()
            vars(layer).update(attributes)


def _copied(value: Any, copies: dict[int, Any]) -> Any:
    """Containers and tensors anew, and all else shared. Tensors within lists are only added to."""
    if id(value) not in copies:
        if isinstance(value, Tensor):
            copies[id(value)] = value.detach().clone()
        elif isinstance(value, dict):
            copies[id(value)] = fresh = copy.copy(value)
            fresh.update({key: _copied(item, copies) for key, item in value.items()})
        elif isinstance(value, list | set):
            copies[id(value)] = copy.copy(value)
    return copies.get(id(value), value)


class _Inert:
    """Takes any call, attribute or index, and does nothing."""

    def __call__(self, *_: Any, **__: Any) -> Self:
        return self

    __getattr__ = __getitem__ = __call__
    __iter__ = None


def _stand_in(real: Any) -> Callable[..., Any]:
    inert = [_Inert() for _ in real] if isinstance(real, list) else _Inert()
    return lambda *_, **__: None if real is None else inert
