"""The fastest matrix products that the device offers, and the largest of their entries."""

import numpy as np
import torch
from torch import Tensor

from torch_slide._core.private import onednn_linear

# oneDNN compiles a kernel for each new shape, which only a product of this many multiplications
# repays; and with fewer rows or columns than this, memory sets the speed anyway.
LEAST_WORK, LEAST_SIDE = 2**22, 3

# bfloat16 saves more than the conversion costs from this many rows of B.
LEAST_DRAFTED = 256

# The scores that are selected from at once. With their indices, they fit in the cache.
SELECTED = 2**16

# Without AVX-512 it is no quicker than the default library.
_onednn = onednn_linear() if torch.backends.cpu.get_cpu_capability() == "AVX512" else None


def product(A: Tensor, B: Tensor) -> Tensor:
    """``A @ B.T``, without a gradient.

    Torch's default library leaves AVX-512 unused on some processors, where oneDNN is twice as fast.
    """
    if (
        _onednn is not None
        and A.is_cpu
        and A.dtype == torch.float32
        and A.layout == torch.strided
        and A.numel() * len(B) >= LEAST_WORK
        and min(*A.shape, len(B)) >= LEAST_SIDE
        and torch.backends.mkldnn.enabled
    ):
        # With gaps between its rows, B would get a kernel that is a thousand times slower.
        return _onednn(A.detach(), B.detach() if B.T.is_contiguous() else B.detach().contiguous())
    return A @ B.T


def gram(rows: Tensor) -> Tensor:
    """``rows.T @ rows``. NumPy sees the symmetry, and does half the work."""
    if not rows.is_cpu:
        return rows.T @ rows
    with np.errstate(all="ignore"):  # the caller reports an overflow
        values = rows.detach().numpy()
        return torch.from_numpy(values.T @ values)


def solve_factored(factor: Tensor, right: Tensor) -> Tensor:
    """``torch.cholesky_solve``, which reads from the device, in operators that do not."""
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def quick_scores(X: Tensor, weight: Tensor, bias: Tensor, draft: bool) -> Tensor:
    """``X @ weight.T + bias``. A ``draft`` is in bfloat16 where that is much quicker."""
    if not (draft and _has_bfloat16(X, weight)):
        return product(X, weight).add_(bias)
    centre = X.mean(0)  # or the few digits would go to what all rows share
    parts = X - centre, weight, bias + weight @ centre
    return torch.nn.functional.linear(*(part.bfloat16() for part in parts))


def largest(scores: Tensor, k: int, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """``scores[rows].topk(k, sorted=False)``. NumPy's selection is vectorised, and torch's is not.

    It takes a few rows at a time. Large copies of ever new sizes would fragment the heap, which
    then grows with the number of blocks.
    """
    rows = torch.arange(len(scores), device=scores.device) if rows is None else rows
    if not scores.is_cpu:
        return scores[rows].topk(k, sorted=False)
    values, places = scores.new_empty(len(rows), k), rows.new_empty(len(rows), k)
    size = max(1, SELECTED // scores.shape[1])
    for some, best, found in zip(
        *(part.split(size) for part in (rows, values, places)), strict=True
    ):
        part = scores.index_select(0, some)
        numbers = part.float() if part.dtype == torch.bfloat16 else part
        found.copy_(torch.from_numpy(np.argpartition(numbers.numpy(), -k, 1)[:, -k:]))
        torch.gather(part, 1, found, out=best)
    return values, places


def _has_bfloat16(A: Tensor, B: Tensor) -> bool:
    if A.dtype != torch.float32 or min(B.shape) < LEAST_DRAFTED:
        return False
    # An older torch does not tell.
    capabilities = getattr(torch.cpu, "get_capabilities", dict[str, bool])
    return A.is_cpu and bool(torch.backends.mkldnn.enabled and capabilities().get("avx512_bf16"))
