"""The paper's benchmark sets, by name."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import DataError, OptionError, gist
from torch_slide.io.libsvm import read_libsvm

_LIBSVM = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
_UCI = "https://archive.ics.uci.edu/ml/machine-learning-databases/voting-records/"
_FOLDER_VARIABLE = "TORCH_SLIDE_DATA"
_EMBEDDED = "breast-cancer"
# Only where the published bytes are known. Every file is also checked by shape and class counts.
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

_Split = tuple[NDArray[np.float64], NDArray[np.int64]]
_Parsed = tuple[NDArray[np.float64], NDArray[np.bool_]]  # features, and which rows are positive


@dataclass(frozen=True, eq=False)
class Dataset:
    """Dense unscaled features and -1/+1 labels. The test split is None where a set has none."""

    name: str
    X_train: NDArray[np.float64]
    y_train: NDArray[np.int64]
    X_test: NDArray[np.float64] | None = None
    y_test: NDArray[np.int64] | None = None


def _read_numbered(path: Path, features: int) -> _Parsed:
    ((X, labels),) = read_libsvm(path)
    if labels.dtype == object or X.shape[1] > features:
        raise DataError(f"{path} does not hold numeric labels and {features} features")
    X.resize(X.shape[0], features)  # a split need not use the last feature
    return X.toarray(), labels > 0


def _read_votes(path: Path, features: int) -> _Parsed:
    cells = np.char.strip(np.loadtxt(path, str, delimiter=",", ndmin=2))
    votes = (cells[:, 1:] == "y").astype(np.float64) - (cells[:, 1:] == "n")
    return votes, cells[:, 0] == "democrat"


@dataclass(frozen=True)
class PublishedSet:
    """Where a set lies, and what its files must hold.

    Attributes:
        files: Each one's counts of negative and positive rows, the training file first.
        timeout: The seconds that the server may stay silent, before or during its reply.
    """

    features: int
    files: Mapping[str, tuple[int, int]]
    address: str = _LIBSVM
    reader: Callable[[Path, int], _Parsed] = _read_numbered
    checksums: Mapping[str, str] = field(default_factory=_SHA256.copy)
    timeout: float = 30.0
    # What has been read, by the file's path, time and size.
    _known: dict[tuple[Path, int, int], _Split] = field(default_factory=dict, init=False)

    def load(self, name: str) -> Dataset:
        """Read the files, and download those that are missing."""
        splits: list[NDArray[Any]] = []
        for file in self.files:
            path = _find(file) or self._download(file)
            if (key := (path, path.stat().st_mtime_ns, path.stat().st_size)) not in self._known:
                try:
                    self._known[key] = self._read(path)
                except ValueError as error:
                    raise DataError(f"{error}. Replace it with {self.address + file}") from None
            splits += self._known[key]
        return Dataset(name, *(part.copy() for part in splits))

    def _read(self, path: Path) -> _Split:
        expected = self.checksums.get(path.name)
        if expected and hashlib.sha256(path.read_bytes()).hexdigest() != expected:
            raise DataError(f"{path} does not have the published SHA-256 checksum")
        X, positive = self.reader(path, self.features)
        found = (X.shape[1], int((~positive).sum()), int(positive.sum()))
        if found != (published := (self.features, *self.files[path.name])):
            raise DataError(f"{path} has (features, negatives, positives) {found}, not {published}")
        return X, np.where(positive, 1, -1)

    def _download(self, file: str) -> Path:
        """Fetch into the cache. Only a file that passed the checks gets its name there."""
        import pooch

        print(f"Downloading {self.address + file}", file=sys.stderr)
        cache = _cache_folder()
        try:
            cache.mkdir(parents=True, exist_ok=True)
            # A temporary file is for its owner alone; in a temporary folder it follows the umask.
            with tempfile.TemporaryDirectory(dir=cache) as folder:
                download = pooch.HTTPDownloader(progressbar=True, timeout=self.timeout)
                download(self.address + file, scratch := os.path.join(folder, file), None)
                self._read(Path(scratch))
                return Path(scratch).replace(cache / file)
        except (OSError, ValueError) as error:
            reason = gist(error) if isinstance(error, OSError) else "it is not the published file"
            missing = [self.address + each for each in self.files if not _find(each)]
            raise OSError(
                f"could not download {file} ({reason}). Try again, or save "
                f"{' and '.join(missing)} in {os.environ.get(_FOLDER_VARIABLE) or cache}, or in "
                f"another folder that you name in {_FOLDER_VARIABLE}"
            ) from error


_CATALOGUE = {
    "leukemia": PublishedSet(7129, {"leu.bz2": (11, 27), "leu.t.bz2": (14, 20)}),
    "vote": PublishedSet(16, {"house-votes-84.data": (168, 267)}, _UCI, _read_votes),
    "splice": PublishedSet(60, {"splice": (483, 517), "splice.t": (1044, 1131)}),
    "phishing": PublishedSet(68, {"phishing": (4898, 6157)}),
    "adult": PublishedSet(123, {"a9a": (24720, 7841), "a9a.t": (12435, 3846)}),
    "ijcnn1": PublishedSet(22, {"ijcnn1.bz2": (45137, 4853), "ijcnn1.t.bz2": (82989, 8712)}),
    "cod-rna": PublishedSet(8, {"cod-rna": (39690, 19845), "cod-rna.t": (181078, 90539)}),
}
DATASETS = (_EMBEDDED, *_CATALOGUE)


def load_dataset(name: str = _EMBEDDED) -> Dataset:
    """Load a set named in `DATASETS`.

    Each file is taken from the folder in `TORCH_SLIDE_DATA`, which is never written to, or else
    from the user's cache, to which it is downloaded once. breast-cancer ships with scikit-learn.

    Raises:
        OptionError: for an unknown name.
        DataError: for a file that is not the published one.
        OSError: when a file is missing and cannot be downloaded.
    """
    if name == _EMBEDDED:
        from sklearn.datasets import load_breast_cancer

        X, y = load_breast_cancer(return_X_y=True)
        return Dataset(name, X, 2 * y.astype(np.int64) - 1)
    if name not in _CATALOGUE:
        raise OptionError(f"unknown data set {name!r}; choose from {', '.join(DATASETS)}")
    return _CATALOGUE[name].load(name)


def _cache_folder() -> Path:
    import pooch

    return pooch.os_cache("torch-slide")


def _find(file: str) -> Path | None:
    folder = os.environ.get(_FOLDER_VARIABLE)
    if folder and (path := Path(folder).expanduser() / file).is_file():
        return path
    return path if (path := _cache_folder() / file).is_file() else None
