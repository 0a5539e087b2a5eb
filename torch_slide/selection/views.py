"""What the solver sees of the rows: the columns as given, scaled, or lifted by a kernel."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_slide._task import Settings, Task
from torch_slide.kernel import LANDMARKS, KernelFeatures
from torch_slide.selection.cautions import fit_with_cautions
from torch_slide.solver import Solution

if TYPE_CHECKING:
    from torch_slide.data import Scaler


class Model(NamedTuple):
    """A solution on all rows, and the view that it was found in."""

    solution: Solution
    scaler: "Scaler | None"
    lift: KernelFeatures | None

    def raw_planes(self) -> tuple[np.ndarray, np.ndarray]:
        """Weights `(outputs, n)` and biases `(outputs,)` for the unscaled, or the lifted, rows."""
        weight, bias = self.solution.weight.cpu().numpy(), self.solution.bias.cpu().numpy()
        if self.scaler is None:
            return weight, bias
        return weight * self.scaler.scale, bias + weight @ self.scaler.offset


@torch.no_grad()
def fit_model(
    task: Task, settings: Settings, scale: bool, kernel: str, gamma: float | None
) -> Model:
    """Solve one given problem, with no search."""
    task.require_fittable()
    scaler, lift = None, None
    if kernel != "linear":
        task = lifted(task, lift := fit_lift(task, kernel, gamma))
    elif scale:
        task, scaler = scaled(task)
    return Model(fit_with_cautions(task, settings), scaler, lift)


def scaled(task: Task) -> "tuple[Task, Scaler]":
    """The task with the columns of its counted rows in [-1, 1]."""
    X, (scaler,) = scale_columns(task.X, task.sample_weight.sum(0, keepdim=True) > 0, task.bias)
    return replace(task, X=X if X.dim() == 2 else X[0]), scaler


def fit_lift(task: Task, kernel: str, gamma: float | None) -> KernelFeatures:
    """Kernel features of the counted rows. They standardise the columns themselves."""
    rows = task.sample_weight.sum(0).nonzero()[:, 0]
    X = task.X if len(rows) == task.X.shape[0] else task.select(rows).X
    sizes, dtype = (X.shape[1], min(LANDMARKS, len(rows))), task.sample_weight.dtype
    lift = KernelFeatures(*sizes, kernel=kernel, gamma=gamma, device=X.device, dtype=dtype)
    return lift.fit(X)


def lifted(task: Task, lift: KernelFeatures) -> Task:
    return replace(task, X=lift(task.X))


def scale_columns(X: Tensor, masks: Tensor, centre: bool) -> "tuple[Tensor, list[Scaler]]":
    """All of X, scaled once for each mask by the rows in it. Sparse X takes one mask."""
    # These load SciPy, which the head does without.
    from torch_slide._core.arrays import as_scipy, as_tensor
    from torch_slide.data import Scaler

    if X.layout != torch.strided:
        (mask,), matrix = masks.cpu().numpy(), as_scipy(X)
        scaler = Scaler.fit(matrix[mask])
        return as_tensor(scaler.transform(matrix).astype(matrix.dtype), X.device), [scaler]
    ranges = [torch.stack(X[mask].aminmax(dim=0)).cpu().numpy() for mask in masks]
    # A shift would give a plane through the origin a bias.
    scalers = [Scaler.fit(ends if centre else np.vstack([ends, -ends])) for ends in ranges]
    scale = torch.from_numpy(np.stack([scaler.scale for scaler in scalers])).to(X)
    offset = torch.from_numpy(np.stack([scaler.offset for scaler in scalers])).to(X)
    return torch.addcmul(offset[:, None], X, scale[:, None]), scalers
