"""A few-shot data set that needs no download: characters in the fonts that Matplotlib ships.

A class is a character, and a sample is that character in a random font, randomly distorted.
"""

import unicodedata
from pathlib import Path

import matplotlib
import numpy as np
import torch
from matplotlib.ft2font import FT2Font
from PIL import Image, ImageDraw, ImageFont, ImageOps
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample, normalize

SIZE = 20
FONTS = [
    *(f"DejaVuSans{style}" for style in ("", "-Bold", "-Oblique", "-BoldOblique")),
    *(f"DejaVuSansMono{style}" for style in ("", "-Bold", "-Oblique", "-BoldOblique")),
    *(f"DejaVuSerif{style}" for style in ("", "-Bold", "-Italic", "-BoldItalic")),
    *(f"STIXGeneral{style}" for style in ("", "Bol", "Italic", "BolIta")),
]
LOOK_ALIKE = 0.78  # Characters whose pictures correlate above this are one shape.
DISTORTION = 0.15  # The standard deviation of each entry of the random affine map.


def load_glyphs() -> Tensor:
    """Return ``(characters, fonts, SIZE, SIZE)`` pictures, with values from 0 to 1.

    Of close look-alikes, such as the Latin, Greek and Cyrillic A, one is kept. Otherwise a
    held-out class could have been seen in training under another name.
    """
    paths = [str(Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf")) for name in FONTS]
    shared = set.intersection(*(set(FT2Font(path).get_charmap()) for path in paths))
    characters = [
        character
        for character in map(chr, sorted(shared))
        if character.isalnum() and not unicodedata.decomposition(character)
    ]
    fonts = [ImageFont.truetype(path, 2 * SIZE) for path in paths]
    pictures = [[_draw(character, font) for font in fonts] for character in characters]
    glyphs = torch.from_numpy(np.array(pictures)) / 255
    shapes = glyphs.flatten(1)
    shapes = normalize(shapes - shapes.mean(1, keepdim=True))
    return glyphs[(shapes @ shapes.T).tril(-1).amax(1) < LOOK_ALIKE]


def sample_episodes(
    glyphs: Tensor, tasks: int, ways: int, per_class: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Return pictures ``(tasks, per_class * ways, 1, SIZE, SIZE)`` and their labels.

    The labels cycle through the classes, so the first ``shots * ways`` rows are a support set.
    """
    if ways > len(glyphs):
        raise ValueError(f"ways must be at most the {len(glyphs)} classes at hand, got {ways}")
    classes = torch.rand(tasks, len(glyphs), generator=generator).argsort()[:, :ways]
    labels = torch.arange(ways).repeat(tasks, per_class)
    fonts = torch.randint(glyphs.shape[1], labels.shape, generator=generator)
    pictures = glyphs[classes.gather(1, labels), fonts].view(-1, 1, SIZE, SIZE)
    maps = torch.eye(2, 3) + DISTORTION * torch.randn(len(pictures), 2, 3, generator=generator)
    grid = affine_grid(maps.to(glyphs.device), list(pictures.shape), align_corners=False)
    pictures = grid_sample(pictures, grid, align_corners=False)
    return pictures.unflatten(0, labels.shape), labels.to(glyphs.device)


def _draw(character: str, font: ImageFont.FreeTypeFont) -> np.ndarray:
    canvas = Image.new("L", (4 * SIZE, 4 * SIZE))
    ImageDraw.Draw(canvas).text((2 * SIZE, 2 * SIZE), character, 255, font, anchor="mm")
    fitted = ImageOps.pad(canvas.crop(canvas.getbbox()), (SIZE - 6, SIZE - 6))
    return np.asarray(ImageOps.expand(fitted, 3))
