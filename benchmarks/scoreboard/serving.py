"""Contests of a finished model: its export, its module, undecided rows, and a large file."""

import io
import json
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import NearestNeighbors
from torch import nn

import torch_slide
from benchmarks.scoreboard.measure import Contest
from benchmarks.scoreboard.pipeline import fitted, frames, share_right
from benchmarks.scoreboard.sets import noisy
from torch_slide.cli import main
from torch_slide.embedding import TEXT_ENCODER

ROOT = Path(__file__).parents[2]
# Each starts a process, and prints the probabilities of the rows. The server has no more than it
# would have in an environment of onnxruntime, NumPy, tokenizers and Pillow.
SERVER = """
import json, sys
sys.modules.update(dict.fromkeys(["torch", "torch_slide", "transformers", "pandas", "scipy"]))
from serve_onnx import Server
print(Server("model.onnx", threads=1).probabilities(json.loads(sys.argv[1])).tolist())
"""
LIBRARY = """
import json, sys, pandas, torch_slide
rows = pandas.DataFrame(json.loads(sys.argv[1]))
print(torch_slide.load_model("model.json").predict_proba(rows).tolist())
"""
SERVED_ROWS, AGREEMENT = 4, 1e-5
WIDTH, CLASSES, UNDECIDED = 128, 10, 0.1
# For each format: how to write rows of numbers, and how a script would read them.
FORMATS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "npy": (np.save, np.load),
    "csv": (
        lambda path, X: np.savetxt(path, X, "%.4f", ","),
        lambda path: pd.read_csv(path, header=None).to_numpy(),
    ),
    "parquet": (
        lambda path, X: pd.DataFrame({"vector": list(X)}).to_parquet(path),
        lambda path: np.stack(pd.read_parquet(path).vector),
    ),
    "jsonl": (
        lambda path, X: pd.DataFrame({"vector": list(X)}).to_json(
            path, orient="records", lines=True, double_precision=4
        ),
        lambda path: np.stack(pd.read_json(path, lines=True).vector),
    ),
}


def export(name: str) -> Contest:
    """Writing the ONNX file of a table's or of sst2's model."""
    from skl2onnx import to_onnx

    (model, pipeline), row, folder = fitted(name), frames(name)[0][:1], TemporaryDirectory()
    return Contest(
        lambda: model.export(Path(folder.name, "model.onnx")),
        lambda: to_onnx(pipeline, row).SerializeToString(),
    )


def to_torch(name: str) -> Contest:
    """The module of a table's model on new rows, beside torch's layers of the same sizes."""
    model = fitted(name)[0]
    X, module = torch.tensor(model.transform(frames(name)[2])).float(), model.to_torch()
    fill, width = X.nanmedian(0).values, X.shape[1]
    hidden = model.weight.shape[1]  # of a curve, its basis functions
    curve = [] if model.parameters["kernel"] == "linear" else [nn.Linear(width, hidden), nn.Tanh()]
    last = nn.Linear(hidden, len(model.classes))
    layers = nn.Sequential(nn.BatchNorm1d(width), *curve, last).eval()
    return Contest(
        torch.inference_mode()(lambda: module(X)),
        torch.inference_mode()(lambda: layers(torch.where(X.isnan(), fill, X))),
    )


def undecided(job: str) -> Contest:
    """`abstain:SET` or `off_topic:SET`: predicting, with a tenth of the rows left undecided.

    The peer goes by the highest probability, or by the distance to ten neighbours, with a threshold
    from the training rows. The quality is the accuracy on the other rows.
    """
    kind, _, name = job.partition(":")
    data = noisy(name)
    model = torch_slide.fit_model(data.X, labels=data.y)
    logistic = LogisticRegression().fit(data.X, data.y)
    neighbours = NearestNeighbors(n_neighbors=10, metric="cosine").fit(data.X)

    def doubt(X: Any, chances: Any) -> Any:
        return -chances.max(1) if kind == "abstain" else neighbours.kneighbors(X)[0].mean(1)

    def peer() -> Any:
        chances, nothing = logistic.predict_proba(data.X_test), np.array(None)
        return np.where(doubt(data.X_test, chances) > limit, nothing, chances.argmax(1))

    def accuracy(found: Any) -> float:
        decided = pd.notna(found)
        return share_right(data.y_test[decided])(found[decided])

    limit = np.quantile(doubt(data.X, logistic.predict_proba(data.X)), 1 - UNDECIDED)
    return Contest(lambda: model.predict(data.X_test, **{kind: UNDECIDED}), peer, accuracy)


@cache
def exported(name: str) -> tuple[Any, pd.DataFrame, TemporaryDirectory[str]]:
    """The model of a table, of "sst2", "minilm" or "dinov2"; some new rows; and its two files."""
    folder = TemporaryDirectory()
    if name == "dinov2":
        from PIL import Image

        X, y = load_digits(n_class=2, return_X_y=True)
        rows = pd.DataFrame({"file": [f"{folder.name}/{row}.png" for row in range(16)]})
        for path, pixels in zip(rows.file, (15 * X).astype(np.uint8), strict=False):
            Image.fromarray(pixels.reshape(8, 8)).resize((320, 240)).save(path)
        model = torch_slide.fit_model(rows[SERVED_ROWS:], labels=y[SERVED_ROWS:16], image="file")
    elif name == "minilm":
        train, y, rows, _ = frames("sst2")
        model = torch_slide.fit_model(train[:200], labels=y[:200], encoder=TEXT_ENCODER)
    else:
        model, rows = fitted(name)[0], frames(name)[2]
    model.save(Path(folder.name, "model.json"))
    model.export(Path(folder.name, "model.onnx"))
    return model, rows[:SERVED_ROWS], folder


def serve(job: str) -> Contest:
    """`MODEL:start`, a new process up to its first answer; or `MODEL:row`, a few single rows.

    The peer is this library, and the quality is the share of its probabilities that are met.
    """
    from recipes.serve_onnx import Server

    name, _, kind = job.partition(":")
    model, rows, folder = exported(name)
    rows = rows[:1] if kind == "start" else rows
    wanted, records = model.predict_proba(rows), rows.to_dict("records")

    def agreement(found: Any) -> float:
        return 100 * float((abs(np.vstack(found) - wanted) < AGREEMENT).mean())

    def python(script: str) -> Any:
        line = [sys.executable, "-c", script, json.dumps(records)]
        environment = os.environ | {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'recipes'}"}
        return json.loads(subprocess.check_output(line, cwd=folder.name, env=environment))

    if kind == "start":
        return Contest(lambda: python(SERVER), lambda: python(LIBRARY), agreement)
    server = Server(os.path.join(folder.name, "model.onnx"), threads=1)
    singles = [pd.DataFrame([record]) for record in records]
    return Contest(
        lambda: [server.probabilities([record]) for record in records],
        lambda: list(map(model.predict_proba, singles)),
        agreement,
    )


def stream(job: str) -> Contest:
    """`FORMAT:ROWS`: the command `predict` on a file of embeddings, and the memory it adds."""
    kind, _, count = job.partition(":")
    (write, read), folder = FORMATS[kind], TemporaryDirectory()
    y = np.arange(500 + int(count)) % CLASSES
    X = np.random.default_rng(0).standard_normal((len(y), WIDTH), dtype=np.float32)
    X[np.arange(len(y)), y] += 4
    torch_slide.fit_model(X[:500], labels=y[:500]).save(model := f"{folder.name}/model.json")
    peer = LogisticRegression().fit(X[:500], y[:500])
    write(path := f"{folder.name}/rows.{kind}", X[500:])

    def ours(_: Any = folder) -> str:  # which lives as long as this function
        with redirect_stdout(io.StringIO()) as output:
            main(["predict", "-q", model, path])
        return output.getvalue()

    return Contest(
        ours,
        lambda: pd.DataFrame({"prediction": peer.predict(read(path))}).to_csv(index=False),
        lambda output: share_right(y[500:])(pd.read_csv(io.StringIO(output)).prediction),
        memory=True,
    )
