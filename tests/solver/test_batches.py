import itertools

import pytest
import torch
from torch.testing import assert_close

from torch_slide import solve
from torch_slide.solver import driver
from torch_slide.solver.matrix.shards import Shards

NEAR = {"atol": 1e-6, "rtol": 1e-6}


@pytest.mark.parametrize(
    ("m", "n", "copies"),
    [(80, 4, 1), (20, 60, 1), pytest.param(80, 4, 900, marks=pytest.mark.slow, id="in chunks")],
)
def test_a_batch_equals_its_problems_one_by_one(blobs, m, n, copies):
    """All copies of the rows but the first have no weight."""
    X, y = (
        torch.stack(parts) for parts in zip(*(blobs(m, n, seed=s) for s in range(3)), strict=True)
    )
    C, v = torch.tensor([0.5, 4.0]), torch.tensor([0.5, 1.5])
    padded, weights = (X.repeat(1, copies, 1), y.repeat(1, copies)), torch.arange(m * copies) < m
    batch = solve(*padded, C[:, None, None], v[:, None], sample_weight=weights, warn=False)
    assert batch.weight.shape == (2, 2, 3, n)
    for i, j, k in itertools.product(range(2), range(2), range(3)):
        single = solve(X[k], y[k], C[i], v[j], warn=False)
        for field in "weight", "bias", "multipliers", "objective", "converged", "outlier_mask":
            found, expected = getattr(batch, field)[i, j, k], getattr(single, field)
            assert_close(found[: len(expected)] if found.dim() else found, expected, **NEAR)


def test_a_batch_over_many_rows_equals_its_problems(blobs):
    X, y = blobs(20_000, 4)
    C = torch.tensor([0.1, 1.0, 8.0])
    batch = solve(X, y, C)
    assert batch.converged.all()
    assert_close(batch.weight, torch.stack([solve(X, y, c).weight for c in C]), **NEAR)


def test_weight_0_pads_a_ragged_task(blobs):
    X, y = blobs(50)
    weights = (torch.arange(50) < torch.tensor([[50], [30]])).double()
    batch = solve(X, (y * weights + 7 * (1 - weights)), sample_weight=weights)
    assert_close(batch.weight[1], solve(X[:30], y[:30]).weight, **NEAR)


def test_each_problem_has_its_own_status(blobs, recwarn):
    X, y = blobs()
    C = torch.tensor([1.0, 30.0])
    steps = solve(X, y, C, tol=1e-6).iterations
    assert steps[0] != steps[1]
    cut = solve(X, y, C, tol=1e-6, max_iter=int(steps.min()), warn=False)
    assert torch.equal(cut.converged, steps == steps.min())
    assert not recwarn


def test_a_shared_matrix_is_not_copied(blobs):
    X, _ = blobs()
    batch = driver.Batch(X.expand(7, *X.shape), (7,), X.dtype)
    ((features, _),) = batch.chunks(len(X), Shards())
    assert (features.X.data_ptr(), features.X.numel()) == (X.data_ptr(), X.numel())
