"""The audit's own arguments, and `--checked`, which it shares with `fit`."""

from argparse import ArgumentParser
from collections.abc import Callable

# The rows of a round of checks, unless --to-check says: some five minutes of a person's time.
ROUND = 50


def add_audit_arguments(parser: ArgumentParser, count: Callable[[str], int]) -> None:
    """`count` parses a number of rows."""
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help="write the CSV there, not to standard output")
    add("--top", metavar="N", type=count, help="list only the N worst")
    add(
        "--to-check",
        metavar="N",
        type=count,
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
    add(
        "--votes",
        metavar="COLUMN",
        nargs="+",
        action="extend",
        default=[],
        help="the annotators' columns, in place of --label; a pattern such as 'rater_*' works",
    )
    add_checked_argument(parser)


def add_checked_argument(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--checked",
        metavar="SHEET",
        nargs="+",
        action="extend",
        default=[],
        help="sheets of rows that a person has checked, from audit --to-check or --report",
    )


def add_review_arguments(parser: ArgumentParser, count: Callable[[str], int]) -> None:
    """`count` parses a whole number from 1."""
    add = parser.add_argument
    add("--answers", metavar="SHEET", help="where the answers go (default: DATA.checked.csv)")
    add("--port", metavar="N", type=count, help="to listen on (default: a free one)")
    add("--no-browser", dest="browser", action="store_false", help="only print the address")
