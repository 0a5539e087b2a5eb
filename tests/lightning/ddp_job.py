"""Run by test_ddp.py: fits under strategy="ddp", and saves what each of two processes ends with."""

import sys
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

from torch_slide.lightning import SlideClassifier, SlideDataModule

folder = Path(sys.argv[1])
X, y, X_test, y_test = torch.load(folder / "rows.pt")


def run(name, model, train, test):
    trainer = Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        precision="64-true",
        max_epochs=2,
        logger=False,
        default_root_dir=folder / name,
        enable_progress_bar=False,
    )
    trainer.fit(model, train)
    solution = model.head.solution
    result = {
        "state": model.state_dict(),
        "rows": solution.multipliers.shape[-1],
        "objective": solution.objective,
        "converged": solution.converged,
        "metrics": trainer.test(model, test, verbose=False)[0],
    }
    torch.save(result, folder / f"{name}-{trainer.global_rank}.pt")


data = SlideDataModule.from_tensors(X, y, X_test, y_test, scale=False, batch_size=50)
run("module", SlideClassifier(4), data, data)

# The user's own loaders, which Lightning pads; the test rows lie in the training set, unsampled.
everything = TensorDataset(torch.cat([X, X_test]), torch.cat([y, y_test]))
train = DataLoader(everything, 50, sampler=SubsetRandomSampler(range(len(y))))
run("loaders", SlideClassifier(4), train, DataLoader(TensorDataset(X_test, y_test), 10))

for mode in "loss", "end_to_end":
    backbone = nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6))
    run(mode, SlideClassifier(6, backbone=backbone, mode=mode), data, data)
