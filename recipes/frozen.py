"""A tuned head on a frozen pretrained image model, with Lightning.

pip install ".[text]"  # for transformers
python -m recipes.frozen --config configs/frozen.yaml
python -m recipes.frozen --folder photos --size 224
"""

from pathlib import Path

import numpy as np
import torch
from jsonargparse import auto_cli
from lightning.pytorch import Trainer
from PIL import Image, ImageOps
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torch_slide.embedding.images import open_image
from torch_slide.lightning import SlideClassifier, SlideDataModule

try:
    from transformers import AutoModel
except ImportError as error:
    raise SystemExit('This recipe needs transformers: run pip install ".[text]".') from error

MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # ImageNet's, which most models expect
DIGITS_FLIPPED = 0.3  # the demonstration's own data, never a user's


class Backbone(nn.Module):
    """Images ``(N, height, width, 3)`` of bytes to a pretrained model's pooled features."""

    def __init__(self, model: str) -> None:
        super().__init__()
        self.model = AutoModel.from_pretrained(model)

    def forward(self, images: Tensor) -> Tensor:
        pixels = images / 255
        pixels = (pixels - pixels.new_tensor(MEAN)) / pixels.new_tensor(STD)
        return self.model(pixels.permute(0, 3, 1, 2)).pooler_output.flatten(1)


def read_images(folder: str | None, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Square images, and the index of each one's subfolder in sorted order."""
    if folder is None:
        digits = load_digits()
        images = (Image.fromarray((15 * digit).astype(np.uint8)) for digit in digits.images)
        names = digits.target
    else:
        known = Image.registered_extensions()
        paths = sorted(path for path in Path(folder).glob("*/*") if path.suffix.lower() in known)
        if not paths:
            raise SystemExit(f"{folder} must hold one subfolder of images for each class")
        images, names = (open_image(path) for path in paths), [path.parent.name for path in paths]
    squares = [np.asarray(ImageOps.fit(image.convert("RGB"), (size, size))) for image in images]
    return np.stack(squares), np.unique(names, return_inverse=True)[1]


def main(
    model: str = "facebook/dinov2-small",
    folder: str | None = None,
    size: int = 56,
    flip_rate: float | None = None,
    accelerator: str = "auto",
    output: str = "runs/frozen.ckpt",
) -> float:
    """Extract the features once, tune the head, and print the metrics of a held-out fifth.

    Args:
        model: A Hugging Face image model with a pooled output, by name or folder.
        folder: One subfolder of images for each class. None for scikit-learn's digits.
        size: The side of the images that the model sees.
        flip_rate: The share of the training labels to change, as an experiment. None changes
            none of a folder's, and 30% of the digits'.
        accelerator: Lightning's. The features are extracted and the head is tuned there.
        output: Where to save the checkpoint.
    """
    images, labels = read_images(folder, size)
    if flip_rate is None:
        flip_rate = DIGITS_FLIPPED if folder is None else 0
    data = SlideDataModule.from_tensors(
        images, labels, test_fraction=0.2, flip_rate=flip_rate, batch_size=64
    )
    backbone = Backbone(model)
    width = backbone(torch.from_numpy(images[:1])).shape[1]
    classifier = SlideClassifier(width, int(labels.max()) + 1, backbone, mode="frozen")
    trainer = Trainer(
        accelerator=accelerator, devices=1, max_epochs=1, logger=False, enable_checkpointing=False
    )
    trainer.fit(classifier, data)
    print(classifier.head.tuning)
    trainer.save_checkpoint(output, weights_only=True)
    return trainer.test(classifier, data)[0]["test_accuracy"]


if __name__ == "__main__":
    auto_cli(main)
