"""Reading a sheet of checks back, whatever has happened to it and to the data since."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torch_slide.data.sheets import fingerprints, read_checked, refuse_to_overwrite
from torch_slide.data.training import load_training_data
from torch_slide.model.options import Options

ANSWERS = {3: "late", 8: "paid", 21: "paid", 40: "late", 77: "late"}
CODES = {row: int(label == "paid") for row, label in ANSWERS.items()} | {51: "?", 52: None}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def loans():
    random, paid = np.random.default_rng(0), np.arange(80) % 2
    frame = pd.DataFrame(
        {
            "income": (30_000 + 40_000 * paid + random.normal(0, 4000, 80)).round(),
            "status": np.where(paid, "paid", "late"),
            "rate": np.where(np.arange(80) == 3, np.nan, random.uniform(0, 0.1, 80).round(4)),
            "town": random.choice(["Oslo", "Zürich", "Rome"], 80),
        }
    )
    frame.to_csv("loans.csv", index=False)
    return frame


def load(source=None, **options):
    options = {"label": "status"} | options if source is None else options
    settled, source = Options.of(**options), "loans.csv" if source is None else source
    return load_training_data(source, settled.reading, settled.columns)


def sheet_of(data, answers):
    rows = list(answers)
    return pd.DataFrame(
        {
            "line": data.train.rows.lines[rows],
            "given": data.classes[data.train.y[rows]],
            "score": 0.25,
            "checked": list(answers.values()),
            "fingerprint": fingerprints(data, rows),
        }
    )


@pytest.fixture
def sheet(loans):
    sheet = sheet_of(load(), {**ANSWERS, 50: None, 51: "?", 52: "no class"})
    sheet.to_csv("check.csv", index=False)
    return sheet


SAVED = {
    "as written": lambda s: s.to_csv("saved", index=False),
    "with semicolons": lambda s: s.to_csv("saved", sep=";", decimal=",", encoding="utf-8-sig"),
    "as Unicode text": lambda s: s.to_csv("saved", index=False, sep="\t", encoding="utf-16"),
    "as a workbook": lambda s: s.to_excel("saved", index=False, engine="openpyxl"),
    "sorted": lambda s: s.iloc[::-1, ::-1].to_csv("saved", index=False),
    "in capitals": lambda s: (
        s.assign(checked=s.checked.str.upper() + " ").rename(columns=str.title).to_csv("saved")
    ),
    "with lines as decimals": lambda s: s.astype({"line": float}).to_csv("saved", index=False),
    "typed by hand": lambda s: s[["line", "checked"]].to_csv("saved", index=False),
    "twice over": lambda s: pd.concat([s, s]).to_csv("saved", index=False),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_sheet_survives_a_spreadsheet(sheet, how):
    SAVED[how](sheet)
    data = load()
    data.train.rows.warnings.clear()
    assert read_checked(["saved"], data) == CODES
    assert data.train.rows.warnings == []


def test_several_sheets_add_up(sheet):
    sheet[:3].to_csv("a.csv", index=False)
    sheet[2:].to_csv("b.csv", index=False)
    assert read_checked(["a.csv", "b.csv"], load()) == CODES
    assert read_checked([], load()) == {}


@pytest.mark.parametrize(
    ("classes", "typed"),
    [
        (["007", "012"], ["7", "12.0"]),
        (["False", "True"], ["FALSE", "true"]),
        (["-1", "1"], ["-1.0", "+1"]),
        (["0.5", "2.5"], ["0,5", "2,50"]),
        (["=1+1", "@home"], ["'=1+1", "@home"]),
        (["Cat", "dog"], ["cat ", "DOG."]),
        (["no class", "some class"], ["No class", "some class"]),
    ],
)
def test_a_label_is_known_in_the_spelling_that_a_spreadsheet_gives_it(classes, typed):
    pd.DataFrame({"x": np.arange(20) / 7, "label": classes * 10}).to_csv("rows.csv", index=False)
    Path("check.csv").write_text(f"line;checked\n2;{typed[1]}\n3;{typed[0]}\n")
    assert read_checked(["check.csv"], load("rows.csv")) == {0: 1, 1: 0}


def test_rows_are_found_after_the_data_was_sorted_relabelled_and_saved_again(sheet, loans):
    loans.loc[3, "status"] = "late"
    loans.astype({"income": int})[::-1].to_csv("loans.csv", index=False, sep=";", decimal=",")
    data = load(drop="town")
    assert read_checked(["check.csv"], data) == {79 - row: code for row, code in CODES.items()}


def test_the_answer_for_a_removed_row_is_passed_over_with_a_warning(sheet, loans):
    loans.drop(index=21).to_csv("loans.csv", index=False)
    data = load()
    assert read_checked(["check.csv"], data) == {3: 0, 8: 1, 39: 0, 76: 0, 50: "?", 51: None}
    assert "1 answer whose row has changed or gone: line 4 of" in data.train.rows.warnings[-1]


def test_a_sheet_with_no_answer_is_a_warning(sheet):
    sheet.assign(checked="").to_csv("check.csv", index=False)
    data = load()
    assert read_checked(["check.csv"], data) == {}
    assert "check.csv has no answer" in data.train.rows.warnings[-1]


def test_a_sheet_of_other_data_with_the_same_labels_is_refused(sheet, loans):
    loans.assign(income=loans.income + 1).to_csv("loans.csv", index=False)
    with pytest.raises(ValueError, match=r"check\.csv: is a sheet of other data: 7 of its 7"):
        read_checked(["check.csv"], load())


@pytest.mark.parametrize("kind", ["npz", "libsvm"])
def test_rows_of_arrays_and_sparse_rows_have_fingerprints(kind):
    def save(X):
        if kind == "npz":
            np.savez("rows.npz", X=X, y=np.arange(20) % 2)
        else:
            Path("rows.libsvm").write_text(
                "".join(f"{k % 2} 1:{a} 4:{b}\n" for k, (a, b) in enumerate(X))
            )
        return load(f"rows.{kind}")

    X = np.random.default_rng(0).normal(size=(20, 2))
    sheet_of(save(X), {2: 1, 5: 0}).to_csv("check.csv", index=False)
    assert read_checked(["check.csv"], save(X[::-1])) == {17: 1, 14: 0}
    with pytest.raises(ValueError, match="other data"):
        read_checked(["check.csv"], save(X[:, ::-1]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("line,checked\n2,late\n3,maybe", r"b.csv, line 3: 'maybe' is not a label.*'late', 'paid'"),
        ("line,checked\n5,paid", "line 5 of loans.csv has two answers.*line 2 of check.csv"),
        ("line,checked\n9,paid\n9,late", "b.csv, line 3: line 9 of loans.csv has two answers"),
        ("line,checked\n900,paid", "no usable row on line '900'"),
        ("line,given,checked\n2,paid,paid", "line 2 of loans.csv is not labelled 'paid'"),
        ("line,given\n2,late", "b.csv: is no sheet of checks"),
    ],
)
def test_a_faulty_sheet_is_named_with_its_line(sheet, text, message):
    Path("b.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_checked(["check.csv", "b.csv"], load())


@pytest.mark.parametrize(
    ("names", "typed"),
    [
        (["bug", "docs, old", "ui"], ['["bug", "docs, old"]', "UI; bug", "docs, old", "none"]),
        ([0, 1, 2], ["[0, 1]", "2, 0", "1", "[]"]),
    ],
)
def test_tags_are_answered_as_a_list_or_with_commas(names, typed):
    tags = [names[k % 3 : k % 4] for k in range(24)]
    rows = pd.DataFrame({"x": np.arange(24) / 7, "labels": tags})
    rows.to_json("rows.jsonl", orient="records", lines=True)
    pd.DataFrame({"line": [1, 2, 3, 4], "checked": typed}).to_csv("check.csv", index=False)
    checked = read_checked(["check.csv"], load("rows.jsonl"))
    assert checked == {0: [1, 1, 0], 1: [1, 0, 1], 2: [0, 1, 0], 3: [0, 0, 0]}
    Path("check.csv").write_text(f'line,checked\n1,"{names[0]}, zebra"')
    with pytest.raises(ValueError, match="zebra' is not a label"):
        read_checked(["check.csv"], load("rows.jsonl"))


def test_a_fingerprint_is_the_same_in_every_release_and_under_every_option():
    Path("rows.csv").write_text("x,town,label\n1.50,Zürich,a\n,Oslo,b\n3,Oslo,a\n", "utf-8")
    assert fingerprints(load("rows.csv"), [0, 1]) == ["r8ffaed5758d6", "r3b27ca834c9b"]
    X = np.random.default_rng(0).normal(size=(20, 128))
    np.savez("rows.npz", X=X, y=np.arange(20) % 2)
    assert fingerprints(load("rows.npz"), [3]) == fingerprints(load("rows.npz", drop=2), [3])


def test_answers_on_exact_copies_follow_them_when_rows_shift(loans):
    rows = pd.concat([loans, loans.loc[[5, 5]].assign(status=["late", "paid"])], ignore_index=True)
    rows.to_csv("loans.csv", index=False)
    sheet_of(load(), {5: "paid", 80: "no class", 81: "?"}).to_csv("check.csv", index=False)
    pd.concat([loans[:1].assign(income=1), rows]).to_csv("loans.csv", index=False)
    assert read_checked(["check.csv"], load()) == {6: 1, 81: None, 82: "?"}


def test_a_label_prevails_over_cannot_tell(sheet):
    Path("later.csv").write_text("line,checked\n53,late\n5,cannot tell\n")
    for sheets in ["check.csv", "later.csv"], ["later.csv", "check.csv"]:
        assert read_checked(sheets, load()) == CODES | {51: 0}


def test_a_sheet_of_a_file_fits_the_same_rows_in_memory(sheet, loans):
    assert read_checked("check.csv", load(loans, label="status")) == CODES


def test_a_sheet_in_a_legacy_code_page_is_read_and_never_written_over(sheet):
    sheet.assign(note="Zürich").to_csv("check.csv", index=False, encoding="cp1252")
    assert read_checked("check.csv", load(), "cp1252") == CODES
    with pytest.raises(ValueError, match="holds 7 answers"):
        refuse_to_overwrite("check.csv")


def test_a_sheet_whose_answers_are_all_the_class_na_is_not_overwritten():
    pd.DataFrame({"line": [2, 3], "given": ["EU", "NA"], "checked": "NA"}).to_csv("check.csv")
    with pytest.raises(ValueError, match="holds 2 answers"):
        refuse_to_overwrite("check.csv")
