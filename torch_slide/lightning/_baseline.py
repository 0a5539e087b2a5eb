"""What `torch-slide train` compares a Slide classifier with, and how it sums up repeated runs."""

import statistics
from collections.abc import Sequence
from typing import Any

from lightning.pytorch import Callback
from torch import Tensor, nn

from torch_slide.lightning._classifier import SlideClassifier


class CrossEntropyClassifier(SlideClassifier):
    """The usual alternative: the same network and schedule, by cross-entropy, with no solve."""

    def __init__(self, **options: Any) -> None:
        options["mode"] = "loss"
        super().__init__(**options)

    def configure_callbacks(self) -> list[Callback]:
        return []

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        scores, labels = self(batch[0]), batch[1]
        if scores.shape[1] == 1:
            return nn.functional.binary_cross_entropy_with_logits(scores[:, 0], labels.to(scores))
        return nn.functional.cross_entropy(scores, self._targets(labels))


def summarise(shares: Sequence[float]) -> str:
    """Their mean in percent, with the standard deviation if there are several."""
    spread = f" ± {100 * statistics.stdev(shares):.2f}" if len(shares) > 1 else ""
    return f"{100 * statistics.mean(shares):.2f}{spread}"
