"""The one sheet that a live review writes to, and that several commands may share."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from filelock import FileLock

from torch_slide._core.messages import DataError, quote
from torch_slide._core.output import csv_bytes, inert
from torch_slide.data.sheets import Answer, Answers, SheetMatcher, SheetRow, read_sheet
from torch_slide.data.training import TrainingData
from torch_slide.model.outputs import ANSWER_SHEET
from torch_slide.review.content import IN_THE_SHEET
from torch_slide.review.findings import Findings

# In seconds. Another command holds the lock only while it writes.
_PATIENCE = 30


class AnswerSheet:
    """A sheet of checks on disk.

    Each change reads the file anew under a lock, and replaces it in one step. So nothing is lost
    to a crash or to another writer, and columns and rows that a person has added stay.

    Attributes:
        answers: As last read or written. A change replaces the object, and never alters it.
    """

    def __init__(self, path: str, data: TrainingData, encoding: str | None) -> None:
        self.path, self.answers, self._encoding = path, Answers(), encoding
        self._matcher = SheetMatcher(data)
        target = Path(path).resolve()
        self._lock = FileLock(target.with_name(f".{target.name}.lock"), timeout=_PATIENCE)
        # The file's rows, each with its training row if it has one, and which file that was.
        self._rows: list[tuple[int | None, dict[str, str]]] = []
        self._version: tuple[int, ...] | None = None
        self.refresh()

    def refresh(self) -> None:
        """Read the file if someone else has changed it."""
        if (version := self._stat()) == self._version:
            return
        rows = read_sheet(self.path, self._encoding) if version else []
        found = self._matcher.match(rows)
        located = zip(self._matcher.locate(rows), rows, strict=True)
        self._rows = [(row, each.cells) for row, each in located]
        self.answers = Answers({row: answer for row, (answer, _) in found.items()})
        self._version = version

    def take(self, entries: Sequence[Mapping[str, str]], findings: Findings) -> None:
        """Save rows of a sheet, as the page sends them. An empty `checked` clears an answer."""
        sheet = [SheetRow("the page", number, dict(each)) for number, each in enumerate(entries)]
        changes, cleared = Answers(), set()
        for row, each in zip(self._matcher.locate(sheet), entries, strict=True):
            if row is not None and not each["checked"]:
                cleared.add(row)
            elif row is not None:
                try:
                    changes[row] = self._matcher.read(each["checked"])
                except KeyError:
                    raise DataError(f"{quote(each['checked'])} is not a label") from None
        self.save(changes, findings, cleared)

    def save(
        self, changes: Mapping[int, Answer], findings: Findings, cleared: set[int] | None = None
    ) -> None:
        """Write the answers in place of any earlier ones to their rows, and drop the `cleared`."""
        if not changes and not cleared:
            return
        columns = findings.sheet(np.array(list(changes), dtype=np.intp), IN_THE_SHEET)
        columns["checked"] = np.array(
            list(map(self._matcher.write, changes.values())), dtype=object
        )
        touched = changes.keys() | (cleared or ())
        with self._lock:
            self.refresh()
            earlier = dict(self._rows)
            rows = [(row, cells) for row, cells in self._rows if row not in touched]
            for k, row in enumerate(changes):
                cells = {inert(name): str(column[k]) for name, column in columns.items()}
                rows.append((row, earlier.get(row, {}) | cells))
            names = dict.fromkeys(map(inert, columns)) | {n: None for _, c in rows for n in c}
            table = {n: np.array([c.get(n, "") for _, c in rows], dtype=object) for n in names}
            ANSWER_SHEET.write(self.path, csv_bytes(table))
            self._rows, self._version = rows, self._stat()
        kept = {row: answer for row, answer in self.answers.items() if row not in touched}
        self.answers = Answers(kept | dict(changes))

    def _stat(self) -> tuple[int, ...] | None:
        try:
            status = os.stat(self.path)
        except FileNotFoundError:
            return None
        return (status.st_ino, status.st_mtime_ns, status.st_size) if status.st_size else None
