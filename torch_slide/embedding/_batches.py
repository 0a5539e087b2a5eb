"""TEMPORARY"""

from torch_slide.embedding.batches import Embedded, embed_in_batches  # noqa: F401
