"""The Slide-loss SVM for PyTorch: classification with wrong labels in the data."""

from typing import TYPE_CHECKING

from torch_slide._core.lazy import lazy_names, stored_path

if TYPE_CHECKING:
    from torch_slide._core.messages import DataError, DataWarning, OptionError, SlideWarning
    from torch_slide.embedding import embed
    from torch_slide.estimator import SlideSVC, SlideSVCCV
    from torch_slide.head import SlideADMMLinear
    from torch_slide.kernel import KernelFeatures
    from torch_slide.loss import SlideLoss
    from torch_slide.model.auditing import audit_data
    from torch_slide.model.fitting import fit_model
    from torch_slide.model.model import Model, load_model
    from torch_slide.review.session import review_data
    from torch_slide.solver import Solution, solve

__version__ = "0.4.0"
__all__ = [
    "DataError",
    "DataWarning",
    "KernelFeatures",
    "Model",
    "OptionError",
    "SlideADMMLinear",
    "SlideLoss",
    "SlideSVC",
    "SlideSVCCV",
    "SlideWarning",
    "Solution",
    "audit_data",
    "embed",
    "fit_model",
    "load_model",
    "review_data",
    "solve",
]

# Each name loads on first use, so the command's `--help` waits for neither torch nor scikit-learn.
_HOMES = {
    **dict.fromkeys(["DataError", "DataWarning", "OptionError", "SlideWarning"], "_core.messages"),
    "KernelFeatures": "kernel",
    "SlideADMMLinear": "head",
    "SlideLoss": "loss",
    "SlideSVC": "estimator",
    "SlideSVCCV": "estimator",
    "Solution": "solver",
    "embed": "embedding",
    "fit_model": "model.fitting",
    "load_model": "model.model",
    "Model": "model.model",
    "audit_data": "model.auditing",
    "review_data": "review.session",
    "solve": "solver",
}
__getattr__ = lazy_names(__name__, _HOMES)

stored_path("torch_slide.checks")
stored_path(
    "torch_slide.checks.estimates",
    **dict.fromkeys(["AccuracyCurve", "Assessment", "Estimate"], "audit.estimates"),
)
stored_path("torch_slide.checks.queries", Queue="audit.queries")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
