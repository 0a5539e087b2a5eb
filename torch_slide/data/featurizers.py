"""From rows to the feature matrix, in the same way for training and for every later file."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import counted, listing, option, quote
from torch_slide._core.progress import tracked
from torch_slide.data.columns import (
    Column,
    EmbeddingColumn,
    MissingCells,
    category_codes,
    column_names,
    find_column,
    numbers,
    texts_of,
)
from torch_slide.data.detection import (
    GROUPS,
    IDENTIFIERS,
    AnyColumn,
    ColumnChoices,
    describe_columns,
)
from torch_slide.data.matching import Cells, match_columns
from torch_slide.data.ngrams import NgramColumn
from torch_slide.data.pretrained import (
    ImageColumn,
    PretrainedColumn,
    SentenceColumn,
    image_paths,
    names_images,
)
from torch_slide.io.cells import name_key
from torch_slide.io.layout import Hints
from torch_slide.io.libsvm import shift_evidence
from torch_slide.io.mapped import MappedRows, narrowed, sample_rows
from torch_slide.io.rows import ROW_NUMBERS, Matrix, Table

# A table of up to this many values is dense all the same, so that its numbers can be centred.
_SMALL_TABLE = 2**24

# Below this share of non-zeros, features stay sparse.
DENSE_SHARE = 0.1


@dataclass(frozen=True)
class TableFeaturizer:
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
    ) -> "TableFeaturizer":
        """Decide what each column holds, unless `kinds` says. The labels take no part in it."""
        names = column_names(table)
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            cause = (
                f"more than one column is named {quote(repeated[0])}; rename them, or pass "
                f"{option('skip')} if the names are on a later line"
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

    def encode(self, rows: Table | Matrix, missing: MissingCells | None = None) -> Any:
        """The features `(m, n)`, with NaN for a missing number.

        Blank cells are counted in `missing`, or else reported in the notes and warnings of `rows`.
        """
        cells, counts = self.match(rows), MissingCells() if missing is None else missing
        assert isinstance(rows, Table)
        if rows.header is not None and not self.has_header:
            rows.warnings.append("matched the columns by position: the training file had no names")
        counts.rows += len(rows.lines)
        # Of a file that comes in blocks, the share that has been read says more.
        columns = self.columns if missing else tracked("Encoding the columns", self.columns)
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
        if missing is None:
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


def _features(table: Table, cells: Any, column: AnyColumn, missing: MissingCells) -> Any:
    """One column's features `(m, width)`."""
    if isinstance(column, EmbeddingColumn):
        if isinstance(cells, MappedRows) and cells.shape[1] == column.width and cells.is_finite():
            return cells
        values = column.vectors(table, np.asarray(cells))
    elif cells.ndim == 2:
        raise table.error(None, f"column {quote(column.name)} holds lists, unlike in training")
    elif not isinstance(column, Column):
        items = image_paths(table, cells) if isinstance(column, ImageColumn) else texts_of(cells)
        missing.empty[column.name] += items.count("")
        if isinstance(column, NgramColumn):
            return column.features(items)
        table.warnings += (embedded := column.embed(items)).warnings
        return embedded.vectors
    elif column.categories:
        codes = category_codes(cells, column, missing)
        entries = (codes >= 0, codes.clip(min=0), np.arange(len(codes) + 1))
        return sparse.csr_matrix(entries, shape=(len(codes), column.width), dtype=np.float64)
    else:
        other = "leave it empty" if table.header else "put the columns in the training file's order"
        values = numbers(table, cells, column, f"correct it, or {other}")[:, None]
    blank = np.isnan(values)
    missing.filled[column.name] += int(blank.any(1).sum())
    missing.empty[column.name] += int(blank.all(1).sum())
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


@dataclass(frozen=True, eq=False)
class MatrixFeaturizer:
    """The numbered features that occur in training. No memory goes to the others."""

    indices: NDArray[np.int64]  # ascending, as the training file wrote them
    index_base: int
    width: int  # of the training file, counting the features that never occur
    dense: bool
    counts: NDArray[np.int64] | None = None  # of the training rows that have each feature

    hints = Hints()

    @classmethod
    def fit(cls, matrix: Matrix) -> "MatrixFeaturizer":
        """Note which features occur. `matrix.index_base` must be settled."""
        X, base = matrix.X, matrix.index_base
        assert base is not None
        indices, counts = np.unique(X.indices, return_counts=True)
        if not len(indices):
            raise matrix.error(None, "has labels but no features")
        if indices[0] < base:
            cause = f"has the index 0, so it cannot count from {option('index_base', 1)}"
            raise matrix.error(None, cause)
        dense = bool(X.nnz >= DENSE_SHARE * X.shape[0] * len(indices))
        if unused := X.shape[1] - base - len(indices):
            matrix.notes.append(f"dropped {counted(unused, 'feature')} that no row has")
        return cls(indices.astype(np.int64), base, X.shape[1] - base, dense, counts)

    @property
    def feature_names(self) -> list[str]:
        return [str(index) for index in self.indices.tolist()]

    @property
    def feature_count(self) -> int:
        return len(self.indices)

    def encode(self, rows: Table | Matrix) -> Any:
        """The features `(m, n)`. Those that training never saw have no weight, and are left out."""
        matrix = self._as_matrix(rows) if isinstance(rows, Table) else rows
        X = matrix.X
        base = self._base_of(matrix)
        if not matrix.in_file and (width := X.shape[1] - base) != self.width:
            cause = f"has {counted(width, 'column')}, but the model takes {self.width:,}"
            raise rows.error(None, cause)
        written = X.indices.astype(np.int64) + self.index_base - base
        places = np.searchsorted(self.indices, written).clip(max=len(self.indices) - 1)
        known = self.indices[places] == written
        if new := np.unique(X.indices[~known & (X.data != 0)]).tolist():
            rows.warnings.append(f"ignored features not seen in training: {listing(new)}")
        ends = np.append(0, known.cumsum())[X.indptr]
        shape = (X.shape[0], len(self.indices))
        X = sparse.csr_matrix((X.data[known], places[known], ends), shape=shape)
        return X.toarray() if self.dense else X

    def _as_matrix(self, table: Table) -> Matrix:
        if len(table.columns) != self.width:
            cause = (
                f"has {counted(len(table.columns), 'column')}, but the model takes {self.width:,} "
                "numbered features; give those alone, in order, or a LIBSVM file"
            )
            raise table.error(None, cause)
        named = zip(column_names(table), table.columns, strict=True)
        X = np.column_stack([numbers(table, cells, Column(name)) for name, cells in named])
        if np.isnan(X).any():
            cause = "has a missing number, and a model of numbered features cannot fill one in"
            raise table.error(int(np.isnan(X).any(axis=1).argmax()), cause)
        return Matrix(name=table.name, lines=table.lines, X=sparse.csr_matrix(X), index_base=0)

    def _base_of(self, matrix: Matrix) -> int:
        """The training file's base, unless the indices look shifted by one."""
        if matrix.index_base is not None:
            return matrix.index_base
        base = self.index_base
        excess = matrix.X.shape[1] - base - self.width
        if base == 1:
            is_shifted = matrix.uses_zero and excess < 0
        else:
            is_shifted = self.indices[0] == 0 and not matrix.uses_zero and excess == 1
        # How often each feature occurs says more than the ends of the range, if it says anything.
        if self.counts is not None and not (base == 0 and matrix.uses_zero):
            evidence = shift_evidence(self.indices, self.counts, matrix.X.indices, 2 * base - 1)
            is_shifted = evidence > 0 if evidence else is_shifted
        if is_shifted:
            sign = "has the index 0" if matrix.uses_zero else f"seems to count from {1 - base}"
            keyword = matrix.base_option.lstrip("-").replace("-", "_")
            cause = (
                f"{sign}, but the training file counted from {base}; pass "
                f"{option(keyword, 1 - base)} if its {1 - base} is that file's {base}, or "
                f"{option(keyword, base)} if both number their features alike"
            )
            raise matrix.error(None, cause)
        return base


Featurizer = TableFeaturizer | MatrixFeaturizer


def medians(X: Any) -> NDArray[np.float64]:
    """What fills each feature's missing cells: the median of the others, or 0 if there are none."""
    X, fill = sample_rows(X), np.zeros(X.shape[1])
    if sparse.issparse(X):
        X = X.tocsc()
    # A sparse matrix is mostly categories, whose median is 0; only fuller columns can have another.
    full = np.diff(X.indptr) * 2 >= X.shape[0] if sparse.issparse(X) else np.ones(len(fill), bool)
    for j in np.flatnonzero(full):
        values = X[:, [j]].toarray().ravel() if sparse.issparse(X) else X[:, j]
        if len(present := values[~np.isnan(values)]):
            fill[j] = np.median(present)
    return fill


def filled(X: Any, fill: NDArray[np.float64]) -> Any:
    """`X` with each NaN replaced by its feature's `fill`. Mapped rows have none."""
    if isinstance(X, MappedRows):
        return X
    if not sparse.issparse(X):
        return np.where(missing, fill, X) if (missing := np.isnan(X)).any() else X
    data = np.where(np.isnan(X.data), fill[X.indices], X.data)
    return sparse.csr_matrix((data, X.indices, X.indptr), shape=X.shape)
