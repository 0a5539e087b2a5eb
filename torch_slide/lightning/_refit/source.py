"""From a trainer's loader to the head's rows, by a reading that is chosen at the first batch."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from torch_slide._core.messages import warn
from torch_slide._core.private import before_batch_transfer
from torch_slide._core.validation import require
from torch_slide.head import SlideADMMLinear
from torch_slide.lightning._refit.diagnosis import why_unreadable
from torch_slide.lightning._refit.isolation import undisturbed
from torch_slide.lightning._refit.passes import Pass, one_pass
from torch_slide.lightning._refit.replay import REMEDY, read_pair, read_step
from torch_slide.lightning._refit.rows import Reservoir, Rows, from_gradients, labelled, merged
from torch_slide.solver.matrix.shards import Shards

Features = Callable[[Any, Any], tuple[Tensor, ...]]
STREAM_ROWS = 10_000  # a stream is read as far as training has come, and for at least so many rows


@dataclass
class Source:
    """The arguments are ``RefitHead``'s. ``trains`` is whether training learns the head."""

    trainer: Trainer
    module: LightningModule
    head: SlideADMMLinear
    features: Features | None
    dataloader: Any
    max_bytes: int
    trains: bool
    first_batch: Any = None  # kept until the reading is chosen
    replays: bool = False  # whether batches are read by replaying the training step

    def __post_init__(self) -> None:
        loader = self.dataloader
        if loader is None:
            loader = self.trainer.train_dataloader
            several = isinstance(loader, dict | list | tuple)
            require(not several, "with several training loaders, give RefitHead(dataloader=...)")
        require(
            not isinstance(loader, Iterator),
            "the refit cannot read an iterator's rows again: give RefitHead(dataloader=...) a "
            "loader that starts anew each time",
        )

    def choose_reading(self) -> None:
        """Replay the training step if that shows the labels, and else read pairs. Or raise."""
        first_batch, self.first_batch = self.first_batch, None
        if first_batch is None:
            return
        with undisturbed(self.module):
            if self.dataloader is not None:
                first_batch = self._placed(next(iter(one_pass(self.dataloader).batches)))
            reason = why_unreadable(
                lambda jitter: self._replay(copy.deepcopy(first_batch), 0, jitter)
            )
            self.replays = self.trainer.strategy.reduce_boolean_decision(reason is None)
            if self.replays:
                return
            message = f"RefitHead cannot read training_step: {reason or 'another process cannot'}"
            try:
                self._read(first_batch, 0)
            except Exception as error:
                raise ValueError(f"{message}. So {REMEDY}") from error
        if self.head.warn:
            warn(
                f"{message}. It reads each batch as (x, labels) for module(x) instead, without the "
                f"step's transforms and weights. To say how to read it, {REMEDY}."
            )

    def rows(self, shards: Shards) -> Rows:
        """This process's rows, with their labels and weights."""
        self.choose_reading()
        reservoir, trainer = Reservoir(self.max_bytes), self.trainer
        with shards.together(), undisturbed(self.module):
            if self.dataloader is None:
                one = one_pass(trainer.train_dataloader)
            else:
                one = one_pass(self.dataloader, (trainer.global_rank, trainer.world_size))
            self._fill(reservoir, one)
        if not reservoir.seen:  # more processes than rows
            nothing = self.head.weight.detach().T[:0]
            targets = nothing if self.replays else nothing[:, 0].long()
            reservoir = Reservoir(self.max_bytes)
            reservoir.add(nothing.new_empty(0, self.head.in_features), targets)
        rows = reservoir.rows()
        require(
            shards.sum(rows.counts.sum()) > 0,
            "a second pass over the training loader gave the head no labelled row: give "
            "RefitHead(dataloader=...) a loader that starts anew each time",
        )
        if len(rows.counts) < reservoir.seen and self.head.warn:
            warn(
                f"The head's rows take more than {self.max_bytes:,} bytes, so the refit solves on "
                "a sample of them. Raise RefitHead(max_bytes=...) to use all."
            )
        rows = from_gradients(rows, shards) if self.replays else rows
        return merged(rows, one.repeats) if one.repeats > 1 else rows

    def _fill(self, reservoir: Reservoir, one: Pass) -> None:
        endless = one.may_be_endless and self.dataloader is None
        limit = self._trained_batches() if endless else math.inf
        batches = iter(one.batches)
        for index, batch in enumerate(batches):
            try:
                reservoir.add(*self._read(self._placed(batch), index))
            except Exception:
                # A step may count on full batches. Training drops the last one too.
                if not (one.drops_last and index > 0 and next(batches, None) is None):
                    raise
            if index + 1 >= limit and max(reservoir.seen, index) >= STREAM_ROWS:
                break

    def _trained_batches(self) -> float:
        """Or, for a module that does not train, those that the trainer would give it."""
        trainer = self.trainer
        steps = trainer.global_step if self.trains else trainer.estimated_stepping_batches
        return steps * trainer.accumulate_grad_batches if steps >= 0 else math.inf

    def _placed(self, batch: Any) -> Any:
        batch = self.trainer.precision_plugin.convert_input(batch)
        batch = before_batch_transfer(self.module, batch)
        return self.trainer.strategy.batch_to_device(batch, self.module.device)

    def _replay(self, batch: Any, index: int, jitter: float = 0.0) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), self.trainer.precision_plugin.forward_context():
            return read_step(self.module, self.head, batch, index, jitter)

    def _read(self, batch: Any, index: int) -> tuple[Tensor, ...]:
        if self.replays:
            return self._replay(batch, index)
        with self.trainer.precision_plugin.forward_context():
            if self.features is not None:
                return labelled(*self.features(self.module, batch))
            return labelled(*read_pair(self.module, self.head, batch))
