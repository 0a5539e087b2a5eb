# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.columns import column_names as column_names
from torch_slide.data.columns import find_columns as find_columns
