"""Which rows each process reads: batches of tensors, and one pass over any training loader."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import torch
from lightning.fabric.utilities.data import sized_len
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    Subset,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from torch_slide._core.private import wrapped_sampler

MOST_REPEATS = 4  # on average: a weighted sampler makes a pass at most this many times as long
DRAWS = 16  # of a sampler without replacement, to estimate how often it picks each row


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
    samples: Tensor | None = None  # each row's index in the user's data, if it is not its position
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
        for rows in self.positions():
            yield self.X.index_select(0, rows), self.y.index_select(0, rows)

    def positions(self) -> Sequence[Tensor]:
        """The rows of each batch of the next epoch."""
        if self.sampler is None:
            rows = torch.arange(len(self.y))[self.rank :: self.world_size]
        else:
            rows = torch.tensor(list(self.sampler))
            self.sampler.set_epoch(self.sampler.epoch + 1)
        return rows.tensor_split(len(self)) if len(rows) else ()


def unpadded_length(loader: Any) -> int | None:
    """How many of this process's rows come before a DistributedSampler's padding, if it has one."""
    for holder in getattr(loader, "batch_sampler", None), loader:
        sampler: Any = getattr(holder, "sampler", None)
        if isinstance(sampler, DistributedSampler):
            rows: Any = sampler.dataset
            return len(range(sampler.rank, len(rows), sampler.num_replicas))
    return None


class Pass(NamedTuple):
    """This process's batches."""

    batches: Iterable[Any]
    samples: list[Tensor] | None = None  # of each batch: the indices in the user's data, if known
    repeats: float = 1.0  # how often a row comes, on average
    may_be_endless: bool = False
    drops_last: bool = False  # in training; the pass has the short batch too


def one_pass(loader: Any, shard: tuple[int, int] | None = None) -> Pass:
    """The rows of ``loader``, in order and unpadded. Those that a sampler favours come again.

    ``shard`` is ``(rank, world_size)`` for a loader that every process holds whole. Otherwise a
    loader without a DistributedSampler is taken to hold this process's own rows.
    """
    if isinstance(loader, Batches):
        ordered, samples = loader.in_order(), loader.samples
        return Pass(ordered, [r if samples is None else samples[r] for r in ordered.positions()])
    if not isinstance(loader, DataLoader):
        return _stream(loader)
    if isinstance(loader.dataset, IterableDataset):
        return _stream(_rebuilt(loader, batch_size=loader.batch_size), loader.drop_last)

    rank, world_size = shard or (0, 1)
    batcher: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    if isinstance(batcher, BatchSampler) and _is_plain(batcher):
        if isinstance(batcher.sampler, DistributedSampler):
            rank, world_size = batcher.sampler.rank, batcher.sampler.num_replicas
        rows = _rows(batcher.sampler)
        own = BatchSampler(rows[rank::world_size], batcher.batch_size, drop_last=False)
        repeats = len(rows) / max(len(set(rows)), 1)
        return _indexed(loader, list(own))._replace(repeats=repeats, drops_last=batcher.drop_last)
    if isinstance(batcher, DistributedSampler | RandomSampler):  # each item is a whole batch
        if isinstance(batcher, DistributedSampler):
            rank, world_size = batcher.rank, batcher.num_replicas
        return _indexed(loader, _rows(batcher)[rank::world_size])
    # The user's own batches stay as they are: their rows may belong together.
    length = sized_len(batcher)
    batches = islice(batcher, rank, length, world_size)
    return _indexed(loader, batches if length is None else list(batches))


def is_stream(loader: Any) -> bool:
    """Whether its samples have no indices."""
    return not isinstance(loader, Batches) and not (
        isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)
    )


def _is_plain(batcher: BatchSampler) -> bool:
    """Whether it only cuts a finite sampler's rows into batches."""
    unchanged = type(batcher).__iter__ is BatchSampler.__iter__
    return unchanged and sized_len(batcher.sampler) is not None


def _stream(loader: Any, drops_last: bool = False) -> Pass:
    length = sized_len(loader)
    return Pass(islice(loader, length), may_be_endless=length is None, drops_last=drops_last)


def _indexed(loader: DataLoader, batches: Iterable[Any]) -> Pass:
    """The pass over these batches of indices. Only a list of them is known to end."""
    if loader.batch_sampler is None:
        rebuilt = _rebuilt(loader, batch_size=None, sampler=batches)
    else:
        rebuilt = _rebuilt(loader, batch_sampler=batches)
    if not isinstance(batches, list):
        return Pass(rebuilt, may_be_endless=True)
    return Pass(rebuilt, _samples(loader.dataset, batches))


def _samples(dataset: Any, batches: list[Any]) -> list[Tensor] | None:
    """The batches' indices in the data set behind any ``Subset``, such as ``random_split``'s."""
    try:
        samples = [torch.as_tensor(batch, dtype=torch.long, device="cpu") for batch in batches]
    except (TypeError, ValueError):  # keys of the user's own
        return None
    if any(batch.dim() != 1 for batch in samples):  # each item is a whole batch
        return None
    while isinstance(dataset, Subset):
        indices, dataset = torch.as_tensor(dataset.indices, device="cpu"), dataset.dataset
        samples = [indices[batch] for batch in samples]
    return samples


def _rebuilt(loader: DataLoader, **options: Any) -> DataLoader:
    return DataLoader(
        loader.dataset,
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        generator=torch.Generator(),  # starting a DataLoader draws a random number
        **options,
    )


def _rows(sampler: Any) -> list[Any]:
    """The indices that ``sampler`` draws from, each about as often as it is drawn."""
    if isinstance(sampler, DistributedSamplerWrapper):
        return _rows(wrapped_sampler(sampler))
    if isinstance(sampler, RandomSampler):
        return list(range(len(sampler.data_source)))
    if isinstance(sampler, SubsetRandomSampler):
        return sorted(map(int, sampler.indices))
    if isinstance(sampler, WeightedRandomSampler):
        return _in_proportion(_frequencies(sampler))
    if isinstance(sampler, DistributedSampler):
        return list(range(len(sampler.dataset)))  # type: ignore[arg-type]
    return sorted(row.item() if isinstance(row, Tensor) else row for row in sampler)


def _frequencies(sampler: WeightedRandomSampler) -> Tensor:
    weights = sampler.weights.cpu()
    if sampler.replacement:
        return weights
    generator = torch.Generator().manual_seed(0)
    draws = [weights.multinomial(len(sampler), generator=generator) for _ in range(DRAWS)]
    return torch.cat(draws).bincount(minlength=len(weights)).double()


def _in_proportion(frequencies: Tensor) -> list[int]:
    """Systematic resampling: every row comes at least once, if the pass stays short enough."""
    drawn = frequencies[frequencies > 0]
    counts = frequencies / torch.maximum(drawn.min(), drawn.mean() / MOST_REPEATS)
    # Rounding carries over to the next row of a like frequency, so no class loses its share.
    counts, order = counts.sort(stable=True)
    counts = counts.cumsum(0).round().diff(prepend=counts.new_zeros(1)).long()
    return order.repeat_interleave(counts).sort().values.tolist()
