"""When to leave cross-entropy: the rule behind ``warmup_steps="auto"``.

A network learns the classes first, and then the wrong labels. So the blend starts when

1. its skill on the training batches has stopped growing fast, or has little room to grow. Skill is
   Youden's J, a class's recall less its false-alarm rate, averaged over the classes. It is 0 for
   any constant classifier, and label noise only scales it;
2. its confident predictions miss too. On clean labels their error rate soon falls to 0;
3. nearly every class has been learned for a while, and most misses are clear ones and not ties.

Only early evidence is early enough on a small set, and it is weak. So the decision is not final:
the loss returns to cross-entropy when later batches clearly contradict it.

Batches are counted on their device, in windows that grow with the step count, so the rule needs no
length of the run. The host reads the counts when a window closes, and every ``REVIEW`` steps.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_slide._core.margins import Predictions
from torch_slide._core.private import outside_transforms, under_transform

# The layout of the buffers, which state dicts hold. The counts of a window are (COUNTS, SLOTS):
# four rows by class (entries, labelled, predicted, and both), then one that ends in the totals.
COUNTS, SLOTS = 5, 128  # classes beyond the slots share them, so any task has the same shape
NARROW_MISSES, (ENTRIES, MISSES, SURE, SURE_MISSES) = slice(-4), range(-4, 0)
WINDOWS = 4  # two for each doubling of the steps
LATEST, RECENT = WINDOWS - 1, WINDOWS  # the open window, and the batches since the last review
BLEND_START, WINDOW_END, REVIEWED = range(3)  # the entries of the clock

FIRST_WINDOW, REVIEW = 4, 32  # steps
LARGEST_PENDING = 2**15  # predictions that may wait to be counted together

# Skill is level if a doubling of the steps adds under LEVEL of it. A network that is SKILLED after
# few steps learns the wrong labels as soon, with no pause, so its share is (EARLY / steps)^2.
LEVEL, SKILLED, EARLY = 0.1, 0.35, 45
# A pretrained network goes on to the wrong labels in its second epoch, and its skill never levels.
# Once SETTLED, it is enough that confidence lowers the error rate by under this share of the skill.
ROOM = 0.3
# The error rate of confident predictions, as a share of that of all. Labels seem noisy if it is
# clearly over the first and may be over the second. They seem clean if it is clearly under the
# first, and under CLEAN of those predictions miss.
NOISY, CLEAN = (0.2, 0.3), 0.03
FALLING = 0.55  # wrong labels keep a doubling from taking the error rate down to this share
LEARNED = 0.05  # a class with less skill has not been learned, and would be given up
SETTLED = 90  # steps: before, a doubling is too short to secure a class that it has just learned
UNLEARNED_SHARE = 0.05  # of the classes: with many, a few may never be
NARROW = 0.3  # a miss by less is a tie between classes that are not told apart yet
COLLAPSE = 1 / 3  # a new network or new labels take the skill below this share of what it was
LONGEST_BLEND = 1 / 8  # of a run of known length


def new_state() -> dict[str, Tensor]:
    """The buffers besides ``steps``. They are integers, which no cast of a model rounds."""
    shapes = {"tallies": (WINDOWS + 1, COUNTS, SLOTS), "clock": (3,)}
    return {name: torch.zeros(shape, dtype=torch.long) for name, shape in shapes.items()}


class State(NamedTuple):
    """A loss's progress. A warm-up of fixed length has no tallies and no clock."""

    steps: Tensor
    tallies: Tensor | None
    clock: Tensor | None
    # On the CPU: the steps and the clock, so that a step waits for no device. -1 until it is read.
    mirror: Tensor

    def read(self) -> list[int]:
        """The steps, and the entries of the clock."""
        known = [-1] * 4 if self.steps.is_cpu else self.mirror.tolist()
        if known[0] < 0 and not self.steps.is_meta:
            steps: Any = self.steps.tolist()
            return [steps, *([0, 0, 0] if self.clock is None else self.clock.tolist())]
        return [max(0, entry) for entry in known]


def new_mirror() -> Tensor:
    return torch.full((4,), -1, device="cpu")


def slide_share(state: State, length: int, total: int) -> float:
    """The Slide loss's share of the blend, which takes ``length`` steps if that is fixed.

    Otherwise it takes as many as came before it. ``total`` is the run's length, or 0 if unknown.
    """
    steps, start, _, _ = state.read()
    if state.clock is None:
        return min(1.0, steps / length) if length else 1.0
    if not start:
        return 0.0
    most = max(1, min(total - start, LONGEST_BLEND * total)) if total else start
    return min(1.0, (steps - start) / min(start, most))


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
    """The counts ``(COUNTS, SLOTS)`` of batches of one shape."""
    fields = zip(*batches, strict=True)
    stacked: list[Any] = [None if parts[0] is None else torch.stack(parts) for parts in fields]
    labels, counted, own, top, places = stacked
    counted = torch.ones_like(labels, dtype=torch.bool) if counted is None else counted
    empty = torch.zeros(SLOTS, dtype=torch.long, device=labels.device)
    if top is None:
        predicted = counted & torch.where(labels, own > 0, own < 0)
        labels, leads = counted & labels, own.abs()
        missed = predicted != labels
        narrow = missed & labels & (leads < NARROW)
        # Each side on its own: beside the negatives, no prediction of a rare tag is confident.
        sure = _above_mean(leads, predicted) | _above_mean(leads, counted & ~predicted)
        flags = torch.stack([counted, labels, predicted, labels & predicted])
        flags = flags.movedim(3, 1).flatten(2) if labels.dim() > 2 else flags.reshape(4, 1, -1)
        slots = torch.arange(flags.shape[1], device=labels.device) % SLOTS
        by_class = empty.expand(4, -1).scatter_add(1, slots.expand(4, -1), flags.sum(2))
    else:
        axis = min(2, labels.dim())
        (best, second), predicted = top.unbind(axis), places.select(axis, 0)
        missed = counted & (predicted != labels)
        narrow = missed & (best - own < NARROW)
        sure = _above_mean(best - second, counted)
        pairs = (labels, counted), (predicted, counted), (labels, counted & ~missed)
        rows = [empty.scatter_add(0, k.flatten() % SLOTS, f.flatten().long()) for k, f in pairs]
        by_class = torch.stack([empty + counted.sum(), *rows])
    totals = torch.stack([narrow, counted, missed, sure, sure & missed]).reshape(5, -1).sum(1)
    return torch.cat([by_class, torch.cat([empty[5:], totals])[None]])


def _above_mean(leads: Tensor, among: Tensor) -> Tensor:
    """The confident ones ``among`` the entries ``(batches, ...)``, by each batch's mean lead."""
    shape, among = among.shape, among.reshape(len(among), -1)
    leads, number = leads.reshape(among.shape).float(), among.sum(1, keepdim=True)
    above = leads * number >= leads.where(among, 0).sum(1, keepdim=True)
    return (among & above & (number > 1)).reshape(shape)


def advance(state: State, pending: Pending | None, sync: bool) -> None:
    """Count a step, and review the warm-up if that is due."""
    steps, *clock = state.read()
    steps += 1
    state.steps.add_(1)
    due = min(max(clock[WINDOW_END], FIRST_WINDOW), clock[REVIEWED] + REVIEW)
    if steps >= due and state.tallies is not None and not state.tallies.is_meta:
        assert state.clock is not None
        record(state, pending.take() if pending else None, sync)
        tallies = state.tallies.cpu().numpy().copy()
        steps, clock = review(steps, clock, tallies)
        for buffer, values in zip(state, (steps, tallies, clock), strict=False):
            buffer.copy_(torch.as_tensor(values, device="cpu"))  # type: ignore[union-attr]
    if not state.steps.is_cpu:
        state.mirror.copy_(torch.tensor([steps, *clock], device="cpu"))


def pools(sync: bool) -> bool:
    return sync and dist.is_available() and dist.is_initialized()


def record(state: State, counts: Tensor | None, sync: bool) -> None:
    """Add ``counts`` to the tallies, with those of the other processes if ``sync``."""
    if counts is None or state.tallies is None:
        return
    if pools(sync):
        counts = counts.clone()
        dist.all_reduce(counts)
    state.tallies[LATEST:] += counts.to(state.tallies.device)  # a loss is often left on the CPU


def review(steps: int, clock: list[int], tallies: np.ndarray) -> tuple[int, list[int]]:
    """The new steps and clock. The ``tallies`` change in place."""
    start, window_end, _ = clock
    recent, before = Window(tallies[RECENT]), Window(tallies[: LATEST - 1].sum(0))
    if recent.skill + 3 * recent.doubt < COLLAPSE * (before.skill - 3 * before.doubt):
        tallies[:] = 0
        return 0, [0, 0, 0]
    tallies[RECENT] = 0
    if steps >= window_end:
        earlier, latest = Window(tallies[LATEST - 2]), Window(tallies[LATEST])
        doubling = Window(tallies[LATEST - 1] + tallies[LATEST])
        allowed = max(LEVEL, (EARLY / steps) ** 2) if latest.skill > SKILLED else LEVEL
        excess = latest.skill - earlier.skill - allowed * latest.skill
        steep = excess > 2 * math.hypot(latest.doubt, earlier.doubt)
        saturated = steps >= SETTLED and doubling.is_saturated()
        if not start:
            shown = latest.skill > 3 * latest.doubt and earlier.doubt < 1
            level = shown and (excess < 0 or saturated)
            fresh = steps < SETTLED and earlier.lacks_classes()
            learned = not (fresh or doubling.lacks_classes())
            start = (
                steps if level and learned and latest.seems_noisy() and latest.is_decided() else 0
            )
        elif (
            latest.seems_clean()
            or latest.error_rate < FALLING * earlier.error_rate
            or doubling.lacks_classes(clearly=True)
            or (latest.skill < SKILLED and steep and not saturated)
        ):
            start = 0
        tallies[:LATEST] = tallies[1:WINDOWS].copy()
        tallies[LATEST] = 0
        window_end = round(steps * 2 ** (2 / WINDOWS))
    return steps, [start, window_end, steps]


class Window:
    """The counts of some batches, with their mean ``skill`` and its standard error, ``doubt``."""

    def __init__(self, counts: np.ndarray) -> None:
        entries, self.labelled, predicted, self.hits, self.totals = counts
        self.error_rate = self.totals[MISSES] / max(1, self.totals[ENTRIES])
        # How much lower that is than if the same predictions fell on the rows at random.
        either, by_chance = self.labelled + predicted, self.labelled / np.maximum(entries, 1)
        lift = 2 * (self.hits - by_chance * predicted).sum()
        self.gain = self.error_rate * lift / max(1, (either - 2 * self.hits).sum())
        trials = np.stack([self.labelled, entries - self.labelled])
        successes = np.stack([self.hits, predicted - self.hits])
        recall, false_alarms = successes / np.maximum(trials, 1)
        rates = (successes + 0.5) / (trials + 1)  # never certain of a rate
        self.skills = recall - false_alarms
        self.variances = (rates * (1 - rates) / (trials + 1)).sum(0)
        # Between counting rows, which hides rare classes, and counting classes, which is noisy.
        shares = np.sqrt(trials.min(0))
        total = shares.sum()
        self.skill = shares @ self.skills / total if total else 0.0
        self.doubt = math.sqrt(shares**2 @ self.variances) / total if total else 1.0

    def lacks_classes(self, *, clearly: bool = False) -> bool:
        """Whether some classes are not learned; ``clearly``, twice as many and beyond doubt."""
        judged = self.labelled * LEARNED >= 1  # enough rows for a learned class to show
        skills = self.skills + 2 * clearly * np.sqrt(self.variances)
        unlearned = (judged & (skills < LEARNED)).sum()
        return unlearned > 0 and unlearned >= (1 + clearly) * UNLEARNED_SHARE * judged.sum()

    def is_decided(self) -> bool:
        return 2 * self.totals[NARROW_MISSES].sum() <= (self.labelled - self.hits).sum()

    def is_saturated(self) -> bool:
        """Whether most misses are wrong labels, which confident predictions miss too.

        Where a class is rare, it is the gain that is small while there is much left to learn.
        """
        room = self.error_rate - self._sure_error_rates()[0]
        telling = self.totals[SURE] < self.totals[ENTRIES]  # not if all leads are equal
        return telling and room < ROOM * min(self.skill, 2 * self.gain)

    def seems_noisy(self) -> bool:
        low, high = self._sure_error_rates()
        return low > NOISY[0] * self.error_rate and high > NOISY[1] * self.error_rate

    def seems_clean(self) -> bool:
        return self._sure_error_rates()[1] < min(NOISY[0] * self.error_rate, CLEAN)

    def _sure_error_rates(self) -> tuple[float, float]:
        """That of the confident predictions, less and plus its standard error."""
        misses, sure = self.totals[SURE_MISSES], max(1, self.totals[SURE])
        return (misses - math.sqrt(misses)) / sure, (misses + math.sqrt(misses)) / sure


# Opaque to the compiler, which can neither follow a review nor wait with a batch.
@torch.library.custom_op(
    "torch_slide::advance_warmup", mutates_args=("steps", "tallies", "clock", "mirror")
)
def compiled_step(
    steps: Tensor,
    tallies: Tensor | None,
    clock: Tensor | None,
    mirror: Tensor,
    counts: Tensor | None,
    length: int,
    total: int,
    sync: bool,
) -> Tensor:
    """Take in a batch's ``counts``, and return the share of the blend for that batch."""
    state = State(steps, tallies, clock, mirror)
    share = slide_share(state, length, total)
    record(state, counts, sync)
    advance(state, None, sync)
    return torch.full_like(steps, share, dtype=torch.float32)


compiled_step.register_fake(lambda steps, *_: torch.empty_like(steps, dtype=torch.float32))
