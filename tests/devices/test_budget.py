"""`tune` seldom waits for a GPU, and does little of its work in float64, where most are slow."""

import numpy as np
import pytest
import torch

from tests.devices.paths import memory_map, rows
from tests.devices.pretend import PretendGPU
from torch_slide import SlideADMMLinear

pytestmark = pytest.mark.slow


def test_tune_on_cifar10n(data_dir):
    with np.load(data_dir / "features/cifar10n.npz") as data:
        X, y = torch.tensor(data["X"]).float(), torch.tensor(data["y"]).long()
    with PretendGPU("cuda") as gpu:
        SlideADMMLinear(384, 10, device=gpu.device).tune(X.to(gpu.device), y.to(gpu.device))
    assert not gpu.faults
    assert 0 < gpu.reads.total() <= 100, gpu.reads
    assert gpu.flops.total() > X.numel() * X.shape[1], "the products were not seen"
    assert gpu.flops[torch.float64] <= 0.1 * gpu.flops.total()


def test_tune_with_shortlists():
    X, y = rows("cpu", 2000, 64, classes=50)
    with PretendGPU("cuda") as gpu:
        SlideADMMLinear(64, 50, device=gpu.device).tune(X.to(gpu.device), y.to(gpu.device))
    assert not gpu.faults
    assert any(name == "sparse_sampled_addmm" for name, *_ in gpu.calls), "no shortlist was used"
    # Making the shortlists adds two waits to the one that each round of steps has.
    assert 0 < gpu.reads.total() <= 400, gpu.reads
    assert gpu.flops[torch.float64] <= 0.1 * gpu.flops.total()


def test_a_memory_map_reaches_the_device_in_blocks_and_adds_few_waits(monkeypatch):
    source = memory_map(*rows("cpu", 3000, 128, classes=3))
    monkeypatch.setattr("torch_slide.selection.sources.SMALL", 0)
    monkeypatch.setattr("torch_slide.solver.matrix.blocks.SMALL", 0)
    monkeypatch.setattr("torch_slide.solver.matrix.blocks.BLOCK", 2**17)
    monkeypatch.setattr("torch_slide.solver.matrix.blocks.capacity", lambda device: 2**20)
    with PretendGPU("cuda") as gpu:
        SlideADMMLinear(128, 3, device=gpu.device).tune(*source)
    assert not gpu.faults
    assert 0 < gpu.largest <= 2**17 < source[0].size / 2
    assert 0 < gpu.reads.total() <= 100, gpu.reads
