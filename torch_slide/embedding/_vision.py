"""TEMPORARY"""

from torch_slide.embedding.vision import ImageEncoder  # noqa: F401
