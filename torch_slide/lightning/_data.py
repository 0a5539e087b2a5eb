"""The data module: a named set or the user's tensors, split, scaled and with labels flipped."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from numpy.typing import ArrayLike
from torch import Tensor

from torch_slide._core.validation import require, valid_binary
from torch_slide.data import Scaler, flip_labels, load_dataset
from torch_slide.lightning._layers import Scaling
from torch_slide.lightning._passes import Batches
from torch_slide.selection.columns import Scale, scaler_of
from torch_slide.selection.plan import check_scale

Rows = Tensor | ArrayLike
Split = tuple[Tensor, Tensor]
TABLE_BATCH = 2**16  # rows in an evaluation batch, where no network has to hold them


class NoValidation:
    """An empty loader. Lightning has no other way for a hook to say that there is none."""

    def __len__(self) -> int:
        return 0

    def __iter__(self) -> Iterator[Any]:
        return iter(())


def hide_idle_warnings() -> None:
    """Called from ``setup`` hooks, which run before Lightning gives these."""
    warnings.filterwarnings("ignore", f"Total length of `{NoValidation.__name__}`")
    # Lightning's own use of a class that torch has deprecated.
    warnings.filterwarnings("ignore", r".*\bLeafSpec\b", module=r"lightning\.")


class SlideDataModule(LightningDataModule):
    """Batches ``(x, labels)`` of a named data set, or of your own rows by :meth:`from_tensors`.

    Labels come as class indices, 0 and 1 for two classes. Beside more, -1 is no label. Under DDP
    the validation and test rows are shared out exactly, with no padding.

    Args:
        name: One of ``torch_slide.data.DATASETS``.
        flip_rate: The share of training labels to change. Validation and test labels stay.
        scale: How a floating-point table is scaled, by its training split. True takes each column
            to [-1, 1], and ``"auto"`` is the policy of ``head.tune``. None is ``"auto"`` for a
            ``SlideClassifier`` that searches with no backbone, and else True. That module takes
            the scaling over, so that it and its checkpoints read raw rows.
        val_fraction: The stratified share of the training rows to validate on.
        test_fraction: The stratified share held out where there is no test split.
        batch_size: The most rows in a training batch, on each process.
        eval_batch_size: The same for evaluation and refits. None means ``batch_size``, or
            large batches for a ``SlideClassifier`` with no backbone.
        seed: Fixes the splits, the flips and the order of the batches.
    """

    def __init__(
        self,
        name: str = "breast-cancer",
        *,
        flip_rate: float = 0.0,
        scale: Scale | None = None,
        val_fraction: float = 0.0,
        test_fraction: float = 0.2,
        batch_size: int = 256,
        eval_batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        shares = {
            "flip_rate": flip_rate,
            "val_fraction": val_fraction,
            "test_fraction": test_fraction,
        }
        for option, share in shares.items():
            require(0 <= share < 1, f"{option} must be at least 0 and below 1", share)
        sizes = batch_size, 1 if eval_batch_size is None else eval_batch_size
        require(min(sizes) >= 1, "a batch size must be at least 1")
        check_scale(scale)
        self.name: str = name
        self.flip_rate = flip_rate
        self.scale = scale
        self.val_fraction = val_fraction
        self.test_fraction = test_fraction
        self.batch_size = batch_size
        self.eval_batch_size = eval_batch_size
        self.seed = seed
        self.scaler: Scaler | None = None
        self._given: tuple[Any, ...] | None = None
        self._splits: dict[str, Split | None] = {}
        self._samples: Tensor | None = None  # each training row's index among those loaded

    @classmethod
    def from_tensors(
        cls,
        X: Rows,
        y: Rows,
        X_test: Rows | None = None,
        y_test: Rows | None = None,
        *,
        test_fraction: float = 0.0,
        **options: Any,
    ) -> Self:
        """Use dense ``X (m, ...)``, with binary labels or class indices ``y (m,)``.

        All rows are trained on, unless you ask for a ``test_fraction`` or a ``val_fraction``.
        ``options`` are the constructor's.
        """
        data = cls("tensors", test_fraction=test_fraction, **options)
        train, test = _checked(X, y, X_test, y_test)
        data._given = (*train, *(test or (None, None)))
        return data

    def load(self) -> tuple[Any, ...]:
        """``(X, y, X_test, y_test)``, the last two possibly None. Override it for other sources."""
        if self._given is not None:
            return self._given
        named = load_dataset(self.name)
        return named.X_train, named.y_train, named.X_test, named.y_test

    def prepare_data(self) -> None:
        if not self._splits:
            self.load()  # on one process alone, in case it downloads

    def setup(self, stage: str = "fit") -> None:
        hide_idle_warnings()
        if not self._splits:
            self._split()
        # Now, since callbacks that average weights copy the model before its own hooks run.
        scaling = self._model_scaling()
        if stage == "fit" and self.scaler and scaling and scaling.is_wanted:
            scaling.set(self.scaler.scale, self.scaler.offset)

    def _model_scaling(self) -> Scaling | None:
        scaling = getattr(self.trainer and self.trainer.lightning_module, "scaling", None)
        return scaling if isinstance(scaling, Scaling) else None

    def _split(self) -> None:
        (X, y), test = _checked(*self.load())
        kept, held = self._hold_out(torch.arange(len(y)), y, 0 if test else self.test_fraction)
        test = test or (None if held is None else (X[held], y[held]))
        kept, held = self._hold_out(kept, y, self.val_fraction)
        val = None if held is None else (X[held], y[held])
        X, y = (X, y) if len(kept) == len(y) else (X[kept], y[kept])
        is_table = X.dim() == 2 and X.is_floating_point()
        if self.scale is not False and self.scaler is None and is_table:
            unchanged = Scaler(np.ones(X.shape[1]), np.zeros(X.shape[1]))
            self.scaler = scaler_of(X, self.scale or True) or unchanged
        if self.flip_rate:
            flipped = flip_labels(y[y >= 0].numpy(), self.flip_rate, self.seed)
            y = y.masked_scatter(y >= 0, torch.from_numpy(flipped))
        self._splits, self._samples = {"train": (X, y), "val": val, "test": test}, kept

    def train_dataloader(self) -> Batches:
        return self._batches("train")

    @property
    def val_dataloader(self) -> Callable[[], Any]:
        """The hook. Lightning warns if only one of it and ``validation_step`` is defined."""
        if self.val_fraction:
            return lambda: self._batches("val").in_order()
        if self.trainer and not is_overridden("validation_step", self.trainer.lightning_module):
            return super().val_dataloader
        return lambda: NoValidation()

    def test_dataloader(self) -> Batches:
        return self._batches("test").in_order()

    def predict_dataloader(self) -> Batches:
        return self.test_dataloader()

    def state_dict(self) -> dict[str, Any]:
        if self.scaler is None:
            return {}
        # Lists keep every digit, and load on devices that have no float64.
        scale, offset = self.scaler.scale.tolist(), self.scaler.offset.tolist()
        return {"version": 2, "scale": scale, "offset": offset}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        parts = state_dict["scale"], state_dict["offset"]  # tensors in version 1
        self.scaler = Scaler(*(np.array(p.tolist() if isinstance(p, Tensor) else p) for p in parts))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases kept no indices of the rows, so their splits are made again.
        vars(self).update(state if "_samples" in state else state | {"_splits": {}})

    def _hold_out(self, rows: Tensor, y: Tensor, fraction: float) -> tuple[Tensor, Tensor | None]:
        if not fraction:
            return rows, None
        from sklearn.model_selection import train_test_split

        try:
            kept, held = train_test_split(
                rows.numpy(), test_size=fraction, random_state=self.seed, stratify=y[rows].numpy()
            )
        except ValueError as error:
            raise ValueError(
                f"cannot hold out {fraction:.0%} of each class; change test_fraction or "
                f"val_fraction. {error}"
            ) from error
        return torch.from_numpy(kept), torch.from_numpy(held)

    def _batches(self, name: str) -> Batches:
        if not self._splits:
            self.setup()
        if (split := self._splits[name]) is None:
            raise ValueError(
                "there are no test rows: give the data module X_test and y_test, or "
                "test_fraction=0.2, which holds rows out of the fit"
            )
        X, y = split
        trainer = self.trainer
        scaling = self._model_scaling()
        scaler = None if scaling else self.scaler
        if scaler is not None:
            X = torch.from_numpy(scaler.transform(X.double().numpy()))
        if X.is_floating_point():
            X = X.double() if trainer and trainer.precision == "64-true" else X.float()
        shard = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        default_size = TABLE_BATCH if scaling and scaling.left_to_head else self.batch_size
        sizes = self.batch_size, self.eval_batch_size or default_size
        samples = self._samples if name == "train" else None
        return Batches(X, y, *sizes, *shard, self.seed, scaler is not None, samples)


def _checked(
    X: Rows, y: Rows, X_test: Rows | None, y_test: Rows | None
) -> tuple[Split, Split | None]:
    train = _checked_split(X, y, "")
    if X_test is None and y_test is None:
        return train, None
    require(X_test is not None and y_test is not None, "give both X_test and y_test, or neither")
    test = _checked_split(X_test, y_test, "_test")
    shapes = tuple(train[0].shape[1:]), tuple(test[0].shape[1:])
    require(shapes[0] == shapes[1], "the rows of X and X_test must have one shape", shapes)
    given: tuple[Any, Any] = X, X_test
    names = [list(rows.columns) for rows in given if hasattr(rows, "columns")]
    require(names[:1] == names[-1:], "X_test must have the columns of X: pass X_test[X.columns]")
    return train, test


def _checked_split(rows: Any, labels: Any, suffix: str) -> Split:
    if hasattr(rows, "tocsr") or getattr(rows, "layout", torch.strided) != torch.strided:
        raise ValueError(
            f"X{suffix} is sparse; use SlideADMMLinear.fit or SlideSVC, which take that"
        )
    X, y = _as_tensor(rows, f"X{suffix}"), _as_tensor(labels, f"y{suffix}")
    y = y[:, 0] if y.shape[1:] == (1,) else y
    if X.dim() < 2 or y.shape != X.shape[:1] or not len(y):
        raise ValueError(
            f"X{suffix} must have shape (m, ...) and y{suffix} (m,), with at least one row; got "
            f"{tuple(X.shape)} and {tuple(y.shape)}"
        )
    finite = bool(X.sum().isfinite()) or X.isfinite()  # the sum is far quicker, but may overflow
    require(finite, f"X{suffix} holds NaN or infinity; fill or drop those rows")
    if valid_binary(y):
        return X, (y > 0).long()
    require(
        (y >= (-1 if y.max() >= 2 else 0)) & (y == y.long()),
        f"y{suffix} must hold binary labels ({{0, 1}} or {{-1, +1}}) or class indices from 0; "
        "beside three classes or more, -1 is no label",
    )
    return X, y.long()


def _as_tensor(values: Any, name: str) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().cpu()
    array = np.array(values)
    kinds = {getattr(dtype, "kind", "O") for dtype in np.ravel(getattr(values, "dtypes", "O"))}
    if array.dtype == object and kinds <= set("biuf"):  # a frame with bool or nullable columns
        array = values.to_numpy(float, copy=True, na_value=np.nan)
    require(array.dtype.kind in "biuf", f"{name} must be numeric", array.dtype)
    return torch.from_numpy(array)
