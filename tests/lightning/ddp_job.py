"""Run by test_ddp.py: fits under strategy="ddp", and saves what each of two processes ends with."""

import sys
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset, WeightedRandomSampler

from torch_slide.lightning import RefitHead, SlideClassifier, SlideDataModule

torch.manual_seed(0)
folder = Path(sys.argv[1])
X, y, X_test, y_test = torch.load(folder / "rows.pt")


def make_trainer(name, epochs=2):
    return Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        precision="64-true",
        max_epochs=epochs,
        logger=False,
        default_root_dir=folder / name,
        enable_progress_bar=False,
    )


def run(name, model, train, test):
    trainer = make_trainer(name)
    trainer.fit(model, train)
    solution = model.head.solution
    result = {
        "state": model.state_dict(),
        "suspects": torch.tensor(model.suspects()[["row", "given"]].to_numpy()),
        "rows": solution.multipliers.shape[-1],
        "objective": solution.objective,
        "converged": solution.converged,
        "metrics": trainer.test(model, test, verbose=False)[0],
    }
    torch.save(result, folder / f"{name}-{trainer.global_rank}.pt")


data = SlideDataModule.from_tensors(X, y, X_test, y_test, scale=False, batch_size=50)
run("module", SlideClassifier(4, C=1.0), data, data)

# The user's own loaders, which Lightning pads; the test rows lie in the training set, unsampled.
everything = TensorDataset(torch.cat([X, X_test]), torch.cat([y, y_test]))
train = DataLoader(everything, 50, sampler=SubsetRandomSampler(range(len(y))))
run("loaders", SlideClassifier(4, C=1.0), train, DataLoader(TensorDataset(X_test, y_test), 10))

run("tuned", SlideClassifier(4), data, data)

for mode in "loss", "end_to_end":
    backbone = nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6))
    run(mode, SlideClassifier(6, backbone=backbone, mode=mode, C=1.0), data, data)

# The default refit, and the trained head that it started from. The classes lie apart: rows on the
# boundary give the problem several minima, among which the order of the rows decides.
torch.manual_seed(0)
apart = X + 2 * y[:, None] - 1, torch.where(torch.arange(len(y)) % 10 == 0, 1 - y, y)
model, refit = SlideClassifier(4, 2, nn.Identity(), mode="loss", lr=0.1), RefitHead()
trainer = make_trainer("anchored", epochs=6)
trainer.callbacks.append(refit)
trainer.fit(model, SlideDataModule.from_tensors(*apart, scale=False, batch_size=50))
heads = refit.state_dict()["trained_head"], model.head.state_dict()
torch.save((*heads, *apart), folder / f"anchored-{trainer.global_rank}.pt")

# Ranks whose batches differ leave the warm-up together, and a balancing sampler still balances.
rare = (X[:, 0] + torch.arange(len(X)).sin() > 1).long()  # noisy, so that the error levels off
sampler = WeightedRandomSampler(1 / rare.bincount()[rare].double(), len(rare))
model = SlideClassifier(4, 2, nn.Identity(), mode="loss", lr=0.1, warmup="auto", C=0.05)
trainer = make_trainer("balanced", epochs=20)
trainer.fit(model, DataLoader(TensorDataset(X, rare), 30, sampler=sampler))
result = model.state_dict(), model.criterion.slide_share, model(X)[:, 0].detach(), rare
torch.save(result, folder / f"balanced-{trainer.global_rank}.pt")

# Three classes in a row, where every process must turn the one-vs-rest refit down.
grades = torch.arange(301) % 3
line = (grades - 1.0 + torch.linspace(-0.2, 0.2, 301))[:, None].double()
model = SlideClassifier(1, 3, nn.Identity(), mode="loss", lr=0.2, warmup=0.5, C=0.02)
trainer = make_trainer("grades", epochs=15)
trainer.fit(model, DataLoader(TensorDataset(line, grades), 30))
right = model(line).argmax(1) == grades
torch.save((model.head.solution is None, right), folder / f"grades-{trainer.global_rank}.pt")
