"""Columns of texts or images, as the embeddings of a pretrained model."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import OptionError, option, quote
from torch_slide._core.progress import report
from torch_slide.data.columns import texts_of
from torch_slide.embedding._batches import Embedded, embed_in_batches
from torch_slide.embedding._cache import cache_folder
from torch_slide.embedding._format_2 import Format2TextEncoder
from torch_slide.embedding._loading import Encoder, load_encoder
from torch_slide.embedding._text import TextEncoder
from torch_slide.embedding._vision import ImageEncoder
from torch_slide.embedding.images import is_image_name
from torch_slide.io.rows import Table

# Another device or precision keeps the probe's cosine above this; other weights do not.
_SAME = 0.999

# Cells that are looked at, to tell paths from other text and to find their folder.
_SAMPLE = 50


@dataclass(frozen=True, eq=False)
class PretrainedColumn:
    """A column with one feature for each dimension of the `encoder`."""

    name: str
    encoder: str  # a name on the hub, or an absolute path
    probe: NDArray[np.float64]  # a fixed item's embedding, by which to know the encoder again
    device: str | None = None  # of this run; model files do not keep it

    @classmethod
    def fit(cls, name: str, encoder: str, device: str | None) -> Self:
        """Load the encoder, and note how to know it again."""
        return cls(name, encoder, np.empty(0), device)._probed()

    @property
    def width(self) -> int:
        return len(self.probe)

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.name}[{j}]" for j in range(self.width)]

    def embed(self, cells: Sequence[Any]) -> Embedded:
        """The embeddings of texts, or of the images at these paths, through the shared cache."""
        encoder = self._load()
        if encoder.probe.shape != self.probe.shape or encoder.probe @ self.probe < _SAME:
            raise OptionError(
                f"the encoder {self.encoder} is not the one that the model was fitted with; "
                f"name that one with {option('encoder')}, or fit again"
            )

        def show(done: int, total: int) -> None:
            report(f"Embedding {quote(self.name)}", done / max(total, 1))

        report(f"Looking for stored embeddings of {quote(self.name)}", None)
        return embed_in_batches(encoder, cells, cache_folder(), show)

    def features(self, cells: Sequence[Any]) -> NDArray[np.float64]:
        """Rows `(m, width)` of unit length, or of NaN for an unreadable image."""
        return self.embed(cells).vectors.astype(np.float64)

    def _probed(self) -> Self:
        where = os.path.abspath(self.encoder) if os.path.isdir(self.encoder) else self.encoder
        return replace(self, encoder=where, probe=self._load().probe.astype(np.float64))

    def _kind(self) -> type[Encoder]:
        raise NotImplementedError

    def _load(self) -> Encoder:
        report(f"Loading {self.encoder}", None)
        return load_encoder(self._kind(), self.encoder, self.device)


@dataclass(frozen=True, eq=False)
class ImageColumn(PretrainedColumn):
    """A column of paths of images."""

    def _kind(self) -> type[Encoder]:
        return ImageEncoder


@dataclass(frozen=True, eq=False)
class SentenceColumn(PretrainedColumn):
    """A column of text."""

    # What pools the tokens. Model files of format 2 lack this field, and so get the default.
    library: str = "transformers"

    @classmethod
    def fit(cls, name: str, encoder: str, device: str | None) -> Self:
        return cls(name, encoder, np.empty(0), device, "sentence-transformers")._probed()

    def _kind(self) -> type[Encoder]:
        return Format2TextEncoder if self.library == "transformers" else TextEncoder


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
