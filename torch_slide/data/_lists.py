# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.tags import are_tags as are_tags
from torch_slide.data.tags import tag_lists as tag_lists
