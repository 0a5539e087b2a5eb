"""A list in one cell, as Python, JSON, NumPy, torch, R or Postgres print it: numbers, or tags."""

import re
from ast import literal_eval
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide.io.cells import NO_LABEL, category, clean, distinct

# What stands around the items: 'tensor(', 'np.float32(', "device='cuda:0'", 'shape=(3,)'.
_CALL = r"\b[A-Za-z][\w.]*+\(|\b[a-z_]++=(?:<[^>]*>|'[^']*'|\([^)]*\)|[^,)]*)"
_PUNCTUATION = str.maketrans(dict.fromkeys("[](){},;'\"", " "))
_NULLS = frozenset({"null", "NULL", "None", "NA"})  # of JSON, Postgres, Python and R
_MARKS = {"0": False, "1": True, "false": False, "true": True}
_LIST = re.compile(r"\[.*\]|\{.*\}|\(['\"].*\)|\(\)|set\(\)|(?:array|list|tensor)\(\[.*\)", re.S)
_TAG = re.compile(
    rf"""(?P<quoted>'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")|{_CALL}"""
    r"|(?P<bare>[^\s,\[\](){}][^,\[\](){}]*+)"
)


def number_texts(cell: str) -> list[str]:
    """The items of a list of numbers. Inner lists are joined, as in a batch of one."""
    items = (re.sub(_CALL, " ", cell) if "(" in cell else cell).translate(_PUNCTUATION).split()
    return ["nan" if item in _NULLS else item for item in items]


def are_tags(cells: NDArray[Any]) -> bool:
    """Whether a column of labels holds lists. '[spam]' beside '[ham]' is only a class's name."""
    if cells.ndim == 2:
        return True
    texts = [text for text in distinct(cells)[0] if text.lower() not in NO_LABEL]
    lists = list(filter(_LIST.fullmatch, texts))
    if any(text[1] in "'\"" for text in lists):  # beyond doubt, also beside labels that are bare
        return True
    return len(lists) == len(texts) and any(len(_tags(text)) != 1 for text in lists)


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
