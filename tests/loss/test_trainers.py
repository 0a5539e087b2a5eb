"""SlideLoss under Lightning's and transformers' trainers: with nothing set, and resumed."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning import pytorch as lightning
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torch_slide import SlideLoss

transformers = pytest.importorskip("transformers")
from tests.loss.trainer_job import ROWS, SIZES, train  # noqa: E402

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*LeafSpec"),
    pytest.mark.slow,
]


class Net(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer, self.criterion = nn.Linear(3, 3), SlideLoss()

    def training_step(self, batch):
        return self.criterion(self.layer(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


def fit(net, **options):
    truth = torch.arange(1600) % 3
    labels = torch.where(torch.rand(1600) < 0.5, torch.randint(3, (1600,)), truth)
    rows = TensorDataset(4 * torch.eye(3)[truth] + torch.randn(1600, 3), labels)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", enable_model_summary=False, **quiet, **options)
    trainer.fit(net, DataLoader(rows, 16))
    return net.criterion


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("accumulate", [1, 2])
def test_a_short_run_under_lightning_blends(accumulate):
    criterion = fit(Net(), max_epochs=1, accumulate_grad_batches=accumulate)
    assert criterion.slide_share > 0.5


def test_the_trainer_learns_by_the_natural_call_and_blends_in_a_short_run(tmp_path):
    criterion = SlideLoss()
    trainer = train(tmp_path, criterion, max_steps=60, batch=32)
    assert criterion.slide_share > 0.5
    result = trainer.predict(ROWS[:3])
    assert result.predictions.argmax(1).tolist() == [0, 1, 2]
    assert criterion.steps == 60


def test_a_run_that_never_blends_is_the_models_own_cross_entropy(tmp_path):
    losses = None, SlideLoss()
    assert_close(*(train(tmp_path, loss, max_steps=3).model.state_dict() for loss in losses))


def test_accumulated_batches_are_one_large_batch(tmp_path):
    whole = train(tmp_path, SlideLoss(3.0), max_steps=3, batch=24)
    parts = train(tmp_path, SlideLoss(3.0), max_steps=3, batch=8, gradient_accumulation_steps=3)
    assert_close(parts.model.state_dict(), whole.model.state_dict())


@pytest.mark.parametrize("warmup_steps", ["auto", 40])
def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path, warmup_steps):
    options = {"max_steps": 40, "batch": 32, "save_strategy": "steps", "save_steps": 27}
    first, second = (SlideLoss(warmup_steps=warmup_steps) for _ in range(2))
    unbroken = train(tmp_path, first, **options)
    resumed = train(tmp_path, second, str(tmp_path / "checkpoint-27"), **options)
    assert_close(second.state_dict(), first.state_dict())
    assert_close(resumed.model.state_dict(), unbroken.model.state_dict())


def test_a_new_run_warms_up_again(tmp_path):
    criterion = SlideLoss(warmup_steps=2)
    train(tmp_path, criterion, max_steps=3).train()
    assert criterion.steps == 3


def test_two_processes_train_as_one(tmp_path):
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    job = [sys.executable, Path(__file__).with_name("trainer_job.py"), tmp_path]
    done = subprocess.run(job, env=os.environ | loopback, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stderr.decode()
    criterion = SlideLoss()
    alone = train(tmp_path, criterion, max_steps=40, batch=32).model.state_dict()
    assert criterion.slide_share > 0
    for rank in range(2):
        model, loss = torch.load(tmp_path / f"{rank}.pt")
        assert_close(loss["share"], criterion.share)
        assert_close(loss["tallies"][:-1, :3], criterion.tallies[:-1, :3])
        assert_close(model, alone, atol=1e-3, rtol=0)


def test_tokens_have_their_classes_last():
    config = transformers.BertConfig(num_labels=4, **SIZES)
    labels = torch.tensor([[0, 3, 1, -100], [2, 2, -100, -100]])
    outputs = transformers.BertForTokenClassification(config)(labels.clamp(0), labels=labels)
    loss = SlideLoss(warmup_steps=9)(outputs, labels, num_items_in_batch=10)
    assert_close(loss, outputs.loss / 2)


def test_outputs_that_it_cannot_score_name_the_remedy():
    outputs, scores = transformers.modeling_outputs, torch.zeros(2, 3, 3)
    labels = torch.zeros(2, 3, dtype=torch.long)
    for output, target, remedy in [
        (outputs.CausalLMOutput(logits=scores), labels, "shift"),
        (outputs.TokenClassifierOutput(logits=scores), None, "name their column"),
        (outputs.BaseModelOutput(scores), labels, "no logits"),
    ]:
        with pytest.raises(ValueError, match=remedy):
            SlideLoss()(output, target)
