from torch_slide.io.catalogue import DATASETS, Dataset, load_dataset  # noqa: F401  # TEMPORARY
