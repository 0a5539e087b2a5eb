"""Refit a trained head: the smoothed problem, anchored to the head that training left.

A network has bent its features towards its wrong labels, and no row is truly held out, so a search
or a large C would learn those labels again. Here the rows that the head gets wrong are the first
outliers, and a small cost moves the planes to the middle of the gaps between the other rows.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_slide._core.classes import ABSENT
from torch_slide.selection.solving import LabelCoding, solve_anchored
from torch_slide.selection.task import Planes, Settings, Task, times
from torch_slide.solver import Solution
from torch_slide.solver.matrix.precision import full_products, no_autocast
from torch_slide.solver.smoothed.discriminant import LEAD

# The tries, each as the anchor's mean lead and C times the features' total variance. The first
# gains most: nearly every row is inside the margin and has a say, and costs from 1/32 to 1/2 are
# alike. But the large classes may then push the small ones aside, which the second hardly allows.
TRIES = (0.5, 0.25), (2.0, 1.0)
# A class's rows weigh its size to the power of minus this. With 0 the boundaries drift into the
# small classes, and from 1/2 on into the large ones.
BALANCE = 1 / 4
SMOOTHING = 0.5  # as in a search
# A head has not been trained to the end if the discriminant with this shrinkage gets this share of
# the rows more right. The discriminant is then the anchor.
SHRINKAGE, UNTRAINED = 0.1, 0.02
# It must do so on held-out rows too: with few rows for each feature, it memorises the wrong labels.
FOLDS = 5
# A refit harms a class if, of its rows that the anchor got right, it keeps a share that is smaller
# by this much than over all classes. A head that memorised wrong labels loses on every class alike.
HARM = 0.05
# A one-vs-rest fit loses a class if it keeps under the first share of that class's right rows, and
# costs the second share of all rows.
LOST_CLASS, LOST_ROWS = 0.5, 0.02


def refit(task: Task, settings: Settings, trained: Planes) -> tuple[Planes, Solution | None]:
    """The first try that harms no class, or else the anchor and no solution; tag by tag."""
    device, task = trained[0].device, task.on_able_device()
    task.require_fittable()
    with no_autocast(task.X.device), full_products():
        coding = LabelCoding.of(task, "joint")
        anchor = _anchor(coding, (trained[0].to(task.weights), trained[1].to(task.weights)))
        coding = replace(coding, task=_evened(task))
        planes, kept = anchor, None
        is_open = task.weights.new_ones(len(task.labels), dtype=torch.bool)
        for lead, cost in TRIES:
            solved, solution = _solve_near(coding, settings, anchor, lead, cost)
            taken = is_open & ~_harms(task, anchor, solved)
            planes, is_open = _where(taken, solved, planes), is_open & ~taken
            kept = kept or (solution if taken.any() else None)
            if not is_open.any():
                break
        bias = planes[1].where(solution.bias.abs() != -ABSENT, solution.bias)
    return (planes[0].to(device), bias.to(device)), kept


def loses_a_class(task: Task, trained: Planes, solved: Planes) -> bool:
    """Whether a one-vs-rest fit has failed to cut out a class that lies between others."""
    before, after = (task.totals(task.weights * _right(task, each)) for each in (trained, solved))
    many = (before - after).sum() > LOST_ROWS * task.totals(task.weights).sum()
    return bool(many & (after < LOST_CLASS * before).any())


def signature(task: Task, planes: Planes) -> Tensor:
    """Each class's weight and sum of margins, by which to know rows and planes again."""
    task = task.on_able_device()
    with no_autocast(task.X.device), full_products():
        margins = task.margins(*(part.to(task.weights) for part in planes))
    sums = task.totals(task.weights), task.totals(task.weights * margins)
    return torch.cat(sums).cpu().double()


def _evened(task: Task) -> Task:
    """The task with more weight on its small classes, and as much weight in all."""
    totals = task.totals(task.weights)
    wanted = totals ** (1 - BALANCE)
    wanted *= totals.sum(1, keepdim=True) / wanted.sum(1, keepdim=True)
    evened = replace(task, class_weight=(wanted / task.totals(task.sample_weight)).nan_to_num(0))
    vars(evened)["basis"] = task.basis  # which class weights do not enter
    return evened


def _solve_near(
    coding: LabelCoding, given: Settings, anchor: Planes, lead: float, cost: float
) -> tuple[Planes, Solution]:
    """Scale the anchor to this mean ``lead``, solve, and scale the result back to the anchor's."""
    task = coding.task
    own_lead = _lead(task, anchor)
    start = times(anchor, lead / own_lead)
    # The user's v is in the trained head's units, and gives up the same rows in the solve's.
    v = 1 + (float(given.v) - 1) * min(1, lead / float(own_lead.mean()))
    C = cost / (float(task.basis.variance) or 1) / task.unit_weight
    settings = given._replace(C=C, v=v, multi_class="joint", smoothing=SMOOTHING, warn=False)
    theta = coding.theta(*start)
    solution = solve_anchored(task, settings, theta)
    # With fewer rows than features, the solve sees only the part of the start in their span.
    weight, bias = _to_planes(coding, theta)
    moved = start[0] + solution.weight - weight, start[1] + solution.bias - bias
    return times(moved, own_lead / _lead(task, moved)), solution


def _anchor(coding: LabelCoding, trained: Planes) -> Planes:
    """The trained planes, unless training has left them far behind the discriminant."""
    task, every = coding.task, torch.ones_like(coding.task.row_weights)
    was_right, least = _right(task, trained).float(), UNTRAINED * task.totals(task.weights).sum(1)

    def discriminant(train: Tensor) -> Planes:
        return _to_planes(coding, coding.discriminant(train).anchor(SHRINKAGE))

    def gain(planes: Planes, rows: Tensor) -> Tensor:
        return task.totals(rows * task.weights * (_right(task, planes).float() - was_right)).sum(1)

    planes = discriminant(every)
    behind = gain(planes, every) > least
    if behind.any():
        # A late digit of the margin is as good as random, and the same for the copies of a row.
        folds = (1000 * task.margins(*planes).sum(0)).floor() % FOLDS
        held_out = ((folds == fold).to(every) for fold in range(FOLDS))
        behind &= sum(gain(discriminant(1 - rows), rows) for rows in held_out) > least
    # An untrained head's scale means nothing, so these scores get the margins of an SVM.
    return _where(behind, times(planes, 1 / LEAD), trained)


def _harms(task: Task, anchor: Planes, solved: Planes) -> Tensor:
    """``(L,)``: whether a class pays for the others, as a rare one may at so small a cost."""
    was_right = _right(task, anchor) * task.sample_weight.sign()
    before, kept = task.totals(was_right), task.totals(was_right * _right(task, solved))
    usual = kept.sum(1, keepdim=True) / before.sum(1, keepdim=True).clamp(min=1)
    chance = 2 * (before * usual * (1 - usual)).sqrt()  # two standard errors
    return (kept < (usual - HARM) * before - chance).any(1)


def _lead(task: Task, planes: Planes) -> Tensor:
    """``(L,)``: how far a row's best class leads the next, on average. Never 0."""
    weights, total = task.row_weights, task.weights.new_zeros(len(task.labels))
    for rows, scores in task.block_scores(*planes):
        leads = -scores.topk(2).values.diff() if task.by_class else scores.abs()
        total += weights[rows] @ leads
    lead = task.shards.sum(total) / task.shards.sum(weights.sum())
    return lead.where(lead > 0, 1)


def _to_planes(coding: LabelCoding, theta: Tensor) -> Planes:
    weight, bias = coding.planes(theta)
    return weight[0], bias[0]


def _right(task: Task, planes: Planes) -> Tensor:
    return task.margins(*(part.to(task.weights) for part in planes)) > 0


def _where(taken: Tensor, these: Planes, others: Planes) -> Planes:
    return these[0].where(taken[:, None], others[0]), these[1].where(taken, others[1])
