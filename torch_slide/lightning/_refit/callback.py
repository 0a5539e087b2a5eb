"""The callback that solves for the head on the whole training set's features."""

import copy
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torch_slide._core.validation import require
from torch_slide.head import SlideADMMLinear
from torch_slide.lightning._quiet import hide_idle_warnings
from torch_slide.lightning._refit.heads import Heads, fingerprint, holding
from torch_slide.lightning._refit.heads import _Refit as _Refit  # release 0.2's pickles name it
from torch_slide.lightning._refit.rows import sample_weight
from torch_slide.lightning._refit.source import Features, Source
from torch_slide.solver.matrix.shards import Shards


class FitsItsHead:
    """A module that tells :class:`RefitHead` how to solve for its head."""

    @property
    def trains_head(self) -> bool:
        """Whether ``training_step`` learns the head."""
        raise NotImplementedError

    def refit_features(self, batch: Any) -> tuple[Tensor, Tensor]:
        """The features and labels of a batch, where training does not learn the head."""
        raise NotImplementedError

    def fit_head(
        self, features: Tensor, labels: Tensor, sample_weight: Tensor | None, *, process_group: Any
    ) -> None:
        """Called in place of ``head.refit``."""
        raise NotImplementedError


class RefitHead(Callback):
    """Improve a module's ``SlideADMMLinear`` head by its ``refit``, on all training rows.

    The rows, labels and weights are those that ``training_step`` gives the head and its loss, in
    one pass over the training loader in eval mode.

    The head is refitted whenever the model is looked at during ``fit``: before validation, before a
    checkpoint is saved, and at the end; under weight averaging, to the averaged weights. If
    training then goes on, it does so from the head it had, so the run is the one it would be
    without this callback.

    Under DDP each process passes over its own rows, and all solve together for the same head.

    Args:
        head: The head's attribute path, such as ``"model.fc"``. None finds the only one.
        features: ``features(module, batch) -> (features, labels)``, with optional weights as a
            third, to read batches without ``training_step``.
        dataloader: The rows to fit on, such as the training set without augmentation; under DDP,
            the whole set on every process. By default, the rows of the training loader.
        max_bytes: The memory for the rows on each process. Of more, a sample is kept.
    """

    def __init__(
        self,
        head: str | None = None,
        *,
        features: Features | None = None,
        dataloader: Any = None,
        max_bytes: int = 2**30,
    ) -> None:
        require(max_bytes > 0, "max_bytes must be positive", max_bytes)
        self.head = head
        self.features = features
        self.dataloader = dataloader
        self.max_bytes = max_bytes
        self._heads = Heads()
        self._source: Source | None = None  # from the first batch to the end of the fit

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        hide_idle_warnings()
        self._heads, self._source = Heads(), None
        host: Any = trainer
        others = [c for c in host.callbacks if not (isinstance(c, _Last) and c.owner is self)]
        host.callbacks = sorted([*others, _Last(self)], key=lambda c: isinstance(c, Checkpoint))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._find_head(pl_module)  # a wrong name fails now, not after an epoch

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, *_: Any
    ) -> None:
        self._source = self._source or self._open(trainer, pl_module, batch)
        if self._heads.refits:
            self._heads.use_trained(self._source.head)
            self._heads = Heads()

    def on_train_batch_end(self, *_: Any) -> None:
        if self._source is not None:  # only now, so that the step raises its own errors first
            self._source.choose_reading()

    def on_validation_start(self, *_: Any) -> None:
        self.refit()

    def on_train_end(self, *_: Any) -> None:
        self.refit()

    def on_exception(self, *_: Any) -> None:
        self._source = None

    @property
    def state_key(self) -> str:
        return f"{type(self).__qualname__}{ {'head': self.head}!r}"

    def state_dict(self) -> dict[str, Any]:
        if self._source is None:
            trained = self._heads.refits[0].trained if self._heads.refits else None
        else:
            trained = self._heads.trained(self._source.head)
        return {"version": 1, "trained_head": trained}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._heads = Heads(resumed=state_dict["trained_head"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_heads": Heads()} | state)  # release 0.2 kept a list

    @torch.no_grad()
    def refit(self) -> None:
        """During ``fit``, put the solution for the module's present weights in place."""
        if (source := self._source) is not None:
            # Buffers may differ between processes, which must agree on whether to solve.
            alone = source.trainer.world_size == 1
            body = partial(fingerprint, source.module, source.head, buffers=alone)
            self._heads.use_refitted(source.head, body, partial(_solve, source))

    def _open(self, trainer: Trainer, module: LightningModule, batch: Any) -> Source:
        features, trains = self.features, True
        if isinstance(module, FitsItsHead) and not module.trains_head:
            features, trains = features or type(module).refit_features, False
        first = None if features else copy.deepcopy(batch)  # the step may change it
        options = features, self.dataloader, self.max_bytes, trains, first
        return Source(trainer, module, self._find_head(module), *options)

    def _find_head(self, module: LightningModule) -> SlideADMMLinear:
        heads = {
            name: layer
            for name, layer in module.named_modules(remove_duplicate=self.head is None)
            if isinstance(layer, SlideADMMLinear)
        }
        if self.head in heads:
            return heads[self.head]
        if self.head is None and len(heads) == 1:
            return heads.popitem()[1]
        raise ValueError(
            f"RefitHead(head={self.head!r}) must name one SlideADMMLinear layer, and "
            f"{type(module).__name__} has {list(heads) or 'none'}"
        )


class _Last(Callback):
    """``RefitHead``'s hooks that must follow those of any callback that swaps weights."""

    def __init__(self, owner: RefitHead) -> None:
        self.owner = owner

    def on_fit_start(self, trainer: Trainer, *_: Any) -> None:
        # Lightning calls no callback when it saves the weights alone, so the method is wrapped.
        if not isinstance(trainer.save_checkpoint, partial):
            vars(trainer)["save_checkpoint"] = partial(_save_checkpoint, trainer)

    def on_validation_epoch_start(self, *_: Any) -> None:
        self.owner.refit()

    def on_validation_batch_start(
        self, trainer: Trainer, module: LightningModule, batch: Any, index: int, *_: Any
    ) -> None:
        if index == 0 and trainer.world_size == 1:  # another process may have no batch
            self.owner.refit()

    def on_train_end(self, trainer: Trainer, *_: Any) -> None:
        self.owner.refit()
        if trainer.world_size > 1:
            self.owner._source = None

    def on_fit_end(self, trainer: Trainer, *_: Any) -> None:
        self.owner.refit()  # in case the module's own on_train_end has swapped its weights
        self.owner._source = None
        vars(trainer).pop("save_checkpoint", None)

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # A rescue checkpoint must not wait for a solve, or for processes that may be gone.
        if trainer.interrupted or self.owner._source is None:
            return
        with holding(module, checkpoint["state_dict"]):
            self.owner.refit()
        checkpoint["callbacks"][self.owner.state_key] = self.owner.state_dict()


def _save_checkpoint(
    trainer: Any, filepath: Any, weights_only: bool | None = None, *args: Any, **options: Any
) -> None:
    """``trainer.save_checkpoint``, after the refits that no hook would ask for."""
    if weights_only and not trainer.interrupted:
        for callback in trainer.callbacks:
            if isinstance(callback, RefitHead):
                callback.refit()
    type(trainer).save_checkpoint(trainer, filepath, bool(weights_only), *args, **options)


def _solve(source: Source) -> None:
    trainer, module, head = source.trainer, source.module, source.head
    if isinstance(trainer.model, DistributedDataParallel) and trainer.model.broadcast_buffers:
        # DDP would do so at its next forward. Checkpoints hold rank 0's BatchNorm statistics.
        for buffer in trainer.model.modules_buffers:
            dist.broadcast(buffer, 0)
    group = dist.group.WORLD if trainer.world_size > 1 else None
    shards = Shards(group, head.weight.device)
    rows = source.rows(shards)
    fit = module.fit_head if isinstance(module, FitsItsHead) else head.refit
    fit(rows.features, rows.targets, sample_weight(rows, head, shards), process_group=group)
