"""Benchmark sets by name, file readers, scaling and label flips."""

from torch_slide.data._catalogue import DATASETS, Dataset, load_dataset
from torch_slide.data._prepare import flip_labels
from torch_slide.io.libsvm import read_libsvm
from torch_slide.selection.scaling import Scaler

__all__ = ["DATASETS", "Dataset", "Scaler", "flip_labels", "load_dataset", "read_libsvm"]
