"""Rows that are exact or near copies of each other, found in about the time of a sort.

A copy among the training rows vouches for its held-out twin, wrong label and all, so a search
holds copies out together. Each row is sketched by a few random projections. The sketches are then
sorted by the signs of further ones, a few times over, and neighbours in that order are compared.
"""

import math

import numpy as np
import torch

from torch_slide.selection.task import plane_scores
from torch_slide.solver.matrix.blocks import Matrix, blocks, read, slices
from torch_slide.solver.matrix.precision import result_dtype

# This many projections give a squared distance to within about a quarter.
SKETCH = 32
# The signs that a sort goes by, and about how many of them must agree for rows to be neighbours.
BITS, DECISIVE_BITS = 24, 12
# The sorts are so many that a pair at the limit is missed with about this chance.
MISSED = 0.07
# Squared distances, as shares of a typical pair's: of near copies, and of rounding.
NEAR, EXACT = 0.05, 1e-12
# Where the rows fill few dimensions, "near" is narrowed until chance gives this many pairs a row.
CHANCE_PAIRS = 1e-3
# A count of near pairs may be short by this many.
FEW_PAIRS = 5
# More near rows than this, and than this share of all, are a cluster and not copies of one item.
MOST_COPIES, MOST_SHARE = 32, 0.01
# The rows that a column's entropy is read from, and the distance of a typical pair.
ENTROPY_ROWS, TYPICAL_ROWS = 500, 2000
# About this many columns tell how crowded a typical one is.
CROWDED_COLUMNS = 64


def find_repeats(X: Matrix, labels: np.ndarray | None = None) -> np.ndarray:
    """``(m,)``: for each row, the position of the first of its copies, or its own."""
    sketches = sketch(X).cpu().numpy()
    return group_repeats(sketches, copy_limit(X, sketches, len(sketches)), labels)


def sketch(X: Matrix) -> torch.Tensor:
    """``(m, SKETCH)``: the same random projections of every row."""
    generator = torch.Generator("cpu").manual_seed(0)
    directions = torch.randn(
        SKETCH, X.shape[1], generator=generator, dtype=torch.float32, device="cpu"
    )
    directions = directions.to(X.device, result_dtype(X))
    zeros = directions.new_zeros(SKETCH)
    sketches = directions.new_empty(X.shape[0], SKETCH)
    for rows, block in blocks(X, SKETCH):
        sketches[rows] = plane_scores(block, directions, zeros)
    return sketches


def copy_limit(X: Matrix, sketches: np.ndarray, m: int) -> float:
    """The largest squared distance of two copies among ``m`` rows like these, as a share.

    In a narrow table of few values, chance alone makes rows equal, and the limit is 0. Where it
    makes them equal in the two-valued columns, as in one category, the others must be near too.
    """
    order = sketches[:, 0].argsort()
    rows = np.sort(order[:: max(1, len(order) // ENTROPY_ROWS)])
    sample, by_chance = read(X, torch.from_numpy(rows)).cpu(), 2 * math.log2(max(m, 1))
    if sample.layout != torch.strided:  # only their pattern counts
        filled = np.bincount(sample.indices()[1].numpy())
        return NEAR * (_bits(np.r_[filled, len(rows) - filled], len(rows)) > by_chance)
    ordered = sample.T.clone(memory_format=torch.contiguous_format).numpy()
    ordered.sort()
    begins = np.ones(ordered.shape, bool)
    begins[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    values = np.count_nonzero(begins, axis=1)
    if _bits(_run_lengths(begins[values <= 2]), len(rows)) > by_chance:
        return NEAR
    # Some of many columns are enough to show that chance makes no rows equal.
    if not any(
        _bits(_run_lengths(begins[:width]), len(rows)) > by_chance for width in (SKETCH, None)
    ):
        return 0.0
    if len(columns := np.flatnonzero(values > 2)) == 0:
        return EXACT
    some = columns[:: max(1, len(columns) // CROWDED_COLUMNS)]
    # Rows tie in a column of whole numbers or mostly zeros, so it counts as part of a dimension.
    shares = _run_lengths(begins[some]) / len(rows)
    firsts = values[some].cumsum() - values[some]
    parts = np.square(np.add.reduceat(shares * np.log2(shares), firsts) / math.log2(len(rows)))
    crowded = _crowded_variances(ordered[some][begins[some]], firsts, values[some])
    volume = len(columns) * np.exp(np.average(np.log(crowded), weights=parts))
    variance = float((sample - sample.mean(0)).norm()) ** 2 / len(rows)
    return max(EXACT, volume / variance * _near(m, len(columns) * parts.mean()))


def _crowded_variances(values: np.ndarray, firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The variance of a normal column that is as crowded as each run of sorted, distinct values.

    It is read from their shortest half, since a skewed amount has most rows near one end.
    """
    others = np.arange(len(values)) + np.repeat(counts // 2, counts)
    inside = others < np.repeat(firsts + counts, counts)
    lengths = np.where(inside, values.take(others, mode="clip") - values, np.inf)
    return (np.minimum.reduceat(lengths, firsts).astype(np.float64) / 1.349) ** 2


def _run_lengths(begins: np.ndarray) -> np.ndarray:
    """Of each sorted column's equal values, from the places where a new one ``begins``."""
    return np.diff(np.flatnonzero(begins), append=begins.size)


def _bits(counts: np.ndarray, rows: int) -> float:
    """The entropy of a row of independent columns, from the count of each column's each value."""
    shares = counts[counts > 0] / rows
    return float(-(shares * np.log2(shares)).sum())


def _near(m: int, dimensions: float) -> float:
    return min(NEAR, (CHANCE_PAIRS / m) ** (2 / max(dimensions, 1)))


def group_repeats(sketches: np.ndarray, widest: float, labels: np.ndarray | None) -> np.ndarray:
    """:func:`find_repeats`, from the rows' sketches and their :func:`copy_limit`."""
    m = len(sketches)
    own = np.arange(m)
    if m < 2 or widest == 0:
        return own
    first = sketches[:, 0].argsort()  # so that equal rows stay together among equal signs
    points, step = sketches.take(first, 0), max(1, m // TYPICAL_ROWS)
    # The median, so that a few far rows do not make all others look alike.
    points -= np.sort(points[::step].T)[:, len(points[::step]) // 2]
    points /= max(points.max(), -points.min()) or 1
    some = points[::step]
    typical = 2 * np.median(np.einsum("ij,ij->i", some, some))
    spread = (some.T @ some).astype(np.float64)
    dimensions = np.trace(spread) ** 2 / (np.square(spread).sum() or 1)
    near = max(EXACT, min(widest, _near(m, dimensions)))
    pairs, distances = _neighbours(points, near, typical)
    if len(distances) == 0:
        return own

    labels = np.zeros(m, int) if labels is None else np.unique(labels, return_inverse=True)[1]
    rows, places = np.unique(first[pairs], return_inverse=True)  # only these can have a copy
    pairs, kinds, count = places.reshape(pairs.shape), labels[rows], len(rows)
    class_sizes, groups = np.bincount(labels)[kinds], np.arange(count)
    for limit, most in (EXACT, m), (near, max(MOST_COPIES, MOST_SHARE * m)):
        found = _components(count, pairs[:, distances <= limit * typical])
        # Holding out most of a class at once would leave nothing to learn it from.
        _, parts, sizes = np.unique(found * m + kinds, return_inverse=True, return_counts=True)
        whole = np.bincount(found, (2 * sizes[parts] > class_sizes) & (class_sizes > 1), count) > 0
        groups = np.where(whole[found] | (np.bincount(found)[found] > most), groups, found)
    own[rows] = rows[groups]
    return own


def merged(groups: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """The caller's ``groups``, joined where they share a repeated row, unless most would be one."""
    _, firsts, kinds = np.unique(groups, return_index=True, return_inverse=True)
    own = np.arange(len(groups))
    joined = _components(len(own), np.stack([np.r_[own, own], np.r_[firsts[kinds], repeats]]))
    return joined if 2 * np.bincount(joined).max() <= len(own) else firsts[kinds]


def _neighbours(points: np.ndarray, near: float, typical: float) -> tuple[np.ndarray, np.ndarray]:
    """Pairs ``(2, k)`` of rows within the share ``near`` of a ``typical`` squared distance, and
    their distances.

    The first sort finds all equal rows. The others are left out if it shows that near rows are as
    rare as chance makes them.
    """
    parted = 1 - (1 - math.sqrt(2 * near) / math.pi) ** DECISIVE_BITS  # the chance in one sort
    random, pairs, distances = np.random.default_rng(0), [], []
    runs = slices(len(points), 32 * SKETCH)  # within the cache
    for _ in range(max(2, round(math.log(MISSED) / math.log(parted)))):
        directions = random.normal(size=(SKETCH, BITS)).astype(points.dtype)
        bits = [np.packbits(points[rows] @ directions > 0) for rows in runs]
        codes = np.concatenate(bits).reshape(len(points), -1) @ 256 ** np.arange(BITS // 8)
        order = np.sort(codes << 32 | np.arange(len(points))) & (2**32 - 1)
        steps = (
            np.diff(points.take(order[rows.start : rows.stop + 1], 0), axis=0) for rows in runs
        )
        squares = np.concatenate([np.einsum("ij,ij->i", step, step) for step in steps])
        close = np.flatnonzero(squares <= near * typical)
        pairs.append(order[[close, close + 1],])
        distances.append(squares[close])
        unequal = np.count_nonzero(distances[0] > EXACT * typical)
        if unequal + FEW_PAIRS < CHANCE_PAIRS * len(points):
            break
    return np.concatenate(pairs, 1), np.concatenate(distances)


def _components(count: int, pairs: np.ndarray) -> np.ndarray:
    """The least item that each of ``count`` is joined to, by any chain of ``pairs (2, k)``."""
    roots = np.arange(count)
    while ((ends := roots[pairs])[0] != ends[1]).any():
        np.minimum.at(roots, ends.max(0), ends.min(0))
        while ((above := roots[roots]) != roots).any():
            roots = above
    return roots
