import copy
import io
import pickle
import shutil
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_slide import SlideLoss
from torch_slide.functional import slide_loss

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def _fresh():
    torch.manual_seed(0)
    torch.compiler.reset()


@pytest.fixture(params=["binary", "classes", "multilabel"])
def batch(request):
    """Scores that mostly agree with their labels, and torch's cross-entropy of them."""
    if request.param == "classes":
        scores = torch.randn(16, 4, requires_grad=True)
        labels = (scores + torch.randn(16, 4) / 2).argmax(1)
        return scores, labels, nn.functional.cross_entropy(scores, labels)
    scores = torch.randn((16,) if request.param == "binary" else (16, 3), requires_grad=True)
    labels = (scores + torch.randn_like(scores) > 0).float()
    return scores, labels, nn.functional.binary_cross_entropy_with_logits(scores, labels)


def halfway(**options):
    criterion = SlideLoss(warmup_steps=1000, **options)
    criterion.steps.fill_(500)
    return criterion


def gradient(criterion, scores, labels):
    scores = scores.detach().requires_grad_()
    return torch.autograd.grad(criterion(scores, labels), scores)[0]


def test_without_warmup_it_is_the_function(batch):
    scores, labels, _ = batch
    options = {"v": 0.8, "eps": 0.2, "reduction": "none"}
    criterion = SlideLoss(warmup_steps=0, **options)
    assert torch.equal(criterion(scores, labels), slide_loss(scores, labels, **options))


def test_warmup_blends_linearly_from_cross_entropy(batch):
    scores, labels, entropy = batch
    criterion = SlideLoss(warmup_steps=4)
    for share in 0, 0.25, 0.5, 0.75, 1, 1:
        expected = (1 - share) * entropy + share * slide_loss(scores, labels)
        assert_close(criterion(scores, labels), expected)


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_weights_and_ignore_index_mean_what_they_do_in_torch(reduction):
    scores, labels = torch.randn(30, 3, requires_grad=True), torch.randint(3, (30,))
    options = {"weight": torch.rand(3), "ignore_index": 1, "reduction": reduction}
    expected = nn.CrossEntropyLoss(**options)(scores, labels)
    assert_close(SlideLoss(warmup_steps=9, **options)(scores, labels), expected)


@pytest.mark.parametrize("warmup_steps", [4, "auto"])
def test_where_nothing_trains_it_is_the_function_and_counts_no_step(batch, warmup_steps):
    scores, labels, _ = batch
    criterion, expected = SlideLoss(warmup_steps=warmup_steps), slide_loss(scores, labels)
    assert_close(criterion.eval()(scores, labels), expected)
    assert_close(criterion.train()(scores.detach(), labels), expected)
    for context in torch.no_grad, torch.inference_mode:
        with context():
            assert_close(criterion(scores, labels), expected)
    with pytest.raises(ValueError, match="binary labels"):
        criterion(torch.zeros(1, requires_grad=True), torch.tensor([7]))
    assert criterion.steps == 0
    gradient(criterion, *batch[:2])
    assert criterion.steps == 1


def through_checkpoint(criterion):
    file = io.BytesIO()
    torch.save(criterion.state_dict(), file)
    restored = SlideLoss(warmup_steps=criterion.warmup_steps)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return restored


@pytest.mark.parametrize(
    "restore", [through_checkpoint, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_warmup_survives(restore):
    scores, labels = torch.randn(8, 3, requires_grad=True), torch.randint(3, (8,))
    criterion = SlideLoss(warmup_steps=4)
    torch.func.grad(criterion)(scores, labels)
    restored = restore(criterion)
    assert restored.steps == 1
    assert_close(restored(scores, labels), criterion(scores, labels))


def test_loads_the_state_of_cross_entropy():
    criterion = SlideLoss(weight=torch.ones(3))
    criterion.load_state_dict(nn.CrossEntropyLoss(torch.arange(3.0)).state_dict())
    assert criterion.weight.tolist() == [0, 1, 2]


def test_a_flat_first_batch_warns_once():
    scores, labels = torch.randn(64, 10, requires_grad=True) / 10, torch.randint(10, (64,))
    criterion = SlideLoss(warmup_steps=0)
    criterion.eval()(scores, labels)
    with pytest.warns(UserWarning, match="warmup_steps") as caught:
        criterion.train()(scores, labels)
    assert caught[0].filename == __file__
    criterion(scores, labels)
    SlideLoss(warmup_steps=1)(scores, labels)
    SlideLoss(v=3.0, warmup_steps=0)(scores, labels)


@pytest.mark.parametrize("make", [SlideLoss, partial(SlideLoss, 3.0, warmup_steps=0), halfway])
def test_func_grad_and_per_sample_gradients(batch, make):
    scores, labels, _ = batch
    expected = gradient(make(), scores, labels)
    assert_close(torch.func.grad(make())(scores, labels), expected)
    assert_close(torch.vmap(torch.func.grad(make()))(scores, labels) / len(scores), expected)


def test_vmap_with_class_weights_counts_one_step():
    scores, labels, weight = torch.randn(5, 8, 3), torch.randint(3, (5, 8)), torch.rand(3)
    scores.requires_grad_()
    criterion = halfway(weight=weight)
    expected = [halfway(weight=weight)(*task) for task in zip(scores, labels, strict=True)]
    assert_close(torch.vmap(criterion)(scores, labels), torch.stack(expected))
    assert criterion.steps == 501
    with pytest.raises(ValueError, match="class indices"):
        torch.vmap(criterion)(scores, labels + 1)


@pytest.mark.slow
@pytest.mark.parametrize("warmup_steps", [0, 3, "auto"])
def test_compiles_to_one_graph_that_follows_the_warmup(batch, warmup_steps):
    scores, labels, _ = batch
    eager, criterion = (SlideLoss(warmup_steps=warmup_steps) for _ in range(2))
    compiled = torch.compile(criterion, fullgraph=True, backend="aot_eager")
    with torch._dynamo.config.patch(error_on_recompile=True):
        for _ in range(5):
            assert_close(gradient(compiled, scores, labels), gradient(eager, scores, labels))
        assert criterion.steps == eager.steps
        assert gradient(compiled, scores, labels + 7).isnan().any()
        assert compiled(scores.requires_grad_(), labels + 7).isnan()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="the default backend needs a C++ compiler")
def test_the_default_backend_reads_the_step_before_it_counts():
    scores, labels = torch.randn(8, 3), torch.randint(3, (8,))
    eager = SlideLoss(warmup_steps=2)
    compiled = torch.compile(copy.deepcopy(eager), fullgraph=True)
    for _ in range(3):
        assert_close(gradient(compiled, scores, labels), gradient(eager, scores, labels))


@pytest.mark.parametrize("classes", [3, 70, 40_000])
@pytest.mark.parametrize("share", [0.0, 0.5, 1.0])
def test_the_value_and_the_gradient_are_those_of_the_definition(classes, share):
    scores, labels = torch.randn(7, classes), torch.randint(classes, (7,))
    scores[range(7), labels] = scores.amax(1) + torch.linspace(-1, 1.5, 7)
    scores[0] = torch.where(torch.arange(classes) == 0, 1, -torch.inf)
    labels[0] = 0

    def defined(scores, labels):
        rivals = scores.scatter(1, labels[:, None], -torch.inf).amax(1)
        violations = 1 - scores[range(7), labels] + rivals
        ramp = ((violations - 0.1) / 1.4).clamp(0, 1).mean()
        return share * ramp + (1 - share) * nn.functional.cross_entropy(scores, labels)

    def loss(scores, labels):
        criterion = SlideLoss(1.5, warmup_steps=2)
        criterion.steps.fill_(2 * share)
        return criterion(scores, labels)

    assert_close(loss(scores.requires_grad_(), labels), defined(scores, labels))
    assert_close(gradient(loss, scores, labels), gradient(defined, scores, labels))


@pytest.mark.parametrize("steps", [0, 300, 1000])
@pytest.mark.parametrize("classes", [2, 7, 100])
def test_a_plain_call_gives_what_unit_weights_give(classes, steps):
    """A plain call takes a shorter path. Here with ties, both kinks, -inf, NaN and strides."""
    scores, labels = torch.randn(classes, 64).T, torch.randint(classes, (64,))
    scores[:3], labels[:3] = 0, 0
    scores[1, 0], scores[2, 1] = 0.75, -torch.inf
    scores.requires_grad_()
    results = []
    for weights in None, torch.ones(64):
        criterion = SlideLoss(eps=0.25, warmup_steps=1000)
        criterion.steps.fill_(steps)
        loss = criterion(scores, labels, weights)
        results.append([loss, *torch.autograd.grad(3 * loss, scores)])
        assert criterion(scores.index_fill(0, torch.tensor(5), torch.nan), labels, weights).isnan()
    assert_close(*results, rtol=1e-6, atol=1e-8)


def test_vmap_with_gradients_off():
    scores, labels = torch.randn(5, 8, 70), torch.randint(70, (5, 8))
    expected = [slide_loss(*task, 3.0) for task in zip(scores, labels, strict=True)]
    with torch.no_grad():
        assert_close(torch.vmap(SlideLoss(3.0))(scores, labels), torch.stack(expected))


def test_second_derivatives_and_forward_mode():
    scores, labels = torch.randn(6, 4, dtype=torch.float64, requires_grad=True), torch.arange(6) % 4
    assert torch.autograd.gradgradcheck(lambda s: halfway(v=3.0)(s, labels), scores)
    assert torch.autograd.gradcheck(
        lambda s: slide_loss(s, labels, 3.0), scores, check_forward_ad=True
    )


def test_bf16_autocast_gives_a_float32_loss():
    model, rows, labels = nn.Linear(5, 3), torch.randn(32, 5), torch.randint(3, (32,))
    with torch.autocast("cpu", torch.bfloat16):
        scores = model(rows)
        value = halfway()(scores, labels)
    value.backward()
    assert scores.dtype == torch.bfloat16
    assert_close(value, halfway()(scores.float(), labels))
    assert model.weight.grad.norm() > 0


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu(batch):
    scores, labels, _ = batch
    on_gpu = gradient(halfway().cuda(), scores.cuda(), labels.cuda())
    assert_close(on_gpu.cpu(), gradient(halfway(), scores, labels))


@pytest.mark.parametrize(
    "options",
    [
        {"v": -1},
        {"eps": 1},
        {"subgradient": "up"},
        {"reduction": "avg"},
        {"warmup_steps": -1},
        {"warmup_steps": 0.25},
        {"weight": torch.tensor([1.0, -1.0])},
    ],
)
def test_bad_options_fail_at_once(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        SlideLoss(**options)


def test_class_weights_in_the_place_of_v_are_refused():
    with pytest.raises(ValueError, match="weight="):
        SlideLoss(torch.tensor([1.0, 2.0, 3.0]))


def test_a_tensor_v_never_widens_the_batch():
    with pytest.raises(ValueError, match="shape of the target"):
        slide_loss(torch.zeros(4, 1), torch.ones(4, 1), v=torch.ones(4))
