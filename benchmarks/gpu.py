"""Check the library on a GPU against the CPU, then time it there beside its peers.

    TORCH_SLIDE_DATA=FOLDER python -m benchmarks.gpu

Run it in a checkout. It needs torch, Lightning, scikit-learn, pandas and pytest, and no network if
cod-rna and ijcnn1 are in that folder. Each line goes to the output file as soon as it is known.
"""

import argparse
import logging
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from lightning.pytorch import Trainer

from benchmarks.noisy.sets import Set
from benchmarks.paper.columns import OMEGA, PAPER_VS
from benchmarks.scoreboard import tensors
from benchmarks.scoreboard.measure import Call, Contest, Figures, measure
from benchmarks.scoreboard.sets import fill_with_activations, noisy
from torch_slide import SlideSVCCV
from torch_slide.lightning import SlideClassifier, SlideDataModule

# How far a GPU may be from the CPU, as rounding can pick another minimum: in points of accuracy,
# and relative to the size of a path's result.
POINTS, RELATIVE = 1.0, 0.05
HEADER = """
| call | seconds | over the CPU's | peer | over the peer's | accuracy: device, CPU, peer |
| --- | --: | --: | --- | --: | --: |"""
Job = tuple[str, str, Callable[[str], Contest]]  # its name, its peer, and its contest on a device


def find_gpu() -> str:
    if (device := torch.accelerator.current_accelerator()) and torch.accelerator.is_available():
        return device.type
    sys.exit(f"No GPU found by torch {torch.__version__}; to try this anyway, pass --device cpu.")


def disagreeing_paths(device: str) -> Iterator[str]:
    """The paths through the library, as the tests list them, that differ from the CPU's."""
    for name, path in import_module("tests.devices.paths").PATHS.items():
        if device == "mps" and "sparse" in name:
            continue  # such rows cannot be made there
        try:
            found, expected = path(device)[0].cpu(), path("cpu")[0]
        except Exception as error:  # the other paths are still worth a try
            yield f"{name} ({type(error).__name__}: {error})"
        else:
            if not (found - expected).norm() <= RELATIVE * expected.norm():
                yield name


def probe(X: torch.Tensor, y: torch.Tensor, classes: int) -> torch.nn.Module:
    """One logistic regression by torch's L-BFGS, with scikit-learn's penalty and no search."""
    model = torch.nn.Linear(X.shape[1], classes, device=X.device)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        value = F.cross_entropy(model(X), y) + model.weight.square().sum() / (2 * len(y))
        value.backward()
        return value

    optimizer.step(loss)
    return model


def training(call: str, data: Set, device: str) -> Contest:
    X, y = (torch.from_numpy(part).to(device) for part in (data.X, data.y))
    classes = int(data.y.max()) + 1

    def fit() -> SlideClassifier:
        model, kind = SlideClassifier(X.shape[1], classes), X.device.type
        devices: Any = [X.device.index or 0] if kind == "cuda" else 1
        trainer = Trainer(accelerator=kind, devices=devices, **tensors.QUIET)
        trainer.fit(model, SlideDataModule.from_tensors(data.X, data.y))
        return model

    grid = SlideSVCCV(OMEGA, PAPER_VS, 10, starts=["auto"], device=device)
    calls: dict[str, Call] = {
        "trainer.fit": fit,
        "tune": lambda: tensors.new_head(data, device=device).tune(X, y),
        "the paper's grid": lambda: grid.fit(data.X, data.y),
    }
    return Contest(calls[call], lambda: probe(X, y, classes), tensors.accuracy(data))


def jobs(options: argparse.Namespace) -> Iterator[Job]:
    """The quick ones first, so that the time limit costs the least."""
    logistic = "L-BFGS probe"
    for name in options.datasets:
        for call in "trainer.fit", "tune":
            yield f"{call}, {name}", logistic, partial(training, call, noisy(name))
    for shape in options.scores:
        for each in shape, f"{shape}-after":
            yield f"SlideLoss, {each}", "cross-entropy", partial(tensors.loss, each)
    rows, width, classes = options.shape
    many = fill_with_activations(np.empty((rows, width), np.float32), classes)
    yield (
        f"tune, {rows:,} x {width} in {classes:,} classes",
        logistic,
        partial(training, "tune", many),
    )
    for name in options.datasets:
        yield (
            f"the paper's grid, {name}",
            logistic,
            partial(training, "the paper's grid", noisy(name)),
        )


def run(options: argparse.Namespace) -> None:
    device, say = options.device, partial(write, options.output)
    logging.disable(logging.INFO)  # Lightning's greetings

    def clock() -> float:
        if device != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    card = torch.cuda.get_device_name(device) if device.startswith("cuda") else device
    say(f"torch {torch.__version__} on {card}, beside {torch.get_num_threads()} CPU threads")
    faults = list(disagreeing_paths(device)) if options.check else []
    if options.check:
        say(f"Paths that differ from the CPU's: {'; '.join(faults) or 'none'}")
    say(HEADER)
    timed = partial(measure, budget=options.seconds, clock=clock)
    for name, peer, make in jobs(options):
        contest = make(device)
        ours, theirs = timed(contest, contest.ours), timed(contest, contest.peer)
        on_cpu = contest if device == "cpu" else make("cpu")
        cpu = ours if device == "cpu" else timed(on_cpu, on_cpu.ours)
        say(line(name, peer, ours, cpu, theirs))
        if cpu.quality is not None and not (ours.quality or 0) >= cpu.quality - POINTS:
            faults.append(name)
    if faults:
        sys.exit(f"{device} differs from the CPU in: {'; '.join(faults)}")


def line(name: str, peer: str, ours: Figures, cpu: Figures, theirs: Figures) -> str:
    scores = ", ".join(f"{each.quality:.1f}" for each in (ours, cpu, theirs) if each.quality)
    over_cpu, over_peer = (f"{ours.seconds / other.seconds:.2f}" for other in (cpu, theirs))
    return f"| {name} | {ours.seconds:.3g} | {over_cpu} | {peer} | {over_peer} | {scores} |"


def write(path: Path, text: str) -> None:
    print(text, flush=True)
    with path.open("a", encoding="utf-8") as file:
        print(text, file=file)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--device", help="default: the GPU")
    add("--output", type=Path, default=Path("gpu.md"), help="lines are added to it (gpu.md)")
    add("--minutes", type=float, default=7.5, help="stop then, with what has been measured")
    add("--seconds", type=float, default=2, help="how long to repeat a short call")
    add("--datasets", nargs="*", default=["cod-rna", "ijcnn1"], help="they get 15%% flips")
    add("--scores", nargs="*", default=["128x10", "256x1000", "1024x30000"], help="for the loss")
    add("--shape", nargs=3, type=int, default=[100_000, 768, 1000], help="rows, features, classes")
    add("--check", action=argparse.BooleanOptionalAction, default=True, help="each path first")
    options = parser.parse_args(argv)
    options.device = options.device or find_gpu()
    # In a process of its own, which can be stopped in the middle of a call.
    worker = multiprocessing.get_context("spawn").Process(target=run, args=[options], daemon=True)
    worker.start()
    worker.join(60 * options.minutes)
    if worker.is_alive():
        worker.kill()
        write(options.output, f"\nStopped unfinished after {options.minutes:g} minutes.")
    if worker.exitcode != 0:
        sys.exit(1)


if __name__ == "__main__":
    main()
