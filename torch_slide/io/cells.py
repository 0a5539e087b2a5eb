"""What the text of a cell means: a number as people write it, a date, or nothing."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from datetime import date, time
from typing import Any

import numpy as np
from numpy.dtypes import StringDType
from numpy.typing import DTypeLike, NDArray

TEXT = StringDType()
LABEL_NAMES = ("label", "labels", "class", "target", "y")

# In lower case. 'None' and '-' can be classes, and '-' a category, so the sets grow in that order.
NO_LABEL = frozenset(
    {"", "?", "na", "n/a", "nan", "null", "<na>", "\\n"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
NO_CATEGORY = NO_LABEL | {"none"}
NO_NUMBER = NO_CATEGORY | {"-", "--", ".", "-nan", "\N{EN DASH}", "\N{EM DASH}"}

_CURRENCY = "[$€£¥₹₩₽]"
_QUANTITY = re.compile(
    rf"(?P<sign>[-+]?)(?P<prefix>{_CURRENCY}?) ?(?P<inner>-?)"
    r"(?P<digits>[.,]?[0-9](?>(?:[0-9.,]|[ '](?=[0-9]))*))(?P<exponent>[eE][-+]?[0-9]+)?"
    rf"(?P<trailing>-?) ?(?P<suffix>%|{_CURRENCY}|°?[^\W\d_]{{1,8}}(?:/[^\W\d_]{{1,4}})?[23]?|°|)"
)
_PLAIN = re.compile(r"-?[0-9]{1,99}(?:\.[0-9]{1,99})?")
_DIGITS = {
    decimal: re.compile(
        rf"(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)"
        rf"(?:[{decimal}](?P<fraction>[0-9]*))?"
    )
    for decimal, group in (".,", ",.")
}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m|z|utc|[-+]\d\d:?\d\d)?"
_DATE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){1,2}"
    rf"|\d\d?[ -]{_MONTH}[ -]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})(?:[t ]{_TIME})?|{_TIME}",
    re.IGNORECASE,
)
_DATE_NAME = re.compile(
    r"\b(?:date|datetime|timestamp|datum|fecha|dob|birthday|birthdate|created|updated|joined|opened"
    r"|closed)\b|ed (?:at|on)$"
)
# A full stop after the last word; a space, but not between two digits; and a space of no width.
_SLIPS = re.compile(r"(?<=[^\s.]) ?[.\u3002]$|(?<![0-9]) | (?![0-9])|[\u200b\u2060\ufeff\xad]")
# Where these are all that a column holds, their case means nothing.
_INITIALS = ({"y", "n"}, {"t", "f"}, {"m", "f"})
_WHOLE = re.compile(r"\+?(-?[0-9]+)\.0*")


def quantity(text: str, decimal: str) -> tuple[float, str] | None:
    """The number in `text` and its unit ('' for none), or None if it is not one number."""
    if len(text) > 400:  # longer than any float written out in full
        return None
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = text.replace("\N{MINUS SIGN}", "-").replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    if text.lower().lstrip("+-") in ("inf", "infinity", "∞"):
        return math.inf, ""
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    parts = _QUANTITY.fullmatch(text)
    digits = parts and _DIGITS[decimal].fullmatch(parts["digits"])
    if not parts or not digits:
        return None
    sign = parts["sign"] + parts["inner"] + parts["trailing"]
    if len(sign) > 1:
        return None
    whole = re.sub(r"\D", "", digits["whole"])
    value = float(f"{sign}{whole}.{digits['fraction'] or 0}{parts['exponent'] or ''}")
    return value, parts["prefix"] + parts["suffix"]


def any_quantity(text: str) -> tuple[float, str] | None:
    """`quantity` with a decimal point, or else with a comma."""
    return quantity(text, ".") or quantity(text, ",")


def is_number(text: str) -> bool:
    """Whether `text` is a number, with or without a unit, under either decimal mark."""
    return bool(_PLAIN.fullmatch(text) or any_quantity(text))


def may_have_decimal_comma(text: str) -> bool:
    """Whether `text` is a number like 1,5 or 1.000.000."""
    return ("," in text or text.count(".") > 1) and is_number(text)


def is_date(text: str) -> bool:
    """Whether `text` is a date or a time of day."""
    return _DATE.fullmatch(text) is not None


def are_serial_dates(name: str, cells: NDArray[Any]) -> bool:
    """Whether a column holds a spreadsheet's days or Unix times, by its name or as midnights."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).lower().strip()
    is_day = _DATE_NAME.search(words)
    is_named = is_day or re.search(r"\b(?:time|ts|epoch)\b", words)
    if cells.ndim > 1 or cells.dtype == object or not (is_named or "00" in str(cells[0])[-5:]):
        return False
    texts = map(str, cells[:: 1 + len(cells) // 200].tolist())
    read = [any_quantity(text) for text in texts if text.lower() not in NO_NUMBER]
    values = np.array([each[0] for each in read if each and not each[1]])
    if not read or len(values) < len(read) or not np.isfinite(values).all():
        return False
    spans = [(1e8 * unit, 2.5e9 * unit) for unit in (1, 1e3, 1e6, 1e9)]  # 1973 to 2049
    spans += [(7000, 55_000)] if is_day and values.max() > 25_000 else []  # 1919 to 2050
    is_within = any(start <= values.min() and values.max() <= end for start, end in spans)
    return is_within and bool(is_named or not (values % 86_400).any())


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some of `texts` prove: '1,5' proves a comma, '1,500' nothing."""
    marks = set()
    for text in texts:
        if "." in text or "," in text:
            readable = [mark for mark in ".," if quantity(text, mark) is not None]
            if len(readable) == 1:
                marks.add(readable[0])
    return marks


def clean(text: str) -> str:
    """Text from Python in the form that a file's cells have."""
    return unicodedata.normalize("NFC", text).replace("\0", "").strip()


def cell_text(value: Any) -> str:
    """A value as a CSV file would hold it."""
    if isinstance(value, str):
        return clean(value if value.isascii() else value.encode(errors="replace").decode())
    if isinstance(value, bytes):
        return clean(value.decode(errors="replace"))
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(_plain(value))


def _plain(value: Any) -> Any:
    """Without NumPy's arrays, whose own text leaves the middle out."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(map(_plain, value)) if isinstance(value, list) else value


def category(text: str) -> str:
    """The spelling by which a category is known: a spreadsheet saves 12.0 as 12."""
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def distinct(cells: NDArray[Any]) -> tuple[list[str], NDArray[np.intp]]:
    """The different cells as text, in order of first appearance, and each cell's place there."""
    if cells.dtype.kind in "fiu" and cells.ndim == 1:  # so that few numbers are written out
        values, firsts, inverse = np.unique(cells, return_index=True, return_inverse=True)
        order = firsts.argsort()
        return values[order].astype(TEXT).tolist(), order.argsort()[inverse]
    texts = cells.astype(TEXT, copy=False).tolist()
    places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
    return list(places), np.fromiter(map(places.__getitem__, texts), np.intp, len(texts))


def cell_counts(cells: NDArray[Any]) -> dict[str, int]:
    """How often each different cell occurs, in order of first appearance."""
    texts, codes = distinct(cells)
    return dict(zip(texts, np.bincount(codes).tolist(), strict=True))


def map_cells(
    function: Callable[[str], Any], cells: NDArray[Any], dtype: DTypeLike = TEXT
) -> NDArray[Any]:
    """The `function` of each cell's text, computed once for each different one."""
    texts, codes = distinct(cells)
    return np.array(list(map(function, texts)), dtype)[codes]


def name_key(name: str) -> str:
    """A column name without the case and spacing that re-saving changes."""
    return " ".join(name.casefold().split())


def loose_key(text: str) -> str:
    """A word without what slips in typing change: case, spaces, width and a final full stop."""
    return _without_slips(text).casefold()


def _without_slips(text: str) -> str:
    return _SLIPS.sub("", " ".join(unicodedata.normalize("NFKC", text).split()))


def usual_spellings(counts: Mapping[str, int], declared: Collection[str] = ()) -> dict[str, str]:
    """For each text, the commonest of those that differ from it only by slips in typing.

    Case counts in a single letter, as in a and A or the genotypes AA and Aa. Names that a file has
    `declared` stay as they are.
    """
    usual, found = dict[str, str](), {}
    are_initials = set(map(loose_key, counts)) in _INITIALS
    for text in sorted(counts, key=lambda text: (text not in declared, -counts[text], text)):
        key = _without_slips(text)
        key = key.casefold() if are_initials or len(set(key.casefold())) > 1 else key
        first = usual.setdefault(key, text)
        found[text] = text if text in declared else first
    return found


def near_twins(names: list[str]) -> list[str]:
    """The names that differ from another only by a slip in typing."""
    keys = list(map(loose_key, names))
    counts = Counter(keys)
    return [name for name, key in zip(names, keys, strict=True) if counts[key] > 1]


def places_among(names: list[str], texts: Iterable[str]) -> list[int]:
    """Each text's place among `names`, or -1. Slips in typing count only to tell names apart."""
    places = {name: place for place, name in enumerate(names)}
    twins = set(near_twins(names))
    loose = {loose_key(name): place for name, place in places.items() if name not in twins}
    return [places.get(text, loose.get(loose_key(text), -1)) for text in texts]


def typed_labels(cells: NDArray[Any]) -> NDArray[Any]:
    """Labels as numbers if all are plain numbers, so that +1, 1 and 1.0 are one; else as text."""
    texts, codes = distinct(cells)
    numbers = [label_number(text) for text in texts]
    # Beside 1, (1) is an accountant's -1; but (1) and (2) are names.
    are_bracketed = all(text[0] == "(" or text[-1] == "-" for text in texts)
    if None in numbers or are_bracketed or _are_sections(texts):
        spellings = Counter(map(category, texts))
        names = [category(text) if spellings[category(text)] > 1 else text for text in texts]
        return np.array(names, dtype=object)[codes]
    values = np.array(numbers, dtype=np.float64)
    return (values.astype(np.int64) if (values % 1 == 0).all() else values)[codes]


def _are_sections(texts: list[str]) -> bool:
    """Whether a final zero tells something, as in 1.10 beside 1.1 or 1.2, but not beside 1.25."""
    found = (re.fullmatch(r"[0-9]+[.,](0*[1-9][0-9]*)", text) for text in texts)
    fractions = [fraction[1] for fraction in found if fraction]
    shortest = min(map(len, fractions), default=0)
    return any(digits.endswith("0") and len(digits) > shortest for digits in fractions)


def label_number(text: str) -> float | None:
    """The number that a label stands for, or None if it is a name."""
    read = any_quantity(text)
    is_code = re.match(r"0[0-9]", text)  # 007 is a name, not 7
    if read is None or read[1] or is_code or abs(read[0]) >= 2**53:
        return None
    return read[0]
