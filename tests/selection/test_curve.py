"""A table's curve: its features, and the choice between it and a plane."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics.pairwise import rbf_kernel

from torch_slide import fit_model, load_model
from torch_slide.data import flip_labels
from torch_slide.selection.curve import CurveFeatures
from torch_slide.selection.task import Task


def curve_of(X, y, weights=None):
    weights = None if weights is None else torch.tensor(weights)
    return CurveFeatures.fit(Task.of_classes(torch.tensor(X), torch.tensor(y), weights, None, True))


def ring(rows, noise_columns=0, seed=0):
    X = np.random.default_rng(seed).normal(size=(rows, 2 + noise_columns))
    return X, (np.hypot(X[:, 0], X[:, 1]) > 1.2).astype(int)


def test_the_ramps_add_up_to_the_columns_within_their_training_range():
    X, y = ring(200, 2)
    X[:, 2], X[:, 3] = np.exp(3 * X[:, 2]) * (X[:, 0] > 1), 1.7e9 + (X[:, 3] > 0)
    curve = curve_of(X, y).curve
    rises = (curve.ramps(torch.tensor(2 * X)) * curve.widths).numpy()
    sums = np.column_stack([rises[:, curve.columns == j].sum(1) for j in range(4)])
    np.testing.assert_allclose(sums + X.min(0), (2 * X).clip(X.min(0), X.max(0)), atol=1e-9)


def test_planes_of_the_features_give_the_same_scores_on_the_stored_basis():
    X, y = ring(400)
    features = curve_of(X, y)
    ramps, _ = features.curve.basis(torch.tensor(X), torch)
    bumps = rbf_kernel(ramps @ features.curve.projection, features.curve.landmarks, gamma=1)
    weight = torch.randn(3, features.out_features, dtype=torch.float64)
    expected = np.c_[ramps, bumps] @ features.on_basis(weight).numpy().T
    np.testing.assert_allclose(features(torch.tensor(X)) @ weight.T, expected, atol=1e-8)


def test_columns_that_tell_nothing_get_little_weight():
    X, y = ring(1000, 8)
    curve = curve_of(X, flip_labels(y, 0.2, 0)).curve
    spreads = (curve.ramps(torch.tensor(X)) @ curve.projection).std(0)
    assert spreads[:2].min() > 3 * spreads[2:].max()


def test_labels_that_are_noise_leave_no_trace_in_the_features():
    X, _ = ring(400, 8)
    first, second = (curve_of(X, np.random.default_rng(s).integers(2, size=400)) for s in (1, 2))
    np.testing.assert_allclose(first.curve.projection, second.curve.projection)


def test_rows_of_no_weight_and_the_columns_units_change_nothing():
    X, y = ring(300, 1)
    padded = np.r_[X * [1e-6, 1, 1e6] + [0, 1e6, 0], np.full((50, 3), 1e12)]
    other = curve_of(padded, np.r_[y, y[:50]], 1.0 * (np.arange(350) < 300))
    plain, scaled = curve_of(X, y)(torch.tensor(X)), other(torch.tensor(padded[:300]))
    np.testing.assert_allclose(scaled @ scaled.T, plain @ plain.T, atol=0.02, rtol=0)


@pytest.mark.parametrize("X", [ring(40)[0], np.ones((100, 2))], ids=["few rows", "equal rows"])
def test_some_tables_have_no_curve(X):
    assert curve_of(X, np.arange(len(X)) % 2) is None


@pytest.mark.slow
@pytest.mark.parametrize("targets", ["two classes", "three classes", "tags"])
def test_a_curved_table_gets_a_curve_that_survives_its_file_and_torch(tmp_path, targets):
    X, inside = ring(1500, 2)
    tags = np.c_[inside, X[:, 2] > 0]
    y = {"two classes": inside, "three classes": inside * (1 + tags[:, 1]), "tags": tags}[targets]
    table = pd.DataFrame(X * [1, 1e4, 1, 1], columns=list("abcd"))
    given = y[:900] if y.ndim == 2 else flip_labels(y[:900], 0.15, 0)
    model = fit_model(table[:900], labels=given)
    assert "a curve" in str(model.report)
    assert (model.predict(table[900:]) == y[900:]).mean() > 0.88
    model.save(tmp_path / "model.json")
    expected = model.predict_proba(table)
    np.testing.assert_array_equal(
        load_model(tmp_path / "model.json").predict_proba(table), expected
    )
    logits = model.to_torch()(torch.tensor(table.to_numpy())).detach()
    np.testing.assert_allclose(
        logits.sigmoid() if y.ndim == 2 else logits.softmax(1), expected, atol=1e-9
    )


@pytest.mark.slow
def test_a_plane_is_kept_where_it_serves():
    X = np.random.default_rng(0).normal(size=(600, 8))
    model = fit_model(X, labels=flip_labels(X.sum(1) > 0, 0.1, 0))
    assert model.parameters["kernel"] == "linear"
    assert "a plane" in str(model.report)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "kind"),
    [(np.ndarray.tolist, "numeric"), (lambda X: [f"a b c d {x:.1f}" for x, _ in X], "text")],
)
def test_embeddings_and_words_stay_linear(column, kind):
    X, y = ring(200)
    table = pd.DataFrame({"cell": column(X), "x": X[:, 0] + X[:, 1]})
    model = fit_model(table, labels=y, **{kind: "cell"})  # or it is dropped, as no plane can use it
    assert model.parameters["kernel"] == "linear"
    assert "curve" not in str(model.report)
