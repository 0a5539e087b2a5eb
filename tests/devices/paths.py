"""The public ways through the library. Each runs on a device, and returns what should be there.

The first tensor of each is a score or a gradient that any device should agree on.
"""

import tempfile
from dataclasses import fields
from functools import partial
from unittest import mock

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_slide import KernelFeatures, SlideADMMLinear, SlideLoss, solve
from torch_slide.functional import slide, slide_prox
from torch_slide.selection import cross_validate, out_of_fold_scores
from torch_slide.solver.binary.accelerated import SLOW_STEPS
from torch_slide.solver.smoothed.working_set import FEW_CLASSES


def rows(device, m=120, n=5, classes=2, sparse=False):
    """Float32 clusters, with every tenth label wrong."""
    options = {"generator": torch.Generator().manual_seed(0), "device": "cpu"}
    y = torch.arange(m, device="cpu") % classes
    X = torch.randn(m, n, **options) / 3 + torch.randn(classes, n, **options)[y] / n**0.25
    y[::10] = y[::10].roll(1) + 1
    if sparse:
        X = (X * (torch.rand(m, n, **options) < 0.6)).to_sparse()
    return X.to(device), (y % classes).to(device)


def weights(y):
    return torch.arange(len(y), device=y.device).remainder(7).float() / 3


def one_solve(device, m=120, n=5, sparse=False, **options):
    solution = solve(*rows(device, m, n, sparse=sparse), warn=False, **options)
    return [solution.objective, *(getattr(solution, field.name) for field in fields(solution))]


def weighted_path(device):
    X, y = rows(device)
    C = torch.tensor([0.1, 1.0, 10.0], device=device)
    first = solve(X, y, C, sample_weight=weights(y), bias=False)
    return [solve(X, y, C, sample_weight=weights(y), init=first).objective]


def tied(device):
    """Binary features and a wide slide: some of these problems get to the rule for ties."""
    X, y = rows(device, 400, 6)
    C = torch.tensor([4.0, 8.0, 16.0, 32.0], device=device)
    solution = solve((X > 0).float(), y, C, 2.0, 0.0, warn=False)
    assert solution.iterations.max() > SLOW_STEPS
    return [solution.objective]


def fit(device, classes=3, m=120, n=5, sparse=False, **options):
    X, y = rows(device, m, n, classes, sparse)
    head = SlideADMMLinear(n, classes if classes > 2 else 1, device=device, **options)
    head.fit(X, y, weights(y))
    return [head.weight, head.bias, head.outlier_mask, head.support_mask]


def refit(device, classes):
    """From a head that scores by the class means, as a trained one roughly does."""
    X, y = rows(device, classes=classes)
    head = SlideADMMLinear(5, classes if classes > 2 else 1, device=device)
    means = F.one_hot(y, classes).float().T @ X * classes / len(X)
    with torch.no_grad():
        head.weight.copy_(means if classes > 2 else means[1:] - means[:1])
        head.bias.zero_()
    head.refit(X, y, weights(y))
    return [head.weight, head.bias]


def tags(y):
    return y[:, None] >= torch.arange(1, 3, device=y.device)


def tune(device, classes=3, m=120, n=5, sparse=False, tagged=False, grouped=False, **options):
    X, y = rows(device, m, n, classes, sparse)
    head = SlideADMMLinear(n, classes - tagged if classes > 2 else 1, device=device, **options)
    groups = torch.arange(m, device=device) // 4 if grouped else None
    head.tune(X, tags(y) if tagged else y, weights(y), groups=groups)
    return [head.weight, head.bias, head.tuning.out_of_fold, head.outlier_mask]


def tune_repeats(device):
    X, y = rows(device, 60, 12, 3)
    head = SlideADMMLinear(12, 3, device=device).tune(X.repeat(3, 1), y.repeat(3))
    return [head.weight, head.tuning.out_of_fold, head.solution.multipliers]


def tune_checked(device, classes=3, tagged=False):
    X, y = rows(device, classes=classes)
    truth = torch.arange(20, device="cpu") % classes
    y, truth = (tags(labels).long() if tagged else labels for labels in (y, truth))
    head = SlideADMMLinear(5, classes - tagged if classes > 2 else 1, device=device)
    head.tune(X, y, checked=dict(enumerate(truth.tolist())))
    return [head.weight, head.bias, head.tuning.out_of_fold]


def memory_map(X, y):
    with tempfile.TemporaryFile() as file:
        mapped = np.memmap(file, np.float16, "w+", shape=tuple(X.shape))
    mapped[:] = X.numpy()
    return mapped, y.numpy()


def shards(X, y):
    return [part.bfloat16() for part in X.split(50)], list(y.split(50))


def loader(X, y):
    return (DataLoader(TensorDataset(X, y, weights(y)), 50),)


def streamed(device, source, classes=3, call="tune", **options):
    """Rows that stay on the host, as large ones do, and reach the device in several blocks."""
    X, y = rows("cpu", classes=classes)
    head = SlideADMMLinear(5, classes if classes > 2 else 1, device=device, **options)
    limits = {"SMALL": 0, "BLOCK": 400, "capacity": lambda device: 1000}
    with mock.patch.multiple("torch_slide.solver.matrix.blocks", **limits):
        getattr(head, call)(*source(X, y))
        return [head.weight, head.bias, head.outlier_mask, head.solution.multipliers]


def kernel(device, name, sparse=False):
    X, _ = rows(device, 60, sparse=sparse)
    lifted = KernelFeatures(5, 16, kernel=name).to(device).fit(X)(X)
    return [lifted @ lifted.T]


def kernel_gradient(device, name):
    X, _ = rows(device, 20)
    lift = KernelFeatures(5, 8, kernel=name).to(device).fit(X)
    return list(torch.autograd.grad(lift(X.add_(0.1).requires_grad_()).square().sum(), X))


def gradient(device, m, n):
    X, y = rows(device, m, n, 3)
    X = torch.stack([X, -X]).requires_grad_()
    C = nn.Parameter(torch.tensor(0.5, device=device))
    scores = SlideADMMLinear(n, 3, C=C, v=2.0, device=device)(X, X, y.expand(2, -1))
    return [scores, *torch.autograd.grad(scores.square().sum(), [X, C])]


def loss(device, target, width=3, **options):
    X, y = rows(device, 12, width, max(width, 2))
    criterion = SlideLoss(weight=torch.ones(max(width, 2)) if options else None, **options)
    criterion, X = criterion.to(device), X.requires_grad_()
    return [torch.autograd.grad(criterion(X, target(y)), X)[0] for _ in range(3)]


def functions(device):
    t = torch.linspace(-1, 3, 9, device=device)
    return [slide(t, 1.0, 0.1), slide_prox(t, 0.5, 1.0, 0.1), slide_prox(t, t + 2, 1.0, 0.1)]


def search(device, classes, grid=([0.5, 2.0], [1.5]), **options):
    X, y = rows(device, classes=classes)
    result = cross_validate(X, y, *grid, cv=2, **options)
    return [out_of_fold_scores(X, y, result.C, result.v, cv=2), result.weight, result.bias]


AUTO = {"warmup_steps": "auto"}
SMOOTHED = {"smoothing": 0.5, "v": 2.0}
MANY = {
    "classes": FEW_CLASSES + 1,
    "m": 6 * (FEW_CLASSES + 1),
    "n": 16,
}  # so the CPU shortlists rivals, and a GPU does not
PATHS = {
    "solve": one_solve,
    "solve wide": partial(one_solve, m=30, n=80),
    "solve long": partial(one_solve, m=20_000, n=60),
    "solve paper": partial(one_solve, method="paper", max_iter=10),
    "solve paper wide": partial(one_solve, m=30, n=80, method="paper", max_iter=10),
    "solve weighted path": weighted_path,
    "solve tied": tied,
    "sparse solve": partial(one_solve, n=20, sparse=True),
    "sparse solve wide": partial(one_solve, m=30, n=80, sparse=True),
    "sparse solve by iteration": partial(one_solve, m=60, n=300, sparse=True),
    "sparse fit by iteration": partial(fit, m=60, n=300, sparse=True),
    "sparse fit": partial(fit, m=60, n=80, sparse=True),
    "fit": partial(fit, class_weight="balanced"),
    "fit binary": partial(fit, classes=2, class_weight=[1.0, 2.0]),
    "fit joint": partial(fit, multi_class="joint", v=2.0, class_weight="balanced"),
    "fit joint wide": partial(fit, m=30, n=80, multi_class="joint", v=2.0),
    "sparse fit joint": partial(fit, m=60, n=80, sparse=True, multi_class="joint", v=2.0),
    "solve smoothed": partial(one_solve, **SMOOTHED),
    "sparse solve smoothed": partial(one_solve, n=20, sparse=True, **SMOOTHED),
    "fit smoothed": partial(fit, shrinkage=0.5, temperature=2.0, **SMOOTHED),
    "fit smoothed shortlists": partial(fit, multi_class="joint", **MANY, **SMOOTHED),
    "fit memory map": partial(streamed, source=memory_map, classes=2, call="fit"),
    "refit": partial(refit, classes=3),
    "refit binary": partial(refit, classes=2),
    "tune": tune,
    "tune shortlists": partial(tune, **MANY),
    "tune repeats": tune_repeats,
    "tune checked": tune_checked,
    "tune checked binary": partial(tune_checked, classes=2),
    "tune checked tags": partial(tune_checked, tagged=True),
    "tune memory map": partial(streamed, source=memory_map),
    "tune shards": partial(streamed, source=shards, classes=2),
    "tune loader": partial(streamed, source=loader),
    "tune binary": partial(tune, classes=2, class_weight="balanced"),
    "tune wide groups": partial(tune, m=30, n=80, grouped=True),
    "tune tags": partial(tune, tagged=True),
    "sparse tune": partial(tune, n=20, sparse=True),
    "kernel rbf": partial(kernel, name="rbf"),
    "kernel laplacian": partial(kernel, name="laplacian"),
    "kernel rbf gradient": partial(kernel_gradient, name="rbf"),
    "kernel laplacian gradient": partial(kernel_gradient, name="laplacian"),
    "sparse kernel": partial(kernel, name="rbf", sparse=True),
    "gradient": partial(gradient, m=30, n=4),
    "gradient wide": partial(gradient, m=12, n=20),
    "loss binary": partial(loss, target=lambda y: y[:, None].float(), width=1),
    "loss classes": partial(loss, target=lambda y: y, warmup_steps=2),
    "loss tags": partial(loss, target=lambda y: y[:, None] >= torch.arange(3, device=y.device)),
    "loss auto binary": partial(loss, target=lambda y: y.float()[:, None], width=1, **AUTO),
    "loss auto classes": partial(loss, target=lambda y: y, label_smoothing=0.1, **AUTO),
    "loss auto tags": partial(loss, target=tags, width=2, **AUTO),
    "loss auto mixup": partial(loss, target=lambda y: F.one_hot(y) * 0.7 + 0.1, **AUTO),
    "functions": functions,
    "search binary": partial(search, classes=2),
    "search classes": partial(search, classes=3),
    "search scaled": partial(search, classes=3, grid=(), scale=True, scoring="balanced_accuracy"),
}
