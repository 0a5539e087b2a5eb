import copy
import pickle

import pytest
import torch
from sklearn.datasets import load_iris
from torch import nn
from torch.autograd import gradcheck
from torch.testing import assert_close

from torch_slide import SlideADMMLinear, solve
from torch_slide.solver import SlideWarning


def task(m=45, n=4, classes=3, seed=0, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(m) % classes
    centres = torch.randn(classes, n, generator=generator, dtype=dtype)
    return centres[labels] + 0.6 * torch.randn(m, n, generator=generator, dtype=dtype), labels


def test_fit_stores_the_solution_of_each_class():
    X, labels = task()
    head = SlideADMMLinear(4, 3, C=2.0, v=0.8, dtype=X.dtype)
    assert head.fit(X, labels) is head
    for k in range(3):
        single = solve(X, labels == k, 2.0, 0.8)
        assert_close(head(X)[:, k], X @ single.weight + single.bias)
        assert torch.equal(head.support_mask[k], single.support_mask)
        assert torch.equal(head.outlier_mask[k], single.outlier_mask)


def test_sparse_features_and_a_column_of_labels():
    X, labels = task(classes=2)
    head = SlideADMMLinear(4, C=1.0, tol=1e-10, dtype=X.dtype)
    dense = head.fit(X, labels).weight.clone()
    assert_close(head.fit(X.to_sparse(), labels[:, None]).weight, dense)


def test_class_weights_are_sample_weights():
    X, labels = task()
    y = labels == 0  # 30 negatives, 15 positives
    expected = solve(X, y, sample_weight=torch.where(y, 1.5, 0.75)).weight
    for class_weight in "balanced", [0.75, 1.5]:
        head = SlideADMMLinear(4, C=1.0, class_weight=class_weight, dtype=X.dtype).fit(X, y)
        assert_close(head.weight[0], expected)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda X, y: (X * torch.nan, y), "NaN"),
        (lambda X, y: (X, y * 0), "one class"),
        (lambda X, y: (X[:0], y[:0]), "no rows"),
        (lambda X, y: (X[:, :3], y), "in_features"),
        (lambda X, y: (X, y[1:]), "each of the 45 rows"),
        (lambda X, y: (X, y + 1), "from 0 to 2"),
        (lambda X, y: (X, y, -torch.ones(45)), "not negative"),
        (lambda X, y: (X.to("meta"), y), "meta"),
    ],
)
def test_bad_input_leaves_a_fitted_head_as_it_was(spoil, cause):
    X, labels = task()
    head = SlideADMMLinear(4, 3, dtype=X.dtype).fit(X, labels)
    before, solution = head(X), head.solution
    with pytest.raises(ValueError, match=cause):
        head.fit(*spoil(X, labels))
    assert torch.equal(head(X), before)
    assert head.solution is solution


def test_masks_before_a_fit_say_what_to_do():
    with pytest.raises(RuntimeError, match=r"head\.fit"):
        _ = SlideADMMLinear(2).outlier_mask


def test_a_missing_class_is_never_predicted():
    X, labels = task()
    head = SlideADMMLinear(4, 4, C=1.0, dtype=X.dtype)
    with pytest.warns(SlideWarning, match=r"classes \[3\]"):
        head.fit(X, labels)
    assert (head(X)[:, 3] == -1e4).all()
    assert_close(head(X, X, labels), head(X))
    assert head(X[:1], X, labels * 0).tolist() == [[1, -1e4, -1e4, -1e4]]


@pytest.mark.parametrize("classes", [2, 3])
def test_ragged_tasks_equal_their_fits_and_store_nothing(classes):
    X, labels = (
        torch.stack(p) for p in zip(*(task(classes=classes, seed=s) for s in (0, 1)), strict=True)
    )
    head = SlideADMMLinear(4, 1 if classes == 2 else 3, C=1.0, dtype=X.dtype)
    before = head.weight.clone()
    scores = head(X[:, :7], X, labels, torch.arange(45) < torch.tensor([[45], [20]]))
    assert torch.equal(head.weight, before)
    assert head.solution is None
    for k, m in enumerate([45, 20]):
        assert_close(scores[k], head.fit(X[k, :m], labels[k, :m])(X[k, :7]))


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(("m", "n"), [(24, 3), (6, 9)], ids=["features", "woodbury"])
def test_gradcheck(classes, m, n):
    X, labels = task(m, n, classes)
    head = SlideADMMLinear(n, 1 if classes == 2 else 3, class_weight="balanced", dtype=X.dtype)

    def scores(query, support, weights, C):
        head.C = C
        return head(query, support, labels, weights)

    inputs = X[:3] + 0.1, X, torch.linspace(0.5, 1.5, m, dtype=X.dtype), X.new_tensor(0.8)
    assert gradcheck(scores, [t.requires_grad_() for t in inputs], atol=1e-4, fast_mode=True)


def test_a_learnable_c_is_a_parameter():
    X, labels = task()
    head = SlideADMMLinear(4, 3, C=nn.Parameter(torch.tensor(0.5)))
    nn.functional.cross_entropy(head(X, X, labels), labels).backward()
    assert dict(head.named_parameters())["C"].grad != 0


@pytest.mark.parametrize("outputs", [1, 3])
def test_a_tensor_c_has_one_value_for_each_output(outputs):
    X, labels = task(classes=max(2, outputs))
    head = SlideADMMLinear(4, outputs, C=torch.full((outputs,), 2.0), dtype=X.dtype)
    plain = SlideADMMLinear(4, outputs, C=2.0, dtype=X.dtype).fit(X, labels)
    assert_close(head(X, X, labels), plain(X))
    assert torch.equal(head.fit(X, labels).outlier_mask, plain.outlier_mask)
    with pytest.raises(ValueError, match=r"C must be one number.*out_features"):
        SlideADMMLinear(4, outputs, C=torch.ones(2))
    with pytest.raises(ValueError, match=r"v must be one number.*out_features"):
        SlideADMMLinear(4, outputs, v=torch.ones(2, outputs)).fit(X, labels)
    with pytest.raises(TypeError, match="C must be a number or a tensor"):
        SlideADMMLinear(4, outputs, C=[1.0] * outputs)


def under_autocast(loss, X):
    with torch.autocast("cpu", torch.bfloat16):
        value = loss(X.requires_grad_())
    return torch.autograd.grad(value, X)[0]


def compiled(loss, X):
    value = torch.compile(loss, fullgraph=True, backend="aot_eager")(X.requires_grad_())
    return torch.autograd.grad(value, X)[0]


@pytest.mark.parametrize(
    "gradient",
    [
        lambda loss, X: torch.func.grad(loss)(X),
        lambda loss, X: torch.func.vmap(torch.func.grad(loss))(torch.stack([X * 2, X]))[1],
        under_autocast,
        pytest.param(compiled, marks=pytest.mark.slow),
    ],
    ids=["grad", "vmap", "autocast", "compile"],
)
def test_transforms_give_the_gradient_of_autograd(gradient):
    X, labels = task(dtype=torch.float32)
    head = SlideADMMLinear(4, 3)

    def loss(support):
        return head(support, support, labels).square().mean()

    support = X.clone().requires_grad_()
    expected = torch.autograd.grad(loss(support), support)[0]
    assert_close(gradient(loss, X), expected, atol=1e-4, rtol=1e-3)


def test_a_head_fitted_in_inference_mode_trains_on():
    X, labels = task(dtype=torch.float32)
    head = SlideADMMLinear(4, 3, C=1.0)
    with torch.inference_mode():
        assert_close(head.fit(X, labels)(X), head(X, X, labels))
    head(X).sum().backward()
    assert head.weight.grad.any()


def test_a_fitted_head_copies_exports_and_loads_into_linear():
    X, labels = task(dtype=torch.float32)
    head, linear = SlideADMMLinear(4, 3).fit(X, labels), nn.Linear(4, 3)
    linear.load_state_dict(head.state_dict())
    copies = copy.deepcopy(head), pickle.loads(pickle.dumps(head))
    for other in linear, torch.export.export(head, (X,)).module(), *copies:
        assert torch.equal(other(X), head(X))
    assert all(torch.equal(other.outlier_mask, head.outlier_mask) for other in copies)


@pytest.mark.filterwarnings("ignore::torch_slide.solver.SlideWarning")
def test_a_class_that_its_own_plane_gave_up_still_wins_between_the_others():
    X, y = map(torch.tensor, load_iris(return_X_y=True))
    head = SlideADMMLinear(4, 3, C=0.5, dtype=X.dtype).fit(X, y)
    assert head.weight[1].abs().max() < 1e-6
    assert head.bias[1].item() == pytest.approx(-0.9, abs=1e-4)
    assert (head(X).argmax(1) == y).float().mean() > 0.84
