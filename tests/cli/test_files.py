"""The command on the files that people have."""

import io
import itertools
import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.numpy import save_file
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from torch_slide._core import progress
from torch_slide._core.progress import report
from torch_slide.model_file import load_model

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
TOPICS = {
    "billing": ["invoice", "refund", "fee", "bill"],
    "fault": ["screen", "battery", "cable", "button"],
}


@pytest.fixture
def tickets():
    """The table in tickets.csv. Only its row 5, on line 7, has a wrong label."""
    forms = [
        "please look at my {}",
        "what about the {} then",
        "I wrote of the {} before",
        "a {} for you, sir",
        "{} is my worry today",
    ]
    rows = [
        (form.format(word), label) for form in forms for label in TOPICS for word in TOPICS[label]
    ]
    frame = pd.DataFrame(rows, columns=["body", "label"])
    frame.insert(0, "ticket", [f"T-{7 * k}" for k in range(len(frame))])
    frame.loc[5, "label"] = "billing"
    frame.to_csv("tickets.csv", index=False)
    return frame


@pytest.mark.slow
def test_one_table_in_each_container_gives_the_same_predictions(run):
    pytest.importorskip("openpyxl", reason="needs the tables extra")
    pytest.importorskip("pyarrow", reason="needs the tables extra")
    y = np.arange(60) % 3
    X = (np.random.default_rng(0).normal(size=(60, 3)) + 2 * np.eye(3)[y]).round(3)
    frame = pd.DataFrame(X, columns=list("abc")).assign(label=y)
    frame.to_csv("t.csv", index=False)
    frame.to_parquet("t.parquet")
    frame.to_excel("t.xlsx")
    frame.to_json("t.jsonl", orient="records", lines=True)
    head = "".join(f"@attribute {name} numeric\n" for name in frame)
    Path("t.arff").write_text(
        f"@relation t\n{head}@data\n{frame.to_csv(index=False, header=False)}"
    )
    np.savez("t.npz", X=X, y=y)
    np.save("t.npy", X)
    np.save("y.npy", y)
    torch.save({"features": torch.tensor(X), "labels": torch.tensor(y)}, "t.pt")
    save_file({"embeddings": X, "labels": y}, "t.safetensors")
    run("fit t.csv -o csv")
    expected = load_model("csv").predict_proba(X)
    for path in Path().glob("t.*"):
        run(f"fit {path} -o model {'--labels y.npy' * (path.suffix == '.npy')}")
        np.testing.assert_allclose(load_model("model").predict_proba(path), expected, atol=1e-9)
        np.testing.assert_allclose(load_model("csv").predict_proba(path), expected, atol=1e-9)


def test_a_missing_extra_is_named_with_its_install_line(run, monkeypatch):
    Path("t.parquet").write_bytes(b"PAR1\x15")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert 'pip install ".[tables]"' in run("audit t.parquet", status=1).err


@pytest.mark.parametrize("command", ["fit -o model", "audit"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_wrong_guess_of_the_labels_is_warned_of(run, command, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(200, 2)), columns=["visits", "spend"])
    frame.insert(0, "renewed", np.where(frame.sum(axis=1) + rng.normal(size=200) > 0, "yes", "no"))
    frame.assign(branch=rng.choice(["east", "north", "south"], 200)).to_csv("t", index=False)
    assert "pass --label 'renewed'" in run(f"{command} t -q").err
    assert run(f"{command} t -q --label renewed").err == ""


def test_text_is_learned_and_predicted_from_a_table_lines_or_a_list(run, tickets):
    run("fit tickets.csv -o model")
    texts = ["Refund, please", "my screen again"]
    Path("lines").write_text("\n".join(texts))
    pd.DataFrame({"body": texts}).to_csv("table")
    for name in "lines", "table":
        assert run("predict model", name).table().prediction.tolist() == list(TOPICS)
    assert load_model("model").predict(texts).tolist() == list(TOPICS)


@pytest.mark.slow
def test_a_pretrained_encoder_knows_words_that_training_lacked(run, tickets):
    library = pytest.importorskip("transformers", reason="needs the text extra")
    try:
        for kind in library.AutoModel, library.AutoTokenizer:
            kind.from_pretrained(ENCODER).save_pretrained("folder")
    except OSError:
        pytest.skip(f"cannot download {ENCODER}")
    run("fit tickets.csv -o model --encoder folder")
    os.rename("folder", "moved")
    texts = ["you charged too much money", "the keyboard is broken"]
    for name in ENCODER, "moved":
        assert load_model("model", encoder=name).predict(texts).tolist() == list(TOPICS)
    assert "cannot load the encoder" in run("predict model tickets.csv", status=1).err


@pytest.mark.slow
def test_sst2_is_learned_as_well_as_by_tuned_logistic_regression(run, data_dir):
    train, test = (data_dir / "extra" / f"stsa.binary.{part}" for part in ("train", "test"))
    (y, _, X), (y_test, _, X_test) = (
        np.array([line.partition(" ") for line in path.read_text("utf-8").splitlines()]).T
        for path in (train, test)
    )
    search = GridSearchCV(LogisticRegression(solver="liblinear"), {"C": [1, 4, 16, 64]}, cv=3)
    peer = make_pipeline(TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True), search).fit(X, y)
    run("fit -o model", train)
    ours = (load_model("model").predict(test) == y_test.astype(int)).mean()
    assert ours > peer.score(X_test, y_test) - 0.01


def test_a_suspect_comes_with_its_row(run, tickets):
    result = run("audit tickets.csv")
    table = result.table()
    assert list(table) == ["line", "given", "suggested", "score", "ticket", "body"]
    worst = table.drop(columns="score").iloc[0].tolist()
    assert worst == [7, "billing", "fault", "T-35", tickets.body[5]]
    assert "billing for fault" in result.err


def test_a_suspect_in_an_array_comes_with_its_index_and_name(run):
    y, names = np.arange(40) % 2, np.array([f"{k}.jpg" for k in range(40)])
    X = np.random.default_rng(0).normal(size=(40, 2)) + 9 * y[:, None]
    np.savez("t.npz", X=X, y=y ^ (names == "8.jpg"), paths=names)
    assert run("audit t.npz").table()[["line", "index", "paths"]].to_numpy().tolist() == [
        [9, 8, "8.jpg"]
    ]


def test_a_terminal_gets_a_short_table_and_no_control_character(run, tickets, monkeypatch):
    tickets.loc[5, "ticket"] = "=1\x1b]0;x\x07[red]"
    tickets.rename(columns={"ticket": "\x1b[2Jticket"}).to_csv("tickets.csv", index=False)
    piped = run("audit tickets.csv")
    assert piped.table().iloc[0, 4] == "'=1\\x1b]0;x\\x07[red]"

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "dumb")
    monkeypatch.setattr(sys, "stdout", terminal := Terminal())
    run("audit tickets.csv")
    shown = terminal.getvalue()
    assert re.search(r"^7 +billing +fault +[01]\.\d\d +=1\\x1b.*red\] +please", shown, re.MULTILINE)
    assert re.search(r"most confused.*\nbilling +fault", shown)
    assert not re.search("[\x1b\x07]", shown + piped.out + piped.err)


def test_a_log_shows_progress_from_reading_to_the_score(run, tickets, monkeypatch):
    minutes = itertools.count(step=60)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=minutes.__next__))
    log = run("fit tickets.csv -o model").err
    assert re.search(r"(?s)Reading.*words.*Fitting: 100%.*Scoring", log)
    assert run("fit tickets.csv -o model --quiet").err == ""


def test_a_log_estimates_the_time_left_from_the_pace(capsys, monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    with progress.showing_progress():
        for clock.now, share in (100, 0), (130, 0.1), (340, 0.8):
            report("Fitting", share)
    assert capsys.readouterr().err.splitlines()[1:] == [
        "Fitting: 10%, about 4 min left",
        "Fitting: 80%, about 60 s left",
    ]
