"""Fit a Slide classifier with Lightning, then print its test metrics, as `torch-slide train` does.

python recipes/train.py --config configs/ijcnn1.yaml
python recipes/train.py --config configs/ijcnn1-mlp.yaml --data.flip_rate=0.3

For data of your own, subclass `SlideDataModule`, override its `load`, and pass it as `data`.
"""

from torch_slide.cli._train import main

if __name__ == "__main__":
    main()
