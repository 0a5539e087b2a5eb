"""The rows of a refit: gathered within a budget of memory, then labelled and weighted."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide._core.validation import require
from torch_slide.head import SlideADMMLinear
from torch_slide.solver.matrix.shards import Shards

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


class Reservoir:
    """All rows while they fit ``max_bytes``, and else a priority sample (Duffield and others)."""

    def __init__(self, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self.seen = 0
        self._parts: list[tuple[Tensor, ...]] = []
        self._bytes, self._threshold = 0, 0.0
        self._counts = torch.zeros(0, dtype=torch.long, device="cpu")
        self._generator = torch.Generator().manual_seed(0)

    def add(self, features: Tensor, targets: Tensor, weights: Tensor | None = None) -> None:
        weights = targets.new_ones(len(targets)) if weights is None else weights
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
        self._parts.append((features, targets, weights.float(), importance, importance / chance))
        self._bytes += sum(map(_size, self._parts[-1]))
        if self._bytes > SLACK * self.max_bytes:
            self._thin()

    def rows(self) -> Rows:
        """In a sample, each row's weight makes up for those left out."""
        if self._bytes > self.max_bytes or self._threshold:
            self._thin()
        features, targets, weights, importance, _ = map(torch.cat, zip(*self._parts, strict=True))
        self._parts.clear()
        counts = (self._threshold / importance).clamp(min=1).to(weights)
        return Rows(features, targets, (weights.t() * counts).t(), counts)

    def _thin(self) -> None:
        priorities = torch.cat([part[-1] for part in self._parts])
        room = max(1, len(priorities) * self.max_bytes // self._bytes)
        if room < len(priorities):
            lowest = priorities.kthvalue(len(priorities) - room).values.item()
            self._threshold = max(self._threshold, lowest)
        for i, part in enumerate(self._parts):
            self._parts[i] = tuple(where(column, part[-1] > self._threshold) for column in part)
        self._parts[1:] = [part for part in self._parts[1:] if len(part[0])]
        self._bytes = sum(_size(column) for part in self._parts for column in part)


def where(rows: Tensor, mask: Tensor) -> Tensor:
    """A copy of ``rows[mask]``. Sparse rows stay sparse."""
    if rows.layout == torch.strided:
        return rows[mask]
    return rows.to_sparse_coo().index_select(0, mask.nonzero()[:, 0].to(rows.device))


def _size(rows: Tensor) -> int:
    if not rows.is_sparse:
        return rows.nbytes
    rows = rows.coalesce()
    return rows.indices().nbytes + rows.values().nbytes


def labelled(features: Tensor, labels: Tensor, weights: Tensor | None = None) -> tuple[Tensor, ...]:
    """Given labels or tags of features ``(..., n)``, flattened and without the ignored rows."""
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
    return where(features, counted), labels[counted], weights[counted]


def from_gradients(rows: Rows, shards: Shards) -> Rows:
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
    return Rows(rows.features, labels, counts * weights * entries / total, rows.counts)


def merged(rows: Rows, repeats: float) -> Rows:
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
    return Rows(*(part[kept] for part in rows._replace(weights=weights)))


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
