"""Tiny encoders with random weights, and a cache of each test's own."""

import numpy as np
import pytest
import torch

from torch_slide.embedding.encoder import Encoder

SIZES = {
    "hidden_size": 32,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 32,
}
WORDS = ["the", "invoice", "is", "wrong", "my", "screen", "broke", "again", "please", "query", ":"]


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_SLIDE_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    return tmp_path / "cache"


@pytest.fixture
def batches(monkeypatch):
    """The size of each batch that has gone through a model. Loading one adds a batch of 1."""
    sizes, vectors = [], Encoder.vectors

    def counting(self, inputs):
        sizes.append(len(inputs))
        return vectors(self, inputs)

    monkeypatch.setattr(Encoder, "vectors", counting)
    return sizes


@pytest.fixture(scope="session")
def transformers():
    return pytest.importorskip("transformers", reason="needs the text or images extra")


@pytest.fixture(scope="session")
def sizes():
    return SIZES


@pytest.fixture(scope="session")
def save_vision(transformers, tmp_path_factory):
    def save(model, folder=None):
        folder = folder or tmp_path_factory.mktemp("vision")
        model.save_pretrained(folder)
        (folder / "preprocessor_config.json").write_text(
            '{"image_processor_type": "BitImageProcessor", "size": {"shortest_edge": 32},'
            '"crop_size": {"height": 28, "width": 28}, "image_mean": [0.2, 0.5, 0.7]}'
        )
        return folder

    return save


@pytest.fixture(scope="session")
def dino(transformers, save_vision):
    torch.manual_seed(0)
    config = transformers.Dinov2Config(**SIZES, image_size=28, initializer_range=0.3)
    return save_vision(transformers.Dinov2Model(config))


@pytest.fixture(scope="session")
def bert(transformers, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bert")
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
    (folder / "vocab.txt").write_text("\n".join(tokens))
    transformers.BertTokenizerFast.from_pretrained(folder).save_pretrained(folder)
    torch.manual_seed(0)
    config = transformers.BertConfig(**SIZES, vocab_size=len(tokens), initializer_range=0.3)
    transformers.BertModel(config).save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def texts():
    """Short texts, and two of 40 and 600 words."""
    random = np.random.default_rng(0)
    return [" ".join(random.choice(WORDS, words)) for words in (3, 600, 1, 7, 40, 5, 0)]


@pytest.fixture
def photos(tmp_path):
    """The paths of ten images of different sizes."""
    pillow = pytest.importorskip("PIL.Image", reason="needs the images extra")
    random, paths = np.random.default_rng(0), [tmp_path / f"{k}.png" for k in range(10)]
    for k, path in enumerate(paths):
        pillow.fromarray(random.integers(0, 256, (30 + k, 50, 3), dtype=np.uint8)).save(path)
    return paths
