"""The paper's protocol for one cell of a table, and the folder of finished cells."""

import hashlib
import json
import statistics
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch_slide
from benchmarks.paper.baselines import Array
from benchmarks.paper.columns import Column, Point, accuracy, make_column
from benchmarks.paper.protocol import make_folds
from torch_slide._core.files import write_atomically
from torch_slide.data import Dataset, Scaler, flip_labels

Record = dict[str, Any]


@cache
def code_digest() -> str:
    """Changes with any line of the library or of this folder, and with the numerical libraries."""
    digest = hashlib.sha256()
    for folder in Path(torch_slide.__file__).parent, Path(__file__).parent:
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    for library in "torch", "numpy", "scipy", "scikit-learn":
        digest.update(version(library).encode())
    return digest.hexdigest()


@dataclass(frozen=True)
class Cell:
    """One method on one set, with `rate` of the training labels flipped by `seed`."""

    dataset: str
    column: str
    rate: float = 0.0
    seed: int = 0
    effort: str = "reduced"

    @property
    def name(self) -> str:
        return f"{self.dataset}_{self.column}_{100 * self.rate:g}_{self.seed}"

    @property
    def folds(self) -> int:
        """Also the number of repeats on a set without a test split."""
        return 2 if self.effort == "quick" else 10

    def method(self, data: Dataset) -> Column:
        return make_column(self.column, len(data.y_train), self.rate, self.effort)

    def settings(self, data: Dataset) -> Record:
        """What a stored record must match to be reused, as JSON gives it back."""
        settings = {"code": code_digest(), "folds": self.folds, **self.method(data).settings()}
        return json.loads(json.dumps(settings))

    def run(self, data: Dataset) -> Record:
        """Tune on the training split and its flipped labels, then score the chosen point."""
        column, y = self.method(data), flip_labels(data.y_train, self.rate, self.seed)
        began = time.process_time()
        point, cv_accuracy = column.tune(data.X_train, y, make_folds(y, self.folds, self.seed))
        tuning = time.process_time() - began
        repeats = column.repeats or self.folds
        scores = [
            accuracy(column.fit(X_train, y_train, point), X_test, y_test).item()
            for X_train, y_train, X_test, y_test in self._trials(data, y, repeats)
        ]
        return asdict(self) | {
            "settings": self.settings(data),
            "point": point,
            "cv_accuracy": cv_accuracy,
            "accuracy": statistics.fmean(scores),
            "tuning_cpu_seconds": tuning,
        }

    def seconds(self, data: Dataset, point: Point) -> float:
        """The CPU time of one fit, or of one round of folds: the median of up to five."""
        column, trials = self.method(data), list(self._trials(data, data.y_train, 1))
        times: list[float] = []
        while len(times) < 5 and sum(times) < 1:
            began = time.process_time()
            for X, y, _, _ in trials:
                column.fit(X, y, point)
            times.append(time.process_time() - began)
        return statistics.median(times)

    def _trials(self, data: Dataset, y: Array, repeats: int) -> Iterator[tuple[Array, ...]]:
        """Scaled training and test parts: the given split, or rounds of freshly drawn folds."""

        def scaled(X_train: Array, y_train: Array, X_test: Any, y_test: Any) -> tuple[Array, ...]:
            scaler = Scaler.fit(X_train)
            return scaler.transform(X_train), y_train, scaler.transform(X_test), y_test

        X = data.X_train
        if data.X_test is not None:
            yield scaled(X, y, data.X_test, data.y_test)
            return
        for repeat in range(1, repeats + 1):
            for train, test in make_folds(y, self.folds, self.seed + repeat):
                yield scaled(X[train], y[train], X[test], data.y_train[test])


@dataclass(frozen=True)
class Store:
    """One JSON file for each finished cell."""

    folder: Path

    def load(self, cell: Cell, data: Dataset) -> Record | None:
        """The cell's record, unless it is missing, damaged or from other settings or code."""
        try:
            record = json.loads((self.folder / f"{cell.name}.json").read_text())
            return record if record["settings"] == cell.settings(data) else None
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def save(self, cell: Cell, record: Record) -> None:
        """Write the record whole or not at all."""
        self.folder.mkdir(parents=True, exist_ok=True)
        write_atomically(self.folder / f"{cell.name}.json", json.dumps(record, indent=1).encode())
