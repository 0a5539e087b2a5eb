"""From a search and the beliefs about the true labels to a LabelAudit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slide._core.messages import warn
from torch_slide._core.validation import resolve_eps
from torch_slide.audit.beliefs import Beliefs, Logits
from torch_slide.audit.experts import sample_by_weight
from torch_slide.audit.geometry import REFERENCE
from torch_slide.audit.inputs import Names
from torch_slide.audit.learning import Lesson, by_question
from torch_slide.audit.queries import Queue
from torch_slide.audit.rare import leads
from torch_slide.audit.result import LabelAudit
from torch_slide.audit.truth import Truth
from torch_slide.selection.choice import Choice
from torch_slide.selection.folds import strata
from torch_slide.selection.plan import Plan
from torch_slide.selection.repeats import find_repeats
from torch_slide.selection.search import search
from torch_slide.selection.task import Task

# From this many checks on, it is no chance that every one is a correction.
_MANY_CHECKS = 30


class Verdict(NamedTuple):
    """On one question of all m rows."""

    doubt: Tensor  # (m,): log-odds against the given label; above 0 for suspects
    rivals: Tensor  # (m,): the likeliest other class
    beliefs: Beliefs  # with the best label first

    @classmethod
    def of(cls, truth: Truth) -> "Verdict":
        """The suspects are the rows whose likeliest label is not the given one."""
        beliefs, given, classes = truth.beliefs, truth.question.given, truth.question.classes
        rivals = beliefs.classes[:, 1].where(beliefs.labels == given, beliefs.labels)
        odds = (beliefs.of(rivals, classes) + 1e-9) / (beliefs.of(given, classes) + 1e-9)
        return cls(odds.log().index_fill(0, truth.checks.rows, -torch.inf), rivals, beliefs)


def findings(
    lesson: Lesson, verdicts: Sequence[Verdict], choice: Choice, plan: Plan, names: Names
) -> LabelAudit:
    """With checks this searches once more, by ``plan``, for the model whose accuracy is told."""
    task, truths = lesson.given, lesson.truths
    heads, classes = by_question(task, choice), names.classes
    _warn_of_inputs(truths, heads)

    def table(columns: Sequence[Tensor]) -> np.ndarray:
        """``(m, L, ...)``."""
        return torch.stack(list(columns), 1).numpy()

    def shaped(values: np.ndarray) -> np.ndarray:
        return values[:, 0] if names.tags is None else values

    given = table([truth.question.given for truth in truths])
    doubt = np.where(given >= 0, table([verdict.doubt.double() for verdict in verdicts]), -np.inf)
    order = np.argsort(-doubt, axis=None, kind="stable")[: np.count_nonzero(doubt > 0)]
    suspects = np.unravel_index(order, doubt.shape)
    margins = [
        leads(h, t.question.given, task.classes, t.question.geometry.rows)[0]
        for h, t in zip(heads, truths, strict=True)
    ]
    likeliest = shaped(classes[table([verdict.beliefs.classes for verdict in verdicts])])
    settings = choice.settings
    audit = LabelAudit(
        rows=suspects[0],
        given=classes[given[suspects]],
        suggested=classes[table([verdict.rivals for verdict in verdicts])[suspects]],
        suspicion=shaped(np.tanh(doubt / 2)),
        margins=shaped(table(margins)).astype(float) / settings.temperature,
        C=float(settings.C),
        v=float(settings.v),
        eps=float(resolve_eps(settings.v, settings.eps)),
        labels=likeliest[..., 0].copy(),
        confidence=shaped(table([each.beliefs.probabilities[:, 0].double() for each in verdicts])),
        likeliest=likeliest,
        repeats=_repeats(task, choice, plan),
        tags=None if names.tags is None else names.tags[suspects[1]],
        _queue=Queue.of(truths, plan.seed),
    )
    if len(truths[0].checks.rows) == 0:
        return audit
    found = lesson.assess(search(lesson.relabelled(), plan))
    return replace(audit, noise_rate=found.noise_rate, accuracy=found.accuracy, curve=found.curve)


def _repeats(task: Task, choice: Choice, plan: Plan) -> tuple[np.ndarray, ...]:
    if plan.groups is None and isinstance(plan.cv, int | None):  # the search has grouped just these
        members = choice.split.groups.numpy()
    else:
        members = find_repeats(task.X, strata(task).cpu().numpy())
    rows = np.flatnonzero(np.bincount(members)[members] > 1)
    rows = rows[np.argsort(members[rows], kind="stable")]
    return tuple(np.split(rows, np.flatnonzero(np.diff(members[rows])) + 1)) if len(rows) else ()


def _warn_of_inputs(truths: Sequence[Truth], heads: Sequence[Logits]) -> None:
    if not any(_beats_guessing(*pair) for pair in zip(truths, heads, strict=True)):
        warn(
            "the features do not tell the classes apart: the model names the labels no more often "
            "than guessing would, so the list says little. Use other features, or a kernel."
        )
    confirmed = torch.stack([t.question.given[t.checks.rows] == t.checks.labels for t in truths])
    if confirmed.shape[1] >= _MANY_CHECKS and not confirmed.all(0).any():
        warn(
            f"all {confirmed.shape[1]} checks are corrections, which tell little about how many "
            "labels are wrong. Pass the rows that were found right too, and check those that "
            "to_check names."
        )


def _beats_guessing(truth: Truth, head: Logits) -> bool:
    given, classes = truth.question.given, truth.question.classes
    rows = sample_by_weight(truth.question.geometry.weights * (given >= 0), classes, REFERENCE)
    named = head(rows).argmax(1)
    chance = given[rows].bincount(minlength=classes)[named].sum() / max(1, len(rows))
    return bool((named == given[rows]).sum() > chance + 1e-3)
