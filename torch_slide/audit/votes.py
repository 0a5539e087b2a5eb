"""The audit of several annotators' votes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_slide._core.progress import Report, between, progress_bar
from torch_slide.audit import inputs
from torch_slide.audit.annotators import consensus
from torch_slide.audit.ballots import read_votes
from torch_slide.audit.beliefs import Beliefs
from torch_slide.audit.experts import bounded
from torch_slide.audit.findings import Verdict, findings
from torch_slide.audit.learning import (
    Checked,
    Lesson,
    by_question,
    geometry_of,
    read_checks,
    require_positions,
)
from torch_slide.audit.result import LabelAudit
from torch_slide.audit.truth import Question, infer
from torch_slide.selection.folds import whole_seed
from torch_slide.selection.plan import Plan
from torch_slide.selection.search import search
from torch_slide.selection.task import Settings, Task
from torch_slide.solver.matrix.shards import Shards

# How often a head is tuned: on the majority, and then on the consensus that it helped to find.
_ROUNDS = 2


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def audit_votes(
    X: Any,
    votes: Any,
    *,
    checked: Checked | None = None,
    groups: Any = None,
    sample_weight: Any = None,
    item: str = "item",
    annotator: str = "annotator",
    label: str = "label",
    cv: int = 3,
    scale: bool = True,
    kernel: str = "linear",
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool | Report = False,
) -> LabelAudit:
    """Find the consensus of annotators or rules, and how reliable each of them is.

    The audit's ``labels`` are the consensus, also of rows without a vote. Its suspects are the rows
    where that is not the ``majority``.

    Args:
        X, checked, groups, sample_weight, scale, kernel, seed, device, progress: As in
            :func:`audit_labels`.
        votes: ``(m, annotators)`` labels, with -1, None, NaN or "" for no vote. Or a DataFrame with
            a row for each vote.
        item, annotator, label: That DataFrame's columns. An item is a row's position in X, or its
            index if X is a DataFrame.
        cv: The number of folds.

    Example:
        >>> X = [[-4], [-3], [-2], [-1], [1], [2], [3], [4]]
        >>> ann, bo = [0, 0, 0, 0, 1, 1, 1, None], [0, None, 0, None, 1, None, 1, None]
        >>> audit_votes(X, pd.DataFrame({"ann": ann, "bo": bo})).labels.tolist()
        [0, 0, 0, 0, 1, 1, 1, 1]
    """
    require_positions(checked, X)
    index = X.index if isinstance(X, pd.DataFrame) else None
    X = inputs.features_of(X, scale, kernel, device)
    items = pd.RangeIndex(X.shape[0]) if index is None else index
    cast, names, annotators = read_votes(votes, items, (item, annotator, label))
    classes, majority = len(names.classes), cast.majority()
    labels, weights = majority.labels.to(X.device), inputs.weights_of(sample_weight, X)
    task = Task.pose(X, labels, weights, 1 if classes == 2 else classes, None, True, Shards())
    task = task.on_able_device()
    (checks,) = read_checks(task, names.encode(checked))
    voted = majority.probabilities[:, 0] > 0
    plan = Plan(settings=Settings(warn=False), cv=cv, groups=inputs.groups_of(groups, X))
    plan = replace(plan, seed=whole_seed(seed), kernel=kernel)

    def labelled(beliefs: Beliefs) -> Task:
        weights = task.sample_weight * beliefs.probabilities[:, 0].to(task.sample_weight)
        labels = beliefs.labels.to(weights.device) * (weights > 0)
        return replace(task, labels=labels, sample_weight=weights)

    with progress_bar("Auditing", progress) as report:
        taught, geometry = cast.majority(telling=True), None
        for turn in range(_ROUNDS):
            part = between(report, turn / (_ROUNDS + 1), (turn + 1) / (_ROUNDS + 1))
            choice = search(labelled(taught), replace(plan, report=part))
            geometry = geometry or geometry_of(task, choice, plan.seed)
            beliefs, panel = consensus(
                cast, geometry, taught, bounded(by_question(task, choice)[0])
            )
            taught = Beliefs(beliefs.classes, beliefs.probabilities * voted[:, None])

        assert geometry is not None
        # The consensus breaks the majority's ties.
        tied = majority.of(beliefs.labels, classes) >= majority.probabilities[:, 0]
        given = beliefs.labels.where(tied, majority.labels).masked_fill(~voted, -1)
        # The consensus stands without checks, so there is no falling back to the majority.
        truth = replace(infer(Question(geometry, given, classes, panel), checks), trust=1.0)
        last = replace(plan, report=between(report, _ROUNDS / (_ROUNDS + 1), 1))
        audit = findings(Lesson(task, [truth]), [Verdict.of(truth)], choice, last, names)
        report(1)
    columns = {
        "votes": cast.annotators.bincount(minlength=len(annotators)).numpy(),
        "accuracy": cast.accuracies(truth.beliefs).double().numpy(),
    }
    return replace(
        audit,
        majority=np.array([*names.classes, None], dtype=object)[given.numpy()],
        annotators=pd.DataFrame(columns, annotators.rename("annotator")),
    )
