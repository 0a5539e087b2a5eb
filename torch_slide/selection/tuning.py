"""The record of a search that a tuned head keeps."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_slide._core.deferred import Deferring


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Deferring):
    """What a search tried and chose. It prints as a table.

    Attributes:
        Cs, vs: The values tried, in increasing order.
        fold_scores: ``(vs, Cs, folds)``: the share of the held-out labels that each model named.
            Wrong labels count against it, so the accuracy on true labels is usually higher.
        C, v: The choice: the least C that is within a standard error of the best. So its score
            need not be the highest.
        score: Its mean held-out score.
        temperature: The factor that makes logits of the solution's scores.
        out_of_fold: ``(m, out_features)``: each row's logits, by a model that did not see the row.
            If large, they are made from the features when first read.
        params: All that was chosen, as arguments of ``SlideADMMLinear``. With them, ``fit`` gives
            the tuned model.
        assessment: With checked rows: the ``noise_rate``, the ``accuracy`` on true labels and its
            ``curve`` by confidence. The scores above then count the mended labels. Else None.
        unlabelled_share: The share of the model that comes from the labels guessed for unlabelled
            rows: 0.6, or 0.3 or 0 if held-out labels speak against them. ``out_of_fold`` and the
            temperature are of that blend; the scores and ``params`` are of the labelled rows alone.
    """

    Cs: tuple[float, ...]
    vs: tuple[float, ...]
    fold_scores: Tensor
    C: float
    v: float
    score: float
    temperature: float
    out_of_fold: Tensor
    params: dict[str, Any] | None = None
    assessment: Any = None  # the audit's Assessment
    unlabelled_share: float = 0.0

    def __repr__(self) -> str:
        labels = "given" if self.assessment is None else "mended"
        lines = [
            f"Held-out accuracy on the {labels} labels (%), {self.fold_scores.shape[2]} folds",
            f"{'C':>9}" + "".join(f"{f'v={v:g}':>8} " for v in self.vs),
        ]
        for C, scores in zip(self.Cs, self.fold_scores.mean(2).T.tolist(), strict=True):
            cells = (
                f"{100 * score:8.1f}{'*' if (C, v) == (self.C, self.v) else ' '}"
                for v, score in zip(self.vs, scores, strict=True)
            )
            lines.append(f"{C:9.3g}" + "".join(cells))
        lines.append(f"* chosen: the least C near the best; temperature {self.temperature:.3g}")
        if self.unlabelled_share:
            lines.append(f"Unlabelled rows give {self.unlabelled_share:.0%} of the model")
        if self.assessment is not None:
            lines.append(f"Wrong labels: {self.assessment.noise_rate}")
            lines.append(f"Accuracy on true labels: {self.assessment.accuracy}")
        return "\n".join(line.rstrip() for line in lines)


torch.serialization.add_safe_globals([Tuning])
