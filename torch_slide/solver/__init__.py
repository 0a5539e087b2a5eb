"""The Slide-loss SVM solver: tensors in, ``Solution`` out."""

from torch_slide._core.messages import SlideWarning
from torch_slide.solver.api import solve
from torch_slide.solver.solution import Solution

__all__ = ["SlideWarning", "Solution", "solve"]
