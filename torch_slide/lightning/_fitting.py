"""How ``SlideClassifier`` solves for its head: as given or by the search, straight or curved."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_slide._core.progress import progress_bar
from torch_slide._core.validation import require
from torch_slide.head import SlideADMMLinear
from torch_slide.kernel import KernelFeatures
from torch_slide.selection.fitting import tune
from torch_slide.selection.plan import Plan
from torch_slide.selection.task import Settings, Task
from torch_slide.solver.matrix.shards import Shards

LEAD = 0.01  # the share of the rows by which a joint solve must beat one-vs-rest to replace it


def plan_of(options: Mapping[str, Any]) -> Plan | None:
    """The search that the classifier's arguments ask for, if any."""
    if options["cv"] is None and not options.get("tune"):
        return None
    return Plan(
        options["Cs"],
        options["vs"],
        None if options["start"] == "auto" else [options["start"]],
        options.get("multi_class"),
        Settings(eps=options["eps"]),
        cv=options["cv"],
        kernel=options.get("kernel", "linear"),
        gamma=options.get("gamma"),
    )


def is_plain(plan: Plan) -> bool:
    """Whether ``head.tune`` runs this search."""
    no_grid = plan.Cs is None and plan.vs is None and plan.starts is None
    return no_grid and plan.kernel == "linear" and not plan.exact


def lifted(features: Tensor, lift: KernelFeatures | None, width: int) -> Tensor:
    """The head's input. Its width is fixed before a search may choose the columns themselves."""
    if lift is None:
        return features
    features = lift(features) if lift.fitted else features
    return torch.nn.functional.pad(features, (0, width - features.shape[-1]))


def fit_better(
    head: SlideADMMLinear, features: Tensor, labels: Tensor, weights: Tensor | None, group: Any
) -> None:
    """One-vs-rest, unless the joint problem fits better, as when a class lies between others."""
    layer = head.out_features, head.class_weight, True
    task = Task.pose(features, labels, weights, *layer, Shards.of(group, features), tags=False)
    right, trial = {}, copy.deepcopy(head)
    for way in "joint", "ovr":
        trial.multi_class, trial.warn = way, False
        scores = trial.fit(features, labels, weights, process_group=group)(features.to(head.weight))
        right[way] = task.totals(task.weights * (scores.argmax(1) == task.labels)).sum()
    leads = right["joint"] > right["ovr"] + LEAD * task.totals(task.weights).sum()
    head.multi_class = "joint" if leads else "ovr"
    head.fit(features, labels, weights, process_group=group)


def search_into(
    head: SlideADMMLinear,
    lift: KernelFeatures | None,
    rows: tuple[Tensor, Tensor, Tensor | None],
    plan: Plan,
    verbose: bool,
) -> None:
    """Search on ``rows``, the features, labels and weights, and store the model that is found."""
    task = Task.pose(*rows, head.out_features, head.class_weight, True, Shards(), tags=False)
    message = f"no training row has the class {task.classes - 1}: check num_classes"
    require(task.present[0, -1], message)
    with progress_bar("Tuning", verbose) as report:
        result = tune(task, replace(plan, report=report))
    tuning, dtype = None if plan.exact else result.tuning(), head.weight.dtype
    planes = [part.to(dtype) for part in (result.unscaled() if plan.exact else result.calibrated())]
    finite = all(values.isfinite().all() for values in planes)
    require(finite, f"the solution overflows {dtype}; scale the features to [-1, 1]")
    for parameter, values in zip((head.weight, head.bias), planes, strict=True):
        _fill(parameter, values)
    head.solution, head.tuning = result.solution, tuning
    for name, value in (result.params | ({"temperature": 1.0} if plan.exact else {})).items():
        setattr(head, name, value)
    if lift is not None:
        kernel = result.feature_map.kernel
        lift.fitted = kernel is not None
        for name, buffer in kernel.named_buffers() if kernel else ():
            _fill(lift.get_buffer(name), buffer)


def _fill(tensor: Tensor, values: Tensor) -> None:
    """Write ``values`` into the corner of ``tensor``, and zeros elsewhere."""
    tensor.zero_()[tuple(map(slice, values.shape))] = values.to(tensor.dtype).to(tensor.device)
