"""Features on which a plane is a kernel machine's curved boundary."""

from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor, nn

from torch_slide._core.validation import check_positive, require
from torch_slide.solver.inputs import check_real, check_tensor
from torch_slide.solver.matrix.blocks import read, slices
from torch_slide.solver.matrix.precision import (
    full_products,
    no_autocast,
    precise_dtype,
    products_are_lowered,
)

__all__ = ["KernelFeatures"]

KERNELS = ("rbf", "laplacian")
LANDMARKS = 1024
# Landmarks are drawn from this many times as many rows, since repeated rows count once.
_SPARE = 8


class KernelFeatures(nn.Module):
    """Nystrom features, whose inner products approximate a kernel on the standardised columns.

    A row x becomes ``k((x - mean) * inverse_std, landmarks) @ whitening``. The cost is linear in
    the rows, and the result is exact if every row is a landmark.

    Args:
        in_features: The number of columns.
        out_features: The number of landmarks. Outputs past the number of distinct rows are 0.
        kernel: "rbf", ``exp(-gamma |a - b|_2^2)``; or "laplacian", ``exp(-gamma |a - b|_1)``.
        gamma: Larger bends the boundary more. None takes 1 over the number of columns that vary.
        seed: Seeds the choice of landmarks.

    Attributes:
        gamma_, mean, inverse_std, landmarks, whitening: The buffers that :meth:`fit` fills.

    Example:
        >>> X = torch.linspace(-2, 2, 9)[:, None]
        >>> lifted = KernelFeatures(1, 16).fit(X)(X)
        >>> lifted.shape, round(float(lifted[0] @ lifted[0]), 3)
        (torch.Size([9, 16]), 1.0)
    """

    gamma_: Tensor
    mean: Tensor
    inverse_std: Tensor
    landmarks: Tensor
    whitening: Tensor

    def __init__(
        self,
        in_features: int,
        out_features: int = LANDMARKS,
        *,
        kernel: str = "rbf",
        gamma: float | None = None,
        seed: int = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        sizes = in_features, out_features
        require(min(sizes) >= 1, "in_features and out_features must be at least 1", sizes)
        require(kernel in KERNELS, "kernel must be 'rbf' or 'laplacian'", repr(kernel))
        if gamma is not None:
            check_real("gamma", gamma)
            check_positive("gamma", gamma)
        self.in_features, self.out_features = sizes
        self.kernel, self.gamma, self.seed, self.fitted = kernel, gamma, seed, False
        for name, shape in {
            "gamma_": (),
            "mean": (in_features,),
            "inverse_std": (in_features,),
            "landmarks": (out_features, in_features),
            "whitening": (out_features, out_features),
        }.items():
            self.register_buffer(name, torch.zeros(shape, device=device, dtype=dtype))

    @torch.no_grad()
    def fit(self, features: Tensor) -> Self:
        """Measure the columns of ``features (m, n)``, dense or sparse, and choose the landmarks."""
        self._check(features)
        shape = tuple(features.shape)
        require(len(shape) == 2 and shape[0] > 0, "fit needs (rows, features), with a row", shape)
        # Rounded first, so that the landmarks are standardised just as later inputs will be.
        moments = _moments(block for _, block in self._blocks(features))
        mean, inverse_std = (part.to(self.mean) for part in moments)
        finite = (mean + inverse_std).isfinite()
        require(finite, f"the features hold NaN or infinity, or overflow {mean.dtype}; clean them")
        gamma = torch.tensor(self.gamma or 1 / max(1, int(inverse_std.count_nonzero()))).to(mean)
        landmarks = ((self._draw(features) - mean) * inverse_std).to(mean)
        points = landmarks.cpu().double()
        rounding = torch.finfo(torch.promote_types(landmarks.dtype, torch.float32)).eps
        among = _kernel(self.kernel, points, points, gamma.cpu().double())
        whitening = inverse_root(among, 4 * rounding).to(landmarks)

        count = len(landmarks)
        self.gamma_.copy_(gamma)
        self.mean.copy_(mean)
        self.inverse_std.copy_(inverse_std)
        self.landmarks.zero_()[:count] = landmarks
        self.whitening.zero_()[:count, :count] = whitening
        self.fitted = True
        return self

    def forward(self, input: Tensor) -> Tensor:
        """``(..., in_features)`` to ``(..., out_features)``, differentiably."""
        if not self.fitted:
            raise RuntimeError("KernelFeatures is not fitted: call its fit(features) first")
        self._check(input)
        rows = input if input.dim() == 2 else input.reshape(-1, self.in_features)
        dtype = torch.promote_types(input.dtype, self.mean.dtype)
        working = torch.promote_types(dtype, torch.float32)
        with no_autocast(input.device):
            if torch.compiler.is_compiling() or torch.jit.is_tracing():
                # A graph cannot turn TF32 off, whose rounding the whitening would magnify.
                working = precise_dtype(input.device) if products_are_lowered() else working
                result = self._lift(rows, working).to(dtype)
            elif input.requires_grad and torch.is_grad_enabled():  # blocks would save nothing
                with full_products():
                    result = self._lift(rows, working).to(dtype)
            else:
                result = (rows if rows.layout == torch.strided else self.mean).new_empty(
                    len(rows), self.out_features, dtype=dtype
                )
                with full_products():
                    for run, block in self._blocks(rows):
                        result[run] = self._lift(block, working)
        return result.view(*input.shape[:-1], self.out_features)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([KERNELS.index(self.kernel), self.fitted], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.kernel, self.fitted = KERNELS[int(state[0])], bool(state[1])

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, kernel={self.kernel!r}"

    def _check(self, rows: Tensor) -> None:
        check_tensor("the features", rows, rows)
        check_tensor("KernelFeatures", self.mean, rows)
        if rows.shape[-1:] != (self.in_features,):
            raise ValueError(
                f"the features must have {self.in_features} columns, as in_features says, "
                f"got shape {tuple(rows.shape)}"
            )

    def _blocks(self, rows: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Each run of rows, and its dense block. A few arrays of the outputs' size go with it."""
        source = _indexable(rows)
        for run in slices(len(rows), 2 * max(self.in_features, self.out_features), rows.device):
            block = read(source, run)
            yield run, block if block.layout == torch.strided else block.to_dense().to(rows.device)

    def _draw(self, features: Tensor) -> Tensor:
        """Up to ``out_features`` distinct rows, at random."""
        generator = torch.Generator("cpu").manual_seed(self.seed)
        order = torch.randperm(len(features), generator=generator, device="cpu")
        rows = read(_indexable(features), order[: _SPARE * self.out_features])
        distinct = rows.cpu().to_dense().unique(dim=0)
        order = torch.randperm(len(distinct), generator=generator, device="cpu")
        return distinct[order[: self.out_features]].to(features.device)

    def _lift(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        # Compiled by torch 2.8, to_dense of dense rows loses their gradient.
        rows = rows if rows.layout == torch.strided else rows.to_dense()
        standard = (rows.to(dtype) - self.mean) * self.inverse_std
        values = _kernel(self.kernel, standard, self.landmarks.to(dtype), self.gamma_)
        return values @ self.whitening.to(dtype)


def _indexable(rows: Tensor) -> Tensor:
    """Sparse rows can be indexed only as COO, and not on MPS."""
    if rows.layout == torch.strided:
        return rows
    return (rows.cpu() if rows.is_mps else rows).to_sparse_coo().coalesce()


def _kernel(kernel: str, a: Tensor, b: Tensor, gamma: Tensor) -> Tensor:
    if kernel == "laplacian":
        # MPS's cdist holds rows x landmarks x columns at once, and has no gradient in torch 2.8.
        home = "cpu" if a.is_mps else a.device
        distances = torch.cdist(a.to(home), b.to(home), p=1).to(a.device)
    else:  # not cdist, whose root has no gradient at 0
        distances = torch.addmm(b.square().sum(1), a, b.T, alpha=-2) + a.square().sum(1, True)
    # The floor keeps subnormal numbers, which are slow, out of the next product.
    return (distances * -gamma).clamp(-40, 0).exp()


def _moments(blocks: Iterator[Tensor]) -> tuple[Tensor, Tensor]:
    """Each column's mean and inverse standard deviation; the inverse is 0 if it is constant."""
    count, origin, sums = 0, None, []
    for block in blocks:
        block = block.cpu().double()
        origin = block[0] if origin is None else origin  # so a large offset costs no digits
        shifted = block - origin
        count += len(block)
        sums.append(torch.stack([shifted.sum(0), shifted.square().sum(0)]))
    mean, square = torch.stack(sums).sum(0) / count
    variance = square - mean.square()
    return origin + mean, variance.rsqrt().masked_fill(variance <= 0, 0)


def inverse_root(matrix: Tensor, least: float) -> Tensor:
    """R with ``R R' = matrix^-1``, but 0 on axes below the share ``least`` of the largest."""
    values, axes = torch.linalg.eigh(matrix)
    return (axes * values.rsqrt().where(values > least * values[-1], 0)).flip(1)
