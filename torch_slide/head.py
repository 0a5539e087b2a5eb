"""The classifier head: an ``nn.Linear`` whose weights come from the Slide-loss SVM."""

import math
from itertools import chain
from operator import index
from typing import Any, ClassVar, Self

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn

from torch_slide._core.arrays import as_scipy
from torch_slide._core.classes import ABSENT, ClassWeight, resolve_class_weight
from torch_slide._core.messages import DataWarning, warn
from torch_slide._core.progress import is_watched, progress_bar
from torch_slide._core.validation import require
from torch_slide.audit.checked_fit import tune_with_checks
from torch_slide.audit.checks import Checked, entries
from torch_slide.selection.columns import Scale
from torch_slide.selection.fitting import Result, fit, fit_or_tune
from torch_slide.selection.folds import Folds
from torch_slide.selection.plan import Given, Plan
from torch_slide.selection.refit import loses_a_class, refit, signature
from torch_slide.selection.solving import solve_planes
from torch_slide.selection.sources import (
    Source,
    are_shares,
    is_one_hot_or_empty,
    joined_shards,
    keeps_order,
    likeliest,
    read_source,
    unlabelled_mask,
)
from torch_slide.selection.task import Planes, Shrinkage, Task
from torch_slide.selection.tuning import Tuning
from torch_slide.solver import Solution
from torch_slide.solver.inputs import check_real, check_tensor
from torch_slide.solver.matrix.blocks import Matrix, Parts, read, spread
from torch_slide.solver.matrix.precision import no_autocast
from torch_slide.solver.matrix.shards import Shards

__all__ = ["SlideADMMLinear"]

# From this many rows times features times outputs, a fit takes long enough to show a bar.
_LONG_WORK = 2**33
_COMPARED = 1000  # rows with a tag, and rows with none
_SAME_ROWS = 1e-3  # the rounding by which two passes of a network over the same rows may differ


class SlideADMMLinear(nn.Linear):
    """A linear layer that is fitted by solving the Slide-loss SVM on its input features.

    It has the parameters and ``state_dict`` of ``nn.Linear``, so it replaces one, trains by
    gradient and exports like one. :meth:`fit` chooses whatever is left at None, and solves the
    problem. :meth:`tune` chooses everything; :meth:`refit` improves a trained head.

    Args:
        in_features: The number of features.
        out_features: 1 for binary labels ({0, 1}, {-1, +1} or bool). K >= 2 for class indices,
            or for multi-label targets.
        bias: Whether to fit a bias.
        C, v, eps: As in :func:`solve`. Each may be a tensor, also ``(out_features,)``, or an
            ``nn.Parameter`` to learn; keep a learned one within its range. A given C turns the
            search off, and the rest then default to the paper's problem: v = 1, one-vs-rest, no
            smoothing, no scaling and a temperature of 1.
        class_weight: One weight for each class, (negative, positive) if binary, or ``"balanced"``.
            For multi-label targets it weighs the rows that have each tag.
        multi_class: ``"ovr"`` solves for each class against the rest. ``"joint"`` gives each row
            one margin over all classes, and is more accurate; it takes one C and one v.
        smoothing, method, start, tol, max_iter, warn: As in :func:`solve`.
        shrinkage: With a smoothing, draw the weights towards linear discriminant analysis and not
            towards 0. Its covariance is shrunk towards the identity by this share, in (0, 1].
            ``"robust"`` is a discriminant for a few dense rows a class.
        temperature: :meth:`fit` multiplies the weight and the bias by it. A search calibrates it.
        scale: ``"auto"``, which a search uses, standardises the columns of a table and leaves an
            embedding alone. True takes each column to [-1, 1]. ``"robust"`` is ``"auto"`` without
            the rows that have an extreme value in a column that is worth them, as in a search.
            The weights apply to the raw input.

    Attributes:
        solution: The ``Solution`` of the last fit, before any calibration, or None.
        tuning: What the last search tried and chose, or None. Neither is in the state dict.

    Example:
        >>> features = torch.tensor([[-2.0], [-1.0], [1.0], [2.0], [3.0]])
        >>> head = SlideADMMLinear(1, C=1.0).fit(features, torch.tensor([0, 0, 1, 1, 0]))
        >>> head(features).flatten() > 0
        tensor([False, False,  True,  True,  True])
    """

    __jit_unused_properties__: ClassVar[list[str]] = ["support_mask", "outlier_mask"]
    __jit_ignored_attributes__: ClassVar[list[str]] = [
        *__jit_unused_properties__,  # or scripting reads them, which fails before a fit
        *("solution", "tuning", "scale", "shrinkage", "_last_refit"),
    ]
    # These also serve a head that was pickled without them.
    multi_class: str | None = None
    smoothing: float | None = None
    shrinkage: Shrinkage | None = None
    temperature: float | None = None
    scale: Scale | None = None
    # The planes that the last refit started from, and the signature of its result.
    _last_refit: tuple[Planes, Tensor] | None = None
    tuning: Tuning | None = None

    def __init__(
        self,
        in_features: int,
        out_features: int = 1,
        bias: bool = True,
        *,
        C: float | Tensor | None = None,
        v: float | Tensor | None = None,
        eps: float | Tensor | None = None,
        class_weight: ClassWeight = None,
        multi_class: str | None = None,
        smoothing: float | None = None,
        shrinkage: Shrinkage | None = None,
        temperature: float | None = None,
        scale: Scale | None = None,
        method: str = "accelerated",
        start: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        warn: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        sizes = index(in_features), index(out_features)  # such as NumPy's y.max() + 1
        require(min(sizes) >= 1, "in_features and out_features must be at least 1", sizes)
        super().__init__(*sizes, bias, device, dtype)
        self.C, self.v, self.eps = C, v, eps
        self._check_parameters(tasks=True)
        self.class_weight = resolve_class_weight(class_weight, max(2, self.out_features))
        self.method, self.start, self.tol, self.max_iter = method, start, tol, max_iter
        self.multi_class, self.scale, self.warn = multi_class, scale, warn
        self.smoothing, self.shrinkage, self.temperature = smoothing, shrinkage, temperature
        Given.of(self).check(bias)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.3 stored its defaults as values, with flags for those that the user had given.
        own_C, own_problem = (state.pop(f"_has_own_{name}", True) for name in ("C", "multi_class"))
        defaults = {"C": 1.0, "v": 1.0, "smoothing": 0.0, "temperature": 1.0, "multi_class": "ovr"}
        unchanged = {name for name, value in defaults.items() if _is(state.get(name), value)}
        if "C" in unchanged and not own_C:
            state |= dict.fromkeys(unchanged - {"multi_class"} if own_problem else unchanged)
        super().__setstate__(state)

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
        with the arguments ``tuning.params``. Only a search repeats what checked or unlabelled rows
        add.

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
        eps = None if self.eps is None else float(self.eps)
        settings = Given.of(self).settings()._replace(eps=eps, shrinkage=None)
        with progress_bar("Tuning", _shows_bar(task, verbose)) as report:
            plan = Plan(settings=settings, cv=cv, groups=groups, scale=self.scale, report=report)
            result = tune_with_checks(task, plan, checked)
        store_result(self, result, keep_choice=True)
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

        With ``C=None`` this is the search of :meth:`tune`, over whatever was not given. The choice
        goes to ``tuning`` and not to the head's attributes, so each ``fit`` chooses anew.

        Args:
            features: ``(m, n)``: a dense or sparse tensor on the head's device. Or a NumPy array, a
                memory map or a list of shards, whose blocks are moved there. Or, with no
                ``labels``, a loader of (features, labels) or (features, labels, weights).
            labels: ``(m,)``, with NaN, or -1 beside class indices, for a row that has none. Or
                ``(m, out_features)``: soft labels that sum to 1, or multi-label targets. Or shards.
            sample_weight: ``(m,)``, or the shape of multi-label targets. 0 leaves an entry out.
            verbose: Show a progress bar on standard error. By default, for long work in a terminal.
            process_group: Each of its processes passes its own rows, and all get the same head.
        """
        task = self._task(features, labels, sample_weight, process_group)
        if (anchor := self._anchor_of_refit(task)) is not None:
            return self._refit_near(task, anchor)
        with progress_bar("Fitting", _shows_bar(task, verbose)) as report:
            result = fit_or_tune(task, Given.of(self), report=report)
        store_result(self, result)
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
        ``multi_class="ovr"``, has posed its problem, which is then solved with no search. A later
        :meth:`fit` on the same rows repeats the refit; on other rows it starts afresh.

        Args:
            features, labels, sample_weight, process_group: As in :meth:`fit`.
        """
        task = self._task(features, labels, sample_weight, process_group, trained=True)
        trained = self._planes()
        if not self._poses_problem(task):
            return self._refit_near(task, trained)
        settings = Given.of(self).settings()
        result = fit(task, settings, scale=self.scale or False)
        one_vs_rest = task.classes > 2 and settings.multi_class == "ovr"
        if not (one_vs_rest and loses_a_class(result.task, trained, result.unscaled())):
            store_result(self, result)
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
        support, ``sample_weight`` and a tensor C. It is solved one-vs-rest, with no search,
        scaling, smoothing or temperature; C and v default to 1. Weight 0 pads ragged tasks. A
        class that a task lacks scores -10,000. A task's only class scores 1 (binary: +1 or -1).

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
                if value is not None:
                    check_real(name, value)
            elif value.dim() > 0 and (
                value.shape[-1] not in (1, self.out_features) or (value.dim() > 1 and not tasks)
            ):
                raise ValueError(
                    f"{name} must be one number or have shape ({self.out_features},), as "
                    f"out_features says, got {tuple(value.shape)}; to weigh the two classes of "
                    "one output, use class_weight"
                )

    def _refit_near(self, task: Task, anchor: Planes) -> Self:
        planes, solution = refit(task, Given.of(self).settings(), anchor)
        self._store_planes(*planes)
        self.solution, self.tuning = solution, None
        self._last_refit = anchor, signature(task, self._planes())
        return self

    def _anchor_of_refit(self, task: Task) -> Planes | None:
        """The trained planes behind the present weights, if those are a refit's on these rows."""
        if (
            self._last_refit is None
            or self._poses_problem(task)
            or self.temperature not in (None, 1)
        ):
            return None
        (anchor, then), now = self._last_refit, signature(task, self._planes())
        same = now.shape == then.shape and torch.allclose(now, then, rtol=_SAME_ROWS)
        return (anchor[0].to(self.weight), anchor[1].to(self.weight)) if same else None

    def _planes(self) -> Planes:
        bias = self.weight.new_zeros(self.out_features) if self.bias is None else self.bias
        return self.weight.clone(), bias.clone()

    def _poses_problem(self, task: Task) -> bool:
        """Whether the user's arguments ask a refit for the problem that ``fit`` solves."""
        given = Given.of(self)
        own_solver = bool(given.smoothing) or given.method != "accelerated"
        own_ovr = given.multi_class == "ovr" and task.classes > 2
        return given.C is not None or own_solver or given.by_output or own_ovr

    def _pose(
        self, rows: Matrix, labels: Tensor, weights: Tensor | None, shards: Shards, **kinds: Any
    ) -> Task:
        if rows.dim() < 2 or rows.shape[-1] != self.in_features:
            raise ValueError(
                f"the features must have shape (rows, {self.in_features}), as in_features says, "
                f"got {tuple(rows.shape)}"
            )
        layer = self.out_features, self.class_weight, self.bias is not None
        return Task.pose(rows, labels, weights, *layer, shards, **kinds)

    def _task(
        self,
        source: Source,
        labels: Any,
        sample_weight: Any,
        process_group: "dist.ProcessGroup | None",
        trained: bool = False,
    ) -> Task:
        """The checked input of a fit. To a ``trained`` head, empty rows of tags are just that."""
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
            shares = tags and are_shares(labels, sample_weight)
            if tags and not shares and not trained and process_group is None:
                shares = _lack_labels(features, labels, sample_weight, self.warn)
        if tags and not shards.most(not shares, device):  # by the rows of all processes
            (labels, sample_weight), tags = likeliest(labels, sample_weight), False
        with shards.together():
            unlabelled = None if tags else unlabelled_mask(labels, self.out_features, shards)
            kinds = {"tags": tags, "unlabelled": unlabelled}
            task = self._pose(features, labels, sample_weight, shards, **kinds)
            require(task.labels.dim() == 2, "labels must be (rows,) or (rows, out_features)")
        # These set the size and the number of the sums across processes that come next.
        shards.require_same(*self.weight.shape, tags, features.dtype, self.class_weight)
        task.require_classes()
        if absent := task.one_sided():
            message = f"no rows have the classes {absent}"
            message = f"the tags {absent} are on all rows or on none" if tags else message
            require(task.bias, f"{message}; with bias=False each class needs some rows")
            if self.warn:
                effect = (
                    "so the head answers alike" if tags else "which the head will never predict"
                )
                warn(f"{message}, {effect}. Check out_features and the labels.")
        return task

    def _store_planes(self, weight: Tensor, bias: Tensor) -> None:
        weight, bias = weight.to(self.weight.dtype), bias.to(self.weight.dtype)
        finite = weight.isfinite().all() & bias.isfinite().all()
        require(finite, f"the solution overflows {weight.dtype}; scale the features to [-1, 1]")
        self.weight.copy_(F.pad(weight, (0, self.in_features - weight.shape[1])))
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
            task = self._pose(support, labels, sample_weight, Shards())
            solution = solve_planes(task, Given.of(self).settings())
            dtype = torch.promote_types(input.dtype, solution.weight.dtype)
            scores = input.to(dtype) @ solution.weight.mT.to(dtype) + solution.bias[..., None, :]
            # A problem with one class, or none, was solved as all zeros.
            present = task.totals(task.weights) > 0
            only = (present & (present.sum(-1, keepdim=True) == 1)).to(dtype)
            if self.out_features == 1:
                return scores + only.diff()
            return torch.where(present, scores + only, ABSENT)


@torch.no_grad()
def store_result(head: SlideADMMLinear, result: Result, *, keep_choice: bool = False) -> None:
    """Give ``head`` the calibrated planes. All that can fail comes before the first change.

    Planes that are narrower than the head are padded with zeros. With ``keep_choice``, the head's
    attributes take the values that a search chose, and its ``fit`` then repeats the model.
    """
    tuning = None if result.choice is None else result.tuning()
    chosen = result.params if keep_choice and tuning is not None else {}
    kept = dict(chain(head.named_parameters(recurse=False), head.named_buffers(recurse=False)))
    if "C" in kept and "C" in chosen:
        C, dtype = chosen["C"], kept["C"].dtype
        fits = 0 < torch.tensor(C, device="cpu").to(dtype) < math.inf
        require(fits, f"the chosen C, {C:.3g}, is beyond {dtype}; rescale the features")
    head._store_planes(*result.calibrated())
    for name, value in chosen.items():
        if name in kept:
            kept[name].fill_(value)
        else:
            setattr(head, name, value)
    head.solution, head.tuning = result.solution, tuning


def _lack_labels(features: Matrix, tags: Tensor, sample_weight: Any, says_so: bool) -> bool:
    """Whether ``tags (m, K)`` are one-hot classes, with empty rows that only lack their label.

    Rows to which no tag applies differ from the others in their features. Unlabelled ones do not.
    """
    if not is_one_hot_or_empty(tags, sample_weight):
        return False
    from torch_slide.data.screening import unreached_rows  # which loads SciPy

    empty = (tags == 0).all(1).cpu()
    kinds = empty.nonzero()[:, 0], (~empty).nonzero()[:, 0]
    rows = torch.cat([each[spread(len(each), _COMPARED, each.device)] for each in kinds]).sort()[0]
    X = as_scipy(read(features, rows).cpu().to_sparse())
    lack = bool(unreached_rows(X, tags.cpu()[rows].long().numpy()).any())
    if lack and says_so:
        warn(
            "No row has two tags, and the rows with no tag look like the tagged ones "
            f"({len(kinds[0]):,} of {len(tags):,} have none). So the labels are read as one-hot "
            "classes, and those rows as unlabelled. To keep them as tags, pass a sample_weight "
            "of their shape.",
            DataWarning,
        )
    return lack


def _is(value: Any, default: object) -> bool:
    return not isinstance(value, Tensor) and value == default


def _shows_bar(task: Task, verbose: bool | None) -> bool:
    if verbose is not None:
        return verbose
    return is_watched() and task.X.shape.numel() * task.outputs >= _LONG_WORK
