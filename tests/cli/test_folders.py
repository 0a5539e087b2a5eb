"""Images, in a folder or named in a table, through a tiny encoder with random weights."""

import io
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from torch_slide import embed, fit_model
from torch_slide.model_file import load_model

Image = pytest.importorskip("PIL.Image", reason="needs the images extra")
pytestmark = pytest.mark.slow  # for the import of transformers
COLOURS = {"blue": (20, 20, 220), "red": (220, 20, 20)}


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    library = pytest.importorskip("transformers", reason="needs the images extra")
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = library.Dinov2Config(**sizes, image_size=28, initializer_range=0.3)
    library.Dinov2Model(config).save_pretrained(folder := tmp_path_factory.mktemp("encoder"))
    (folder / "preprocessor_config.json").write_text(
        '{"image_processor_type": "BitImageProcessor", "size": {"shortest_edge": 28},'
        '"crop_size": {"height": 28, "width": 28}}'
    )
    return folder


def paint(folder, count=12, seed=0):
    """A subfolder for each colour. Returns the files and their labels."""
    random, rows = np.random.default_rng(seed), []
    for name, colour in COLOURS.items():
        Path(folder, name).mkdir(parents=True)
        for k in range(count):
            pixels = (colour + random.normal(0, 30, (28, 28, 3))).clip(0, 255).astype(np.uint8)
            Image.fromarray(pixels).save(Path(folder, name, f"{k}.png"))
            rows.append((f"{name}/{k}.png", name))
    return pd.DataFrame(rows, columns=["file", "label"])


@pytest.fixture
def fit(run, encoder, monkeypatch):
    monkeypatch.setenv("TORCH_SLIDE_CACHE", os.path.abspath("cache"))
    monkeypatch.setattr("torch_slide.data.detection.IMAGE_ENCODER", str(encoder))
    return lambda line, **options: run(f"fit -C 100 -v 2 -o model {line}", **options)


def test_a_folder_is_learned_and_new_files_keep_their_names(run, fit, encoder):
    paint("photos")
    Path("photos/red/.hidden.png").write_text("not an image")
    Path("photos/notes.txt").write_text("about the photos")
    report = fit("photos")
    assert "24 rows, 32 features" in report.out
    assert "passed over 1 file: 'notes.txt'" in report.out
    assert f"Embedding images with {encoder}" in report.err

    new = paint("new", 3, seed=1)
    assert (
        run("predict model new")
        .table()
        .equals(new[["label", "file"]].set_axis(["prediction", "file"], axis=1))
    )
    assert run("predict model new/red/2.png").out == "prediction,file\nred,2.png\n"
    model, paths = load_model("model"), [Path("new", file) for file in new.file]
    expected = embed(paths, encoder).double().numpy() @ model.weight[0] + model.bias
    np.testing.assert_allclose(model.decision_function(paths), expected, atol=1e-5)


def test_an_unreadable_image_is_named_and_shifts_no_row(run, fit):
    files = paint("photos")
    Path("photos/blue/3.png").write_text("not an image")
    Path("photos/green").mkdir()
    Path("photos/green/0.png").write_bytes(b"")
    report = fit("photos")
    assert "blue/3.png" in report.err
    assert "'blue' (11), 'red' (12)\n" in report.out
    shutil.rmtree("photos/green")
    result = run("predict model photos --details --quiet")
    assert "blue/3.png" in result.err
    table = result.table()
    assert table.file.equals(files.file)
    assert table.index[table.prediction != files.label].tolist() == [3]
    assert table.iloc[3, 1:-1].isna().all()
    with pytest.warns(UserWarning, match="3.png"):
        assert load_model("model").predict("photos")[2:5].tolist() == ["blue", None, "blue"]


def test_a_table_of_paths_and_a_folder_give_the_same_model(run, fit):
    files = paint("set/photos")
    fit("set/photos")
    expected = load_model("model").weight
    files.to_csv("labels.csv", index=False)
    table = pd.DataFrame({"picture": "photos/" + files.file, "label": files.label})
    table.to_csv("set/beside.csv", index=False)
    table.assign(picture="set/" + table.picture).to_json(
        "set/here.jsonl", orient="records", lines=True
    )
    for line in "set/photos --labels labels.csv", "set/here.jsonl", "set/beside.csv":
        assert "accuracy 100.0%" in fit(f"{line} --test set/photos").out
        np.testing.assert_allclose(load_model("model").weight, expected, atol=1e-6)
    assert run("predict model set/photos").table().prediction.equals(files.label)


@pytest.mark.parametrize("form", ["{}/{}", "./photos/{}/{}", "{}\\{}", "{1}"])
def test_a_table_of_labels_is_matched_to_a_folder_by_name(run, fit, form):
    files = paint("photos")
    for file in files.file:
        os.rename(f"photos/{file}", f"photos/{file.replace('/', '/' + file[0])}")
    names = [form.format(c, c[0] + Path(file).name) for file, c in files.to_numpy()]
    table = pd.DataFrame({"image": names, "label": files.label.str.upper()})
    table.loc[0, "image"] = "gone.png"
    table.sample(frac=1, random_state=0).to_csv("labels.csv")
    report = fit("photos --labels labels.csv")
    assert "1 row with no label" in report.out
    assert "has no image for 1 row of labels.csv" in report.err
    assert run("predict model photos").table().prediction.equals(table.label)


def test_an_output_cannot_replace_an_image(fit):
    paint("photos", 3)
    assert "would be lost" in fit("photos --plot photos/red/0.png", status=1).err
    for _ in range(2):
        fit("photos -o photos/model.json")


def test_file_names_beside_other_columns_are_images_only_if_asked(fit, encoder):
    paint(".").assign(size=np.arange(24) % 5).to_csv("rows.csv", index=False)
    assert "pass --image 'file'" in fit("rows.csv").err
    assert load_model("model").feature_names == ["size"]
    for flags in "--image file", f"--encoder {encoder}":
        assert "33 features" in fit(f"rows.csv {flags}").out
        assert len(set(load_model("model").scaler.scale[:32])) == 1


def test_the_parts_of_a_data_set_are_no_classes(fit):
    paint("set/train")
    paint("set/val", 2, seed=1)
    for part in "train", "val":
        shutil.copy("set/val/red/0.png", f"set/{part}/stray.png")
    report = fit("set").out
    assert "'blue' (12), 'red' (12)\n" in report
    assert "on 4 rows of the test data" in report
    os.rename("set/train/red", "set/train/train")
    assert "'blue' (12), 'train' (12)\n" in fit("set/train").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("photos/red", "has no subfolders"),
        ("parts", "has no subfolders of classes"),
        ("photos --labels alone.txt", "does not say which image has which label"),
        ("photos --labels gone.csv", "has no column that names the images"),
        ("photos --labels twice.csv", "line 2: 'blue/0.png' has another label"),
        ("empty", "is a folder with no images"),
        ("gone.csv", "such as 'x/blue/0.png', cannot be found"),
    ],
)
def test_images_that_cannot_be_fitted_say_why(fit, line, message):
    files = paint("photos", 3)
    files.assign(file="x/" + files.file).to_csv("gone.csv", index=False)
    files.label.to_csv("alone.txt", index=False)
    pd.concat([files, files[:1].assign(label="red")]).to_csv("twice.csv", index=False)
    shutil.copytree("photos/red", "parts/train")
    shutil.copytree("photos/blue", "parts/test")
    Path("empty").mkdir()
    assert message in fit(line, status=1).err


def test_a_subfolder_named_like_a_missing_value_is_a_class(run, fit):
    paint("photos")
    Path("photos/red").rename("photos/null")
    assert "24 rows" in fit("photos").out
    assert run("predict model photos/null/2.png").out == "prediction,file\nnull,2.png\n"


def test_images_in_memory_or_in_parquet_give_the_folders_model(fit, encoder):
    pytest.importorskip("pyarrow", reason="needs the tables extra")
    files = paint("photos", 6)
    paths, labels = [Path("photos", file) for file in files.file], files.label.tolist()
    cells = [{"bytes": path.read_bytes(), "path": path.name} for path in paths]
    pd.DataFrame({"image": cells, "label": labels}).to_parquet("rows.parquet")
    pictures = [Image.open(io.BytesIO(cell["bytes"])) for cell in cells]
    options = {"encoder": str(encoder), "C": 100, "v": 2}
    expected = fit_model("photos", **options).decision_function(paths)
    for data, given in ("rows.parquet", None), (paths, labels), (pictures, labels):
        model = fit_model(data, labels=given, **options)
        np.testing.assert_allclose(model.decision_function(data), expected, atol=1e-4)
