# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.diagnostics import warn_if_unlearned as warn_if_unlearned
