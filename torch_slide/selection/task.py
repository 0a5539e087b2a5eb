"""Rows, labels and weights, checked once and posed once, for the head and the search alike."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_slide._core.classes import (
    ABSENT,
    ClassWeight,
    class_factors,
    one_vs_rest,
    resolve_class_weight,
    sum_by_class,
)
from torch_slide._core.validation import (
    BINARY_RULE,
    require,
    valid_binary,
    valid_classes,
    valid_weights,
)
from torch_slide.selection.columns import Scale, column_ranges, scaled, scaler_of
from torch_slide.selection.scaling import Ranges, Scaler, Units
from torch_slide.solver.basis import Basis
from torch_slide.solver.inputs import Options, check_tensor
from torch_slide.solver.matrix.blocks import Matrix, Parts, blocks, take
from torch_slide.solver.matrix.features import has_sparse_products
from torch_slide.solver.matrix.precision import full_products, no_autocast, result_dtype
from torch_slide.solver.matrix.products import product
from torch_slide.solver.matrix.shards import Shards

Planes = tuple[Tensor, Tensor]  # weights (outputs, n) and biases (outputs,)
Shrinkage = float | Literal["robust"]

_TAG_RULE = (
    "multi-label targets must be 0 or 1 (or -1 or +1), and soft labels must sum to 1 in each row; "
    "give an entry to be ignored a sample_weight of 0"
)


class Settings(NamedTuple):
    """Which problem to solve on a task, and how. The fields are ``SlideADMMLinear``'s."""

    C: float | Tensor = 1.0
    v: float | Tensor = 1.0
    eps: float | Tensor | None = None
    multi_class: str = "ovr"
    method: str = "accelerated"
    start: str = "auto"
    tol: float | None = None
    max_iter: int | None = None
    warn: bool = True
    smoothing: float = 0.0
    shrinkage: Shrinkage | None = None
    temperature: float = 1.0
    residuals: bool = True  # the solver's option, which the head leaves on

    def options(self, bias: bool, *, smoothed: bool = True) -> Options:
        """The solver's. Torch 2.8 cannot compile their ``_replace``, so all are set here."""
        known = self.multi_class in ("ovr", "joint")
        require(known, "multi_class must be 'ovr' or 'joint'", repr(self.multi_class))
        require(self.method != "joint", "for the joint problem, pass multi_class='joint'")
        valid = isinstance(self.temperature, Real) and 0 < self.temperature < math.inf
        require(valid, "temperature must be positive and finite", repr(self.temperature))
        if self.shrinkage is not None:
            valid = isinstance(self.shrinkage, Real) and 0 < self.shrinkage <= 1
            message = "shrinkage must be None, 'robust', or above 0 and at most 1"
            require(valid or self.shrinkage == "robust", message, repr(self.shrinkage))
            require(self.smoothing != 0, "shrinkage needs a smoothing above 0, such as 0.5")
            require(bias, "shrinkage needs a bias, since the discriminant has one")
        how = bias, self.method, self.start, self.tol, self.max_iter
        smoothing = self.smoothing if smoothed else 0.0
        return Options(
            *how, warn=self.warn, lenient=True, smoothing=smoothing, residuals=self.residuals
        )


@dataclass(frozen=True)
class Task:
    """L questions about the same m rows, each of which has one of ``classes`` answers.

    Class indices are one question. Multi-label targets are one question for each tag, with the
    answers no and yes. A model has ``outputs`` planes: one for each class, or for each yes and no.
    """

    X: Matrix  # (..., m, n), dense or sparse; only a support set has a batch
    labels: Tensor  # (..., L, m) class indices; 0 where the weight is 0
    sample_weight: Tensor  # (..., L, m)
    classes: int
    outputs: int
    class_weight: Tensor | str | None  # "balanced", or broadcast to (L, classes)
    bias: bool
    shards: Shards
    # (m,): the weights of the rows that have no label, whose ``sample_weight`` is 0. None if none.
    unlabelled: Tensor | None = None

    @classmethod
    def pose(
        cls,
        X: Matrix,
        labels: Tensor,
        sample_weight: Tensor | None,
        outputs: int,
        class_weight: Tensor | str | None,
        bias: bool,
        shards: Shards,
        *,
        tags: bool = False,
        unlabelled: Tensor | None = None,
    ) -> "Task":
        """Check the labels and weights of ``X (..., m, n)``. With ``tags``, they are ``(m, L)``.

        The rows in the mask ``unlabelled (m,)`` may have any label.
        """
        m = X.shape[-2]
        check_tensor("labels", labels, X)
        require(labels.layout == torch.strided, "labels must be dense: pass labels.to_dense()")
        weights = torch.ones(m, dtype=result_dtype(X), device=X.device)
        if sample_weight is not None:
            check_tensor("sample_weight", sample_weight, X)
            weights = sample_weight.to(weights.dtype)
            require(valid_weights(weights), "sample_weight must be finite and not negative")
        if labels.shape[-2:] == (m, 1) and labels.dim() == X.dim():
            labels = labels[..., 0]
            weights = weights[..., 0] if weights.shape[-2:] == (m, 1) else weights
        for name, given in ("labels", labels), ("sample_weight", weights):
            shape = tuple(given.shape)
            if shape not in ((m,), (m, outputs)) if tags else shape[-1:] != (m,):
                raise ValueError(
                    f"{name} must have one entry for each of the {m} rows, got {shape}"
                )
        if unlabelled is not None and unlabelled.shape == labels.shape and unlabelled.any():
            unlabelled, weights = weights * unlabelled, weights * ~unlabelled
        else:
            unlabelled = None
        if tags:
            labels, weights = labels.T, weights.t()
            if isinstance(class_weight, Tensor):  # it weighs the rows that have each tag
                class_weight = torch.stack([torch.ones_like(class_weight), class_weight], 1)
        else:
            labels, weights = labels[..., None, :], weights[..., None, :]
        labels, weights = torch.broadcast_tensors(labels, weights)
        counted, binary = weights > 0, tags or outputs == 1
        if binary:
            valid = valid_binary(labels, counted)[..., None]
            rule = (
                _TAG_RULE if tags else f"{BINARY_RULE}; in a fit, NaN marks a row without a label"
            )
            labels = labels > 0
        else:
            valid = valid_classes(labels, outputs) | ~counted
            rule = f"labels must be class indices from 0 to {outputs - 1}; in a fit, -1 is no label"
        require(valid, rule)
        if torch.compiler.is_compiling():  # nothing is raised here, so have the solver refuse
            weights = torch.where(valid, weights, torch.nan)
        labels = labels.long() * (valid & counted)
        classes = 2 if binary else outputs
        return cls(X, labels, weights, classes, outputs, class_weight, bias, shards, unlabelled)

    @classmethod
    def of_classes(
        cls,
        X: Matrix,
        y: Tensor,
        sample_weight: Tensor | None,
        class_weight: ClassWeight,
        bias: bool,
        unlabelled: Tensor | None = None,
    ) -> "Task":
        """For binary labels or class indices of any number. Two classes get one plane."""
        if not isinstance(X, Parts):
            check_tensor("X", X, X)
            X = X.detach()
        shape = tuple(X.shape)
        require(len(shape) == 2 and shape[0] > 0, "X must have shape (rows, features)", shape)
        for name, given in ("y", y), ("sample_weight", sample_weight):
            if given is not None:
                check_tensor(name, given, X)
                got = tuple(given.shape)
                require(got == shape[:1], f"{name} must have shape ({shape[0]},)", got)
        y = y if unlabelled is None else y.masked_fill(unlabelled, 1)
        binary = bool(valid_binary(y))
        require(
            binary or valid_classes(y, 2**31),
            "y must hold binary labels ({0, 1}, {-1, +1} or bool) or class indices from 0",
        )
        classes = 2 if binary else int(y.long().max()) + 1
        weights = None if sample_weight is None else sample_weight.detach()
        factors = resolve_class_weight(class_weight, classes)
        layer = 1 if binary else classes, factors, bias
        return cls.pose(X, y, weights, *layer, Shards(), unlabelled=unlabelled)

    @property
    def by_class(self) -> bool:
        """Whether the planes stand for classes, and not for yes-or-no questions."""
        return self.labels.shape[-2] < self.outputs

    @property
    def targets(self) -> Tensor:
        """``(..., outputs, m)``: the rows on each plane's positive side."""
        return (
            one_vs_rest(self.labels[..., 0, :], self.classes) if self.by_class else self.labels > 0
        )

    def totals(self, weights: Tensor) -> Tensor:
        """``(..., L, classes)``: each class's sum of ``weights (..., L, m)``, in all processes."""
        return self.shards.sum(sum_by_class(self.labels, weights, self.classes))

    def weighed(self, weights: Tensor) -> Tensor:
        """``weights (..., L, m)`` times the class weights, which "balanced" reads off them."""
        if self.class_weight is None:
            return weights
        factors = class_factors(self.class_weight, self.totals(weights))
        return weights * factors.gather(-1, self.labels.expand_as(weights))

    @property
    def weights(self) -> Tensor:
        """``(..., L, m)``: what each row counts for in the objective."""
        return self.weighed(self.sample_weight)

    @cached_property
    def present(self) -> Tensor:
        """``(L, classes)``, on the CPU: the classes that have a row of positive weight."""
        return (self.totals(self.weights) > 0).cpu()

    @cached_property
    def unit_weight(self) -> float:
        """The weight that counts as one row: 1, unless the weights are on a scale of their own."""
        weights = self.weights
        sums = torch.stack([weights.sum(), weights.count_nonzero()])
        total, count = self.shards.sum(sums).tolist()
        return total / count / min(max(total / count, 1), 4)

    @cached_property
    def basis(self) -> Basis:
        """X decomposed, once for the search and the last solve."""
        with no_autocast(self.X.device), full_products():
            return Basis.of(self.X, self.row_weights, self.bias, self.shards)

    @property
    def row_weights(self) -> Tensor:
        """``(m,)``: each row's largest ``sample_weight``."""
        return self.sample_weight.amax(0)

    @cached_property
    def counted_rows(self) -> int:
        """The rows of positive weight, in all processes."""
        return int(self.shards.sum(self.row_weights.sign().sum()))

    @cached_property
    def ranges(self) -> Ranges:
        """Each column's, over the rows that are labelled or unlabelled, in all processes."""
        return column_ranges(self.X, self._seen_weights, self.shards)

    def scaler(self, scale: Scale, units: Units = ()) -> Scaler | None:
        """The scaler of these rows, or None if they need none."""
        if not scale:  # measuring the ranges is a pass over the rows
            return None
        known = {"bias": self.bias, "units": units, "shards": self.shards, "ranges": self.ranges}
        return scaler_of(self.X, scale, self._seen_weights, **known)  # type: ignore[arg-type]

    def scaled_by(self, scaler: Scaler | None) -> "Task":
        """With scaled rows. The last such task is kept, so that they are decomposed once."""
        if scaler is None:
            return self
        if vars(self).get("_scaled", [None])[0] is not scaler:
            vars(self)["_scaled"] = scaler, replace(self, X=scaled(self.X, scaler))
        return vars(self)["_scaled"][1]

    @property
    def _seen_weights(self) -> Tensor:
        return self.row_weights if self.unlabelled is None else self.row_weights + self.unlabelled

    def fingerprint(self) -> Tensor:
        """``(m, 1)``: a fixed projection of the rows, by which to tell that they have changed."""
        direction = torch.arange(1, self.X.shape[1] + 1, device=self.X.device).sin()[None]
        direction = direction.to(self.sample_weight)
        return self.scores(direction, direction.new_zeros(1))

    def require_fittable(self) -> None:
        """Refuse a task from which no classifier can be learned."""
        self.require_classes()
        _ = self.ranges  # measuring them refuses NaN and infinity

    def require_classes(self) -> None:
        """Refuse labels of fewer than two classes."""
        message = "the features are on the meta device, and have no values to fit"
        require(not self.X.is_meta, message)
        most = self.present.numpy().sum(1).max()
        require(most > 0, "there are no rows of positive weight to fit")
        require(most > 1, "the rows of positive weight hold only one class; a classifier needs two")

    def one_sided(self) -> list[int]:
        """The outputs that have no row on one of their sides."""
        return (
            (~self.present[0] if self.by_class else ~self.present.all(1)).nonzero()[:, 0].tolist()
        )

    def select(self, rows: Tensor) -> "Task":
        """The task of the rows with these increasing indices."""
        X, rows = take(self.X, rows), rows.to(self.labels.device)
        labels, weights = self.labels[:, rows], self.sample_weight[:, rows]
        unlabelled = None if self.unlabelled is None else self.unlabelled[rows]
        return replace(self, X=X, labels=labels, sample_weight=weights, unlabelled=unlabelled)

    def on_able_device(self) -> "Task":
        """Itself, or on the CPU if its rows are sparse and their device cannot multiply those."""
        if self.X.layout == torch.strided or has_sparse_products(self.X.device):
            return self
        assert isinstance(self.X, Tensor)
        labels, weights = self.labels.cpu(), self.sample_weight.cpu()
        rest = None if self.unlabelled is None else self.unlabelled.cpu()
        return replace(self, X=self.X.cpu(), labels=labels, sample_weight=weights, unlabelled=rest)

    def without_absent(self) -> tuple[Tensor, int]:
        """The labels, with the present classes numbered without gaps; and how many those are."""
        if not self.by_class:
            return self.labels, 2
        numbers = (self.present[0].cumsum(0) - 1).clamp(min=0)
        return numbers.to(self.labels.device)[self.labels], int(numbers[-1]) + 1

    def with_absent(self, values: Tensor, dim: int, fill: float) -> Tensor:
        """Give ``values``, whose ``dim`` runs over the present classes, an entry for each class."""
        if values.shape[dim] == self.classes:
            return values
        shape = list(values.shape)
        shape[dim] = self.classes
        places = self.present[0].nonzero()[:, 0].to(values.device)
        return values.new_full(shape, fill).index_copy_(dim, places, values)

    def block_scores(self, weight: Tensor, bias: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Each run of rows, and its scores ``(rows, outputs)`` by these planes."""
        for rows, block in blocks(self.X, len(weight)):
            yield rows, plane_scores(block, weight, bias)

    def scores(self, weight: Tensor, bias: Tensor) -> Tensor:
        """``(m, outputs)``, of the planes ``weight (outputs, n)`` and ``bias (outputs,)``."""
        return torch.cat([scores for _, scores in self.block_scores(weight, bias)])

    def logits(self, scores: Tensor) -> Tensor:
        """``(L, classes, rows)``, of ``scores (rows, outputs)``. One plane scores yes against 0."""
        if self.by_class:
            return scores.T[None].contiguous()
        return torch.stack([torch.zeros_like(scores.T), scores.T], 1)

    def margins(self, weight: Tensor, bias: Tensor) -> Tensor:
        """``(L, m)``: how far these planes put each row's own class ahead of its best rival."""
        margins = []
        for rows, scores in self.block_scores(weight, bias):
            labels = self.labels[:, rows].T
            if self.by_class:
                own = scores.gather(1, labels)
                margins.append(own - scores.scatter_(1, labels, -math.inf).amax(1, keepdim=True))
            else:
                margins.append(scores * (2 * labels - 1))
        return torch.cat(margins).T


def plane_scores(block: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """``(rows, outputs)``, in full precision."""
    with no_autocast(block.device), full_products():
        return product(block.to(weight.dtype), weight).add_(bias)


def times(planes: Planes, factors: Tensor | float) -> Planes:
    """With scaled scores. A class without rows keeps the bias with which it never wins."""
    weight, bias = planes
    column = factors[..., None] if isinstance(factors, Tensor) else factors
    return column * weight, (factors * bias).where(bias.abs() != -ABSENT, bias)
