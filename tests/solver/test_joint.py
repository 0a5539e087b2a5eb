import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.svm import LinearSVC
from torch.testing import assert_close

from torch_slide import solve
from torch_slide.solver import SlideWarning
from torch_slide.solver.hinge import prox

pytestmark = pytest.mark.filterwarnings("error::torch_slide.solver.SlideWarning")


def noisy(m=150, n=5, classes=4, seed=0):
    generator = torch.Generator().manual_seed(seed)
    y = torch.arange(m) % classes
    X = 2 * torch.randn(classes, n, generator=generator, dtype=torch.float64)[y] + 3
    X += torch.randn(m, n, generator=generator, dtype=torch.float64)
    y[::11] = (y[::11] + 1) % classes
    return X, y


def violations(X, y, weight, bias):
    scores = X @ weight.T + bias
    own = scores[np.arange(len(y)), y].copy()
    scores[np.arange(len(y)), y] = -np.inf
    return 1 - own + scores.max(1)


def test_a_huge_v_gives_crammer_and_singers_svm():
    X, y = load_digits(return_X_y=True)
    X, cost, v = X / 16, 0.1, 1e6
    ours = solve(torch.tensor(X), torch.tensor(y), cost * v, v, 0, bias=False, method="joint")
    theirs = LinearSVC(C=cost, multi_class="crammer_singer", fit_intercept=False, tol=1e-4)
    weight = theirs.fit(X, y).coef_
    expected = (weight**2).sum() / 2 + cost * violations(X, y, weight, 0).clip(0).sum()
    assert ours.converged
    assert ours.objective.item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize(("m", "n"), [(150, 5), (40, 90)], ids=["features", "woodbury"])
@pytest.mark.parametrize("sparse", [False, True])
def test_the_gap_holds_when_recomputed_from_outside(m, n, bias, sparse):
    X, y = noisy(m, n)
    weights, (C, v, eps) = torch.linspace(0, 2, m, dtype=X.dtype), (0.3, 1.5, 0.1)
    given = X.to_sparse() if sparse else X
    result = solve(given, y, C, v, eps, sample_weight=weights, bias=bias, method="joint", tol=1e-4)
    X, y, M = X.numpy(), y.numpy(), result.multipliers.numpy().copy()
    W, b = result.weight.numpy(), result.bias.numpy()
    t, bounds = violations(X, y, W, b), weights.numpy() * C / (v - eps)
    assert np.array_equal(result.outlier_mask.numpy(), (t > v) & (bounds > 0))
    objective = (W**2).sum() / 2 + bounds @ (t - eps).clip(0, v - eps)
    assert result.objective.item() == pytest.approx(objective)

    bounds, own = bounds * (t <= v), -M[y, np.arange(m)]
    dual = (1 - eps) * own.sum() - ((M @ X) ** 2).sum() / 2
    primal = (W**2).sum() / 2 + bounds @ (t - eps).clip(0)
    assert abs(M.sum(0)).max() < 1e-9
    assert abs(M.sum(1)).max() < 1e-6 if bias else not b.any()
    assert (own <= bounds + 1e-9).all()
    M[y, np.arange(m)] = 0
    assert (M >= 0).all()
    assert result.converged
    assert -1e-6 < (primal - dual) / primal < 1.1e-4


@pytest.mark.parametrize("classes", [2, 3, 10, 77])
def test_the_prox_is_the_projection_that_sorting_gives(classes):
    generator = torch.Generator().manual_seed(classes)
    scores = torch.randn(1, classes, 200, generator=generator, dtype=torch.float64)
    scores *= torch.logspace(-2, 1, 200)
    labels = torch.randint(classes, (1, 1, 200), generator=generator)
    own = torch.zeros_like(scores).scatter(1, labels, 1)
    points = ((scores + 0.9 * (1 - own)) / 0.5 + own)[0]
    sums = points.sort(0, descending=True).values.cumsum(0)
    threshold = ((sums - 1) / torch.arange(1, classes + 1)[:, None]).amax(0)
    assert_close(prox(scores, labels, 0.1, 0.5).shares[0], (points - threshold).clamp(min=0))


@pytest.mark.slow
def test_a_weight_is_so_many_copies_of_the_row():
    X, y = noisy()
    counts = torch.arange(150) % 3
    options = {"C": 10.0, "v": 50.0, "method": "joint", "tol": 1e-6}
    weighted = solve(X, y.where(counts > 0, -7), sample_weight=counts, **options)
    copied = solve(X.repeat_interleave(counts, 0), y.repeat_interleave(counts), **options)
    assert_close(weighted.weight, copied.weight, atol=2e-3, rtol=0)


def test_a_warm_start_saves_steps():
    X, y = noisy()
    cold = solve(X, y, 1.0, 2.0, method="joint")
    assert solve(X, y, 1.0, 2.0, method="joint", init=cold).iterations < cold.iterations / 3
    near = solve(X, y, 1.1, 2.0, method="joint", init=(cold.weight, cold.bias))
    assert near.converged
    assert "converged=True" in repr(near)


def test_a_budget_of_steps_warns_and_is_kept():
    with pytest.warns(SlideWarning, match="did not converge"):
        assert solve(*noisy(), method="joint", max_iter=4).iterations == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.arange(150) % 3 - 1}, "class indices"),
        ({"y": torch.arange(150) % 3 * 2}, "without gaps"),
        ({"y": torch.zeros(150)}, "two classes"),
        ({"C": torch.ones(2)}, "no batch"),
        ({"X": torch.ones(150, 2, requires_grad=True)}, "gradients"),
        ({"init": (torch.ones(3, 5), torch.ones(3))}, "4 planes"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    X, y = noisy()
    with pytest.raises(ValueError, match=message):
        solve(**{"X": X, "y": y} | change, method="joint")
