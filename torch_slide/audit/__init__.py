"""Find the rows whose labels are probably wrong, and learn from those that someone has checked."""

from typing import TYPE_CHECKING

from torch_slide._core.lazy import lazy_names

if TYPE_CHECKING:
    from torch_slide.audit.labels import audit_labels
    from torch_slide.audit.result import LabelAudit
    from torch_slide.audit.votes import audit_votes

__all__ = ["LabelAudit", "audit_labels", "audit_votes"]
__getattr__ = lazy_names(
    __name__,
    {"LabelAudit": "audit.result", "audit_labels": "audit.labels", "audit_votes": "audit.votes"},
)
