import operator
import pickle

import numpy as np
import pytest
import torch
from sklearn.datasets import make_blobs, make_circles
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.preprocessing import scale
from sklearn.svm import SVC

from benchmarks.noisy.methods import METHODS, run
from benchmarks.noisy.sets import load
from torch_slide import KernelFeatures, SlideADMMLinear, SlideSVC, SlideSVCCV
from torch_slide.data import flip_labels, load_dataset


def table(rows=60, dtype=torch.float64):
    X = torch.randn(rows, 3, generator=torch.Generator().manual_seed(0), dtype=dtype)
    return X * torch.tensor([1, 100, 0.01]) + 5


@pytest.mark.parametrize("name", ["rbf", "laplacian"])
@pytest.mark.parametrize("gamma", [None, 2.0])
def test_with_every_row_a_landmark_the_products_are_the_kernel(name, gamma):
    X = table()
    lifted = KernelFeatures(3, 64, kernel=name, gamma=gamma, dtype=X.dtype).fit(X)(X)
    expected = pairwise_kernels(scale(X.numpy()), metric=name, gamma=gamma)
    np.testing.assert_allclose(lifted @ lifted.T, expected, atol=1e-7)


def test_with_a_huge_v_the_model_is_svc():
    X, y = make_circles(150, noise=0.25, factor=0.4, random_state=0)
    X, v = scale(X), 1e4
    ours = SlideSVC(2 * v, v, 0, kernel="rbf", gamma=0.7, tol=1e-8).fit(X, y)
    peer = SVC(C=2, gamma=0.7, tol=1e-8).fit(X, y)
    np.testing.assert_allclose(
        ours.decision_function(X / 2), peer.decision_function(X / 2), atol=2e-3
    )


@pytest.mark.parametrize("name", ["rbf", "laplacian"])
def test_the_gradient_matches_finite_differences(name):
    X = torch.randn(20, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    lift = KernelFeatures(3, 8, kernel=name, dtype=X.dtype).fit(X)
    assert torch.autograd.gradcheck(lift, (X[:4] + 0.01).requires_grad_())
    assert torch.autograd.grad(lift(X.requires_grad_()).sum(), X)[0].isfinite().all()


def test_the_state_dict_holds_everything():
    X = table(dtype=torch.float32)
    lift, fresh = KernelFeatures(3, 16, kernel="laplacian", gamma=0.3).fit(X), KernelFeatures(3, 16)
    fresh.load_state_dict(lift.state_dict())
    assert torch.equal(fresh(X), lift(X))


@pytest.mark.slow
def test_blocks_batches_sparse_rows_and_export_give_the_same():
    X = (table(dtype=torch.float32) - 5).relu()
    lift = KernelFeatures(3, 16).fit(X)
    expected = lift(X)
    torch.testing.assert_close(torch.export.export(lift, (X,)).module()(X), expected)
    close = {"atol": 1e-4, "rtol": 0}
    many = X.repeat(3000, 1, 1)  # more than one block
    torch.testing.assert_close(lift(many), expected.expand(3000, -1, -1), **close)
    torch.testing.assert_close(lift(many.flatten(0, 1).to_sparse_csr())[-60:], expected, **close)
    rows = X.to_sparse_csr()
    torch.testing.assert_close(KernelFeatures(3, 16).fit(rows)(rows), expected, **close)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rbf", "laplacian"])
def test_it_compiles_as_one_graph_with_its_gradient(name):
    X = table(dtype=torch.float32).requires_grad_()
    lift = KernelFeatures(3, 16, kernel=name).fit(X)
    found, expected = torch.compile(lift, fullgraph=True, backend="aot_eager")(X), lift(X)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(z.sum(), X) for z in (found, expected)))


@pytest.mark.slow
def test_a_graph_multiplies_in_float64_where_float32_would_mean_tf32():
    X, dtypes = table(dtype=torch.float32), []

    def backend(graph, inputs):
        products = [
            node for node in graph.graph.nodes if node.target in (torch.addmm, operator.matmul)
        ]
        dtypes.append({node.meta["example_value"].dtype for node in products})
        return graph

    lift = KernelFeatures(3, 16).fit(X)
    compiled = torch.compile(lift, fullgraph=True, backend=backend)
    expected = compiled(X)
    torch.set_float32_matmul_precision("high")
    try:
        torch.testing.assert_close(compiled(X), expected, atol=1e-4, rtol=0)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert dtypes == [{torch.float32}, {torch.float64}]


def test_the_seed_alone_chooses_the_landmarks():
    X, state = table(), torch.get_rng_state()
    first, same, other = (KernelFeatures(3, 8, seed=seed).fit(X).landmarks for seed in (0, 0, 1))
    assert torch.equal(first, same)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("distinct", [1, 3])
def test_few_or_repeated_rows_keep_the_width(distinct):
    X = table(distinct).repeat(distinct**2, 1)
    lifted = KernelFeatures(3, 16).fit(X)(X)
    assert lifted.shape == (len(X), 16)
    assert lifted.any(0).sum() == distinct
    torch.testing.assert_close(lifted.norm(dim=1), torch.ones(len(X)).double(), atol=1e-4, rtol=0)


def test_a_constant_column_counts_for_nothing():
    X = table()
    wider = torch.cat([X, torch.full((60, 1), 0.1)], 1)
    lifted = KernelFeatures(4, 64).fit(wider)(wider + torch.tensor([0, 0, 0, 9]))
    expected = KernelFeatures(3, 64).fit(X)(X)
    torch.testing.assert_close(lifted @ lifted.T, expected @ expected.T)


def test_bad_input_names_its_cause():
    lift = KernelFeatures(3, 4)
    for X, message in [
        (torch.full((5, 3), torch.nan), "NaN"),
        (torch.ones(5, 2), "3 columns"),
        (torch.ones(0, 3), "with a row"),
    ]:
        with pytest.raises(ValueError, match=message):
            lift.fit(X)
    with pytest.raises(RuntimeError, match="not fitted"):
        lift(torch.ones(5, 3))
    for options in {"kernel": "poly"}, {"gamma": 0}, {"out_features": 0}:
        with pytest.raises(ValueError, match=next(iter(options))):
            KernelFeatures(3, **options)


@pytest.mark.slow
def test_auto_takes_a_kernel_for_rings_and_a_plane_for_blobs():
    X, truth = make_circles(300, noise=0.08, factor=0.4, random_state=0)
    y = flip_labels(truth, 0.15, 0)
    search = pickle.loads(pickle.dumps(SlideSVCCV(kernel="auto").fit(X, y)))
    assert search.score(X, truth) > 0.98
    refit = SlideSVC(**search.best_params_).fit(X, y)
    np.testing.assert_allclose(refit.decision_function(X), search.decision_function(X), atol=1e-6)
    X, truth = make_blobs(300, centers=[[-2, 0], [2, 0]], random_state=0)
    assert SlideSVCCV(kernel="auto").fit(X, flip_labels(truth, 0.15, 0)).kernel_features_ is None


@pytest.mark.slow
@pytest.mark.usefixtures("data_dir")
def test_splice_gains_from_a_kernel():
    data = load_dataset("splice")
    X, X_test = (torch.tensor(rows).float() for rows in (data.X_train, data.X_test))
    lift = KernelFeatures(60).fit(X)
    head = SlideADMMLinear(1024).tune(lift(X), torch.tensor(data.y_train))
    assert ((head(lift(X_test))[:, 0] > 0).numpy() == (data.y_test > 0)).mean() >= 0.895


@pytest.mark.slow
@pytest.mark.usefixtures("data_dir")
def test_a_rare_class_with_flipped_labels_gains_from_a_kernel():
    """On ijcnn1 the first steps away from the discriminant lose, and only later ones gain."""
    data = load("ijcnn1+15")
    data = data._replace(X_test=data.X_test[:10_000], y_test=data.y_test[:10_000])
    assert run(METHODS["kernel-tune"], data).accuracy > 97.5


def test_bool_columns_and_vmap():
    X = table(dtype=torch.float32) > 5
    lift = KernelFeatures(3, 8).fit(X)
    assert torch.equal(lift(X), KernelFeatures(3, 8).fit(X.float())(X.float()))
    torch.testing.assert_close(torch.vmap(lift)(X.float()), lift(X))
