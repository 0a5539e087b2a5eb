"""Votes as users hold them: a column for each annotator, or a row for each vote."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_slide._core.messages import warn
from torch_slide._core.validation import require
from torch_slide.audit.annotators import Votes
from torch_slide.audit.inputs import Names, as_array, require_classes

_NO_VOTE = (-1, "-1", "")


def read_votes(
    votes: Any, items: pd.Index, columns: tuple[str, str, str]
) -> tuple[Votes, Names, pd.Index]:
    """The votes, their classes and their annotators.

    ``items`` names the rows of X. ``columns`` are those of a long table: item, annotator and label.
    """
    if isinstance(votes, pd.DataFrame) and votes.columns.isin(columns[:2]).any():
        rows, who, labels, annotators = _long(votes, items, columns)
    else:
        rows, who, labels, annotators = _wide(votes, len(items))
    cast = ~pd.isna(labels)
    cast[cast] = ~pd.Series(labels[cast]).isin(_NO_VOTE).to_numpy()
    codes, classes = pd.factorize(pd.Series(labels[cast]).infer_objects().to_numpy(), sort=True)
    if classes.dtype.kind == "f" and (classes % 1 == 0).all():  # NaN made floats of integers
        classes = classes.astype(np.int64)
    require(
        len(classes) > 1,
        f"the votes name the classes {classes.tolist()}; an audit needs two. -1 means no vote, so "
        "rename a class of that name",
    )
    _require_one_type(classes)
    require_classes("votes", len(classes), len(codes))
    order = np.argsort(rows[cast], kind="stable")
    at, by, said = (torch.from_numpy(part[order]).long() for part in (rows[cast], who[cast], codes))
    shape = len(items), len(annotators), len(classes)
    return Votes(at, by, said, shape), Names(classes), annotators


def _require_one_type(classes: np.ndarray) -> None:
    """A column with one word in it is read as text, and its "1" would be another class than 1."""
    texts = pd.Series([name for name in classes if isinstance(name, str)], dtype=object)
    numbers = [name for name in classes if not isinstance(name, str)]
    twins = texts[pd.to_numeric(texts, errors="coerce").isin(numbers)].tolist()
    require(
        not twins,
        f"the votes have {twins[:5]} both as text and as numbers; give all columns one type",
    )


def _wide(votes: Any, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, pd.Index]:
    table = np.asarray(votes, dtype=object) if isinstance(votes, list | tuple) else as_array(votes)
    require(
        table.ndim == 2 and len(table) == m,
        f"votes must have a row for each of the {m} rows of X and a column for each annotator; "
        "for a table with a row for each vote, name its columns by item=, annotator= and label=",
        table.shape,
    )
    absent, minus_one = pd.isna(table), pd.DataFrame(table).isin((-1, "-1")).to_numpy()
    if absent.any() and minus_one.any():  # the user has another mark for no vote
        warn("read -1 as no vote; if it is a class, give that class another name")
    rows, who = np.nonzero(~(absent | minus_one))
    annotators = getattr(votes, "columns", pd.RangeIndex(table.shape[1]))
    return rows, who, table[rows, who], annotators


def _long(
    votes: pd.DataFrame, items: pd.Index, columns: tuple[str, str, str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, pd.Index]:
    missing = [name for name in columns if name not in votes.columns]
    require(
        not missing,
        f"votes has no column {missing}; name its columns by item=, annotator= and label=",
        votes.columns.tolist(),
    )
    require(items.is_unique, "the items are looked up in the index of X, which has duplicates")
    item, annotator, label = (votes[name] for name in columns)
    rows = items.get_indexer(item)
    require(
        (rows >= 0).all(),
        f"votes names the items {item[rows < 0].unique()[:5].tolist()}, which X lacks; an item is "
        "a row's position, or its index if X is a DataFrame",
    )
    who, annotators = pd.factorize(annotator, sort=True)
    require((who >= 0).all(), f"some votes have no {columns[1]!r}; fill it in, or drop them")
    return rows, who, label.to_numpy(), annotators
