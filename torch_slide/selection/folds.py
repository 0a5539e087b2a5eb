"""Which rows each fold trains on and holds out, and which rows a search uses at all.

Our own folds are stratified, keep groups and repeated rows together, and go by what the rows hold:
a class's rows are lined up along a fixed random direction before they are shuffled. So neither
their order, nor their scale, nor their spread over processes changes the folds.
"""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slide._core.validation import require
from torch_slide.selection.repeats import copy_limit, group_repeats, merged, sketch
from torch_slide.selection.task import Task
from torch_slide.solver.inputs import check_tensor

Fold = tuple[np.ndarray, np.ndarray]  # training rows, held-out rows
Folds = int | Iterable[tuple[Any, Any]]

# More rows than this hardly change which model scores best, if each class has this many of them.
MOST_ROWS, LEAST_OF_CLASS = 12_000, 30
# Sparse rows are cheap, and too few of them for the columns lead to too cautious a model.
MOST_SPARSE_ROWS = 48_000
# If this share of the rows are distinct, moving the others leaves stratified folds about even.
FEW_REPEATS = 0.9


class Split(NamedTuple):
    """The folds. Its tensors are on the CPU."""

    train: Tensor  # (folds, m): how often each fold trains on each row
    test: Tensor  # (folds, m): and holds it out
    groups: Tensor  # (m,): rows with the same number are held out together
    # (m,): the weights of a sample for the search, which give the classes their true shares and
    # are 0 for other rows. None if it uses all rows.
    sample: Tensor | None = None
    copies: float = 1.0  # the mean size of a group

    def select(self, rows: Tensor) -> "Split":
        return Split(self.train[:, rows], self.test[:, rows], self.groups[rows], None, self.copies)

    def sampled(self, task: Task) -> tuple[Task, "Split"]:
        """The rows that a search uses, and their folds."""
        if self.sample is None:
            return task, self
        rows, weights = self.sample.nonzero()[:, 0], self.sample.to(task.sample_weight)
        weighted = replace(task, sample_weight=task.sample_weight * weights)
        return weighted.select(rows), self.select(rows)

    def folds(self, some: slice) -> "Split":
        return self._replace(train=self.train[some], test=self.test[some])

    def held_out(self) -> list[Tensor]:
        """The indices of each fold's held-out rows."""
        return [torch.from_numpy(np.arange(len(n)).repeat(n)) for n in self.test.long().numpy()]


def split_rows(task: Task, cv: Folds, groups: Tensor | None, seed: Any, *, exact: bool) -> Split:
    """The caller's own folds, or a number of ours.

    An ``exact`` search uses all rows, and scikit-learn's ``StratifiedKFold`` if few are grouped.
    """
    m, seed = task.X.shape[0], whole_seed(seed)
    if not isinstance(cv, Integral):
        message = "groups go with a number of folds; your own folds must keep each group together"
        require(groups is None, message)
        return _listed(task, cv, seed)
    count = int(cv)
    with task.shards.together():
        require(count >= 2, "cv must be at least 2 folds", count)
        if groups is not None:
            check_tensor("groups", groups, groups)
            fits = groups.shape == (m,) and not groups.is_floating_point()
            require(fits, f"groups must hold one integer for each of the {m} rows")
    task.shards.require_same(count, seed, groups is None)
    sketches, own = task.shards.concatenate(sketch(task.X))
    limit = task.sample_weight.new_tensor(copy_limit(task.X, sketches[own], len(sketches)))
    widest = float(task.shards.max(limit))
    classes = task.shards.concatenate(strata(task))[0]
    members, counted = np.arange(len(classes)), np.flatnonzero(classes >= 0)
    some = sketches if len(counted) == len(classes) else sketches.take(counted, 0)
    members[counted] = counted[group_repeats(some, widest, classes[counted])]
    if groups is not None:
        given = task.shards.concatenate(groups.long().to(task.X.device))[0]
        require(len(np.unique(given[counted])) > 1, "groups must hold two groups or more")
        members = merged(given, members)
    if exact and groups is None and len(np.unique(members)) >= FEW_REPEATS * m:
        test = _listed(task, count, seed).test[:, members]  # copies follow the first of them
        return Split(1 - test, test, torch.from_numpy(members))

    order = sketches[:, 0].argsort()
    order = order[np.sort(classes[order] << 32 | np.arange(len(order))) & (2**32 - 1)]
    size = len(order) if exact else sample_size(task)
    multiples = _sample(classes, order, size)
    turns = _turns(members, classes, order, multiples > 0, seed)
    count = min(count, turns[multiples > 0].max() + 1)
    test = torch.from_numpy(turns[own] % count == np.arange(count)[:, None]).float()
    sample = torch.from_numpy(multiples[own] / multiples[multiples > 0].mean())
    copies = np.count_nonzero(multiples) / np.count_nonzero(np.bincount(members[multiples > 0]))
    thinned = multiples.max() > 1 or task.unlabelled is not None
    return Split(
        1 - test, test, torch.from_numpy(members[own]), sample if thinned else None, copies
    )


def sample_size(task: Task) -> int:
    """The most rows that ``tune`` makes its choice on."""
    sparse = task.X.layout != torch.strided
    for_columns = min(2 * task.X.shape[1], MOST_SPARSE_ROWS) if sparse else 0
    return max(MOST_ROWS, LEAST_OF_CLASS * task.outputs, for_columns)


def whole_seed(seed: Any) -> int:
    """The seed itself, or one drawn from a ``RandomState``, or for None from NumPy's own."""
    return int(seed if isinstance(seed, Integral) else (seed or np.random).randint(2**31 - 1))


def strata(task: Task) -> Tensor:
    """``(m,)``: each row's class, or 1 more than its rarest tag; -1 if it has no weight."""
    weights = task.weights
    kinds = task.labels[0]
    if len(task.labels) > 1:
        rarity = task.labels / (1 + task.totals(weights)[:, 1:])
        kinds = (rarity.max(0).indices + 1) * task.labels.amax(0)
    return kinds.masked_fill(weights.sum(0) == 0, -1)


def _sample(classes: np.ndarray, order: np.ndarray, size: int) -> np.ndarray:
    """How many rows each stands for, in a sample spread evenly along ``order``, which is by class.

    Only large classes are thinned.
    """
    counts = np.bincount(classes + 1)
    firsts, counts = counts.cumsum()[:-1], counts[1:]
    firsts, counts = firsts[counts > 0], counts[counts > 0]
    room = size
    for left, count in zip(range(len(counts), 0, -1), np.sort(counts), strict=True):
        most = max(1, room // left)
        room -= min(count, most)
    multiples = np.zeros(len(classes))
    for first, count in zip(firsts, counts, strict=True):
        taken = min(count, most)
        places = first + ((np.arange(taken) + 0.5) * count / taken).astype(int)
        multiples[order[places]] = count / taken
    return multiples


def _turns(
    members: np.ndarray, classes: np.ndarray, order: np.ndarray, used: np.ndarray, seed: int
) -> np.ndarray:
    """Each row's group's place, when the groups in use are lined up by class and size, shuffled."""
    lined, places = members[order], np.arange(len(order))
    firsts = np.full(members.max() + 1, len(order))
    np.minimum.at(firsts, lined, places)
    group_of = (firsts[lined] == places).cumsum()[firsts[lined]] - 1  # numbered along the line
    sizes = np.bincount(group_of, used[order])
    kinds = (np.bincount(group_of, (classes * used)[order]) / sizes.clip(min=1)).round()
    kinds[sizes == 0] = kinds.max() + 1
    # Unshuffled, each held-out row would have its neighbours in line among the training rows.
    shuffle, in_line = np.empty(len(sizes)), np.argsort(sizes == 0, kind="stable")
    shuffle[in_line] = np.random.default_rng(seed).random(len(sizes))
    group_turns, turns = np.empty(len(sizes), int), np.empty(len(order), int)
    group_turns[np.argsort(kinds * (sizes.max() + 1) + sizes + shuffle)] = np.arange(len(sizes))
    turns[order] = group_turns[group_of]
    return turns


def _listed(task: Task, cv: Folds, seed: int) -> Split:
    counted = (task.row_weights > 0).cpu().numpy()
    folds = make_folds(strata(replace(task, class_weight=None)).cpu().numpy(), counted, cv, seed)
    counts = [[np.bincount(rows, minlength=len(counted)) for rows in fold] for fold in folds]
    train, test = torch.from_numpy(np.array(counts)).float().unbind(1)
    return Split(train, test, torch.arange(len(counted), device="cpu"))


def make_folds(labels: np.ndarray, counted: np.ndarray, cv: Folds, seed: int) -> list[Fold]:
    """Split the rows into `cv` folds, or check the caller's own.

    The `counted` rows are split as if the others were absent. Those then go to the folds in turn,
    so that every row is held out once.
    """
    if isinstance(cv, Integral):
        folds = _stratified(labels, counted, int(cv), seed)
    elif isinstance(cv, Iterable):
        folds = [(_rows(train, len(labels)), _rows(test, len(labels))) for train, test in cv]
    else:
        raise ValueError(f"cv must be a number of folds or (train, test) row indices, got {cv!r}")
    require(len(folds) > 0, "cv holds no folds; a generator of splits can be used only once")
    for number, (train, test) in enumerate(folds):
        require(
            len(np.unique(labels[train[counted[train]]])) > 1,
            f"fold {number} would train on one class: cross-validation needs at least two rows "
            "of each of two classes; add rows, or give C and v instead of searching for them",
        )
        require(bool(counted[test].any()), f"fold {number} holds out no row of positive weight")
    return folds


def _stratified(labels: np.ndarray, counted: np.ndarray, count: int, seed: int) -> list[Fold]:
    from sklearn.model_selection import StratifiedKFold  # slow, and tune does without

    require(count >= 2, "cv must be at least 2 folds", count)
    rows = np.flatnonzero(counted)
    count = min(count, np.unique(labels[rows], return_counts=True)[1].max())
    require(count >= 2, "cross-validation needs more than 1 sample of a class")
    fold_of = np.arange(len(labels)) % count
    with warnings.catch_warnings():
        # A class with fewer rows than folds is simply absent from some held-out parts.
        warnings.filterwarnings("ignore", "The least populated class")
        splitter = StratifiedKFold(count, shuffle=True, random_state=seed)
        for number, (_, test) in enumerate(splitter.split(rows, labels[rows])):
            fold_of[rows[test]] = number
    return [(np.flatnonzero(fold_of != k), np.flatnonzero(fold_of == k)) for k in range(count)]


def _rows(index: Any, count: int) -> np.ndarray:
    index = np.asarray(index.cpu() if hasattr(index, "cpu") else index)
    try:
        return np.arange(count)[index].reshape(-1)
    except IndexError as error:
        raise ValueError(f"cv must hold indices or masks of the {count} rows: {error}") from None
