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

from torch_slide._core.progress import Report, between
from torch_slide.selection.choice import FoldModels, Table
from torch_slide.selection.folds import Split
from torch_slide.selection.plan import Plan
from torch_slide.selection.scoring import Score, Scorer
from torch_slide.selection.solving import Questions
from torch_slide.selection.task import Settings, Task
from torch_slide.solver.smoothed.descent import is_anchor, stages, widths
from torch_slide.solver.smoothed.method import batches, part_of

# Enough that the loss's minimum stays far from a constant even if most labels are wrong.
SMOOTHING = 0.5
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


def search_path(task: Task, split: Split, plan: Plan, share: float) -> Table:
    """Score rising values of C, each with every v, until the held-out score stops rising.

    ``task`` holds this ``share`` of all rows.
    """
    multi_class = "joint" if task.classes > 2 else "ovr"
    questions = Questions.of(task, multi_class, len(split.test))
    settings = plan.settings._replace(
        multi_class=multi_class,
        start=plan.starts[0] if plan.starts else "auto",
        method="accelerated",
        smoothing=plan.settings.smoothing or SMOOTHING,
    )
    many = task.counted_rows * task.outputs > MOST_SCORES
    scored = 1 if plan.cv is None and many else len(split.test)
    scorer = Scorer(task, split.folds(slice(scored)), plan.scoring)
    # Fewer rows are no reason for more caution: the errors that count are those of all rows.
    precision = math.sqrt(share * scored / len(split.test))
    train = split.train.to(task.sample_weight)
    shrinkage, anchor = _choose_anchor(
        questions, settings, train[:scored], scorer, precision, between(plan.report, 0, 0.15)
    )
    settings = settings._replace(shrinkage=shrinkage)

    unit = (float(task.basis.variance) * task.unit_weight or 1.0) / (2 if questions.binary else 1)
    Cs = tuple(plan.Cs or (cost / unit for cost in COSTS))
    vs = tuple(plan.vs or sorted(widths(questions.binary)))
    # A diagonal covariance overrates a rare class, and so do flips beside one large class.
    even = task.class_weight is None and task.classes > 2 and task.basis.rotation is not None
    scores: list[Score] = []
    models: dict[int, Sequence[Tensor]] = {}  # by their place among the scores
    for column in _path(questions, settings, train[:scored], anchor, Cs, vs):
        models.update(enumerate(column, len(scores)))
        scores += [scorer(*planes) for planes in column]
        behind = scorer.behind(scores, even=even)
        # Models can be large, so those that are far behind are out for good.
        models = {place: each for place, each in models.items() if behind[place] <= 4}
        tried = len(scores) // len(vs)
        plan.report(0.15 + 0.7 * min(1, tried / len(plan.Cs or range(LEAST_TRIED + 1))))
        if plan.Cs is None and _past_the_peak(behind, len(vs)):
            break

    good = [place for place in models if behind[place] <= precision] or models
    place = min(good, key=lambda place: (place // len(vs), behind[place]))
    (c, v), planes = divmod(place, len(vs)), models[place]
    settings = settings._replace(C=Cs[c], v=vs[v])
    table = torch.stack([score.folds for score in scores], 1).cpu().double()
    table = table.unflatten(1, (tried, len(vs))).transpose(1, 2)[:, None]
    if scored < len(train):  # the other folds are needed only for their rows' out-of-fold scores
        rest = train[scored:]
        anchor = None if shrinkage is None else _anchor(questions, rest, shrinkage)
        (others,) = next(_path(questions, settings, rest, anchor, Cs[c : c + 1], vs[v : v + 1]))
        planes = [torch.cat(parts) for parts in zip(planes, others, strict=True)]
    chosen = (0, v, c), settings, FoldModels(planes[0], planes[1], split.test)
    return Table(Cs[:tried], vs, (settings.start,), table[0], table[1], *chosen)


def _choose_anchor(
    questions: Questions,
    settings: Settings,
    train: Tensor,
    scorer: Scorer,
    precision: float,
    report: Report,
) -> tuple[float | None, Tensor | None]:
    """The shrinkage, and each fold's anchor. Planes through the origin have none."""
    task = questions.task
    if not task.bias:
        return None, None
    problem = questions.problem(settings, train)
    folds, scores = [questions.discriminant(counts) for counts in train], []
    full_rank = problem.basis.rotation is not None and task.counted_rows > task.X.shape[1]
    every = SHRINKAGES + SLIGHT_SHRINKAGES * full_rank
    for shrinkage in every:
        theta = torch.cat([fold.without_absent(fold.planes(shrinkage)) for fold in folds])
        scores.append(scorer(*questions.planes(problem, theta)))
        report(len(scores) / len(every))
    behind = scorer.behind(scores)
    if min(behind[: len(SHRINKAGES)]) <= SLIGHT_ERRORS:
        behind = scorer.behind(scores[: len(SHRINKAGES)])
    shrinkage = every[_first_within(behind, SHRINKAGE_ERRORS * precision)]
    return shrinkage, torch.cat([fold.anchor(shrinkage) for fold in folds])


def _past_the_peak(behind: list[float], width: int) -> bool:
    """Whether to end the path, from how far each of its points is behind, ``width`` for each C."""
    by_C = [min(behind[first : first + width]) for first in range(0, len(behind), width)]
    best = _first_within(by_C, 0)
    if len(by_C) < (LEAST_TRIED if best == 0 else 3) or by_C[-1] < by_C[-2]:
        return False
    return by_C[-1] > 1 or len(by_C) - 1 - best >= PATIENCE


def _first_within(behind: list[float], errors: float) -> int:
    return next(place for place, far in enumerate(behind) if far <= errors)


def _anchor(questions: Questions, train: Tensor, shrinkage: float) -> Tensor:
    return torch.cat([questions.discriminant(counts).anchor(shrinkage) for counts in train])


def _path(
    questions: Questions,
    settings: Settings,
    train: Tensor,
    anchor: Tensor | None,
    Cs: Sequence[float],
    vs: Sequence[float],
) -> Iterator[list[Sequence[Tensor]]]:
    """For each C, the folds' planes at each v. Its widest slide starts from the last C's."""
    first = settings._replace(C=Cs[0], v=vs[0])
    problem = replace(questions.problem(first, train), anchor=anchor)
    parts = [part_of(problem, some) for some in batches(problem)]
    starts = [part.origin for part in parts]
    for C in Cs:
        if is_anchor(replace(problem, C=C)):
            yield [questions.planes(problem, problem.origin)] * len(vs)
            continue
        found = []
        for number, part in enumerate(parts):
            thetas = {v: theta for v, theta, _ in stages(replace(part, C=C), starts[number], vs)}
            starts[number] = thetas[max(thetas)]
            found.append(thetas)
        yield [questions.planes(problem, torch.cat([each[v] for each in found])) for v in vs]
