"""The discriminant that a search takes for a few rows a class, and only when it is asked for."""

import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from torch.testing import assert_close

from tests.head.problems import accuracy, blobs
from torch_slide import SlideADMMLinear, SlideSVC, SlideSVCCV

ANCHOR = {"C": 1e-12, "multi_class": "joint", "smoothing": 0.5}  # so small a C leaves it as it is


def few(classes=4):
    return blobs(5 * classes, 40, classes, rate=0, spread=0.7)


def direction(weight):
    weight = weight - weight.mean(0)
    return weight / np.linalg.norm(weight)


def test_a_given_shrinkage_is_plain_discriminant_analysis_also_on_few_rows():
    X, y = few()[0].double().numpy(), few()[1].numpy()
    means = np.stack([X[y == k].mean(0) for k in range(4)])
    sphere = 0.3 * X.var(0).mean() / (X - means[y]).var(0).mean()
    theirs = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=sphere / (sphere + 0.7)).fit(X, y)
    ours = SlideSVC(shrinkage=0.3, **ANCHOR).fit(X, y)
    np.testing.assert_allclose(direction(ours.coef_), direction(theirs.coef_), atol=1e-6)


def test_the_robust_discriminant_is_that_of_rows_and_means_at_common_distances():
    X, y = few()[0].double().numpy(), few()[1].numpy()
    X = X + np.random.default_rng(0).normal(size=(len(X), 1))  # a direction that tells nothing
    X = X - X.mean(0)
    lengths = np.linalg.norm(X, axis=1, keepdims=True)
    rows = X / lengths * lengths.mean()
    means = np.stack([rows[y == k].mean(0) for k in range(4)])
    within = np.cov(rows - means[y], rowvar=False, bias=True)
    means -= means.mean(0)
    squares, trace = (within**2).sum(), within.trace()
    oracle = (squares + trace**2) / ((20 - 4 + 1) * (squares - trace**2 / 40))
    odds = 4 * oracle / (1 - oracle)
    assert 0 < odds < 10
    weight = means @ np.linalg.inv(within + odds * X.var(0).mean() * np.eye(40))
    distances = np.sqrt((weight * means).sum(1, keepdims=True))
    ours = SlideSVC(shrinkage="robust", **ANCHOR).fit(X, y).coef_
    np.testing.assert_allclose(direction(ours), direction(weight / distances**0.5), atol=1e-6)


@pytest.mark.parametrize("classes", [2, 4])
def test_the_choice_repeats_the_model_and_serves_more_rows(classes):
    X, y, X_test, y_test = few(classes)
    head = SlideADMMLinear(40, classes, warn=False).tune(X, y)
    again = SlideADMMLinear(40, classes, **head.tuning.params).fit(X, y)
    assert head.shrinkage == "robust"
    assert_close(torch.jit.script(again)(X), head(X))
    assert accuracy(again.fit(X_test, y_test), X_test, y_test) > 0.95
    search = SlideSVCCV().fit(X.numpy(), y.numpy())
    again = SlideSVC(**search.best_params_).fit(X.numpy(), y.numpy())
    np.testing.assert_allclose(again.coef_, search.coef_)


def test_sparse_rows_are_refused():
    X, y, _, _ = few()
    with pytest.raises(ValueError, match="give a number"):
        SlideADMMLinear(40, 4, shrinkage="robust", **ANCHOR).fit(X.to_sparse_csr(), y)
