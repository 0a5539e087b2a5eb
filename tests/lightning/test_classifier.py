import copy
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import BackboneFinetuning, Callback, ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from lightning_utilities import apply_to_collection
from sklearn import metrics
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torch_slide import SlideADMMLinear
from torch_slide.data import Scaler, load_dataset
from torch_slide.lightning import MLP, SlideClassifier, SlideDataModule
from torch_slide.selection import cross_validate

pytestmark = pytest.mark.filterwarnings("ignore:.*does not have many workers")


def scaled(X):
    return torch.tensor(Scaler.fit(X).transform(X))


@pytest.mark.parametrize("classes", [2, 3])
def test_with_a_c_it_solves_the_papers_problem_on_scaled_rows(make_trainer, blobs, classes):
    X, y = blobs(classes=classes)
    options = {"C": 3.0, "v": 0.8, "class_weight": "balanced"}
    model = SlideClassifier(4, classes, **options)
    expected = SlideADMMLinear(4, model.head.out_features, dtype=torch.float64, **options)
    expected.fit(scaled(X), y)
    trainer = make_trainer(max_epochs=5, precision="64-true", enable_checkpointing=True)
    trainer.fit(model, SlideDataModule.from_tensors(X, y, X, y, batch_size=32))
    assert trainer.global_step == 1
    assert_close(model(X), expected(scaled(X)), atol=1e-2, rtol=0)


@pytest.mark.parametrize("classes", [2, 3])
def test_metrics_and_predictions_agree_with_scikit_learn(make_trainer, blobs, classes):
    X, y = blobs(200, classes)
    y[:30] = 0
    model, trainer = SlideClassifier(4, classes), make_trainer()
    data = SlideDataModule.from_tensors(X, y, X, y, batch_size=7)
    trainer.fit(model, data)
    scores = model(X).detach()
    binary = classes == 2
    predicted = (scores[:, 0] > 0).long() if binary else scores.argmax(1)
    truth = y if binary else nn.functional.one_hot(y)
    y, predicted = y.numpy(), predicted.numpy()
    expected = {
        "test_accuracy": metrics.accuracy_score(y, predicted),
        "test_balanced_accuracy": metrics.balanced_accuracy_score(y, predicted),
        "test_f1": metrics.f1_score(y, predicted, average="binary" if binary else "macro"),
        "test_auroc": metrics.roc_auc_score(truth.numpy(), scores.squeeze(1).numpy()),
    }
    for _ in range(2):
        assert trainer.test(model, data, verbose=False)[0] == pytest.approx(expected, abs=1e-6)
    assert torch.equal(torch.cat(trainer.predict(model, data)), torch.from_numpy(predicted))


def test_a_frozen_backbone_stays_as_it_was(make_trainer, blobs):
    X, y = blobs()
    X = scaled(X).float()
    backbone = nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 8), nn.Dropout())
    before = copy.deepcopy(backbone).eval()
    model = SlideClassifier(8, backbone=backbone, mode="frozen")
    make_trainer(accumulate_grad_batches=2).fit(model, DataLoader(TensorDataset(X, 2 * y - 1), 32))
    assert_close(backbone.state_dict(), before.state_dict(), atol=0, rtol=0)
    expected = SlideADMMLinear(8).fit(before(X).detach(), y)
    assert_close(model.head.state_dict(), expected.state_dict(), atol=2e-2, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "classes", "precision", "seed"),
    [
        ("loss", 2, "32-true", 0),
        ("loss", 3, "bf16-mixed", 0),
        ("end_to_end", 2, "bf16-mixed", 0),
        *((mode, 3, "32-true", seed) for mode in ("loss", "end_to_end") for seed in (1, 3, 5)),
    ],
)
def test_training_learns_rings_that_the_frozen_backbone_cannot(
    make_trainer, mode, classes, precision, seed
):
    torch.manual_seed(seed)
    y = torch.arange(600) % classes
    X = nn.functional.normalize(torch.randn(600, 4)) * (1 + y[:, None]) + torch.randn(600, 4) / 20
    # The loss needs more steps to learn the middle ring, and an episode needs more rows.
    batch_size = 60 if mode == "loss" else 120
    data = SlideDataModule.from_tensors(
        X, y, flip_rate=0.1, test_fraction=0.2, batch_size=batch_size
    )
    backbone = nn.Sequential(MLP(4, [32]), nn.Linear(32, 4))
    accuracy = {}
    for way in "frozen", mode:
        model = SlideClassifier(4, classes, backbone, mode=way, lr=0.03, C=10.0)
        trainer = make_trainer(max_epochs=30, precision=precision)
        trainer.fit(model, data)
        accuracy[way] = trainer.test(model, data, verbose=False)[0]["test_accuracy"]
    assert accuracy[mode] > max(0.9, accuracy["frozen"] + 0.1)


def test_a_checkpoint_loads_safely_and_reads_raw_rows(make_trainer, blobs):
    X, y = blobs()
    model = SlideClassifier(
        np.int64(8), backbone=MLP(4, [8]), C=np.float64(2), class_weight=np.array([1.0, 2.0])
    )
    trainer = make_trainer(max_epochs=2, enable_checkpointing=True)
    trainer.fit(model, SlideDataModule.from_tensors(X, y))
    path = trainer.checkpoint_callback.best_model_path
    loaded = SlideClassifier.load_from_checkpoint(path, weights_only=True, backbone=MLP(4, [8]))
    assert_close(loaded(X), model(X))
    assert loaded.head.C == 2
    with pytest.raises(ValueError, match="pass backbone="):
        SlideClassifier.load_from_checkpoint(path, weights_only=True)


def test_a_checkpoint_of_format_1_keeps_loading(tmp_path):
    path = Path(__file__).parents[1] / "fixtures" / "breast-cancer-format-1.ckpt"
    model, data = SlideClassifier.load_from_checkpoint(path, weights_only=True), load_dataset()
    predicted = model.predict_step(torch.tensor(data.X_train)).numpy()
    assert (predicted == (data.y_train > 0)).mean() > 0.96

    torch.save(torch.load(path) | {"torch_slide_format": 3}, tmp_path / "newer.ckpt")
    with pytest.raises(ValueError, match="upgrade"):
        SlideClassifier.load_from_checkpoint(tmp_path / "newer.ckpt")


def test_a_resumed_run_ends_where_an_unbroken_one_does(make_trainer, blobs, tmp_path):
    def run(resume=None, **options):
        model = SlideClassifier(8, backbone=MLP(4, [8]), warmup=0.75, lr=0.02)
        trainer = make_trainer(max_epochs=4, accumulate_grad_batches=2, **options)
        data = SlideDataModule.from_tensors(*blobs(), test_fraction=0.2, batch_size=32)
        trainer.fit(model, data, ckpt_path=resume)
        return model

    saver = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    unbroken = run(callbacks=[saver], enable_checkpointing=True)
    assert (unbroken.criterion.warmup_steps, unbroken.criterion.steps) == (12, 16)
    resumed = run(tmp_path / "epoch=1.ckpt", enable_checkpointing=True)
    assert_close(resumed.state_dict(), unbroken.state_dict())


def test_cross_validation_chooses_and_the_checkpoint_remembers(make_trainer, blobs):
    X, y = blobs()
    y[::5] = 0
    grid = {"Cs": [1e-4, 4.0], "vs": [0.5, 2.0], "cv": 3}
    model, trainer = SlideClassifier(4, **grid), make_trainer(enable_checkpointing=True)
    trainer.fit(model, SlideDataModule.from_tensors(X, y))
    best = cross_validate(X, y, scale=True, **grid)
    loaded = SlideClassifier.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert (loaded.head.C, loaded.head.v) == (best.C, best.v)
    assert best.C == 4
    assert_close(loaded(X), X @ best.weight.T + best.bias, atol=5e-2, rtol=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mode": "fast"}, "mode must"),
        ({"mode": "end_to_end"}, "needs a backbone"),
        ({"num_classes": 1}, "num_classes"),
        ({"warmup": 100}, "share of training"),
        ({"Cs": [1.0], "C": 1.0}, "give C, or Cs"),
        ({"cv": 3, "backbone": nn.Identity()}, "frozen"),
        ({"tune": True, "backbone": nn.Identity()}, "frozen"),
        ({"kernel": "rbf", "backbone": nn.Identity()}, "frozen"),
        ({"kernel": "poly"}, "kernel must"),
        ({"kernel": "auto", "C": 1.0}, "give no C"),
        ({"multi_class": "all"}, "multi_class"),
        ({"C": -1.0}, "C must"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        SlideClassifier(4, **options)


def test_bad_rows_name_the_cause(make_trainer, blobs):
    X, y = blobs()
    with pytest.raises(ValueError, match="in_features is 5, but 4"):
        make_trainer().fit(SlideClassifier(5), SlideDataModule.from_tensors(X, y))
    with pytest.raises(ValueError, match="binary labels"):
        make_trainer().fit(SlideClassifier(4), SlideDataModule.from_tensors(*blobs(classes=3)))
    with pytest.raises(ValueError, match="binary labels"):
        make_trainer().test(SlideClassifier(4), DataLoader(TensorDataset(X, y + 1), 50))
    with pytest.raises(ValueError, match="NaN"):
        make_trainer().test(SlideClassifier(4), DataLoader(TensorDataset(X * math.nan, y), 50))


@pytest.mark.parametrize("stage", ["fit", "validate", "test", "predict"])
def test_a_loader_of_scaled_rows_is_refused(make_trainer, blobs, stage):
    loader = SlideDataModule.from_tensors(*blobs()).train_dataloader()
    with pytest.raises(ValueError, match="SlideDataModule itself"):
        getattr(make_trainer(), stage)(SlideClassifier(4), loader)


def test_the_scaling_changes_only_with_the_head(make_trainer, blobs):
    X, y = blobs()
    model, trainer = SlideClassifier(4), make_trainer()
    trainer.fit(model, SlideDataModule.from_tensors(X, y))
    before, shifted = model(X), SlideDataModule.from_tensors(X + 100, y)
    trainer.fit(model, shifted)  # it has no epoch left
    assert_close(model(X), before)
    make_trainer().fit(model, shifted)
    assert_close(model(X + 100), before, atol=0.1, rtol=0)


def test_cross_validation_reads_labels_as_the_head_does(make_trainer, blobs):
    def fit(classes, X, y):
        model = SlideClassifier(4, classes, cv=2, Cs=[1.0], vs=[2.0], start="hinge")
        make_trainer().fit(model, DataLoader(TensorDataset(scaled(X), y), 50))
        return model.head.weight

    X, y = blobs()
    assert_close(fit(2, X, 2.0 * y[:, None] - 1), fit(2, X, y))
    with pytest.warns(UserWarning, match="no rows have the classes"):
        fit(3, X, y)
    with pytest.raises(ValueError, match="binary labels"):
        fit(2, *blobs(classes=3))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("mode", ["frozen", "loss", "end_to_end"])
def test_on_a_gpu(make_trainer, blobs, mode):
    model = SlideClassifier(16, backbone=MLP(4, [16]), mode=mode, C=10.0)
    data = SlideDataModule.from_tensors(*blobs(400), test_fraction=0.2)
    trainer = make_trainer(accelerator="gpu", devices=1, max_epochs=3)
    trainer.fit(model, data)
    assert trainer.test(model, data)[0]["test_accuracy"] > 0.85


def test_each_validation_loader_has_its_own_metrics(make_trainer, blobs):
    X, y = blobs()
    X = scaled(X).float()
    loaders = [DataLoader(TensorDataset(X, labels), 40) for labels in (y, 1 - y)]
    model, trainer = SlideClassifier(4), make_trainer()
    trainer.fit(model, loaders[0], loaders)
    accuracy = ((model(X)[:, 0] > 0) == y).float().mean()
    logged = [trainer.callback_metrics[f"val_accuracy/dataloader_idx_{i}"] for i in range(2)]
    assert_close(logged, [accuracy, 1 - accuracy])
    tested = trainer.test(model, loaders, verbose=False)
    assert [len(metrics) for metrics in tested] == [4, 4]
    assert len(trainer.predict(model, loaders)) == 2


def test_backbone_finetuning_unfreezes_at_its_own_rate(make_trainer, blobs):
    model = SlideClassifier(8, backbone=MLP(4, [8]), lr=0.02)
    start, seen = model.backbone[0].weight.clone(), []

    class Watch(Callback):
        def on_train_epoch_end(self, trainer, module):
            rates = [group["lr"] for group in trainer.optimizers[0].param_groups]
            seen.append((rates, torch.equal(module.backbone[0].weight, start)))

    trainer = make_trainer(max_epochs=3, callbacks=[BackboneFinetuning(1), Watch()])
    trainer.fit(model, SlideDataModule.from_tensors(*blobs(), batch_size=32))
    assert seen[:2] == [(pytest.approx([0.015]), True), (pytest.approx([0.005, 0.0005]), False)]


@pytest.mark.slow
@pytest.mark.parametrize("warmup", [0.5, "auto"])
def test_the_warmup_rests_in_lr_find_and_starts_anew_in_each_run(make_trainer, blobs, warmup):
    shares = []

    class Watched(SlideClassifier):
        def training_step(self, batch, batch_idx):
            shares.append(self.criterion.slide_share.item())
            return super().training_step(batch, batch_idx)

    model = Watched(8, backbone=MLP(4, [8]), lr=0.05, warmup=warmup)
    data = SlideDataModule.from_tensors(*blobs(600), flip_rate=0.2, batch_size=64)
    Tuner(make_trainer(max_epochs=9)).lr_find(model, datamodule=data, update_attr=False)
    assert max(shares) == 0
    for _ in range(2):
        shares.clear()
        make_trainer(max_epochs=12).fit(model, data)
        assert shares[0] == 0 < shares[-1]


def test_a_float32_checkpoint_holds_no_float64_tensor(make_trainer, blobs, tmp_path):
    data, trainer = SlideDataModule.from_tensors(*blobs()), make_trainer()
    trainer.fit(SlideClassifier(4), data)
    trainer.save_checkpoint(tmp_path / "model.ckpt")
    checkpoint, dtypes = torch.load(tmp_path / "model.ckpt", weights_only=True), set()
    apply_to_collection(checkpoint, torch.Tensor, lambda tensor: dtypes.add(tensor.dtype))
    assert dtypes == {torch.float32, torch.int64}

    released = torch.load(Path(__file__).parents[1] / "fixtures" / "breast-cancer-format-1.ckpt")
    for state in checkpoint["SlideDataModule"], released["SlideDataModule"]:
        data.load_state_dict(state)
        assert data.scaler.scale.tolist() == np.asarray(state["scale"]).tolist()
