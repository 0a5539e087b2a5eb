# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.training import EncodedRows as Split
from torch_slide.data.training import TrainingData as TrainingData
from torch_slide.data.training import load_training_data as load_training_data
