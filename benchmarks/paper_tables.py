"""Reproduce the four tables of the paper: accuracy, time, and accuracy under flipped labels.

    python -m benchmarks.paper_tables --quick
    python -m benchmarks.paper_tables --datasets splice ijcnn1 --columns slide linearsvc

Each finished cell is stored, so running the same command again resumes it, until the code changes.
"""

import argparse
import itertools
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

if not __package__:  # run as a file: make `benchmarks` importable
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.paper import report
from benchmarks.paper.cells import Cell, Record, Store
from benchmarks.paper.columns import COLUMNS
from torch_slide.data import DATASETS, Dataset, load_dataset


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--datasets", nargs="+", choices=DATASETS, help="default: the paper's seven")
    add("--columns", nargs="+", choices=COLUMNS, default=COLUMNS, help="default: all")
    add("--rates", nargs="+", type=float, default=(0.0, 0.05, 0.15), help="fractions to flip")
    add("--seeds", type=int, help="how many draws of the flips (default: 3)")
    add("--output", type=Path, help="default: runs/paper-tables, or runs/paper-tables-quick")
    effort = parser.add_mutually_exclusive_group()
    effort.add_argument(
        "--quick", action="store_true", help="two folds and tiny grids on the embedded set"
    )
    effort.add_argument("--full", action="store_true", help="reduce no grid on the large sets")
    add("--no-time", action="store_true", help="leave the timing to a later run")
    add("--report", action="store_true", help="compute nothing; report the stored cells")
    args = parser.parse_args(argv)
    args.effort = "quick" if args.quick else "full" if args.full else "reduced"
    args.datasets = args.datasets or (("breast-cancer",) if args.quick else report.PAPER_SETS)
    args.output = args.output or Path("runs/paper-tables" + "-quick" * args.quick)
    if args.seeds is None:
        args.seeds = 2 if args.quick else 3
    if args.seeds < 1 or not all(0 <= rate < 0.5 for rate in args.rates):
        parser.error("--seeds must be at least 1, and --rates fractions from 0 to under 0.5")
    return args


def _cells(args: argparse.Namespace, name: str, data: Dataset) -> Iterator[Cell]:
    for rate, column in itertools.product(args.rates, args.columns):
        # The paper flips labels only in the sets that have a test split.
        if rate == 0 or data.X_test is not None or name not in report.PAPER_SETS:
            for seed in range(args.seeds if rate else 1):
                yield Cell(name, column, rate, seed, args.effort)


def _finish(cell: Cell, data: Dataset, store: Store, *, timed: bool) -> Record:
    record = store.load(cell, data)
    if record is None:
        record = cell.run(data)
        store.save(cell, record)
        print(f"{cell.name}: {record['accuracy']:.2f} at {record['point']}", file=sys.stderr)
    if timed and cell.rate == 0 and "seconds" not in record:
        record["seconds"] = cell.seconds(data, record["point"])
        store.save(cell, record)
    return record


def main(argv: Sequence[str] | None = None) -> None:
    """Compute the missing cells, print the tables, and write them and the plot to the folder."""
    args = _parse(argv)
    store, records = Store(args.output / "cells"), []
    for name in args.datasets:
        data = load_dataset(name)
        for cell in _cells(args, name, data):
            if not args.report:
                records.append(_finish(cell, data, store, timed=not args.no_time))
            elif record := store.load(cell, data):
                records.append(record)
    if not records:
        sys.exit(f"no finished cell in {args.output} matches these options and this code")
    text = report.tables(records)
    (args.output / "tables.md").write_text(text, encoding="utf-8")
    if any(record["rate"] for record in records):
        report.plot(records, args.output / "flips.png")
    print(text)


if __name__ == "__main__":
    main()
