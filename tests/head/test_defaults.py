"""What is not given is chosen, and what is given is kept."""

import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.head.problems import accuracy, blobs, tuned
from torch_slide import DataWarning, SlideADMMLinear, SlideSVC, SlideSVCCV, solve

pytestmark = pytest.mark.filterwarnings("error::torch_slide.solver.SlideWarning")


@pytest.mark.parametrize(("classes", "outputs"), [(2, 1), (4, 4)])
def test_with_no_arguments_every_fit_gives_the_tuned_model(classes, outputs):
    X, y, _, _ = blobs(classes=classes)
    assert_close(SlideADMMLinear(10, outputs).fit(X, y).weight, tuned(X, y, outputs).weight)
    plain, search = (make().fit(X.numpy(), y.numpy()) for make in (SlideSVC, SlideSVCCV))
    np.testing.assert_allclose(plain.coef_, search.coef_)


def test_a_second_fit_chooses_anew():
    head = SlideADMMLinear(10, 4).fit(*blobs()[:2])
    X, y, _, _ = blobs(seed=1, rate=0)
    assert_close(head.fit(1e3 * X, y).weight, tuned(1e3 * X, y).weight)
    again = SlideADMMLinear(10, 4, **head.tuning.params).fit(1e3 * X, y)
    assert_close(again.weight, head.weight)


@pytest.mark.parametrize(
    "given",
    [
        {"v": 1.25},
        {"multi_class": "ovr"},
        {"smoothing": 0.25},
        {"shrinkage": 0.42},
        {"temperature": 3.0},
        {"smoothing": 0.0, "v": 2.0, "start": "hinge"},
    ],
    ids=str,
)
def test_the_search_keeps_what_is_given(given):
    X, y, X_test, y_test = blobs(rows=90, classes=3)
    head = SlideADMMLinear(10, 3, **given).fit(X, y)
    assert given.items() <= head.tuning.params.items()
    assert len(head.tuning.Cs) > 1
    assert accuracy(head, X_test, y_test) > 0.9


def test_a_given_c_poses_the_papers_problem_on_the_columns_as_they_are():
    X, y, _, _ = blobs(classes=2)
    X *= torch.logspace(-1, 0.5, 10)
    head = SlideADMMLinear(10, C=0.5).fit(X, y)
    assert_close(head.weight[0], solve(X, y, 0.5, 1.0).weight)
    assert head.tuning is None


def test_a_support_set_is_solved_at_c_1_also_after_a_search():
    X, y, _, _ = blobs(rows=60, rate=0)
    expected = SlideADMMLinear(10, 4, C=1.0)(X, X, y)
    assert_close(SlideADMMLinear(10, 4).fit(X, y)(X, X, y), expected)


@pytest.mark.parametrize("own_c", [False, True])
def test_a_released_pickle_keeps_what_its_user_gave_and_no_more(own_c):
    head = SlideADMMLinear(10, 4, C=1.0, v=1.0, multi_class="ovr", smoothing=0.0, temperature=1.0)
    vars(head).update(_has_own_C=own_c, _has_own_multi_class=False)
    head = pickle.loads(pickle.dumps(head))
    X, y, _, _ = blobs(rows=100, rate=0)
    fresh = SlideADMMLinear(10, 4, C=1.0 if own_c else None)
    assert_close(head.fit(X, y).weight, fresh.fit(X, y).weight)


def test_soft_labels_count_by_how_clear_they_are():
    X, truth, X_test, y_test = blobs(rate=0)
    shares = torch.eye(4)[truth]
    assert_close(tuned(X, shares, 4).weight, tuned(X, truth).weight)
    # In most rows a wrong class leads, but narrowly.
    shares[90:] = 0.49 * shares[90:] + 0.51 * shares[90:].roll(1, 1)
    assert accuracy(tuned(X, shares.half(), 4), X_test, y_test) > 0.9


def test_soft_labels_may_be_rounded_or_missing():
    X, truth, _, _ = blobs(rate=0)
    shares = 0.85 * torch.eye(4)[truth] + 0.05
    shares[40:] = torch.nan
    expected = tuned(X, truth.where(torch.arange(300) < 40, -1), 4)
    assert (tuned(X, shares, 4)(X).argmax(1) == expected(X).argmax(1)).float().mean() > 0.98


def test_a_head_that_only_loaded_its_weights_can_be_scripted():
    X, y, _, _ = blobs()
    head, loaded = tuned(X, y), SlideADMMLinear(10, 4)
    loaded.load_state_dict(head.state_dict())
    assert_close(torch.jit.script(loaded)(X), head(X))


@pytest.mark.slow
def test_large_held_out_scores_never_come_from_a_reused_buffer():
    X, y, _, _ = blobs(rows=9000)
    buffer, row = X.numpy().copy(), X[17].numpy()
    head = SlideADMMLinear(10, 2000, warn=False)  # 18 million scores
    tuning = head.tune(buffer, y).tuning
    buffer[17] = 0
    with pytest.raises(RuntimeError, match="changed"):
        _ = tuning.out_of_fold
    buffer[17] = row
    assert (tuning.out_of_fold.argmax(1) == head(X).argmax(1)).float().mean() > 0.95


def test_empty_one_hot_rows_that_look_like_the_others_are_unlabelled():
    X, y, X_test, _ = blobs(classes=3, rate=0)
    some = y.where(torch.arange(len(y)) < 100, -1)
    with pytest.warns(DataWarning, match="read as one-hot classes"):
        head = SlideADMMLinear(10, 3).fit(X, some[:, None] == torch.arange(3))
    torch.testing.assert_close(head(X_test), SlideADMMLinear(10, 3).fit(X, some)(X_test))


def test_empty_rows_of_a_kind_of_their_own_have_no_tag():
    X, y, X_test, y_test = blobs(classes=4, rate=0)
    head = SlideADMMLinear(10, 3).fit(X, y[:, None] == torch.arange(3))
    assert (head(X_test)[y_test == 3] < 0).all(1).float().mean() > 0.8
