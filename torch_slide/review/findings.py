"""What an audit found, row by row, in one form for classes, tags and votes."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torch_slide.data._tags import tag_cells
from torch_slide.data._training import TrainingData

if TYPE_CHECKING:
    from torch_slide.audit import LabelAudit


@dataclass(frozen=True, eq=False)
class Findings:
    """Labels are as in `data.train.y`: `(m,)` places among the classes, or tags `(m, K)`.

    Attributes:
        data: With votes, its labels are the majority's, and -1 where nobody voted.
        best, confidence: Each row's best label, and the probability that it is the true one.
        suggested: The best label, but for a suspect the one that makes it suspect.
        score: `(m,)` from -1 to 1. With tags, that of the row's most suspect one.
        suspects: Worst first.
        confusions: The suspects under each pair of a given and a suggested name, commonest first.
    """

    data: TrainingData
    audit: "LabelAudit"
    checked: frozenset[int]
    best: NDArray[np.intp]
    confidence: NDArray[np.float64]
    suggested: NDArray[np.intp]
    score: NDArray[np.float64]
    suspects: NDArray[np.intp]
    confusions: dict[tuple[str, str], list[int]]

    @classmethod
    def of(cls, data: TrainingData, audit: "LabelAudit", checked: frozenset[int]) -> "Findings":
        if audit.majority is not None:
            y = np.array([-1 if vote is None else vote for vote in audit.majority], dtype=np.intp)
            data = replace(data, train=replace(data.train, y=y))
        best, names = np.asarray(audit.labels, dtype=np.intp), list(map(str, data.classes))
        suggested, pairs = best.copy(), defaultdict(list)
        if audit.tags is not None:
            suggested[audit.rows, audit.tags] = audit.suggested
            sides = [(f"no {name}", name) for name in names]
            entries = zip(audit.tags, audit.given, strict=True)
            named = [sides[tag][:: -1 if given else 1] for tag, given in entries]
        else:
            suggested[audit.rows] = audit.suggested
            named = [(names[data.train.y[row]], names[suggested[row]]) for row in audit.rows]
        for row, (given, other) in zip(audit.rows.tolist(), named, strict=True):
            pairs[given, other].append(row)
        return cls(
            data=data,
            audit=audit,
            checked=checked,
            best=best,
            confidence=audit.confidence.reshape(len(best), -1).prod(1),
            suggested=suggested,
            score=audit.suspicion.reshape(len(best), -1).max(1),
            suspects=np.array(list(dict.fromkeys(audit.rows.tolist())), dtype=np.intp),
            confusions=dict(sorted(pairs.items(), key=lambda pair: -len(pair[1]))),
        )

    def written(self, labels: NDArray[np.intp]) -> NDArray[Any]:
        """Labels as the cells of a table."""
        if self.data.has_tags:
            return tag_cells(labels == 1, self.data.classes)
        return np.array([*self.data.classes.tolist(), ""], dtype=object)[labels]

    def verdicts(self, rows: NDArray[np.intp]) -> dict[str, NDArray[Any]]:
        """The columns with which every list of rows begins."""
        return {
            "line": self.data.train.rows.lines[rows],
            "given": self.written(self.data.train.y[rows]),
            "suggested": self.written(self.suggested[rows]),
            "score": self.score[rows].round(4),
        }

    def annotators(self) -> list[tuple[str, int, float | None]]:
        """Each one's name, votes and estimated accuracy, the least accurate first."""
        if self.audit.annotators is None:
            return []
        table = self.audit.annotators.sort_values("accuracy")[["votes", "accuracy"]]
        return [
            (str(name), int(votes), float(accuracy) if votes else None)
            for name, votes, accuracy in table.itertuples()
        ]
