import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torch_slide import SlideADMMLinear, solve


def run_on_two_ranks(cases, folder):
    torch.save(cases, folder / "cases.pt")
    script = Path(__file__).with_name("shards_job.py")
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    jobs = [
        subprocess.Popen([sys.executable, script, str(rank), folder], env=os.environ | loopback)
        for rank in range(2)
    ]
    assert [job.wait() for job in jobs] == [0, 0]
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.slow
def test_two_processes_solve_what_one_does(blobs, duality_gap, tmp_path):
    X, y = blobs(600)
    order, classes = y.argsort(), X[:, :3].argmax(1)
    broken = X.clone()
    broken[-1, 0] = torch.nan
    good = {
        "uneven": (X, y, 100, {}),
        "an empty shard": (X, y, 0, {}),
        "a one-class shard": (X[order], y[order], 200, {}),
        "many rows": (*blobs(40_000, 30, dtype=torch.float32), 38_000, {}),
        "wide": (*blobs(40, 100), 15, {}),
        "wide float32, and empty": (*blobs(4200, 260, dtype=torch.float32), 0, {}),
        "sparse": (*blobs(200, 300), 120, {"sparse": True}),
        "sparse and empty": (*blobs(200, 300), 200, {"sparse": True}),
    }
    others = {
        "paper": (X, y, 100, {"method": "paper", "max_iter": 20, "warn": False}),
        "batch": (X, y, 0, {"C": torch.tensor([0.5, 4.0])}),
        "head": (X, classes, 3, {"out_features": 3, "class_weight": "balanced"}),
        "NaN": (broken, y, 100, {}),
        "other values": (X, torch.cat([y[:1] * 2, y[1:]]), 100, {}),
        "one class": (X, y.abs(), 100, {}),
        # Long enough to reach the least smoothing, with float32 rows here and float64 ones there.
        "mixed types": (*good["many rows"][:2], 0, {"tol": 1e-8, "max_iter": 100, "warn": False}),
    }
    disagreements = {
        "C": {"second": {"C": 2.0}},
        "init": {"init": (X[0], 0.0), "second": {"init": (X[0], 0.5)}},
        "dtype": {"out_features": 1, "second": {"dtype": torch.float32}},
        "class weights": {"out_features": 1, "second": {"class_weight": "balanced"}},
    }
    others |= {name: (X, y, 100, options) for name, options in disagreements.items()}
    first, second = run_on_two_ranks(others | good, tmp_path)

    for name, (features, labels, *_) in good.items():
        assert first[name].converged, name
        assert torch.equal(first[name].weight, second[name].weight), name
        multipliers = torch.cat([first[name].multipliers, second[name].multipliers])
        whole = dataclasses.replace(first[name], multipliers=multipliers)
        assert duality_gap(features, labels, whole) < 2e-4, name
        assert torch.allclose(whole.objective, solve(features, labels).objective, rtol=1e-3), name
    for name in "paper", "batch":
        assert torch.allclose(first[name].objective, solve(X, y, **others[name][3]).objective)
    head = SlideADMMLinear(5, 3, C=1.0, class_weight="balanced", dtype=X.dtype).fit(X, classes)
    assert torch.allclose(second["head"].weight, head.weight, atol=1e-5)
    for cause in "NaN", "other values", "one class":
        assert cause in first[cause]
        assert cause in second[cause]
    for name in disagreements:
        assert "disagree" in first[name], name
        assert "disagree" in second[name], name
    assert torch.equal(first["mixed types"].weight, second["mixed types"].weight)
