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
    return 3.0 * one_hot(torch.where(torch.rand(rows) < skill, labels, guesses), 5), labels


def follow(criterion, skills):
    shares = []
    for skill in skills:
        criterion(*batch(skill))
        shares.append(criterion.slide_share.item())
    return torch.tensor(shares)


@pytest.mark.parametrize("learned_at", [10, pytest.param(80, marks=pytest.mark.slow)])
def test_it_blends_soon_after_the_skill_levels_off(learned_at):
    skills = (torch.arange(10 * learned_at) / learned_at).clamp(max=1) * 0.6
    shares = follow(SlideLoss(warmup_steps="auto"), skills)
    assert shares[:learned_at].max() == 0
    assert shares[5 * learned_at] > 0
    assert shares[-1] == 1


def small_batch():
    """Three rows of each class, of which one is scored right."""
    labels = torch.arange(15) % 5
    return 3.0 * one_hot((labels + (torch.arange(15) >= 5)) % 5), labels


@pytest.mark.parametrize(("total_steps", "share"), [(None, 0), (100, 1)])
def test_a_short_run_blends_if_its_length_is_known(total_steps, share):
    criterion = SlideLoss(warmup_steps="auto", total_steps=total_steps)
    for _ in range(100):
        criterion(*small_batch())
    assert criterion.slide_share == share


@pytest.mark.parametrize(
    "make",
    [
        lambda step, scores, labels: batch(step / 120),
        lambda step, scores, labels: (scores / (1 + 4 * (torch.arange(15) >= 5))[:, None], labels),
        lambda step, scores, labels: (scores / 30, labels),
    ],
    ids=["still learning", "unsure just where it errs, as on clean labels", "ties"],
)
def test_the_deadline_does_not_force_a_blend_that_would_harm(make):
    criterion = SlideLoss(warmup_steps="auto", total_steps=100)
    for step in range(99):
        criterion(*make(step, *small_batch()))
    with pytest.warns(UserWarning, match="after 100 steps it is 100% cross-entropy"):
        criterion(*small_batch())


def test_a_resumed_loop_that_never_blends_says_so():
    first, resumed = (SlideLoss(warmup_steps="auto", total_steps=5) for _ in range(2))
    for _ in range(4):
        first(*small_batch())
    resumed.load_state_dict(first.state_dict())
    with pytest.warns(UserWarning, match="after 5 steps"):
        resumed(*small_batch())


def test_it_waits_while_nothing_is_learned():
    assert follow(SlideLoss(warmup_steps="auto"), [0.0] * 200).max() == 0


def test_new_labels_warm_up_again():
    criterion = SlideLoss(warmup_steps="auto")
    assert follow(criterion, [0.7] * 80)[-1] == 1
    assert follow(criterion, [0.0] * 10)[-1] == 0
    assert follow(criterion, [0.7] * 150)[-1] == 1


def test_a_checkpoint_goes_on_alike_even_in_half_precision():
    first, second = (SlideLoss(warmup_steps="auto") for _ in range(2))
    follow(first, [0.6] * 12)
    second.half().load_state_dict(first.state_dict())
    for _ in range(50):
        pair = batch(0.6)
        assert_close(second(*pair), first(*pair))
    assert second.slide_share > 0


def test_a_step_reads_nothing_on_the_host():
    criterion = SlideLoss(warmup_steps="auto").to("meta")  # where a read would raise
    scores, labels = (part.to("meta") for part in batch(0.5))
    assert criterion(scores, labels).is_meta


def test_a_loss_left_on_the_cpu_takes_scores_on_a_gpu():
    criterion, pair = SlideLoss(warmup_steps="auto"), batch(0.5)
    with PretendGPU("cuda") as gpu:
        loss = criterion(*(part.to(gpu.device) for part in pair))
    assert not gpu.faults
    assert gpu.holds(loss)
    assert criterion.steps == 1


@pytest.mark.slow
@pytest.mark.parametrize("how", ["compile", "script"])
def test_compiled_and_scripted_losses_follow_it(how):
    eager = SlideLoss(warmup_steps="auto", weight=torch.rand(5))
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

    assert f1(SlideLoss(warmup_steps="auto")) > f1(nn.BCEWithLogitsLoss()) - 0.05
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
