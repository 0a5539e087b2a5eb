"""The plots of `--plot`, drawn without a window system."""

import io
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import NDArray

from torch_slide import plot
from torch_slide._core.messages import FilePath
from torch_slide._core.output import printable
from torch_slide._core.progress import report
from torch_slide.model.outputs import CREATOR, PLOT
from torch_slide.selection.fitting import Result
from torch_slide.selection.solving import solve_task
from torch_slide.selection.task import Settings, Task
from torch_slide.solver.matrix.blocks import read

if TYPE_CHECKING:
    from pandas import DataFrame

    from torch_slide.audit import LabelAudit

_PANEL_INCHES = 6.4, 4.4
_BLUE, _ORANGE = "#0072B2", "#E69F00"
_MOST_BARS, _LONGEST = 15, 28
# Of more features or scores than this, a sample of the rows is drawn.
_MOST_NUMBERS = 2**25


def draw_audit(path: FilePath, audit: "LabelAudit") -> None:
    _save(path, [partial(plot.plot_margins, audit.margins, audit.v, audit.eps)])


def draw_fit(path: FilePath, classes: NDArray[Any], result: Result) -> None:
    """Margins and convergence; the boundary too for two classes, and the scores of a search."""
    report("Drawing", None)
    rows, settings, v = _sample(result.task), result.settings, float(result.settings.v)
    task = result.feature_map.apply(rows)
    if settings.multi_class == "joint" and task.by_class:
        margins = task.margins(*result.planes)[0]
    else:  # the loss's zones are those of each class against the rest, so a row shows its worst
        scores = task.scores(*result.planes)
        margins = scores.where(task.targets.T, -scores).amin(1)
    panels = [partial(plot.plot_margins, margins.cpu().numpy(), v)]
    if task.outputs == 1:
        names = np.array([printable(n) for n in classes]) if classes.dtype == object else classes
        labelled = read(rows.X), names[task.labels[0].cpu().numpy()]
        lift = result.feature_map.kernel
        panels.append(partial(plot.plot_boundary, *labelled, *result.planes, v, lift=lift))
    if result.choice is not None and (table := result.choice.table).criteria[..., 0].numel() > 1:
        vs, Cs = np.meshgrid(table.vs, table.Cs, indexing="ij")
        means = table.fold_scores.mean(-1).amax(0).numpy()
        points = {"param_C": Cs.ravel(), "param_v": vs.ravel(), "mean_test_score": means.ravel()}
        panels.append(partial(plot.plot_cv, points, chosen=result.params))
    if len(history := _history(task, settings)) > 1:  # a solve that began at its end has no curve
        panels.append(partial(plot.plot_convergence, history))
    _save(path, panels)


def draw_evaluation(path: FilePath, classes: "DataFrame", confusions: "DataFrame") -> None:
    """Precision and recall of the classes with the lowest F1, and the commonest mistakes."""
    _save(path, [partial(_plot_classes, classes), partial(_plot_mistakes, confusions)])


def _plot_classes(classes: "DataFrame", ax: Axes) -> None:
    table = classes.dropna(subset="f1").sort_values("f1", kind="stable")
    worst = table[:_MOST_BARS]
    places = np.arange(len(worst))
    ax.barh(places - 0.2, worst.precision, 0.4, color=_BLUE, label="precision")
    ax.barh(places + 0.2, worst.recall, 0.4, color=_ORANGE, label="recall")
    ax.set_yticks(places, _names(worst.index), parse_math=False)
    shown = f"the {len(worst)} weakest of {len(table):,} classes" * (len(worst) < len(table))
    ax.set(xlim=(0, 1), ylim=(len(worst) - 0.5, -0.5), xlabel=shown)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)


def _plot_mistakes(confusions: "DataFrame", ax: Axes) -> None:
    mistakes = confusions[:_MOST_BARS]
    sides = (_names(mistakes[side].fillna("(none)")) for side in ("given", "predicted"))
    names = [
        f"{given} \N{RIGHTWARDS ARROW} {predicted}" for given, predicted in zip(*sides, strict=True)
    ]
    ax.barh(range(len(names)), mistakes.rows, color=_BLUE)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set(ylim=(max(len(names), 5) - 0.5, -0.5), xlabel="rows")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.set_title("given \N{RIGHTWARDS ARROW} predicted" if names else "no mistakes", loc="left")


def _names(classes: Any) -> NDArray[Any]:
    """Short, and with no character that would break an SVG file."""
    names = (printable(str(name)) for name in classes)
    return np.array(
        [name if len(name) <= _LONGEST else name[: _LONGEST - 3] + "..." for name in names]
    )


def _sample(task: Task) -> Task:
    """Of the labelled rows."""
    rows = task.row_weights.cpu().nonzero()[:, 0]
    most = _MOST_NUMBERS // max(task.X.shape[1] * (task.X.layout == torch.strided), task.outputs)
    if len(rows) == task.X.shape[0] <= most:
        return task
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
    return task.select(rows[order[:most]].sort()[0])


def _history(task: Task, settings: Settings) -> list[Any]:
    """The fit kept none, so it is solved again: of separate planes, the first."""
    history: list[Any] = []
    if not (settings.multi_class == "joint" and task.by_class):
        first = task.targets[:1].long(), task.weights[:1]
        task = Task(task.X, *first, 2, 1, None, task.bias, task.shards)
    solve_task(task, settings._replace(warn=False), callback=lambda *step: history.append(step))
    return history


def _save(path: FilePath, panels: Sequence[Callable[..., Any]]) -> None:
    columns = 2 if len(panels) == 4 else len(panels)
    rows, (width, height) = len(panels) // columns, _PANEL_INCHES
    figure = Figure((width * columns, height * rows), layout="constrained")
    for draw, ax in zip(panels, figure.subplots(rows, columns, squeeze=False).flat, strict=True):
        draw(ax=ax)
    picture, kind = io.BytesIO(), Path(path).name.rpartition(".")[2].lower()
    is_jpeg = kind.startswith("j")
    mark: Any = (
        {"pil_kwargs": {"comment": CREATOR}} if is_jpeg else {"metadata": {"Creator": CREATOR}}
    )
    figure.savefig(picture, format=kind, dpi=120, **mark)
    PLOT.write(path, picture.getvalue())
