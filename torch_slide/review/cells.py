"""What a person sees of a row: its cells as the file has them, and which belie its label."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.output import Cells, unique_names
from torch_slide.data.columns import Column
from torch_slide.data.featurizers import TableFeaturizer, is_text
from torch_slide.data.pretrained import ImageColumn
from torch_slide.data.training import TrainingData
from torch_slide.io.cells import TEXT

# Of more columns than this, as of an embedding spread over columns, only the first few are shown.
_MOST_COLUMNS, _FIRST_COLUMNS = 200, 10
# The entries of a sparse row that are shown.
_MOST_ENTRIES = 50
# Numbers are compared by their quantile, in this many bins.
_BINS = 5
# A cell speaks against a label if it is this many times commoner in the suggested class.
_LEAST_RATIO, _MOST_REASONS = 2.0, 3


class RowCells:
    """The columns that tell training rows apart: images and identifiers, text, then features.

    Attributes:
        texts: The names of those that are prose.
        omitted: The number of columns that are too many to show.
    """

    def __init__(self, data: TrainingData) -> None:
        self.data, self.texts, self.omitted = data, set[str](), 0
        self._features: dict[str, tuple[Column, int]] = {}
        rows, featurizer = data.train.rows, data.featurizer
        self._columns = list(rows.identifiers.items())
        if rows.is_sparse:
            return
        assert isinstance(featurizer, TableFeaturizer)
        prefix = "" if featurizer.has_header else "column "
        cells = dict(zip(featurizer.names, rows.columns, strict=True))
        used = {column.name for column in featurizer.columns} | set(featurizer.label_names)
        images = [each.name for each in featurizer.columns if isinstance(each, ImageColumn)]
        texts = [each.name for each in featurizer.columns if is_text(each)]
        unused = self._first([name for name in featurizer.names if name not in used])
        plain = self._first([each.name for each in featurizer.columns if isinstance(each, Column)])
        for name in *images, *unused, *texts, *plain:
            if cells[name].ndim == 1 and cells[name].dtype != object:  # no embedding, no pixels
                self._columns.append((prefix + name, cells[name]))
        self.texts = {prefix + name for name in texts}
        for column, span in featurizer.spans():
            if isinstance(column, Column) and column.name in plain:
                self._features[prefix + column.name] = column, span.start

    def of(
        self, rows: NDArray[np.intp], taken: Collection[str], longest: int | None = None
    ) -> Cells:
        """The cells of these rows as text, cut after their `longest` characters.

        No column gets one of the `taken` names.
        """
        found = [(name, cells[rows]) for name, cells in self._columns]
        if (source := self.data.train.rows).is_sparse:
            found.append(("features", _entries(source.X[rows])))
        return unique_names(((name, _as_text(cells, longest)) for name, cells in found), taken)

    def evidence(
        self,
        rows: NDArray[np.intp],
        given: NDArray[np.intp],
        labels: NDArray[np.intp],
        suggested: NDArray[np.intp],
    ) -> list[list[tuple[str, str]]]:
        """For each row, the cells that favour its `suggested` class most, each with a remark.

        A cell is judged alone, by the share of each class's rows with a like value: the terms of
        naive Bayes. That holds for any model. `given` and the best `labels` are of all rows.
        """
        classes, reasons = self.data.classes, [list[tuple[str, str]]() for _ in rows]
        if self.data.has_tags or not self._features or not len(rows):
            return reasons
        pairs, known = np.stack([suggested, given[rows]]), labels >= 0
        sizes = np.bincount(labels[known], minlength=len(classes))[pairs].clip(min=1)
        counts = []
        for codes in self._codes.values():
            table = sparse.csr_array(
                (np.ones(known.sum()), (labels[known], codes[known])),
                (len(classes), codes.max() + 1),
            )
            counts.append([table[side.clip(min=0), codes[rows]] for side in pairs])
        shares = np.array(counts) / sizes  # (columns, 2, rows)
        smoothed = shares + 2 / sizes.min(0)  # or a value that few rows have would seem telling
        ratios = smoothed[:, 0] / smoothed[:, 1] * (pairs[1] >= 0)
        names = list(self._codes)
        for k, best in enumerate(np.argsort(-ratios, axis=0)[:_MOST_REASONS].T):
            for column in best[ratios[best, k] >= _LEAST_RATIO]:
                (often, seldom), (other, own) = shares[column, :, k], classes[pairs[:, k]]
                remark = f"is like this in {often:.0%} of {other}, and in {seldom:.0%} of {own}"
                reasons[k].append((names[column], remark))
        return reasons

    @cached_property
    def _codes(self) -> dict[str, NDArray[np.intp]]:
        """Each feature column's categories, or the bins of its numbers, numbered from 0."""
        X, cells, codes = self.data.train.X, dict(self._columns), {}
        for name, (column, start) in self._features.items():
            if column.categories:
                codes[name] = pd.factorize(cells[name].astype(object), use_na_sentinel=False)[0]
                continue
            values = X[:, [start]].toarray()[:, 0] if sparse.issparse(X) else X[:, start]
            ranks = pd.Series(values, dtype=float).rank(pct=True).to_numpy()
            codes[name] = np.nan_to_num(np.ceil(ranks * _BINS)).astype(np.intp)
        return codes

    def _first(self, names: list[str]) -> list[str]:
        shown = names if len(names) <= _MOST_COLUMNS else names[:_FIRST_COLUMNS]
        self.omitted += len(names) - len(shown)
        return shown


def _as_text(cells: NDArray[Any], longest: int | None) -> NDArray[Any]:
    texts = cells.astype(TEXT)
    if cells.dtype.kind == "f":
        return np.where(np.isnan(cells), "", texts)
    if longest is None or (np.strings.str_len(texts) <= longest).all():
        return texts
    return np.array([t[:longest] + "..." * (len(t) > longest) for t in texts.tolist()], dtype=TEXT)


def _entries(X: Any) -> NDArray[Any]:
    """The start of each sparse row, as LIBSVM writes it."""
    texts = []
    for start, end in zip(X.indptr[:-1], X.indptr[1:], strict=True):
        shown = range(start, min(end, start + _MOST_ENTRIES))
        pairs = " ".join(f"{X.indices[entry]}:{X.data[entry]:g}" for entry in shown)
        texts.append(pairs + " ..." * bool(end > shown.stop))
    return np.array(texts, dtype=TEXT)
