"""`audit --report`: the audit's findings as the content of a review page."""

import hashlib
import os
from argparse import Namespace
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.files import write_atomically
from torch_slide.cli._output import inert
from torch_slide.cli._streams import printable
from torch_slide.data._tags import tag_cells
from torch_slide.review import render
from torch_slide.review._content import Card, Confusion, Fact, Review, Sheet
from torch_slide.review.findings import Findings
from torch_slide.review.suspects import contents, sheet_columns, text_columns

# These keep a page of photographs to some 20 MB, and are more than a person gets through.
_SUSPECTS, _SETS, _CONFUSIONS = 1000, 100, 50
# The rows that a set of copies shows at most, and a confusion at least.
_EXAMPLES = 6
# Characters of a cell: on its card, and in the sheet, where it is only a reminder.
_ON_A_CARD, _IN_THE_SHEET = 10_000, 200


def write_report(
    arguments: Namespace, findings: Findings, to_check: NDArray[np.intp], warnings: list[str]
) -> None:
    data = findings.data
    suspects = findings.suspects[: arguments.top or _SUSPECTS].tolist()
    repeats = _repeats(findings)
    confusions = list(findings.confusions.items())[:_CONFUSIONS]
    examples = [rows[:_EXAMPLES] for _, rows in confusions]
    lists = to_check, suspects, *examples, *repeats[:_SETS]
    shown = np.unique(np.concatenate(lists)).astype(np.intp)
    sheet = sheet_columns(findings, shown, _IN_THE_SHEET)
    cards = _cards(findings, shown, sheet)
    review = Review(
        name=printable(os.path.basename(os.path.abspath(data.train.rows.name))),
        facts=_facts(findings),
        warnings=list(map(printable, warnings)),
        classes=list(map(str, data.classes.tolist())),
        has_tags=data.has_tags,
        cards=cards,
        to_check=to_check.tolist(),
        suspects=suspects,
        suspect_count=len(findings.suspects),
        confusions=[
            Confusion(*pair, len(rows), [row for row in rows if row in cards])
            for pair, rows in confusions
        ],
        repeats=repeats[:_SETS],
        repeat_count=len(repeats),
        annotators=findings.annotators(),
        sheet=Sheet(
            name=_sheet_name(arguments.checked),
            columns=list(map(inert, sheet)),
            spellings=[
                inert(str(tag_cells(np.array([[True]]), [name])[0]))[1:-1]
                if data.has_tags
                else inert(str(name))
                for name in data.classes.tolist()
            ],
        ),
    )
    write_atomically(arguments.report, render(review).encode(errors="replace"))


def _cards(
    findings: Findings, rows: NDArray[np.intp], sheet: dict[str, NDArray[Any]]
) -> dict[int, Card]:
    data = findings.data
    cells, prose = contents(data, rows, (), _ON_A_CARD), text_columns(data)
    images, unit = data.images, "line" if data.train.rows.in_file else "row"
    # Answers about the same row under other classes are kept apart.
    task = hashlib.sha256(repr(data.classes.tolist()).encode()).hexdigest()[:8]

    def label(places: Any) -> list[int] | None:
        if data.has_tags:
            return np.flatnonzero(places).tolist()
        return [int(places)] if places >= 0 else None

    cards = {}
    for k, row in enumerate(rows.tolist()):
        filled = [(name, printable(c[k], keep="\t\n")) for name, c in cells.items() if c[k]]
        is_best = np.array_equal(findings.suggested[row], findings.best[row])
        cards[row] = Card(
            key=f"torch-slide {task} {sheet['fingerprint'][k]} {sheet['line'][k]}",
            place=f"{unit} {sheet['line'][k]}",
            given=label(data.train.y[row]),
            suggested=label(findings.suggested[row]) or [],
            confidence=round(float(findings.confidence[row]), 4) if is_best else None,
            runner_up=None if data.has_tags else label(findings.audit.likeliest[row, 1]),
            pictures=[] if images is None else [images[row]],
            texts=[cell for cell in filled if cell[0] in prose],
            cells=[cell for cell in filled if cell[0] not in prose],
            sheet_row=[inert(str(column[k])) for column in sheet.values()],
        )
    return cards


def _repeats(findings: Findings) -> list[list[int]]:
    """A few unchecked rows of each set of copies; first the sets, and rows, whose labels differ."""
    sets = []
    for copies in findings.audit.repeats:
        rows = [row for row in copies.tolist() if row not in findings.checked]
        if len(rows) > 1:
            one_of_each = {findings.data.train.y[row].tobytes(): row for row in reversed(rows)}
            shown = list(dict.fromkeys([*sorted(one_of_each.values()), *rows]))[:_EXAMPLES]
            sets.append((len(one_of_each) == 1, shown))
    return [shown for _, shown in sorted(sets)]


def _facts(findings: Findings) -> list[Fact]:
    data, audit = findings.data, findings.audit
    facts = [
        Fact("Rows", f"{len(data.train.y):,}"),
        Fact("Tags" if data.has_tags else "Classes", f"{len(data.classes):,}"),
        Fact("Checked before", f"{len(findings.checked):,}"),
    ]
    if audit.noise_rate is None or audit.accuracy is None:
        return [*facts[:2], Fact("Wrong labels and true accuracy", "?", "known after some checks")]
    for title, share in ("Wrong labels", audit.noise_rate), ("True accuracy", audit.accuracy):
        value, _, interval = str(share).partition(" ")
        facts.append(Fact(f"{title} (90% interval)", value, interval))
    return facts


def _sheet_name(earlier: list[str]) -> str:
    """A name that none of the earlier sheets has."""
    names = (f"checked-{number}.csv" for number in count(len(earlier) + 1))
    return next(name for name in names if name not in map(os.path.basename, earlier))
