import pytest

from tests.data.conftest import load, save  # noqa: F401  (fixtures)


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty folder as the current one."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def columns():
    """A table's columns as lists, by name."""
    return lambda table: {n: c.tolist() for n, c in zip(table.header, table.columns, strict=True)}
