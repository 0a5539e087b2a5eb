"""Columns of numbers, categories or vectors: finding one by name, and its cells as features."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import counted, listing, option, quote
from torch_slide.io.cells import (
    NO_CATEGORY,
    NO_NUMBER,
    category,
    decimal_marks,
    distinct,
    is_number,
    name_key,
    places_among,
    quantity,
    usual_spellings,
)
from torch_slide.io.rows import Table

# In fewer rows than this, a column may well be empty by chance.
_LEAST_ROWS = 5

_NUMBERS = re.compile(r"(?i:(?:[-+]?(?:[0-9]++\.?|\.[0-9])[0-9]*+(?:e[-+]?[0-9]++)?|nan|\.\.\.) )+")
# So many whole numbers are pixels or counts; fewer may be a telephone number or ticked boxes.
_LONG = 8
_WORD_BREAKS = re.compile(r"(?<=[^\W\d_])[ _.-]|(?<=.)[ _.-](?=[^\W\d_])")

# What stands around the items: 'tensor(', 'np.float32(', "device='cuda:0'", 'shape=(3,)'.
LIST_WRAPPER = r"\b[A-Za-z][\w.]*+\(|\b[a-z_]++=(?:<[^>]*>|'[^']*'|\([^)]*\)|[^,)]*)"
_PUNCTUATION = str.maketrans(dict.fromkeys("[](){},;'\"", " "))
_NULLS = frozenset({"null", "NULL", "None", "NA"})  # of JSON, Postgres, Python and R


def column_option(keyword: str, *names: str) -> str:
    """An option that names columns, for a message: `drop='price'`, or `--drop 'price'`."""
    start, quoted = option(keyword), list(map(quote, names))
    if not start.endswith("="):
        return " ".join(f"{start} {name}" for name in quoted)
    return start + (quoted[0] if len(quoted) == 1 else f"[{', '.join(quoted)}]")


def column_names(table: Table) -> list[str]:
    """The header's names. A column without one is known by its number, from 1."""
    header = table.header or [""] * len(table.columns)
    names = [name or str(number) for number, name in enumerate(header, 1)]
    if table.header and not header[0] and names.count("1") > 1:
        names[0] = "index"  # pandas' row numbers, before columns that it named 0, 1, 2
    return names


def find_column(table: Table, name: str) -> int | None:
    """The place of the column with this name; case, spaces and dashes count only to break a tie."""
    return find_columns(table, [name])[0]


def find_columns(table: Table, wanted: Sequence[str]) -> list[int | None]:
    """`find_column` for each of several names."""
    names = column_names(table)
    alike, similar = defaultdict[str, list[int]](list), defaultdict[str, list[int]](list)
    for place, name in enumerate(names):
        alike[name_key(name)].append(place)
    taken = set(map(name_key, wanted))
    if not alike.keys() >= taken:  # 'Amount EUR' may stand for 'amount_eur'
        for key in alike.keys() - taken:
            similar[_WORD_BREAKS.sub("", key)] += alike[key]
    places: list[int | None] = []
    for name in wanted:
        found = alike[key := name_key(name)] or similar[_WORD_BREAKS.sub("", key)]
        if len(found) > 1 and len(found := [p for p in found if names[p] == name]) != 1:
            raise table.error(None, f"more than one column is named {quote(name)}; rename them")
        places.append(found[0] if found else None)
    return places


@dataclass
class MissingCells:
    """Each counter goes by the column's name."""

    rows: int = 0
    filled: Counter[str] = field(default_factory=Counter)  # cells that lack a number
    blank: Counter[str] = field(default_factory=Counter)  # missing categories
    empty: Counter[str] = field(default_factory=Counter)  # other cells with nothing in them
    new: Counter[str] = field(default_factory=Counter)  # categories that training never saw
    examples: dict[str, str] = field(default_factory=dict)  # of those

    def report(self, rows: Table) -> None:
        """Add to the notes and warnings of `rows`."""
        actions = {
            "filled {} with the training median": +self.filled,
            "left {} in no category": self.blank + self.new,
        }
        for action, counts in actions.items():
            if where := listing(f"{quote(name)} ({count:,})" for name, count in counts.items()):
                rows.notes.append(
                    f"{action.format(counted(counts.total(), 'missing cell'))}: {where}"
                )
        for name, example in self.examples.items():
            rows.warnings.append(
                f"column {quote(name)} has categories not seen in training, such as "
                f"{quote(example)}, in {self.new[name]:,} of {self.rows:,} rows; they count as "
                "missing"
            )
        missing = self.blank + self.empty
        empty = [quote(name) for name, count in missing.items() if count == self.rows]
        if empty and self.rows >= _LEAST_ROWS:
            rows.warnings.append(
                f"column {listing(empty)} is empty in every row, unlike in training, so the "
                "predictions do without it; check how the file was made"
            )


@dataclass(frozen=True)
class Column:
    """A column in use: one feature for each of its categories or, if it has none, one number."""

    name: str
    categories: tuple[str, ...] = ()
    unit: str = ""  # written beside every number, like '%' or 'kg'

    @property
    def width(self) -> int:
        return len(self.categories) or 1

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.name}={value}" for value in self.categories] or [self.name]


def merge_spellings(
    rows: Table, where: str, texts: Iterable[str], counts: Iterable[int]
) -> dict[str, str]:
    """The `usual_spellings` of texts that occur `counts` times, with a note of those it changes."""
    totals = Counter[str]()
    for text, count in zip(texts, counts, strict=True):
        totals[text] += count
    usual = usual_spellings(totals, rows.declared)
    if slips := [f"{quote(text)} as {quote(name)}" for text, name in usual.items() if text != name]:
        rows.notes.append(f"read {listing(slips, 4)} {where}")
    return usual


def texts_of(cells: NDArray[Any]) -> list[str]:
    """The cells as text, empty where they are missing."""
    return ["" if text.lower() in NO_CATEGORY else text for text in map(str, cells.tolist())]


def numbers(
    table: Table, cells: NDArray[Any], column: Column, remedy: str = "correct it, or leave it empty"
) -> NDArray[np.float64]:
    """The cells as finite numbers, NaN where they are missing."""
    values = None if column.unit else plain_numbers(table, cells)
    if values is None:
        values = _written_numbers(table, cells, column, remedy)
    if np.isinf(values).any():
        cause = f"column {quote(column.name)} is infinite; give a number, or leave the cell empty"
        raise table.error(int(np.isinf(values).argmax()), cause)
    return values


def plain_numbers(table: Table, cells: NDArray[Any]) -> NDArray[np.float64] | None:
    """The quick way, for a column of numbers as programs write them; None for any other."""
    if cells.dtype.kind in "fiu":
        return cells.astype(np.float64)
    if cells.dtype == object:  # images
        return None
    try:
        values = cells.astype(np.float64)
    except ValueError:
        texts = ("nan" if text.lower() in NO_NUMBER else text for text in cells.tolist())
        try:
            values = np.fromiter(map(float, texts), np.float64, len(cells))
        except ValueError:
            return None
    joined = "".join(cells.tolist())
    # float() takes 1_0 for 10.
    is_misread = "_" in joined or (table.decimal != "." and "." in joined)
    return None if is_misread else values


def _written_numbers(
    table: Table, cells: NDArray[Any], column: Column, remedy: str
) -> NDArray[np.float64]:
    texts, codes = distinct(cells)
    marks = set() if table.strict_decimal else decimal_marks(texts)
    if len(marks) > 1:  # the commoner mark stands, so that the error points at the odd cell
        marks = {max(".,", key=lambda mark: sum(bool(quantity(text, mark)) for text in texts))}
    decimal = marks.pop() if marks else table.decimal
    values = np.full(len(texts), np.nan)
    for code, text in enumerate(texts):
        if text.lower() in NO_NUMBER:
            continue
        read = quantity(text, decimal or ".")
        if decimal is None and read != quantity(text, ","):
            fault = (
                f"can be read in two ways; pass {' or '.join(option('decimal', m) for m in '.,')}"
            )
        elif read is not None and read[1] == column.unit:
            values[code] = read[0]
            continue
        elif read is None and is_number(text):
            fault = f"does not have the decimal mark {decimal!r} of the others; {remedy}"
        elif read is not None:
            has, needs = (
                f"the unit {quote(u)}" if u else "no unit" for u in (read[1], column.unit)
            )
            fault = f"has {has}, but the training numbers have {needs}; {remedy}"
        else:
            fault = f"is not a number like the others; {remedy}"
        row = int((codes == code).argmax())
        raise table.error(row, f"{quote(text)} in column {quote(column.name)} {fault}")
    return values[codes]


def category_codes(cells: NDArray[Any], column: Column, missing: MissingCells) -> NDArray[np.intp]:
    """Each cell's place among the categories: -1 where it is blank or new."""
    texts, codes = distinct(cells)
    places = np.array(places_among(list(column.categories), map(category, texts)), dtype=np.intp)
    is_blank = np.array([text.lower() in NO_CATEGORY for text in texts], dtype=bool)
    if (is_new := (places < 0) & ~is_blank).any():
        missing.examples.setdefault(column.name, texts[is_new.argmax()])
        missing.new[column.name] += int(is_new[codes].sum())
    missing.blank[column.name] += int(((places < 0) & is_blank)[codes].sum())
    return places[codes]


@dataclass(frozen=True)
class EmbeddingColumn:
    """A column of lists, with one feature for each place in them."""

    name: str
    width: int

    @classmethod
    def find(cls, name: str, cells: NDArray[Any]) -> "EmbeddingColumn | None":
        """The column, if `cells` are such lists."""
        if cells.ndim == 2:
            return cls(name, cells.shape[1])
        if cells.dtype.kind in "fiuO":
            return None
        head = [cell for cell in cells[:50].tolist() if cell.lower() not in NO_NUMBER]
        widths = sorted(filter(None, map(_width, head)))
        if 2 * len(widths) <= len(head):
            return None
        width = widths[len(widths) // 2]
        is_bracketed = any(cell.endswith(("]", ")", "}")) for cell in head)
        return cls(name, width) if is_bracketed or 2 * widths.count(width) > len(head) else None

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.name}[{j}]" for j in range(self.width)]

    def vectors(self, table: Table, cells: NDArray[Any]) -> NDArray[Any]:
        """The cells as `(m, width)` finite numbers, NaN where they are missing."""
        vectors = cells if cells.ndim == 2 else self._parse(table, cells)
        if vectors.shape[1] != self.width:
            raise self._error(table, 0, self._wrong_length(vectors.shape[1]))
        if (infinite := np.isinf(vectors)).any():
            raise self._error(table, int(infinite.any(axis=1).argmax()), "holds infinity")
        return vectors

    def _parse(self, table: Table, cells: NDArray[Any]) -> NDArray[np.float64]:
        vectors = np.full((len(cells), self.width), np.nan)
        for row, cell in enumerate(map(str, cells.tolist())):
            if cell.lower() in NO_NUMBER or not (items := number_texts(cell)):
                continue
            if "..." in items:
                raise self._error(table, row, "was cut short with '...' when it was saved")
            try:
                values = list(map(float, items))
            except ValueError:
                raise self._error(table, row, "is not a list of numbers") from None
            if len(values) != self.width:
                raise self._error(table, row, self._wrong_length(len(values)))
            vectors[row] = values
        return vectors

    def _wrong_length(self, length: int) -> str:
        return f"has {counted(length, 'number')}, but the training lists have {self.width:,}"

    def _error(self, table: Table, row: int, fault: str) -> ValueError:
        remedy = f"correct it, or fit with {column_option('drop', self.name)}"
        return table.error(row, f"column {quote(self.name)} {fault}; {remedy}")


def _width(cell: str) -> int:
    """How many numbers the cell lists; 0 if it is something else, such as 1,234.5 or (12)."""
    items = number_texts(cell)
    if not _NUMBERS.fullmatch(" ".join([*items, ""])):
        return 0
    if "[" in cell:
        return len(items)
    has_decimal_commas = re.search(r"[0-9],[0-9]+;? ?[ ;]-?[0-9]", cell)
    is_telling = "." in cell or (len(items) >= _LONG and not has_decimal_commas)
    return len(items) if is_telling and len(items) > 1 and not is_number(cell) else 0


def resolve_column(table: Table, wanted: str) -> int:
    """The place of the column that the user means: by name, else by number from 1 or from -1."""
    count = len(table.columns)
    if table.header is not None and (place := find_column(table, wanted)) is not None:
        return place
    if re.fullmatch(r"-?[0-9]{1,9}", wanted) and 1 <= abs(number := int(wanted)) <= count:
        return number - 1 if number > 0 else count + number
    choices = f"its number, from 1 to {count}, since the file has no header"
    if table.header is not None:
        choices = f"a number from 1 to {count} or a name: {listing(map(quote, table.header), 12)}"
    keys = {name_key(name): name for name in table.header or ()}
    if close := get_close_matches(name_key(wanted), keys, 1):
        choices += f"; {quote(keys[close[0]])} comes closest"
    raise table.error(None, f"has no column {quote(wanted)}; give {choices}")


def resolve_columns(table: Table, wanted: str) -> list[int]:
    """The columns that a name, a number, a pattern, or several of these with commas stand for."""
    keys = list(map(name_key, column_names(table)))
    if name_key(wanted) not in keys:
        if "," in wanted:
            return [p for part in wanted.split(",") for p in resolve_columns(table, part.strip())]
        if matched := [p for p, key in enumerate(keys) if fnmatchcase(key, name_key(wanted))]:
            return matched
    return [resolve_column(table, wanted)]


def number_texts(cell: str) -> list[str]:
    """The items of a list of numbers. Inner lists are joined, as in a batch of one."""
    items = (
        (re.sub(LIST_WRAPPER, " ", cell) if "(" in cell else cell).translate(_PUNCTUATION).split()
    )
    return ["nan" if item in _NULLS else item for item in items]
