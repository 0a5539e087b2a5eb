"""What releases 0.2.0 and 0.3.0 stored opens whole: pickles, state dicts, checkpoints, model files
and sheets of checks."""

import pickle
import subprocess
import sys
import zipfile

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from torch import nn

from tests.stored.archives import (
    ARCHIVES,
    ARRAY,
    EXPECTED,
    TRUTH,
    X,
    Y,
    assert_as_released,
    assert_same,
    load,
)
from torch_slide import SlideADMMLinear, SlideLoss, SlideSVC, solve
from torch_slide.cli import main
from torch_slide.functional import slide_loss
from torch_slide.model_file import load_model

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
each_release = pytest.mark.parametrize("release", ARCHIVES)
LATEST = EXPECTED["0.3.0"]
# The release stored its defaults as values. What its user did not give is now None.
NOT_GIVEN = dict.fromkeys(["C", "v", "multi_class", "smoothing", "temperature"])
LATEST["files"]["default-head.pickle"]["attributes"] |= NOT_GIVEN


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    folders = {release: tmp_path_factory.mktemp(release) for release in ARCHIVES}
    for release, path in ARCHIVES.items():
        with zipfile.ZipFile(path) as archive:
            archive.extractall(folders[release])
    return folders


@pytest.fixture
def folder(folders, release):
    return folders[release]


@pytest.fixture
def files(release):
    return EXPECTED[release]["files"]


@pytest.fixture
def latest(folders):
    return folders["0.3.0"]


@pytest.mark.parametrize(
    ("release", "name"), [(each, name) for each in ARCHIVES for name in EXPECTED[each]["files"]]
)
def test_a_file_keeps_its_attributes_and_predictions_also_when_pickled_again(folder, files, name):
    if name == "votes-audit.pickle":
        pytest.importorskip("pandas", "3", reason="it holds a frame that pandas 3 pickled")
    found = load(folder / name)
    assert_as_released(found, files[name])
    assert_as_released(pickle.loads(pickle.dumps(found)), files[name])


@pytest.mark.slow
def test_pickles_open_where_nothing_was_imported_before(latest):
    names = "model-mixed-csv", "rbf-model", "checked-audit", "checked-head"
    script = f"import pickle\nfor name in {names}: pickle.load(open(name + '.pickle', 'rb'))"
    run = subprocess.run([sys.executable, "-c", script], cwd=latest, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@each_release
def test_results_load_with_weights_only_and_print(folder, files):
    results = torch.load(folder / "results.pt", weights_only=True)
    for name, value in files["tuned-head.pickle"]["attributes"].items():
        owner, _, attribute = name.partition(".")
        if attribute:
            assert_same(getattr(results[owner], attribute), value, name)
    assert f"{100 * results['tuning'].score:.1f}" in repr(results["tuning"])
    assert "rows=60" in repr(results["solution"])


@pytest.mark.parametrize("name", ["tuned-head", "fitted-head", "fitted-joint-head"])
@each_release
def test_a_head_solves_its_problem_again_and_can_be_tuned(folder, name):
    head = load(folder / f"{name}.pickle")
    objective = head.solution.objective
    torch.testing.assert_close(head.fit(X, Y).solution.objective, objective, rtol=0.02, atol=0)
    assert (head.tune(X, Y)(X).argmax(1) == TRUTH).float().mean() > 0.9


@each_release
def test_a_solution_is_a_warm_start(folder):
    solution = load(folder / "joint-solution.pickle")
    again = solve(X, Y, method="joint", init=solution)
    assert again.objective.item() == pytest.approx(solution.objective.item(), rel=0.01)


@pytest.mark.parametrize("name", ["svc", "rbf-svc", "search", "grid-search", "unfitted-search"])
@each_release
def test_an_estimator_is_cloned_and_fitted_again(folder, name):
    model = load(folder / f"{name}.pickle")
    assert model.get_params().keys() == type(model)().get_params().keys()
    for one in clone(model), model:
        assert one.fit(ARRAY, Y.numpy()).score(ARRAY, TRUTH.numpy()) > 0.9


@pytest.mark.parametrize("name", ["search", "grid-search", "laplacian-search"])
@each_release
def test_the_choice_of_a_search_gives_its_model_again(folder, name):
    search = load(folder / f"{name}.pickle")
    labels = search.classes_[Y.numpy()]
    again = SlideSVC(**search.best_params_, scale=search.scale).fit(ARRAY, labels)
    assert (again.predict(ARRAY) == search.predict(ARRAY)).mean() > 0.95


@each_release
def test_an_audit_gives_its_tables(folder, release):
    expected = EXPECTED[release]
    audit = load(folder / "audit.pickle")
    assert len(audit) == len(expected["suspects"]["row"]) > 0
    assert_same(audit.to_frame().to_dict("list"), expected["suspects"], "to_frame")
    assert_same(audit.confusions().to_dict("list"), expected["confusions"], "confusions")


def test_a_loss_goes_on_with_its_blend(folders):
    folder, expected = folders["0.2.0"], EXPECTED["0.2.0"]["next_losses"]
    restored = SlideLoss(1.5, warmup_steps="auto", weight=[1.0, 1.0, 1.0])
    restored.load_state_dict(torch.load(folder / "loss.state.pt"))
    scores = load(folder / "tuned-head.pickle")(X)
    for loss in restored, load(folder / "loss.pickle"):
        values = [loss(scores, Y).item() for _ in expected]
        assert values == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["joint-model.json", "rbf-model.json", "rbf-model.pickle"])
@each_release
def test_a_model_reads_its_table_and_is_saved_again(folder, files, name, tmp_path):
    load(folder / name).save(tmp_path / "model.json")
    model = load_model(tmp_path / "model.json")
    assert_as_released(model, files[name])
    for data in folder / "rows.csv", pd.read_csv(folder / "rows.csv"):
        assert_same(model.predict(data), files[name]["calls"]["predict"], name)


@pytest.mark.parametrize("name", ["network", "end-to-end"])
@each_release
def test_training_resumes_from_a_checkpoint(folder, name, tmp_path):
    model, path = load(folder / f"{name}.ckpt"), folder / f"{name}.ckpt"
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    trainer = lightning.Trainer(
        max_epochs=11, accelerator="cpu", default_root_dir=tmp_path, **quiet
    )
    trainer.fit(model, load(folder / "data-module.pickle"), ckpt_path=path)
    assert trainer.global_step == 33
    assert (model(X).argmax(1) == TRUTH).float().mean() > 0.9


@pytest.mark.parametrize(
    ("name", "options", "share"),
    [
        ("default-loss", {}, None),
        ("loss", {"v": 1.5, "weight": [1.0] * 3}, 13 / 15),
        ("loss", {"v": 1.5, "weight": [1.0] * 3, "warmup_steps": "auto", "total_steps": 40}, 1),
        ("counted-loss", {"warmup_steps": 50}, 28 / 50),
    ],
)
def test_a_module_that_holds_a_loss_loads_strictly(latest, name, options, share):
    module = nn.ModuleDict({"head": SlideADMMLinear(4, 3), "criterion": SlideLoss(**options)})
    module.load_state_dict(torch.load(latest / f"{name}.state.pt"), strict=True)
    assert torch.equal(module["head"].weight, load(latest / "tuned-head.pickle").weight)
    assert share is None or float(module["criterion"].slide_share) == pytest.approx(share)


def test_a_pickled_loss_without_a_warm_up_stays_the_papers(latest):
    scores = load(latest / "tuned-head.pickle")(X)
    assert torch.allclose(load(latest / "default-loss.pickle")(scores, Y), slide_loss(scores, Y))


def test_an_audit_with_checks_still_names_rows_to_check(latest):
    rows = np.asarray(load(latest / "checked-audit.pickle").to_check(5))
    assert len(set(rows)) == 5
    assert (rows % 3 != 0).all()  # every third row has been checked


def with_encoder(names):
    """Those of photos need the pretrained encoder."""
    return [pytest.param(name, marks=[pytest.mark.slow] * ("photos" in name)) for name in names]


@pytest.fixture
def encoder_if_needed(name):
    if "photos" in name:
        transformers = pytest.importorskip("transformers")
        try:
            transformers.AutoConfig.from_pretrained("facebook/dinov2-small")
        except OSError:
            pytest.skip("needs the pretrained model facebook/dinov2-small")


@pytest.mark.usefixtures("encoder_if_needed")
@pytest.mark.parametrize("name", with_encoder(LATEST["predictions"]))
def test_a_model_of_each_kind_of_data_predicts_as_it_did(latest, name, tmp_path):
    expected = LATEST["predictions"][name]
    load(latest / f"{name}.pickle").save(tmp_path / "again.json")
    for path in latest / f"{name}.json", latest / f"{name}.pickle", tmp_path / "again.json":
        model, data = load(path), latest / expected["data"]
        assert_same(model.predict(data), expected["predict"], name)
        np.testing.assert_allclose(model.predict_proba(data), expected["predict_proba"], atol=1e-3)


def test_a_pickled_model_of_sentences_is_its_file(latest, tmp_path):
    load(latest / "sentences-model.pickle").save(tmp_path / "pickled.json")
    load_model(ARCHIVES["0.3.0"].with_name("sentences-format-3.json")).save(tmp_path / "file.json")
    assert (tmp_path / "pickled.json").read_bytes() == (tmp_path / "file.json").read_bytes()


@pytest.mark.usefixtures("encoder_if_needed")
@pytest.mark.parametrize("name", with_encoder(LATEST["sheets"]))
def test_a_sheet_finds_its_rows(latest, name, tmp_path, capsys):
    data, answers = (LATEST["sheets"][name][key] for key in ("data", "answers"))
    votes = ["--votes", "rater0", "rater1", "rater2"] * (data == "votes.csv")
    out = tmp_path / "next.csv"
    options = "--checked", latest / name, "--to-check", 1000, "-o", out
    assert not main(["audit", *map(str, (latest / data, *options, *votes))])
    assert "passed over" not in capsys.readouterr().err
    sheet = pd.read_csv(latest / name, dtype=str)
    answered, asked = set(sheet.line[sheet.checked != "?"]), set(pd.read_csv(out, dtype=str).line)
    assert len(answered) == answers
    assert asked
    assert not asked & answered
