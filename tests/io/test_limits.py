import bz2
import gzip
import lzma

import pytest

from torch_slide.io import limits

ROWS = b"1 1:1\n2 2:1\n" * 500


def test_a_high_index_costs_no_memory_up_to_the_limit(load):
    top = limits.MAX_FEATURE_INDEX
    assert load(f"1 {top}:1\n2 1:1\n").train.X.shape == (2, 2)
    for index in (top + 1, 2**31, 10**30):
        with pytest.raises(ValueError, match=r"line 1: feature index .* above the limit"):
            load(f"1 {index}:1\n")


@pytest.mark.parametrize("archive", [gzip, bz2, lzma])
def test_an_archive_may_expand_up_to_the_limit(load, monkeypatch, archive):
    monkeypatch.setattr(limits, "FREE_BYTES", 100)
    assert len(load(archive.compress(ROWS)).train.y) == 1000
    with pytest.raises(ValueError, match="expands past"):
        load(archive.compress(ROWS * 100))
    monkeypatch.setattr(limits, "MAX_BYTES", len(ROWS) - 1)
    with pytest.raises(ValueError, match="expands past"):
        load(archive.compress(ROWS))


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("MAX_LINE_CHARACTERS", 12, "line 1: is longer than the limit"),
        ("MAX_COLUMNS", 3, "line 1: has more columns than the limit"),
        ("MAX_CATEGORIES", 4, "column 'town' has 4 categories, above the limit"),
        ("MAX_CLASSES", 3, "has 3 different labels"),
    ],
)
def test_each_limit_is_met_exactly(load, monkeypatch, limit, value, message):
    content = "size,town,y\n" + "".join(f"{k},{'abcd'[k % 4]},{k % 3}\n" for k in range(12))
    monkeypatch.setattr(limits, limit, value)
    assert len(load(content).train.y) == 12
    monkeypatch.setattr(limits, limit, value - 1)
    with pytest.raises(ValueError, match=message):
        load(content)
