# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.columns import Column as Column
from torch_slide.data.columns import texts_of as texts_of
