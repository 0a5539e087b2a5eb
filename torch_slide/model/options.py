"""The options of `fit_model` and `audit_data`. The command's flags have the same names."""

import difflib
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from torch_slide._core.messages import OptionError, gist, option
from torch_slide.data.detection import ColumnChoices
from torch_slide.io.options import ReadOptions

_KINDS = ("drop", "numeric", "categorical", "text", "image")
_CHOICES = {"kernel": ("linear", "rbf", "laplacian", "auto"), "multi_class": ("joint", "ovr")}
_LEAST = {"folds": 2, "seed": 0}

# One column or several, each by its name or by its number from 1.
Columns = str | int | Sequence[str | int] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """All that a user can say about a fit. None leaves a matter to the data. See `fit_model`."""

    label: Columns = None
    group: str | int | None = None
    unlabelled: Any = None
    pred_probs: Any = None
    drop: Columns = None
    numeric: Columns = None
    categorical: Columns = None
    text: Columns = None
    image: Columns = None
    encoder: str | None = None
    device: str | None = None
    checked: Any = None
    C: float | None = None
    v: float | None = None
    kernel: str | None = None
    gamma: float | None = None
    multi_class: str | None = None
    balanced: bool = False
    folds: int | None = None
    seed: int = 0
    scale: bool = True
    test: Any = None
    test_labels: Any = None
    test_sheet: str | int | None = None
    test_index_base: int | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)

    @classmethod
    def of(cls, **keywords: Any) -> "Options":
        """From the keywords of a call, among which those for reading stand like any other."""
        _refuse_unknown(keywords, KEYWORDS)
        given = {name: value for name, value in keywords.items() if value is not None}
        reading = ReadOptions(**{name: given.pop(name) for name in READING if name in given})
        return cls(**given, reading=reading)

    def __post_init__(self) -> None:
        for name, known in _CHOICES.items():
            self._require(name, getattr(self, name) in known, " or ".join(map(repr, known)))
        for name in "C", "v", "gamma":
            value = getattr(self, name)
            is_positive = isinstance(value, numbers.Real) and 0 < float(value) < math.inf
            self._require(name, is_positive, "a number above 0")
        for name, least in _LEAST.items():
            value = getattr(self, name)
            is_valid = isinstance(value, numbers.Integral) and int(value) >= least
            self._require(name, is_valid, f"a whole number from {least} up")
        # Names of columns do not repeat, as labels do.
        if np.array(self.label, dtype=object).size > 2 * len(listed(self.label)) > 0:
            raise OptionError(
                f"{option('label')} names a column; pass each row's label as {option('labels')}"
            )
        if self.gamma is not None and self.kernel in (None, "linear"):
            raise OptionError(
                f"{option('gamma')} belongs to a kernel; add {option('kernel', 'rbf')}"
            )
        for name in "test_labels", "test_index_base":
            if getattr(self, name) is not None and self.test is None and self.test_sheet is None:
                raise OptionError(f"{option(name)} needs {option('test')}, the test data")

    def _require(self, name: str, is_valid: bool, rule: str) -> None:
        if not is_valid and (value := getattr(self, name)) is not None:
            raise OptionError(f"{option(name)} must be {rule}, got {value!r}")

    @property
    def names_pred_probs(self) -> bool:
        """Whether `pred_probs` names columns of the data, and is no array."""
        items = self.pred_probs if isinstance(self.pred_probs, list | tuple) else [self.pred_probs]
        return all(isinstance(item, str | int) for item in items)

    @property
    def columns(self) -> ColumnChoices:
        labels = listed(self.label)
        return ColumnChoices(
            unlabelled=self.unlabelled,
            pred_probs=listed(self.pred_probs) if self.names_pred_probs else (),
            label=labels[0] if len(labels) == 1 else None,
            tags=labels if len(labels) > 1 else (),
            group=None if self.group is None else str(self.group),
            kinds={kind: listed(getattr(self, kind)) for kind in _KINDS},
            encoder=None if self.encoder is None else str(self.encoder),
            device=self.device,
        )

    @property
    def test_reading(self) -> ReadOptions:
        """The test rows are read like the training rows, but for their own options."""
        own = {name: getattr(self, f"test_{name}") for name in ("sheet", "index_base")}
        own = {name: value for name, value in own.items() if value is not None}
        return replace(self.reading, labels=self.test_labels, **own)


READING = tuple(each.name for each in fields(ReadOptions))
KEYWORDS = (*(each.name for each in fields(Options) if each.name != "reading"), *READING)


def read_options(**keywords: Any) -> ReadOptions:
    """From the keywords of a call that only reads."""
    _refuse_unknown(keywords, READING)
    return Options.of(**keywords).reading


def _refuse_unknown(keywords: dict[str, Any], known: Sequence[str]) -> None:
    """Raise the error of an unexpected keyword, with the likely one."""
    for name in keywords.keys() - set(known):
        likely = "".join(f"; did you mean {n}?" for n in difflib.get_close_matches(name, known, 1))
        raise TypeError(f"unexpected keyword argument {name!r}{likely}")


def check_device(name: str | None) -> None:
    """Refuse a device that torch cannot use. None loads no torch."""
    if name is None:
        return
    import torch

    try:
        torch.zeros(1, device=name).tolist()
    except Exception as error:  # each backend has its own way to say so
        raise OptionError(f"cannot use {option('device', name)}: {gist(error)}") from error


def listed(columns: Columns) -> list[str]:
    """One column or several, as a list of their names."""
    if isinstance(columns, str | numbers.Integral | int):
        return [str(columns)]
    return [] if columns is None else list(dict.fromkeys(map(str, columns)))
