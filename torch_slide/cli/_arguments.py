"""The command's arguments and help."""

import argparse
import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from torch_slide import __version__

_DATA = (
    "a table (CSV, TSV, xlsx, Parquet, JSON Lines, ARFF), arrays (npz, npy, pt, safetensors), a "
    "LIBSVM file or lines of text, also compressed; a folder of images, or of npy or Parquet "
    "shards; - for standard input; or one of breast-cancer, leukemia, vote, splice, phishing, "
    "adult, ijcnn1, cod-rna. Several files are read as one table"
)
_KINDS = {
    "--drop": "leave out",
    "--numeric": "read as numbers",
    "--categorical": "read as categories",
    "--text": "read as text",
    "--image": "read as paths of images",
}
_UNDECIDED = {
    "--off-topic": "rows unlike the training data, and this share of the others, such as 0.05",
    "--abstain": "rows as doubtful as this share of the held-out ones, such as 0.1",
    "--min-accuracy": "doubtful rows, so that the rest reach this accuracy; needs fit --checked",
}
_COLUMNS: dict[str, Any] = {"metavar": "COLUMN", "nargs": "+", "action": "extend"}
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}
# The rows of a round of checks, unless --to-check says: some five minutes of a person's time.
ROUND = 50


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> Parser:
    """Abbreviated options are off, so that a new option cannot break a script."""
    parser = Parser(
        prog="torch-slide",
        description="Train a classifier that resists wrong labels, and find those labels.",
        epilog="example: torch-slide fit breast-cancer --output model.json",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_model_commands(commands)
    _add_audit_and_review(commands)
    # Listed here for the help alone: `main` hands its arguments to Lightning's own parser.
    commands.add_parser("train", help="run a Lightning recipe, as in: torch-slide train ijcnn1")
    return parser


def _add_command(commands: Any, name: str, summary: str, run: str) -> argparse.ArgumentParser:
    """A subcommand. `run` is its "module:function" within cli, which is imported only to run."""
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=summary, allow_abbrev=False
    )
    parser.set_defaults(run=run)
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress or notes")
    return parser


def keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags that are options of `fit_model` and `audit_data`, as their keywords."""
    from torch_slide.model.options import KEYWORDS

    return {name: value for name, value in vars(arguments).items() if name in KEYWORDS}


def _add_model_commands(commands: Any) -> None:
    fit = _add_command(
        commands, "fit", "train a model, report its held-out score, and save it", "_commands:fit"
    )
    fit.add_argument("-o", "--output", metavar="MODEL", required=True, help="the file to write")
    fit.add_argument("--test", metavar="FILE", help="score on this file, not on held-out rows")
    fit.add_argument("--test-labels", metavar="FILE", help="its labels, if they come apart")
    fit.add_argument("--test-sheet", metavar="SHEET", help="its sheet, or that sheet of DATA")
    fit.add_argument("--test-index-base", type=int, choices=[0, 1], help="its first index")
    fit.add_argument("--balanced", action="store_true", help="give each class the same weight")
    fit.add_argument(
        "--multi-class",
        choices=["joint", "ovr"],
        help="all classes in one problem, or each against the rest (default: ovr with -C or -v)",
    )
    fit.add_argument("--gamma", type=_positive, help="of the kernel (default: cross-validated)")
    _add_plot(fit, "the margins, the boundary, the search and convergence")
    _add_training(fit)

    predict = _add_command(
        commands,
        "predict",
        "write each row's predicted label, as CSV on standard output",
        "_commands:predict",
    )
    predict.add_argument(
        "--details", action="store_true", help="add lines, scores and probabilities"
    )
    for flag, meaning in _UNDECIDED.items():
        predict.add_argument(flag, metavar="SHARE", type=_share, help=f"leave undecided {meaning}")

    evaluate = _add_command(
        commands, "evaluate", "score a model on labelled data, or compare two", "_commands:evaluate"
    )
    add = evaluate.add_argument
    add("--against", metavar="MODEL", help="a second model: is one really better on these rows?")
    add("--label", metavar="COLUMN", help="the labels (default: the column that training used)")
    add("--labels", metavar="FILE", help="a file with a label for each row")
    _add_plot(evaluate, "precision, recall and mistakes")
    _add_checked(evaluate)

    export = _add_command(commands, "export", "write a model as ONNX", "_commands:export")
    add = export.add_argument
    add("-o", "--output", metavar="FILE", required=True, help="the .onnx file to write")
    add("--embeddings", action="store_true", help="leave the encoder out, and take its embeddings")

    for each in predict, evaluate, export:
        each.add_argument("model", metavar="MODEL", help="a file that fit wrote")
        each.add_argument("--encoder", metavar="NAME", help="the model's encoder, if it has moved")
    for each in predict, evaluate:
        each.add_argument("--device", help="where to run that encoder (default: cpu)")
    for each in fit, predict, evaluate:
        _add_data(each)
        _add_reading(each)


def _add_audit_and_review(commands: Any) -> None:
    summary = "list the rows whose labels look wrong; as CSV, unless to a terminal"
    audit = _add_command(commands, "audit", summary, "_audit:audit")
    add = audit.add_argument
    add("-o", "--output", metavar="FILE", help="write the CSV there, not to standard output")
    add("--top", metavar="N", type=_at_least(1), help="list only the N worst")
    add(
        "--to-check",
        metavar="N",
        type=_at_least(1),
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
    _add_plot(audit, "the histogram of out-of-fold margins")

    summary = "check labels in the browser, with a model that learns from each answer"
    review = _add_command(commands, "review", summary, "_audit:review")
    add = review.add_argument
    add("--answers", metavar="SHEET", help="where answers are saved (default: DATA.checked.csv)")
    add("--port", metavar="N", type=_at_least(0), help="on 127.0.0.1 (default: a free one)")
    add("--no-browser", dest="browser", action="store_false", help="only print the page's address")

    for each in audit, review:
        _add_data(each)
        votes = "the annotators' columns, in place of --label; a pattern such as 'rater_*' works"
        each.add_argument("--votes", help=votes, **_COLUMNS)
        _add_training(each)
        _add_reading(each)


def _add_data(parser: argparse.ArgumentParser) -> None:
    """`arguments.paths` lists the paths, and `arguments.data` is the one path or else that list."""
    parser.add_argument("paths", metavar="DATA", nargs="+", action=_Data, help=_DATA)


class _Data(argparse.Action):
    def __call__(self, _: Any, arguments: Any, values: Any, __: Any = None) -> None:
        arguments.paths = ["/dev/stdin" if path == "-" else path for path in values]
        arguments.data = source_of(arguments.paths)


def source_of(paths: list[str]) -> str | list[Path]:
    """Several become `Path` objects, since a list of strings could be texts."""
    return list(map(Path, paths)) if len(paths) > 1 else paths[0]


def _add_checked(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--checked",
        metavar="SHEET",
        nargs="+",
        action="extend",
        default=[],
        help="sheets of rows that a person has checked, from review, or from audit",
    )


def _add_plot(parser: argparse.ArgumentParser, drawn: str) -> None:
    parser.add_argument("--plot", metavar="FILE", help=f"draw {drawn} (.png, .svg, .pdf, .jpg)")


def _add_training(parser: argparse.ArgumentParser) -> None:
    _add_checked(parser)
    add = parser.add_argument_group("columns, by name or by number from 1").add_argument
    add(
        "--label",
        metavar="COLUMN",
        action="append",
        default=[],
        help="the labels (default: 'label', 'class' or the last); for tags, each column of 0 and 1",
    )
    add("--labels", metavar="FILE", help="a file with a label for each row, as for an npy file")
    for flag, meaning in _KINDS.items():
        add(flag, metavar="COLUMN", action="append", default=[], help=f"{meaning}; may repeat")
    add("--group", metavar="COLUMN", help="hold out rows with the same value together")
    add("--unlabelled", metavar="LABEL", help="the label that means none, as in --unlabelled=-1")
    add("--no-unlabelled", dest="unlabelled", action="store_false", help="-1 and NA are classes")
    opinions = "another model's probabilities, such as 'p_*': no features, but evidence in an audit"
    add("--pred-probs", help=opinions, **_COLUMNS)
    add("--encoder", metavar="NAME", help="the model that embeds images or text (hub or folder)")
    add = parser.add_argument_group("training").add_argument
    add("-C", "--C", type=_positive, help="the price of a wrong row (default: cross-validated)")
    add("-v", "--v", type=_positive, help="where the loss goes flat (default: chosen for you)")
    kernels = ["linear", "rbf", "laplacian", "auto"]
    add(
        "--kernel",
        choices=kernels,
        help="default: auto (a plane or a curve) for a table, else linear",
    )
    add("--folds", metavar="N", type=_at_least(2), help="default: 3, or 5 for ovr")
    add("--seed", metavar="N", type=_at_least(0), default=0, help="of the folds (default: 0)")
    add("--no-scale", dest="scale", action="store_false", help="keep the features' own scale")
    add("--device", help="where to solve, such as cuda (default: cpu)")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading (found from the file unless given)").add_argument
    add("--encoding", metavar="NAME", help="such as cp1252, for a file that is not Unicode")
    add("--separator", metavar="CHAR", type=_separator, help="a character, 'tab' or 'space'")
    add("--decimal", metavar="MARK", choices=[".", ","], help="the decimal mark, '.' or ','")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a line names the columns")
    add("--skip", metavar="N", type=_at_least(0), default=0, help="ignore the first N lines")
    add("--index-base", type=int, choices=[0, 1], help="the first feature's index, in LIBSVM")
    add("--sheet", help="of a workbook, by name or by number from 1")
    add("--features", metavar="NAME", help="the array of features, in a file of several")


def _typed(parse: Callable[[str], Any], is_valid: Callable[[Any], bool], rule: str) -> Any:
    """The `type` of an argument."""

    def checked(text: str) -> Any:
        with suppress(ValueError):
            if is_valid(value := parse(text)):
                return value
        raise argparse.ArgumentTypeError(f"must be {rule}, got {text!r}")

    return checked


def _at_least(least: int) -> Any:
    return _typed(int, lambda number: least <= number < 2**31, f"a whole number from {least} up")


def _fraction(text: str) -> float:
    return round(float(text.removesuffix("%")) / (100 if "%" in text else 1), 9)


def _separator(text: str) -> str:
    return _SEPARATORS.get(text, text)


_positive = _typed(float, lambda number: 0 < number < math.inf, "a number above 0")
_share = _typed(_fraction, lambda share: 0 < share <= 1, "a share such as 0.95 or 95%")
