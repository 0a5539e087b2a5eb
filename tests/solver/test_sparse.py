import pytest
import torch
from sklearn.svm import LinearSVC
from torch.testing import assert_close

from torch_slide import solve
from torch_slide.data import read_libsvm
from torch_slide.solver.binary import accelerated, newton

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_coo, torch.sparse_csc])
@pytest.mark.parametrize(("m", "n"), [(300, 10), (40, 100)])
def test_sparse_equals_dense(blobs, layout, m, n):
    X, y = blobs(m, n)
    X = X * (X.abs() > 0.5)
    C = torch.tensor([1.0, 4.0])
    sparse = solve(X.to_sparse(layout=layout), y, C, tol=1e-11)
    assert_close(sparse.weight, solve(X, y, C).weight, atol=1e-4, rtol=0)


def test_repeated_coordinates_add_up(blobs):
    X, y = blobs(50)
    once = X.to_sparse()
    twice = torch.sparse_coo_tensor(once.indices().repeat(1, 2), once.values().repeat(2) / 2)
    assert_close(solve(twice, y).weight, solve(once, y).weight)


@pytest.mark.slow
def test_a_matrix_too_large_to_be_dense(duality_gap):
    m, n, generator = 5000, 300_000, torch.Generator().manual_seed(0)
    columns = (n * torch.rand(m * 10, generator=generator) ** 6).long()
    rows = torch.arange(m).repeat_interleave(10)
    X = torch.sparse_coo_tensor(torch.stack([rows, columns]), torch.full((m * 10,), 0.3), (m, n))
    y = (X @ torch.randn(n, generator=generator)).sign()
    solution = solve(X, y)
    assert solution.converged
    assert duality_gap(X, y, solution) < 2e-3


def test_dense_features_too_large_to_factor(blobs, duality_gap, monkeypatch):
    monkeypatch.setattr(newton, "FACTOR_LIMIT", 10)
    X, y = blobs(300, 150)
    solution = solve(X, y)
    assert solution.converged
    assert duality_gap(X, y, solution) < 1e-4


@pytest.mark.slow
def test_reuters_is_as_accurate_as_linear_svc(data_dir, duality_gap):
    files = (data_dir / "extra" / f"reuters.{part}.bz2" for part in ("trn", "tst"))
    (X, y), (X_test, y_test) = read_libsvm(*files)
    features = torch.sparse_csr_tensor(X.indptr, X.indices, X.data, X.shape)
    solution = solve(features, torch.tensor(y))
    assert duality_gap(features.to_sparse_coo(), torch.tensor(y), solution) < 1e-4
    right = (X_test @ solution.weight.numpy() + float(solution.bias) > 0) == (y_test > 0)
    assert right.mean() > LinearSVC().fit(X, y).score(X_test, y_test) - 0.005


@pytest.mark.slow
@pytest.mark.parametrize(("m", "seed"), [(8000, 0), (8000, 1), (33_000, 0)])
def test_tall_rows_of_few_entries_take_few_steps(duality_gap, monkeypatch, m, seed):
    """Many of them lie near t = v, where the rule for ties must not stir them up."""
    options = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
    X = torch.rand(m, 260, **options) * (torch.rand(m, 260, **options) < 0.02)
    scores = X @ torch.randn(260, **options)
    y = torch.where((scores > scores.median()) ^ (torch.rand(m, **options) < 0.1), 1, -1)
    sparse, dense = X.to_sparse(), solve(X, y)
    for slow_steps in accelerated.SLOW_STEPS, 0:
        monkeypatch.setattr(accelerated, "SLOW_STEPS", slow_steps)
        solution = solve(sparse, y, max_iter=90)
        assert solution.converged
        assert duality_gap(X, y, solution) < 2e-4
        assert solution.objective < 1.01 * dense.objective
