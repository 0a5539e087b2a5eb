"""Pictures of a fit. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import sparse

from torch_slide._core.arrays import as_scipy, as_tensor
from torch_slide._core.validation import require, resolve_eps
from torch_slide.kernel import KernelFeatures
from torch_slide.selection.curve import CurveFeatures
from torch_slide.selection.neighbours import principal_components

__all__ = ["plot_boundary", "plot_convergence", "plot_cv", "plot_margins"]

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_BLUE, _ORANGE, _GREEN, _RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
_KINK_TOLERANCE = 1e-3  # A solver leaves the rows on the kink this near to a margin of 1 - eps.
_MAX_POINTS = 3000  # More points than this only hide each other.
_CURVE_STEPS = 120  # The grid on which a curved boundary is traced, each way.
_MAX_LABELLED_CELLS = 48  # Past this, the scores no longer fit in the map's cells.


def plot_margins(
    margins: Any, v: float = 1.0, eps: float | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a histogram of margins over the three zones of the loss.

    Args:
        margins: ``y * f(x)`` with labels -1 and +1, or ``LabelAudit.margins``.
        v, eps: the parameters of the loss. It is 0 from a margin of ``1 - eps`` up, and flat
            below ``1 - v``.
    """
    margins = _finite("margins", margins).ravel()
    flat, free = _kinks(v, eps)
    # A few far margins must not squeeze the zones: the end bins take them in.
    low, high = np.quantile(margins, [0.005, 0.995])
    low, high = min(low, flat - 0.5), max(high, free + 0.5)
    ax = _axes(ax)
    outliers = margins < flat
    lossless = ~outliers & (margins >= free - _KINK_TOLERANCE)
    zones = [
        ("outliers: flat loss", low, flat, outliers, _RED),
        ("slope", flat, free, ~outliers & ~lossless, _ORANGE),
        ("no loss", free, high, lossless, _GREEN),
    ]
    for name, left, right, inside, colour in zones:
        label = f"{name} ({inside.sum():,})"
        ax.axvspan(left, right, color=colour, alpha=0.25, linewidth=0, label=label)
    bins = int(np.clip(2 * np.sqrt(len(margins)), 10, 80))
    ax.hist(margins.clip(low, high), bins=bins, range=(low, high), color="0.25")
    ax.set(xlim=(low, high), xlabel="margin (below 0: misclassified)", ylabel="rows")
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    _legend_above(ax, 3)
    return ax


def plot_convergence(history: Iterable[tuple[int, Any, Any]], *, ax: Axes | None = None) -> Axes:
    """Draw the objective and, where it is known, the duality gap against the iteration.

    Args:
        history: the ``(iteration, objective, gap)`` calls that ``solve`` made to its ``callback``.
            A batch gets one line for each problem.

    Example::

        history = []
        solve(X, y, callback=lambda *step: history.append(step))
        plot_convergence(history)
    """
    steps = list(history)
    require(len(steps) > 0, "history is empty: fill it from the callback of solve")
    iterations = [step[0] for step in steps]
    objectives, gaps = (np.stack([_numpy(step[i]).ravel() for step in steps]) for i in (1, 2))
    ax = _axes(ax)
    ax.plot(iterations, objectives, color=_BLUE, marker="." if len(steps) == 1 else "")
    ax.set_xlabel("iteration")
    ax.set_ylabel("objective", color=_BLUE)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if objectives.max() > 10 * objectives.min() > 0:
        ax.set_yscale("log")
    if (gaps > 0).any():
        right = ax.twinx()
        right.semilogy(iterations, np.where(gaps > 0, gaps, np.nan), ".-", color=_RED)
        right.set_ylabel("relative duality gap", color=_RED)
    return ax


def plot_cv(
    cv_results: Mapping[str, Any],
    *,
    chosen: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cross-validated score over C and v, and frame the best cell.

    Args:
        cv_results: ``cv_results_`` of ``SlideSVCCV``, or of a ``GridSearchCV`` over ``C`` and
            ``v``. A cell shows the best score over any other parameter.
        chosen: the search's ``best_params_``, to frame that cell where several tie.
    """
    names = "C", "v", "mean_test_score"
    columns = {name: _column("cv_results", cv_results, name) for name in names}
    table = pd.DataFrame(columns).groupby(["v", "C"])["mean_test_score"].max().unstack()
    scores = table.to_numpy()
    require(bool(np.isfinite(scores).any()), "cv_results holds no finite score")
    ax = _axes(ax)
    # Collapsed corners of a grid must not use up the colours that tell the good cells apart.
    floor = np.nanquantile(scores, 0.2)
    image = ax.imshow(scores, origin="lower", aspect="auto", vmin=floor)
    ax.figure.colorbar(image, ax=ax, label="cross-validated score", extend="min")
    row, column = np.unravel_index(np.nanargmax(scores), scores.shape)
    if chosen is not None:
        C, v = (_column("chosen", chosen, name).item() for name in ("C", "v"))
        require(C in table.columns and v in table.index, "chosen must be on the grid", (C, v))
        row, column = table.index.get_loc(v), table.columns.get_loc(C)
    ax.bar(column, 1, width=1, bottom=row - 0.5, fill=False, edgecolor=_RED, linewidth=2.5)
    if scores.size <= _MAX_LABELLED_CELLS:
        for (i, j), score in np.ndenumerate(scores):
            colour = "black" if np.asarray(image.norm(score)) > 0.6 else "white"
            ax.text(j, i, f"{score:.3f}", color=colour, ha="center", va="center", size="x-small")
    ax.set_xticks(range(len(table.columns)), [f"{C:.3g}" for C in table.columns], rotation=45)
    ax.set_yticks(range(len(table.index)), [f"{v:.3g}" for v in table.index])
    best = f"{scores[row, column]:.4f} at C = {table.columns[column]:.3g}"
    ax.set(xlabel="C", ylabel="v", title=f"score {best}, v = {table.index[row]:.3g}")
    return ax


def plot_boundary(
    X: Any,
    y: Any,
    weight: Any,
    bias: Any,
    v: float = 1.0,
    eps: float | None = None,
    *,
    lift: KernelFeatures | CurveFeatures | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a binary model's boundary, with its support vectors ringed and its outliers crossed.

    With other than two features, the picture's axes are the decision value and the direction of
    most remaining variance, so every row keeps its true side of the boundary. Large sets are
    thinned to 3,000 points; the legend counts all rows.

    Args:
        X: ``(m, n)``, dense or sparse, as the model or its ``lift`` sees it.
        y: ``(m,)`` labels of two classes, of which the greater is the positive one.
        weight, bias: the model, ``(n,)`` or ``(1, n)`` and one number.
        v, eps: the parameters of the loss that it was fitted with.
        lift: the model's kernel or curve features, if any. The boundary is then a curve.
    """
    X, weight, y = _finite("X", X), _finite("weight", weight).ravel(), _numpy(y).ravel()
    bias = _finite("bias", 0.0 if bias is None else bias)
    classes = np.unique(y)
    require(len(classes) == 2, "plot_boundary needs two classes", len(classes))
    columns = len(weight) if lift is None else lift.in_features
    seen = columns if lift is None else lift.out_features
    require(
        X.shape == (len(y), columns) and len(weight) == seen and bias.size == 1,
        "X must be (m, n), with m labels, n weights and one bias",
        f"X {X.shape}, {len(y)} labels, {len(weight)} weights and {bias.size} biases",
    )
    flat, free = _kinks(v, eps)

    def decide(rows: Any) -> np.ndarray:
        if lift is not None:
            rows = _numpy(lift(as_tensor(rows, lift.whitening.device)))
        return rows @ weight + bias.item()

    scores = decide(X)
    margins = np.where(y == classes[1], scores, -scores)
    outliers = margins < flat
    support = ~outliers & (margins <= free + _KINK_TOLERANCE)

    if columns == 2:
        points, names = X @ np.eye(2), ("feature 1", "feature 2")
    else:
        points = np.column_stack(
            [scores, _spread(X, weight if lift is None else np.zeros(columns))]
        )
        names = ("decision value", "direction of most remaining variance")
    shown = np.random.default_rng(0).permutation(len(y)) < _MAX_POINTS
    size = np.clip(4000 / shown.sum(), 5, 25)
    ax = _axes(ax)
    for label, colour in zip(classes, (_BLUE, _ORANGE), strict=True):
        name = f"class {label}".replace("$", r"\$")  # Or Matplotlib would read it as TeX.
        across, up = points[shown & (y == label)].T
        ax.scatter(across, up, s=size, c=colour, linewidths=0, label=name)
    rings = {"s": 3 * size, "facecolors": "none", "edgecolors": "black", "linewidths": 0.6}
    ax.scatter(*points[shown & support].T, **rings, label=f"support vectors ({support.sum():,})")
    crosses = {"s": 2 * size, "marker": "x", "c": "black", "linewidths": 0.6}
    ax.scatter(*points[shown & outliers].T, **crosses, label=f"outliers ({outliers.sum():,})")
    steps = _CURVE_STEPS if lift is not None and columns == 2 else 2
    xs, ys = np.meshgrid(np.linspace(*ax.get_xlim(), steps), np.linspace(*ax.get_ylim(), steps))
    heights = decide(np.column_stack([xs.flat, ys.flat])).reshape(xs.shape) if columns == 2 else xs
    ax.contour(xs, ys, heights, [-free, 0, free], colors="black", linestyles=[":", "-", ":"])
    ax.set(xlabel=names[0], ylabel=names[1])
    _legend_above(ax, 2)
    return ax


def _spread(X: Any, weight: np.ndarray) -> np.ndarray:
    """Each row's coordinate along the first principal direction at right angles to ``weight``."""
    found = principal_components(as_tensor(X), torch.ones(X.shape[0]))
    unit = F.normalize(torch.from_numpy(weight) @ found.axes, dim=0).float()
    rest = found.coordinates - (found.coordinates @ unit).outer(unit)
    return found.spread * (rest @ torch.linalg.eigh(rest.T @ rest).eigenvectors[:, -1]).numpy()


def _column(argument: str, results: Mapping[str, Any], name: str) -> np.ndarray:
    """The results' column for ``name``, which a Pipeline's step may have prefixed."""
    keys = [key for key in results if key in (name, f"param_{name}")]
    keys = keys or [key for key in results if key.endswith(f"__{name}")]
    require(len(keys) == 1, f"{argument} must have one entry for {name}", list(results))
    return np.asarray(results[keys[0]], dtype=float)


def _kinks(v: float, eps: float | None) -> tuple[float, float]:
    """The margins below which the loss is flat, and above which it is 0."""
    return 1 - float(v), 1 - float(resolve_eps(v, eps))


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # It picks a window system, which a caller's axes do not need.

    return pyplot.subplots(layout="constrained")[1]


def _legend_above(ax: Axes, columns: int) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False)


def _numpy(values: Any) -> Any:
    """A NumPy array, or a SciPy one for sparse input."""
    if not isinstance(values, torch.Tensor):
        return values.tocsr() if sparse.issparse(values) else np.asarray(values)
    values = values.float() if values.dtype == torch.bfloat16 else values
    return values.numpy(force=True) if values.layout == torch.strided else as_scipy(values)


def _finite(name: str, values: Any) -> Any:
    values = _numpy(values).astype(np.float64, copy=False)
    require(0 not in values.shape, f"{name} is empty")
    entries = values.data if sparse.issparse(values) else values
    require(bool(np.isfinite(entries).all()), f"{name} holds NaN or infinity")
    return values
