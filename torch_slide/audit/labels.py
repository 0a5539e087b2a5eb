"""The audit of one given label, or one set of tags, for each row."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch

from torch_slide._core.progress import Report, between, progress_bar, silent
from torch_slide._core.validation import check_positive, require, resolve_eps
from torch_slide.audit import inputs
from torch_slide.audit.checks import Checked, read_checks, require_positions
from torch_slide.audit.findings import Auditor
from torch_slide.audit.first_search import FirstSearch, evidence_of_model
from torch_slide.audit.result import LabelAudit
from torch_slide.selection import fitting
from torch_slide.selection.choice import Choice, FoldModels
from torch_slide.selection.columns import Scale
from torch_slide.selection.folds import split_rows, whole_seed
from torch_slide.selection.plan import Plan
from torch_slide.selection.scaling import Units
from torch_slide.selection.task import Settings, Task
from torch_slide.solver.matrix.precision import no_autocast
from torch_slide.solver.matrix.shards import Shards

# With a given C: a slide this wide still learns from the rows just across the boundary.
_V = 2.0


@torch.no_grad()
def audit_labels(
    X: Any,
    y: Any,
    *,
    checked: Checked | None = None,
    pred_probs: Any = None,
    unlabelled: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    C: float | None = None,
    v: float | None = None,
    eps: float | None = None,
    cv: Any = "auto",
    scale: Scale | None = None,
    units: Units = (),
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
            list of shards is read in blocks. With ``pred_probs`` it may be None.
        y: ``(m,)`` labels of any one type, in two or more classes; or tags ``(m, L)`` of 0 and 1.
            None, NaN, a blank, and -1 beside 0, 1, 2 and up mark a row without a label. Such a row
            is never a suspect, and gets its likeliest label.
        checked: Row position -> the true label, the row's L tags, or None if the row belongs to no
            class. Include the rows whose given label was found right.
        pred_probs: ``(m, classes)`` or ``(m, L)``: another model's probabilities for rows that it
            was not trained on. The columns are the sorted classes, or a DataFrame's are named
            after them. They count as far as they predict the labels.
        unlabelled: Another value that marks a row without a label, or False if -1 is a class.
        groups: ``(m,)`` of any type. Rows of one group are held out together, as copies are anyway.
        sample_weight: ``(m,)``, or the shape of the tags. An entry of weight 0 is left alone.
        C: As in ``solve``. None runs a short form of the search of ``tune``. With a number, the
            model is one-vs-rest, and weighs all classes alike.
        v, eps: As in ``solve``. None for v means 2 if C is given, else 1.5.
        cv: A number of stratified folds, or (train, test) row indices that hold out every row
            once. "auto" is 3 or 5 folds. None takes the margins of one model fitted
            on all rows, which hides wrong labels when the features are many enough to fit them.
        scale: As in the head: "auto" standardises a table's columns and leaves an embedding's, and
            True takes each to [-1, 1]. None is "auto", or True if C is given.
        units: Arrays of the columns that share a unit, which "auto" scales by one factor.
        kernel: As in ``SlideSVCCV``.
        seed: Seeds the folds, and the choice of rows to check.
        device: Where to work. By default, where X is.
        progress: Show a progress bar on standard error. A function is told the share done instead.

    Example:
        >>> X = [[-4], [-3], [-2], [-1], [1], [2], [3], [4], [5]]
        >>> audit = audit_labels(X, ["no"] * 4 + ["yes"] * 4 + ["no"], C=10.0, v=1.0)
        >>> audit.rows.tolist(), audit.suggested.tolist()
        ([8], ['yes'])
    """
    require_positions(checked, X, y)
    require(X is not None or pred_probs is not None, "X may be None only beside pred_probs")
    scale = ("auto" if C is None else True) if scale is None else scale
    if X is not None:
        X = inputs.features_of(X, bool(scale) or kernel != "linear", device)
    rows = len(pred_probs) if X is None else X.shape[0]
    names, codes = inputs.labels_of(y, rows, unlabelled)
    others: list[torch.Tensor] = []
    if pred_probs is not None:
        others = list(inputs.log_probabilities_of(pred_probs, names, rows))
    if featureless := X is None:  # the other model's logits stand in
        X, scale = torch.cat([logs - logs.mean(1, True) for logs in others], 1).to(device), False
    labels, weights = torch.as_tensor(codes, device=X.device), inputs.weights_of(sample_weight, X)
    class_weight = None if C is None else "balanced"
    if names.tags is None:
        task = Task.of_classes(X, labels, weights, class_weight, True, labels < 0)
    else:
        layer = len(names.tags), class_weight, True
        task = Task.pose(X, labels, weights, *layer, Shards(), tags=True)
    task = task.on_able_device()
    read_checks(task, names.encode(checked))  # to refuse bad ones at once
    plan = Plan(groups=inputs.groups_of(groups, X), seed=whole_seed(seed), kernel=kernel)
    plan = _with_model(replace(plan, scale=scale, units=units), task, C, v, eps)
    plan, device = _with_folds(plan, task, cv), task.X.device
    labels = labels.to(device).view(rows, -1).T
    opinions = [each.to(device).__getitem__ for each in others]
    # Where most rows have no label, the answers are most of what a search can learn from.
    scarce = task.counted_rows < int((labels < 0).sum())

    @torch.no_grad()
    def run(checked: Checked | None, accuracy: bool, report: Report = silent) -> LabelAudit:
        answers = read_checks(task, names.encode(checked))
        share = 0.2 if answers.size else 0.5  # of the time, that the first search takes
        with no_autocast(device):
            if featureless:
                choice, evidence = None, evidence_of_model(task, opinions, plan)
            else:
                first = FirstSearch.of(task, replace(plan, report=between(report, 0, share)))
                choice = _in_sample(first) if cv is None else first.search(answers)
                evidence = first.evidence(choice, opinions)
            auditor = Auditor(task, plan, choice, evidence, labels, names, run if scarce else None)
        return auditor.audit(checked, accuracy, between(report, 0.4, 1))

    with progress_bar("Auditing", progress) as report:
        audit = run(checked, True, report)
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


def _in_sample(first: FirstSearch) -> Choice:
    """The search's choice, in which the model of all rows stands in for the folds'."""
    result = fitting.tune(first.task, first.plan)
    assert result.choice is not None
    (weight, bias), table = result.unscaled(), result.choice.table
    models = FoldModels(weight[None], bias[None], torch.ones_like(table.models.test[:1]))
    return result.choice._replace(table=table._replace(models=models))
