# TEMPORARY
from torch_slide._core.output import inert, write_csv  # noqa: F401
from torch_slide.cli._console import tell, tell_about  # noqa: F401
from torch_slide.model.training import warn_about  # noqa: F401
