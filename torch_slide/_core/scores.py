# TEMPORARY
# ruff: noqa: F401
from torch_slide._core.labels import class_indices, class_logits, class_probabilities
