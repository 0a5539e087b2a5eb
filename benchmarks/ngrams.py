"""The command's n-gram model beside tuned TF-IDF with logistic regression, on SST-2.

python -m benchmarks.ngrams
"""

from collections.abc import Sequence

import numpy as np
from jsonargparse import auto_cli
from rich import print as show
from rich.table import Table
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from recipes.sst2 import read_sst2
from torch_slide import fit_model

Texts = Sequence[str]


def predict_by_default(texts: Texts, labels: np.ndarray, new: Texts) -> np.ndarray:
    """What `fit_model` predicts, with no option."""
    return fit_model(list(texts), labels=labels).predict(list(new))


def predict_by_peer(texts: Texts, labels: np.ndarray, new: Texts) -> np.ndarray:
    """Words alone or with pairs, and C, are chosen on five folds."""
    models, searches = [], []
    for longest in 1, 2:
        search = GridSearchCV(LogisticRegression(solver="newton-cg"), {"C": 4.0 ** np.arange(5)})
        counter = TfidfVectorizer(ngram_range=(1, longest), sublinear_tf=True)
        models.append(make_pipeline(counter, search).fit(texts, labels))
        searches.append(search.best_score_)
    return models[int(np.argmax(searches))].predict(new)


def main(sizes: tuple[int, ...] = (800, 6920), draws: int = 5) -> None:
    """Print the test accuracies, with their range over the draws.

    Args:
        sizes: Numbers of training sentences.
        draws: Random subsets of each size. The whole set is fitted once.
    """
    (texts, labels), (test_texts, test_labels) = read_sst2("train"), read_sst2("test")
    table = Table("rows", "torch-slide fit", "logistic regression", title="SST-2 test accuracy")
    for size in sizes:
        scores = []
        for seed in range(draws if size < len(texts) else 1):
            rows = np.sort(np.random.default_rng(seed).permutation(len(texts))[:size])
            problem = [texts[row] for row in rows], labels[rows], test_texts
            predictions = predict_by_default(*problem), predict_by_peer(*problem)
            scores.append([100 * np.mean(each == test_labels) for each in predictions])
        cells = [
            f"{s.mean():.1f}" + (f" ({s.min():.1f} to {s.max():.1f})" if len(s) > 1 else "")
            for s in np.transpose(scores)
        ]
        table.add_row(f"{len(rows):,}", *cells)
    show(table)


if __name__ == "__main__":
    auto_cli(main)
