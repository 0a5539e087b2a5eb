"""From margins to probabilities of the true class, with held-out labels that are wrong too.

A share of the labels is taken to be drawn at random, and the others from the softmax:

    P(given label) = (1 - noise) softmax(temperature * scores)[given label] + noise * q.

Without the second term, the wrong labels would flatten every probability. With two classes q is
1 / 2. People get some classes wrong far more often than others, and confuse them with certain
others. So with more classes, both the noise and q may follow the other rows' mistakes in the
class that the model names.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_slide._core.classes import ABSENT
from torch_slide.selection.task import Task
from torch_slide.solver.matrix.blocks import slices
from torch_slide.solver.matrix.shards import Shards

# The prior of the log of the temperature times the mean gap between a row's two best scores. It
# decides only where the data cannot: on a few rows, or on rows that are all classified right.
CENTRE, SPREAD = math.log(3), 1.5
# The mean of the noise's prior. Without one, the honest errors of a weak model would pass as noise.
USUAL_NOISE = 0.1
# A class's rate of mistakes starts from this many rows at the rate of all.
PRIOR_ROWS = 20
# Many margins of two classes are merged into this many bins, and this many for a factor of e.
BINS, BINS_PER_E = 256, 20
# A model is clearly behind another from this many standard errors.
BEHIND = 1.5
# A row that leads by this many times the median is certain. More would only set the scale.
CERTAIN = 20
OFFSETS = tuple(k / 6 for k in range(-24, 19))
NOISES = (0.0, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, *(k / 20 for k in range(2, 18)))


def calibrate(task: Task, scores: Tensor) -> float:
    """The temperature to expect, for held-out ``scores (m, outputs)``.

    Rows of NaN are left out, and so are those whose class their model never saw.
    """
    return _calibration(task, scores)[0]


def log_evidence(task: Task, scores: Tensor) -> float:
    """The log-likelihood of the labels, up to a constant, at any temperature and noise."""
    sizes = task.logits(scores).topk(2, 1).values.diff(dim=1).abs_().amin((0, 1))[:, None]
    factors = (CERTAIN * sizes.nanmedian() / sizes).nan_to_num_(1).clamp_(max=1)
    return _calibration(task, scores * factors)[1]


def _calibration(task: Task, scores: Tensor) -> tuple[float, float]:
    weights = task.weights * scores[:, 0].isfinite() / task.unit_weight
    weights = weights * (task.present.sum(1, True) > 1).to(weights)
    logits, classes = task.logits(scores).nan_to_num_(0), int(task.present.sum(1).max())
    best, named = logits.max(1, keepdim=True)
    gaps = (best - logits.scatter(1, named, -math.inf).amax(1, keepdim=True))[:, 0]
    contested = weights * (gaps < -ABSENT / 2)
    gap = task.shards.sum((gaps * contested).sum()) / task.shards.sum(contested.sum())
    gap = gap.where(gap > 0, 1)
    own = logits.sub_(best).gather(1, task.labels[:, None])[:, 0]
    weights = weights * (own > ABSENT / 2)
    # The mistakes may or may not have a pattern, so both are weighed.
    pattern = _mistakes(task, named[0, 0], weights[0], classes) if classes > 2 else None
    found = infer_temperature(logits.div_(gap), task.labels, weights, classes, pattern, task.shards)
    # With no two classes to tell apart, the best class leads by a modest logit of 1.
    checked = task.totals(weights).sign().sum(1).max() > 1
    temperature, evidence = torch.stack([found[0].where(checked, 1) / gap, found[1]]).tolist()
    return temperature, evidence


def first_not_behind(task: Task, scores: Sequence[Tensor], errors: float = BEHIND) -> int:
    """The first of the held-out ``scores (m, outputs)`` that is not clearly behind the best."""
    weights = task.weights * scores[0][:, 0].isfinite()
    named = torch.stack([task.logits(each).nan_to_num(0).argmax(1) for each in scores])
    hits = ((named == task.labels) * weights).flatten(1)
    deficits = hits[hits.sum(1).argmax()] - hits
    within = deficits.sum(1) <= errors * deficits.square().sum(1).sqrt()
    return int(within.int().argmax())


def infer_temperature(
    logits: Tensor,
    labels: Tensor,
    weights: Tensor,
    classes: int,
    pattern: Tensor | None = None,
    shards: Shards = Shards(),  # noqa: B008, since it is frozen
) -> tuple[Tensor, Tensor]:
    """The temperature to expect, and the log of the evidence up to a constant.

    Args:
        logits: ``(L, K, m)``, on a scale at which a row's two best differ by about 1.
        labels, weights: ``(L, m)``.
        classes: How many of the K a random label may be.
        pattern: Of :func:`_mistakes`, to weigh against even noise.
    """
    if logits.shape[1] == 2 and labels.numel() > 2 * BINS:
        logits, labels, weights = _binned(logits, labels, weights)
    logits = logits - logits.amax(1, keepdim=True)
    own = logits.gather(1, labels[:, None])[:, 0]
    offsets, noises = own.new_tensor(OFFSETS), own.new_tensor(NOISES)
    temperatures, patterns = (CENTRE + offsets).exp(), own.new_ones(1, 2, own.shape[1])
    patterns = patterns if pattern is None else torch.cat([patterns, pattern[None]])
    fits = own.new_zeros(len(offsets), len(patterns), len(noises))
    each = max(fits[0].numel(), logits.shape[1]) * len(own)
    for rows in slices(own.shape[1], each, own.device):
        factors, shares = patterns[:, None, None, :, rows].unbind(3)
        rates = (noises[:, None, None] * factors).clamp_(max=0.95)
        kept, chance, counts = 1 - rates, rates * shares / classes, weights[:, rows].flatten()
        for some in slices(len(offsets), 16 * each * max(1, rows.stop - rows.start), own.device):
            # The floor keeps subnormal numbers, which are slow, out of the sums.
            factor = temperatures[some, None, None]
            total = (factor[..., None] * logits[..., rows]).clamp_(min=-40).exp_().sum(2)
            clean = (factor * own[:, rows]).clamp_(min=-40).exp_().div_(total)
            fits[some] += (
                torch.addcmul(chance, kept, clean[:, None, None]).log_().flatten(3) @ counts
            )
    posterior = (shards.sum(fits) - noises / USUAL_NOISE).logsumexp((1, 2))
    posterior -= (offsets / SPREAD).square() / 2
    return (posterior.softmax(0) @ temperatures.log()).exp(), posterior.logsumexp(0)


def _binned(logits: Tensor, labels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of two classes only the margin counts, so rows of nearly one margin are merged."""
    margins = (logits.diff(dim=1)[:, 0] * (2 * labels - 1)).flatten().cpu()
    # The bins widen with the margin, up to one of e^(BINS / 2 / BINS_PER_E) / 20.
    places = (20 * margins).abs_().log1p_().mul_(BINS_PER_E).clamp_(max=BINS // 2 - 1)
    places = places.long().mul_(2).add_(margins > 0)
    amounts = weights.flatten().cpu()
    counts, sums = (places.bincount(part, BINS) for part in (amounts, amounts * margins))
    merged = torch.stack([sums.div_(counts).nan_to_num_(0), 0 * counts, counts]).to(weights)
    return merged[None, :2], labels.new_zeros(1, BINS), merged[2:]


def _mistakes(task: Task, named: Tensor, weights: Tensor, classes: int) -> Tensor:
    """``(2, m)``: the factor on each row's noise, and K times its q. Both leave the row out.

    A weight above 1 counts as that many rows, of which one is left out.
    """
    columns = torch.stack([named.to(weights), task.labels[0].to(weights), weights], 1)
    rows, own = task.shards.concatenate(columns)
    (guesses, labels), counts = rows.T[:2].astype(np.int64), rows[:, 2].astype(float)
    wrong = guesses != labels

    def others(keys: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        kinds = np.unique(keys, return_inverse=True)[1]
        return np.bincount(kinds, amounts)[kinds] - amounts.clip(max=1)

    rate, mistakes = (counts @ wrong + 1) / (counts.sum() + 1), others(guesses, counts * wrong)
    factors = (mistakes / rate + PRIOR_ROWS) / (others(guesses, counts) + PRIOR_ROWS)
    same = others(guesses * task.classes + labels, counts * wrong)
    shares = (same + 1) / (mistakes + classes - 1)
    found = np.stack([factors, np.where(wrong, (classes - 1) * shares, 1)])
    return torch.from_numpy(found[:, own]).to(task.sample_weight)
