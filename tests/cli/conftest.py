import io
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from torch_slide.cli import main


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TORCH_SLIDE_TRACEBACK", raising=False)


@pytest.fixture
def run(capsys):
    """Run a command line in this process, and check its exit status."""

    def run(line, *paths, status=0):
        try:
            found = main([*line.split(), *map(str, paths)])
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        assert found == status, err
        return SimpleNamespace(out=out, err=err, table=lambda: pd.read_csv(io.StringIO(out)))

    return run


@pytest.fixture
def spawn():
    """Run a command line in a process of its own, after the code in `before`."""

    def spawn(line, before="", **options):
        code = f"{before}\nimport sys, torch_slide.cli\nsys.exit(torch_slide.cli.main())"
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
        return subprocess.run(
            [sys.executable, "-c", code, *line.split()], encoding="utf-8", timeout=300, **options
        )

    return spawn


@pytest.fixture
def loans():
    """The table in loans.csv: two classes well apart, in columns of very different scales."""
    rng = np.random.default_rng(0)
    paid = np.arange(80) % 2
    frame = pd.DataFrame(
        {
            "income": (30_000 + 40_000 * paid + rng.normal(0, 4000, 80)).round(),
            "status": np.where(paid, "paid", "late"),
            "rate": rng.uniform(0, 0.1, 80).round(4),
            "town": rng.choice(["Oslo", "Zürich", "Rome"], 80),
        }
    )
    frame.loc[3, "rate"] = np.nan
    frame.to_csv("loans.csv", index=False)
    return frame
