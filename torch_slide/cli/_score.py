"""How well the model does on rows that took no part in it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_slide._core.progress import tracked
from torch_slide.audit.estimates import AccuracyCurve
from torch_slide.data._training import Split
from torch_slide.io.mapped import spans
from torch_slide.model.model import Model
from torch_slide.model.predictions import LEAST_ROWS
from torch_slide.model.thresholds import Thresholds
from torch_slide.selection.choice import Choice, best_of
from torch_slide.selection.fitting import Result

_Z = NormalDist().inv_cdf(0.975)
# The accuracies for which a model file holds a threshold of confidence.
_WANTED = np.array([*range(10, 1000, 10), 995, 999, 1000]) / 1000


@dataclass(frozen=True)
class Score:
    """Classes `(m,)`, or tags `(m, K)` of 0 and 1."""

    given: NDArray[np.intp]
    predicted: NDArray[np.intp]
    confidence: NDArray[np.float64] | None = None  # of each entry of `predicted`
    excess: float = 0.0  # by how much these predictions flatter the saved model

    @property
    def right(self) -> NDArray[np.bool_]:
        """`(m,)`. With tags, a row is right if all of them are."""
        return (self.given == self.predicted).reshape(len(self.given), -1).all(axis=1)

    @property
    def accuracy(self) -> float:
        return max(0.0, float(self.right.mean()) - self.excess)

    @property
    def balanced_accuracy(self) -> float:
        _, codes, sizes = np.unique(self.given, return_inverse=True, return_counts=True)
        return max(0.0, float(np.mean(np.bincount(codes, self.right) / sizes)) - self.excess)

    @property
    def f1(self) -> tuple[float, float]:
        """Of tags: over all of them together (micro), and the mean of each one's (macro)."""
        hits, named = 2 * (self.given * self.predicted).sum(0), (self.given + self.predicted).sum(0)
        hits, named = hits[named > 0], named[named > 0]
        return float(hits.sum() / named.sum()), float((hits / named).mean())

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95% interval for the accuracy."""
        return _wilson(self.accuracy, len(self.given), _Z)


def score_on_test_rows(model: Model, test: Split) -> Score:
    """By the saved model itself, as `predict` would classify them."""
    width = max(len(model.weight), test.X.shape[1] if model._encoder.dense else 1)
    blocks = tracked("Scoring", list(spans((len(test.y), width), LEAST_ROWS)))
    return Score(test.y, np.concatenate([model._places(model._scores(test.X[b])) for b in blocks]))


def score_on_folds(result: Result, given: NDArray[np.intp]) -> Score | None:
    """By the search's fold models, each on the rows that it did not see, if those are enough."""
    choice, task = result.choice, result.task
    if choice is None or (given.ndim == 1 and np.sort(np.bincount(given))[-2] < 3):
        return None
    rows = result.feature_map.unscaled_rows(task)
    held_out = _answers(choice.table.models.blocks(rows), result)
    confidence, predicted = (each.reshape(given.shape) for each in held_out)
    scored = ~np.isnan(held_out[0][:, 0])
    score = Score(given[scored], predicted[scored], confidence[scored])
    # A model does no better on new rows than on its own, so a saved one that failed shows here.
    own = _answers(rows.block_scores(*result.unscaled()), result)[1].reshape(given.shape)
    shortfall = score.accuracy - Score(given[scored], own[scored]).accuracy
    return replace(score, excess=max(_luck(choice), shortfall))


def _answers(blocks: Iterable[tuple[slice, Tensor]], result: Result) -> list[NDArray[Any]]:
    """The confidence and the answer, each `(m, 1)` or for tags `(m, K)`, from blocks of scores."""
    temperature, parts = result.settings.temperature, []
    for _, scores in blocks:
        logits = result.task.logits(temperature * scores)
        parts.append((logits.softmax(1).amax(1), logits.argmax(1)))
    return [torch.cat(each, 1).T.cpu().numpy() for each in zip(*parts, strict=True)]


def thresholds(result: Result, folds: Score | None) -> Thresholds | None:
    """For `predict --min-accuracy`: by the true labels if rows were checked, else by the given."""
    if result.assessment is not None:
        curve = result.assessment.curve
    elif folds is not None and folds.confidence is not None:
        right = folds.given == folds.predicted
        curve = AccuracyCurve.of(*(torch.from_numpy(a.ravel()) for a in (folds.confidence, right)))
        # Less a standard error: of the few surest rows, all are often right by chance.
        least, _ = _wilson(np.array(curve.accuracy), np.array(curve.share) * right.size, 1)
        curve = replace(curve, accuracy=tuple(least))
    else:
        return None
    least = np.array([curve.threshold(wanted) for wanted in _WANTED])
    # Of accuracies with one threshold, the highest serves for all.
    kept = np.isfinite(least) & (least != np.append(least[1:], np.inf))
    checked = result.assessment is not None
    return Thresholds(_WANTED[kept], least[kept], checked) if kept.any() else None


def _wilson(share: Any, rows: Any, errors: float) -> tuple[Any, Any]:
    """The interval of so many standard `errors` for a `share` of the `rows`."""
    centre = (rows * share + errors**2 / 2) / (rows + errors**2)
    radius = errors * (rows * share * (1 - share) + errors**2 / 4) ** 0.5 / (rows + errors**2)
    return np.maximum(0, centre - radius), centre + radius


def _luck(choice: Choice) -> float:
    """By how much the winner's score flatters it.

    Each fold is scored again, at the point that the other folds alone would have chosen.
    """
    folds = torch.arange(choice.table.criteria.shape[-1])
    if len(folds) < 2:
        return 0.0
    scores = []
    for fold in folds:
        rivals = (
            table._replace(criteria=table.criteria[..., folds != fold]) for table in choice.tables
        )
        rivals = (table._replace(best=best_of(table.criteria)) for table in rivals)
        winner = max(rivals, key=lambda table: table.criterion)
        scores.append(float(winner.fold_scores[winner.best][fold]))
    return max(0.0, choice.table.score - float(np.mean(scores)))
