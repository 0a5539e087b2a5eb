from torch_slide.io.sources import read_rows as from_python  # noqa: F401  # TEMPORARY
