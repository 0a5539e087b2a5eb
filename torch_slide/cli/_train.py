"""`torch-slide train`: fit a Slide classifier with Lightning, then print its test metrics."""

import logging
import sys
import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from jsonargparse import lazy_instance
from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from rich.console import Console
from rich.table import Table

from torch_slide.cli._configs import bundled_configs, find_config, reads_digits
from torch_slide.cli._digits import DigitsDataModule
from torch_slide.lightning import SlideClassifier, SlideDataModule
from torch_slide.lightning._baseline import CrossEntropyClassifier, summarise

METRICS = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "f1": "F1",
    "auroc": "AUROC",
}
Results = dict[str, list[dict[str, float]]]  # for each method, the metrics of each repeat


class Recipe(LightningCLI):
    """Reads the config, and runs it once for each seed and method."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--baseline", type=bool, default=False, help="Also train by cross-entropy."
        )
        parser.add_argument(
            "--repeats", type=int, default=1, help="Average over this many consecutive seeds."
        )
        parser.add_argument("--ckpt_path", type=str | None, help="Resume from this checkpoint.")
        parser.link_arguments("seed_everything", "data.seed")

    def before_instantiate_classes(self) -> None:
        if self.config.repeats < 1 or (self.config.ckpt_path and self.config.repeats > 1):
            self.parser.error("repeats must be at least 1, and exactly 1 with ckpt_path")
        if self.config.baseline and self.config.model.backbone is None:
            self.parser.error("baseline compares networks: it needs model.backbone")

    def run(self) -> Results:
        results: Results = defaultdict(list)
        first = self.config.data.seed
        for seed in range(first, first + self.config.repeats):
            self.config.seed_everything = self.config.data.seed = seed
            results["Slide"].append(self.fit_and_test(baseline=False))
            if self.config.baseline:
                results["cross-entropy"].append(self.fit_and_test(baseline=True))
        return dict(results)

    def fit_and_test(self, baseline: bool) -> dict[str, float]:
        seed_everything(self.config.seed_everything, verbose=False)
        self.instantiate_classes()
        model, trainer = self.model, self.trainer
        if baseline:
            start = model.state_dict()
            model = CrossEntropyClassifier(backbone=model.backbone, **model.hparams)
            model.load_state_dict(start)
            trainer = self.instantiate_trainer_without_outputs()
        resume = None if baseline else self.config.ckpt_path
        trainer.fit(model, datamodule=self.datamodule, ckpt_path=resume)
        if not baseline:
            if (tuning := model.head.tuning) is not None:
                trainer.print("Chosen: C={C:g}, v={v:g}, start={start}".format(**tuning.params))
            path = Path(trainer.log_dir or ".") / "model.ckpt"
            trainer.save_checkpoint(path, weights_only=False)
            trainer.print(f"Checkpoint: {path}")
        metrics = trainer.test(model, datamodule=self.datamodule, verbose=False)[0]
        return {name: metrics[f"test_{name}"] for name in METRICS}

    def instantiate_trainer_without_outputs(self) -> Trainer:
        silent = {"logger": False, "enable_checkpointing": False, "callbacks": None}
        return Trainer(**{**self.config_init.trainer, **silent})


def tabulate(results: Results) -> Table:
    table = Table("", *METRICS.values(), title="Test split, %")
    for method, runs in results.items():
        table.add_row(method, *(summarise([run[name] for run in runs]) for name in METRICS))
    return table


def _config_files(args: list[str]) -> list[Path]:
    """The value of each ``--config`` among the flags."""
    words = [word for arg in args for word in arg.split("=", 1)]
    return [Path(value) for flag, value in pairwise(words) if flag in ("-c", "--config")]


def main(
    args: Sequence[str] | None = None,
    data: type[SlideDataModule] | None = None,
    default_config: str = "breast-cancer",
) -> Results:
    """Run the command line ``[CONFIG] [FLAG ...]``, and print and return the test metrics.

    CONFIG is a bundled config's name, or a YAML file. ``data`` replaces the data module.
    """
    args = list(sys.argv[1:] if args is None else args)
    if args and not args[0].startswith("-"):
        args[0] = f"--config={find_config(args[0])}"
    if not _config_files(args):
        args.insert(0, f"--config={find_config(default_config)}")
    if data is None:
        data = DigitsDataModule if any(map(reads_digits, _config_files(args))) else SlideDataModule
    for chatty in "pytorch.utilities.rank_zero", "fabric.utilities.seed":
        logging.getLogger(f"lightning.{chatty}").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        for message in (
            "LightningCLI's args parameter",  # the command line is passed on, not ignored
            "GPU available but not used",  # the configs ask for the CPU on purpose
            "The number of training batches",  # the loss is then logged less than once an epoch
        ):
            warnings.filterwarnings("ignore", message)
        recipe = Recipe(
            SlideClassifier,
            data,
            args=args,
            run=False,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={
                "prog": "torch-slide train",
                "usage": "%(prog)s [CONFIG] [--section.key=value ...]",
                "description": "Fit a classifier with Lightning, and print its test metrics. "
                f"CONFIG is a YAML file, or one of {', '.join(bundled_configs())}.",
            },
            trainer_defaults={
                "accelerator": "cpu",
                "devices": 1,
                "logger": lazy_instance(CSVLogger, save_dir=".", name="runs"),
                "enable_checkpointing": False,  # one for each epoch would cost a refit each
                "num_sanity_val_steps": 0,
                "enable_model_summary": False,
            },
        )
        results = recipe.run()
    if recipe.trainer.is_global_zero:
        Console().print(tabulate(results))
    return results
