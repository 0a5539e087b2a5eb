"""The audit's sheets of checks, corrected tables, votes, tags and groups."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torch_slide.model_file import load_model

NAMES = np.array(["ash", "elm", "oak"])
QUICK = "-C 1 -v 1 --folds 3"


def trees(rows=150, spread=6):
    random = np.random.default_rng(0)
    y = random.permutation(rows) % 3
    X = (spread * np.eye(3)[y] + random.normal(size=(rows, 3))).round(3)
    return pd.DataFrame(X).add_prefix("x").assign(label=NAMES[y])


@pytest.fixture
def true():
    """The true labels of rows.csv, where those of rows 4 and 9 are wrong."""
    rows = trees()
    true = rows.label.copy()
    rows.loc[[4, 9], "label"] = true[[4, 9]].map({"ash": "elm", "elm": "oak", "oak": "ash"})
    rows.to_csv("rows.csv", index=False)
    return true


def fill_in(path, true):
    sheet = pd.read_csv(path)
    sheet.assign(checked=true[sheet.line - 2].to_numpy()).to_csv(path, index=False)
    return set(sheet.line)


@pytest.mark.slow
def test_rounds_of_checks_mend_a_class_that_is_mostly_mislabelled(run):
    rows = trees(450, spread=4)
    true = rows.label.copy()
    rows.loc[(true == "ash") & (rows.index % 4 > 0), "label"] = "elm"
    rows.to_csv("rows.csv", index=False)
    first = run("audit rows.csv --to-check 30 -o a.csv --corrected before.csv")
    assert (first.out, "unknown until some rows are checked" in first.err) == ("", True)
    sheet = pd.read_csv("a.csv")
    assert " ".join(sheet) == "line given suggested score checked x0 x1 x2 fingerprint"
    assert sheet.checked.isna().all()
    assert sheet.x1.tolist() == rows.x1[sheet.line - 2].tolist()
    lines = fill_in("a.csv", true)
    Path("b.csv").write_text(run("audit rows.csv --checked a.csv --to-check 30").out)
    assert len(lines := lines | fill_in("b.csv", true)) == 60

    last = run("audit rows.csv --checked a.csv b.csv --corrected after.csv")
    assert not lines & set(last.table().line)
    assert (pd.read_csv("before.csv").best_label == true).mean() < 0.8
    assert (pd.read_csv("after.csv").best_label == true).mean() > 0.95
    _, low, high = (float(w.strip("()%")) for w in after(last.err, "wrong labels: ") if "%" in w)
    assert low - 2 < 100 * (rows.label != true).mean() < high + 2
    assert float(after(last.err, "on true labels: ")[0].strip("%")) > 85


def after(text, start):
    return text.partition(start)[2].partition("\n")[0].split()


def test_rows_of_no_class_and_rows_that_nobody_can_judge_are_not_asked_again(run, true):
    sheet = run(f"audit rows.csv {QUICK} --to-check 6").table()
    sheet.assign(checked=["no class", "?"] * 3).to_csv("a.csv", index=False)
    rest = run(f"audit rows.csv {QUICK} --checked a.csv --to-check 150 --corrected out.csv").table()
    assert sorted([*rest.line, *sheet.line]) == list(range(2, 152))
    found = pd.read_csv("out.csv").loc[sheet.line - 2]
    assert found.best_label.isna().tolist() == (found.no_class == "checked").tolist() == [1, 0] * 3


def test_columns_of_probabilities_find_what_the_features_cannot(run, true):
    rows = pd.read_csv("rows.csv")
    rows.iloc[:, :3] = np.random.default_rng(1).normal(size=(150, 3))
    for name in NAMES[::-1]:
        rows[f"p_{name}"] = np.where(true == name, 0.9, 0.05)
    rows.to_csv("rows.csv", index=False)
    listed = run("audit rows.csv --label label --pred-probs p_*").table()
    assert dict(zip(listed.line - 2, listed.suggested, strict=True)) == true[[4, 9]].to_dict()


def test_more_rows_to_check_than_there_are(run, true):
    assert len(run(f"audit rows.csv {QUICK} --to-check 1000").table()) == 150


def test_a_list_of_suspects_goes_to_a_file_and_serves_as_a_sheet(run, true):
    listed = run(f"audit rows.csv {QUICK}")
    assert run(f"audit rows.csv {QUICK} -o list.csv").out == ""
    assert Path("list.csv").read_text() == listed.out
    assert fill_in("list.csv", true) == {6, 11}
    assert len(run(f"audit rows.csv {QUICK} --checked list.csv").table()) == 0


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_the_corrected_table_keeps_every_row_and_cell(run, true, suffix):
    rows = pd.read_csv("rows.csv").assign(confidence=[f'Zoë, "{k}"' for k in range(150)])
    rows.loc[20, "label"], rows.loc[21, "x1"] = None, None
    rows.to_json("rows.jsonl", orient="records", lines=True)
    said = run(f"audit rows.jsonl {QUICK} --drop confidence --corrected out.{suffix}").err
    read = {"csv": pd.read_csv, "parquet": pd.read_parquet}
    found = read.get(suffix, lambda path: pd.read_json(path, lines=True))(f"out.{suffix}")
    assert list(found)[3:] == ["label", "best_label", "confidence2", "confidence"]
    pd.testing.assert_frame_equal(found[list(rows)], rows)
    assert found.best_label.fillna("").tolist() == true.tolist()
    assert found.confidence2.between(0.3, 1).all()
    assert "with 2 labels changed and 1 filled in" in said

    options = shlex.split(" ".join(after(said, "give fit ")))
    run(f"fit out.{suffix} {QUICK} --drop confidence -o model", *options)
    assert load_model("model").weight.shape[1] == 3


def test_a_corrected_table_holds_embeddings_and_says_what_it_escaped(run, true):
    rows = pd.read_csv("rows.csv")
    vectors = rows.iloc[:, :3].to_numpy().tolist()
    table = pd.DataFrame({"who": "@me", "vector": vectors, "label": rows.label})
    table.to_parquet("rows.parquet")
    assert "escaped 150 cells" in run(f"audit rows.parquet {QUICK} --corrected out.csv").err
    found = pd.read_csv("out.csv")
    assert (found.who[0], list(map(json.loads, found.vector))) == ("'@me", vectors)


def test_arrays_get_a_table_of_their_labels(run, true):
    rows = pd.read_csv("rows.csv")
    np.savez("rows.npz", X=rows.iloc[:, :3].to_numpy(), y=rows.label.to_numpy(str))
    run(f"audit rows.npz {QUICK} --corrected out.csv")
    found = pd.read_csv("out.csv")
    assert list(found) == ["line", "index", "given", "best_label", "confidence"]
    assert (found.given.tolist(), found.best_label.tolist()) == (list(rows.label), list(true))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--corrected ./rows.csv", "would be lost"),
        ("--corrected link.csv", "would be lost"),
        ("--corrected new.csv -o new.csv", "would be lost"),
        ("--checked check.csv --to-check 5 -o check.csv", "would be lost"),
        ("--to-check 5 -o check.csv", "check.csv holds 1 answer that would be lost"),
        ("--corrected new.xlsx", "must end in .csv, .jsonl or .parquet"),
        ("-o new.xlsx", "the list is CSV"),
        ("--report new.csv", "must end in .html"),
        ("--checked gone.csv", "gone.csv: No such file"),
        ("--checked rows.csv", "is no sheet of checks"),
        ("--votes x0 --label label", "leave out --label"),
        ("--votes x0 -C 1", "leave out -C"),
        ("--votes rater*", "has no column 'rater*'"),
    ],
)
def test_what_is_refused_costs_nothing(run, true, options, message):
    Path("check.csv").write_text("line,checked\n2,oak\n")
    Path("link.csv").symlink_to("rows.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in run(f"audit rows.csv {options}", status=1).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.fixture
def votes():
    """Three annotators, of whom the last guesses. Each skips half of the rows."""
    rows, random = trees(), np.random.default_rng(1)
    true = rows.pop("label")
    for name, skill in ("rater a", 0.95), ("rater b", 0.9), ("rater c", 0):
        cast = true.where(random.random(150) < skill, random.choice(NAMES, 150))
        rows[name] = cast.where(random.random(150) < 0.5)
    return rows, true


@pytest.mark.slow
@pytest.mark.parametrize("form", ["names", "numbers and -1"])
def test_votes_give_every_row_a_label_and_name_the_annotator_who_guesses(run, votes, form):
    rows, true = votes
    is_silent = rows.iloc[:, 3:].isna().all(axis=1)
    if form != "names":
        codes = {name: code for code, name in enumerate(NAMES)}
        rows[rows.columns[3:]] = rows.iloc[:, 3:].map(lambda vote: codes.get(vote, -1))
        true = true.map(codes)
    rows.assign(label=true).to_csv("rows.csv", index=False)
    said = run("audit rows.csv --corrected out.csv --to-check 150 -o a.csv --votes rater*").err
    assert after(said, "lowest first: ")[:2] == ["'rater", "c'"]
    assert "read as numbers: 'x0', 'x1', 'x2'\n" in said
    assert ("read -1 as no vote" in said) == (form != "names")
    assert (pd.read_csv("out.csv").best_label == true).mean() > 0.95
    sheet = pd.read_csv("a.csv")
    assert set(sheet.line[sheet.given.isna()] - 2) == set(rows.index[is_silent]) != set()

    sheet[:10].to_csv("a.csv", index=False)
    fill_in("a.csv", true)
    rows["rater a"] = true  # more votes have come in
    rows.assign(label=true).to_csv("rows.csv", index=False)
    again = run("audit rows.csv --checked a.csv --votes 4,5", "rater c")
    assert "from 10 checked rows" in again.err


@pytest.mark.slow
def test_tags_are_audited_checked_and_corrected(run):
    random = np.random.default_rng(0)
    has = random.random((200, 3)) < 0.4
    rows = pd.DataFrame((8 * has + random.normal(size=has.shape)).round(3)).add_prefix("x")
    true = pd.Series([json.dumps(NAMES[each].tolist()) for each in has])
    has[7, 1] ^= True
    rows[NAMES] = has.astype(int)
    rows.to_csv("rows.csv", index=False)
    labels = "--label ash --label elm --label oak"
    listed = run(f"audit rows.csv {labels}")
    wrong = json.dumps(NAMES[has[7]].tolist())
    assert listed.table().iloc[:, :3].to_numpy().tolist() == [[9, wrong, true[7]]]
    assert ("elm for no elm (1)" if has[7, 1] else "no elm for elm (1)") in listed.err
    run(f"audit rows.csv {labels} --to-check 10 -o a.csv")
    fill_in("a.csv", true)
    run(f"audit rows.csv {labels} --checked a.csv --corrected out.csv")
    assert pd.read_csv("out.csv").best_label.tolist() == true.tolist()


@pytest.mark.slow
def test_a_group_cannot_vouch_for_its_own_wrong_labels(run):
    random = np.random.default_rng(0)
    patient = np.arange(240) // 8
    X = np.c_[4 * (patient % 2), 12 * np.eye(30)[patient]] + random.normal(size=(240, 31))
    rows = pd.DataFrame(X).add_prefix("x").assign(patient=patient, label=patient % 2)
    rows.loc[patient == 3, "label"] = 0
    rows.to_csv("rows.csv", index=False)
    alone, grouped = (
        (run(f"audit rows.csv {flag} patient").table().patient == 3).sum()
        for flag in ("--drop", "--group")
    )
    assert alone <= 2 < 6 <= grouped


def test_repeated_rows_are_counted(run, true):
    rows = pd.read_csv("rows.csv")
    pd.concat([rows, rows.loc[[1, 1, 2]], rows.loc[[4]].assign(label=true[4])]).to_csv(
        "rows.csv", index=False
    )
    said = run(f"audit rows.csv {QUICK}").err
    assert "4 repeated rows, in 3 sets of exact or near copies; labels differ in 1" in said


@pytest.mark.slow
def test_a_folder_of_shards_is_audited_and_checked_on_disk(run, monkeypatch):
    monkeypatch.setattr("torch_slide.io.mapped.IN_MEMORY", 0)
    true = np.arange(120) % 3
    X = 9 * np.eye(3, 128)[true] + np.random.default_rng(0).normal(size=(120, 128))
    Path("shards").mkdir()
    for part in range(2):
        np.save(f"shards/{part}.npy", X[60 * part :][:60].astype(np.float16))
    np.save("y.npy", np.where(np.arange(120) == 70, 0, true))
    assert run("audit shards --labels y.npy").table().line.tolist() == [71]
    sheet = run("audit shards --labels y.npy --to-check 9").table()
    sheet.assign(checked=true[sheet["index"]]).to_csv("a.csv", index=False)
    run("audit shards --labels y.npy --checked a.csv --corrected out.csv")
    assert pd.read_csv("out.csv").best_label.tolist() == true.tolist()
