"""Semi-supervised learning: rows without a label improve the model as far as held-out labels agree.

The labels are spread over the graph of nearest neighbours, and then refined by turns of a linear
discriminant and of smoothing over the graph. A discriminant of all the guessed labels is blended
with the model of the labelled rows. Each fold does the same without its held-out labels, which
then choose the blend and calibrate it.

Nothing assumes that the classes are equally frequent among the unlabelled rows. A row that the
labels hardly reach through the graph counts for little, since it may belong to no known class.

The P models, of the folds and of all labels, are one batch: tensors over rows are ``(m, P, K)``.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide._core.classes import ABSENT
from torch_slide.selection.calibration import calibrate, first_not_behind
from torch_slide.selection.choice import Choice, FoldModels
from torch_slide.selection.neighbours import nearest_neighbours, principal_components, row_sums
from torch_slide.selection.task import Planes, Task, times
from torch_slide.solver.matrix.blocks import slices, spread
from torch_slide.solver.matrix.features import csr
from torch_slide.solver.smoothed.discriminant import discriminant_planes

# Unlabelled rows are used if they are this share of the labelled ones or more. Past so many in
# all, or for each class, more of them hardly move a linear model, and a sample will do.
LEAST_SHARE, MOST_ROWS, MOST_OF_CLASS = 0.25, 20_000, 30
NEIGHBOURS = 10
# Label spreading: its steps, the share of each that comes from the neighbours, and its share of
# the first guess. The labelled rows' own model gives the rest.
STEPS, ALPHA, SPREAD_SHARE = 12, 0.9, 0.4
# The turns of the discriminant, the steps of smoothing after each, and its shrinkage.
TURNS, SMOOTHINGS, SHRINKAGE = 3, 3, 0.15
# The rows that the labels reach least, up to this quantile, count in proportion to that.
FAR_SHARE = 1 / 3
# A class's labelled rows weigh at least this share of its guessed ones.
LABELLED_SHARE = 0.2
# The guesses' share of the blend: the first that is not clearly behind on the held-out labels.
# A larger one gains no more on average, and loses more where the guesses are poor.
TRUSTS = 0.6, 0.3, 0.0
# A model's mean lead is read from about this many rows.
LEAD_ROWS = 500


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
    sample = features.apply(task.select(rows))
    folds = features.scaled(models.weight, models.bias)
    weight, bias = (torch.cat([a.to(b), b[None]]) for a, b in zip(folds, planes, strict=True))
    train = F.pad(choice.split.train[:, rows], (0, 0, 0, 1), value=1)
    guesser = _Guesser(sample, seed)
    parts = [
        guesser.planes(train[some], (weight[some], bias[some]))
        for some in slices(len(train), len(rows) * task.classes)
    ]
    found = torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])
    # All models get the mean lead of the one that was solved on all labelled rows.
    some = sample.select(guesser.some)
    leads = [_mean_lead(_logits(some, each)).to(weight) for each in ((weight, bias), found)]
    own = times((weight, bias), leads[0][-1] / leads[0][:, None])
    guessed = times(found, leads[0][-1] / leads[1][:, None])

    known = sample.row_weights.cpu().nonzero()[:, 0]
    labelled, test = sample.select(known), models.test[:, rows[known]]
    blends = [_mix(own, guessed, trust) for trust in TRUSTS]
    scores = [FoldModels(w[:-1], b[:-1], test).out_of_fold(labelled) for w, b in blends]
    best = first_not_behind(labelled, scores)
    weight, bias = blends[best]
    models = FoldModels(weight[:-1], bias[:-1], models.test).unscaled(features)
    settings = choice.settings._replace(temperature=calibrate(labelled, scores[best]))
    choice = choice._replace(settings=settings, table=choice.table._replace(models=models))
    return Blend((weight[-1], bias[-1]), choice, TRUSTS[best])


class _Guesser:
    """Guesses the labels of a task's rows from some of them. The graph is built once."""

    def __init__(self, task: Task, seed: int) -> None:
        self.task, m = task, task.X.shape[0]
        self.components = principal_components(task.X, torch.ones_like(task.row_weights), seed)
        self.points = self.components.coordinates.cpu()
        self.graph = _graph(self.points, seed)
        self.some = spread(m, LEAD_ROWS, self.points.device)

    def planes(self, train: Tensor, own: Planes) -> Planes:
        """The discriminants of the guesses from the labels that ``train (P, m)`` counts.

        The first guesses are those of the ``own`` models of those labels.
        """
        task = self.task
        members = F.one_hot(task.labels[0].cpu(), task.classes).float()
        counts = train * (task.sample_weight / task.unit_weight).cpu().float()
        targets = self._targets(counts.T[..., None] * members[:, None], _logits(task, own))
        priors = (train * task.weights.cpu().float()) @ members
        weight, bias = self._in_all_columns(targets, self._discriminant(targets, priors))
        if task.classes > 2:
            return weight, bias
        # Two classes have one plane, or that and its mirror image.
        signs = weight.new_tensor([-1, 1][-task.outputs :])
        return signs[:, None] * weight.diff(dim=1), signs * bias.diff()

    def _targets(self, given: Tensor, logits: Tensor) -> Tensor:
        """Each row's weight in its class, from the ``given`` ones in that form."""
        guessable, counts = given.sum(2, keepdim=True) == 0, given.sum(0)
        seeds = mass = given / counts.clamp(min=1e-9)
        for _ in range(STEPS):
            mass = self._smoothed(seeds, mass, (1 - ALPHA) / ALPHA, ALPHA)
        reach = mass.sum(2, keepdim=True)
        reach = (reach / reach.quantile(FAR_SHARE, 0).clamp(min=1e-30)).clamp(max=1) * guessable
        shares = _shares(mass * (counts / mass.sum(0).clamp(min=1e-9)))
        beliefs = self._softened(logits).lerp_(shares, SPREAD_SHARE)

        def targets() -> Tensor:
            leads, best = _leads(beliefs)
            guessed = torch.zeros_like(given).scatter_(2, best, leads * reach)
            factors = LABELLED_SHARE * guessed.sum(0) / counts.clamp(min=1e-9)
            return guessed.addcmul_(given, factors.clamp(min=1))

        certain, is_open = _shares(given), guessable.float()
        for _ in range(TURNS):
            theta = self._discriminant(targets(), counts).flatten(0, 1)
            found = self._softened(F.linear(self.points, theta[:, :-1], theta[:, -1]).view_as(mass))
            for _ in range(SMOOTHINGS):
                found = _shares(self._smoothed(found, certain.addcmul(found, is_open), 0.25))
            beliefs.lerp_(found, 0.5)
        return targets()

    def _smoothed(self, own: Tensor, others: Tensor, kept: float, factor: float = 1) -> Tensor:
        """``factor * (kept * own + graph @ others)``."""
        parts = own.flatten(1), self.graph, others.flatten(1)
        return torch.addmm(*parts, beta=factor * kept, alpha=factor).view_as(own)

    def _softened(self, logits: Tensor) -> Tensor:
        """The probabilities, once each model has a mean lead of 1."""
        logits = logits / _mean_lead(logits[self.some])[:, None]
        # The floor keeps out subnormal numbers, which are slow.
        return _shares(logits.sub_(logits.amax(2, keepdim=True)).clamp_(min=-40).exp_())

    def _discriminant(self, targets: Tensor, priors: Tensor) -> Tensor:
        """``(P, K, r + 1)``, in the principal coordinates. The bias comes last."""
        points, masses = self.points, targets.sum(0)[..., None]
        means = (targets.flatten(1).T @ points).view(*priors.shape, -1) / masses.clamp(min=1e-9)
        weights = targets.sum(2).T / masses.sum(1)
        total = torch.stack([(points * each[:, None]).T @ points for each in weights])
        shares = masses / masses.sum(1, keepdim=True)
        theta = discriminant_planes(total, means, shares, [SHRINKAGE], 1 / points.shape[1])[0]
        theta[..., -1] += priors.log().clamp(min=ABSENT)
        return theta

    def _in_all_columns(self, targets: Tensor, theta: Tensor) -> Planes:
        """For the rows as given. Off the principal axes, every direction has the same variance."""
        X, found = self.task.X, self.components
        (n, r), theta = found.axes.shape, theta.to(found.axes)
        weight, bias = theta[..., :-1] @ found.axes.T, theta[..., -1]
        if n > r:
            shares = F.normalize(targets.flatten(1).T, p=1).to(theta)
            means = (row_sums(X, shares) - found.mean).view_as(weight) / found.spread
            means -= means @ found.axes @ found.axes.T
            variance = (1 - SHRINKAGE) * (1 / found.share - 1) / (n - r) + SHRINKAGE / r
            weight, bias = weight + means / variance, bias - means.square().sum(2) / (2 * variance)
        weight = weight / found.spread
        return weight, bias - weight @ found.mean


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


def _logits(task: Task, planes: Planes) -> Tensor:
    """``(m, P, K)``, on the CPU. One plane scores the second class against 0."""
    scores = task.scores(planes[0].flatten(0, 1), planes[1].flatten()).cpu().float()
    return F.pad(scores.view(-1, *planes[1].shape), (task.classes - task.outputs, 0))


def _leads(values: Tensor) -> tuple[Tensor, Tensor]:
    """``(m, P, 1)`` twice: how far the best class leads the next, and which it is."""
    top, best = values.max(2, keepdim=True)
    return top - values.scatter(2, best, -torch.inf).amax(2, keepdim=True), best


def _mean_lead(logits: Tensor) -> Tensor:
    """``(P,)``: the mean of the :func:`_leads`; 1 where that has no meaning."""
    lead = _leads(logits)[0].mean((0, 2))
    return lead.where((lead > 0) & (lead < -ABSENT / 2), 1)


def _shares(amounts: Tensor) -> Tensor:
    return amounts / amounts.sum(2, keepdim=True).clamp_(min=1e-30)


def _mix(own: Planes, guessed: Planes, trust: float) -> Planes:
    """A class without rows keeps its own plane, with which it never wins."""
    shares = trust * (own[1].abs() != -ABSENT).to(own[1])
    weight, bias = (part.nan_to_num(0) for part in guessed)
    return own[0].lerp(weight, shares[..., None]), own[1].lerp(bias, shares)
