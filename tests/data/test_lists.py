"""Lists in one cell: embeddings and tags, as libraries print them."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

from torch_slide.data.columns import EmbeddingColumn
from torch_slide.data.tags import are_tags, tag_lists
from torch_slide.io.cells import TEXT
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.sources import read_splits

X = np.random.default_rng(0).integers(-40, 40, (12, 30)) / 4  # wide enough that NumPy wraps lines
PRINTS = {
    "list": lambda row: str(row.tolist()),
    "tuple": lambda row: str(tuple(row.tolist())),
    "NumPy str": str,
    "NumPy repr": lambda row: repr(row.astype(np.float32)),
    "NumPy scalars": lambda row: str(list(row.astype(np.float32))),
    "batch of one": lambda row: str(row[None]),
    "tensor": lambda row: str(torch.tensor(row)),
    "tensor with a gradient": lambda row: str(torch.tensor(row, requires_grad=True) * 1),
    "tensor on a GPU": lambda row: f"tensor({row.tolist()}, device='cuda:0')",
    "tensor scalars": lambda row: str(list(torch.tensor(row).float())),
    "TensorFlow": lambda row: f"tf.Tensor({row}, shape=(30,), dtype=float32)",
    "Postgres": lambda row: "{" + ",".join(map(str, row)) + "}",
    "R": lambda row: f"c{tuple(row.tolist())}",
    "commas": lambda row: ",".join(map(str, row)),
    "semicolons": lambda row: ";".join(map(str, row)),
    "spaces": lambda row: " ".join(f"{value:e}" for value in row),
}
TAGS = [["bug", "it's, é"], [], ["bug"], ["good 👍", "bug", "a/b"]]


def cells(*texts):
    return np.array(texts, dtype=TEXT)


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize("form", PRINTS)
def test_an_embedding_is_read_however_it_was_printed(load, form, separator):
    frame = pd.DataFrame({"vector": list(map(PRINTS[form], X)), "label": np.arange(12) % 2})
    data = load(frame.to_csv(index=False, sep=separator))
    np.testing.assert_array_equal(data.train.X, X)


@pytest.mark.parametrize("write", [repr, lambda row: str(torch.tensor(row))])
def test_an_embedding_that_printing_cut_short_is_refused(load, write):
    vectors = [write(row) for row in np.tile(X, 40)]
    with pytest.raises(ValueError, match="line 2: column 'vector' was cut short"):
        load(pd.DataFrame({"vector": vectors, "label": np.arange(12) % 2}).to_csv(index=False))


@pytest.mark.parametrize(
    "cell",
    [
        *["1,234.5", "1.234,5", "1 234.5", "(12.5)", "1,2,3", "{1,2}", "(555) 123 4567"],
        *["10.0.0.1", "1.2.2024 10.30", "0,1;0,2;0,3;0,4", "1,5 2,5 3,5 4,5", "Aisle(1.5)"],
    ],
)
def test_other_cells_of_several_numbers_are_no_embedding(cell):
    assert EmbeddingColumn.find("x", cells(cell, cell)) is None


def test_many_whole_numbers_between_spaces_are_pixels():
    assert EmbeddingColumn.find("x", cells("0 12 255 3 4 5 6 7 80")).width == 9


@pytest.mark.parametrize(
    "write",
    [
        lambda frame: frame.to_csv(index=False),
        lambda frame: frame.assign(tags=list(map(json.dumps, TAGS))).to_csv(index=False),
        lambda frame: frame.assign(tags=list(map(tuple, TAGS))).to_csv(index=False),
        lambda frame: frame.assign(tags=list(map(np.array, TAGS))).to_csv(index=False),
        lambda frame: frame.assign(tags=[list(np.array(t)) for t in TAGS]).to_csv(index=False),
        lambda frame: frame.to_json(orient="records", lines=True),
        lambda frame: pytest.importorskip("pyarrow") and frame.to_parquet(row_group_size=3),
    ],
    ids=["Python", "JSON", "tuples", "NumPy", "NumPy scalars", "JSON Lines", "Parquet"],
)
def test_lists_of_tags_arrive_whole(save, write):
    path = save(write(pd.DataFrame({"x": [0.5, 1, 2, 3], "tags": TAGS})))
    column = read_splits(path, ReadOptions(), Hints())[0].columns[1]
    assert are_tags(column)
    assert tag_lists(column) == TAGS


@pytest.mark.parametrize(
    ("column", "tags"),
    [
        (cells('{bug,"new york"}', "{}", ""), [["bug", "new york"], [], None]),
        (cells("[3 17]", "[2.0]", "[3, 3]"), [["3", "17"], ["2"], ["3"]]),
        (cells("[0, 1, 1]", "[0, 0, 0]"), [["1", "2"], []]),
        (np.array([[0.0, 1.0], [1.0, 1.0]]), [["1"], ["0", "1"]]),
        (np.array([[4, 7], [1, 4]]), [["4", "7"], ["1", "4"]]),
    ],
)
def test_tags_may_be_bare_numbers_or_marks_by_place(column, tags):
    assert are_tags(column)
    assert tag_lists(column) == tags


@pytest.mark.parametrize("names", [["[spam]", "[ham]"], ["(0, 10]", "(10, 20]"], ["a,b", "[a, b]"]])
def test_brackets_in_a_class_name_make_no_tags(names):
    assert not are_tags(cells(*names))


@pytest.mark.parametrize("form", ["{} {}", "{}\t{}", "{1} {0}"])
def test_fasttext_lines_of_several_labels_are_tags(save, form):
    tags = [["late"], ["late", "urgent"], [], ["refund"]]
    marks = [" ".join(f"__label__{tag}" for tag in row) for row in tags]
    path = save("\n".join(form.format(mark, "where is it, please") for mark in marks))
    labels, texts = read_splits(path, ReadOptions(), Hints())[0].columns
    assert tag_lists(labels) == tags
    assert texts.tolist() == ["where is it, please"] * 4


def test_fasttext_labels_may_stand_between_tabs(load):
    lines = ["__label__a\twhere is it", "__label__a\t__label__b\tit is late"]
    assert load("\n".join(lines * 2)).train.y.tolist() == [[1, 0], [1, 1]] * 2


@pytest.mark.parametrize("form", ["[{}, null]", "[{}, None]", "{{{},NULL}}", "c({}, NA)"])
def test_a_null_in_an_embedding_is_one_missing_number(load, form):
    vectors = [form.format(f"{a}, {b}") for a, b in X[:, :2]]
    train = load(pd.DataFrame({"v": vectors, "label": np.arange(12) % 2}).to_csv(index=False)).train
    np.testing.assert_array_equal(train.X, np.column_stack([X[:, :2], np.full(12, np.nan)]))
    assert not train.rows.warnings


CONTAINERS = {
    "CSV": lambda frame: frame.to_csv(index=False),
    "JSON Lines": lambda frame: frame.to_json(orient="records", lines=True),
    "Parquet": lambda frame: pytest.importorskip("pyarrow") and frame.to_parquet(),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    ("labels", "classes", "y"),
    [
        (
            [["007", "1.10"], ["1.1", "7"]],
            ["007", "1.1", "1.10", "7"],
            [[1, 0, 1, 0], [0, 1, 0, 1]],
        ),
        ([["007"], ["012"]], ["007", "012"], [0, 1]),
        ([[True, False, True], [False, True, True]], [0, 1, 2], [[1, 0, 1], [0, 1, 1]]),
    ],
)
def test_tags_are_the_same_in_every_container(load, container, labels, classes, y):
    data = load(CONTAINERS[container](pd.DataFrame({"x": X[:4, 0], "labels": labels * 2})))
    assert (data.classes.tolist(), data.train.y.tolist()) == (classes, y * 2)


@pytest.mark.parametrize("container", CONTAINERS)
def test_an_embedding_of_numbers_in_quotes_is_read(load, container):
    frame = pd.DataFrame({"vector": X.astype(str).tolist(), "label": np.arange(12) % 2})
    np.testing.assert_array_equal(load(CONTAINERS[container](frame)).train.X, X)
