"""A tuned linear SVM on ijcnn1 with 15% of the training labels flipped, on any accelerator.

python -m recipes.ijcnn1
"""

from lightning.pytorch import Trainer

from torch_slide.lightning import SlideClassifier, SlideDataModule

if __name__ == "__main__":
    data, model = SlideDataModule("ijcnn1", flip_rate=0.15), SlideClassifier(22)
    trainer = Trainer(max_epochs=1, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, data)
    trainer.test(model, data)
    print(model.suspects().head())
