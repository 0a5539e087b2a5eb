"""The search on the given labels, which gives each row the scores of a model that did not see it.

No model of this search is shipped, and its scores are only one of several experts. So it tries one
value of v. On wide rows it tries two values of C in place of a path, and on their principal
coordinates where those hold most of the variance. The neighbours need these coordinates anyway.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide.audit.checks import Answers
from torch_slide.audit.evidence import Evidence, rare_classes
from torch_slide.audit.experts import SHRINKAGE, Geometry
from torch_slide.audit.posterior import Logits, one_hot
from torch_slide.selection.choice import Choice, FoldModels
from torch_slide.selection.fitting import tune
from torch_slide.selection.folds import Split, whole_seed
from torch_slide.selection.neighbours import WIDTH, Components, principal_components, row_sums
from torch_slide.selection.path import COSTS
from torch_slide.selection.plan import SMOOTHING, Plan
from torch_slide.selection.search import WIDE_SPARSE, search
from torch_slide.selection.task import Task
from torch_slide.solver.matrix.blocks import BLOCK, Matrix

# C times the rows' variance: the discriminant itself, and a model that the Slide loss has moved.
_COSTS = COSTS[0], 0.25
# Other values rank the rows alike.
V = 1.5
# Each fold's model then learns from more rows, and one plane costs little.
_FOLDS_OF_ONE_PLANE = 5
# The coordinates stand for the rows if they hold this share of the variance, and if there are this
# many for each output.
_MOST_VARIANCE, _PER_OUTPUT = 0.6, 1.5


@dataclass(frozen=True, eq=False)
class FirstSearch:
    """What is searched, and how."""

    task: Task
    plan: Plan
    # The principal coordinates; or word counts as they are, whose neighbours would add nothing.
    points: Matrix
    # The rows and their components, if the task has the coordinates in their place.
    projected: tuple[Task, Components] | None = None

    @classmethod
    def of(cls, task: Task, plan: Plan) -> "FirstSearch":
        """A ``plan`` with values of C, or with an exact grid, is followed as it is."""
        plan = replace(plan.checked(), settings=plan.settings._replace(warn=False))
        linear, width, found = plan.kernel == "linear", task.X.shape[1], None
        scaled = task.scaled_by(task.scaler(plan.scaling(task) if linear else "auto", plan.units))
        if task.X.layout == torch.strided or width <= WIDE_SPARSE:
            found = principal_components(scaled.X, _weights(task), whole_seed(plan.seed))
        points = scaled.X if found is None else found.coordinates
        if plan.exact or plan.Cs is not None:
            return cls(task, plan, points)
        settings = plan.settings._replace(smoothing=SMOOTHING)
        plan = replace(plan, vs=plan.vs or [V], settings=settings)
        if plan.kernel == "curve":
            # A curve's discriminant ranks the rows as well as its SVM does, unless a class is rare.
            is_even = not rare_classes(task.totals(task.sample_weight.sign())).any()
            plan = replace(plan, costs=_COSTS, curve_costs=_COSTS[:1] if is_even else _COSTS)
        if not linear:
            return cls(task, plan, points)
        scaled, plan = replace(scaled, bias=True), replace(plan, scale=False)
        if width <= WIDTH:  # tables need the whole path, and it is quick on them
            return cls(scaled, plan, points)
        cv = _FOLDS_OF_ONE_PLANE if plan.cv is None and task.outputs == 1 else plan.cv
        plan = replace(plan, costs=_COSTS, cv=cv, settings=settings._replace(shrinkage=SHRINKAGE))
        if found is None or found.share < _MOST_VARIANCE or task.outputs * _PER_OUTPUT > WIDTH:
            return cls(scaled, plan, points)
        coordinates = replace(scaled, X=found.coordinates.to(task.sample_weight))
        return cls(coordinates, plan, points, (scaled, found))

    def search(self, answers: Answers) -> Choice:
        """Unlabelled rows that have an answer teach as labelled ones."""
        return fold_models(answers.filled_into(self.task), self.plan)

    def geometry(self, choice: Choice) -> Geometry:
        """With the search's groups and repeated rows."""
        weights = _weights(self.task)
        return Geometry(self.points, weights, choice.split.groups, whole_seed(self.plan.seed))

    def evidence(self, choice: Choice, others: Sequence[Logits] = ()) -> list[Evidence]:
        """Of the one label, or of each tag. ``others`` are another model's logits for the same."""
        task, geometry = self.task, self.geometry(choice)
        dense, heads = self.points.layout == torch.strided, held_out_logits(task, choice)
        if self.projected is not None and task.outputs == 1:
            logits = heads[0](geometry.rows) + _minor_logits(*self.projected, choice.split)
            heads = [logits.__getitem__]
        parts = zip_longest(_given(task), heads, others)
        return [Evidence(geometry, y, task.classes, head, other, dense) for y, head, other in parts]


def evidence_of_model(task: Task, logits: Sequence[Logits], plan: Plan) -> list[Evidence]:
    """Without a search: a finished model's ``logits`` judge the labels, and stand for features."""
    rows = torch.arange(task.X.shape[0], device=task.X.device)
    groups = rows if plan.groups is None else plan.groups
    geometry = Geometry(task.X, _weights(task), groups, plan.seed)
    return [
        Evidence(geometry, given, task.classes, head, with_neighbours=False)
        for given, head in zip(_given(task), logits, strict=True)
    ]


def fold_models(task: Task, plan: Plan) -> Choice:
    """The search's choice. Its folds have learned from unlabelled rows too, as in ``tune``."""
    choice = None if task.unlabelled is None else tune(task, plan).choice
    return choice or search(task, plan)


def held_out_logits(task: Task, choice: Choice) -> list[Logits]:
    """For the one label, or each tag: the logits by the fold models that did not see the rows."""
    mapped, models = choice.feature_map.unscaled_rows(task), choice.table.models

    def logits(rows: Tensor | None) -> Tensor:
        scores = models.out_of_fold(mapped, rows).nan_to_num_(0) * choice.settings.temperature
        return task.logits(scores).mT.float()

    # Tags are asked for one at a time, and their targets have this size anyway.
    if task.X.shape[0] * task.outputs <= BLOCK or not task.by_class:
        return [each.__getitem__ for each in logits(None).contiguous()]

    def of_rows(rows: Tensor) -> Tensor:
        distinct, places = rows.unique(return_inverse=True)  # a sample may repeat heavy rows
        return logits(distinct)[0, places]

    return [of_rows]


def _minor_logits(task: Task, components: Components, split: Split) -> Tensor:
    """``(m, 2)``: what the axes beyond the ``components`` add to the logits of two classes.

    Those axes spread about alike, so their discriminant is the gap between the class means. It is
    shrunk by the share of it that is sampling noise, after James and Stein.
    """
    _, variance, share, axes, centre, _ = components
    members = one_hot(task.labels[0], 2).T * task.weights
    shares = F.normalize(split.train.to(members)[:, None] * members, 1, dim=2)  # (folds, 2, m)
    means = row_sums(task.X, shares.flatten(0, 1)).unflatten(0, (-1, 2))
    means -= shares.sum(2, True) * centre
    means -= means @ axes @ axes.T
    gap, noise = means.diff(dim=1), variance * max(0, 1 - share) * shares.square().sum((1, 2), True)
    weight = gap * (1 - noise / gap.square().sum(2, True)).clamp(0, 1) * len(centre) / variance
    models = FoldModels(weight, -(weight * (means.mean(1, True) + centre)).sum(2), split.test)
    return task.logits(models.out_of_fold(task).nan_to_num_(0))[0].T.float()


def _given(task: Task) -> Tensor:
    return task.labels.masked_fill(task.sample_weight == 0, -1)


def _weights(task: Task) -> Tensor:
    weights = task.row_weights if task.unlabelled is None else task.row_weights + task.unlabelled
    return (weights / weights[weights > 0].mean()).float()
