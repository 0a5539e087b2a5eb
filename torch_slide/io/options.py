"""What the user may state about a file."""

import sys
from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import Any

from torch_slide._core.messages import FilePath
from torch_slide.io.cells import name_key

# The options that each kind of source takes, besides `labels`.
_TAKEN = {
    "a CSV file": ("encoding", "skip", "header", "decimal", "separator"),
    "a workbook": ("skip", "header", "decimal", "sheet"),
    "a Parquet file": ("decimal",),
    "JSON Lines": ("encoding", "skip", "decimal"),
    "an ARFF file": ("encoding", "skip"),
    "a LIBSVM file": ("encoding", "skip", "index_base"),
    "lines of text": ("encoding", "skip", "header"),
    "a file of arrays": ("features",),
    "data in memory": ("decimal",),
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """None leaves a matter to be found out."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    index_base: int | None = None
    sheet: str | int | None = None  # of a workbook: a name, or a number from 1
    features: str | None = None  # the name of an array
    labels: FilePath | None = None  # a file with one label for each row

    def __post_init__(self) -> None:
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(f"the separator must be one character, got {self.separator!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"the decimal mark must be '.' or ',', got {self.decimal!r}")
        if self.skip < 0:
            raise ValueError(f"skip must be 0 or more lines, got {self.skip}")
        if self.index_base not in (None, 0, 1):
            raise ValueError(f"the index base must be 0 or 1, got {self.index_base!r}")

    def applies(self, option: str, kind: str) -> bool:
        """Whether this `kind` of source takes the option. A file of labels has an encoding too."""
        of_labels = ("labels", "encoding") if self.labels is not None else ()
        return option in (*_TAKEN.get(kind, ()), *of_labels)

    def ignored(self, kind: str) -> list[str]:
        """A warning for each option that was given in vain for this `kind` of source."""
        given = [each.name for each in fields(self) if getattr(self, each.name) != each.default]
        vain = [name for name in given if not self.applies(name, kind)]
        flags = ["no-header" if name == "header" and not self.header else name for name in vain]
        return [f"ignored --{f.replace('_', '-')}, which does not apply to {kind}" for f in flags]


@dataclass(frozen=True)
class Hints:
    """What is known in advance, from a model or from the options."""

    names: Collection[str] = ()  # of columns, as `name_key` gives them
    values: Collection[str] = ()  # that occur in rows
    width: int = 0  # the most columns that a file without a header can have
    only_text: bool = False  # the model reads one column of text, so a line may be a whole row
    label: str | None = None  # the user's name for the column or array of labels
    labels: Collection[str] = ()  # the classes, as text
    every_row: bool = False  # each row gets a prediction, even an empty one or one of totals
    block_cells: int = sys.maxsize  # about how many cells to read at a time

    def count_names(self, record: Any) -> int:
        return len({name_key(cell) for cell in record.cells}.intersection(self.names))
