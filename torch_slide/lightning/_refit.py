"""The callback that solves for the head on the whole training set's features."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_slide._core.messages import SlideWarning
from torch_slide._core.private import may_save_now
from torch_slide._core.validation import require
from torch_slide.head import SlideADMMLinear
from torch_slide.lightning._data import hide_idle_warnings
from torch_slide.lightning._passes import is_stream
from torch_slide.lightning._rows import Features, RowReader, Rows, sample_weight
from torch_slide.lightning._suspects import Ranking, leads_of
from torch_slide.solver.matrix.shards import Shards

if TYPE_CHECKING:
    import pandas as pd

State = dict[str, Tensor]
RANKED_EPOCHS = tuple(4**power for power in range(12))  # suspects() also goes by refits after these


class FitsItsHead(ABC):
    """A module that may solve for its head itself, in place of ``head.refit``."""

    mode: str  # with "loss", training learns the head, and the module is treated as any other
    lift: nn.Module | None  # what lies between the features and the head

    @abstractmethod
    def refit_features(self, batch: Any) -> tuple[Tensor, Tensor]:
        """The features and labels of a batch."""

    @abstractmethod
    def fit_head(self, rows: Tensor, labels: Tensor, weights: Any, *, process_group: Any) -> None:
        """Solve on the :meth:`refit_features` of all batches."""

    @abstractmethod
    def score_features(self, features: Tensor) -> Tensor:
        """The head's scores of such features."""


def _fitter(module: nn.Module) -> FitsItsHead | None:
    return module if isinstance(module, FitsItsHead) and module.mode != "loss" else None


class RefitHead(Callback):
    """Improve a module's ``SlideADMMLinear`` head by its ``refit``, on all training rows.

    The rows, labels and weights are those that ``training_step`` gives the head and its loss, in
    one pass over the training loader in eval mode.

    The head is refitted whenever the model is looked at during ``fit``: before validation, before a
    checkpoint is saved, and at the end; under weight averaging, to the averaged weights. Refits
    after epochs 1, 4, 16 and so on serve :meth:`suspects`. Training goes on from the head it had,
    so the run is the one it would be without this callback.

    Under DDP each process passes over its own rows, and all solve together for the same head.

    Args:
        head: The head's attribute path, such as ``"model.fc"``. None finds the only one.
        features: ``features(module, batch) -> (features, labels)``, with optional weights as a
            third, to read batches without ``training_step``.
        dataloader: The rows to fit on, such as the training set without augmentation; under DDP,
            the whole set on every process. By default, the rows of the training loader.
        max_bytes: The memory for the rows on each process. Of more, a sample is kept.
    """

    def __init__(
        self,
        head: str | None = None,
        *,
        features: Features | None = None,
        dataloader: Any = None,
        max_bytes: int = 2**30,
    ) -> None:
        require(max_bytes > 0, "max_bytes must be positive", max_bytes)
        self.head = head
        self.features = features
        self.dataloader = dataloader
        self.max_bytes = max_bytes
        self._heads = Heads()
        self._ranking = Ranking()
        self._source: RowReader | None = None  # from the first batch to the end of the fit

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        hide_idle_warnings()
        self._heads, self._source = Heads(), None
        if stage == "fit":
            self._ranking = Ranking()
        host: Any = trainer
        others = [c for c in host.callbacks if not (isinstance(c, _Last) and c.owner is self)]
        host.callbacks = sorted([*others, _Last(self)], key=lambda c: isinstance(c, Checkpoint))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._find_head(pl_module)  # a wrong name fails now, not after an epoch

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        ranked = batch_idx == 0 and trainer.current_epoch in RANKED_EPOCHS
        if ranked and self._source is not None and not is_stream(self._source.loader):
            with warnings.catch_warnings(action="ignore", category=SlideWarning):
                self.refit()  # nobody sees this head, so its faults are no news
            self._ranking.keep_latest()
        self._source = self._source or self._open(trainer, pl_module, batch)
        if self._heads.refits:
            self._heads.use_trained(self._source.head)
            self._heads = Heads()

    def on_train_batch_end(self, *_: Any) -> None:
        if self._source is not None:  # only now, so that the step raises its own errors first
            self._source.choose_reading()

    def on_validation_start(self, *_: Any) -> None:
        self.refit()

    def on_train_end(self, *_: Any) -> None:
        self.refit()

    def on_exception(self, *_: Any) -> None:
        self._source = None

    @property
    def state_key(self) -> str:
        return f"{type(self).__qualname__}{ {'head': self.head}!r}"

    def state_dict(self) -> dict[str, Any]:
        if self._source is None:
            trained = self._heads.refits[0].trained if self._heads.refits else None
        else:
            trained = self._heads.trained(self._source.head)
        return {"version": 1, "trained_head": trained}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._heads = Heads(resumed=state_dict["trained_head"])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_ranking"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_heads": Heads(), "_ranking": Ranking()} | state)  # 0.2 kept a list

    def suspects(self) -> "pd.DataFrame":
        """After ``fit``, the training samples, those whose label is likeliest wrong first.

        Returns:
            A line for each sample. ``row`` is its index in your data set, behind any ``Subset``
            or split. ``score`` is how far the best other class leads the ``given`` label, or in
            "frozen" mode the audit's suspicion. Where it is above 0, ``suggested`` is that class.
            With multi-label targets, they are those of the sample's most doubtful ``tag``.
        """
        return self._ranking.table()

    @torch.no_grad()
    def refit(self) -> None:
        """During ``fit``, put the solution for the module's present weights in place.

        Call it before your own ``trainer.save_checkpoint(weights_only=True)`` during ``fit``, of
        which Lightning tells no callback.
        """
        if (source := self._source) is not None:
            # Buffers may differ between processes, which must agree on whether to solve.
            alone = source.trainer.world_size == 1
            body = partial(fingerprint, source.module, source.head, buffers=alone)
            self._heads.use_refitted(source.head, body, partial(self._solve, source))

    def refit_checkpoint(self, trainer: Trainer, module: nn.Module, checkpoint: Any) -> None:
        """Give the checkpoint that is being saved the head for its own weights."""
        # A rescue checkpoint must not wait for a solve, or for processes that may be gone.
        if trainer.interrupted or self._source is None:
            return
        with holding(module, checkpoint["state_dict"]):
            self.refit()
        if "callbacks" in checkpoint:
            checkpoint["callbacks"][self.state_key] = self.state_dict()

    def _solve(self, source: RowReader) -> None:
        trainer, module, head = source.trainer, source.module, source.head
        if isinstance(trainer.model, DistributedDataParallel) and trainer.model.broadcast_buffers:
            # DDP would do so at its next forward. Checkpoints hold rank 0's BatchNorm statistics.
            for buffer in trainer.model.modules_buffers:
                dist.broadcast(buffer, 0)
        group = dist.group.WORLD if trainer.world_size > 1 else None
        shards = Shards(group, head.weight.device)
        rows, own = source.rows(shards), _fitter(module)
        fit = head.refit if own is None else own.fit_head
        fit(rows.features, rows.targets, sample_weight(rows, head, shards), process_group=group)
        fixed = own is not None and own.mode == "frozen" and own.lift is None
        auditable = rows.targets.dim() == 1 and len(rows.targets) >= 2 * head.out_features
        if fixed and group is None and auditable:
            self._ranking.to_audit = Rows(*(part.cpu() for part in rows)), head.out_features
        else:
            scorer = head.forward if own is None else own.score_features
            self._ranking.latest = leads_of(rows, scorer, head.weight.dtype)

    def _open(self, trainer: Trainer, module: LightningModule, batch: Any) -> RowReader:
        features, trains = self.features, True
        if (own := _fitter(module)) is not None:
            features, trains = features or type(own).refit_features, False
        first = None if features else copy.deepcopy(batch)  # the step may change it
        options = features, self.dataloader, self.max_bytes, trains, first
        return RowReader(trainer, module, self._find_head(module), *options)

    def _find_head(self, module: LightningModule) -> SlideADMMLinear:
        heads = {
            name: layer
            for name, layer in module.named_modules(remove_duplicate=self.head is None)
            if isinstance(layer, SlideADMMLinear)
        }
        if self.head in heads:
            return heads[self.head]
        if self.head is None and len(heads) == 1:
            return heads.popitem()[1]
        raise ValueError(
            f"RefitHead(head={self.head!r}) must name one SlideADMMLinear layer, and "
            f"{type(module).__name__} has {list(heads) or 'none'}"
        )


class _Last(Callback):
    """``RefitHead``'s hooks that must follow those of any callback that swaps weights."""

    def __init__(self, owner: RefitHead) -> None:
        self.owner = owner

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._before_bare_checkpoints(trainer, epoch_ended=False)

    def on_train_epoch_end(self, trainer: Trainer, *_: Any) -> None:
        self._before_bare_checkpoints(trainer, epoch_ended=True)

    def on_validation_epoch_start(self, *_: Any) -> None:
        self.owner.refit()

    def on_validation_batch_start(
        self, trainer: Trainer, module: LightningModule, batch: Any, index: int, *_: Any
    ) -> None:
        if index == 0 and trainer.world_size == 1:  # another process may have no batch
            self.owner.refit()

    def on_train_end(self, trainer: Trainer, *_: Any) -> None:
        self.owner.refit()
        if trainer.world_size > 1:
            self._finish(trainer)

    def on_fit_end(self, trainer: Trainer, *_: Any) -> None:
        self.owner.refit()  # in case the module's own on_train_end has swapped its weights
        self._finish(trainer)

    def on_save_checkpoint(self, *arguments: Any) -> None:
        self.owner.refit_checkpoint(*arguments)

    def _finish(self, trainer: Trainer) -> None:
        if self.owner._source is not None:
            self.owner._source = None
            self.owner._ranking.gather(trainer.world_size)

    def _before_bare_checkpoints(self, trainer: Trainer, *, epoch_ended: bool) -> None:
        """Lightning calls no callback when it saves the weights alone, so refit just before."""
        for saver in trainer.checkpoint_callbacks:
            bare = isinstance(saver, ModelCheckpoint) and saver.save_weights_only
            if bare and may_save_now(saver, trainer, epoch_ended):
                self.owner.refit()


class _Refit(NamedTuple):
    body: list[int] | None  # a fingerprint of the weights that it was solved for
    trained: State  # the head that it replaced
    solved: State | None  # None after a resume, when any head is to be replaced
    solution: Any


class Heads:
    """The refits since the last training batch.

    There may be several, since weight averaging swaps whole models, heads included, in and out of
    the module. So a refit is recognised by its values, and none is solved twice.
    """

    def __init__(self, resumed: State | None = None) -> None:
        self.refits = [] if resumed is None else [_Refit(None, resumed, None, None)]

    def trained(self, head: SlideADMMLinear) -> State | None:
        """The head that the present one replaced, or None if the present one is no refit."""
        state = head.state_dict()
        for refit in reversed(self.refits):
            if refit.solved is None or _same(refit.solved, state):
                return refit.trained
        return None

    def use_trained(self, head: SlideADMMLinear) -> None:
        if (trained := self.trained(head)) is not None:
            head.load_state_dict(trained)

    def use_refitted(
        self, head: SlideADMMLinear, body: Callable[[], list[int]], solve: Callable[[], None]
    ) -> None:
        """``body`` gives the present fingerprint, and ``solve`` refits the head in place."""
        self.use_trained(head)
        trained, present = _cloned(head), body()
        for earlier in self.refits:
            if earlier.solved and earlier.body == present and _same(earlier.trained, trained):
                head.load_state_dict(earlier.solved)
                head.solution = earlier.solution
                return
        solve()  # which may fit a kernel in the body too
        self.refits.append(_Refit(body(), trained, _cloned(head), head.solution))


def fingerprint(module: nn.Module, head: nn.Module, *, buffers: bool) -> list[int]:
    """A checksum of each tensor outside the head: of its bits, so the same on any device."""
    tensors: list[Tensor] = [*module.parameters()]
    if buffers:
        tensors += [one for one in module.buffers() if one.layout == torch.strided]
    own = set(head.parameters())
    body = [tensor.detach().flatten().contiguous() for tensor in tensors if tensor not in own]
    words = (p.view(torch.int16 if p.element_size() > 1 else torch.uint8) for p in body)
    return [int(part.sum(dtype=torch.int32)) for part in words]


@contextmanager
def holding(module: nn.Module, saved: State) -> Iterator[None]:
    """Let ``module`` work on the state ``saved``, which need not be its own, such as an average."""
    own = {name: value for name, value in module.state_dict().items() if name in saved}
    if _same({name: value for name, value in own.items() if isinstance(value, Tensor)}, saved):
        yield
        saved.update({name: value for name, value in module.state_dict().items() if name in own})
        return
    backup = copy.deepcopy(own)
    try:
        module.load_state_dict(saved, strict=False)
        yield
        changed = {name: value for name, value in module.state_dict().items() if name in own}
        saved.update(copy.deepcopy(changed))
    finally:
        module.load_state_dict(backup, strict=False)


def _cloned(head: nn.Module) -> State:
    return {name: tensor.clone() for name, tensor in head.state_dict().items()}


def _same(state: State, other: State) -> bool:
    """Whether ``other`` holds every tensor of ``state``."""
    return all(torch.equal(value, other[name].to(value.device)) for name, value in state.items())
