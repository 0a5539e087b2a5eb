"""`torch-slide audit`."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.files import write_atomically
from torch_slide._core.messages import counted, listing, quote
from torch_slide._core.progress import report
from torch_slide.cli._audit_arguments import ROUND
from torch_slide.cli._common import (
    check_folds,
    check_kernel,
    check_output,
    check_plot,
    read_training_data,
    solver_features,
)
from torch_slide.cli._output import tell, tell_about, warn_about, write_csv
from torch_slide.cli._progress import showing_progress
from torch_slide.cli._warnings import in_users_terms, warn_of_chance
from torch_slide.data._training import TrainingData
from torch_slide.data.sheets import check_sheets, read_checked, refuse_to_overwrite
from torch_slide.data.votes import Votes
from torch_slide.io.rows import Rows
from torch_slide.review.corrected import check_corrected, write_corrected
from torch_slide.review.findings import Findings
from torch_slide.review.report import write_report
from torch_slide.review.suspects import contents, csv_bytes, sheet_columns, show_table

if TYPE_CHECKING:
    from pandas import DataFrame

_ROWS_ON_A_TERMINAL = 15


def run(arguments: Namespace) -> None:
    _check_arguments(arguments)
    with _overheard() as heard:
        source, data, votes = _read(arguments)
        findings = _audit(arguments, data, votes)
    for line in _summary(findings):
        tell(arguments, line)
    to_check = np.zeros(0, dtype=np.intp)
    if arguments.to_check or arguments.report:
        to_check = np.asarray(findings.audit.to_check(arguments.to_check or ROUND))
    if arguments.plot is not None:
        from torch_slide.cli._pictures import draw_audit

        draw_audit(arguments.plot, findings.audit)
    if arguments.corrected is not None:
        tell(arguments, write_corrected(arguments.corrected, source, findings))
        warn_about(data.train.rows)
    if arguments.report is not None:
        with showing_progress(arguments):
            write_report(arguments, findings, to_check, heard)
        tell(arguments, f"Wrote {arguments.report}; open it in a browser")
    if arguments.to_check:
        _write_sheet(arguments, findings, to_check)
    else:
        _write_suspects(arguments, findings)


def _check_arguments(arguments: Namespace) -> None:
    if arguments.votes and (arguments.label or arguments.labels):
        raise ValueError(
            "--votes names the labels; leave out --label, or add its column to --votes"
        )
    if arguments.votes and (arguments.C or arguments.v):
        raise ValueError("with --votes, C and v are always searched for; leave out -C and -v")
    if arguments.report is not None and not arguments.report.lower().endswith((".html", ".htm")):
        raise ValueError(f"--report {arguments.report}: the name must end in .html")
    if arguments.corrected is not None:
        check_corrected(arguments.corrected)
    if (arguments.output or "").lower().endswith((".xlsx", ".xls", ".parquet", ".jsonl", ".html")):
        raise ValueError(f"-o {arguments.output}: the list is CSV, so end its name in .csv")
    taken = [arguments.data, arguments.labels, *arguments.checked]
    for path in filter(None, (arguments.output, arguments.corrected, arguments.report)):
        check_output(path, *taken)
        _check_not_precious(path, arguments.data)
        taken.append(path)
    check_plot(arguments.plot, *taken)
    check_sheets(arguments.checked)


def _check_not_precious(path: str, data: str) -> None:
    """Refuse to write over a shard of the data, or over a sheet that someone has filled in."""
    if not os.path.isfile(path):
        return
    if path.lower().endswith(".parquet") and os.path.realpath(path).startswith(
        os.path.join(os.path.realpath(data), "")
    ):
        raise ValueError(f"{path} is part of {data} and would be lost; name a new file")
    refuse_to_overwrite(path)


@contextmanager
def _overheard() -> Iterator[list[str]]:
    """The block's warnings, shown as ever, and kept for whoever only sees the page."""
    heard, show = list[str](), warnings.showwarning

    def keep(message: Warning | str, *others: Any, **options: Any) -> None:
        if str(message) not in heard:
            heard.append(str(message))
        show(message, *others, **options)

    with warnings.catch_warnings():
        warnings.showwarning = keep
        yield heard


def _read(arguments: Namespace) -> tuple[Rows, TrainingData, "DataFrame | None"]:
    """All rows as they were read, those that can be audited, and their votes if there are any."""
    source, votes = None, None

    def prepare(rows: Any) -> Rows:
        nonlocal source, votes
        votes = Votes(rows, arguments.votes) if arguments.votes else None
        source = rows if votes is None else votes.table
        return source

    data = read_training_data(arguments, prepare=prepare)
    assert source is not None
    tell_about(arguments, data.train.rows)
    check_folds(data, "add rows")
    check_kernel(data, arguments.kernel)
    return (source, data, None) if votes is None else (source, *votes.put_in(data))


def _audit(arguments: Namespace, data: TrainingData, votes: "DataFrame | None") -> Findings:
    train = data.train
    checked = read_checked(arguments.checked, data).labels
    warn_about(train.rows)
    with showing_progress(arguments), in_users_terms(data):
        # torch takes seconds to load, so a faulty file is refused first.
        report("Loading PyTorch", None)
        from torch_slide.audit import audit_labels, audit_votes

        X = solver_features(data, arguments)[0]
        options: dict[str, Any] = {
            "checked": checked,
            "groups": data.groups,
            "scale": False,
            "kernel": arguments.kernel,
            "seed": arguments.seed,
            "device": arguments.device,
            "progress": partial(report, "Auditing"),
            **({} if arguments.folds is None else {"cv": arguments.folds}),
        }
        if votes is None:
            audit = audit_labels(X, train.y, C=arguments.C, v=arguments.v, **options)
        else:
            audit = audit_votes(X, votes, **options)
    if votes is None and not data.has_tags and not checked:
        warn_of_chance(data, train.y, audit.margins > 0)
    warn_about(train.rows)
    return Findings.of(data, audit, frozenset(checked))


def _summary(findings: Findings) -> Iterator[str]:
    audit, rows = findings.audit, len(findings.best)
    share = f"{len(findings.suspects):,} of {rows:,} rows are suspect"
    yield f"{share}, worst first (C = {audit.C:.4g}, v = {audit.v:.4g})"
    if audit.repeats:
        y = findings.data.train.y
        differ = sum(bool((y[copies] != y[copies[0]]).any()) for copies in audit.repeats)
        repeats = counted(sum(map(len, audit.repeats)) - len(audit.repeats), "repeated row")
        sets = counted(len(audit.repeats), "set")
        yield f"{repeats}, in {sets} of exact or near copies; labels differ in {differ:,}"
    if voted := [each for each in findings.annotators() if each[2] is not None]:
        accuracies = listing(f"{quote(name)} {accuracy:.0%}" for name, _, accuracy in voted)
        yield f"the annotators' estimated accuracy, lowest first: {accuracies}"
    if audit.noise_rate is None:
        yield (
            "the share of wrong labels and the accuracy on true ones are unknown until some rows "
            "are checked (--to-check or --report, then --checked)"
        )
    else:
        yield f"from {counted(len(findings.checked), 'checked row')}, with 90% intervals:"
        yield f"  wrong labels: {audit.noise_rate}"
        yield f"  accuracy of a model on true labels: {audit.accuracy}"


def _write_sheet(arguments: Namespace, findings: Findings, rows: NDArray[np.intp]) -> None:
    _write(arguments, sheet_columns(findings, rows))
    sheet = arguments.output or "the sheet"
    tell(
        arguments,
        f"{counted(len(rows), 'row')} to check: in {sheet}, write each one's true label under "
        "'checked', also where it is the given one; then pass it to audit or fit with --checked",
    )


def _write_suspects(arguments: Namespace, findings: Findings) -> None:
    is_terminal = arguments.output is None and sys.stdout.isatty()
    rows = findings.suspects[: arguments.top or (_ROWS_ON_A_TERMINAL if is_terminal else None)]
    verdicts = findings.verdicts(rows)
    cells = contents(findings.data, rows, taken=verdicts)
    confused = [(*pair, len(suspects)) for pair, suspects in findings.confusions.items()]
    if not is_terminal:
        if confused:
            most = listing((f"{a} for {b} ({count:,})" for a, b, count in confused[:3]), 3)
            tell(arguments, f"most confused, as given for suggested: {most}")
        _write(arguments, verdicts | cells)
    elif len(rows):
        show_table(verdicts, cells, confused)
        if (more := len(findings.suspects) - len(rows)) > 0:
            rest = f"and {more:,} more; for all, add -o suspects.csv"
            tell(arguments, f"\N{HORIZONTAL ELLIPSIS} {rest}")


def _write(arguments: Namespace, columns: dict[str, NDArray[Any]]) -> None:
    if arguments.output is None:
        write_csv(columns)
    else:
        write_atomically(arguments.output, csv_bytes(columns))
