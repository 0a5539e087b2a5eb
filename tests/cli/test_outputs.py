"""An output replaces an earlier one of its own kind, and no other file."""

import json
import os
import sys
from pathlib import Path

import pytest

from torch_slide import load_model
from torch_slide.cli import main

FIT = "fit loans.csv --label status -C 1 -v 1"
AUDIT = "audit loans.csv --label status -C 1"
needs_descriptors = pytest.mark.skipif(not os.path.exists("/dev/fd"), reason="needs /dev/fd")
OUTPUTS = [
    (f"{FIT} -o", "notes.csv"),
    (f"{AUDIT} -o", "notes.csv"),
    (f"{AUDIT} --to-check 5 -o", "notes.csv"),
    (f"{AUDIT} --corrected", "notes.csv"),
    (f"{AUDIT} --corrected", "notes.jsonl"),
    (f"{AUDIT} --corrected", "notes.parquet"),
    (f"{AUDIT} --report", "index.html"),
    *((f"{AUDIT} --plot", f"photo.{kind}") for kind in ("png", "jpg", "svg", "pdf")),
]
OTHERS = [
    (f"{FIT} -o new --plot", "photo.png"),
    ("evaluate model loans.csv --plot", "photo.png"),
    ("export model -o", "encoder.onnx"),
]


@pytest.mark.parametrize(("line", "name"), OUTPUTS + OTHERS)
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("who,what\nAda,tea\n", "torch-slide wrote, and would be lost"),
        ("line,given,suggested,score,checked\n2,a,b,1,b\n3,a,b,1,\n", "would be lost"),
    ],
)
def test_a_users_file_and_a_sheet_with_answers_are_kept(run, loans, line, name, content, message):
    Path("model").write_bytes(
        (Path(__file__).parents[1] / "fixtures/rbf-format-2.json").read_bytes()
    )
    Path(name).write_text(content)
    assert message in run(line, name, status=1).err
    assert Path(name).read_text() == content


@pytest.mark.slow
@pytest.mark.parametrize(("line", "name"), OUTPUTS)
def test_an_empty_file_and_an_earlier_output_are_replaced(run, loans, line, name):
    Path(name).touch()
    run(line, name)
    first = Path(name).read_bytes()
    loans.loc[0, "status"] = "paid"
    loans[:60].to_csv("loans.csv", index=False)
    run(line, name)
    assert b"" != first != Path(name).read_bytes()
    assert not list(Path().glob("*.kept-*"))


@pytest.mark.parametrize(
    ("line", "name"),
    [
        pytest.param(line, name, marks=() if name == "notes.csv" else pytest.mark.slow)
        for line, name in OUTPUTS
    ],
)
def test_each_edit_of_an_earlier_output_is_kept(run, loans, line, name):
    run(line, name)
    edits = {f"{Path(name).stem}.kept-{n}{Path(name).suffix}": b"my note %d" % n for n in (1, 2)}
    for copy, note in edits.items():
        Path(name).write_bytes(edited := Path(name).read_bytes() + note)
        assert f"kept as {copy}" in run(line, name).err
        assert Path(copy).read_bytes() == edited
        assert note not in Path(name).read_bytes()
    assert all(Path(copy).read_bytes().endswith(note) for copy, note in edits.items())


@pytest.mark.skipif(sys.platform != "linux", reason="sets the state folder as Linux does")
def test_without_the_record_a_different_output_is_kept_as_private_as_it_was(
    run, loans, monkeypatch
):
    monkeypatch.setenv("XDG_STATE_HOME", os.path.abspath("loans.csv"))  # no folder
    for _ in range(2):
        assert "kept as" not in run(f"{FIT} -o model.json").err
    Path("model.json").write_bytes(first := Path("model.json").read_bytes() + b"\n")
    Path("model.json").chmod(0o600)
    run(f"{FIT} --balanced -o model.json")
    assert Path("model.kept-1.json").read_bytes() == first
    assert Path("model.kept-1.json").stat().st_mode & 0o777 == 0o600


def test_an_output_of_another_kind_is_kept(run, loans):
    run(f"{AUDIT} --corrected table.csv -o list.csv")
    for flags in "-o table.csv", "--corrected list.csv":
        assert "would be lost" in run(f"{AUDIT} {flags}", status=1).err


def test_a_model_with_sorted_keys_is_still_a_model(run, loans):
    run(f"{FIT} -o model.json")
    fields = json.loads(Path("model.json").read_text())
    Path("model.json").write_text(json.dumps(fields, sort_keys=True, indent=4))
    assert "Second" in run("evaluate model.json model.json loans.csv").out
    run(f"{FIT} -o model.json")
    assert Path("model.json").read_text().startswith('{\n "format"')


def test_a_corrected_table_with_a_line_break_in_its_header_is_replaced(run, loans):
    loans.rename(columns={loans.columns[0]: "in\nall"}).to_csv("loans.csv", index=False)
    for _ in range(2):
        assert "Wrote table.csv" in run(f"{AUDIT} --corrected table.csv").err


@needs_descriptors
def test_standard_output_gets_the_model_alone(loans, capfd):
    assert main([*FIT.split(), "-o", "/dev/stdout"]) == 0
    written = capfd.readouterr()
    Path("model.json").write_text(written.out)
    assert len(load_model("model.json").predict("loans.csv")) == len(loans)
    assert "Held out" in written.err


@needs_descriptors
def test_a_descriptor_is_added_to_and_a_device_takes_several_outputs(run, loans):
    with open("log.txt", "a") as log:
        print("earlier", file=log, flush=True)
        run(f"{AUDIT} -o /dev/fd/{log.fileno()}")
    assert Path("log.txt").read_text().startswith("earlier\nline,given,")
    run(f"{AUDIT} -o /dev/null --corrected /dev/null")
