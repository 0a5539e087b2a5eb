"""Hundreds of features, where Gram matrices are made in panels, updated, and partly in float32."""

import pytest
import torch
from torch.testing import assert_close

from tests.devices.pretend import PretendGPU
from torch_slide import solve
from torch_slide.solver.binary.rows import Implicit, RowGram
from torch_slide.solver.matrix.features import Dense


def activations(m, n, seed=0):
    """Float32 outputs of a ReLU layer, neither centred nor scaled, with 5% wrong labels."""
    generator = torch.Generator().manual_seed(seed)
    hidden = torch.randn(m, 24, generator=generator)
    X = (hidden @ torch.randn(24, n, generator=generator)).relu()
    return X, torch.where((hidden[:, 0] > 0) ^ (torch.rand(m, generator=generator) < 0.05), 1, -1)


@pytest.mark.parametrize(("m", "n"), [(2000, 540), (300, 3600)], ids=["tall", "flat"])
def test_unscaled_float32_activations_converge(duality_gap, m, n):
    X, y = activations(m, n)
    solution = solve(X, y, max_iter=80)
    assert solution.converged
    assert duality_gap(X, y, solution) < 5e-3


@pytest.mark.parametrize("C", [1.0, [1.0, 3.0]], ids=["one", "batch"])
def test_separable_float32_rows_converge_though_the_objective_is_tiny(C):
    X, y = activations(12_000, 100)
    X += y[:, None] * torch.randn(100, generator=torch.Generator().manual_seed(0))
    solution = solve(X, y, torch.tensor(C), max_iter=80)
    assert solution.converged.all()
    least = float(solve(X.double(), y).objective)  # no row is inside the margin, so C is idle
    assert solution.objective.sub(least).abs().max() < 1e-4 * least


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 30], ids=["centred", "too far out for float32 products"])
def test_float32_ends_where_float64_does(blobs, duality_gap, offset):
    X, y = blobs(4000, 270, dtype=torch.float32)
    X = X + offset
    single, double = solve(X, y, 0.1), solve(X.double(), y, 0.1)
    assert single.converged
    assert duality_gap(X, y, single, 0.1) < 2e-3
    assert float(single.objective) == pytest.approx(float(double.objective), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize(("m", "n"), [(2000, 540), (300, 3600)], ids=["tall", "flat"])
def test_a_gpu_would_refuse_nothing(kind, m, n):
    X, y = activations(m, n)
    with PretendGPU(kind) as gpu:
        C = torch.tensor([1.0, 2.0], device=gpu.device)
        solution = solve(X.to(gpu.device), y.to(gpu.device), C, max_iter=35, warn=False)
    assert not gpu.faults, "\n".join(sorted(gpu.faults))
    assert gpu.holds(solution.weight)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-10), (torch.float32, 1e-3)])
def test_a_gram_matrix_in_panels_is_the_plain_product(blobs, dtype, error):
    X, y = blobs(900, 300, dtype=torch.float32)
    weights = torch.rand(2, 900, generator=torch.Generator().manual_seed(0)) - 0.3
    weights[1, ::2] = 0
    rows = Implicit(Dense(X[None], 2), y.float().expand(2, -1), True, torch.float64)
    B = torch.cat([X, torch.ones(900, 1)], 1).double()
    assert_close(rows.gram(weights, dtype), B.T @ (B * weights[..., None]), atol=error, rtol=0)


def test_inner_products_follow_a_changing_set_of_rows(blobs):
    X, _ = blobs(600, 260)
    order = torch.randperm(600, generator=torch.Generator().manual_seed(0))
    gram = RowGram(600)
    for first, last in (0, 280), (20, 310), (30, 300), (250, 550), (0, 0), (5, 9):
        index = torch.stack([order[first:last], order.flip(0)[first:last]])
        index[1, -2:] = 0  # padding
        assert_close(gram.update(X[index], index), X[index] @ X[index].mT)
