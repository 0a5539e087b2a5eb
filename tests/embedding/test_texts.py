"""Texts through a pretrained model."""

import json
import shutil
import socket
import ssl
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import save_file
from torch.nn.functional import cosine_similarity, normalize

from torch_slide import embed
from torch_slide.data.pretrained import SentenceColumn
from torch_slide.embedding import TEXT_ENCODER
from torch_slide.embedding.encoder import load_encoder
from torch_slide.embedding.export import network_of
from torch_slide.embedding.text import Format2TextEncoder, Format3TextEncoder, TextEncoder
from torch_slide.model_file import load_model

pytestmark = pytest.mark.slow  # importing transformers takes seconds
POOLINGS = ["cls_token", "mean_tokens", "max_tokens", "mean_sqrt_len_tokens"]
POOLINGS += ["weightedmean_tokens", "lasttoken"]
DENSE = {"in_features": 32, "out_features": 8, "bias": False}
DENSE["activation_function"] = "torch.nn.modules.activation.Tanh"


@pytest.fixture(scope="module", autouse=True)
def library():
    return pytest.importorskip("sentence_transformers", reason="needs the text extra")


@pytest.fixture
def publish(bert, tmp_path):
    """Write a model's folder as those on the hub are laid out."""

    def write(pooling="mean_tokens", *, limit=16, dense=False, prompt="", source=bert):
        folder = shutil.copytree(source, tmp_path / "published", dirs_exist_ok=True)
        modes = {f"pooling_mode_{mode}": mode in pooling.split("+") for mode in POOLINGS}
        stages = {"": "Transformer", "1_Pooling": "Pooling"}
        stages |= {"2_Dense": "Dense"} if dense else {}
        files = {
            "modules.json": [
                {
                    "idx": k,
                    "name": str(k),
                    "path": path,
                    "type": f"sentence_transformers.models.{kind}",
                }
                for k, (path, kind) in enumerate(stages.items())
            ],
            "sentence_bert_config.json": {"max_seq_length": limit},
            "config_sentence_transformers.json": {
                "prompts": {"query": prompt},
                "default_prompt_name": "query",
            },
            "1_Pooling/config.json": {"word_embedding_dimension": 32, **modes},
            "2_Dense/config.json": DENSE,
        }
        for name, content in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(json.dumps(content))
        save_file({"linear.weight": torch.eye(8, 32)}, folder / "2_Dense/model.safetensors")
        return str(folder)

    return write


def test_each_pooling_is_sentence_transformers_own(library, publish, texts):
    """One folder and one cache serve all, so no variant may be mistaken for an earlier one."""
    texts = [text for text in texts if len(text.split()) < 10]
    variants = [{"pooling": pooling} for pooling in [*POOLINGS, "cls_token+max_tokens"]]
    for variant in [*variants, {"limit": 32}, {"dense": True}, {"prompt": "query: "}]:
        folder = publish(**variant)
        expected = library.SentenceTransformer(folder).encode(texts, convert_to_tensor=True)
        found = embed(texts, folder, batch_size=3)
        torch.testing.assert_close(found, normalize(expected).cpu(), msg=str(variant))


def test_a_plain_model_is_the_mean_of_its_tokens(transformers, bert, texts):
    texts = [text for text in texts if len(text.split()) < 100]
    tokenizer = transformers.AutoTokenizer.from_pretrained(bert)
    model = transformers.AutoModel.from_pretrained(bert)
    for text, found in zip(texts, embed(pd.Series(texts), bert), strict=True):
        tokens = tokenizer(text, return_tensors="pt")
        torch.testing.assert_close(found, normalize(model(**tokens)[0].mean(1))[0])


def test_the_encoder_half_of_t5(transformers, bert, publish, texts, tmp_path):
    config = transformers.T5Config(vocab_size=16, d_model=32, d_ff=8, num_layers=1, num_heads=2)
    model = transformers.T5EncoderModel(config).eval()
    model.save_pretrained("t5")
    names = ["input_ids", "attention_mask"]
    tokenizer = transformers.AutoTokenizer.from_pretrained(bert, model_input_names=names)
    tokenizer.save_pretrained("t5")
    tokens = tokenizer(texts[3], return_tensors="pt")
    found = embed(texts, publish(source="t5"))[3]
    torch.testing.assert_close(found, normalize(model(**tokens)[0].mean(1))[0])


@pytest.mark.parametrize("prompt", ["", "query: "])
def test_a_long_text_is_the_mean_of_pieces_that_fit(publish, texts, prompt):
    folder = publish(limit=16, prompt=prompt)
    encoder = load_encoder(TextEncoder, folder, None)
    for text in texts[1], ":" * 100, ":" * 15:
        pieces = encoder.pieces(text)
        assert "".join(pieces) == text
        assert 7 < max(map(len, encoder.tokenizer([prompt + p for p in pieces])["input_ids"])) <= 16
        expected = normalize(embed(pieces, folder).mean(0), dim=0)
        torch.testing.assert_close(embed(["the", text], folder)[1], expected)
    assert encoder.pieces(":" * 12) == [":" * 12]


def test_format_3_keeps_cutting_long_texts(library, publish, texts):
    folder = publish()
    expected = library.SentenceTransformer(folder).encode(texts, normalize_embeddings=True)
    found = load_encoder(Format3TextEncoder, folder, None).vectors(texts)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_model_that_lacks_weights_is_refused(bert, tmp_path):
    folder = shutil.copytree(bert, tmp_path / "deeper")
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"num_hidden_layers": 2}))
    with pytest.raises(OSError, match=r"deeper for texts .*lacks weights"):
        embed(["the invoice"], folder)


@pytest.mark.parametrize("kind", [TextEncoder, Format3TextEncoder, Format2TextEncoder])
def test_the_network_alone_gives_the_embeddings(publish, texts, kind):
    encoder = load_encoder(kind, publish(dense=True, prompt="query: "), None)
    network = network_of(encoder)
    found = network(**network.inputs(texts)).detach()
    np.testing.assert_allclose(found, encoder.vectors(texts), atol=1e-5)


def test_odd_texts_stay_texts(bert):
    texts = ["half a pair \ud83d", "", "my screen.png", "the invoice"]
    assert embed(texts, bert).isfinite().all()


@pytest.mark.parametrize(
    ("pooling", "pool"),
    [
        ("mean_tokens", lambda states: states.mean(1)),
        ("max_tokens", lambda states: states.mean(1)),
        ("cls_token", lambda states: states[:, 0]),
        ("lasttoken", lambda states: states[:, -1]),
    ],
)
def test_format_2_keeps_its_pooling(transformers, publish, texts, pooling, pool):
    folder = publish(pooling, dense=True, prompt="query: ")
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    model = transformers.AutoModel.from_pretrained(folder)

    def released(text):
        tokens = tokenizer(text, truncation=True, max_length=512, return_tensors="pt")
        return normalize(pool(model(**tokens)[0]))[0].detach().numpy()

    assert SentenceColumn.fit("text", folder, None).features(texts).shape == (len(texts), 8)
    probe = released("Is this the encoder that the model was fitted with?")
    found = SentenceColumn("text", folder, probe).features(texts)
    np.testing.assert_allclose(found, list(map(released, texts)), atol=1e-5)


@pytest.fixture(scope="module")
def minilm(library):
    try:
        return library.SentenceTransformer(TEXT_ENCODER, device="cpu")
    except OSError:
        pytest.skip(f"cannot download {TEXT_ENCODER}")


# The second is over the model's published limit, 256 tokens, and changes its subject there.
TICKETS = ["you took too much money"]
TICKETS += ["the invoice is wrong. " * 52 + "my screen broke and the app crashes. " * 50]


def test_the_default_encoder_on_a_short_and_a_long_text(minilm):
    found, cut = embed(TICKETS), minilm.encode(TICKETS, convert_to_tensor=True)
    assert cosine_similarity(found, cut)[0] > 0.99999
    its_end = embed(["my screen broke and the app crashes."])[0]
    assert found[1] @ its_end > cut[1] @ its_end + 0.2


def test_a_cached_encoder_loads_without_asking_the_hub(minilm, monkeypatch):
    asked = []

    def refuse(self, address):
        asked.append(address)
        raise KeyboardInterrupt  # which no library catches to try again

    class Fresh(TextEncoder):
        """Not yet in memory."""

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(ssl.SSLSocket, "send", refuse)  # on a connection that is still open
    with suppress(KeyboardInterrupt):
        load_encoder(Fresh, TEXT_ENCODER, None)
    assert asked == []


def test_a_model_file_of_format_2_scores_as_in_its_release(minilm):
    model = load_model(Path(__file__).parents[1] / "fixtures/minilm-format-2.json")
    np.testing.assert_allclose(model.decision_function(TICKETS), [-0.210473, 0.055596], atol=1e-5)
