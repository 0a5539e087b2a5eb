"""`head.refit`: it helps a trained head or leaves it alone, and keeps the user's arguments."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

from torch_slide import SlideADMMLinear

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def blobs(rows, classes=4, width=30, flipped=0.0, shares=None):
    truth = torch.multinomial(torch.ones(classes) if shares is None else shares, rows, True)
    labels = torch.where(torch.rand(rows) < flipped, torch.randint(classes, (rows,)), truth)
    return 3 * torch.eye(classes, width)[truth] + torch.randn(rows, width), labels


def trained(X, y, outputs, **options):
    """A head at the minimum of cross-entropy."""
    head = SlideADMMLinear(X.shape[1], outputs, **options)
    optimizer = torch.optim.Adam(head.parameters(), 0.1)
    for _ in range(80):
        optimizer.zero_grad()
        if outputs == 1 or y.dim() == 2:
            F.binary_cross_entropy_with_logits(head(X), y.view(len(X), -1).float()).backward()
        else:
            F.cross_entropy(head(X), y).backward()
        optimizer.step()
    return head


def predicted(head, X):
    return head(X).argmax(1) if head.out_features > 1 else (head(X)[:, 0] > 0).long()


def accuracy(head, X, y):
    return (predicted(head, X) == y).float().mean()


def lead(head, X):
    scores = head(X)
    return (scores.abs() if head.out_features == 1 else -scores.topk(2).values.diff()).mean()


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize(("classes", "outputs"), [(2, 1), (2, 2), (4, 4)])
def test_it_helps_under_wrong_labels_and_keeps_the_scale(classes, outputs, bias):
    (X, y), test = blobs(300, classes, flipped=0.5), blobs(3000, classes)
    head = trained(X, y, outputs, bias=bias)
    before = accuracy(head, *test), lead(head, X)
    head.refit(X, y)
    assert accuracy(head, *test) > before[0] + 0.01
    assert_close(lead(head, X), before[1])
    assert torch.equal(head.outlier_mask.view(-1, len(X))[0], predicted(head, X) != y)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_the_features_scale_does_not_matter(factor):
    X, y = blobs(300, flipped=0.4)
    head = trained(X, y, 4)
    other = copy.deepcopy(head)
    other.weight.data /= factor
    assert_close(other.refit(factor * X, y)(factor * X), head.refit(X, y)(X), atol=0.02, rtol=0)


def test_rare_classes_do_not_pay_for_the_others():
    shares = 0.3 ** torch.arange(4.0)
    (X, y), test = blobs(600, width=6, shares=shares), blobs(4000, width=6)
    head = trained(X, y, 4)
    before = accuracy(head, *test)
    assert accuracy(head.refit(X, y), *test) > before - 0.01


def test_rare_tags_are_kept():
    X = torch.randn(1500, 8)
    tags = (X[:, :4] > torch.tensor([0.0, 1.0, 2.0, 2.3])).long()
    X = X.relu().square()
    head = trained(X, tags, 4)
    before = ((head(X) > 0) * tags).sum(0)
    after = ((head.refit(X, tags)(X) > 0) * tags).sum(0)
    assert (after >= 0.9 * before).all()
    assert before.min() > 0


@pytest.mark.parametrize("zero", [False, True])
def test_a_head_that_was_not_trained_becomes_a_classifier(zero):
    head = SlideADMMLinear(30, 4)
    if zero:
        nn.init.zeros_(head.weight), nn.init.zeros_(head.bias)
    assert accuracy(head.refit(*blobs(400, flipped=0.3)), *blobs(1000)) > 0.88


@pytest.mark.parametrize(("classes", "copies"), [(2, 1), (4, 1), (4, 3)])
def test_a_good_head_does_not_give_way_to_one_that_memorises_wide_rows(classes, copies):
    (X, y), test = blobs(300, classes, 200, flipped=0.3), blobs(2000, classes, 200)
    head = SlideADMMLinear(200, classes)
    head.load_state_dict({"weight": torch.eye(classes, 200), "bias": torch.zeros(classes)})
    best = accuracy(head, *test)  # of any classifier
    assert accuracy(head.refit(X.repeat(copies, 1), y.repeat(copies)), *test) > best - 0.03


def test_what_few_rows_cannot_show_stays_as_trained():
    X, y = blobs(600)
    head = trained(X, y, 4)
    unseen = torch.linalg.svd(X[:20]).Vh[20:].T  # the directions that no row has
    before = head.weight @ unseen
    after = head.refit(X[:20], y[:20]).weight @ unseen
    assert torch.cosine_similarity(before.flatten(), after.flatten(), 0) > 0.999


@pytest.mark.parametrize(
    "given", [{"C": 1.0}, {"C": 0.1, "multi_class": "joint"}, {"multi_class": "ovr"}]
)
def test_a_problem_that_the_user_posed_is_solved_as_posed(given):
    X, y = blobs(200)
    expected = SlideADMMLinear(30, 4, **{"C": 1.0} | given).fit(X, y)
    head = copy.deepcopy(trained(X, y, 4, **given))
    assert_close(head.refit(X, y).state_dict(), expected.state_dict())


def test_a_C_that_is_set_later_counts_too():
    X, y = blobs(200)
    head = trained(X, y, 4)
    head.C = 0.1
    assert_close(head.refit(X, y).weight, SlideADMMLinear(30, 4, C=0.1).fit(X, y).weight)


def test_fit_repeats_a_refit_until_the_weights_change():
    X, y = blobs(200, flipped=0.3)
    head = trained(X, y, 4).refit(X, y)
    refitted = torch.jit.script(head)(X)
    assert_close(head.fit(X, y)(X), refitted)
    head.reset_parameters()
    assert_close(head.fit(X, y).weight, SlideADMMLinear(30, 4).fit(X, y).weight)


@pytest.mark.parametrize("change", ["labels", "features", "rows", "temperature"])
def test_fit_solves_afresh_on_anything_but_the_refits_problem(change):
    X, y = blobs(200, flipped=0.3)
    head, fresh = trained(X, y, 4).refit(X, y), SlideADMMLinear(30, 4)
    if change == "temperature":
        head.temperature = fresh.temperature = 3.0
    others = {"labels": (X, (y + 1) % 4), "features": (X.roll(1, 1), y), "rows": (X[:99], y[:99])}
    rows = others.get(change, (X, y))
    assert_close(head.fit(*rows).weight, fresh.fit(*rows).weight)


def test_fit_knows_the_refits_rows_in_any_order_and_dtype():
    X, y = blobs(200, flipped=0.3)
    head = trained(X, y, 4).refit(X, y)
    again = copy.deepcopy(head).double().fit(X.flip(0).double(), y.flip(0))
    assert_close(again.weight.float(), head.weight, atol=0.01, rtol=0)


def test_a_wider_slide_gives_up_fewer_rows():
    X, y = blobs(300, flipped=0.5)
    narrow, wide = (trained(X, y, 4, v=v).refit(X, y).outlier_mask.sum() for v in (1.0, 3.0))
    assert wide < narrow / 2


def test_rows_of_weight_zero_and_sparse_rows_change_nothing():
    X, y = blobs(300, flipped=0.3)
    head = trained(X, y, 4)
    expected = copy.deepcopy(head).refit(X[:200], y[:200])(X)
    weights = (torch.arange(300) < 200).float()
    for rows in X, X.to_sparse():
        assert_close(copy.deepcopy(head).refit(rows, y, weights)(X), expected, atol=0.1, rtol=0)


def test_bad_rows_leave_the_head_as_it_was():
    X, y = blobs(50)
    head = trained(X, y, 4)
    before = copy.deepcopy(head.state_dict())
    with pytest.raises(ValueError, match="NaN"):
        head.refit(X.index_fill(0, torch.tensor(3), torch.nan), y)
    assert_close(head.state_dict(), before, atol=0, rtol=0)
