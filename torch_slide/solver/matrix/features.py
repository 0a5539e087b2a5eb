"""The feature matrix X, dense or sparse: its products with a batch of vectors, and its rows."""

import warnings
from functools import cached_property

import torch
from torch import Tensor

# Elements in one temporary copy of rows: large enough for efficient products, small beside X.
BLOCK = 2**18


def has_sparse_products(device: torch.device) -> bool:
    return device.type != "mps"


class Dense:
    """Matrices ``X (G, m, n)``, each shared by ``copies`` consecutive problems.

    ``slots`` lists the problems still in play, out of the ``G * copies``.
    """

    sparse = False

    def __init__(self, X: Tensor, copies: int, slots: Tensor | None = None) -> None:
        self.X, self.copies, self.slots = X, copies, slots
        self.groups, self.m, self.n = X.shape
        self.dtype, self.stored = X.dtype, X.numel()
        self._kernel: list[Tensor] = []  # filled once, and shared with every selection

    def select(self, problems: Tensor) -> "Dense":
        if self.groups == 1:
            return self
        chosen = Dense(
            self.X, self.copies, problems if self.slots is None else self.slots[problems]
        )
        chosen._kernel = self._kernel
        return chosen

    def times(self, weights: Tensor) -> Tensor:
        """``X w`` for each row of ``weights (P, n)``."""
        return self._product(weights, self.X.mT)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        """``X' a`` for each row of ``vectors (P, m)``."""
        return self._product(vectors, self.X)

    def column_squares(self, weights: Tensor, block: int) -> Tensor:
        """The diagonal of ``X' diag(weights) X``, with temporaries of about ``block`` elements."""
        size = max(1, block // (self.groups * self.n))
        parts = zip(weights.split(size, 1), self.X.split(size, 1), strict=True)
        total = weights.new_zeros(len(weights), self.n)
        for part, X in parts:
            total += self._product(part, X.square())
        return total

    def take(self, index: Tensor) -> Tensor:
        """The rows ``index (P, k)`` of each problem, as ``(P, k, n)``."""
        if self.groups == 1:
            return self.X[0].index_select(0, index.flatten()).view(*index.shape, self.n)
        return self.X[self._group_of(index)[:, None], index]

    def row_gram(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        """Inner products ``(P, k, k)`` among the rows ``index``. All rows are multiplied, once."""
        if not self._kernel:
            X = self.X.to(dtype)
            self._kernel.append((X @ X.mT).flatten(0, 1))
        places = index.add(self._group_of(index)[:, None], alpha=self.m).flatten()
        rows = self._kernel[0].index_select(0, places).view(*index.shape, self.m)
        return rows.gather(2, index[:, None].expand(-1, index.shape[1], -1))

    def narrow(self, index: Tensor) -> tuple["Dense", Tensor]:
        """A matrix that holds at least the rows ``index``, and their positions if it has others."""
        return self, index

    def _group_of(self, index: Tensor) -> Tensor:
        if self.groups == 1:
            return index.new_zeros(len(index))
        slots = torch.arange(len(index), device=index.device) if self.slots is None else self.slots
        return slots // self.copies

    def _product(self, vectors: Tensor, matrices: Tensor) -> Tensor:
        if self.groups == 1:
            return vectors @ matrices[0]
        if self.slots is not None:
            padded = vectors.new_zeros(self.groups * self.copies, vectors.shape[1])
            vectors = padded.index_copy_(0, self.slots, vectors)
        grouped = vectors.reshape(self.groups, self.copies, vectors.shape[1])
        product = torch.bmm(grouped, matrices).flatten(0, 1)
        return product if self.slots is None else product[self.slots]


class Sparse:
    """One CSR matrix ``(m, n)`` shared by all problems, with the interface of :class:`Dense`."""

    sparse = True

    def __init__(self, starts: Tensor, columns: Tensor, values: Tensor, n: int) -> None:
        self.m, self.n = len(starts) - 1, n
        self.dtype, self.stored = values.dtype, values.numel()
        # CPU kernels convert wider indices on every product.
        narrow = torch.int32 if max(self.stored, self.m, n) < 2**31 else torch.int64
        self.starts, self.columns, self.values = starts.to(narrow), columns.to(narrow), values
        self.X = csr(self.starts, self.columns, values, n)

    @classmethod
    def from_tensor(cls, X: Tensor, dtype: torch.dtype) -> "Sparse":
        if not has_sparse_products(X.device):
            raise ValueError(f"{X.device.type} has no sparse products; use X.cpu() or X.to_dense()")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _BETA)
            X = X.to_sparse_csr()
        return cls(X.crow_indices(), X.col_indices(), X.values().to(dtype), X.shape[1])

    def select(self, problems: Tensor) -> "Sparse":
        return self

    def times(self, weights: Tensor) -> Tensor:
        return _apply(self.X, weights)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return _apply(self._transposed, vectors)

    def column_squares(self, weights: Tensor, block: int) -> Tensor:
        return _apply(self._squares, weights)

    def take(self, index: Tensor) -> Tensor:
        _, owners, entries = self._entries(index.flatten())
        rows = self.values.new_zeros(index.numel(), self.n)
        rows.index_put_((owners, self.columns[entries]), self.values[entries], accumulate=True)
        return rows.view(*index.shape, self.n)

    def row_gram(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        rows, positions = index.unique(return_inverse=True)
        part = self.rows(rows)
        used, columns = part.columns.unique(return_inverse=True)
        part = Sparse(part.starts, columns, part.values.to(dtype), max(1, len(used)))
        # No product of two sparse matrices runs on all devices, so one side is dense, in blocks.
        blocks = torch.arange(part.m, device=index.device).split(max(1, BLOCK // part.n))
        kernel = torch.cat([part.times(part.take(block[None])[0]) for block in blocks])
        return kernel[positions[:, :, None], positions[:, None, :]]

    def narrow(self, index: Tensor) -> tuple["Sparse", Tensor | None]:
        if len(index) == 1:
            return self.rows(index[0]), None
        rows, positions = index.unique(return_inverse=True)
        return self.rows(rows), positions

    def rows(self, rows: Tensor) -> "Sparse":
        """A copy of the rows with these indices."""
        starts, _, entries = self._entries(rows)
        columns, values = (part.index_select(0, entries) for part in (self.columns, self.values))
        return Sparse(starts, columns, values, self.n)

    def _entries(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For these rows: their CSR offsets, and each entry's row among them and place in X."""
        first = self.starts[rows]
        counts = self.starts[rows + 1] - first
        starts = _offsets(counts)
        owners = torch.repeat_interleave(counts)
        entries = (first - starts[:-1]).index_select(0, owners)
        entries += torch.arange(len(owners), dtype=entries.dtype, device=rows.device)
        return starts, owners, entries

    @cached_property
    def _squares(self) -> Tensor:
        T = self._transposed
        return csr(T.crow_indices(), T.col_indices(), T.values().square(), self.m)

    @cached_property
    def _transposed(self) -> Tensor:
        """X' as CSR. Multiplying by ``X.t()`` would sort the entries on every call."""
        # The sort takes a pass for each byte of its keys.
        order = (self.columns.short() if self.n <= 2**15 else self.columns).argsort(stable=True)
        rows = torch.repeat_interleave(self.starts.diff()).index_select(0, order)
        starts = _offsets(self.columns.bincount(minlength=self.n).to(rows.dtype))
        return csr(starts, rows, self.values.index_select(0, order), self.m)


Features = Dense | Sparse

_BETA = "Sparse CSR tensor support is in beta"


def csr(starts: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _BETA)
        shape = (len(starts) - 1, width)
        return torch.sparse_csr_tensor(
            starts, columns, values, shape, device=values.device, check_invariants=False
        )


def _offsets(counts: Tensor) -> Tensor:
    return torch.cat([counts.new_zeros(1), counts.cumsum(0, dtype=counts.dtype)])


def _apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    if len(vectors) == 1:
        return torch.mv(matrix, vectors[0].contiguous())[None]
    return (matrix @ vectors.T.contiguous()).T.contiguous()
