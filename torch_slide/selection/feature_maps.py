"""What the solver sees of the rows: the columns as given, scaled, or a kernel's features."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_slide.kernel import LANDMARKS, KernelFeatures
from torch_slide.selection.columns import Scale
from torch_slide.selection.curve import CurveFeatures
from torch_slide.selection.scaling import Scaler, Units
from torch_slide.selection.solving import in_memory
from torch_slide.selection.task import Task
from torch_slide.solver.matrix.blocks import read


class FeatureMap(NamedTuple):
    """At most one of the two is set."""

    scaler: Scaler | None = None
    kernel: KernelFeatures | CurveFeatures | None = None

    @classmethod
    def fit(
        cls, task: Task, scale: Scale, kernel: str, gamma: float | None, units: Units = ()
    ) -> "FeatureMap":
        """On the rows that have weight. A kernel standardises the columns itself."""
        if kernel == "curve" and (curve := CurveFeatures.fit(task)) is not None:
            return cls(kernel=curve)
        if kernel in ("linear", "curve"):
            return cls(scaler=task.scaler(scale, units))
        X, counted = read(in_memory(task).X), task.row_weights > 0
        X = X if counted.all() else read(X, counted.nonzero()[:, 0])
        sizes = X.shape[1], min(LANDMARKS, X.shape[0])
        features = KernelFeatures(
            *sizes, kernel=kernel, gamma=gamma, device=X.device, dtype=X.dtype
        )
        return cls(kernel=features.fit(X))

    def apply(self, task: Task) -> Task:
        """The task of the mapped rows. A curve's is kept, so that its rows are decomposed once."""
        if self.kernel is None:
            return task.scaled_by(self.scaler)
        kept = vars(task).setdefault("_curved", {}) if self.kernel.kernel == "curve" else {}
        if self.kernel not in kept:
            kept.clear()
            kept[self.kernel] = replace(task, X=self.kernel(read(task.X)))
        return kept[self.kernel]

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

    def scaled(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of :meth:`unscaled`."""
        if self.scaler is None:
            return weight, bias
        scale, offset = (torch.from_numpy(part) for part in (self.scaler.scale, self.scaler.offset))
        weight = weight.cpu().double() / scale.masked_fill(scale == 0, 1)
        return weight, bias.cpu() - weight @ offset.double()
