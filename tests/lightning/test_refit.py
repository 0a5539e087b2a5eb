import copy
from contextlib import nullcontext
from datetime import timedelta

import pytest
import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, OnExceptionCheckpoint
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torch_slide import SlideADMMLinear, SlideLoss
from torch_slide.lightning import MLP, RefitHead, SlideClassifier, SlideDataModule
from torch_slide.solver import SlideWarning

pytestmark = pytest.mark.filterwarnings(
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"
)


class Own(LightningModule):
    """A user's module, with BatchNorm, dropout, and one layer that is held in eval mode.

    With a C of its own, its refit is `fit`, which tests can repeat without the trained head.
    """

    def __init__(self, C=1.0):
        super().__init__()
        self.body = nn.Sequential(
            nn.BatchNorm1d(4), nn.Linear(4, 6), nn.Dropout(0.2), nn.Tanh(), nn.Dropout().eval()
        )
        self.fc = SlideADMMLinear(6) if C is None else SlideADMMLinear(6, C=C)
        self.criterion = SlideLoss(warmup_steps=6)

    def forward(self, x):
        return self.fc(self.body(x))

    def training_step(self, batch):
        return self.criterion(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("unchanging", 1.0)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)


@pytest.fixture
def rows(blobs):
    return blobs(70)


@pytest.fixture
def loader(rows):
    return DataLoader(TensorDataset(*rows), 16, shuffle=True, drop_last=True)


def assert_refitted(state, rows):
    model = Own().eval()
    model.load_state_dict(state)
    with torch.no_grad():
        expected = SlideADMMLinear(6, C=1.0).fit(model.body(rows[0]), rows[1])
    assert_close(model.fc.state_dict(), expected.state_dict(), atol=2e-2, rtol=0)


def test_training_is_the_same_with_and_without_it(make_trainer, loader, rows):
    runs = []
    for callbacks in [], [RefitHead()]:
        torch.manual_seed(0)
        model, trainer = Own(), make_trainer(max_epochs=3, callbacks=callbacks)
        trainer.fit(model, loader, DataLoader(loader.dataset, 70))
        modes = [layer.training for layer in model.modules()]
        optimiser = trainer.optimizers[0].state_dict()["state"]
        runs.append([model.body.state_dict(), model.criterion.steps, modes, optimiser])
    assert_close(*runs, atol=0, rtol=0)
    assert_refitted(model.state_dict(), rows)


def test_by_default_the_trained_head_is_the_anchor(make_trainer, loader, rows):
    models = []
    for callbacks in [], [RefitHead()]:
        torch.manual_seed(0)
        models.append(Own(C=None))
        trainer = make_trainer(max_epochs=3, callbacks=callbacks)
        trainer.fit(models[-1], loader, DataLoader(loader.dataset, 70))
    plain, refitted = (model.eval() for model in models)
    assert not torch.equal(plain.fc.weight, refitted.fc.weight)
    plain.fc.refit(plain.body(rows[0]), rows[1])
    assert_close(refitted.fc.state_dict(), plain.fc.state_dict(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("given", [{}, {"C": 1.0}, {"multi_class": "ovr"}])
def test_a_classifier_and_its_checkpoint_know_what_the_user_set(make_trainer, blobs, given):
    model = SlideClassifier(8, 3, MLP(4, [8]), **given)
    for _ in range(2):
        trainer = make_trainer(enable_checkpointing=True)
        trainer.fit(model, SlideDataModule.from_tensors(*blobs(classes=3)))
        one_vs_rest = model.head.solution is None or model.head.outlier_mask.dim() == 2
        assert one_vs_rest == bool(given)
        path = trainer.checkpoint_callback.best_model_path
        model = SlideClassifier.load_from_checkpoint(path, backbone=MLP(4, [8]))


def test_validation_sees_the_refitted_head(make_trainer, loader, rows):
    states = []

    class Watch(Callback):
        def on_validation_batch_start(self, trainer, module, *_):
            states.append(copy.deepcopy(module.state_dict()))

    trainer = make_trainer(
        callbacks=[Watch(), RefitHead("fc")], val_check_interval=2, num_sanity_val_steps=0
    )
    trainer.fit(Own(), loader, DataLoader(loader.dataset, 70))
    assert len(states) == 2
    for state in states:
        assert_refitted(state, rows)


@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.parametrize(
    ("when", "count"),
    [({}, 2), ({"every_n_train_steps": 3}, 2), ({"train_time_interval": timedelta(0, 0, 1)}, 8)],
)
def test_every_checkpoint_holds_it(make_trainer, loader, rows, tmp_path, weights_only, when, count):
    saver = ModelCheckpoint(tmp_path, save_top_k=-1, save_weights_only=weights_only, **when)
    trainer = make_trainer(max_epochs=2, enable_checkpointing=True, callbacks=[saver, RefitHead()])
    trainer.fit(Own(), loader)
    paths = list(tmp_path.glob("*.ckpt"))
    assert len(paths) == count
    for path in paths:
        assert_refitted(torch.load(path, weights_only=True)["state_dict"], rows)


def test_weights_that_the_user_saves_after_a_refit_hold_it(make_trainer, loader, rows, tmp_path):
    class Saving(Callback):
        def on_train_epoch_end(self, trainer, module):
            callback.refit()
            trainer.save_checkpoint(tmp_path / "own.ckpt", weights_only=True)

    callback = RefitHead()
    make_trainer(callbacks=[Saving(), callback]).fit(Own(), loader)
    assert_refitted(torch.load(tmp_path / "own.ckpt", weights_only=True)["state_dict"], rows)


def test_a_classifier_refits_for_any_checkpoint(make_trainer, loader, tmp_path):
    class Saving(Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.save_checkpoint(tmp_path / "own.ckpt", weights_only=True)

    model = SlideClassifier(4)
    make_trainer(callbacks=[Saving()]).fit(model, loader)
    assert_close(torch.load(tmp_path / "own.ckpt")["state_dict"], model.state_dict())


def test_an_early_stop_ends_refitted(make_trainer, loader, rows):
    model = Own()
    trainer = make_trainer(max_epochs=9, callbacks=[RefitHead(), EarlyStopping("unchanging", 0, 1)])
    trainer.fit(model, loader, DataLoader(loader.dataset, 70))
    assert trainer.current_epoch == 2
    assert_refitted(model.state_dict(), rows)


def test_a_rescue_checkpoint_waits_for_no_solve(make_trainer, loader, tmp_path):
    class Fail(Callback):
        def on_train_batch_end(self, *_):
            raise MemoryError

    model = Own()
    trainer = make_trainer(
        enable_checkpointing=True, callbacks=[Fail(), OnExceptionCheckpoint(tmp_path), RefitHead()]
    )
    with pytest.raises(MemoryError):
        trainer.fit(model, loader)
    assert (tmp_path / "on_exception.ckpt").exists()
    assert model.fc.solution is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*constant classifier")
@pytest.mark.parametrize("in_a_row", [True, False])
def test_a_trained_head_stays_only_where_one_vs_rest_is_worse(make_trainer, in_a_row):
    y = torch.arange(300) % 3
    centres = torch.tensor([[-1.0, 0], [0, 0 if in_a_row else 1], [1, 0]])
    X = centres[y] + torch.randn(300, 2) / 10
    model = SlideClassifier(2, 3, nn.Identity(), mode="loss", lr=0.1, warmup=0.5, C=0.03)
    with pytest.warns(SlideWarning, match="head was kept") if in_a_row else nullcontext():
        make_trainer(max_epochs=20).fit(model, DataLoader(TensorDataset(X, y), 30))
    solved = SlideADMMLinear(2, 3, C=0.03).fit(X, y)
    assert (model(X).argmax(1) == y).float().mean() > 0.98
    if in_a_row:
        assert (solved(X).argmax(1) == y).float().mean() < 0.95
        assert model.head.solution is None
    else:
        assert_close(model.head.state_dict(), solved.state_dict())


@pytest.mark.slow
def test_a_head_that_memorised_wrong_labels_is_replaced(make_trainer):
    truth = torch.arange(300) % 3
    X = torch.randn(300, 100) + 3 * torch.eye(100)[truth]
    y = torch.where(torch.rand(300) < 0.45, torch.randint(3, (300,)), truth)
    # The automatic warm-up would end before the head has memorised much.
    model = SlideClassifier(100, 3, nn.Identity(), mode="loss", lr=0.03, C=0.01, warmup=0.25)
    refit = RefitHead()
    make_trainer(max_epochs=30, callbacks=[refit]).fit(model, DataLoader(TensorDataset(X, y), 30))
    trained = nn.functional.linear(X, **refit.state_dict()["trained_head"])
    assert (trained.argmax(1) == y).sum() > (model(X).argmax(1) == y).sum() + 15
    assert_close(model.head.state_dict(), SlideADMMLinear(100, 3, C=0.01).fit(X, y).state_dict())


def test_own_features_and_rows(make_trainer, loader, rows):
    chosen = rows[0][:40], rows[1][:40]
    callback = RefitHead(
        features=lambda module, batch: (module.body(batch["x"]), batch["y"]),
        dataloader=DataLoader([{"x": x, "y": y} for x, y in zip(*chosen, strict=True)], 16),
    )
    model = Own()
    make_trainer(callbacks=[callback]).fit(model, loader)
    assert_refitted(model.state_dict(), chosen)


@pytest.mark.slow
def test_a_compiled_module(make_trainer, loader, rows):
    model = Own()
    trainer = make_trainer(max_epochs=2, callbacks=[RefitHead()])
    trainer.fit(torch.compile(model, backend="eager"), loader, DataLoader(loader.dataset, 16))
    assert_refitted(model.state_dict(), rows)


def test_the_data_module_scales_for_a_module_that_does_not(make_trainer, rows):
    model, data = Own(), SlideDataModule.from_tensors(*rows, batch_size=16)
    make_trainer(callbacks=[RefitHead()]).fit(model, data)
    scaled = torch.tensor(data.scaler.transform(rows[0])).float()
    assert_refitted(model.state_dict(), (scaled, rows[1]))


def test_mistakes_name_the_remedy(make_trainer, loader, rows):
    with pytest.raises(ValueError, match=r"has \['fc'\]"):
        make_trainer(callbacks=[RefitHead("head")]).fit(Own(), loader)
    triples = DataLoader(TensorDataset(*rows, rows[1]), 16)
    model = Own()
    model.training_step = lambda batch: model.body(batch[0]).square().mean()
    with pytest.raises(ValueError, match="features="):
        make_trainer(callbacks=[RefitHead()]).fit(model, triples)
    assert model.body[0].training


@pytest.mark.parametrize("validates", [False, True])
def test_a_run_without_validation_rows_is_quiet(make_trainer, rows, validates, recwarn):
    model = Own()
    model.body[-1].train()
    if not validates:
        model.validation_step = None
    make_trainer(callbacks=[RefitHead()]).fit(model, SlideDataModule.from_tensors(*rows))
    assert [each.message for each in recwarn if issubclass(each.category, UserWarning)] == []


def test_a_joint_head_keeps_the_class_between_two_others(make_trainer):
    y = torch.arange(300) % 3
    X = (y - 1.0)[:, None] + torch.randn(300, 2) / 10
    model = SlideClassifier(2, 3, nn.Identity(), mode="loss", multi_class="joint")
    make_trainer().fit(model, DataLoader(TensorDataset(X, y), 30))
    assert model.head.solution is not None
    assert (model(X).argmax(1) == y).float().mean() > 0.98
