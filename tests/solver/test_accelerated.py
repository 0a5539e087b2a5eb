import numpy as np
import pytest
import torch
from sklearn.datasets import load_breast_cancer
from sklearn.svm import SVC
from torch.testing import assert_close

from torch_slide import solve

NEAR = {"atol": 1e-6, "rtol": 1e-6}


def plane(solution):
    return torch.cat([solution.weight, solution.bias[..., None]], -1)


@pytest.mark.parametrize("start", ["auto", "hinge", "ridge"])
@pytest.mark.parametrize(("m", "n"), [(300, 5), (150, 70), (30, 200)])
def test_ends_at_a_local_minimum(blobs, objective, duality_gap, start, m, n):
    X, y = blobs(m, n)
    solution = solve(X, y, 2.0, 0.8, start=start)
    assert solution.converged
    assert duality_gap(X, y, solution, 2.0, 0.8) < 1e-6
    value = objective(X, y, solution.weight, solution.bias, 2.0, 0.8)
    assert float(solution.objective) == pytest.approx(value)
    for step in torch.randn(50, n + 1, generator=torch.Generator().manual_seed(0)) * 1e-5:
        moved = objective(X, y, solution.weight + step[:-1], solution.bias + step[-1], 2.0, 0.8)
        assert moved >= value - 1e-9


def test_finds_the_minimum_that_brute_force_finds(blobs):
    X, y = blobs(60, 1, flips=0.15)
    w, b = torch.meshgrid(torch.linspace(-8, 8, 401), torch.linspace(-2, 2, 201), indexing="ij")
    t = 1 - y * (w[..., None] * X[:, 0] + b[..., None])
    least = (w**2 / 2 + ((t - 0.1) / 0.9).clamp(0, 1).sum(-1)).min()
    assert least - 0.1 < solve(X, y).objective <= least


def test_masks_follow_the_margins(blobs):
    X, y = blobs()
    solution = solve(X, y)
    t = 1 - y * (X @ solution.weight + solution.bias)
    assert solution.outlier_mask.any()
    assert torch.equal(solution.outlier_mask, t > 1)
    assert torch.equal(solution.support_mask, (t > 0.1 - 1e-7) & (t <= 1))


@pytest.mark.parametrize(("m", "n"), [(200, 5), (40, 100)])
def test_a_huge_v_gives_the_hinge_svm(blobs, m, n):
    X, y = blobs(m, n)
    solution = solve(X, y, 0.7 * 1e4, 1e4, 0.0)
    reference = SVC(kernel="linear", C=0.7, tol=1e-9).fit(X, y)
    assert_close(solution.weight, torch.tensor(reference.coef_[0]), atol=1e-5, rtol=0)
    assert float(solution.bias) == pytest.approx(reference.intercept_[0], abs=1e-5)


def test_eps_only_rescales(blobs):
    X, y = blobs()
    C, v, eps = 2.0, 0.9, 0.3
    plain = solve(X, y, C / (1 - eps) ** 2, (v - eps) / (1 - eps), 0.0)
    assert_close(plane(solve(X, y, C, v, eps)), plane(plain) * (1 - eps), **NEAR)


@pytest.mark.parametrize("method", ["accelerated", "paper"])
def test_weight_k_is_k_copies_and_weight_0_is_removal(blobs, method):
    X, y = blobs()
    counts = torch.randint(0, 4, y.shape, generator=torch.Generator().manual_seed(1))
    options = {"method": method, "max_iter": 200, "warn": False}
    weighted = solve(X, y, sample_weight=counts, **options)
    copied = solve(X.repeat_interleave(counts, 0), y.repeat_interleave(counts), **options)
    assert_close(plane(weighted), plane(copied), **NEAR)
    assert not (weighted.support_mask | weighted.outlier_mask)[counts == 0].any()


def test_without_a_bias(blobs):
    X, y = blobs()
    X = X + 0.2
    solution = solve(X, y, bias=False)
    assert solution.converged
    assert solution.bias == 0
    assert_close(solution.weight, -X.T @ (solution.multipliers * y), **NEAR)


def test_all_spellings_of_the_labels_agree(blobs):
    X, y = blobs()
    for labels in y > 0, (y > 0).float(), (y > 0).to(torch.uint8):
        assert torch.equal(solve(X, labels).weight, solve(X, y).weight)


def test_warm_starts(blobs, duality_gap):
    X, y = blobs(1000)
    cold = solve(X, y)
    assert solve(X, y, init=cold).iterations == 0
    assert_close(plane(solve(X, y, init=(cold.weight, cold.bias))), plane(cold), atol=0.02, rtol=0)
    warm = solve(X, y, 1.4, init=cold)
    assert duality_gap(X, y, warm, 1.4) < 1e-5
    assert warm.iterations < solve(X, y, 1.4).iterations
    assert solve(X[:900], y[:900], init=cold).converged


AWKWARD = {
    "unscaled": lambda X, y: (X, y),
    "far from the origin": lambda X, y: (X / X.std(0) + 1000, y),
    "repeated columns": lambda X, y: (X.repeat(1, 3), y),
    "constant columns": lambda X, y: (torch.cat([X, X * 0, X * 0 + 5], 1), y),
    "repeated rows": lambda X, y: (X[:100].repeat(8, 1), y[:100].repeat(8)),
    "contradicting rows": lambda X, y: (torch.cat([X, X[:50]]), torch.cat([y, -y[:50]])),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_converges_on_awkward_data(name, dtype):
    X, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
    X, y = AWKWARD[name](X, 2 * y - 1)
    C, v = torch.tensor([[2**-3.5], [1.0], [2**3.5]]), torch.tensor([0.1, 0.5, 1.0])
    solution = solve(X.to(dtype), y, C, v, warn=False)
    assert solution.converged.all()
    right = (solution.weight.double() @ X.T + solution.bias[..., None]).sign() == y
    assert right.double().mean(-1).min() > 0.85


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_many_rows_are_sampled_and_screened_to_a_certified_end(blobs, duality_gap, dtype):
    X, y = blobs(60_000, 20, dtype=dtype)
    solution = solve(X, y)
    assert solution.converged
    assert duality_gap(X, y, solution) < 2e-4
    assert solution.outlier_mask.double().mean() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_converges_in_few_steps_with_nearly_a_kink_row_for_each_feature(blobs, duality_gap, seed):
    X, y = blobs(600, 200, seed=seed)
    solution = solve(3 * X, y, tol=1e-4, max_iter=100)
    assert solution.converged
    assert duality_gap(3 * X, y, solution) < 2e-4


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("problems", "n", "v"), [(100, 10, 1.0), (10, 6, 2.0)])
def test_converges_where_discrete_features_hold_rows_at_the_cap(dtype, problems, n, v):
    """A row midway between two kink rows has t = 1, and a kink row's mislabelled twin t = 2."""
    generator = torch.Generator().manual_seed(0)
    X = torch.randint(2, (problems, 400, n), generator=generator).double()
    scores = (X * torch.randn(problems, 1, n, generator=generator)).sum(2)
    flipped = torch.rand(problems, 400, generator=generator) < 0.15
    y = torch.where((scores > scores.mean(1, keepdim=True)) ^ flipped, 1, -1)
    solution = solve(X.to(dtype), y, 8.0 * v, v, 0.0, max_iter=300)
    assert solution.converged.all()
    assert solution.residuals.isfinite().all()
    assert not (solution.outlier_mask & solution.support_mask).any()
    t = 1 - y * ((X * solution.weight[:, None]).sum(2) + solution.bias[:, None])
    tied = (t - v).abs() < 1e-3
    assert tied.any()
    assert torch.equal(solution.outlier_mask[~tied], t[~tied] > v)
    for k in tied.any(1).nonzero()[:, 0]:
        kept = ~solution.outlier_mask[k]
        svc = SVC(kernel="linear", C=8.0, tol=1e-6).fit(X[k, kept], y[k, kept])
        hinge = (1 - y[k, kept].numpy() * svc.decision_function(X[k, kept])).clip(min=0).sum()
        least = (svc.coef_**2).sum() / 2 + 8.0 * (hinge + v * int((~kept).sum()))
        assert float(solution.objective[k]) == pytest.approx(least, rel=1e-4)


def test_the_callback_sees_every_step(blobs):
    X, y = blobs()
    calls = []
    solution = solve(X, y, callback=lambda *call: calls.append(call))
    assert [call[0] for call in calls] == list(range(1, int(solution.iterations) + 1))
    assert_close(calls[-1][1], solution.objective)


@pytest.mark.parametrize("size", [1, 30])
def test_separable_rows_take_few_steps_whatever_their_scale(blobs, duality_gap, size):
    X, y = blobs(150, 140, flips=0)
    solution = solve(size * X, y, 10.0, max_iter=60)
    assert solution.converged
    assert duality_gap(size * X, y, solution, 10.0) < 1e-4


def test_the_ridge_start_raises_no_error_of_numpys(blobs):
    X, y = blobs(40, 3)
    with np.errstate(all="raise"):
        solution = solve(1e-200 * X, y, method="paper", max_iter=2, warn=False)
    assert solution.weight.isfinite().all()
