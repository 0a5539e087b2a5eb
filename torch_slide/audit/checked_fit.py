"""Tune a model with checked rows: relabel the task, and assess the model of the new labels."""

from collections.abc import Iterable
from dataclasses import replace

import torch

from torch_slide._core.progress import between
from torch_slide.audit.checks import Checked, read_checks
from torch_slide.audit.learning import learn
from torch_slide.selection.fitting import Result, tune
from torch_slide.selection.plan import Plan
from torch_slide.selection.search import search
from torch_slide.selection.task import Task


@torch.no_grad()
def tune_with_checks(task: Task, plan: Plan, checked: Checked | None) -> Result:
    """``tune``, on the labels that a first search and the ``checked`` rows make likeliest."""
    task = task.on_able_device()
    checks = read_checks(task, checked)
    if len(checks[0].rows) == 0:
        return tune(task, plan)
    plan = replace(plan, cv=list(plan.cv)) if isinstance(plan.cv, Iterable) else plan
    first = search(task, replace(plan, report=between(plan.report, 0, 0.4)))
    lesson = learn(task, first, checks, plan.seed)
    result = tune(lesson.relabelled(), replace(plan, report=between(plan.report, 0.5, 1)))
    choice, settings = result.choice, result.settings
    assert choice is not None
    # The new labels were made to agree with the features, and would flatter the calibration.
    assessment = lesson.assess(choice)
    factor = assessment.temperature / choice.settings.temperature
    return replace(
        result,
        settings=settings._replace(temperature=factor * settings.temperature),
        choice=choice._replace(
            settings=choice.settings._replace(temperature=assessment.temperature)
        ),
        assessment=assessment,
    )
