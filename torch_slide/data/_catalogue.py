"""The paper's benchmark sets, by name."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torch_slide.data._libsvm import read_libsvm

_LIBSVM = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
_UCI = "https://archive.ics.uci.edu/ml/machine-learning-databases/voting-records/"
_FOLDER_VARIABLE = "TORCH_SLIDE_DATA"
_EMBEDDED = "breast-cancer"

_Split = tuple[NDArray[np.float64], NDArray[np.int64]]


@dataclass(frozen=True, eq=False)
class Dataset:
    """Dense unscaled features and -1/+1 labels. The test split is None where a set has none."""

    name: str
    X_train: NDArray[np.float64]
    y_train: NDArray[np.int64]
    X_test: NDArray[np.float64] | None = None
    y_test: NDArray[np.int64] | None = None


@dataclass(frozen=True)
class _File:
    name: str
    negatives: int
    positives: int
    sha256: str | None = None  # only where the publisher's bytes are known


@dataclass(frozen=True)
class _Entry:
    features: int
    files: tuple[_File, ...]  # the training split, then the test split
    address: str = _LIBSVM


_SHA256 = {
    "a9a": "f5d5ffd8d865ff41328e7ee043e4b020816914ff6843ff15b98905ddbedce906",
    "a9a.t": "1f448a153f0320399a7e40836eb207655b0bde0f21fc941cc472193daa9f5de9",
    "cod-rna": "65b7cc0689fc29bba5db8b50fab0b6446d985f4bf8f6f5dd474f7df8b2f1ab6c",
    "cod-rna.t": "58cff16df896436b06343df78ccaef37a6979d819abbcadbec3cb16b93938df6",
    "ijcnn1.bz2": "450dee8470b168e47b9fae1fc160396b8a809c675737837fce3acd51dcdc0481",
    "ijcnn1.t.bz2": "acd1db430684fdd3f0c768ecc49aa8e749d0004fc117611220c2aa576a7b6a24",
    "leu.bz2": "2f7dc1c8ea4343b17038e27ff777dad0a87d79a5fa29de54765055cc841cb75b",
    "leu.t.bz2": "582161e3d5112f6c1604d262413acca5e33cad1b3f522c681faeb369e8b4a271",
}
_CATALOGUE = {
    "leukemia": _Entry(7129, (_File("leu.bz2", 11, 27), _File("leu.t.bz2", 14, 20))),
    "vote": _Entry(16, (_File("house-votes-84.data", 168, 267),), _UCI),
    "splice": _Entry(60, (_File("splice", 483, 517), _File("splice.t", 1044, 1131))),
    "phishing": _Entry(68, (_File("phishing", 4898, 6157),)),
    "adult": _Entry(123, (_File("a9a", 24720, 7841), _File("a9a.t", 12435, 3846))),
    "ijcnn1": _Entry(22, (_File("ijcnn1.bz2", 45137, 4853), _File("ijcnn1.t.bz2", 82989, 8712))),
    "cod-rna": _Entry(8, (_File("cod-rna", 39690, 19845), _File("cod-rna.t", 181078, 90539))),
}

DATASETS = (_EMBEDDED, *_CATALOGUE)


def load_dataset(name: str = _EMBEDDED) -> Dataset:
    """Load a set named in `DATASETS`.

    Each file is taken from the folder in `TORCH_SLIDE_DATA`, which is never written to, or else
    from the user's cache, to which it is downloaded once. breast-cancer ships with scikit-learn.

    Raises:
        ValueError: for an unknown name, or a file that is not the published one.
        OSError: when a file is missing and cannot be downloaded.
    """
    if name == _EMBEDDED:
        from sklearn.datasets import load_breast_cancer

        X, y = load_breast_cancer(return_X_y=True)
        return Dataset(name, X, 2 * y.astype(np.int64) - 1)
    if name not in _CATALOGUE:
        raise ValueError(f"unknown data set {name!r}; choose from {', '.join(DATASETS)}")
    entry = _CATALOGUE[name]
    paths = [_locate(entry, file) for file in entry.files]
    stamps = tuple((path, path.stat().st_mtime_ns, path.stat().st_size) for path in paths)
    return Dataset(name, *(part.copy() for split in _read(entry, stamps) for part in split))


def _locate(entry: _Entry, file: _File) -> Path:
    folder = os.environ.get(_FOLDER_VARIABLE)
    if folder and (path := Path(folder).expanduser() / file.name).is_file():
        return path
    import pooch

    path = pooch.os_cache("torch-slide") / file.name
    if path.is_file():
        return path
    url = entry.address + file.name
    try:
        pooch.retrieve(url, _SHA256.get(file.name), file.name, path.parent, progressbar=True)
    except (OSError, ValueError) as error:
        raise OSError(
            f"could not download {url} ({type(error).__name__}). Put {file.name} in "
            f"{folder or path.parent}, or set {_FOLDER_VARIABLE} to a folder that holds it"
        ) from error
    return path


@cache
def _read(entry: _Entry, stamps: tuple[tuple[Path, int, int], ...]) -> list[_Split]:
    paths = [stamp[0] for stamp in stamps]
    if entry.address == _UCI:
        cells = np.loadtxt(paths[0], dtype=str, delimiter=",")
        X = (cells[:, 1:] == "y").astype(np.float64) - (cells[:, 1:] == "n")
        return [(X, np.where(cells[:, 0] == "democrat", 1, -1))]
    return [(X.toarray(), np.where(y > 0, 1, -1)) for X, y in read_libsvm(*paths)]
