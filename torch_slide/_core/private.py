"""Every use of a library's private name, so that an upgrade can break only this file."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import torch


def under_transform(*, with_grad: bool = True) -> bool:
    """Whether forward mode or ``torch.func`` is on, where ``requires_grad`` does not tell.

    Unless ``with_grad``, a ``vmap`` with gradients off counts too.
    """
    active = torch._C._are_functorch_transforms_active()
    forward_mode = torch.autograd.forward_ad._current_level >= 0
    return forward_mode or (active and (torch.is_grad_enabled() or not with_grad))


def register_dataclass_pytree(cls: type, name: str) -> None:
    """Let ``vmap``, ``torch.func`` and export take a dataclass apart into its fields."""
    names = [field.name for field in dataclasses.fields(cls)]
    torch.utils._pytree.register_pytree_node(
        cls,
        lambda value: ([getattr(value, field) for field in names], None),
        lambda values, _: cls(*values),
        serialized_type_name=name,
        flatten_with_keys_fn=lambda value: (  # torch 2.8's export needs it
            [(torch.utils._pytree.GetAttrKey(field), getattr(value, field)) for field in names],
            None,
        ),
    )


def assert_on_device(ok: torch.Tensor, message: str) -> None:
    """Raise ValueError unless all of ``ok`` holds, without bringing it to the host.

    On CUDA this is a device assertion instead, like ``cross_entropy``'s own check.
    """
    ok = torch.func.debug_unwrap(ok).all()
    try:
        torch._assert_async(ok.cpu() if ok.is_mps else ok, message)
    except RuntimeError:
        if ok.is_cuda:
            raise
        raise ValueError(message) from None


def outside_transforms(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function`` on plain tensors, since ``torch.func`` forbids writing to a buffer."""
    if not torch._C._are_functorch_transforms_active():
        return function(*arguments)
    plain = [torch.func.debug_unwrap(a) if isinstance(a, torch.Tensor) else a for a in arguments]
    with torch._C._DisableFuncTorch():
        return function(*plain)


def left_by_from_pretrained(module: torch.nn.Module, attribute: str) -> list[str]:
    """The buffers that transformers did not load, if setting ``attribute`` ends its loading."""
    mark = "_is_hf_initialized"
    buffers = module.named_buffers(recurse=False) if attribute == mark else ()
    return [name for name, buffer in buffers if not getattr(buffer, mark, False)]


def own_buffers(module: torch.nn.Module) -> dict[str, Any]:
    """The dict in which a module keeps its buffers, those that are None among them."""
    return module._buffers


def is_fake(tensor: torch.Tensor) -> bool:
    """Whether ``tensor`` stands in for one while a program is traced, and so has no values."""
    return torch._subclasses.fake_tensor.is_fake(tensor)


def constraint_types() -> tuple[Any, Any]:
    """scikit-learn's ``Interval`` and ``StrOptions``, which describe an estimator's parameters."""
    from sklearn.utils._param_validation import Interval, StrOptions

    return Interval, StrOptions


def validate_parameters(estimator: Any) -> None:
    """Raise scikit-learn's own error if a parameter breaks the estimator's constraints."""
    from sklearn.utils._param_validation import validate_parameter_constraints

    # Most are None. To check those too, as _validate_params does, takes a tenth of a small fit.
    rules = estimator._parameter_constraints
    given = {name: getattr(estimator, name) for name in rules if hasattr(estimator, name)}
    optional = {name for name, rule in rules.items() if isinstance(rule, list) and None in rule}
    checked = {name: x for name, x in given.items() if x is not None or name not in optional}
    validate_parameter_constraints(rules, checked, type(estimator).__name__)


def check_sample_weight(sample_weight: Any, X: Any) -> Any:
    """One weight of at least 0 for each row, with scikit-learn's conversions and errors."""
    from sklearn.utils.validation import _check_sample_weight

    return _check_sample_weight(sample_weight, X, ensure_non_negative=True)


def needs_probabilities(scorer: Any) -> bool:
    """Whether a scikit-learn scorer can read nothing but ``predict_proba``."""
    return getattr(scorer, "_response_method", None) == "predict_proba"


def before_batch_transfer(module: Any, batch: Any) -> Any:
    """Run ``on_before_batch_transfer`` of the data module or the module, as Lightning picks it."""
    return module._on_before_batch_transfer(batch)


def wrapped_sampler(wrapper: Any) -> Any:
    """The user's sampler inside Lightning's ``DistributedSamplerWrapper``."""
    return wrapper.dataset._sampler


def initial_hyperparameters(module: Any) -> dict[str, Any]:
    """What Lightning gives to loggers; the public ``hparams_initial`` is a copy."""
    return module._hparams_initial


def is_finding_lr(trainer: Any) -> bool:
    """Whether this run is the sweep of ``lr_find``."""
    from lightning.pytorch.tuner.lr_finder import _LRCallback

    return any(isinstance(callback, _LRCallback) for callback in trainer.callbacks)


def may_save_now(saver: Any, trainer: Any, epoch_ended: bool) -> bool:
    """Whether a ``ModelCheckpoint`` is due at the end of this training batch, or of this epoch."""
    if epoch_ended:
        epochs = saver.every_n_epochs
        due = epochs and (trainer.current_epoch + 1) % epochs == 0
        return bool(due and saver._should_save_on_train_epoch_end(trainer))
    steps, interval = saver._every_n_train_steps, saver._train_time_interval
    if interval is not None and (since := saver._last_time_checked) is not None:
        return trainer.strategy.broadcast(time.monotonic() - since >= interval.total_seconds())
    return bool(steps and trainer.global_step % steps == 0)


def onednn_linear() -> Callable[[torch.Tensor, torch.Tensor], torch.Tensor] | None:
    """oneDNN's ``A @ B.T`` for plain float32 matrices on the CPU, if this build of torch has it."""
    if not torch.backends.mkldnn.is_available():
        return None
    linear = getattr(torch.ops.mkldnn, "_linear_pointwise", None)
    return linear and (lambda A, B: linear(A, B, None, "none", [], ""))


def assume_constant(function: Any) -> None:
    """What ``torch.compiler.assume_constant_result`` does, without the seconds of its import."""
    function._dynamo_marked_constant = True
