"""A later file as features, block by block, in the way that training settled."""

import re
from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

from torch_slide.data.columns import MissingCells
from torch_slide.data.featurizers import Featurizer, TableFeaturizer
from torch_slide.data.pretrained import ImageColumn, holds_images
from torch_slide.data.tags import flags_as_cells
from torch_slide.io.cells import distinct, label_number, name_key
from torch_slide.io.rows import SparseRows, Table

# Few cells can make many features, as paths and categories do. This many take 32 MiB.
_MOST_FEATURES = 2**22
_KEY_NAME = re.compile(
    r"(?i:|unnamed: 0|(?:.*[ _.-])?(?:u?u?id|guid|idx|index|key|name|file|filename|path|url))"
    r"|.*[a-z]I[dD]"
)
# In fewer rows than this, the values of any column may all differ.
_LEAST_ROWS = 10


class BlockFeaturizer:
    """What must hold for all the blocks of one file, and what is counted over them."""

    def __init__(self, featurizer: Featurizer, *, cached: bool = False) -> None:
        self.cached = cached
        self.featurizer, self.missing = featurizer, MissingCells()
        self.has_begun = False
        self.keys: dict[str, int] | None = None  # the places of the file's identifiers

    def split(self, rows: Table | SparseRows) -> Iterator[Table | SparseRows]:
        """The `rows` in parts whose features are not too many. They share notes and warnings."""
        step = max(1, _MOST_FEATURES // self.featurizer.feature_count)
        if not self.featurizer.dense or len(rows.lines) <= step:
            return iter([rows])
        starts = range(0, len(rows.lines), step)
        return (rows.take(slice(start, start + step)) for start in starts)

    def features(self, rows: Table | SparseRows) -> Any:
        """`(m, n)`, with NaN for a missing number."""
        # The first block has shown that nothing is shifted, and a short one could seem to be.
        if self.has_begun and isinstance(rows, Table):
            rows.classes = ()
        elif self.has_begun and isinstance(rows, SparseRows) and rows.index_base is None:
            rows.index_base = getattr(self.featurizer, "index_base", None)
        self.has_begun = True
        if isinstance(self.featurizer, TableFeaturizer):
            return self.featurizer.encode(rows, self.missing, cached=self.cached)
        return self.featurizer.encode(rows)

    def labels(self, rows: Table | SparseRows) -> NDArray[Any] | None:
        """One cell for each row, if the rows have labels."""
        if rows.labels is not None or not isinstance(
            featurizer := self.featurizer, TableFeaturizer
        ):
            return rows.labels
        cells = featurizer.match(rows)
        assert isinstance(rows, Table)
        if featurizer.tags and all(name in cells for name in featurizer.tags):
            return flags_as_cells(rows, {name: cells[name] for name in featurizer.tags})
        return rows.columns[1] if rows.folder and rows.columns[1:] else cells.get(featurizer.label)

    def identifiers(self, rows: Table | SparseRows) -> dict[str, NDArray[Any]]:
        """The columns or arrays by which the user knows the rows."""
        found = dict(rows.identifiers)
        if isinstance(rows, Table) and isinstance(self.featurizer, TableFeaturizer):
            self.keys = _find_keys(rows, self.featurizer) if self.keys is None else self.keys
            found |= {name: rows.columns[place] for name, place in self.keys.items()}
        return found


def _find_keys(table: Table, featurizer: TableFeaturizer) -> dict[str, int]:
    """The names of the images, and the columns that are not used and tell the rows apart."""
    # The label of a folder's image is no identifier, even where each has its own.
    columns = table.columns[: 1 if table.folder is not None else None]
    roles = {id(cells): name for name, cells in featurizer.match(table).items()}
    images = {column.name for column in featurizer.columns if isinstance(column, ImageColumn)}
    known = set(map(name_key, featurizer.identifiers))
    taken = {
        None,
        *featurizer.label_names,
        *(column.name for column in featurizer.columns),
    } - images
    # By position, an embedding may lie spread over columns that then seem to have no role.
    by_name = table.header is not None and featurizer.has_header
    keys = {}
    for place, cells in enumerate(columns):
        role = roles.get(id(cells), "")
        name = table.header[place] if table.header else role or ""
        if cells.ndim > 1 or holds_images(cells) or role in taken:
            continue
        if (
            role in (*images, *featurizer.identifiers)
            or (by_name and (name_key(name) in known or _are_keys(cells)))
            or (table.header and _KEY_NAME.fullmatch(name))
        ):
            keys[f"column {name}" if name.isdigit() else name or "index"] = place
    return keys


def _are_keys(cells: NDArray[Any]) -> bool:
    """Whether each row has a whole number or a single word of its own."""
    texts = distinct(cells)[0]
    is_plain = (text and " " not in text and not (label_number(text) or 0) % 1 for text in texts)
    return len(texts) == len(cells) >= _LEAST_ROWS and all(is_plain)
