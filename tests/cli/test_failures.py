"""Errors, limits and interruptions: one clear line, and nothing lost."""

import gzip
import os
import shutil
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import torch_slide
from torch_slide.data import DATASETS
from torch_slide.io import limits

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIT = "fit plants.csv --test plants.csv -C 1 -v 1"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


@pytest.fixture(autouse=True)
def files(empty_folder):
    shutil.copy(FIXTURES / "plants.csv", "plants.csv")
    shutil.copy(FIXTURES / "plants-format-1.json", "model")
    Path("tiny.csv").write_text("x,label\n1,a\n2,a\n3,b\n")
    Path("bad.libsvm").write_text("1 1:2\n-1 1:x\n")


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def limit(name, size):
    return f"import resource; resource.setrlimit(resource.RLIMIT_{name}, ({size}, {size}))\n"


def forbid(*modules):
    return f"import sys; sys.modules.update(dict.fromkeys({modules}))\n"


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required: command"),
        ("fit plants.csv", 2, "--output"),
        ("fit plants.csv -o model -C nan", 2, "must be a number above 0"),
        ("audit plants.csv --folds 1", 2, "from 2 up"),
        ("fit gone.csv -o model", 1, "gone.csv: no such file"),
        ("fit bad.libsvm -o model", 1, "bad.libsvm, line 2: "),
        ("fit plants.csv -o model --label colour", 1, "no column 'colour'"),
        ("fit plants.csv -o model --encoding klingon", 1, "unknown encoding"),
        ("fit plants.csv -o model --device abacus", 1, "cannot use --device abacus"),
        ("fit plants.csv -o plants.csv", 1, "would be lost"),
        ("fit plants.csv -o gone/model", 1, "does not exist"),
        ("fit plants.csv -o .", 1, "is a folder"),
        ("fit plants.csv -o model --plot picture", 1, "must end in .png"),
        ("fit plants.csv -o model --gamma 1", 1, "add --kernel rbf"),
        ("fit tiny.csv -o model", 1, "give both -C and -v"),
        ("audit tiny.csv", 1, "tiny.csv: cross-validation needs"),
        ("predict plants.csv model", 1, "plants.csv is not a torch-slide model"),
        ("predict gone plants.csv", 1, "gone: No such file"),
        ("predict model tiny.csv", 1, "lacks the column 'height'"),
    ],
)
def test_an_error_is_one_line_and_changes_no_file(run, line, status, message):
    before = contents()
    err = run(line, status=status).err
    (error,) = [text for text in err.splitlines() if "error" in text.lower()]
    assert message in error
    assert err.endswith(error + "\n")
    assert contents() == before


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 1, "out of memory"),
        (KeyError("x"), 1, "TORCH_SLIDE_TRACEBACK"),
    ],
)
def test_the_unforeseen_gives_no_traceback(run, monkeypatch, error, status, message):
    def fail(*args):
        raise error

    monkeypatch.setattr(os, "access", fail)
    (line,) = run(f"{FIT} -o model", status=status).err.splitlines()
    assert message in line


def test_help_loads_no_heavy_library_and_names_every_set(spawn):
    result = spawn("fit --help", forbid("numpy", "torch"), env={**os.environ, "COLUMNS": "999"})
    assert result.returncode == 0
    assert ", ".join(DATASETS) in result.stdout


def test_predict_reads_a_pipe_and_writes_utf8_without_torch(spawn):
    result = spawn(
        "predict model - --quiet",
        forbid("torch", "sklearn"),
        input="height,water,soil\n200,50%,loam\n",
        env={**os.environ, "PYTHONIOENCODING": "ascii"},
    )
    assert (result.stdout, result.stderr) == ("prediction\nbambú\n", "")


@pytest.mark.slow
def test_a_reader_that_leaves_early_is_no_error_to_print(spawn):
    reader, writer = os.pipe()
    os.close(reader)
    result = spawn("predict model plants.csv --quiet", stdout=writer)
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, "")


@on_linux
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"1 2000000000:1\n", "line 1: feature index 2000000000 is above the limit"),
        (lambda: gzip.compress(b"1 1:1\n" * 2**20) * 1000, "expands past"),  # to 6 GB
        (lambda: gzip.compress(b"1" * (limits.MAX_LINE_CHARACTERS + 1), 1), "line 1: is longer"),
    ],
    ids=["index", "archive", "line"],
)
@pytest.mark.slow
def test_a_file_past_a_limit_is_refused_within_4_gb(spawn, content, message):
    Path("huge").write_bytes(content())
    result = spawn("fit huge -o model", limit("AS", 4 * 10**9))
    assert result.returncode == 1
    assert message in result.stderr


@on_linux
@pytest.mark.slow
def test_a_fit_killed_while_writing_leaves_the_earlier_model_whole(spawn):
    # The kernel kills the process as it writes a file's 101st byte, wherever that file is.
    before = (
        "import signal, sys, torch_slide.model.training; sys.dont_write_bytecode = True\n"
        "signal.signal(signal.SIGXFSZ, signal.SIG_DFL)\n" + limit("CORE", 0) + limit("FSIZE", 100)
    )
    earlier = contents()
    assert spawn(f"{FIT} -o model", before).returncode == -signal.SIGXFSZ
    (torn,) = [content for name, content in contents().items() if name not in earlier]
    assert torn.startswith(b'{\n "format": "torch-slide model"')
    assert Path("model").read_bytes() == earlier["model"]


def test_the_version_is_the_packages(run):
    assert run("--version").out == f"torch-slide {torch_slide.__version__}\n"


def test_train_gets_its_arguments_untouched(run, monkeypatch):
    given = []
    monkeypatch.setitem(sys.modules, "torch_slide.cli._train", SimpleNamespace(main=given.append))
    run("train --help ijcnn1 -- --trainer.max_epochs=1 -q")
    assert given == [["--help", "ijcnn1", "--", "--trainer.max_epochs=1", "-q"]]
