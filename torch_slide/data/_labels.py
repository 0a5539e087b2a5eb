# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.labels import find_classes as find_classes
from torch_slide.data.labels import has_label as has_label
from torch_slide.data.columns import resolve_column as resolve_column
