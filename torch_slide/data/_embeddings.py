# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.columns import EmbeddingColumn as EmbeddingColumn
