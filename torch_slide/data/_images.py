# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.pretrained import image_paths as image_paths
