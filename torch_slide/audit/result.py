"""What an audit found."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_slide._core.estimate import Estimate
from torch_slide._core.validation import require
from torch_slide.audit.checks import Checked
from torch_slide.audit.estimates import AccuracyCurve
from torch_slide.audit.queries import LazyQueue, Queue


@dataclass(frozen=True, eq=False)
class LabelAudit:
    """The rows that probably belong to another class than their own, and every row's best label.

    With tags, a suspect is one tag of one row, and what has an entry for each row is ``(m, tags)``.

    Attributes:
        rows: The suspects' positions in the input, from 0, most suspect first.
        given: Their labels.
        suggested: Their most likely labels.
        suspicion: For all rows, in input order, from -1 to 1. It rises with the odds of the
            likeliest other class against the given one. Suspects are above 0, and checked rows -1.
        margins: For all rows, before calibration: ``y * f(x)`` with two classes, else the score
            of the given class less the best other score.
        C, v, eps: The parameters of the model. Without features there is none, and C is NaN.
        labels, confidence: For all rows, unlabelled ones too: the best label, and the probability
            that it is true.
        likeliest: For all rows: up to five labels, the best first and the others by probability.
        noise_rate: The share of the given labels that are wrong. None without checks.
        accuracy: The accuracy on true labels of a head that is tuned with these checks, or None.
        curve: That accuracy among the more confident predictions, or None.
        repeats: The positions of each set of exact or near copies.
        off_topic: The positions of the rows that seem to belong to no class, the surest first. It
            is learned from checks whose answer is None, and is empty without them.
        tags: The suspects' tags, or None if the labels are classes.
        majority: Of ``audit_votes``: each row's commonest vote, which is its given label, or None.
        annotators: Of ``audit_votes``: each one's number of ``votes``, their ``accuracy``, and
            their ``weight``, which is under 1 as far as they copy others.
    """

    rows: np.ndarray
    given: np.ndarray
    suggested: np.ndarray
    suspicion: np.ndarray
    margins: np.ndarray
    C: float
    v: float
    eps: float
    # The defaults serve an audit that was pickled without these.
    labels: np.ndarray = None  # type: ignore[assignment]
    confidence: np.ndarray = None  # type: ignore[assignment]
    likeliest: np.ndarray = field(default=None, repr=False)  # type: ignore[arg-type]
    noise_rate: Estimate | None = None
    accuracy: Estimate | None = None
    curve: AccuracyCurve | None = field(default=None, repr=False)
    repeats: tuple[np.ndarray, ...] = field(default=(), repr=False)
    tags: np.ndarray | None = None
    majority: np.ndarray | None = None
    annotators: pd.DataFrame | None = None
    off_topic: np.ndarray = field(default=None, repr=False)  # type: ignore[arg-type]
    _queue: Queue | LazyQueue | None = field(default=None, repr=False)
    _again: Callable[[Checked | None, bool], "LabelAudit"] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Without the features and the experts, which only ``with_checks`` needs."""
        return vars(self) | {"_again": None}

    @property
    def score(self) -> np.ndarray:
        """The suspects' ``suspicion``."""
        if self.tags is None:
            return self.suspicion[self.rows]
        return -np.sort(-self.suspicion[self.suspicion > 0])

    def __len__(self) -> int:
        return len(self.rows)

    def to_check(self, n: int, *, skip: Iterable[int] = ()) -> np.ndarray:
        """The positions of the ``n`` unchecked rows whose true labels would teach the most.

        They are not the top suspects, which show only one kind of mistake. Pass the answers, of
        right labels too, to :meth:`with_checks`, or as ``checked`` to the next audit.

        Args:
            n: The number of rows.
            skip: Positions not to name, such as those of the rows that nobody could judge.
        """
        require(isinstance(n, Integral) and n >= 0, "n must be a whole number of rows", repr(n))
        if self._queue is None:
            raise ValueError("this audit was made by an earlier release; run audit_labels again")
        rows = np.array(list(skip))
        require(rows.size == 0 or rows.dtype.kind in "iu", "skip must list row positions", rows[:5])
        return self._queue.first(int(n), torch.from_numpy(rows.astype(np.int64))).numpy()

    def with_checks(self, checked: Checked | None, *, accuracy: bool = False) -> "LabelAudit":
        """The audit of the same rows with these checks, quickly.

        Nothing is searched again, unless most rows are unlabelled.

        Args:
            checked: All answers so far. They replace those of this audit.
            accuracy: Also estimate ``accuracy`` and ``curve``, which takes one search.
        """
        if self._again is None:
            raise ValueError(
                "a stored audit holds no features; run the audit again, with checked= the answers"
            )
        return self._again(checked, accuracy)

    def threshold(self, accuracy: float) -> float:
        """The confidence from which a head tuned with these checks is that accurate.

        It is infinite if no confidence is enough. Leave the rows below it to a person.
        """
        if self.curve is None:
            raise ValueError(
                "the accuracy on true labels is unknown without checked rows: check those that "
                "to_check(100) names, and pass them as checked="
            )
        return self.curve.threshold(accuracy)

    def to_frame(self) -> pd.DataFrame:
        """The suspects as a table with the columns row, (tag,) given, suggested and score."""
        labels = {"given": self.given, "suggested": self.suggested, "score": self.score}
        return pd.DataFrame({"row": self.rows} | self._tag() | labels)

    def confusions(self) -> pd.DataFrame:
        """The suspects counted by pair, commonest first: columns (tag,) given, suggested, rows."""
        pairs = self.to_frame().groupby([*self._tag(), "given", "suggested"])
        counts = pairs.size().reset_index(name="rows")
        return counts.sort_values("rows", ascending=False, kind="stable", ignore_index=True)

    def _tag(self) -> dict[str, Any]:
        return {} if self.tags is None else {"tag": self.tags}
