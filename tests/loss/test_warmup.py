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


def batch(skill, unsure=0.5, classes=5, rows=256):
    """Scores that know the share ``skill`` of the labels, and guess the rest.

    The share ``unsure`` of the misses are narrow, as when a network memorises the other rows.
    """
    labels, guesses = torch.randint(classes, (2, rows))
    predicted = torch.where(torch.rand(rows) < skill, labels, guesses)
    leads = torch.where((predicted != labels) & (torch.rand(rows) < unsure), 0.5, 3.0)
    return (leads[:, None] * one_hot(predicted, classes)).requires_grad_(), labels


def follow(criterion, skills, **options):
    shares = []
    for skill in skills:
        criterion(*batch(skill, **options))
        shares.append(criterion.slide_share.item())
    return torch.tensor(shares)


def trained(criterion, X, labels, classes, lr, steps):
    torch.manual_seed(1)
    net = nn.Sequential(nn.Linear(X.shape[1], 64), nn.ReLU(), nn.Linear(64, classes))
    optimizer = torch.optim.Adam(net.parameters(), lr)
    for rows in torch.randint(len(X), (steps, 64)):
        optimizer.zero_grad()
        criterion(net(X[rows]), labels[rows]).backward()
        optimizer.step()
    return net


def test_it_gives_rows_up_as_soon_as_the_classes_are_learned():
    shares = follow(SlideLoss(), [0.0] * 10 + [0.6] * 30)
    assert shares[:10].max() == 0
    assert shares[18:].min() == 1


def test_the_share_never_jumps():
    criterion = SlideLoss()
    shares = torch.cat([follow(criterion, [0.6] * 20, unsure=each) for each in (0.5, 1, 1, 1)])
    assert (shares[19], shares[-1]) == (1, 0)
    assert shares.diff().abs().max() < 0.31


def test_clean_labels_get_cross_entropy_even_after_a_noisy_start():
    fresh, blended = SlideLoss(), SlideLoss()
    assert follow(blended, [0.6] * 10)[-1] == 1
    assert follow(fresh, [0.6] * 30, unsure=1).max() == 0
    assert follow(blended, [0.6] * 30, unsure=1)[-1] == 0


@pytest.mark.parametrize("one_score", [False, True])
@pytest.mark.parametrize("rare", [0, 1])
def test_a_rare_class_keeps_its_pull_until_it_is_predicted(one_score, rare):
    def share(recall):
        criterion = SlideLoss()
        for _ in range(20):
            truth = torch.rand(1000) < 0.1
            labels = truth ^ (torch.rand(1000) < 0.03)
            found = truth & (torch.rand(1000) < recall)
            scores = ((2.0 * (found == rare) - 1) * (0.5 + 3 * torch.rand(1000))).requires_grad_()
            scores = scores if one_score else torch.stack([0 * scores, scores], 1)
            criterion(scores, (labels == rare).long())
        return criterion.slide_share

    assert share(recall=0.2) < 0.6
    assert share(recall=0.9) > 0.9


@pytest.mark.parametrize("how", ["one by one", "vmap"])
@pytest.mark.parametrize(("unsure", "blends"), [(0.5, True), (1, False)])
def test_batches_of_one_row_tell_noisy_labels_from_clean_ones(how, unsure, blends):
    criterion = SlideLoss()
    for _ in range(1 if how == "one by one" else 8):
        scores, labels = batch(0.6, unsure, rows=128)
        if how == "vmap":
            torch.vmap(torch.func.grad(criterion))(scores[:, None], labels[:, None])
        else:
            list(map(criterion, scores.split(1), labels.split(1)))
    assert criterion.slide_share > 0.5 if blends else criterion.slide_share == 0


def test_it_waits_while_the_scores_are_nearly_tied():
    criterion = SlideLoss()
    for _ in range(50):
        scores, labels = batch(0.6)
        criterion(scores / 30, labels)
    assert criterion.slide_share == 0


@pytest.mark.slow
def test_cross_entropy_gets_a_trial_unless_the_network_memorises():
    shares = follow(SlideLoss(), [0.6] * 900, unsure=0)
    assert shares[20] > 0.9
    assert shares[170] < 0.2
    assert shares[-1] > 0.9
    assert follow(SlideLoss(), [0.6] * 200)[10:].min() == 1


@pytest.mark.slow
@pytest.mark.parametrize(("classes", "pulls"), [(20, True), (2, False)])
def test_a_falling_error_rate_keeps_the_pull_only_with_many_classes(classes, pulls):
    shares = follow(SlideLoss(), torch.linspace(0.3, 0.7, 600), unsure=0, classes=classes)
    assert shares[-1] < 0.4 if pulls else shares[-1] > 0.9


@pytest.mark.slow
def test_a_slow_fall_of_the_error_rate_ends_the_trial_with_two_classes():
    """As in a pretrained network that starts on the wrong labels. Any pull would teach it more."""
    shares = follow(SlideLoss(), torch.linspace(0.25, 0.45, 250), unsure=0, classes=2)
    assert shares[140:].min() > 0.75


@pytest.mark.slow
def test_rows_that_were_only_hard_are_learned_after_all():
    """A line gets most rows right at once. A tenth lie on an island beyond it."""
    X = torch.randn(5000, 2)
    X[:500] = 0.3 * X[:500] + torch.tensor([2.0, 0.0])
    truth = ((X[:, 0] > 0) & ((X - torch.tensor([2.0, 0.0])).norm(dim=1) > 0.8)).long()
    labels = torch.where(torch.rand(5000) < 0.1, 1 - truth, truth)

    def accuracy(criterion):
        net = trained(criterion, X, labels, classes=2, lr=1e-2, steps=500)
        return (net(X).argmax(1) == truth).float().mean()

    assert accuracy(SlideLoss(warmup_steps=10)) < 0.9
    assert accuracy(SlideLoss()) > 0.94


@pytest.mark.slow
@pytest.mark.parametrize(("flipped", "least_gain"), [(0.35, 0.08), (0.0, -0.005)])
def test_on_few_rows_it_beats_cross_entropy_under_noise_and_ties_without(flipped, least_gain):
    truth = torch.arange(2600) % 6
    X = 3 * torch.eye(60)[truth] + torch.randn(2600, 60)
    labels = torch.where(torch.rand(2600) < flipped, torch.randint(6, (2600,)), truth)

    def accuracy(criterion):
        net = trained(criterion, X[:600], labels, classes=6, lr=5e-3, steps=300)
        return (net(X[600:]).argmax(1) == truth[600:]).float().mean()

    assert accuracy(SlideLoss()) >= accuracy(nn.CrossEntropyLoss()) + least_gain


def test_it_waits_while_nothing_is_learned():
    assert follow(SlideLoss(), [0.0] * 200, unsure=0).max() == 0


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
        gpu.reads.clear()  # of the uploads
        for _ in range(100):
            criterion(*pair)
        waits = gpu.reads.total()
        assert criterion.steps == 100
        assert criterion.slide_share == 1
    assert not gpu.faults
    assert waits < 20, gpu.reads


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
        found = trained(criterion, X, tags, classes=30, lr=3e-3, steps=steps)(X) > 0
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
