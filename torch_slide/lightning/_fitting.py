"""How ``SlideClassifier`` solves for a head that was not trained by gradient."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from torch_slide._core.progress import progress_bar
from torch_slide.head import SlideADMMLinear
from torch_slide.kernel import KernelFeatures
from torch_slide.selection.fitting import Result, fit_or_tune, tune
from torch_slide.selection.plan import Given, Plan
from torch_slide.selection.task import Settings, Task

LEAD = 0.01  # the share of the rows by which a joint solve must beat one-vs-rest to replace it
Options = Mapping[str, Any]  # the classifier's arguments; a pickle of release 0.1 lacks some


def has_grid(options: Options) -> bool:
    return options["Cs"] is not None or options["vs"] is not None


def asks_for_search(options: Options) -> bool:
    """Whether a search was asked for in so many words, and so replaces a given C and v."""
    return bool(options.get("tune") or options["cv"] is not None or has_grid(options))


def fit_frozen(task: Task, head: SlideADMMLinear, options: Options, verbose: bool) -> Result:
    """The problem that is posed, or the search for one."""
    view = {"kernel": options.get("kernel", "linear"), "gamma": options.get("gamma")}
    searches = asks_for_search(options)
    with progress_bar("Tuning", verbose and (searches or head.C is None)) as report:
        if not searches:
            return fit_or_tune(task, Given.of(head)._replace(**view), report=report)
        starts = None if options["start"] == "auto" else [options["start"]]
        grid = options["Cs"], options["vs"], starts, options.get("multi_class")
        settings = Settings(eps=options["eps"], warn=head.warn)
        plan = Plan(*grid, settings, options["cv"], scale=head.scale, report=report, **view)
        result = tune(task, plan)
    if plan.exact:  # the paper's planes, with no calibration
        return replace(result, settings=result.settings._replace(temperature=1.0))
    return result


def fit_episodic(task: Task, head: SlideADMMLinear) -> Result:
    """One-vs-rest, unless the joint problem fits better, as for a class between two others.

    There is no search, since the backbone has seen every row that could be held out.
    """
    given = Given.of(head)._replace(C=1.0 if head.C is None else head.C)
    if given.multi_class is not None or task.classes == 2:
        return fit_or_tune(task, given)

    def right(way: str) -> Tensor:
        result = fit_or_tune(task, given._replace(multi_class=way, warn=False))
        operands: Any = task.X, *result.unscaled()
        scores = F.linear(*(part.to(head.weight) for part in operands))
        return task.totals(task.weights * (scores.argmax(1) == task.labels)).sum()

    leads = right("joint") > right("ovr") + LEAD * task.totals(task.weights).sum()
    return fit_or_tune(task, given._replace(multi_class="joint" if leads else "ovr"))


def store_kernel(lift: KernelFeatures, fitted: KernelFeatures | None) -> None:
    """Copy in place what may have fewer landmarks, so that a checkpoint being saved sees it."""
    lift.fitted = fitted is not None
    for name, values in fitted.named_buffers() if fitted else ():
        buffer = lift.get_buffer(name).zero_()
        buffer[tuple(map(slice, values.shape))] = values.to(buffer.dtype).to(buffer.device)
