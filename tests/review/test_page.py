"""The page in a browser, on content that is written out here."""

import csv

import pytest

from torch_slide.review.content import render

pytestmark = pytest.mark.slow

CLASSES = ["bird", "cat", "cattle", "dog", "wildcat"]


def card(row, line=None, fingerprint=None, **fields):
    sheet = {"line": str(line or row + 2), "given": "cat", "fingerprint": fingerprint or f"r{row}"}
    labels = {"given": [1], "suggested": [3], "confidence": 0.9, "runner_up": [0]}
    content = {"pictures": [], "texts": [("body", f"text {row}")], "cells": [("id", f"T-{row}")]}
    return {"row": row, "sheet": sheet} | labels | content | fields


def review_of(classes=CLASSES, **fields):
    """Rows 0 to 5 are to be checked, and 5 to 7 are suspects. Row 8 is past the page's limits."""
    bare = {name: card(8)[name] for name in ("row", "sheet", "given", "suggested")}
    return {
        "name": "pets.csv",
        "question": "pets",
        "page": "first",
        "live": False,
        "unit": "line",
        "classes": classes,
        "has_tags": False,
        "has_pictures": False,
        "warnings": [],
        "sheet": {
            "name": "checked-1.csv",
            "columns": ["line", "checked", "fingerprint"],
            "classes": classes,
            "no_class": "no class",
            "cannot_tell": "?",
            "next_steps": [("To go on", "--checked checked-1.csv")],
        },
        "counts": [("Rows", 9)],
        "estimates": [("Wrong labels", None)],
        "answers": [],
        "cards": {row: card(row) for row in range(7)} | {7: card(7, given=[0]), 8: bare},
        "to_check": list(range(6)),
        "suspects": {"rows": [7, 6, 5], "count": 30},
        "off_topic": {"rows": [], "count": 0},
        "confusions": [
            {"given": "cat", "suggested": "dog", "count": 20, "rows": [6, 5, 8]},
            {"given": "bird", "suggested": "dog", "count": 10, "rows": [7]},
        ],
        "repeats": {
            "sets": [
                {"rows": [6, 7], "count": 2, "labels": 2},
                {"rows": [0, 1], "count": 2, "labels": 1},
            ],
            "count": 2,
        },
        "annotators": [],
    } | fields


@pytest.fixture
def show(context, tmp_path):
    def show(review):
        (path := tmp_path / "review.html").write_bytes(render(review))
        page = context.new_page()
        page.goto(path.as_uri())
        return page

    return show


@pytest.fixture
def answers(download):
    def answers(page):
        with open(download(page), encoding="utf-8-sig", newline="") as file:
            return {int(row["line"]) - 2: row["checked"] for row in csv.DictReader(file)}

    return answers


def press(page, keys):
    for key in keys.split():
        page.keyboard.press(key)


def current(page):
    return int(page.get_attribute(".card.current", "data-row"))


def open_view(page, link):
    old = page.query_selector("#view > *")
    page.get_by_role("link", name=link).first.click()
    old.wait_for_element_state("hidden")
    return [int(each.get_attribute("data-row")) for each in page.locator(".card").all()]


def test_the_keyboard_confirms_corrects_skips_and_undoes(show, answers):
    page = show(review_of())
    assert page.is_disabled("#download")
    press(page, "g S ArrowDown 1 o c a t Enter")
    assert answers(page) == {0: "cat", 1: "dog", 3: "bird", 4: "cat"}
    assert page.inner_text("#tally") == "4 of 6 checked"
    press(page, "ArrowUp 5 u u o c a t ArrowDown Enter ArrowLeft ArrowLeft Delete")
    press(page, "Control+g o d Escape n c")
    assert answers(page) == {0: "cat", 1: "dog", 3: "no class", 4: "cattle", 5: "?"}
    assert "--checked checked-1.csv" in page.inner_text("#next-step")


def test_no_answer_is_stored_that_was_not_meant(show, answers):
    cards = {row: card(row) for row in range(9)} | {1: card(1, suggested=[1])}
    page = show(review_of(cards=cards))
    for _ in range(4):
        page.keyboard.down("s")
    page.keyboard.up("s")
    press(page, "s")  # nothing is suggested here
    assert (current(page), answers(page)) == (1, {0: "dog"})

    # The dialog closes on the first click, and the second would hit a button beneath it.
    press(page, "o")
    beneath = page.locator('.card .choice[title="dog"]')
    page.locator("#options").get_by_title("wildcat").click()
    beneath.nth(1).dispatch_event("click", {"detail": 2})
    assert answers(page) == {0: "dog", 1: "wildcat"}

    press(page, "g g g g s 1 Delete")  # three keys after the last row
    assert answers(page) == {0: "dog", 1: "wildcat"} | dict.fromkeys(range(2, 6), "cat")
    open_view(page, "Confusions")
    press(page, "u")
    assert (current(page), page.get_attribute(".card.current", "data-state")) == (5, "open")


def test_the_mouse_does_the_same(show, answers):
    page = show(review_of())
    cards = page.locator(".card")
    for row, label in enumerate(["cat given", "dog suggested, 90%", "Other", "cat", "No class"]):
        cards.nth(row).get_by_role("button", name=label).click()
        if label == "Other":
            page.locator("#picker").get_by_role("button", name="wildcat").dblclick()
    cards.nth(3).get_by_role("button", name="Clear").click()
    assert answers(page) == {0: "cat", 1: "dog", 2: "wildcat", 4: "no class"}
    states = [each.get_attribute("data-state") for each in cards.all()]
    assert states[:4] == ["confirmed", "corrected", "corrected", "open"]


def test_answers_outlive_a_reload_and_changes_to_the_data(show, answers):
    twins = {row: card(row, fingerprint="twin") for row in (1, 2)}
    page = show(review_of(cards=review_of()["cards"] | twins))
    press(page, "g s 1 5")
    page.reload()
    assert current(page) == 4
    assert show(review_of(question="another file")).is_disabled("#download")

    # A class and ten rows are added, and row 3 is no longer asked about.
    prints = ["r0", "twin", "twin", *(f"new{row}" for row in range(3, 9))]
    moved = {row: card(row, row + 12, each) for row, each in enumerate(prints)}
    later = show(review_of(["ant", *CLASSES], cards=moved, page="second"))
    assert "1 answer from an earlier page" in later.inner_text("#carried")
    assert answers(later) == {10: "cat", 11: "dog", 12: "bird", 3: "wildcat"}


def test_the_download_has_earlier_rounds_whose_answers_can_be_changed(show, answers):
    earlier = [(6, [0]), (7, "no class"), (8, "cannot tell")]
    page, other = show(review_of(answers=earlier)), show(review_of(answers=earlier))
    assert open_view(page, "Answered") == [7, 6]
    press(page, "ArrowLeft ArrowRight 4")
    other.keyboard.press("g")
    page.get_by_text("1 of 6 checked").wait_for()
    assert answers(page) == answers(other) == {0: "cat", 6: "dog", 7: "no class", 8: "?"}
    # What was typed into the sheet since then prevails.
    assert answers(show(review_of(answers=[(6, [2])]))) == {0: "cat", 6: "cattle"}


def test_without_storage_the_page_says_so_and_still_works(context, show, answers):
    context.add_init_script("Storage.prototype.setItem = () => { throw new Error('full'); }")
    page = show(review_of())
    press(page, "s")
    assert page.is_visible("#no-storage")
    assert answers(page) == {0: "dog"}


def test_a_confusion_or_a_set_of_copies_is_answered_at_once(show, answers):
    page = show(review_of(annotators=[("Ann", 1200, 0.614), ("Bo", 0, None)]))
    assert open_view(page, "Suspects") == [7, 6, 5]
    assert "3 of 30" in page.inner_text(".intro")
    open_view(page, "Confusions")
    assert page.locator("tbody tr").first.inner_text().split()[:3] == ["cat", "dog", "20"]
    assert open_view(page, "Review") == [6, 5]
    press(page, "g")
    page.get_by_role("button", name="Accept the suggestion").click()
    assert answers(page) == {6: "cat", 5: "dog", 8: "dog"}
    press(page, "u")
    assert open_view(page, "Repeats") == [6, 7, 0, 1]
    assert "2 different labels" in page.locator("h2").first.inner_text()
    page.get_by_role("button", name="Answer all 2").last.click()
    press(page, "b Enter")
    assert answers(page) == {0: "bird", 1: "bird", 6: "cat"}
    open_view(page, "Annotators")
    assert page.inner_text("tbody").split() == ["Ann", "1,200", "61%", "Bo", "0"]


def test_the_search_ignores_accents_order_and_separators(show):
    page = show(review_of(["Crème brûlée", "top_up_failed", "failed-transfer", "Straße", "+"]))
    press(page, "o")
    for typed, found in {
        "brulee CREME": ["Crème brûlée"],
        "failed top-up": ["top_up_failed"],
        "topup": ["top_up_failed"],
        "fail": ["failed-transfer", "top_up_failed"],
        "strasse": ["Straße"],
        "+": ["+"],
    }.items():
        page.fill("#search", typed)
        assert page.locator("#options bdi").all_inner_texts() == found


def test_tags_are_switched_one_by_one(show, answers):
    cards = {row: card(row, given=[1, 3], suggested=[]) for row in range(9)}
    page = show(review_of(has_tags=True, cards=cards))
    press(page, "g s o b Enter d o Enter Enter")
    assert answers(page) == {0: "[cat, dog]", 1: "[]", 2: "[bird, cat]"}


def test_users_text_stays_text(show, answers):
    text = '</script><!--<script><img src="x"> <b>$name</b> &amp; "a", \u05e9\u2028b'
    pair = [(text, text)]
    page = show(
        review_of(
            [f"{k}{text}" for k in range(5)],
            name=text,
            cards={row: card(row, texts=pair * 2, cells=pair, evidence=pair) for row in range(9)},
            warnings=[text],
            confusions=[{"given": text, "suggested": text, "count": 1, "rows": [5]}],
            annotators=[(text, 1, 0.5)],
        )
    )
    assert page.title() == f"Review of {text}"
    assert page.locator(".text").first.text_content() == text * 2
    press(page, "s o")
    assert page.locator("#picker img").count() == 0
    press(page, "Escape")
    for view in "Confusions", "Review", "Annotators":
        open_view(page, view)
        assert text in page.text_content("#view")
        assert (page.locator("img").count(), page.locator("script").count()) == (0, 2)
    assert answers(page) == {0: f"3{text}"}
