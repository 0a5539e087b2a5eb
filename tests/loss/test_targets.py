"""SlideLoss takes the targets of CrossEntropyLoss and BCEWithLogitsLoss, and reads them alike."""

import pytest
import torch
from torch import nn
from torch.nn.functional import one_hot
from torch.testing import assert_close

from torch_slide import SlideLoss
from torch_slide.functional import slide_loss

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("reduction", ["sum", "none"])
@pytest.mark.parametrize("shape", [(9, 4), (3, 4, 5), (2, 4, 4, 4)])
@pytest.mark.parametrize("soft", [False, True])
def test_the_warmup_starts_from_torchs_cross_entropy(shape, reduction, soft):
    scores, shares = torch.randn(shape, requires_grad=True), torch.randn(shape).softmax(1)
    target = shares if soft else shares.argmax(1)
    options = {"weight": torch.rand(4), "label_smoothing": 0.1, "reduction": reduction}
    expected = nn.CrossEntropyLoss(**options)(scores, target)
    assert_close(SlideLoss(**options)(scores, target), expected)


@pytest.mark.parametrize(
    ("shape", "weights"), [((9,), ()), ((9, 4), (4,)), ((2, 3, 5, 5), (3, 1, 1))]
)
def test_the_warmup_starts_from_torchs_binary_cross_entropy(shape, weights):
    scores, target = torch.randn(shape, requires_grad=True), torch.rand(shape)
    options = {"pos_weight": 5 * torch.rand(weights), "reduction": "none"}
    if weights:
        options["weight"] = torch.rand(weights)
    expected = nn.BCEWithLogitsLoss(**options)(scores, target)
    assert_close(SlideLoss(**options)(scores, target), expected)


def test_a_soft_label_costs_the_mixture_of_the_hard_ones():
    scores, shares = torch.randn(20, 4), torch.randn(20, 4).softmax(1)
    each = [slide_loss(scores, torch.full((20,), k), 3.0, reduction="none") for k in range(4)]
    assert_close(slide_loss(scores, shares, 3.0), (torch.stack(each, 1) * shares).sum(1).mean())
    sides = [slide_loss(scores[:, 0], torch.full((20,), k), 3.0) for k in range(2)]
    mixed = slide_loss(scores[:, 0], torch.full((20,), 0.3), 3.0)
    assert_close(mixed, 0.7 * sides[0] + 0.3 * sides[1])


def test_soft_labels_have_the_right_gradient():
    scores = torch.randn(6, 4, dtype=torch.float64, requires_grad=True)
    shares = torch.randn(6, 4, dtype=torch.float64).softmax(1)
    assert torch.autograd.gradcheck(lambda s: slide_loss(s, shares, 3.0), scores)


def test_one_hot_rows_warn_once_unless_the_task_is_given():
    scores, labels = torch.randn(20, 5), torch.randint(5, (20,))
    rows, criterion = one_hot(labels, 5).float(), SlideLoss(9.0)
    with pytest.warns(UserWarning, match="task=") as caught:
        guessed = criterion(scores, rows)
    assert caught[0].filename == __file__
    assert_close(criterion(scores, rows), guessed)
    assert_close(SlideLoss(9.0, task="multilabel")(scores, rows), guessed)
    assert_close(SlideLoss(9.0, task="multiclass")(scores, rows), SlideLoss(9.0)(scores, labels))


def test_a_batch_that_mixup_left_alone_is_still_classes():
    scores, labels = torch.randn(20, 5), torch.randint(5, (20,))
    rows, criterion = one_hot(labels, 5).float(), SlideLoss(9.0)
    criterion(scores, 0.6 * rows + 0.4 * rows.flip(0))
    assert_close(criterion(scores, rows), SlideLoss(9.0)(scores, labels))


def test_a_weight_for_each_channel_lands_on_the_channel():
    weight = torch.tensor([1.0, 0.0, 2.0])
    scores, masks = torch.randn(2, 3, 4, 5), torch.rand(2, 3, 4, 5).round()
    plain = slide_loss(scores, masks, reduction="none")
    weighted = slide_loss(scores, masks, weight=weight, reduction="none")
    assert_close(weighted, plain * weight[:, None, None])
    with pytest.warns(UserWarning, match="channels"):
        slide_loss(scores[..., :3], masks[..., :3], weight=weight)


def test_a_class_masked_by_minus_infinity_gives_no_nan():
    scores = torch.tensor([[1.0, 0.5, -torch.inf]], requires_grad=True)
    loss = SlideLoss(warmup_steps=5)(scores, torch.tensor([[0.7, 0.3, 0.0]]))
    assert torch.autograd.grad(loss, scores)[0].isfinite().all()


@pytest.mark.parametrize(
    ("options", "target", "cause"),
    [
        ({"task": "regression"}, torch.zeros(4), "task must"),
        ({"task": "multilabel"}, torch.zeros(4), "multilabel task"),
        ({"task": "multiclass"}, torch.full((4, 3), 2.0), "probabilities"),
        ({"pos_weight": torch.ones(3)}, torch.zeros(4), "pos_weight"),
        ({"weight": torch.ones(5)}, torch.ones(4, 3), "weight has shape"),
        ({"label_smoothing": 2.0}, torch.zeros(4), "label_smoothing"),
    ],
)
def test_mistakes_name_the_cause(options, target, cause):
    with pytest.raises(ValueError, match=cause):
        slide_loss(torch.zeros(4, 3), target, **options)
