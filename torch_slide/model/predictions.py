"""The scores of a file of any length, a block of rows at a time."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_slide.data.blocks import BlockFeaturizer
from torch_slide.data.featurizers import TableFeaturizer
from torch_slide.io.mapped import spans
from torch_slide.io.rows import Rows, SparseRows, Table

# Blocks may each have a remark of their own, such as a line that was skipped.
_MOST_REMARKS = 20
# With fewer rows than this, a product spends its time on reading the weights.
LEAST_ROWS = 128


class Block(NamedTuple):
    lines: NDArray[np.int64]
    identifiers: dict[str, NDArray[Any]]
    scores: NDArray[np.float64]  # NaN for an image that cannot be read


class Predictions:
    """Iterate once for the blocks. Then `remarks` has the whole file's notes and warnings."""

    def __init__(
        self,
        blocks: Iterator[Table | SparseRows],
        encoding: BlockFeaturizer,
        score: Callable[[Any], NDArray[np.float64]],
        planes: int,
    ) -> None:
        self.blocks, self.encoding, self.score, self.planes = blocks, encoding, score, planes
        self.remarks = Rows(name="", lines=np.arange(0))

    def __iter__(self) -> Iterator[Block]:
        for block in self.blocks:
            for rows in self.encoding.split(block):
                yield from self._score(rows)
            self.remarks.name = block.name
            self.remarks.notes = _merged(self.remarks.notes, block.notes)
            self.remarks.warnings = _merged(self.remarks.warnings, block.warnings)
        self.encoding.missing.report(self.remarks)

    def _score(self, rows: Table | SparseRows) -> Iterator[Block]:
        X, encoder = self.encoding.features(rows), self.encoding.featurizer
        identifiers = self.encoding.identifiers(rows)
        for span in list(spans((X.shape[0], self.planes), LEAST_ROWS)) or [slice(0)]:
            scores = self.score(X[span])
            if isinstance(encoder, TableFeaturizer):
                scores[encoder.unreadable(X[span])] = np.nan
            yield Block(rows.lines[span], {n: c[span] for n, c in identifiers.items()}, scores)


def _merged(earlier: list[str], new: list[str]) -> list[str]:
    merged = list(dict.fromkeys([*earlier, *new]))
    if earlier and len(merged) > max(_MOST_REMARKS, len(earlier)):
        return list(dict.fromkeys([*earlier, "and more of the kind, further down"]))
    return merged
