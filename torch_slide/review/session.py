"""A live review: the page is served, each answer is saved, and the audit learns between rounds.

The server's threads save answers and hand out the latest findings, so nobody waits for a model.
The caller's thread does all that takes long: it learns, and saves the model or the table.
"""

import json
import os
import re
import time
import warnings
import webbrowser
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Event, Lock, Thread
from typing import Any

from pandas import Series

from torch_slide._core.messages import DataError, FilePath, counted, option
from torch_slide._core.output import printable, say
from torch_slide._core.progress import showing_progress
from torch_slide.data.sheets import Answers, check_sheets
from torch_slide.io.folders import without_companions
from torch_slide.model.auditing import audit_prepared, by_position, read_to_audit
from torch_slide.model.fitting import fit_prepared
from torch_slide.model.options import Columns, Options
from torch_slide.model.outputs import ANSWER_SHEET
from torch_slide.model.preparation import PreparedData
from torch_slide.review import content
from torch_slide.review.answers import AnswerSheet
from torch_slide.review.cells import RowCells
from torch_slide.review.corrected import write_corrected
from torch_slide.review.findings import Findings
from torch_slide.review.server import listen, serving

# The audit learns after so many new answers, or after a pause of so many seconds.
_ROUND, _PAUSE = 5, 1.5
# The accuracy takes a search of its own, so while answers keep coming it is renewed less often.
_ACCURACY_ROUND = 25
# The rows that the page holds in reserve, for a person who is quicker than the learning.
_QUEUE = 150
_PICTURE_SIDE = 640
# A sheet's preferred port. A browser keeps unsaved answers by port, and so finds them again.
_PORTS = range(20_000, 30_000)


def review_data(
    data: Any,
    *,
    label: Columns = None,
    labels: Any = None,
    answers: FilePath | None = None,
    votes: Columns = None,
    port: int | None = None,
    browser: bool = True,
    progress: bool = True,
    **options: Any,
) -> dict[int, Any]:
    """Check labels in the browser, as `torch-slide review` does.

    Prints the page's address, and returns when you press Finish there, or interrupt the call.

    Args:
        data, label, labels, votes, options: As in `audit_data`. The answers in `checked` are
            copied to the sheet, unless it has its own for their rows.
        answers: The sheet, a CSV file, to which each answer is saved at once. If it exists, the
            review goes on from it. By default it lies beside the data, as `tickets.checked.csv`
            for `tickets.csv`. For data in memory it is `data.checked.csv`, or with
            `label="intent"`, `data.intent.checked.csv`.
        port: Of the server, which listens on 127.0.0.1 only. By default a free one.
        browser: Open the page in the default browser.
        progress: Show on standard error what was read, and the progress of the first audit.

    Returns:
        All answers in the sheet, as `checked` for `fit_model` and `audit_data`: each row's
        position, with its true label, None for "no class", or "?" for "cannot tell".
    """
    settled = Options.of(label=label, labels=labels, **options)
    paths = _source_paths(data, labels)
    path = _default_sheet(paths, settled) if answers is None else os.fspath(answers)
    ANSWER_SHEET.check(path, *paths)
    check_sheets([path] if os.path.isfile(path) and os.path.getsize(path) else None)
    preferred = _PORTS[zlib.crc32(os.fsencode(os.path.abspath(path))) % len(_PORTS)]
    with listen(port, preferred) as listener:
        review = Review.start(data, settled, votes, path, progress)
        with suppress(KeyboardInterrupt), serving(review, listener) as address:
            print(f"Review at {address}", flush=True)
            if progress:
                say(f"Each answer is saved to {path}. To stop, press Finish, or Ctrl+C here.")
            if browser:  # some browsers return only when they are closed
                Thread(target=webbrowser.open, args=[address], daemon=True).start()
            review.work()
    if progress and (saved := len(review.sheet.answers)):
        say(f"{path} has {counted(saved, 'answer')}; use them with {option('checked', path)}")
    return by_position(review.sheet.answers, review.data)


class Review:
    """The state of a review, and the `Backend` of its server."""

    def __init__(
        self, prepared: PreparedData, sheet: AnswerSheet, findings: Findings, task: content.Json
    ) -> None:
        self.prepared, self.data, self.sheet, self._task = prepared, prepared.data, sheet, task
        self._images = self.data.images
        self._lock, self._finished = Lock(), Event()
        self._commands: SimpleQueue[tuple[str, Future[str]]] = SimpleQueue()
        self._outputs: dict[str, str] = {}
        self._activity = self._trouble = ""
        self.shown: content.Json = {"round": -1, "cards": {}}
        # The answers that learning was last tried on, and those behind the accuracy.
        self._learned = self._assessed = findings.answers
        self._accuracy, self._last_answer = findings.audit.accuracy, 0.0
        self._publish(findings)

    @classmethod
    def start(
        cls, source: Any, options: Options, votes: Columns, path: str, progress: bool
    ) -> "Review":
        """Read the data and the sheet, and run the first audit."""
        with content.overheard() as heard:
            with showing_progress(progress):
                prepared = read_to_audit(source, options, votes)
            data, earlier = prepared.data, prepared.answers
            for note in data.train.rows.notes * progress:
                say(f"{data.train.rows.name}: {note}")
            try:
                sheet = AnswerSheet(path, data, options.reading.encoding)
            except DataError as error:
                raise DataError(
                    f"{error}. To begin another sheet, give {option('answers')}"
                ) from None
            prepared = replace(prepared, answers=Answers(earlier | sheet.answers))
            prepared.give_warnings()
            with showing_progress(progress):
                findings = Findings.of(RowCells(data), audit_prepared(prepared), prepared.answers)
        sheet.save({row: earlier[row] for row in earlier if row not in sheet.answers}, findings)
        task = content.describe_task(findings, [path], os.path.basename(path), heard)
        return cls(prepared, sheet, findings, task | {"live": True})

    def page(self) -> bytes:
        answers = content.describe_answers(self.data, self.sheet.answers)
        return content.render(self._task | self.shown | {"answers": answers})

    def picture(self, row: int) -> tuple[bytes, str] | None:
        if self._images is None or row >= len(self._images):
            return None
        return content.thumbnail(self._images[row], _PICTURE_SIDE)

    def exchange(self, entries: Sequence[dict[str, str]], known_round: int) -> bytes:
        """Save the page's answers. The reply has all answers, and any findings that are newer."""
        with self._lock:
            before = self.sheet.answers
            self.sheet.refresh()
            self.sheet.take(entries, self.findings)
            if (answers := self.sheet.answers) is not before:
                self._last_answer = time.monotonic()
        shown = self.shown
        reply = {
            "answers": content.describe_answers(self.data, answers),
            "findings": content.news(shown, known_round),
            "activity": self._activity,
            "trouble": self._trouble,
        }
        return json.dumps(reply, separators=(",", ":")).encode()

    def command(self, name: str) -> Future[str]:
        """Ask for "save-model", "save-table" or "finish". The result is a message."""
        done = Future[str]()
        if name == "finish":
            done.set_result(f"Your answers are in {printable(self.sheet.path)}.")
            self._finished.set()
        else:
            self._commands.put((name, done))
        return done

    def work(self) -> None:
        """Learn, and carry out the page's commands, until the review is finished."""
        while not (self._finished.is_set() and self._commands.empty()):
            try:
                name, done = self._commands.get(timeout=0.05)
            except Empty:
                self._learn_if_due()
                continue
            try:
                with self._busy("saving"):
                    message = self._save_model() if name == "save-model" else self._save_table()
                done.set_result(printable(message))
            except Exception as error:  # the page shows it, and the review goes on
                done.set_exception(ValueError(str(error)))

    def _learn_if_due(self) -> None:
        answers, has_paused = self.sheet.answers, time.monotonic() - self._last_answer > _PAUSE
        try:
            if _changes(answers, self._learned) >= (1 if has_paused else _ROUND):
                self.learn(answers, assess=_changes(answers, self._assessed) >= _ACCURACY_ROUND)
            elif has_paused and answers.labels != self._assessed.labels:
                self.learn(answers, assess=True)
        except (ValueError, RuntimeError, MemoryError) as error:
            self._trouble = printable(
                f"Your answers are saved, but learning from them failed: {error}"
            )

    def learn(self, answers: Answers, assess: bool) -> None:
        """Audit again with these answers, and with `assess` estimate the accuracy too."""
        self._learned, self._assessed = answers, answers if assess else self._assessed
        with self._busy("learning"), warnings.catch_warnings(action="ignore"):  # given at the start
            audit = self.findings.audit.with_checks(answers.labels, accuracy=assess)
            self._accuracy, self._trouble = audit.accuracy if assess else self._accuracy, ""
            self._publish(Findings.of(self.findings.cells, audit, answers))

    def _publish(self, findings: Findings) -> None:
        picture = None if self._images is None else "pictures/{}".format
        shown = content.describe_findings(
            findings, findings.to_check(_QUEUE), picture, self._accuracy
        )
        self.findings, self.shown = findings, content.next_round(shown, self.shown)

    def _save_model(self) -> str:
        data, answers = self.data, self.sheet.answers
        if self.prepared.votes is not None:
            consensus = self._latest().best
            data = replace(data, train=replace(data.train, y=consensus))
            answers = Answers({row: answer for row, answer in answers.items() if answer is None})
        model, _ = fit_prepared(replace(self.prepared, data=data, answers=answers, votes=None))
        model.save(path := self._output("model", ".json"))
        accuracy = model.report and model.report.accuracy
        score = "" if accuracy is None else f" Its accuracy on true labels: {accuracy}."
        return f"Saved {path}, with {counted(len(self.sheet.answers), 'answer')}.{score}"

    def _save_table(self) -> str:
        own = os.path.splitext(self.data.train.rows.name)[1].lower()
        path = self._output("corrected", own if own in (".jsonl", ".parquet") else ".csv")
        notes = write_corrected(path, self._latest()), *self.data.train.rows.warnings
        self.data.train.rows.warnings.clear()
        return "; ".join(notes)

    def _latest(self) -> Findings:
        if (answers := self.sheet.answers) != self.findings.answers:
            self.learn(answers, assess=False)
        return self.findings

    def _output(self, kind: str, suffix: str) -> str:
        """A path beside the sheet. A review writes over its own files, and no others."""
        stem = os.path.splitext(self.sheet.path)[0].removesuffix(".checked")
        names = (f"{stem}.{kind}{f'-{n}' * (n > 1)}{suffix}" for n in count(1))
        return self._outputs.setdefault(kind, next(n for n in names if not os.path.lexists(n)))

    @contextmanager
    def _busy(self, activity: str) -> Iterator[None]:
        before, self._activity = self._activity, activity
        try:
            yield
        finally:
            self._activity = before


def _source_paths(data: Any, labels: Any) -> list[str]:
    """The paths that the data is read from, if it is not in memory."""
    is_list = isinstance(data, list | tuple) and (
        labels is None or isinstance(labels, str | os.PathLike)
    )
    paths = [p for p in (data if is_list else [data]) if isinstance(p, str | os.PathLike)]
    return without_companions([os.fspath(path) for path in paths])


def _default_sheet(paths: list[str], options: Options) -> str:
    """Of several files, that of the first which has a sheet, so that more files may be added.

    The same rows can have other labels, which their fingerprints do not show. So whatever else
    tells where the labels are from is part of the name.
    """
    paths = [path for path in paths if not path.startswith("/dev/")]  # standard input, or a pipe
    labels = options.reading.labels
    origins = (
        options.reading.sheet,
        Path(labels).stem if isinstance(labels, str | os.PathLike) else None,
        labels.name if isinstance(labels, Series) else None,
        None if paths else options.label,
    )
    words = re.findall(r"\w+", " ".join(str(each) for each in origins if each is not None))
    ending = f".{'-'.join(words)[:50]}" * bool(words) + ".checked.csv"
    sheets = [_beside(path, ending) for path in paths] or [f"data{ending}"]
    return next(filter(os.path.exists, sheets), sheets[0])


def _beside(path: str, ending: str) -> str:
    """A file named after `path`: beside it, or here if that folder cannot be written to."""
    source = Path(os.path.abspath(path))
    named = source.parent / f"{source.stem if source.is_file() else source.name}{ending}"
    if not os.access(source.parent, os.W_OK):
        return named.name
    return str(named) if os.path.isabs(path) else os.path.relpath(named)


def _changes(new: Answers, old: Answers) -> int:
    """The number of rows whose answers differ."""
    rows = () if new is old else new.keys() | old.keys()
    return sum(new.get(row, ()) != old.get(row, ()) for row in rows)
