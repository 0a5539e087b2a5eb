"""Texts and images as the embeddings of a pretrained model, cached on disk."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from torch_slide._core.messages import DataWarning, warn
from torch_slide._core.progress import is_watched, progress_bar
from torch_slide.embedding.batches import embed_in_batches
from torch_slide.embedding.cache import cache_folder
from torch_slide.embedding.encoder import BATCH_SIZE, load_encoder
from torch_slide.embedding.images import is_image, is_image_name
from torch_slide.embedding.text import TEXT_ENCODER, TextEncoder
from torch_slide.embedding.vision import IMAGE_ENCODER, ImageEncoder

if TYPE_CHECKING:
    import torch

__all__ = ["IMAGE_ENCODER", "TEXT_ENCODER", "embed"]


def embed(
    items: Iterable[Any],
    encoder: str | os.PathLike[str] | None = None,
    *,
    batch_size: int = BATCH_SIZE,
    device: "str | torch.device | None" = None,
    cache: bool | str | os.PathLike[str] = True,
    progress: bool | None = None,
) -> "torch.Tensor":
    """Embed texts or images with a pretrained model.

    Args:
        items: Texts, or images as paths, bytes or PIL images. Strings are taken for paths if most
            of them end like an image file. A long text is embedded in pieces, which are averaged.
        encoder: A model's name on the Hugging Face hub, or its folder. The default is
            all-MiniLM-L6-v2 for texts, and DINOv2-small for images.
        batch_size: The most items that go through the model at once.
        device: Where the model runs. The default is the CPU. A GPU works in half precision.
        cache: Whether to keep the embeddings on disk, or the folder to keep them in.
        progress: Whether to show progress. By default several batches do, on a terminal or in a
            notebook.

    Returns:
        A float32 tensor `(len(items), width)` on the CPU, with rows of unit length. An image that
        cannot be read gets a row of NaN, and a warning names it.
    """
    if isinstance(items, str | bytes | os.PathLike) or is_image(items):
        raise TypeError(
            "items must be a list of texts or images; pass [item] for one, "
            "or sorted(Path(folder).glob('*/*.jpg')) for a folder"
        )
    if getattr(items, "ndim", 1) != 1:
        raise TypeError("items must be one column of texts or images, not a table or pixels")
    if batch_size < 1:
        raise ValueError(f"batch_size must be at least 1, not {batch_size}")
    items = list(items)
    kind = _kind_of(items)
    model = load_encoder(kind, kind.default if encoder is None else encoder, device)

    import torch

    shown = is_watched() and len(items) > batch_size if progress is None else progress
    with progress_bar("Embedding", shown) as report:
        embedded = embed_in_batches(
            model, items, cache_folder(cache), lambda done, total: report(done / total), batch_size
        )
    for warning in embedded.warnings:
        warn(warning, DataWarning)
    return torch.from_numpy(embedded.vectors)


def _kind_of(items: list[Any]) -> type[TextEncoder] | type[ImageEncoder]:
    if not items:
        raise ValueError("items is empty, so there is nothing to embed")
    for position, item in enumerate(items):
        if not isinstance(item, str | bytes | os.PathLike) and not is_image(item):
            raise TypeError(
                f"item {position} is of type {type(item).__name__}, not a text, a path or a PIL "
                "image; leave out missing values, and turn pixels into images with Image.fromarray"
            )
    if not all(isinstance(item, str) for item in items):
        return ImageEncoder
    return ImageEncoder if 2 * sum(map(is_image_name, items)) > len(items) else TextEncoder
