"""What release 0.2.0 stored opens whole: pickles, state dicts, checkpoints and model files.

The archive was written by that release and never changes. Its member "expected" holds the training
rows and, for each file, the public attributes and the predictions that the release gave.
"""

import pickle
import zipfile
from operator import attrgetter
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from torch import nn

from torch_slide import KernelFeatures, SlideADMMLinear, SlideLoss, SlideSVC, solve
from torch_slide.lightning import MLP, SlideClassifier
from torch_slide.model_file import load_model

ARCHIVE = Path(__file__).parents[1] / "fixtures" / "stored-0.2.0.zip"
EXPECTED = pickle.loads(zipfile.Path(ARCHIVE, "expected").read_bytes())
FILES = EXPECTED["files"]
X, Y, TRUTH = (torch.tensor(EXPECTED[name]) for name in ("X", "y", "truth"))
ARRAY = X.double().numpy()

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(folder)
    return folder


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
    assert type(found).__name__ in repr(found)


@pytest.mark.parametrize("name", FILES)
def test_a_file_keeps_its_attributes_and_predictions_also_when_pickled_again(folder, name):
    found = load(folder / name)
    assert_as_released(found, FILES[name])
    assert_as_released(pickle.loads(pickle.dumps(found)), FILES[name])


def test_results_load_with_weights_only_and_print(folder):
    results = torch.load(folder / "results.pt", weights_only=True)
    for name, value in FILES["tuned-head.pickle"]["attributes"].items():
        owner, _, attribute = name.partition(".")
        if attribute:
            assert_same(getattr(results[owner], attribute), value, name)
    assert f"{100 * results['tuning'].score:.1f}" in repr(results["tuning"])
    assert "rows=60" in repr(results["solution"])


@pytest.mark.parametrize("name", ["tuned-head", "fitted-head", "fitted-joint-head"])
def test_a_head_solves_its_problem_again_and_can_be_tuned(folder, name):
    head = load(folder / f"{name}.pickle")
    objective = head.solution.objective
    torch.testing.assert_close(head.fit(X, Y).solution.objective, objective, rtol=0.02, atol=0)
    assert (head.tune(X, Y)(X).argmax(1) == TRUTH).float().mean() > 0.9


def test_a_solution_is_a_warm_start(folder):
    solution = load(folder / "joint-solution.pickle")
    again = solve(X, Y, method="joint", init=solution)
    assert again.objective.item() == pytest.approx(solution.objective.item(), rel=0.01)


@pytest.mark.parametrize("name", ["svc", "rbf-svc", "search", "grid-search", "unfitted-search"])
def test_an_estimator_is_cloned_and_fitted_again(folder, name):
    model = load(folder / f"{name}.pickle")
    assert model.get_params().keys() == type(model)().get_params().keys()
    for one in clone(model), model:
        assert one.fit(ARRAY, Y.numpy()).score(ARRAY, TRUTH.numpy()) > 0.9


@pytest.mark.parametrize("name", ["search", "grid-search", "laplacian-search"])
def test_the_choice_of_a_search_gives_its_model_again(folder, name):
    search = load(folder / f"{name}.pickle")
    labels = search.classes_[Y.numpy()]
    again = SlideSVC(**search.best_params_, scale=search.scale).fit(ARRAY, labels)
    assert (again.predict(ARRAY) == search.predict(ARRAY)).mean() > 0.95


def test_an_audit_gives_its_tables(folder):
    audit = load(folder / "audit.pickle")
    assert len(audit) == len(EXPECTED["suspects"]["row"]) > 0
    assert_same(audit.to_frame().to_dict("list"), EXPECTED["suspects"], "to_frame")
    assert_same(audit.confusions().to_dict("list"), EXPECTED["confusions"], "confusions")


def test_a_loss_goes_on_with_its_blend(folder):
    restored = SlideLoss(1.5, warmup_steps="auto", weight=[1.0, 1.0, 1.0])
    restored.load_state_dict(torch.load(folder / "loss.state.pt"))
    scores = load(folder / "tuned-head.pickle")(X)
    for loss in restored, load(folder / "loss.pickle"):
        values = [loss(scores, Y).item() for _ in EXPECTED["next_losses"]]
        assert values == pytest.approx(EXPECTED["next_losses"], rel=1e-4)


@pytest.mark.parametrize("name", ["joint-model.json", "rbf-model.json", "rbf-model.pickle"])
def test_a_model_reads_its_table_and_is_saved_again(folder, name, tmp_path):
    load(folder / name).save(tmp_path / "model.json")
    model = load_model(tmp_path / "model.json")
    assert_as_released(model, FILES[name])
    for data in folder / "rows.csv", pd.read_csv(folder / "rows.csv"):
        assert_same(model.predict(data), FILES[name]["calls"]["predict"], name)


@pytest.mark.parametrize("name", ["network", "end-to-end"])
def test_training_resumes_from_a_checkpoint(folder, name, tmp_path):
    model, path = load(folder / f"{name}.ckpt"), folder / f"{name}.ckpt"
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    trainer = lightning.Trainer(
        max_epochs=11, accelerator="cpu", default_root_dir=tmp_path, **quiet
    )
    trainer.fit(model, load(folder / "data-module.pickle"), ckpt_path=path)
    assert trainer.global_step == 33
    assert (model(X).argmax(1) == TRUTH).float().mean() > 0.9
