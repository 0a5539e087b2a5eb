# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.featurizers import filled as filled
from torch_slide.data.featurizers import medians as medians
