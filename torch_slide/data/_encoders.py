# TEMPORARY
# ruff: noqa
from torch_slide.data.detection import ColumnChoices
