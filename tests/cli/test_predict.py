"""What predict writes: a row for each row, known by its identifiers, whatever the blocks are."""

import shutil
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torch_slide.model_file import load_model

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIT = "fit loans.csv --label status -C 1 -v 1 -o model"


@pytest.fixture
def small_blocks(monkeypatch):
    def shrink(cells):
        monkeypatch.setattr("torch_slide.io.sources._BLOCK_CELLS", cells)
        monkeypatch.setattr("torch_slide.io.mapped.BLOCK", cells)
        monkeypatch.setattr("torch_slide.io.arrays._LEAST_ROWS", 1)
        monkeypatch.setattr("torch_slide.data.blocks.LEAST_ROWS", 1)
        monkeypatch.setattr("torch_slide.data.blocks._MOST_FEATURES", cells // 2)
        monkeypatch.setattr("torch_slide.cli._commands._HELD_CHARACTERS", cells)

    return shrink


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


def test_the_identifiers_beside_an_array_are_kept(run, small_blocks):
    X, names = np.arange(40.0).reshape(20, 2) ** 0.5, [f"{k}.jpg" for k in range(20)]
    np.savez("rows.npz", X=X, y=np.arange(20) // 10, paths=names)
    run("fit rows.npz -C 9 -v 2 -o model")
    small_blocks(6)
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


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
def test_blocks_change_neither_the_result_nor_the_counts(run, loans, small_blocks, kind):
    run(FIT)
    new = loans.assign(rate=np.nan, town=loans.town.where(loans.index % 9 > 0, "Bern"))
    Path("new").write_text(
        new.to_csv() if kind == "csv" else new.to_json(orient="records", lines=True), "utf-8"
    )
    whole = run("predict --details model new")
    assert "'Bern', in 9 of 80 rows" in whole.err
    assert "warning: new: column 'rate' is empty in every row" in whole.err
    small_blocks(60)
    parts = run("predict --details model new")
    assert (parts.out, parts.err) == (whole.out, whole.err)


def test_a_fault_in_a_late_row_leaves_no_output(run, loans, small_blocks):
    run(FIT)
    Path("new.csv").write_text(loans.to_csv(index=False) + "much,paid,0,Oslo\n", "utf-8")
    small_blocks(40)
    result = run("predict model new.csv", status=1)
    assert result.out == ""
    assert "line 82: 'much'" in result.err


def test_a_short_last_block_of_libsvm_is_not_taken_for_shifted(run, small_blocks):
    shutil.copy(FIXTURES / "numbered-format-1.json", "model")
    Path("new").write_text((FIXTURES / "numbered.libsvm").read_text() * 3)
    expected = load_model("model").predict("new").tolist()
    small_blocks(4)
    assert run("predict model new").table().prediction.tolist() == expected
