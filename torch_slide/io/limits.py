"""Limits on input. Past one, a file is refused before it can exhaust the machine."""

# The widest public LIBSVM set, kdd2012, has 55 million features.
MAX_FEATURE_INDEX = 100_000_000
# Room for a million columns of full-precision numbers, or for a shelf of books in one cell.
MAX_LINE_CHARACTERS = 2**25
MAX_COLUMNS = 1_000_000
# Each category is a feature, and each class a row of weights.
MAX_CATEGORIES = 10_000
MAX_CLASSES = 30_000
# A compressed file may always expand to FREE_BYTES, which takes about a second to find out.
# Beyond that it may grow MAX_EXPANSION-fold, up to MAX_BYTES; real sets stay under 100-fold.
FREE_BYTES = 2**28
MAX_EXPANSION = 200
MAX_BYTES = 2**32
# What one cell of a sparse or compressed table counts for, against those sizes.
CELL_BYTES = 8


def allowed_bytes(stored: int) -> int:
    """The size to which `stored` bytes of a file may expand."""
    return min(max(FREE_BYTES, MAX_EXPANSION * stored), MAX_BYTES)
