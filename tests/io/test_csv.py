import csv
import gzip
import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_slide._core.messages import DataError
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.sources import read_rows, read_splits

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
TOWNS = ["Paris, TX", 'The "Hub"', "Zürich", "two\nlines; or 東京"]
CLEAN = "a,b,label\n" + "".join(f"{k}.5,{k * k},{'yes' if k % 2 else 'no'}\n" for k in range(8))
HEADER, BODY = CLEAN.split("\n", 1)


def column(cells):
    """A file whose only feature column, x, has these cells."""
    return "x\tlabel\n" + "".join(f"{cell}\t{k % 2}\n" for k, cell in enumerate(cells))


@pytest.mark.slow
@seeded
@given(
    seed=st.integers(0, 1000),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    form=st.sampled_from(["NFC", "NFD"]),
    header=st.booleans(),
    title=st.sampled_from([[], [["Survey of 2024"], []], [["Survey", "", "", ""]]]),
    blank=st.sampled_from([None, [], ["", "", "", ""]]),
    missing=st.sampled_from(["", "NA", "?", "#N/A", "null"]),
    trailing=st.booleans(),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_any_way_of_saving_gives_the_same_table(load, **how):
    rng = np.random.default_rng(how["seed"])
    rows = int(rng.integers(8, 20))
    sizes, counts = rng.normal(0, 500, rows).round(2), rng.integers(-50, 5000, rows).astype(float)
    counts[rng.integers(rows)] = np.nan
    towns, labels = rng.permutation(rows) % 4, rng.permutation(np.resize(["no", "sí"], rows))

    text, lines = io.StringIO(), []
    writer = csv.writer(text, delimiter=how["separator"], quoting=how["quoting"])
    tail = [""] * how["trailing"]
    writer.writerows(how["title"] + [["size", "count", "town", "label", *tail]] * how["header"])
    for k in range(rows):
        if how["blank"] is not None and k % 3 == 1:
            writer.writerow(how["blank"])
        lines.append(text.getvalue().count("\n") + 1)
        count = how["missing"] if np.isnan(counts[k]) else int(counts[k])
        size = f"{sizes[k]:.2f}".replace(".", how["decimal"])
        writer.writerow([size, count, TOWNS[towns[k]], labels[k], *tail])
    saved = unicodedata.normalize(how["form"], text.getvalue().replace("\r\n", how["end"]))

    data = load(how["pack"](saved.encode(how["encoding"])))
    np.testing.assert_array_equal(data.train.X, np.column_stack([sizes, counts, np.eye(4)[towns]]))
    assert data.classes[data.train.y].tolist() == labels.tolist()
    assert data.train.rows.lines.tolist() == lines


PIECES = [*",;\t|\"'\n\r #:.-(1é\0", "a", "label", "1,5", "1e999", "NA", "0,1,2\n", "sep=;\n", BODY]


@pytest.mark.slow
@seeded
@given(
    st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.binary(), st.integers(0, 99)
)
def test_damage_gives_rows_or_a_message_that_names_the_file(load, junk, place):
    content = junk if isinstance(junk, bytes) else CLEAN[:place] + junk + CLEAN[place:]
    try:
        data = load(content)
    except ValueError as error:
        assert "train" in str(error).partition(": ")[0]  # noqa: PT017
    else:
        assert len(data.train.X) == len(data.train.y) == len(data.train.rows.lines)
        assert not np.isinf(data.train.X).any()


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("sep=;\n" + CLEAN.replace(",", ";"), "separated by semicolons"),
        (CLEAN.replace(",", "   "), "separated by spaces"),
        (CLEAN.replace(",", " , "), "separated by commas"),
        (CLEAN.replace(",no", ',"no" '), "separated by commas"),
        (f"```csv\n{CLEAN}```\n", "header on line 2"),
        ("# " + CLEAN, "header on line 1"),
        ("Report,,\nRows: 8\n\n" + CLEAN, "skipped 2 lines above the table"),
        (f"{HEADER}\nkg,cm,\n{BODY}", "skipped the units under the header, on line 2"),
        (f"{HEADER}\n-,-,-\n{BODY}", "skipped the units under the header, on line 2"),
        (CLEAN + "Total,140,\n", "skipped the totals, on line 10"),
        (CLEAN.replace("4.5", f"{HEADER}\n4.5"), "skipped the header's repeats, on line 6"),
        (CLEAN.replace("4.5", ",,\n\n4.5") + "\n", "skipped 2 empty rows: line 6, 7\n"),
        (CLEAN + "1,2,\n", "1 row with no label: line 10"),
        (pd.read_csv(io.StringIO(CLEAN)).to_csv(), "dropped '1' (row identifiers)"),
        (pd.read_csv(io.StringIO(CLEAN)).to_string(), "dropped '1' (row identifiers)"),
    ],
)
def test_what_surrounds_the_table_is_left_out_and_reported(load, content, note):
    data = load(content).labelled()
    assert data.train.X.tolist() == [[k + 0.5, k * k] for k in range(8)]
    assert data.classes[data.train.y].tolist() == ["no", "yes"] * 4
    assert data.featurizer.feature_names == ["a", "b"]
    assert note in "\n".join(data.train.rows.notes)


@pytest.mark.parametrize("index", [False, True])
def test_the_numbers_that_pandas_gives_columns_are_a_header(load, index):
    table = np.random.default_rng(0).integers(0, 9, (60, 9))
    data = load(pd.DataFrame(table).to_csv(index=index))
    np.testing.assert_array_equal(data.train.X, table[:, :-1])


def test_a_first_row_with_gaps_is_not_taken_for_units(load):
    assert len(load(f"{HEADER}\n?,-,yes\n{BODY}").train.y) == 9


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "-2"], [1234.5, -2]),
        (["1.234,5", "2,25"], [1234.5, 2.25]),
        (["1 234,5", "1'000"], [1234.5, 1000]),
        (["(1.5)", "2.5-", "\N{MINUS SIGN}3", "1E2"], [-1.5, -2.5, -3, 100]),
        (["$1,200.50", "-$3"], [1200.5, -3]),
        (["12%", "7.5 %"], [12, 7.5]),
    ],
)
def test_numbers_as_people_write_them(load, cells, values):
    assert load(column(cells)).train.X[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("cells", "classes"),
    [
        (["+1", "1.0", "-1"], [-1, 1]),
        (["1", "(1)"], [-1, 1]),
        (["(1)", "(2)"], ["(1)", "(2)"]),
        (["007", "7"], ["007", "7"]),
        (["0.5", "1.5"], [0.5, 1.5]),
        (["None", "-", "+"], ["+", "-", "None"]),
    ],
)
def test_labels_stay_the_users_own(load, cells, classes):
    content = "x,label\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells))
    assert load(content).classes.tolist() == classes


@pytest.mark.parametrize(
    ("content", "message", "option", "values"),
    [
        (column(["1,250", "2,500"]), "line 2: .*two ways", {"decimal": ","}, [1.25, 2.5]),
        (column(["1,250", "2,500"]), "--decimal", {"decimal": "."}, [1250, 2500]),
        ("é,y\n1,0\n2,1\n".encode("cp1252"), "line 1: byte 0xe9", {"encoding": "cp1252"}, [1, 2]),
        ("y,x,z\n0,1,0\n1,2,0\n", "pass --label", {"label": "y"}, [1, 2]),
        ("by,me,today\n1,0\n2,1\n3,0\n4,1\n", "line 1: .*--skip 1", {"skip": 1}, [1, 2, 3, 4]),
        (
            "1,2,3\n" + "2,1,3\n3,2,1\n" * 3,
            "line 1: .*--header",
            {"header": True, "label": "-1"},
            [2, 3] * 3,
        ),
    ],
)
def test_doubt_stops_the_reading_until_an_option_settles_it(load, content, message, option, values):
    with pytest.raises(ValueError, match=message):
        load(content)
    assert load(content, **option).train.X[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "1,2\n", "line 10: has 2 fields, but line 1 has 3"),
        (CLEAN + "1,5,2,no\n", "line 10: has 4 fields"),
        (CLEAN + "Source: a survey\n", "line 10: .*if it is a note"),
        (CLEAN + '1,2,"no\n3,4,"yes"\n', "line 10: a quote is unclosed"),
        (CLEAN + "1,about 2,no\n", "line 10: 'about 2' in column 'b' is not a number"),
        (CLEAN + "1,inf,no\n", "line 10: column 'b' is infinite"),
        (CLEAN + '"1,5",2,no\n', "line 10: .*decimal mark"),
        (column(["1 kg", "2 kg", "3 lb"]), "line 4: '3 lb' .* the unit 'lb', but .* the unit 'kg'"),
        (CLEAN.replace("a,b", "a,a"), "more than one column is named 'a'"),
        (CLEAN.replace("yes", "no"), "every row has the label 'no'"),
        ("x,label\n" + "".join(f"{k},{k}.5\n" for k in range(30)), "too many for classes"),
        (HEADER, "a header but no rows"),
        ("", "has no rows"),
        ('[{"a": 1}', "JSON"),
        (CLEAN.replace("yes", "sí").encode("cp1252"), "line 3: byte 0xed .*--encoding cp1252"),
        (CLEAN.encode("utf-16-le"), "line 1: .*--encoding utf-16-le"),
        (b"PK\x03\x04....", "workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged or cut short"),
    ],
)
def test_a_fault_is_given_with_its_file_line_and_cause(load, content, message):
    with pytest.raises(ValueError, match=f"train.*{message}"):
        load(content)


def test_each_kind_of_column_is_encoded_or_dropped_and_reported(load):
    k = np.arange(120)
    frame = pd.DataFrame(
        {
            "PassengerId": k,
            "survived": k % 2,
            "name": [f"Doe, {n}" for n in k],
            "ticket": [str(7 * n) if n % 4 else f"A/5 {n}" for n in k],
            "boarded": "1912-04-10",
            "ship": "same",
            "age": np.where(k < 3, np.nan, k),
            "children": np.resize(["0", "1", "2", "3+"], 120),
            "deck": k % 3,
            "fare": k,
        }
    )
    data = load(frame.to_csv(index=False), label="Survived", drop=["fare"], categorical=["9"])
    dummies = pd.get_dummies(
        frame[["age", "children", "deck"]].astype({"deck": str}), prefix_sep="="
    )
    assert data.featurizer.feature_names == list(dummies)
    np.testing.assert_array_equal(data.train.X, dummies.astype(float))
    assert data.train.rows.notes[2:] == [
        "read as numbers: 'age'",
        "encoded with one feature per category: 'children' (4), 'deck' (3)",
        "dropped 'PassengerId' (row identifiers)",
        "dropped 'name', 'ticket' (identifiers or names)",
        "dropped 'boarded' (dates or times; turn them into numbers to use them)",
        "dropped 'ship' (constant)",
        "dropped 'fare' (as asked)",
        "filled 3 missing cells with the training median: 'age' (3)",
    ]


def test_test_columns_are_matched_by_name_and_news_is_warned_of(load):
    train = "size,town,label\n1,Oslo,no\n2,Rome,yes\n"
    test = load(train, "Label;extra;TOWN;size\nyes;x;OSLO;1,5\nmaybe;x;Bern;3\n").test
    assert (test.X.tolist(), test.y.tolist()) == ([[1.5, 1, 0], [3, 0, 0]], [1, -1])
    assert "'Bern'" in test.rows.warnings[0]
    assert "'maybe'" in test.rows.warnings[1]
    with pytest.raises(ValueError, match="test: lacks the column 'size'"):
        load(train, "town,label\nOslo,no\n")


def test_a_dropped_column_is_never_taken_for_the_labels(load):
    with pytest.raises(ValueError, match="--drop names the labels, column 'label'"):
        load(CLEAN, drop=["label"])


def test_many_categories_stay_sparse(load):
    X = load(column(f"c{k % 3000}x" for k in range(6000)), categorical=["x"]).train.X
    assert (X.shape, X.nnz) == ((6000, 3000), 6000)


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize("last", [5, 11])
def test_stray_quotes_that_swallow_rows_are_warned_of(load, separator, last):
    rows = [f"{i},{chr(34) if i in (3, last) else 'xy'[i % 2]},{i % 2}\n" for i in range(12)]
    content = "".join(["a,b,label\n", *rows]).replace(",", separator)
    (warning,) = load(content).train.rows.warnings
    assert "line 5 seems to hold whole rows" in warning


def test_a_line_break_in_a_cell_is_no_cause_for_a_warning(load):
    content = 'a,b,label\n1,"Rome,\nItaly",0\n2,x,1\n3,x,0\n4,y,1\n'
    assert not load(content).train.rows.warnings


def test_a_line_break_may_split_the_first_row_into_equal_halves(save):
    (table,) = read_splits(save('1\t"two\nlines"\t0\n2\tx\t1\n3\tx\t0\n'))
    assert table.columns[1].tolist() == ["two\nlines", "x", "x"]


@pytest.mark.parametrize("header", ["", "a b label\n"])
def test_decimal_commas_between_spaces_are_no_separators(load, header):
    data = load(header + "".join(f"{i},5 {i % 3},25 {i % 2}\n" for i in range(8)))
    assert data.train.X.tolist() == [[i + 0.5, i % 3 + 0.25] for i in range(8)]
    assert data.classes.tolist() == [0, 1]


def test_spaces_inside_cells_are_no_separators(load):
    data = load("".join(f"New York {i % 3},{i},{i % 2}\n" for i in range(8)), label="3")
    assert data.train.X[:, -1].tolist() == list(range(8))


def test_test_labels_are_matched_after_a_spreadsheet_changed_their_case(load):
    content = "a,label\n1,true\n2,false\n3,true\n4,false\n"
    data = load(content, test=content.upper().replace("4", "5"))
    assert data.test.y.tolist() == data.train.y.tolist()
    assert not data.test.rows.warnings


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL])
@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("first", [0, 250])
def test_cells_may_be_quoted_with_apostrophes(save, columns, separator, quoting, first):
    texts = ["plain"] * first + [f"a{separator} b", "it's", '5 "inch"', "two\nlines", "plain"]
    texts = texts[: first + 1] if first else texts
    frame = pd.DataFrame({"text": texts, "size": 1, "label": np.resize(["no", "yes"], len(texts))})
    content = frame.to_csv(index=False, sep=separator, quotechar="'", quoting=quoting)
    (table,) = read_splits(save(content), hints=Hints({"label"}))
    assert columns(table) == frame.astype(str).to_dict("list")


def test_apostrophes_in_texts_are_no_quotes(save, columns):
    texts = ["'tis the season", "for the dogs'", "['a', 'b', 'c']", "'90s music"]
    frame = pd.DataFrame({"text": texts, "label": ["no", "yes"] * 2})
    for separator in ",\t":
        (table,) = read_splits(save(frame.to_csv(index=False, sep=separator)))
        assert columns(table) == frame.to_dict("list")


@pytest.mark.parametrize("units", ["kg,,", "kg,cm,", ",cm,-"])
def test_a_row_of_units_that_training_skips_does_not_stop_a_prediction(save, units):
    content = f"{HEADER}\n{units}\n{BODY}"
    assert read_splits(save(content))[0].lines[0] == 3
    no_b = "".join(f"{k}.5,,yes\n" for k in range(3))
    for each in content, f"{HEADER}\nkg,cm,\n{no_b}":
        table = read_rows(save(each), hints=Hints({"a", "b"}))
        assert [cells[0] for cells in table.columns[:2]] == ["", ""]
        assert "line 2 looks like the units" in table.warnings[0]


def test_a_legacy_byte_far_down_is_named_by_its_line_and_a_mark_overrules_the_option(save):
    content = (CLEAN + BODY * 2000).encode() + b"1,2,s\xed\n"
    with pytest.raises(DataError, match=r'line 16010: byte 0xed .*encoding="cp1252"'):
        read_splits(save(content))
    for each in content, content.decode("cp1252").encode("utf-8-sig"):
        (table,) = read_splits(save(each), ReadOptions(encoding="cp1252"))
        assert (table.header[0], table.columns[2][-1]) == ("a", "sí")
