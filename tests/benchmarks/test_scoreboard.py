import itertools
import time

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, minimize
from sklearn.svm import LinearSVC

from benchmarks.scoreboard import few_shot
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


def test_the_program_given_to_qpth_is_the_crammer_singer_svm():
    X, y = torch.tensor(np.random.default_rng(0).normal(size=(9, 4))), torch.arange(9) % 3
    program = few_shot.crammer_singer_dual(X[None], y[None], 3, 0.5)
    Q, p, G, h, A, b = (t.squeeze().numpy() for t in program)
    limits = [LinearConstraint(G, ub=h), LinearConstraint(A, b, b)]
    dual = minimize(lambda a: a @ Q @ a / 2 + p @ a, np.zeros(27), constraints=limits, tol=1e-12).x
    peer = LinearSVC(C=0.5, multi_class="crammer_singer", fit_intercept=False, tol=1e-8).fit(X, y)
    np.testing.assert_allclose(dual.reshape(9, 3).T @ X.numpy(), peer.coef_, atol=1e-3)


def test_the_timed_tasks_are_learnable_but_not_trivial():
    contest = few_shot.contest("5x5")
    assert 40 < contest.quality(contest.ours()) < 90
