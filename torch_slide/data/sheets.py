"""The sheet of checks: rows that go to a person, and come back with their true labels.

Its column `line` says where a row was, and `fingerprint` what it held. So a sheet may be sorted,
a row is found again after it has moved, and a sheet of other data is told apart.
"""

import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import (
    DataError,
    FilePath,
    OptionError,
    counted,
    file_error,
    listing,
    option,
    quote,
)
from torch_slide._core.output import inert
from torch_slide.data.columns import column_names, find_columns
from torch_slide.data.featurizers import TableFeaturizer
from torch_slide.data.pretrained import ImageColumn, image_paths
from torch_slide.data.tags import tag_cells, tag_lists
from torch_slide.data.training import TrainingData
from torch_slide.data.votes import vote_columns
from torch_slide.io.cells import NO_LABEL, TEXT, any_quantity, label_number, loose_key
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.sources import read_rows

CANNOT_TELL = "?"
# A class's index, 0 or 1 for each tag, None for "no class", or CANNOT_TELL.
Answer = int | list[int] | str | None
# What a user gives as `checked`: sheets, or answers by the rows' positions.
Checked = FilePath | Sequence[FilePath] | Mapping[int, Any] | None

_COLUMNS = ("line", "given", "checked", "fingerprint")
# Where only our own column names matter, an encoding that refuses no file.
_ANY_BYTES = "latin-1"
# How the two answers that are no label are written. The first that names no class is ours.
_PHRASES: dict[str | None, tuple[str, ...]] = {
    None: ("no class", "(no class)", "off topic", "off-topic"),
    CANNOT_TELL: ("?", "cannot tell", "(cannot tell)", "can't tell"),
}

# Among a million rows, a row of other data finds its code by chance once in 300 million times.
_BYTES = 6
# Rows that are read at once.
_BLOCK = 4096

# A review asks for the same rows in every round, and an image's code takes reading its file.
_known = WeakKeyDictionary[TrainingData, dict[int, str]]()


class Answers(dict[int, Answer]):
    """A person's answers, by each row's index in the training rows."""

    @property
    def labels(self) -> dict[int, Any]:
        """The verified labels, as `tune` and `audit_labels` take them."""
        return {row: answer for row, answer in self.items() if answer != CANNOT_TELL}


@dataclass(frozen=True)
class SheetRow:
    """One row of a sheet. Our columns are among its `cells`, if only as ''."""

    sheet: str
    number: int  # its line in the sheet
    cells: dict[str, str]

    def error(self, cause: str) -> ValueError:
        return file_error(self.sheet, self.number, cause)

    def is_answered(self, declared: Collection[str] = ()) -> bool:
        """A mark for 'missing', such as NA, is no answer unless it is a `declared` class."""
        text = self.cells["checked"]
        return text in declared or text == CANNOT_TELL or text.lower() not in NO_LABEL


def read_checked(checked: Checked, data: TrainingData, encoding: str | None = None) -> Answers:
    """The answers in `checked`, matched to the rows and classes of `data`."""
    matcher = SheetMatcher(data)
    if checked is not None and hasattr(checked, "items"):
        return matcher.by_position(checked)  # type: ignore[arg-type]
    found: dict[int, tuple[Answer, SheetRow]] = {}
    for path in sheet_paths(checked):
        rows = read_sheet(path, encoding)
        if not any(each.is_answered(data.train.rows.declared) for each in rows):
            warning = f"{path} has no answer in its column 'checked'; was it saved?"
            data.train.rows.warnings.append(warning)
        matcher.match(rows, found)
    return Answers({row: answer for row, (answer, _) in found.items()})


def sheet_paths(checked: Checked) -> list[str]:
    """The files that `checked` names."""
    if checked is None or hasattr(checked, "items"):
        return []
    paths = [checked] if isinstance(checked, str) or not isinstance(checked, Iterable) else checked
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise OptionError(f"{option('checked')} takes paths of sheets, or {{position: true label}}")
    return [str(path) for path in paths]


def check_sheets(checked: Checked) -> None:
    """Refuse a faulty sheet before the data is read and embedded, which can take long."""
    for path in sheet_paths(checked):
        if os.path.isfile(path) or not os.path.exists(path):  # a pipe can be read only once
            read_sheet(path, _ANY_BYTES)


def refuse_to_overwrite(path: FilePath) -> None:
    """Raise if the file is a sheet that someone has filled in."""
    count = 0
    if os.path.isfile(path):
        with suppress(ValueError, ImportError):
            rows = read_sheet(os.fspath(path), _ANY_BYTES)
            classes = {each.cells["given"] for each in rows} - {""}  # such as NA
            count = sum(each.is_answered(classes) for each in rows)
    if count:
        raise OptionError(
            f"{path} holds {counted(count, 'answer')} that would be lost; name a new file, and "
            f"pass {option('checked', os.fspath(path))}"
        )


def read_sheet(path: str, encoding: str | None = None) -> list[SheetRow]:
    """The rows of a table of any format, with its columns in any order."""
    os.stat(path)  # or the reader would look among the benchmark sets too
    if encoding is not None and "line".encode(encoding) != b"line":
        encoding = None  # the data's UTF-16 does not fit the sheets that we write
    try:
        table = read_rows(path, ReadOptions(header=True, encoding=encoding), Hints(set(_COLUMNS)))
    except DataError as error:
        if str(error).endswith("a header but no rows"):  # every answer was taken back
            return []
        raise
    places = find_columns(table, _COLUMNS)
    ours = {place: name for name, place in zip(_COLUMNS, places, strict=True) if place is not None}
    if "checked" not in ours.values() or not {"line", "fingerprint"} & set(ours.values()):
        cause = "is no sheet of checks, which has the columns 'line' and 'checked'"
        raise table.error(None, f"{cause}; torch-slide review and audit write such sheets")
    columns = {
        ours.get(place, name): table.columns[place].astype(TEXT).tolist()
        for place, name in enumerate(column_names(table))
    }
    columns |= {name: [""] * len(table.lines) for name in _COLUMNS if name not in columns}
    return [
        SheetRow(table.name, number, dict(zip(columns, cells, strict=True)))
        for number, *cells in zip(table.lines.tolist(), *columns.values(), strict=True)
    ]


class SheetMatcher:
    """Finds the training row that a sheet's row is about, and the answer that its cell means."""

    def __init__(self, data: TrainingData) -> None:
        self.data = data
        self._classes: dict[tuple[int, Any], set[int]] = defaultdict(set)
        for index, name in enumerate(map(str, data.classes.tolist())):
            for key in (*_keys(name), *_keys(inert(name))):
                self._classes[key].add(index)

    def match(
        self, sheet: list[SheetRow], found: dict[int, tuple[Answer, SheetRow]] | None = None
    ) -> dict[int, tuple[Answer, SheetRow]]:
        """The answers of one sheet by training row, added to those `found` in earlier sheets.

        A few answers whose rows have since been removed are passed over with a warning.
        """
        rows, found = self.data.train.rows, {} if found is None else found
        answered = [each for each in sheet if each.is_answered(rows.declared)]
        located = list(zip(self.locate(answered), answered, strict=True))
        self._report_lost([each for row, each in located if row is None], len(answered))
        for row, each in located:
            if row is None:
                continue
            try:
                answer = self.read(each.cells["checked"])
            except KeyError:
                raise each.error(self._no_label(each.cells["checked"], "the cell empty")) from None
            earlier, other = found.get(row, (CANNOT_TELL, each))
            if earlier == CANNOT_TELL:  # whoever could tell prevails
                found[row] = answer, each
            elif answer not in (earlier, CANNOT_TELL):
                raise each.error(
                    f"line {rows.lines[row]} of {rows.name} has two answers: "
                    f"{quote(each.cells['checked'])} here, and {quote(other.cells['checked'])} on "
                    f"line {other.number} of {other.sheet}; keep one"
                )
        return found

    def by_position(self, checked: Mapping[int, Any]) -> Answers:
        """The answers that a program gives: a label, a list of tags, None or '?' for each row."""
        positions = self.data.positions.tolist()
        rows, answers = {position: row for row, position in enumerate(positions)}, Answers()
        for position, label in checked.items():
            if not isinstance(position, Integral) or position not in rows:
                raise OptionError(
                    f"{option('checked')} has the key {position!r}, which is no position of a "
                    f"usable row; positions run from 0 to {positions[-1]:,}, whatever the index"
                )
            if isinstance(label, list | tuple | set | np.ndarray):
                label = tag_cells(np.ones((1, len(label)), dtype=bool), list(label))[0]
            try:
                answers[rows[position]] = self.read(
                    self.write(None) if label is None else str(label)
                )
            except KeyError:
                raise OptionError(f"row {position}: {self._no_label(label, 'it out')}") from None
        return answers

    def write(self, answer: Answer) -> str:
        """The cell for an answer."""
        if answer is None or isinstance(answer, str):
            return next(text for text in _PHRASES[answer] if self._class(text) is None)
        if isinstance(answer, list):
            return str(tag_cells(np.array([answer]) == 1, self.data.classes)[0])
        return str(self.data.classes[answer])

    def read(self, text: str) -> Answer:
        """The answer that a cell stands for. Raises KeyError if there is none."""
        index = self._class(text)
        phrases = [answer for answer, texts in _PHRASES.items() if text.casefold() in texts]
        if index is None and phrases == [CANNOT_TELL]:
            return CANNOT_TELL
        if not self.data.has_tags:
            if index is None and not phrases:
                raise KeyError(text)
            return index
        if index is not None:
            names = [text]
        elif text.startswith("["):  # beside an empty list, [0, 1] is two names, and not two flags
            names = tag_lists(np.array([text, "[]"], dtype=TEXT))[0] or []
        else:
            names = [] if phrases or text.lower() == "none" else re.split(r"\s*[,;|]\s*", text)
        if None in (tags := [self._class(name) for name in names if name]):
            raise KeyError(text)
        return [int(index in tags) for index in range(len(self.data.classes))]

    def locate(self, sheet: list[SheetRow]) -> list[int | None]:
        """The training row of each row of a sheet, or None if it has gone."""
        keys = [(label_number(each.cells["line"]), each.cells["fingerprint"]) for each in sheet]
        rows = [self._by_line.get(line) for line, _ in keys]
        present = [row for row in rows if row is not None]
        codes = dict(zip(present, fingerprints(self.data, present), strict=True))
        found, moved = dict[Any, int | None](), {}
        for key, row, each in zip(keys, rows, sheet, strict=True):
            if not key[1]:
                found[key] = self._confirmed(row, each)
            elif row is not None and codes[row] == key[1] and self._has_label(row, each):
                found[key] = row
            else:
                moved[key] = row, each
        # Exact copies differ in their labels at most, so each answer takes one that is still free.
        taken = set(found.values())
        for key in sorted(moved.keys() - found.keys(), key=lambda key: key[0] or 0):
            row, each = moved[key]
            free = [copy for copy in self._by_fingerprint.get(key[1], ()) if copy not in taken]
            alike = [copy for copy in free if self._has_label(copy, each)]
            found[key] = next(iter(alike or ([row] if row in free else free)), None)
            taken.add(found[key])
        return [found[key] for key in keys]

    def _class(self, text: str) -> int | None:
        """The index of the one class that `text` can mean."""
        found = next((self._classes[key] for key in _keys(text) if key in self._classes), ())
        return min(found) if len(found) == 1 else None

    def _has_label(self, row: int, each: SheetRow) -> bool:
        """Whether the sheet's `given` agrees. New votes may change a majority."""
        if not each.cells["given"] or vote_columns(self.data.train.rows):
            return True
        with suppress(KeyError):
            return self.read(each.cells["given"]) == self.data.train.y[row].tolist()
        return False

    def _confirmed(self, row: int | None, each: SheetRow) -> int:
        """Without a fingerprint, only the given label can show that the row is the one meant."""
        name, line = self.data.train.rows.name, each.cells["line"]
        if row is None:
            cause = f"{name} has no usable row on line {quote(line)}"
        elif not self._has_label(row, each):
            cause = f"line {line} of {name} is not labelled {quote(each.cells['given'])}"
        else:
            return row
        raise each.error(f"{cause}; is this a sheet of other data?")

    def _report_lost(self, lost: list[SheetRow], answered: int) -> None:
        rows = self.data.train.rows
        if lost and 2 * len(lost) >= answered:
            raise file_error(
                lost[0].sheet,
                None,
                f"is a sheet of other data: {len(lost):,} of its "
                f"{counted(answered, 'checked row')} cannot be found in {rows.name}. If only "
                "the columns have changed, delete the sheet's column 'fingerprint' to go by 'line'",
            )
        if lost:
            rows.warnings.append(
                f"passed over {counted(len(lost), 'answer')} whose row has changed or gone: line "
                f"{listing(each.number for each in lost)} of {lost[0].sheet}"
            )

    def _no_label(self, text: Any, leave: str) -> str:
        names = listing(map(quote, self.data.classes), 12)
        some = "'none', or with commas any" if self.data.has_tags else "'no class', or one"
        cause = f"{quote(text)} is not a label of {self.data.train.rows.name}"
        return f"{cause}; write '?', {some} of {names}, or leave {leave}"

    @cached_property
    def _by_line(self) -> dict[float | None, int]:
        return {line: row for row, line in enumerate(self.data.train.rows.lines.tolist())}

    @cached_property
    def _by_fingerprint(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for row, fingerprint in enumerate(fingerprints(self.data, range(len(self.data.train.y)))):
            found[fingerprint].append(row)
        return found


def _keys(text: str) -> list[tuple[int, Any]]:
    """A label from its strictest form to its loosest. A spreadsheet saves the name 007 as 7."""
    number = int(text) if text.isdecimal() and len(text) < 20 else label_number(text)
    return list(enumerate([text, loose_key(text), text if number is None else number]))


def fingerprints(data: TrainingData, rows: Sequence[int]) -> list[str]:
    """The codes of these training rows.

    They leave out labels and votes, which the user may correct, and depend on no other option.
    Users keep their sheets, so a row must keep its code from one release to the next.
    """
    codes = _known.setdefault(data, {})
    new = [row for row in dict.fromkeys(rows) if row not in codes]
    for start in range(0, len(new), _BLOCK):
        block = new[start : start + _BLOCK]
        for row, *cells in zip(block, *_contents(data, np.array(block)), strict=True):
            # The letter keeps a spreadsheet from reading a number.
            codes[row] = "r" + hashlib.blake2b(b"".join(cells), digest_size=_BYTES).hexdigest()
    return [codes[row] for row in rows]


def _contents(data: TrainingData, rows: NDArray[np.intp]) -> Iterator[list[bytes]]:
    """Column by column, the cells of the rows."""
    source, featurizer = data.train.rows, data.featurizer
    if source.is_sparse:
        X = source.X[rows].sorted_indices()
        for entries in X.indices, X.data:
            yield [row.tobytes() for row in np.split(_singles(entries), X.indptr[1:-1])]
        return
    assert isinstance(featurizer, TableFeaturizer)
    labels = {*featurizer.label_names, *(featurizer.names[place] for place in vote_columns(source))}
    images = {column.name for column in featurizer.columns if isinstance(column, ImageColumn)}
    for name, cells in zip(featurizer.names, source.columns, strict=True):
        if name in labels:
            continue
        if name in images or cells.dtype == object:
            yield list(map(_image, image_paths(source, cells[rows])))
        elif cells.dtype.kind in "fiu":
            yield [row.tobytes() for row in _singles(cells[rows]).reshape(len(rows), -1)]
        else:
            yield _texts(cells[rows].astype(TEXT).tolist())


def _image(image: Any) -> bytes:
    """A file's name and content, but not its folder, which may be its label. Or else the pixels."""
    if hasattr(image, "getbands"):  # a PIL image
        image = image.tobytes()
    if isinstance(image, bytes) or not image:
        return hashlib.sha256(image or b"").digest()
    name = _texts([os.path.basename(image)])[0]
    try:
        with open(image, "rb") as file:
            return name + hashlib.file_digest(file, "sha256").digest()
    except OSError:  # it has gone since it was embedded
        return name


def _texts(cells: list[str]) -> list[bytes]:
    """The same for a cell before and after a spreadsheet has saved it: 1.50 and 1,5 are equal."""
    numbers, found = {}, {}
    for cell in set(cells):
        if cell.lower() in NO_LABEL:
            numbers[cell] = np.nan
        elif (number := any_quantity(cell)) is not None:
            numbers[cell] = number[0]
        else:
            found[cell] = (
                " ".join(cell.casefold().split()).encode(errors="backslashreplace") + b"\0"
            )
    singles = _singles(list(numbers.values()))[:, None]
    found |= {cell: single.tobytes() for cell, single in zip(numbers, singles, strict=True)}
    return [found[cell] for cell in cells]


def _singles(values: Any) -> NDArray[np.float32]:
    """In single precision, since programs differ in the last digits that they write."""
    with np.errstate(over="ignore"):
        single = np.asarray(values, dtype=np.float64).astype(np.float32)
    return (np.nan_to_num(single, nan=np.inf, posinf=np.inf) + 0).astype("<f4")
