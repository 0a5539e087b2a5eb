"""A linear layer cannot clip -9999, so a search chooses between the column and those rows."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch.testing import assert_close

from torch_slide import KernelFeatures, SlideADMMLinear, SlideWarning
from torch_slide.data import flip_labels
from torch_slide.selection.extremes import ExtremeColumns
from torch_slide.selection.task import Task


def table(weight, share=0.04, code=-9999):
    """Rows, labels, and where the first column, of this ``weight`` in the label, is coded."""
    random = torch.Generator().manual_seed(0)
    Z = torch.randn(1600, 4, generator=random)
    coded = torch.rand(1600, generator=random) < share
    X = Z * torch.tensor([100, 1, 10, 0.1]) + 50
    X[coded, 0] = code
    return X, Z @ torch.tensor([weight, 1.0, 1, 0]) > 0, coded


def accuracy(head, X, y):
    return ((head(X)[:, 0] > 0) == y).float().mean()


@pytest.mark.parametrize("layout", [torch.clone, torch.Tensor.to_sparse_csr])
def test_a_few_rows_give_way_to_a_column_that_matters(layout):
    X, y, _ = table(3)
    with pytest.warns(SlideWarning, match=r"\[0\].*-9999, so their rows were left out"):
        head = SlideADMMLinear(4).fit(layout(X[:800]), y[:800])
    assert accuracy(head, X[800:], y[800:]) > 0.92


def test_the_choice_repeats_the_model():
    X, y, _ = table(3)
    head = SlideADMMLinear(4, warn=False).tune(X, y)
    again = SlideADMMLinear(4, warn=False, **head.tuning.params).fit(X, y)
    assert head.scale == "robust"
    assert_close(again(X), head(X))


def test_the_rows_stay_if_the_column_tells_little():
    X, y, coded = table(0, share=0.1)
    head = SlideADMMLinear(4, warn=False).fit(X[:800], y[:800])
    assert accuracy(head, X[800:][coded[800:]], y[800:][coded[800:]]) > 0.9


def test_a_class_that_the_extreme_cells_mark_is_kept():
    X, _, coded = table(0)
    assert accuracy(SlideADMMLinear(4, warn=False).fit(X, coded), X, coded) == 1


@pytest.mark.parametrize(("seed", "flips"), [(2, 0), (4, 0.15)])
def test_a_rare_class_that_lies_in_a_long_tail_is_kept(seed, flips):
    random = np.random.default_rng(seed)
    rare, X = random.random(4000) < 0.05, random.normal(size=(4000, 6))
    X[:, 0] = np.exp(0.7 * random.normal(size=4000) + 4 * rare)  # such as the amounts of frauds
    X, y = torch.tensor(X).float(), torch.tensor(flip_labels(rare[:2000], flips, 0))
    head = SlideADMMLinear(6, 2, warn=False).tune(X[:2000], y.long())
    assert head(X[2000:][rare[2000:]]).argmax(1).float().mean() > 0.9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_ordinary_heavy_tails_keep_their_rows(seed):
    random = np.random.default_rng(seed)
    X = random.standard_t(3, (6000, 8))[:3000]
    y = flip_labels(X @ random.normal(size=8) > 0, 0.15, 0)
    head = SlideADMMLinear(8, 2).fit(torch.tensor(X).float(), torch.tensor(y).long())
    assert head.tuning.params.get("scale") != "robust"


def best_linear(X, y, rows, columns):
    """The test accuracy of logistic regression, when it is told which rows and columns to use."""
    X, y, rows = (X / X[rows].std(0))[:, columns].numpy(), y.numpy(), rows.numpy()
    model = LogisticRegression(C=100).fit(X[:800][rows[:800]], y[:800][rows[:800]])
    return model.score(X[800:], y[800:])


@pytest.mark.parametrize(("share", "code"), [(0.3, -9999), (0.05, 5000)])
def test_a_code_is_found_in_many_rows_and_at_a_lesser_distance(share, code):
    X, y, coded = table(5, share, code)
    head = SlideADMMLinear(4, warn=False).fit(X[:800], y[:800])
    assert accuracy(head, X[800:], y[800:]) > best_linear(X, y, ~coded, [0, 1, 2]) - 0.02


@pytest.mark.parametrize(("no", "code"), [(0, -9999), (0, 99), (1, 999)])
def test_a_code_is_found_in_a_column_of_yes_and_no(no, code):
    X, y, coded = table(5)
    X[:, 0] = torch.where(coded, code, no + (X[:, 0] > 50))
    head = SlideADMMLinear(4, warn=False).fit(X[:800], y[:800])
    assert accuracy(head, X[800:], y[800:]) > best_linear(X, y, ~coded, [0, 1, 2]) - 0.03


def test_each_column_is_judged_by_itself():
    X, y, coded = table(3, share=0.02)
    X[::6, 3] = -9999  # in a column that tells nothing
    with pytest.warns(SlideWarning) as caught:
        head = SlideADMMLinear(4).tune(X[:800], y[:800])
    assert ["[0]" in str(each.message) for each in caught] == [True, False]
    assert accuracy(head, X[800:], y[800:]) > best_linear(X, y, ~coded, [0, 1, 2]) - 0.02
    again = SlideADMMLinear(4, warn=False, **head.tuning.params).fit(X[:800], y[:800])
    assert_close(again(X), head(X))


def test_a_code_that_the_sample_of_a_search_lacks_does_not_flatten_its_column():
    X = torch.randn(40_000, 3, generator=torch.Generator().manual_seed(0))
    y = X @ torch.tensor([3.0, 1, 1]) > 0
    X[[11, 12], 0] = -9999
    assert accuracy(SlideADMMLinear(3, warn=False).fit(X, y), X, y) > 0.98


def test_checks_give_narrow_intervals_and_true_probabilities_beside_a_code():
    X, true, coded = table(3)
    y = true ^ torch.from_numpy(np.random.default_rng(0).random(1600) < 0.15)
    checked = dict(enumerate(true[:100].tolist()))
    head = SlideADMMLinear(4, warn=False).tune(X[:800], y[:800], checked=checked)
    found, wrong = head.tuning.assessment, (y != true)[:800].float().mean()
    assert 0.8 < found.accuracy.low < accuracy(head, X[800:], true[800:]) < found.accuracy.high
    assert 0.08 < found.noise_rate.low < wrong < found.noise_rate.high < 0.22
    X, true = X[800:][~coded[800:]], true[800:][~coded[800:]]
    assert abs(head(X).abs().sigmoid().mean() - accuracy(head, X, true)) < 0.04


def test_in_an_embedding_a_wild_row_is_extreme_and_a_kernels_spikes_are_not():
    X = torch.randn(300, 60, generator=torch.Generator().manual_seed(0))
    y, lifted = X[:, 0] > 0, KernelFeatures(60, 300, gamma=0.04).fit(X)(X)
    X[7] *= 1000
    for rows, expected in (X, [7]), (lifted, []):
        task = Task.of_classes(rows, y, None, None, True)
        assert ExtremeColumns.of(task).far(task).any(1).nonzero()[:, 0].tolist() == expected
