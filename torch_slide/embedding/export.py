"""An encoder's network as a module of tensors alone, with the preprocessing that stays outside."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_slide.embedding.encoder import Encoder
from torch_slide.embedding.images import open_image
from torch_slide.embedding.text import Format2TextEncoder, Format3TextEncoder, TextEncoder
from torch_slide.embedding.vision import ImageEncoder

# Pillow's filters, by their numbers.
_FILTERS = "NEAREST", "LANCZOS", "BILINEAR", "BICUBIC", "BOX", "HAMMING"
_EXAMPLE_TEXTS = ["One text.", "Another text, which is longer."]


class TextNetwork(nn.Module):
    """From the tokens of the texts' pieces to an embedding of unit length for each text.

    `input_ids` and `attention_mask` are `(pieces, tokens)`. `owners (texts, pieces)` is 1 where a
    piece belongs to a text, and 0 elsewhere.
    """

    def __init__(self, encoder: TextEncoder) -> None:
        super().__init__()
        if not hasattr(encoder.tokenizer, "backend_tokenizer"):
            raise ValueError("its tokenizer is not one of the library `tokenizers`")
        self.network, self.encoder = encoder.network, encoder

    def forward(self, input_ids: Tensor, attention_mask: Tensor, owners: Tensor) -> Tensor:
        tokens = {"input_ids": input_ids, "attention_mask": attention_mask}
        if isinstance(self.encoder, Format2TextEncoder):
            pieces = self.encoder.pooled(**tokens)
        else:
            pieces = self.network(tokens)["sentence_embedding"][:, : self.network.truncate_dim]
        return F.normalize(owners @ F.normalize(pieces))

    def inputs(self, texts: list[str]) -> dict[str, Tensor]:
        """What a server computes by `preprocessing`."""
        encoder = self.encoder
        pieces = [encoder.pieces(text) for text in texts]
        tokens = encoder.tokenizer(
            [encoder.prompt + piece for each in pieces for piece in each],
            padding=True,
            truncation=True,
            max_length=encoder.token_limit,
            return_tensors="pt",
        )
        owners = torch.block_diag(*(torch.ones(1, len(each)) for each in pieces))
        return {name: tokens[name] for name in ("input_ids", "attention_mask")} | {"owners": owners}

    def examples(self) -> list[str]:
        return [*_EXAMPLE_TEXTS, "A text over the limit. " * ((self.encoder.token_limit or 4) // 4)]

    def preprocessing(self) -> dict[str, Any]:
        tokenizer = self.encoder.tokenizer
        return {
            "tokenizer": tokenizer.backend_tokenizer.to_str(),
            "prompt": self.encoder.prompt,
            "token_limit": self.encoder.token_limit,
            "in_pieces": not isinstance(self.encoder, Format3TextEncoder),
            "pad_id": tokenizer.pad_token_id,
            "padding_side": tokenizer.padding_side,
        }


class ImageNetwork(nn.Module):
    """From resized and cropped pictures, uint8 `(images, height, width, 3)`, to unit embeddings."""

    factor: Tensor
    offset: Tensor

    def __init__(self, encoder: ImageEncoder) -> None:
        super().__init__()
        self.network, self.encoder = encoder.network, encoder
        # A processor's rescaling and normalisation are affine, so black and white tell them.
        black, white = (self._pixel_values(self._plain(grey))[:, :1, :1] for grey in (0, 255))
        self.register_buffer("factor", (white - black) / 255)
        self.register_buffer("offset", black)
        wide = encoder.example().resize((331, 256))
        found, wanted = self._normalised(self.inputs([wide])["pixels"])[0], self._pixel_values(wide)
        if found.shape != wanted.shape or (found - wanted).abs().mean() > self.factor.mean():
            raise ValueError("its preprocessing is more than resizing, cropping and normalising")

    def forward(self, pixels: Tensor) -> Tensor:
        return F.normalize(self.encoder.pooled(pixel_values=self._normalised(pixels)))

    def inputs(self, images: list[Any]) -> dict[str, Tensor]:
        """What a server computes by `preprocessing`."""
        from PIL.Image import Resampling

        steps, pictures = self.preprocessing(), []
        width, height = steps["crop"]
        for image in map(open_image, images):
            size = steps.get("size") or [
                steps["shortest_edge"] * side // min(image.size) for side in image.size
            ]
            left, top = (size[0] - width) // 2, (size[1] - height) // 2
            resized = image.resize(size, Resampling[steps["filter"]])
            pictures.append(np.array(resized.crop((left, top, left + width, top + height))))
        return {"pixels": torch.from_numpy(np.stack(pictures))}

    def examples(self) -> list[Any]:
        return [self.encoder.example(), self._plain(90), self._plain(200)]

    def preprocessing(self) -> dict[str, Any]:
        """Resize to `size`, or the shorter side to `shortest_edge`; then crop the centre."""
        processor = self.encoder.processor
        height, width = self._pixel_values(self._plain(0)).shape[1:]
        size = dict(processor.size)
        if shortest := size.get("shortest_edge"):
            size = {"shortest_edge": int(shortest / (getattr(processor, "crop_pct", None) or 1))}
        else:
            size = {"size": [size["width"], size["height"]]}
        return {**size, "filter": _FILTERS[int(processor.resample)], "crop": [width, height]}

    def _normalised(self, pixels: Tensor) -> Tensor:
        return pixels.permute(0, 3, 1, 2).float() * self.factor + self.offset

    def _pixel_values(self, image: Any) -> Tensor:
        inputs = self.encoder.decode(image)
        if list(inputs) != ["pixel_values"]:
            raise ValueError("its network takes more than an image's pixels")
        return inputs["pixel_values"][0]

    def _plain(self, grey: int) -> Any:
        from PIL import Image

        return Image.new("RGB", (256, 256), (grey,) * 3)


def network_of(encoder: Encoder) -> TextNetwork | ImageNetwork:
    """Raises a ValueError that says why, if the encoder cannot be had as tensors alone."""
    if isinstance(encoder, TextEncoder):
        return TextNetwork(encoder).eval()
    assert isinstance(encoder, ImageEncoder)
    return ImageNetwork(encoder).eval()
