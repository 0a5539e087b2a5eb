"""`torch-slide review` in Chromium: what 100 answers gain, and how long a person waits.

    python benchmarks/review_loop.py DATA_FOLDER WORK_FOLDER [--tasks pictures texts table]

DATA_FOLDER holds extra/t10k-*-ubyte.gz (MNIST), extra/stsa.binary.* (SST-2) and tables/census.*.
The true labels play the person, by keyboard, for the rows that the page asks for and no others.
Halfway the command is killed and started again. At the end the page saves the model.
"""

import argparse
import gzip
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from PIL import Image
from playwright.sync_api import Page, sync_playwright

from torch_slide import fit_model, load_model

ANSWERS, PICTURES, NEW_PICTURES, TABLE_ROWS = 100, 1000, 200, 10_000
# From a key to the frame that shows the next row, with its picture; and whether the page learned.
TIMER = """
window.waits = [];
addEventListener("keydown", async ({ timeStamp }) => {
  await new Promise(requestAnimationFrame);
  await document.querySelector(".card.current img")?.decode();
  await new Promise((painted) => setTimeout(painted));
  const isLearning = document.getElementById("tally").textContent.includes("learning");
  waits.push([performance.now() - timeStamp, isLearning]);
}, true);
"""


class Task(NamedTuple):
    path: Path
    true: np.ndarray  # indices of classes, in the order of the data's rows
    new: Any
    new_true: np.ndarray


def with_errors(true: np.ndarray) -> np.ndarray:
    """Errors with a pattern: six in ten rows of each odd class get the class before it."""
    return true - (true % 2) * (np.random.default_rng(0).random(len(true)) < 0.6)


def pictures(data: Path, work: Path) -> Task:
    def read(pattern: str, header: int) -> np.ndarray:
        content = gzip.decompress(next((data / "extra").glob(pattern)).read_bytes())
        return np.frombuffer(content, np.uint8, offset=header)

    images, true = read("t10k-images*.gz", 16).reshape(-1, 28, 28), read("t10k-labels*.gz", 8)
    folders = [f"digits/{y}" for y in with_errors(true[:PICTURES])] + ["new"] * NEW_PICTURES
    paths = [work / folder / f"{k:04}.png" for k, folder in enumerate(folders)]
    for image, path in zip(images, paths, strict=False):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(path)
    order = np.argsort(np.array(paths[:PICTURES], dtype=str))
    return Task(work / "digits", true[order], work / "new", true[PICTURES : len(paths)])


def texts(data: Path, work: Path) -> Task:
    files = (data / "extra" / f"stsa.binary.{part}" for part in ("train", "test", "dev"))
    lines = [line for file in files for line in file.read_text("utf-8").splitlines()]
    names = {"0": "negative", "1": "positive"}
    rows = pd.DataFrame({"text": [s[2:] for s in lines], "label": [names[s[0]] for s in lines]})
    return from_frame(rows, len(rows) - 872, work / "reviews.csv")


def table(data: Path, work: Path) -> Task:
    return from_frame(pd.read_csv(data / "tables/census.csv.gz"), TABLE_ROWS, work / "census.csv")


def from_frame(rows: pd.DataFrame, size: int, path: Path) -> Task:
    true, names = pd.factorize(rows.pop("label"), sort=True)
    rows[:size].assign(label=names[with_errors(true[:size])]).to_csv(path, index=False)
    return Task(path, true[:size], rows[size:], true[size:])


@contextmanager
def reviewing(page: Page, path: Path) -> Iterator[None]:
    """Run the command and open its page. After the block, kill the command."""
    line = [sys.executable, "-m", "torch_slide.cli", "review", str(path), "--no-browser", "-q"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as command:
        try:
            assert command.stdout is not None
            page.goto(command.stdout.readline().split()[-1])
            yield
        finally:
            command.kill()


def answer(page: Page, task: Task, count: int, pace: float) -> list[Any]:
    """Answer so many rows, and return the waits. The keys are 0 to 9 for digits, else from 1."""
    for _ in range(count):
        page.wait_for_timeout(1000 * pace)
        row = int(page.get_attribute(".card.current", "data-row") or "")
        page.keyboard.press(str(task.true[row] + task.path.is_file()))
    page.wait_for_function("count => waits.length === count", arg=count)
    return list(page.evaluate("waits"))


def run(page: Page, task: Task, pace: float) -> None:
    sheet, model = (task.path.with_suffix(end) for end in (".checked.csv", ".model.json"))
    for path in sheet, model:
        path.unlink(missing_ok=True)
    with reviewing(page, task.path):
        waits = answer(page, task, ANSWERS // 2, pace)
    with reviewing(page, task.path):
        waits += answer(page, task, ANSWERS // 2, pace)
        facts = " ".join(page.inner_text("#facts").split())
        for scheme in "dark", "light":
            page.emulate_media(color_scheme=scheme)
            page.screenshot(path=task.path.with_suffix(f".{scheme}.png"))
        page.click("#save-model")
        page.get_by_text(model.name).wait_for()

    times, learning = np.array(waits).T
    print(f"{task.path.name}: {len(pd.read_csv(sheet))} of {ANSWERS} answers in the sheet; {facts}")
    print(f"  next row in {np.median(times):.0f} ms, at most {times.max():.0f};", end=" ")
    print(f"{learning.sum():.0f} answers while it learned")
    for name, each in ("no answers", fit_model(task.path)), ("the page's model", load_model(model)):
        right = each.predict(task.new) == each.classes[task.new_true]
        print(f"  {name}: {right.mean():.1%} of {len(right):,} new rows right", flush=True)


def main() -> None:
    tasks = {"pictures": pictures, "texts": texts, "table": table}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=list(tasks))
    parser.add_argument("--pace", type=float, default=0.5, help="seconds between answers")
    arguments = parser.parse_args()
    arguments.work.mkdir(exist_ok=True)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 800})
        page.set_default_timeout(600_000)
        page.add_init_script(TIMER)
        for name in arguments.tasks:
            run(page, tasks[name](arguments.data, arguments.work), arguments.pace)


if __name__ == "__main__":
    main()
