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
    """Read text or bytes as `torch-slide fit` would."""

    def load(content, test=None, label=None, name="train", **options):
        kinds = {kind: options.pop(kind, []) for kind in ("drop", "numeric", "categorical", "text")}
        choices = ColumnChoices(label=label, kinds=kinds)
        test = None if test is None else save(test, "test")
        with naming_flags():
            data = load_training_data(save(content, name), ReadOptions(**options), choices, test)
        return data.labelled()

    return load


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty folder as the current one."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def columns():
    """A table's columns as lists, by name."""
    return lambda table: {n: c.tolist() for n, c in zip(table.header, table.columns, strict=True)}
