"""From rows to the feature matrix, in the same way for training and for every later file."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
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
    is_address_column,
)
from torch_slide.data.extremes import Extremes, dense
from torch_slide.data.matching import Cells, column_orders, match_columns
from torch_slide.data.ngrams import NgramColumn
from torch_slide.data.pretrained import (
    ImageColumn,
    PretrainedColumn,
    SentenceColumn,
    holds_images,
    image_paths,
    names_images,
)
from torch_slide.data.tags import flags_as_cells
from torch_slide.io.cells import name_key
from torch_slide.io.libsvm import shift_evidence
from torch_slide.io.mapped import MappedRows, narrowed
from torch_slide.io.options import Hints
from torch_slide.io.rows import ROW_NUMBERS, Table

# A table of up to this many values is dense all the same, so that its numbers can be centred.
_SMALL_TABLE = 2**24
# From this many missing numbers in a column, it can be learned what they tell.
_LEAST_BLANKS = 5

# Below this share of non-zeros, features stay sparse.
DENSE_SHARE = 0.1


class _Features:
    """What both featurizers tell of their features. Numbered ones have no `columns`."""

    columns: tuple[AnyColumn, ...]
    extremes: Extremes | None
    marked: tuple[int, ...]  # the numbers that get one more feature: whether they are missing

    @property
    def feature_names(self) -> list[str]:
        names = self._plain_names
        return names + [f"{names[feature]} is missing" for feature in self.marked]

    @property
    def _plain_names(self) -> list[str]:
        return [name for column in self.columns for name in column.feature_names]

    @property
    def numeric(self) -> dict[str, int]:
        """The feature of each column of numbers."""
        plain = ((each, span) for each, span in self.spans() if isinstance(each, Column))
        return {column.name: span.start for column, span in plain if not column.categories}

    def spans(self) -> Iterator[tuple[AnyColumn, slice]]:
        """Each column in use, and the place of its features."""
        start = 0
        for column in self.columns:
            yield column, slice(start, start := start + column.width)

    def features_of(self, is_wanted: Callable[[AnyColumn], bool]) -> NDArray[np.intp]:
        """The places of the features of the wanted columns."""
        widths = [column.width for column in self.columns]
        return np.flatnonzero(np.repeat(list(map(is_wanted, self.columns)), widths))

    def unreadable(self, X: Any) -> NDArray[np.bool_]:
        """Which of the encoded rows lack their image."""
        starts = [span.start for column, span in self.spans() if isinstance(column, ImageColumn)]
        if not starts:
            return np.zeros(X.shape[0], dtype=bool)
        return np.isnan(dense(X[:, starts])).any(axis=1)

    def _treated(self, X: Any) -> Any:
        """With codes as NaN, outliers pulled in, and missing numbers marked."""
        if self.extremes is not None:
            X = self.extremes.transform(X, fill=False)
        return _with_marks(X, self.marked)


@dataclass(frozen=True)
class TableFeaturizer(_Features):
    """The columns of a training table, and how those in use become features."""

    names: tuple[str, ...]  # of all columns, in the file's order
    has_header: bool
    label: str | None  # None where the labels came apart from the columns, or in several
    columns: tuple[AnyColumn, ...]
    dense: bool
    tags: tuple[str, ...] = ()  # those several
    identifiers: tuple[str, ...] = ()  # the columns that tell rows apart
    extremes: Extremes | None = None
    marked: tuple[int, ...] = ()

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
        cells = dict(zip(names, table.columns, strict=True))
        keys = {name for why in (IDENTIFIERS, ROW_NUMBERS, GROUPS) for name in dropped[why]}
        keys |= {c.name for c in columns if is_address_column(c, cells[c.name])}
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
    def feature_count(self) -> int:
        return sum(column.width for column in self.columns) + len(self.marked)

    @property
    def hints(self) -> Hints:
        """What helps to find the header of a later file."""
        names = {name_key(name) for name in self.names if self.has_header and not name.isdigit()}
        values = {v for each in self.columns if isinstance(each, Column) for v in each.categories}
        first, *others = self.columns
        only_text = not others and isinstance(first, NgramColumn | PretrainedColumn)
        needed = names.intersection(name_key(column.name) for column in self.columns)
        return Hints(
            names, values, len(self.names), only_text, needed, may_parse=self._holds_numbers
        )

    def _holds_numbers(self, names: list[str], width: int) -> list[bool]:
        """Which columns of a later file are of numbers, by their `names` or else by position."""
        if names and self.has_header:
            numeric = set(map(name_key, self.numeric))
            return [name_key(name) in numeric for name in names]
        sizes = {each.name: each.width for each in self.columns if is_embedding(each)}
        sizes |= dict.fromkeys(self.numeric, 1)
        # Under a header, an index may stand in front and shift the other columns.
        for order in column_orders(self) if not names or len(sizes) == len(self.columns) else ():
            if len(found := [n in sizes for n in order for _ in range(sizes.get(n, 1))]) == width:
                return found
        return [False] * width

    def encode(
        self, rows: Table, missing: MissingCells | None = None, *, cached: bool = False
    ) -> Any:
        """The features `(m, n)`, with NaN for a missing number.

        Blank cells are counted in `missing`, or else reported in the notes and warnings of `rows`.
        What a pretrained model computes is kept on disk only if it is `cached`.
        """
        cells, counts = self.match(rows), MissingCells() if missing is None else missing
        if rows.header is not None and not self.has_header:
            rows.warnings.append("matched the columns by position: the training file had no names")
        counts.rows += len(rows.lines)
        # Of a file that comes in blocks, the share that has been read says more.
        columns = self.columns if missing else tracked("Encoding the columns", self.columns)
        blocks = (_features(rows, cells[column.name], column, counts, cached) for column in columns)
        if len(self.columns) == 1 and is_embedding(self.columns[0]):
            X = next(blocks)
            X = X if isinstance(X, MappedRows) else narrowed(X)
        elif self.dense:
            X = np.empty((len(rows.lines), self.feature_count - len(self.marked)), order="F")
            for (_, span), block in zip(self.spans(), blocks, strict=True):
                X[:, span] = dense(block)
        else:
            parts = [
                sparse.csr_matrix(b if sparse.issparse(b) else np.asarray(b, np.float64))
                for b in blocks
            ]
            X = sparse.hstack(parts, "csr", np.float64)
            X.eliminate_zeros()
        if missing is None:
            counts.report(rows)
        return self._treated(X)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The range of the ordinary training cells in each column of numbers, where it is known."""
        if (found := self.extremes) is None:
            return {}
        ends = dict(zip(found.columns, zip(found.low, found.high, strict=True), strict=True))
        return {name: ends[feature] for name, feature in self.numeric.items() if feature in ends}

    def without(self, names: Collection[str], X: Any) -> tuple["TableFeaturizer", Any]:
        """Without these columns, also in the features `X`, before any treatment is settled."""
        X = X[:, self.features_of(lambda column: column.name not in names)]
        columns = [column for column in self.columns if column.name not in names]
        is_dense = self.dense or _is_dense(columns, X.shape[0])
        return replace(self, columns=tuple(columns), dense=is_dense), dense(X) if is_dense else X

    def labels(self, rows: Table) -> NDArray[Any] | None:
        """The cells of the labels, if `rows` have their columns."""
        cells = self.match(rows)
        if self.tags and all(name in cells for name in self.tags):
            return flags_as_cells(rows, {name: cells[name] for name in self.tags})
        return rows.columns[1] if rows.folder and rows.columns[1:] else cells.get(self.label)

    def match(self, rows: Table) -> Cells:
        """The columns of `rows` by their training names.

        A lone column of images may have any name, so that a folder and a table can be mixed.
        """
        wanted = [column.name for column in self.columns if isinstance(column, ImageColumn)]
        if len(wanted) == 1 and rows.header is not None:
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
    stored = sum(1 if isinstance(column, Column) else column.width for column in columns)
    return width * rows <= _SMALL_TABLE or stored >= DENSE_SHARE * width


def _features(
    table: Table, cells: Any, column: AnyColumn, missing: MissingCells, cached: bool
) -> Any:
    """One column's features `(m, width)`."""
    if isinstance(column, PretrainedColumn):  # its embeddings may come ready
        ready = EmbeddingColumn.find(column.name, cells)
        column = ready if ready and ready.width == column.width else column
    if isinstance(column, EmbeddingColumn):
        if isinstance(cells, MappedRows) and cells.shape[1] == column.width and cells.is_finite():
            return cells
        values = column.vectors(table, np.asarray(cells))
    elif cells.ndim == 2 or (holds_images(cells) and not isinstance(column, ImageColumn)):
        content = "lists" if cells.ndim == 2 else "images"
        raise table.error(None, f"column {quote(column.name)} holds {content}, unlike in training")
    elif not isinstance(column, Column):
        items = image_paths(table, cells) if isinstance(column, ImageColumn) else texts_of(cells)
        missing.empty[column.name] += items.count("")
        if isinstance(column, NgramColumn):
            return column.features(items)
        table.warnings += (embedded := column.embed(items, cached=cached)).warnings
        return embedded.vectors
    elif column.categories:
        codes = category_codes(cells, column, missing)
        entries = (codes >= 0, codes.clip(min=0), np.arange(len(codes) + 1))
        return sparse.csr_matrix(entries, shape=(len(codes), column.width), dtype=np.float64)
    else:
        other = "leave it empty" if table.header else "put the columns in the training file's order"
        values = numbers(table, cells, column, f"correct it, or {other}")[:, None]
    blank = np.isnan(values)
    blank = blank if blank.any() else blank[:0]  # reducing each row is slow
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
class MatrixFeaturizer(_Features):
    """The numbered features that occur in training. No memory goes to the others."""

    indices: NDArray[np.int64]  # ascending, as the training file wrote them
    index_base: int
    width: int  # of the training file, counting the features that never occur
    dense: bool
    counts: NDArray[np.int64] | None = None  # of the training rows that have each feature
    extremes: Extremes | None = None
    marked: tuple[int, ...] = ()

    columns, hints = (), Hints()

    @classmethod
    def fit(cls, matrix: Table) -> "MatrixFeaturizer":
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
    def _plain_names(self) -> list[str]:
        return list(map(str, self.indices.tolist()))

    @property
    def feature_count(self) -> int:
        return len(self.indices) + len(self.marked)

    def encode(self, rows: Table, missing: Any = None, *, cached: bool = False) -> Any:
        """The features `(m, n)`. Those that training never saw have no weight, and are left out."""
        matrix = rows if rows.is_sparse else self._as_matrix(rows)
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
        return self._treated(X.toarray() if self.dense else X)

    def _as_matrix(self, table: Table) -> Table:
        if table.columns[0].ndim == 2 and len(table.columns) == 1:  # an array
            table = replace(table, header=None, columns=list(np.asarray(table.columns[0]).T))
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
        return replace(table, columns=[sparse.csr_matrix(X)], index_base=0)

    def _base_of(self, matrix: Table) -> int:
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
            keyword = matrix.base_option
            cause = (
                f"{sign}, but the training file counted from {base}; pass "
                f"{option(keyword, 1 - base)} if its {1 - base} is that file's {base}, or "
                f"{option(keyword, base)} if both number their features alike"
            )
            raise matrix.error(None, cause)
        return base


Featurizer = TableFeaturizer | MatrixFeaturizer


def fit_treatment(featurizer: Featurizer, rows: Table, X: Any) -> tuple[Featurizer, Any]:
    """Settle how the far and the missing cells of the training features `X` are treated."""
    numeric = list(featurizer.numeric.values())
    if NgramColumn in map(type, featurizer.columns):  # whose weights are neither codes nor outliers
        others = featurizer.features_of(lambda column: not isinstance(column, NgramColumn))
        extremes = Extremes.fit(X[:, others], others.searchsorted(numeric).tolist())
        extremes = replace(extremes, columns=others[extremes.columns])
    else:
        extremes = Extremes.fit(X, numeric)
    if (result := extremes.transform(X, fill=False)) is not X:
        _note_extremes(rows, featurizer.feature_names, extremes, X)
    marked: list[int] = []
    if candidates := sorted({*numeric, *extremes.columns.tolist()}):
        blanks = np.isnan(dense(result[:, candidates])).sum(0)
        marked = np.compress(blanks >= _LEAST_BLANKS, candidates).tolist()
    featurizer = replace(featurizer, extremes=extremes or None, marked=tuple(marked))
    return featurizer, _with_marks(result, featurizer.marked)


def _with_marks(X: Any, marked: tuple[int, ...]) -> Any:
    if not marked:
        return X
    marks = np.isnan(dense(X[:, list(marked)])).astype(X.dtype)
    return sparse.hstack([X, marks], "csr") if sparse.issparse(X) else np.hstack([X, marks])


def _note_extremes(rows: Table, names: list[str], extremes: Extremes, X: Any) -> None:
    values = dense(X[:, extremes.columns])
    is_far, cases = (values < extremes.low) | (values > extremes.high), []
    for place in np.flatnonzero(is_far.any(0)):
        first, *others = np.flatnonzero(is_far[:, place])
        where = f"{values[first, place]:g} on {rows.unit} {rows.lines[first]}"
        more = f", and {counted(len(others), 'more cell')}" * bool(others)
        cases.append(f"{quote(names[extremes.columns[place]])} ({where}{more})")
    rows.notes.append(f"read far codes as missing, and pulled in outliers: {listing(cases, 4)}")


def shared_units(featurizer: Featurizer) -> list[NDArray[np.intp]]:
    """The features of each embedding and of each text's n-grams, which keep their proportions."""
    spans = featurizer.spans()
    return [np.arange(s.start, s.stop) for column, s in spans if not isinstance(column, Column)]
