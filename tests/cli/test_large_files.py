"""Files that are mapped or come in shards."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import save_file

from torch_slide.data.detection import ColumnChoices
from torch_slide.data.training import load_training_data
from torch_slide.io import limits, mapped
from torch_slide.io.mapped import IN_MEMORY, MappedRows
from torch_slide.io.options import ReadOptions
from torch_slide.model_file import load_model

pytest.importorskip("pyarrow", reason="needs the tables extra")


def drawn(rows, width, shift):
    """Features that are exact in bfloat16 too, and their labels."""
    y = np.random.default_rng(0).integers(3, size=rows)
    X = np.random.default_rng(1).integers(-8, 9, (rows, width), "i1") / np.float32(4)
    X[np.arange(rows), y] += shift
    return X, y


X, Y = drawn(120, 40, 4)


@pytest.fixture(scope="module")
def large():
    """More numbers than are loaded into memory, also without a tenth of the rows."""
    return drawn(IN_MEMORY // 400, 448, 7)


@pytest.fixture(autouse=True)
def folder():
    Path("data").mkdir()


def npy(X, y):
    np.save("X.npy", X)
    np.save("y.npy", y)
    return "X.npy --labels y.npy"


def safetensors(X, y, dtype):
    save_file({"X": torch.tensor(X).to(dtype), "y": torch.tensor(y)}, "X.safetensors")
    return "X.safetensors"


def shards(X, y, write):
    parts = zip(np.array_split(X, 11), np.array_split(y, 11), strict=True)  # 10 must follow 9
    for number, part in enumerate(parts):
        write(number, *part)
    return "data"


def pairs(*names, X=X, y=Y):
    def write(number, *arrays):
        for name, array in zip(names, arrays, strict=True):
            Path(name).parent.mkdir(exist_ok=True)
            np.save(name.format(number), array)

    return shards(X, y, write)


def parquet(name, X, y):
    table = pd.DataFrame({"embedding": list(X), "label": y})
    table.to_parquet(f"data/{name}.parquet", use_dictionary=False)


SOURCES = {
    "float16": lambda X, y: npy(X.astype("f2"), y),
    "big-endian columns": lambda X, y: npy(X.astype(">f4", "F"), y),
    "npz": lambda X, y: np.savez("X.npz", y=y, X=X) or "X.npz",
    "safetensors": lambda X, y: safetensors(X, y, torch.float32),
    "bfloat16": lambda X, y: safetensors(X, y, torch.bfloat16),
    "npy shards": lambda X, y: pairs("data/X_{}.npy", "data/y_{}.npy", X=X, y=y),
    "subfolders": lambda X, y: pairs("data/X/part-{}.npy", "data/labels/part-{}.npy", X=X, y=y),
    "labels apart": lambda X, y: pairs("data/{}.npy", "y/{}.npy", X=X, y=y) + " --labels y",
    "npz shards": lambda X, y: shards(X, y, lambda k, X, y: np.savez(f"data/{k}", X=X, y=y)),
    "Parquet shards": lambda X, y: shards(X, y, parquet),
}


def load(line):
    source, *labels = line.split(" --labels ")
    return load_training_data(source, ReadOptions(labels=(*labels, None)[0]), ColumnChoices())


@pytest.mark.parametrize("kind", SOURCES)
def test_each_source_stays_on_the_disk_and_gives_the_same_model(run, monkeypatch, kind):
    monkeypatch.setattr(mapped, "IN_MEMORY", 1000)
    data = load(line := SOURCES[kind](X, Y))
    assert isinstance(data.train.X, MappedRows)
    np.testing.assert_array_equal(data.train.X, X)
    np.testing.assert_array_equal(data.train.y, Y)
    np.savez_compressed("loaded.npz", X=X, y=Y)
    run("fit loaded.npz -C 0.1 -v 2 -o expected")
    run(f"fit {line} -C 0.1 -v 2 -o model")
    table = run(f"predict --details model {line.split()[0]}").table()
    assert table.line.tolist() == list(range(1, 121))
    expected = load_model("expected").decision_function(X)
    np.testing.assert_allclose(table.filter(like="score"), expected, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bfloat16", "npz shards"])
def test_a_large_source_stays_on_the_disk(large, kind):
    train = load(SOURCES[kind](*large)).train
    assert isinstance(train.X, MappedRows)
    assert np.array_equal(train.X, large[0])
    assert np.array_equal(train.y, large[1])


@pytest.mark.slow
def test_unlabelled_rows_and_missing_numbers_of_a_mapped_file(large):
    X, y = large[0].copy(), large[1]
    kept = np.arange(len(y)) % 20 > 0
    data = load(npy(X, np.where(kept, y, np.nan))).labelled()
    assert isinstance(data.train.X, MappedRows)
    assert np.array_equal(data.train.X, X[kept])
    X[9999, 0] = np.nan
    assert "filled 1 missing cell" in load(npy(X, y)).train.rows.notes[-1]
    X[9999, 0] = np.inf
    with pytest.raises(ValueError, match=r"row 10000: .* infinit"):
        load(npy(X, y))


@pytest.mark.parametrize("kind", ["npz", "parquet"])
def test_the_test_shards_of_a_folder_are_not_trained_on(kind):
    for name, rows in (
        ("train-0", range(50)),
        ("train-1", range(50, 90)),
        ("test-0", range(90, 120)),
    ):
        if kind == "npz":
            np.savez(f"data/{name}", X=X[rows], y=Y[rows])
        else:
            parquet(name, X[rows], Y[rows])
    data = load("data")
    np.testing.assert_array_equal(data.train.X, X[:90])
    np.testing.assert_array_equal(data.test.X, X[90:])


def test_labels_in_the_paths_of_parquet_shards():
    pd.DataFrame({"embedding": list(X), "label": Y}).to_parquet("data", partition_cols=["label"])
    data = load("data")
    np.testing.assert_array_equal(data.train.X, X[Y.argsort(kind="stable")])
    np.testing.assert_array_equal(data.train.y, np.sort(Y))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda: Path("data/y_4.npy").unlink(), "not one for each row"),
        (lambda: Path("data/y_4.npy").rename("data/y_11.npy"), "number the shards of each array"),
        (lambda: np.save("data/X_4.npy", X[:11, 1:]), r"'X_4.npy' holds float32 \(11, 39\)"),
        (lambda: Path("data/X_4.npy").write_text("gone"), "X_4.npy: is no file of arrays"),
    ],
)
def test_shards_that_do_not_go_together_are_named(damage, message):
    pairs("data/X_{}.npy", "data/y_{}.npy")
    damage()
    with pytest.raises(ValueError, match=message):
        load("data")


def test_python_objects_beside_the_features_of_shards_are_passed_over():
    for k, rows in enumerate(np.arange(120).reshape(2, 60)):
        np.savez(f"data/{k}", X=X[rows], y=Y[rows], ids=rows.astype(object))
    np.testing.assert_array_equal(load("data").train.X, X)


def test_lists_of_0_and_1_in_a_table_of_labels_are_tags():
    np.save("X.npy", X)
    flags = (X[:, :3] > np.median(X)).astype(int)
    pd.DataFrame({"labels": list(flags)}).to_parquet("y.parquet")
    np.testing.assert_array_equal(load("X.npy --labels y.parquet").train.y, flags)


def test_a_number_in_the_name_of_an_array_is_no_shards_number():
    pairs("data/dinov2_{}.npy", "data/labels_{}.npy")
    data = load("data")
    np.testing.assert_array_equal(data.train.X, X)
    np.testing.assert_array_equal(data.train.y, Y)


def test_a_table_of_labels_is_matched_by_the_identifiers_beside_an_array():
    ids = [f"k{k}" for k in range(120)]
    np.savez("rows.npz", X=X, ids=ids)
    pd.DataFrame({"id": ids, "label": Y}).sample(frac=1, random_state=0).to_csv("labels.csv")
    np.testing.assert_array_equal(load("rows.npz --labels labels.csv").train.y, Y)


def test_a_bare_label_among_lists_is_one_tag():
    labels = [["bug", "ui"], "bug", []] * 40
    rows = pd.DataFrame({"x": X[:, 0], "labels": labels})
    rows.to_json("rows.jsonl", orient="records", lines=True)
    assert load("rows.jsonl").train.y[:3].tolist() == [[1, 1], [1, 0], [0, 0]]


def test_a_tag_that_no_row_has_is_named():
    rows = pd.DataFrame({"x": X[:, 0], "tag_a": Y > 0, "tag_b": Y < 2, "tag_c": 0})
    rows.to_csv("rows.csv", index=False)
    assert "no row has the tag 'tag_c'; it is left out" in load("rows.csv").train.rows.warnings


def test_parquet_shards_need_the_same_columns():
    parquet(0, X, Y)
    pd.DataFrame({"vector": list(X), "label": Y}).to_parquet("data/1.parquet")
    with pytest.raises(ValueError, match=r"1.parquet: differs from .* 'embedding', 'vector'"):
        load("data")


@pytest.mark.parametrize("write", [SOURCES["npz"], SOURCES["safetensors"], SOURCES["float16"]])
def test_a_mapped_file_that_is_cut_short_is_refused(write):
    path = Path((line := write(X, Y)).split()[0])
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(ValueError, match="cut short"):
        load(line)


def test_a_changed_byte_in_a_mapped_npz_is_noticed():
    content = bytearray(Path(SOURCES["npz"](X, Y)).read_bytes())
    content[len(content) // 2] ^= 1
    Path("X.npz").write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        load("X.npz")


@pytest.mark.parametrize("dtype", [np.int8, bool, np.float16])
@pytest.mark.parametrize("kind", ["npz", "gzip", "pt"])
def test_small_numbers_count_in_full_against_the_limit_on_size(monkeypatch, kind, dtype):
    monkeypatch.setattr(limits, "FREE_BYTES", 2**18)
    monkeypatch.setattr(limits, "MAX_EXPANSION", 5)
    zeros = np.zeros((2000, 50), dtype)  # under the limit as it is, and over it in float64
    with open("file", "wb") as file:
        if kind == "npz":
            np.savez_compressed(file, X=zeros)
        elif kind == "pt":
            torch.save(torch.tensor(zeros[:1]).expand(2000, 50), file)
        else:
            with gzip.open(file, "wb") as packed:
                np.save(packed, zeros)
    with pytest.raises(ValueError, match="expands past the limit"):
        load("file")


@pytest.mark.slow
def test_thirty_thousand_classes_are_read_and_raise_no_false_alarm():
    y = np.arange(90_000) % 30_000
    np.savez_compressed("many.npz", X=np.random.default_rng(0).normal(size=(90_000, 2)), y=y)
    data = load("many.npz")
    assert (len(data.classes), data.train.rows.warnings) == (30_000, [])


@pytest.mark.slow
def test_over_a_thousand_classes_are_learned(run):
    random, y = np.random.default_rng(0), np.arange(3300) % 1100
    centres = random.normal(size=(1100, 32))
    np.savez("many.npz", X=(centres[y] + random.normal(0, 0.3, (3300, 32))).astype("f4"), y=y)
    run("fit many.npz -o model")
    assert (load_model("model").predict(centres) == np.arange(1100)).mean() > 0.99


@pytest.mark.slow
def test_mapped_files_are_audited_fitted_and_drawn(run, large):
    X, y = large
    safetensors(X, np.r_[(y[0] + 1) % 3, y[1:]], torch.bfloat16)
    assert run("audit X.safetensors").table().line[0] == 1
    np.savez("X.npz", X=(4 * X).astype(np.int8), y=y > 0)
    run("fit X.npz -o model --plot fit.svg")
    assert (load_model("model").predict(4 * X[:999]) == (y[:999] > 0).astype(str)).mean() > 0.95
