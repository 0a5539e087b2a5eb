"""The archives that releases wrote, which never change.

The member "expected" of each holds the training rows, which are the same in all, and for each file
the public attributes and the predictions that the release gave.
"""

import pickle
import zipfile
from operator import attrgetter
from pathlib import Path

import numpy as np
import torch
from torch import nn

from torch_slide import KernelFeatures, SlideADMMLinear
from torch_slide.lightning import MLP, SlideClassifier
from torch_slide.model_file import load_model

ARCHIVES = {
    release: Path(__file__).parents[1] / "fixtures" / f"stored-{release}.zip"
    for release in ("0.2.0", "0.3.0")
}
EXPECTED = {
    release: pickle.loads(zipfile.Path(archive, "expected").read_bytes())
    for release, archive in ARCHIVES.items()
}
X, Y, TRUTH = (torch.tensor(EXPECTED["0.2.0"][name]) for name in ("X", "y", "truth"))
ARRAY = X.double().numpy()


def load(path):
    if path.suffix == ".json":
        return load_model(path)
    if path.suffix == ".ckpt":
        backbone = MLP(4, [8]) if path.stem in ("network", "end-to-end") else None
        return SlideClassifier.load_from_checkpoint(path, backbone=backbone, weights_only=True)
    if path.name == "kernel-network.state.pt":
        network = nn.Sequential(KernelFeatures(4, 16), SlideADMMLinear(16, 3))
        network.load_state_dict(torch.load(path))
        return network
    if path.suffix == ".pt":
        with torch.serialization.safe_globals([SlideADMMLinear]):
            return torch.load(path)
    return pickle.loads(path.read_bytes())


def assert_same(found, released, name):
    found = found.detach().numpy() if isinstance(found, torch.Tensor) else found
    if isinstance(released, dict):
        for key, value in released.items():
            assert_same(found[key], value, f"{name}[{key!r}]")
    elif isinstance(released, np.ndarray):
        np.testing.assert_array_equal(found, released, err_msg=name, strict=True)
    else:
        assert found == released, name


def assert_as_released(found, released):
    for name, value in released["attributes"].items():
        assert_same(attrgetter(name)(found), value, name)
    for name, value in released["calls"].items():
        result = getattr(found, name)(X if isinstance(found, nn.Module) else ARRAY)
        if value.dtype.kind == "f":
            result = result.detach() if isinstance(result, torch.Tensor) else result
            np.testing.assert_allclose(result, value, rtol=1e-4, atol=1e-4, err_msg=name)
        else:
            assert_same(result, value, name)
    repr(found)  # which reads attributes that an older object may lack
