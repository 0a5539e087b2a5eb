"""The loop over the items: each distinct one is embedded once, and stored as soon as it is."""

import math
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import counted, listing
from torch_slide.embedding.cache import Cache
from torch_slide.embedding.encoder import BATCH_SIZE, Encoder
from torch_slide.embedding.images import UnreadableImage

_MOST_NAMED = 20  # unreadable images in one warning
_MOST_PADDING = 0.1  # of an item in a batch
_TOKENS_PER_THREAD = 1024  # in a batch on a CPU, where larger ones are up to a third slower
_MOST_THREADS = 8  # each holds one decoded photograph, of up to 700 MB


@dataclass(frozen=True, eq=False)
class Embedded:
    """The embeddings of some items, and what the user should know of them."""

    vectors: NDArray[np.float32]  # (items, width); rows of unit length, or NaN if unreadable
    unreadable: dict[int, str]  # position -> reason
    computed: int  # distinct items that were not in the cache
    warnings: list[str]


def embed_in_batches(
    encoder: Encoder,
    items: Sequence[Any],
    folder: Path | None,
    on_progress: Callable[[int, int], None],
    batch_size: int = BATCH_SIZE,
) -> Embedded:
    """Embed what the cache in `folder` lacks. `on_progress` gets how many of how many are done."""
    vectors = np.full((len(items), len(encoder.probe)), np.nan, dtype=np.float32)
    unreadable, computed = dict[int, str](), 0
    positions = defaultdict[bytes, list[int]](list)  # of each distinct item
    with closing(Cache(folder, encoder.fingerprint)) as cache, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"PIL\.")  # of odd files that it still reads
        for position, item in enumerate(items):
            try:
                positions[encoder.key(item)].append(position)
            except UnreadableImage as error:
                unreadable[position] = str(error)
        for key, vector in cache.get(positions).items():
            vectors[positions.pop(key)] = vector

        missing = {key: items[places[0]] for key, places in positions.items()}
        batches, done = _batches(encoder, missing, batch_size), 0
        prepared = _prepared_ahead(encoder, ([missing[key] for key in each] for each in batches))
        for batch, inputs in zip(batches, prepared, strict=True):
            on_progress(done, len(missing))
            done += len(batch)
            ready = {}
            for key, each in zip(batch, inputs, strict=True):
                if isinstance(each, UnreadableImage):
                    unreadable |= dict.fromkeys(positions[key], str(each))
                else:
                    ready[key] = each
            if ready:
                new = dict(zip(ready, encoder.vectors(list(ready.values())), strict=True))
                cache.put(new)
                computed += len(new)
                for key, vector in new.items():
                    vectors[positions[key]] = vector
        on_progress(done or len(items), done or len(items))

    unreadable = dict(sorted(unreadable.items()))
    if unreadable:
        named = [f"{_name(items, position)} ({why})" for position, why in unreadable.items()]
        cache.warnings.append(
            f"cannot read {len(named):,} of {counted(len(items), 'image')}; replace or leave out "
            f"{listing(named, _MOST_NAMED)}"
        )
    return Embedded(vectors, unreadable, computed, cache.warnings)


def _batches(encoder: Encoder, items: dict[bytes, Any], size: int) -> list[list[bytes]]:
    """The keys in runs of like length. The longest go first, so a lack of memory shows at once."""
    import torch

    lengths = {key: encoder.length(item) for key, item in items.items()}
    is_cpu = encoder.device.type == "cpu"
    most_tokens = _TOKENS_PER_THREAD * torch.get_num_threads() if is_cpu else math.inf
    batches: list[list[bytes]] = []
    for key in sorted(lengths, key=lambda key: -lengths[key]):
        batch = batches[-1] if batches else []
        longest = lengths[batch[0]] if batch else math.inf
        is_full = len(batch) == size or (len(batch) + 1) * longest > most_tokens
        if is_full or lengths[key] < (1 - _MOST_PADDING) * longest:
            batches.append(batch := [])
        batch.append(key)
    return batches


def _prepared_ahead(encoder: Encoder, batches: Iterator[list[Any]]) -> Iterator[list[Any]]:
    """Each batch's inputs. Other threads decode the next batch while the network runs."""
    if encoder.reads == "texts":  # there is nothing to decode
        yield from batches
        return
    import torch

    with ThreadPoolExecutor(min(torch.get_num_threads(), _MOST_THREADS)) as pool:
        started = (pool.map(encoder.decode, batch) for batch in batches)
        for current, _ in pairwise(chain(started, [iter(())])):
            yield list(current)


def _name(items: Sequence[Any], position: int) -> str:
    item = items[position]
    return repr(os.fspath(item)) if isinstance(item, str | os.PathLike) else f"item {position}"
