"""The pretended GPU finds each kind of fault, and lets correct code pass."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.devices.kernels import FIRST, LATE, has_kernel, kernels, late_kernels
from tests.devices.paths import PATHS
from tests.devices.pretend import PretendGPU
from torch_slide.solver.matrix.features import Sparse

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")


def run(kind, code):
    with PretendGPU(kind) as gpu:
        code(torch.eye(3).to(kind))
    return gpu


def test_the_sparse_gram_matrix_of_release_0_1_is_refused(monkeypatch):
    def row_gram(self, index, dtype):
        X = self.X.to(dtype)
        zeros = torch.zeros(self.m, self.m, dtype=dtype, device=index.device)
        return torch.addmm(zeros, X, X.t().to_sparse_csr())[index[:, :, None], index[:, None, :]]

    monkeypatch.setattr(Sparse, "row_gram", row_gram)
    with PretendGPU("cuda") as gpu:
        PATHS["sparse solve wide"](gpu.device)
    assert any("addmm of two sparse matrices" in fault for fault in gpu.faults)


def test_the_late_kernels_span_the_oldest_torch_and_that_of_development():
    root = Path(__file__).parents[2]
    oldest, newest = (
        re.search(r"(?m)^torch==(.+)", (root / f"constraints-{name}.txt").read_text())[1]
        for name in ("oldest", "dev")
    )
    assert oldest == min(FIRST.values()) + ".0"
    assert f"torch {newest} has" in LATE.read_text()
    assert late_kernels().keys() == FIRST.keys()
    for key, names in late_kernels().items():
        found = {has_kernel(kernels().get(name, ()), key) for name in names}
        if torch.__version__.startswith(newest):
            assert found == {True}
        elif torch.__version__.startswith(FIRST[key] + "."):
            assert found == {False}


def test_the_solve_is_seen_inside_its_operator_and_picks_the_dtypes_of_the_device():
    dtypes = {}
    for kind in "cuda", "mps":
        with PretendGPU(kind) as gpu:
            PATHS["solve"](gpu.device)
        dtypes[kind] = set(gpu.flops)
    assert torch.float64 in dtypes["cuda"]
    assert dtypes["mps"] == {torch.float32}


@pytest.mark.parametrize(
    ("kind", "code", "fault"),
    [
        ("cuda", lambda x: x + torch.ones(3), "mixes"),
        ("cuda", lambda x: torch.arange(3)[x[0] > 0], "mixes"),
        ("cuda", lambda x: x.cpu() @ x, "mixes"),
        ("cuda", lambda x: torch.nn.Linear(3, 1)(x), "mixes"),
        ("cuda", lambda x: x.numpy(), "NumPy"),
        (
            "cuda",
            lambda x: torch.rand(3, device=x.device, generator=torch.Generator()),
            "generator",
        ),
        ("cuda", lambda x: x.long() @ x.long(), "needs floating point"),
        ("cuda", lambda x: torch.histogram(x, 2), "no CUDA kernel"),
        ("cuda", lambda x: x[torch.arange(2)] * torch.tensor(2.0), None),
        ("cuda", lambda x: torch.nn.Linear(3, 1).to(x)(x).sum().backward(), None),
        ("cuda", lambda x: torch.rand(3, device="cuda", generator=torch.Generator("cuda")), None),
        ("mps", lambda x: x.double(), "float64"),
        ("mps", lambda x: torch.tensor([1.0], dtype=torch.float64, device=x.device), "float64"),
        ("mps", lambda x: torch.tensor(np.ones(3), device=x.device), "float64"),
        ("mps", lambda x: torch.tensor(np.ones(3), dtype=x.dtype, device=x.device), None),
        ("mps", lambda x: torch.linalg.eig(x), "no MPS kernel"),
        ("mps", lambda x: x.unique(dim=0), "no MPS kernel"),
        ("mps", lambda x: x.kthvalue(2), "no MPS kernel"),
        ("mps", lambda x: x.logcumsumexp(0), "no MPS kernel"),
        ("mps", lambda x: torch.cdist(x, x, p=1), "p=1"),
        ("mps", lambda x: torch.cdist(x.requires_grad_(), x, p=1).sum().backward(), "_backward"),
        (
            "mps",
            lambda x: torch.cdist(*[x.requires_grad_().cpu()] * 2, p=1).to(x).sum().backward(),
            None,
        ),
        ("mps", lambda x: x.long().index_add(0, x.argmax(0), x.long()), "on int64"),
        ("mps", lambda x: x.index_add(0, x.argmax(0), x), None),
        ("mps", lambda x: x.long().scatter_reduce(0, x.long(), x.long(), "amin"), "with amin"),
        ("mps", lambda x: x.scatter_reduce(0, x.long(), x, "amin"), None),
        ("mps", lambda x: x.long().index_put_([x.argmax(0)], x.long(), True), "adding to"),
        ("mps", lambda x: x.argmax(0).bincount(x.argmax(0)), "integer weights|float64"),
        ("mps", lambda x: x.to_sparse_csr() @ x, "no SparseCsrMPS kernel"),
        ("mps", lambda x: torch.linalg.eigh(x.cpu().double())[1].to(x) @ x, None),
    ],
)
def test_what_is_a_fault(kind, code, fault):
    faults = run(kind, code).faults
    assert any(re.search(fault, each) for each in faults) if fault else not faults


@pytest.mark.parametrize(
    ("code", "reads"),
    [
        (lambda x: x.sum().item(), 1),
        (lambda x: bool(x.any()), 1),
        (lambda x: x.tolist(), 1),
        (lambda x: x.cpu().tolist(), 1),
        (lambda x: x[x > 0], 1),
        (lambda x: x.nonzero(), 1),
        (lambda x: x.new_tensor([1.0]), 1),
        (lambda x: x.to(x.device), 0),
        (lambda x: torch.linalg.cholesky(x), 1),
        (lambda x: torch.linalg.cholesky_ex(x), 0),
        (lambda x: x[x.argmax(0)], 0),
    ],
)
@pytest.mark.parametrize("inference", [False, True])
def test_what_is_a_host_read(code, reads, inference):
    with torch.inference_mode(inference):
        assert run("cuda", code).reads.total() == 1 + reads  # the first is the upload of x


@pytest.mark.parametrize("inference", [False, True])
def test_products_are_counted_by_dtype(inference):
    with torch.inference_mode(inference):
        gpu = run("cuda", lambda x: (x @ x[:, :2], x.double() @ x[0].double(), x.cpu() @ x.cpu()))
    assert gpu.flops == {torch.float32: 36, torch.float64: 18}
