"""The Slide loss as a module, with the warm-up that a network needs."""

import json
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torch_slide._core import warmup
from torch_slide._core.margins import Margins, Predictions, check_options, margins, probing
from torch_slide._core.messages import warn
from torch_slide._core.plain import is_plain, plain_blend
from torch_slide._core.private import (
    left_by_from_pretrained,
    outside_transforms,
    own_buffers,
    under_transform,
)
from torch_slide._core.targets import Task, check_task, guess_task, is_open
from torch_slide._core.trainers import checkpoint_callback, scores_of
from torch_slide._core.validation import peek, require, resolve_eps, valid_weights
from torch_slide.functional import Subgradient, _blend, _kink_fractions

__all__ = ["SlideLoss"]

_PROGRESS = ("steps", "tallies", "share")
_BUFFERS = ("weight", "pos_weight", *_PROGRESS)
_SETTINGS = ("v", "eps", "subgradient", "task", "ignore_index", "reduction", "label_smoothing")
_WARMUP_SETTINGS = ("warmup_steps", "sync_warmup")
# After a warm-up of fixed length, the positives count as given up if this share lies beyond v.
_GIVEN_UP, _ENOUGH_POSITIVES = 0.9, 100
_TRAINER_IGNORES = -100  # the label that transformers leaves out of num_items_in_batch
_MOST_CHECKS = 50  # steps that may wait for the device, to find that many positives


class SlideLoss(nn.Module):
    r"""A bounded loss to use in place of ``CrossEntropyLoss`` or ``BCEWithLogitsLoss``.

    A row that is misclassified badly enough costs 1 and has no gradient, so a wrong label cannot
    pull the model far. Most rows of an untrained network are such rows, hence the warm-up, in
    which :math:`a` rises from 0 to 1:

    .. math:: (1 - a) \, \text{cross-entropy} + a \, \ell_s(1 - \text{margin}).

    The warm-up applies to training steps: calls in train mode on scores that need a gradient. Any
    other call gives the Slide loss itself, so validation losses compare across the whole run.

    Args:
        v, eps, subgradient: As in :func:`torch_slide.functional.slide`.
        task, weight, pos_weight, ignore_index, reduction, label_smoothing: As in
            :func:`torch_slide.functional.slide_loss`. A task that a target has shown is kept.
        warmup_steps: ``"auto"`` sets :math:`a` from the latest batches. It rises once the network
            tells the classes apart, and falls again if the labels seem clean or the network has
            more to learn. A number raises it linearly over that many steps, and with 0 this is
            exactly ``slide_loss``. ``state_dict`` holds the warm-up's progress.
        total_steps: Not needed. It only lets a blend that release 0.3 stored end on time.
        sync_warmup: Whether ``"auto"`` pools the batches of all processes, which must then take
            their steps together, as under DDP.

    Shape:
        Scores ``(N,)`` or ``(N, 1)`` with binary labels; ``(N, K, ...)`` with class indices
        ``(N, ...)``; or ``(N, K, ...)`` with tags or class probabilities of that shape.
        As ``compute_loss_func`` of transformers' ``Trainer``, it takes the model's output.

    Example:
        >>> criterion = SlideLoss()
        >>> criterion(torch.tensor([[2.0, 0.0, 0.5], [0.0, 9.0, 0.0]]), torch.tensor([0, 2]))
        tensor(0.5000)
    """

    __jit_unused_properties__ = ["slide_share"]  # noqa: RUF012

    def __init__(
        self,
        v: float = 1.0,
        eps: float | None = None,
        *,
        subgradient: Subgradient = "left",
        task: Task | None = None,
        weight: Tensor | Sequence[float] | None = None,
        pos_weight: Tensor | Sequence[float] | float | None = None,
        ignore_index: int = -100,
        reduction: str = "mean",
        label_smoothing: float = 0.0,
        warmup_steps: int | Literal["auto"] = "auto",
        total_steps: int | None = None,
        sync_warmup: bool = True,
    ) -> None:
        super().__init__()
        single = not isinstance(v, Tensor | list | tuple) or torch.as_tensor(v).numel() == 1
        require(single, "v must be one number; pass class weights by name, as weight=...")
        resolve_eps(v, eps)
        _kink_fractions(subgradient)
        check_task(task)
        check_options(reduction, label_smoothing)
        self.v = v
        self.eps = eps
        self.subgradient = subgradient
        self.task = task
        self.ignore_index = ignore_index
        self.reduction = reduction
        self.label_smoothing = label_smoothing
        self.warmup_steps = _checked_length(warmup_steps)
        self.total_steps = total_steps
        self.sync_warmup = sync_warmup

        self.weight: Tensor | None
        self.pos_weight: Tensor | None
        self.steps: Tensor
        self.tallies: Tensor
        self.share: Tensor
        self.register_buffer("steps", torch.tensor(0), persistent=self.warmup_steps != 0)
        for name, state in warmup.new_state().items():
            self.register_buffer(name, state if self.warmup_steps == "auto" else None)
        # Built on the meta device, the buffers have no values. These are the ones to give them.
        self._deferred: MutableMapping[str, Any] = {"steps": 0} if self.steps.is_meta else {}
        for name, given in ("weight", weight), ("pos_weight", pos_weight):
            self._register_weights(name, given)
        self._forget()

    @property
    def slide_share(self) -> Tensor:
        """The Slide loss's share of the next step: 0 is cross-entropy, and 1 the Slide loss."""
        return torch.full_like(self.steps, self._share(self._state()), dtype=torch.float32)

    def reset_parameters(self) -> None:
        """Start the warm-up again. After ``to_empty``, this also restores the class weights."""
        self._reset(_BUFFERS)
        self._forget()

    def trainer_callback(self) -> Any:
        """A callback with which transformers' ``Trainer`` saves and resumes the warm-up.

        That trainer checkpoints only the model. Without the callback, a resumed run warms up again.
        """
        return checkpoint_callback(self)

    def forward(
        self,
        input: Tensor,
        target: Tensor,
        sample_weight: Tensor | None = None,
        num_items_in_batch: Tensor | None = None,
    ) -> Tensor:
        """The loss of raw scores ``input``, with optional weights per row.

        transformers' ``Trainer`` passes ``num_items_in_batch``, the number of labels in all the
        batches of an optimiser step. A mean is then scaled to this batch's share of them.
        """
        if torch.jit.is_scripting():
            buffers = [self.weight, self.pos_weight, self.steps, self.tallies, self.share]
            return torch.ops.torch_slide.loss(
                input, target, sample_weight, buffers, self._script_settings, self.training
            )
        else:  # TorchScript skips this branch, and what it calls
            if isinstance(input, (Mapping, tuple)):  # torch 2.8 compiles no union
                input = scores_of(input, target)
                if self.steps.device != input.device:  # the Trainer moves only the model
                    self.to(input.device)
            loss = self._loss(input, target, sample_weight)
            if num_items_in_batch is None or self.reduction != "mean":
                return loss
            labels = (target != _TRAINER_IGNORES).sum()
            return loss * labels / torch.as_tensor(num_items_in_batch).clamp(min=1)

    def extra_repr(self) -> str:
        eps = resolve_eps(self.v, self.eps)
        return f"v={self.v}, eps={eps}, warmup_steps={self.warmup_steps!r}"

    def _state(self) -> warmup.State:
        held = own_buffers(self)  # a module's attribute is slow to find
        return warmup.State(held["steps"], held["tallies"], held["share"], self._mirror)

    def _length(self) -> int:
        """The steps of a fixed warm-up, else 0."""
        return 0 if self.warmup_steps == "auto" else self.warmup_steps

    def _share(self, state: warmup.State) -> float:
        return warmup.slide_share(state, self._length())

    def _forget(self) -> None:
        """Clear what the host remembers of earlier batches."""
        self._shown_task: Task | None = None
        self._checked: set[str] = set()
        self._calls, self._positives = 0, (0.0, 0.0)
        self._pending, self._mirror = warmup.Pending(), warmup.new_mirror()

    def _loss(self, input: Tensor, target: Tensor, sample_weight: Tensor | None) -> Tensor:
        compiling, probed = torch.compiler.is_compiling(), probing()
        is_step = self.training and torch.is_grad_enabled() and not probed
        is_step = is_step and (input.requires_grad or under_transform())
        state = self._state() if is_step and self.warmup_steps else None
        share = 0.0 if probed else 1.0
        if state is not None:
            # Compiled code learns the share only in its step, and so prepares both losses.
            share = 0.5 if compiling else outside_transforms(self._share, state)
        plain = not compiling and self._has_plain_options(sample_weight)
        if plain and is_plain(input, target, self.ignore_index):
            v, eps = float(self.v), float(resolve_eps(self.v, self.eps))
            loss, predictions = plain_blend(input, target, share, v, eps)
            if state is not None:
                self._count_step(state, lambda: predictions)
            return loss
        batch = margins(
            input,
            target,
            task=self.task or (self._guess_task(target) if is_open(input, target) else None),
            weight=self.weight,
            pos_weight=self.pos_weight,
            sample_weight=sample_weight,
            ignore_index=self.ignore_index,
            label_smoothing=self.label_smoothing,
            share=share,
            traced=isinstance(self.v, Tensor) or isinstance(self.eps, Tensor),
        )
        if state is not None and compiling:
            return self._compiled_step(batch, state)
        if state is not None:
            self._count_step(state, batch.predictions)
        if is_step and not compiling and self.warmup_steps != "auto":
            self._calls += 1  # on the host, so that the steps before a check wait for nothing
            self._check_start(batch)
            self._check_positives(batch)
        return self._blend(batch, share)

    def _has_plain_options(self, sample_weight: Tensor | None) -> bool:
        """Whether ``plain_blend`` covers the options, and no check of a first batch is due."""
        held = own_buffers(self)
        return (
            (self.reduction, self.subgradient, self.label_smoothing) == ("mean", "left", 0)
            and self.task in (None, "multiclass")
            and sample_weight is held["weight"] is held["pos_weight"] is None
            and not (isinstance(self.v, Tensor) or isinstance(self.eps, Tensor))
            and (self.warmup_steps != 0 or "start" in self._checked)
        )

    def _count_step(self, state: warmup.State, predictions: Callable[[], Predictions]) -> None:
        if state.tallies is not None:
            self._pending.add(predictions())
        outside_transforms(warmup.advance, state, self._pending, self.sync_warmup)

    def _compiled_step(self, batch: Margins, state: warmup.State) -> Tensor:
        """The blend, with a share that is a tensor and so causes no recompilation."""
        counts = None if state.tallies is None else warmup.tally([batch.predictions()])
        share = warmup.compiled_step(*state, counts, self._length(), self.sync_warmup)
        assert batch.entropies is not None
        entropy = batch.reduce(batch.entropies, self.reduction)
        batch.entropies = None
        loss = self._blend(batch, 1.0)
        return torch.where(share < 1, (1 - share) * entropy + share * loss, loss)

    def _blend(self, batch: Margins, share: float) -> Tensor:
        eps = resolve_eps(self.v, self.eps)
        return _blend(batch, share, self.v, eps, _kink_fractions(self.subgradient), self.reduction)

    def _guess_task(self, target: Tensor) -> Task | None:
        """Read targets until one shows the task: mixup leaves some batches one-hot."""
        if self._shown_task is None and not torch.compiler.is_compiling():
            self._shown_task, doubt = guess_task(target, self.weight, self.ignore_index)
            if doubt:
                self._warn_once("task", doubt)
        return self._shown_task

    def _check_start(self, batch: Margins) -> None:
        """Warn if, with no warm-up, most of the first batch lies where no gradient leads back."""
        if self.warmup_steps or "start" in self._checked:
            return
        shares = peek(batch.reduce(self._flat(batch), "mean").detach())
        if shares is not None and (share := shares.mean().item()) > 0.5:
            self._warn_once(
                "start",
                f"{share:.0%} of the first training batch lies on the flat part of the Slide loss "
                "and gives no gradient, so training may stall. Leave warmup_steps out to start "
                "from cross-entropy.",
            )
        elif shares is not None:
            self._checked.add("start")

    def _check_positives(self, batch: Margins) -> None:
        """Warn if a warm-up of fixed length ended before a rare class or tag was learned."""
        late = self._calls - self._length()
        if late <= 0 or batch.leaders is not None or "positives" in self._checked:
            return
        assert batch.weights is not None
        positives = batch.labels & (batch.weights[1] > 0)
        counts = peek(torch.stack([positives.sum(), (self._flat(batch)[1] * positives).sum()], -1))
        if counts is None:
            return
        seen, flat = map(float, counts.reshape(-1, 2).sum(0))
        self._positives = seen, flat = self._positives[0] + seen, self._positives[1] + flat
        if seen >= _ENOUGH_POSITIVES and flat >= _GIVEN_UP * seen:
            self._warn_once(
                "positives",
                f"After the warm-up, {flat / seen:.0%} of the positive labels lie on the flat part "
                "of the Slide loss, and may never be learned. Leave warmup_steps out to wait "
                "for rare labels, or give them a pos_weight.",
            )
        elif seen >= _ENOUGH_POSITIVES or late >= _MOST_CHECKS:
            self._checked.add("positives")

    def _flat(self, batch: Margins) -> Tensor:
        """1 where a margin lies beyond v and has no gradient, else 0."""
        t = 1 - batch.values.detach()
        _, at_v = _kink_fractions(self.subgradient)
        return (t > self.v if at_v else t >= self.v).to(t.dtype)

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._checked:
            self._checked.add(topic)
            warn(message, UserWarning)

    def _register_weights(self, name: str, given: Any) -> None:
        weights = None if given is None else torch.as_tensor(given)
        self.register_buffer(name, weights)
        if weights is None:
            return
        known = given if isinstance(given, Tensor) else torch.as_tensor(given, device="cpu")
        require(valid_weights(known), f"{name} must be finite and not negative")
        if self._deferred and not known.is_meta:
            self._deferred[name] = known.tolist()

    @torch.no_grad()
    def _reset(self, names: Sequence[str]) -> None:
        for name in names:
            buffer = getattr(self, name)
            if name in self._deferred:
                buffer.copy_(torch.tensor(self._deferred[name], device=buffer.device))
            elif name in _PROGRESS and buffer is not None:
                buffer.zero_()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # The batches since the last review count too, unless they differ between processes.
        counts = None if warmup.pools(self.sync_warmup) else self._pending.count()
        if counts is not None:
            saved = destination[f"{prefix}tallies"] = self.tallies.clone()
            warmup.record(self._state()._replace(tallies=saved), counts, sync=False)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **named: Any) -> None:
        warmup.migrate(state_dict, prefix, self.total_steps)
        # The state of CrossEntropyLoss, or of a loss with no warm-up, starts the warm-up afresh.
        for name in _PROGRESS:
            if (buffer := getattr(self, name)) is not None and self.warmup_steps:
                device = "cpu" if buffer.is_meta else buffer.device
                state_dict.setdefault(prefix + name, torch.zeros_like(buffer, device=device))
        super()._load_from_state_dict(state_dict, prefix, *args, **named)
        self._pending, self._mirror = warmup.Pending(), warmup.new_mirror()

    def _apply(self, *args: Any, **options: Any) -> Self:
        self._mirror = warmup.new_mirror()  # steps on the CPU do not keep it up
        return super()._apply(*args, **options)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        # from_pretrained leaves arbitrary memory in the buffers that its file lacks.
        if self.__dict__.get("_deferred"):
            self._reset(left_by_from_pretrained(self, name))

    def __setstate__(self, state: dict[str, Any]) -> None:
        added: dict[str, Any] = {"task": None, "label_smoothing": 0.0, "sync_warmup": True}
        added |= {"_pending": warmup.Pending(), "_mirror": warmup.new_mirror()}
        super().__setstate__({"_deferred": {}, "total_steps": None, **added, **state})
        warmup.migrate(own_buffers(self), "", self.total_steps)
        if "_checked" not in state:  # pickled by release 0.1
            self._forget()
            for name in "pos_weight", "tallies", "share":
                self.register_buffer(name, None)

    def __prepare_scriptable__(self) -> Self:
        settings = {name: getattr(self, name) for name in (*_SETTINGS, *_WARMUP_SETTINGS)}
        self._script_settings = json.dumps(settings, default=float)
        return self


def _checked_length(steps: Any) -> int | Literal["auto"]:
    whole = steps == "auto" if isinstance(steps, str) else steps >= 0 and steps % 1 == 0
    require(whole, 'warmup_steps must be "auto" or a whole number of steps, 0 or more', steps)
    return "auto" if steps == "auto" else int(steps)


def _scripted_loss(
    input: Tensor,
    target: Tensor,
    sample_weight: Tensor | None,
    buffers: list[Tensor | None],
    settings: str,
    training: bool,
) -> Tensor:
    """What a scripted ``SlideLoss`` calls, since the loss is beyond TorchScript's Python."""
    criterion = SlideLoss(**json.loads(settings)).train(training)
    for name, buffer in zip(_BUFFERS, buffers, strict=True):
        setattr(criterion, name, buffer)
    criterion._checked |= {"start", "positives"}  # this copy cannot know which step it is at
    loss = criterion(input, target, sample_weight)
    warmup.record(criterion._state(), criterion._pending.take(), criterion.sync_warmup)
    return loss


torch.library.define(
    "torch_slide::loss",
    "(Tensor input, Tensor target, Tensor? sample_weight, Tensor?[] buffers, str settings, "
    "bool training) -> Tensor",
)
torch.library.impl("torch_slide::loss", "CompositeImplicitAutograd", _scripted_loss)
