"""The sheet of checks: rows that go to a person, and come back with their true labels.

Its column `line` says where a row was, and `fingerprint` what it held. So a sheet may be sorted,
a row is found again after it has moved, and a sheet of other data is told apart.
"""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torch_slide._core.messages import counted, file_error, listing, quote
from torch_slide.cli._output import inert
from torch_slide.cli._votes import vote_columns
from torch_slide.data._lists import tag_lists
from torch_slide.data._names import find_columns
from torch_slide.data._training import TrainingData
from torch_slide.io.cells import NO_LABEL, TEXT, label_number, loose_key
from torch_slide.io.layout import Hints
from torch_slide.io.options import ReadOptions
from torch_slide.io.rows import Table
from torch_slide.io.sources import read_rows
from torch_slide.review.fingerprints import fingerprints

_COLUMNS = ("line", "given", "checked", "fingerprint")

# As a row of `Split.y`: a place among the classes, or 0 or 1 for each tag.
Label = int | list[int]


@dataclass(frozen=True)
class Answer:
    """A row of a sheet whose cell `checked` is filled in. A column that it lacks gives ''."""

    sheet: str
    sheet_line: int
    line: str
    given: str
    checked: str
    fingerprint: str

    def error(self, cause: str) -> ValueError:
        return file_error(self.sheet, self.sheet_line, cause)


def read_checked(sheets: Iterable[str], data: TrainingData) -> dict[int, Label]:
    """Each checked row's position in `data.train`, and its true label."""
    rows, labels = data.train.rows, _Spellings(data)
    finder = _RowFinder(data, labels)
    checked: dict[int, Label] = {}
    first: dict[int, Answer] = {}
    for sheet in sheets:
        if not (answers := read_answers(sheet, rows.declared)):
            rows.warnings.append(f"{sheet} has no answer in its column 'checked'; was it saved?")
        for row, answer in finder.locate(answers):
            if (label := labels.find(answer.checked)) is None:
                some = "'none', or with commas any" if data.has_tags else "one"
                raise answer.error(
                    f"{quote(answer.checked)} is not a label of {rows.name}; write {some} of "
                    f"{listing(map(quote, data.classes), 12)}, or leave the cell empty"
                )
            other = first.setdefault(row, answer)
            if checked.setdefault(row, label) != label:
                raise answer.error(
                    f"line {rows.lines[row]} of {rows.name} has two answers: "
                    f"{quote(answer.checked)} here, and {quote(other.checked)} on line "
                    f"{other.sheet_line} of {other.sheet}; keep one"
                )
    return checked


def read_answers(sheet: str, declared: Collection[str] = ()) -> list[Answer]:
    """The answers in a table of any kind, with its rows and columns in any order.

    A mark for 'missing', such as ?, is no answer unless the data has `declared` it a class.
    """
    os.stat(sheet)  # or the reader would look among the benchmark sets too
    table = read_rows(sheet, ReadOptions(header=True), Hints(set(_COLUMNS)))
    places = find_columns(table, _COLUMNS) if isinstance(table, Table) else [None] * len(_COLUMNS)
    lacking = {name for name, place in zip(_COLUMNS, places, strict=True) if place is None}
    if "checked" in lacking or {"line", "fingerprint"} <= lacking:
        cause = "is no sheet of checks, which has the columns 'line' and 'checked'"
        raise table.error(None, f"{cause}; write one with torch-slide audit --to-check")
    assert isinstance(table, Table)
    blank = [""] * len(table.lines)
    columns = (blank if p is None else table.columns[p].astype(TEXT).tolist() for p in places)
    answers = (
        Answer(table.name, *cells) for cells in zip(table.lines.tolist(), *columns, strict=True)
    )
    return [a for a in answers if a.checked in declared or a.checked.lower() not in NO_LABEL]


class _Spellings:
    """The classes, as we write them, as people type them and as spreadsheets save them."""

    def __init__(self, data: TrainingData) -> None:
        self.data = data
        self.places: dict[tuple[int, Any], set[int]] = defaultdict(set)
        for place, name in enumerate(map(str, data.classes.tolist())):
            for key in (*self._keys(name), *self._keys(inert(name))):
                self.places[key].add(place)

    @staticmethod
    def _keys(text: str) -> list[tuple[int, Any]]:
        """From the strictest to the loosest. A spreadsheet saves the name 007 as the number 7."""
        number = int(text) if text.isdecimal() and len(text) < 20 else label_number(text)
        return list(enumerate([text, loose_key(text), text if number is None else number]))

    def find(self, text: str) -> Label | None:
        """The label that a cell stands for, if any."""
        if not self.data.has_tags:
            return self._place(text)
        if self._place(text) is not None:
            names = [text]
        elif text.startswith("["):  # beside an empty list, [0, 1] is two names, and not two flags
            names = tag_lists(np.array([text, "[]"], dtype=TEXT))[0] or []
        else:
            names = [] if text.lower() == "none" else re.split(r"\s*[,;|]\s*", text)
        places = [self._place(name) for name in names if name]
        return None if None in places else [int(k in places) for k in range(len(self.data.classes))]

    def _place(self, text: str) -> int | None:
        """The place of the one class that `text` can mean."""
        found = next((self.places[key] for key in self._keys(text) if key in self.places), ())
        return min(found) if len(found) == 1 else None


class _RowFinder:
    """Finds the training row that an answer is about."""

    def __init__(self, data: TrainingData, labels: _Spellings) -> None:
        self.data, self.labels = data, labels

    def locate(self, answers: list[Answer]) -> Iterator[tuple[int, Answer]]:
        """The answers of one sheet, but for a few whose rows have since been removed."""
        rows = self.data.train.rows
        found = [(self._find(answer), answer) for answer in answers]
        lost = [answer for row, answer in found if row is None]
        if lost and 2 * len(lost) >= len(answers):
            raise file_error(
                lost[0].sheet,
                None,
                f"is a sheet of other data: {len(lost):,} of its "
                f"{counted(len(answers), 'checked row')} cannot be found in {rows.name}. If only "
                "the columns have changed, delete the sheet's column 'fingerprint' to go by 'line'",
            )
        if lost:
            rows.warnings.append(
                f"passed over {counted(len(lost), 'answer')} whose row has changed or gone: line "
                f"{listing(answer.sheet_line for answer in lost)} of {lost[0].sheet}"
            )
        return ((row, answer) for row, answer in found if row is not None)

    def _find(self, answer: Answer) -> int | None:
        row = self._by_line.get(label_number(answer.line))
        if not answer.fingerprint:
            return self._confirmed(row, answer)
        if row is not None and fingerprints(self.data, [row]) == [answer.fingerprint]:
            return row
        # Of several equal rows that have moved, nothing tells which one was meant.
        moved = self._by_fingerprint.get(answer.fingerprint, [])
        return moved[0] if len(moved) == 1 else None

    def _confirmed(self, row: int | None, answer: Answer) -> int:
        """Without a fingerprint, only the given label can show that the row is the one meant."""
        train = self.data.train
        given = "" if vote_columns(train.rows) else answer.given  # new votes change the majority
        if row is None:
            cause = f"{train.rows.name} has no labelled row on line {quote(answer.line)}"
        elif given and self.labels.find(given) != train.y[row].tolist():
            cause = f"line {answer.line} of {train.rows.name} is not labelled {quote(given)}"
        else:
            return row
        raise answer.error(f"{cause}; is this a sheet of other data?")

    @cached_property
    def _by_line(self) -> dict[float | None, int]:
        return {line: row for row, line in enumerate(self.data.train.rows.lines.tolist())}

    @cached_property
    def _by_fingerprint(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for row, fingerprint in enumerate(fingerprints(self.data, range(len(self.data.train.y)))):
            found[fingerprint].append(row)
        return found
