"""The Slide-loss SVM as scikit-learn classifiers."""

import inspect
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from scipy.stats import rankdata
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.model_selection import check_cv
from sklearn.utils import (
    Tags,
    check_array,
    check_consistent_length,
    column_or_1d,
    compute_class_weight,
)
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from torch_slide._core.arrays import as_tensor
from torch_slide._core.classes import resolve_class_weight
from torch_slide._core.labels import class_indices, class_probabilities, factorised, unlabelled_rows
from torch_slide._core.private import (
    check_sample_weight,
    constraint_types,
    needs_probabilities,
    validate_parameters,
)
from torch_slide._core.progress import progress_bar
from torch_slide.audit.checked_fit import tune_with_checks
from torch_slide.audit.checks import Checked, encoded, require_positions
from torch_slide.data.extremes import Extremes
from torch_slide.kernel import KERNELS, KernelFeatures
from torch_slide.selection.choice import ScoreTable
from torch_slide.selection.columns import Scale
from torch_slide.selection.fitting import Result, fit_or_tune
from torch_slide.selection.folds import whole_seed
from torch_slide.selection.plan import Given, Plan
from torch_slide.selection.task import Settings, Shrinkage, Task
from torch_slide.solver.matrix.shards import Shards

__all__ = ["SlideSVC", "SlideSVCCV"]

Interval, StrOptions = constraint_types()
_POSITIVE = Interval(Real, 0, None, closed="neither")


class _Posed(NamedTuple):
    """The user's data as a task, and what was done to it."""

    task: Task
    classes: np.ndarray
    labels: np.ndarray  # indices of the classes; -1 for no label
    extremes: Extremes | None


class _SlideClassifier(ClassifierMixin, BaseEstimator):
    """Arrays and any labels in, a `Task` out; and a fitted model's predictions."""

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        "eps": [Interval(Real, 0, 1, closed="left"), None],
        "fit_intercept": ["boolean"],
        "class_weight": [StrOptions({"balanced"}), dict, None],
        "scale": ["boolean", StrOptions({"auto", "robust"}), None],
        "unlabelled": "no_validation",
        "tol": [_POSITIVE, None],
        "max_iter": [Interval(Integral, 1, None, closed="left"), None],
        "device": [str, torch.device, None],
        "gamma": [_POSITIVE, None],
        "cv": ["cv_object"],
        "multi_class": [StrOptions({"ovr", "joint"}), None],
        "kernel": [StrOptions({"linear", "auto", *KERNELS})],
    }
    # These also serve an estimator that was pickled without them.
    kernel = "linear"
    multi_class: str | None = None
    gamma: float | None = None
    unlabelled: Any = None
    cv: Any = None
    kernel_features_: KernelFeatures | None
    extremes_: Extremes | None

    def __setstate__(self, state: dict[str, Any]) -> None:
        fitted = {"kernel_features_": None, "extremes_": None} if "coef_" in state else {}
        super().__setstate__(fitted | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def decision_function(self, X: Any) -> np.ndarray:
        """Scores `(m,)`, positive for `classes_[1]`; or `(m, K)` for three or more classes."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc", "coo"), reset=False)
        if self.extremes_:
            X = self.extremes_.transform(X)
        if self.kernel_features_ is not None:
            X = self.kernel_features_(as_tensor(X)).numpy()
        scores = X @ self.coef_.T + self.intercept_
        return scores[:, 0] if len(self.coef_) == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The class of each row, in the labels given to `fit`."""
        scores = self.decision_function(X)
        return self.classes_[class_indices(scores)]

    def _pose(self, X: Any, y: Any, sample_weight: Any, *, searched: bool) -> _Posed:
        """Sets nothing, so a failed fit leaves the model as it was."""
        validate_parameters(self)
        X = check_array(
            X, accept_sparse="csr", dtype=(np.float64, np.float32), estimator=self, input_name="X"
        )
        classes, labels = _encoded(y, self.unlabelled)
        check_consistent_length(X, labels)
        weights = check_sample_weight(sample_weight, X)
        class_weight = self.class_weight
        if isinstance(class_weight, dict):
            class_weight = compute_class_weight(class_weight, classes=classes, y=classes).tolist()
        rescaled = (searched if self.scale is None else self.scale) or self.kernel != "linear"
        extremes = Extremes.fit(X if weights.all() else X[weights > 0]) if rescaled else None
        features = as_tensor(extremes.transform(X) if extremes else X, self.device)
        # All is checked by now, so the task is put together directly.
        amounts = [weights * (labels >= 0), weights * (labels < 0)]
        known, unknown = (torch.from_numpy(a).to(features.device, features.dtype) for a in amounts)
        y = torch.from_numpy(labels * (amounts[0] > 0)).to(features.device)
        count = max(2, len(classes))
        layer = count, 1 if count == 2 else count, resolve_class_weight(class_weight, count)
        rest = bool(self.fit_intercept), Shards(), unknown if labels.min() < 0 else None
        task = Task(features, y[None], known[None], *layer, *rest)
        return _Posed(task, classes, labels, extremes or None)

    def _folds(self, X: Any, posed: _Posed, groups: Any) -> Any:
        """None, a number, or a splitter's (train, test) row indices."""
        is_number = isinstance(self.cv, Integral | None)
        return self.cv if is_number else check_cv(self.cv).split(X, posed.labels, groups)

    def _store(self, X: Any, posed: _Posed, result: Result) -> None:
        validate_data(self, X, skip_check_array=True)
        solution, (scaler, kernel) = result.solution, result.feature_map
        self.classes_, self.extremes_ = posed.classes, posed.extremes
        self.coef_, self.intercept_ = (part.cpu().numpy() for part in result.unscaled())
        self.scaler_ = scaler
        self.kernel_features_ = kernel.cpu() if isinstance(kernel, KernelFeatures) else None
        self.support_, self.outliers_ = (
            np.flatnonzero(np.atleast_2d(mask.cpu().numpy()).any(0))
            for mask in (solution.support_mask, solution.outlier_mask)
        )
        self.n_iter_ = int(solution.iterations.max())
        self.converged_ = bool(solution.converged.all())


class SlideSVC(_SlideClassifier):
    """An SVM with the Slide loss, which stops paying for rows far on the wrong side.

    Minimises `|w|^2 / 2 + C sum_i p_i slide(1 - y_i (w.x_i + b))`. With no C it runs the search
    of `SlideSVCCV`, over whatever is not given. With a C, the rest default to the paper's problem:
    v = 1, one-vs-rest, no smoothing and no scaling.

    Args:
        C: The price of one row that is given up on. Larger fits the training rows more closely.
        v: The margin violation past which a row is an outlier; at 1, any misclassified row.
        eps: The violation that costs nothing; `min(v, 1) / 10` by default.
        start: "hinge", "ridge", or "auto" for the one that reaches the lower objective.
        multi_class: For three classes or more, "ovr" solves for each against the rest, and "joint"
            gives each row one margin over all of them, which is more accurate.
        smoothing, shrinkage: As in `SlideADMMLinear`; 0 and None pose the paper's problem.
        cv: The folds of the search, as in `SlideSVCCV`. With a C they are not used.
        kernel: "linear", or "rbf" or "laplacian" for `KernelFeatures` of the standardised columns.
            With "auto", a search chooses.
        gamma: As in `KernelFeatures`.
        fit_intercept: Whether to fit `b`. It is not penalised.
        class_weight: A weight for each label, or "balanced". It multiplies `sample_weight`.
        scale: "auto", which a search uses, standardises the columns of a table and leaves an
            embedding alone. True takes each column to [-1, 1]. Both treat wild values such as
            -9999, in training and in new rows. `coef_` applies to the unscaled columns.
        unlabelled: The label that marks rows without one. By default None, blanks, NaN, and -1
            beside the classes 0, 1, 2 and up; False makes -1 a class. A search learns from them.
        tol: The relative duality gap to reach; the solver's default if None.
        max_iter: The most solver steps; the solver's default if None.
        device: Where to solve, such as "cuda". Results and predictions are NumPy on the host.

    Attributes:
        classes_: The sorted labels.
        coef_: `(1, n)` for two classes, else `(K, n)`; with a kernel, n counts its features.
        intercept_: `(1,)` or `(K,)`.
        support_: The training rows that hold up any of the planes.
        outliers_: The training rows that any of the planes gave up on.
        scaler_: The `torch_slide.data.Scaler` of the columns, or None if they were not scaled.
        extremes_: The wild values that were found, or None. Its `transform` comes before `coef_`.
        kernel_features_: The fitted `KernelFeatures`, or None.
        n_iter_: Solver steps, the most over the classes.
        converged_: Whether every plane is a certified local minimum.

    Example:
        >>> SlideSVC(C=1).fit([[-2], [-1], [1], [2]], ["no", "no", "yes", "yes"]).predict([[3]])
        array(['yes'], dtype='<U3')
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **_SlideClassifier._parameter_constraints,
        "C": [_POSITIVE, None],
        "v": [_POSITIVE, None],
        "start": [StrOptions({"auto", "hinge", "ridge"})],
        "smoothing": [Interval(Real, 0, None, closed="left"), None],
        "shrinkage": [Interval(Real, 0, 1, closed="right"), StrOptions({"robust"}), None],
    }
    smoothing: float | None = None
    shrinkage: Shrinkage | None = None

    def __init__(
        self,
        C: float | None = None,
        v: float | None = None,
        eps: float | None = None,
        *,
        start: str = "auto",
        multi_class: str | None = None,
        smoothing: float | None = None,
        shrinkage: Shrinkage | None = None,
        cv: Any = None,
        kernel: str = "linear",
        gamma: float | None = None,
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        scale: Scale | None = None,
        unlabelled: Any = None,
        tol: float | None = None,
        max_iter: int | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        self.C = C
        self.v = v
        self.eps = eps
        self.start = start
        self.multi_class = multi_class
        self.smoothing = smoothing
        self.shrinkage = shrinkage
        self.cv = cv
        self.kernel = kernel
        self.gamma = gamma
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.scale = scale
        self.unlabelled = unlabelled
        self.tol = tol
        self.max_iter = max_iter
        self.device = device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit on `X (m, n)`: an array, a DataFrame or a SciPy sparse matrix."""
        posed = self._pose(X, y, sample_weight, searched=self.C is None)
        numbers = {name: getattr(self, name) for name in ("C", "v", "eps", "smoothing")}
        floats: dict[str, Any] = {name: float(x) for name, x in numbers.items() if x is not None}
        given = Given.of(self)._replace(**floats, residuals=False)
        self._store(X, posed, fit_or_tune(posed.task, given, cv=self._folds(X, posed, None)))
        return self


class SlideSVCCV(_SlideClassifier):
    """`SlideSVC` with its parameters chosen by cross-validation, and with probabilities.

    With no grid it runs the search of the head's `tune`, and needs nothing else. With a grid, every
    point is solved exactly and one-vs-rest.

    Args:
        Cs, vs, starts, multi_class: As in `torch_slide.selection.cross_validate`.
        cv: A number of shuffled, stratified folds; a scikit-learn splitter; or (train, test)
            row indices. By default 5 folds for an exact grid, and else those of `tune`.
        kernel: As in `SlideSVC`, or "auto" for the better of "linear" and "rbf".
        gamma: As in `SlideSVC`; None tries a few.
        scoring: A scikit-learn scorer or its name, that needs no probabilities; accuracy if None.
            Held-out rows count by their `sample_weight`.
        random_state: Seeds the shuffle when `cv` is a number.
        verbose: Show a progress bar on standard error.
        eps, fit_intercept, class_weight, scale, unlabelled: As in `SlideSVC`.
        tol, max_iter, device: Likewise.

    Attributes:
        C_, v_, start_: The choice.
        best_params_: All that was chosen, as arguments of `SlideSVC`.
        best_score_: Its mean held-out score.
        cv_results_: A row for each point of the chosen kernel, under the keys of `GridSearchCV`.
            With no grid and no `scoring`, the choice ranks first, and the rest by a smoothed
            accuracy.
        temperature_: The factor that makes logits of the decision values.
        assessment_: As the head's `tuning.assessment`: None without checked rows.
        classes_, coef_, intercept_, support_, outliers_, scaler_, extremes_, kernel_features_,
        n_iter_, converged_: As in `SlideSVC`.
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **_SlideClassifier._parameter_constraints,
        "Cs": ["array-like", None],
        "vs": ["array-like", None],
        "starts": ["array-like", None],
        "scoring": [StrOptions(set(get_scorer_names())), callable, None],
        "random_state": ["random_state"],
        "verbose": ["verbose"],
    }
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(
        self,
        Cs: Sequence[float] | None = None,
        vs: Sequence[float] | None = None,
        cv: Any = None,
        *,
        starts: Sequence[str] | None = None,
        multi_class: str | None = None,
        kernel: str = "linear",
        gamma: float | None = None,
        eps: float | None = None,
        scoring: str | Callable[..., float] | None = None,
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        scale: Scale | None = None,
        unlabelled: Any = None,
        tol: float | None = None,
        max_iter: int | None = None,
        device: torch.device | str | None = None,
        random_state: int | np.random.RandomState | None = 0,
        verbose: bool = False,
    ) -> None:
        self.Cs = Cs
        self.vs = vs
        self.cv = cv
        self.starts = starts
        self.eps = eps
        self.scoring = scoring
        self.multi_class = multi_class
        self.kernel = kernel
        self.gamma = gamma
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.scale = scale
        self.unlabelled = unlabelled
        self.tol = tol
        self.max_iter = max_iter
        self.device = device
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        checked: Checked | None = None,
    ) -> Self:
        """Search and refit. Rows of one of the `groups` are held out together.

        `checked` maps row positions to true labels, as in the head's `tune`.
        """
        require_positions(checked, X, y)
        posed = self._pose(X, y, sample_weight, searched=self.Cs is None)
        task, classes = posed.task, posed.classes
        cv, members = self._folds(X, posed, groups), None
        if groups is not None and isinstance(cv, Integral | None):
            members = torch.from_numpy(np.unique(groups, return_inverse=True)[1])
        eps = None if self.eps is None else float(self.eps)
        settings = Settings(eps=eps, tol=self.tol, max_iter=self.max_iter)
        grid = self.Cs, self.vs, self.starts, self.multi_class, settings
        folds = cv, members, whole_seed(self.random_state), _scoring(self.scoring, classes)
        view = self.scale, self.kernel, self.gamma
        with progress_bar("Cross-validating", bool(self.verbose)) as report:
            plan = Plan(*grid, *folds, *view, report)
            result = tune_with_checks(task, plan, encoded(checked, classes))
        assert result.choice is not None
        self._store(X, posed, result)
        chosen, kernel, table = result.settings, result.feature_map.kernel, result.choice.table
        self.C_, self.v_, self.start_ = chosen.C, chosen.v, chosen.start
        self.best_params_: dict[str, Any] = {"C": chosen.C, "v": chosen.v, "start": chosen.start}
        if chosen.multi_class != "ovr":
            self.best_params_["multi_class"] = chosen.multi_class
        if chosen.smoothing:
            self.best_params_ |= {"smoothing": chosen.smoothing, "shrinkage": chosen.shrinkage}
        if self.scale is None and self.Cs is None and (self.scaler_ or self.extremes_):
            self.best_params_["scale"] = result.scale
        if isinstance(kernel, KernelFeatures):
            self.best_params_ |= {"kernel": kernel.kernel, "gamma": float(kernel.gamma_)}
        self.best_score_, self.temperature_ = table.score, chosen.temperature
        self.assessment_ = result.assessment
        self.cv_results_ = _cv_results(table, self.best_params_)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """`(m, K)`: the probability that each class is the row's true one."""
        scores = self.decision_function(X).astype(np.float64)
        if not hasattr(self, "temperature_"):
            raise ValueError("this search was saved without a calibration; fit it again to get one")
        return class_probabilities(self.temperature_ * scores)


def _encoded(y: Any, unlabelled: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and each row's index among them, or -1 if it has no label."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None")
    listed = isinstance(y, list)
    if not (isinstance(y, np.ndarray) and y.ndim == 1):
        # As objects, or a NaN in a list of strings would become the class "nan".
        y = column_or_1d(np.array(y, dtype=object) if listed else y, warn=True)
    values, codes = factorised(y)
    known = ~unlabelled_rows(values, unlabelled)
    if not known.any():
        raise ValueError("y holds no label: every row is blank, NaN or infinity")
    named = values[known]
    if named.dtype == object and (listed or not isinstance(named[0], str)):
        named = np.array(named.tolist())
    if named.dtype.kind not in "biuU":  # as a regression's may be
        check_classification_targets(np.tile(named, 2))  # twice, or it warns of one row a class
    classes, indices = np.unique(named), np.full(len(values), -1, np.int64)
    indices[known] = classes.searchsorted(named)
    return classes, indices[codes]


class _Scores(ClassifierMixin, BaseEstimator):
    """A classifier whose input is its own scores, so that any scorer can judge them."""

    def __init__(self, classes_: np.ndarray) -> None:
        self.classes_ = classes_

    def decision_function(self, scores: np.ndarray) -> np.ndarray:
        return scores

    def predict(self, scores: np.ndarray) -> np.ndarray:
        return self.classes_[class_indices(scores)]


def _scoring(scoring: Any, classes: np.ndarray) -> Any:
    """A scikit-learn scorer in the form that `cross_validate` takes."""
    if scoring in (None, "accuracy", "balanced_accuracy"):
        return scoring
    scorer, model = get_scorer(scoring), _Scores(classes)
    if needs_probabilities(scorer):
        raise ValueError(
            f"scoring={scoring!r} needs probabilities, but folds give margins: choose one that "
            "reads labels or scores, such as 'f1' or 'roc_auc'"
        )

    parameters = inspect.signature(scorer).parameters.values()
    takes_weights = any(
        each.name == "sample_weight" or each.kind == each.VAR_KEYWORD for each in parameters
    )

    def score(scores: Tensor, labels: Tensor, weights: Tensor) -> float:
        # A plain function need not take weights, which a sample of many rows has unasked.
        weighed = takes_weights and not bool((weights == weights[0]).all())
        extra = {"sample_weight": weights.cpu().numpy()} if weighed else {}
        return scorer(model, scores.cpu().numpy(), classes[labels.cpu().numpy()], **extra)

    return score


def _cv_results(result: ScoreTable, chosen: dict[str, Any]) -> dict[str, Any]:
    params = [
        {**chosen, "C": C, "v": v, "start": start}
        for start in result.starts
        for v in result.vs
        for C in result.Cs
    ]
    scores = result.fold_scores.flatten(end_dim=-2).numpy()
    criteria = result.criteria.mean(-1)
    if "smoothing" in chosen:  # it is the simplest point among the best
        criteria[result.best] = torch.inf
    return {
        "params": params,
        **{f"param_{name}": np.array([point[name] for point in params]) for name in params[0]},
        **{f"split{fold}_test_score": column for fold, column in enumerate(scores.T)},
        "mean_test_score": result.fold_scores.mean(-1).flatten().numpy(),
        "std_test_score": scores.std(1),
        "rank_test_score": rankdata(-criteria.flatten().numpy(), method="min").astype(np.int32),
    }
