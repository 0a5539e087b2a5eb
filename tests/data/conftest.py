import pandas as pd
import pytest

from torch_slide._core.messages import naming_flags
from torch_slide.data.detection import ColumnChoices
from torch_slide.data.training import load_training_data
from torch_slide.io.options import ReadOptions


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    """Write text or bytes to a file, and give its path."""
    folder = tmp_path_factory.mktemp("files")

    def save(content, name="train"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return save


@pytest.fixture(scope="module")
def load(save):
    """Read text, bytes or a frame, saved as a file, as `torch-slide fit` would."""

    def load(content, test=None, label=None, name="train", **options):
        kinds = {kind: options.pop(kind, []) for kind in ("drop", "numeric", "categorical", "text")}
        own = {key: options.pop(key) for key in ("unlabelled", "pred_probs") if key in options}
        choices = ColumnChoices(label=label, kinds=kinds, **own)
        content, test = (
            each.to_csv(index=False) if isinstance(each, pd.DataFrame) else each
            for each in (content, test)
        )
        test = None if test is None else save(test, "test")
        with naming_flags():
            return load_training_data(save(content, name), ReadOptions(**options), choices, test)

    return load
