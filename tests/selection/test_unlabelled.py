"""Rows without a label: how they are marked, and what is learned from them."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import StratifiedKFold
from torch.testing import assert_close

from benchmarks.few_labels import draw
from tests.head.problems import accuracy, blobs, tuned
from torch_slide import SlideADMMLinear, SlideSVC, SlideSVCCV
from torch_slide._core.labels import unlabelled_rows
from torch_slide._core.messages import DataWarning


def few(classes=4, labelled=12, **options):
    X, y, X_test, y_test = blobs(400, 60, classes, rate=0, spread=0.45, **options)
    return X, y.where(torch.arange(400) < labelled, -1), X_test, y_test


@pytest.mark.parametrize(
    ("y", "option", "expected"),
    [
        ([0, 1, 2, -1], None, [3]),
        (["0", "1", "2", "-1"], None, [3]),
        (["cat", "dog", -1], None, [2]),
        ([0, 1, 2, -1], False, []),
        ([-1, 1, 1, -1], None, []),
        ([-2, -1, 0, 1, 2], None, []),
        ([-1, 0, 1], -1, [0]),
        ([-1, 0, 1], False, []),
        ([0.0, np.nan, np.inf, 1.0], None, [1, 2]),
        (["a", None, " ", np.nan, "?"], "?", [1, 2, 3, 4]),
        (pd.Series([1, None, 2], dtype="Int64"), None, [1]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_what_marks_a_row_without_a_label(y, option, expected):
    assert np.flatnonzero(unlabelled_rows(y, option)).tolist() == expected


def test_minus_one_zero_and_one_are_classes_and_the_option_is_named():
    X, y, _, _ = blobs(rows=60, classes=3, rate=0)
    with pytest.warns(DataWarning, match="unlabelled=-1"):
        assert SlideSVC().fit(X.numpy(), y.numpy() - 1).classes_.tolist() == [-1, 0, 1]
    assert SlideSVC(unlabelled=-1).fit(X.numpy(), y.numpy() - 1).classes_.tolist() == [0, 1]


@pytest.mark.parametrize(("classes", "outputs"), [(2, 1), (2, 2), (4, 4)])
@pytest.mark.filterwarnings("ignore:The model is no better")
def test_they_help_where_classes_form_clusters(classes, outputs):
    X, y, X_test, y_test = few(classes, 3 * classes)
    head = tuned(X, y.float().where(y >= 0, torch.nan), outputs)
    alone = tuned(X[y >= 0], y[y >= 0], outputs)
    assert accuracy(head, X_test, y_test) > accuracy(alone, X_test, y_test) + 0.03
    assert not head.outlier_mask[..., y < 0].any()


def test_the_estimator_gives_the_heads_model_with_names_and_blanks():
    X, y, X_test, _ = few(labelled=24)
    names = [None if k < 0 else "abcd"[k] for k in y]
    expected = tuned(X, y)(X_test).detach().softmax(1)
    found = SlideSVCCV().fit(X.numpy(), names).predict_proba(X_test.numpy())
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_held_out_labels_reject_clusters_that_are_not_the_classes():
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(2500, 20, generator=generator)
    y = (X[:, 0] > 0).long()
    X[:, 0] *= 0.01  # what decides is far below the spread of the columns that make the graph
    X[:, 1:] = X[:, 1:] + 3 * X[:, 1:2].sign()
    X = X @ torch.linalg.qr(torch.randn(20, 20, generator=generator))[0]
    head = tuned(X[:1500], y[:1500].where(torch.arange(1500) < 400, -1))
    assert head.tuning.unlabelled_share < 0.6
    alone = tuned(X[:400], y[:400])
    assert accuracy(head, X[1500:], y[1500:]) > accuracy(alone, X[1500:], y[1500:]) - 0.02


def test_held_out_scores_never_saw_their_label():
    X, y, _, _ = blobs(rows=300, features=200, classes=3, rate=0, spread=0)
    head = SlideADMMLinear(200, 3, warn=False).tune(X, y.where(torch.arange(300) < 90, -1))
    assert (head.tuning.out_of_fold.argmax(1) == y)[:90].float().mean() < 0.5
    assert head(torch.randn(500, 200)).softmax(1).amax(1).mean() < 0.6


@pytest.mark.parametrize("change", [torch.Tensor.to_sparse_csr, lambda X: X * 1e3 + 5e4])
def test_sparse_rows_other_units_and_a_class_without_rows(change):
    X, y, X_test, y_test = few(labelled=20)
    X, X_test = (rows * torch.logspace(-2, 2, 60) for rows in (X, X_test))
    head = SlideADMMLinear(60, 5, warn=False).tune(change(X), y.where(y < 2, y + 1))
    assert accuracy(head, change(X_test).to_dense(), y_test.where(y_test < 2, y_test + 1)) > 0.9
    assert head(change(X_test).to_dense()).softmax(1)[:, 2].max() == 0


def test_a_given_c_leaves_them_out():
    X, y, _, _ = few(labelled=100)
    head = SlideADMMLinear(60, 4, C=0.1, tol=1e-8)
    assert_close(
        head.fit(X, y).weight.clone(), head.fit(X[:100], y[:100]).weight, atol=1e-3, rtol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize("rest", ["all", "uneven", "unknown"])
def test_real_digits(rest):
    X, y, _, X_test, y_test = map(torch.tensor, draw("digits", 5, 0, 7, rest))
    assert accuracy(tuned(X, y), X_test, y_test) > accuracy(
        tuned(X[y >= 0], y[y >= 0]), X_test, y_test
    )


def test_two_classes_get_one_model_on_one_output_or_two():
    X, y, X_test, _ = few(2, 30)
    y[:30:3] = y[:30:3].where(y[:30:3] == 0, -1)  # uneven, so that the classes' biases differ
    one, two = (tuned(X, y.float().where(y >= 0, torch.nan), k)(X_test) for k in (1, 2))
    assert_close(two.diff().sigmoid(), one.sigmoid(), atol=0.02, rtol=0)


def test_a_stratified_splitter_takes_rows_without_a_label():
    X, y, X_test, y_test = (part.numpy() for part in few(labelled=40))
    search = SlideSVCCV(cv=StratifiedKFold(3, shuffle=True, random_state=0))
    assert search.fit(X, np.where(y < 0, np.nan, y)).score(X_test, y_test) > 0.9
