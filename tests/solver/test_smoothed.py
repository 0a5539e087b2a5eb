"""The smoothed problem, against its definition and other solvers."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from torch.testing import assert_close

from torch_slide import SlideADMMLinear, SlideSVC, solve
from torch_slide.data import flip_labels
from torch_slide.solver.basis import Basis
from torch_slide.solver.matrix.shards import Shards
from torch_slide.solver.smoothed.method import stages
from torch_slide.solver.smoothed.problem import SmoothedProblem

pytestmark = pytest.mark.filterwarnings("error::torch_slide.solver.SlideWarning")
EPS, MU = 0.1, 0.5


@pytest.fixture(scope="module")
def digits():
    X, y = load_digits(return_X_y=True)
    return torch.tensor(X[:600] / 16), torch.tensor(flip_labels(y[:600], 0.2, 0))


def blobs(classes, rows=120):
    generator = torch.Generator().manual_seed(0)
    y = torch.arange(rows) % classes
    X = torch.randn(rows, 4, generator=generator, dtype=torch.float64) + 2 * torch.eye(4)[y]
    return X, torch.tensor(flip_labels(y.numpy(), 0.15, 0))


def by_definition(scores, y):
    """Each row's violation, smoothed hinge and its gradient, with a projection found by sorting."""
    own = np.eye(scores.shape[1])[y]
    leads = scores + (1 - EPS) * (1 - own)
    points = own + leads / MU
    sums = np.sort(points)[:, ::-1].cumsum(1)
    threshold = ((sums - 1) / np.arange(1, own.shape[1] + 1)).max(1, keepdims=True)
    moved = (points - threshold).clip(min=0) - own
    t = 1 - (scores * own).sum(1) + np.where(own, -np.inf, scores).max(1)
    return t, (moved * (leads - MU / 2 * moved)).sum(1), moved


def objective_and_gap(X, y, solution, C, v):
    X, y, W, b = (part.numpy() for part in (X, y, solution.weight, solution.bias))
    t, hinge, moved = by_definition(X @ W.T + b, y)
    bounds = C / (v - EPS) * (t <= v)
    slopes, kept = moved * bounds[:, None], (W**2).sum() / 2 + bounds @ hinge
    gradient = W + slopes.T @ (X - X.mean(0))
    return kept + C * (t > v).sum(), ((gradient**2).sum() / 2 + abs(slopes.sum(0)).sum()) / kept


@pytest.mark.parametrize("classes", [2, 3])
def test_it_is_scipys_minimum_on_the_rows_that_it_keeps(classes):
    (X, y), C, v = blobs(classes), 0.7, 1.3
    weights = torch.linspace(0.5, 2, len(y), dtype=X.dtype)
    method = "joint" if classes > 2 else "accelerated"
    ours = solve(X, y, C, v, sample_weight=weights, smoothing=MU, method=method, tol=1e-8)
    kept, planes = ~ours.outlier_mask.numpy(), 1 if classes == 2 else classes

    def losses(flat):
        W = flat.reshape(planes, 5)
        scores = np.pad(X.numpy() @ W[:, :4].T + W[:, 4], ((0, 0), (classes - planes, 0)))
        return (W[:, :4] ** 2).sum() / 2, *by_definition(scores, y.numpy())[:2]

    def objective(flat):
        penalty, _, hinge = losses(flat)
        return penalty + C * weights.numpy() @ np.where(kept, hinge / (v - EPS), 1)

    theirs = minimize(objective, np.zeros(5 * planes), method="BFGS")
    assert ours.converged
    assert 0 < ours.outlier_mask.sum() < 40
    assert ((losses(theirs.x)[1] <= v) == kept).all()
    assert ours.objective.item() == pytest.approx(theirs.fun, rel=1e-6)
    assert ours.weight.flatten() == pytest.approx(
        theirs.x.reshape(planes, 5)[:, :4].ravel(), abs=1e-3
    )
    signed = ours.multipliers * (2 * y - 1 if classes == 2 else 1)
    assert_close(-signed @ X, ours.weight, atol=1e-3, rtol=0)


@pytest.mark.parametrize("C", [0.003, 0.3], ids=["too many rivals for a list", "few rivals"])
def test_shortlists_reach_the_dense_objective_and_a_gap_over_all_classes(C):
    """Sparse rows have no shortlists, so they give the dense solve."""
    generator, y = torch.Generator().manual_seed(0), torch.arange(400) % 40
    X = torch.randn(440, 12, generator=generator, dtype=torch.float64)
    X = X[40:] / 2 + X[y]
    options = {"C": C, "v": 1.5, "smoothing": MU, "method": "joint"}
    short, dense = solve(X, y, **options), solve(X.to_sparse(), y, **options)
    objective, gap = objective_and_gap(X, y, short, C, 1.5)
    assert short.objective.item() == pytest.approx(objective)
    again = solve(X.to_sparse(), y, init=short, **options)
    assert again.iterations == 0
    assert objective == pytest.approx(again.objective.item())
    assert objective == pytest.approx(dense.objective.item(), rel=1e-3)
    assert short.converged
    assert gap == pytest.approx(short.gap.item(), rel=0.01)


@pytest.mark.parametrize("classes", [2, 3])
def test_folds_and_values_of_c_in_one_batch_end_where_each_does_alone(classes):
    X, y = blobs(classes)
    basis, train = Basis.of(X, torch.ones(len(y)), True, Shards()), torch.arange(len(y)) % 5
    weights = (train != torch.arange(2)[:, None, None]).to(X)
    planes, Cs = 1 if classes == 2 else classes, (0.1, 3.0)
    problem = SmoothedProblem(basis, planes, y[None, None], weights, None, 1.0, 2.0, EPS, MU)
    batch = problem.at_each(Cs)
    *_, (_, together, _) = stages(batch, batch.origin, [2.0, 1.5])
    for place, (C, fold) in enumerate(itertools.product(Cs, range(2))):
        single = replace(problem.select(slice(fold, fold + 1)), C=C)
        *_, (_, alone, _) = stages(single, single.origin, [2.0, 1.5])
        assert_close(together[place], alone[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("smoothing", [0.3, MU])
def test_one_plane_keeps_the_rows_that_lie_at_exactly_v(dtype, smoothing):
    X, y = blobs(2)
    zeros = torch.zeros(4, dtype=dtype), 0.0  # where every violation is 1
    solution = solve(X.to(dtype), y, v=1.0, smoothing=smoothing, init=zeros)
    assert solution.converged
    assert solution.outlier_mask.sum() < 45 < (y == 0).sum()
    assert solution.weight[1] > 0 > solution.weight[0]


ODD_COLUMNS = {
    "constant": lambda X: torch.cat([X, 0 * X[:, :2] + torch.tensor([0, 7])], 1),
    "repeated": lambda X: X.repeat(1, 3),
    "of one row": lambda X: torch.cat([X, 5 * torch.eye(len(X))[:, :1]], 1),
    "unscaled": lambda X: X * torch.tensor([1e3, 1, 1e-3, 50]),
}


@pytest.mark.parametrize("columns", ODD_COLUMNS)
def test_odd_columns_end_at_a_gap_that_the_definition_confirms(columns):
    X, y = blobs(3)
    X = ODD_COLUMNS[columns](X)
    solution = solve(X, y, 1.0, 1.5, smoothing=MU, method="joint")
    objective, gap = objective_and_gap(X, y, solution, 1.0, 1.5)
    assert solution.objective.item() == pytest.approx(objective)
    assert gap < 1.1e-3


def test_a_tiny_c_gives_scikit_learns_discriminant(digits):
    X, y = digits
    ours = SlideSVC(1e-12, multi_class="joint", smoothing=MU, shrinkage=0.3).fit(X, y)
    # Our sphere has the rows' total variance, and theirs the variance within the classes.
    within = sum(X[y == k].var(0, correction=0).sum() * (y == k).double().mean() for k in range(10))
    sphere = 0.3 * float(X.var(0, correction=0).sum() / within)
    theirs = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=sphere / (sphere + 0.7)).fit(X, y)
    centred = theirs.coef_ - theirs.coef_.mean(0)
    assert np.corrcoef(ours.coef_.ravel(), centred.ravel())[0, 1] > 1 - 1e-9
    assert (ours.predict(X) == theirs.predict(X)).mean() > 0.98
    assert -np.diff(np.sort(ours.decision_function(X))[:, :-3:-1]).mean() == pytest.approx(0.5)


def test_a_batch_sparse_rows_and_a_warm_start_give_the_single_solve():
    (X, y), Cs = blobs(2), torch.tensor([0.1, 1.0])
    X, options = X.float(), {"smoothing": MU, "tol": 1e-5}
    batch, single = solve(X, y, Cs, **options), solve(X, y, 1.0, **options)
    assert batch.weight.dtype == X.dtype
    assert_close(batch.weight[1], single.weight)
    assert_close(solve(X.to_sparse(), y, **options).weight, single.weight, atol=0.01, rtol=0)
    assert solve(X, y, init=single, **options).iterations <= 5 < single.iterations


@pytest.mark.parametrize("method", ["accelerated", "joint"])
def test_sparse_rows_without_a_bias_give_the_dense_plane_through_the_origin(method):
    X, y = blobs(3 if method == "joint" else 2)
    options = {"smoothing": MU, "bias": False, "method": method, "v": 2.0, "tol": 1e-8}
    dense, sparse = (solve(rows, y, **options) for rows in (X, X.to_sparse()))
    assert not sparse.bias.any()
    assert_close(sparse.weight, dense.weight, atol=1e-3, rtol=0)


def test_one_vs_rest_is_so_many_binary_solves():
    X, y = blobs(3)
    head = SlideADMMLinear(4, 3, C=1.0, smoothing=MU, v=2.0, tol=1e-8, dtype=X.dtype).fit(X, y)
    alone = solve(X, y == torch.arange(3)[:, None], v=2.0, smoothing=MU, tol=1e-8)
    for name in "weight", "bias", "multipliers", "objective", "outlier_mask":
        assert_close(getattr(head.solution, name), getattr(alone, name), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoothing": -1.0}, "smoothing"),
        ({"smoothing": 0.5, "method": "paper"}, "no smoothing"),
        ({"shrinkage": 0.5}, "needs a smoothing"),
        ({"smoothing": 0.5, "shrinkage": 0.0}, "above 0"),
        ({"smoothing": 0.5, "shrinkage": 0.5, "bias": False}, "needs a bias"),
        ({"temperature": 0.0}, "temperature"),
    ],
)
def test_a_bad_problem_is_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        SlideADMMLinear(4, C=1.0, **options)


def test_it_has_no_gradient_and_says_so():
    X, y = blobs(2)
    with pytest.raises(ValueError, match="no smoothing"):
        solve(X.requires_grad_(), y, smoothing=MU)
