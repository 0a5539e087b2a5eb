# TEMPORARY
# ruff: noqa
# fmt: off
from torch_slide.data.ngrams import NgramColumn as NgramColumn
from torch_slide.data.ngrams import words_per_text as words_per_text
