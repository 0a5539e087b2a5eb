"""The audit of one given label, or one set of tags, for each row."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_slide._core.progress import Report, between, progress_bar
from torch_slide._core.validation import check_positive, require, resolve_eps
from torch_slide.audit import inputs
from torch_slide.audit.beliefs import Logits
from torch_slide.audit.evidence import doubt
from torch_slide.audit.findings import Verdict, findings
from torch_slide.audit.learning import Checked, by_question, learn, read_checks, require_positions
from torch_slide.audit.result import LabelAudit
from torch_slide.audit.truth import Truth
from torch_slide.selection import fitting
from torch_slide.selection.choice import Choice, FoldModels
from torch_slide.selection.folds import split_rows, whole_seed
from torch_slide.selection.plan import Plan
from torch_slide.selection.search import search
from torch_slide.selection.task import Settings, Task
from torch_slide.solver.matrix.shards import Shards

# With a given C: a slide this wide still learns from the rows just across the boundary.
_V = 2.0
# Without: of three or more classes, other values rank the rows alike, and cost half as much again.
_JOINT_V = 1.5


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def audit_labels(
    X: Any,
    y: Any,
    *,
    checked: Checked | None = None,
    groups: Any = None,
    sample_weight: Any = None,
    C: float | None = None,
    v: float | None = None,
    eps: float | None = None,
    cv: Any = "auto",
    scale: bool = True,
    kernel: str = "linear",
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool | Report = False,
) -> LabelAudit:
    """Rank the rows by how strongly the other rows contradict their labels.

    The evidence comes from a Slide SVM that never saw the row, and from its nearest neighbours.
    Checked rows teach how the labels go wrong, and so mend rows that nobody checked.

    Args:
        X: ``(m, n)`` numbers: a tensor, array or DataFrame, dense or sparse. A memory map or a
            list of shards is read in blocks, and is not scaled.
        y: ``(m,)`` labels of any one type, in two or more classes; or tags ``(m, L)`` of 0 and 1.
        checked: Row position -> the true label, or the row's L tags. Include the rows whose given
            label was found right.
        groups: ``(m,)`` of any type. Rows of one group are held out together, as copies are anyway.
        sample_weight: ``(m,)``, or the shape of the tags. An entry of weight 0 is left alone.
        C: As in ``solve``. None runs the search of the head's ``tune``. With a number, the model
            is one-vs-rest, and weighs all classes alike.
        v, eps: As in ``solve``. None for v means 2 if C is given, else 1.5, or a search for two
            classes.
        cv: A number of stratified folds, or (train, test) row indices that hold out every row
            once. "auto" is 3 folds, or 5 if C is given. None takes the margins of one model fitted
            on all rows, which hides wrong labels when the features are many enough to fit them.
        scale: Scale the columns to [-1, 1] (sparse ones by their largest magnitude) first.
        kernel: As in ``SlideSVCCV``.
        seed: Seeds the folds, and the choice of rows to check.
        device: Where to solve. By default, where X is.
        progress: Show a progress bar on standard error. A function is told the share done instead.

    Example:
        >>> X = [[-4], [-3], [-2], [-1], [1], [2], [3], [4], [5]]
        >>> audit = audit_labels(X, ["no"] * 4 + ["yes"] * 4 + ["no"], C=10.0, v=1.0)
        >>> audit.rows.tolist(), audit.suggested.tolist()
        ([8], ['yes'])
    """
    require_positions(checked, X, y)
    X = inputs.features_of(X, scale, kernel, device)
    names, codes = inputs.labels_of(y, X.shape[0])
    labels, weights = torch.as_tensor(codes, device=X.device), inputs.weights_of(sample_weight, X)
    class_weight = None if C is None else "balanced"
    if names.tags is None:
        task = Task.of_classes(X, labels, weights, class_weight, True)
    else:
        task = Task.pose(
            X, labels, weights, len(names.tags), class_weight, True, Shards(), tags=True
        )
    task = task.on_able_device()
    checks = read_checks(task, names.encode(checked))
    plan = Plan(groups=inputs.groups_of(groups, X), seed=whole_seed(seed), kernel=kernel)
    plan = _with_folds(_with_model(plan, task, C, v, eps), task, cv)

    with progress_bar("Auditing", progress) as report:
        share = 0.45 if len(checks[0].rows) else 0.8  # of the time, that the first search takes
        choice = _choose(task, replace(plan, report=between(report, 0, share)), cv is None)
        lesson = learn(task, choice, checks, plan.seed)
        parts = zip(
            lesson.truths,
            by_question(task, choice),
            labels.cpu().view(len(labels), -1).T,
            strict=True,
        )
        verdicts = [_verdict(*part) for part in parts]
        audit = findings(
            lesson, verdicts, choice, replace(plan, report=between(report, 0.6, 1)), names
        )
        report(1)
    return audit


def _with_model(
    plan: Plan, task: Task, C: float | None, v: float | None, eps: float | None
) -> Plan:
    plan = replace(plan, settings=Settings(eps=eps, warn=False), multi_class="joint")
    if C is not None:
        check_positive("C", C)
        v = _V if v is None else v
        plan = replace(plan, Cs=[C], starts=["hinge"], multi_class="ovr")
    elif v is None and task.classes > 2:
        v = _JOINT_V
    resolve_eps(1.0 if v is None else v, eps)
    return replace(plan, vs=None if v is None else [v])


def _with_folds(plan: Plan, task: Task, cv: Any) -> Plan:
    if cv is None or (isinstance(cv, str) and cv == "auto"):
        return plan
    if isinstance(cv, Iterable) and not isinstance(cv, str):
        cv = list(cv)
        once = split_rows(task, cv, plan.groups, plan.seed, exact=True).test.sum(0) == 1
        require(once, "cv must hold out every row exactly once")
    return replace(plan, cv=cv)


def _choose(task: Task, plan: Plan, in_sample: bool) -> Choice:
    """The search's choice. With ``in_sample``, the model of all rows stands in for the folds'."""
    if not in_sample:
        return search(task, plan)
    result = fitting.tune(task, plan)
    assert result.choice is not None
    (weight, bias), table = result.unscaled(), result.choice.table
    models = FoldModels(weight[None], bias[None], torch.ones_like(table.models.test[:1]))
    return result.choice._replace(table=table._replace(models=models))


def _verdict(truth: Truth, head: Logits, labels: Tensor) -> Verdict:
    """``labels`` are the given ones, also of the rows without weight, which keep theirs."""
    question, best, checked = truth.question, truth.beliefs.labels, truth.checks.rows
    changed = question.given >= 0
    if truth.trust == 1:
        verdict = Verdict.of(truth)
    else:
        odds, rivals = doubt(question, head)
        verdict = Verdict(odds.index_fill(0, checked, -torch.inf), rivals, truth.beliefs)
        # Many suspects are hard rows with right labels, so a change needs both models' assent.
        changed &= (odds > 0) & (rivals == best)
    labels = best.where(changed.index_fill(0, checked, True), labels)
    return verdict._replace(beliefs=truth.beliefs.with_first(labels, question.classes))
