"""The recipes for pretrained models, on tiny ones that are made here."""

from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from torch import nn

from torch_slide.lightning import _data as data

transformers = pytest.importorskip("transformers")
SIZES = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Bert", "Roberta"])
def test_the_trainer_recipe_learns_and_saves_a_plain_model(tmp_path, monkeypatch, family):
    from recipes import finetune

    (tmp_path / "words").mkdir()
    (tmp_path / "words" / "vocab.txt").write_text("[PAD]\n[UNK]\n[CLS]\n[SEP]\n[MASK]\nbad\ngood\n")
    transformers.BertTokenizer.from_pretrained("words").save_pretrained("tiny")
    options = {"vocab_size": 7, "intermediate_size": 16, "pad_token_id": 0, **SIZES}
    config = getattr(transformers, f"{family}Config")(initializer_range=0.2, **options)
    transformers.AutoModel.from_config(config).save_pretrained("tiny")
    for split in "train", "test":
        (tmp_path / f"stsa.binary.{split}").write_text("0 bad\n1 good\n" * 64)
    monkeypatch.setenv("TORCH_SLIDE_DATA", str(tmp_path))
    results = finetune.main("tiny", flip_rate=0.2, epochs=15, lr=0.01, output="out")
    assert results == {"Slide": 100, "cross-entropy": 100}

    loaded = transformers.AutoModelForSequenceClassification.from_pretrained("out/Slide")
    assert type([*loaded.modules()][-1]) is nn.Linear
    tokens = transformers.AutoTokenizer.from_pretrained("out/Slide")(["good", "bad"])
    assert loaded(torch.tensor(tokens["input_ids"])).logits.argmax(1).tolist() == [1, 0]


@pytest.mark.slow
def test_the_frozen_recipe_reads_a_folder_and_keeps_its_labels(tmp_path, monkeypatch):
    from recipes import frozen

    transformers.Dinov2Model(transformers.Dinov2Config(**SIZES)).save_pretrained("tiny")
    random = np.random.default_rng(0)
    for number in range(90):
        pixels = random.integers(100, size=(20, 30, 3)) + 150 * np.eye(3)[number % 3]
        (folder := tmp_path / "images" / "rgb"[number % 3]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{number}.png")
    rates = []
    flip = data.flip_labels
    monkeypatch.setattr(data, "flip_labels", lambda y, *a: rates.append(a[0]) or flip(y, *a))
    config = yaml.safe_load((Path(__file__).parents[2] / "configs" / "frozen.yaml").read_text())
    runs = ({}, 0), ({"flip_rate": config["flip_rate"]}, 0), ({"flip_rate": 0.2}, 0.2)
    for options, flipped in runs:
        assert frozen.main("tiny", "images", 14, accelerator="cpu", **options) > 0.9
        assert sum(rates) == flipped
    assert (tmp_path / "runs" / "frozen.ckpt").exists()
    with pytest.raises(SystemExit, match="subfolder"):
        frozen.main("tiny", "absent")
