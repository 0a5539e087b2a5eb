# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.detection import AnyColumn as AnyColumn
