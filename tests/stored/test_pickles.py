"""Objects pickled by release 0.1.0 open, predict as they did, and can be fitted again."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.base import clone

from torch_slide import solve

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = pickle.loads((FIXTURES / "objects-0.1.0.pickle").read_bytes())
X, Y = torch.tensor(STORED["X"]), torch.tensor(STORED["y"])

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def load(name):
    return pickle.loads(STORED["pickles"][name])


def assert_as_released(name, scores):
    scores = scores.detach() if isinstance(scores, torch.Tensor) else scores
    np.testing.assert_allclose(scores, STORED["expected"][name], rtol=1e-5, atol=1e-5)


def test_a_head():
    head = load("head")
    assert_as_released("head", head(X))
    assert head.outlier_mask.shape == (3, 30)
    assert "v=2.0" in repr(head)
    assert torch.allclose(head.fit(X, Y)(X), torch.tensor(STORED["expected"]["head"]), atol=0.05)


def test_a_solution_is_a_warm_start():
    solution = load("solution")
    again = solve(X, Y == 0, init=solution)
    assert again.objective.item() == pytest.approx(solution.objective.item(), rel=1e-3)


@pytest.mark.parametrize("name", ["estimator", "search"])
def test_an_estimator(name):
    model = load(name)
    assert_as_released(name, model.decision_function(X.numpy()))
    assert repr(model).startswith("SlideSVC")
    for one in clone(model), model:
        assert one.fit(X.numpy(), Y.numpy()).score(X.numpy(), Y.numpy()) > 0.9


def test_a_loss_goes_on_with_its_warm_up():
    assert_as_released("loss", load("loss")(load("head")(X), Y))


def test_a_lightning_module():
    assert_as_released("classifier", load("classifier")(X))


@pytest.mark.parametrize(
    ("name", "file"), [("model", "plants.csv"), ("numbered_model", "numbered.libsvm")]
)
def test_a_model_of_the_command(name, file):
    assert_as_released(name, load(name).decision_function(FIXTURES / file))


def test_results():
    grid, audit = load("grid"), load("audit")
    assert grid.mean_scores.shape == (2, 1, 2)
    assert "GridResult" in repr(grid)
    assert audit.to_frame()["row"][0] == 0
    assert "LabelAudit" in repr(audit)
