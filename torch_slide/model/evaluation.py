"""How well predictions match labels, and whether one model's match them better than another's."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.estimate import Estimate
from torch_slide._core.messages import FilePath, counted, option, quote
from torch_slide._core.output import Line, titled
from torch_slide.data.columns import column_names, resolve_column
from torch_slide.data.featurizers import Featurizer, TableFeaturizer
from torch_slide.data.training import TrainingData, encode_test_rows
from torch_slide.io.options import ReadOptions
from torch_slide.io.sources import read_splits
from torch_slide.model.outputs import PLOT

if TYPE_CHECKING:
    from pandas import DataFrame

    from torch_slide.audit.estimates import Assessment

_Z = NormalDist().inv_cdf(0.975)
# A report lists so many classes, the worst first, and so many confusions.
_MOST_CLASSES, _MOST_CONFUSIONS = 20, 5
_UNKNOWN = "(unknown label)"


@dataclass(frozen=True)
class Comparison:
    """Two models on the same rows. Only rows where one is right and the other wrong can tell.

    Attributes:
        wins, losses: The rows where only the first model is right, and only the second.
        difference: The first's accuracy less the second's, with a 95% interval.
        p_value: By McNemar's exact test: how often equal models would differ this much.
        better: 1 if the first is better at the 5% level, -1 if the second is, and else 0.
    """

    wins: int
    losses: int
    difference: Estimate
    p_value: float
    better: int

    @classmethod
    def of(cls, first: NDArray[np.bool_], second: NDArray[np.bool_]) -> "Comparison":
        """From which rows each model gets right."""
        from scipy.special import bdtr

        wins, losses, rows = int((first & ~second).sum()), int((second & ~first).sum()), len(first)
        p_value = min(1.0, 2 * float(bdtr(min(wins, losses), wins + losses, 0.5)))
        # Bonett and Price's interval adds one win and one loss.
        centre = (wins - losses) / (rows + 2)
        radius = _Z * (((wins + losses + 2) / (rows + 2) - centre**2) / (rows + 2)) ** 0.5
        low, high = max(-1.0, centre - radius), min(1.0, centre + radius)
        better = int(np.sign(wins - losses)) if p_value < 0.05 else 0
        return cls(wins, losses, Estimate((wins - losses) / rows, low, high), p_value, better)

    def lines(self) -> Iterator[Line]:
        verdict = ("neither model is", "the first model is", "the second model is")[self.better]
        lead, low, high = (f"{100 * each:+.1f}" for each in vars(self.difference).values())
        yield "Compared", f"{verdict} better by more than chance (p = {self.p_value:.2g})"
        yield "", f"first less second: {lead} points (95% interval {low} to {high})"
        yield "", f"only the first is right on {self.wins:,} rows, the second on {self.losses:,}"


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """A model's scores on labelled rows. It prints as a report.

    The scores go by the given labels, so wrong ones count against them.

    Attributes:
        names: The classes or tags `(K,)`.
        given, predicted: Each row's index among `names` `(m,)`, or its tags `(m, K)` as 0 and 1.
            A given label that the model does not know is -1.
        excess: What is taken off the accuracy, since a search chose its model on these rows.
        groups: Each row's group `(m,)`, if some belong together. Where those are right or wrong
            together, the accuracy's interval is wider.
        assessment: With checked rows: the `noise_rate` of the labels, and the `accuracy` on true
            labels, with 90% intervals.
        comparison: With a second model, the `Comparison` of the two.
    """

    names: NDArray[Any]
    given: NDArray[np.intp]
    predicted: NDArray[np.intp]
    excess: float = 0.0
    assessment: "Assessment | None" = None
    comparison: Comparison | None = None
    groups: NDArray[np.intp] | None = None

    @property
    def right(self) -> NDArray[np.bool_]:
        """`(m,)`: whether each prediction is the given label. With tags, all of them must be."""
        return (self.given == self.predicted).reshape(len(self.given), -1).all(axis=1)

    @property
    def accuracy(self) -> Estimate:
        """Its `estimate`, and the `low` and `high` end of Wilson's 95% interval."""
        share, rows = max(0.0, float(self.right.mean()) - self.excess), float(len(self.given))
        if self.groups is not None and (residuals := self.right - self.right.mean()).any():
            sums = np.bincount(np.unique(self.groups, return_inverse=True)[1], residuals)
            rows /= max(1.0, float(sums @ sums / (residuals @ residuals)))  # the design effect
        return Estimate.of_share(share, rows, 0.95)

    @property
    def balanced_accuracy(self) -> float:
        """The mean of the classes' recalls."""
        return max(0.0, float(np.nanmean(self._by_class()["recall"])) - self.excess)

    @property
    def classes(self) -> "DataFrame":
        """Each class's `precision`, `recall`, `f1` and `rows`; NaN where no row can tell.

        With checked rows, also `true_precision` and `true_recall`, where those are enough.
        """
        from pandas import DataFrame, Index

        return DataFrame(self._by_class(), index=Index(self.names, name="class"))

    @property
    def confusions(self) -> "DataFrame":
        """The mistakes, commonest first: `given`, `predicted` and `rows`.

        A tag that was missed has None as `predicted`, and one that was added has None as `given`.
        """
        from pandas import DataFrame

        return DataFrame(self._confusions(), columns=["given", "predicted", "rows"])

    def plot(self, path: FilePath) -> None:
        """Draw precision, recall and confusions to a .png, .svg, .pdf or .jpg file."""
        PLOT.check(path)
        from torch_slide.model.plots import draw_evaluation

        draw_evaluation(path, self.classes, self.confusions)

    def __repr__(self) -> str:
        return "\n".join(titled(self.lines()))

    def lines(self) -> Iterator[Line]:
        """The report."""
        yield from self.summary("Score", counted(len(self.given), "row"))
        if self.assessment is not None:
            yield from describe_assessment(self.assessment, self.names)
        yield from self._class_lines()
        for place, (given, predicted, rows) in enumerate(self._confusions()[:_MOST_CONFUSIONS]):
            mistake = f"{quote(given)} taken for {quote(predicted)}"
            if self.given.ndim == 2:
                mistake = (
                    f"{quote(given)} missed" if predicted is None else f"{quote(predicted)} added"
                )
            yield "" if place else "Mistakes", f"{mistake}: {counted(rows, 'row')}"
        if self.comparison is not None:
            yield from self.comparison.lines()

    def summary(self, title: str, rows: str) -> Iterator[Line]:
        """The report's first lines. `rows` says which rows were scored."""
        share, low, high = vars(self.accuracy).values()
        accuracy = f"accuracy {share:.1%} (95% interval {low:.1%} to {high:.1%})"
        if self.given.ndim == 1:
            yield title, f"{accuracy}, balanced accuracy {self.balanced_accuracy:.1%}"
        else:
            hits, named = (self.given * self.predicted).sum(), (self.given + self.predicted).sum()
            micro, macro = 2 * hits / max(1, named), np.nanmean(self._by_class()["f1"])
            yield title, f"{accuracy}, where a row needs all of its tags right"
            yield "", f"F1 {micro:.1%} over all tags, and {macro:.1%} as the mean of each tag's"
        yield "", f"on {rows}"
        if self.assessment is None and share < 1:
            yield "", "wrong labels count against it: with 10% wrong, a perfect model gets 90%"
            yield "", f"for the score on true labels, check some rows and pass {option('checked')}"

    def _by_class(self) -> dict[str, NDArray[Any]]:
        given, predicted = self.given, self.predicted
        if given.ndim == 2:
            hits, rows, named = (each.sum(0) for each in (given * predicted, given, predicted))
        else:
            indices = given[given == predicted], given[given >= 0], predicted
            hits, rows, named = (np.bincount(each, minlength=len(self.names)) for each in indices)
        with np.errstate(invalid="ignore"):
            scores = {"precision": hits / named, "recall": hits / rows}
            scores |= {"f1": 2 * hits / (rows + named), "rows": rows}
        if self.assessment is not None and self.assessment.classes:
            pairs = self.assessment.classes
            true = np.array([[each.estimate if each else np.nan for each in p] for p in pairs])
            scores |= {"true_precision": true[:, 0], "true_recall": true[:, 1]}
        return scores

    def _confusions(self) -> list[tuple[Any, Any, int]]:
        given, predicted = self.given, self.predicted
        names = [*self.names.tolist(), _UNKNOWN if given.ndim == 1 else None]
        wrong = given != predicted
        if given.ndim == 2:
            tags = np.arange(given.shape[1])
            given, predicted = np.where(given, tags, -1), np.where(predicted, tags, -1)
        pairs = Counter(zip(given[wrong].tolist(), predicted[wrong].tolist(), strict=True))
        return [
            (names[first], names[second], rows) for (first, second), rows in pairs.most_common()
        ]

    def _class_lines(self) -> Iterator[Line]:
        scores = self._by_class()
        order = np.argsort(scores["f1"], kind="stable")
        yield "Classes" if self.given.ndim == 1 else "Tags", "precision  recall     rows"
        for k in order[:_MOST_CLASSES]:
            precision, recall = (_percent(scores[name][k]) for name in ("precision", "recall"))
            yield "", f"{precision:>9}{recall:>8}{scores['rows'][k]:>9,}  {self.names[k]}"
        if len(order) > _MOST_CLASSES:
            yield "", f"and {len(order) - _MOST_CLASSES:,} more, each with a higher F1"


def assess(
    y: NDArray[np.intp], probabilities: NDArray[Any], answers: Mapping[int, Any]
) -> "Assessment":
    """The scores on true labels, from the `answers` for some of the rows."""
    import torch

    from torch_slide.audit.checked_fit import assess_predictions

    # A label that the model does not know counts as its least likely class.
    y = np.where(y >= 0, y, probabilities.argmin(1))
    return assess_predictions(torch.tensor(y), torch.tensor(probabilities), answers)


def read_labelled(
    source: Any,
    reading: ReadOptions,
    label: str | int | None,
    featurizer: Featurizer,
    classes: NDArray[Any],
    has_tags: bool,
) -> TrainingData:
    """The labelled rows of the source, or of its own test split, as a sheet of checks sees them."""
    name = None if label is None else str(label)
    hints = replace(
        featurizer.hints,
        label=name or getattr(featurizer, "label", None),
        labels=set(map(str, classes)),
    )
    rows = read_splits(source, reading, hints)[-1 if reading.labels is None else 0]
    own = featurizer
    if not rows.is_sparse and isinstance(own, TableFeaturizer):
        own = replace(own, names=tuple(column_names(rows)))
        if name is not None and rows.labels is None:
            place = resolve_column(rows, name)
            rows.labels, own = rows.columns[place], replace(own, label=own.names[place])
    rows.no_labels = rows.no_labels or (
        f"has no labels{f' in a column {quote(hints.label)}' if hints.label else ''}; name their "
        f"column with {option('label')}, or give them apart with {option('labels')}"
    )
    test = encode_test_rows(rows, featurizer, classes, has_tags)
    positions = np.flatnonzero(np.isin(rows.lines, test.rows.lines))
    return TrainingData(own, classes, test, rows, positions)


def describe_assessment(assessment: "Assessment", names: NDArray[Any]) -> Iterator[Line]:
    """What checked rows tell of the labels, and of the model on true labels."""
    yield "Estimates", f"wrong labels in the data: {assessment.noise_rate}"
    yield "", f"the model's accuracy on true labels: {assessment.accuracy}"
    known = [(n, *pair) for n, pair in zip(names, assessment.classes, strict=False) if any(pair)]
    known.sort(key=lambda each: min(share.estimate for share in each[1:] if share))
    for name, *shares in known[:_MOST_CLASSES]:
        pairs = zip(("precision", "recall"), shares, strict=True)
        scores = ", ".join(f"{kind} {share}" for kind, share in pairs if share)
        yield "", f"{quote(name)} on true labels: {scores}"
    yield "", "each with a 90% interval"


def _percent(share: float) -> str:
    return "-" if np.isnan(share) else f"{share:.1%}"
