"""The search on the given labels, which gives each row the scores of a model that did not see it.

No model of this search is shipped, and its scores are only one of several experts. So on wide rows
it tries two points in place of a path, and on their principal coordinates where those hold most of
the variance. The neighbours and the discriminants need these coordinates anyway.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

from torch import Tensor

from torch_slide.audit.checks import Answers
from torch_slide.audit.evidence import Evidence
from torch_slide.audit.experts import SHRINKAGE, Geometry
from torch_slide.audit.posterior import Logits
from torch_slide.selection.choice import Choice
from torch_slide.selection.fitting import tune
from torch_slide.selection.folds import whole_seed
from torch_slide.selection.neighbours import WIDTH, principal_components
from torch_slide.selection.path import COSTS
from torch_slide.selection.plan import SMOOTHING, Plan
from torch_slide.selection.search import search
from torch_slide.selection.task import Task
from torch_slide.solver.matrix.blocks import BLOCK

# C times the rows' variance: the discriminant itself, and a model that the Slide loss has moved.
_COSTS = COSTS[0], 0.25
# Other values rank the rows alike.
_V = 1.5
# The coordinates stand for the rows if they hold this share of the variance, and if there are this
# many for each output.
_MOST_VARIANCE, _PER_OUTPUT = 0.6, 1.5


@dataclass(frozen=True, eq=False)
class FirstSearch:
    """What is searched, and how."""

    task: Task
    plan: Plan
    coordinates: Tensor  # (m, r): the rows' principal ones

    @classmethod
    def of(cls, task: Task, plan: Plan) -> "FirstSearch":
        """A ``plan`` with a kernel, with values of C or with an exact grid is followed as it is."""
        plan = replace(plan.checked(), settings=plan.settings._replace(warn=False))
        linear = plan.kernel == "linear"
        scaled = task.scaled_by(task.scaler(plan.scaling(task) if linear else "auto", plan.units))
        found = principal_components(scaled.X, _weights(task), whole_seed(plan.seed))
        if not linear or plan.exact or plan.Cs is not None:
            return cls(task, plan, found.coordinates)
        plan = replace(
            plan, vs=plan.vs or [_V], settings=plan.settings._replace(smoothing=SMOOTHING)
        )
        if task.X.shape[1] <= WIDTH:  # tables need the whole path, and it is quick on them
            return cls(replace(scaled, bias=True), replace(plan, scale=False), found.coordinates)
        unit = found.variance or 1.0
        if task.outputs * _PER_OUTPUT <= WIDTH and found.share >= _MOST_VARIANCE:
            scaled, unit = replace(task, X=found.coordinates.to(task.sample_weight)), 1.0
        unit *= task.unit_weight / (2 if task.classes == 2 else 1)
        Cs, settings = [cost / unit for cost in _COSTS], plan.settings._replace(shrinkage=SHRINKAGE)
        plan = replace(plan, Cs=Cs, settings=settings, scale=False)
        return cls(replace(scaled, bias=True), plan, found.coordinates)

    def search(self, answers: Answers) -> Choice:
        """Unlabelled rows that have an answer teach as labelled ones."""
        return fold_models(answers.filled_into(self.task), self.plan)

    def geometry(self, choice: Choice) -> Geometry:
        """With the search's groups and repeated rows."""
        task, seed = self.task, whole_seed(self.plan.seed)
        weights, labelled = _weights(task), task.row_weights > 0
        return Geometry.of(self.coordinates, weights, labelled, choice.split.groups, seed)

    def evidence(self, choice: Choice, others: Sequence[Logits] = ()) -> list[Evidence]:
        """Of the one label, or of each tag. ``others`` are another model's logits for the same."""
        task, geometry = self.task, self.geometry(choice)
        given = task.labels.masked_fill(task.sample_weight == 0, -1)
        heads = held_out_logits(task, choice)
        parts = zip_longest(given, heads, others)
        return [Evidence.of(geometry, g, task.classes, head, other) for g, head, other in parts]


def fold_models(task: Task, plan: Plan) -> Choice:
    """The search's choice. Its folds have learned from unlabelled rows too, as in ``tune``."""
    choice = None if task.unlabelled is None else tune(task, plan).choice
    return choice or search(task, plan)


def _weights(task: Task) -> Tensor:
    return task.row_weights if task.unlabelled is None else task.row_weights + task.unlabelled


def held_out_logits(task: Task, choice: Choice) -> list[Logits]:
    """For the one label, or each tag: the logits by the fold models that did not see the rows."""
    mapped, models = choice.feature_map.unscaled_rows(task), choice.table.models

    def logits(rows: Tensor | None) -> Tensor:
        scores = models.out_of_fold(mapped, rows).nan_to_num_(0) * choice.settings.temperature
        return task.logits(scores).mT.float()

    # Tags are asked for one at a time, and their targets have this size anyway.
    if task.X.shape[0] * task.outputs <= BLOCK or not task.by_class:
        return [each.__getitem__ for each in logits(None).contiguous()]
    return [lambda rows: logits(rows)[0]]
