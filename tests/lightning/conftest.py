import pytest
import torch
from lightning.pytorch import Trainer


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def make_trainer(tmp_path):
    def make(**options):
        quiet = {
            "accelerator": "cpu",
            "default_root_dir": tmp_path,
            "max_epochs": 1,
            "logger": False,
            "enable_checkpointing": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
        }
        return Trainer(**quiet | options)

    return make


@pytest.fixture
def blobs():
    """Overlapping clusters, far from [-1, 1]: `X (rows, 4)` and class indices."""

    def make(rows=150, classes=2):
        generator = torch.Generator().manual_seed(1)
        y = torch.arange(rows) % classes
        X = torch.randn(rows, 4, generator=generator) + 2.5 * torch.eye(4)[y]
        return X * torch.tensor([1.0, 50.0, 0.1, 5.0]) + 20, y

    return make
