"""Checked rows for a Task: read them, relabel it, and assess the model of the new labels."""

import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_slide._core.validation import require
from torch_slide.audit.beliefs import Logits, in_blocks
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

# A row's position -> its true class, or its value for each tag.
Checked = Mapping[int, Any]

# The temperature is sought within 2 to the power of plus or minus this of the search's own.
_TEMPERATURE_RANGE = 4.0


def read_checks(task: Task, checked: Checked | None) -> list[Checks]:
    """The checks of each of the task's questions, or an error that names the faulty entry."""
    questions, m = task.labels.shape
    answers: dict[int, list[int]] = {}
    for key, answer in entries(checked):
        try:
            row = operator.index(key)
        except TypeError:
            raise TypeError(f"checked must be keyed by row positions, got {key!r}") from None
        require(0 <= row < m, f"checked names row {row}, but the positions run from 0 to {m - 1}")
        values = np.ravel(answer.tolist() if isinstance(answer, Tensor) else answer).tolist()
        known = range(task.classes) if task.by_class else range(-1, 2)
        if len(values) != questions or any(value not in known for value in values):
            rule = f"a class index from 0 to {task.classes - 1}" if task.by_class else "0 or 1"
            rule += f" for each of the {questions} tags" if questions > 1 else ""
            raise ValueError(f"checked gives row {row} the label {answer!r}; it must be {rule}")
        values = [max(0, int(value)) for value in values]
        # Tensors as keys are distinct even if equal, and a Series may repeat its index.
        require(answers.setdefault(row, values) == values, f"checked gives row {row} two answers")
    require(not answers or task.shards.group is None, "checked rows need one process with all rows")
    rows = torch.tensor(sorted(answers), dtype=torch.long, device="cpu")
    labels = rows.new_tensor([answers[row] for row in rows.tolist()]).view(-1, questions)
    return [Checks(rows, column) for column in labels.T.contiguous()]


def entries(checked: Checked | None) -> list[tuple[Any, Any]]:
    """The pairs of row and answer, of a dict or a pandas Series."""
    if checked is not None and not hasattr(checked, "items"):
        raise TypeError(
            "checked must map row positions to true labels, as in dict(zip(rows, labels)), got "
            f"{type(checked).__name__}"
        )
    return [] if checked is None else list(checked.items())


def require_positions(checked: Checked | None, *tables: Any) -> None:
    """Refuse a Series of checks whose index may be that of one of the user's pandas ``tables``."""
    indices = [table.index for table in tables if hasattr(table, "iloc")]
    require(
        not hasattr(checked, "iloc") or all(list(i) == list(range(len(i))) for i in indices),
        "checked is a Series, and the index of X or y is not 0, 1, 2, ..., so its keys could be "
        "positions or index labels. Pass a dict by position: checked.to_dict() if they are "
        "positions, else dict(zip(X.index.get_indexer(checked.index), checked))",
    )


def encoded(checked: Checked | None, classes: np.ndarray) -> dict[Any, int]:
    """``checked`` with each label's index among ``classes`` in its place."""
    codes = {label: code for code, label in enumerate(classes)}
    found: dict[Any, int] = {}
    for row, answer in entries(checked):
        label = answer.item() if isinstance(answer, Tensor) and answer.numel() == 1 else answer
        if not isinstance(label, Hashable) or label not in codes:
            known = ", ".join(map(repr, classes[:10].tolist())) + ", ..." * (len(classes) > 10)
            raise ValueError(
                f"checked gives row {row} the label {answer!r}, which is none of the classes "
                f"({known}); correct it, or leave the row out"
            )
        require(
            found.setdefault(row, codes[label]) == codes[label],
            f"checked gives row {row} two answers",
        )
    return found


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
