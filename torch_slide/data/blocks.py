"""The features of a source to predict, of any length, a block of rows at a time."""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_slide.data.columns import MissingCells
from torch_slide.data.featurizers import Featurizer, TableFeaturizer
from torch_slide.data.pretrained import ImageColumn, holds_images
from torch_slide.io.cells import distinct, label_number, name_key
from torch_slide.io.mapped import spans
from torch_slide.io.rows import Table

# With fewer rows than this, a product spends its time on reading the weights.
LEAST_ROWS = 128
# Blocks may each have a remark of their own, such as a line that was skipped.
_MOST_REMARKS = 20
# Few cells can make many features, as paths and categories do. This many take 32 MiB.
_MOST_FEATURES = 2**22
_KEY_NAME = re.compile(
    r"(?i:|unnamed: 0|(?:.*[ _.-])?(?:u?u?id|guid|idx|index|key|name|file|filename|path|url))"
    r"|.*[a-z]I[dD]"
)
# In fewer rows than this, the values of any column may all differ.
_LEAST_KEYS = 10


class Block(NamedTuple):
    lines: NDArray[np.int64]
    identifiers: dict[str, NDArray[Any]]
    X: Any  # (b, n), with NaN for a missing number
    unreadable: NDArray[np.bool_]  # the rows whose image cannot be read


class Blocks:
    """Iterate once. Then `remarks` has the whole source's notes and warnings."""

    def __init__(self, parts: Iterable[Table], featurizer: Featurizer, width: int) -> None:
        """`width` is how many numbers the caller will make of each row."""
        self.parts, self.featurizer, self.width = parts, featurizer, width
        self.remarks, self.missing = Table.numbered("", [], 0), MissingCells()
        self.keys: dict[str, int] | None = None  # the places of the source's identifiers

    def __iter__(self) -> Iterator[Block]:
        most = max(1, _MOST_FEATURES // self.featurizer.feature_count)
        for part in self.parts:
            if self.featurizer.dense and len(part.lines) > most:
                for start in range(0, len(part.lines), most):
                    yield from self._blocks(part.take(slice(start, start + most)))
            elif len(part.lines):
                yield from self._blocks(part)
            self.remarks.name = part.name
            self.remarks.notes = _merged(self.remarks.notes, part.notes)
            self.remarks.warnings = _merged(self.remarks.warnings, part.warnings)
        self.missing.report(self.remarks)

    def _blocks(self, rows: Table) -> Iterator[Block]:
        featurizer = self.featurizer
        # The first block has shown that nothing is shifted, and a short one could seem to be.
        if self.keys is not None:
            rows.classes = ()
            if rows.index_base is None:
                rows.index_base = getattr(featurizer, "index_base", None)
        X = featurizer.encode(rows, self.missing)
        if self.keys is None:
            self.keys = _find_keys(rows, featurizer)
        identifiers = rows.identifiers | {name: rows.columns[j] for name, j in self.keys.items()}
        for span in spans((X.shape[0], self.width), LEAST_ROWS):
            own, part = {name: cells[span] for name, cells in identifiers.items()}, X[span]
            yield Block(rows.lines[span], own, part, featurizer.unreadable(part))


def _merged(earlier: list[str], new: list[str]) -> list[str]:
    merged = list(dict.fromkeys([*earlier, *new]))
    if earlier and len(merged) > max(_MOST_REMARKS, len(earlier)):
        return list(dict.fromkeys([*earlier, "and more of the kind, further down"]))
    return merged


def _find_keys(table: Table, featurizer: Featurizer) -> dict[str, int]:
    """The names of the images, and the columns that are not used and tell the rows apart."""
    if not isinstance(featurizer, TableFeaturizer):
        return {}
    # The label of a folder's image is no identifier, even where each has its own.
    columns = table.columns[: 1 if table.folder is not None else None]
    roles = {id(cells): name for name, cells in featurizer.match(table).items()}
    images = {column.name for column in featurizer.columns if isinstance(column, ImageColumn)}
    known = set(map(name_key, featurizer.identifiers))
    shown = {*images, *featurizer.identifiers}
    taken = {None, *featurizer.label_names, *(column.name for column in featurizer.columns)} - shown
    # By position, an embedding may lie spread over columns that then seem to have no role.
    by_name = table.header is not None and featurizer.has_header
    keys = {}
    for place, cells in enumerate(columns):
        role = roles.get(id(cells), "")
        name = table.header[place] if table.header else role or ""
        if cells.ndim > 1 or holds_images(cells) or role in taken:
            continue
        if (
            role in shown
            or (by_name and (name_key(name) in known or _are_keys(cells)))
            or (table.header and _KEY_NAME.fullmatch(name))
        ):
            keys[f"column {name}" if name.isdigit() else name or "index"] = place
    return keys


def _are_keys(cells: NDArray[Any]) -> bool:
    """Whether each row has a whole number or a single word of its own."""
    texts = distinct(cells)[0]
    is_plain = (text and " " not in text and not (label_number(text) or 0) % 1 for text in texts)
    return len(texts) == len(cells) >= _LEAST_KEYS and all(is_plain)
