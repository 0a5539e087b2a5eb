"""Nothing is embedded twice, and nothing stale is returned."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import torch

from torch_slide import embed
from torch_slide.embedding.cache import Cache
from torch_slide.embedding.encoder import Encoder

pytestmark = pytest.mark.slow  # importing transformers takes seconds


@pytest.fixture(autouse=True)
def loaded(dino, photos, batches):
    """The model is in memory, so `batches` counts the items alone."""
    embed(photos[:1], dino, cache=False)
    batches.clear()


def test_a_second_run_embeds_only_what_changed(dino, photos, batches):
    first = embed([*photos[:8], photos[0]], dino, batch_size=3)
    assert batches == [3, 3, 2]
    photos[1] = photos[1].rename("moved.png")
    shutil.copy(photos[9], photos[2])
    second = embed(photos[:8], dino)
    assert batches[3:] == [1]
    assert (second == first[:8]).all(1).tolist() == [True, True, False, *[True] * 5]


def test_an_interrupted_run_goes_on(dino, photos, batches, monkeypatch):
    counting = Encoder.vectors

    def interrupted(self, inputs):
        if len(batches) == 2:
            raise KeyboardInterrupt
        return counting(self, inputs)

    with monkeypatch.context() as patch:
        patch.setattr(Encoder, "vectors", interrupted)
        with pytest.raises(KeyboardInterrupt):
            embed(photos, dino, batch_size=3)
    found = embed(photos, dino)
    assert batches == [3, 3, 4]
    torch.testing.assert_close(found, embed(photos, dino, cache=False))


def test_an_encoder_is_known_by_its_content(transformers, dino, photos, batches, tmp_path):
    first = embed(photos, dino)
    folder = shutil.copytree(dino, tmp_path / "copy")
    assert torch.equal(embed(photos, folder), first)
    assert batches.count(len(photos)) == 1

    model = transformers.AutoModel.from_pretrained(folder)
    model.layernorm.bias.data += 0.01
    model.save_pretrained(folder)
    retrained = embed(photos, folder)
    assert not torch.allclose(retrained, first)

    settings = folder / "preprocessor_config.json"
    settings.write_text(settings.read_text().replace("0.7", "0.1"))
    assert not torch.allclose(embed(photos, folder), retrained)


def test_autocast_does_not_reach_the_cache(dino, photos):
    with torch.autocast("cpu"):
        found = embed(photos, dino)
    assert torch.equal(found, embed(photos, dino, cache=False))


def test_the_cache_can_be_moved_or_turned_off(dino, photos, cache, tmp_path, monkeypatch):
    embed(photos, dino, cache=False)
    embed(photos, dino, cache="elsewhere")
    monkeypatch.setenv("TORCH_SLIDE_CACHE", "off")
    embed(photos, dino)
    assert [file.parent.name for file in tmp_path.rglob("*.sqlite")] == ["elsewhere"]


def test_a_cache_that_cannot_be_written_is_named_and_costs_only_time(dino, photos):
    with pytest.warns(UserWarning, match=f"cannot use the cache.*{photos[0].name}"):
        assert torch.equal(embed(photos, dino, cache=photos[0]), embed(photos, dino))


@pytest.mark.filterwarnings("error")
def test_damage_is_noticed_and_mended(dino, photos, cache, batches):
    expected = embed(photos, dino)
    (file,) = cache.iterdir()
    sound = expected[3].numpy().tobytes()
    file.write_bytes(file.read_bytes().replace(sound, sound[::-1]))
    torch.testing.assert_close(embed(photos, dino), expected)
    assert batches == [10, 1]
    file.write_bytes(b"damaged" * 100)
    for _ in range(3):
        assert torch.equal(embed(photos, dino), expected)
    assert batches[2:] == [10, 10]


def test_the_least_recently_used_vectors_go_at_the_limit(cache, monkeypatch):
    monkeypatch.setenv("TORCH_SLIDE_CACHE_GB", "0.001")
    keys = [bytes([k, j]) for k in range(40) for j in range(32)]
    with closing(Cache(cache, b"encoder")) as stored:
        for start in range(0, len(keys), 32):
            stored.put(dict.fromkeys(keys[start : start + 32], np.ones(384, np.float32)))
            assert len(stored.get(keys[:5])) == 5
        assert not stored.get(keys[5:100])
        assert len(stored.get(keys[-200:])) == 200
    assert 0.7e6 < sum(file.stat().st_size for file in cache.iterdir()) <= 1e6
    monkeypatch.setenv("TORCH_SLIDE_CACHE_GB", "2GB")
    with pytest.raises(ValueError, match="number of gigabytes"):
        Cache(cache, b"encoder")


def test_runs_may_share_the_cache_at_the_same_time(dino, photos, batches, recwarn):
    with ThreadPoolExecutor(2) as pool:
        halves = list(pool.map(lambda k: embed(photos[k::2], dino, batch_size=1), [0, 1]))
    assert torch.equal(embed(photos[::2] + photos[1::2], dino), torch.cat(halves))
    assert (sum(batches), len(recwarn)) == (10, 0)


def test_the_bar_is_shown_on_request_and_not_in_a_log(dino, photos, capsys):
    embed(photos, dino, cache=False)
    assert capsys.readouterr() == ("", "")
    embed(photos, dino, progress=True)
    assert "Embedding: 100%" in capsys.readouterr().err
