"""A fitted model: predict with it, judge it, save it and export it.

The file is JSON, so loading it runs no code. Predicting imports neither torch nor scikit-learn,
unless the data is a pt file or the model has a pretrained encoder.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.labels import class_indices, class_logits, class_probabilities
from torch_slide._core.messages import FilePath, OptionError, import_extra, option, quote
from torch_slide._core.progress import tracked
from torch_slide.data.blocks import LEAST_ROWS, Block, Blocks
from torch_slide.data.extremes import filled
from torch_slide.data.featurizers import Featurizer
from torch_slide.data.pretrained import PretrainedColumn
from torch_slide.data.sheets import check_sheets, read_checked
from torch_slide.data.training import TrainingData
from torch_slide.io.mapped import spans
from torch_slide.io.sources import read_blocks
from torch_slide.model.abstention import Limits, Thresholds, lacking
from torch_slide.model.basis import Basis, Layers, basis_scores
from torch_slide.model.evaluation import Comparison, Evaluation, assess, read_labelled
from torch_slide.model.novelty import Novelty
from torch_slide.model.options import check_device, read_options
from torch_slide.model.outputs import ONNX
from torch_slide.model.preparation import warn_about
from torch_slide.model.report import Report
from torch_slide.model.storage import read_model, write_model
from torch_slide.selection.scaling import Scaler

if TYPE_CHECKING:
    from torch_slide.model.modules import Classifier

__all__ = ["Model", "load_model"]


@dataclass(frozen=True, eq=False)
class Model:
    """A classifier with all that it needs to read new data. From `fit_model` or `load_model`.

    Attributes:
        classes: The sorted labels `(K,)`: integers, floats, bools or strings. Or the tags.
        weight, bias: `(1, n)` and `(1,)` for two classes, else `(K, n)` and `(K,)`. They apply
            to the scaled features. A curved model has a weight for each basis function instead.
        scaler: The scaling of the n features.
        parameters: `C`, `v` and the other settings of the fit.
        report: What `fit_model` read and chose, and the held-out score. The file does not keep it.
    """

    classes: NDArray[Any]
    weight: NDArray[np.float64] = field(repr=False)
    bias: NDArray[np.float64] = field(repr=False)
    scaler: Scaler = field(repr=False)
    parameters: dict[str, Any]
    _fill: NDArray[np.float64] = field(repr=False)
    _encoder: Featurizer = field(repr=False)  # pickles hold it by this name
    _kernel: Basis | None = field(default=None, repr=False)
    _calibration: float | None = field(default=None, repr=False)  # takes scores to logits
    _tags: bool = field(default=False, repr=False)
    _thresholds: Thresholds | None = field(default=None, repr=False)
    _novelty: Novelty | None = field(default=None, repr=False)
    # The quantiles of the held-out rows' confidence.
    _confidences: NDArray[np.float64] | None = field(default=None, repr=False)
    report: Report | None = field(default=None, repr=False)

    @property
    def feature_names(self) -> list[str]:
        """The names of the n features.

        Each is a column, `column=category`, `column:word`, `column[j]` or an index.
        """
        return self._encoder.feature_names

    @property
    def has_tags(self) -> bool:
        """Whether `classes` are tags, of which a row may have any number."""
        return self._tags

    def predict(
        self,
        data: Any,
        *,
        off_topic: float | None = None,
        abstain: float | None = None,
        min_accuracy: float | None = None,
        **options: Any,
    ) -> NDArray[Any]:
        """The label of each row `(m,)`, or its tags `(m, K)` as 0 and 1; None if undecided.

        An image that cannot be read gets a warning, NaN for its scores, and None for its label.

        Args:
            data: Any source that `fit_model` takes. Columns are matched by name, or else by
                position, and a column of labels is ignored. A model of texts or images also takes
                their embeddings.
            off_topic: Leave a row undecided if its `novelty` is over 1 less this share. About this
                share of the rows that are on topic goes too.
            abstain: Leave a row undecided if it is as doubtful as this share of the held-out rows.
            min_accuracy: Leave doubtful rows undecided, so that the others reach this accuracy on
                true labels. It needs a model that was fitted with `checked`.
            options: For reading a file: `encoding`, `separator`, `decimal`, `header`, `skip`,
                `index_base`, `sheet` and `features`.
        """
        limits = self._limits(off_topic=off_topic, abstain=abstain, min_accuracy=min_accuracy)

        def labels(block: Block) -> NDArray[Any]:
            places, undecided = self._decide(block, limits)
            found: NDArray[Any] = places if self._tags else self.classes[places]
            if undecided.any() or limits != Limits():
                found = found.astype(object)
                found[undecided] = None
            return found

        return self._gather(data, options, labels)

    def decision_function(self, data: Any, **options: Any) -> NDArray[np.float64]:
        """Scores `(m,)`, positive for `classes[1]`; or `(m, K)` for more classes, and for tags."""
        return self._gather(data, options, self._block_scores)

    def predict_proba(self, data: Any, **options: Any) -> NDArray[np.float64]:
        """The probability `(m, K)` that each of `classes` is the row's true class, or its tag."""
        return self._gather(data, options, lambda b: self._probabilities(self._block_scores(b)))

    def novelty(self, data: Any, **options: Any) -> NDArray[np.float64]:
        """`(m,)`, from 0 to 1: the share of the on-topic training rows that are more typical.

        Rows like the training rows spread evenly over that range, and off-topic ones lie near 1.
        """
        self._limits(off_topic=1)
        return self._gather(data, options, lambda b: self._novelties(b.X, self._block_scores(b)))

    def transform(self, data: Any, **options: Any) -> Any:
        """The features `(m, n)` that `to_torch` takes: an array, or a CSR matrix if sparse.

        They are not yet scaled, and a missing number is NaN.
        """
        return self._gather(data, options, lambda block: block.X)

    def evaluate(
        self,
        data: Any,
        *,
        label: str | int | None = None,
        labels: Any = None,
        checked: Any = None,
        against: "Model | FilePath | None" = None,
        **options: Any,
    ) -> Evaluation:
        """Score the model on labelled data. The result prints as a report.

        Args:
            data: As for `predict`, with the labels in the column that training used.
            label: Their column, if it is another.
            labels: The labels, or the path of a file of them, if they come apart.
            checked: True labels of some of these rows, as for `fit_model`. The result then has the
                accuracy on true labels too.
            against: A second model or its file, to tell whether one is really better on these rows.
            options: For reading a file, as for `predict`.
        """
        if self._tags and checked is not None:
            raise OptionError(f"{option('checked')} cannot judge a model of tags; leave it out")
        check_sheets(checked)
        second = load_model(against) if isinstance(against, str | os.PathLike) else against
        reading = read_options(labels=labels, **options)

        def scored(model: Model) -> tuple[TrainingData, NDArray[np.float64], Evaluation]:
            rows = read_labelled(data, reading, label, model._encoder, model.classes, model._tags)
            scores = model._all_scores(rows.train.X)
            return rows, scores, Evaluation(model.classes, rows.train.y, model._places(scores))

        rows, scores, found = scored(self)
        answers = read_checked(checked, rows, reading.encoding).labels
        warn_about(rows.train.rows)
        if any(answer is not None for answer in answers.values()):
            assessment = assess(found.given, self._probabilities(scores), answers)
            found = replace(found, assessment=assessment)
        if second is not None:
            others, _, rival = scored(second)
            _, own, theirs = np.intersect1d(rows.positions, others.positions, return_indices=True)
            found = replace(found, comparison=Comparison.of(found.right[own], rival.right[theirs]))
        return found

    def to_torch(self) -> "Classifier":
        """A module from the features `(m, n)` of `transform` to calibrated logits `(m, K)`.

        Their softmax is `predict_proba`, or for tags their sigmoid. The module fills in missing
        numbers, scales, and applies any kernel. Its `weight` and `bias` can be trained further.
        """
        from torch_slide.model.modules import Classifier

        return Classifier(self._layers()).eval()

    def export(self, path: FilePath, *, embeddings: bool = False) -> None:
        """Write the model as ONNX, with the output "probabilities" and the classes as metadata.

        Args:
            path: Its name ends in .onnx.
            embeddings: Leave a pretrained encoder's network out, and take its embeddings.
        """
        ONNX.check(path)
        import_extra("onnx", "onnx", "exporting to ONNX")
        from torch_slide.model.export import export_onnx

        export_onnx(path, self._layers(), self._encoder, self.classes, self._tags, embeddings)

    def save(self, path: FilePath) -> None:
        """Write the model. It replaces only an earlier model, which a crash leaves whole."""
        write_model(path, self)

    def _layers(self) -> Layers:
        if self._calibration is None:
            raise lacking("probabilities")
        weight, bias = self._calibration * self.weight, self._calibration * self.bias
        return Layers.of(self._fill, self.scaler, self._kernel, weight, bias)

    def _blocks(self, data: Any, options: dict[str, Any]) -> Blocks:
        hints = replace(self._encoder.hints, labels=set(map(str, self.classes)))
        width = max(len(self.weight), len(self._novelty.prototypes) if self._novelty else 0)
        return Blocks(read_blocks(data, read_options(**options), hints), self._encoder, width)

    def _gather(self, data: Any, options: dict[str, Any], answer: Callable[[Block], Any]) -> Any:
        if isinstance(data, str) and self._encoder.hints.only_text and not os.path.exists(data):
            raise FileNotFoundError(f"{quote(data)}: no such file; for one text, pass [text]")
        blocks, none = self._blocks(data, options), np.arange(0)
        parts = list(map(answer, blocks))
        parts = parts or [answer(Block(none, {}, np.empty((0, len(self._fill))), none > 0))]
        warn_about(blocks.remarks)
        return sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.concatenate(parts)

    def _scaled(self, X: Any) -> Any:
        return scaled(filled(X, self._fill), self.scaler)

    def _scores(self, X: Any, *, rough: bool = False) -> NDArray[np.float64]:
        X = self._scaled(X)
        if self._kernel is None:
            scores = X @ self.weight.T + self.bias
        else:
            scores = basis_scores(self._kernel, X, self.weight, self.bias, rough=rough)
        return scores[:, 0] if len(self.weight) == 1 else scores

    def _all_scores(self, X: Any) -> NDArray[np.float64]:
        """Of rows that may be too many to scale at once."""
        width = max(len(self.weight), 1 if sparse.issparse(X) else X.shape[1])
        runs = tracked("Scoring", list(spans((X.shape[0], width), LEAST_ROWS)))
        return np.concatenate([self._scores(X[run]) for run in runs])

    def _block_scores(self, block: Block) -> NDArray[np.float64]:
        scores = self._scores(block.X)
        scores[block.unreadable] = np.nan
        return scores

    def _places(self, scores: NDArray[np.float64]) -> NDArray[np.intp]:
        """Each row's place among the classes, or its tags."""
        return (scores > 0).astype(np.intp) if self._tags else class_indices(scores)

    def _logits(self, scores: NDArray[np.float64]) -> NDArray[np.float64]:
        if self._calibration is None:
            raise lacking("probabilities")
        return self._calibration * class_logits(scores)

    def _probabilities(self, scores: NDArray[np.float64]) -> NDArray[np.float64]:
        logits = self._logits(scores)
        return (1 + np.tanh(logits / 2)) / 2 if self._tags else class_probabilities(logits)

    def _confidence(self, scores: NDArray[np.float64]) -> NDArray[np.float64]:
        """The probability of each row's prediction: with tags, of the most doubtful yes or no."""
        chances = self._probabilities(scores)
        return np.maximum(chances, 1 - chances).min(axis=1) if self._tags else chances.max(axis=1)

    def _novelties(self, X: Any, scores: NDArray[np.float64]) -> NDArray[np.float64]:
        assert self._novelty is not None
        return self._novelty.of(self._scaled(X), self._logits(scores))

    def _limits(self, **shares: float | None) -> Limits:
        limits = Limits.of(self._confidences, self._thresholds, **shares)
        if limits.novelty is not None and self._novelty is None:
            raise lacking("prototypes, by which to tell off-topic rows")
        return limits

    def _decide(self, block: Block, limits: Limits) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Each row's place among the classes, or its tags; and whether it is left undecided."""
        scores, undecided = self._scores(block.X, rough=limits == Limits()), block.unreadable.copy()
        if limits.confidence is not None:
            undecided |= self._confidence(scores) < limits.confidence
        if limits.novelty is not None:
            undecided |= self._novelties(block.X, scores) > limits.novelty
        return self._places(scores), undecided


def scaled(X: Any, scaler: Scaler) -> Any:
    """`scaler.transform(X)`, with no copy if it changes nothing."""
    if not scaler.offset.any():
        return X if (scaler.scale == 1).all() else scaler.transform(X)
    if not sparse.issparse(X):
        return scaler.transform(X)
    # Models of formats 2 and 3 centre the few columns of numbers beside words.
    offsets = sparse.csr_matrix(np.ones((X.shape[0], 1))) @ sparse.csr_matrix(scaler.offset)
    return replace(scaler, offset=0 * scaler.offset).transform(X) + offsets.sorted_indices()


def load_model(path: FilePath, *, encoder: str | None = None, device: str | None = None) -> Model:
    """Read a model file of any format.

    Args:
        encoder: Where the model's pretrained encoder is now, if it has moved.
        device: Where to run that encoder.

    Raises:
        ValueError: if the file is damaged, is something else, or needs a newer torch-slide.
    """
    model = Model(**read_model(path))
    check_device(device)
    featurizer: Any = model._encoder
    if not any(isinstance(each, PretrainedColumn) for each in featurizer.columns):
        if encoder is None:
            return model
        cause = f"the model has no pretrained encoder, so {option('encoder')} does not apply"
        raise OptionError(cause)
    columns = tuple(
        replace(each, encoder=encoder or each.encoder, device=device)
        if isinstance(each, PretrainedColumn)
        else each
        for each in featurizer.columns
    )
    return replace(model, _encoder=replace(featurizer, columns=columns))
