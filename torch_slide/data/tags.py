"""Labels of which a row may have any number: a column of lists, or several columns of 0 and 1."""

import json
import re
from ast import literal_eval
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import listing, option, quote
from torch_slide.data.classes import find_classes, match_classes
from torch_slide.data.columns import LIST_WRAPPER, column_names, column_option
from torch_slide.io.cells import (
    NO_LABEL,
    TEXT,
    category,
    clean,
    distinct,
    is_number,
    loose_key,
    map_cells,
    name_key,
)
from torch_slide.io.rows import Table

_MARKS = {"0": False, "1": True, "false": False, "true": True}
_LIST = re.compile(r"\[.*\]|\{.*\}|\(['\"].*\)|\(\)|set\(\)|(?:array|list|tensor)\(\[.*\)", re.S)
_TAG = re.compile(
    rf"""(?P<quoted>'(?>(?:[^'\\]++|\\.)*)'|"(?>(?:[^"\\]++|\\.)*)")|{LIST_WRAPPER}"""
    r"|(?P<bare>[^\s,\[\](){}][^,\[\](){}]*+)"
)

_FLAGS = {
    **dict.fromkeys(("1", "true", "yes", "y", "x"), 1.0),
    **dict.fromkeys(("0", "-1", "false", "no", "n"), 0.0),
    **dict.fromkeys(NO_LABEL, np.nan),
}
_TAG_NAME = re.compile(r"(?:label|tag|target)s?(?:[ _.:-].+|[0-9]+)")
# Rows that show whether a column holds 0 and 1.
_SAMPLE = 500
# The marks that join tags. Names may hold the second kind too, and any other mark is common there.
_JOINTS = ("|", ";", "\n", "\t", "><", "\uff1b", "\u3001")
_NAME_JOINTS = ("#", ",", "\uff0c")
_MARK = re.compile(r"[^\w\s.'()\[\]-]| and | - ")
_MOST_MARKS, _MOST_ROWS = 8, 0.8
_OBJECT = re.compile(r"\[?\{\s*(['\"])([^'\"]*)\1\s*:")
_RANGE = re.compile(r"\[(-?[0-9]+(?:\.[0-9]+)?), ?(-?[0-9]+(?:\.[0-9]+)?)\]")


def are_tags(cells: NDArray[Any]) -> bool:
    """Whether a column of labels holds lists. '[spam]' beside '[ham]' is only a class's name."""
    if cells.ndim == 2 or cells.dtype.kind in "fiu":
        return cells.ndim == 2
    texts = [text for text in distinct(cells)[0] if text.lower() not in NO_LABEL]
    lists = list(filter(_LIST.fullmatch, texts))
    if any(text[1:].lstrip("[").startswith(("'", '"')) for text in lists):
        return True  # beyond doubt, also beside labels that are bare
    is_several = (len(_tags(text)) != 1 for text in lists)
    return len(lists) == len(texts) and any(is_several) and not _are_ranges(lists)


def _are_ranges(texts: list[str]) -> bool:
    """Whether the labels are bins such as '[0, 10]' and '[10, 20]', which do not overlap."""
    found = filter(None, map(_RANGE.fullmatch, texts))
    bins = sorted((float(each[1]), float(each[2])) for each in found)
    are_apart = all(before[1] <= after[0] for before, after in pairwise(bins))
    return len(bins) == len(texts) and are_apart and all(low < high for low, high in bins)


def tag_lists(cells: NDArray[Any]) -> list[list[str] | None]:
    """Each row's tags, or None where it has no label. A cell that is no list is one tag.

    Lists of one length that hold only 0 and 1, or false and true, mark the tags by place, from 0.
    """
    if cells.ndim == 2:
        cells = np.array([str(row) for row in cells.tolist()])
    texts, codes = distinct(cells)
    lists = [None if text.lower() in NO_LABEL else _tags(text) for text in texts]
    given = [tags for tags in lists if tags is not None]
    lengths, values = set(map(len, given)), {tag.lower() for tags in given for tag in tags}
    if len(lengths) == 1 and max(lengths) > 1 and values <= _MARKS.keys():
        lists = [row and [str(j) for j, t in enumerate(row) if _MARKS[t.lower()]] for row in lists]
    lists = [tags and list(dict.fromkeys(tags)) for tags in lists]
    return [lists[code] for code in codes]


def is_tagged(cells: NDArray[Any]) -> NDArray[np.bool_]:
    """Which cells of tags are labelled, if only with an empty list."""
    return np.array([each is not None for each in tag_lists(cells)], dtype=bool)


def _tags(text: str) -> list[str]:
    if not _LIST.fullmatch(text):
        return [category(text)]
    tags = []
    for item in _TAG.finditer(text):
        if item["quoted"]:
            tags.append(_unquote(item["quoted"]))
        elif bare := item["bare"]:  # NumPy puts only spaces between numbers
            tags += bare.split() if re.fullmatch(r"[-0-9.\s]+", bare) else [bare]
    return [category(tag) for tag in map(clean, tags) if tag]


def _unquote(item: str) -> str:
    if "\\" in item:
        with suppress(SyntaxError, ValueError):
            # JSON writes a character past U+FFFF as two halves.
            text = literal_eval(item.replace("\\/", "/"))
            return text.encode("utf-16", "surrogatepass").decode("utf-16")
    return item[1:-1]


def holds_flags(cells: NDArray[Any]) -> bool:
    """Whether a column says yes or no, as far as its first rows show."""
    return (
        cells.ndim == 1
        and cells.dtype != object
        and all(_key(text) in _FLAGS for text in distinct(cells[:_SAMPLE])[0])
    )


def named_like_tags(table: Table) -> list[int]:
    """The places of columns such as `label_bug` and `label_docs`, if there are several."""
    named = [j for j, name in enumerate(table.header or ()) if _TAG_NAME.fullmatch(name_key(name))]
    return named if len(named) > 1 and all(holds_flags(table.columns[j]) for j in named) else []


def tag_cells(tags: NDArray[np.bool_], names: Sequence[Any] | NDArray[Any]) -> NDArray[Any]:
    """The rows of `tags (m, K)` as cells like `["bug", "ui"]`, which read back as tags."""
    written = [json.dumps(name, ensure_ascii=False) for name in np.asarray(names, object).tolist()]
    lists = (", ".join(written[k] for k in np.flatnonzero(row)) for row in tags)
    return np.array([f"[{each}]" for each in lists], dtype=TEXT)


def flags_as_cells(table: Table, columns: dict[str, NDArray[Any]]) -> NDArray[Any]:
    """Columns of 0 and 1 as one of lists of their names. A row with an open answer has no label."""
    flags = np.column_stack([_flags(table, name, cells) for name, cells in columns.items()])
    # Where people only tick what applies, a blank is a no.
    is_open = (np.isnan(flags) & (flags == 0).any(axis=0)).any(axis=1)
    return np.where(is_open, "", tag_cells(flags == 1, list(columns)))


def warn_of_unused_tags(table: Table, columns: dict[str, NDArray[Any]]) -> None:
    """Warn of the columns of 0 and 1 that never say yes."""
    unused = [name for name, cells in columns.items() if 1 not in _flags(table, name, cells)]
    if unused:
        table.warnings.append(f"no row has the tag {listing(map(quote, unused))}; it is left out")


def unwrap(cells: NDArray[Any], *, empty_is_blank: bool = False) -> NDArray[Any] | None:
    """One label for each row, also where each stands in a list; None if the labels are tags."""
    if not are_tags(cells):
        return cells
    lists = tag_lists(cells)
    sizes = {len(each) for each in lists if each is not None}
    if not sizes <= ({0, 1} if empty_is_blank else {1}):
        return None
    return np.array([each[0] if each else "" for each in lists], dtype=TEXT)


def find_tags(rows: Table, cells: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """The sorted tags `(K,)`, and which of them each row has, `(m, K)`."""
    owners, names = _pairs(cells)
    if len(set(names.tolist())) < 2:
        cause = "has fewer than two different tags; for one, give each row the label 0 or 1"
        raise rows.error(None, cause)
    tags, codes = find_classes(rows, names)
    y = np.zeros((len(cells), len(tags)), dtype=np.intp)
    y[owners, codes] = 1
    return tags, y


def match_tags(rows: Table, cells: NDArray[Any], tags: NDArray[Any]) -> NDArray[np.intp]:
    """Which of the training `tags` each test row has, `(m, K)`."""
    if cells.dtype == TEXT and not are_tags(cells):
        known = {loose_key(str(tag)) for tag in tags}
        cells = map_cells(lambda text: _known_parts(text, known), cells)
    owners, names = _pairs(cells)
    codes = match_classes(rows, names, tags, fate="passed over")
    y = np.zeros((len(cells), len(tags)), dtype=np.intp)
    y[owners[codes >= 0], codes[codes >= 0]] = 1
    return y


def _known_parts(text: str, known: set[str]) -> str:
    """A label as a list: whole, or split at the mark that gives the most of the `known` tags."""
    if _RANGE.fullmatch(text):
        return text
    marks = () if loose_key(text) in known else (*_marks([text]), "><")
    ways = [[text], *(_parts(text, mark) for mark in marks)]
    return json.dumps(max(ways, key=lambda parts: sum(loose_key(each) in known for each in parts)))


def warn_of_other_tags(table: Table, label: int, others: list[int]) -> None:
    """Warn if a label of 0 and 1 has the like beside it, as in a table with a column a tag."""
    if others and all(holds_flags(table.columns[j]) for j in (label, *others)):
        names = column_names(table)
        table.warnings.append(
            f"column {quote(names[others[0]])} holds 0 and 1 like the labels, and is a feature; if "
            f"it is a label too, pass {column_option('label', names[label], names[others[0]])}"
            f"{' and so on' * (len(others) > 1)}, or else {option('numeric')}"
        )


def split_joined(rows: Table, cells: NDArray[Any], column: str | None = None) -> NDArray[Any]:
    """Labels such as 'bug|ui' as lists of tags, if their parts recur; else the cells as they are.

    'animal|cat' beside 'animal|dog' is a hierarchy, and 'Smith, Ann' a name: both stay classes.
    """
    if cells.dtype != TEXT:
        return cells
    texts, codes = distinct(cells)
    for code, text in enumerate(texts):
        if found := _OBJECT.match(text):
            cause = (
                "the label is an object, and it is unclear which key holds the class; rename that "
                f"key, such as {quote(found[2])}, to 'label', or give its values a column"
            )
            raise rows.error(int((codes == code).argmax()), cause)
    if are_tags(cells) or _are_ranges(texts):
        return cells
    sizes = zip(texts, np.bincount(codes).tolist(), strict=True)
    counts = {t: n for t, n in sizes if t.lower() not in NO_LABEL and t not in rows.declared}
    for mark in _marks(counts):
        if _are_joined(counts, mark):
            whole = f" ({column_option('categorical', column)} keeps them whole)" if column else ""
            rows.notes.append(f"read the labels as tags joined by {mark!r}{whole}")
            known = {*counts, *(part for text in counts for part in _parts(text, mark))}  # even NA
            lists = [json.dumps(_parts(text, mark)) if text in known else text for text in texts]
            return np.array(lists, dtype=TEXT)[codes]
    return cells


def _marks(labels: Iterable[str]) -> list[str]:
    """The marks in these labels that could join tags, the likeliest first."""
    text = "_".join(labels)
    others = Counter(_MARK.findall(text)).most_common(_MOST_MARKS)
    marks = dict.fromkeys([*_JOINTS, *_NAME_JOINTS, *dict(others), " "])
    return [mark for mark in marks if mark in text]


def _parts(text: str, mark: str) -> list[str]:
    text = text.strip("<>") if mark == "><" else text  # as in '<python><pandas>'
    return list(filter(None, map(str.strip, text.split(mark))))


def _are_joined(counts: dict[str, int], mark: str) -> bool:
    """Whether labels with these counts are tags joined by `mark`."""
    lists = Counter[tuple[str, ...]]()
    for text, count in counts.items():
        lists[tuple(map(loose_key, _parts(text, mark)))] += count
    joined = {parts: count for parts, count in lists.items() if len(parts) > 1}
    alone, total = {parts[0] for parts in lists if len(parts) == 1}, sum(joined.values())
    in_numbers = mark == "," and not any(
        re.search(r",(?![0-9]{3}\b)", text) and not is_number(text) for text in counts
    )
    if in_numbers or mark not in _JOINTS + _NAME_JOINTS:
        # The parts must be labels on their own. 'Centre left' and 'centre right' lie on a scale.
        known = sum(count for parts, count in joined.items() if alone.issuperset(parts))
        return len(joined) > 1 + (mark == " ") and known >= _MOST_ROWS * total
    # In a hierarchy, a part always follows the same parent.
    neighbours = {pair for parts in lists for pair in pairwise(("", *parts))}
    parents = Counter(part for _, part in neighbours)
    shared = sum(count for parts, count in joined.items() if any(parents[p] > 1 for p in parts))
    # In 'red;small' and 'Yes, always', each part keeps its place, and the first is never alone.
    places = {(part, place) for parts in lists for place, part in enumerate(parts)}
    vary = len(set(map(len, lists))) > 1
    are_optional = vary if mark in _JOINTS else any(parts[0] in alone for parts in joined)
    return (are_optional or len(places) > len(parents)) and 2 * shared > total


def _key(text: str) -> str:
    return category(text).lower().removeprefix("+")


def _flags(table: Table, name: str, cells: NDArray[Any]) -> NDArray[np.float64]:
    cause = f"with several {option('label')} columns, each holds 0 or 1"
    if cells.ndim > 1:
        raise table.error(None, f"column {quote(name)} holds lists; {cause}")
    texts, codes = distinct(cells)
    for code, text in enumerate(texts):
        if _key(text) not in _FLAGS:
            row = int((codes == code).argmax())
            raise table.error(row, f"column {quote(name)} holds {quote(text)}; {cause}")
    return np.array([_FLAGS[_key(text)] for text in texts])[codes]


def _pairs(cells: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """For each tag of each row, that row and the tag's name."""
    lists = [each or [] for each in tag_lists(cells)]
    owners = np.arange(len(lists)).repeat(list(map(len, lists)))
    return owners, np.array([name for each in lists for name in each], dtype=TEXT)
