"""``warmup_steps="auto"``, on scripted learning curves and on networks; and the loss's state."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import normalize, one_hot
from torch.testing import assert_close

from tests.devices.pretend import PretendGPU
from torch_slide import SlideLoss

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def _fresh():
    torch.manual_seed(0)
    torch.compiler.reset()


def batch(skill, rows=256):
    """Scores that know the share ``skill`` of the labels, and guess the rest."""
    labels, guesses = torch.randint(5, (2, rows))
    scores = 3.0 * one_hot(torch.where(torch.rand(rows) < skill, labels, guesses), 5)
    return scores.requires_grad_(), labels


def follow(criterion, skills):
    shares = []
    for skill in skills:
        criterion(*batch(skill))
        shares.append(criterion.slide_share.item())
    return torch.tensor(shares)


@pytest.mark.parametrize("learned_at", [10, pytest.param(200, marks=pytest.mark.slow)])
def test_it_blends_soon_after_the_skill_levels_off(learned_at):
    skills = (torch.arange(6 * learned_at) / learned_at).clamp(max=1) * 0.6
    shares = follow(SlideLoss(), skills)
    assert shares[: learned_at // 2].max() == 0
    assert shares[3 * learned_at] > 0
    assert shares[-1] == 1


def unsure_where_it_errs(scores, labels):
    """As on clean labels."""
    return scores / (1 + 4 * (scores.argmax(1) != labels))[:, None], labels


def without_a_class(scores, labels):
    return scores - 9 * one_hot(torch.tensor(4)), labels


@pytest.mark.parametrize("change", [unsure_where_it_errs, without_a_class])
def test_a_blend_that_would_harm_is_not_started_or_is_taken_back(change):
    fresh, blended = SlideLoss(), SlideLoss()
    assert follow(blended, [0.6] * 30)[-1] == 1
    for _ in range(70):
        pair = change(*batch(0.6))
        fresh(*pair), blended(*pair)
        assert fresh.slide_share == 0
    assert blended.slide_share == 0


def test_it_waits_while_the_scores_are_nearly_tied():
    criterion = SlideLoss()
    for _ in range(50):
        scores, labels = batch(0.6)
        criterion(scores / 30, labels)
    assert criterion.slide_share == 0


@pytest.mark.parametrize(("positives", "blends"), [(0.5, True), (0.04, False)])
def test_a_growing_skill_blends_if_the_misses_are_wrong_labels(positives, blends):
    """As a pretrained network's does, by memorising. A rare class may still have far to go."""
    criterion = SlideLoss()
    for step in range(140):
        labels, guesses = (torch.rand(2, 512) < positives).long()
        right = torch.rand(512) < step / 400
        leads = torch.where(right, 0.6 + 3 * torch.rand(512), 0.4 + 3 * torch.rand(512))
        scores = leads[:, None] * one_hot(torch.where(right, labels, guesses), 2)
        if not blends:  # there, confidence tells a little about which misses are yet to be learned
            scores = (
                scores * torch.where((scores.argmax(1) != labels) & (guesses > 0), 0.2, 1)[:, None]
            )
        criterion(scores.requires_grad_(), labels)
        assert step > 90 or criterion.slide_share == 0
    assert (criterion.slide_share > 0) == blends


def test_a_known_length_shortens_the_blend():
    assert follow(SlideLoss(total_steps=16), [0.6] * 12)[-1] > follow(SlideLoss(), [0.6] * 12)[-1]


@pytest.mark.slow
@pytest.mark.parametrize(("flipped", "least_gain"), [(0.35, 0.08), (0.0, -0.005)])
def test_on_few_rows_it_beats_cross_entropy_under_noise_and_ties_without(flipped, least_gain):
    truth = torch.arange(2600) % 6
    X = 3 * torch.eye(60)[truth] + torch.randn(2600, 60)
    labels = torch.where(torch.rand(2600) < flipped, torch.randint(6, (2600,)), truth)

    def accuracy(criterion):
        torch.manual_seed(1)
        net = nn.Sequential(nn.Linear(60, 64), nn.ReLU(), nn.Linear(64, 6))
        optimizer = torch.optim.Adam(net.parameters(), 5e-3)
        for rows in torch.randint(600, (300, 64)):
            optimizer.zero_grad()
            criterion(net(X[rows]), labels[rows]).backward()
            optimizer.step()
        return (net(X[600:]).argmax(1) == truth[600:]).float().mean()

    assert accuracy(SlideLoss()) >= accuracy(nn.CrossEntropyLoss()) + least_gain


def test_it_waits_while_nothing_is_learned():
    assert follow(SlideLoss(), [0.0] * 200).max() == 0


def test_new_labels_warm_up_again():
    criterion = SlideLoss()
    assert follow(criterion, [0.7] * 80)[-1] == 1
    assert follow(criterion, [0.0] * 50)[-1] == 0
    assert follow(criterion, [0.7] * 150)[-1] == 1


def test_a_checkpoint_goes_on_alike_even_in_half_precision():
    first, second = (SlideLoss() for _ in range(2))
    follow(first, [0.6] * 5)
    second.half().load_state_dict(first.state_dict())
    for _ in range(50):
        pair = batch(0.6)
        assert_close(second(*pair), first(*pair))
    assert second.slide_share > 0


@pytest.mark.slow
def test_a_gpu_is_seldom_waited_for():
    pair = batch(0.5)
    with PretendGPU("cuda") as gpu:
        criterion, pair = SlideLoss().to(gpu.device), [part.to(gpu.device) for part in pair]
        for _ in range(100):
            criterion(*pair)
        waits = gpu.reads.total()
        assert criterion.steps == 100
        assert criterion.slide_share == 1
    assert not gpu.faults
    assert waits < 20


def test_a_loss_left_on_the_cpu_takes_scores_on_a_gpu():
    criterion, pair = SlideLoss(), batch(0.5)
    with PretendGPU("cuda") as gpu:
        loss = criterion(*(part.to(gpu.device) for part in pair))
    assert not gpu.faults
    assert gpu.holds(loss)
    assert criterion.steps == 1


@pytest.mark.slow
@pytest.mark.parametrize("how", ["compile", "script"])
def test_compiled_and_scripted_losses_follow_it(how):
    eager = SlideLoss(weight=torch.rand(5))
    other = copy.deepcopy(eager)
    if how == "script":
        other = torch.jit.script(other)
    else:
        other = torch.compile(other, fullgraph=True, backend="aot_eager")
    for _ in range(40):
        scores, labels = batch(0.6)
        scores.requires_grad_()
        assert_close(*(torch.autograd.grad(f(scores, labels), scores) for f in (other, eager)))
    assert eager.slide_share > 0


@pytest.mark.slow
def test_rare_tags_are_learned_and_a_short_fixed_warmup_warns():
    X = torch.randn(3000, 20)
    tags = (X @ normalize(torch.randn(20, 30), dim=0) > 2.1).float()

    def f1(criterion, steps=1000):
        torch.manual_seed(1)
        net = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 30))
        optimizer = torch.optim.Adam(net.parameters(), 3e-3)
        for rows in torch.randint(len(X), (steps, 64)):
            optimizer.zero_grad()
            criterion(net(X[rows]), tags[rows]).backward()
            optimizer.step()
        found = net(X) > 0
        return 2 * (found * tags).sum() / (found.sum() + tags.sum())

    assert f1(SlideLoss()) > f1(nn.BCEWithLogitsLoss()) - 0.05
    with pytest.warns(UserWarning, match="positive labels"):
        f1(SlideLoss(warmup_steps=50), steps=70)


@pytest.mark.parametrize("warmup_steps", [5, "auto"])
def test_built_on_the_meta_device(warmup_steps):
    options = {"weight": [1.0, 2, 3, 4, 5], "warmup_steps": warmup_steps}
    with torch.device("meta"):
        criterion = SlideLoss(**options)
    for buffer in criterion.to_empty(device="cpu").buffers():
        buffer.fill_(77)
    criterion.reset_parameters()
    assert_close(criterion.state_dict(), SlideLoss(**options).state_dict())


@pytest.mark.slow
def test_from_pretrained_starts_a_new_loss_and_restores_a_saved_one(tmp_path):
    transformers = pytest.importorskip("transformers")
    options = {"weight": [1.0, 2, 3, 4, 5], "warmup_steps": "auto"}

    class WithLoss(transformers.BertModel):
        def __init__(self, config):
            super().__init__(config)
            self.criterion = SlideLoss(**options)

    sizes = {"hidden_size": 4, "intermediate_size": 4, "vocab_size": 4}
    config = transformers.BertConfig(num_hidden_layers=1, num_attention_heads=1, **sizes)
    transformers.BertModel(config).save_pretrained(tmp_path / "plain")
    model = WithLoss.from_pretrained(tmp_path / "plain").train()
    assert_close(model.criterion.state_dict(), SlideLoss(**options).state_dict())
    follow(model.criterion, [0.6] * 30)
    model.save_pretrained(tmp_path / "trained")
    loaded = WithLoss.from_pretrained(tmp_path / "trained")
    assert_close(loaded.criterion.state_dict(), model.criterion.state_dict())
