"""A live review, on servers that these tests start on the loopback."""

import http.client
import io
import json
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from queue import Queue
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from torch_slide import audit_data, fit_model, load_model, review_data

pytestmark = pytest.mark.slow

NAMES = np.array(["ash", "elm", "oak"])
TRUE = np.arange(150) % 3


@pytest.fixture
def trees(tmp_path, monkeypatch):
    """trees.csv, where every tenth label is wrong and the last ten are missing."""
    monkeypatch.chdir(tmp_path)
    X = 6 * np.eye(3)[TRUE] + np.random.default_rng(0).normal(size=(150, 3))
    given = NAMES[(TRUE + (np.arange(150) % 10 == 0)) % 3]
    frame = pd.DataFrame(X.round(3)).add_prefix("x").assign(label=[*given[:140], *[None] * 10])
    frame.to_csv("trees.csv", index=False)
    return frame


class Client:
    """Speaks to one server as its page would."""

    def __init__(self, address):
        self.address, self.url = address, urlsplit(address)
        page = self.request("GET", "")[1].decode()
        self.content = json.loads(re.search('type="application/json">(.*?)</script>', page)[1])

    def request(self, method, path, body=None, **headers):
        connection = http.client.HTTPConnection(self.url.hostname, self.url.port, timeout=120)
        try:
            path = path if path.startswith("/") else self.url.path + path
            connection.request(method, path, body and json.dumps(body), headers)
            reply = connection.getresponse()
            return reply.status, reply.read()
        finally:
            connection.close()

    def answer(self, row, text, **headers):
        entry = self.content["cards"][str(row)]["sheet"] | {"checked": text}
        return self.request("POST", "answers", {"answers": [entry], "round": 0}, **headers)[0]


@pytest.fixture
def reviewing(monkeypatch):
    """Runs `review_data` in a thread. Afterwards the client's `result` is what it returned."""
    opened = Queue()
    monkeypatch.setattr("webbrowser.open", opened.put)

    @contextmanager
    def reviewing(data, **options):
        with ThreadPoolExecutor(1) as thread:
            running = thread.submit(review_data, data, progress=False, **{"C": 1} | options)
            running.add_done_callback(lambda done: done.exception() and opened.put(None))
            client = Client(opened.get(timeout=120) or running.result())
            try:
                yield client
            finally:
                client.request("POST", "finish")
            client.result = running.result()

    return reviewing


def test_only_the_page_itself_is_served(trees, reviewing):
    with reviewing("trees.csv") as client:
        row, port = client.content["to_check"][0], client.url.port
        assert client.url.hostname == "127.0.0.1"
        for path in "/", "/answers", "/trees.csv", client.url.path[:-2] + "/":
            assert client.request("GET", path)[0] == 403
        for host in "example.com", f"example.com:{port}", f"127.0.0.1.example.com:{port}":
            assert client.request("GET", "", Host=host)[0] == 403
        for origin in "http://example.com", "null", f"http://127.0.0.1:{port + 1}":
            assert client.answer(row, "ash", Origin=origin) == 403
        for path in "trees.csv", "pictures/0", "pictures/../../trees.csv":
            assert client.request("GET", path)[0] == 404
        assert client.answer(row, "yew") == client.request("POST", "answers", [1])[0] == 400
        assert not Path("trees.checked.csv").exists()
        assert client.answer(row, "ash", Origin=f"http://127.0.0.1:{port}") == 200
        with pytest.raises(ValueError, match=f"cannot use port={port}"):
            review_data("trees.csv", port=port)
    assert client.result == {row: "ash"}


def test_two_reviews_of_one_sheet_and_a_spreadsheet_lose_nothing(trees, reviewing):
    with reviewing("trees.csv") as one, reviewing("trees.csv") as other:
        assert one.url.path != other.url.path
        rows = one.content["to_check"][:40]
        with ThreadPoolExecutor(4) as threads:
            found = threads.map(lambda r: (one, other)[r % 2].answer(r, NAMES[TRUE[r]]), rows)
        assert set(found) == {200}
        sheet = pd.read_csv("trees.checked.csv")
        assert dict(zip(sheet.line - 2, sheet.checked, strict=True)) == {
            r: NAMES[TRUE[r]] for r in rows
        }
        sheet.assign(note="seen").to_csv("trees.checked.csv", sep=";", index=False)
        assert (one.answer(rows[0], "no class"), other.answer(rows[1], "")) == (200, 200)
    sheet = pd.read_csv("trees.checked.csv", index_col="line")
    assert (len(sheet), set(sheet.note), sheet.checked[rows[0] + 2]) == (39, {"seen"}, "no class")
    kept = pd.read_csv("trees.checked.kept-1.csv", sep=";")  # with the note of the cleared row
    assert (kept.note.tolist(), len([*Path().glob("*.kept-*")])) == (40 * ["seen"], 1)


@pytest.mark.skipif(sys.platform != "linux", reason="sets the state folder as Linux does")
def test_a_review_with_no_state_folder_keeps_no_copy_for_each_answer(trees, reviewing, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(Path("trees.csv").resolve()))  # no folder
    with reviewing("trees.csv") as client:
        for row in list(client.content["cards"])[:5]:
            assert client.answer(row, NAMES[TRUE[int(row)]]) == 200
    assert (len(client.result), list(Path().glob("*.kept-*"))) == (5, [])


def test_a_frame_is_reviewed_and_its_answers_train_a_model(trees, reviewing):
    Path("data.model.json").write_text("an earlier model")
    with reviewing(trees, checked={0: "ash"}) as client:
        first, second = client.content["to_check"][:2]
        assert (client.answer(first, "no class"), client.answer(second, "?")) == (200, 200)
        assert b"data.model-2.json" in client.request("POST", "save-model")[1]
    assert client.result == {0: "ash", first: None, second: "?"}
    assert Path("data.model.json").read_text() == "an earlier model"
    saved = load_model("data.model-2.json").predict_proba(trees)
    for checked in client.result, "data.checked.csv":
        assert np.allclose(fit_model(trees, checked=checked, C=1).predict_proba(trees), saved)
    with pytest.raises(ValueError, match=r"other data.*answers="):
        review_data(trees.assign(x0=trees.x0 + 1), progress=False)


def test_a_review_goes_on_beside_its_own_files(trees, reviewing):
    def review(data):
        with reviewing(data) as client:
            assert client.content["counts"][0] == ["Rows", 150]
            assert client.answer(client.content["to_check"][0], "elm") == 200
            assert client.request("POST", "save-table")[0] == 200
        return client.result

    Path("months").mkdir()
    trees[:70].to_csv("months/june.csv", index=False)
    trees[70:].to_csv("months/may.csv", index=False)
    first = review(sorted(Path("months").glob("*.csv")))
    everything = sorted(Path("months").glob("*.csv"))
    assert len(everything) == 4
    assert review(everything).items() > first.items()
    shutil.copy("months/june.corrected.csv", "months/june.corrected.kept-1.csv")
    for data in "months", sorted(Path("months").glob("*.csv")):
        assert len(audit_data(data, checked="months/june.checked.csv", C=1).labels) == 150
    assert len(audit_data("months/june.corrected.csv", label="best_label", C=1).labels) == 150


def test_other_labels_of_the_same_rows_have_their_own_sheet(trees, reviewing):
    for name in "kind", "neighbour":
        with reviewing(trees.rename(columns={"label": name}), label=name) as client:
            assert client.content["answers"] == []
            assert client.answer(client.content["to_check"][0], "elm") == 200
        assert len(pd.read_csv(f"data.{name}.checked.csv")) == 1


def test_a_review_goes_on_from_a_sheet_with_no_answer_left(trees, reviewing):
    trees.to_csv("trees.csv", index=False, encoding="utf-16-le")
    for answer, left in ("", 0), ("oak", 1), ("oak", 2):
        with reviewing("trees.csv", encoding="utf-16-le") as client:
            row = client.content["to_check"][0]
            assert (client.answer(row, "elm"), client.answer(row, answer)) == (200, 200)
        assert len(client.result) == left


def test_a_later_round_repeats_no_cells_that_the_page_has(trees, reviewing):
    with reviewing("trees.csv") as client:
        known = {row for row, card in client.content["cards"].items() if "cells" in card}
        assert client.answer(client.content["to_check"][0], "elm") == 200
        client.request("POST", "save-table")  # which learns first
        news = json.loads(client.request("POST", "answers", {"answers": [], "round": 0})[1])
        reloaded = Client(client.address).content["cards"]
    needed = {row for row, card in reloaded.items() if "cells" in card}
    assert {r for r, card in news["findings"]["cards"].items() if "cells" in card} == needed - known
    assert len(needed & known) > 100


def test_another_models_probabilities_are_not_ignored(trees):
    with pytest.raises(ValueError, match=r"pred_probs=.*\(150, 3\)"):
        review_data(trees, pred_probs=np.ones((150, 2)), progress=False, browser=False)


def test_pictures_in_memory_are_served_by_their_row(trees, reviewing, encoder):
    pictures = [Image.new("RGB", (28, 28), (250 * (k % 2), k, 0)) for k in range(30)]
    with reviewing(pictures, labels=["dark", "red"] * 15, encoder=encoder) as client:
        served = client.request("GET", client.content["cards"]["7"]["pictures"][0])[1]
        assert Image.open(io.BytesIO(served)).getpixel((0, 0)) == (250, 7, 0)
        assert (client.request("GET", "pictures/30")[0], client.answer(7, "dark")) == (404, 200)
    assert client.result == {7: "dark"}


def test_a_model_is_saved_from_votes(trees, reviewing):
    votes = trees.rename(columns={"label": "ann"}).assign(bo=NAMES[TRUE])
    with reviewing(votes, votes=["ann", "bo"], C=None) as client:
        assert client.answer(client.content["to_check"][0], "no class") == 200
        assert client.request("POST", "save-model")[0] == 200
    assert (load_model("data.model.json").predict(votes) == NAMES[TRUE]).mean() > 0.97


def test_the_next_row_waits_for_no_server_nor_for_rows_that_another_answered(
    trees, browser, reviewing
):
    with reviewing("trees.csv") as client, browser.new_context() as context:
        page = context.new_page()
        page.goto(client.address)
        asked = client.content["to_check"][: page.locator(".card").count()]
        assert {client.answer(row, NAMES[TRUE[row]]) for row in asked[1:]} == {200}
        page.get_by_text(f"{len(asked) - 1} answers saved").wait_for()
        page.evaluate("() => { window.fetch = () => new Promise(() => {}); }")  # no reply, ever
        for _ in range(15):
            page.keyboard.press("c")
            row = int(page.get_attribute(".card.current", "data-row"))
            assert row not in asked
            asked.append(row)


def test_a_killed_command_loses_no_answer_and_goes_on(trees, browser, reviewing):
    def answer(count):
        for _ in range(count):
            row = int(page.get_attribute(".card.current", "data-row"))
            assert row not in answered
            answered.append(row)
            page.keyboard.press(str(TRUE[row] + 1))

    answered, line = [], "-m torch_slide.cli review trees.csv -C 1 --no-browser -q"
    with browser.new_context() as context:
        page, faults = context.new_page(), []
        page.on("pageerror", faults.append)
        page.set_default_timeout(120_000)
        with subprocess.Popen([sys.executable, *line.split()], stdout=subprocess.PIPE) as command:
            try:
                page.goto(command.stdout.readline().decode().split()[-1])
                answer(25)
                page.get_by_text("25 answers saved").wait_for()
                page.get_by_text("True accuracy (90% interval)").wait_for()
            finally:
                command.kill()
        answer(2)
        page.get_by_text("This browser keeps 2 answers").wait_for()
        assert len(pd.read_csv("trees.checked.csv")) == 25

        with reviewing("trees.csv") as client:
            page.goto(client.address)
            answer(3)
            page.click("#save-table")
            page.get_by_text("Wrote trees.corrected.csv").wait_for()
    assert client.result == {row: NAMES[TRUE[row]] for row in answered}
    assert (pd.read_csv("trees.corrected.csv").best_label == NAMES[TRUE]).mean() > 0.97
    assert faults == []
