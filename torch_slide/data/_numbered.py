# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.featurizers import MatrixFeaturizer as MatrixEncoder  # noqa: F401  # TEMPORARY
