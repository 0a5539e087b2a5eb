"""The rows of a refit: read from a trainer's loader within a budget of memory, and weighted."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from torch_slide._core.messages import warn
from torch_slide._core.private import before_batch_transfer
from torch_slide._core.validation import require
from torch_slide.head import SlideADMMLinear
from torch_slide.lightning._passes import Pass, one_pass
from torch_slide.lightning._replay import (
    REMEDY,
    Reading,
    read_pair,
    read_step,
    undisturbed,
    why_unreadable,
)
from torch_slide.solver.matrix.shards import Shards

Features = Callable[[Any, Any], tuple[Tensor, ...]]
STREAM_ROWS = 10_000  # a stream is read as far as training has come, and for at least so many rows
UNKNOWN = -1  # the sample of a row that cannot be traced to one
IGNORED = -100  # the label that torch's losses skip
FAVOURED_ROWS = 100  # a sample prefers about this many rows of each class, so that none is lost
MOST_CLASSES = 2**20  # a larger label is a mistake, which the head will name
SLACK = 1.25  # a reservoir may grow to this many times its budget before it is thinned
# Softmax's gradient sums to 0 over a row. If on average this share is left, the outputs are tags.
TAG_IMBALANCE = 0.01
EVEN = 1.02  # weights within this ratio are equal, but for rounding in half precision


class Rows(NamedTuple):
    features: Tensor  # (m, n)
    targets: Tensor  # (m,) labels, (m, K) tags, or the gradient (m, K) at scores of 0
    weights: Tensor  # (m,), or (m, K) for tags
    counts: Tensor  # (m,): how many rows each stands for in a sample; a factor of the weights
    samples: Tensor  # (m,), on the CPU: the index in the user's data of each row's sample


class Reservoir:
    """All rows while they fit ``max_bytes``, and else a priority sample (Duffield and others)."""

    def __init__(self, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self.seen = 0
        self._parts: list[tuple[Tensor, ...]] = []
        self._bytes, self._threshold = 0, 0.0
        self._counts = torch.zeros(0, dtype=torch.long, device="cpu")
        self._generator = torch.Generator().manual_seed(0)

    def add(self, features: Tensor, targets: Tensor, weights: Tensor, samples: Tensor) -> None:
        if targets.dim() == 1:
            classes = targets.long().clamp(0, MOST_CLASSES).cpu()
        else:  # a gradient's lowest entry is the label, and is negative for a positive one
            lowest, classes = targets.float().min(1)
            classes = torch.where(lowest < 0, classes + 1, 0).cpu()
        counts = classes.bincount(minlength=len(self._counts))
        counts[: len(self._counts)] += self._counts
        self._counts, self.seen = counts, self.seen + len(classes)
        importance = 1 + FAVOURED_ROWS / counts[classes]
        chance = 1 - torch.rand(len(classes), generator=self._generator, device="cpu")
        columns = features, targets, weights.float(), samples, importance, importance / chance
        self._parts.append(columns)
        self._bytes += sum(map(_size, self._parts[-1]))
        if self._bytes > SLACK * self.max_bytes:
            self._thin()

    def rows(self) -> Rows:
        """In a sample, each row's weight makes up for those left out."""
        if self._bytes > self.max_bytes or self._threshold:
            self._thin()
        columns = map(torch.cat, zip(*self._parts, strict=True))
        features, targets, weights, samples, importance, _ = columns
        self._parts.clear()
        counts = (self._threshold / importance).clamp(min=1).to(weights)
        return Rows(features, targets, (weights.t() * counts).t(), counts, samples)

    def _thin(self) -> None:
        priorities = torch.cat([part[-1] for part in self._parts])
        room = max(1, len(priorities) * self.max_bytes // self._bytes)
        if room < len(priorities):
            lowest = priorities.kthvalue(len(priorities) - room).values.item()
            self._threshold = max(self._threshold, lowest)
        for i, part in enumerate(self._parts):
            self._parts[i] = tuple(_where(column, part[-1] > self._threshold) for column in part)
        self._parts[1:] = [part for part in self._parts[1:] if len(part[0])]
        self._bytes = sum(_size(column) for part in self._parts for column in part)


def _where(rows: Tensor, mask: Tensor) -> Tensor:
    """A copy of ``rows[mask]``. Sparse rows stay sparse."""
    if rows.layout == torch.strided:
        return rows.clone().flatten(0, mask.dim() - 1) if mask.dim() and mask.all() else rows[mask]
    return rows.to_sparse_coo().index_select(0, mask.nonzero()[:, 0].to(rows.device))


def _size(rows: Tensor) -> int:
    if not rows.is_sparse:
        return rows.nbytes
    rows = rows.coalesce()
    return rows.indices().nbytes + rows.values().nbytes


def _labelled(features: Tensor, labels: Tensor, weights: Tensor | None = None) -> Reading:
    """The reading of features ``(..., n)`` with given labels or tags."""
    leading = features.shape[:-1]
    labels = labels.reshape(leading) if labels.numel() == leading.numel() else labels
    if labels.shape[: len(leading)] != leading:
        raise ValueError(
            f"features of shape {tuple(features.shape)} do not go with labels of shape "
            f"{tuple(labels.shape)}: give one label, or one row of tags, for each row of features"
        )
    weights = labels.new_ones(leading) if weights is None else weights
    counted = labels.long() != IGNORED
    if labels.dim() > len(leading):  # each tag has a weight of its own, 0 if it is ignored
        weights = weights if weights.shape == labels.shape else weights.reshape(*leading, 1)
        labels, weights, counted = labels * counted, weights * counted, counted.any(-1)
    else:
        weights = weights.reshape(leading)
    return Reading(features, labels, weights, counted)


def _counted_rows(reading: Reading, samples: Tensor) -> tuple[Tensor, ...]:
    """The features, targets, weights and samples, flattened and without the ignored rows."""
    counted = reading.counted
    owners = torch.atleast_1d(counted).cpu().nonzero()[:, 0]
    known = counted.shape[:1] == samples.shape
    samples = samples[owners] if known else torch.full_like(owners, UNKNOWN)
    features = _where(reading.features, counted)
    return features, reading.targets[counted], reading.weights[counted], samples


def _from_gradients(rows: Rows, shards: Shards) -> Rows:
    """Labels and weights from the gradient. A soft label counts as its likeliest class's lead."""
    gradients, counts = rows.targets.float(), rows.counts
    require(
        gradients.isfinite(), "the training loss has a NaN or infinite gradient: check the rows"
    )
    sizes, positive = gradients.abs(), gradients < 0
    imbalance = (gradients.sum(1).abs() / sizes.sum(1) - TAG_IMBALANCE).sum()
    alone = sizes.count_nonzero(1) == 1  # as for the squared error, which 0 already satisfies
    one_hot = (positive.sum(1) == 1) & (alone | (sizes.amax(1) <= EVEN * sizes.amin(1)))
    imbalance, others = shards.sum(torch.stack([imbalance, (~one_hot).sum()]))
    if gradients.shape[1] == 1:
        labels, weights = positive[:, 0].long(), sizes[:, 0]
    elif imbalance > 0 and others > 0:
        labels, weights, counts = positive.long(), sizes, counts[:, None]
    else:
        lowest, classes = gradients.topk(2, largest=False)
        labels, weights = classes[:, 0], lowest[:, 1] - lowest[:, 0]
    # A mean of 1, so that C means what it does without weights.
    sums = torch.stack([(counts * (weights > 0)).sum(), (counts * weights).sum()])
    entries, total = shards.sum(sums)
    return rows._replace(targets=labels, weights=counts * weights * entries / total)


def _merged(rows: Rows, repeats: float) -> Rows:
    """The rows that a sampler gave several times, once each and with their summed weight."""
    if rows.features.is_sparse or not len(rows.features):
        return rows._replace(weights=rows.weights / repeats)
    # On the CPU, since MPS cannot find equal rows.
    table = torch.column_stack([rows.features.float(), rows.targets.float()]).cpu()
    distinct, group = table.unique(dim=0, return_inverse=True)
    positions = torch.arange(len(group), device="cpu")
    first = positions.new_empty(len(distinct))
    first.scatter_reduce_(0, group, positions, "amin", include_self=False)
    places, kept = (part.to(rows.weights.device) for part in (first[group], first.sort().values))
    weights = torch.zeros_like(rows.weights).index_add(0, places, rows.weights / repeats)
    return Rows(*(part[kept.to(part.device)] for part in rows._replace(weights=weights)))


def sample_weight(rows: Rows, head: SlideADMMLinear, shards: Shards) -> Tensor | None:
    """The weights to fit with. A head with class weights of its own does not get them twice."""
    weights = rows.weights
    if isinstance(head.class_weight, Tensor) and rows.targets.dim() == 1:
        classes = rows.targets.long().clamp(0, len(head.class_weight) - 1)
        zeros = weights.new_zeros(len(head.class_weight))
        totals = shards.sum(zeros.index_add(0, classes, weights))
        counts = shards.sum(zeros.index_add(0, classes, rows.counts))
        weights = weights * (counts / totals.where(totals > 0, 1))[classes]
    uneven = shards.sum(((weights > EVEN) | (weights < 1 / EVEN)).sum())
    return weights if uneven else None


@dataclass
class RowReader:
    """Reads the rows as ``RefitHead``'s arguments say. ``trains``: does training learn the head?"""

    trainer: Trainer
    module: LightningModule
    head: SlideADMMLinear
    features: Features | None
    dataloader: Any
    max_bytes: int
    trains: bool
    first_batch: Any = None  # kept until the reading is chosen
    replays: bool = False  # whether batches are read by replaying the training step

    @property
    def loader(self) -> Any:
        return self.trainer.train_dataloader if self.dataloader is None else self.dataloader

    def __post_init__(self) -> None:
        several = self.dataloader is None and isinstance(self.loader, dict | list | tuple)
        require(not several, "with several training loaders, give RefitHead(dataloader=...)")
        require(
            not isinstance(self.loader, Iterator),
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
            whole = None if self.dataloader is None else (trainer.global_rank, trainer.world_size)
            one = one_pass(self.loader, whole)
            self._fill(reservoir, one)
        if not reservoir.seen:  # more processes than rows
            nothing = self.head.weight.detach().T[:0]
            targets = nothing if self.replays else nothing[:, 0].long()
            features, samples = nothing.new_empty(0, self.head.in_features), torch.arange(0)
            reservoir = Reservoir(self.max_bytes)
            reservoir.add(features, targets, nothing[:, 0], samples.cpu())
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
        rows = _from_gradients(rows, shards) if self.replays else rows
        return _merged(rows, one.repeats) if one.repeats > 1 else rows

    def _fill(self, reservoir: Reservoir, one: Pass) -> None:
        endless = one.may_be_endless and self.dataloader is None
        limit = self._trained_batches() if endless else math.inf
        batches, position = iter(one.batches), 0
        for index, batch in enumerate(batches):
            try:
                readings = self._read(self._placed(batch), index)
            except Exception:
                # A step may count on full batches. Training drops the last one too.
                if one.drops_last and index > 0 and next(batches, None) is None:
                    break
                raise
            if one.samples is not None:
                samples = one.samples[index]
            else:  # a stream's samples go by their position, which processes do not share
                size = readings[0].counted.shape[0] if readings else 0
                samples, position = position + torch.arange(size, device="cpu"), position + size
                samples = samples if self.trainer.world_size == 1 else samples[:0]
            for reading in readings:
                reservoir.add(*_counted_rows(reading, samples))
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

    def _replay(self, batch: Any, index: int, jitter: float = 0.0) -> list[Reading]:
        with torch.inference_mode(False), self.trainer.precision_plugin.forward_context():
            return read_step(self.module, self.head, batch, index, jitter)

    def _read(self, batch: Any, index: int) -> list[Reading]:
        if self.replays:
            return self._replay(batch, index)
        with self.trainer.precision_plugin.forward_context():
            if self.features is not None:
                return [_labelled(*self.features(self.module, batch))]
            return [_labelled(*read_pair(self.module, self.head, batch))]
