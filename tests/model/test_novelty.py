"""`model.novelty`, and the rows that `predict` leaves undecided."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score
from sklearn.metrics.pairwise import cosine_similarity

from torch_slide import fit_model, load_model
from torch_slide._core.messages import OptionError
from torch_slide.cli import main


@pytest.fixture(scope="module")
def model(clouds):
    X, y = clouds(900, 0)
    return fit_model(X, labels=np.where(np.arange(900) % 6, y, y[::-1]))


@pytest.mark.slow
def test_rows_on_topic_spread_evenly_and_others_lie_near_1(model, clouds):
    X, y = clouds(3000, 1, classes=5)
    novelty = model.novelty(X)
    assert np.quantile(novelty[y < 3], [0.25, 0.5, 0.95]) == pytest.approx(
        [0.25, 0.5, 0.95], abs=0.06
    )
    assert roc_auc_score(y >= 3, novelty) > 0.9
    predicted = model.predict(X, off_topic=0.05)
    assert (pd.isna(predicted) == (novelty > 0.95)).all()
    assert 0.03 < pd.isna(predicted[y < 3]).mean() < 0.08


@pytest.mark.filterwarnings("ignore:.*gives the label away")
def test_with_two_classes_unrelated_rows_are_novel_though_they_get_sure_answers():
    X = np.random.default_rng(0).normal(size=(1500, 40))
    X[:1000, 12:] = 0
    model = fit_model(X[:500], labels=X[:500, 0] > 0, kernel="linear", scale=False)
    assert roc_auc_score(np.arange(1000) >= 500, model.novelty(X[500:])) > 0.83


def test_hard_rows_of_few_classes_are_not_taken_for_off_topic():
    """The rows in the tail are those whose labels are random, so few of them are trusted."""
    random = np.random.default_rng(0)
    y, is_hard = random.integers(4, size=6000), random.random(6000) < 0.15
    X = np.eye(4, 40)[y] * np.where(is_hard, 2, 5)[:, None] + random.normal(size=(6000, 40))
    model = fit_model(X[:2000], labels=np.where(is_hard, y[::-1], y)[:2000])
    assert 0.03 < pd.isna(model.predict(X[2000:], off_topic=0.05)).mean() < 0.07


def test_abstaining_leaves_out_that_share_and_most_mistakes(model, clouds):
    X, y = clouds(3000, 1)
    predicted, wrong = model.predict(X, abstain=0.1), model.predict(X) != y
    assert pd.isna(predicted).mean() == pytest.approx(0.1, abs=0.03)
    assert pd.isna(predicted[wrong]).mean() > 0.8


def test_the_command_and_the_file_give_the_same(model, clouds, capsys):
    X = clouds(200, 1, classes=5)[0]
    np.save("new.npy", X)
    model.save("model")
    main(["predict", "model", "new.npy", "--off-topic", "5%", "--abstain", "0.1", "--details"])
    Path("out.csv").write_text(capsys.readouterr().out)
    table = pd.read_csv("out.csv")
    np.testing.assert_allclose(table.novelty, model.novelty(X), atol=1e-5)
    undecided = pd.isna(model.predict(X, off_topic=0.05, abstain=0.1))
    assert table.prediction.isna().tolist() == undecided.tolist()


@pytest.mark.slow
def test_rows_of_no_class_sharpen_it(clouds):
    (X_new, y_new), errors = clouds(2000, 1, 4, spread=3), []
    for X, y in (clouds(400, seed, 4, spread=3) for seed in (0, 2, 3)):
        kept = np.r_[np.flatnonzero(y == 3)[:12], np.flatnonzero(y < 3)]
        X, y = X[kept], np.where(y == 3, np.arange(400) % 3, y)[kept]
        models = (fit_model(X, labels=y, checked=c) for c in (None, dict.fromkeys(range(12))))
        errors.append([1 - roc_auc_score(y_new == 3, each.novelty(X_new)) for each in models])
    before, after = np.mean(errors, axis=0)
    assert after < 0.75 * before


def test_no_prototype_is_one_row_even_if_it_repeats_or_is_nearly_alone(clouds):
    X, y = clouds(60, 0)
    X, y = (
        np.r_[X, X[:1].repeat(30, 0), 9 * np.eye(2, 40, 7) + 9 * np.eye(40)[30]],
        np.r_[y, [y[0]] * 30, 3, 3],
    )
    novelty = fit_model(X, labels=y)._novelty
    assert cosine_similarity(novelty.prototypes[:, :40], X - novelty.mean).max() < 0.9


@pytest.mark.filterwarnings("ignore:.*gives the label away")
def test_a_row_far_outside_a_table_is_novel_though_the_model_is_sure(clouds):
    X, y = clouds(300, 0, classes=2)
    model = fit_model(X[:, :3] * [1, 100, 0.01], labels=y, kernel="linear")
    rows = np.array([[4, 0, 0], [30, -2600, 0], [4, 0, 0.2]])
    assert model.predict_proba(rows)[:, 0].min() > 0.95
    assert model.predict(rows, off_topic=0.01).tolist() == [0, None, None]


def test_a_text_of_other_words_is_novel(tickets):
    model = fit_model(tickets[["text", "topic"]], label="topic")
    texts = ["Please help with my box late courier parcel!", "Please help with my homework!", ""]
    assert model.predict(texts, off_topic=0.05).tolist() == ["delivery", None, None]


def test_a_row_with_tags_is_undecided_as_a_whole(clouds):
    X, y = clouds(300, 0)
    model = fit_model(X, labels=np.c_[y == 0, y < 2].astype(int))
    rows = 9 * np.eye(40)[[0, 20]]
    assert model.predict(rows, off_topic=0.05).tolist() == [[1, 1], [None, None]]


def test_an_older_file_must_be_fitted_again_and_a_share_must_be_one(model):
    fixtures = Path(__file__).parents[1] / "fixtures"
    old, rows = load_model(fixtures / "issues-format-3.json"), fixtures / "issues.csv"
    for call in old.novelty, lambda rows: old.predict(rows, abstain=0.1):
        with pytest.raises(OptionError, match=r"older format.*fit it again"):
            call(rows)
    with pytest.raises(OptionError, match="off_topic= must be a share"):
        model.predict(np.zeros((1, 40)), off_topic=5)
