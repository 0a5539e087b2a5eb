"""TEMPORARY"""

from torch_slide.embedding.cache import cache_folder  # noqa: F401
