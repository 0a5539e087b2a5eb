"""Image files as upright RGB pictures. Pillow is loaded on first use, and torch never."""

import io
import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from torch_slide._core.messages import gist, import_extra

if TYPE_CHECKING:
    from PIL.Image import Image

_SUFFIXES = (
    *(".jpg", ".jpeg", ".jfif", ".png", ".webp", ".gif", ".bmp", ".tif", ".tiff", ".avif", ".jp2"),
    *(".ppm", ".pgm", ".pbm", ".pnm"),
    *(".heic", ".heif"),  # need a plug-in; listed so that they are named, not passed over
)
# The value of white in deep grey images: floats up to 1, and 8, 12 or 16 bits.
_WHITES = (1, 255, 4095, 65535)
# EXIF's tag, and what makes an image with each of its values upright.
_ORIENTATION = 274
_TURNS = {2: "FLIP_LEFT_RIGHT", 3: "ROTATE_180", 4: "FLIP_TOP_BOTTOM", 5: "TRANSPOSE"}
_TURNS |= {6: "ROTATE_270", 7: "TRANSVERSE", 8: "ROTATE_90"}


class UnreadableImage(ValueError):
    """An image is missing, damaged or too large. The message is the reason, without the name."""


def is_image_name(name: str | os.PathLike[str]) -> bool:
    """Whether a file's name ends like that of an image."""
    return os.fspath(name).lower().endswith(_SUFFIXES)


def is_image(item: Any) -> bool:
    """Whether `item` is a PIL image."""
    pillow = sys.modules.get("PIL.Image")
    return pillow is not None and isinstance(item, pillow.Image)


def open_image(source: Any, at_least: int | None = None) -> "Image":
    """A file, its bytes or a PIL image as a new RGB image, turned as its EXIF data says.

    Args:
        at_least: The caller needs only this many pixels a side, so a JPEG may be decoded smaller.

    Raises:
        UnreadableImage: Also for more pixels than Pillow allows, about 179 million.
    """
    pillow = import_extra("PIL.Image", "images", "reading images")
    try:
        if is_image(source):
            return _upright_rgb(source)
        pillow.init()
        formats = [name for name in pillow.ID if name != "EPS"]  # a program for Ghostscript to run
        # Given a name, Pillow maps an uncompressed TIFF into memory, and garbles a rotated one.
        with open_file(source) as file, pillow.open(file, formats=formats) as image:
            if at_least is not None:
                image.draft(None, (at_least, at_least))
            return _upright_rgb(image)
    except pillow.DecompressionBombError as error:
        raise UnreadableImage(f"too large: over {2 * pillow.MAX_IMAGE_PIXELS:,} pixels") from error
    except pillow.UnidentifiedImageError as error:
        raise UnreadableImage("not in an image format that Pillow reads") from error
    except Exception as error:  # on damaged files, Pillow's decoders raise errors of many types
        raise UnreadableImage(getattr(error, "strerror", None) or gist(error)) from error


def open_file(source: Any) -> io.BytesIO | io.BufferedReader:
    """An image's bytes, or an ordinary file: reading a pipe or a device might never end."""
    if isinstance(source, bytes):
        return io.BytesIO(source)
    if not os.path.isfile(source):
        raise UnreadableImage("not a file" if os.path.exists(source) else "no such file")
    return open(source, "rb")


def _upright_rgb(image: Any) -> "Image":
    from PIL.Image import Transpose

    if 0 in image.size:
        raise UnreadableImage("has no pixels")
    image.load()  # which turns a TIFF itself
    # Pillow's `exif_transpose` rewrites all tags, and so fails on any mistyped one.
    with suppress(Exception):  # without a readable orientation, the picture stays as it is
        image = image.transpose(Transpose[_TURNS[image.getexif()[_ORIENTATION]]])
    if image.mode.startswith(("I", "F")):
        image = _eight_bits(image)
    return _opaque(image.convert("RGBA")) if image.has_transparency_data else image.convert("RGB")


def _eight_bits(image: "Image") -> "Image":
    """Deep grey, scaled. Pillow's own conversion would clip nearly all of it to white."""
    import numpy as np
    from PIL import Image

    grey = np.nan_to_num(np.asarray(image, dtype=np.float32), posinf=0, neginf=0)
    grey = grey - min(grey.min(), 0)
    white = next((white for white in _WHITES if grey.max() <= white), grey.max())
    return Image.fromarray((grey * (255 / white)).round().astype(np.uint8))


def _opaque(image: "Image") -> "Image":
    """The image on white, or on black if it is a white drawing."""
    from PIL import Image

    for colour in "white", "black":
        page = Image.new("RGB", image.size, colour)
        page.paste(image, mask=image)
        if page.getextrema() != ((255, 255),) * 3:
            break
    return page
