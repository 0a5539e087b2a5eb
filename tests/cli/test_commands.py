"""What fit, predict and audit compute."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy.stats import binomtest
from sklearn.datasets import dump_svmlight_file, load_svmlight_file, make_blobs, make_circles
from sklearn.svm import LinearSVC

from torch_slide import SlideSVC, SlideSVCCV
from torch_slide.data import Scaler
from torch_slide.model_file import load_model

FIXED = "-C 1 -v 1 -o model"


def accuracy(report):
    return float(re.search(r"Held out +accuracy ([\d.]+)%", report.out)[1]) / 100


def test_fit_reports_and_predict_gives_the_users_labels(run, loans):
    report = run("fit loans.csv --label status -v 1 --folds 2 -o model")
    for text in ("80 rows, 5 features", "'town' (3)", "filled 1 missing", "by cross-validation"):
        assert text in report.out
    assert accuracy(report) == 1
    assert run("predict model loans.csv").table().prediction.tolist() == loans.status.tolist()


@pytest.mark.parametrize(
    "save",
    [
        lambda frame: frame.iloc[:, ::-1].assign(extra=1).to_csv(sep=";", decimal=","),
        lambda frame: frame.drop(columns="status").to_csv(index=False, sep="\t"),
        lambda frame: frame.assign(status="unknown").to_csv(index=False),
        lambda frame: frame.to_csv(index=False, header=False),
        lambda frame: frame.drop(columns="status").to_csv(index=False, header=False),
    ],
)
def test_predict_matches_columns_and_ignores_labels(run, loans, save):
    run(f"fit loans.csv --label status {FIXED}")
    Path("new").write_text(save(loans), encoding="utf-8")
    expected, found = (
        run("predict --details model", name).table() for name in ("loans.csv", "new")
    )
    assert found.score.tolist() == expected.score.tolist()


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    ("flags", "options"),
    [("", {"scale": True}), ("--no-scale --balanced", {"class_weight": "balanced"})],
)
def test_the_scores_are_the_librarys(run, classes, flags, options):
    X, y = make_blobs([40, 15, 20][:classes], 3, cluster_std=4, random_state=0)
    X, y = (X * [1, 10, 0.1] + 5).round(3), 2 * y + 2
    dump_svmlight_file(X, y, "blobs")
    run(f"fit blobs --test blobs {FIXED} {flags}")
    table, expected = (
        run("predict --details model blobs").table(),
        SlideSVC(C=1, v=1, **options).fit(X, y),
    )
    scores = table.filter(like="score").to_numpy().squeeze()
    np.testing.assert_allclose(scores, expected.decision_function(X), atol=1e-5)
    assert table.prediction.tolist() == expected.predict(X).tolist()


def test_the_score_is_on_rows_that_the_model_never_saw(run):
    X, y = np.random.default_rng(0).normal(size=(60, 200)), np.arange(60) % 2
    dump_svmlight_file(X, y, "noise")
    assert accuracy(run(f"fit noise --test noise {FIXED}")) == 1
    assert accuracy(run(f"fit noise {FIXED}")) < 0.7


def test_the_test_file_takes_no_part_in_the_model(run, loans):
    loans.assign(income=loans.income * 9, rate=1.5).to_csv("test.csv", index=False)
    run(f"fit loans.csv --label status {FIXED}")
    alone = Path("model").read_bytes()
    assert accuracy(run(f"fit loans.csv --label status --test test.csv {FIXED}")) == 0.5
    assert Path("model").read_bytes() == alone


def test_audit_gives_the_lines_of_the_wrong_labels(run, loans):
    loans.loc[[10, 31], "status"] = ["paid", "late"]
    lines = ["Loans of 2024", "", *loans.to_csv(index=False).splitlines()]
    lines.insert(20, ",,,")
    Path("noisy.csv").write_text("\n".join(lines), encoding="utf-8")
    table = run("audit noisy.csv --label status").table()
    assert table.score.is_monotonic_decreasing
    assert sorted(table.iloc[:, :3].to_numpy().tolist()) == [
        [14, "paid", "late"],
        [36, "late", "paid"],
    ]
    top = run("audit noisy.csv --label status -C 1 --top 1 --quiet")
    assert (len(top.table()), top.err) == (1, "")


@pytest.mark.parametrize(
    ("labels", "written"),
    [
        (["-1", "+1"], ["-1", "1"]),
        (["-0.5", "2.5"], ["-0.5", "2.5"]),
        (["=1+1", "@home"], ["'=1+1", "'@home"]),
        (["-1", "-a"], ["-1", "'-a"]),
        (["+", "a;=b"], ["+", "a;'=b"]),
    ],
)
def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers(run, labels, written):
    column = np.repeat(labels, 10)
    column[0] = labels[1]
    pd.DataFrame({"x": [*range(10), *range(50, 60)], "label": column}).to_csv("data", index=False)
    run(f"fit data --test data {FIXED}")
    predicted = run("predict model data").out.splitlines()
    assert [predicted[2], predicted[-1]] == written
    assert run("audit data -C 1").out.splitlines()[1].split(",")[1:3] == written[::-1]


@pytest.mark.slow
def test_plots_are_written_in_the_format_of_their_name(run, loans):
    run("fit loans.csv --label status --test loans.csv -v 1 --folds 2 -o model --plot fit.png")
    assert imread("fit.png").std() > 0.05
    run(f"fit loans.csv --label town --test loans.csv {FIXED} --plot towns.PDF")
    assert Path("towns.PDF").read_bytes().startswith(b"%PDF")
    run("audit loans.csv --label status -C 1 --plot audit.svg")
    assert b"<svg" in Path("audit.svg").read_bytes()


@pytest.mark.slow
def test_convergence_is_drawn_only_if_the_solve_took_steps(run, loans, monkeypatch):
    drawn = []
    monkeypatch.setattr("torch_slide.plot.plot_convergence", lambda steps, ax: drawn.append(steps))
    for C in 1e-9, 1000:
        run(f"fit loans.csv --label town -C {C} -v 1 --multi-class joint -o m --plot fit.svg")
    assert [len(steps) > 1 for steps in drawn] == [True]


def test_a_benchmark_set_by_name_is_scored_on_its_test_split(run, data_dir):
    report = run(f"fit splice {FIXED}")
    assert "2,175 rows of the test data" in report.out
    predicted = run("predict model splice").table().prediction
    assert predicted.equals(run("predict model", data_dir / "splice.t").table().prediction)
    labels = load_svmlight_file(str(data_dir / "splice.t"))[1]
    assert accuracy(report) == pytest.approx((predicted == labels).mean(), abs=6e-4)


def test_three_classes_of_real_data_are_learned_like_linear_svc(run, data_dir):
    train, test = (data_dir / "extra" / name for name in ("dna.scale", "dna.scale.t"))
    report = run("fit -C 0.01 -v 2 -o model", train, "--test", test)
    (X, y), (X_test, y_test) = (load_svmlight_file(str(path)) for path in (train, test))
    peer = LinearSVC(C=0.01).fit(X.toarray(), y).score(X_test, y_test)
    assert accuracy(report) > peer - 0.02


def test_a_real_table_with_its_labels_first_needs_no_option(run, data_dir):
    assert accuracy(run(f"fit {FIXED}", data_dir / "house-votes-84.data")) > 0.92
    assert load_model("model").classes.tolist() == ["democrat", "republican"]


@pytest.mark.slow
def test_the_plot_of_many_classes_shows_the_outliers_that_fit_reports(run, monkeypatch):
    y = np.arange(90) % 3
    X = np.random.default_rng(0).normal(size=(90, 3)) + 2 * np.eye(3)[y]
    pd.DataFrame(X, columns=list("abc")).assign(label=y).to_csv("three.csv", index=False)
    drawn = []
    monkeypatch.setattr("torch_slide.plot.plot_margins", lambda m, v, ax: drawn.append(m < 1 - v))
    report = run("fit three.csv -C 1 -v 1 -o model.json --plot fit.svg").out
    assert f"gave up on {drawn[0].sum()} training rows" in report


@pytest.mark.parametrize("classes", [2, 4])
def test_the_default_fit_and_its_probabilities_are_the_estimators(run, classes):
    X, y = make_blobs(120, 3, centers=classes, cluster_std=4, random_state=0)
    dump_svmlight_file(X := X.round(3), y, "blobs")
    run("fit blobs --kernel linear -o model")
    expected = SlideSVCCV().fit(X, y)
    table = run("predict --details model blobs").table()
    assert list(table)[:2] == ["line", "prediction"]
    assert list(table)[-classes:] == [f"probability {k}" for k in range(classes)]
    np.testing.assert_allclose(table.iloc[:, -classes:], expected.predict_proba(X), atol=1e-5)

    chosen = "-C {C} -v {v} --multi-class {multi_class}".format(**load_model("model").parameters)
    run(f"fit blobs -o again {chosen}")
    np.testing.assert_allclose(load_model("again").weight, load_model("model").weight, atol=1e-6)


@pytest.mark.parametrize("kernel", ["rbf", "laplacian"])
@pytest.mark.slow
def test_a_kernel_draws_a_circle_and_its_model_predicts_without_torch(run, spawn, kernel):
    X, y = make_circles(100, noise=0.05, factor=0.4, random_state=0)
    dump_svmlight_file(X := (X * [1, 50] + 3).round(3), y, "circles")
    assert (
        accuracy(
            run(f"fit circles -o model --kernel {kernel}{' --plot fit.svg' * (kernel == 'rbf')}")
        )
        > 0.95
    )
    expected = SlideSVC(**load_model("model").parameters).fit(Scaler.fit(X).transform(X), y)
    before = "import sys; sys.modules.update(torch=None, sklearn=None)"
    lines = spawn("predict --details model circles", before).stdout.splitlines()[1:]
    scores = [float(line.split(",")[2]) for line in lines]
    np.testing.assert_allclose(
        scores, expected.decision_function(Scaler.fit(X).transform(X)), atol=1e-4
    )


def test_the_audit_takes_a_kernel(run):
    X, y = make_circles(100, noise=0.05, factor=0.4, random_state=0)
    dump_svmlight_file(X, y ^ np.isin(np.arange(100), [4, 50]), "circles")
    assert sorted(run("audit circles --kernel rbf").table().line) == [5, 51]


@pytest.mark.slow
def test_the_search_does_not_flatter_the_score_of_noise(run):
    scores = []
    for seed in range(30):
        np.savez(
            "noise.npz", X=np.random.default_rng(seed).normal(size=(40, 5)), y=np.arange(40) % 2
        )
        scores.append(accuracy(run("fit noise.npz --kernel linear -o model")))
    assert 0.47 < np.mean(scores) < 0.53  # two standard errors


def test_the_interval_is_wilsons(run, loans):
    loans.loc[:6, "status"] = "paid"
    loans.to_csv("test.csv", index=False)
    low, high = binomtest(76, 80).proportion_ci(method="wilson")
    report = run("fit loans.csv --label status --test test.csv --kernel linear -o model")
    assert f"accuracy 95.0% (95% interval {low:.1%} to {high:.1%})" in report.out


@pytest.mark.slow
def test_a_large_table_keeps_small_differences_between_large_numbers(run):
    X, y = make_blobs(2**15, 32, centers=2, random_state=0)
    np.savez("blobs.npz", X=(X := X * np.geomspace(1e-3, 1, 32) + 1e9), y=y)
    run("fit blobs.npz -o model --kernel linear")
    assert load_model("model").predict(X).tolist() == y.tolist()


@pytest.mark.slow
def test_a_table_gets_a_plane_or_a_curve_and_the_report_says_which(run):
    for name, (X, y) in {
        "a curve, which beat a plane": make_circles(120, noise=0.05, factor=0.4, random_state=0),
        "a plane": make_blobs(120, centers=[[0, 0], [6, 6]], random_state=0),
    }.items():
        np.savez("rows.npz", X=X, y=y)
        report = run("fit rows.npz -o model")
        assert name in report.out
        assert accuracy(report) > 0.95


def test_several_files_are_one_table(run, loans):
    run(f"fit loans.csv --label status {FIXED}")
    whole, predicted = Path("model").read_bytes(), run("predict model loans.csv").out
    loans[:30].to_csv("may.csv", index=False)
    loans[30:].to_csv("june.csv", index=False)
    run(f"fit may.csv june.csv --label status {FIXED}")
    assert Path("model").read_bytes() == whole
    assert run("predict model may.csv june.csv").out == predicted
    assert "would be lost" in run("fit may.csv june.csv -o june.csv", status=1).err


@pytest.mark.slow
def test_evaluate_reports_compares_and_draws(run, loans):
    run(f"fit loans.csv --label status {FIXED}")
    run("fit loans.csv --label status --drop income -C 1 -v 1 -o poor")
    loans.assign(status=loans.status.where(loans.index > 5, "paid")).to_csv("test.csv", index=False)
    report = run("evaluate model test.csv --plot scores.png").out
    assert "accuracy 96.2%" in report
    assert "'paid' taken for 'late': 3 rows" in report
    assert "pass --checked" in report
    assert imread("scores.png").std() > 0.05
    assert "the first model is better" in run("evaluate model test.csv --against poor").out
    assert "the second model is better" in run("evaluate poor model test.csv").out
    loans.drop(columns="status").to_csv("bare.csv", index=False)
    assert "has no labels" in run("evaluate model bare.csv", status=1).err


@pytest.mark.slow
def test_any_label_leaves_an_svg_plot_well_formed(run, loans):
    loans.status = loans.status.map({"paid": "pa\x1bid $^$", "late": "la\x08te\uffff"})
    loans.loc[:3, "status"] = loans.status[1]
    loans.to_json("loans.jsonl", orient="records", lines=True)
    run(f"fit loans.jsonl --label status {FIXED} --plot fit.svg")
    run("evaluate model loans.jsonl --plot scores.svg")
    for name in "fit.svg", "scores.svg":
        assert ElementTree.parse(name).getroot().tag.endswith("svg")
        assert r"pa\x1bid" in Path(name).read_text("utf-8")


def test_too_few_rows_to_hold_out_still_give_a_model(run):
    Path("tiny.csv").write_text("x,label\n1,a\n2,a\n9,b\n")
    assert "no score" in run("fit tiny.csv -C 9 -v 2 -o model").out
    result = run("predict --details model tiny.csv")
    assert result.table().prediction.tolist() == ["a", "a", "b"]
    assert "no probabilities" in result.err
