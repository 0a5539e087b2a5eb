import doctest
import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from torch_slide import functional, loss
from torch_slide.functional import slide, slide_loss, slide_prox

# Forward mode loads decompositions that torch scripts with its own deprecated torch.jit.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")


def by_cases(t, v, eps):
    return 1.0 if t > v else (t - eps) / (v - eps) if t > eps else 0.0


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("module", [functional, loss])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize(
    ("v", "eps", "used"), [(1.0, None, 0.1), (0.3, None, 0.03), (4.0, None, 0.1), (0.5, 0.0, 0.0)]
)
def test_slide_follows_its_definition(v, eps, used):
    points = [*torch.linspace(-2, 5, 141).tolist(), math.inf, -math.inf]
    expected = torch.tensor([by_cases(t, v, used) for t in points])
    assert_close(slide(torch.tensor(points), v, eps), expected)
    assert_close(slide(torch.tensor(points), torch.tensor(v), eps), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("choice", "at_eps", "at_v"),
    [
        ("left", 0, 1),
        ("right", 1, 0),
        ("zero", 0, 0),
        ("slope", 1, 1),
        ((0.25, 0), 0.25, 0),
        ([0.5, 1], 0.5, 1),
    ],
)
def test_each_subgradient_at_both_kinks(choice, at_eps, at_v, dtype):
    t = torch.tensor([0.0, 0.1, 0.4, 0.7, 0.9], dtype=dtype)
    expected = torch.tensor([0, at_eps, 1, at_v, 0], dtype=dtype) / 0.6

    def function(t):
        return slide(t, 0.7, 0.1, subgradient=choice)

    assert_close(torch.func.jvp(function, (t,), (torch.ones_like(t),))[1], expected)
    assert_close(torch.vmap(torch.func.grad(function))(t), expected)
    function(t.requires_grad_()).sum().backward()
    assert_close(t.grad, expected)


def test_derivatives_in_all_arguments_match_finite_differences():
    t = torch.linspace(-0.53, 1.71, 9, dtype=torch.float64, requires_grad=True)
    v = torch.tensor([[0.6], [1.3]], dtype=torch.float64, requires_grad=True)
    eps = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    assert gradcheck(slide, (t, v, eps), check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(slide, (t, v, eps))


@pytest.mark.parametrize(("v", "eps"), [(1.0, 0.1), (0.2, 0.0), (2.0, 0.5)])
@pytest.mark.parametrize("ratio", [0.0, 0.05, 0.9, 1.0, 1.1, 6.0])
def test_prox_against_brute_force(v, eps, ratio):
    step = ratio * 2 * (v - eps) ** 2  # the two regimes meet at ratio 1
    reach = v + math.sqrt(2 * step) + 0.5
    s = torch.linspace(-0.5, reach, 101, dtype=torch.float64)
    grid = torch.linspace(-0.5, reach, 5001, dtype=torch.float64)

    def cost(t):
        return step * ((t - eps) / (v - eps)).clamp(0, 1) + (t - s) ** 2 / 2

    assert (cost(slide_prox(s, step, v, eps)) <= cost(grid[:, None]).amin(0) + 1e-12).all()


def test_prox_keeps_the_point_at_a_tie():
    assert slide_prox(torch.tensor(1.25), 0.5, 1.0, 0.0) == 1.25
    assert slide_prox(torch.tensor(4.0), 8.0, 1.0, 0.0) == 4.0


def test_prox_broadcasts_its_parameters():
    s, steps, vs = torch.randn(50) * 2, torch.tensor([0.1, 5.0]), torch.tensor([0.5, 1.0, 2.0])
    expected = [[slide_prox(s, step, v) for v in vs.tolist()] for step in steps.tolist()]
    together = slide_prox(s, steps[:, None, None], vs[:, None])
    assert_close(together, torch.stack([torch.stack(row) for row in expected]))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_elementwise_functions_keep_the_dtype(dtype):
    t = torch.ones(2, dtype=dtype)
    assert slide(t).dtype == slide_prox(t, 1.0).dtype == dtype


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"v": 0.0}, "v must"),
        ({"v": math.nan}, "v must"),
        ({"v": math.inf}, "v must"),
        ({"v": torch.tensor([1.0, -1.0])}, "v must"),
        ({"eps": -0.1}, "eps must"),
        ({"v": 0.5, "eps": 0.5}, "eps must"),
        ({"v": 3.0, "eps": 1.0}, "eps must"),
        ({"subgradient": "middle"}, "one of"),
        ({"subgradient": (0.5, 0.5)}, "0 or 1 at v"),
        ({"subgradient": (1.5, 0)}, "fraction"),
    ],
)
def test_bad_parameters(options, cause):
    with pytest.raises(ValueError, match=cause):
        slide(torch.zeros(2), **options)


@pytest.mark.parametrize("step", [-1.0, math.nan, torch.tensor([1.0, -1.0])])
def test_bad_step(step):
    with pytest.raises(ValueError, match="step must"):
        slide_prox(torch.zeros(2), step)


def test_every_binary_coding_and_shape_gives_one_loss():
    scores, positive = torch.randn(7), torch.rand(7) > 0.5
    signs = positive * 2 - 1
    expected = torch.tensor([by_cases(1 - m, 1.0, 0.1) for m in (scores * signs).tolist()])
    for labels in positive, positive.byte(), positive.long(), positive.float(), signs:
        for s in scores, scores[:, None]:
            for y in labels, labels[:, None]:
                assert_close(slide_loss(s, y, reduction="none"), expected.view(y.shape))


def test_classes_use_the_margin_to_the_best_other_class():
    scores, labels = torch.randn(20, 4), torch.randint(4, (20,))
    expected = [
        by_cases(1 - row[k] + max(row[:k] + row[k + 1 :]), 2.0, 0.1)
        for row, k in zip(scores.tolist(), labels.tolist(), strict=True)
    ]
    assert_close(slide_loss(scores, labels, 2.0, reduction="none"), torch.tensor(expected))
    images = scores.view(2, 10, 4).movedim(-1, 1)
    per_pixel = slide_loss(images, labels.view(2, 10), 2.0, weight=torch.ones(4), reduction="none")
    assert_close(per_pixel, torch.tensor(expected).view(2, 10))
    assert gradcheck(lambda s: slide_loss(s, labels), scores.double().requires_grad_())


def test_a_class_masked_by_minus_infinity_is_absent():
    scores, labels = torch.randn(9, 3), torch.randint(3, (9,))
    masked = torch.nn.functional.pad(scores, (0, 1), value=-math.inf).requires_grad_()
    value = slide_loss(masked, labels)
    value.backward()
    assert_close(value, slide_loss(scores, labels))
    assert masked.grad.isfinite().all()


def test_multilabel_is_a_binary_loss_per_label():
    scores, labels, weight = torch.randn(6, 3), torch.randint(2, (6, 3)), torch.rand(3, 2)
    columns = [
        slide_loss(scores[:, k], labels[:, k], weight=weight[k], reduction="none") for k in range(3)
    ]
    assert_close(
        slide_loss(scores, labels, weight=weight, reduction="none").T, torch.stack(columns)
    )
    assert_close(
        slide_loss(scores, labels, weight=weight[:, 0], reduction="none"),
        slide_loss(scores, labels, reduction="none") * weight[:, 0],
    )


LAYOUTS = {
    "binary": ((12,), (12,), 2),
    "classes": ((12, 3), (12,), 3),
    "multi": ((12, 3),) * 2 + (2,),
}


@pytest.fixture(params=LAYOUTS)
def batch(request):
    scores, labels, classes = LAYOUTS[request.param]
    return torch.randn(scores), torch.randint(classes, labels)


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_a_weight_is_a_number_of_copies(batch, reduction):
    scores, labels = batch
    copies = torch.randint(4, (12,))
    assert_close(
        slide_loss(scores, labels, sample_weight=copies, reduction=reduction),
        slide_loss(*(x.repeat_interleave(copies, 0) for x in batch), reduction=reduction),
    )


def test_ignored_rows_have_no_effect_whatever_they_score(batch):
    scores, labels = batch
    labels[:3], scores[:3] = -100, math.nan
    value = slide_loss(scores.requires_grad_(), labels)
    value.backward()
    assert_close(value, slide_loss(scores[3:], labels[3:]))
    assert not scores.grad[:3].any()
    assert slide_loss(scores[:3], labels[:3]) == 0


@pytest.mark.parametrize("entry", range(3))
def test_a_nan_score_shows_in_the_loss_and_the_gradient(batch, entry):
    scores, labels = batch
    scores.view(-1)[entry] = math.nan
    value = slide_loss(scores.requires_grad_(), labels)
    value.backward()
    assert value.isnan()
    assert scores.grad.isnan().any()


@pytest.mark.parametrize(
    ("shape", "labels", "options", "cause"),
    [
        ((3,), [0, 1, 2], {}, "binary labels"),
        ((3,), [-1, 0, 1], {}, "binary labels"),
        ((3,), [0, 1.5, 1], {}, "binary labels"),
        ((3,), [0, math.nan, 1], {}, "binary labels"),
        ((2, 2), [[0.9, -0.1], [0, 1]], {}, "binary labels"),
        ((3, 3), [0, 1, 3], {}, "from 0 to 2"),
        ((3, 2), [-1, 1, 1], {}, "from 0 to 1"),
        ((3, 3), [0, 1.5, 2], {}, "whole numbers"),
        ((3, 3), [0, math.nan, 2], {}, "whole numbers"),
        ((3,), [0, 1], {}, "do not go with"),
        ((3, 3), [[0], [1], [1]], {}, "do not go with"),
        ((2,), [0, 1], {"weight": torch.ones(3)}, "weight has shape"),
        ((2, 3), [0, 1], {"weight": torch.ones(2)}, "weight must have shape"),
        ((2,), [0, 1], {"sample_weight": torch.ones(2, 1)}, "sample_weight has shape"),
        ((2,), [0, 1], {"sample_weight": torch.tensor([1, -1])}, "not negative"),
        ((2,), [0, 1], {"weight": torch.ones(2, device="meta")}, "weight is on meta"),
        ((2,), [0, 1], {"reduction": "avg"}, "reduction"),
    ],
)
def test_bad_batches_name_the_cause(shape, labels, options, cause):
    with pytest.raises(ValueError, match=cause):
        slide_loss(torch.randn(shape), torch.tensor(labels), **options)


def test_swapped_arguments_are_caught():
    with pytest.raises(ValueError, match="target first"):
        slide_loss(torch.tensor([0, 1]), torch.randn(2))


def test_every_tensor_is_made_on_the_inputs_device(batch):
    expected = slide_loss(*batch)
    with torch.device("meta"):
        assert_close(slide_loss(*batch), expected)
    assert slide_loss(*(x.to("meta") for x in batch)).is_meta
