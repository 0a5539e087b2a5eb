from contextlib import nullcontext
from dataclasses import fields

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_slide import SlideADMMLinear, solve
from torch_slide.solver import driver, gradient, inputs
from torch_slide.solver.matrix import blocks, precision
from torch_slide.solver.matrix.shards import Shards

SHAPES = [(300, 5), (30, 80), (20_000, 4)]
cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.parametrize("method", ["accelerated", "paper"])
@pytest.mark.parametrize(("m", "n"), SHAPES)
def test_nothing_is_made_on_the_default_device(blobs, method, m, n):
    X, y = blobs(m, n)
    C, expected = torch.tensor([1.0, 2.0]), None
    for default in "cpu", "meta":
        with torch.device(default):
            # Not through the opaque operator, which hides the default device.
            checked = inputs.gather(X, y, C, 1.0, None, None, None)
            options = inputs.Options(True, method, "auto", None, 30, warn=False)
            outputs = driver.run(checked, options, Shards(), None)
            weight = gradient.differentiate(checked, outputs, True)[0]
        expected = weight if expected is None else expected
        assert torch.equal(weight, expected)


@cuda
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("m", "n"), SHAPES)
def test_cuda_gives_a_certified_solution_on_the_device(blobs, duality_gap, dtype, sparse, m, n):
    X, y = blobs(m, n, dtype=dtype)
    solution = solve((X.to_sparse() if sparse else X).cuda(), y.cuda())
    assert all(getattr(solution, field.name).is_cuda for field in fields(solution))
    assert duality_gap(X.cuda(), y.cuda(), solution) < 2e-3
    assert float(solution.objective) == pytest.approx(float(solve(X, y).objective), rel=0.01)


@cuda
def test_blocks_arrive_whole_while_the_card_is_busy():
    X = torch.randn(64, 20_000).T  # column-major, as a DataFrame's values are
    parts, busy = blocks.Parts([X], torch.device("cuda")), torch.randn(4096, 4096, device="cuda")
    copies = []
    for first in range(0, len(X), 1000):
        block = parts.read(slice(first, first + 1000))
        torch.mm(busy, busy)
        copies.append(block.clone())
    assert torch.equal(torch.cat(copies).cpu(), X)


@cuda
def test_cuda_gradients_match_the_cpu(blobs):
    X, y = blobs(40)
    head, gradients = SlideADMMLinear(5, dtype=X.dtype), []
    for device in "cpu", "cuda":
        support = X.to(device, copy=True).requires_grad_()
        head.to(device)(support, support, y.to(device)).square().sum().backward()
        gradients.append(support.grad.cpu())
    assert_close(*gradients, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast_are_promoted(blobs, dtype):
    X, y = blobs(dtype=dtype)
    with torch.autocast("cpu", dtype):
        solution = solve(X, y)
    assert solution.weight.dtype == torch.float32
    assert torch.equal(solution.weight, solve(X.float(), y).weight)


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@pytest.mark.parametrize("own", ["none", "tf32"])
def test_tf32_is_off_inside_and_inherited_or_not_as_before(blobs, own):
    root, matmul, seen = torch.backends, torch.backends.cuda.matmul, set()
    root.fp32_precision, matmul.fp32_precision = "tf32", own
    try:
        solve(*blobs(), callback=lambda *_: seen.add(matmul.fp32_precision))
        assert (seen, root.fp32_precision, matmul.fp32_precision) == ({"ieee"}, "tf32", "tf32")
        root.fp32_precision = "none"
        assert matmul.fp32_precision == own
    finally:
        root.fp32_precision = matmul.fp32_precision = "none"


def test_sparse_rows_go_to_the_cpu_from_a_device_without_their_products(blobs, monkeypatch):
    X, y = blobs(dtype=torch.float32)
    expected, answers = solve(X.to_sparse(), y), iter([False, True])
    monkeypatch.setattr(driver, "has_sparse_products", lambda device: next(answers))
    assert torch.equal(solve(X.to_sparse(), y).weight, expected.weight)
    assert not list(answers)


def test_objects_are_gathered_on_the_device_of_the_rows(monkeypatch):
    events = []
    monkeypatch.setattr(torch.cuda, "device", lambda device: events.append(device) or nullcontext())
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda group: 1)
    monkeypatch.setattr(
        torch.distributed, "all_gather_object", lambda *_, **__: events.append("sent")
    )
    Shards("a group", torch.device("cuda", 1)).require_same(1)
    assert events == [torch.device("cuda", 1), "sent"]


class Watch(TorchDispatchMode):
    """Counts operator calls, and those among them that make a GPU's host wait."""

    READS = ("_local_scalar_dense", "nonzero", "masked_select", "_unique2", "repeat_interleave")

    def __init__(self):
        super().__init__()
        self.calls, self.reads, self.dtypes = 0, 0, set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.calls += 1
        self.reads += function.overloadpacket.__name__ in (*self.READS, "item", "is_nonzero")
        self.dtypes |= {leaf.dtype for leaf in tree_leaves(result) if torch.is_tensor(leaf)}
        return result


@pytest.fixture
def watched(monkeypatch):
    """Runs a solve outside its opaque operator, under a Watch."""

    def run(X, y, C=1.0):
        watch, tolist = Watch(), torch.Tensor.tolist

        def counted(tensor):
            watch.reads += 1
            return tolist(tensor)

        monkeypatch.setattr(torch.Tensor, "tolist", counted)
        checked = inputs.gather(X, y, C, 1.0, None, None, None)
        options = inputs.Options(True, "accelerated", "auto", None, None)
        with watch:
            return driver.run(checked, options, Shards(), None), watch

    return run


@pytest.mark.parametrize(
    ("m", "n", "problems", "calls", "reads"),
    [
        (1000, 20, 1, 3700, 80),
        (50_000, 20, 1, 6000, 200),
        (5000, 300, 1, 13_000, 450),
        (25, 640, 40, 2000, 50),
    ],
)
@pytest.mark.slow
def test_operator_calls_and_host_reads_keep_to_their_budget(
    blobs, watched, m, n, problems, calls, reads
):
    X, y = blobs(m, n, dtype=torch.float32)
    outputs, watch = watched(X, y, torch.linspace(1, 2, problems))
    assert outputs.converged.all()
    assert watch.calls <= calls
    assert 0 < watch.reads <= reads


@pytest.mark.parametrize(("m", "n"), [*SHAPES, (400, 100)])
def test_a_device_without_float64(blobs, watched, duality_gap, monkeypatch, m, n):
    for module in precision, inputs, gradient:
        monkeypatch.setattr(module, "precise_dtype", lambda device: torch.float32)
    X, y = blobs(m, n, dtype=torch.float32)
    outputs, watch = watched(X, y)
    assert torch.float64 not in watch.dtypes
    assert outputs.converged
    assert duality_gap(X, y, outputs) < 2e-3
    solve(X.requires_grad_(), y).weight.square().sum().backward()
    assert 0 < X.grad.norm() < torch.inf
