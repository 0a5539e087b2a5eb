"""The two binary methods, as the driver calls them."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_slide._core.validation import BINARY_RULE, require, to_signs, valid_binary
from torch_slide.solver.binary.accelerated import accelerated
from torch_slide.solver.binary.certificate import report
from torch_slide.solver.binary.newton import FEW_FEATURES
from torch_slide.solver.binary.paper import paper
from torch_slide.solver.binary.problem import FEW_ROWS, Problem
from torch_slide.solver.binary.rows import Implicit
from torch_slide.solver.inputs import Callback, Inputs, Options
from torch_slide.solver.matrix.features import Dense, Features
from torch_slide.solver.matrix.precision import SMALL_MATRIX, result_dtype
from torch_slide.solver.matrix.shards import Shards
from torch_slide.solver.solution import Outputs

# The paper's limit. The default method seldom needs a tenth of it.
MAX_ITER = 1000
# The default tolerance of the gap, far below the differences between neighbouring local minima; the
# same for dense float64, where the last steps are cheap; and the paper's for its e1 to e4.
TOLERANCE, FINE, PAPER_TOLERANCE = 1e-4, 5e-5, 1e-3
# By default a fine solve of few rows goes on to this gap, so that finite differences work.
POLISHED = 1e-13


def solve_accelerated(
    features: Features, inputs: Inputs, options: Options, shards: Shards, callback: Callback | None
) -> Outputs:
    solve = partial(solve_binary, options=options, shards=shards, callback=callback)
    if shards.group is None:
        return solve_in_span(features, inputs, solve)
    return solve(features, inputs)


def solve_binary(
    features: Features, inputs: Inputs, options: Options, shards: Shards, callback: Callback | None
) -> Outputs:
    """Pose the problem, run the method that the options name, and report where it ended."""
    dtype = result_dtype(inputs.X)
    problem, signs, kappa = _pose(features, inputs, options, shards, callback)
    init = None
    if inputs.init_weight is not None and inputs.init_bias is not None:
        theta = torch.cat([inputs.init_weight.to(kappa.dtype), inputs.init_bias * options.bias], 1)
        given, alpha = inputs.init_multipliers, None
        if not shards.most(given is None, kappa.device) and given is not None:
            alpha = (-given.to(signs.dtype)).clamp_(min=0).minimum(problem.bounds)
        init = theta * (problem.mass > 0), alpha
    max_iter = options.max_iter or MAX_ITER
    fine = dtype == torch.float64 and not features.sparse
    default = PAPER_TOLERANCE if options.method == "paper" else FINE if fine else TOLERANCE
    tol = default if options.tol is None else options.tol
    if options.method == "paper":
        A = Implicit(features, signs, False, kappa.dtype)
        steps = options.delta, options.eta, tol, max_iter
        reached, errors = paper(problem, A, signs, kappa, init, *steps)
        measures = torch.full_like(kappa, 1 / options.delta), errors
    else:
        aim = torch.full_like(kappa, tol)
        if fine and options.tol is None:
            aim.masked_fill_(problem.count <= 2 * FEW_ROWS, POLISHED)
        with np.errstate(all="ignore"):  # steps divide 0 by 0 on purpose
            reached = accelerated(problem, signs, options.start, init, tol, aim, max_iter)
        measures = None
    return report(problem, signs, kappa, reached, measures, dtype, options.residuals)


def _pose(
    features: Features, inputs: Inputs, options: Options, shards: Shards, callback: Callback | None
) -> tuple[Problem, Tensor, Tensor]:
    """The problem, its labels as signs, and ``kappa = C / (v - eps)``."""
    device, precise = inputs.y.device, inputs.C.dtype
    signs = to_signs(inputs.y, features.dtype)
    width = inputs.v - inputs.eps
    kappa = inputs.C / width
    bounds = kappa.to(signs.dtype).expand_as(signs).clone()
    if inputs.sample_weight is not None:
        bounds.mul_(inputs.sample_weight)
    present = bounds.sign()
    invalid = ~valid_binary(inputs.y, present > 0)
    sums = torch.stack(
        [
            invalid.to(signs.dtype),
            bounds.sum(1),
            present.sum(1),
            present.mul(signs).clamp_(min=0).sum(1),
            present.mul_(signs).clamp_(max=0).sum(1),
        ],
        1,
    )
    invalid, mass, count, positives, negatives = shards.sum(sums.to(precise)).split(1, 1)
    solvable = (positives > 0) & (negatives < 0)
    checks = [invalid == 0, mass.isfinite(), solvable]
    binary, finite, complete = torch.cat(checks, 1).all(0).tolist()
    require(binary, f"y has other values: {BINARY_RULE}")
    require(finite, f"C times the sample weights overflows {signs.dtype}; lower them")
    if not complete:
        require(
            options.lenient,
            "the rows of positive weight hold only one class, or none; a classifier needs both",
        )
        bounds, mass, count = bounds * solvable, mass * solvable, count * solvable
    penalised = torch.ones(features.n + 1, dtype=precise, device=device)
    penalised[-1] = 0
    iteration = itertools.count(1)

    def watch(theta: Tensor, gap: Tensor | float = torch.nan, scale: Tensor = kappa) -> None:
        assert callback is not None
        theta, gap, scale = problem.adopt(theta, gap, scale)
        objective = problem.objective(theta, problem.slack(theta))[0, 0]
        callback(next(iteration), objective, (gap / scale)[0, 0])

    problem = Problem(
        rows=Implicit(features, signs, options.bias, precise).quickest(),
        bounds=bounds,
        target=1 - inputs.eps,
        width=width,
        screened=penalised.new_zeros(len(signs), features.n + 1),
        penalised=penalised,
        mass=mass,
        count=count,
        bias=options.bias,
        shards=shards,
        watch=None if callback is None else watch,
    )
    return problem, signs, kappa


def solve_in_span(
    features: Features, inputs: Inputs, solve: Callable[[Features, Inputs], Outputs]
) -> Outputs:
    """``solve`` in an orthonormal basis of the rows, where the weights lie, if the rows are few."""
    m, n = features.m, features.n
    pays = m <= FEW_FEATURES and m < n <= SMALL_MATRIX / m
    # A device without float64 may have no QR either.
    if not (pays and isinstance(features, Dense) and features.dtype == torch.float64):
        return solve(features, inputs)
    basis, coordinates = (Dense(M.mT, features.copies) for M in torch.linalg.qr(features.X.mT))
    if inputs.init_weight is not None:
        inputs = inputs._replace(init_weight=basis.times(inputs.init_weight.to(basis.dtype)))
    outputs = solve(coordinates, inputs)
    weight = basis.transposed_times(outputs.weight.to(basis.dtype))
    return outputs._replace(weight=weight.to(outputs.weight.dtype))
