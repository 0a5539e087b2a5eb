"""Find the rows whose labels are probably wrong."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.utils import check_array
from torch import Tensor

from torch_slide._arrays import as_scipy, as_tensor
from torch_slide._checks import require, resolve_eps
from torch_slide._problem import Problem
from torch_slide.selection import cross_validate, out_of_fold_scores

__all__ = ["LabelAudit", "audit_labels"]

_CS = tuple(2.0**k for k in range(-9, 6, 2))
_VS = (1.0, 2.0)
_START = "hinge"
_SEARCH_FOLDS = 3


@dataclass(frozen=True, eq=False)
class LabelAudit:
    """The rows that the model puts in another class than their label, most suspect first.

    Attributes:
        rows: The suspects' positions in the input, from 0.
        given: Their labels.
        suggested: The labels that the model gives them.
        score: Minus their margins, so above 0. It ranks the rows, and is not a probability.
        margins: For all rows, in input order: ``y * f(x)`` with two classes, else the score of
            the given class less the best other score.
        C, v, eps: The parameters of the model.
    """

    rows: np.ndarray
    given: np.ndarray
    suggested: np.ndarray
    score: np.ndarray
    margins: np.ndarray
    C: float
    v: float
    eps: float

    def __len__(self) -> int:
        return len(self.rows)

    def to_frame(self) -> pd.DataFrame:
        """The suspects as a table with the columns row, given, suggested and score."""
        return pd.DataFrame(
            {
                "row": self.rows,
                "given": self.given,
                "suggested": self.suggested,
                "score": self.score,
            }
        )


def audit_labels(
    X: Any,
    y: Any,
    *,
    C: float | None = None,
    v: float | None = None,
    eps: float | None = None,
    cv: Any = 5,
    scale: bool = True,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> LabelAudit:
    """Rank the rows by how strongly a Slide SVM that never saw them contradicts their labels.

    Args:
        X: ``(m, n)`` numbers: a tensor, array or DataFrame, dense or sparse.
        y: ``(m,)`` labels of any one type, in two or more classes.
        C, v: The model's parameters. Cross-validation chooses those that are None.
        eps: As in ``solve``.
        cv: A number of stratified folds, or (train, test) row indices that hold out every row
            once. None takes the margins of one model fitted on all rows, which hides wrong labels
            when the features are many enough to fit them.
        scale: Scale the columns to [-1, 1] (sparse ones by their largest magnitude) first.
        seed: Seeds the shuffle into folds.
        device: Where to solve. By default, where X is.
        progress: Show progress bars on standard error.

    Example:
        >>> X = [[-4], [-3], [-2], [-1], [1], [2], [3], [4], [5]]
        >>> audit = audit_labels(X, ["no"] * 4 + ["yes"] * 4 + ["no"], C=10.0, v=1.0)
        >>> audit.rows.tolist(), audit.suggested.tolist()
        ([8], ['yes'])
    """
    features = _features(X, device)
    classes, codes = _classes(y, features.shape[0])
    labels = torch.as_tensor(codes, device=features.device)
    options: dict[str, Any] = {"eps": eps, "scale": scale, "seed": seed, "progress": progress}
    if C is None or v is None:
        Cs, vs = _CS if C is None else [C], _VS if v is None else [v]
        grid = cross_validate(
            features, labels, Cs, vs, starts=[_START], cv=_SEARCH_FOLDS, scoring=_ranking, **options
        )
        C, v = grid.C, grid.v
    eps = float(resolve_eps(v, eps))
    if cv is None:
        problem = Problem.pose(features, labels, None, None, scale=scale, eps=eps)
        planes = problem.fit(C, v, _START).raw_planes()
        weight, bias = (
            torch.from_numpy(part).to(features.device, features.dtype) for part in planes
        )
        scores = (features @ weight.T + bias).squeeze(1)
    else:
        scores = out_of_fold_scores(features, labels, C, v, start=_START, cv=cv, **options)

    leads = _leads(scores).cpu().double().numpy()
    margins = leads[np.arange(len(codes)), codes]
    rows = np.argsort(margins, kind="stable")[: np.count_nonzero(margins < 0)]
    given, suggested = classes[codes[rows]], classes[leads[rows].argmax(1)]
    return LabelAudit(rows, given, suggested, -margins[rows], margins, float(C), float(v), eps)


def _leads(scores: Tensor) -> Tensor:
    """``(m, K)``: the margin that each row would have under each label."""
    if scores.dim() == 1:
        return torch.stack([-scores, scores], dim=1)
    best, second = scores.topk(2).values.split(1, dim=1)
    return scores - torch.where(scores == best, second, best)


def _ranking(scores: Tensor, labels: Tensor, weights: Tensor) -> float:
    """How often a given label's margin is above that of a label which a row was not given.

    This area under the ROC curve judges the whole order, where accuracy sees only the signs.
    """
    leads = _leads(scores)
    is_given = labels[:, None] == torch.arange(leads.shape[1], device=labels.device)
    given, others = leads[is_given], leads[~is_given].sort().values
    below = sum(torch.searchsorted(others, given, right=right).sum() for right in (False, True))
    return int(below) / (2 * len(given) * len(others))


def _features(X: Any, device: torch.device | str | None) -> Tensor:
    if isinstance(X, Tensor):
        device = X.device if device is None else device
        X = X.detach().to(torch.promote_types(X.dtype, torch.float32))
        X = X.cpu().numpy() if X.layout == torch.strided else as_scipy(X)
    X = check_array(X, accept_sparse="csr", dtype=(np.float64, np.float32), input_name="X")
    return as_tensor(X, device)


def _classes(y: Any, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels, and each row's index among them."""
    if isinstance(y, Tensor):
        y = (y.double() if y.is_floating_point() else y).numpy(force=True)
    # As objects, or a NaN in a list of strings would become the class "nan".
    missing = np.flatnonzero(pd.isna(np.asarray(y, dtype=object)))
    require(len(missing) == 0, f"y has no label in rows {missing[:5].tolist()}; drop or fill them")
    y = np.asarray(y)
    y = y[:, 0] if y.shape == (rows, 1) else y
    require(y.shape == (rows,), f"y must hold one label for each of the {rows} rows of X", y.shape)
    codes, classes = pd.factorize(y, sort=True)
    require(len(classes) > 1, "y holds one class only; an audit needs two or more")
    require(
        len(classes) <= max(2, rows // 2),
        f"y holds {len(classes)} different values in {rows} rows; it must hold classes, not "
        "measurements or identifiers",
    )
    return classes, codes
