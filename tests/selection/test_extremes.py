"""A linear layer cannot clip -9999, so a search chooses between the column and those rows."""

import pytest
import torch
from torch.testing import assert_close

from torch_slide import SlideADMMLinear, SlideWarning


def table(weight, share=0.04):
    """Rows, labels, and where the first column, of this ``weight`` in the label, is coded."""
    random = torch.Generator().manual_seed(0)
    Z = torch.randn(1600, 4, generator=random)
    coded = torch.rand(1600, generator=random) < share
    X = Z * torch.tensor([100, 1, 10, 0.1]) + 50
    X[coded, 0] = -9999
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
