import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets, also set as TORCH_SLIDE_DATA; skips when there is none."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCH_SLIDE_DATA") or beside).resolve()
    if not (folder / "splice").exists():
        pytest.skip("needs the real data sets: set TORCH_SLIDE_DATA to their folder")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCH_SLIDE_DATA", str(folder))
        yield folder
