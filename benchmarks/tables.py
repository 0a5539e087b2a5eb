"""`fit_model` with no option against boosting, on raw tables with flipped labels.

    TORCH_SLIDE_DATA=folder python -m benchmarks.tables [NAME ...] [--seed N] [--flips SHARE]

The folder holds `tables/NAME.csv.gz`, each with a column `label`, and the LIBSVM files named below.
Two thirds of up to 24,000 rows are for training. The others keep their true labels, for the test.
The peers are scikit-learn's histogram boosting and its logistic regression, with the size of the
trees and C chosen on three folds.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_svmlight_file
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from threadpoolctl import threadpool_limits

from torch_slide import fit_model
from torch_slide.data import flip_labels

TABLES = "census", "credit", "phoneme", "wine", "abalone", "diabetes", "pendigits", "ijcnn1"
LIBSVM = {"pendigits": "extra/pendigits.bz2", "ijcnn1": "ijcnn1.bz2"}
MOST_ROWS = 24_000


def read_table(name: str, seed: int) -> pd.DataFrame:
    """The shuffled rows, with class indices for labels."""
    folder = Path(os.environ["TORCH_SLIDE_DATA"])
    if name in LIBSVM:
        X, y = load_svmlight_file(folder / LIBSVM[name])
        table = pd.DataFrame(X.toarray()).add_prefix("x").assign(label=y)
    else:
        table = pd.read_csv(folder / "tables" / f"{name}.csv.gz", na_values="?")
    table = table.sample(frac=1, random_state=seed)[:MOST_ROWS]
    return table.assign(label=np.unique(table.label, return_inverse=True)[1])


def boosting(train: pd.DataFrame, y: Any, test: pd.DataFrame) -> tuple[Any, str]:
    words = train.select_dtypes(exclude="number")
    kinds = {name: pd.CategoricalDtype(sorted(set(words[name].dropna()))) for name in words}
    trees = HistGradientBoostingClassifier(early_stopping=True, random_state=0)
    search = GridSearchCV(trees, {"max_leaf_nodes": [4, 12, 31]}, cv=3).fit(train.astype(kinds), y)
    return search.predict(test.astype(kinds)), ""


def logistic(train: pd.DataFrame, y: Any, test: pd.DataFrame) -> tuple[Any, str]:
    columns = make_column_transformer(
        (make_pipeline(SimpleImputer(), StandardScaler()), list(train.select_dtypes("number"))),
        remainder=OneHotEncoder(handle_unknown="ignore"),
    )
    search = GridSearchCV(LogisticRegression(max_iter=500), {"C": [0.01, 0.1, 1, 10]}, cv=3)
    return make_pipeline(columns, search).fit(train, y).predict(test), ""


def ours(**options: Any) -> Callable[..., tuple[Any, str]]:
    def predict(train: pd.DataFrame, y: Any, test: pd.DataFrame) -> tuple[Any, str]:
        model = fit_model(train, labels=y, **options)
        return model.predict(test), model.parameters["kernel"]

    return predict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", default=TABLES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--flips", type=float, default=0.2)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    fit_model(np.random.default_rng(0).normal(size=(99, 2)), labels=[0, 1, 2] * 33)  # the imports

    methods = {"no option": ours(), 'kernel="linear"': ours(kernel="linear")}
    methods |= {"boosting": boosting, "logistic": logistic}
    print("Test accuracy in percent, and CPU seconds to fit and predict.\n")
    print("| table | rows | chosen |", " | ".join(methods), "|\n" + "| --- " * 7 + "|")
    results = []
    for name in arguments.names:
        table = read_table(name, arguments.seed)
        true, cut = table.pop("label").to_numpy(), 2 * len(table) // 3
        given = flip_labels(true[:cut], arguments.flips, arguments.seed)
        row, chosen = [], []
        for method in methods.values():
            start = time.process_time()
            predicted, kind = method(table[:cut], given, table[cut:])
            row.append((100 * np.mean(predicted == true[cut:]), time.process_time() - start))
            chosen.append(kind.replace("linear", "plane"))
        results.append(row)
        print(f"| {name} | {cut:,} | {chosen[0]} | {cells(row)} |", flush=True)
    print(f"| mean | | | {cells(np.mean(results, axis=0))} |")


def cells(row: Any) -> str:
    return " | ".join(f"{accuracy:.1f} ({seconds:.2f} s)" for accuracy, seconds in row)


if __name__ == "__main__":
    main()
