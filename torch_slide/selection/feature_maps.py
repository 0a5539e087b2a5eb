"""What the solver sees of the rows: the columns as given, scaled, or a kernel's features."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.kernel import LANDMARKS, KernelFeatures
from torch_slide.selection.columns import Scale, scaled, scaler_of  # noqa: F401  # TEMPORARY
from torch_slide.selection.scaling import Scaler, Units
from torch_slide.selection.solving import in_memory
from torch_slide.selection.task import Task
from torch_slide.solver.matrix.blocks import read


class FeatureMap(NamedTuple):
    """At most one of the two is set."""

    scaler: Scaler | None = None
    kernel: KernelFeatures | None = None

    @classmethod
    def fit(
        cls, task: Task, scale: Scale, kernel: str, gamma: float | None, units: Units = ()
    ) -> "FeatureMap":
        """On the rows that have weight. A kernel standardises the columns itself."""
        if kernel == "linear":
            return cls(scaler=task.scaler(scale, units))
        X, counted = read(in_memory(task).X), task.row_weights > 0
        X = X if counted.all() else read(X, counted.nonzero()[:, 0])
        sizes = X.shape[1], min(LANDMARKS, X.shape[0])
        features = KernelFeatures(
            *sizes, kernel=kernel, gamma=gamma, device=X.device, dtype=X.dtype
        )
        return cls(kernel=features.fit(X))

    def apply(self, task: Task) -> Task:
        if self.kernel is not None:
            return replace(task, X=self.kernel(read(task.X)))
        return task.scaled_by(self.scaler)

    def unscaled_rows(self, task: Task) -> Task:
        """The rows that go with :meth:`unscaled` planes: as given, or the kernel's features."""
        return task if self.kernel is None else self.apply(task)

    def unscaled(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """Planes of scaled rows, as planes of the rows as given. A kernel's stay as they are."""
        if self.scaler is None:
            return weight, bias
        scale, offset = (torch.from_numpy(part) for part in (self.scaler.scale, self.scaler.offset))
        precise = weight.cpu().double()  # a column's offset can be far larger than its range
        return precise * scale, bias.cpu() + precise @ offset.double()


def fit_scaler(X: Tensor, counted: Tensor, centre: bool) -> Scaler | None:  # TEMPORARY
    return scaler_of(X, True, counted, bias=centre)
