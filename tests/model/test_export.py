"""`model.to_torch` and `model.export`, and the server that the manual shows."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

from torch_slide import fit_model, load_model
from torch_slide._core.messages import OptionError
from torch_slide.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
TINY = {
    "hidden_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "initializer_range": 0.3,
}


@pytest.fixture
def serve():
    """Export a model, and give its server's probabilities for a frame."""
    for module in "onnxruntime", "onnxscript":
        pytest.importorskip(module, reason="needs the onnx extra and onnxruntime")
    import onnx

    from recipes.serve_onnx import Server

    def serve(model, frame, *flags):
        model.save("model")
        assert main(["export", "model", "-o", "model.onnx", *flags]) == 0
        server, rows = Server("model.onnx"), frame.astype(object).where(frame.notna(), None)
        onnx.checker.check_model("model.onnx", full_check=True)
        assert server.classes == model.classes.tolist()
        assert str(Path(torch.__file__).parent).encode() not in Path("model.onnx").read_bytes()
        rows = rows.to_dict("records")
        return np.r_[server.probabilities(rows[:1]), server.probabilities(rows[1:])]

    return serve


STORED = [
    ("rbf-format-2.json", "rings.npz"),
    ("laplacian-format-2.json", "rings.npz"),
    ("tickets-format-2.json", "tickets.jsonl"),
    ("issues-format-3.json", "issues.csv"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "data"), STORED)
def test_the_onnx_file_gives_the_models_probabilities(name, data):
    runtime = pytest.importorskip("onnxruntime", reason="needs the onnx extra and onnxruntime")
    (model := load_model(FIXTURES / name)).export("model.onnx")
    X = sparse.csr_array(model.transform(FIXTURES / data)).toarray().astype(np.float32)
    (found,) = runtime.InferenceSession("model.onnx").run(["probabilities"], {"features": X})
    np.testing.assert_allclose(found, model.predict_proba(FIXTURES / data), atol=1e-5)


@pytest.mark.parametrize(("name", "data"), STORED)
def test_the_module_gives_the_models_probabilities_and_gradients(name, data):
    model = load_model(FIXTURES / name)
    X, module = model.transform(FIXTURES / data), model.to_torch()
    logits = module(torch.tensor(X.toarray() if hasattr(X, "toarray") else X).float())
    found = logits.sigmoid() if model.has_tags else logits.softmax(1)
    np.testing.assert_allclose(found.detach(), model.predict_proba(FIXTURES / data), atol=1e-5)
    logits.square().sum().backward()
    assert module.weight.grad.abs().sum() > 0


@pytest.mark.slow
def test_the_module_takes_any_number_of_rows_also_when_torch_exports_it():
    model = load_model(FIXTURES / "rbf-format-2.json")
    X = torch.randn(1500, len(model.feature_names), generator=torch.Generator().manual_seed(0))
    module, rows = model.to_torch(), {0: torch.export.Dim("rows")}
    exported = torch.export.export(module, (X[:3],), dynamic_shapes=[rows]).module()
    for each in module, exported:
        np.testing.assert_allclose(each(X).softmax(1).detach(), model.predict_proba(X), atol=1e-5)
    assert module(X[:0]).shape == (0, len(model.classes))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, "linear"])
def test_a_table_with_gaps_codes_and_a_timestamp_is_served(serve, kernel):
    random = np.random.default_rng(0)
    x, z, day = random.normal(size=(3, 300))
    frame = pd.DataFrame({"x": x, "z": z, "town": random.choice(["A", "B", "C"], 300)})
    frame["label"] = np.where(x * z + (frame.town == "A") + day > 0, "yes", "no")
    if kernel == "linear":
        frame["time"] = 1.7e9 + 1000 * day
    frame.loc[::10, "x"], frame.loc[1::20, "z"], frame.loc[2, "x"] = np.nan, -9999, 4e5
    model = fit_model(frame, label="label", kernel=kernel)
    frame.loc[3, "x"], frame.loc[4, "x"], frame.loc[5, "town"] = 999, -5e3, None
    np.testing.assert_allclose(serve(model, frame), model.predict_proba(frame), atol=1e-5)


@pytest.mark.slow
def test_words_are_served(serve, tickets):
    rows = tickets.assign(text=tickets.text.str.replace("late", "isn't"))
    model = fit_model(rows, label="topic")
    odd = "\uff28elp, \u8d27\u7269 isn\u2019t refunds"
    frame = rows.assign(text=rows.text.str.replace("help", odd))
    np.testing.assert_allclose(serve(model, frame), model.predict_proba(frame), atol=1e-5)


@pytest.mark.slow
def test_texts_are_served_with_their_encoder_or_from_embeddings(
    serve, tickets, tmp_path, monkeypatch
):
    transformers = pytest.importorskip("transformers", reason="needs the text extra")
    pytest.importorskip("sentence_transformers", reason="needs the text extra")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", *sorted(set(" ".join(tickets.text).split()))]
    (folder := tmp_path / "bert").mkdir()
    (folder / "vocab.txt").write_text("\n".join(words))
    transformers.BertTokenizerFast.from_pretrained(folder).save_pretrained(folder)
    torch.manual_seed(0)
    config = transformers.BertConfig(**TINY, vocab_size=40, max_position_embeddings=32)
    transformers.BertModel(config).save_pretrained(folder)
    model, frame = fit_model(tickets, label="topic", encoder=folder), tickets[:9].copy()
    frame.loc[2, "text"] = " ".join(tickets.text[:12])
    monkeypatch.setenv("TORCH_SLIDE_CACHE", str(tmp_path / "serving"))
    wanted = model.predict_proba(frame)
    model.evaluate(frame)
    assert not (tmp_path / "serving").exists()
    np.testing.assert_allclose(serve(model, frame), wanted, atol=1e-5)
    ready = frame.assign(text=model.transform(frame)[:, :16].tolist())
    np.testing.assert_allclose(model.predict_proba(ready), wanted, atol=1e-6)
    np.testing.assert_allclose(serve(model, ready, "--embeddings"), wanted, atol=1e-5)
    sizes = np.random.default_rng(0).normal(size=(2, len(tickets)))
    mixed = tickets[["text"]].assign(
        size=sizes[0], reply=tickets.text.to_numpy()[::-1], age=sizes[1]
    )
    model = fit_model(mixed, labels=tickets.topic, text=["text", "reply"], encoder=folder)
    np.testing.assert_allclose(serve(model, mixed[:9]), model.predict_proba(mixed[:9]), atol=1e-5)
    assert len(model.feature_names) == 34


@pytest.mark.slow
def test_images_are_served_with_their_encoder(serve, tmp_path):
    transformers = pytest.importorskip("transformers", reason="needs the images extra")
    pillow = pytest.importorskip("PIL.Image", reason="needs the images extra")
    torch.manual_seed(0)
    config = transformers.Dinov2Config(**TINY, image_size=28)
    transformers.Dinov2Model(config).save_pretrained(folder := tmp_path / "dino")
    steps = {"size": {"shortest_edge": 32}, "crop_size": {"height": 28, "width": 28}}
    steps["image_processor_type"] = "BitImageProcessor"
    (folder / "preprocessor_config.json").write_text(json.dumps(steps))
    frame = pd.DataFrame({"file": [f"{k}.png" for k in range(24)], "label": np.arange(24) % 2})
    for k, (name, label) in enumerate(frame.to_numpy()):
        pixels = np.random.default_rng(k).integers(0, 200, (30 + k, 41, 3))
        pixels[..., 0] += 50 * label
        pillow.fromarray(pixels.astype(np.uint8)).save(name)
    model = fit_model(frame, label="label", encoder=folder)
    wanted = model.predict_proba(frame)
    np.testing.assert_allclose(serve(model, frame), wanted, atol=1e-4)
    np.testing.assert_allclose(model.predict_proba(model.transform(frame)), wanted, atol=1e-6)


def test_what_cannot_be_exported_says_why_and_writes_nothing(monkeypatch):
    with pytest.raises(OptionError, match=r"no probabilities.*fit it again"):
        load_model(FIXTURES / "plants-format-1.json").to_torch()
    Path("rows.csv").write_text("a,b\n")
    with pytest.raises(OptionError, match=r"must end in \.onnx"):
        load_model(FIXTURES / "rbf-format-2.json").export("rows.csv")
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ImportError, match=r'pip install ".\[onnx\]"'):
        load_model(FIXTURES / "rbf-format-2.json").export("model.onnx")
    assert not Path("model.onnx").exists()
