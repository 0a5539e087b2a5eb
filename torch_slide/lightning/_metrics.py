"""Accuracy, balanced accuracy, F1 and AUROC from raw scores."""

from typing import Any, Literal

import torch
from torch import Tensor, nn
from torchmetrics import AUROC, Accuracy, F1Score, Metric, Recall

from torch_slide._core.validation import BINARY_RULE, require, valid_binary, valid_classes
from torch_slide.lightning._passes import unpadded_length


def predicted_classes(scores: Tensor) -> Tensor:
    """Class indices from scores ``(N, 1)`` or ``(N, K)``."""
    require(~scores.isnan(), "the model gave NaN scores: check the input rows for NaN or infinity")
    return (scores[..., 0] > 0).long() if scores.shape[-1] == 1 else scores.argmax(-1)


class Scorecard(nn.ModuleDict):
    """The four metrics. With more than two classes, F1 and AUROC are means over the classes."""

    _rows_left: int | None = None

    def __init__(self, classes: int) -> None:
        task: Literal["binary", "multiclass"] = "binary" if classes == 2 else "multiclass"
        metrics: dict[str, Metric] = {
            "accuracy": Accuracy("multiclass", num_classes=classes),
            "balanced_accuracy": Recall("multiclass", num_classes=classes, average="macro"),
            "f1": F1Score(task, num_classes=classes, average="macro"),
            "auroc": AUROC(task, num_classes=classes),
        }
        super().__init__(metrics)
        self.classes = classes

    def start(self, loader: Any) -> None:
        """Begin a pass over ``loader``, whose padding is not to count."""
        self._rows_left = unpadded_length(loader)
        for metric in self.values():
            assert isinstance(metric, Metric)
            metric.reset()

    def add(self, scores: Tensor, labels: Tensor) -> None:
        labels = labels.reshape(len(scores))
        if self._rows_left is not None:
            scores, labels = scores[: self._rows_left], labels[: self._rows_left]
            self._rows_left -= len(labels)
        if self.classes > 2:  # -1 is no label
            scores, labels = scores[labels != -1], labels[labels != -1]
        if not len(labels):
            return
        if self.classes == 2:
            require(valid_binary(labels), BINARY_RULE)
            labels = labels > 0
        else:
            message = f"labels must be class indices from 0 to {self.classes - 1}"
            require(valid_classes(labels, self.classes), message)
        predictions = predicted_classes(scores)
        # Into [0, 1], or torchmetrics would squash some batches and not others. A sigmoid would
        # round large scores into ties.
        ranks = 0.5 + torch.atan(scores.float().squeeze(-1)) / 4
        for name, metric in self.items():
            assert isinstance(metric, Metric)
            metric.update(ranks if name == "auroc" else predictions, labels.long())
