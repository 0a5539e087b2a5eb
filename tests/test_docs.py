"""The manual's examples run and print what they say, its figures hold, and its links resolve."""

import inspect
import re
import socket
from pathlib import Path
from urllib.parse import unquote

import matplotlib
import pytest
import torch
from matplotlib import pyplot

from benchmarks.noisy.methods import METHODS, run
from benchmarks.noisy.sets import load

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("C*.md")), *sorted((ROOT / "docs").glob("*.md"))]
# The examples that the released manual gave. They never change.
RELEASED = sorted((ROOT / "tests/fixtures/manual-0.1.0").glob("*.md"))
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)\s]+)[^)]*\)|(?:src|href)=\"([^\"]+)\"|^\[[^]^]+\]: +(\S+)", re.M)
ABOUT = re.compile(r"print\(.*# about (\d+(?:\.\d+)?)")
# The pages whose examples take over a second.
SLOW = {"audit.md", "lightning.md", "networks.md", "few-shot.md", "first-page.md"}
SLOW |= {"README.md", "checking.md", "models.md"}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def examples_of(pages):
    marked = [pytest.param(page, marks=[pytest.mark.slow] * (page.name in SLOW)) for page in pages]
    return pytest.mark.parametrize("page", marked, ids=[page.name for page in pages])


def run_examples(page):
    """Run the page's python blocks in one namespace. Tracebacks give lines of the page.

    A line `print(..., value)  # about 0.94` must print that figure, to 2%.
    """
    text = page.read_text(encoding="utf-8")

    def checked_print(*values, **options):
        print(*values, **options)
        line = inspect.currentframe().f_back.f_lineno
        if claim := ABOUT.search(text.splitlines()[line - 1]):
            assert float(values[-1]) == pytest.approx(float(claim[1]), rel=0.02), f"line {line}"

    namespace = {"__name__": "__main__", "print": checked_print}
    for block in FENCE.finditer(text):
        indent, language, code = block.groups()
        if language == "python":
            code = re.sub(f"(?m)^{indent}", "", code)
            padding = "\n" * text.count("\n", 0, block.start(3))
            exec(compile(padding + code, str(page), "exec"), namespace)
    return namespace


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ +(.+?) *$", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for match in LINK.finditer(re.sub(r"`[^`\n]*`", "", prose(page))):
        link = match[match.lastindex]
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (
            anchor and path[-3:] in ("", ".md") and anchor not in anchors(target)
        ):
            broken.append(link)
    return broken


@pytest.fixture
def new_user(tmp_path, monkeypatch):
    """An empty folder, with no data sets, network or screen."""

    def refuse(*args, **kwargs):
        raise OSError("the manual's examples must run offline")

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TORCH_SLIDE_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    matplotlib.use("agg")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield
    pyplot.close("all")


@examples_of(PAGES)
@pytest.mark.usefixtures("new_user")
@pytest.mark.filterwarnings("error::torch_slide.solver.SlideWarning")
def test_examples_run(page):
    run_examples(page)


@examples_of(RELEASED)
@pytest.mark.usefixtures("new_user")
@pytest.mark.filterwarnings("error::torch_slide.solver.SlideWarning")
def test_examples_of_the_released_manual_run(page):
    run_examples(page)


def stated_accuracies(page):
    """`{set: accuracy}` from the column `tune` of the page's first table."""
    table = re.findall(r"(?m)^\|.*\| tune \|.*\n(?:\|.*\n)+", prose(page))[0]
    header, _, *rows = (
        [cell.strip("*` ") for cell in line.split("|")] for line in table.splitlines()
    )
    column = header.index("tune")
    return {row[1]: float(re.match(r"[\d.]+", row[column])[0]) for row in rows if row[1] != "mean"}


def test_the_first_example_states_its_result():
    assert ABOUT.search(PAGES[0].read_text(encoding="utf-8"))


@pytest.mark.slow
@pytest.mark.usefixtures("data_dir")
@pytest.mark.parametrize(("name", "stated"), stated_accuracies(ROOT / "docs/accuracy.md").items())
def test_the_manual_states_the_accuracy_that_tune_reaches(name, stated):
    data = load(name)
    # Another processor rounds otherwise, which moves a few test rows.
    slack = max(0.5, 300 / len(data.y_test))
    assert run(METHODS["tune"], data).accuracy == pytest.approx(stated, abs=slack)


@each_page
def test_links_resolve(page):
    assert broken_links(page) == []


def test_blocks_share_a_namespace_and_fragments_are_left_out(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\na = 1\n```\n```py\nb(\n```\n- item\n  ```python\n  a += 1\n  ```\n")
    assert run_examples(page)["a"] == 2


def test_a_failing_example_points_to_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# Title\n\n```python\na = 1\na / 0\n```\n")
    with pytest.raises(ZeroDivisionError) as caught:
        run_examples(page)
    assert caught.traceback[-1].lineno + 1 == 5


def test_a_printed_figure_that_is_off_fails(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nprint(0.93)  # about 0.94\nprint('a', 0.9)  # about 0.94\n```\n")
    with pytest.raises(AssertionError, match="line 3"):
        run_examples(page)


def test_missing_files_and_headings_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "## The `fit` command\n[a](#the-fit-command) [b](page.md#gone) ![c](gone.png)\n"
        '[d](https://example.org) `e[0](f)` <img src="lost.png">\n'
    )
    assert broken_links(page) == ["page.md#gone", "gone.png", "lost.png"]
