# TEMPORARY
from torch_slide.model.training import in_users_terms, warn_of_chance  # noqa: F401
