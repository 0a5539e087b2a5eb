"""Any ordinary image becomes the upright RGB picture that a viewer shows."""

import io
import os
import struct
from pathlib import Path

import numpy as np
import pytest

from torch_slide.embedding.images import UnreadableImage, is_image_name, open_image

Image = pytest.importorskip("PIL.Image", reason="needs the images extra")
GREY = np.arange(0, 240, 10, dtype=np.uint8).reshape(4, 6).repeat(8, 0).repeat(8, 1)


def shown(source):
    image = open_image(source)
    assert image.mode == "RGB"
    return np.asarray(image).astype(int)


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.webp", "a.tiff"])
@pytest.mark.parametrize(
    ("orientation", "stored"),
    [
        (4, np.flipud(GREY)),
        (5, GREY.T),
        (7, np.rot90(GREY, 2).T),
        (2, np.fliplr(GREY)),
        (3, np.rot90(GREY, 2)),
        (6, np.rot90(GREY)),
        (8, np.rot90(GREY, -1)),
    ],
)
def test_exif_rotation_is_followed(name, orientation, stored):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(stored).save(name, exif=exif, lossless=True)
    for source in name, Image.open(io.BytesIO(Path(name).read_bytes())):
        assert np.abs(shown(source)[..., 0] - GREY).max() <= 3


def test_bad_exif_data_loses_no_picture():
    def entry(tag, kind, count, value):
        return struct.pack("<HHI4s", tag, kind, count, value)

    # A resolution that is text, beside a sound orientation.
    entries = entry(274, 3, 1, b"\6") + entry(282, 2, 3, b"72")
    mistyped = b"Exif\0\0II*\0\x08\0\0\0\2\0" + entries + bytes(4)
    Image.fromarray(np.rot90(GREY)).save("a.jpg", exif=mistyped)
    Image.fromarray(GREY).save("b.png", exif=b"Exif\0\0garbage")
    for name in "a.jpg", "b.png":
        assert np.abs(shown(name)[..., 0] - GREY).max() <= 3


@pytest.mark.parametrize(
    ("name", "mode"),
    [("a.png", "L"), ("a.png", "LA"), ("a.gif", "P"), ("a.png", "RGBA"), ("a.jpg", "CMYK")],
)
def test_colour_modes(name, mode):
    Image.fromarray(GREY).convert(mode).save(name)
    assert np.abs(shown(name) - GREY[..., None]).max() <= 3


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("a.png", GREY.astype(np.uint16) * 257),
        ("a.png", (GREY / 255 * 4095).astype(np.uint16)),
        ("a.tiff", GREY.astype(np.int32) * 257),
        ("a.tiff", GREY.astype(np.float32) / 255),
    ],
)
def test_deep_grey_is_scaled_not_clipped(name, pixels):
    Image.fromarray(pixels).save(name)
    assert np.abs(shown(name) - GREY[..., None]).max() <= 1


@pytest.mark.parametrize(("ink", "page"), [(0, 255), (255, 0)])
def test_a_drawing_on_a_transparent_ground_stays_visible(ink, page):
    is_inked = GREY > 100
    pixels = np.full((*GREY.shape, 4), ink, dtype=np.uint8)
    pixels[..., 3] = 255 * is_inked
    Image.fromarray(pixels).save("a.png")
    np.testing.assert_array_equal(shown("a.png")[..., 1], np.where(is_inked, ink, page))


def test_a_palette_may_have_a_transparent_colour():
    Image.fromarray(GREY).convert("P").save("a.png", transparency=0)
    np.testing.assert_array_equal(shown("a.png")[..., 0], np.where(GREY == 0, 255, GREY))


def test_a_thumbnail_need_not_decode_every_pixel():
    Image.new("RGB", (800, 640)).save("a.jpg")
    assert open_image("a.jpg", at_least=150).size == (200, 160)


def test_what_cannot_be_read_has_a_reason(monkeypatch):
    whole = io.BytesIO()
    Image.effect_noise((64, 64), 50).save(whole, "JPEG")
    Path("half.jpg").write_bytes(whole.getvalue()[:1000])
    Path("page.jpg").write_text("<html>Not found</html>")
    Image.new("L", (8, 8)).save("program.jpg", "EPS")
    Image.new("L", (200, 200)).save("large.png")
    os.mkdir("folder.png")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10_000)
    reasons = {"half.jpg": "truncated", "page.jpg": "format", "program.jpg": "format"}
    reasons |= {"large.png": "too large", "folder.png": "not a file", "gone.png": "no such file"}
    for name, reason in reasons.items():
        with pytest.raises(UnreadableImage, match=reason):
            open_image(name)


def test_names_of_images():
    assert all(map(is_image_name, ["a.JPG", Path("b/c.tiff")]))
    assert not any(map(is_image_name, ["a.jpg.txt", "png", "Thumbs.db"]))
