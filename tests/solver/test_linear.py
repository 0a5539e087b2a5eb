import pytest
import torch
from torch.testing import assert_close

from torch_slide.solver.binary.newton import LinearSystem
from torch_slide.solver.binary.problem import Problem
from torch_slide.solver.binary.rows import Implicit
from torch_slide.solver.matrix.features import Dense, Sparse
from torch_slide.solver.matrix.shards import Shards


@pytest.mark.parametrize("way", ["by_features", "by_rows", "by_iteration"])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize(("m", "n"), [(60, 8), (12, 30), (90, 50)])
def test_each_way_solves_the_written_out_system(blobs, way, sparse, bias, m, n):
    X, y = blobs(m, n)
    generator = torch.Generator().manual_seed(0)
    signs, ones = y.double().expand(2, m), torch.ones(2, 1, dtype=X.dtype)
    features = Sparse.from_tensor(X.to_sparse(), X.dtype) if sparse else Dense(X[None], 2)
    penalised = torch.tensor([1.0] * n + [0.0], dtype=X.dtype)
    problem = Problem(
        Implicit(features, signs, bias, X.dtype), signs.abs(), ones, ones, penalised * 0 * ones,
        penalised, ones * m, ones * m, bias, Shards(), print,
    )  # fmt: skip
    system = LinearSystem(problem, exact=True)
    weights = torch.rand(2, m, generator=generator, dtype=X.dtype)
    weights *= weights > 0.4
    B = y[:, None] * torch.cat([X, torch.ones(m, int(bias))], 1)
    used = B.shape[1]
    for changed in range(3):  # the later ones update the Gram matrix
        weights = weights.clone()
        weights[:, changed] = changed % 2
        right = torch.randn(2, n + 1, generator=generator, dtype=X.dtype)
        right[:, used:] = 0
        matrix = penalised[:used].diag() + B.T @ (B * weights[..., None]) / 0.3
        step = getattr(system, way)(weights, ones * 0.3, right)
        assert_close(step[:, :used], torch.linalg.solve(matrix, right[:, :used]), atol=1e-6, rtol=0)
        assert not step[:, used:].any()
