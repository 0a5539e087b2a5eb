"""Checked rows for a Task: read them, relabel it, and assess the model of the new labels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_slide.audit.beliefs import Logits, in_blocks
from torch_slide.audit.checks import Checked, encoded, entries, read_checks, require_positions  # noqa: F401  # TEMPORARY
from torch_slide.audit.estimates import (
    UNLIKE,
    AccuracyCurve,
    Assessment,
    Correction,
    on_new_rows,
    summary,
)
from torch_slide.audit.experts import sample
from torch_slide.audit.geometry import Geometry
from torch_slide.audit.truth import Checks, Question, Truth, infer
from torch_slide.selection.choice import Choice
from torch_slide.selection.folds import whole_seed
from torch_slide.selection.task import Task
from torch_slide.solver.matrix.blocks import BLOCK

# The temperature is sought within 2 to the power of plus or minus this of the search's own.
_TEMPERATURE_RANGE = 4.0


def held_out_logits(task: Task, choice: Choice) -> Callable[[Tensor], Tensor]:
    """Rows ``(b,)`` -> ``(L, b, classes)`` on the CPU, by the fold models that did not see them."""
    mapped, models = choice.feature_map.unscaled_rows(task), choice.table.models

    def logits(rows: Tensor | None) -> Tensor:
        scores = models.out_of_fold(mapped, rows).nan_to_num_(0) * choice.settings.temperature
        return task.logits(scores).mT.cpu().float()

    # Tags are asked for one at a time, and their targets have this size anyway.
    if task.X.shape[0] * task.outputs <= BLOCK or not task.by_class:
        stored = logits(None)
        return lambda rows: stored[:, rows]
    return logits


def by_question(task: Task, choice: Choice) -> list[Logits]:
    """:func:`held_out_logits` of each question."""
    logits = held_out_logits(task, choice)
    if task.by_class:
        return [lambda rows: logits(rows)[0]]
    return [each.__getitem__ for each in logits(torch.arange(task.X.shape[0], device="cpu"))]


def questions_of(task: Task, choice: Choice, geometry: Geometry) -> list[Question]:
    given = task.labels.masked_fill(task.sample_weight == 0, -1).cpu()
    heads = by_question(task, choice)
    return [Question.of(geometry, g, task.classes, h) for g, h in zip(given, heads, strict=True)]


def geometry_of(task: Task, choice: Choice, seed: Any) -> Geometry:
    """In the search's own scaling of the columns, and with its groups and repeated rows."""
    features = choice.feature_map
    rows = task if features.kernel is not None else features.apply(task)
    return Geometry.of(rows.X, task.row_weights, choice.split.groups, whole_seed(seed))


@torch.autocast("cpu", enabled=False)
def learn(task: Task, choice: Choice, checks: Sequence[Checks], seed: Any = 0) -> "Lesson":
    """The true labels, from a search on the given ones and from the checks."""
    questions = questions_of(task, choice, geometry_of(task, choice, seed))
    return Lesson(task, [infer(*pair) for pair in zip(questions, checks, strict=True)])


@dataclass(frozen=True, eq=False)
class Lesson:
    """A task with its given labels, and what is believed of the true ones."""

    given: Task
    truths: Sequence[Truth]

    def relabelled(self) -> Task:
        """The task with each row's likeliest label, weighted by how clear that is."""
        labels, weights = [], []
        for truth, counted in zip(self.truths, (self.given.sample_weight > 0).cpu(), strict=True):
            targets = truth.targets()
            best, lead = targets.labels, targets.lead
            if len(best[counted & (lead > 0)].unique()) < 2:  # nothing would be left to tell apart
                best = truth.question.given.clamp(min=0).index_copy(0, *truth.checks)
                lead = torch.ones_like(lead)
            labels.append(best * counted)
            weights.append(lead)
        task = self.given
        sample_weight = task.sample_weight * torch.stack(weights).to(task.sample_weight)
        return replace(
            task, labels=torch.stack(labels).to(task.labels.device), sample_weight=sample_weight
        )

    @torch.autocast("cpu", enabled=False)
    def assess(self, choice: Choice) -> Assessment:
        """Judge the given labels, and the ``choice`` of a search on the relabelled task."""
        truths, classes, heads = self.truths, self.given.classes, by_question(self.given, choice)
        rows, weights = truths[0].question.geometry.rows, self.given.sample_weight.cpu().flatten()
        known = torch.cat([torch.isin(rows, truth.checks.rows) for truth in truths])
        blocks = [(head, block) for head in heads for block in in_blocks(rows, classes)]

        def probabilities(labels: Tensor) -> Tensor:
            pairs = zip(truths, labels, strict=True)
            return torch.cat([truth.beliefs.of(each, classes) for truth, each in pairs])

        def of_trials(labels: Tensor) -> list[Tensor]:
            return [each[truth.trials.rows] for truth, each in zip(truths, labels, strict=True)]

        given = torch.stack([truth.question.given for truth in truths])
        correction, labelled = self._correction(of_trials(given)), given.flatten() >= 0
        noise_rate = summary(
            1 - correction.shares(probabilities(given), known, weights * labelled, UNLIKE)
        )

        # The checks flatter the head, which has learned from them, and an expert that has not is
        # weaker than the head. The accuracy lies between, so the interval takes in both.
        predicted = torch.cat([head(block).argmax(1) for head, block in blocks]).view_as(given)
        claims = of_trials(predicted), [truth.guesses for truth in truths]
        correction = Correction.either(*map(self._correction, claims))
        right = probabilities(predicted)
        accuracy = summary(on_new_rows(correction.shares(right, known, weights), weights))

        expected = right.where(known, correction.mean(right))
        mean = float(expected @ weights.float() / weights.sum())
        some = sample(rows[self.given.row_weights.cpu() > 0], classes * len(heads))
        factor = _matching_factor(torch.cat([head(some) for head in heads]), mean)
        confidence = torch.cat([(factor * head(b)).softmax(1).amax(1) for head, b in blocks])
        curve = AccuracyCurve.of(confidence, expected, weights)
        return Assessment(noise_rate, accuracy, curve, factor * choice.settings.temperature)

    def _correction(self, claims: Sequence[Tensor]) -> Correction:
        """From a label claimed for each trial of each question; -1 claims nothing."""
        stated, held = [], []
        for truth, labels in zip(self.truths, claims, strict=True):
            stated.append(truth.held_out.of(labels, self.given.classes)[labels >= 0])
            held.append((truth.trials.labels == labels)[labels >= 0])
        return Correction.of(torch.cat(stated), torch.cat(held))


def _matching_factor(logits: Tensor, accuracy: float) -> float:
    """The factor on ``logits (m, K)`` with which the mean confidence is ``accuracy``."""
    power, step = 0.0, _TEMPERATURE_RANGE / 2
    while step > 0.005:
        power += step if (2**power * logits).softmax(1).amax(1).mean() < accuracy else -step
        step /= 2
    return float(2**power)
