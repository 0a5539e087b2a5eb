"""The LIBSVM text format: `label index:value index:value ...`, one row a line.

scikit-learn's parser is not used: it gives no line numbers and refuses unsorted indices.
"""

import math
import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.messages import FilePath, quote
from torch_slide.io import limits
from torch_slide.io.cells import TEXT, typed_labels
from torch_slide.io.files import File
from torch_slide.io.options import Hints
from torch_slide.io.rows import SparseRows, in_blocks, line_cells

_ROW = re.compile(r"\s*+([^\s:]++(?!:))?(?:\s*+qid:\S++)?((?:\s*+[0-9]++:[^\s:_]++)*+)\s*+")
# Looser than _ROW in what a value may be, so that a faulty file still gets this reader's message;
# tighter in what a label may be, so that a CSV row ending in a time of day is not taken.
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


def shift_between(rows: SparseRows, model: SparseRows) -> int:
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


def libsvm_blocks(file: File, skip: int, hints: Hints) -> Iterator[SparseRows]:
    """Read the rows with their indices as written. A file may leave out all of its labels."""
    texts = ((number, line.partition("#")[0]) for number, line in file.numbered(skip))
    rows = (row for row in texts if row[1].strip())
    blocks = in_blocks(rows, line_cells, hints.block_cells)
    yield _matrix(file, next(blocks, ()))
    yield from (_matrix(file, block) for block in blocks)


def _matrix(file: File, rows: Iterable[tuple[int, str]]) -> SparseRows:
    indices, values, ends, lines = array("i"), array("d"), array("q", [0]), array("q")
    label_codes, codes = dict[str, int](), array("i")
    for number, text in rows:
        try:
            if not (row := _ROW.fullmatch(text)):
                raise ValueError(text)
            tokens = row[2].replace(":", " ").split()
            indices.extend(map(int, tokens[::2]))
            values.extend(map(float, tokens[1::2]))
        except (ValueError, OverflowError):
            raise file.error(_fault(text), number) from None
        codes.append(label_codes.setdefault(row[1] or "", len(label_codes)))
        ends.append(len(values))
        lines.append(number)
    if not lines:
        raise file.error("has no rows")

    columns = np.asarray(indices)
    shape = (len(lines), int(columns.max(initial=0)) + 1)
    X = sparse.csr_matrix((np.asarray(values), columns, np.asarray(ends)), shape=shape)
    matrix = SparseRows(name=file.name, lines=np.asarray(lines), X=X)
    _check_entries(matrix)
    if list(label_codes) != [""]:
        for label, code in label_codes.items():
            if cause := _label_fault(label):
                raise matrix.error(codes.index(code), cause)
        # Not by indexing, which crashes NumPy 2.0 on long texts and 32-bit indices.
        matrix.labels = np.array(list(label_codes), dtype=TEXT).take(np.asarray(codes))
    return matrix


def _check_entries(matrix: SparseRows) -> None:
    X = matrix.X
    X.sort_indices()
    repeated = np.append(False, X.indices[1:] == X.indices[:-1])[: X.nnz]
    repeated[X.indptr[X.indptr < X.nnz]] = False
    for faulty in (X.indices > limits.MAX_FEATURE_INDEX, ~np.isfinite(X.data), repeated):
        if faulty.any():
            entry = faulty.argmax()
            index = X.indices[entry]
            cause = _pair_fault(f"{index}:{X.data[entry]}") or f"index {index} appears twice"
            raise matrix.error(int(np.searchsorted(X.indptr, entry, side="right")) - 1, cause)


def _label_fault(label: str) -> str | None:
    if not label:
        return "has no label, though other rows do"
    if "," in label:
        return f"{quote(label)} is a list of labels; give each row one label"
    if label.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return f"the label is {quote(label)}; give the row a class, or remove it"
    return None


def _fault(line: str) -> str:
    tokens = line.split()
    pairs = tokens if ":" in tokens[0] else tokens[1:]
    faults = (_pair_fault(pair) for pair in pairs[bool(pairs) and pairs[0].startswith("qid:") :])
    return next(filter(None, faults), "is not of the form 'label index:value index:value ...'")


def _pair_fault(pair: str) -> str | None:
    index, colon, value = pair.partition(":")
    if not (colon and value and index.isascii() and index.isdigit()):
        return f"{quote(pair)} is not index:value with a whole index of 0 or more"
    if float(index) > limits.MAX_FEATURE_INDEX:
        return (
            f"feature index {index[:20]} is above the limit, {limits.MAX_FEATURE_INDEX:,}; "
            "renumber the features"
        )
    try:
        if math.isfinite(float(value.replace("_", "?"))):
            return None
    except ValueError:
        return f"the value in {quote(pair)} is not a number like 1.5 or -2e-3"
    return f"feature {index} is {value[:20]}; values must be finite"
