"""What an audit found, row by row, in one form for classes, tags and votes."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import counted, listing, option, quote
from torch_slide._core.output import Cells
from torch_slide.data.sheets import Answers, fingerprints
from torch_slide.data.tags import tag_cells
from torch_slide.data.training import TrainingData
from torch_slide.review.cells import RowCells

if TYPE_CHECKING:
    from torch_slide.audit import LabelAudit

# A cell of a spreadsheet holds 32,767 characters.
_LONGEST_IN_A_SHEET = 30_000


@dataclass(frozen=True, eq=False)
class Findings:
    """Labels are as in `data.train.y`: `(m,)` indices of classes or -1, or tags `(m, K)`.

    Attributes:
        given: The labels as given; with votes, the majority's.
        best, confidence: Each row's best label, and the probability that it is the true one. A
            row that a person found to be of no class has none.
        suggested: The best label, but for a suspect the one that makes it suspect.
        score: `(m,)` from -1 to 1. With tags, that of the row's most suspect one.
        suspects: Worst first.
        off_topic: The rows that seem to be of no class and have no answer, the likeliest first.
        confusions: The suspects under each pair of a given and a suggested name, commonest first.
    """

    data: TrainingData
    cells: RowCells
    audit: "LabelAudit"
    answers: Answers
    given: NDArray[np.intp]
    best: NDArray[np.intp]
    confidence: NDArray[np.float64]
    suggested: NDArray[np.intp]
    score: NDArray[np.float64]
    suspects: NDArray[np.intp]
    off_topic: NDArray[np.intp]
    confusions: dict[tuple[str, str], list[int]]

    @classmethod
    def of(cls, cells: RowCells, audit: "LabelAudit", answers: Answers) -> "Findings":
        data = cells.data
        given = data.train.y if audit.majority is None else _indices(audit.majority)
        best, names = _indices(audit.labels), list(map(str, data.classes))
        best[[row for row, answer in answers.items() if answer is None]] = -1
        suggested, pairs = best.copy(), defaultdict(list)
        if audit.tags is not None:
            suggested[audit.rows, audit.tags] = audit.suggested
            sides = [(f"no {name}", name) for name in names]
            entries = zip(audit.tags, audit.given, strict=True)
            named = [sides[tag][:: -1 if is_set else 1] for tag, is_set in entries]
        else:
            suggested[audit.rows] = audit.suggested
            named = [(names[given[row]], names[suggested[row]]) for row in audit.rows]
        for row, (label, other) in zip(audit.rows.tolist(), named, strict=True):
            pairs[label, other].append(row)
        return cls(
            data=data,
            cells=cells,
            audit=audit,
            answers=answers,
            given=given,
            best=best,
            confidence=audit.confidence.reshape(len(best), -1).prod(1),
            suggested=suggested,
            score=audit.suspicion.reshape(len(best), -1).max(1),
            suspects=np.array(list(dict.fromkeys(audit.rows.tolist())), dtype=np.intp),
            off_topic=audit.off_topic[~np.isin(audit.off_topic, list(answers))],
            confusions=dict(sorted(pairs.items(), key=lambda pair: -len(pair[1]))),
        )

    def to_check(self, count: int) -> NDArray[np.intp]:
        """The rows to ask about next, which have no answer of any kind yet."""
        return np.asarray(self.audit.to_check(count, skip=list(self.answers)), dtype=np.intp)

    def written(self, labels: NDArray[np.intp]) -> NDArray[Any]:
        """Labels as the cells of a table."""
        if self.data.has_tags:
            return tag_cells(labels == 1, self.data.classes)
        return np.array([*self.data.classes.tolist(), ""], dtype=object)[labels]

    def verdicts(self, rows: NDArray[np.intp]) -> Cells:
        """The columns with which every list of rows begins."""
        return {
            "line": self.data.train.rows.lines[rows],
            "given": self.written(self.given[rows]),
            "suggested": self.written(self.suggested[rows]),
            "score": self.score[rows].round(4),
        }

    def sheet(self, rows: NDArray[np.intp], longest: int = _LONGEST_IN_A_SHEET) -> Cells:
        """The sheet of checks for these rows, with its column `checked` empty."""
        first = self.verdicts(rows) | {"checked": np.full(len(rows), "")}
        last = {"fingerprint": np.array(fingerprints(self.data, rows.tolist()))}
        return first | self.cells.of(rows, first | last, longest) | last

    def distinct_labels(self, rows: NDArray[np.intp]) -> dict[bytes, int]:
        """The first of these rows under each given label."""
        labelled = rows[(self.given[rows] >= 0).reshape(len(rows), -1).all(1)]
        return {self.given[row].tobytes(): row for row in reversed(labelled.tolist())}

    def annotators(self) -> list[tuple[str, int, float | None]]:
        """Each one's name, votes and estimated accuracy, the least accurate first."""
        if self.audit.annotators is None:
            return []
        table = self.audit.annotators.sort_values("accuracy")[["votes", "accuracy"]]
        return [
            (str(name), int(votes), float(accuracy) if votes else None)
            for name, votes, accuracy in table.itertuples()
        ]

    def summary(self) -> Iterator[str]:
        """The lines that the command prints."""
        audit = self.audit
        share = f"{len(self.suspects):,} of {len(self.best):,} rows are suspect"
        yield f"{share}, worst first (C = {audit.C:.4g}, v = {audit.v:.4g})"
        if unlabelled := int((self.given < 0).sum()):
            where = f"{option('corrected', 'FILE')} writes a suggestion for each"
            yield f"{counted(unlabelled, 'row')} with no label: {where}"
        if len(self.off_topic):
            rows = self.data.train.rows
            likeliest = f"{rows.unit} {listing(rows.lines[self.off_topic])}"
            yield f"{counted(len(self.off_topic), 'more row')} may be of no class: {likeliest}"
        if audit.repeats:
            differ = sum(len(self.distinct_labels(copies)) > 1 for copies in audit.repeats)
            repeats = counted(sum(map(len, audit.repeats)) - len(audit.repeats), "repeated row")
            sets = counted(len(audit.repeats), "set")
            yield f"{repeats}, in {sets} of exact or near copies; labels differ in {differ:,}"
        if voted := [each for each in self.annotators() if each[2] is not None]:
            accuracies = listing(f"{quote(name)} {accuracy:.0%}" for name, _, accuracy in voted)
            yield f"the annotators' estimated accuracy, lowest first: {accuracies}"
        if audit.noise_rate is None and audit.accuracy is None:
            yield (
                "the share of wrong labels and the accuracy on true ones are unknown until some "
                "rows are checked; torch-slide review asks for them"
            )
            return
        yield f"from {counted(len(self.answers.labels), 'checked row')}, with 90% intervals:"
        yield f"  wrong labels: {audit.noise_rate or 'unknown'}"
        yield f"  accuracy of a model on true labels: {audit.accuracy or 'unknown'}"


def _indices(labels: NDArray[Any]) -> NDArray[np.intp]:
    """The audit's labels, which are indices of classes here, with -1 for None."""
    return np.where(np.equal(labels, None), -1, labels).astype(np.intp)  # type: ignore[call-overload]
