"""The few-shot head beside the usual differentiable SVM head, the Crammer-Singer dual on qpth.

Install the peer with `pip install --no-deps qpth`, since it pins an old NumPy.
"""

import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from types import ModuleType

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot

from benchmarks.scoreboard.measure import Contest
from torch_slide import SlideADMMLinear

Head = Callable[[Tensor, Tensor, Tensor], Tensor]
TASKS, QUERIES, FEATURES, COST = 8, 15, 640, 0.1


def contest(shape: str) -> Contest:
    """Forward and backward on a batch of `WAYSxSHOTS` tasks: Gaussian classes after a ReLU."""
    ways, shots = map(int, shape.split("x"))
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0))
    centres = 0.2 * normal(TASKS, ways, FEATURES)

    def draw(count: int) -> tuple[Tensor, Tensor]:
        rows = centres.repeat(1, count, 1)
        labels = torch.arange(ways).repeat(TASKS, count)
        return (rows + normal(rows.shape)).relu().requires_grad_(), labels

    (query, answers), (support, labels) = draw(QUERIES), draw(shots)

    def step(head: Head) -> Tensor:
        scores = head(query, support, labels)
        loss = cross_entropy(scores.flatten(0, 1), answers.flatten())
        torch.autograd.grad(loss, (query, support))
        return scores

    return Contest(
        partial(step, SlideADMMLinear(FEATURES, ways, C=COST)),
        partial(step, partial(qpth_head, ways=ways)),
        lambda scores: 100 * (scores.argmax(-1) == answers).float().mean().item(),
    )


def qpth_head(query: Tensor, support: Tensor, labels: Tensor, ways: int) -> Tensor:
    if "cvxpy" not in sys.modules and find_spec("cvxpy") is None:
        # qpth imports cvxpy for another of its solvers, and --no-deps leaves it out.
        sys.modules["cvxpy"] = ModuleType("cvxpy")
    from qpth.qp import QPFunction

    solve = QPFunction(verbose=-1, maxIter=15, check_Q_spd=False)
    dual = solve(*crammer_singer_dual(support, labels, ways, COST))
    return query @ support.mT @ dual.unflatten(1, (-1, ways))


def crammer_singer_dual(support: Tensor, labels: Tensor, ways: int, C: float) -> tuple[Tensor, ...]:
    """The dual as ``(Q, p, G, h, A, b)``: minimise ``a'Qa / 2 + p'a`` with ``Ga <= h, Aa = b``.

    Row i and class k have one variable, and ``w_k = sum_i a_ik x_i``. The objective is
    ``sum_k |w_k|^2 / 2 - sum_i a_(i, y_i)``, with ``a_ik <= C [k = y_i]`` and ``sum_k a_ik = 0``.
    """
    rows = support.shape[1]
    eye = partial(torch.eye, dtype=support.dtype, device=support.device)
    targets = one_hot(labels, ways).flatten(1).to(support.dtype)
    Q = torch.kron(support @ support.mT, eye(ways)[None])
    A = eye(rows).repeat_interleave(ways, dim=1)
    return Q, -targets, eye(rows * ways), C * targets, A, support.new_zeros(rows)
