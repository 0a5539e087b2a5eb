"""Load a saved model."""

from torch_slide._core.lazy import stored_path
from torch_slide.model.model import Model, load_model

__all__ = ["Model", "load_model"]

stored_path("torch_slide.model_file._kernel", Kernel="model.basis")
stored_path("torch_slide.model_file._thresholds", Thresholds="model.abstention")
