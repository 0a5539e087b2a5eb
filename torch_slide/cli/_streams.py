# TEMPORARY
from torch_slide._core.output import printable  # noqa: F401
