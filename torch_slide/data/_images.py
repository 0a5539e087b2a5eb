"""Columns that name image files, and where those files are."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide.data._columns import texts_of
from torch_slide.embedding.images import is_image_name
from torch_slide.io.rows import Table

# Cells that are looked at, to tell paths from other text and to find their folder.
_SAMPLE = 50


def names_images(cells: NDArray[Any]) -> bool:
    """Whether most of a column's cells end as image files do."""
    if cells.ndim > 1 or cells.dtype.kind in "fiu":
        return False
    texts = list(filter(None, texts_of(_sample(cells))))
    return 2 * sum(map(is_image_name, texts)) > len(texts)


def image_folder(table: Table, cells: NDArray[Any]) -> str | None:
    """Where the paths start: the table's own folder or the current one. None if in neither."""
    if table.folder is not None:
        return table.folder
    paths = [os.path.expanduser(text) for text in texts_of(_sample(cells))]
    own = table.name if os.path.isdir(table.name) else os.path.dirname(table.name)
    found = {
        folder: sum(os.path.isfile(os.path.join(folder, path)) for path in paths)
        for folder in (own, "")
    }
    return max(found, key=found.__getitem__) if any(found.values()) else None


def image_paths(table: Table, cells: NDArray[Any]) -> list[str]:
    """The path of each cell's file, from the current folder."""
    folder = image_folder(table, cells) or ""
    return [text and os.path.join(folder, os.path.expanduser(text)) for text in texts_of(cells)]


def _sample(cells: NDArray[Any]) -> NDArray[Any]:
    return cells[np.linspace(0, len(cells) - 1, min(len(cells), _SAMPLE), dtype=np.intp)]
