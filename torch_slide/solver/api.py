"""``solve``: checks its arguments, runs a method, and attaches the gradient.

The run is one opaque operator, which ``vmap``, ``torch.func`` and ``torch.compile`` can pass. It
has no derivative of its own: ``gradient.py`` adds that in plain tensor operations.
"""

import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_slide._core.private import under_transform
from torch_slide._core.validation import require
from torch_slide.solver.driver import run
from torch_slide.solver.gradient import differentiate
from torch_slide.solver.inputs import Callback, Init, Inputs, Number, Options, gather
from torch_slide.solver.matrix.precision import no_autocast, result_dtype
from torch_slide.solver.matrix.shards import Shards
from torch_slide.solver.solution import Outputs, Solution

_NAME, _TENSORS = "torch_slide::solve", len(Inputs._fields)

# torch.library.custom_op would do the same, but its first call takes a second to load the compiler.
torch.library.define(
    _NAME,
    "(Tensor X, Tensor y, Tensor C, Tensor v, Tensor eps, Tensor? sample_weight, "
    "Tensor? init_weight, Tensor? init_bias, Tensor? init_multipliers, bool bias, str method, "
    "str start, float? tol, int? max_iter, float delta, float eta, bool warn, bool lenient, "
    "float smoothing, bool residuals=True) "
    f"-> ({', '.join(['Tensor'] * len(Outputs._fields))})",
)


def solve(
    X: Tensor,
    y: Tensor,
    C: Number = 1.0,
    v: Number = 1.0,
    eps: Number | None = None,
    *,
    sample_weight: Tensor | None = None,
    bias: bool = True,
    smoothing: float = 0.0,
    method: str = "accelerated",
    start: str = "auto",
    init: Init | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    delta: float = 1.0,
    eta: float = 1.618,
    warn: bool = True,
    callback: Callback | None = None,
    process_group: "dist.ProcessGroup | None" = None,
) -> Solution:
    r"""Solve the Slide-loss SVM, or a batch of them, on the tensors' device.

    .. math:: \min_{w, b} \; \|w\|^2 / 2 + C \sum_i p_i \, \ell_s(1 - y_i (w \cdot x_i + b))

    The result is differentiable in ``X``, ``sample_weight``, ``C``, ``v`` and ``eps``, for dense X
    in one process.

    Args:
        X: Features ``(..., m, n)``, or one sparse CSR or COO matrix. Best scaled to about [-1, 1].
        y: Labels ``(..., m)`` in {0, 1}, {-1, +1} or bool.
        C: The price of the loss. Leading dimensions broadcast, as do tensors for C, v and eps.
        v: The violation past which a row is an outlier, and no longer moves the plane.
        eps: The violation that is free. None means ``min(v, 1) / 10``.
        sample_weight: ``(..., m)``, the p above. A row of weight 0 is ignored, label and all.
        bias: Whether to fit b, which is not penalised.
        smoothing: Rounds the loss's corner at eps; 0 is the paper's loss. At 0.5 the solve is
            quicker, and survives labels of which most are wrong. It then has no gradient, ignores
            ``start``, and has the default ``tol`` and ``max_iter`` of ``"joint"``.
        method: ``"accelerated"`` ends at a certified local minimum. ``"paper"`` is the printed
            Algorithm 1, and returns its best iterate. ``"joint"`` solves one many-class problem:
            y holds class indices, and the result has K planes and no gradient.
        start: Where the accelerated method begins: ``"hinge"``, ``"ridge"``, or ``"auto"`` for the
            one with the lower objective.
        init: A ``Solution`` or ``(weight, bias)`` to begin from instead.
        tol: The relative duality gap to reach: by default 5e-5 for dense float64, else 1e-4.
            For ``"paper"`` it bounds e1 to e4. There and for ``"joint"`` it is 1e-3. With 0, all
            ``max_iter`` steps run.
        max_iter: The most steps; 1,000 by default, and 3,000 for ``"joint"``.
        delta, eta: The penalty and the dual step of ``"paper"``.
        warn: Whether to give a ``SlideWarning`` for an unconverged or constant result.
        callback: For one problem, called as ``callback(iteration, objective, gap)`` after each
            step. The gap is NaN while there is no estimate of it.
        process_group: Each of its processes passes its own rows, and all get the same plane.

    Example:
        >>> X = torch.tensor([[-2.0], [-1.0], [1.0], [2.0], [3.0]])
        >>> solve(X, torch.tensor([0, 0, 1, 1, 0])).outlier_mask
        tensor([False, False, False, False,  True])
    """
    shards = Shards.of(process_group, X)
    how = bool(bias), method, start, tol, max_iter, delta, eta, bool(warn)
    options = Options(*how, smoothing=smoothing)
    if process_group is None:
        inputs = gather(X, y, C, v, eps, sample_weight, init, method == "joint")
    else:
        with shards.together():
            inputs = gather(X, y, C, v, eps, sample_weight, init, method == "joint")
    return solve_inputs(inputs, options, shards, callback)


def solve_inputs(
    inputs: Inputs, options: Options, shards: Shards, callback: Callback | None = None
) -> Solution:
    """:func:`solve`, past the checks of types and shapes."""
    joint = options.method == "joint"
    plain = inputs.X.layout == torch.strided and shards.group is None and not joint
    plain = plain and not options.smoothing
    wanted = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in inputs)
    detached = Inputs(*[t if t is None else t.detach() for t in inputs])  # type: ignore[arg-type]
    if plain and callback is None:
        options.check()
        outputs = Outputs(*torch.ops.torch_slide.solve(*detached, *options))
    else:
        with shards.together():
            options.check()
            if not (callback is None or callable(callback)):
                raise TypeError(
                    "callback must be a function of (iteration, objective, gap), "
                    f"got {type(callback).__name__}"
                )
            single = callback is None or math.prod(inputs.batch()) == 1
            require(single, "callback follows one problem; solve those of a batch one by one")
            require(not joint or inputs.batch() == (), "method='joint' takes no batch")
            require(
                plain or not wanted,
                "gradients through the solve need a binary method, no smoothing and dense features "
                "in one process; detach the inputs, or call it under torch.no_grad()",
            )
        outputs = run(detached, options, shards, callback)
    weight, bias, objective = outputs.weight, outputs.bias, outputs.objective
    if wanted or (plain and under_transform()):
        with no_autocast(inputs.X.device):
            weight, bias, objective = differentiate(inputs, outputs, options.bias)
    return Solution(weight, bias, outputs.multipliers, objective, *[*outputs][4:11])


def _run(*arguments: Any) -> tuple[Tensor, ...]:
    inputs, options = Inputs(*arguments[:_TENSORS]), Options(*arguments[_TENSORS:])
    return tuple(run(inputs, options, Shards(), None))


def _shapes(*arguments: Any) -> tuple[Tensor, ...]:
    inputs = Inputs(*arguments[:_TENSORS])
    X, batch, (m, n) = inputs.X, inputs.batch(), inputs.X.shape[-2:]

    def empty(*tail: int, dtype: torch.dtype | None = None) -> Tensor:
        return X.new_empty((*batch, *tail), dtype=dtype or result_dtype(X))

    numbers = empty(n), empty(), empty(m), empty()
    status = empty(dtype=torch.bool), empty(dtype=torch.long), empty(), empty(), empty(4)
    masks = (empty(*tail, dtype=torch.bool) for tail in [(m,), (m,), (m,), (), ()])
    return (*numbers, *status, *masks)


def _batched(_: Any, dims: Any, *arguments: Any) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
    """The mapped dimension becomes one more batch dimension."""
    tensors = [
        tensor if tensor is None else tensor[None] if dim is None else tensor.movedim(dim, 0)
        for tensor, dim in zip(arguments[:_TENSORS], dims, strict=False)
    ]
    outputs = torch.ops.torch_slide.solve(*tensors, *arguments[_TENSORS:])
    return tuple(outputs), (0,) * len(outputs)


torch.library.impl(_NAME, "CompositeExplicitAutograd", _run)
torch.library.register_fake(_NAME, _shapes)
torch.library.register_vmap(_NAME, _batched)
