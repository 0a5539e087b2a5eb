"""The refit gets the rows, labels and weights that training gave the head and the loss."""

import copy
import itertools
import random

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, LightningModule, callbacks
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, WeightedRandomSampler
from torchmetrics import Accuracy

from torch_slide import SlideADMMLinear, SlideLoss
from torch_slide.lightning import MLP, RefitHead, SlideClassifier, SlideDataModule
from torch_slide.solver import SlideWarning

pytestmark = [
    pytest.mark.filterwarnings(
        "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning",
        "error:RefitHead cannot read",
    ),
    pytest.mark.slow,
]

# Sorted by class, so that a weight which a batch's mean had cancelled would show.
Y = torch.tensor([0] * 60 + [1] * 20 + [2] * 10)
X = 3 * torch.eye(4)[Y] + torch.randn(90, 4, generator=torch.Generator().manual_seed(0))
CLASS_WEIGHT, ROW_WEIGHT = torch.tensor([1.0, 3.0, 6.0]), torch.linspace(0.5, 3, 90)


class Recording(SlideADMMLinear):
    def refit(self, features, labels, sample_weight=None, **options):
        self.given = features, labels, sample_weight
        return super().refit(features, labels, sample_weight, **options)


class Net(LightningModule):
    def __init__(self, step=None, outputs=3, **options):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(4, 5), nn.Tanh())
        self.fc = Recording(5, outputs, **options)
        self.step = step or (lambda net, batch: F.cross_entropy(net(batch[0]), batch[1]))

    def forward(self, x):
        return self.fc(self.body(x))

    def training_step(self, batch, batch_idx):
        return self.step(self, batch)

    def validation_step(self, batch):
        pass

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


def loader(*tensors, **options):
    return DataLoader(TensorDataset(*tensors), 16, **options)


@pytest.fixture
def refit(make_trainer):
    def run(net, data, callback=None, **options):
        make_trainer(callbacks=[callback or RefitHead()], limit_val_batches=0, **options).fit(
            net, data
        )
        return net

    return run


def assert_posed(net, inputs, labels, weights=None):
    """Weights are compared at a mean of 1."""
    weights = None if weights is None else weights / weights.mean()
    assert_close(net.fc.given, (net.body(inputs), labels, weights), atol=1e-4, rtol=1e-4)


def focal(scores, labels):
    entropy = F.cross_entropy(scores, labels, reduction="none")
    return ((1 - (-entropy).exp()) ** 2 * entropy).mean()


@pytest.mark.parametrize(
    ("loss", "weights"),
    [
        (lambda s, y, w: SlideLoss(v=0.5, warmup_steps=5)(s, y), None),
        (lambda s, y, w: SlideLoss(v=9.0, weight=CLASS_WEIGHT)(s, y), CLASS_WEIGHT[Y]),
        (lambda s, y, w: SlideLoss(v=9.0)(s, y, w), ROW_WEIGHT),
        (lambda s, y, w: F.cross_entropy(s, y, CLASS_WEIGHT), CLASS_WEIGHT[Y]),
        (lambda s, y, w: (F.cross_entropy(s, y, reduction="none") * w).sum() / w.sum(), ROW_WEIGHT),
        (lambda s, y, w: F.cross_entropy(s / 0.1, y, label_smoothing=0.2), None),
        (lambda s, y, w: F.binary_cross_entropy_with_logits(s, F.one_hot(y, 3).float()), None),
        (lambda s, y, w: F.mse_loss(s, F.one_hot(y, 3).float()), None),
        (lambda s, y, w: F.cross_entropy(s.log_softmax(1), y), None),
        (lambda s, y, w: {"loss": focal(s, y)}, None),
    ],
)
def test_any_loss_and_its_weights(refit, loss, weights):
    net = Net(lambda net, batch: loss(net(batch[0]), *batch[1:]))
    assert_posed(refit(net, loader(X, Y, ROW_WEIGHT, shuffle=True)), X, Y, weights)


def test_one_output_and_a_pos_weight(refit):
    criterion, labels = nn.BCEWithLogitsLoss(pos_weight=torch.tensor(8.0)), Y // 2
    net = Net(lambda net, batch: criterion(net(batch[0])[:, 0], batch[1].float()), 1)
    assert_posed(refit(net, loader(X, labels)), X, labels, 1 + 7.0 * labels)


def test_tags_and_their_weights(refit):
    tags, criterion = (X[:, :3] > 1).long(), SlideLoss(9.0, pos_weight=CLASS_WEIGHT)
    net = Net(lambda net, batch: criterion(net(batch[0]), batch[1]))
    assert_posed(refit(net, loader(X, tags)), X, tags, torch.where(tags == 1, CLASS_WEIGHT, 1))


@pytest.mark.parametrize("weights", [ROW_WEIGHT, ROW_WEIGHT[:, None] * CLASS_WEIGHT])
def test_given_tags_may_be_ignored_and_weighted_one_by_one(refit, weights):
    tags, known = (X[:, :3] > 0.5).float(), torch.arange(270).view(90, 3) % 4 > 0
    net = Net(lambda net, batch: SlideLoss(v=9.0)(net(batch[0]), *batch[1:]))
    callback = RefitHead(features=lambda net, batch: (net.body(batch[0]), *batch[1:]))
    refit(net, loader(X, tags.where(known, -100), weights), callback)
    assert_close(net.fc.given[1:], (tags * known, weights.view(90, -1) * known))


def test_weights_on_both_the_loss_and_the_head_count_once(refit):
    criterion = nn.CrossEntropyLoss(CLASS_WEIGHT)
    net = Net(lambda net, batch: criterion(net(batch[0]), batch[1]), class_weight=CLASS_WEIGHT)
    assert_posed(refit(net, loader(X, Y)), X, Y)


def test_a_balancing_sampler(refit):
    chances = 1 / Y.bincount()[Y]
    sampler = WeightedRandomSampler(chances.double(), 32)
    assert_posed(refit(Net(), loader(X, Y, sampler=sampler)), X, Y, chances)


def test_a_sampler_of_the_users_own(refit):
    net = refit(Net(), loader(X, Y, sampler=[*range(90), *range(80, 90)]))
    assert_posed(net, X, Y, 1.0 + (Y == 2))


def test_a_dict_that_the_step_takes_apart_and_transforms(refit):
    def step(net, batch):
        labels = batch.pop("grade") - 1
        return F.cross_entropy(net(batch["raw"]["x"].sub_(100)), labels)

    rows = [{"raw": {"x": x + 100}, "grade": y + 1, "id": "a"} for x, y in zip(X, Y, strict=True)]
    assert_posed(refit(Net(step), DataLoader(rows, 16)), X, Y)


def test_padded_tokens_in_any_layout(refit):
    criterion = SlideLoss(ignore_index=7, warmup_steps="auto")
    net = Net(lambda net, batch: criterion(net(batch[0]).transpose(1, 2), batch[1]))
    real = torch.arange(90) % 5 < 3
    refit(net, loader(X.view(18, 5, 4), Y.where(real, 7).view(18, 5)))
    assert_posed(net, X[real], Y[real])


def test_a_mixed_row_counts_for_its_main_label(refit):
    def step(net, batch):
        scores = net(batch[0])
        return 0.2 * F.cross_entropy(scores, batch[2]) + 0.8 * F.cross_entropy(scores, batch[1])

    other = Y.flip(0)
    assert_posed(refit(Net(step), loader(X, Y, other)), X, Y, torch.where(other == Y, 1, 0.6))


@pytest.mark.parametrize("features", [None, lambda net, batch: batch])
def test_sparse_rows_stay_sparse(refit, features):
    net = Net()
    net.body, net.fc = nn.Identity(), Recording(4, 3)
    batches = [(X[rows].to_sparse(), Y[rows]) for rows in torch.arange(90).split(30)]
    refit(net, DataLoader(batches, None), RefitHead(features=features))
    assert net.fc.given[0].is_sparse
    assert_close(net.fc.given[0].to_dense(), X)


def test_a_step_that_counts_on_full_batches(refit):
    net = Net(lambda net, batch: F.cross_entropy(net(batch[0].view(16, 4)), batch[1]))
    X_, Y_ = X.flip(0), Y.flip(0)
    assert_posed(refit(net, loader(X_, Y_, drop_last=True)), X_[:80], Y_[:80])


@pytest.mark.parametrize("manual", [False, True])
def test_the_replay_leaves_no_trace(make_trainer, manual):
    class Busy(Net):
        def __init__(self):
            super().__init__()
            self.automatic_optimization = not manual
            self.accuracy, self.losses, self.calls = Accuracy("multiclass", num_classes=3), [], 0

        def training_step(self, batch):
            scores = self(batch[0] + 1e-6 * (np.random.rand() + random.random()))
            loss = F.cross_entropy(scores, batch[1])
            self.calls += 1
            self.losses.append(loss.item())
            self.accuracy(scores, batch[1])
            self.log("accuracy", self.accuracy, on_epoch=True)
            if manual:
                self.optimizers().zero_grad()
                self.manual_backward(loss)
                self.optimizers().step()
            return loss

    runs = []
    for given in [], [RefitHead()]:
        for seed in torch.manual_seed, np.random.seed, random.seed:
            seed(0)
        net, trainer = Busy(), make_trainer(max_epochs=2, callbacks=given)
        trainer.fit(net, loader(X, Y, shuffle=True), loader(X, Y))
        counts = net.calls, trainer.global_step, np.random.rand(), random.random()
        runs.append([net.body.state_dict(), net.losses, counts, trainer.callback_metrics])
    assert_close(*runs, atol=0, rtol=0)
    assert_posed(net, X, Y)


def test_targets_made_from_the_scores_are_not_believed(refit):
    def step(net, batch):
        scores = net(batch[0])
        return F.cross_entropy(scores, scores.argmax(1))

    with pytest.warns(SlideWarning, match="depend on the head's own scores"):
        assert_posed(refit(Net(step), loader(X, Y)), X, Y)


@pytest.mark.parametrize("loss", [F.cross_entropy, SlideLoss(v=9.0)])
def test_shifted_scores_are_reported(refit, loss):
    net = Net(lambda net, batch: loss(net(batch[0]) - CLASS_WEIGHT.log(), batch[1]))
    with pytest.warns(SlideWarning, match="adds to the head's scores"):
        refit(net, loader(X, Y))


@pytest.mark.parametrize("mask", [lambda s: s[:, :3], lambda s: s - 1e9 * (torch.arange(5) > 2)])
def test_masked_classes_are_no_shift(refit, mask):
    net = Net(lambda net, batch: F.cross_entropy(mask(net(batch[0])), batch[1]), outputs=5)
    with pytest.warns(SlideWarning, match="no rows have the classes"):
        assert_posed(refit(net, loader(X, Y)), X, Y)


def test_a_softmax_in_the_body_is_no_shift(refit):
    def step(net, batch):
        return F.cross_entropy(net(batch[0].requires_grad_().softmax(1)), batch[1])

    assert_posed(refit(Net(step), loader(X, Y)), X.softmax(1), Y)


def test_pooled_scores_are_refused(refit):
    net = Net(lambda net, batch: F.cross_entropy(net(batch[0]).mean(1), batch[1]))
    with pytest.raises(ValueError, match="pools the head's scores"):
        refit(net, loader(torch.stack([X, X.flip(0)], 1), Y))


def test_two_tasks_on_one_head_are_refused(refit):
    def step(net, batch):
        return sum(map(F.cross_entropy, net(batch[0]).split(3, 1), batch[1:]))

    with pytest.raises(ValueError, match="each need a head"):
        refit(Net(step, outputs=5), loader(X, Y, (X[:, 3] > 0).long()))


@pytest.mark.parametrize(
    ("data", "remedy"),
    [
        (lambda: loader(X, Y, Y), "features="),
        (lambda: iter(loader(X, Y)), "dataloader="),
        (lambda: [loader(X), loader(X)], "dataloader="),
    ],
)
def test_what_it_cannot_know_fails_by_the_first_batch(make_trainer, data, remedy):
    net = Net(lambda net, batch: net.body(X).sum())
    trainer = make_trainer(callbacks=[RefitHead()], limit_val_batches=0)
    with pytest.raises(ValueError, match=remedy):
        trainer.fit(net, data())
    assert trainer.global_step <= 1


class Endless(IterableDataset):
    def __iter__(self):
        for count in itertools.count():
            assert count < 200
            yield X, Y


@pytest.mark.parametrize("frozen", [False, True])
def test_an_endless_stream(refit, frozen):
    net = SlideClassifier(4, 3) if frozen else Net()
    refit(net, DataLoader(Endless(), None), max_steps=9, max_epochs=None)
    assert (net(X).argmax(1) == Y).float().mean() > 0.9


def test_a_small_budget_keeps_a_sample_with_the_rare_class_and_the_balance(refit):
    labels = (torch.arange(20_000) % 2).index_fill(0, torch.tensor([5, 9_000, 19_000]), 2)
    rows = DataLoader(TensorDataset(torch.randn(40, 500, 4), labels.view(40, 500)), None)
    with pytest.warns(SlideWarning, match="max_bytes"):
        net = refit(Net(), rows, RefitHead(max_bytes=50_000))
    features, kept, weights = net.fc.given
    assert 10_000 < features.nbytes < 50_000
    assert (kept == 2).sum() >= 2
    assert_close(kept.bincount(weights)[:2], torch.full((2,), 1e4), rtol=0.15, atol=0)


class Swapping(Callback):
    """Averaging as users write it: other weights stand in during validation and after the end."""

    def on_validation_start(self, trainer, net):
        self.kept = copy.deepcopy(net.state_dict())
        net.body[0].weight.data.mul_(0.5)

    on_train_end = on_validation_start

    def on_validation_end(self, trainer, net):
        net.load_state_dict(self.kept)


def averaging(kind):
    if kind == "swa":
        return callbacks.StochasticWeightAveraging(0.05, 1, 1)
    if kind == "own":
        return Swapping()
    if not hasattr(callbacks, "WeightAveraging"):
        pytest.skip("needs Lightning 2.6")
    return callbacks.WeightAveraging()


def assert_solved(state):
    net = Net()
    net.load_state_dict(state)
    solved = SlideADMMLinear(5, 3, C=1.0).fit(net.body(X), Y)
    assert_close(net.fc.state_dict(), solved.state_dict(), atol=0.03, rtol=0)


@pytest.mark.parametrize("kind", ["average", "swa", "own"])
@pytest.mark.parametrize("order", [1, -1])
def test_the_head_fits_the_averaged_weights(make_trainer, tmp_path, kind, order):
    def run(*given):
        torch.manual_seed(0)
        net, seen = Net(C=1.0), []
        net.validation_step = lambda batch: seen.append(copy.deepcopy(net.state_dict()))
        saver = callbacks.ModelCheckpoint(tmp_path / str(len(given)), save_top_k=-1)
        options = {"max_epochs": 3, "num_sanity_val_steps": 0, "enable_checkpointing": True}
        trainer = make_trainer(callbacks=[*given[::order], saver], **options)
        trainer.fit(net, loader(X, Y, shuffle=True), DataLoader([0]))
        return net, seen

    net, validated = run(RefitHead(), averaging(kind))
    saved = [torch.load(path, weights_only=False) for path in (tmp_path / "2").iterdir()]
    assert len(saved) == len(validated) == 3
    for state in net.state_dict(), *validated, *(each["state_dict"] for each in saved):
        assert_solved(state)
    assert_close(net.body.state_dict(), run(averaging(kind))[0].body.state_dict(), atol=0, rtol=0)


def test_under_averaging_the_default_refit_is_that_of_the_average(make_trainer):
    nets = []
    for given in [], [RefitHead()]:
        torch.manual_seed(0)
        nets.append(Net())
        options = {"max_epochs": 3, "limit_val_batches": 0}
        make_trainer(callbacks=[*given, averaging("average")], **options).fit(
            nets[-1], loader(X, Y)
        )
    nets[0].fc.refit(nets[0].body(X), Y)
    assert_close(nets[1].state_dict(), nets[0].state_dict(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("warmup", [0.25, "auto"])
def test_the_classifier_under_averaging_and_after_a_resume(make_trainer, tmp_path, warmup):
    def run(resume=None):
        model = SlideClassifier(8, 3, MLP(4, [8]), lr=0.05, warmup=warmup, C=1.0)
        saver = callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        given = [averaging("average"), saver]
        trainer = make_trainer(max_epochs=3, callbacks=given, enable_checkpointing=True)
        data = SlideDataModule.from_tensors(50 * X, Y, batch_size=16)
        trainer.fit(model, data, ckpt_path=resume)
        return model

    model = run()
    solved = SlideADMMLinear(8, 3, C=1.0).fit(model.features(50 * X), Y)
    assert_close(model.head.state_dict(), solved.state_dict(), atol=0.03, rtol=0)
    assert_close(run(tmp_path / "epoch=1.ckpt")(50 * X), model(50 * X))
