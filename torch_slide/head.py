"""The classifier head: an ``nn.Linear`` whose weights come from the Slide-loss SVM."""

import math
import sys
from itertools import chain
from typing import Any, ClassVar, Self

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn

from torch_slide._core.classes import ABSENT, ClassWeight, resolve_class_weight
from torch_slide._core.messages import warn
from torch_slide._core.progress import progress_bar
from torch_slide._core.validation import check_positive, require, resolve_eps
from torch_slide.audit.learning import Checked, entries
from torch_slide.selection.fitting import Result, fit, tune
from torch_slide.selection.folds import Folds
from torch_slide.selection.plan import Plan
from torch_slide.selection.refit import (
    DEFAULT_C,
    DEFAULT_MULTI_CLASS,
    Planes,
    loses_a_class,
    refit,
    signature,
)
from torch_slide.selection.solving import solve_planes
from torch_slide.selection.sources import Source, joined_shards, keeps_order, read_source
from torch_slide.selection.task import Settings, Task
from torch_slide.selection.tuning import Tuning
from torch_slide.solver import Solution
from torch_slide.solver.inputs import check_real, check_tensor
from torch_slide.solver.matrix.blocks import Matrix, Parts
from torch_slide.solver.matrix.precision import no_autocast
from torch_slide.solver.matrix.shards import Shards

__all__ = ["SlideADMMLinear"]

# From this many rows times features times outputs, a fit takes long enough to show a bar.
_LONG_WORK = 2**33
_SAME_ROWS = 1e-3  # the rounding by which two passes of a network over the same rows may differ


class SlideADMMLinear(nn.Linear):
    """A linear layer that is fitted by solving the Slide-loss SVM on its input features.

    It has the parameters and ``state_dict`` of ``nn.Linear``, so it replaces one, trains by
    gradient and exports like one. :meth:`tune` chooses the problem and solves it; :meth:`fit`
    solves the one that the arguments below pose; :meth:`refit` improves a trained head.

    Args:
        in_features: The number of features.
        out_features: 1 for binary labels ({0, 1}, {-1, +1} or bool). K >= 2 for class indices,
            or for multi-label targets.
        bias: Whether to fit a bias.
        C, v, eps: As in :func:`solve`. Each may be a tensor, also ``(out_features,)``, or an
            ``nn.Parameter`` to learn; keep a learned one within its range.
        class_weight: One weight for each class, (negative, positive) if binary, or ``"balanced"``.
            For multi-label targets it weighs the rows that have each tag.
        multi_class: ``"ovr"`` solves for each class against the rest. ``"joint"`` gives each row
            one margin over all classes, and is more accurate; it takes one C and one v.
        smoothing, method, start, tol, max_iter, warn: As in :func:`solve`.
        shrinkage: With a smoothing, draw the weights towards linear discriminant analysis and not
            towards 0. This share of its covariance, above 0 and at most 1, gives way to a sphere.
        temperature: :meth:`fit` multiplies the weight and the bias by it.

    Attributes:
        solution: The ``Solution`` of the last fit, before any calibration, or None.
        tuning: What :meth:`tune` tried and chose, or None. Neither is in the state dict.

    Example:
        >>> features = torch.tensor([[-2.0], [-1.0], [1.0], [2.0], [3.0]])
        >>> head = SlideADMMLinear(1).fit(features, torch.tensor([0, 0, 1, 1, 0]))
        >>> head(features).flatten() > 0
        tensor([False, False,  True,  True,  True])
    """

    __jit_unused_properties__: ClassVar[list[str]] = ["support_mask", "outlier_mask"]
    __jit_ignored_attributes__: ClassVar[list[str]] = ["solution", "tuning", "_last_refit"]
    # These also serve a head that was pickled without them.
    multi_class = "ovr"
    smoothing, temperature = 0.0, 1.0
    shrinkage: float | None = None
    _has_own_C = _has_own_multi_class = False
    _last_refit: tuple[Planes, Tensor] | None = (
        None  # the trained planes, and the result's signature
    )
    tuning: Tuning | None = None

    def __init__(
        self,
        in_features: int,
        out_features: int = 1,
        bias: bool = True,
        *,
        C: float | Tensor = DEFAULT_C,
        v: float | Tensor = 1.0,
        eps: float | Tensor | None = None,
        class_weight: ClassWeight = None,
        multi_class: str = DEFAULT_MULTI_CLASS,
        smoothing: float = 0.0,
        shrinkage: float | None = None,
        temperature: float = 1.0,
        method: str = "accelerated",
        start: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        warn: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        sizes = in_features, out_features
        require(min(sizes) >= 1, "in_features and out_features must be at least 1", sizes)
        super().__init__(in_features, out_features, bias, device, dtype)
        self.C, self.v, self.eps = C, v, eps
        self._check_parameters(tasks=True)
        check_positive("C", C)
        resolve_eps(v, eps)
        self.class_weight = resolve_class_weight(class_weight, max(2, out_features))
        self.method, self.start, self.tol, self.max_iter = method, start, tol, max_iter
        self.multi_class, self.warn = multi_class, warn
        self._has_own_C = C is not DEFAULT_C
        self._has_own_multi_class = multi_class is not DEFAULT_MULTI_CLASS
        self.smoothing, self.shrinkage, self.temperature = smoothing, shrinkage, temperature
        self._settings().options(bias).check()

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self.solution: Solution | None = None
        self.tuning = None

    @property
    def support_mask(self) -> Tensor:
        """The support vectors of the last fit: ``(m,)``, or ``(K, m)`` for K separate planes."""
        return self._fitted().support_mask

    @property
    def outlier_mask(self) -> Tensor:
        """The rows that the last fit gave up on, in the shape of ``support_mask``."""
        return self._fitted().outlier_mask

    @torch.no_grad()
    def tune(
        self,
        features: Source,
        labels: Any = None,
        sample_weight: Any = None,
        *,
        cv: Folds | None = None,
        groups: Any = None,
        checked: Checked | None = None,
        verbose: bool | None = None,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> Self:
        """Choose the problem on held-out folds, solve it on all rows, and calibrate.

        The features may have any scale. Afterwards the outputs are logits of the true class. The
        head's attributes hold the choice, so a later :meth:`fit` repeats it, and so does a new head
        with the arguments ``tuning.params``. After ``checked``, only ``tune`` repeats the model.

        Args:
            features, labels, sample_weight, verbose, process_group: As in :meth:`fit`.
            cv: A number of stratified folds, or (train, test) row indices. By default there are
                three, of which one is scored if the rows and classes are many.
            groups: ``(m,)`` integers. Rows of one group, such as the crops of one image, are held
                out together. Exact and near copies are so anyway.
            checked: Row position -> its true label, or its tags, as someone has checked it. Include
                labels that were found right. They teach how the labels go wrong, and the head is
                tuned on the mended labels. ``audit_labels(...).to_check(n)`` names the best rows.
        """
        require(
            keeps_order(features, labels) or (groups is None and not entries(checked)),
            "groups and checked rows go by position, so a loader must be a DataLoader that does "
            "not shuffle",
        )
        task = self._task(features, labels, sample_weight, process_group)
        single = not isinstance(self.eps, Tensor) or self.eps.numel() == 1
        require(single, "tune takes one eps for all outputs")
        with task.shards.together():
            groups = joined_shards("groups", groups, torch.device("cpu"))
        numbered = isinstance(cv, int | None)
        require(process_group is None or numbered, "across processes, cv is a number")
        settings = self._settings()._replace(eps=None if self.eps is None else float(self.eps))
        with progress_bar("Tuning", _shows_bar(task, verbose)) as report:
            result = tune(
                task, Plan(settings=settings, cv=cv, groups=groups, report=report), checked
            )
        self._store(result)
        return self

    @torch.no_grad()
    def fit(
        self,
        features: Source,
        labels: Any = None,
        sample_weight: Any = None,
        *,
        verbose: bool | None = None,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> Self:
        """Solve the head's problem, and store it. After an error or Ctrl-C the head is as it was.

        Args:
            features: ``(m, n)``: a dense or sparse tensor on the head's device. Or a NumPy array, a
                memory map or a list of shards, whose blocks are moved there. Or, with no
                ``labels``, a loader of (features, labels) or (features, labels, weights).
            labels: ``(m,)``, or multi-label targets ``(m, out_features)`` of 0 and 1; or shards.
            sample_weight: ``(m,)``, or the shape of multi-label targets. 0 leaves an entry out.
            verbose: Show a progress bar on standard error. By default, for long work in a terminal.
            process_group: Each of its processes passes its own rows, and all get the same head.
        """
        task = self._task(features, labels, sample_weight, process_group)
        if (anchor := self._anchor_of_refit(task)) is not None:
            return self._refit_near(task, anchor)
        with progress_bar("Fitting", _shows_bar(task, verbose)) as report:
            result = fit(task, self._settings(), report=report)
        self._store(result)
        return self

    @torch.no_grad()
    def refit(
        self,
        features: Source,
        labels: Any = None,
        sample_weight: Any = None,
        *,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> Self:
        """Improve a head that was trained with its network, on the features of the training rows.

        It solves the smoothed joint problem near the present weights, at a small cost that suits
        features of any scale. The scores keep their scale. Where that would harm a class, the
        weights stay. A head with a ``C``, a ``smoothing`` or a ``method`` of its own, or with
        ``multi_class="ovr"``, has posed its problem, and this is then :meth:`fit`. A later
        :meth:`fit` on the same rows repeats the refit; on other rows it solves afresh.

        Args:
            features, labels, sample_weight, process_group: As in :meth:`fit`.
        """
        task = self._task(features, labels, sample_weight, process_group)
        trained = self._planes()
        if not self._poses_problem(task):
            return self._refit_near(task, trained)
        result = fit(task, self._settings())
        if not (self._is_one_vs_rest(task) and loses_a_class(result.task, trained, result.planes)):
            self._store(result)
            return self
        self.solution = None
        if self.warn:
            warn(
                "The one-vs-rest refit lost most of a class, so the trained head was kept. Give "
                'the head multi_class="joint", which can cut out a class between others.'
            )
        return self

    def forward(
        self,
        input: Tensor,
        support: Tensor | None = None,
        support_labels: Tensor | None = None,
        sample_weight: Tensor | None = None,
    ) -> Tensor:
        """Score ``input``: as ``nn.Linear`` does, or by the SVM of a support set.

        With a support set nothing is stored, and the scores are differentiable in the input, the
        support, ``sample_weight`` and a tensor C. It is solved one-vs-rest, with no smoothing,
        shrinkage or temperature. Weight 0 pads ragged tasks. A class that a task lacks scores
        -10,000. In a task with one class, that class scores 1 (binary: +1 or -1).

        Shape:
            input ``(..., Q, n)``, support ``(..., m, n)``, labels and weights ``(..., m)``; the
            result is ``(..., Q, out_features)``.
        """
        if support is None and support_labels is None and sample_weight is None:
            return F.linear(input, self.weight, self.bias)
        if support is None or support_labels is None:
            raise ValueError("pass both support and support_labels, or the input alone")
        return self._score_by_support(input, support, support_labels, sample_weight)

    def extra_repr(self) -> str:
        def brief(value: Any) -> Any:
            return value.tolist() if isinstance(value, Tensor) and not value.is_meta else value

        return f"{super().extra_repr()}, C={brief(self.C)}, v={brief(self.v)}"

    def _fitted(self) -> Solution:
        if self.solution is None:
            raise RuntimeError("this head has not been fitted: call head.fit(features, labels)")
        return self.solution

    def _check_parameters(self, *, tasks: bool) -> None:
        """A tensor's last dimension runs over the outputs, and any before it over ``tasks``."""
        for name, value in ("C", self.C), ("v", self.v), ("eps", self.eps):
            if not isinstance(value, Tensor):
                if name != "eps" or value is not None:
                    check_real(name, value)
            elif value.dim() > 0 and (
                value.shape[-1] not in (1, self.out_features) or (value.dim() > 1 and not tasks)
            ):
                raise ValueError(
                    f"{name} must be one number or have shape ({self.out_features},), as "
                    f"out_features says, got {tuple(value.shape)}; to weigh the two classes of "
                    "one output, use class_weight"
                )

    def _settings(self) -> Settings:
        return Settings(*(getattr(self, name) for name in Settings._fields))

    def _refit_near(self, task: Task, anchor: Planes) -> Self:
        planes, solution = refit(task, self._settings(), anchor)
        self._store_planes(*planes)
        self.solution, self.tuning = solution, None
        self._last_refit = anchor, signature(task, self._planes())
        return self

    def _anchor_of_refit(self, task: Task) -> Planes | None:
        """The trained planes behind the present weights, if those are a refit's on these rows."""
        if self._last_refit is None or self._poses_problem(task) or self.temperature != 1:
            return None
        (anchor, then), now = self._last_refit, signature(task, self._planes())
        same = now.shape == then.shape and torch.allclose(now, then, rtol=_SAME_ROWS)
        return (anchor[0].to(self.weight), anchor[1].to(self.weight)) if same else None

    def _planes(self) -> Planes:
        bias = self.weight.new_zeros(self.out_features) if self.bias is None else self.bias
        return self.weight.clone(), bias.clone()

    def _is_one_vs_rest(self, task: Task) -> bool:
        return task.classes > 2 and self.multi_class == "ovr"

    def _poses_problem(self, task: Task) -> bool:
        """Whether the user's arguments ask a refit for the problem that ``fit`` solves."""
        by_output = any(isinstance(x, Tensor) and x.numel() > 1 for x in (self.v, self.eps))
        own_C = self._has_own_C or isinstance(self.C, Tensor) or self.C != DEFAULT_C
        own_solver = self.smoothing > 0 or self.method != "accelerated"
        own_ovr = self._has_own_multi_class and self._is_one_vs_rest(task)
        return own_C or own_solver or by_output or own_ovr

    def _pose(
        self, rows: Matrix, labels: Tensor, weights: Tensor | None, shards: Shards, tags: bool
    ) -> Task:
        if rows.dim() < 2 or rows.shape[-1] != self.in_features:
            raise ValueError(
                f"the features must have shape (rows, {self.in_features}), as in_features says, "
                f"got {tuple(rows.shape)}"
            )
        layer = self.out_features, self.class_weight, self.bias is not None
        return Task.pose(rows, labels, weights, *layer, shards, tags=tags)

    def _task(
        self,
        source: Source,
        labels: Any,
        sample_weight: Any,
        process_group: "dist.ProcessGroup | None",
    ) -> Task:
        """The checked input of ``fit`` and ``tune``."""
        shards = Shards.of(process_group, self.weight)
        with shards.together():
            device = self.weight.device
            features, labels, sample_weight = read_source(source, labels, sample_weight, device)
            if not isinstance(features, Parts):
                check_tensor("features", features, features)
                features = features.detach()
            check_tensor("the head", self.weight, features)
            check_tensor("labels", labels, features)
            self._check_parameters(tasks=False)
            require(
                all(isinstance(part, nn.Parameter | None) for part in (self.weight, self.bias)),
                "the head's weight is parametrised or pruned, so it cannot hold a solution: "
                "fit first, and parametrise or prune afterwards",
            )
            require(features.dim() == 2, "features must be (rows, features)", tuple(features.shape))
            tags = self.out_features > 1 and labels.shape == (features.shape[0], self.out_features)
            task = self._pose(features, labels, sample_weight, shards, tags)
            require(task.labels.dim() == 2, "labels must be (rows,) or (rows, out_features)")
        # These set the size and the number of the sums across processes that come next.
        shards.require_same(*self.weight.shape, tags, features.dtype, self.class_weight)
        task.require_classes()
        if absent := task.one_sided():
            message = f"no rows have the classes {absent}"
            message = f"the tags {absent} are on all rows or on none" if tags else message
            require(task.bias, f"{message}; with bias=False each class needs some rows")
            if self.warn:
                outcome = (
                    "so the head answers alike" if tags else "which the head will never predict"
                )
                warn(f"{message}, {outcome}. Check out_features and the labels.")
        if tags and self.warn and not shards.sum((task.labels.sum(0) != 1).sum()):
            warn(
                "Each row has one tag. If they are classes, labels.argmax(1) fits more accurately."
            )
        return task

    def _store(self, result: Result) -> None:
        """All that can fail comes before the first change."""
        tuning, chosen = (None, {}) if result.choice is None else (result.tuning(), result.params)
        kept = dict(chain(self.named_parameters(recurse=False), self.named_buffers(recurse=False)))
        if "C" in kept and "C" in chosen:
            C, dtype = chosen["C"], kept["C"].dtype
            fits = 0 < torch.tensor(C, device="cpu").to(dtype) < math.inf
            require(fits, f"the chosen C, {C:.3g}, is beyond {dtype}; rescale the features")
        self._store_planes(*result.calibrated())
        for name, value in chosen.items():
            if name in kept:
                kept[name].fill_(value)
            else:
                setattr(self, name, value)
        self.solution, self.tuning = result.solution, tuning

    def _store_planes(self, weight: Tensor, bias: Tensor) -> None:
        weight, bias = weight.to(self.weight.dtype), bias.to(self.weight.dtype)
        finite = weight.isfinite().all() & bias.isfinite().all()
        require(finite, f"the solution overflows {weight.dtype}; scale the features to [-1, 1]")
        self.weight.copy_(weight)
        if self.bias is not None:
            self.bias.copy_(bias)

    @torch.jit.unused
    def _score_by_support(
        self, input: Tensor, support: Tensor, labels: Tensor, sample_weight: Tensor | None
    ) -> Tensor:
        check_tensor("support", support, support)
        check_tensor("input", input, support)
        self._check_parameters(tasks=True)
        if input.dim() < 2 or input.shape[-1] != self.in_features:
            shape = tuple(input.shape)
            raise ValueError(f"input must be (..., queries, {self.in_features}), got {shape}")
        with no_autocast(support.device):
            task = self._pose(support, labels, sample_weight, Shards(), tags=False)
            solution = solve_planes(task, self._settings())
            dtype = torch.promote_types(input.dtype, solution.weight.dtype)
            scores = input.to(dtype) @ solution.weight.mT.to(dtype) + solution.bias[..., None, :]
            # A problem with one class, or none, was solved as all zeros.
            present = task.totals(task.weights) > 0
            only = (present & (present.sum(-1, keepdim=True) == 1)).to(dtype)
            if self.out_features == 1:
                return scores + only.diff()
            return torch.where(present, scores + only, ABSENT)


def _shows_bar(task: Task, verbose: bool | None) -> bool:
    if verbose is not None:
        return verbose
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return watched and task.X.shape.numel() * task.outputs >= _LONG_WORK
