"""Sources and blocks of rows. The limits are lowered, so that small rows take the large paths."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

from torch_slide import SlideADMMLinear
from torch_slide._core import deferred
from torch_slide.data import flip_labels
from torch_slide.selection import folds, search
from torch_slide.solver.basis import Basis
from torch_slide.solver.matrix import blocks
from torch_slide.solver.matrix.products import largest, product, quick_scores
from torch_slide.solver.matrix.shards import Shards

pytestmark = pytest.mark.filterwarnings("error::torch_slide.solver.SlideWarning")


def rows(m=900, n=12, classes=4):
    generator = torch.Generator().manual_seed(0)
    truth = torch.arange(m) % classes
    X = torch.randn(m, n, generator=generator) + torch.randn(classes, n, generator=generator)[truth]
    return (X + 3).half(), torch.from_numpy(flip_labels(truth.numpy(), 0.2, 0))


@pytest.fixture
def large(monkeypatch):
    for module in blocks, search:
        monkeypatch.setattr(module, "BLOCK", 2**12)
    monkeypatch.setattr(blocks, "SMALL", 2**10)
    monkeypatch.setattr(deferred, "LARGEST_STORED", 2**10)


@pytest.fixture(scope="module")
def plain():
    return SlideADMMLinear(12, 4).tune(*rows())


def mapped(path, X):
    np.save(path, X.numpy())
    return np.load(path, mmap_mode="r")


SOURCES = {
    "tensor": lambda X, y, folder: (X, y),
    "memory map": lambda X, y, folder: (mapped(folder / "X.npy", X), y.numpy()),
    "shards": lambda X, y, folder: (
        [mapped(folder / "a.npy", X[:301]), X[:0], X[301:]],
        [y[:500].numpy(), y[500:]],
    ),
    "shuffling loader": lambda X, y, folder: (DataLoader(TensorDataset(X, y), 64, shuffle=True),),
    "generator": lambda X, y, folder: (zip(X.split(100), y.split(100), strict=True),),
}


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("source", SOURCES)
def test_every_source_in_blocks_gives_the_model_of_one_tensor(source, plain, tmp_path):
    X, y = rows()
    head = SlideADMMLinear(12, 4).tune(*SOURCES[source](X, y, tmp_path))
    assert (head.v, head.shrinkage) == (plain.v, plain.shrinkage)
    assert (head.C, head.temperature) == pytest.approx((plain.C, plain.temperature), rel=0.01)
    assert (head(X.float()).argmax(1) == plain(X.float()).argmax(1)).float().mean() >= 0.995


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("smoothing", [0, 0.5])
def test_fit_takes_bfloat16_batches_with_weights(smoothing):
    X, y = rows(300)
    X, weights = X.bfloat16(), torch.linspace(0, 2, 300)
    heads = [SlideADMMLinear(12, 4, C=0.1, v=2.0, smoothing=smoothing) for _ in range(2)]
    heads[0].fit(DataLoader(TensorDataset(X, y, weights), 64))
    assert_close(heads[0].weight, heads[1].fit(X, y, weights).weight)


@pytest.mark.usefixtures("large")
def test_results_of_rows_times_classes_are_made_when_asked_for(plain):
    head = SlideADMMLinear(12, 4).tune(*rows())
    before = pickle.dumps(head)
    assert_close(head.tuning.out_of_fold, plain.tuning.out_of_fold, atol=0.05, rtol=0.01)
    assert head.solution.multipliers.shape == (4, 900)
    assert len(pickle.dumps(head)) > len(before) + 2 * 4 * 900 * 4
    assert_close(copy.deepcopy(head).tuning.out_of_fold, head.tuning.out_of_fold)
    with pytest.raises(AttributeError, match="Read it before you copy or save"):
        _ = pickle.loads(before).tuning.out_of_fold


@pytest.mark.slow
@pytest.mark.usefixtures("large")
def test_nothing_as_large_as_the_rows_times_the_classes_or_as_x_is_made(monkeypatch):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, operator, types, arguments=(), options=None):
            result = operator(*arguments, **options or {})
            if isinstance(result, torch.Tensor) and not operator.is_view:
                self.size = max(self.size, result.numel())
            return result

    for module in blocks, search:
        monkeypatch.setattr(module, "BLOCK", 2**17)
    monkeypatch.setattr(folds, "MOST_ROWS", 100)
    monkeypatch.setattr(folds, "LEAST_OF_CLASS", 12)
    X, y = rows(4000, 100, 100)
    with Largest() as largest:
        head = SlideADMMLinear(100, 100).tune(X, y)
    assert 0 < largest.size < X.numel() / 3
    assert (head(X.float()).argmax(1) == torch.arange(4000) % 100).float().mean() > 0.99


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (lambda X, y: (X,), TypeError, "labels are missing"),
        (lambda X, y: (X.numpy(),), TypeError, "labels are missing"),
        (lambda X, y: (iter([]),), ValueError, "only once"),
        (lambda X, y: (DataLoader(X, 50),), TypeError, r"\(features, labels\)"),
        (lambda X, y: ([(X, y), (X[:, :3], y)],), ValueError, "one width"),
        (lambda X, y: ([(X, y[:5]), (X[:5], y)],), ValueError, "one label for each row"),
        (lambda X, y: ([(X, y)], None, y), ValueError, "third item"),
        (lambda X, y: ([X, X[:, :3]], [y, y]), ValueError, "shard 1 has 3 columns"),
        (lambda X, y: ([X[:60], X[60:]], [y[60:], y[:60]]), ValueError, "in the same order"),
        (lambda X, y: (DataLoader(X, 50), y), TypeError, "its own labels"),
        (lambda X, y: ([X, X], [y]), ValueError, "each of the 200 rows"),
        (lambda X, y: ([X, X / 0], [y, y]), ValueError, "NaN or infinity"),
        (lambda X, y: (X.numpy(), y.numpy().astype(str)), TypeError, "SlideSVC"),
    ],
)
@pytest.mark.usefixtures("large")
def test_a_bad_source_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        SlideADMMLinear(12, 4).tune(*arguments(*rows(100)))


@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 50, "shuffle": True},
        {"batch_sampler": BatchSampler(RandomSampler(range(100)), 50, False)},
        {"batch_sampler": [range(50, 100), range(50)]},
    ],
)
def test_groups_are_refused_beside_a_loader_that_shuffles(options):
    loader = DataLoader(TensorDataset(*rows(100)), **options)
    with pytest.raises(ValueError, match="does not shuffle"):
        SlideADMMLinear(12, 4).tune(loader, groups=torch.arange(100) // 2)


@pytest.mark.slow
def test_ctrl_c_leaves_the_head_as_it_was(plain):
    class Interrupt(TorchDispatchMode):
        def __init__(self, last):
            super().__init__()
            self.calls, self.last = 0, last

        def __torch_dispatch__(self, operator, types, arguments=(), options=None):
            self.calls += 1
            if self.calls == self.last:
                raise KeyboardInterrupt
            return operator(*arguments, **options or {})

    head, (X, y) = copy.deepcopy(plain), rows(200)
    with Interrupt(None) as whole:
        copy.deepcopy(plain).tune(5 * X, y)
    with pytest.raises(KeyboardInterrupt), Interrupt(whole.calls - 500):  # in the last solve
        head.tune(5 * X, y)
    assert_close(head.state_dict(), plain.state_dict())
    assert (head.C, head.temperature, str(head.tuning)) == (
        plain.C,
        plain.temperature,
        str(plain.tuning),
    )


def test_work_that_cannot_fit_is_refused_with_its_size():
    X, y = torch.ones(1, 2).expand(500_000, 2), torch.arange(500_000)
    with pytest.raises(ValueError, match=r"9,000\.0 GB.*has [\d,.]+ GB.*smoothing=0\.5"):
        SlideADMMLinear(2, 500_000, C=1.0).fit(X, y)


def test_quick_products_keep_the_answer():
    generator = torch.Generator().manual_seed(0)
    X, W = (
        torch.randn(500, 300, generator=generator) + 20,
        torch.randn(300, 301, generator=generator),
    )
    expected = (X.double() @ W[:, :-1].double().T).float()
    assert_close(product(X, W[:, :-1]), expected, atol=2e-3, rtol=0)
    bias = -expected.mean(0)
    draft = quick_scores(X, W[:, :-1], bias, draft=True).float()
    assert (draft - expected - bias).std() < 0.01 * (expected + bias).std()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("rows", [0, 50])
def test_the_largest_scores_are_those_of_a_sort(rows, dtype):
    scores = torch.randn(rows, 40).to(dtype)
    scores[:, ::3] = -torch.inf
    values, places = largest(scores, 30)
    assert torch.equal(values.sort().values, scores.sort().values[:, -30:])
    assert torch.equal(scores.gather(1, places), values)
    assert (places.sort().values.diff() > 0).all()


def test_the_decomposition_of_wide_rows_is_that_of_their_covariance():
    X, weights = torch.randn(400, 300, dtype=torch.float64) + 1, torch.rand(400).double()
    basis = Basis.of(X, weights, True, Shards())
    scatter = basis.rotation * basis.squares[:-1] @ basis.rotation.T
    assert torch.allclose(scatter / weights.sum(), X.T.cov(correction=0, aweights=weights))
