# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.blocks import BlockFeaturizer as Encoding
