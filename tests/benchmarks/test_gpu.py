import pytest
import torch

from benchmarks import gpu
from tests.devices import paths

SMALL = ["--device", "cpu", "--seconds", "0", "--no-check", "--scores", "8x3", "--datasets"]


def test_without_a_gpu_it_says_so_and_fails(monkeypatch):
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="No GPU found"):
        gpu.main([])


@pytest.mark.slow
def test_each_call_gets_a_line_in_the_file(tmp_path):
    gpu.main([*SMALL, "--shape", "600", "64", "3", "--output", str(tmp_path / "gpu.md")])
    rows = [line.split(" | ") for line in (tmp_path / "gpu.md").read_text().splitlines()[4:]]
    assert [row[3] for row in rows] == ["cross-entropy", "cross-entropy", "L-BFGS probe"]
    device, cpu, probe = map(float, rows[-1][-1].strip(" |").split(","))
    assert device == cpu > probe > 50  # a fifth of the labels are flipped


def test_it_ends_at_its_time_limit(tmp_path):
    with pytest.raises(SystemExit):
        gpu.main([*SMALL, "--minutes", "0", "--output", str(tmp_path / "gpu.md")])
    assert "Stopped unfinished" in (tmp_path / "gpu.md").read_text()


def test_paths_that_differ_or_fail_are_named(monkeypatch):
    values = {"cpu": torch.ones(3), "other": torch.tensor([1, 1, 1.5])}
    listed = {"same": lambda _: [values["cpu"]], "off": lambda device: [values[device]]}
    monkeypatch.setattr(paths, "PATHS", listed | {"broken": lambda _: 1 / 0})
    found = list(gpu.disagreeing_paths("other"))
    assert found == ["off", "broken (ZeroDivisionError: division by zero)"]
