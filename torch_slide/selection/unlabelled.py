"""Semi-supervised learning: rows without a label improve the model as far as held-out labels agree.

The labels are spread over the graph of nearest neighbours, and then refined by turns of a linear
discriminant and of smoothing over the graph. A discriminant of all the guessed labels is blended
with the model of the labelled rows. Each fold does the same without its held-out labels, which
then choose the blend and calibrate it.

Nothing assumes that the classes are equally frequent among the unlabelled rows. A row that the
labels hardly reach through the graph counts for little, since it may belong to no known class.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide._core.classes import ABSENT, sum_by_class
from torch_slide.selection import few_rows
from torch_slide.selection.calibration import calibrate
from torch_slide.selection.choice import Choice, FoldModels
from torch_slide.selection.neighbours import nearest_neighbours, principal_coordinates
from torch_slide.selection.solving import LabelCoding
from torch_slide.selection.task import Planes, Task
from torch_slide.solver.matrix.blocks import spread
from torch_slide.solver.matrix.features import csr
from torch_slide.solver.smoothed.discriminant import Discriminant, discriminant_planes

# Unlabelled rows are used if they are this share of the labelled ones or more. Past so many in
# all, or for each class, more of them hardly move a linear model, and a sample will do.
LEAST_SHARE, MOST_ROWS, MOST_OF_CLASS = 0.25, 20_000, 30
NEIGHBOURS = 10
# Label spreading: its steps, the share of each that comes from the neighbours, and its share of
# the first guess. The labelled rows' own model gives the rest.
STEPS, ALPHA, SPREAD_SHARE = 12, 0.9, 0.4
# The turns of the discriminant, and the steps of smoothing after each.
TURNS, SMOOTHINGS = 3, 3
# Many rows estimate the covariance well, so it is shrunk little.
SHRINKAGE = 0.15
# The rows that the labels reach least, up to this quantile, count in proportion to that.
FAR_SHARE = 1 / 3
# A class's labelled rows weigh at least this share of its guessed ones.
LABELLED_SHARE = 0.4
# The guesses' share of the blend: the first that is within this many standard errors of the best.
TRUSTS, ERRORS = (0.8, 0.4, 0.0), 1.5


class Blend(NamedTuple):
    """The model of the labelled and the unlabelled rows."""

    planes: Planes  # for the mapped rows
    choice: Choice  # with the blended folds and their temperature
    trust: float  # the guesses' share


def can_help(task: Task, choice: Choice) -> bool:
    """Whether there are enough unlabelled rows, of a problem that has a discriminant."""
    if task.unlabelled is None or task.shards.group is not None or len(task.labels) > 1:
        return False
    enough = int(task.unlabelled.count_nonzero()) >= LEAST_SHARE * task.counted_rows
    return enough and choice.settings.shrinkage is not None and task.counted_rows <= MOST_ROWS


def blend_with_guesses(task: Task, choice: Choice, planes: Planes, seed: int) -> Blend:
    """Improve ``planes``, which the ``choice`` gave for the mapped, labelled rows."""
    features, models, rows = choice.feature_map, choice.table.models, _sample(task)
    sample = task.select(rows)
    mapped, unscaled = features.apply(sample), features.unscaled_rows(sample)
    shrinkage = choice.settings.shrinkage or SHRINKAGE
    guesser = _Guesser(mapped, few_rows.SHRINKAGE if shrinkage == "robust" else shrinkage, seed)

    own, guessed = [], []
    for weight, bias, train in zip(*models[:2], choice.split.train[:, rows], strict=True):
        fold = _with_unit_lead(unscaled, (weight, bias))[0]
        found = features.unscaled(*guesser.planes(train, unscaled.scores(*fold)))
        own.append(fold)
        guessed.append(_with_unit_lead(unscaled, found)[0])
    both = _stacked(own), _stacked(guessed)
    blends = [FoldModels(*_mix(*both, trust), models.test[:, rows]) for trust in TRUSTS]
    scores = [each.out_of_fold(unscaled) for each in blends]
    best = _boldest(sample, scores)

    unit, lead = _with_unit_lead(mapped, planes)
    found = guesser.planes(torch.ones_like(rows), mapped.scores(*unit))
    mixed = _mix(unit, _with_unit_lead(mapped, found)[0], TRUSTS[best])
    folds = FoldModels(*_times(blends[best][:2], lead), models.test)
    settings = choice.settings._replace(temperature=calibrate(sample, scores[best]) / lead)
    choice = choice._replace(settings=settings, table=choice.table._replace(models=folds))
    return Blend(_times(mixed, lead), choice, TRUSTS[best])


class _Guesser:
    """Guesses the labels of a task's rows from some of them. The graph is built once."""

    def __init__(self, task: Task, shrinkage: float, seed: int) -> None:
        self.task, self.coding = task, LabelCoding.of(task, "joint" if task.classes > 2 else "ovr")
        # It counts every row. The unlabelled ones take any class that is present.
        labels = task.labels.where(task.sample_weight > 0, task.labels.amax())
        self.every = replace(task, labels=labels, sample_weight=torch.ones_like(task.sample_weight))
        # Wide rows get a diagonal covariance, which is no better known for having more rows.
        self.shrinkage = shrinkage if self.every.basis.rotation is None else SHRINKAGE
        self.points = principal_coordinates(task.X, self.every.row_weights, seed).cpu()
        self.graph = _graph(self.points, seed)

    def planes(self, train: Tensor, scores: Tensor) -> Planes:
        """The discriminant of the guesses from the labels that ``train (m,)`` counts.

        ``scores (m, outputs)`` are by a model of those labels, with a mean lead of 1.
        """
        task, coding, every = self.task, self.coding, self.every
        train = train.to(task.sample_weight)
        totals = sum_by_class(coding.labels, train * task.weights, coding.classes)
        logits = task.logits(scores)[0].T.cpu().float()[:, task.present[0]]
        given = F.one_hot(coding.labels[0].cpu(), coding.classes)
        given = given * (train * task.sample_weight[0] / task.unit_weight).cpu().float()[:, None]
        weights, labels = (part.to(task.X.device) for part in self._targets(given, logits).max(1))
        rows = labels[None], weights[None].to(totals)
        discriminant = Discriminant(every.basis, every.row_weights, *rows, totals, coding.binary)
        weight, bias = replace(coding, task=every).planes(discriminant.planes([self.shrinkage])[0])
        return weight[0], bias[0]

    def _targets(self, given: Tensor, logits: Tensor) -> Tensor:
        """``(m, K)``: each row's weight in its class, from the ``given`` ones in that form."""
        known, counts = given.sum(1, keepdim=True) > 0, given.sum(0)
        seeds = mass = given / counts.clamp(min=1e-9)
        for _ in range(STEPS):
            mass = torch.addmm(seeds, self.graph, mass, beta=1 - ALPHA, alpha=ALPHA)
        reach = mass.sum(1, keepdim=True)
        reach = (reach / reach.quantile(FAR_SHARE).clamp(min=1e-30)).clamp(max=1) * ~known
        shares = F.normalize(mass / mass.sum(0).clamp(min=1e-9) * counts, p=1, eps=1e-30)
        beliefs = torch.lerp(logits.softmax(1), shares, SPREAD_SHARE)

        def targets() -> Tensor:
            best = beliefs.topk(2)
            guessed = torch.zeros_like(given)
            guessed.scatter_(1, best.indices[:, :1], -best.values.diff() * reach)
            factors = LABELLED_SHARE * guessed.sum(0) / counts.clamp(min=1e-9)
            return guessed + given * factors.clamp(min=1)

        certain = F.normalize(given, p=1)
        for _ in range(TURNS):
            found = self._posterior(targets(), counts)
            for _ in range(SMOOTHINGS):
                smoothed = torch.addmm(found, self.graph, certain.where(known, found), beta=0.25)
                found = F.normalize(smoothed, p=1)
            beliefs = (beliefs + found) / 2
        return targets()

    def _posterior(self, targets: Tensor, priors: Tensor) -> Tensor:
        """``(m, K)``, by these targets' discriminant in the principal coordinates, softened."""
        points, masses = self.points, targets.sum(0)[:, None]
        means, mass = targets.T @ points / masses.clamp(min=1e-9), masses.sum()
        total = (points.T * targets.sum(1)) @ points / mass
        moments = total[None], means[None], masses[None] / mass
        theta = discriminant_planes(*moments, [SHRINKAGE], 1 / points.shape[1])[0, 0]
        scores = F.linear(points, theta[:, :-1], theta[:, -1] + priors.log().clamp(min=ABSENT))
        return (scores / _mean_lead(scores)).softmax(1)


def _sample(task: Task) -> Tensor:
    """The indices of the labelled rows, and of unlabelled ones spread evenly through the data."""
    assert task.unlabelled is not None
    unlabelled, used = task.unlabelled.cpu().nonzero()[:, 0], task.row_weights.cpu() > 0
    count = max(MOST_ROWS, MOST_OF_CLASS * task.classes)
    used[unlabelled[spread(len(unlabelled), count, used.device)]] = True
    return used.nonzero()[:, 0]


def _graph(points: Tensor, seed: int) -> Tensor:
    """The symmetric, normalised adjacency matrix of each row's nearest neighbours, as CSR."""
    m = len(points)
    cosines, others = nearest_neighbours(F.normalize(points), NEIGHBOURS, seed=seed)
    own, others = torch.arange(m, device="cpu").repeat_interleave(NEIGHBOURS), others.flatten()
    pairs, places = torch.cat([own * m + others, others * m + own]).unique(return_inverse=True)
    weights = places.bincount(cosines.clamp(min=0).flatten().pow(3).repeat(2)).float()
    rows, columns = pairs // m, pairs % m
    scale = rows.bincount(weights, m).clamp(min=1e-9).rsqrt().float()
    starts = F.pad(rows.bincount(minlength=m).cumsum(0), (1, 0))
    return csr(starts.int(), columns.int(), weights * scale[rows] * scale[columns], m)


def _boldest(task: Task, scores: list[Tensor]) -> int:
    """The first of the held-out ``scores (m, outputs)`` that is not clearly behind the best."""
    weights = task.weights[0] * scores[0][:, 0].isfinite()
    named = torch.stack([task.logits(each)[0].nan_to_num(0).argmax(0) for each in scores])
    hits = (named == task.labels) * weights
    deficits = hits[hits.sum(1).argmax()] - hits
    within = deficits.sum(1) <= ERRORS * deficits.square().sum(1).sqrt()
    return int(within.int().argmax())


def _mean_lead(logits: Tensor) -> float:
    """How far a row's best class leads the next, on average; 1 if that has no meaning."""
    lead = float(-logits.topk(2).values.diff().mean())
    return lead if 0 < lead < -ABSENT / 2 else 1.0


def _with_unit_lead(task: Task, planes: Planes) -> tuple[Planes, float]:
    """The planes scaled to a mean lead of 1 on the task's rows, and their lead before."""
    planes = planes[0].to(task.sample_weight), planes[1].to(task.sample_weight)
    lead = _mean_lead(task.logits(task.scores(*planes))[0].T)
    return _times(planes, 1 / lead), lead


def _times(planes: Planes, factor: float) -> Planes:
    """A class without rows keeps the bias with which it never wins."""
    weight, bias = planes
    return factor * weight, (factor * bias).where(bias.abs() != -ABSENT, bias)


def _stacked(folds: list[Planes]) -> Planes:
    return torch.stack([fold[0] for fold in folds]), torch.stack([fold[1] for fold in folds])


def _mix(own: Planes, guessed: Planes, trust: float) -> Planes:
    bias = own[1].lerp(guessed[1].nan_to_num(0), trust).where(own[1].abs() != -ABSENT, own[1])
    return own[0].lerp(guessed[0].nan_to_num(0), trust), bias
