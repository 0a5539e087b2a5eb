"""Model selection: the task, its scaling, the folds, the search, calibration, fit and refit."""

from typing import TYPE_CHECKING

from torch_slide._core.lazy import lazy_names

if TYPE_CHECKING:
    from torch_slide.selection.cross_validation import (
        GridResult,
        cross_validate,
        out_of_fold_scores,
    )

__all__ = ["GridResult", "cross_validate", "out_of_fold_scores"]
__getattr__ = lazy_names(
    __name__,
    {
        "GridResult": "selection.cross_validation",
        "cross_validate": "selection.cross_validation",
        "out_of_fold_scores": "selection.cross_validation",
    },
)
