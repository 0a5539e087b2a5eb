# TEMPORARY
from torch_slide.model.pictures import draw_audit  # noqa: F401
