"""Contests of finding wrong labels in raw data: the audit, a round of review, and a whole review.

The peer is cleanlab, on the held-out probabilities of a logistic pipeline.
"""

from collections.abc import Callable
from functools import partial
from itertools import count
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict

import torch_slide
from benchmarks.scoreboard.measure import Contest
from benchmarks.scoreboard.pipeline import frames, logistic_pipeline, share_right
from benchmarks.scoreboard.sets import FLIPS
from torch_slide.data import flip_labels
from torch_slide.data.sheets import Answers
from torch_slide.model.options import Options
from torch_slide.review.session import Review

ROWS, ROUND, LARGE_ROUND = 10_000, 5, 25


def labelled(name: str) -> tuple[pd.DataFrame, np.ndarray, pd.DataFrame, np.ndarray]:
    """Up to 10,000 rows and their true classes as indices; and as many other rows."""
    train, y, test, y_test = frames(name, flips=0)
    y, y_test = (np.searchsorted(np.unique(y), labels) for labels in (y, y_test))
    return train[:ROWS], y[:ROWS], test[:ROWS], y_test[:ROWS]


def with_pattern(true: np.ndarray) -> np.ndarray:
    """Six in ten rows of each odd class get the class before it."""
    return true - (true % 2) * (np.random.default_rng(0).random(len(true)) < 0.6)


def cleanlab_suspicion(name: str, rows: pd.DataFrame) -> Callable[[np.ndarray], np.ndarray]:
    """From the labels to each row's suspicion. The import is here, so that it is not timed."""
    from cleanlab.rank import get_label_quality_scores

    def suspicion(y: np.ndarray) -> np.ndarray:
        pipeline = logistic_pipeline(name, LogisticRegression())
        shares = cross_val_predict(pipeline, rows, y, cv=5, method="predict_proba")
        return -get_label_quality_scores(y, shares)

    return suspicion


def audit_data(name: str) -> Contest:
    """Of a table or of "sst2". The quality is the average precision in finding the flips."""
    rows, true, *_ = labelled(name)
    y = flip_labels(true, FLIPS, 0)
    return Contest(
        lambda: torch_slide.audit_data(rows, labels=y).suspicion,
        partial(cleanlab_suspicion(name, rows), y),
        lambda suspicion: 100 * float(average_precision_score(y != true, suspicion)),
    )


def review_round(name: str) -> Contest:
    """What the page's server does for five answers: save them, learn, and send the next rows."""
    (rows, true, *_), folder, rounds = labelled(name), TemporaryDirectory(), count()
    y = with_pattern(true)
    review = Review.start(rows, Options.of(labels=y), None, f"{folder.name}/sheet.csv", False)

    def ours(_: Any = folder) -> bytes:  # which lives as long as this function
        asked = review.shown["to_check"][:ROUND]
        review.sheet.save(Answers({row: int(true[row]) for row in asked}), review.findings)
        review.learn(review.sheet.answers, assess=False)
        return review.exchange([], next(rounds))

    return Contest(ours, partial(cleanlab_suspicion(name, rows), y))


def review(job: str) -> Contest:
    """`TABLE:ANSWERS`: the true labels answer in rounds of 25, and a model is fitted and tested."""
    name, _, answers = job.partition(":")
    rows, true, test, y_test = labelled(name)
    y, rounds = with_pattern(true), range(int(answers) // LARGE_ROUND)
    first = partial(torch_slide.audit_data, rows, labels=y)
    suspicion = cleanlab_suspicion(name, rows)

    def ours() -> Any:
        checked: dict[int, Any] = {}
        audit = None
        for _ in rounds:
            audit = audit.with_checks(checked) if audit is not None else first()
            checked |= {row: true[row] for row in audit.to_check(LARGE_ROUND).tolist()}
        return torch_slide.fit_model(rows, labels=y, checked=checked).predict(test)

    def peer() -> Any:
        labels, is_open = y.copy(), np.ones(len(y), dtype=bool)
        for _ in rounds:
            order = np.argsort(-suspicion(labels))
            asked = order[is_open[order]][:LARGE_ROUND]
            labels[asked], is_open[asked] = true[asked], False
        return logistic_pipeline(name).fit(rows, labels).predict(test)

    return Contest(ours, peer, share_right(y_test))
