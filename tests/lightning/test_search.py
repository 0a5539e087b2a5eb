"""SlideClassifier's ``tune`` and ``kernel``."""

import gzip
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torch_slide import SlideADMMLinear
from torch_slide.lightning import SlideClassifier, SlideDataModule
from torch_slide.solver import SlideWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*does not have many workers")


def disc(rows=200):
    X = 10 * torch.randn(rows, 2) + 50
    return X, ((X - 50).norm(dim=1) < 12).long()


def accuracy(model, X, y):
    return (model.predict_step(X) == y).float().mean()


@pytest.mark.parametrize("options", [{"tune": True}, {"cv": 3}])
def test_a_frozen_backbone_runs_once_and_the_head_is_tuned(make_trainer, blobs, options):
    (X, y), backbone, seen = blobs(classes=3), nn.Linear(4, 6), []
    expected = SlideADMMLinear(6, 3).tune(backbone(X), y)
    backbone.register_forward_hook(lambda _, args, out: seen.append(len(out)))
    model = SlideClassifier(6, 3, backbone, mode="frozen", **options)
    trainer = make_trainer(max_epochs=3, enable_checkpointing=True)
    trainer.fit(model, DataLoader(TensorDataset(X, y), 150))
    assert sum(seen) == len(X)
    path = trainer.checkpoint_callback.best_model_path
    loaded = SlideClassifier.load_from_checkpoint(path, weights_only=True, backbone=backbone)
    assert_close(loaded.head.state_dict(), expected.state_dict())
    assert (loaded.head.C, loaded.head.v) == (expected.C, expected.v)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "rbf", "C": 10.0},
        {"kernel": "laplacian", "tune": True},
        {"kernel": "auto", "tune": True},
        {"kernel": "rbf", "gamma": 0.5, "cv": 2, "Cs": [10.0], "vs": [2.0]},
    ],
)
def test_a_kernel_learns_a_disc_and_its_checkpoint_loads(make_trainer, options):
    model, trainer = SlideClassifier(2, **options), make_trainer(enable_checkpointing=True)
    trainer.fit(model, SlideDataModule.from_tensors(*disc(), val_fraction=0.1))
    X, y = disc()
    assert accuracy(model, X, y) > 0.9
    path = trainer.checkpoint_callback.best_model_path
    assert_close(SlideClassifier.load_from_checkpoint(path, weights_only=True)(X), model(X))


@pytest.mark.slow
def test_auto_may_choose_the_plane(make_trainer):
    X = torch.randn(400, 30)
    X[:, 0] += X[:, 0].sign() / 2
    y = (X[:, 0] > 0).long()
    model, trainer = SlideClassifier(30, kernel="auto", tune=True), make_trainer()
    trainer.fit(model, DataLoader(TensorDataset(X[:150], y[:150]), 50))
    assert not model.lift.fitted
    assert accuracy(model, X[150:], y[150:]) > 0.95


def test_a_searched_plane_that_overflows_is_refused_and_the_head_kept(make_trainer):
    X = 1e-4 * torch.randn(100, 2)
    model = SlideClassifier(2, cv=2, Cs=[1e12], vs=[2.0])
    model.trainer = make_trainer()
    before = model.head.half().weight.clone()
    with pytest.raises(ValueError, match=r"overflows torch\.float16"):
        model.fit_head(X, (X[:, 0] > 0).long(), None, process_group=None)
    assert torch.equal(model.head.weight, before)


def test_a_checkpoint_of_format_2_keeps_loading(tmp_path):
    packed = Path(__file__).parents[1] / "fixtures" / "disc-format-2.ckpt.gz"
    (tmp_path / "disc.ckpt").write_bytes(gzip.decompress(packed.read_bytes()))
    model = SlideClassifier.load_from_checkpoint(tmp_path / "disc.ckpt", weights_only=True)
    assert accuracy(model, *disc()) > 0.85


def test_a_loaded_head_fits_the_problem_that_was_tuned(make_trainer, blobs, tmp_path):
    model, trainer = SlideClassifier(4, 3, tune=True), make_trainer()
    trainer.fit(model, SlideDataModule.from_tensors(*blobs(classes=3)))
    trainer.save_checkpoint(tmp_path / "tuned.ckpt")
    head = SlideClassifier.load_from_checkpoint(tmp_path / "tuned.ckpt", weights_only=True).head
    assert head.multi_class == "joint"
    X, y = blobs(classes=3)
    assert_close(head.fit(model.features(X), y)(model.features(X)), model(X), atol=0.02, rtol=0)


@pytest.mark.parametrize("options", [{}, {"tune": True}])
@pytest.mark.parametrize("units", [torch.linspace(3, 1, 40), torch.logspace(-3, 4, 6)])
def test_with_nothing_set_it_is_the_model_of_tune(make_trainer, options, units):
    y, width = torch.arange(150) % 3, len(units)
    X = (torch.randn(150, width) + 2 * torch.eye(width)[y]) * units
    model = SlideClassifier(width, 3, **options)
    make_trainer().fit(model, SlideDataModule.from_tensors(X, y))
    assert_close(model(X), SlideADMMLinear(width, 3).tune(X, y)(X))


def test_a_checkpoints_arguments_rerun_the_same_model(make_trainer, blobs):
    X, y = blobs(classes=3)
    first, data = SlideClassifier(4, 3), SlideDataModule.from_tensors(X, y)
    make_trainer().fit(first, data)
    second = SlideClassifier(**first.hparams)
    make_trainer().fit(second, data)
    assert_close(second(X), first(X))


@pytest.mark.parametrize("options", [{}, {"Cs": [1.0], "vs": [2.0]}])
def test_a_model_no_better_than_guessing_warns(make_trainer, options):
    rows = TensorDataset(torch.randn(120, 4), torch.arange(120) % 2)
    with pytest.warns(SlideWarning, match="no better than guessing"):
        make_trainer().fit(SlideClassifier(4, tune=True, **options), DataLoader(rows, 60))


def test_unlabelled_rows_help_as_in_tune_and_are_neither_scored_nor_suspected(make_trainer):
    y = torch.arange(300) % 3
    X, some = 4 * torch.eye(6)[y] + torch.randn(300, 6), y.where(torch.arange(300) < 60, -1)
    model, trainer = SlideClassifier(6, 3), make_trainer()
    data = SlideDataModule.from_tensors(X, some, X, some)
    trainer.fit(model, data)
    torch.testing.assert_close(model(X), SlideADMMLinear(6, 3).tune(X, some)(X))
    assert model.head.tuning.unlabelled_share > 0
    assert trainer.test(model, data, verbose=False)[0]["test_accuracy"] > 0.9
    assert sorted(model.suspects().row) == list(range(60))
