import io
import re

import pytest
import torch

from torch_slide import solve
from torch_slide.solver import SlideWarning

X = torch.tensor([[-2.0, 1], [-1, 0], [1, 1], [2, 0]])
Y = torch.tensor([0, 0, 1, 1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"X": X.where(X != 2, torch.nan)}, "NaN or infinity"),
        ({"X": X.where(X != 2, torch.inf)}, "NaN or infinity"),
        ({"X": X.where(X != 2, torch.nan).to_sparse()}, "NaN or infinity"),
        ({"X": X[:0], "y": Y[:0]}, "no rows"),
        ({"X": X[:, :0]}, "no features"),
        ({"X": X[0]}, "shape"),
        ({"X": X.to_sparse(1)}, "no dense dimension"),
        ({"X": X.numpy()}, "torch.Tensor"),
        ({"y": Y * 0}, "one class"),
        ({"y": Y + 1}, "other values"),
        ({"y": Y / 2}, "other values"),
        ({"y": Y[:3]}, "4 rows"),
        ({"y": Y.to("meta")}, "is on meta"),
        ({"C": 0}, "C must be positive"),
        ({"C": "1"}, "C must be a number"),
        ({"C": torch.ones(2), "v": torch.ones(3)}, "do not broadcast"),
        ({"v": -1.0}, "v must"),
        ({"v": 0.5, "eps": 0.5}, "eps must"),
        ({"v": torch.tensor(2.0), "eps": 1.0}, "eps must"),
        ({"sample_weight": torch.tensor([1, 1, -1, 1])}, "not negative"),
        ({"sample_weight": torch.tensor([1, 1, 0, 0])}, "one class"),
        ({"method": "admm"}, "method must"),
        ({"start": "zero"}, "start must"),
        ({"delta": "1"}, "delta must be one number"),
        ({"delta": torch.ones(2)}, "delta must be one number"),
        ({"eta": None}, "eta must be one number"),
        ({"callback": 3}, "callback must be a function"),
        ({"y": Y.to_sparse()}, "y must be dense"),
        ({"sample_weight": Y.to_sparse()}, "sample_weight must be dense"),
        ({"C": torch.ones(2).to_sparse()}, "C must be dense"),
        ({"max_iter": 0}, "max_iter"),
        ({"tol": -1}, "tol"),
        ({"init": (torch.ones(3), 0.0)}, "2 features"),
        ({"init": (torch.ones(2), torch.nan)}, "init contains"),
        ({"X": X.to_sparse().requires_grad_()}, "dense features"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises((ValueError, TypeError), match=re.escape(cause)):
        solve(**{"X": X, "y": Y, **change})


def test_inputs_are_left_as_they_were(blobs):
    X, y = blobs()
    given = X, y.double(), torch.ones(len(y)).double(), torch.ones(5).double()
    copies = [tensor.clone() for tensor in given]
    solve(*given[:2], sample_weight=given[2], init=(given[3], 0.0), warn=False)
    assert all(map(torch.equal, given, copies))


def test_an_unconverged_batch_warns_once(blobs):
    with pytest.warns(SlideWarning, match="3 of 3 solves did not converge.*max_iter") as caught:
        solve(*blobs(), torch.tensor([1.0, 2.0, 3.0]), max_iter=3)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_constant_classifier_warns_once(blobs):
    X, _ = blobs()
    with pytest.warns(SlideWarning, match="constant classifier.*Raise C.*leave C out") as caught:
        solve(X, torch.arange(len(X)) < 10, 0.01)
    assert len(caught) == 1


def test_a_solution_loads_with_weights_only():
    solution, file = solve(X, Y), io.BytesIO()
    torch.save(solution, file)
    file.seek(0)
    assert torch.equal(torch.load(file, weights_only=True).weight, solution.weight)
    assert "converged=True" in repr(solution)
