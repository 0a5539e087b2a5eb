"""From `audit --report` through the browser and back into `--checked`."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from torch_slide.cli import main
from torch_slide.review.content import thumbnail

pytestmark = pytest.mark.slow


@pytest.fixture
def audit(tmp_path, monkeypatch, context):
    """Run the command, and open the page that it wrote."""
    monkeypatch.chdir(tmp_path)

    def audit(line):
        assert main(["audit", *line.split(), "--report", "review.html"]) == 0
        page = context.new_page()
        page.goto((tmp_path / "review.html").as_uri())
        return page

    return audit


def current_line(page):
    return int(page.inner_text(".card.current .place span").split()[1])


def test_answers_about_texts_come_back_as_they_were_given(audit, download):
    names = ["=1+1", 'café, "crème"', "<b>late</b>"]
    words = [["sum", "cell", "sheet"], ["milk", "cup", "sugar"], ["van", "parcel", "road"]]
    true = np.arange(90) % 3
    texts = [
        f"@shop my {words[y][k % 9 // 3]} no {k};\nthe {words[y][k % 2]} is <i>bad</i>"
        for k, y in enumerate(true)
    ]
    given = np.where(np.arange(90) == 7, 0, true)
    rows = pd.DataFrame({"text": texts, "label": np.array(names)[given]})
    rows.to_json("rows.jsonl", orient="records", lines=True)
    page = audit("rows.jsonl --to-check 6 -o sheet.csv")
    assert "after some checks" in page.inner_text("#facts")
    answered = {}
    for turn in range(6):
        row = current_line(page) - 1
        assert page.text_content(".card.current .text") == texts[row]
        answered[row] = names[turn % 3]
        page.keyboard.press(str(sorted(names).index(answered[row]) + 1))
    assert [row + 1 for row in answered] == pd.read_csv("sheet.csv").line.tolist()
    sheet = pd.read_csv(download(page))
    assert list(sheet) == list(pd.read_csv("sheet.csv"))
    assert sheet.text.str.startswith("'@shop").all()
    assert "'=1+1" in set(sheet.checked)

    page = audit("rows.jsonl --checked checked-1.csv --corrected out.jsonl")
    best = pd.read_json("out.jsonl", lines=True).best_label
    assert best[list(answered)].to_dict() == answered
    assert "Wrong labels (90% interval)" in page.inner_text("#facts")
    assert page.inner_text("#tally") == "0 of 50 checked"
    page.keyboard.press("g")
    assert (again := download(page)).name == "checked-2.csv"
    assert set(pd.read_csv(again).line) > set(sheet.line)


def test_answers_about_tags_come_back_as_they_were_given(audit, download):
    random, names = np.random.default_rng(0), np.array(["=a", 'b, "c"', "d"])
    has = random.random((90, 3)) < 0.5
    rows = pd.DataFrame(8 * has + random.normal(size=has.shape)).add_prefix("x")
    rows["labels"] = [names[each].tolist() for each in has]
    rows.to_json("rows.jsonl", orient="records", lines=True)
    page = audit("rows.jsonl")
    first = current_line(page) - 1
    page.keyboard.press("o")
    for name in names[~has[first]]:
        page.locator("#options").get_by_title(name, exact=True).click()
    page.click("#done")
    second = current_line(page) - 1
    page.keyboard.press("g")
    audit(f"rows.jsonl --checked {download(page).name} --corrected out.jsonl")
    best = pd.read_json("out.jsonl", lines=True).best_label.map(json.loads)
    assert (best[first], best[second]) == (names.tolist(), rows.labels[second])


def test_an_answer_follows_its_picture_to_another_folder(audit, download, encoder):
    random = np.random.default_rng(0)
    for k in range(60):
        pixels = random.integers(80, size=(28, 28, 3)) + 170 * np.eye(3, dtype=int)[2 * (k % 2)]
        folder = Path("photos", "blue" if k % 2 or k == 10 else "red")
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{k}.png")
    Path("photos/red/torn.png").write_text("no picture")

    page = audit("photos --encoder encoder")
    assert "torn.png" in page.inner_text("#warnings")
    page.get_by_role("link", name="Suspects").click()
    page.get_by_text("worst first").wait_for()
    assert page.inner_text(".card.current dd") == "blue/10.png"
    assert page.locator(".card.current img").evaluate("image => image.naturalWidth") == 28
    page.get_by_role("button", name="red suggested").first.click()
    sheet = download(page).name

    Path("photos/blue/10.png").rename("photos/red/10.png")
    audit(f"photos --encoder encoder --checked {sheet} --corrected labels.csv")
    table = pd.read_csv("labels.csv", index_col="file")
    assert table.loc["photos/red/10.png"].tolist() == ["red", "red", 1]
    assert table.best_label.isna().to_dict() == {path: "torn" in path for path in table.index}


def test_a_wide_table_shows_every_column_and_what_speaks_against_the_label(audit):
    true = np.arange(120) % 2
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 55)).round(2))
    rows = rows.add_prefix("the rather long name of measurement ")
    rows[rows.columns[40]] += 20 * true
    rows["label"] = np.where(true ^ (np.arange(120) == 8), "sick", "well")
    pd.concat([rows, rows[:1]]).to_csv("rows.csv", index=False)
    Path("twin.csv").write_text("line,checked\n2,well\n")
    page = audit("rows.csv --checked twin.csv -C 1")
    page.get_by_role("link", name="Suspects").click()
    suspect = page.locator('.card[data-row="8"]:has(.evidence)')
    assert suspect.locator(".evidence b").first.inner_text() == rows.columns[40]
    assert suspect.locator("dt").all_inner_texts() == list(rows.columns[:55])
    page.get_by_role("link", name="Repeats").click()
    states = page.locator(".copies .card")
    states.first.wait_for()
    assert [each.get_attribute("data-state") for each in states.all()] == ["confirmed", "open"]


def test_a_thumbnail_is_upright_and_small(tmp_path):
    wide = np.zeros((400, 1200, 3), np.uint8)
    wide[:, :600, 0] = 255
    turned = Image.Exif()
    turned[274] = 6  # the left side is the top
    Image.fromarray(wide).save(path := tmp_path / "photo.jpg", exif=turned)
    shown = Image.open(io.BytesIO(thumbnail(str(path))[0]))
    assert shown.size == (107, 320)
    assert shown.getpixel((50, 20))[0] > 200 > shown.getpixel((50, 300))[0]
    assert thumbnail(str(tmp_path / "gone.jpg")) is None
