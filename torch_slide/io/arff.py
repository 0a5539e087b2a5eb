"""ARFF, the format of Weka and OpenML, dense or sparse.

SciPy's reader is not used: it takes no string attributes, sparse rows or text beyond ASCII, and
gives no line numbers.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_slide._core.messages import counted, file_error, quote
from torch_slide.io import limits
from torch_slide.io.cells import TEXT
from torch_slide.io.files import File
from torch_slide.io.rows import DATES, Table

_QUOTED = r"""'(?>(?:[^'\\]++|\\.)*)'|"(?>(?:[^"\\]++|\\.)*)\""""
_KIND = r"numeric|real|integer|string|date|\{.+\}$"
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]++)\s*({_KIND})", re.IGNORECASE)
# Weka splits at spaces too, but other programs write a value such as New York without quotes.
_BY_COMMA = re.compile(rf"(?:,\s*|\t\s*,?) *+((?:{_QUOTED})(?= *+(?:[,\t]|$))|[^,\t]*+)")
_BY_SPACE = re.compile(rf"{_QUOTED}|[^,\s]+")
_BEFORE_COMMENT = re.compile(rf"(?>(?:{_QUOTED}|[^%\"\']++|[^%]|(?<=[^\s}}])%)*)")
_WEIGHT = re.compile(r"[,\s]\s*\{[^{},]*\}\Z")
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}


class _Attribute(NamedTuple):
    name: str
    kind: str
    default: str  # what a sparse row leaves out
    values: frozenset[str] = frozenset()  # of a nominal attribute


def looks_like_arff(file: File, skip: int) -> bool:
    """Whether the first line after the comments declares a relation."""
    _, first = next(_statements(file, skip), (0, ""))
    return bool(re.match(r"@(?:relation|attribute)\b", first, re.IGNORECASE))


def read_arff(file: File, skip: int) -> Iterator[Table]:
    """Nominal attributes are categories, even where their values are numbers or 'NA'."""
    statements, attributes = _statements(file, skip), list[_Attribute]()
    for number, text in statements:
        if text.lower().startswith("@data") and attributes:
            break
        if not text.lower().startswith("@relation"):
            attributes.append(_attribute(file.name, number, text))
    rows, is_weighted = {}, False
    for number, text in statements:
        text, weights = _WEIGHT.subn("", text)
        is_weighted |= bool(weights)
        rows[number] = _row(file.name, number, text, attributes)
        file.check_real_size(len(rows) * len(attributes) * limits.CELL_BYTES)
    if not rows:
        raise file_error(file.name, None, "has no rows after a line @data; is it cut short?")
    yield Table(
        name=file.name,
        lines=np.array(list(rows), dtype=np.int64),
        notes=["ARFF"],
        warnings=["ignored the rows' weights"] * is_weighted,
        columns=list(np.array(list(rows.values()), dtype=TEXT).T),
        header=[attribute.name for attribute in attributes],
        declared=frozenset().union(*(each.values for each in attributes)) - {"?", ""},
        categorical={place for place, each in enumerate(attributes) if each.values},
        unused={place: DATES for place, each in enumerate(attributes) if each.kind == "date"},
    )


def _statements(file: File, skip: int) -> Iterator[tuple[int, str]]:
    for number, line in file.numbered(skip):
        if "%" in line and (kept := _BEFORE_COMMENT.match(line)):
            line = kept[0].strip()
        if line:
            yield number, line


def _attribute(name: str, number: int, text: str) -> _Attribute:
    if not (parts := _ATTRIBUTE.match(text)):
        cause = "is not '@attribute NAME' and numeric, string, date or {a list of values}"
        raise file_error(name, number, f"{cause}; is the file cut short?")
    column, kind = _unquote(parts[1]), parts[2].lower()
    if not kind.startswith("{"):
        return _Attribute(column, kind, "" if kind in ("string", "date") else "0")
    listed = parts[2][1:-1].strip()
    values = _split(listed, 2)
    return _Attribute(column, "nominal", values[0], frozenset([*values, _unquote(listed), "?"]))


def _row(name: str, number: int, text: str, attributes: list[_Attribute]) -> list[str]:
    if text.startswith("{") and text.endswith("}"):
        cells, items = [each.default for each in attributes], _BY_SPACE.findall(text[1:-1])
        for index, value in zip(items[::2], [*items[1::2], None], strict=False):
            if value is None or not re.fullmatch("[0-9]{1,9}", index) or int(index) >= len(cells):
                cause = f"{quote(index)} is not an attribute's number, from 0, before its value"
                raise file_error(name, number, cause)
            cells[int(index)] = _unquote(value)
    else:
        cells = _split(text, len(attributes))
    if cells[len(attributes) :] not in ([], [""]) or len(cells) < len(attributes):
        cause = f"has {counted(len(cells), 'value')}, but the file declares {len(attributes)}"
        raise file_error(name, number, f"{cause}; correct it, or copy the file again if cut short")
    for cell, attribute in zip(cells, attributes, strict=False):
        if attribute.values and cell not in attribute.values:
            cause = f"{quote(cell)} is not among the declared values of {quote(attribute.name)}"
            raise file_error(name, number, cause)
    return cells[: len(attributes)]


def _split(text: str, least: int) -> list[str]:
    """The values between commas; or between spaces too, if those are fewer than `least`."""
    values = _BY_COMMA.findall(f",{text}")
    if len(values) < least:
        values = _BY_SPACE.findall(text)
    return [_unquote(value.strip()) for value in values]


def _unquote(value: str) -> str:
    if len(value) < 2 or value[0] not in "'\"" or value[-1] != value[0]:
        return value
    return re.sub(r"\\(.)", lambda found: _ESCAPES.get(found[1], found[1]), value[1:-1]).strip()
