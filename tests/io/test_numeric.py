"""A large CSV file gives the same rows whether its numbers are parsed at once or kept as text."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from torch_slide._core.messages import DataError
from torch_slide.data.detection import ColumnChoices
from torch_slide.data.sheets import fingerprints
from torch_slide.data.training import load_training_data
from torch_slide.io.cells import TEXT
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.sources import read_blocks, read_splits

ROWS = 2500
HEADER = "id,size,count,code,note,label"
PARSING = Hints(may_parse=lambda names, width: [True] * width)


def lines(rows=ROWS):
    sizes = np.random.default_rng(0).normal(size=rows)
    return [
        f'r{k},{size:.18e},{k * k % 89},1.{1 + k % 10},"a long note, number {k % 3}",{k % 2}'
        for k, size in enumerate(sizes)
    ]


def outcome(path, verbatim, **choices):
    try:
        data = load_training_data(path, ReadOptions(), ColumnChoices(**choices), verbatim=verbatim)
    except DataError as error:
        return str(error)
    X, rows = data.train.X, data.train.rows
    found = [data.featurizer.feature_names, data.classes.tolist(), data.train.y.tolist()]
    found += [X.tobytes(), rows.lines.tolist(), rows.notes, rows.warnings]
    return [*found, fingerprints(data, range(1995, 2005))]


def test_numbers_are_parsed_as_pandas_parses_them(save):
    path = save("\n".join(["A title", "", HEADER, *lines(), "r,,NA,1,x,0", "", ""]))
    (table,) = read_splits(path, hints=PARSING)
    frame = pd.read_csv(path, skiprows=2, dtype={"label": str})
    assert [cells.dtype.kind for cells in table.columns] == [*"TfffTT"]
    assert table.lines.tolist() == list(range(4, ROWS + 5))
    pd.testing.assert_frame_equal(
        pd.DataFrame({n: c.tolist() for n, c in zip(table.header, table.columns, strict=True)}),
        frame,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        *(
            "",
            ",,,,,",
            HEADER,
            "Total,1,2,3,,",
            "r,1,2,3,x",
            "r,1,2,3,x,0,0",
            " r , 1 , 2 ,3, x ,0",
        ),
        *(f"r,{cell},2,3,x,0" for cell in ("", "?", "-", "-nan", "1_0", "inf", '"1,5"', '"2"')),
        *(f"r,1,2,3,{cell},0" for cell in ('"x\ny"', '"x', '"x" y', ' "x"', "'x, y'", '"x""y"')),
    ],
)
def test_an_odd_line_has_the_same_effect(save, line):
    body = lines()
    body.insert(ROWS if line.startswith("Total") else 2000, line)
    path = save("\n".join([HEADER, *body]) + "\n")
    assert outcome(path, False) == outcome(path, True)


@pytest.mark.parametrize(
    "choices", [{"label": "Code"}, {"label": "-3"}, {"kinds": {"categorical": ["4"]}}]
)
def test_labels_and_categories_keep_their_spelling(save, choices):
    path = save("\n".join([HEADER, *lines()]))
    found = outcome(path, False, **choices)
    assert found == outcome(path, True, **choices)
    assert "1.10" in found[1] or "code=1.10" in found[0]


def test_a_decimal_comma_anywhere_leaves_the_cells_as_text(save):
    rows = (f"{k},5\t1.{k % 900 + 100}\t{'word ' * 10}\t{k % 2}" for k in range(ROWS))
    path = save("\n".join(["a\tb\tc\tlabel", *rows]))
    assert {cells.dtype for cells in read_splits(path, hints=PARSING)[0].columns} == {TEXT}


@pytest.mark.slow
def test_an_odd_line_turns_only_its_own_block_into_text(save):
    body = lines(40_000)
    body[35_000] = 'r,1,2,3,"two\nlines",0'
    hints = replace(PARSING, names={"size"})
    blocks = list(read_blocks(save("\n".join([HEADER, *body])), hints=hints))
    (odd,) = [rows for rows in blocks if rows.columns[2].dtype != np.int64]
    assert (odd.columns[2].dtype, 35_002 in odd.lines) == (TEXT, True)
    assert [name for rows in blocks for name in rows.columns[0].tolist()] == [
        line.partition(",")[0] for line in body
    ]
    assert blocks[-1].lines[-1] == 40_002


@pytest.mark.parametrize("kept", [slice(None), slice(5)], ids=["with labels", "without"])
def test_a_file_to_predict_without_a_header_has_its_numbers_parsed_by_position(save, kept):
    choices = ColumnChoices(kinds={"categorical": ["code"]})
    data = load_training_data(save("\n".join([HEADER, *lines()])), ReadOptions(), choices)
    new = pd.read_csv(data.source.name, dtype=str).iloc[:, kept].to_csv(header=False, index=False)
    (rows,) = read_blocks(save(new, "new"), hints=data.featurizer.hints)
    assert [cells.dtype.kind for cells in rows.columns[:5]] == [*"TfiTT"]
    np.testing.assert_array_equal(data.featurizer.encode(rows), data.train.X)
