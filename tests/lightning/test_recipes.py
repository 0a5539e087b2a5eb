import gzip
import struct
import subprocess
import sys

import numpy as np
import pytest
import torch

from torch_slide.cli._configs import CONFIGS, bundled_configs
from torch_slide.cli._digits import read_idx
from torch_slide.cli._train import main
from torch_slide.data import DATASETS, load_dataset
from torch_slide.lightning import SlideClassifier

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.slow]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def config(name, *args):
    return ["--config", str(CONFIGS / f"{name}.yaml"), "--trainer.enable_progress_bar=false", *args]


def test_the_demo_is_quiet_and_leaves_a_checkpoint(capsys, recwarn):
    (metrics,) = main([])["Slide"]
    printed = capsys.readouterr()
    shown = [each for each in recwarn if not issubclass(each.category, DeprecationWarning)]
    assert (printed.err, shown) == ("", [])
    assert metrics["accuracy"] > 0.95
    assert f"{100 * metrics['accuracy']:.2f}" in printed.out
    path = printed.out.splitlines()[0].removeprefix("Checkpoint: ")
    model, data = SlideClassifier.load_from_checkpoint(path, weights_only=True), load_dataset()
    predicted = model.predict_step(torch.tensor(data.X_train)).numpy()
    assert (predicted == (data.y_train > 0)).mean() > 0.95


def test_cross_validation_from_the_command_line(capsys):
    main(["--model.cv=3", "--model.Cs=[1e-4, 2]", "--model.vs=[1.5]", "--model.start=ridge"])
    assert "C=2, v=1.5, start=ridge" in capsys.readouterr().out


@pytest.mark.parametrize("name", DATASETS)
def test_each_set_has_a_config(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(config(name, "--print_config"))
    assert f"name: {name}\n" in capsys.readouterr().out


def test_a_saved_config_gains_no_c_that_would_replace_the_refit(tmp_path, capsys):
    (tmp_path / "own.yaml").write_text("model: {in_features: 30, mode: loss}")
    with pytest.raises(SystemExit, match="0"):
        main(["own.yaml", "--print_config"])
    assert "  C: null\n" in capsys.readouterr().out


@pytest.mark.parametrize("name", sorted(set(bundled_configs()) - set(DATASETS)))
def test_the_other_bundled_configs_parse(name):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--print_config"])


@pytest.mark.parametrize(
    "form", [["vote"], ["own.yaml"], ["-c", "own.yaml"], ["--config=own.yaml"]]
)
def test_a_config_is_a_name_or_a_file_and_flags_override_it(form, tmp_path, capsys):
    (tmp_path / "own.yaml").write_text((CONFIGS / "vote.yaml").read_text())
    with pytest.raises(SystemExit, match="0"):
        main([*form, "--data.flip_rate=0.25", "--print_config"])
    printed = capsys.readouterr().out
    assert "name: vote\n" in printed
    assert "flip_rate: 0.25\n" in printed


@pytest.mark.parametrize("name", ["ijcnn", "few-shot"])
def test_an_unknown_config_lists_the_known(name):
    with pytest.raises(ValueError, match=f"{name}.*adult, breast-cancer, "):
        main([name])


def test_noisy_digits_beat_cross_entropy():
    results = main(["digits", "--trainer.enable_progress_bar=false"])
    assert results["Slide"][0]["accuracy"] > results["cross-entropy"][0]["accuracy"] + 0.03


def test_the_ijcnn1_recipe_needs_no_parser_and_no_downloader(data_dir):
    code = (
        "import runpy, sys; sys.modules.update(jsonargparse=None, pooch=None); "
        f"sys.path.insert(0, {str(CONFIGS.parent)!r}); "
        "found = runpy.run_module('recipes.ijcnn1', run_name='__main__'); "
        "assert found['trainer'].callback_metrics['test_accuracy'] > 0.93"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def test_idx_files(tmp_path):
    images = np.arange(24, dtype=np.uint8).reshape(2, 3, 4)
    content = struct.pack(">4I", 0x803, *images.shape) + images.tobytes()
    (tmp_path / "plain").write_bytes(content)
    (tmp_path / "packed.gz").write_bytes(gzip.compress(content))
    (tmp_path / "short").write_bytes(content[:-1])
    for name in "plain", "packed":
        assert np.array_equal(read_idx(tmp_path / name), images)
    with pytest.raises(ValueError, match="not a whole IDX file"):
        read_idx(tmp_path / "short")
    with pytest.raises(FileNotFoundError, match="put MNIST's absent"):
        read_idx(tmp_path / "absent")
