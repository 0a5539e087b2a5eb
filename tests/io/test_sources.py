"""One entry point: data in memory, several files, and the splits of a set."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

from torch_slide._core.messages import DataError
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.sources import read_blocks, read_rows, read_splits

pytestmark = pytest.mark.usefixtures("here")
FRAME = pd.DataFrame({"size": [1.5, 2.25, 3.5, 4.5], "town": [*"ab", "c, d", "a"]})
FRAME["label"] = ["no", "yes", "yes", "no"]
AS_TEXT = FRAME.astype(str).to_dict("list")


def png(shade):
    image = pytest.importorskip("PIL.Image", reason="needs the images extra")
    image.new("L", (2, 2), shade).save(stream := io.BytesIO(), "PNG")
    return stream.getvalue()


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame.set_axis([9, 9, 3, 1]),
        lambda frame: frame.convert_dtypes().astype({"town": "category"}),
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.to_dict("records"),
        lambda frame: frame.to_records(index=False),
        lambda frame: pytest.importorskip("pyarrow").Table.from_pandas(frame),
    ],
)
def test_each_kind_of_table_in_memory_gives_the_same_cells(form):
    (table,) = read_splits(form(FRAME))
    assert (table.header, table.lines.tolist()) == (list(FRAME), [0, 1, 2, 3])
    assert [list(map(str, cells.tolist())) for cells in table.columns] == list(AS_TEXT.values())


def test_a_frames_missing_values_are_empty_and_its_coded_categories_stay_categories(columns):
    frame = pd.DataFrame({"a": ["x", None, pd.NA], "b": pd.Categorical([3, 1, 3])})
    (table,) = read_splits(frame)
    assert (columns(table), table.categorical) == ({"a": ["x", "", ""], "b": [3, 1, 3]}, {1})


@pytest.mark.parametrize("form", [np.array, torch.tensor, list, lambda X: list(torch.tensor(X))])
def test_rows_of_numbers_are_one_block_of_columns(form):
    (cells,) = read_rows(form([[1.0, 2.0], [3.0, 4.0]])).columns
    assert cells.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("labels", "texts"),
    [
        (["a", None, "b"], ["a", "", "b"]),
        (pd.Series(["a", np.nan, "b"], index=[2, 1, 0]), ["a", "", "b"]),
        (torch.tensor([2, 0, 1]), ["2", "0", "1"]),
        (np.eye(3)[[2, 0, 1]], ["2", "0", "1"]),
        (sparse.csr_array([[1, 1], [0, 0], [0, 1]]), ["[0, 1]", "[]", "[1]"]),
        ([["a", "b"], (), {"a"}], ['["a", "b"]', "[]", '["a"]']),
        (pd.DataFrame({"a": [1, 0, 1], "b": [1, 0, 0]}), ['["a", "b"]', "[]", '["a"]']),
    ],
)
def test_labels_may_be_given_in_memory(labels, texts):
    for data in np.ones((3, 2)), sparse.eye(3), ["one", "two", "three"]:
        assert read_splits(data, ReadOptions(labels=labels))[0].labels.tolist() == texts
    with pytest.raises(DataError, match="has 3 labels, but data has 2 rows"):
        read_splits(np.ones((2, 2)), ReadOptions(labels=labels))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (3, "cannot read"),
        (np.ones(3), r"shape \(rows, columns\)"),
        ([[1, 2], [3]], "rows differ in length"),
        ({"a": [1, 2], "b": [3]}, "columns differ in length"),
        (FRAME[:0], "no rows"),
    ],
)
def test_what_is_no_table_says_so(data, message):
    with pytest.raises(DataError, match=message):
        read_splits(data)


def test_a_text_that_names_a_file_is_still_a_text():
    FRAME.to_csv("rows", index=False)
    texts, model = ["rows", "rows"], Hints({"town"}, only_text=True)
    assert read_rows(texts, hints=model).columns[0].tolist() == texts
    assert read_splits(texts, ReadOptions(labels=[0, 1]))[0].columns[0].tolist() == texts
    assert len(read_rows(list(map(Path, texts)), hints=model).lines) == 8
    assert [len(rows.lines) for rows in read_blocks([], hints=model)] == [0]


def test_images_stay_objects_and_their_paths_text():
    pictures = [png(0), None, pytest.importorskip("PIL.Image").new("L", (2, 2))]
    assert read_rows(pictures).columns[0].tolist() == pictures
    assert read_rows([Path("a.png"), "b.png"]).columns[0].tolist() == ["a.png", "b.png"]


def test_images_in_parquet_are_one_column_and_other_bytes_are_skipped(columns):
    pytest.importorskip("pyarrow", reason="needs the tables extra")
    cells = [{"bytes": png(k), "path": f"{k}.png"} for k in range(2)]
    pd.DataFrame({"image": cells, "sound": [b"RIFF\0"] * 2}).to_parquet("rows.parquet")
    (table,) = read_splits("rows.parquet")
    assert columns(table) == {"image": [png(0), png(1)], "image.path": ["0.png", "1.png"]}
    assert list(table.unused) == [1]
    assert "skipped 'sound'" in table.notes[1]


@pytest.mark.slow
def test_a_hugging_face_set_has_its_order_class_names_images_and_splits(columns):
    datasets = pytest.importorskip("datasets")
    kinds = {"photo": datasets.Image(), "kind": datasets.ClassLabel(names=["cat", "dog"])}
    photos = [{"bytes": png(k), "path": None} for k in range(3)]

    def split(labels):
        rows = {"photo": photos, "kind": labels}
        return datasets.Dataset.from_dict(rows, datasets.Features(kinds))

    train = split([0, 1, -1]).select([2, 0, 1])
    splits = {"train": train, "test": split([-1] * 3), "dev": split([1, 1, 0])}
    table, test = read_splits(datasets.DatasetDict(splits))
    assert columns(table)["photo"] == [png(2), png(0), png(1)]
    assert table.columns[table.label_column].tolist() == ["", "cat", "dog"]
    assert columns(test)["kind"] == ["dog", "dog", "cat"]
    with pytest.raises(DataError, match="pass one of them"):
        read_rows(datasets.DatasetDict(splits))


@pytest.mark.parametrize(
    "write",
    [
        lambda frame: frame.to_csv("june", index=False),
        lambda frame: frame.iloc[:, ::-1].rename(columns=str.upper).to_csv("june", index=False),
        lambda frame: frame.to_csv("june", index=False, header=False),
        lambda frame: frame.to_csv("june", index=False, sep=";", decimal=","),
        lambda frame: frame.to_json("june", orient="records"),
    ],
)
def test_several_files_are_one_table_however_each_was_saved(write, columns):
    FRAME[:2].to_csv("may", index=False)
    write(FRAME[2:])
    (table,) = read_splits(["may", "june"])
    assert (columns(table), table.lines.tolist()) == (AS_TEXT, [1, 2, 3, 4])
    blocks = list(read_blocks(["may", "june"]))
    assert [(rows.header, rows.lines[0]) for rows in blocks] == [(list(FRAME), k) for k in (1, 3)]


def test_a_fault_in_one_of_several_files_is_named_by_its_own_line():
    FRAME.to_csv("may", index=False)
    FRAME.to_csv("june", index=False)
    (table,) = read_splits(["may", "june"])
    assert str(table.take(slice(3, None)).error(2, "is odd")) == "june, line 3: is odd"
    FRAME.drop(columns="label").to_csv("july", index=False)
    with pytest.raises(DataError, match="july: differs from may in the column 'label'"):
        read_splits(["may", "july"])
    with pytest.raises(FileNotFoundError, match="jume"):
        read_splits(["may", "jume"])


def test_several_sparse_files_or_arrays_are_stacked():
    Path("a").write_text("1 1:2\n")
    Path("b").write_text("2 3:4\n")
    (rows,) = read_splits(["a", "b"])
    assert rows.X.toarray().tolist() == [[0, 2, 0, 0], [0, 0, 0, 4]]
    assert rows.labels.tolist() == ["1", "2"]
    for k in range(2):
        np.savez(f"{k}.npz", X=np.full((1, 2), k), y=[k], ids=[f"row {k}"])
    (rows,) = read_splits(["0.npz", "1.npz"])
    assert (rows.columns[0].tolist(), rows.labels.tolist()) == ([[0, 0], [1, 1]], ["0", "1"])
    assert rows.identifiers["ids"].tolist() == ["row 0", "row 1"]
    with pytest.raises(DataError, match="not in the format of a"):
        read_splits(["a", "0.npz"])


def test_each_files_paths_of_images_start_from_its_own_folder():
    for month in "may", "june":
        Path(month).mkdir()
        Path(month, "0.png").write_bytes(png(len(month)))
        Path(month, "rows.csv").write_text("photo,label\n0.png,cat\n,dog\n")
    (table,) = read_splits(["may/rows.csv", "june/rows.csv"])
    paths = table.columns[0].tolist()
    assert [path and Path(path).read_bytes() for path in paths] == [png(3), "", png(4), ""]


@pytest.mark.parametrize("bases", [(0, 1), (1, 0), (0, 0), (1, 1)])
def test_sparse_files_that_count_from_0_and_from_1_are_matched(bases):
    for name, base in zip("ab", bases, strict=True):
        Path(name).write_text(f"1 {base}:2 {base + 1}:3\n" * 20)
    for X in read_splits(["a", "b"])[0].X, sparse.vstack([r.X for r in read_blocks(["a", "b"])]):
        assert X.toarray().tolist() == [[0] * bases[0] + [2, 3]] * 40


@pytest.mark.parametrize(
    "written",
    [
        lambda days: (days - pd.Timestamp("1899-12-30")).days,
        lambda days: (days - pd.Timestamp("1970-01-01")).total_seconds(),
        lambda days: (days - pd.Timestamp("1970-01-01")).days * 86_400_000,
    ],
)
def test_dates_saved_as_numbers_are_no_features_unless_asked_for(load, written):
    days = written(pd.date_range("2024-01-01", periods=9)[np.arange(40) % 9])
    frame = pd.DataFrame(
        {"orderDate": days, "salary": days + 1, "time": np.arange(40) % 7 + 45_000}
    )
    frame["label"] = np.arange(40) % 2
    assert load(frame).featurizer.feature_names == ["salary", "time"]
    assert "--numeric" in " ".join(load(frame).train.rows.notes)
    assert load(frame, numeric=["orderDate"]).featurizer.feature_names == list(frame)[:3]


def test_midnights_are_dates_under_any_name(load):
    frame = FRAME.assign(when=np.array([19_000, 19_900] * 2) * 86_400_000, sales=[2e8, 3e8] * 2)
    assert [each.name for each in load(frame).featurizer.columns] == ["size", "town", "sales"]


def test_labels_that_cannot_be_one_a_row_are_refused():
    with pytest.raises(DataError, match="dictionary"):
        read_splits(FRAME, ReadOptions(labels=dict(enumerate("abab"))))
    with pytest.raises(DataError, match='is a column, not a file; pass label="town"'):
        read_splits(FRAME, ReadOptions(labels="town"))
