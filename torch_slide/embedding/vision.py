"""Images through a transformers model and its own preprocessing."""

import hashlib
from itertools import groupby
from typing import Any

import numpy as np

from torch_slide._core.messages import gist, listing
from torch_slide.embedding.encoder import Encoder, describe_config
from torch_slide.embedding.images import UnreadableImage, is_image, open_file, open_image

IMAGE_ENCODER = "facebook/dinov2-small"
# Preprocessing scales the short side up, so a thinner strip would take gigabytes.
_MOST_ASPECT_RATIO = 200
_PATCH_NUMBERS = 3 * 14 * 14  # of a usual vision transformer
_CLASS_TOKENS = "cls_token", "class_embedding", "class_token"  # as models name that parameter


class ImageEncoder(Encoder):
    """The model's pooled output; without a trained pooler its class token, or else the mean."""

    reads, default, extra, libraries = "images", IMAGE_ENCODER, "images", ("PIL", "transformers")
    files = "config.json", "preprocessor_config.json"

    def __init__(self, name: str, **hub: Any) -> None:
        from transformers import AutoImageProcessor, AutoModel

        self.processor = AutoImageProcessor.from_pretrained(name, **hub)
        self.network, loaded = AutoModel.from_pretrained(name, output_loading_info=True, **hub)
        config, missing = self.network.config, sorted(loaded["missing_keys"])
        if config.is_encoder_decoder:
            raise ValueError("it decodes objects or text, and gives no one vector for an image")
        if hasattr(config, "mask_ratio"):
            config.mask_ratio = 0.0  # a masked autoencoder hides patches in eval mode too
        names = [name for name, _ in self.network.named_parameters()]
        self.has_pooler = not any("pooler" in key for key in missing)
        self.has_class_token = any(token in name for name in names for token in _CLASS_TOKENS)
        if "logit_scale" in missing:  # a classifier on CLIP's image half, which takes the mean
            self.network = self.network.vision_model
            self.has_pooler = self.has_class_token = False
            missing = [key for key in missing if key.startswith("vision_model.")]
        if needed := [key for key in missing if "pooler" not in key and "mask_token" not in key]:
            raise ValueError(f"it has no weights for {listing(needed, 1)}")
        self.settings = self.processor.to_json_string() + describe_config(config)
        self.patches = self.decode(self.example())["pixel_values"].numel() // _PATCH_NUMBERS

    def example(self) -> Any:
        from PIL import Image

        # Smooth waves, which any library resizes alike.
        y, x = np.mgrid[:256, :256] / 16
        waves = np.stack([np.sin(x), np.cos(y), np.sin(x * y / 16)], axis=-1)
        return Image.fromarray((128 + 127 * waves).round().astype(np.uint8))

    def key(self, item: Any) -> bytes:
        if is_image(item):
            image = open_image(item)
            return hashlib.sha256(f"{image.size}".encode() + image.tobytes()).digest()
        try:
            with open_file(item) as file:
                return hashlib.file_digest(file, "sha256").digest()
        except OSError as error:
            raise UnreadableImage(error.strerror or gist(error)) from error

    def length(self, item: Any) -> int:
        return int(self.patches)

    def decode(self, item: Any) -> Any:
        try:
            image = open_image(item)
        except UnreadableImage as error:
            return error
        if max(image.size) > _MOST_ASPECT_RATIO * min(image.size):
            return UnreadableImage(f"too thin: {image.width:,} by {image.height:,} pixels")
        # Left to guess, it takes the rows of an image 1 or 3 pixels high for channels.
        layout = {"input_data_format": "channels_last"} if image.height in (1, 3) else {}
        return self.processor(image, return_tensors="pt", **layout)

    def forward(self, inputs: list[Any]) -> Any:
        import torch

        vectors, device = [], self.device
        # Some models keep each image's proportions.
        for _, run in groupby(inputs, key=lambda each: each["pixel_values"].shape):
            images = list(run)
            batch = {key: torch.cat([each[key] for each in images]).to(device) for key in images[0]}
            vectors.append(self.pooled(**batch))
        return torch.cat(vectors)

    def pooled(self, **pixels: Any) -> Any:
        """`(images, width)`, of all that the processor gives."""
        # A model of images and text, such as CLIP, has a method for its image half.
        output = getattr(self.network, "get_image_features", self.network)(**pixels)
        if not isinstance(output, dict):
            return output
        if self.has_pooler and output.get("pooler_output") is not None:
            return output["pooler_output"].flatten(1)
        states = output["last_hidden_state"]
        if states.ndim == 4:
            return states.mean((2, 3))
        return states[:, 0] if self.has_class_token else states.mean(1)


class Format3ImageEncoder(ImageEncoder):
    """For model files of format 3, which took the first token also where it is only a patch."""

    def __init__(self, name: str, **hub: Any) -> None:
        super().__init__(name, **hub)
        self.has_class_token = True
