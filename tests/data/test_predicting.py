"""Rows to predict: none is lost, and they read alike whole and in blocks."""

import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from torch_slide.io import sources
from torch_slide.io.options import ReadOptions

RNG = np.random.default_rng(0)
X = RNG.integers(-400, 400, (40, 3)) / 8
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(label=np.arange(40) % 3)
NAMED = FRAME.assign(id=[f"T-{k}" for k in range(40)])[["id", *FRAME]]
WORDS = ["the", "invoice", "is", "wrong", "my", "screen", "broke", "again"]
TEXTS = pd.DataFrame({"text": [" ".join(RNG.choice(WORDS, 6)) for _ in X], "label": FRAME.label})
NAN = [np.nan] * 3


@pytest.fixture(scope="module")
def predict(load, save):
    """The blocks of a file to predict, and their features, after training on `train`."""

    def predict(train, content, block_cells=2**17, **options):
        data = load(train.to_csv(index=False) if isinstance(train, pd.DataFrame) else train)
        hints = replace(data.featurizer.hints, labels=set(map(str, data.classes)))
        hints = replace(hints, block_cells=block_cells)
        blocks = list(sources.read_blocks(save(content, "new"), ReadOptions(**options), hints))
        parts = [data.featurizer.encode(rows) for rows in blocks]
        return blocks, np.vstack([X.toarray() if sparse.issparse(X) else X for X in parts])

    return predict


def xlsx(frame):
    pytest.importorskip("openpyxl", reason="needs the tables extra")
    frame.to_excel(stream := io.BytesIO(), index=False)
    return stream.getvalue()


WRITERS = {
    "csv": lambda frame: frame.to_csv(index=False),
    "no header": lambda frame: frame.to_csv(index=False, header=False),
    "jsonl": lambda frame: frame.to_json(orient="records", lines=True),
    "parquet": lambda frame: pytest.importorskip("pyarrow") and frame.to_parquet(row_group_size=17),
    "xlsx": xlsx,
}


@pytest.mark.parametrize("cells", [2**18, 30])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_row_that_is_all_missing_keeps_its_place(predict, kind, cells):
    frame = FRAME.drop(columns="label")
    frame.iloc[[0, 7, 8, 38 if kind == "xlsx" else 39]] = np.nan  # a sheet ends at its last value
    blocks, found = predict(FRAME, WRITERS[kind](frame), cells)
    np.testing.assert_array_equal(found, frame)
    assert (len(blocks) > 3) == (cells == 30)
    assert (np.diff(np.concatenate([rows.lines for rows in blocks])) == 1).all()


@pytest.mark.parametrize(
    ("content", "rows", "warning"),
    [
        (
            "a,b,c\n-,-,-\n1,2,3\n4,5,6\n",
            [NAN, [1, 2, 3], [4, 5, 6]],
            "line 2 looks like the units",
        ),
        ("a,b,c\nkg,cm,s\n1,2,3\n", [NAN, [1, 2, 3]], "line 2 looks like the units"),
        ("a,b,c\n1,2,3\n4,5,6\nTotal,7,9\n", [[1, 2, 3], [4, 5, 6], [np.nan, 7, 9]], "the totals"),
        ("a,b,c\n1,2,3\n\n4,5,6\n\n", [[1, 2, 3], [4, 5, 6]], ""),
    ],
)
def test_units_and_totals_are_predicted_and_blank_lines_are_not(predict, content, rows, warning):
    (block,), found = predict(FRAME, content)
    np.testing.assert_array_equal(found, rows)
    assert [warning in each for each in block.warnings[:1]] == [True] * bool(warning)


def test_a_first_row_with_only_its_identifier_is_no_title(predict):
    _, found = predict(NAMED, "T-1,,,\nT-2,1,2,3\nT-3,4,5,6\n")
    np.testing.assert_array_equal(found, [NAN, [1, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize("kind", [*WRITERS, "lines"])
def test_every_text_is_a_row(predict, kind):
    texts = ["my screen broke", "", "text", "", "the invoice, again", "Total"]
    if kind != "lines":
        texts[4] = "the invoice,\nagain"
    write = WRITERS.get(kind, lambda frame: "".join(f"{text}\n" for text in frame.text))
    (block,), _ = predict(TEXTS, write(pd.DataFrame({"text": texts})))
    assert block.columns[0].tolist() == texts
    (warning,) = block.warnings
    assert warning.startswith("predicted 2 empty rows")


def test_a_first_line_that_may_be_another_name_for_the_texts_is_warned_of(predict):
    (block,), _ = predict(TEXTS, "body\nmy screen broke again\nthe invoice is wrong\n")
    assert len(block.lines) == 3
    assert block.warnings == [
        "line 1, 'body', is predicted; if it is a header, change it to 'text'"
    ]


@pytest.mark.parametrize("kind", WRITERS)
def test_one_row_can_be_predicted(predict, kind):
    np.testing.assert_array_equal(predict(FRAME, WRITERS[kind](FRAME.iloc[:1, :3]))[1], X[:1])


def test_one_json_line_is_a_row_unless_it_holds_whole_columns(predict):
    train = pd.DataFrame({"vector": X.tolist(), "label": FRAME.label})
    assert predict(train, json.dumps({"vector": [1, 2, 3]}))[1].tolist() == [[1, 2, 3]]
    with pytest.raises(ValueError, match="whole columns"):
        predict(TEXTS, json.dumps({"text": ["my screen", "the invoice"]}))


def test_blocks_share_what_the_file_shows_only_once(predict):
    blocks, found = predict(FRAME, "a;b;c\n0,5;1;2\n1,250;3;4\n", 3)
    assert (len(blocks), found[:, 0].tolist()) == (2, [0.5, 1.25])
    blocks, found = predict(FRAME, '{"a": 1, "b": 2}\n' * 4 + '{"a": 1, "c": 3}\n', 3)
    np.testing.assert_array_equal(found[:, 2], [*NAN, np.nan, 3])


def test_a_sparse_matrix_of_any_format_can_be_predicted(predict):
    sparse.save_npz(stream := io.BytesIO(), sparse.coo_matrix(X))
    np.testing.assert_array_equal(predict("0 1:1 2:1\n1 3:1\n", stream.getvalue())[1], X)


def test_libsvm_rows_and_lines_of_text_come_in_blocks(predict):
    libsvm = "".join(f"{k % 2} 1:{a} 2:{b} 3:{c}\n" for k, (a, b, c) in enumerate(X))
    lines = "\n".join(TEXTS.text)
    whole = predict(TEXTS, lines)[1]
    for train, content, expected in [(libsvm, libsvm, X), (TEXTS, lines, whole)]:
        blocks, found = predict(train, content, 30)
        assert len(blocks) > 3
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("order", [np.arange(40), RNG.permutation(40)[:5], [3]])
@pytest.mark.parametrize("train", [FRAME, NAMED], ids=["features first", "identifier first"])
def test_an_index_in_place_of_the_labels_is_refused(predict, train, order):
    with pytest.raises(ValueError, match="first column looks like an index; remove"):
        predict(train, train.drop(columns="label").iloc[order].to_csv(header=False))


@pytest.mark.parametrize(
    ("train", "new"),
    [
        (NAMED, FRAME),
        (FRAME, FRAME.assign(a=np.arange(40))),
    ],
    ids=["labels for the identifier", "a counter for a feature"],
)
def test_other_signs_of_shifted_columns_are_warned_of(predict, train, new):
    (block,), _ = predict(train, new.to_csv(index=False, header=False))
    assert "may be shifted" in block.warnings[0]


PEOPLE = pd.DataFrame(
    {
        "age": RNG.integers(18, 80, 40),
        "income": RNG.integers(200, 900, 40) * 100,
        "town": RNG.choice(["Oslo", "Bern"], 40),
        "plan": RNG.choice(["free", "team"], 40),
        "label": FRAME.label,
    }
)


@pytest.mark.parametrize(
    ("train", "new"),
    [
        (FRAME, FRAME[["label", "a", "b", "c"]]),
        (FRAME, NAMED.drop(columns="label").assign(id=X[:, 1])),
        (PEOPLE, PEOPLE[["income", "age", "town", "plan"]]),
        (PEOPLE, PEOPLE[["age", "income", "plan", "town"]]),
        (FRAME, FRAME.drop(columns="label") + 5000),
    ],
    ids=["labels first", "a measurement for the labels", "numbers", "categories", "other data"],
)
def test_columns_that_cannot_be_the_training_ones_are_refused(predict, train, new):
    with pytest.raises(ValueError, match="put the columns in the training file's order"):
        predict(train, new.to_csv(index=False, header=False))


def test_a_few_rows_with_swapped_columns_get_a_warning(predict):
    new = PEOPLE[["income", "age", "town", "plan"]][:2].to_csv(index=False, header=False)
    (block,), _ = predict(PEOPLE, new)
    assert "which 'income' could hold" in block.warnings[0]


def test_a_name_is_matched_whatever_parts_its_words(predict):
    train = FRAME.set_axis(["amount_eur", "x_1", "x1", "label"], axis=1)
    new = FRAME.set_axis(["Amount Eur", "X 1", "x1", "label"], axis=1).iloc[:, ::-1]
    np.testing.assert_array_equal(predict(train, new.to_csv(index=False))[1], X)


def test_one_column_that_has_drifted_is_no_other_column(predict):
    new = PEOPLE.assign(income=PEOPLE.income * 9, plan="gold")
    assert len(predict(PEOPLE, new.to_csv(index=False, header=False))[1]) == 40


@pytest.mark.parametrize(
    "new",
    [NAMED, NAMED.iloc[:, :4], NAMED.iloc[:, 1:4], NAMED.assign(label="?"), NAMED.assign(label=-1)],
)
def test_columns_in_their_places_need_no_header(predict, new):
    (block,), found = predict(NAMED, new.to_csv(index=False, header=False))
    np.testing.assert_array_equal(found, X)
    assert not block.warnings


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, WRITERS["parquet"]])
def test_a_frames_index_is_passed_over_for_a_model_without_names(predict, write):
    new = FRAME.drop(columns="label").iloc[[5, 2, 2]]
    _, found = predict(FRAME.to_csv(index=False, header=False), write(new))
    np.testing.assert_array_equal(found, new)


def test_the_sheet_to_predict_is_the_one_with_the_models_columns(predict):
    pytest.importorskip("openpyxl", reason="needs the tables extra")
    with pd.ExcelWriter(stream := io.BytesIO()) as book:
        pd.DataFrame({"column": ["text", *"abcdefghijk"], "type": "string"}).to_excel(book)
        TEXTS[["text"]][:3].to_excel(book, sheet_name="New", index=False)
    (block,), _ = predict(TEXTS, stream.getvalue())
    assert block.columns[0].tolist() == TEXTS.text[:3].tolist()


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
def test_a_block_of_long_texts_has_few_rows(predict, kind):
    texts = pd.DataFrame({"text": [f"{k} {text} " * 50 for k, text in enumerate(TEXTS.text)]})
    assert len(predict(TEXTS, WRITERS[kind](texts), 1000)[0]) > 3


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_without_rows_says_so(predict, kind):
    with pytest.raises(ValueError, match="no rows"):
        predict(FRAME, WRITERS[kind](FRAME[:0]))


def test_a_word_among_numbers_without_a_header_points_to_the_order(load):
    rows = "".join(f"{k}.5,{town},{k % 2}\n" for k, town in enumerate(["Oslo", "Bern"] * 4))
    with pytest.raises(ValueError, match=r"'Oslo' in column 'size' .* the training file's order"):
        load(f"size,town,label\n{rows}", test="Oslo,1.5,0\nBern,2.5,1\n")
