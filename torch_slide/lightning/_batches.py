"""Which rows each process reads: batches of tensors, and passes that count no row twice."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    WeightedRandomSampler,
)


@dataclass
class Batches:
    """One process's batches of ``(X, y)``, cut by indexing: a DataLoader's cost is per row.

    Batches are of nearly equal size, so that the last is never a single row. In order, the shards
    are exact. Shuffled, they are padded to one length, since gradient steps are taken in unison.
    """

    X: Tensor
    y: Tensor
    size: int
    eval_size: int
    rank: int = 0
    world_size: int = 1
    seed: int | None = None  # None keeps the order
    scaled: bool = False  # by the data module, for a model that does not scale
    sampler: DistributedSampler | None = field(init=False, default=None)  # Lightning sets its epoch
    batch_sampler = None  # Lightning reads it wherever it finds a sampler

    def __post_init__(self) -> None:
        if self.seed is not None:
            rows: Any = range(len(self.y))
            self.sampler = DistributedSampler(rows, self.world_size, self.rank, seed=self.seed)

    def in_order(self) -> "Batches":
        return replace(self, size=self.eval_size, seed=None)

    def __len__(self) -> int:
        rows = self.sampler or range(self.rank, len(self.y), self.world_size)
        return math.ceil(len(rows) / self.size)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        if self.sampler is None:
            rows = torch.arange(len(self.y))[self.rank :: self.world_size]
        else:
            rows = torch.tensor(list(self.sampler))
            self.sampler.set_epoch(self.sampler.epoch + 1)
        for batch in rows.tensor_split(len(self)) if len(rows) else ():
            yield self.X[batch], self.y[batch]


def each_row_once(loader: Any, shard: tuple[int, int] | None = None) -> Iterable[Any]:
    """This process's rows of a training ``loader``, with none dropped, padded or drawn twice.

    ``shard`` is ``(rank, world_size)`` for a loader that every process holds whole. Otherwise a
    loader without a DistributedSampler is taken to hold this process's own rows.
    """
    if isinstance(loader, Batches):
        return loader.in_order()
    if not isinstance(loader, DataLoader):
        return loader
    # A generator of its own, because starting a DataLoader draws a random number.
    options: dict[str, Any] = {
        "collate_fn": loader.collate_fn,
        "num_workers": loader.num_workers,
        "worker_init_fn": loader.worker_init_fn,
        "multiprocessing_context": loader.multiprocessing_context,
        "generator": torch.Generator(),
    }
    if isinstance(loader.dataset, IterableDataset):
        return DataLoader(loader.dataset, loader.batch_size, **options)

    batches: Any = loader.batch_sampler
    size = getattr(batches, "batch_size", None)
    sampler: Any = loader.sampler if batches is None else getattr(batches, "sampler", None)
    if batches is not None and not isinstance(batches, BatchSampler):
        listed = list(batches)
        sampler, size = [row for batch in listed for row in batch], max(map(len, listed), default=1)
    if isinstance(sampler, DistributedSampler):
        shard = sampler.rank, sampler.num_replicas
    rank, world_size = shard or (0, 1)
    return DataLoader(loader.dataset, size, sampler=_pool(sampler)[rank::world_size], **options)


def _pool(sampler: Any) -> list[Any]:
    """The rows that ``sampler`` draws from, which need not be the whole data set."""
    if isinstance(sampler, DistributedSamplerWrapper):
        return _pool(sampler.dataset._sampler)  # type: ignore[attr-defined]
    if isinstance(sampler, DistributedSampler):
        return list(range(len(sampler.dataset)))  # type: ignore[arg-type]
    if isinstance(sampler, RandomSampler):
        return list(range(len(sampler.data_source)))
    if isinstance(sampler, WeightedRandomSampler):
        return sampler.weights.nonzero().flatten().tolist()
    if isinstance(sampler, BatchSampler):  # given as `sampler`: the data set is indexed by lists
        return list(BatchSampler(_pool(sampler.sampler), sampler.batch_size, drop_last=False))
    return sorted(set(sampler))


def unpadded_length(loader: Any) -> int | None:
    """How many of this process's rows come before a DistributedSampler's padding, if it has one."""
    for holder in getattr(loader, "batch_sampler", None), loader:
        sampler: Any = getattr(holder, "sampler", None)
        if isinstance(sampler, DistributedSampler):
            rows: Any = sampler.dataset
            return len(range(sampler.rank, len(rows), sampler.num_replicas))
    return None
