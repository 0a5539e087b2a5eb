"""Problems, and references that share no code with the solver."""

import functools

import numpy as np
import pytest
import torch

from torch_slide.data import Scaler, load_dataset


def _blobs(m=200, n=5, flips=0.1, seed=0, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(m, n, generator=generator, dtype=torch.float64) / 2
    plane = torch.randn(n, generator=generator, dtype=torch.float64)
    scores = X @ plane
    y = torch.where(scores > scores.median(), 1, -1)
    wrong = torch.rand(m, generator=generator) < flips
    return X.to(dtype), torch.where(wrong, -y, y)


def _objective(X, y, weight, bias, C=1.0, v=1.0, eps=None, sample_weight=1.0):
    eps = min(v, 1) / 10 if eps is None else eps
    t = 1 - y * (X.double() @ weight.double() + bias.double())
    losses = ((t - eps) / (v - eps)).clamp(0, 1)
    return float(weight.double().square().sum() / 2 + C * (sample_weight * losses).sum())


def _duality_gap(X, y, solution, C=1.0, v=1.0):
    """The relative gap of the hinge problem on the rows with t <= v, from three fields alone."""
    eps = min(v, 1) / 10
    kappa = C / (v - eps)
    X, y = X.double(), y.double()
    w, b, alpha = solution.weight.double(), solution.bias.double(), -solution.multipliers.double()
    t = 1 - y * (X @ w + b)
    assert alpha.min() >= 0
    assert alpha.max() <= kappa * (1 + 1e-6)
    assert abs(alpha @ y) <= 1e-5 * alpha.sum()
    alpha = alpha * (t <= v)
    primal = w @ w / 2 + kappa * (t - eps)[t <= v].clamp(min=0).sum()
    dual = (1 - eps) * alpha.sum() - (X.t() @ (alpha * y)).square().sum() / 2
    return float(abs(primal - dual) / primal)


@functools.cache
def _scaled(name):
    data = load_dataset(name)
    X, y, X_test, y_test = data.X_train, data.y_train, data.X_test, data.y_test
    if X_test is None:
        train, test = np.split(np.random.default_rng(0).permutation(len(y)), [len(y) * 4 // 5])
        X, y, X_test, y_test = X[train], y[train], X[test], y[test]
    scaler = Scaler.fit(X)
    return tuple(map(torch.tensor, (scaler.transform(X), y, scaler.transform(X_test), y_test)))


@pytest.fixture
def blobs():
    return _blobs


@pytest.fixture
def objective():
    return _objective


@pytest.fixture
def duality_gap():
    return _duality_gap


@pytest.fixture
def real_set(data_dir):
    """X, y, X_test, y_test by name. A set with no test split gives up a fifth of its rows."""
    return _scaled
