"""How much cross-entropy to mix into the Slide loss: the rule behind ``warmup_steps="auto"``.

Cross-entropy pulls on the misclassified rows, which the Slide loss gives up. That pull teaches a
network its hard rows, and also makes it memorise the wrong labels. Nothing in the first batches
says which it will be, and on a small set there is no time to wait. So the share is no schedule:
each review moves it by the latest batches, and rows that were given up too early come back.

:func:`entropy_share` is the rule. Batches are counted on their device, and the host reads the
counts only at a review.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from torch_slide._core.margins import Predictions
from torch_slide._core.private import outside_transforms, under_transform

# The counts of some batches are (COUNTS, SLOTS): three rows by class, then one of totals.
COUNTS, SLOTS = 4, 256  # classes beyond the slots share them, so any task has the same shape
# The tallies hold those of the earlier batches together, then of the last periods between reviews.
PERIOD_WEIGHTS = np.array([0.25, 0.5, 1])
WHOLE = 10**9  # the share is stored in billionths
LARGEST_PENDING = 2**15  # predictions that may wait to be counted together

# Each period adds a fifth to the steps, until it is the longest.
EARLY_REVIEWS = (4, 6, 8, 10, 12, 14, 16, 19, 22, 26, 31, 37, 44, 52, 62, 74, 88, 105)
LONGEST_PERIOD = 32
# Of the share, at one review. A jump either way can set a pretrained network back for good.
LARGEST_MOVE = 0.3

NARROW = 0.9  # the lead up to which the Slide loss pushes a correct prediction, by default
CONFIDENT = 2.0  # the lead of a confident prediction that has no other to compare with
SKILLED = 0.1  # Cohen's kappa from which the predictions say something about the labels
CLEAN, NOISY = 0.15, 0.25  # the confident predictions' error rate, over that of all
HARD = 0.35  # narrow misses for each narrow hit, on rows that are merely hard
GAP = 1.35  # more narrow misses than this, for each one expected, show memorisation
TRIAL = (150, 200)  # the steps at which the trial of cross-entropy is fully on
STEEP = 0.2  # an error rate this far below the run's mean is still falling fast
WARY = 100  # with two classes and only wrong labels missed, a fall of 2% halves the trial
COLLAPSE = 1 / 3  # a new network or new labels take kappa below this share of what it was


class Counts:
    """What the counts ``(COUNTS, SLOTS)`` of some batches say. A hit is a label predicted."""

    def __init__(self, counts: np.ndarray) -> None:
        entries, self.labelled, self.predicted, totals = counts
        self.misses, self.sure, self.sure_misses, self.narrow, self.narrow_misses = totals[:5]
        self.total = max(1, self.labelled.sum())
        self.hits, self.error_rate = self.total - self.misses, self.misses / self.total
        # How often the same predictions would hit, if they fell on the rows at random.
        self.chance = self.labelled @ (self.predicted / np.maximum(entries, 1)) / self.total

    def kappa(self, errors: float) -> float:
        """Cohen's kappa, plus so many standard ``errors``. It is 0 for a constant prediction."""
        misses = self.misses - errors * math.sqrt((self.misses + 1) * self.hits / self.total)
        return 1 - misses / max(1e-9, (1 - self.chance) * self.total)

    def undecided(self) -> float:
        """The share of the hits that are narrow."""
        return (self.narrow - self.narrow_misses + 1) / (self.hits + 1)

    def noise(self, errors: float = 0) -> float:
        """The share of the misses that look like wrong labels, plus so many standard ``errors``."""
        sure_misses = self.sure_misses + errors * math.sqrt(self.sure_misses)
        return sure_misses / max(1, self.sure) / max(1e-9, self.error_rate)

    def clean(self) -> float:
        """Near 1 if confident predictions seldom miss. A wrong label ignores confidence."""
        return (NOISY - self.noise(1)) / (NOISY - CLEAN)

    def neglected(self) -> float:
        """How far classes are predicted less often than they are labelled."""
        seen = self.labelled > 0
        predicted = self.predicted[seen] + np.sqrt(self.predicted[seen] + 1)
        shortfalls = np.maximum(0, 1 - predicted / self.labelled[seen]) ** 2
        return 2 * shortfalls.sum() / max(1, seen.sum())  # 1 if one of two is never predicted

    def generalising(self) -> float:
        """1 if the network does not memorise, and less the more it does.

        The rows that were given up act as a held-out set. A network that memorises is sure of the
        rows that it trains on and unsure of those. Any other is about as sure of both.
        """
        expected = self.undecided() * (self.misses + HARD * self.hits)
        return min(1, GAP * expected / (self.narrow_misses + 1))


def entropy_share(steps: int, recent: Counts, run: Counts) -> float:
    """Cross-entropy's share of the loss: the strongest of the reasons to pull on the misses."""
    if (kappa := recent.kappa(-2)) < SKILLED / 2:
        return 1
    untrained = max(recent.undecided() ** 4, 1 - kappa / SKILLED)

    # A network may have given up rows that it could learn. Pull on them for a trial, and then for
    # as long as its error rate falls. With few classes, a falling error rate is also the only
    # early sign of memorisation, since a wrong label is then close to being predicted anyway. It
    # is a surer sign the more of the misses are wrong labels.
    fall = max(0, 1 - recent.error_rate / max(1e-9, run.error_rate))
    trial = min(1, steps / TRIAL[0], max(TRIAL[1] / steps, fall / STEEP)) ** 2
    learning = trial * (1 - fall) ** (WARY * recent.chance**1.5 * recent.noise())
    generalising = recent.generalising()
    unfinished = max(learning * generalising**6, recent.neglected() * generalising**2)

    return min(1, max(untrained, recent.clean(), unfinished))


def review(steps: int, tallies: np.ndarray, last: float) -> tuple[int, int]:
    """Close a period, in ``tallies``. Return the steps, and the share that follows ``last``."""
    latest, before = Counts(tallies[-1]), Counts(tallies[-3] + tallies[-2])
    if max(0, latest.kappa(3)) < COLLAPSE * before.kappa(-3):
        tallies[:] = 0
        return 0, 0
    recent = Counts((PERIOD_WEIGHTS[:, None, None] * tallies[1:]).sum(0))
    wanted = 1 - entropy_share(steps, recent, Counts(tallies.sum(0)))
    share = min(max(wanted, last - LARGEST_MOVE), last + LARGEST_MOVE)
    tallies[0] += tallies[1]
    tallies[1:-1] = tallies[2:].copy()
    tallies[-1] = 0
    return steps, round(WHOLE * round(share, 3))  # a share of 1 saves the cross-entropy


def new_state() -> dict[str, Tensor]:
    """The buffers besides ``steps``. They are integers, which no cast of a model rounds."""
    shapes = {"tallies": (1 + len(PERIOD_WEIGHTS), COUNTS, SLOTS), "share": (2,)}
    return {name: torch.zeros(shape, dtype=torch.long) for name, shape in shapes.items()}


def migrate(state: dict[str, Any], prefix: str, total: int | None) -> None:
    """Update the buffers of releases up to 0.3. A blend that has begun runs to its end."""
    if prefix + "clock" not in state:
        return
    clock = state.pop(prefix + "clock")
    if clock is None:
        state[prefix + "share"] = None
        return
    start = int(clock[0])
    length = max(1, min(start, total - start, total / 8)) if total else start
    rise = math.ceil(WHOLE / length) if start else 0
    state[prefix + "tallies"] = new_state()["tallies"].to(clock.device)
    state[prefix + "share"] = clock.new_tensor([-start * rise, rise])


class State(NamedTuple):
    """A loss's progress. A warm-up of fixed length has no tallies and no share."""

    steps: Tensor
    tallies: Tensor | None
    share: Tensor | None  # its value at step 0, and its rise in a step
    # On the CPU: the steps and the share, so that a step waits for no device. -1 until it is read.
    mirror: Tensor

    def read(self) -> list[int]:
        """The steps, and the entries of the share."""
        known = [-1] if self.steps.is_cpu else self.mirror.tolist()
        if known[0] >= 0:
            return known
        if self.steps.is_meta:
            return [0, 0, 0]
        if self.share is not None and not self.steps.is_cpu:
            return torch.cat([self.steps[None], self.share]).tolist()  # in one wait
        steps: Any = self.steps.tolist()
        return [steps, *([0, 0] if self.share is None else self.share.tolist())]


def new_mirror() -> Tensor:
    return torch.full((3,), -1, device="cpu")


def slide_share(state: State, length: int) -> float:
    """The Slide loss's share: as last reviewed, or rising over a fixed ``length`` of steps."""
    steps, share, rise = state.read()
    if state.share is None:
        return min(1.0, steps / length) if length else 1.0
    return min(1.0, (share + rise * steps) / WHOLE)


class Pending:
    """The batches since the last review. Small ones are counted together, in fewer operators."""

    def __init__(self) -> None:
        self.batches: list[Predictions] = []
        self.counts: Tensor | None = None

    def add(self, batch: Predictions) -> None:
        if under_transform():  # its tensors do not outlive the call
            outside_transforms(self._add_counts, tally([batch]))
            return
        if self.batches and not batch.stacks_with(self.batches[0]):
            self.count()
        self.batches.append(Predictions(batch.labels.clone(), *batch[1:]))
        if len(self.batches) * batch.labels.numel() >= LARGEST_PENDING:
            self.count()

    def count(self) -> Tensor | None:
        """The counts ``(COUNTS, SLOTS)`` of all the batches, if there are any."""
        if self.batches:
            self._add_counts(tally(self.batches))
            self.batches = []
        return self.counts

    def take(self) -> Tensor | None:
        """Their counts, after which they are forgotten."""
        counts, self.counts = self.count(), None
        return counts

    def _add_counts(self, counts: Tensor) -> None:
        counts = counts.reshape(-1, COUNTS, SLOTS).sum(0)  # over the slices of a vmap
        self.counts = counts if self.counts is None else counts + self.counts.to(counts.device)


def tally(batches: list[Predictions]) -> Tensor:
    """The counts ``(COUNTS, SLOTS)`` of batches of one shape. A tag counts as two classes."""
    fields = zip(*batches, strict=True)
    stacked: list[Any] = [None if parts[0] is None else torch.stack(parts) for parts in fields]
    labels, counted, scores, places = stacked
    counted = torch.ones_like(labels, dtype=torch.bool) if counted is None else counted
    if places is None:
        predicted, leads = torch.where(labels, scores > 0, scores < 0), scores.abs()
        # Each side on its own: beside the negatives, no prediction of a rare tag is confident.
        sure = _above_mean(leads, counted & predicted) | _above_mean(leads, counted & ~predicted)
        by_class = _by_tag(labels, predicted, counted)
    else:
        axis = min(2, labels.dim())
        (best, second), predicted = scores.unbind(axis), places.select(axis, 0)
        leads = best - second
        sure = _above_mean(leads, counted)
        slots = torch.stack([labels, predicted]).reshape(2, -1) & (SLOTS - 1)  # a quick modulo
        ones = counted.flatten().long()
        pair = ones.new_zeros(2, SLOTS).scatter_add(1, slots, ones.expand(2, -1))
        by_class = torch.cat([ones.sum().expand(1, SLOTS), pair])
    missed, narrow = counted & (predicted != labels), counted & (leads < NARROW)
    flags = torch.stack([missed, sure, sure & missed, narrow, narrow & missed])
    totals = F.pad(flags.reshape(5, -1).sum(1), (0, SLOTS - 5))
    return torch.cat([by_class, totals[None]])


def _by_tag(labels: Tensor, predicted: Tensor, counted: Tensor) -> Tensor:
    """Each tag's entries, labels and predictions, in a slot for "no" and a slot for "yes"."""
    flags = torch.stack([counted, counted & labels, counted & predicted])
    flags = flags.movedim(3, 1).flatten(2) if labels.dim() > 2 else flags.reshape(3, 1, -1)
    yes = flags.sum(2)
    sides = torch.stack([torch.cat([yes[:1], yes[:1] - yes[1:]]), yes], 2).flatten(1)
    return F.pad(sides, (0, -sides.shape[1] % SLOTS)).view(3, -1, SLOTS).sum(1)


def _above_mean(leads: Tensor, among: Tensor) -> Tensor:
    """The confident ones ``among`` the entries ``(batches, ...)``, by each batch's mean lead."""
    if among.numel() == 1:  # as under vmap or a compiler, where batches are counted one by one
        return among & (leads > CONFIDENT)
    groups = 1 if among.numel() == len(among) else len(among)  # batches of one row are pooled
    shape, among = among.shape, among.reshape(groups, -1)
    leads, number = leads.reshape(among.shape).float(), among.sum(1, keepdim=True)
    above = leads * number >= leads.where(among, 0).sum(1, keepdim=True)
    return (among & above & (number > 1)).reshape(shape)


def advance(state: State, pending: Pending | None, sync: bool) -> None:
    """Count a step, and review the share if that is due."""
    steps, *share = state.read()
    steps += 1
    state.steps.fill_(steps)
    due = steps in EARLY_REVIEWS or (steps > EARLY_REVIEWS[-1] and steps % LONGEST_PERIOD == 0)
    if due and state.tallies is not None and not state.tallies.is_meta:
        record(state, pending.take() if pending else None, sync)
        tallies = state.tallies.cpu().numpy().copy()
        last = min(1, (share[0] + share[1] * steps) / WHOLE)
        steps, reviewed = review(steps, tallies, last)
        rising = share[1] and last < 1  # after migrate()
        share = share if steps and rising else [reviewed, 0]
        for buffer, values in zip(state, (steps, tallies, share), strict=False):
            buffer.copy_(torch.as_tensor(values, device="cpu"))  # type: ignore[union-attr]
    if not state.steps.is_cpu:
        state.mirror.copy_(torch.tensor([steps, *share], device="cpu"))


def pools(sync: bool) -> bool:
    return sync and dist.is_available() and dist.is_initialized()


def record(state: State, counts: Tensor | None, sync: bool) -> None:
    """Add ``counts`` to the tallies, with those of the other processes if ``sync``."""
    if counts is None or state.tallies is None:
        return
    if pools(sync):
        counts = counts.clone()
        dist.all_reduce(counts)
    state.tallies[-1] += counts.to(state.tallies.device)  # a loss is often left on the CPU


# Opaque to the compiler, which can neither follow a review nor wait with a batch.
@torch.library.custom_op(
    "torch_slide::advance_warmup", mutates_args=("steps", "tallies", "share", "mirror")
)
def compiled_step(
    steps: Tensor,
    tallies: Tensor | None,
    share: Tensor | None,
    mirror: Tensor,
    counts: Tensor | None,
    length: int,
    sync: bool,
) -> Tensor:
    """Take in a batch's ``counts``, and return the share of the blend for that batch."""
    state = State(steps, tallies, share, mirror)
    before = slide_share(state, length)
    record(state, counts, sync)
    advance(state, None, sync)
    return torch.full_like(steps, before, dtype=torch.float32)


compiled_step.register_fake(lambda steps, *_: torch.empty_like(steps, dtype=torch.float32))
