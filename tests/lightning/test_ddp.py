import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.testing import assert_close

from torch_slide import SlideADMMLinear, solve
from torch_slide.lightning import SlideClassifier

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Odd numbers of rows, so that a DistributedSampler would pad both splits."""
    folder = tmp_path_factory.mktemp("ddp")
    torch.manual_seed(0)
    X = torch.randn(342, 4, dtype=torch.float64)
    y = (X.sum(1) + torch.randn(342) > 0).long()
    rows = X[:301], y[:301], X[301:], y[301:]
    torch.save(rows, folder / "rows.pt")
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("ddp_job.py"), folder],
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    return folder, rows


@pytest.mark.parametrize("name", ["module", "loaders", "loss", "end_to_end"])
def test_two_processes_give_the_result_of_one(job, name):
    folder, (X, y, X_test, y_test) = job
    first, second = (torch.load(folder / f"{name}-{rank}.pt") for rank in range(2))
    assert (first["rows"], second["rows"]) == (151, 150)
    assert_close(first["state"], second["state"], atol=0, rtol=0)
    assert first["metrics"] == second["metrics"]
    assert torch.equal(first["suspects"], second["suspects"])
    rows, given = first["suspects"].T
    assert sorted(rows.tolist()) == list(range(len(y)))
    assert torch.equal(given, y[rows])

    linear = name in ("module", "loaders")
    backbone = None if linear else nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6))
    (path,) = (folder / name).rglob("*.ckpt")
    model = SlideClassifier.load_from_checkpoint(path, backbone=backbone).double().eval()
    assert_close(model.head.weight.detach(), first["state"]["head.weight"], atol=1e-6, rtol=0)
    with torch.no_grad():
        alone, scores = solve(model.features(X), y), model(X_test)[:, 0]
    assert first["converged"].all()
    assert first["objective"].item() == pytest.approx(alone.objective.item(), rel=1e-3)
    accuracy = ((scores > 0) == y_test).double().mean().item()
    assert first["metrics"]["test_accuracy"] == pytest.approx(accuracy)
    auroc = roc_auc_score(y_test.numpy(), scores.numpy())
    assert first["metrics"]["test_auroc"] == pytest.approx(auroc)


def test_both_processes_keep_a_trained_head_that_beats_the_refit(job):
    for rank in range(2):
        kept, right = torch.load(job[0] / f"grades-{rank}.pt")
        assert kept
        assert right.all()


def test_two_processes_refit_near_the_trained_head_as_one_does(job):
    for rank in range(2):
        trained, refitted, X, y = torch.load(job[0] / f"anchored-{rank}.pt")
        head = SlideADMMLinear(4, dtype=X.dtype)
        head.load_state_dict(trained)
        assert head.refit(X, y).solution is not None
        assert_close(refitted, head.state_dict(), atol=1e-4, rtol=0)


def test_both_processes_tune_to_one_head(job):
    first, second = (torch.load(job[0] / f"tuned-{rank}.pt") for rank in range(2))
    assert_close(first["state"], second["state"], atol=0, rtol=0)
    assert first["metrics"]["test_accuracy"] > 0.75


def test_the_automatic_warmup_and_a_balancing_sampler(job):
    first, second = (torch.load(job[0] / f"balanced-{rank}.pt") for rank in range(2))
    assert_close(first, second, atol=0, rtol=0)
    assert first[1] > 0
    X = job[1][0]
    head = SlideADMMLinear(4, C=0.05, class_weight="balanced", dtype=X.dtype).fit(X, first[3])
    assert_close(first[2], head(X)[:, 0].detach(), atol=0.25, rtol=0)
