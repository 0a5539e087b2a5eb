"""From columns to features and labels. Public: benchmark sets, scaling and label flips."""

from torch_slide._core.lazy import stored_path
from torch_slide.data.flips import flip_labels
from torch_slide.io.catalogue import DATASETS, Dataset, load_dataset
from torch_slide.io.libsvm import read_libsvm
from torch_slide.selection.scaling import Scaler

__all__ = ["DATASETS", "Dataset", "Scaler", "flip_labels", "load_dataset", "read_libsvm"]

_MATRIX, _TABLE = "data.featurizers:MatrixFeaturizer", "data.featurizers:TableFeaturizer"
stored_path(f"{__name__}._columns", Column="data.columns")
stored_path(f"{__name__}._embeddings", EmbeddingColumn="data.columns")
stored_path(f"{__name__}._encoders", MatrixEncoder=_MATRIX, TableEncoder=_TABLE)
stored_path(f"{__name__}._ngrams", NgramColumn="data.ngrams")
stored_path(f"{__name__}._numbered", MatrixEncoder=_MATRIX)
stored_path(
    f"{__name__}._pretrained", ImageColumn="data.pretrained", SentenceColumn="data.pretrained"
)

stored_path("torch_slide.data._prepare", Scaler="selection.scaling")
