from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torch_slide.audit import audit_labels


def make_patterned(rows=600, classes=3, seed=0):
    """Blobs in which most rows of class 0 are labelled 1, which no loss can tell."""
    rng = np.random.default_rng(seed)
    truth = rng.permutation(2 * rows) % classes
    X = (3.5 * np.eye(classes, 6)[truth] + rng.normal(size=(2 * rows, 6))).astype(np.float32)
    y = np.where((truth == 0) & (rng.random(2 * rows) < 0.7), 1, truth)
    parts = X[:rows], y[:rows], truth[:rows], X[rows:], truth[rows:]
    names = "X", "y", "truth", "X_test", "y_test"
    return SimpleNamespace(**dict(zip(names, map(torch.from_numpy, parts), strict=True)))


@pytest.fixture(scope="session")
def make():
    return make_patterned


@pytest.fixture(scope="session")
def patterned():
    """The set, its plain audit, 60 checks that the audit asked for, and the audit with them."""
    data = make_patterned()
    data.plain = audit_labels(data.X, data.y)
    data.checked = {int(row): int(data.truth[row]) for row in data.plain.to_check(60)}
    data.audit = audit_labels(data.X, data.y, checked=data.checked)
    return data
