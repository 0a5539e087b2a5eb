"""TEMPORARY"""

from torch_slide.embedding.encoder import Encoder, load_encoder  # noqa: F401
