"""What fit makes of groups, repeated rows, tags and checked rows, and what it says of the model."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import f1_score

from torch_slide import SlideADMMLinear
from torch_slide.model_file import load_model

TAGS = ["bug", "docs", "ui"]


def blobs(rows=300, classes=3, width=6, spread=3, seed=0):
    random = np.random.default_rng(seed)
    y = random.permutation(rows) % classes
    return (spread * np.eye(classes, width)[y] + random.normal(size=(rows, width))).round(3), y


def table(**options):
    X, y = blobs(**options)
    return pd.DataFrame(X).add_prefix("x").assign(label=y)


def accuracy(report):
    return float(re.search(r"Held out +accuracy ([\d.]+)%", report.out)[1]) / 100


@pytest.mark.parametrize("classes", [2, 4])
def test_an_embedding_gives_the_model_of_the_heads_tune(run, classes):
    X, y = blobs(200, classes, 40, spread=2)
    X = torch.tensor(X * np.linspace(1, 4, 40) + 7).float()
    head = SlideADMMLinear(40, 1 if classes == 2 else classes).tune(X, torch.tensor(y))
    logits = head(X).detach()
    expected = (torch.cat([0 * logits, logits], 1) if classes == 2 else logits).softmax(1)
    np.savez("rows.npz", X=X, y=y)
    pd.DataFrame({"vector": X.tolist(), "label": y}).to_json(
        "rows.jsonl", orient="records", lines=True
    )
    for name in "rows.npz", "rows.jsonl":
        run(f"fit {name} -o model")
        np.testing.assert_allclose(load_model("model").predict_proba(X), expected, atol=2e-3)


@pytest.mark.parametrize("name", ["visits.csv", "visits.npz"])
@pytest.mark.slow
def test_a_group_is_held_out_whole(run, name):
    random, patient = np.random.default_rng(0), np.arange(40).repeat(6)
    X = random.normal(size=(40, 80))[patient] + 0.7 * random.normal(size=(240, 80))
    y = random.integers(2, size=40)[patient]
    pd.DataFrame(X).add_prefix("x").assign(patient=patient, label=y).to_csv("visits.csv")
    np.savez("visits.npz", X=X, y=y, patient=patient)
    assert accuracy(run(f"fit {name} -o model {'--drop patient' * ('csv' in name)}")) > 0.85
    report = run(f"fit {name} --group patient -o model")
    assert accuracy(report) < 0.7
    assert "40 groups" in report.out
    assert report.err.count("no better than") == 1
    assert len(load_model("model").feature_names) == 80


@pytest.mark.parametrize(
    ("flag", "message"),
    [("label", "names the labels"), ("same", "has one value"), ("ward", "no column 'ward'")],
)
def test_a_column_that_cannot_be_the_groups(run, flag, message):
    table(rows=30).assign(same=1).to_csv("rows.csv", index=False)
    assert message in run(f"fit rows.csv --group {flag} -o model", status=1).err


@pytest.mark.slow
def test_repeated_rows_are_counted_and_do_not_raise_the_score(run):
    rows = table(rows=90, width=60, spread=0)
    again = rows[:70].assign(x0=rows.x0 + 1e-3)
    again.loc[:4, "label"] = (again.label + 1) % 3
    pd.concat([rows, again]).to_csv("rows.csv", index=False)
    for flags in "", "-C 1 -v 2":
        report = run(f"fit rows.csv -o model {flags}")
        assert "70 rows are exact or near copies (line 92 repeats 2)" in report.out
        assert "5 with another label" in report.out
        assert accuracy(report) < 0.5


def test_test_rows_that_are_training_rows_are_warned_of(run):
    rows = table(rows=160)
    rows[:100].to_csv("train.csv", index=False)
    rows[70:][::-1].to_csv("some.csv", index=False)
    rows[100:].to_csv("none.csv", index=False)
    fit = "fit train.csv -C 1 -v 2 -q -o model --test"
    assert "some.csv: 30 of its 90 rows are exact or near copies" in run(f"{fit} some.csv").err
    assert run(f"{fit} none.csv").err == ""
    assert run(f"{fit} train.csv").err.count("warning") == 1


@pytest.mark.slow
def test_the_score_is_that_of_the_saved_model_when_most_labels_are_wrong(run):
    (X, y), (X_new, y_new) = (blobs(rows, 6, 8, seed=rows) for rows in (900, 3000))
    random = np.random.default_rng(0)
    y, y_new = (
        np.where(random.random(len(k)) < 0.6, (k + random.integers(1, 6, len(k))) % 6, k)
        for k in (y, y_new)
    )
    np.savez("rows.npz", X=X, y=y)
    for flags in "", "-C 100 -v 0.5":
        stated = accuracy(run(f"fit rows.npz -o model {flags}"))
        assert stated == pytest.approx(
            (load_model("model").predict(X_new) == y_new).mean(), abs=0.05
        )


def test_a_saved_model_that_failed_gets_no_score_from_its_folds(run, monkeypatch):
    from torch_slide.selection import fitting

    def failing(*arguments):
        (solution := solve(*arguments)).weight.neg_()
        return solution

    solve = fitting.solve_task
    monkeypatch.setattr(fitting, "solve_task", failing)
    table().to_csv("rows.csv", index=False)
    report = run("fit rows.csv --kernel linear -q -o model")
    assert accuracy(report) < 0.1
    assert "of its own labels" in report.err


def test_the_librarys_warnings_name_the_files_classes_and_the_commands_options(run):
    rows = table(spread=5)
    rows["label"] = np.where(rows.index < 12, "rare", "class " + rows.label.astype(str))
    rows.to_csv("rows.csv", index=False)
    warning = run("fit rows.csv --kernel linear -q -o model").err
    assert "gave up the classes 'rare':" in warning
    assert "pass --balanced" in warning
    warning = run("fit rows.csv -q -o model -C 0.01 -v 1").err
    assert "pass --balanced, or leave out -C and -v" in warning


@pytest.fixture
def tagged():
    X = np.random.default_rng(0).normal(size=(240, 4)).round(3)
    flags = (X[:, :3] > 0.3).astype(int)
    lists = [[tag for tag, flag in zip(TAGS, row, strict=True) if flag] for row in flags]
    return pd.DataFrame(X).add_prefix("x"), flags, lists


@pytest.mark.slow
def test_tags_in_every_form_give_the_model_of_the_heads_tune(run, tagged):
    features, flags, lists = tagged
    features.assign(labels=lists).to_json("lists.jsonl", orient="records", lines=True)
    features.assign(labels=lists).to_csv("lists.csv", index=False)
    ticked = pd.DataFrame(flags, columns=TAGS).assign(ui=np.where(flags[:, 2], "x", ""))
    features.join(ticked).to_csv("columns.csv", index=False)
    features.join(ticked.add_prefix("label_")).to_csv("named.csv", index=False)
    np.savez("array.npz", X=features, y=flags)
    X = torch.tensor(features.to_numpy())
    expected = SlideADMMLinear(4, 3, dtype=X.dtype).tune(X, torch.tensor(flags))(X).sigmoid()
    for line, names in {
        "lists.jsonl": TAGS,
        "lists.csv": TAGS,
        "columns.csv --label bug --label docs --label ui": TAGS,
        "named.csv": [f"label_{tag}" for tag in TAGS],
        "array.npz": [0, 1, 2],
    }.items():
        run(f"fit {line} --no-scale --kernel linear -o model")
        model = load_model("model")
        assert (model.has_tags, model.classes.tolist()) == (True, names)
        np.testing.assert_allclose(model.predict_proba(X), expected.detach(), atol=1e-5)


@pytest.mark.slow
def test_two_tags_are_scored_and_written_as_lists(run, tagged):
    features, flags, _ = tagged
    rows = features.assign(bug=flags[:, 0], docs=flags[:, 1] ^ (np.arange(240) % 9 == 0))
    rows[:160].to_csv("train.csv", index=False)
    rows[160:].to_csv("test.csv", index=False)
    report = run("fit train.csv --label bug --label docs --test test.csv -o model --plot p.svg")
    predicted, given = load_model("model").predict("test.csv"), rows[160:][["bug", "docs"]]
    assert accuracy(report) == pytest.approx((predicted == given).all(axis=1).mean(), abs=6e-4)
    micro, macro = (f1_score(given, predicted, average=kind) for kind in ("micro", "macro"))
    assert f"F1 {micro:.1%} over all tags, and {macro:.1%}" in report.out
    written = map(json.loads, run("predict model test.csv").table().prediction)
    assert [["bug" in tags, "docs" in tags] for tags in written] == (predicted == 1).tolist()
    assert (predicted == flags[160:, :2]).mean() > 0.9


def test_lists_of_one_tag_are_classes(run):
    rows = table(rows=60)
    rows.assign(label=[[TAGS[k]] for k in rows.label]).to_csv("rows.csv", index=False)
    run("fit rows.csv -C 1 -v 2 -o model")
    assert set(run("predict model rows.csv").table().prediction) == set(TAGS)


def test_columns_of_tags_are_checked_and_not_taken_for_features_in_silence(run, tagged):
    features, flags, _ = tagged
    rows = pd.DataFrame(flags, columns=TAGS).assign(vector=features.to_numpy().tolist())
    rows.to_csv("rows.csv", index=False)
    assert (
        "pass --label 'bug' --label 'docs'"
        in run("fit rows.csv --label bug -C 1 -v 1 -o model").err
    )
    rows.assign(docs=rows.docs.where(rows.index != 5, 2)).to_csv("rows.csv", index=False)
    error = run("fit rows.csv --label bug --label docs -o model", status=1).err
    assert "line 7: column 'docs' holds '2'" in error


@pytest.mark.slow
def test_checked_rows_mend_the_model_and_give_its_true_accuracy(run):
    rows, new = table(rows=600), table(rows=2000, seed=1)
    true = rows.label.copy()
    rows.loc[(rows.label == 0) & (rows.index % 4 > 0), "label"] = 1
    rows.to_csv("rows.csv", index=False)
    new.to_csv("new.csv", index=False)
    pd.DataFrame({"line": rows.index + 2, "checked": true})[:90].to_csv("sheet.csv", index=False)
    run("fit rows.csv --kernel linear -o plain")
    assert (load_model("plain").predict(new) == new.label).mean() < 0.75
    report = run("fit rows.csv --checked sheet.csv --kernel linear -o model").out
    reached = (load_model("model").predict(new) == new.label).mean()
    assert reached > 0.88
    assert f"90 rows, {(rows.label != true)[:90].sum()} with a wrong label" in report
    stated = re.findall(r"(?:in the data|on true labels): (\d+)", report)
    assert list(map(int, stated)) == pytest.approx(
        [100 * (rows.label != true).mean(), 100 * reached], abs=7
    )
    assert "on the true labels" in run("predict model new.csv --min-accuracy 0.95").err
    assert "would be lost" in run("fit rows.csv --checked sheet.csv -o sheet.csv", status=1).err


@pytest.mark.slow
def test_with_checks_the_decided_rows_reach_the_accuracy_that_was_asked(run):
    rows, new = table(rows=1500, spread=1.5), table(rows=4000, spread=1.5, seed=1)
    pd.DataFrame({"line": rows.index + 2, "checked": rows.label})[:300].to_csv("sheet.csv")
    rows.loc[::5, "label"] = (rows.label + 1) % 3
    rows.to_csv("rows.csv", index=False)
    new.to_csv("new.csv", index=False)
    run("fit rows.csv --checked sheet.csv --kernel linear -o model")
    assert (run("predict model new.csv").table().prediction == new.label).mean() < 0.8
    result = run("predict model new.csv --min-accuracy 90%")
    predicted = result.table().prediction
    assert (predicted == new.label).sum() / predicted.count() == pytest.approx(0.9, abs=0.04)
    assert f"left {predicted.isna().sum():,} of 4,000 rows undecided" in result.err
    assert run("predict model new.csv --min-accuracy 0.5").table().prediction.notna().all()
    result = run("predict model new.csv --min-accuracy 1 --quiet")
    assert result.table().prediction.isna().all()
    assert "all rows are undecided" in result.err


def test_an_accuracy_is_not_promised_without_checks(run):
    table().to_csv("rows.csv", index=False)
    run("fit rows.csv --kernel linear -o model")
    # The older file has thresholds, but by the given labels.
    for model in "model", Path(__file__).parents[1] / "fixtures" / "issues-format-3.json":
        error = run("predict --min-accuracy 0.9", model, "rows.csv", status=1).err
        assert "fitted with --checked" in error
        assert "--abstain 0.1" in error
    assert "such as 0.95" in run("predict model rows.csv --min-accuracy 95", status=2).err
