import numpy as np
import pytest
import torch
from scipy.sparse.csgraph import connected_components

from torch_slide import SlideADMMLinear, SlideSVCCV
from torch_slide.data import flip_labels
from torch_slide.selection.repeats import find_repeats


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def shops():
    """A category of 200 values, and two small skewed amounts."""
    return torch.cat([torch.eye(200).repeat(10, 1), 0.03 * normal(2000, 2).exp()], 1)


def test_copies_are_found_among_rows_that_share_a_category():
    found = find_repeats(torch.cat([shops(), shops()[:100]]))
    assert (found[2000:] == found[:100]).all()


@pytest.mark.parametrize("amounts", [2, 5, 9])
@pytest.mark.parametrize("unit", [torch.std, torch.amax])
def test_independent_rows_of_flags_and_skewed_amounts_are_no_copies(amounts, unit):
    flags, skewed = (
        normal(2000, 6) > torch.linspace(0, 1.6, 6),
        (1.5 * normal(2000, amounts, seed=1)).exp(),
    )
    X = torch.cat([flags, skewed / unit(skewed, 0)], 1)
    assert len(set(find_repeats(X))) >= 0.995 * len(X)


def test_rows_that_tie_in_whole_numbers_and_rare_amounts_are_no_copies():
    rare = (normal(4000, 3, seed=1) > 1.5) * normal(4000, 3, seed=2).exp()
    X = torch.cat([normal(4000, 3).round(), rare, normal(4000, 1, seed=3)], 1)
    assert len(set(find_repeats(X))) >= 0.995 * len(X)


@pytest.mark.parametrize("layout", [torch.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("jitter", [0, 0.08])
def test_they_are_the_groups_that_all_distances_give(jitter, layout):
    originals = normal(600, 80).relu()
    X = torch.cat([originals, originals[:200].repeat(2, 1)])
    X *= 1 + jitter * normal(1000, 80, seed=1)
    expected = connected_components((torch.cdist(X, X) < 2).numpy())[1]
    found = find_repeats(layout(X))
    assert len(set(expected)) == 600
    assert ((found[:, None] == found) == (expected[:, None] == expected)).all()


@pytest.mark.parametrize(
    "X",
    [
        normal(3000, 2),
        normal(3000, 6),
        (normal(3000, 8) > 0).float(),
        torch.eye(200).repeat(5, 1),
        normal(3, 50).repeat(300, 1) + 0.01 * normal(900, 50, seed=1),
        torch.cat([normal(500, 20), 1e6 * normal(1, 20, seed=1)]),
        shops(),
    ],
    ids=["a plane", "narrow", "few values", "categories", "tight clusters", "a far row", "shops"],
)
def test_rows_that_are_alike_by_nature_are_left_alone(X):
    assert len(set(find_repeats(X))) >= 0.995 * len(X)


@pytest.mark.filterwarnings("ignore::torch_slide.solver.SlideWarning")
@pytest.mark.parametrize("grid", [{}, {"Cs": [1.0], "vs": [2.0], "starts": ["hinge"]}])
def test_copies_of_noise_do_not_vouch_for_each_other(grid):
    X, y = normal(60, 100).repeat(5, 1), np.arange(300) % 3
    X += 0.03 * normal(300, 100, seed=1)
    assert SlideSVCCV(**grid).fit(X.numpy(), y).best_score_ < 0.5


def test_copies_change_neither_the_model_nor_its_score():
    truth = torch.arange(1300) % 4
    X = normal(1300, 150) + 0.25 * normal(4, 150, seed=1)[truth]
    y = torch.from_numpy(flip_labels(truth[:300].numpy(), 0.3, 0))
    once, four = (SlideADMMLinear(150, 4).tune(X[:300].repeat(k, 1), y.repeat(k)) for k in (1, 4))
    right = [(head(X[300:]).argmax(1) == truth[300:]).float().mean() for head in (once, four)]
    assert right[1] > right[0] - 0.02
    assert four.tuning.score == pytest.approx(once.tuning.score, abs=0.04)
