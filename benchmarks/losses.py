"""SlideLoss() beside cross-entropy and three robust losses; then its refit.

python -m benchmarks.losses
python -m benchmarks.losses --settings "[cifar10n-worst]" --losses "[CE, Slide]" --epochs 90
python -m benchmarks.losses --settings "[dino, dino-30%, dino-50%]" --losses "[Slide]"

TORCH_SLIDE_DATA names a folder with MNIST's t10k files in extra/, and features/cifar10n.npz, which
holds X, the crowd's labels y and y_worst, X_test and y_test.
The setting wine reads tables/wine.csv.gz there.
"""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from jsonargparse import auto_cli
from rich import print as show
from rich.table import Table
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from tqdm import tqdm

from torch_slide import SlideADMMLinear, SlideLoss
from torch_slide.cli._digits import DigitsDataModule
from torch_slide.data import flip_labels
from torch_slide.lightning import MLP

Loss = Callable[[Tensor, Tensor], Tensor]
SETTINGS: tuple[str, ...] = (
    "mnist",
    "mnist-40%-uniform",
    "mnist-30%-next",
    "cifar10n",
    "cifar10n-worst",
)
SETTINGS += ("cnn", "cnn-30%", "cnn-50%")
PRETRAINED = ("dino", "dino-30%", "dino-50%")  # these need transformers, and a download


class Dino(nn.Module):
    """DINOv2-small on the pixels of a digit, in mixed precision."""

    def __init__(self) -> None:
        from transformers import AutoModel

        super().__init__()
        self.model = AutoModel.from_pretrained("facebook/dinov2-small").train()

    def forward(self, rows: Tensor) -> Tensor:
        pixels = (rows.view(-1, 1, 28, 28).expand(-1, 3, -1, -1) - 0.45) / 0.225
        with torch.autocast("cpu", torch.bfloat16):
            return self.model(pixels).pooler_output.float()


def cnn(_: int) -> nn.Module:
    layers: list[nn.Module] = [nn.Unflatten(1, (1, 28, 28))]
    for inputs, outputs in (1, 8), (8, 16):
        layers += [nn.Conv2d(inputs, outputs, 5), nn.MaxPool2d(2), nn.ReLU()]
    body: Any = nn.Sequential(*layers, nn.Flatten(), nn.Linear(256, 64), nn.ReLU())
    return body.to(memory_format=torch.channels_last)


class Network(NamedTuple):
    body: Callable[[int], nn.Module]  # from the number of columns
    width: int
    rows: int
    epochs: int
    batch_size: int
    lr: float
    cosine: bool


MLP_NETWORK = Network(MLP, 64, 8000, 30, 128, 1e-3, cosine=True)
NETWORKS = {
    "cnn": Network(cnn, 64, 2000, 25, 64, 2e-3, cosine=False),
    "dino": Network(lambda _: Dino(), 384, 1000, 4, 32, 3e-5, cosine=True),
}


def gce(scores: Tensor, labels: Tensor) -> Tensor:
    """Generalised cross-entropy (Zhang and Sabuncu, 2018), with q = 0.7."""
    return (1 - (-0.7 * cross_entropy(scores, labels, reduction="none")).exp()).mean() / 0.7


def rce(scores: Tensor, labels: Tensor) -> Tensor:
    """Reverse cross-entropy, with the labels clipped at 1e-4."""
    return -math.log(1e-4) * (1 - (-cross_entropy(scores, labels, reduction="none")).exp()).mean()


def sce(scores: Tensor, labels: Tensor) -> Tensor:
    """Symmetric cross-entropy (Wang and others, 2019)."""
    return 0.01 * cross_entropy(scores, labels) + rce(scores, labels)


def nce_rce(scores: Tensor, labels: Tensor) -> Tensor:
    """Normalised plus reverse cross-entropy (Ma and others, 2020)."""
    logs = scores.log_softmax(1)
    return (logs.gather(1, labels[:, None])[:, 0] / logs.sum(1)).mean() + 10 * rce(scores, labels)


PEERS: dict[str, Loss] = {"CE": cross_entropy, "GCE": gce, "SCE": sce, "NCE+RCE": nce_rce}


def load(setting: str, seed: int) -> list[Tensor]:
    """Training rows, their given labels, test rows and their true labels."""
    folder = Path(os.environ.get("TORCH_SLIDE_DATA", "."))
    if setting.startswith("cifar10n"):
        stored = np.load(folder / "features" / "cifar10n.npz")
        labels = "y_worst" if setting.endswith("worst") else "y"
        X, y, X_test, y_test = (stored[name] for name in ("X", labels, "X_test", "y_test"))
    elif setting == "wine":  # clean labels, whose classes overlap
        table = pd.read_csv(folder / "tables" / "wine.csv.gz").sample(frac=1, random_state=0)
        grades = pd.factorize(table.pop("label"))[0]
        columns = ((table - table[:3600].mean()) / table[:3600].std()).to_numpy()
        (X, X_test), (y, y_test) = np.split(columns, [3600]), np.split(grades, [3600])
    else:
        X, y, X_test, y_test = DigitsDataModule(folder / "extra").load()
        rate = int(setting.split("-")[1].rstrip("%")) / 100 if "%" in setting else 0
        if setting.endswith("next"):
            y = np.where(np.random.default_rng(seed).random(len(y)) < rate, (y + 1) % 10, y)
        else:
            y = flip_labels(y, rate, seed)
    parts = zip((X, y, X_test, y_test), 2 * (torch.float32, torch.long), strict=True)
    return [torch.tensor(part).to(dtype) for part, dtype in parts]


def run(setting: str, loss: str, seed: int, epochs: int | None, v: float) -> tuple[float, float]:
    """Test accuracy of the trained head, and of the refitted one.

    For one seed, every loss starts from the same weights and sees the same batches.
    """
    plan = NETWORKS.get(setting.split("-")[0], MLP_NETWORK)
    X, y, X_test, y_test = load(setting, seed)
    X, y, epochs = X[: plan.rows], y[: plan.rows], epochs or plan.epochs
    steps = epochs * math.ceil(len(y) / plan.batch_size)
    criterion = PEERS.get(loss) or SlideLoss(v)
    torch.manual_seed(seed)
    body, head = plan.body(X.shape[1]), SlideADMMLinear(plan.width, int(y.max()) + 1, v=v)
    optimizer = torch.optim.Adam([*body.parameters(), *head.parameters()], plan.lr, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(epochs):
        for rows in torch.randperm(len(y)).split(plan.batch_size):
            optimizer.zero_grad()
            criterion(head(body(X[rows])), y[rows]).backward()
            optimizer.step()
            if plan.cosine:
                schedule.step()
    with torch.no_grad():
        features, test = body.eval()(X), body(X_test)
        guesses = head(test).argmax(1), head.refit(features, y)(test).argmax(1)
    trained, refitted = (100 * (guess == y_test).float().mean().item() for guess in guesses)
    return trained, refitted


def main(
    settings: tuple[str, ...] = SETTINGS,
    losses: tuple[str, ...] = (*PEERS, "Slide"),
    seeds: tuple[int, ...] = (0, 1, 2),
    epochs: int | None = None,
    v: float = 1.0,
) -> None:
    """Print the last epoch's test accuracy, as the mean and standard deviation over the seeds.

    Args:
        settings: The data, their wrong labels and the network.
        losses: The losses to train by.
        seeds: Seeds of the flips, the weights and the batches.
        epochs: Passes over the training rows. None takes each network's own number.
        v: Where the Slide loss stops growing.
    """
    known = *SETTINGS, *PRETRAINED, "wine"
    if unknown := {*settings, *losses} - {*known, *PEERS, "Slide"}:
        raise SystemExit(f"{unknown} is not among {known} or {(*PEERS, 'Slide')}")
    torch.set_flush_denormal(True)  # Adam's averages of the idle units' gradients slow a CPU down
    accuracy = np.zeros((len(settings), len(losses), len(seeds), 2))
    for i, j, k in tqdm(list(np.ndindex(accuracy.shape[:3])), desc="Training", disable=None):
        try:
            accuracy[i, j, k] = run(settings[i], losses[j], seeds[k], epochs, v)
        except FileNotFoundError as error:
            raise SystemExit(f"{error}\n{__doc__}") from error
    trained, gains = accuracy[..., 0], accuracy[..., 1] - accuracy[..., 0]
    table = Table("", *losses, title="Test accuracy of the trained head")
    refits = Table("", *losses, title="The refit's gain: the mean, and the worst run's")
    for setting, row, gain in zip(settings, trained, gains, strict=True):
        table.add_row(setting, *(f"{cell.mean():.2f} ± {cell.std():.2f}" for cell in row))
        refits.add_row(setting, *(f"{cell.mean():+.2f}, {cell.min():+.2f}" for cell in gain))
    table.add_row("mean", *(f"{mean:.2f}" for mean in trained.mean((0, 2))))
    refits.add_row("all", *(f"{of.mean():+.2f}, {of.min():+.2f}" for of in gains.swapaxes(0, 1)))
    show(table, refits)


if __name__ == "__main__":
    auto_cli(main)
