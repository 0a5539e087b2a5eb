"""Contests from raw data on: fitting in Python and by the command, embedding and predicting."""

import io
import subprocess
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import classification_report
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import torch_slide
from benchmarks.scoreboard.measure import Call, Contest
from benchmarks.scoreboard.sets import FLIPS, noisy
from benchmarks.tables import boosting, read_table
from recipes.sst2 import read_sst2
from torch_slide.data import flip_labels
from torch_slide.embedding import IMAGE_ENCODER, TEXT_ENCODER

# What a user of scikit-learn would run in place of the command.
FIT_SCRIPT = """
import joblib, pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier as Boosting
from sklearn.model_selection import GridSearchCV
rows = pd.read_csv("train.csv")
X = pd.get_dummies(rows.drop(columns="label"))
search = GridSearchCV(Boosting(early_stopping=True), {"max_leaf_nodes": [4, 12, 31]}, cv=3)
joblib.dump(search.fit(X, rows.label), "model.joblib")
"""
PREDICT_SCRIPT = """
import joblib, pandas as pd
model = joblib.load("model.joblib")
X = pd.get_dummies(pd.read_csv("test.csv")).reindex(columns=model.feature_names_in_, fill_value=0)
print(pd.DataFrame({"prediction": model.predict(X)}).to_csv(index=False))
"""
# What a user of Lightning would run in place of `torch-slide train`.
TRAIN_SCRIPT = """
import sys, torch
from lightning.pytorch import LightningModule, Trainer
from torch_slide.data import Scaler, load_dataset
data = load_dataset(sys.argv[1])
X = data.X_train.toarray() if hasattr(data.X_train, "toarray") else data.X_train
X, y = torch.tensor(Scaler.fit(X).transform(X)).float(), torch.tensor(data.y_train > 0).long()
class Logistic(LightningModule):
    def __init__(self):
        super().__init__()
        self.linear = torch.nn.Linear(X.shape[1], 2)
    def training_step(self, batch):
        return torch.nn.functional.cross_entropy(self.linear(batch[0]), batch[1])
    def test_step(self, batch):
        self.log("accuracy", (self.linear(batch[0]).argmax(1) == batch[1]).float().mean())
    def configure_optimizers(self):
        return torch.optim.LBFGS(self.parameters(), max_iter=100, line_search_fn="strong_wolfe")
rows = torch.utils.data.DataLoader([(X, y)], batch_size=None)
trainer = Trainer(accelerator="cpu", max_epochs=1, enable_progress_bar=False)
trainer.fit(model := Logistic(), rows)
trainer.test(model, rows)
"""


@cache
def frames(
    name: str, flips: float = FLIPS
) -> tuple[pd.DataFrame, np.ndarray, pd.DataFrame, np.ndarray]:
    """Two thirds of a table, or of the sentences "sst2", with flips; and the other third."""
    if name == "sst2":
        texts, labels = read_sst2()
        table = pd.DataFrame({"text": texts, "label": labels})
    else:
        table = read_table(name, seed=7)
    y, cut = table.pop("label").to_numpy(), 2 * len(table) // 3
    return table[:cut], flip_labels(y[:cut], flips, 0), table[cut:], y[cut:]


def share_right(y: np.ndarray) -> Callable[[Any], float]:
    return lambda found: 100 * float((np.asarray(found) == y).mean())


def logistic_pipeline(name: str, last: Any = None) -> Any:
    words, numbers = (make_column_selector(**{f"dtype_{k}clude": "number"}) for k in ("ex", "in"))
    columns = [(OneHotEncoder(handle_unknown="ignore"), words), (StandardScaler(), numbers)]
    columns = [(TfidfVectorizer(ngram_range=(1, 2)), "text")] if name == "sst2" else columns
    search = LogisticRegressionCV(cv=3, scoring="accuracy")
    return make_pipeline(make_column_transformer(*columns), search if last is None else last)


def fit_model(name: str) -> Contest:
    """Fit and predict, beside tuned boosting or, on texts, tuned logistic regression."""
    train, y, test, y_test = frames(name)

    def peer() -> Any:
        if name == "sst2":
            return logistic_pipeline(name).fit(train, y).predict(test)
        return boosting(train, y, test)[0]

    return Contest(
        lambda: torch_slide.fit_model(train, labels=y).predict(test), peer, share_right(y_test)
    )


@cache
def fitted(name: str) -> tuple[Any, Any]:
    train, y, *_ = frames(name)
    return torch_slide.fit_model(train, labels=y), logistic_pipeline(name).fit(train, y)


def predict(name: str) -> Contest:
    """Of a DataFrame; with `-row`, of one row."""
    *_, test, y_test = frames(name.removesuffix("-row"))
    model, pipeline = fitted(name.removesuffix("-row"))
    quality = None if name.endswith("-row") else share_right(y_test)
    rows = test if quality else test[:1]
    return Contest(lambda: model.predict(rows), lambda: pipeline.predict(rows), quality)


def evaluate(name: str) -> Contest:
    (*_, test, y_test), (model, pipeline) = frames(name), fitted(name)
    return Contest(
        lambda: model.evaluate(test, labels=y_test),
        lambda: classification_report(y_test, pipeline.predict(test)),
    )


def novelty(name: str) -> Contest:
    data = noisy(name)
    model = torch_slide.fit_model(data.X, labels=data.y)
    neighbours = NearestNeighbors(n_neighbors=10, metric="cosine").fit(data.X)
    return Contest(lambda: model.novelty(data.X_test), lambda: neighbours.kneighbors(data.X_test))


def command(job: str) -> Contest:
    """`fit:TABLE`, `predict:TABLE` or `train:CONFIG`, each in a new process."""
    verb, _, name = job.partition(":")
    folder = TemporaryDirectory()  # which the calls keep alive

    def python(*arguments: str) -> Call:
        line = [sys.executable, "-W", "ignore", *arguments]
        return lambda: subprocess.check_output(line, cwd=folder.name, stderr=subprocess.DEVNULL)

    if verb == "train":
        return Contest(
            python("-m", "torch_slide.cli", verb, name), python("-c", TRAIN_SCRIPT, name)
        )
    train, y, test, y_test = frames(name)
    train.assign(label=y).to_csv(Path(folder.name, "train.csv"), index=False)
    test.to_csv(Path(folder.name, "test.csv"), index=False)
    fits = (
        python("-m", "torch_slide.cli", "fit", "train.csv", "-o", "m.json"),
        python("-c", FIT_SCRIPT),
    )
    if verb == "fit":
        return Contest(*fits)
    for fit in fits:
        fit()
    return Contest(
        python("-m", "torch_slide.cli", "predict", "m.json", "test.csv"),
        python("-c", PREDICT_SCRIPT),
        lambda output: share_right(y_test)(pd.read_csv(io.BytesIO(output)).prediction),
    )


def embed(kind: str) -> Contest:
    """`texts` or `images`, with the encoder in memory; with `-cached`, those seen before."""
    folder = TemporaryDirectory()
    if kind.startswith("texts"):
        from sentence_transformers import SentenceTransformer

        items: Any = read_sst2("dev")[0][:256]
        model = SentenceTransformer(TEXT_ENCODER, device="cpu")

        def peer() -> Any:
            return model.encode(items)
    else:
        from PIL import Image
        from transformers import AutoImageProcessor, AutoModel

        items = [Image.effect_noise((640, 480), 50).convert("RGB") for _ in range(8)]
        network = AutoModel.from_pretrained(IMAGE_ENCODER)
        processor = AutoImageProcessor.from_pretrained(IMAGE_ENCODER)

        @torch.inference_mode()
        def peer() -> Any:
            return network(**processor(items, return_tensors="pt"))

    cached = kind.endswith("-cached")
    torch_slide.embed(items if cached else items[:1], cache=folder.name)
    return Contest(lambda: torch_slide.embed(items, cache=cached and folder.name), peer)
