import gc
import os
from pathlib import Path

import pytest

# A test that lacks the marker `slow` is named at the end of a run if it takes more CPU seconds.
QUICK_SECONDS = 0.5


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "data_dir" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks the million objects that the imports made


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    item.cpu_began = _cpu_seconds()
    return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    report.cpu_seconds = _cpu_seconds() - item.cpu_began
    return report


def pytest_terminal_summary(terminalreporter, config):
    passed = [r for r in terminalreporter.getreports("passed") if hasattr(r, "cpu_seconds")]
    if cache := getattr(config, "cache", None):
        times = {r.nodeid: [r.cpu_seconds, "slow" in r.keywords] for r in passed}
        cache.set("cpu_seconds", cache.get("cpu_seconds", {}) | times)
    unmarked = [r for r in passed if r.cpu_seconds > QUICK_SECONDS and "slow" not in r.keywords]
    if unmarked:
        terminalreporter.section("CPU seconds of tests that may need @pytest.mark.slow")
    for report in sorted(unmarked, key=lambda r: -r.cpu_seconds)[:20]:
        terminalreporter.line(f"{report.cpu_seconds:5.1f} {report.nodeid}")


def _cpu_seconds():
    """Of this process and its finished children, so a busy machine does not count."""
    return sum(os.times()[:4])


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets, also set as TORCH_SLIDE_DATA; skips when there is none.

    A test that uses it counts as slow.
    """
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCH_SLIDE_DATA") or beside).resolve()
    if not (folder / "splice").exists():
        pytest.skip("needs the real data sets: set TORCH_SLIDE_DATA to their folder")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCH_SLIDE_DATA", str(folder))
        yield folder


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """No test reads or writes the user's cache of embeddings, or their record of outputs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCH_SLIDE_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield
