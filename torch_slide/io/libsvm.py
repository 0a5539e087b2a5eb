"""The LIBSVM text format: `label index:value index:value ...`, one row a line.

`numpy.loadtxt` reads the pairs. scikit-learn's parser takes neither words for labels nor unsorted
indices, and importing it would take `predict` three times as long.
"""

import re
from bisect import bisect
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from statistics import mode
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import DataError, FilePath, quote
from torch_slide.io import limits
from torch_slide.io.cells import TEXT, typed_labels
from torch_slide.io.files import File
from torch_slide.io.options import Hints
from torch_slide.io.rows import Table, in_blocks, line_cells

# Loose in what a value may be, so that a faulty file still gets this reader's message; tight in
# what a label may be, so that a CSV row that ends in a time of day is not taken.
_LOOKS_LIKE_ROW = re.compile(
    r"\s*+(?:[^\s:,;|]++\s++|[-+0-9,]++\s++)?(?:qid:\S++\s++)?"
    r"-?[0-9]++:[^\s:,;|]++(?:,[0-9]++)?(?:\s*+$|\s++[^\s:]++:)"
)
_SNIFFED_LINES = 50
# A log-likelihood ratio that chance does not give, and that a few shifted rows do.
_DECISIVE = 10


def read_libsvm(*paths: FilePath, encoding: str | None = None) -> list[tuple[Any, NDArray[Any]]]:
    """Read LIBSVM files, plain or compressed, as one `(csr_matrix, labels)` pair each.

    All get one width and one index base: indices count from 0 if any of the files has an index 0,
    and from 1 otherwise. But a file whose indices are plainly those of such a file plus one counts
    from 1. Labels are integers, floats or text, as written.

    Raises:
        DataError: naming the file, the line and the cause.
    """
    matrices = [next(libsvm_blocks(File(path, encoding), 0, Hints())) for path in paths]
    model = next((matrix for matrix in matrices if matrix.uses_zero), None)
    parts = [shifted(each.X, shift_between(each, model) if model else -1) for each in matrices]
    splits = []
    for matrix, X in zip(matrices, parts, strict=True):
        if matrix.labels is None:
            raise matrix.error(0, "has no label before its features")
        X.resize(X.shape[0], max(each.shape[1] for each in parts))
        splits.append((X, typed_labels(matrix.labels)))
    return splits


def shifted(X: Any, shift: int) -> Any:
    """A CSR matrix with `shift` added to each column's index."""
    shape = X.shape[0], X.shape[1] + shift
    return sparse.csr_matrix((X.data, X.indices + shift, X.indptr), shape=shape)


def shift_between(rows: Table, model: Table) -> int:
    """What to add to the indices of `rows`, so that they count from 0 or 1 as the `model`'s do."""
    if rows.index_base is not None and model.index_base is not None:
        return model.index_base - rows.index_base
    if not (shift := rows.uses_zero - model.uses_zero) or not model.X.nnz:
        return 0
    indices, counts = np.unique(model.X.indices, return_counts=True)
    return shift if shift_evidence(indices, counts, rows.X.indices, shift) > 0 else 0


def shift_evidence(
    indices: NDArray[Any], counts: NDArray[Any], written: NDArray[Any], shift: int
) -> int:
    """1 if the `written` indices are far likelier to be another file's once `shift` is added.

    -1 if they are far likelier as they stand, and otherwise 0. In that other file, the ascending
    `indices` occur `counts` times each.
    """
    used, uses = np.unique(written, return_counts=True)

    def log_likelihood(used: NDArray[Any]) -> float:
        places = np.searchsorted(indices, used).clip(max=len(indices) - 1)
        return float(uses @ np.log(0.5 + np.where(indices[places] == used, counts[places], 0)))

    gain = log_likelihood(used + shift) - log_likelihood(used)
    return (gain > _DECISIVE) - (gain < -_DECISIVE)


def looks_like_libsvm(file: File, skip: int) -> bool:
    """Whether most of the first lines that hold more than a label are LIBSVM rows."""
    starts = (line.partition("#")[0].strip()[:1000] for line in file.lines(skip))
    rows = (re.sub(r"\sqid:\S+", "", start).strip() for start in starts)
    head = islice(filter(None, rows), _SNIFFED_LINES)
    telling = [row for row in head if re.search(r"[\s:,;|]", row)]
    return 2 * sum(bool(_LOOKS_LIKE_ROW.match(row)) for row in telling) >= max(len(telling), 1)


def libsvm_blocks(file: File, skip: int, hints: Hints) -> Iterator[Table]:
    """Read the rows with their indices as written. A file may leave out all of its labels."""
    texts = ((number, line.partition("#")[0]) for number, line in file.numbered(skip))
    blocks = in_blocks((row for row in texts if row[1].strip()), line_cells, hints.block_cells)
    yield _matrix(file, next(blocks, ()))
    yield from (_matrix(file, block) for block in blocks)


def _matrix(file: File, rows: Iterable[tuple[int, str]]) -> Table:
    lines, labels, ends, pairs = list[int](), list[str](), [0], list[str]()

    def pairs_by_row() -> Iterator[list[str]]:
        yield ["0:0"]  # or NumPy would warn if no row has a feature
        for number, text in rows:
            pairs[:] = text.split()
            lines.append(number)
            labels.append("" if ":" in pairs[0] else pairs.pop(0))
            if pairs and pairs[0].startswith("qid:"):
                del pairs[0]
            ends.append(ends[-1] + len(pairs))
            yield pairs

    try:
        entries = np.loadtxt(chain.from_iterable(pairs_by_row()), "f8,f8", None, ":", ndmin=1)[1:]
    except DataError:
        raise
    except ValueError:
        cause = next(filter(None, map(_fault, pairs)), "is not 'label index:value index:value ...'")
        raise file.error(cause, lines[-1]) from None
    if not lines:
        raise file.error("has no rows")
    indices, values = entries["f0"], entries["f1"]
    is_sound = (indices == indices.round().clip(0, limits.MAX_FEATURE_INDEX)) & np.isfinite(values)
    if not is_sound.all():
        pair = (np.format_float_positional(each, trim="-") for each in entries[is_sound.argmin()])
        raise file.error(_fault(":".join(pair)), lines[bisect(ends, is_sound.argmin()) - 1])
    shape = len(lines), int(indices.max(initial=0)) + 1
    X = sparse.csr_matrix((values.copy(), indices.astype(np.int32), ends), shape=shape)
    table = Table(name=file.name, columns=[X], lines=np.array(lines))
    X.sort_indices()
    if not X.has_canonical_format:
        row = next(k for k, each in enumerate(X) if not each.has_canonical_format)
        raise table.error(row, f"index {mode(X[row].indices)} appears twice")
    if any(labels):
        for label in dict.fromkeys(labels):
            if cause := _label_fault(label):
                raise table.error(labels.index(label), cause)
        table.labels = np.array(labels, dtype=TEXT)
    return table


def _label_fault(label: str) -> str:
    if not label:
        return "has no label, though other rows do"
    if "," in label:
        return f"{quote(label)} is a list of labels; give each row one label"
    if label.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return f"the label is {quote(label)}; give the row a class, or remove it"
    return ""


def _fault(pair: str) -> str:
    index, _, value = pair.partition(":")
    if not (value and index.isascii() and index.isdigit()):
        return f"{quote(pair)} is not index:value with a whole index of 0 or more"
    if float(index) > limits.MAX_FEATURE_INDEX:
        limit = f"{limits.MAX_FEATURE_INDEX:,}"
        return f"feature index {index[:20]} is above the limit, {limit}; renumber the features"
    try:
        is_finite = np.isfinite(float(value.replace("_", "?")))
    except ValueError:
        return f"the value in {quote(pair)} is not a number like 1.5 or -2e-3"
    return "" if is_finite else f"feature {index} is {value[:20]}; values must be finite"
