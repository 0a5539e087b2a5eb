"""A task and its settings, posed as the solver's problem and solved on all rows."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torch_slide._core.classes import ABSENT, sum_by_class
from torch_slide._core.progress import Report, silent
from torch_slide._core.validation import check_positive, require, resolve_eps
from torch_slide.selection import few_rows
from torch_slide.selection.task import Settings, Shrinkage, Task
from torch_slide.solver import Solution
from torch_slide.solver.api import solve_inputs
from torch_slide.solver.driver import complain
from torch_slide.solver.inputs import Callback, gather
from torch_slide.solver.matrix.blocks import Parts, read, require_memory
from torch_slide.solver.matrix.precision import full_products, no_autocast
from torch_slide.solver.smoothed.discriminant import Discriminant
from torch_slide.solver.smoothed.method import solve_all
from torch_slide.solver.smoothed.problem import SmoothedProblem

# The arrays that a solve holds at once: of rows times classes without smoothing, and else of
# classes times columns.
EXACT_ARRAYS, SMOOTHED_ARRAYS = 9, 20


def solve_task(
    task: Task, settings: Settings, report: Report = silent, callback: Callback | None = None
) -> Solution:
    """Solve on all rows. A class without rows gets a bias with which it never wins."""
    settings.options(task.bias).check()
    if settings.smoothing:
        with no_autocast(task.X.device), full_products():
            return _solve_smoothed(task, settings, report, callback=callback)
    task = in_memory(task)
    if task.by_class and settings.multi_class == "joint":
        return _solve_joint(task, settings, callback)
    solution = solve_planes(task, settings, callback)
    solution = replace(solution, bias=_one_sided(task, solution.bias))
    # One binary problem is no batch.
    return solution if task.outputs > 1 else Solution(*(t[0] for t in vars(solution).values()))


def solve_anchored(task: Task, settings: Settings, anchor: Tensor) -> Solution:
    """The smoothed problem, drawn towards the theta ``anchor``, which is also its start."""
    settings.options(task.bias).check()
    return _solve_smoothed(task, settings, silent, anchor)


def in_memory(task: Task) -> Task:
    """The task with X as one tensor, as a solve without smoothing and a kernel need it."""
    (m, n), loaded = task.X.shape, isinstance(task.X, Parts)
    require_memory(
        m * (EXACT_ARRAYS * task.outputs + n * loaded),
        task.sample_weight,
        f"Solving for {m:,} rows and {task.outputs:,} outputs without smoothing",
        "Call tune with no grid and no kernel, or pass smoothing=0.5: both work block by block",
    )
    return replace(task, X=read(task.X)) if loaded else task


def solve_planes(task: Task, settings: Settings, callback: Callback | None = None) -> Solution:
    """A binary problem for each output, as one batch, with no smoothing. It is differentiable.

    A problem that lacks a side gives zeros.
    """
    X = task.X
    assert isinstance(X, Tensor)
    X = X[..., None, :, :] if X.dim() > 2 else X
    C, v, eps = (
        value.to(X.device) if isinstance(value, Tensor) else value
        for value in (settings.C, settings.v, settings.eps)
    )
    inputs = gather(X, task.targets, C, v, eps, task.weights, None)  # type: ignore[arg-type]
    return solve_inputs(inputs, settings.options(task.bias, smoothed=False), task.shards, callback)


@dataclass(frozen=True)
class LabelCoding:
    """A task's labels as the smoothed solver's problems, and their planes as the task's outputs.

    The joint coding is one problem over the classes that have rows. The binary one is a problem
    for each tag, or for each class against the rest; two classes make one, whatever the outputs.
    """

    task: Task
    binary: bool
    classes: int  # of each problem
    labels: Tensor  # (L, m), for L problems

    @classmethod
    def of(cls, task: Task, multi_class: str, folds: int = 1) -> "LabelCoding":
        require_memory(
            (SMOOTHED_ARRAYS + 4 * folds) * task.outputs * task.X.shape[1],
            task.sample_weight,
            f"Solving for {task.outputs:,} outputs and {task.X.shape[1]:,} features",
            "Use fewer features or classes",
        )
        if task.by_class and multi_class == "joint":
            labels, classes = task.without_absent()
            return cls(task, False, classes, labels)
        return cls(task, True, 2, task.targets.long() if task.classes > 2 else task.labels)

    def problem(self, settings: Settings, train: Tensor) -> SmoothedProblem:
        """The L problems of each fold, without an anchor. ``train (folds, m)`` counts the rows."""
        C, v = (float(_single(value)) for value in (settings.C, settings.v))
        check_positive("C", C)
        eps = float(resolve_eps(v, None if settings.eps is None else _single(settings.eps)))
        labels, weights = torch.broadcast_tensors(self.labels, train[:, None] * self.task.weights)
        labels = self.labels if len(self.labels) == 1 else labels.flatten(0, 1)
        rows = labels[:, None], weights.flatten(0, 1)[:, None]
        planes = 1 if self.binary else self.classes
        return SmoothedProblem(self.task.basis, planes, *rows, None, C, v, eps, settings.smoothing)

    def discriminant(self, train: Tensor) -> Discriminant:
        """Of the rows that ``train (m,)`` counts."""
        return Discriminant(self.task.basis, self.task.row_weights, *self._classes(train))

    def anchor(self, train: Tensor, shrinkage: Shrinkage) -> Tensor:
        """``(L, K, r + 1)``: the scaled discriminant that this ``shrinkage`` poses."""
        if shrinkage == "robust":
            return few_rows.RobustDiscriminant(self.task, *self._classes(train)).anchor()
        return self.discriminant(train).anchor(shrinkage)

    def _classes(self, train: Tensor) -> tuple[Tensor, Tensor, Tensor, bool]:
        """A discriminant's last arguments."""
        task = self.task
        weights = (train * task.weights).expand_as(self.labels)
        totals = task.shards.sum(sum_by_class(self.labels, weights, self.classes))
        return self.labels, (train * task.sample_weight).expand_as(self.labels), totals, self.binary

    def to_outputs(self, values: Tensor, fill: float = 0, mirror: int = -1) -> Tensor:
        """``(folds, outputs, ...)``, from values with an entry for each problem's planes."""
        if not self.binary:
            return self.task.with_absent(values, 1, fill)
        values = values.unflatten(0, (-1, len(self.labels)))
        if len(self.labels) == self.task.outputs:
            return values
        return torch.cat([values if mirror == 1 else -values, values], 1)

    def planes(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Each fold's weights ``(folds, outputs, n)`` and biases ``(folds, outputs)``."""
        weight, bias = self.task.basis.to_planes(theta[:, 0] if self.binary else theta)
        return self.to_outputs(weight), self.to_outputs(bias, ABSENT)

    def theta(self, weight: Tensor, bias: Tensor) -> Tensor:
        """``(L, K, r + 1)``: one model's :meth:`planes` in the solver's coordinates."""
        theta = self.task.basis.from_planes(weight[None], bias[None])[0]
        if self.binary:
            return theta[-len(self.labels) :, None]
        return theta[self.task.present[0].nonzero()[:, 0].to(theta.device)][None]


def _solve_smoothed(
    task: Task,
    settings: Settings,
    report: Report,
    start: Tensor | None = None,
    callback: Callback | None = None,
) -> Solution:
    coding, every = LabelCoding.of(task, settings.multi_class), torch.ones_like(task.row_weights)
    problem = replace(coding.problem(settings, every[None]), anchor=start)
    task.shards.require_same(*settings)
    if settings.shrinkage is not None:
        anchor = coding.anchor(every, settings.shrinkage)
        require(anchor.isfinite(), "the features' covariance is singular; raise shrinkage")
        problem = replace(problem, anchor=anchor)
    options = settings.options(task.bias)
    outputs, multipliers = solve_all(problem, options, start, callback, report)
    complain(outputs, options)

    def stored(values: Tensor) -> Tensor:
        """One for each output if there are several binary ones, else the problem's own."""
        many = coding.binary and task.outputs > 1
        return coding.to_outputs(values, mirror=1)[0] if many else values[0]

    weight, bias = coding.to_outputs(outputs.weight)[0], coding.to_outputs(outputs.bias)[0]
    planes = [part[0] if task.outputs == 1 else part for part in (weight, _one_sided(task, bias))]
    rest = (stored(getattr(outputs, field.name)) for field in fields(Solution)[2:])
    solution = Solution(*planes, *rest)

    def all_multipliers() -> Tensor:
        with no_autocast(task.X.device), full_products():
            values = stored(multipliers())
        return values if coding.binary else task.with_absent(values, 0, 0)

    return solution.defer(
        "multipliers", task.outputs * task.X.shape[0], all_multipliers, task.fingerprint
    )


def _solve_joint(task: Task, settings: Settings, callback: Callback | None) -> Solution:
    labels, _ = task.without_absent()
    eps = None if settings.eps is None else _single(settings.eps)
    C, v = _single(settings.C), _single(settings.v)
    inputs = gather(read(task.X), labels[0], C, v, eps, task.weights[0], None, joint=True)
    options = settings.options(task.bias)._replace(method="joint")
    solution = solve_inputs(inputs, options, task.shards, callback)
    return replace(
        solution,
        weight=task.with_absent(solution.weight, 0, 0),
        bias=task.with_absent(solution.bias, 0, ABSENT),
        multipliers=task.with_absent(solution.multipliers, 0, 0),
    )


def _one_sided(task: Task, bias: Tensor) -> Tensor:
    """``bias (outputs,)``, such that a plane with no row on one side always names the other."""
    present = task.present.to(bias.device)
    never = ~present[0] if task.by_class else ~present[:, 1]
    always = torch.zeros_like(never) if task.by_class else ~present[:, 0]
    return bias.masked_fill(always, -ABSENT).masked_fill(never, ABSENT)


def _single(value: float | Tensor) -> float | Tensor:
    if not isinstance(value, Tensor):
        return value
    first = value.detach().flatten()[0]
    require(
        value == first,
        "the joint and the smoothed problem take one C, one v and one eps; for one of each output, "
        "set multi_class='ovr', smoothing=0 and shrinkage=None",
    )
    return first
