"""A table with a column for each annotator, in place of one column of labels."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import listing, option, quote
from torch_slide.data.classes import find_classes, has_label, marks_with_peers
from torch_slide.data.columns import column_names, resolve_columns
from torch_slide.data.tags import are_tags
from torch_slide.data.training import TrainingData
from torch_slide.io.cells import LABEL_NAMES, TEXT, category, distinct, map_cells, name_key
from torch_slide.io.rows import Table

# Why these columns are no features, as `Table.unused` has it.
_VOTES, _NOT_VOTES = "the annotators' votes", "labels that are not among the votes"


def vote_columns(rows: Table) -> list[int]:
    """The places of the columns that `Votes` has taken."""
    return sorted(place for place, reason in rows.unused.items() if reason == _VOTES)


class Votes:
    """The votes in a table as it was read.

    Attributes:
        table: For the loader. The votes are no features in it, and every row has a stand-in
            label, so that a row with no vote is kept.
    """

    def __init__(self, rows: Table, wanted: list[str]) -> None:
        if rows.is_sparse:
            raise rows.error(
                None, f"has numbered features, not columns; leave out {option('votes')}"
            )
        places = sorted({place for name in wanted for place in resolve_columns(rows, name)})
        names = column_names(rows)
        self.annotators = [names[place] for place in places]
        for place in places:
            if are_tags(rows.columns[place]) and has_label(rows.columns[place].ravel()).any():
                cause = f"column {quote(names[place])} holds lists; a vote is one label"
                raise rows.error(None, cause)
        cells = np.column_stack([map_cells(category, rows.columns[place]) for place in places])
        rows.declared |= marks_with_peers(cells.ravel())
        is_cast = _are_cast(rows, cells.ravel()).reshape(cells.shape)
        self.codes = np.full(cells.shape, -1)
        self.classes, self.codes[is_cast] = find_classes(rows, cells[is_cast])

        others = (place for place, name in enumerate(names) if name_key(name) in LABEL_NAMES)
        unused = dict.fromkeys((p for p in others if names[p] != "y"), _NOT_VOTES)
        stand_ins = np.array(["0", "1"], dtype=TEXT)[np.arange(len(cells)) % 2]
        unused |= rows.unused | dict.fromkeys(places, _VOTES)
        self.table = replace(rows, labels=stand_ins, unused=unused)
        rows.notes.append(f"{is_cast.sum():,} votes for {listing(map(quote, self.classes))}")

    def put_in(self, data: TrainingData) -> tuple[TrainingData, Any]:
        """The data with the votes' classes, and a DataFrame of its rows' votes by annotator.

        Its labels become each row's first vote. Among both, -1 is no vote.
        """
        from pandas import DataFrame

        votes = self.codes[data.positions]
        first = votes[np.arange(len(votes)), (votes >= 0).argmax(1)]
        data = replace(data, classes=self.classes, train=replace(data.train, y=first))
        return data, DataFrame(votes, columns=self.annotators)


def _are_cast(table: Table, cells: NDArray[Any]) -> NDArray[np.bool_]:
    """Which cells hold a vote. Where none is empty, -1 is none, as labelling rules write it."""
    is_cast, others = has_label(cells, table.declared), set(distinct(cells)[0]) - {"-1"}
    is_signed = len(others) < 2 or any(re.match("-[0-9]", text) for text in others)
    if not is_cast.all() or is_signed or (cells != "-1").all():
        return is_cast
    table.warnings.append("read -1 as no vote; if it is a class, give that class another name")
    return cells != "-1"
