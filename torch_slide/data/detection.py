"""What each training column holds, as the user says or as its cells show."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import option, quote
from torch_slide._core.progress import announce, tracked
from torch_slide.data.columns import (
    Column,
    EmbeddingColumn,
    column_names,
    column_option,
    merge_spellings,
    numbers,
    plain_numbers,
    texts_of,
)
from torch_slide.data.ngrams import NgramColumn, words_per_text
from torch_slide.data.pretrained import (
    ImageColumn,
    PretrainedColumn,
    SentenceColumn,
    holds_images,
    image_folder,
    names_images,
)
from torch_slide.embedding import IMAGE_ENCODER
from torch_slide.io import limits
from torch_slide.io.cells import (
    NO_CATEGORY,
    NO_NUMBER,
    any_quantity,
    category,
    cell_counts,
    distinct,
    is_date,
)
from torch_slide.io.rows import DATES, ROW_NUMBERS, Table

GROUPS = "groups"
_UNUSED = {"drop": "as asked", "group": GROUPS, "pred_probs": "another model's probabilities"}

AnyColumn = Column | EmbeddingColumn | NgramColumn | PretrainedColumn

IDENTIFIERS = "identifiers or names"

# Where more than this share is not like the numbers, a column may be other than faulty numbers:
# a scale like 2, 3, '5more' if it takes few values, or codes like 4711, 'A/5 21' if the words vary.
_WORD_SHARE = 0.1
# Words that take more values than this may be identifiers or text.
_FEW_CATEGORIES = 20
# A value with fewer rows than this identifies them. Under a name like 'user_id', up to the second.
_ROWS_PER_CATEGORY, _ROWS_PER_KEY = 4, 10
# Phrases are read word by word if this share of new rows can be expected to hold a new one.
_NEW_SHARE = 0.1
# Of the words in the names of people, at most this share is in another name too.
_SHARED_IN_NAMES = 0.75
# Distinct cells that show whether a column's words recur.
_SAMPLE = 2000
_BREAK = re.compile(r"[\s,;|=]+|(?<=[^\W\d_]{3}):")  # not the colons of a time or a MAC address
# Words a cell, on average, of phrases that are more than identifiers, and of sentences.
_PHRASE, _SENTENCE = 1.5, 4
_IDENTIFIER = re.compile(r"(?i:|unnamed: 0|id|index|row|.*[ _.]id)|.*[a-z]I[dD]")
# A URL or an e-mail address, and its site.
_ADDRESS = re.compile(
    r"(?i)(?:https?://|[^\s@/]++@|(?=www\.|[^/]++/))((?>(?:[\w-]++\.)+)[a-z]{2,}+)(?:[/:?#]\S*)?"
)
_FRAME_INDEX = re.compile(r"Unnamed: 0(?:\.[0-9]+)*|__index_level_[0-9]+__")
# Letters that follow digits directly make a code, as in 2A, unless they are one of these units.
_CODE = re.compile(r"[0-9]+(-?[^\W\d_]+[0-9]?)")
_UNIT = re.compile(r"[kcmµ]?[gmls][23]?|[kKMGT]i?[Bb]|[kMG]?Hz|k?Wh?|lbs?|oz|ft|in|mi|min|hrs?|h|k")
# Measurements that should repeat this often by chance, and never do, are keys.
_EXPECTED_REPEATS = 7
# A counter that skips or starts again still takes its usual step this often.
_STEADY_SHARE = 0.8


@dataclass(frozen=True, kw_only=True)
class ColumnChoices:
    """What the user may state about a training table. Columns go by name or by number."""

    label: str | None = None
    tags: Sequence[str] = ()  # in place of `label`, several columns of 0 and 1
    group: str | None = None  # rows that share its value are held out together
    # The columns of each kind: "drop", "numeric", "categorical", "text" and "image".
    kinds: Mapping[str, list[str]] = field(default_factory=dict)
    encoder: str | None = None  # a pretrained model, for the images or else for the text
    device: str | None = None  # on which it runs
    unlabelled: Any = None  # the label that stands for none, or False if -1 is a class
    pred_probs: Sequence[str] = ()  # names or patterns of the columns of another model's opinions


def describe_columns(
    table: Table, places: Sequence[int], kinds: Mapping[int, str], choices: ColumnChoices
) -> dict[int, AnyColumn | str]:
    """For each of the `places`, how to encode that column, or the reason to drop it.

    File names are often only identifiers. They stand for their images if the user says so, if
    nothing else is left to learn from, or if the encoder has no text to embed.
    """
    names = column_names(table)
    undecided = [place for place in places if place not in kinds and place not in table.unused]
    images = [place for place in places if kinds.get(place) == "image"]
    images += [place for place in undecided if holds_images(table.columns[place])]
    paths = [p for p in undecided if p not in images and names_images(table.columns[p])]
    text_encoder = None if images else choices.encoder
    found: dict[int, AnyColumn | str] = dict.fromkeys(paths, IDENTIFIERS)
    for place in tracked("Looking at the columns", places):
        if (kind := kinds.get(place)) in _UNUSED:
            found[place] = _UNUSED[kind]
        elif place not in (*images, *paths):
            found[place] = describe(table, place, names[place], kind, text_encoder, choices.device)
    addresses = [p for p in undecided if is_address_column(found.get(p), table.columns[p])]
    used = {type(column) for place, column in found.items() if place not in addresses} - {str}
    present = [place for place in paths if image_folder(table, table.columns[place]) is not None]
    if not images and (not used or (choices.encoder and SentenceColumn not in used)):
        images = (present or paths)[:1]
    elif present and not images and EmbeddingColumn not in used:
        name = names[present[0]]
        table.warnings.append(
            f"column {quote(name)} names images, which were left out; pass "
            f"{column_option('image', name)} to learn from them, or {column_option('drop', name)}"
        )
    return found | {place: _image_column(table, place, choices) for place in images}


def _image_column(table: Table, place: int, choices: ColumnChoices) -> ImageColumn:
    name, cells = column_names(table)[place], table.columns[place]
    if cells.ndim > 1 or image_folder(table, cells) is None:
        raise table.error(
            None,
            f"the images in column {quote(name)}, such as {quote(cells[:1][0])}, cannot be found; "
            "give paths that start from the table's folder or from the current one",
        )
    if choices.encoder is None:
        other = f"{option('encoder')} names another"
        announce(f"Embedding images with {IMAGE_ENCODER}, fetched once ({other})")
    return ImageColumn.fit(name, choices.encoder or IMAGE_ENCODER, choices.device)


def describe(
    table: Table,
    place: int,
    name: str,
    kind: str | None = None,
    encoder: str | None = None,
    device: str | None = None,
) -> AnyColumn | str:
    """How to encode a training column, or the reason to drop it.

    Args:
        kind: "numeric", "categorical" or "text", if the user said so.
        encoder, device: The pretrained model for text, and where to run it.
    """
    cells = table.columns[place]
    if kind and (holds_images(cells) or (cells.ndim == 2 and kind != "numeric")):
        content = "holds images" if holds_images(cells) else "is an embedding"
        cause = f"column {quote(name)} {content}; {option(kind)} does not apply"
        raise table.error(None, cause)
    if kind is None and place in table.unused:
        return table.unused[place]
    if kind is None and is_frame_index(table, place):
        return ROW_NUMBERS
    if kind in (None, "numeric") and (embedding := EmbeddingColumn.find(name, cells)):
        return embedding
    if kind is None and place in table.categorical:
        kind = "categorical"
    if kind in (None, "numeric") and (found := _as_numbers(table, place, name, kind)):
        return found

    counts = cell_counts(cells)
    present = {
        t: n for t, n in counts.items() if t.lower() not in NO_CATEGORY or t in table.declared
    }
    if not present:
        return "empty"
    if len(counts) == 1:
        return "constant"
    if kind is None and sum(present.values()) == 1:
        return "filled in one row only"
    is_open, kind = kind is None, kind or _kind_of_words(name, present)
    if is_open and kind != "categorical" and _holds_addresses(cells):
        return _as_sites(table, name, cells)
    if kind == "text" and encoder is not None:
        return SentenceColumn.fit(name, encoder, device)
    if kind == "text":
        return NgramColumn.fit(name, texts_of(cells))
    return _as_categories(table, name, present) if kind == "categorical" else IDENTIFIERS


def is_address_column(column: Any, cells: NDArray[Any]) -> bool:
    """Whether a column that `describe` made is the words of URLs or e-mail addresses."""
    return isinstance(column, NgramColumn) and _holds_addresses(cells)


def _holds_addresses(cells: NDArray[Any]) -> bool:
    """Whether most cells are URLs or e-mail addresses, whose site may tell the class."""
    texts = list(filter(None, texts_of(cells[:: 1 + len(cells) // _SAMPLE])))
    return 2 * sum(bool(_ADDRESS.fullmatch(text)) for text in texts) > len(texts)


def _as_sites(table: Table, name: str, cells: NDArray[Any]) -> NgramColumn | str:
    """Only the words of the sites: a path may be made from the label, and a number from the row."""
    found = map(_ADDRESS.fullmatch, texts_of(cells))
    sites = [re.sub(r"\b\w*\d\w*", "", each[1]) for each in found if each]
    if len(set(sites)) < 2:
        return IDENTIFIERS
    whole = f"{column_option('text', name)} takes them whole"
    table.notes.append(f"took only the sites of the addresses in {quote(name)} ({whole})")
    return replace(NgramColumn.fit(name, sites), unknown_idf=0.0)  # nor the length of the rest


def is_frame_index(table: Table, place: int) -> bool:
    """Whether pandas wrote the column as its index, which repeats in resampled or joined rows."""
    if table.unused.get(place) == ROW_NUMBERS:
        return True
    name, cells = table.header[place] if table.header else None, table.columns[place]
    if name is None or cells.ndim > 1 or not (_FRAME_INDEX.fullmatch(name) if name else not place):
        return False
    return name.startswith("_") or all(map(str.isdigit, distinct(cells)[0]))


def _as_numbers(table: Table, place: int, name: str, kind: str | None) -> Column | str | None:
    """A column of numbers or the reason to drop it; None if it holds words."""
    cells, column = table.columns[place], Column(name)
    if (values := plain_numbers(table, cells)) is None:
        present = {t: n for t, n in cell_counts(cells).items() if t.lower() not in NO_NUMBER}
        dates = sum(count for text, count in present.items() if is_date(text))
        if not kind and 2 * dates > sum(present.values()):
            return DATES
        unit, is_numeric = _usual_unit(present)
        if not is_numeric and not kind:
            return None
        column = Column(name, unit=unit)
        ways = " or ".join(column_option(way, name) for way in ("categorical", "drop"))
        remedy = f"correct it, or pass {ways}"
        values = numbers(table, cells, column, remedy)
    known = values[~np.isnan(values)]
    if not len(known):
        return "empty"
    if (known == known[0]).all() and np.isfinite(known[0]):
        # A flag that is 1 or blank says something; filling the blanks would erase it.
        is_flag = len(known) < len(values) and known[0] == 1 and not column.unit
        return Column(name, ("1",)) if is_flag else "constant"
    # Row numbers give the labels away in a file that is sorted by class.
    is_named_key = bool(table.header and _IDENTIFIER.fullmatch(table.header[place]))
    is_key = not kind and not column.unit and numbers_rows(values, is_named_key=is_named_key)
    return ROW_NUMBERS if is_key else column


def _usual_unit(present: Mapping[str, int]) -> tuple[str, bool]:
    """The commonest unit of the cells, and whether they are numbers, perhaps with a few faults."""
    units, endings, words = Counter[str](), Counter[str](), 0
    for text, count in present.items():
        if read := any_quantity(text):
            units[read[1]] += count
            if (code := _CODE.fullmatch(text)) and not _UNIT.fullmatch(code[1]):
                endings[code[1]] += count
        else:
            words += 1
    total = sum(present.values())
    unit, alike = units.most_common(1)[0] if units else ("", 0)
    is_scale = len(present) <= _FEW_CATEGORIES and total - alike > _WORD_SHARE * total + 2
    # Codes vary their letters, or have a dash before them. One or two odd cells are slips.
    is_lettered = endings.total() > 2 and (total - alike > 2 or f"-{unit}" in endings)
    is_codes = is_lettered or words > max(_FEW_CATEGORIES, _WORD_SHARE * total)
    return unit, 2 * units.total() > total and not is_scale and not is_codes


def numbers_rows(values: NDArray[np.float64], *, is_named_key: bool) -> bool:
    """Whether the values count or identify the rows, in any order, rather than measure them."""
    if not np.isfinite(values).all() or (values != values.round()).any():
        return False
    rows, different = len(values), len(np.unique(values))
    repeats = rows**2 / (2 * (np.ptp(values) + 1))  # among values drawn evenly from their range
    if different == rows and (is_named_key or repeats >= _EXPECTED_REPEATS):
        return True
    if is_named_key and different > max(_FEW_CATEGORIES, rows / _ROWS_PER_KEY):
        return True
    if different <= max(_FEW_CATEGORIES, rows / 5):
        return False
    steps, counts = np.unique(np.diff(values), return_counts=True)
    return bool(counts[steps != 0].max() >= _STEADY_SHARE * rows)


def _kind_of_words(name: str, present: Mapping[str, int]) -> str:
    """One of "categorical", "text" and "identifiers", from the count of each distinct cell."""
    counts = np.array(list(present.values()))
    rows, is_many = counts.sum(), len(counts) > _FEW_CATEGORIES
    new_share = (counts == 1).sum() / rows  # the Good-Turing estimate
    if not is_many and new_share <= 0.5:
        return "categorical"
    texts = list(present)[:: 1 + len(present) // _SAMPLE]
    words = words_per_text(texts)
    if words >= _SENTENCE:
        return "text"
    if not is_many:
        return "categorical"
    linked_cells, shared_words = _recurrence(texts)
    are_names = 2 * sum(map(str.istitle, texts)) > len(texts) and shared_words < _SHARED_IN_NAMES
    are_phrases = linked_cells >= 0.5 or (words >= _PHRASE and new_share > 0.5)
    is_rare = 2 * counts[counts < _ROWS_PER_CATEGORY].sum() > rows
    if are_phrases and not are_names and (is_rare or new_share > _NEW_SHARE):
        return "text"
    is_key = _IDENTIFIER.fullmatch(name) and rows < _ROWS_PER_KEY * len(counts)
    return IDENTIFIERS if is_rare or is_key else "categorical"


def _recurrence(texts: list[str]) -> tuple[float, float]:
    """The share of these distinct cells that have a word in common with others, and of such words.

    A word that all cells have, as in 'case 17', tells nothing. Nor does a number.
    """
    cells = [
        {token for token in _BREAK.split(text) if any(map(str.isalpha, token))}
        for text in {text[:200].casefold() for text in texts}
    ]
    counts = Counter(token for tokens in cells for token in tokens)
    shared = {token for token, count in counts.items() if 1 < count < 0.9 * len(cells)}
    linked = sum(not shared.isdisjoint(tokens) for tokens in cells)
    return linked / len(cells), sum(counts[token] for token in shared) / max(counts.total(), 1)


def _as_categories(table: Table, name: str, present: Mapping[str, int]) -> Column:
    where = f"in column {quote(name)}"
    usual = merge_spellings(table, where, map(category, present), present.values())
    categories = sorted(set(usual.values()))
    if len(categories) > limits.MAX_CATEGORIES:
        cause = (
            f"column {quote(name)} has {len(categories):,} categories, above the limit, "
            f"{limits.MAX_CATEGORIES:,}; group them, or pass {column_option('drop', name)}"
        )
        raise table.error(None, cause)
    return Column(name, tuple(categories))
