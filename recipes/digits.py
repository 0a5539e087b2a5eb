"""Ten digits with flipped labels: SlideLoss and a refitted head, beside cross-entropy.

python -m recipes.digits
python -m recipes.digits --config configs/mnist.yaml --data.folder=FOLDER
"""

from torch_slide.cli._digits import DigitsDataModule
from torch_slide.cli._train import main

if __name__ == "__main__":
    main(data=DigitsDataModule, default_config="digits")
