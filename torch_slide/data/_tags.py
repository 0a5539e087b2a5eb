# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.tags import tag_cells as tag_cells
