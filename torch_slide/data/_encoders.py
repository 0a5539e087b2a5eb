"""From a table to the feature matrix, in the same way for training and for every later file."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import listing, quote
from torch_slide._core.progress import tracked
from torch_slide.data._choices import GROUPS, ColumnChoices, describe_columns
from torch_slide.data._column_kinds import IDENTIFIERS, AnyColumn
from torch_slide.data._columns import Column, category_codes, numbers, texts_of
from torch_slide.data._embeddings import EmbeddingColumn
from torch_slide.data._gaps import Gaps
from torch_slide.data._images import image_paths, names_images
from torch_slide.data._matching import Cells, match_columns
from torch_slide.data._names import column_names, find_column
from torch_slide.data._ngrams import NgramColumn
from torch_slide.data._numbered import DENSE_SHARE, MatrixEncoder
from torch_slide.data._pretrained import ImageColumn, PretrainedColumn, SentenceColumn
from torch_slide.io.cells import name_key
from torch_slide.io.layout import Hints
from torch_slide.io.mapped import MappedRows, narrowed
from torch_slide.io.rows import ROW_NUMBERS, Matrix, Table

# Pickled models look for both encoders here.
__all__ = ["ColumnChoices", "Encoder", "MatrixEncoder", "TableEncoder"]

# A table of up to this many values is dense all the same, so that its numbers can be centred.
_SMALL_TABLE = 2**24


@dataclass(frozen=True)
class TableEncoder:
    """The columns of a training table, and how those in use become features."""

    names: tuple[str, ...]  # of all columns, in the file's order
    has_header: bool
    label: str | None  # None where the labels came apart from the columns, or in several
    columns: tuple[AnyColumn, ...]
    dense: bool
    tags: tuple[str, ...] = ()  # those several
    identifiers: tuple[str, ...] = ()  # the columns that tell rows apart, and are no features

    @classmethod
    def fit(
        cls, table: Table, labels: Sequence[int], kinds: Mapping[int, str], choices: ColumnChoices
    ) -> "TableEncoder":
        """Decide what each column holds, unless `kinds` says. The labels take no part in it."""
        names = column_names(table)
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            cause = (
                f"more than one column is named {quote(repeated[0])}; rename them, or pass --skip "
                "if the names are on a later line"
            )
            raise table.error(None, cause)
        places = [place for place in range(len(names)) if place not in labels]
        columns, dropped = list[AnyColumn](), defaultdict(list)
        for place, found in sorted(describe_columns(table, places, kinds, choices).items()):
            if isinstance(found, str):
                dropped[found].append(names[place])
            else:
                columns.append(found)
        losses = [f"dropped {listing(map(quote, lost))} ({why})" for why, lost in dropped.items()]
        if not columns:
            raise table.error(None, "; ".join(["has no column to learn from", *losses]))
        is_array = len(names) == 1 and table.header is None and table.columns[0].ndim == 2
        table.notes += ["read as one embedding"] if is_array else _encoding_notes(columns) + losses
        keys = {name for why in (IDENTIFIERS, ROW_NUMBERS, GROUPS) for name in dropped[why]}
        return cls(
            tuple(names),
            table.header is not None,
            names[labels[0]] if len(labels) == 1 else None,
            tuple(columns),
            _is_dense(columns, len(table.lines)),
            tuple(names[place] for place in labels if len(labels) > 1),
            tuple(name for name in names if name in keys),
        )

    @property
    def label_names(self) -> tuple[str, ...]:
        return self.tags if self.label is None else (self.label,)

    @property
    def feature_names(self) -> list[str]:
        return [name for column in self.columns for name in column.feature_names]

    @property
    def feature_count(self) -> int:
        return sum(column.width for column in self.columns)

    @property
    def hints(self) -> Hints:
        """What helps to find the header of a later file."""
        names = {name_key(name) for name in self.names if self.has_header and not name.isdigit()}
        values = {v for each in self.columns if isinstance(each, Column) for v in each.categories}
        first, *others = self.columns
        only_text = not others and isinstance(first, NgramColumn | PretrainedColumn)
        return Hints(names, values, len(self.names), only_text)

    def spans(self) -> Iterator[tuple[AnyColumn, slice]]:
        """Each column in use, and the place of its features."""
        start = 0
        for column in self.columns:
            yield column, slice(start, start := start + column.width)

    def encode(self, rows: Table | Matrix, gaps: Gaps | None = None) -> Any:
        """The features `(m, n)`, with NaN for a missing number.

        Missing cells are counted in `gaps`, or else reported in the notes and warnings of `rows`.
        """
        cells, counts = self.match(rows), Gaps() if gaps is None else gaps
        assert isinstance(rows, Table)
        if rows.header is not None and not self.has_header:
            rows.warnings.append("matched the columns by position: the training file had no names")
        counts.rows += len(rows.lines)
        # Of a file that comes in blocks, the share that has been read says more.
        columns = self.columns if gaps else tracked("Encoding the columns", self.columns)
        blocks = (_features(rows, cells[column.name], column, counts) for column in columns)
        if self.is_one_embedding:
            X = next(blocks)
            X = X if isinstance(X, MappedRows) else narrowed(X)
        elif self.dense:
            X = np.empty((len(rows.lines), self.feature_count), order="F")
            for (_, span), block in zip(self.spans(), blocks, strict=True):
                X[:, span] = block.toarray() if sparse.issparse(block) else block
        else:
            parts = [
                sparse.csr_matrix(b if sparse.issparse(b) else np.asarray(b, np.float64))
                for b in blocks
            ]
            X = sparse.hstack(parts, "csr", np.float64)
            X.eliminate_zeros()
        if gaps is None:
            counts.report(rows)
        return X

    @property
    def is_one_embedding(self) -> bool:
        """Whether the features are an embedding, and nothing else."""
        return len(self.columns) == 1 and is_embedding(self.columns[0])

    def unreadable(self, X: Any) -> NDArray[np.bool_]:
        """Which of the encoded rows lack their image."""
        starts = [span.start for column, span in self.spans() if isinstance(column, ImageColumn)]
        if not starts:
            return np.zeros(X.shape[0], dtype=bool)
        return np.isnan(X[:, starts].toarray() if sparse.issparse(X) else X[:, starts]).any(axis=1)

    def match(self, rows: Table | Matrix) -> Cells:
        """The columns of `rows` by their training names.

        A lone column of images may have any name, so that a folder and a table can be mixed.
        """
        wanted = [column.name for column in self.columns if isinstance(column, ImageColumn)]
        if len(wanted) == 1 and isinstance(rows, Table) and rows.header is not None:
            found = [place for place, cells in enumerate(rows.columns) if names_images(cells)]
            if len(found) == 1 and find_column(rows, wanted[0]) is None:
                header = [wanted[0] if j in found else name for j, name in enumerate(rows.header)]
                rows = replace(rows, header=header)
        return match_columns(self, rows)


Encoder = TableEncoder | MatrixEncoder


def is_text(column: AnyColumn) -> bool:
    """Whether the column is read as language."""
    return isinstance(column, NgramColumn | SentenceColumn)


def is_embedding(column: AnyColumn) -> bool:
    """Whether the column's features are one vector, as it came or from a pretrained model."""
    return isinstance(column, EmbeddingColumn | PretrainedColumn)


def _is_dense(columns: list[AnyColumn], rows: int) -> bool:
    if any(isinstance(column, NgramColumn) for column in columns):
        return False
    width = sum(column.width for column in columns)
    filled = sum(1 if isinstance(column, Column) else column.width for column in columns)
    return width * rows <= _SMALL_TABLE or filled >= DENSE_SHARE * width


def _features(table: Table, cells: Any, column: AnyColumn, gaps: Gaps) -> Any:
    """One column's features `(m, width)`."""
    if isinstance(column, EmbeddingColumn):
        if isinstance(cells, MappedRows) and cells.shape[1] == column.width and cells.is_finite():
            return cells
        values = column.vectors(table, np.asarray(cells))
    elif cells.ndim == 2:
        raise table.error(None, f"column {quote(column.name)} holds lists, unlike in training")
    elif not isinstance(column, Column):
        items = image_paths(table, cells) if isinstance(column, ImageColumn) else texts_of(cells)
        gaps.empty[column.name] += items.count("")
        if isinstance(column, NgramColumn):
            return column.features(items)
        table.warnings += (embedded := column.embed(items)).warnings
        return embedded.vectors
    elif column.categories:
        codes = category_codes(cells, column, gaps)
        entries = (codes >= 0, codes.clip(min=0), np.arange(len(codes) + 1))
        return sparse.csr_matrix(entries, shape=(len(codes), column.width), dtype=np.float64)
    else:
        other = "leave it empty" if table.header else "put the columns in the training file's order"
        values = numbers(table, cells, column, f"correct it, or {other}")[:, None]
    missing = np.isnan(values)
    gaps.filled[column.name] += int(missing.any(1).sum())
    gaps.empty[column.name] += int(missing.all(1).sum())
    return values


def _encoding_notes(columns: list[AnyColumn]) -> list[str]:
    kinds = defaultdict(list)
    for column in columns:
        name, width = quote(column.name), f" ({column.width:,})"
        if isinstance(column, EmbeddingColumn):
            kinds["read as embeddings"].append(name + width)
        elif isinstance(column, NgramColumn):
            kinds["read as text, with one feature per word or pair of words"].append(name + width)
        elif isinstance(column, SentenceColumn):
            kinds[f"read as text, embedded by {column.encoder}"].append(name + width)
        elif isinstance(column, PretrainedColumn):
            kinds[f"read as images, embedded by {column.encoder}"].append(name + width)
        elif column.categories:
            kinds["encoded with one feature per category"].append(name + width)
        else:
            kinds["read as numbers"].append(name + (column.unit and f" (in {column.unit})"))
    return [f"{kind}: {listing(names)}" for kind, names in kinds.items()]
