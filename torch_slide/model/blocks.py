"""The features of a source of any length, a block of rows at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_slide.data.blocks import BlockFeaturizer
from torch_slide.data.featurizers import Featurizer, TableFeaturizer
from torch_slide.io.mapped import spans
from torch_slide.io.rows import Rows, SparseRows, Table

# Blocks may each have a remark of their own, such as a line that was skipped.
_MOST_REMARKS = 20
# With fewer rows than this, a product spends its time on reading the weights.
LEAST_ROWS = 128


class Block(NamedTuple):
    lines: NDArray[np.int64]
    identifiers: dict[str, NDArray[Any]]
    X: Any  # (b, n), with NaN for a missing number
    unreadable: NDArray[np.bool_]  # the rows whose image cannot be read


class Blocks:
    """Iterate once. Then `remarks` has the whole source's notes and warnings."""

    def __init__(
        self, parts: Iterator[Table | SparseRows], featurizer: Featurizer, width: int
    ) -> None:
        """`width` is how many numbers the caller will make of each row."""
        self.parts, self.featurizer, self.width = parts, BlockFeaturizer(featurizer), width
        self.remarks = Rows(name="", lines=np.arange(0))

    def __iter__(self) -> Iterator[Block]:
        for part in self.parts:
            for rows in self.featurizer.split(part) if len(part.lines) else ():
                yield from self._blocks(rows)
            self.remarks.name = part.name
            self.remarks.notes = _merged(self.remarks.notes, part.notes)
            self.remarks.warnings = _merged(self.remarks.warnings, part.warnings)
        self.featurizer.missing.report(self.remarks)

    def _blocks(self, rows: Table | SparseRows) -> Iterator[Block]:
        X, featurizer = self.featurizer.features(rows), self.featurizer.featurizer
        identifiers = self.featurizer.identifiers(rows)
        for span in spans((X.shape[0], self.width), LEAST_ROWS):
            lines, part = rows.lines[span], X[span]
            unreadable = np.zeros(len(lines), dtype=bool)
            if isinstance(featurizer, TableFeaturizer):
                unreadable = featurizer.unreadable(part)
            yield Block(
                lines, {n: cells[span] for n, cells in identifiers.items()}, part, unreadable
            )


def _merged(earlier: list[str], new: list[str]) -> list[str]:
    merged = list(dict.fromkeys([*earlier, *new]))
    if earlier and len(merged) > max(_MOST_REMARKS, len(earlier)):
        return list(dict.fromkeys([*earlier, "and more of the kind, further down"]))
    return merged
