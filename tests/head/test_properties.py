"""On random problems, `tune` is never far behind logistic regression without a warning."""

import warnings
from typing import NamedTuple

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold

from torch_slide import SlideADMMLinear
from torch_slide.solver import SlideWarning

pytestmark = pytest.mark.slow

SEEDS = range(40)
FAR = 5.0  # points of accuracy on true labels
TEST_ROWS = 3000


class Problem(NamedTuple):
    classes: int
    rows: int  # distinct ones
    width: int
    noise: float  # the share of labels drawn at random from all classes
    copies: int  # of each row, with its label
    jitter: float  # how far the copies lie apart, in units of a class's spread
    rarest: float  # the last class's size as a share of the first's


class Outcome(NamedTuple):
    seed: int
    problem: Problem
    lead: float  # of `tune`, in points
    warned: bool


def draw(rng):
    classes = rng.choice([2, 2, 3, 5, 10, 20])
    rows = max(150, classes * rng.choice([15, 40, 100]))
    width = rng.choice([5, 20, 100] if classes <= 5 else [20, 100])
    copies = rng.choice([1, 1, 4]) if rows <= 500 else 1
    choices = [0, 0.2, 0.4, 0.6], [0, 0.01], [1, 1, 0.2]
    noise, jitter, rarest = (float(rng.choice(values)) for values in choices)
    return Problem(*map(int, (classes, rows, width)), noise, int(copies), jitter, rarest)


def sample(problem, rng):
    """Gaussian classes with one covariance, of a random spectrum and scale. Test rows come last."""
    shares = problem.rarest ** np.linspace(0, 1, problem.classes)
    truth = rng.choice(problem.classes, problem.rows + TEST_ROWS, p=shares / shares.sum())
    centres = rng.normal(size=(problem.classes, problem.width))
    centres *= rng.choice([2, 3.5]) / np.sqrt(problem.width)
    spread = np.arange(1.0, problem.width + 1) ** -rng.choice([0, 0.5])
    mixing = spread[:, None] * np.linalg.qr(rng.normal(size=(problem.width,) * 2))[0]
    guesses = rng.integers(problem.classes, size=len(truth))
    labels = np.where(rng.random(len(truth)) < problem.noise, guesses, truth)
    points = centres[truth] + rng.normal(size=(len(truth), problem.width))
    return points, mixing * 10 ** rng.uniform(-2, 2), labels, truth


def logistic_regression(X, y, X_test):
    """It is given each row once, so copies cannot mislead its folds."""
    centre, scale = X.mean(0), X.std(0).mean()
    folds = StratifiedKFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(LogisticRegression(max_iter=300), {"C": np.logspace(-3, 1, 5)}, cv=folds)
    return search.fit((X - centre) / scale, y).predict((X_test - centre) / scale)


def outcome(seed):
    rng = np.random.default_rng(seed)
    problem = draw(rng)
    points, mixing, labels, truth = sample(problem, rng)
    train, test = slice(problem.rows), slice(problem.rows, None)
    theirs = logistic_regression(points[train] @ mixing, labels[train], points[test] @ mixing)

    index = rng.permutation(np.arange(problem.rows).repeat(problem.copies))
    rows = points[index] + problem.jitter * rng.normal(size=points[index].shape)
    X, X_test = (torch.tensor(part @ mixing).float() for part in (rows, points[test]))
    head = SlideADMMLinear(problem.width, problem.classes if problem.classes > 2 else 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scores = head.tune(X, torch.tensor(labels[index]))(X_test)
    ours = (scores.argmax(1) if problem.classes > 2 else scores[:, 0] > 0).numpy()
    lead = 100 * ((ours == truth[test]).mean() - (theirs == truth[test]).mean())
    warned = any(issubclass(each.category, SlideWarning) for each in caught)
    return Outcome(seed, problem, float(lead), warned)


def test_tune_is_never_far_behind_in_silence():
    outcomes = [outcome(seed) for seed in SEEDS]
    assert [each for each in outcomes if each.lead < -FAR and not each.warned] == []
    assert np.mean([each.lead for each in outcomes]) >= 0
    assert np.mean([each.warned for each in outcomes]) <= 0.15  # or warning always would do
