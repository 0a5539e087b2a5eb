"""The parts of the audit, each against an independent calculation."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from torch_slide.audit import experts, regression
from torch_slide.audit.estimates import AccuracyCurve, Correction, Estimate, summary
from torch_slide.audit.evidence import Expert
from torch_slide.audit.posterior import Posterior
from torch_slide.selection.neighbours import nearest_neighbours, principal_coordinates


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize(("rows", "recall"), [(9, 1), (400, 1), (3001, 0.9)])
def test_neighbours_are_the_nearest_rows_of_other_groups(rows, recall):
    points, groups = torch.nn.functional.normalize(randn(rows, 5)), torch.arange(rows) // 3
    cosines, found = nearest_neighbours(points, 10, groups)
    every = (points @ points.T).masked_fill(groups[:, None] == groups, -math.inf)
    some = min(10, rows - 3)
    assert cosines[:, some:].isneginf().all()
    cosines, found = cosines[:, :some], found[:, :some]
    torch.testing.assert_close(cosines, every.gather(1, found), atol=1e-3, rtol=0)
    assert (cosines.diff() <= 0).all()
    assert (found.sort().values.diff() > 0).all()
    assert (cosines >= every.topk(some).values[:, -1:] - 1e-3).double().mean() >= recall


@pytest.mark.parametrize("form", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_wide_rows_keep_their_principal_coordinates(form):
    X = randn(200, 8) @ randn(8, 300, seed=1) + 0.01 * randn(200, 300, seed=2) + 3
    Z = principal_coordinates(form(X), torch.ones(200))
    expected = PCA(8).fit_transform(X.numpy()) / X.var(0, correction=0).sum().sqrt().item()
    np.testing.assert_allclose(Z @ Z.T, expected @ expected.T, atol=1e-3)


def test_the_discriminant_is_scikit_learns_on_the_other_folds():
    y = torch.arange(200) % 3
    X = randn(200, 5) + torch.eye(3, 5)[y]
    geometry = experts.Geometry(X, torch.ones(200), torch.arange(200), 0)
    Z, held = geometry.coordinates.numpy(), geometry.folds == 1
    found = experts.discriminant(geometry, Posterior.of_labels(y).at, y, 3)(held.nonzero()[:, 0])
    lda = LinearDiscriminantAnalysis("lsqr", experts.SHRINKAGE).fit(Z[~held], y[~held])
    expected = lda.decision_function(Z[held])
    factor = found.std().item() / expected.std(ddof=1)
    # The folds share one sphere, which differs a little from each one's own.
    np.testing.assert_allclose(found, factor * expected, atol=0.1)


def test_the_regression_reaches_the_posterior_mode():
    """The kernel is 0 but for rounding, so all of its scales pose one problem."""
    logits, offsets, truth = randn(2, 40, 3), randn(40, 3, seed=1), torch.arange(40) % 3
    rows, folds = torch.arange(40), torch.arange(40) % 4
    terms = [Expert(logits[0].__getitem__, 0.5, 0.3), Expert(logits[1].__getitem__, 0.0, 1.0)]
    picking = [Expert(offsets.__getitem__, 1.0, 0.0)]
    model = regression.regress(
        terms, lambda a, b: 1e-12 * (a[:, None] == b), rows, truth, folds, picking
    )

    def scores(theta):
        return np.tensordot([0.5, 0] + theta * [0.3, 1], logits, 1)

    def loss(theta, rows):
        logs = log_softmax(scores(theta) + offsets.numpy(), 1)
        return theta @ theta / 2 - logs[rows, truth[rows]].sum()

    every, without = (minimize(loss, np.zeros(2), rows[folds != fold].numpy()).x for fold in (4, 2))
    np.testing.assert_allclose(model.logits(rows), scores(every), atol=0.01)
    expected = log_softmax(scores(without) + offsets.numpy(), 1)
    np.testing.assert_allclose(model.held_out[folds == 2], expected[folds == 2], atol=0.01)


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
