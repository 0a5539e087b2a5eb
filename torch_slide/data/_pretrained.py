# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.pretrained import ImageColumn as ImageColumn
from torch_slide.data.pretrained import PretrainedColumn as PretrainedColumn
from torch_slide.data.pretrained import SentenceColumn as SentenceColumn
