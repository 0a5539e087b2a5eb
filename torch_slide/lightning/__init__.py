"""Train the Slide SVM, alone or on a backbone, with Lightning."""

from torch_slide._core.lazy import stored_path
from torch_slide.lightning._classifier import SlideClassifier
from torch_slide.lightning._data import SlideDataModule
from torch_slide.lightning._layers import MLP
from torch_slide.lightning._refit import RefitHead

__all__ = ["MLP", "RefitHead", "SlideClassifier", "SlideDataModule"]

stored_path(f"{__name__}._refit.callback", RefitHead="lightning._refit")
stored_path(f"{__name__}._refit.heads", Heads="lightning._refit", _Refit="lightning._refit")
