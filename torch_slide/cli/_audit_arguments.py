"""The arguments of `audit` and `review`."""

from argparse import ArgumentParser
from typing import Any

from torch_slide.cli._arguments import (
    add_checked,
    add_command,
    add_data,
    add_reading,
    add_training,
    at_least,
)

# The rows of a round of checks, unless --to-check says: some five minutes of a person's time.
ROUND = 50


def add_commands(commands: Any) -> None:
    summary = "list the rows whose labels look wrong; as CSV, unless to a terminal"
    audit = add_command(commands, "audit", summary, "_audit:audit")
    add = audit.add_argument
    add("-o", "--output", metavar="FILE", help="write the CSV there, not to standard output")
    add("--top", metavar="N", type=at_least(1), help="list only the N worst")
    add(
        "--to-check",
        metavar="N",
        type=at_least(1),
        help="list instead the N rows that are best to check, as a sheet to fill in for --checked",
    )
    add(
        "--report",
        metavar="PAGE",
        help=f"write a page (.html) on which to check {ROUND} rows, and to look at the suspects",
    )
    add(
        "--corrected",
        metavar="FILE",
        help="write the table with each row's best label added (.csv, .jsonl, .parquet)",
    )
    _add_shared(audit, "the histogram of out-of-fold margins")

    summary = "check labels in the browser, with a model that learns from each answer"
    review = add_command(commands, "review", summary, "_audit:review")
    add = review.add_argument
    add("--answers", metavar="SHEET", help="where answers are saved (default: DATA.checked.csv)")
    add("--port", metavar="N", type=at_least(0), help="on 127.0.0.1 (default: a free one)")
    add("--no-browser", dest="browser", action="store_false", help="only print the page's address")
    _add_shared(review, None)


def _add_shared(parser: ArgumentParser, pictured: str | None) -> None:
    add_data(parser)
    parser.add_argument(
        "--votes",
        metavar="COLUMN",
        nargs="+",
        action="extend",
        help="the annotators' columns, in place of --label; a pattern such as 'rater_*' works",
    )
    add_checked(parser)
    add_training(parser, pictured)
    add_reading(parser)
