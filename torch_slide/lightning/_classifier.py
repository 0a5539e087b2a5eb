"""The LightningModule: an optional backbone under a Slide head, trained in one of three ways."""

import copy
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import torch
import torch.nn.functional as F
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import BaseFinetuning
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR
from torchmetrics import Metric

from torch_slide._core.private import initial_hyperparameters, is_finding_lr
from torch_slide._core.progress import progress_bar
from torch_slide._core.validation import require
from torch_slide.head import SlideADMMLinear, store_result
from torch_slide.kernel import KERNELS, LANDMARKS, KernelFeatures
from torch_slide.lightning._data import NoValidation, SlideDataModule, hide_idle_warnings
from torch_slide.lightning._layers import Scaling, arguments_of, backbone_features, split_batch
from torch_slide.lightning._metrics import Scorecard, predicted_classes
from torch_slide.lightning._passes import Batches
from torch_slide.lightning._refit import FitsItsHead, RefitHead
from torch_slide.lightning._rows import IGNORED
from torch_slide.lightning._suspects import Ranking
from torch_slide.loss import SlideLoss
from torch_slide.selection.fitting import Result, fit_or_tune, tune
from torch_slide.selection.plan import Given, Plan
from torch_slide.selection.task import Settings, Task

if TYPE_CHECKING:
    import pandas as pd

_FORMAT_KEY, _FORMAT = "torch_slide_format", 2
_PROBLEM_KEY = "torch_slide_multi_class"
# The rest of what a search chooses, but for C and v, which are hyperparameters.
_CHOICE_KEY, _CHOICE = "torch_slide_choice", ("smoothing", "shrinkage", "temperature", "scale")
_MODES = ("frozen", "loss", "end_to_end")
_JOINT_LEAD = 0.01  # the share of the rows by which a joint solve must beat one-vs-rest


class SlideClassifier(LightningModule, FitsItsHead):
    """``head(backbone(scaling(x)))``, where the head is a ``SlideADMMLinear``.

    In every mode the head that is validated, saved and left after ``fit`` is solved on the whole
    training set (see :class:`RefitHead`). With nothing set and no backbone, that is the model of
    ``head.tune``. Validation and test log accuracy, balanced accuracy, F1 and AUROC.

    A batch is ``(x, labels)``, a longer tuple such as ``(ids, mask, labels)`` or
    ``(x, labels, index)``, or a dictionary with the key ``"labels"`` or ``"label"``.

    Args:
        in_features: The number of features that the backbone gives, or of columns.
        num_classes: 2 gives one score per row; more give one for each class.
        backbone: A model of transformers or timm, or any module that maps a batch to
            ``(N, in_features)``. None for a linear SVM.
        mode: ``"frozen"`` leaves the backbone alone and solves once. ``"loss"`` trains it by
            ``SlideLoss``. ``"end_to_end"`` solves on half of each batch, scores the other half,
            and takes the gradient through the solve. None: ``"loss"`` if there is a backbone.
        C: The weight of the loss in the solves. With None, ``"frozen"`` mode searches for whatever
            is not given, ``"loss"`` mode refits near the trained head, and ``"end_to_end"`` has 1.
        v: Where the loss stops growing, in the solves and in ``SlideLoss``. None is 1, or searched.
        eps: Where it starts. None means ``min(v, 1) / 10``.
        class_weight: ``"balanced"``, or one weight per class, in the solves.
        start: The solver's start: ``"auto"``, ``"hinge"`` or ``"ridge"``.
        multi_class: ``"joint"`` or ``"ovr"``, as in the head. None is ``"ovr"``, but for that
            refit, a search with no grid, and ``"end_to_end"`` mode if the joint fit is better.
        kernel: ``"rbf"`` or ``"laplacian"`` puts ``KernelFeatures`` before the head. With a search,
            ``"auto"`` chooses between linear and RBF. Needs ``"frozen"`` mode and one process.
        gamma: The kernel's. None takes it from the data, and a search tries a few.
        tune: Choose C and v even if they are given, and keep the choice in ``hparams`` and the
            head's attributes, as ``head.tune`` does. Needs ``"frozen"`` mode.
        cv: The search's number of folds; giving it asks for a search too.
        Cs: The values of C to try. None lets the search choose. A grid needs one process.
        vs: The values of v to try, likewise.
        lr: AdamW's learning rate, which falls to 0 on a cosine.
        weight_decay: AdamW's weight decay.
        warmup: ``"auto"`` is ``SlideLoss``'s own warm-up. A number is the share of training over
            which cross-entropy blends into the Slide loss. Each new run warms up again.
        episode_iter: The solver's steps for each batch in ``"end_to_end"`` mode. After a few, the
            gradient is spread over many rows. None solves to convergence, where it rests on the
            few rows at the kink and is much noisier.
    """

    _ranking: Ranking | None = None  # of the last fit

    def __init__(
        self,
        in_features: int,
        num_classes: int = 2,
        backbone: nn.Module | None = None,
        *,
        mode: Literal["frozen", "loss", "end_to_end"] | None = None,
        C: float | None = None,
        v: float | None = None,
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
        warmup: float | Literal["auto"] = "auto",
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
        searches = tune or any(option is not None for option in (cv, Cs, vs))
        require(C is None or tune or cv is not None or not searches, "give C, or Cs and vs")
        require(
            not searches or mode == "frozen",
            "a search needs mode='frozen': a trained backbone has seen the held-out folds",
        )
        kernels = ("linear", *KERNELS, "auto")
        require(kernel in kernels, f"kernel must be one of {kernels}", kernel)
        require(kernel == "linear" or mode == "frozen", "a kernel needs mode='frozen'")
        require(kernel != "auto" or searches or C is None, "kernel='auto' is a search: give no C")
        self.save_hyperparameters(ignore="backbone")
        saved: Any
        for saved in self.hparams, initial_hyperparameters(self):
            saved.update({name: _plain(value) for name, value in saved.items()})

        self.mode = mode
        self.scaling = Scaling(left_to_head=backbone is None and mode == "frozen")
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
            C=C,
            v=v,
            eps=eps,
            class_weight=torch.tensor(weights) if isinstance(weights, list) else weights,
            multi_class=multi_class,
            start=start,
        )
        # The length of a share is known only in fit.
        length: Any = "auto" if warmup == "auto" else 1
        self.criterion = SlideLoss(1.0 if v is None else v, eps, warmup_steps=length)
        self.val_metrics, self.test_metrics = Scorecard(num_classes), Scorecard(num_classes)

    def features(self, x: Any) -> Tensor:
        """What the head sees of the raw input ``x``."""
        return self._lifted(self._columns(x))

    def suspects(self) -> "pd.DataFrame":
        """After ``trainer.fit``, the training samples as :meth:`RefitHead.suspects` ranks them."""
        return (self._ranking or Ranking()).table()

    def _lifted(self, columns: Tensor) -> Tensor:
        """The head's width is fixed before a search may choose the columns themselves."""
        if self.lift is None:
            return columns
        features = self.lift(columns) if self.lift.fitted else columns
        return F.pad(features, (0, self.head.in_features - features.shape[-1]))

    def _columns(self, x: Any) -> Tensor:
        """The features before any kernel."""
        (args, named), width = arguments_of(x, self.backbone), (self.lift or self.head).in_features
        if len(args) == 1:
            x = args[0]
            if isinstance(x, Tensor) and (x.is_floating_point() or self.backbone is None):
                x = x.to(self.head.weight.dtype)
            args = (self.scaling(x),)
        if self.backbone is None:
            require(len(args) == 1, "with no backbone, a batch must have one table as its input")
            features = args[0]
        else:
            features = backbone_features(self.backbone, args, named, width)
        if features.shape[-1] != width:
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
        return [] if self._callbacks(RefitHead) else [RefitHead("head")]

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
        staged = self._callbacks(BaseFinetuning)
        optimizer = torch.optim.AdamW(
            [parameter for parameter in self.parameters() if parameter.requires_grad or not staged],
            self.hparams["lr"],
            weight_decay=self.hparams["weight_decay"],
        )
        return [optimizer], [{"scheduler": _Cosine(optimizer, steps), "interval": "step"}]

    def on_fit_start(self) -> None:
        require(
            self.trainer.world_size == 1 or (self.lift is None and not self._has_grid),
            "a kernel, or a search on a grid, runs on one process: use one, or leave them out",
        )

    def on_fit_end(self) -> None:
        self._ranking = next((refit._ranking for refit in self._callbacks(RefitHead)), None)

    def on_train_start(self) -> None:
        _require_raw(self.trainer.train_dataloader)
        if self.trainer.global_step == 0:
            self._restart_warmup()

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
        x, labels = split_batch(batch)
        if self.mode == "frozen":  # one empty step, after which RefitHead solves
            stepped = (batch_idx + 1) % self.trainer.accumulate_grad_batches == 0
            self.trainer.should_stop = stepped or self.trainer.is_last_batch
            return self._idle_head()
        if self.mode == "loss":
            loss = self.criterion(self(x), self._targets(labels))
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
        """Class indices (0 or 1 for two classes) of a batch, which needs no labels."""
        return predicted_classes(self(split_batch(batch, labelled=False)[0]))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "callbacks" not in checkpoint:  # the weights alone, of which no callback is told
            for refit in self._callbacks(RefitHead):
                refit.refit_checkpoint(self.trainer, self, checkpoint)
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
        if self.head.C is not None:  # the problem that goes with that C
            self.head.multi_class = self.head.multi_class or checkpoint.get(_PROBLEM_KEY)
            vars(self.head).update(checkpoint.get(_CHOICE_KEY, {}))

    def _callbacks(self, kind: type) -> list[Any]:
        trainer: Any = self.trainer
        return [callback for callback in trainer.callbacks if isinstance(callback, kind)]

    def _restart_warmup(self) -> None:
        if isinstance(self.criterion, SlideLoss):
            self.criterion.reset_parameters()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_ranking": None}  # it may hold the user's rows

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "lift"):  # pickled by release 0.1
            self.lift = None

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
        targets = self._targets(labels)
        known = None if targets is labels else (labels[::2] != -1).float()
        scores = head(features[1::2], features[::2], labels[::2], known)
        return self.criterion(scores, targets[1::2])

    def _targets(self, labels: Tensor) -> Tensor:
        """For a loss. Beside three classes or more, -1 is no label, and so is ignored."""
        if self.head.out_features == 1 or labels.dim() > 1 or not labels.is_signed():
            return labels
        return labels.masked_fill(labels == -1, getattr(self.criterion, "ignore_index", IGNORED))

    def score_features(self, features: Tensor) -> Tensor:
        return self.head(self._lifted(features))

    def refit_features(self, batch: Any) -> tuple[Tensor, Tensor]:
        x, labels = split_batch(batch)
        return self._columns(x), labels

    def fit_head(self, rows: Tensor, labels: Tensor, weights: Any, *, process_group: Any) -> None:
        reader = copy.copy(self.head)  # of the columns, which a kernel's features outnumber
        reader.in_features = rows.shape[1]
        task = reader._task(rows, labels, weights, process_group)
        result = self._fit_frozen(task) if self.mode == "frozen" else _fit_episodic(task, self.head)
        store_result(self.head, result, keep_choice=self._asks_for_search)
        if self._asks_for_search:
            self.hparams.update(C=self.head.C, v=self.head.v)
        if self.lift is not None:
            _store_kernel(self.lift, result.feature_map.kernel)

    @property
    def _has_grid(self) -> bool:
        return self.hparams["Cs"] is not None or self.hparams["vs"] is not None

    @property
    def _asks_for_search(self) -> bool:
        """Whether one was asked for by name, and so replaces a given C and v."""
        return bool(self.hparams.get("tune") or self.hparams["cv"] is not None or self._has_grid)

    def _fit_frozen(self, task: Task) -> Result:
        """The problem that is posed, or the search for one."""
        self._take_scale()
        head, options = self.head, self.hparams  # a pickle of release 0.1 lacks some
        view = {"kernel": options.get("kernel", "linear"), "gamma": options.get("gamma")}
        shown = self.trainer.is_global_zero and self.trainer.progress_bar_callback is not None
        with progress_bar("Tuning", shown and (self._asks_for_search or head.C is None)) as report:
            if not self._asks_for_search:
                return fit_or_tune(task, Given.of(head)._replace(**view), report=report)
            starts = None if options["start"] == "auto" else [options["start"]]
            grid = options["Cs"], options["vs"], starts, options.get("multi_class")
            settings = Settings(eps=options["eps"], warn=head.warn)
            plan = Plan(*grid, settings, options["cv"], scale=head.scale, report=report, **view)
            result = tune(task, plan)
        if plan.exact:  # the paper's planes, with no calibration
            return replace(result, settings=result.settings._replace(temperature=1.0))
        return result

    def _take_scale(self) -> None:
        """With no backbone, the head scales the columns as the data module says."""
        data = getattr(self.trainer, "datamodule", None)
        if self.scaling.left_to_head and isinstance(data, SlideDataModule):
            # A given C goes with columns from -1 to 1, as the paper's does.
            costs = self.hparams["Cs"] if self._asks_for_search else self.head.C
            posed = data.scale is None and costs is not None
            self.head.scale = data.scaler is not None if posed else data.scale

    def _start_scoring(self, first: Scorecard, loaders: Any) -> None:
        _require_raw(loaders)
        loaders = _flattened(loaders)
        self._cards = [first, *(copy.deepcopy(first) for _ in loaders[1:])]
        for card, loader in zip(self._cards, loaders, strict=True):
            card.start(loader)

    def _score(self, stage: str, batch: Any, loader: int) -> None:
        x, labels = split_batch(batch)
        self._cards[loader].add(self(x), labels)
        if len(self._cards) > 1:  # within a step, Lightning tells the loaders apart
            self._report(stage, self._cards[loader])

    def _report(self, stage: str, card: Scorecard) -> None:
        for name, metric in card.items():
            assert isinstance(metric, Metric)
            path, shown = f"{stage}_metrics.{name}", name == "accuracy"
            self.log(f"{stage}_{name}", metric, shown, metric_attribute=path, batch_size=1)


class _Cosine(LambdaLR):
    """Falls to 0 in ``steps``. Groups that are unfrozen later fall in proportion."""

    def __init__(self, optimizer: torch.optim.Optimizer, steps: float) -> None:
        super().__init__(optimizer, lambda step: (1 + math.cos(math.pi * min(step / steps, 1))) / 2)

    def get_lr(self) -> list[Any]:
        first, *added = (group["lr"] for group in self.optimizer.param_groups)
        new = self.base_lrs[0] * self.lr_lambdas[0](self.last_epoch)
        return [new, *(lr * new / first if first else lr for lr in added)]


def _fit_episodic(task: Task, head: SlideADMMLinear) -> Result:
    """One-vs-rest, unless the joint problem fits better, as for a class between two others.

    There is no search, since the backbone has seen every row that could be held out.
    """
    given = Given.of(head)._replace(C=1.0 if head.C is None else head.C)

    def right(way: str) -> Tensor:
        result = fit_or_tune(task, given._replace(multi_class=way, warn=False))
        margins = task.margins(*(part.to(task.weights) for part in result.unscaled()))
        return task.totals(task.weights * (margins > 0)).sum()

    if given.multi_class is None and task.classes > 2:
        leads = right("joint") > right("ovr") + _JOINT_LEAD * task.totals(task.weights).sum()
        given = given._replace(multi_class="joint" if leads else "ovr")
    return fit_or_tune(task, given)


def _store_kernel(lift: KernelFeatures, fitted: Any) -> None:
    """Copy in place what may have fewer landmarks, so that a checkpoint being saved sees it."""
    lift.fitted = fitted is not None
    for name, values in fitted.named_buffers() if fitted else ():
        buffer = lift.get_buffer(name).zero_()
        buffer[tuple(map(slice, values.shape))] = values.to(buffer.dtype).to(buffer.device)


def _flattened(loaders: Any) -> list[Any]:
    return CombinedLoader(loaders).flattened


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
