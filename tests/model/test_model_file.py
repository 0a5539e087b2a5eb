"""The model files in fixtures/ must load for ever, so never write them again."""

import base64
import errno
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn.datasets import load_svmlight_file
from sklearn.metrics.pairwise import pairwise_kernels

from torch_slide.model_file import load_model

FIXTURES = Path(__file__).parents[1] / "fixtures"
PLANTS, NUMBERED = (FIXTURES / f"{name}-format-1.json" for name in ("plants", "numbered"))
TICKETS, RBF, LAPLACIAN = (
    FIXTURES / f"{name}-format-2.json" for name in ("tickets", "rbf", "laplacian")
)
ISSUES, SHAPES, SENTENCES = (
    FIXTURES / f"{name}-format-3.json" for name in ("issues", "shapes", "sentences")
)
FIELDS = FIXTURES / "fields-format-4.json"


def by_the_manual(path, X):
    stored = json.loads(path.read_text())
    X = np.where(np.isnan(X), stored["fill"], X) * stored["scale"] + stored["offset"]
    return (X @ np.transpose(stored["weight"]) + stored["bias"]).squeeze()


def test_a_table_model_of_format_1_scores_as_the_manual_says():
    model, frame = load_model(PLANTS), pd.read_csv(FIXTURES / "plants.csv")
    columns = [frame.height, frame.water.str.rstrip("%").astype(float), pd.get_dummies(frame.soil)]
    expected = by_the_manual(PLANTS, np.column_stack(columns))
    for data in (FIXTURES / "plants.csv", frame, frame.iloc[:, ::-1], frame.to_numpy()):
        np.testing.assert_allclose(model.decision_function(data), expected)
        assert model.predict(data).tolist() == frame.kind.tolist()
    assert model.feature_names == ["height", "water", "soil=loam", "soil=peat", "soil=sand"]


def test_a_numbered_model_of_format_1_scores_as_the_manual_says():
    model, path = load_model(NUMBERED), FIXTURES / "numbered.libsvm"
    X, y = load_svmlight_file(str(path))
    dense = X.toarray()
    expected = by_the_manual(NUMBERED, dense[:, [0, 1, 3]])
    tensor = torch.tensor(dense, requires_grad=True)
    forms = [dense, dense.tolist(), tensor, tensor.bfloat16(), tensor.to_sparse()]
    for data in (path, X, sparse.coo_array(X), *forms):
        np.testing.assert_allclose(model.decision_function(data), expected)
        assert model.predict(data).tolist() == y.tolist()


@pytest.mark.parametrize("path", [RBF, LAPLACIAN])
def test_a_kernel_model_of_format_2_scores_as_the_manual_says(path):
    stored, rings = json.loads(path.read_text()), np.load(FIXTURES / "rings.npz")
    kernel, packed = stored["kernel"], stored["kernel"]["landmarks"]
    landmarks = np.frombuffer(base64.b64decode(packed["base64"]), packed["dtype"])
    z = (rings["X"] * stored["scale"] + stored["offset"] - kernel["mean"]) * kernel["inverse_std"]
    z = pairwise_kernels(
        z, landmarks.reshape(packed["shape"]), kernel["name"], gamma=kernel["gamma"]
    )
    scores = z @ stored["weight"][0] + stored["bias"]
    model = load_model(path)
    for data in FIXTURES / "rings.npz", rings["X"]:
        np.testing.assert_allclose(model.decision_function(data), scores)
        assert model.predict(data).tolist() == rings["y"].tolist()
    expected = 1 / (1 + np.exp(-stored["calibration"] * scores))
    np.testing.assert_allclose(model.predict_proba(rings["X"])[:, 1], expected)


def test_a_model_of_text_and_an_embedding_gives_the_probabilities_that_it_was_saved_with():
    model, path = load_model(TICKETS), FIXTURES / "tickets.jsonl"
    expected = [[0.930655, 0.034675, 0.03467], [0.941825, 0.024163, 0.034013]]
    for data in path, pd.read_json(path, lines=True):
        np.testing.assert_allclose(model.predict_proba(data)[:2], expected, atol=1e-6)


def test_a_model_of_tags_of_format_3_scores_as_the_manual_says():
    model, frame = load_model(ISSUES), pd.read_csv(FIXTURES / "issues.csv")
    scores = by_the_manual(ISSUES, frame[["lines", "files"]].to_numpy())
    expected = 1 / (1 + np.exp(-json.loads(ISSUES.read_text())["calibration"] * scores))
    for data in FIXTURES / "issues.csv", frame, frame[["lines", "files"]].to_numpy():
        np.testing.assert_allclose(model.predict_proba(data), expected, atol=1e-12)
        assert model.predict(data).tolist() == frame[["bug", "docs"]].to_numpy().tolist()


def test_a_curve_of_format_4_gives_the_answers_that_it_was_saved_with():
    model, path = load_model(FIELDS), FIXTURES / "fields.csv"
    expected = [0.999869, 0.999901, 0.999815]
    np.testing.assert_allclose(model.predict_proba(path)[:3, 0], expected, atol=1e-6)
    np.testing.assert_allclose(model.novelty(path)[:3], [0.5795, 0.6794, 0.23], atol=1e-3)
    assert pd.isna(model.predict(path, abstain=0.2)).sum() == 9


@pytest.mark.parametrize("path", [RBF, LAPLACIAN])
def test_labels_follow_the_scores_however_near_the_boundary(path):
    model, rings = load_model(path), np.load(FIXTURES / "rings.npz")
    sides = [rings["X"][rings["y"] == label][:20].astype(float) for label in model.classes]
    for _ in range(36):  # bisection
        middle = (sides[0] + sides[1]) / 2
        is_second = model.decision_function(middle) > 0
        assert model.predict(middle).tolist() == model.classes[1 * is_second].tolist()
        sides[0][~is_second], sides[1][is_second] = middle[~is_second], middle[is_second]


@pytest.mark.parametrize("junk", ["x", [], [[float("nan")]], {"a": 1}])
def test_a_damaged_part_of_format_4_is_refused(tmp_path, junk):
    content = json.loads(FIELDS.read_text())
    parts = content["novelty"], content["kernel"], content["input"]["extremes"]
    for part, key in [(content, "confidences"), *((each, key) for each in parts for key in each)]:
        kept, part[key] = part[key], junk
        (tmp_path / "model").write_text(json.dumps(content))
        with pytest.raises(ValueError, match="model is damaged"):
            load_model(tmp_path / "model")
        part[key] = kept


def scores_if_fetched(path, data):
    try:
        return load_model(path).decision_function(data)
    except (ImportError, OSError) as error:
        pytest.skip(f"needs the model's encoder: {error}")


@pytest.mark.slow
def test_a_model_of_images_gives_the_scores_that_it_was_saved_with(tmp_path):
    pillow = pytest.importorskip("PIL.Image", reason="needs the images extra")
    draw = pytest.importorskip("PIL.ImageDraw").Draw
    for shape in "ellipse", "rectangle":
        image = pillow.new("RGB", (64, 64), "white")
        getattr(draw(image), shape)((4, 8, 40, 44), fill="black")
        image.save(tmp_path / f"{shape}.png")
    np.testing.assert_allclose(scores_if_fetched(SHAPES, tmp_path), [-0.5, 0.5], atol=0.02)


@pytest.mark.slow
def test_a_model_of_sentences_gives_the_scores_that_it_was_saved_with():
    scores = scores_if_fetched(SENTENCES, ["you charged too much", "the keyboard is broken"])
    np.testing.assert_allclose(scores, [0.06779, 0.29256], atol=1e-3)


@pytest.mark.parametrize("junk", ["x", -1, [[float("nan")]], {"a": 1}])
def test_a_damaged_part_of_format_3_is_refused(tmp_path, junk):
    issues, shapes, sentences = (json.loads(p.read_text()) for p in (ISSUES, SHAPES, SENTENCES))
    for content, part, keys in [
        (issues, issues, ["tags", "thresholds"]),
        (issues, issues["thresholds"], ["accuracy", "confidence", "checked"]),
        (issues, issues["input"], ["tags", "identifiers"]),
        (shapes, shapes["input"]["columns"][0], ["name", "probe"]),
        (sentences, sentences["input"]["columns"][0], ["library"]),
    ]:
        for key in keys:
            kept, part[key] = part[key], junk
            (tmp_path / "model").write_text(json.dumps(content))
            with pytest.raises(ValueError, match="model is damaged"):
                load_model(tmp_path / "model")
            part[key] = kept


def test_format_1_has_no_probabilities_and_says_so():
    with pytest.raises(ValueError, match=r"no probabilities.*fit it again"):
        load_model(PLANTS).predict_proba(FIXTURES / "plants.csv")


@pytest.mark.parametrize("junk", [None, "x", -1, [], [[float("nan")]], {"a": 1}])
def test_a_damaged_kernel_or_column_is_refused(tmp_path, junk):
    rbf, tickets = (json.loads(path.read_text()) for path in (RBF, TICKETS))
    text, *_, embedding = tickets["input"]["columns"]
    for part in rbf["kernel"], rbf["kernel"]["landmarks"], text, embedding:
        for key, kept in part.items():
            part[key] = junk
            content = tickets if "kind" in part else rbf
            (tmp_path / "model").write_text(json.dumps(content))
            with pytest.raises(ValueError, match="model is damaged"):
                load_model(tmp_path / "model")
            part[key] = kept


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((2, 3)), "has 3 columns, but the model takes 4"),
        (sparse.eye(5), "has 5 columns, but the model takes 4"),
        (np.ones(4), r"shape \(rows, columns\)"),
        ([[1, 1, 1, 1], [1, np.nan, 1, 1]], "row 1: has a missing number"),
        ([[1, np.inf, 1, 1]], "infinite"),
    ],
)
def test_data_that_does_not_fit_the_model_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        load_model(NUMBERED).predict(data)


def test_a_new_category_is_warned_of():
    with pytest.warns(UserWarning, match="'clay'"):
        load_model(PLANTS).predict(pd.DataFrame({"height": [9], "water": "9%", "soil": "clay"}))


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*-format-?.json")), ids=lambda p: p.stem)
def test_saving_in_the_newest_format_loses_nothing(path, tmp_path):
    def holds(new, old):
        if isinstance(old, dict) and "base64" not in old:
            return all(holds(new[key], old[key]) for key in old.keys() - {"version"})
        if isinstance(old, list) and old and isinstance(old[0], dict):
            return all(holds(*pair) for pair in zip(new, old, strict=True))
        return new == old

    load_model(path).save(tmp_path / "copy")
    load_model(tmp_path / "copy").save(tmp_path / "again")
    copy = json.loads((tmp_path / "copy").read_text())
    assert copy["version"] == 4
    assert holds(copy, json.loads(path.read_text()))
    assert (tmp_path / "again").read_bytes() == (tmp_path / "copy").read_bytes()


def test_a_file_cut_anywhere_is_refused(tmp_path):
    whole = NUMBERED.read_bytes().rstrip()
    for size in range(len(whole)):
        (tmp_path / "cut").write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut is cut short" if size else "cut is empty"):
            load_model(tmp_path / "cut")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps({"format": "torch-slide model"}), "not a torch-slide model"),
        (b'{"format": "other"}', "not a torch-slide model"),
        (b"{\\rtf1 \xff", "not a torch-slide model"),
        (b'{"format": "torch-slide model", "version": 5}', "format 5.*upgrade"),
    ],
)
def test_a_foreign_or_newer_file_is_refused(tmp_path, content, message):
    (tmp_path / "model").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        load_model(tmp_path / "model")


@pytest.mark.parametrize("path", [PLANTS, NUMBERED])
@pytest.mark.parametrize("junk", [None, "x", [], [[float("nan")]], {"a": 1}])
def test_a_damaged_part_is_refused(tmp_path, path, junk):
    stored = json.loads(path.read_text())
    damaged = [{**stored, key: junk} for key in stored.keys() - {"format", "parameters"}]
    for key in stored["input"].keys() - {"dense", "has_header", "label"}:
        damaged.append({**stored, "input": {**stored["input"], key: junk}})
    for content in damaged:
        (tmp_path / "model").write_text(json.dumps(content))
        with pytest.raises(ValueError, match="model is damaged"):
            load_model(tmp_path / "model")


def test_a_full_disk_leaves_the_earlier_file_and_no_other(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "model").write_bytes(NUMBERED.read_bytes())
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*model'"):
        load_model(PLANTS).save(tmp_path / "model")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [NUMBERED.read_bytes()]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
def test_saving_keeps_a_link_and_the_permissions(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    load_model(NUMBERED).save(link)
    assert link.is_symlink()
    assert real.stat().st_mode & 0o777 == 0o600
    assert load_model(real).classes.tolist() == [2, 4]
