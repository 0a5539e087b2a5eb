# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.detection import ColumnChoices as ColumnChoices
from torch_slide.data.featurizers import Featurizer as Encoder
from torch_slide.data.featurizers import MatrixFeaturizer as MatrixEncoder
from torch_slide.data.featurizers import TableFeaturizer as TableEncoder
from torch_slide.data.featurizers import is_embedding as is_embedding
from torch_slide.data.featurizers import is_text as is_text
