"""What the user states about a source, and what a model already knows of it."""

import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from torch_slide._core.messages import OptionError, option
from torch_slide.io.cells import name_key


@dataclass(frozen=True, kw_only=True, eq=False)
class ReadOptions:
    """How to read a source. None leaves a matter to be found out."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    index_base: int | None = None
    sheet: str | int | None = None  # of a workbook: a name, or a number from 1
    features: str | None = None  # the name of an array
    labels: Any = None  # one for each row: a file, or a sequence in memory

    def __post_init__(self) -> None:
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise OptionError(f"the separator must be one character, got {self.separator!r}")
        if self.decimal not in (None, ".", ","):
            raise OptionError(f"the decimal mark must be '.' or ',', got {self.decimal!r}")
        if self.skip < 0:
            raise OptionError(f"skip must be 0 or more lines, got {self.skip}")
        if self.index_base not in (None, 0, 1):
            raise OptionError(f"the index base must be 0 or 1, got {self.index_base!r}")
        try:
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise OptionError(f"unknown encoding {self.encoding!r}; try cp1252 or utf-16") from None

    def ignored(self, kind: str, taken: Collection[str] = ()) -> list[str]:
        """A warning for each given option that is not `taken` by this `kind` of source."""
        given = vars(self) | {"skip": self.skip or None, "labels": None}
        if self.labels is not None:  # a file of labels has an encoding too
            del given["encoding"]
        return [
            f"ignored {option(name, value if name == 'header' else None)}, which does not apply "
            f"to {kind}"
            for name, value in given.items()
            if value is not None and name not in taken
        ]


@dataclass(frozen=True)
class Hints:
    """What is known in advance, from a model or from the options."""

    names: Collection[str] = ()  # of columns, as `name_key` gives them
    values: Collection[str] = ()  # that occur in rows
    width: int = 0  # the most columns that a file without a header can have
    only_text: bool = False  # the model reads one column of text, so a line may be a whole row
    needed: Collection[str] = ()  # the names that the model uses
    label: str | None = None  # the name of the column or array of labels
    labels: Collection[str] = ()  # the classes, as text
    every_row: bool = False  # each row gets a prediction, even an empty one or one of totals
    block_cells: int = sys.maxsize  # about how many cells to read at a time
    # Which columns may lose their spelling, given their names, if any, and their number.
    may_parse: Callable[[list[str], int], Sequence[bool]] | None = None

    @property
    def in_blocks(self) -> bool:
        return self.block_cells < sys.maxsize

    def count_names(self, cells: Iterable[str]) -> int:
        """How many of the known columns these cells name."""
        return len(set(map(name_key, cells)).intersection(self.names)) if self.names else 0
