"""`torch-slide audit` and `torch-slide review`."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torch_slide._core.messages import counted, listing
from torch_slide._core.output import Cells, csv_bytes, csv_text, printable
from torch_slide._core.progress import showing_progress
from torch_slide.cli._arguments import ROUND, keywords
from torch_slide.cli._console import tell, tell_about
from torch_slide.model.auditing import audit_prepared, read_to_audit
from torch_slide.model.options import Options
from torch_slide.model.outputs import LIST, PAGE, PLOT
from torch_slide.review.cells import RowCells
from torch_slide.review.content import describe_task, overheard, report_page
from torch_slide.review.corrected import check_corrected, write_corrected
from torch_slide.review.findings import Findings

# On a terminal: the suspects, the pairs of classes, and the least room for the text of a row.
_ROWS, _PAIRS, _LEAST_ROOM = 15, 5, 20


def review(arguments: Namespace) -> None:
    from torch_slide.review.session import review_data

    own = {name: getattr(arguments, name) for name in ("answers", "votes", "port", "browser")}
    review_data(arguments.data, progress=not arguments.quiet, **own, **keywords(arguments))


def audit(arguments: Namespace) -> None:
    options, shown = Options.of(**keywords(arguments)), not arguments.quiet
    _check_outputs(arguments)
    with overheard() as heard:
        with showing_progress(shown):
            prepared = read_to_audit(arguments.data, options, arguments.votes)
        tell_about(arguments, prepared.data.train.rows)
        with showing_progress(shown):
            audited = audit_prepared(prepared)
            findings = Findings.of(RowCells(prepared.data), audited, prepared.answers)
    for line in findings.summary():
        tell(arguments, line)
    if arguments.plot is not None:
        from torch_slide.model.plots import draw_audit

        draw_audit(arguments.plot, findings.audit)
    if arguments.corrected is not None:
        tell(arguments, write_corrected(arguments.corrected, findings))
        prepared.give_warnings()
    if arguments.report is not None:
        _write_report(arguments, findings, heard)
    if arguments.to_check:
        _write_sheet(arguments, findings, findings.to_check(arguments.to_check))
    else:
        _write_suspects(arguments, findings)


def _check_outputs(arguments: Namespace) -> None:
    taken = [*arguments.paths, arguments.labels, *arguments.checked]
    checks = {
        "output": LIST.check,
        "corrected": check_corrected,
        "report": PAGE.check,
        "plot": PLOT.check,
    }
    for name, check in checks.items():
        if (path := getattr(arguments, name)) is not None:
            check(path, *taken)
            taken.append(path)


def _write_report(arguments: Namespace, findings: Findings, warnings: list[str]) -> None:
    earlier = re.findall(
        r"checked-([0-9]{1,6})", " ".join(map(os.path.basename, arguments.checked))
    )
    sheet = f"checked-{max([len(arguments.checked), *map(int, earlier)]) + 1}.csv"
    checked = f"--checked {sheet}"
    training = "To train, add to torch-slide fit", checked
    if arguments.votes:  # which fit does not take
        training = (
            "For a table to train on, add to torch-slide audit",
            f"{checked} --corrected consensus.csv",
        )
    steps = ("For another round, add to torch-slide audit", checked), training
    task = describe_task(findings, arguments.paths, sheet, warnings, steps)
    with showing_progress(not arguments.quiet):
        page = report_page(task, findings, arguments.to_check or ROUND, arguments.top)
    PAGE.write(arguments.report, page)
    tell(arguments, f"Wrote {arguments.report}; open it in a browser")


def _write_sheet(arguments: Namespace, findings: Findings, rows: NDArray[np.intp]) -> None:
    _write(arguments, findings.sheet(rows))
    sheet = arguments.output or "the sheet"
    tell(
        arguments,
        f"{counted(len(rows), 'row')} to check: in {sheet}, write under 'checked' each one's true "
        "label, also where it is the given one, or 'no class', or '?' if you cannot tell; then "
        "pass it with --checked",
    )


def _write_suspects(arguments: Namespace, findings: Findings) -> None:
    is_terminal = arguments.output is None and sys.stdout.isatty()
    rows = findings.suspects[: arguments.top or (_ROWS if is_terminal else None)]
    verdicts = findings.verdicts(rows)
    cells = findings.cells.of(rows, taken=verdicts)
    confused = [(*pair, len(suspects)) for pair, suspects in findings.confusions.items()]
    if not is_terminal:
        if confused:
            most = listing((f"{a} for {b} ({count:,})" for a, b, count in confused[:3]), 3)
            tell(arguments, f"most confused, as given for suggested: {most}")
        _write(arguments, verdicts | cells)
    elif len(rows):
        _show_table(verdicts, cells, confused)
        if (more := len(findings.suspects) - len(rows)) > 0:
            rest = f"and {more:,} more; for all, add -o suspects.csv"
            tell(arguments, f"\N{HORIZONTAL ELLIPSIS} {rest}")


def _write(arguments: Namespace, columns: Cells) -> None:
    if arguments.output is None:
        sys.stdout.write(csv_text(columns))
    else:
        LIST.write(arguments.output, csv_bytes(columns))


def _show_table(verdicts: Cells, cells: Cells, confused: list[tuple[str, str, int]]) -> None:
    """Print the suspects with as many of their `cells` as fit, and the `confused` classes."""
    console = Console(highlight=False)
    shown = {name: [printable(str(cell)) for cell in column] for name, column in verdicts.items()}
    shown["score"] = [f"{score:.2f}" for score in verdicts["score"]]
    widths = {name: min(_width(name, shown[name]), console.width // 5) for name in shown}
    for name, column in cells.items():
        room = console.width - sum(widths.values()) - 2 * len(widths)
        texts = [printable(" ".join(text.split())) for text in column.tolist()]
        width = _width(name, texts)
        if room >= min(width, _LEAST_ROOM) or len(shown) == len(verdicts):
            shown[name], widths[name] = texts, max(1, min(width, room))
    console.print(_grid(shown, widths))
    if confused:
        pairs = zip(*confused[:_PAIRS], strict=True)
        names = "most confused: given", "suggested", "rows"
        shown = {n: [printable(str(c)) for c in p] for n, p in zip(names, pairs, strict=True)}
        console.print()
        console.print(_grid(shown, {}))


def _width(name: str, texts: list[str]) -> int:
    return max(map(cell_len, [printable(name), *texts]))


def _grid(columns: Mapping[str, list[str]], widths: Mapping[str, int]) -> Table:
    """`Text` keeps brackets in the data from being read as rich's markup."""
    grid = Table(box=None, pad_edge=False)
    for name in columns:
        grid.add_column(Text(printable(name)), max_width=widths.get(name), no_wrap=True)
    for row in zip(*columns.values(), strict=True):
        grid.add_row(*map(Text, row))
    return grid
