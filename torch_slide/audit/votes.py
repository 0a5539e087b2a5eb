"""The audit of several annotators' votes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_slide._core.messages import warn
from torch_slide._core.progress import Report, between, progress_bar
from torch_slide._core.validation import require
from torch_slide.audit import inputs
from torch_slide.audit.annotators import Votes, consensus
from torch_slide.audit.checks import Checked, read_checks, require_positions
from torch_slide.audit.evidence import Evidence
from torch_slide.audit.findings import Auditor
from torch_slide.audit.first_search import FirstSearch, held_out_logits
from torch_slide.audit.label_model import LabelModel
from torch_slide.audit.posterior import Posterior
from torch_slide.audit.result import LabelAudit
from torch_slide.selection.columns import Scale
from torch_slide.selection.folds import whole_seed
from torch_slide.selection.plan import Plan
from torch_slide.selection.scaling import Units
from torch_slide.selection.search import search
from torch_slide.selection.task import Settings, Task
from torch_slide.solver.matrix.features import has_sparse_products
from torch_slide.solver.matrix.precision import no_autocast
from torch_slide.solver.matrix.shards import Shards

# How often a head is tuned: on the majority, and then on the consensus that it helped to find.
_ROUNDS = 2
_NO_VOTE = (-1, "-1", "")


@torch.no_grad()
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
    scale: Scale = "auto",
    units: Units = (),
    kernel: str = "linear",
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool | Report = False,
) -> LabelAudit:
    """Find the consensus of annotators or rules, and how reliable each of them is.

    The audit's ``labels`` are the consensus, also of rows without a vote. Its suspects are the rows
    where that is not the ``majority``. Annotators who copy each other count about once.

    Args:
        X, checked, groups, sample_weight, scale, units, kernel, seed, device, progress: As in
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
    X = inputs.features_of(X, bool(scale) or kernel != "linear", device)
    items = pd.RangeIndex(X.shape[0]) if index is None else index
    weights, plan = inputs.weights_of(sample_weight, X), Plan(groups=inputs.groups_of(groups, X))
    device = X.device if X.layout == torch.strided or has_sparse_products(X.device) else "cpu"
    cast, names, annotators = _read_votes(votes, items, (item, annotator, label), device)
    classes, majority = len(names.classes), cast.majority()
    layer = 1 if classes == 2 else classes, None, True
    task = Task.pose(X, majority.labels.to(X.device), weights, *layer, Shards()).on_able_device()
    read_checks(task, names.encode(checked))  # to refuse bad ones at once
    voted = majority.probabilities[:, 0] > 0
    plan = replace(plan, settings=Settings(warn=False), cv=cv, seed=whole_seed(seed))
    plan = replace(plan, scale=scale, units=units, kernel=kernel)

    def labelled(posterior: Posterior) -> Task:
        weights = first.task.sample_weight * posterior.probabilities[:, 0].to(task.sample_weight)
        return replace(first.task, labels=posterior.labels * (weights > 0), sample_weight=weights)

    def extras(model: LabelModel) -> dict[str, Any]:
        columns = {
            "votes": cast.annotators.bincount(minlength=len(annotators)),
            "accuracy": cast.accuracies(model.posterior).cpu().double(),
            "weight": cast.independence(model.posterior).cpu().double(),
        }
        table = {name: values.cpu().numpy() for name, values in columns.items()}
        named = np.array([*names.classes, None], dtype=object)
        return {
            "majority": named[model.evidence.given.cpu().numpy()],
            "annotators": pd.DataFrame(table, annotators.rename("annotator")),
        }

    with progress_bar("Auditing", progress) as report, no_autocast(task.X.device):
        first = FirstSearch.of(task, plan)
        taught, geometry = cast.majority(telling=True), None
        for turn in range(_ROUNDS):
            part = between(report, turn / (_ROUNDS + 1), (turn + 1) / (_ROUNDS + 1))
            choice = search(labelled(taught), replace(first.plan, report=part))
            geometry = geometry or first.geometry(choice)
            (head,) = held_out_logits(first.task, choice)
            labels = taught.labels.masked_fill(taught.probabilities[:, 0] == 0, -1)
            evidence = Evidence(geometry, labels, classes, head, consensus=taught)
            found, likelihood = consensus(cast, evidence)
            taught = Posterior(found.classes, found.probabilities * voted[:, None])
        # The consensus breaks the majority's ties.
        tied = majority.of(found.labels, classes) >= majority.probabilities[:, 0]
        given = found.labels.where(tied, majority.labels).masked_fill(~voted, -1)
        evidence = replace(evidence, given=given, votes=likelihood)
        auditor = Auditor(task, plan, choice, [evidence], given[None], names, extras=extras)
        audit = auditor.audit(checked, True, between(report, _ROUNDS / (_ROUNDS + 1), 1))
        report(1)
    return audit


def _read_votes(
    votes: Any, items: pd.Index, columns: tuple[str, str, str], device: torch.device | str
) -> tuple[Votes, inputs.Names, pd.Index]:
    """The votes, their classes and their annotators.

    ``items`` names the rows of X. ``columns`` are those of a long table: item, annotator and label.
    """
    if isinstance(votes, pd.DataFrame) and votes.columns.isin(columns[:2]).any():
        rows, who, labels, annotators = _long(votes, items, columns)
    else:
        rows, who, labels, annotators = _wide(votes, len(items))
    cast = ~pd.isna(labels)
    cast[cast] = ~pd.Series(labels[cast]).isin(_NO_VOTE).to_numpy()
    codes, classes = inputs.class_indices(labels[cast])
    if classes.dtype.kind == "f" and (classes % 1 == 0).all():  # NaN made floats of integers
        classes = classes.astype(np.int64)
    require(
        len(classes) > 1,
        f"the votes name the classes {classes.tolist()}; an audit needs two. -1 means no vote, so "
        "rename a class of that name",
    )
    _require_one_type(classes)
    inputs.require_classes("votes", len(classes), len(codes))
    order = np.argsort(rows[cast], kind="stable")
    at, by, said = (
        torch.from_numpy(part[order]).to(device, torch.long)
        for part in (rows[cast], who[cast], codes)
    )
    shape = len(items), len(annotators), len(classes)
    return Votes(at, by, said, shape), inputs.Names(classes), annotators


def _require_one_type(classes: np.ndarray) -> None:
    """A column with one word in it is read as text, and its "1" would be another class than 1."""
    texts = pd.Series([name for name in classes if isinstance(name, str)], dtype=object)
    numbers = [name for name in classes if not isinstance(name, str)]
    twins = texts[pd.to_numeric(texts, errors="coerce").isin(numbers)].tolist()
    require(
        not twins,
        f"the votes have {twins[:5]} both as text and as numbers; give all columns one type",
    )


def _wide(votes: Any, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, pd.Index]:
    table = (
        np.asarray(votes, dtype=object)
        if isinstance(votes, list | tuple)
        else inputs.as_array(votes)
    )
    require(
        table.ndim == 2 and len(table) == m,
        f"votes must have a row for each of the {m} rows of X and a column for each annotator; "
        "for a table with a row for each vote, name its columns by item=, annotator= and label=",
        table.shape,
    )
    absent, minus_one = pd.isna(table), pd.DataFrame(table).isin((-1, "-1")).to_numpy()
    if absent.any() and minus_one.any():  # the user has another mark for no vote
        warn("read -1 as no vote; if it is a class, give that class another name")
    rows, who = np.nonzero(~(absent | minus_one))
    annotators = getattr(votes, "columns", pd.RangeIndex(table.shape[1]))
    return rows, who, table[rows, who], annotators


def _long(
    votes: pd.DataFrame, items: pd.Index, columns: tuple[str, str, str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, pd.Index]:
    missing = [name for name in columns if name not in votes.columns]
    require(
        not missing,
        f"votes has no column {missing}; name its columns by item=, annotator= and label=",
        votes.columns.tolist(),
    )
    require(items.is_unique, "the items are looked up in the index of X, which has duplicates")
    item, annotator, label = (votes[name] for name in columns)
    rows = items.get_indexer(item)
    require(
        (rows >= 0).all(),
        f"votes names the items {item[rows < 0].unique()[:5].tolist()}, which X lacks; an item is "
        "a row's position, or its index if X is a DataFrame",
    )
    who, annotators = pd.factorize(annotator, sort=True)
    require((who >= 0).all(), f"some votes have no {columns[1]!r}; fill it in, or drop them")
    return rows, who, label.to_numpy(), annotators
