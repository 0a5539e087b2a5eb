"""Which files of a folder are rows, which split each is in, and where its label comes from."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torch_slide._core.messages import DataError
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.sources import read_blocks, read_splits

pytestmark = pytest.mark.usefixtures("here")
FRAME = pd.DataFrame({"x": [1.5, 2.5, 3.5, 4.5], "label": [0, 1, 0, 1]})


def make(*files):
    """Files under set/, each of which holds its own name. Reading a folder opens no image."""
    for file in files:
        Path("set", file).parent.mkdir(parents=True, exist_ok=True)
        Path("set", file).write_text(file)


def classes(*folders):
    return [f"{folder}/{name}/0.png" for folder in folders for name in ("cat", "dog")]


@pytest.mark.parametrize(
    ("files", "train", "test"),
    [
        (classes("seg_train", "seg_test"), "seg_train", "seg_test"),
        ([*classes("a_train/a_train", "a_test/a_test"), "a_pred/a_pred/0.png"], "a_tr", "a_te"),
        (classes("data/Training Set", "data/evaluation"), "data/Training", "data/eval"),
        ([*classes("train", "dev"), "test/0.png", "test/1.png"], "train", "dev"),
        ([*classes("train", "val"), "test/unlabeled/0.png"], "train", "val"),
        ([*classes("train"), "test/0.png", "train/unsup/0.png"], "train", None),
        (classes("photos/all"), "photos", None),
    ],
)
def test_splits_stand_above_the_classes(columns, files, train, test):
    make(*files)
    splits = list(map(columns, read_splits("set")))
    for split, start in zip(splits, filter(None, (train, test)), strict=True):
        assert [label for label in split["label"] if label] == ["cat", "dog"]
        assert all(file.startswith(start) for file in split["file"])


@pytest.mark.parametrize("inner", ["", "old/"])
def test_a_class_may_have_the_word_train_in_its_name(columns, inner):
    names = ["bullet_train", "bus", "car"]
    make(*(f"{name}/{inner}_0.png" for name in names))
    assert [columns(rows)["label"] for rows in read_splits("set")] == [names]


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_metadata_gives_the_labels_by_paths_from_its_own_folder(columns, suffix):
    make("train/a/0.png", "train/b/0.png", "train/b/1.png", "test/0.png", "val/0.png")
    for split, names in ("train", ["b/0.png", "a/0.png"]), ("val", ["0.png"]):
        frame = pd.DataFrame({"file_name": names, "caption": "a pet"})
        frame["label"] = ["dog", "cat"][: len(names)]
        content = frame.to_csv() if suffix == "csv" else frame.to_json(orient="records", lines=True)
        Path(f"set/{split}/metadata.{suffix}").write_text(content)
    train, test = read_splits("set")
    assert columns(train)["label"] == ["cat", "dog", ""]
    assert train.label_column == 1
    assert train.header.index("caption") in train.unused
    assert (columns(test)["file"], columns(test)["label"]) == (["val/0.png"], ["dog"])


def test_metadata_of_captions_leaves_the_labels_to_the_subfolders(columns):
    make(*(files := ["cat/0.png", "dog/0.png"]))
    pd.DataFrame({"file_name": files, "text": ["a cat", "a dog"]}).to_csv(
        "set/metadata.csv", index=False
    )
    assert columns(read_splits("set")[0]) == {"file": files, "label": ["cat", "dog"]}


def test_a_folder_of_texts_has_a_row_for_each_file(columns):
    files = ["neg/2.txt", "neg/10.txt", "pos/1", "pos/a.md"]
    make(*files, "README.txt", "pos/.hidden.txt", "model.json")
    (table,) = read_splits("set")
    assert columns(table) == {"file": files, "text": files, "label": [f[:3] for f in files]}
    assert list(table.unused) == [0]
    (block,) = read_blocks("set", hints=Hints({"body"}, only_text=True))
    assert (block.header, block.columns[0].tolist()) == (None, files)

    pd.DataFrame({"name": files[::-1], "label": [*"abcd"]}).to_csv("labels.csv")
    assert read_splits("set", ReadOptions(labels="labels.csv"))[0].labels.tolist() == [*"dcba"]
    with pytest.raises(DataError, match="does not say which file has which label"):
        read_splits("set", ReadOptions(labels=[*"abcd"]))
    Path("set/pos/1").write_bytes(b"fine\ncaf\xe9")
    with pytest.raises(DataError, match=r"pos.1, line 2: byte 0xe9"):
        read_splits("set")
    assert read_splits("set", ReadOptions(encoding="cp1252"))[0].columns[1][2] == "fine\ncafé"


def write(name, frame):
    pytest.importorskip("pyarrow", reason="needs the tables extra")
    make(name)
    (frame.to_csv if name.endswith("csv") else frame.to_parquet)(f"set/{name}", index=False)


@pytest.mark.parametrize("form", ["{}.csv", "data/{}-00000-of-00001.parquet", "{}/0.parquet"])
@pytest.mark.parametrize(
    "hidden", [FRAME.assign(label=-1), FRAME.assign(label=None), FRAME.drop(columns="label")]
)
def test_a_test_split_without_labels_gives_way_to_validation(form, hidden):
    write(form.format("train"), FRAME)
    write(form.format("test"), hidden)
    assert len(read_splits("set")) == 1
    write(form.format("validation"), FRAME[:3])
    train, test = read_splits("set")
    assert (len(train.lines), len(test.lines)) == (4, 3)
    assert "left the test split, which has no labels" in train.notes
    write(form.format("test"), FRAME[:2])
    assert len(read_splits("set")[1].lines) == 2


def test_sparks_own_files_and_empty_partitions_are_no_rows(columns):
    write("label=train/part-0.parquet", FRAME[["x"]][:1])
    write("label=bus/part-0.parquet", FRAME[["x"]][1:2])
    write("label=bus/part-1.parquet", FRAME[["x"]][:0])
    write("_temporary/0/label=bus/part-0.parquet", FRAME[["x"]])
    make("_SUCCESS")
    assert list(map(columns, read_splits("set"))) == [{"x": [2.5, 1.5], "label": ["bus", "train"]}]


def test_several_folders_of_images_are_one_set(columns):
    make(*classes("may", "june"))
    (table,) = read_splits(["set/may", "set/june"])
    assert columns(table)["label"] == ["cat", "dog"] * 2
    assert [Path(table.folder, file).read_text() for file in table.columns[0]] == classes(
        "may", "june"
    )


def test_shards_of_arrays_have_the_same_splits():
    Path("set").mkdir()
    for name, y in ("training", [0, 1, 0]), ("test", [-1, -1]), ("evaluation", [1]):
        np.savez(f"set/{name}-0.npz", X=np.ones((len(y), 2)), y=y)
    assert [rows.labels.tolist() for rows in read_splits("set")] == [["0", "1", "0"], ["1"]]
