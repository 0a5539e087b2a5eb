"""The scaling of a user's encoded features.

Columns in different units are each taken to [-1, 1]. Those of an embedding are in one unit, and
their differences in spread carry meaning, so they keep their proportions.
"""

import re
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide.data._columns import Column
from torch_slide.data._encoders import Encoder, TableEncoder, is_embedding
from torch_slide.data._ngrams import NgramColumn
from torch_slide.data._prepare import Scaler
from torch_slide.io.mapped import sample_rows

# Fewer numbered columns than this are taken for measurements; embeddings are seldom so narrow.
LEAST_WIDTH = 32
# In one unit, the widest column's range is at most this many times that of all but a tenth of the
# others. Activations after a ReLU reach about 16, and a table of mixed units thousands.
_MOST_RATIO, _NARROW_SHARE = 30, 0.1


def is_in_one_unit(X: Any) -> bool:
    """Whether the columns of `X (m, n)`, dense or mapped, have ranges of one size."""
    X = sample_rows(X)
    with np.errstate(over="ignore", invalid="ignore"):
        ranges = np.fmax.reduce(X).astype(np.float64) - np.fmin.reduce(X)
        ranges = ranges[ranges > 0]
        return bool(
            len(ranges) and ranges.max() <= _MOST_RATIO * np.quantile(ranges, _NARROW_SHARE)
        )


def embeddings(X: Any, encoder: Encoder) -> list[NDArray[np.intp]]:
    """The features of each embedding: a column of vectors, or many numbered ones in one unit."""
    found, numbered = [], defaultdict(list)
    for column, span in encoder.spans() if isinstance(encoder, TableEncoder) else ():
        if is_embedding(column):
            found.append(np.arange(span.start, span.stop))
        elif isinstance(column, Column) and not column.categories:
            numbered[re.sub("[0-9]+", "#", column.name)].append(span.start)
    wide = (np.array(places) for places in numbered.values() if len(places) >= LEAST_WIDTH)
    return found + [places for places in wide if is_in_one_unit(_dense(X[:, places]))]


def unit_scaler(width: int) -> Scaler:
    """The scaler that changes nothing."""
    return Scaler(np.ones(width), np.zeros(width))


def fit_scaler(X: Any, encoder: Encoder) -> Scaler:
    """`Scaler.fit`, but n-grams keep their weights, and an embedding its proportions."""
    vectors = embeddings(X, encoder)
    if vectors and len(vectors[0]) == X.shape[1]:
        return unit_scaler(X.shape[1])
    scaler = Scaler.fit(X)
    spans = list(encoder.spans()) if isinstance(encoder, TableEncoder) else []
    if any(isinstance(column, NgramColumn) for column, _ in spans):
        for column, span in spans:
            if isinstance(column, NgramColumn):
                scaler.scale[span] = 1
            elif not (isinstance(column, Column) and column.categories):
                own = Scaler.fit(X[:, span].toarray())
                scaler.scale[span], scaler.offset[span] = own.scale, own.offset
    for places in vectors:
        # One factor, which takes a column of the usual range to [-1, 1].
        if len(places := places[scaler.scale[places] > 0]):
            radii = 1 / scaler.scale[places]
            factor = 1 / (radii.max() * np.sqrt(np.mean((radii / radii.max()) ** 2)))
            scaler.offset[places] *= factor * radii
            scaler.scale[places] = factor
    return scaler


def scaled(X: Any, scaler: Scaler) -> Any:
    """`scaler.transform(X)`, which may also fill in the few centred columns of a sparse `X`."""
    if not scaler.offset.any() and (scaler.scale == 1).all():
        return X
    if not sparse.issparse(X) or not scaler.offset.any():
        return scaler.transform(X)
    offsets = sparse.csr_matrix(np.ones((X.shape[0], 1))) @ sparse.csr_matrix(scaler.offset)
    return (
        Scaler(scaler.scale, np.zeros_like(scaler.offset)).transform(X) + offsets.sorted_indices()
    )


def _dense(X: Any) -> NDArray[Any]:
    return X.toarray() if sparse.issparse(X) else X


def shared_units(X: Any, featurizer: Any) -> list[NDArray[np.intp]]:
    """The features of each embedding and of each text's n-grams, which keep their proportions."""
    spans = featurizer.spans() if hasattr(featurizer, "spans") else ()
    ngrams = [np.arange(s.start, s.stop) for column, s in spans if isinstance(column, NgramColumn)]
    return embeddings(X, featurizer) + ngrams
