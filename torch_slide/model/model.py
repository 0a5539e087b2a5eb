"""The model that `torch-slide fit` writes: load it, predict with it, save it.

The file is JSON, so loading it runs no code. Neither torch nor scikit-learn is imported, unless the
data is a pt file or the model has a pretrained encoder.
"""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.files import write_atomically
from torch_slide._core.messages import FilePath
from torch_slide.data import Scaler
from torch_slide.data._scaling import scaled
from torch_slide.data.blocks import BlockFeaturizer
from torch_slide.data.featurizers import Featurizer, filled
from torch_slide.io.options import ReadOptions
from torch_slide.io.python import from_python
from torch_slide.io.sources import read_blocks
from torch_slide.model.input import (
    describe_input,
    least_format,
    read_input,
    with_pretrained,
)
from torch_slide.model.kernel import Kernel
from torch_slide.model.predictions import Predictions
from torch_slide.model.report import Report
from torch_slide.model.storage import check, read_array, read_json, to_json
from torch_slide.model.thresholds import Thresholds

__all__ = ["Model", "load_model"]

NO_PROBABILITIES = (
    "this model has no probabilities: it is of format 1, or had too few rows to hold some out; "
    "fit it again"
)


@dataclass(frozen=True, eq=False)
class Model:
    """A classifier with all that it needs to read new data. From `fit_model` or `load_model`.

    Attributes:
        classes: The sorted labels `(K,)`: integers, floats or strings. Or the tags.
        weight, bias: `(1, n)` and `(1,)` for two classes, else `(K, n)` and `(K,)`. They apply
            to the scaled features. A kernel model has one weight for each landmark instead.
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
    _encoder: Featurizer = field(repr=False)
    _kernel: Kernel | None = field(default=None, repr=False)
    _calibration: float | None = field(default=None, repr=False)  # takes scores to logits
    _tags: bool = field(default=False, repr=False)
    _thresholds: Thresholds | None = field(default=None, repr=False)
    report: Report | None = field(default=None, repr=False)

    @property
    def feature_names(self) -> list[str]:
        """The n features: a column, `column=category`, `column:word`, `column[j]` or an index."""
        return self._encoder.feature_names

    @property
    def has_tags(self) -> bool:
        """Whether `classes` are tags, of which a row may have any number."""
        return self._tags

    def predict(self, data: Any, **options: Any) -> NDArray[Any]:
        """The label of each row `(m,)`, or its tags `(m, K)` as 0 and 1.

        An image that cannot be read gets a warning, NaN for its scores, and None for its label.

        Args:
            data: The path of any file or folder that the command reads; a catalogue name; a
                DataFrame, whose columns are matched by name; an array, a tensor or a SciPy sparse
                matrix with the training data's columns in order; or, for a model of one column of
                text or images, a list of texts or paths. A label column is ignored.
            options: The command's options for reading a file: `encoding`, `separator`, `decimal`,
                `header`, `skip`, `index_base`, `sheet` and `features`.
        """
        return self._gather(data, options, self._labels)

    def decision_function(self, data: Any, **options: Any) -> NDArray[np.float64]:
        """Scores `(m,)`, positive for `classes[1]`; or `(m, K)` for more classes, and for tags."""
        return self._gather(data, options, lambda scores: scores)

    def predict_proba(self, data: Any, **options: Any) -> NDArray[np.float64]:
        """The probability `(m, K)` that each of `classes` is the row's true class, or its tag."""
        return self._gather(data, options, self._probabilities)

    def save(self, path: FilePath) -> None:
        """Write the model. If that is interrupted, an earlier file at `path` stays whole."""
        content = {
            "classes": self.classes.tolist(),
            "parameters": self.parameters,
            "input": describe_input(self._encoder),
            "fill": self._fill,
            "scale": self.scaler.scale,
            "offset": self.scaler.offset,
            "weight": self.weight,
            "bias": self.bias,
        }
        second = {"calibration": self._calibration, "kernel": self._kernel and vars(self._kernel)}
        third = {"tags": self._tags, "thresholds": self._thresholds and vars(self._thresholds)}
        # The oldest format that holds the model, so that what read it before can read it still.
        version = 3 if any(third.values()) else least_format(self._encoder)
        if version > 1 or any(part is not None for part in second.values()):
            version, content = max(version, 2), content | second
        if version > 2:
            content |= third
        write_atomically(path, to_json(content, version))

    def _predictions(self, data: Any, options: ReadOptions) -> Predictions:
        hints = replace(self._encoder.hints, labels=set(map(str, self.classes)))
        if isinstance(data, str | os.PathLike):
            blocks = read_blocks(data, options, hints)
        else:
            blocks = iter([from_python(data, options, hints)])
        return Predictions(blocks, BlockFeaturizer(self._encoder), self._scores, len(self.weight))

    def _gather(self, data: Any, options: dict[str, Any], answer: Callable[[Any], Any]) -> Any:
        predictions = self._predictions(data, ReadOptions(**options))
        answers = np.concatenate([answer(block.scores) for block in predictions])
        for warning in predictions.remarks.warnings:
            warnings.warn(f"{predictions.remarks.name}: {warning}", stacklevel=3)
        return answers

    def _scores(self, X: Any) -> NDArray[np.float64]:
        X = scaled(filled(X, self._fill), self.scaler)
        scores = self._kernel.combine(X, self.weight) if self._kernel else X @ self.weight.T
        scores += self.bias
        return scores[:, 0] if len(self.weight) == 1 else scores

    def _places(self, scores: NDArray[np.float64]) -> NDArray[np.intp]:
        """Each row's place among the classes, or its tags."""
        return (scores > 0).astype(np.intp) if self._tags or scores.ndim == 1 else scores.argmax(1)

    def _labels(self, scores: NDArray[np.float64]) -> NDArray[Any]:
        places = self._places(scores)
        labels: NDArray[Any] = places if self._tags else self.classes[places]
        if (unread := np.isnan(scores.reshape(len(scores), -1)[:, 0])).any():
            labels = labels.astype(object)
            labels[unread] = None
        return labels

    def _probabilities(self, scores: NDArray[np.float64]) -> NDArray[np.float64]:
        if self._calibration is None:
            raise ValueError(NO_PROBABILITIES)
        if self._tags:
            return (1 + np.tanh(self._calibration * scores / 2)) / 2
        if scores.ndim == 1:
            scores = np.column_stack([np.zeros_like(scores), scores])
        odds = np.exp(self._calibration * (scores - scores.max(axis=1, keepdims=True)))
        return odds / odds.sum(axis=1, keepdims=True)

    def _confidence(self, scores: NDArray[np.float64]) -> NDArray[np.float64]:
        """The probability of each row's prediction: with tags, of the most doubtful yes or no."""
        chances = self._probabilities(scores)
        return np.maximum(chances, 1 - chances).min(axis=1) if self._tags else chances.max(axis=1)


def load_model(path: FilePath, *, encoder: str | None = None, device: str | None = None) -> Model:
    """Read a model file.

    Args:
        encoder: Where the model's pretrained encoder is now, if it has moved.
        device: Where to run that encoder.

    Raises:
        ValueError: if the file is damaged, is something else, or needs a newer torch-slide.
    """
    content = read_json(path)
    try:
        model = _from_content(content)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{os.fspath(path)} is damaged ({cause}); copy or fit it again") from error
    return replace(model, _encoder=with_pretrained(model._encoder, encoder, device))


def _from_content(content: dict[str, Any]) -> Model:
    """Each format only adds to the one before, so one reader serves all."""
    check(content["version"] in (1, 2, 3), "version")
    encoder = read_input(content["input"])
    check(content["version"] >= least_format(encoder), "input")
    labels = content["classes"]
    kinds = set(map(type, labels))
    check(isinstance(labels, list) and len(set(labels)) == len(labels) > 1, "classes")
    check(kinds == {str} or kinds <= {int, float}, "classes")
    kernel, calibration, tags, thresholds = None, None, False, None
    if content["version"] > 2:
        check(isinstance(tags := content["tags"], bool), "tags")
        if content["thresholds"] is not None:
            thresholds = Thresholds.read(content["thresholds"])
    planes, features = 1 if len(labels) == 2 and not tags else len(labels), encoder.feature_count
    if content["version"] > 1 and content["kernel"] is not None:
        kernel = Kernel.read(content["kernel"], features)
    if content["version"] > 1 and content["calibration"] is not None:
        calibration = float(read_array(content, "calibration"))
        check(calibration >= 0, "calibration")
    return Model(
        np.array(labels, dtype=object if kinds == {str} else None),
        read_array(content, "weight", planes, len(kernel.landmarks) if kernel else features),
        read_array(content, "bias", planes),
        Scaler(read_array(content, "scale", features), read_array(content, "offset", features)),
        dict(content["parameters"]),
        read_array(content, "fill", features),
        encoder,
        kernel,
        calibration,
        tags,
        thresholds,
    )
