"""The LightningModule: an optional backbone under a Slide head, trained in one of three ways."""

import copy
import math
from dataclasses import replace
from typing import Any, Literal

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import BaseFinetuning
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor, nn
from torchmetrics import Metric

from torch_slide._core.private import initial_hyperparameters, is_finding_lr
from torch_slide._core.validation import require
from torch_slide.data import Scaler
from torch_slide.data._scaling import unit_scaler
from torch_slide.head import SlideADMMLinear
from torch_slide.kernel import KERNELS, LANDMARKS, KernelFeatures
from torch_slide.lightning._batches import Batches
from torch_slide.lightning._data import SlideDataModule
from torch_slide.lightning._fitting import fit_better, is_plain, lifted, plan_of, search_into
from torch_slide.lightning._layers import Scaling
from torch_slide.lightning._metrics import Scorecard, predicted_classes
from torch_slide.lightning._quiet import NoValidation, hide_idle_warnings
from torch_slide.lightning._refit import FitsItsHead, RefitHead
from torch_slide.lightning._schedule import Cosine
from torch_slide.loss import SlideLoss
from torch_slide.selection.refit import DEFAULT_C, DEFAULT_MULTI_CLASS

_FORMAT_KEY, _FORMAT = "torch_slide_format", 2
_PROBLEM_KEY = "torch_slide_multi_class"
# The rest of what a search chooses, but for C and v, which are hyperparameters.
_CHOICE_KEY, _CHOICE = "torch_slide_choice", ("smoothing", "shrinkage", "temperature")
_MODES = ("frozen", "loss", "end_to_end")


class SlideClassifier(LightningModule, FitsItsHead):
    """``head(backbone(scaling(x)))``, where the head is a ``SlideADMMLinear``.

    In every mode the head that is validated, saved and left after ``fit`` is solved on the whole
    training set (see :class:`RefitHead`). Batches are ``(x, labels)``.
    Validation and test log accuracy, balanced accuracy, F1 and AUROC.

    Args:
        in_features: The number of features that the backbone gives, or of columns.
        num_classes: 2 gives one score per row; more give one for each class.
        backbone: Any module that maps a batch to ``(N, in_features)``. None for a linear SVM.
        mode: ``"frozen"`` leaves the backbone alone and solves once. ``"loss"`` trains it by
            ``SlideLoss``. ``"end_to_end"`` solves on half of each batch, scores the other half,
            and takes the gradient through the solve. None: ``"loss"`` if there is a backbone.
        C: The weight of the loss in the solves. In ``"loss"`` mode, leave it out or give None for
            the refit near the trained head.
        v: Where the loss stops growing, in the solves and in ``SlideLoss``.
        eps: Where it starts. None means ``min(v, 1) / 10``.
        class_weight: ``"balanced"``, or one weight per class, in the solves.
        start: The solver's start: ``"auto"``, ``"hinge"`` or ``"ridge"``.
        multi_class: ``"joint"`` or ``"ovr"``, as in the head. None is ``"ovr"``, but for that
            refit, a search with no grid, and ``"end_to_end"`` mode if the joint fit is better.
        kernel: ``"rbf"`` or ``"laplacian"`` puts ``KernelFeatures`` before the head. With a search,
            ``"auto"`` chooses between linear and RBF. Needs ``"frozen"`` mode and one process.
        gamma: The kernel's. None takes it from the data, and a search tries a few.
        tune: Choose C and v, and calibrate, as ``head.tune`` does. Needs ``"frozen"`` mode.
        cv: The search's number of folds; giving it asks for a search too.
        Cs: The values of C to try. None lets the search choose. A grid needs one process.
        vs: The values of v to try, likewise.
        lr: AdamW's learning rate, which falls to 0 on a cosine.
        weight_decay: AdamW's weight decay.
        warmup: The share of training over which cross-entropy blends into ``SlideLoss``, or
            ``"auto"`` to blend once the classes are learned. Each new run warms up again.
        episode_iter: The solver's steps for each batch in ``"end_to_end"`` mode. After a few, the
            gradient is spread over many rows. None solves to convergence, where it rests on the
            few rows at the kink and is much noisier.
    """

    def __init__(
        self,
        in_features: int,
        num_classes: int = 2,
        backbone: nn.Module | None = None,
        *,
        mode: Literal["frozen", "loss", "end_to_end"] | None = None,
        C: float | None = DEFAULT_C,
        v: float = 1.0,
        eps: float | None = None,
        class_weight: Literal["balanced"] | list[float] | None = None,
        start: str = "auto",
        multi_class: Literal["ovr", "joint"] | None = None,
        kernel: Literal["linear", "rbf", "laplacian", "auto"] = "linear",
        gamma: float | None = None,
        tune: bool = False,
        cv: int | None = None,
        Cs: list[float] | None = None,
        vs: list[float] | None = None,
        lr: float = 1e-3,
        weight_decay: float = 0.0,
        warmup: float | Literal["auto"] = 0.25,
        episode_iter: int | None = 6,
    ) -> None:
        super().__init__()
        mode = mode or ("frozen" if backbone is None else "loss")
        require(mode in _MODES, f"mode must be one of {_MODES}", mode)
        require(backbone is not None or mode != "end_to_end", "end_to_end mode needs a backbone")
        require(num_classes >= 2, "num_classes must be at least 2", num_classes)
        known = warmup == "auto" if isinstance(warmup, str) else 0 <= warmup <= 1
        require(known, 'warmup is "auto" or a share of training, from 0 to 1', warmup)
        positive = episode_iter is None or episode_iter >= 1
        require(positive, "episode_iter must be at least 1, or None", episode_iter)
        searches = tune or cv is not None
        require(searches or (Cs is None and vs is None), "Cs and vs need cv, a fold count, or tune")
        require(
            not searches or mode == "frozen",
            "tune and cv need mode='frozen': a trained backbone has seen the held-out folds",
        )
        kernels = ("linear", *KERNELS, "auto")
        require(kernel in kernels, f"kernel must be one of {kernels}", kernel)
        require(kernel == "linear" or mode == "frozen", "a kernel needs mode='frozen'")
        require(kernel != "auto" or searches, "kernel='auto' needs a search: set tune=True")
        self.save_hyperparameters(ignore="backbone")
        saved: Any
        for saved in self.hparams, initial_hyperparameters(self):
            saved.update({name: _plain(value) for name, value in saved.items()})
            if C is DEFAULT_C and mode == "loss":  # a stored 1 would come back as the user's own
                saved["C"] = None

        self.mode = mode
        self.scaling = Scaling()
        self.backbone = backbone
        weights = class_weight if isinstance(class_weight, str | None) else _plain(class_weight)
        self.lift: KernelFeatures | None = None
        width = in_features
        if kernel != "linear":
            curved = "rbf" if kernel == "auto" else kernel
            self.lift = KernelFeatures(in_features, kernel=curved, gamma=gamma)
            width = max(LANDMARKS, in_features) if kernel == "auto" else LANDMARKS
        self.head = SlideADMMLinear(
            width,
            1 if num_classes == 2 else num_classes,
            C=DEFAULT_C if C is None else C,
            v=v,
            eps=eps,
            class_weight=torch.tensor(weights) if isinstance(weights, list) else weights,
            multi_class=multi_class or DEFAULT_MULTI_CLASS,
            start=start,
        )
        # The length of a share is known only in fit.
        self.criterion = SlideLoss(v, eps, warmup_steps="auto" if warmup == "auto" else 1)
        self.val_metrics, self.test_metrics = Scorecard(num_classes), Scorecard(num_classes)

    def features(self, x: Any) -> Tensor:
        """What the head sees of the raw input ``x``."""
        return lifted(self._columns(x), self.lift, self.head.in_features)

    def _columns(self, x: Any) -> Tensor:
        """The features before any kernel."""
        if isinstance(x, Tensor) and (x.is_floating_point() or self.backbone is None):
            x = x.to(self.head.weight.dtype)
        x = self.scaling(x)
        features = x if self.backbone is None else self.backbone(x)
        if features.shape[-1] != (width := (self.lift or self.head).in_features):
            raise ValueError(
                f"in_features is {width}, but {features.shape[-1]} features reach the head: set "
                "in_features to that"
            )
        return features

    def forward(self, x: Any) -> Tensor:
        """Scores of the raw input: ``(N, 1)`` for two classes, else ``(N, num_classes)``."""
        return self.head(self.features(x))

    def setup(self, stage: str) -> None:
        hide_idle_warnings()

    def configure_callbacks(self) -> list[Callback]:
        given = any(isinstance(c, RefitHead) for c in self.trainer.callbacks)  # type: ignore[attr-defined]
        return [] if given else [RefitHead("head")]

    def configure_optimizers(self) -> Any:
        if self.mode == "frozen":
            # Lightning saves no checkpoint, and DDP does not run, without an optimiser step.
            return torch.optim.SGD(self.head.parameters(), lr=0.0)
        steps = self.trainer.estimated_stepping_batches
        require(0 < steps < math.inf, "the schedule needs a length: set max_epochs or max_steps")
        if self.hparams["warmup"] != "auto":
            calls = steps * self.trainer.accumulate_grad_batches
            self.criterion.warmup_steps = math.ceil(self.hparams["warmup"] * calls)
        # A finetuning callback gives the layers that it froze a group of their own later.
        staged = any(isinstance(c, BaseFinetuning) for c in self.trainer.callbacks)  # type: ignore[attr-defined]
        optimizer = torch.optim.AdamW(
            [parameter for parameter in self.parameters() if parameter.requires_grad or not staged],
            self.hparams["lr"],
            weight_decay=self.hparams["weight_decay"],
        )
        return [optimizer], [{"scheduler": Cosine(optimizer, steps), "interval": "step"}]

    def on_fit_start(self) -> None:
        plan = plan_of(self.hparams)
        require(
            self.trainer.world_size == 1 or (self.lift is None and (not plan or is_plain(plan))),
            "a kernel, or cv on a grid, runs on one process: use one, or tune=True alone",
        )
        if not self.scaling.is_set:
            self._take_scaling()

    def on_train_start(self) -> None:
        _require_raw(self.trainer.train_dataloader)
        if self.trainer.global_step == 0:
            self._restart_warmup()
        # Weights that training goes on from keep the scaling they were learned under. So does the
        # head if the trainer has no epoch left, for this hook is then not called.
        if self.backbone is None and self.mode == "frozen":
            self._take_scaling()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if is_finding_lr(self.trainer):  # a blend would lower the loss at any rate
            self._restart_warmup()

    def on_validation_start(self) -> None:
        self._start_scoring(self.val_metrics, self.trainer.val_dataloaders)

    def on_test_start(self) -> None:
        self._start_scoring(self.test_metrics, self.trainer.test_dataloaders)

    def on_predict_start(self) -> None:
        _require_raw(self.trainer.predict_dataloaders)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        x, labels = _pair(batch)
        if self.mode == "frozen":  # one empty step, after which RefitHead solves
            stepped = (batch_idx + 1) % self.trainer.accumulate_grad_batches == 0
            self.trainer.should_stop = stepped or self.trainer.is_last_batch
            return self._idle_head()
        if self.mode == "loss":
            loss = self.criterion(self(x), labels)
        else:
            loss = self._episode_loss(self.features(x), labels) + self._idle_head()
        self.log("train_loss", loss, prog_bar=True)
        return loss

    def val_dataloader(self) -> Any:
        return NoValidation()  # validation is optional

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score("val", batch, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score("test", batch, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        if len(self._cards) == 1:  # here, since a process may have had no batch
            self._report("val", self._cards[0])

    def on_test_epoch_end(self) -> None:
        if len(self._cards) == 1:
            self._report("test", self._cards[0])

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Class indices (0 or 1 for two classes) of a batch ``x`` or ``(x, ...)``."""
        return predicted_classes(self(batch[0] if isinstance(batch, list | tuple) else batch))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_FORMAT_KEY] = _FORMAT
        checkpoint[_PROBLEM_KEY] = self.head.multi_class
        checkpoint[_CHOICE_KEY] = {name: _plain(getattr(self.head, name)) for name in _CHOICE}
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = dict(self.hparams)  # cv may just have chosen

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require(
            checkpoint.get(_FORMAT_KEY, _FORMAT) <= _FORMAT,
            "this checkpoint is from a newer torch-slide: upgrade the package",
        )
        require(
            self.backbone is not None
            or not any(key.startswith("backbone.") for key in checkpoint["state_dict"]),
            "this checkpoint holds a backbone's weights: pass backbone=, built as it was then",
        )
        if self.hparams.get("multi_class") is None:  # a chosen C goes with the chosen problem
            self.head.multi_class = checkpoint.get(_PROBLEM_KEY, self.head.multi_class)
        vars(self.head).update(checkpoint.get(_CHOICE_KEY, {}))

    def _restart_warmup(self) -> None:
        if isinstance(self.criterion, SlideLoss):
            self.criterion.reset_parameters()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "lift"):  # pickled by release 0.1
            self.lift = None

    def _take_scaling(self) -> None:
        data, plan = self.trainer.datamodule, plan_of(self.hparams)  # type: ignore[attr-defined]
        if not isinstance(scaler := getattr(data, "scaler", None), Scaler):
            return
        tunes = self.backbone is None and plan is not None and is_plain(plan)
        if tunes and isinstance(data, SlideDataModule) and data._holds_embedding():
            scaler = unit_scaler(len(scaler.scale))  # its columns' proportions carry meaning
        self.scaling.set(scaler.scale, scaler.offset)

    def _idle_head(self) -> Tensor:
        """Zero, with a gradient for the head's parameters: DDP waits for one for each."""
        return 0 * (self.head.weight.sum() + self.head.bias.sum())

    def _episode_loss(self, features: Tensor, labels: Tensor) -> Tensor:
        head = copy.copy(self.head)  # its options for this solve alone
        head.max_iter, head.start, head.warn = self.hparams["episode_iter"], "hinge", False
        # Larger features act as a larger C, and the loss would grow them until the solves are
        # ill-conditioned. So their total variance is capped at 1.
        spread = features.float().var(0, correction=0).sum().clamp(min=1).sqrt()
        features = features / spread
        scores = head(features[1::2], features[::2], labels[::2])
        return self.criterion(scores, labels[1::2])

    @property
    def trains_head(self) -> bool:
        return self.mode == "loss"

    def refit_features(self, batch: Any) -> tuple[Tensor, Tensor]:
        x, labels = _pair(batch)
        return self._columns(x), labels

    def fit_head(
        self, features: Tensor, labels: Tensor, sample_weight: Tensor | None, *, process_group: Any
    ) -> None:
        head, plan = self.head, plan_of(self.hparams)
        open_choice = self.hparams.get("multi_class") is None and head.out_features > 2
        if open_choice and self.mode == "end_to_end":  # it has no trained head to fall back on
            fit_better(head, features, labels, sample_weight, process_group)
            return
        if self.trains_head:
            head.refit(features, labels, sample_weight, process_group=process_group)
            return
        if plan is None:
            features = self.lift.fit(features)(features) if self.lift else features
            head.fit(features, labels, sample_weight, process_group=process_group)
            return
        verbose = self.trainer.is_global_zero and self.trainer.progress_bar_callback is not None
        if is_plain(plan):
            options = {"cv": plan.cv, "verbose": verbose, "process_group": process_group}
            head.tune(features, labels, sample_weight, **options)
        else:
            # The data module's scaling has seen every fold, so each fold makes its own.
            plan = replace(plan, scale=self.backbone is None and self.scaling.is_set)
            search_into(head, self.lift, (features, labels, sample_weight), plan, verbose)
        self.hparams.update(C=head.C, v=head.v)

    def _start_scoring(self, first: Scorecard, loaders: Any) -> None:
        _require_raw(loaders)
        loaders = _flattened(loaders)
        self._cards = [first, *(copy.deepcopy(first) for _ in loaders[1:])]
        for card, loader in zip(self._cards, loaders, strict=True):
            card.start(loader)

    def _score(self, stage: str, batch: Any, loader: int) -> None:
        x, labels = _pair(batch)
        self._cards[loader].add(self(x), labels)
        if len(self._cards) > 1:  # within a step, Lightning tells the loaders apart
            self._report(stage, self._cards[loader])

    def _report(self, stage: str, card: Scorecard) -> None:
        for name, metric in card.items():
            assert isinstance(metric, Metric)
            path, shown = f"{stage}_metrics.{name}", name == "accuracy"
            self.log(f"{stage}_{name}", metric, shown, metric_attribute=path, batch_size=1)


def _flattened(loaders: Any) -> list[Any]:
    return CombinedLoader(loaders).flattened


def _pair(batch: Any) -> Any:
    is_pair = isinstance(batch, list | tuple) and len(batch) == 2
    require(is_pair, "a batch must be (x, labels); for others, use RefitHead in your own module")
    return batch


def _require_raw(loaders: Any) -> None:
    """The model scales for itself, and cannot tell scaled rows from raw ones by their values."""
    require(
        not any(isinstance(one, Batches) and one.scaled for one in _flattened(loaders)),
        "this loader's rows are already scaled, and SlideClassifier reads raw rows: give the "
        "trainer the SlideDataModule itself, not its loaders",
    )


def _plain(value: Any) -> Any:
    """NumPy and torch values as Python's own, which a ``weights_only`` load accepts."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
