"""The Slide-loss SVM solver: tensors in, ``Solution`` out."""

from torch_slide.solver.api import solve
from torch_slide.solver.solution import SlideWarning, Solution

__all__ = ["SlideWarning", "Solution", "solve"]
