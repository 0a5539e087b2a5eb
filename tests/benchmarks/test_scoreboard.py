import itertools
import time

import numpy as np
import pytest
import torch

from benchmarks.scoreboard.__main__ import main
from benchmarks.scoreboard.measure import Contest, measure


@pytest.mark.slow
def test_rows_come_worst_first_and_missing_data_is_named(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCH_SLIDE_DATA", str(tmp_path))
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    main(["search/breast-cancer", "solve/breast-cancer", "loss/8x3", "search/dna", "--seconds=0"])
    out, err = capsys.readouterr()
    rows = [line.split(" | ") for line in out.splitlines()[2:5]]
    ratios = [float(row[2]) for row in rows]
    assert ratios == sorted(ratios, reverse=True)
    (search,) = (row for row in rows if "search" in row[0])
    assert min(map(float, search[4].split(","))) > 88
    assert "Skipping search/dna" in err


def test_the_first_call_only_warms_up():
    ticks = itertools.accumulate([0, 5, 0, 1, 0, 3, 0, 2])
    contest = Contest(lambda: 0.5, lambda: 0, lambda result: 100 * result)
    assert measure(contest, contest.ours, 10, lambda: next(ticks)) == (2, 50, None)


def test_the_memory_gauge_sees_a_temporary():
    def hold():
        ones = np.ones(10_000_000)
        time.sleep(0.2)
        del ones

    megabytes = measure(Contest(hold, hold, memory=True), hold, 0).megabytes
    if megabytes is None:
        pytest.skip("memory is read from Linux's /proc")
    assert megabytes == pytest.approx(80, rel=0.2)
