"""TEMPORARY"""

from torch_slide.embedding.text import TextEncoder  # noqa: F401
