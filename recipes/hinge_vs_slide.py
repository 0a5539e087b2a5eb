"""Draw the README's picture: the hinge SVM and the Slide SVM on the same flipped labels.

The flips are the ones that hurt the hinge most: far from the boundary, and in one class. When they
are spread evenly over two such clouds, their pulls cancel and both models do equally well.

python -m recipes.hinge_vs_slide
"""

from pathlib import Path

import numpy as np
from jsonargparse import auto_cli
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.svm import SVC

from torch_slide import SlideSVC

BLUE, ORANGE = "#0072B2", "#E69F00"
TEST_ROWS = 20_000


def sample(rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Two long clouds, one above the other."""
    y = np.arange(rows) % 2
    return rng.normal(0, [1.5, 0.4], (rows, 2)) + np.outer(2 * y - 1, [0, 0.9]), y


def mislabel(X: np.ndarray, y: np.ndarray, rate: float) -> np.ndarray:
    """Give the upper class's label to the rows in the lower right corner."""
    corner = np.argsort(np.where(y == 0, 3 * X[:, 1] - X[:, 0], np.inf))[: round(rate * len(y))]
    return np.where(np.isin(np.arange(len(y)), corner), 1, y)


def draw(ax: Axes, X: np.ndarray, y: np.ndarray, noisy: SVC, clean: SVC) -> None:
    """The rows, the boundary fitted to them, and the one fitted to their true labels."""
    ax.scatter(X[:, 0], X[:, 1], c=np.where(y, ORANGE, BLUE), s=14, linewidths=0)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim(), xticks=[], yticks=[])
    for model, style, label in (clean, ":k", "true labels"), (noisy, "-k", "these labels"):
        (w,), (b,) = model.coef_, model.intercept_
        nearest = -b * w / (w @ w)
        along = 100 * np.array([-w[1], w[0]]) / np.linalg.norm(w)
        ax.plot(*np.stack([nearest - along, nearest + along]).T, style, label=f"fitted to {label}")


def main(
    output: Path = Path("docs/images/hinge-vs-slide.png"),
    rows: int = 400,
    flip_rate: float = 0.1,
    seed: int = 0,
) -> None:
    """Fit both models with their defaults, and save the picture.

    Args:
        output: The file to write.
        rows: Training rows.
        flip_rate: The share of their labels that is flipped.
        seed: Seed of the rows.
    """
    rng = np.random.default_rng(seed)
    (X, truth), test = sample(rows, rng), sample(TEST_ROWS, rng)
    y = mislabel(X, truth, flip_rate)
    figure = Figure((9, 3.6), layout="constrained")
    figure.suptitle(
        f"{flip_rate:.0%} of the training labels flipped, all in the lower right corner"
    )
    models = {"Hinge loss": lambda: SVC(kernel="linear"), "Slide loss": SlideSVC}
    for ax, (name, make) in zip(figure.subplots(1, 2), models.items(), strict=True):
        noisy = make().fit(X, y)
        draw(ax, X, y, noisy, make().fit(X, truth))
        ax.set_title(f"{name}: {noisy.score(*test):.1%} test accuracy")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    auto_cli(main)
