# TEMPORARY
# ruff: noqa
from torch_slide.data.training import load_training_data
