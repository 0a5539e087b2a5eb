"""The parts of torch_slide.checks, each against an independent calculation."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from torch_slide.audit import experts, regression
from torch_slide.audit.beliefs import Beliefs
from torch_slide.audit.estimates import AccuracyCurve, Correction, Estimate, summary
from torch_slide.audit.geometry import Geometry


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("rows", [50, 2001])  # many rows are compared in bundles
def test_neighbours_are_the_nearest_rows_of_other_groups(rows):
    groups = torch.arange(rows) // 3
    geometry = Geometry.of(randn(rows, 5), torch.ones(rows), groups, 0)
    points = np.column_stack([geometry.coordinates, np.full(rows, 0.5)])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    cosines = np.where(groups[:, None] == groups, -9, points @ points.T)
    found = np.take_along_axis(cosines, geometry.neighbours.long().numpy(), 1)
    np.testing.assert_allclose(found, -np.sort(-cosines)[:, :30], atol=1e-5)
    assert (geometry.folds[:48].view(-1, 3).diff() == 0).all()


@pytest.mark.parametrize("form", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_wide_rows_keep_their_principal_coordinates(form):
    X = randn(200, 8) @ randn(8, 300, seed=1) + 0.01 * randn(200, 300, seed=2) + 3
    Z = Geometry.of(form(X), torch.ones(200), None, 0).coordinates
    expected = PCA(8).fit_transform(X.numpy()) / X.var(0, correction=0).sum().sqrt().item()
    np.testing.assert_allclose(Z @ Z.T, expected @ expected.T, atol=1e-3)


def test_the_discriminant_is_scikit_learns_on_the_other_folds():
    y = torch.arange(200) % 3
    geometry = Geometry.of(randn(200, 5) + torch.eye(3, 5)[y], torch.ones(200), None, 0)
    Z, held = geometry.coordinates.numpy(), geometry.folds == 1
    found = experts.discriminant(geometry, [Beliefs.of_labels(y)], 3, y)(held.nonzero()[:, 0])
    lda = LinearDiscriminantAnalysis("lsqr", experts._SHRINKAGE).fit(Z[~held], y[~held])
    expected = lda.decision_function(Z[held])
    factor = found.std().item() / expected.std(ddof=1)
    np.testing.assert_allclose(found, factor * expected, atol=1e-3)


def test_the_regression_reaches_the_posterior_mode(monkeypatch):
    monkeypatch.setattr(regression, "_SCALES", (1.0,))
    logits, features, truth = randn(2, 40, 3), randn(40, 4, seed=1) / 2, torch.arange(40) % 3
    prior, kernel = torch.tensor([[0.5, 0.3], [0.0, 1.0]]), features @ features.T
    possible = torch.ones(40, 3, dtype=torch.bool)
    model = regression.regress(logits, prior, kernel, truth, possible, torch.arange(40) % 4, 1.0)

    def scores(theta):
        a = prior[:, 0].numpy() + prior[:, 1].numpy() * theta[:2]
        return np.tensordot(a, logits, 1) + features.numpy() @ theta[2:].reshape(4, 3)

    def loss(theta, rows):
        return theta @ theta / 2 - log_softmax(scores(theta), 1)[rows, truth[rows]].sum()

    for number in 2, 4:  # a fold's model, and that of all checks
        best = minimize(loss, np.zeros(14), np.flatnonzero(np.arange(40) % 4 != number)).x
        found = model.logits(logits, kernel, number).log_softmax(1)
        np.testing.assert_allclose(found, log_softmax(scores(best), 1), atol=0.01)


def test_intervals_hold_though_the_model_is_off_and_doubtful_rows_are_checked_more():
    rng, held, naive = np.random.default_rng(0), [], []
    for _ in range(60):
        odds = torch.tensor(rng.normal(1.5, 2, 2000))
        chance = (rng.uniform(0.7, 1.3) * odds + rng.normal(0, 0.7)).sigmoid()
        right, stated = torch.tensor(rng.random(2000)) < chance, odds.sigmoid().float()
        known = torch.tensor(rng.random(2000)) < 0.02 + 0.6 * stated * (1 - stated)
        correction = Correction.of(stated[known], right[known])
        found = summary(correction.shares(right.where(known, stated), known, torch.ones(2000)))
        assert found.high - found.low < 0.16
        held.append(found.low <= right.float().mean() <= found.high)
        naive.append(found.low <= right[known].float().mean() <= found.high)
    assert np.mean(held) >= 0.85
    assert np.mean(naive) < 0.5


def test_the_threshold_is_the_lowest_confidence_that_is_accurate_enough():
    confidence = torch.tensor([0.5, 0.75, 0.75, 0.875, 1.0, 0.625])
    curve = AccuracyCurve.of(confidence, torch.tensor([0, 1, 0, 1, 1, 1]))
    assert curve.confidence == (0.5, 0.625, 0.75, 0.875, 1.0)
    assert curve.accuracy == pytest.approx([4 / 6, 4 / 5, 3 / 4, 1, 1])
    assert [curve.threshold(wanted) for wanted in (0.6, 0.8, 0.9)] == [0, 0.625, 0.875]
    assert AccuracyCurve.of(confidence, torch.full((6,), 0.5)).threshold(0.9) == math.inf
    with pytest.raises(ValueError, match=r"such as 0\.95"):
        curve.threshold(95)


def test_an_estimate_prints_in_percent():
    assert str(Estimate(0.271, 0.22, 0.314)) == "27% (22% to 31%)"
    assert str(Estimate(0.004, 0.0, 0.012)) == "0.4% (0.0% to 1.2%)"
