"""The search of ``tune``: first the discriminant's shrinkage, then rising values of C.

At the least C the model is the discriminant, and each larger one lets the Slide loss move it
further. Held-out labels are wrong too, and where their mistakes follow a pattern they reward the
model that learns it. So of the models that are about as good as the best, the choice is the most
shrunk one, and then the one that moved least. The commonest pattern, a favourite label, moves a
model towards the frequent classes: so in judging a move, the rare ones count for more.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_slide.selection import few_rows
from torch_slide.selection.choice import FoldModels, ScoreTable
from torch_slide.selection.folds import Split
from torch_slide.selection.plan import SMOOTHING, Plan
from torch_slide.selection.scoring import Scorer, Scores
from torch_slide.selection.solving import LabelCoding
from torch_slide.selection.task import Settings, Shrinkage, Task
from torch_slide.solver.matrix.blocks import block_size, slices
from torch_slide.solver.smoothed.discriminant import Discriminant
from torch_slide.solver.smoothed.method import batches, schedule, stages, widths
from torch_slide.solver.smoothed.working_set import has_shortlists

SHRINKAGES = (0.97, 0.9, 0.7, 0.5, 0.3, 0.1, 0.01)
# The shrinkage may be this many standard errors behind: the Slide loss wins back what it loses.
SHRINKAGE_ERRORS = 3
# These serve columns whose scales differ by orders of magnitude. They are near to singular, so
# they need more rows than columns, and must beat the others by this many standard errors.
SLIGHT_SHRINKAGES, SLIGHT_ERRORS = (1e-4, 1e-8), 3
# C times the rows' variance, which frees it of their scale. The first leaves the anchor as it is.
COSTS = (2.0**-20, *(4.0**k / 32 for k in range(8)))
# The path ends once this many values of C have gained nothing, or the score clearly falls.
PATIENCE = 2
# With a rare class, a small C only moves the bias, and the score dips before it rises. So the
# anchor stays the best only after this many values.
LEAST_TRIED = 5
# The scores that choose among the folds' models. With more, one fold tells enough.
MOST_SCORES = 2**18
# With this many rows for each weight, more rows would hardly change which model is best. The
# score then changes so slowly with C that every second value will do.
AMPLE = 200
# There a narrow v must beat a wider one by this many standard errors. Its outliers drift for long,
# so the model of all rows is slow to converge, and ends far from the folds' that were scored.
WIDER_ERRORS = 3
# Up to this many values of C are solved as one batch, if their scores are under this share of a
# block. A larger batch saves nothing, and each C then starts from the one before.
TOGETHER, TOGETHER_SHARE = 4, 1 / 16


def search_path(task: Task, split: Split, plan: Plan, share: float) -> ScoreTable:
    """Score rising values of C, each with every v, until the held-out score stops rising.

    ``task`` holds this ``share`` of all rows.
    """
    multi_class = (plan.multi_class or "joint") if task.classes > 2 else "ovr"
    coding = LabelCoding.of(task, multi_class, len(split.test))
    settings = plan.settings._replace(
        multi_class=multi_class,
        start=plan.starts[0] if plan.starts else "auto",
        method="accelerated",
        smoothing=plan.settings.smoothing or SMOOTHING,
    )
    many = task.counted_rows * task.outputs > MOST_SCORES
    scored = 1 if plan.cv is None and many else len(split.test)
    scorer = Scorer(coding, split.folds(slice(scored)), plan.scoring)
    # Fewer rows are no reason for more caution: the errors that count are those of all rows.
    # But a sample that is ample for so few weights is not to be read more finely than it can tell.
    ample = task.counted_rows >= AMPLE * task.outputs * task.X.shape[1]
    precision = math.sqrt((1 if ample else share) * scored / len(split.test))
    train = split.train.to(task.sample_weight)
    # Planes through the origin have no anchor.
    few = task.bias and settings.shrinkage in (None, "robust") and few_rows.has_few_rows(task)
    shrinkage: Shrinkage | None = "robust" if few else settings.shrinkage
    anchor = None
    if shrinkage is not None:
        anchor = torch.cat([coding.anchor(counts, shrinkage) for counts in train[:scored]])
    elif task.bias:
        folds = [coding.discriminant(counts) for counts in train[:scored]]
        shrinkage = _choose_shrinkage(folds, scorer, precision)
        anchor = torch.cat([fold.anchor(shrinkage) for fold in folds])
    settings = settings._replace(shrinkage=shrinkage)
    plan.report(0.15)

    unit = (float(task.basis.variance) * task.unit_weight or 1.0) / (2 if coding.binary else 1)
    costs = [few_rows.COST] if few else plan.costs or (COSTS[::2] if ample else COSTS)
    Cs = tuple(plan.Cs or (cost / unit for cost in costs))
    vs = tuple(plan.vs or ([few_rows.V] if few else sorted(widths(coding.binary))))
    # A diagonal covariance overrates a rare class, and so do flips beside one large class.
    even = task.class_weight is None and task.classes > 2 and task.basis.rotation is not None
    found: list[Scores] = []
    models: dict[int, Tensor] = {}  # by their place among the scores
    for thetas in _path(coding, settings, train[:scored], anchor, Cs, vs):
        scores = scorer(thetas)
        if len(thetas) < len(vs):  # the anchor, which is the model at every v
            thetas, *parts = (torch.cat(len(vs) * [part]) for part in (thetas, *scores))
            scores = Scores(*parts)
        models.update(enumerate(thetas, sum(len(each.folds) for each in found)))
        found = [scores := Scores.join([*found, scores])]
        behind = scorer.behind(scores, even=even)
        # Models can be large, so those that are far behind are out for good.
        models = {place: each for place, each in models.items() if behind[place] <= 4}
        tried = len(behind) // len(vs)
        plan.report(0.15 + 0.7 * min(1, tried / len(plan.Cs or range(LEAST_TRIED + 1))))
        if not (plan.Cs or plan.costs) and _past_the_peak(behind, len(vs)):
            break

    good = [place for place in models if behind[place] <= precision] or models
    place = min(good, key=lambda place: (place // len(vs), behind[place]))
    # At the anchor nothing drifts, and v only says which rows are reported as outliers.
    if ample and Cs[place // len(vs)] > COSTS[0] / unit:
        same_C = (other for other in models if other // len(vs) == place // len(vs))
        place = max(other for other in same_C if behind[other] <= behind[place] + WIDER_ERRORS)
    (c, v), theta = divmod(place, len(vs)), models[place]
    settings = settings._replace(C=Cs[c], v=vs[v])
    table = scores.folds.cpu().double().unflatten(0, (tried, len(vs))).permute(2, 1, 0, 3)[:, None]
    if scored < len(train):  # the other folds are needed only for their rows' out-of-fold scores
        rest = train[scored:]
        if shrinkage is not None:
            anchor = torch.cat([coding.anchor(counts, shrinkage) for counts in rest])
        (others,) = next(_path(coding, settings, rest, anchor, (Cs[c],), (vs[v],), scored=False))
        theta = torch.cat([theta, others])
    chosen = (0, v, c), settings, FoldModels(*coding.planes(theta), split.test)
    return ScoreTable(Cs[:tried], vs, (settings.start,), table[0], table[1], *chosen)


def _choose_shrinkage(folds: Sequence[Discriminant], scorer: Scorer, precision: float) -> float:
    task, means = scorer.coding.task, folds[0].means
    full_rank = task.basis.rotation is not None and task.counted_rows > task.X.shape[1]
    every = SHRINKAGES + SLIGHT_SHRINKAGES * full_rank
    scores = Scores.join(
        [
            scorer(torch.cat([fold.planes(every[some]) for fold in folds], 1))
            for some in slices(len(every), 4 * len(folds) * max(1, means.numel()), means.device)
        ]
    )
    behind = scorer.behind(scores)
    if full_rank and min(behind[: len(SHRINKAGES)]) <= SLIGHT_ERRORS:
        behind = scorer.behind(Scores(*(part[: len(SHRINKAGES)] for part in scores)))
    return every[_first_within(behind, SHRINKAGE_ERRORS * precision)]


def _past_the_peak(behind: list[float], width: int) -> bool:
    """Whether to end the path, from how far each of its points is behind, ``width`` for each C."""
    by_C = [min(behind[first : first + width]) for first in range(0, len(behind), width)]
    best = _first_within(by_C, 0)
    if len(by_C) < (LEAST_TRIED if best == 0 else 3) or by_C[-1] < by_C[-2]:
        return False
    return by_C[-1] > 1 or len(by_C) - 1 - best >= PATIENCE


def _first_within(behind: list[float], errors: float) -> int:
    return next(place for place, far in enumerate(behind) if far <= errors)


def _path(
    coding: LabelCoding,
    settings: Settings,
    train: Tensor,
    anchor: Tensor | None,
    Cs: tuple[float, ...],
    vs: Sequence[float],
    scored: bool = True,
) -> Iterator[Tensor]:
    """The folds' thetas ``(Cs * vs, folds * L, K, r + 1)``, for a few values of C at a time.

    Their widest slide starts from that of the last C before them. A C that leaves the anchor as it
    is gives that alone.
    """
    problem = replace(coding.problem(settings._replace(C=Cs[0], v=vs[0]), train), anchor=anchor)
    least, start = problem.negligible_C(), problem.origin
    yield from (start[None] for C in Cs if least > C)
    Cs = tuple(C for C in Cs if least <= C)
    numbers = len(start) * problem.planes * max(coding.task.counted_rows, start.shape[2])
    fit = TOGETHER * numbers <= TOGETHER_SHARE * block_size(start.device)
    size = TOGETHER if fit and not has_shortlists(problem) else 1
    # Where passes are dear, models that decide nothing go straight to their v.
    stage_vs = vs if has_shortlists(problem) and not scored else schedule(problem, vs)
    for first in range(0, len(Cs), size):
        group = Cs[first : first + size]
        batch, starts = problem.at_each(group), start.repeat(len(group), 1, 1)
        found = [
            {v: theta for v, theta, _ in stages(batch.select(some), starts[some], stage_vs)}
            for some in batches(batch)
        ]
        by_v = {v: torch.cat([each[v] for each in found]).split(len(start)) for v in found[0]}
        start = by_v[max(by_v)][-1]
        yield torch.stack([by_v[v][c] for c in range(len(group)) for v in vs])
