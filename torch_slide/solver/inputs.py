"""The arguments of a solve, checked and brought to one batch rank."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_slide._core.validation import (
    check_positive,
    require,
    resolve_eps,
    valid_weights,
)
from torch_slide.solver.matrix.blocks import Matrix
from torch_slide.solver.matrix.precision import precise_dtype
from torch_slide.solver.solution import Solution

Number = float | Tensor
Init = Solution | tuple[Tensor, Number]
Callback = Callable[[int, Tensor, Tensor], object]


class Inputs(NamedTuple):
    """Tensors whose leading dimensions broadcast. All but X have one more: rows, features or 1."""

    X: Tensor
    y: Tensor
    C: Tensor
    v: Tensor
    eps: Tensor
    sample_weight: Tensor | None
    init_weight: Tensor | None
    init_bias: Tensor | None
    init_multipliers: Tensor | None

    def batch(self) -> tuple[int, ...]:
        shapes = [part.shape[:-1] for part in self[1:] if part is not None]
        if self.X.dim() > 2:
            shapes.append(self.X.shape[:-2])
        return tuple(0 if 0 in sizes else max(sizes) for sizes in zip(*shapes, strict=True))

    def on_cpu(self) -> "Inputs":
        moved = Inputs(*(part if part is None else part.cpu() for part in self))  # type: ignore[arg-type]
        dtype = precise_dtype(moved.X.device)
        return moved._replace(C=moved.C.to(dtype), v=moved.v.to(dtype), eps=moved.eps.to(dtype))


class Options(NamedTuple):
    bias: bool
    method: str
    start: str
    tol: float | None
    max_iter: int | None
    delta: float = 1.0
    eta: float = 1.618
    warn: bool = True
    lenient: bool = False  # a problem with one class, or none, gives zeros and no error
    smoothing: float = 0.0
    residuals: bool = True  # whether to measure gamma and e1 to e4, which are else NaN

    def check(self) -> None:
        known = self.method in ("accelerated", "paper", "joint")
        require(known, "method must be 'accelerated', 'paper' or 'joint'", repr(self.method))
        known = self.start in ("auto", "hinge", "ridge")
        require(known, "start must be 'auto', 'hinge' or 'ridge'", repr(self.start))
        valid = isinstance(self.smoothing, Real) and 0 <= self.smoothing < math.inf
        require(valid, "smoothing must be a finite number, not negative", repr(self.smoothing))
        require(self.method != "paper" or not self.smoothing, "method='paper' has no smoothing")
        if self.tol is not None:
            valid = isinstance(self.tol, Real) and 0 <= self.tol < math.inf
            require(valid, "tol must be a finite number, not negative", repr(self.tol))
        if self.max_iter is not None:
            whole = isinstance(self.max_iter, Integral) and self.max_iter >= 1
            require(whole, "max_iter must be a whole number of at least 1", self.max_iter)
        for name, value in ("delta", self.delta), ("eta", self.eta):
            single = isinstance(value, Tensor) and value.numel() == 1
            if not (single or isinstance(value, Real)):
                raise TypeError(f"{name} must be one number, got {type(value).__name__}")
        check_positive("delta", self.delta)
        ok = 0 < self.eta < (1 + math.sqrt(5)) / 2
        require(ok, "eta must lie between 0 and the golden ratio, 1.618034", self.eta)


def gather(
    X: Tensor,
    y: Tensor,
    C: Number,
    v: Number,
    eps: Number | None,
    sample_weight: Tensor | None,
    init: Init | None,
    joint: bool = False,
) -> Inputs:
    """Check types, shapes and devices. No tensor's values are read, so this can be traced."""
    check_tensor("X", X, X)
    require(not X.is_nested, "X is a nested tensor; pad it, and give the padding a weight of 0")
    require(X.dim() >= 2, "X must have shape (..., rows, features)", tuple(X.shape))
    require(X.layout == torch.strided or X.dim() == 2, "sparse X must be one matrix, not a batch")
    if X.layout != torch.strided:
        plain = X.layout in (torch.sparse_csr, torch.sparse_coo, torch.sparse_csc)
        require(
            plain and X.dense_dim() == 0,
            "sparse X must be CSR, CSC or COO, with no blocks and no dense dimension",
        )
    m, n = X.shape[-2:]
    require(n > 0, "X has no features; it needs at least one column")
    if not any(isinstance(value, Tensor) for value in (v, eps)):
        eps = resolve_eps(check_real("v", v), None if eps is None else check_real("eps", eps))
    v = _number("v", v, X)
    named: dict[str, Tensor | None] = {
        "y": _vector("y", y, X, m, "rows"),
        "C": _number("C", C, X),
        "v": v,
        "eps": v.clamp(max=1) / 10 if eps is None else _number("eps", eps, X),
        "sample_weight": None,
    }
    if sample_weight is not None:
        named["sample_weight"] = _vector("sample_weight", sample_weight, X, m, "rows")
    names = "init's weight", "init's bias", "init's multipliers"
    named.update(zip(names, _init(init, X, joint), strict=True))

    shapes = {name: tuple(part.shape[:-1]) for name, part in named.items() if part is not None}
    shapes = {"X": tuple(X.shape[:-2]), **shapes}
    rank = max(len(shape) for shape in shapes.values())
    for sizes in zip(*((1,) * (rank - len(s)) + s for s in shapes.values()), strict=True):
        if any(size not in (1, max(sizes)) for size in sizes):
            given = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
            raise ValueError(f"the batch dimensions are empty or do not broadcast: {given}")
    if X.layout == torch.strided:
        X = X[(None,) * (rank + 2 - X.dim())]
    parts = [t if t is None else t[(None,) * (rank + 1 - t.dim())] for t in named.values()]
    return Inputs(X, *parts)  # type: ignore[arg-type]


def check_values(inputs: Inputs) -> None:
    """Check what needs a look at the values, with one host read for all of it."""
    X, _, C, v, eps, weights, *init = inputs
    if X.layout != torch.strided:
        X = X.values()
    rules = {
        "X contains NaN or infinity; fill or drop those entries": _finite(X),
        "C must be positive and finite": (C > 0) & C.isfinite(),
        "v must be positive and finite": (v > 0) & v.isfinite(),
        "eps must satisfy 0 <= eps < min(v, 1)": (eps >= 0) & (eps < 1) & (eps < v),
    }
    if weights is not None:
        rules["sample_weight must be finite and not negative"] = valid_weights(weights)
    given = [_finite(part) for part in init if part is not None]
    if given:
        rules["init contains NaN or infinity"] = torch.stack(given)
    for message, ok in zip(
        rules, torch.stack([ok.all() for ok in rules.values()]).tolist(), strict=True
    ):
        require(ok, message)


def check_tensor(name: str, value: Any, X: Matrix) -> None:
    """Require a real tensor on X's device."""
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, got {type(value).__name__}; convert it with "
            "torch.as_tensor, or use SlideSVC for NumPy, pandas and SciPy data and named labels"
        )
    require(not value.is_complex(), f"{name} must be real", value.dtype)
    if value.device != X.device:
        raise ValueError(
            f"{name} is on {value.device} but the features are on {X.device}; move one with .to()"
        )


def _finite(values: Tensor) -> Tensor:
    if values.numel() == 0 or not values.is_floating_point():
        return torch.ones((), dtype=torch.bool, device=values.device)
    # Of the tests that copy nothing, a sum is the quickest. Its overflow is ruled out if need be.
    quick = values.sum().isfinite()
    return quick if quick else values.amax().isfinite() & values.amin().isfinite()


def check_real(name: str, value: Any) -> float:
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number or a tensor, got {type(value).__name__}")
    return float(value)


def _number(name: str, value: Any, X: Tensor) -> Tensor:
    dtype = precise_dtype(X.device)
    if not isinstance(value, Tensor):
        return torch.full((1,), check_real(name, value), dtype=dtype, device=X.device)
    check_tensor(name, value, X if value.dim() > 0 else value)
    _check_dense(name, value)
    return value.to(X.device, dtype)[..., None]


def _check_dense(name: str, value: Tensor) -> None:
    if value.layout != torch.strided:
        raise TypeError(f"{name} must be dense, as only X may be sparse; call .to_dense() on it")


def _vector(name: str, value: Any, X: Tensor, size: int, what: str) -> Tensor:
    check_tensor(name, value, X)
    _check_dense(name, value)
    if value.dim() == 0 or value.shape[-1] != size:
        raise ValueError(
            f"{name} must have shape (..., {size}) to match the {size} {what} of X, "
            f"got {tuple(value.shape)}"
        )
    return value


def _init(
    init: Init | None, X: Tensor, joint: bool
) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
    if init is None:
        return None, None, None
    multipliers = None
    if isinstance(init, Solution):
        weight, bias = init.weight, init.bias
        if init.multipliers.shape[-1] == X.shape[-2]:
            multipliers = _vector("init", init.multipliers, X, X.shape[-2], "rows").detach()
    elif isinstance(init, tuple | list) and len(init) == 2:
        weight, bias = init  # type: ignore[assignment]
    else:
        raise TypeError("init must be a Solution or a pair (weight, bias)")
    weight = _vector("init's weight", weight, X, X.shape[-1], "features")
    weight, bias = (
        weight.detach(),
        _number("init's bias", 0.0 if bias is None else bias, X).detach(),
    )
    if not joint:
        return weight, bias, multipliers
    # The classes are no batch, so they are flattened into the last dimension.
    fits = weight.dim() == 2 and bias.numel() in (1, len(weight))
    require(fits, "init must have a weight (classes, features) and a bias (classes,)")
    multipliers = multipliers if multipliers is None else multipliers.flatten()
    return weight.flatten(), bias.flatten().expand(len(weight)), multipliers
