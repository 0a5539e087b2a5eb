"""`model.evaluate`, against scikit-learn's metrics and SciPy's tests."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest
from sklearn.metrics import confusion_matrix, precision_recall_fscore_support

from torch_slide import fit_model
from torch_slide._core.messages import DataError, DataWarning
from torch_slide.model.evaluation import Comparison

NAMES = np.array(["ant", "bee", "cat"])


@pytest.fixture(scope="module")
def frames(clouds):
    parts = clouds(300, 0, spread=2), clouds(500, 1, spread=2)
    return [pd.DataFrame(X).add_prefix("x").assign(kind=NAMES[y]) for X, y in parts]


@pytest.fixture(scope="module")
def model(frames):
    return fit_model(frames[0], label="kind")


def test_the_scores_are_scikit_learns(model, frames):
    test = frames[1]
    scores, predicted = model.evaluate(test), model.predict(test)
    expected = np.transpose(precision_recall_fscore_support(test.kind, predicted))
    np.testing.assert_allclose(scores.classes[["precision", "recall", "f1", "rows"]], expected)
    assert scores.classes.index.tolist() == NAMES.tolist()
    counts = pd.DataFrame(confusion_matrix(test.kind, predicted), NAMES, NAMES)
    assert [counts.loc[a, b] for a, b, _ in scores.confusions.to_numpy()] == sorted(
        counts.to_numpy()[~np.eye(3, dtype=bool)], reverse=True
    )
    hits = int((predicted == test.kind).sum())
    interval = binomtest(hits, 500).proportion_ci(method="wilson")
    assert list(vars(scores.accuracy).values()) == pytest.approx([hits / 500, *interval])
    assert "wrong labels count against it" in str(scores)


def test_the_labels_may_be_anywhere(model, frames):
    test = frames[1]
    bare, renamed = test.drop(columns="kind"), test.rename(columns={"kind": "truth"})
    expected = model.evaluate(test).accuracy
    assert model.evaluate(bare, labels=test.kind).accuracy == expected
    assert model.evaluate(renamed.iloc[:, ::-1], label="truth").accuracy == expected
    with pytest.raises(DataError, match=r"has no labels.*'kind'.*label=.*labels="):
        model.evaluate(bare)


def test_a_label_that_the_model_does_not_know_is_a_mistake(model, frames):
    test = frames[1].replace("cat", "dog")
    with pytest.warns(DataWarning, match="'dog'"):
        scores = model.evaluate(test)
    assert scores.accuracy.estimate == pytest.approx((model.predict(test) == test.kind).mean())
    assert scores.confusions.iloc[0].tolist()[:2] == ["(unknown label)", "cat"]
    assert np.isnan(scores.classes.recall["cat"])


def test_tags_are_scored_one_by_one():
    X = np.random.default_rng(0).normal(size=(400, 3))
    y = (X[:, :2] + 0.5 * X[::-1, :2] > 0).astype(int)
    model = fit_model(X[:200], labels=y[:200], kernel="linear")
    scores, predicted = model.evaluate(X[200:], labels=y[200:]), model.predict(X[200:])
    expected = np.transpose(precision_recall_fscore_support(y[200:], predicted))
    np.testing.assert_allclose(scores.classes, expected)
    missed = scores.confusions.dropna(subset="given").set_index("given").rows.sort_index()
    assert missed.tolist() == (y[200:] > predicted).sum(0).tolist()
    assert " missed: " in str(scores)


def test_two_models_are_compared_on_the_rows_where_they_differ(model, frames):
    test, poor = frames[1], fit_model(frames[0], label="kind", drop=["x0", "x1"])
    first, second = (each.predict(test) == test.kind for each in (model, poor))
    found = model.evaluate(test, against=poor).comparison
    assert (found.wins, found.losses) == ((first & ~second).sum(), (second & ~first).sum())
    assert found.p_value == pytest.approx(binomtest(found.wins, found.wins + found.losses).pvalue)
    assert (found.better, poor.evaluate(test, against=model).comparison.better) == (1, -1)
    model.save("model.json")
    assert "neither model is better" in str(model.evaluate(test, against="model.json"))


def test_rows_that_belong_together_count_as_one_in_the_interval(frames):
    items = frames[0][:100].assign(item=range(100))
    model = fit_model(items.loc[items.index.repeat(4)], label="kind", group="item", kernel="linear")
    found = model.report.held_out.accuracy
    interval = binomtest(round(100 * found.estimate), 100).proportion_ci(method="wilson")
    assert (found.low, found.high) == pytest.approx(interval, abs=0.006)


def test_equal_models_are_seldom_told_apart_and_the_interval_holds():
    right = np.random.default_rng(0).random((400, 2, 200)) < 0.8
    found = [Comparison.of(*pair) for pair in right]
    assert 0.01 < np.mean([each.better != 0 for each in found]) < 0.06
    assert 0.92 < np.mean([each.difference.low < 0 < each.difference.high for each in found]) < 0.98


@pytest.mark.slow
def test_checks_give_the_score_on_true_labels(model, frames):
    true = frames[1]
    noisy = true.assign(kind=np.where(true.index % 4, true.kind, np.roll(true.kind, 1)))
    wanted, scores = model.evaluate(true), model.evaluate(noisy, checked=true.kind[:200].to_dict())
    found = scores.assessment
    assert (
        scores.accuracy.estimate
        < found.accuracy.low
        < wanted.accuracy.estimate
        < found.accuracy.high
    )
    assert found.noise_rate.low < (noisy.kind != true.kind).mean() < found.noise_rate.high
    np.testing.assert_allclose(scores.classes.true_recall, wanted.classes.recall, atol=0.08)
    assert "'bee' on true labels: precision" in str(scores)
