import numpy as np
import pandas as pd
import pytest

TOPICS = {
    "billing": "invoice refund charge card fee",
    "delivery": "parcel courier late box address",
}


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def clouds():
    """Rows of 40 numbers around one of five centres. Asked for three classes, it leaves two out."""

    def draw(rows, seed, classes=3, spread=4):
        random = np.random.default_rng(seed)
        y = random.integers(classes, size=rows)
        return spread * np.eye(5, 40)[y] + random.normal(size=(rows, 40)), y

    return draw


@pytest.fixture(scope="session")
def tickets():
    """A table of texts, categories and numbers, with gaps. Treat it as read-only."""
    random = np.random.default_rng(0)
    topics = random.choice(list(TOPICS), 120)
    words = (random.choice(TOPICS[topic].split(), 4) for topic in topics)
    return pd.DataFrame(
        {
            "text": [f"Please help with my {' '.join(each)}!" for each in words],
            "plan": random.choice(["free", "team", None], 120),
            "seats": np.where(np.arange(120) % 9, random.integers(1, 50, 120), np.nan),
            "topic": np.where(np.arange(120) % 10, topics, topics[::-1]),
        }
    )
