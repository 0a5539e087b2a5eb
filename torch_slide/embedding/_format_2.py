"""TEMPORARY"""

from torch_slide.embedding.text import Format2TextEncoder  # noqa: F401
