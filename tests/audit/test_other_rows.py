"""Rows without a label, rows of no class, and another model's probabilities."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax
from sklearn.metrics import average_precision_score

from torch_slide import SlideADMMLinear
from torch_slide.audit import audit_labels

pytestmark = pytest.mark.filterwarnings("error")

NAMES = np.array(["fig", "pear", "plum"], dtype=object)


@pytest.fixture(scope="module")
def rows():
    """Three classes with a tenth of the labels flipped, and a model that knows them well."""
    rng, truth = np.random.default_rng(0), np.arange(450) % 3
    X = 3.5 * np.eye(3, 8)[truth] + rng.normal(size=(450, 8))
    y = np.where(rng.random(450) < 0.1, (truth + 1) % 3, truth)
    shares = softmax(4 * np.eye(3)[truth] + rng.normal(size=(450, 3)), 1)
    return SimpleNamespace(X=X, y=y, truth=truth, shares=shares, noise=rng.normal(size=(450, 4)))


@pytest.mark.parametrize(
    ("classes", "mark", "options"),
    [
        (np.arange(3), -1, {}),
        (np.arange(3), np.inf, {}),
        (NAMES, None, {}),
        (NAMES, "?", {"unlabelled": "?"}),
    ],
)
def test_unlabelled_rows_get_a_label_and_are_never_suspects(rows, classes, mark, options):
    blank = np.arange(450) % 5 > 0
    audit = audit_labels(rows.X, np.where(blank, mark, classes[rows.y]).tolist(), **options)
    assert len(audit) > 0
    assert not blank[audit.rows].any()
    assert (audit.labels == classes[rows.truth])[blank].mean() > 0.93
    assert blank[audit.to_check(100)].mean() > 0.6


@pytest.mark.slow
def test_answers_on_unlabelled_rows_teach_and_are_no_corrections(rows):
    X, y = 0.7 * rows.X + rows.noise.repeat(2, 1), np.where(np.arange(450) < 6, rows.truth, -1)
    first = audit = audit_labels(X, y)
    checked = {}
    for _ in range(3):
        checked |= {row: rows.truth[row] for row in audit.to_check(20)}
        audit = audit.with_checks(checked)
    rest = np.setdiff1d(np.arange(450), list(checked))
    before, after = ((each.labels == rows.truth)[rest].mean() for each in (first, audit))
    assert after > max(before, 0.85)
    assert audit.noise_rate.low < 0.1
    head = SlideADMMLinear(8, 3).tune(torch.tensor(X).float(), torch.tensor(y), checked=checked)
    assert (head(torch.tensor(X).float()).argmax(1).numpy() == rows.truth).mean() > 0.85


@pytest.fixture(scope="module")
def strangers(rows):
    """The last 50 rows belong to no class, and are labelled 0 more often than not."""
    rng = np.random.default_rng(1)
    X = np.vstack([rows.X, 5 * np.eye(8)[5] + rng.normal(size=(50, 8))])
    y = np.r_[rows.y, rng.choice(3, 50, p=[0.6, 0.2, 0.2])]
    return SimpleNamespace(X=X, y=y, audit=audit_labels(X, y))


def test_a_few_answers_find_the_other_rows_of_no_class(rows, strangers):
    assert len(strangers.audit.off_topic) == 0
    checked = {r: rows.truth[r] if r < 450 else None for r in strangers.audit.to_check(40)}
    audit, marked = strangers.audit.with_checks(checked), [r for r in checked if r >= 450]
    assert len(marked) < 25
    assert sorted(audit.off_topic[: len(marked)]) == sorted(marked)
    assert (audit.off_topic >= 450).sum() >= 42
    assert (audit.off_topic < 450).sum() <= 3
    assert (audit.confidence[marked] == 0).all()
    assert not np.isin(marked, np.r_[audit.rows, audit.to_check(500)]).any()
    assert audit.noise_rate.low < (rows.y != rows.truth).mean() < audit.noise_rate.high


def test_marking_only_rows_of_no_class_does_not_turn_away_the_others(strangers):
    audit = strangers.audit.with_checks(dict.fromkeys(range(450, 460)))
    assert (audit.off_topic < 450).sum() <= 5
    assert audit.noise_rate is None


def test_a_series_that_lost_its_none_is_told_the_remedy(strangers):
    with pytest.raises(ValueError, match="None for no class in a dict"):
        strangers.audit.with_checks(pd.Series({0: 0, 460: None}))


@pytest.mark.slow
def test_rows_of_no_class_leave_the_training(strangers):
    X, y = torch.tensor(strangers.X).float(), torch.tensor(strangers.y)
    checked, kept = dict.fromkeys(range(450, 500)), torch.arange(500) < 450
    head = SlideADMMLinear(8, 3).tune(X, y, checked=checked)
    without, plain = (SlideADMMLinear(8, 3).tune(X, y, w) for w in (kept.float(), None))
    distances = [
        (head(X).softmax(1) - each(X).softmax(1)).abs().mean() for each in (without, plain)
    ]
    assert distances[0] < distances[1] / 3


@pytest.mark.parametrize("features", ["noise", None])
def test_another_model_finds_what_the_features_cannot(rows, features):
    X = features and rows.noise
    table = pd.DataFrame(rows.shares, columns=NAMES).iloc[:, ::-1]
    audit = audit_labels(X, NAMES[rows.y], pred_probs=table)
    assert average_precision_score(rows.y != rows.truth, audit.suspicion) > 0.95
    assert (audit.labels == NAMES[rows.truth]).mean() > 0.97


def test_probabilities_may_be_a_reversed_view_or_named_by_whole_numbers(rows):
    y = np.where(np.arange(450) < 9, np.nan, 3 - rows.y)
    forms = rows.shares[:, ::-1], pd.DataFrame(rows.shares, columns=[3, 2, 1])
    for shares in forms:
        assert (audit_labels(None, y, pred_probs=shares).labels == 3 - rows.truth).mean() > 0.97


def test_random_probabilities_change_little(rows):
    random = np.random.default_rng(0).dirichlet(np.ones(3), 450)
    plain, misled = (audit_labels(rows.X, rows.y, pred_probs=each) for each in (None, random))
    assert np.abs(plain.suspicion - misled.suspicion).mean() < 0.02


def test_one_column_serves_two_classes_and_each_tag(rows):
    wrong = (rows.y == 0) != (rows.truth == 0)
    audit = audit_labels(None, rows.y == 0, pred_probs=rows.shares[:, 0])
    assert average_precision_score(wrong, audit.suspicion) > 0.9
    audit = audit_labels(None, np.eye(3)[rows.y], pred_probs=rows.shares)
    assert average_precision_score(wrong, audit.suspicion[:, 0]) > 0.9
