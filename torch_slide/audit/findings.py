"""From the evidence on each label and the checked rows to a LabelAudit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_slide._core.messages import warn
from torch_slide._core.progress import Report, silent
from torch_slide._core.terms import ChanceWarning
from torch_slide._core.validation import require, resolve_eps
from torch_slide.audit.checked_fit import CheckedTask
from torch_slide.audit.checks import Checked, read_checks
from torch_slide.audit.evidence import Evidence
from torch_slide.audit.first_search import V, fold_models, held_out_logits
from torch_slide.audit.inputs import Names
from torch_slide.audit.label_model import LabelModel
from torch_slide.audit.posterior import margins
from torch_slide.audit.queries import LazyQueue
from torch_slide.audit.result import LabelAudit
from torch_slide.selection.choice import Choice
from torch_slide.selection.folds import strata
from torch_slide.selection.plan import Plan
from torch_slide.selection.repeats import find_repeats
from torch_slide.selection.task import Settings, Task
from torch_slide.solver.matrix.precision import no_autocast


@dataclass(frozen=True, eq=False)
class Auditor:
    """All of an audit that does not depend on the checks, and so serves every round of them."""

    task: Task
    plan: Plan  # of the search for the model whose accuracy is told
    choice: Choice | None  # of the search on the given labels; None if there are no features
    evidence: Sequence[Evidence]
    labels: Tensor  # (L, m) as given, whatever their weight; -1 for none
    names: Names
    # What serves for the next round, if this does not.
    again: Callable[[Checked | None, bool], LabelAudit] | None = None
    # Further fields of the audit, from the model of the first label.
    extras: Callable[[LabelModel], dict[str, Any]] = lambda _: {}

    def __post_init__(self) -> None:
        _ = self._fingerprint  # taken before the caller can reuse the features' memory
        if not any(e.kappa(model) for e in self.evidence for model in (e.head, e.other) if model):
            warn(
                "the features do not tell the classes apart: the model names the labels no more "
                "often than guessing would, so the list says little. Use other features, or a "
                "kernel.",
                ChanceWarning,
            )

    @torch.no_grad()
    def audit(self, checked: Checked | None, accuracy: bool, report: Report = silent) -> LabelAudit:
        """With ``accuracy`` and checks, it searches once more."""
        answers = read_checks(self.task, self.names.encode(checked))
        with no_autocast(self.task.X.device):
            learned = CheckedTask.of(self.task, self.evidence, answers)
            audit = self._findings(learned)
            if len(answers.checks[0].rows) == 0:
                return audit
            if not accuracy:
                return replace(audit, noise_rate=learned.noise_rate())
            if self.choice is None:
                found = learned.assess([each.head for each in self.evidence], tuned=False)
            else:
                choice = fold_models(learned.relabelled(), replace(self.plan, report=report))
                found = learned.assess(held_out_logits(self.task, choice))
        return replace(
            audit, noise_rate=found.noise_rate, accuracy=found.accuracy, curve=found.curve
        )

    def with_checks(self, checked: Checked | None, accuracy: bool) -> LabelAudit:
        """A later round. A search reads the caller's features again."""
        if accuracy or self.again:
            now, before = self.task.fingerprint(), self._fingerprint
            require(
                torch.allclose(now, before, atol=1e-5 * float(before.abs().max())),
                "the features have changed in place since the audit; run it again, with checked= "
                "the answers",
            )
        return (self.again or self.audit)(checked, accuracy)

    @cached_property
    def _fingerprint(self) -> Tensor:
        return self.task.fingerprint()

    def _findings(self, learned: CheckedTask) -> LabelAudit:
        classes, tags, in_scope = self.names.classes, self.names.tags, 1 - learned.off_topic
        settings = Settings(math.nan, V) if self.choice is None else self.choice.settings
        verdicts = map(LabelModel.verdict, learned.models, self.labels)
        doubts, rivals, posteriors = zip(*verdicts, strict=True)

        def table(columns: Sequence[Tensor]) -> np.ndarray:
            """``(m, L, ...)``."""
            return torch.stack(list(columns), 1).cpu().numpy()

        def shaped(values: np.ndarray) -> np.ndarray:
            return values[:, 0] if tags is None else values

        doubt = table([each.index_fill(0, learned.answers.no_class, -math.inf) for each in doubts])
        listed = np.flatnonzero(doubt > 0)
        order = listed[np.argsort(-doubt.ravel()[listed], kind="stable")]
        suspects = np.unravel_index(order, doubt.shape)
        likeliest = shaped(classes[table([each.classes for each in posteriors])])
        confidence = table([each.probabilities[:, 0] * in_scope for each in posteriors])
        off_topic = (in_scope < 0.5).nonzero()[:, 0]
        fields: dict[str, Any] = {
            "rows": suspects[0],
            "given": classes[table(list(self.labels))[suspects]],
            "suggested": classes[table(rivals)[suspects]],
            "suspicion": shaped(np.tanh(doubt.astype(float) / 2)),
            "margins": shaped(table(self._margins)).astype(float) / settings.temperature,
            "C": float(settings.C),
            "v": float(settings.v),
            "eps": float(resolve_eps(settings.v, settings.eps)),
            "labels": likeliest[..., 0].copy(),
            "confidence": shaped(confidence).astype(float),
            "likeliest": likeliest,
            "repeats": self._repeats,
            "tags": None if tags is None else tags[suspects[1]],
            "off_topic": off_topic[in_scope[off_topic].argsort(stable=True)].cpu().numpy(),
            "_queue": LazyQueue(learned.models, learned.off_topic),
            "_again": self.with_checks,
        }
        return LabelAudit(**fields | self.extras(learned.models[0]))

    @cached_property
    def _margins(self) -> list[Tensor]:
        return [margins(e.head, e.given, e.classes, e.geometry.rows)[0] for e in self.evidence]

    @cached_property
    def _repeats(self) -> tuple[np.ndarray, ...]:
        if self.choice is None:
            return ()
        task, plan, members = self.task, self.plan, self.choice.split.groups.numpy()
        grouped = plan.groups is None and isinstance(plan.cv, int | None)  # just the repeats
        # Rows that differ may have the same principal coordinates.
        projected = self.choice.table.models.weight.shape[-1] != task.X.shape[1]
        if not grouped or (projected and np.bincount(members).max() > 1):
            scaled = task.scaled_by(task.scaler("auto", plan.units))
            members = find_repeats(scaled.X, strata(task).cpu().numpy())
        rows = np.flatnonzero(np.bincount(members)[members] > 1)
        rows = rows[np.argsort(members[rows], kind="stable")]
        cuts = [*np.flatnonzero(np.diff(members[rows], prepend=-1)).tolist(), len(rows)]
        return tuple(rows[first:last] for first, last in pairwise(cuts))
