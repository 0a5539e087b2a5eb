"""Numbered sparse features, as in a LIBSVM file, as the feature matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import counted, listing
from torch_slide.data._columns import Column, numbers
from torch_slide.data._names import column_names
from torch_slide.io.layout import Hints
from torch_slide.io.libsvm import shift_evidence
from torch_slide.io.rows import Matrix, Table

# Below this share of non-zeros, features stay sparse.
DENSE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class MatrixEncoder:
    """The numbered features that occur in training. No memory goes to the others."""

    indices: NDArray[np.int64]  # ascending, as the training file wrote them
    index_base: int
    width: int  # of the training file, counting the features that never occur
    dense: bool
    counts: NDArray[np.int64] | None = None  # of the training rows that have each feature

    hints = Hints()

    @classmethod
    def fit(cls, matrix: Matrix) -> "MatrixEncoder":
        """Note which features occur. `matrix.index_base` must be settled."""
        X, base = matrix.X, matrix.index_base
        assert base is not None
        indices, counts = np.unique(X.indices, return_counts=True)
        if not len(indices):
            raise matrix.error(None, "has labels but no features")
        if indices[0] < base:
            raise matrix.error(None, "has the index 0, so it cannot count from --index-base 1")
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
        option, base = matrix.base_option, self.index_base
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
            cause = (
                f"{sign}, but the training file counted from {base}; pass {option} {1 - base} if "
                f"its {1 - base} is that file's {base}, or {option} {base} if both number their "
                "features alike"
            )
            raise matrix.error(None, cause)
        return base
