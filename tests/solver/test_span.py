import pytest
import torch
from torch.testing import assert_close

from torch_slide import solve


@pytest.mark.parametrize("bias", [True, False])
def test_the_span_gives_the_solution_of_the_whole_space(blobs, duality_gap, bias):
    X, y = blobs(12, 300)
    X[1], y[1], X[2], X[:, 0] = X[0], y[0], 0, 1000 * X[:, 0]  # of lower rank, and unscaled
    tasks, C = torch.stack([X, X.flip(1) / 50])[:, None], torch.tensor([1.0, 3.0, 9.0])
    found = solve(tasks, y, C, bias=bias)
    warm = solve(X, y, bias=bias, init=(found.weight[0, 0] + 1e-6, found.bias[0, 0]))
    # Padded with rows of no weight, they are too many for their span to be used.
    weights = torch.arange(60) < 12
    expected = solve(tasks.repeat(1, 1, 5, 1), y.repeat(5), C, sample_weight=weights, bias=bias)
    assert found.converged.all()
    assert_close(found.weight, expected.weight, atol=1e-6, rtol=1e-4)
    assert_close(warm.weight, expected.weight[0, 0], atol=1e-6, rtol=1e-4)
    if bias:
        assert duality_gap(X, y, warm) < 1e-4
