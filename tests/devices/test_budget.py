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
    assert 0 < gpu.reads.total() <= 150, gpu.reads  # uploads included
    assert gpu.flops.total() > X.numel() * X.shape[1], "the products were not seen"
    assert gpu.flops[torch.float64] <= 0.1 * gpu.flops.total()


def test_many_classes_take_dense_products_and_few_operators():
    X, y = rows("cpu", 2000, 64, classes=50)
    with PretendGPU("cuda") as gpu:
        SlideADMMLinear(64, 50, device=gpu.device).tune(X.to(gpu.device), y.to(gpu.device))
    assert not gpu.faults
    assert not [name for name, *_ in gpu.calls if "sparse" in name or "index_add" in name]
    assert gpu.calls.total() <= 15_000
    assert 0 < gpu.reads.total() <= 150, gpu.reads
    assert gpu.flops[torch.float64] <= 0.1 * gpu.flops.total()


@pytest.mark.parametrize("shards", [1, 3])
def test_rows_that_fit_the_device_are_uploaded_once(monkeypatch, shards):
    X, y = rows("cpu", 1200, 200, classes=3)
    monkeypatch.setattr("torch_slide.solver.matrix.blocks.SMALL", 0)
    with PretendGPU("cuda") as gpu:
        SlideADMMLinear(200, 3, device=gpu.device).tune(list(X.chunk(shards)), y)
    assert not gpu.faults
    assert X.numel() < gpu.uploaded < 1.2 * X.numel()


def test_rows_that_do_not_fit_reach_the_device_in_blocks(monkeypatch):
    source = memory_map(*rows("cpu", 3000, 128, classes=3))
    monkeypatch.setattr("torch_slide.solver.matrix.blocks.SMALL", 0)
    monkeypatch.setattr("torch_slide.solver.matrix.blocks.BLOCK", 2**17)
    monkeypatch.setattr("torch_slide.solver.matrix.blocks.capacity", lambda device: 2**20)
    with PretendGPU("cuda") as gpu:
        SlideADMMLinear(128, 3, device=gpu.device).tune(*source)
    assert not gpu.faults
    assert 0 < gpu.largest <= 2**17 < source[0].size / 2
    waits = [count for line, count in gpu.reads.items() if "matrix.blocks" not in line]
    assert 0 < sum(waits) <= 150, gpu.reads  # the blocks' own uploads overlap the work
