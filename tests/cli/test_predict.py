"""What predict writes: a row for each row, known by its identifiers, whatever the blocks are."""

import shutil
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIT = "fit loans.csv --label status -C 1 -v 1 -o model"
# So many copies of 80 short rows are more than one block.
COPIES = 500


def test_identifiers_follow_the_prediction_as_they_were_written(run, loans):
    loans.insert(0, "case", [f"C-{k:03}" for k in range(80)])
    loans.to_csv("loans.csv", index=False)
    run(FIT)
    new = loans.assign(customer_id="007", remark="as agreed", prediction=range(100, 180))
    new.to_csv("new.csv", index=False)
    header = "prediction,case,customer_id"
    assert run("predict model new.csv").out.startswith(
        f"{header},prediction (data)\nlate,C-000,007,100\n"
    )
    new[1:2].to_csv("one.csv", index=False)
    assert run("predict model one.csv").out == f"{header}\npaid,C-001,007\n"
    loans[:2].to_csv("bare.csv", index=False, header=False)
    assert run("predict model bare.csv").out == "prediction,case\nlate,C-000\npaid,C-001\n"


def test_long_identifiers_in_parquet_keep_every_digit(run, loans):
    run(FIT)
    keys = [2**60 + 1, None, 7]
    decimals = [key and Decimal(key) for key in keys]
    loans[:3].assign(id=pd.array(keys, dtype="Int64"), key=decimals).to_parquet("new.parquet")
    rows = run("predict model new.parquet").out.split()
    assert [row.split(",")[1:] for row in rows[1:]] == [[str(key or "")] * 2 for key in keys]


def test_the_identifiers_beside_an_array_are_kept(run):
    X, names = np.arange(40.0).reshape(20, 2) ** 0.5, [f"{k}.jpg" for k in range(20)]
    np.savez("rows.npz", X=X, y=np.arange(20) // 10, paths=names)
    run("fit rows.npz -C 9 -v 2 -o model")
    np.savez("rows.npz", X=X.repeat(4000, 0), paths=(names := names * 4000))
    assert run("predict model rows.npz").table().iloc[:, 1:].to_dict("list") == {"paths": names}


def test_a_model_of_format_1_keeps_the_identifiers_too(run):
    pd.read_csv(FIXTURES / "plants.csv").rename_axis("plant_id").to_csv("plants.csv")
    table = run("predict", FIXTURES / "plants-format-1.json", "plants.csv").table()
    assert table.plant_id.tolist() == list(range(len(table)))


def test_rows_that_look_like_units_gaps_or_totals_are_predicted(run, loans):
    run(FIT)
    Path("new.csv").write_text(
        "town,income,rate\n-,-,-\nOslo,70000,0\n,,\nRome,3,0\ntotal,70003,0\n"
    )
    table = run("predict --details model new.csv").table()
    assert table.line.tolist() == [2, 3, 4, 5, 6]
    assert table.prediction[[1, 3]].tolist() == ["paid", "late"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["csv", "jsonl"])
def test_blocks_change_neither_the_result_nor_the_counts(run, loans, kind):
    run(FIT)
    new = loans.assign(rate=np.nan, town=loans.town.where(loans.index % 9 > 0, "Bern"))
    for name, rows in ("short", new), ("long", pd.concat([new] * COPIES)):
        Path(name).write_text(
            rows.to_csv() if kind == "csv" else rows.to_json(orient="records", lines=True), "utf-8"
        )
    short, long = (run("predict --details model", name) for name in ("short", "long"))
    assert "'Bern', in 9 of 80 rows" in short.err
    assert "'Bern', in 4,500 of 40,000 rows" in long.err
    assert long.err.count("warning: long: column 'rate' is empty in every row") == 1
    assert long.table().score.tolist() == short.table().score.tolist() * COPIES
    assert (long.table().line.diff()[1:] == 1).all()


def test_labels_alone_are_written_alike_in_every_block(run, loans):
    names = {"paid": '=paid, "in full"', "late": "late\nagain"}
    loans.assign(status=loans.status.replace(names)).to_csv("loans.csv", index=False)
    run(FIT)
    pd.concat([loans] * COPIES).to_csv("long.csv", index=False)
    short, long = (run("predict --abstain 0.3 model", n).out for n in ("loans.csv", "long.csv"))
    assert all(cell in short for cell in ('"\'=paid, ""in full"""', '"late\nagain"', '\n""\n'))
    assert long == short + short.removeprefix("prediction\n") * (COPIES - 1)


def test_a_fault_in_a_late_row_leaves_no_output(run, loans):
    run(FIT)
    rows = pd.concat([loans] * COPIES).to_csv(index=False)
    Path("new.csv").write_text(rows + "much,paid,0,Oslo\n", "utf-8")
    result = run("predict model new.csv", status=1)
    assert result.out == ""
    assert "line 40002: 'much'" in result.err


@pytest.mark.slow
def test_a_later_block_of_libsvm_is_not_taken_for_shifted(run):
    shutil.copy(FIXTURES / "numbered-format-1.json", "model")
    Path("tail").write_text(tail := "2 0:1 1:-1\n" * 100_000)
    assert "--index-base" in run("predict model tail", status=1).err
    Path("new").write_text((FIXTURES / "numbered.libsvm").read_text() + tail)
    assert run("predict model new").table().prediction.tolist() == [2, 4] * 3 + [2] * 100_000
