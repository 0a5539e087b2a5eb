"""What the solver sees of the rows: the columns as given, scaled, or a kernel's features."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slide.kernel import LANDMARKS, KernelFeatures
from torch_slide.selection.solving import in_memory
from torch_slide.selection.task import Task
from torch_slide.solver.matrix.blocks import read

if TYPE_CHECKING:
    from torch_slide.data import Scaler


class FeatureMap(NamedTuple):
    """At most one of the two is set."""

    scaler: "Scaler | None" = None
    kernel: KernelFeatures | None = None

    @classmethod
    def fit(cls, task: Task, scale: bool, kernel: str, gamma: float | None) -> "FeatureMap":
        """On the rows that have weight. A kernel standardises the columns itself."""
        if kernel == "linear" and not scale:
            return cls()
        X, counted = read(in_memory(task).X), task.row_weights > 0
        if kernel == "linear":
            return cls(scaler=fit_scaler(X, counted, task.bias))
        X = X if counted.all() else read(X, counted.nonzero()[:, 0])
        sizes = X.shape[1], min(LANDMARKS, X.shape[0])
        features = KernelFeatures(
            *sizes, kernel=kernel, gamma=gamma, device=X.device, dtype=X.dtype
        )
        return cls(kernel=features.fit(X))

    def apply(self, task: Task) -> Task:
        if self.kernel is not None:
            return replace(task, X=self.kernel(read(task.X)))
        return task if self.scaler is None else replace(task, X=scaled(read(task.X), self.scaler))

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


def fit_scaler(X: Tensor, counted: Tensor, centre: bool) -> "Scaler":
    """The one that puts the columns of the ``counted`` rows in [-1, 1]."""
    # These load SciPy, which the head does without.
    from torch_slide._core.arrays import as_scipy
    from torch_slide.data import Scaler

    if X.layout != torch.strided:
        return Scaler.fit(as_scipy(X)[counted.cpu().numpy()])
    ends = torch.stack(X[counted].aminmax(dim=0)).cpu().numpy()
    # A shift would give a plane through the origin a bias.
    return Scaler.fit(ends if centre else np.vstack([ends, -ends]))


def scaled(X: Tensor, scaler: "Scaler") -> Tensor:
    from torch_slide._core.arrays import as_scipy, as_tensor

    if X.layout != torch.strided:
        matrix = as_scipy(X)
        return as_tensor(scaler.transform(matrix).astype(matrix.dtype), X.device)
    scale, offset = (torch.from_numpy(part).to(X) for part in (scaler.scale, scaler.offset))
    return torch.addcmul(offset, X, scale)
