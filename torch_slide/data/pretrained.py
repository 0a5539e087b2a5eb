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
from torch_slide.embedding.batches import Embedded, embed_in_batches
from torch_slide.embedding.cache import cache_folder
from torch_slide.embedding.encoder import SAME, Encoder, load_encoder
from torch_slide.embedding.images import is_image_name
from torch_slide.embedding.text import Format2TextEncoder, Format3TextEncoder, TextEncoder
from torch_slide.embedding.vision import Format3ImageEncoder, ImageEncoder
from torch_slide.io.rows import Table

# Cells that are looked at, to tell paths from other text and to find their folder.
_SAMPLE = 50


@dataclass(frozen=True, eq=False)
class PretrainedColumn:
    """A column with one feature for each dimension of the `encoder`."""

    name: str
    encoder: str  # a name on the hub, or an absolute path
    probe: NDArray[np.float64]  # a fixed item's embedding, by which to know the encoder again
    device: str | None = None  # of this run; model files do not keep it
    # The model format whose pooling it follows. Models stored without this field get 3.
    format: int = 3

    @classmethod
    def fit(cls, name: str, encoder: str, device: str | None) -> Self:
        """Load the encoder, and note how to know it again."""
        return cls(name, encoder, np.empty(0), device, format=4)._probed()

    @property
    def width(self) -> int:
        return len(self.probe)

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.name}[{j}]" for j in range(self.width)]

    def embed(self, cells: Sequence[Any], *, cached: bool = False) -> Embedded:
        """The embeddings of texts or images. Only `cached` ones are looked up and kept on disk."""
        encoder = self.load_encoder()
        if encoder.probe.shape != self.probe.shape or encoder.probe @ self.probe < SAME:
            raise OptionError(
                f"the encoder {self.encoder} is not the one that the model was fitted with; "
                f"name that one with {option('encoder')}, or fit again"
            )

        def show(done: int, total: int) -> None:
            report(f"Embedding {quote(self.name)}", done / max(total, 1))

        if cached:
            report(f"Looking for stored embeddings of {quote(self.name)}", None)
        return embed_in_batches(encoder, cells, cache_folder() if cached else None, show)

    def features(self, cells: Sequence[Any]) -> NDArray[np.float64]:
        """Rows `(m, width)` of unit length, or of NaN for an unreadable image."""
        return self.embed(cells).vectors.astype(np.float64)

    def _probed(self) -> Self:
        where = os.path.abspath(self.encoder) if os.path.isdir(self.encoder) else self.encoder
        return replace(self, encoder=where, probe=self.load_encoder().probe.astype(np.float64))

    def _kind(self) -> type[Encoder]:
        raise NotImplementedError

    def load_encoder(self) -> Encoder:
        """The pretrained model."""
        report(f"Loading {self.encoder}", None)
        return load_encoder(self._kind(), self.encoder, self.device)


@dataclass(frozen=True, eq=False)
class ImageColumn(PretrainedColumn):
    """A column of images, or of their paths."""

    def _kind(self) -> type[Encoder]:
        return ImageEncoder if self.format > 3 else Format3ImageEncoder


@dataclass(frozen=True, eq=False)
class SentenceColumn(PretrainedColumn):
    """A column of text."""

    # What pools the tokens. Model files of format 2 lack this field, and so get the default.
    library: str = "transformers"

    @classmethod
    def fit(cls, name: str, encoder: str, device: str | None) -> Self:
        return cls(name, encoder, np.empty(0), device, 4, "sentence-transformers")._probed()

    def _kind(self) -> type[Encoder]:
        if self.format > 3:
            return TextEncoder
        return Format2TextEncoder if self.library == "transformers" else Format3TextEncoder


def holds_images(cells: NDArray[Any]) -> bool:
    """Whether the cells are the images themselves: PIL images or encoded bytes, or None."""
    return bool(cells.dtype == object)


def names_images(cells: NDArray[Any]) -> bool:
    """Whether most of a column's cells are images, or end as image files do."""
    if holds_images(cells):
        return True
    if cells.ndim > 1 or cells.dtype.kind in "fiu":
        return False
    texts = list(filter(None, texts_of(_sample(cells))))
    return 2 * sum(map(is_image_name, texts)) > len(texts)


def image_folder(table: Table, cells: NDArray[Any]) -> str | None:
    """Where the paths start: the table's own folder or the current one. None if in neither."""
    if table.folder is not None or holds_images(cells):
        return table.folder or ""
    paths = [os.path.expanduser(text) for text in texts_of(_sample(cells))]
    own = table.name if os.path.isdir(table.name) else os.path.dirname(table.name)
    found = {
        folder: sum(os.path.isfile(os.path.join(folder, path)) for path in paths)
        for folder in (own, "")
    }
    return max(found, key=found.__getitem__) if any(found.values()) else None


def image_paths(table: Table, cells: NDArray[Any]) -> list[Any]:
    """The path of each cell's file, from the current folder; or else the image that it holds."""
    if holds_images(cells):
        return ["" if image is None else image for image in cells]
    folder = image_folder(table, cells) or ""
    return [text and os.path.join(folder, os.path.expanduser(text)) for text in texts_of(cells)]


def _sample(cells: NDArray[Any]) -> NDArray[Any]:
    return cells[np.linspace(0, len(cells) - 1, min(len(cells), _SAMPLE), dtype=np.intp)]
