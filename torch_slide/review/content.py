"""The review page: what it shows, as JSON for its script, and the HTML file around that.

One page serves both `audit --report`, where it is a file that holds all it needs, and `review`,
where a server renews its findings. Rows go by their index among the training rows. A label is a
list of indices of classes: one or, with tags, any number.
"""

import base64
import hashlib
import html
import io
import json
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.estimate import Estimate
from torch_slide._core.messages import counted
from torch_slide._core.output import inert, printable
from torch_slide._core.progress import tracked
from torch_slide.data.sheets import CANNOT_TELL, Answer, Answers, SheetMatcher
from torch_slide.data.tags import tag_cells
from torch_slide.data.training import TrainingData
from torch_slide.embedding.images import UnreadableImage, open_image
from torch_slide.review.findings import Findings

Json = dict[str, Any]

# In page/, in the order in which they use each other. They become one script.
_SCRIPTS = ("common", "answers", "sheet", "cards", "picker", "views", "keys", "live")
# These keep a page of photographs to some 20 MB, and are more than a person gets through.
_ROWS, _SETS, _CONFUSIONS = 1000, 100, 50
# The rows that a set of copies shows at most, and a confusion at least.
_EXAMPLES = 6
# Characters of a cell: on its card, and in the sheet, where it is only a reminder.
_ON_A_CARD, IN_THE_SHEET = 10_000, 200
# In pixels: enough to judge a picture by, at some 15 kB each.
_THUMBNAIL = 320
# The columns of the sheet by which a row is found again.
_IDENTITY = ("line", "given", "fingerprint")
# The fields of a card that are the same in every round.
_CONTENT = ("pictures", "texts", "cells")


@contextmanager
def overheard() -> Iterator[list[str]]:
    """The block's warnings, shown as ever, and kept for whoever only sees the page."""
    heard, show = list[str](), warnings.showwarning

    def keep(message: Warning | str, *others: Any, **options: Any) -> None:
        if str(message) not in heard:
            heard.append(str(message))
        show(message, *others, **options)

    with warnings.catch_warnings():
        warnings.showwarning = keep
        yield heard


def describe_task(
    findings: Findings,
    paths: Sequence[str],
    sheet: str,
    heard: Iterable[str],
    next_steps: Sequence[tuple[str, str]] = (),
) -> Json:
    """What stays the same from round to round.

    Args:
        paths: Of the data. With the label's column they make the question, under which a browser
            keeps its answers apart from those about the same rows in another file.
        sheet: The name of the sheet of answers.
        heard: The warnings to show.
        next_steps: Commands that take the downloaded sheet, each after its purpose.
    """
    data, matcher = findings.data, SheetMatcher(findings.data)
    names = list(map(str, data.classes.tolist()))
    columns = list(findings.sheet(np.arange(0)))
    question = list(map(os.path.abspath, paths)), getattr(data.featurizer, "label_names", ())
    written = [
        str(tag_cells(np.array([[True]]), [name])[0]) if data.has_tags else name for name in names
    ]
    return {
        "name": printable(os.path.basename(os.path.abspath(data.train.rows.name))),
        "question": _digest(question),
        "page": _digest(os.urandom(8)),
        "live": False,
        "unit": data.train.rows.unit,
        "classes": names,
        "has_tags": data.has_tags,
        "has_pictures": data.images is not None,
        "warnings": list(map(printable, heard)),
        "sheet": {
            "name": printable(sheet),
            "columns": list(map(inert, columns)),
            # How answers are written; tags as the items of a JSON list.
            "classes": [inert(text)[1:-1] if data.has_tags else inert(text) for text in written],
            "no_class": matcher.write(None),
            "cannot_tell": matcher.write(CANNOT_TELL),
            "next_steps": next_steps,
        },
    }


def describe_findings(
    findings: Findings,
    to_check: NDArray[np.intp],
    picture: Callable[[int], str | None] | None,
    accuracy: Estimate | None,
    *,
    top: int | None = None,
    reminders: bool = False,
) -> Json:
    """The views, and a card for each of their rows.

    A row past a view's limit gets a card with no content, so that it can be answered with the
    rest of its confusion or set, and keeps its place in the sheet.

    Args:
        picture: Gives the address of a row's picture, if the rows have pictures.
        accuracy: The latest estimate, which may be of an earlier round.
        top: The most suspects to list.
        reminders: Whether a downloaded sheet repeats each row's cells.
    """
    audit = findings.audit
    suspects, off_topic = (
        findings.suspects[: top or _ROWS].tolist(),
        findings.off_topic[:_ROWS].tolist(),
    )
    confusions: list[Json] = [
        {"given": given, "suggested": suggested, "count": len(rows), "rows": rows[:_ROWS]}
        for (given, suggested), rows in list(findings.confusions.items())[:_CONFUSIONS]
    ]
    sets = _repeats(findings)
    groups = [group["rows"] for group in (*confusions, *sets)]
    answered = list(findings.answers)
    shown = {*to_check.tolist(), *suspects, *off_topic, *answered[-_ROWS:]}
    shown.update(*(rows[:_EXAMPLES] for rows in groups))
    cards = _cards(findings, sorted(shown.union(answered, *groups)), reminders)
    _add_content(findings, {row: cards[row] for row in sorted(shown)}, picture)

    counts = {
        "Rows": len(findings.best),
        "Tags" if findings.data.has_tags else "Classes": len(findings.data.classes),
    }
    if unlabelled := int((findings.given < 0).sum()):
        counts["With no label"] = unlabelled
    estimates = {"Wrong labels": audit.noise_rate, "True accuracy": accuracy}
    return {
        "counts": list(counts.items()),
        "estimates": [(title, e and (e.estimate, e.low, e.high)) for title, e in estimates.items()],
        "cards": cards,
        "to_check": to_check.tolist(),
        "suspects": {"rows": suspects, "count": len(findings.suspects)},
        "off_topic": {"rows": off_topic, "count": len(findings.off_topic)},
        "confusions": confusions,
        "repeats": {"sets": sets, "count": len(audit.repeats)},
        "annotators": findings.annotators(),
    }


def next_round(shown: Json, before: Json) -> Json:
    """The findings with their `round`, and for each row with content, `since` which it has it."""
    current, earlier = before["round"] + 1, before.get("since", {})
    rows = (row for row, card in shown["cards"].items() if "cells" in card)
    return shown | {"round": current, "since": {row: earlier.get(row, current) for row in rows}}


def news(shown: Json, known_round: int) -> Json | None:
    """What a page lacks. Megabytes of texts and cells in each round would hold up its next row."""
    if shown["round"] == known_round:
        return None
    lean = {
        row: {name: value for name, value in shown["cards"][row].items() if name not in _CONTENT}
        for row, since in shown["since"].items()
        if since <= known_round
    }
    return shown | {"cards": shown["cards"] | lean}


def describe_answers(data: TrainingData, answers: Answers) -> list[tuple[int, Any]]:
    """Each row with its answer: a label, "no class" or "cannot tell"."""

    def shown(answer: Answer) -> Any:
        if answer is None or answer == CANNOT_TELL:
            return "no class" if answer is None else "cannot tell"
        return _label(data, answer)

    return [(row, shown(answer)) for row, answer in answers.items()]


def report_page(task: Json, findings: Findings, to_check: int, top: int | None) -> bytes:
    """The page as one file that works offline, and asks for so many rows `to_check`."""
    images = findings.data.images

    def picture(row: int) -> str | None:
        assert images is not None
        if (found := thumbnail(images[row])) is None:
            return None
        return f"data:{found[1]};base64,{base64.b64encode(found[0]).decode()}"

    content = describe_findings(
        findings,
        findings.to_check(to_check),
        None if images is None else picture,
        findings.audit.accuracy,
        top=top,
        reminders=True,
    )
    return render(task | content | {"answers": describe_answers(findings.data, findings.answers)})


def render(content: Json) -> bytes:
    """The HTML. Users' text goes in as JSON, and the script shows it only as text."""
    style, script = _read("page.css"), "\n".join(_read(f"{name}.js") for name in _SCRIPTS)
    page = Template(_read("page.html")).substitute(
        name=html.escape(content["name"]),
        # With no "<" left, nothing in it can close its element.
        content=json.dumps(content, separators=(",", ":")).replace("<", "\\u003c"),
        style=style,
        script=script,
        style_hash=_policy_hash(style),
        script_hash=_policy_hash(script),
        sources="data: 'self'" if content["live"] else "data:",
        connections="'self'" if content["live"] else "'none'",
    )
    return page.encode(errors="replace")


def thumbnail(image: Any, side: int = _THUMBNAIL) -> tuple[bytes, str] | None:
    """The picture as the encoder saw it, and its media type; None if it can no longer be read."""
    try:
        opened = open_image(image, at_least=side)
    except UnreadableImage:
        return None
    # A small picture is shown enlarged, and so would JPEG's flaws be.
    kind = "png" if max(opened.size) <= side // 4 else "jpeg"
    opened.thumbnail((side, side))
    opened.info.clear()  # comments and colour profiles
    opened.save(stream := io.BytesIO(), kind)
    return stream.getvalue(), f"image/{kind}"


def _cards(findings: Findings, rows: list[int], reminders: bool) -> dict[int, Json]:
    """What is needed to answer each row: its labels, and its cells of the sheet."""
    data, sheet = findings.data, findings.sheet(np.array(rows, dtype=np.intp), IN_THE_SHEET)
    cells = {
        inert(name): [inert(str(cell)) for cell in sheet[name].tolist()]
        for name in (sheet if reminders else _IDENTITY)
    }
    cards = {}
    for k, row in enumerate(rows):
        is_best = np.array_equal(findings.suggested[row], findings.best[row])
        is_known = is_best and row not in findings.answers.labels
        cards[row] = {
            "row": row,
            "given": _label(data, findings.given[row]),
            "suggested": _label(data, findings.suggested[row]),
            "confidence": round(float(findings.confidence[row]), 4) if is_known else None,
            "runner_up": None if data.has_tags else _label(data, findings.audit.likeliest[row, 1]),
            "sheet": {name: column[k] for name, column in cells.items()},
        }
    return cards


def _add_content(
    findings: Findings, cards: dict[int, Json], picture: Callable[[int], str | None] | None
) -> None:
    """Give the cards their rows' `pictures`, `texts`, other `cells`, and `evidence`."""
    rows, source = np.array(list(cards), dtype=np.intp), findings.cells
    columns = {name: cells.tolist() for name, cells in source.of(rows, (), _ON_A_CARD).items()}
    evidence = source.evidence(rows, findings.given, findings.best, findings.suggested[rows])
    more = [(f"and {counted(source.omitted, 'more column')}", "not shown")] * bool(source.omitted)
    for k, row in enumerate(tracked("Drawing the page", list(cards))):
        cells = [(name, printable(column[k], keep="\t\n")) for name, column in columns.items()]
        cards[row] |= {
            "pictures": [] if picture is None else [picture(row)],
            "texts": [cell for cell in cells if cell[0] in source.texts],
            "cells": [cell for cell in cells if cell[0] not in source.texts] + more,
            "evidence": evidence[k],
        }


def _label(data: TrainingData, label: Any) -> list[int] | None:
    if data.has_tags:
        return np.flatnonzero(label).tolist()
    return [int(label)] if label is not None and label >= 0 else None


def _repeats(findings: Findings) -> list[Json]:
    """Sets of copies. Those whose labels differ come first, and in each, a row of each label."""
    labelled = [(findings.distinct_labels(copies), copies) for copies in findings.audit.repeats]
    labelled.sort(key=lambda each: len(each[0]) < 2)
    return [
        {
            "rows": list(dict.fromkeys([*sorted(firsts.values()), *copies.tolist()]))[:_ROWS],
            "count": len(copies),
            "labels": len(firsts),
        }
        for firsts, copies in labelled[:_SETS]
    ]


def _read(name: str) -> str:
    return (files(__package__) / "page" / name).read_text(encoding="utf-8")


def _digest(value: Any) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:12]


def _policy_hash(source: str) -> str:
    """By which the page's Content-Security-Policy allows this source, and no other."""
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
