"""Backbones and batches that SlideClassifier takes as they are."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torch_slide.lightning import SlideClassifier

pytestmark = pytest.mark.filterwarnings(
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"
)

Y = torch.arange(60) % 3
SIZES = {"hidden_size": 16, "intermediate_size": 16}
SIZES |= {"num_hidden_layers": 1, "num_attention_heads": 1}


def as_dictionaries(**columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


@pytest.mark.parametrize(
    "rows",
    [
        lambda X: TensorDataset(X, Y, torch.arange(60)),
        lambda X: TensorDataset(X, torch.rand(60), Y),
        lambda X: as_dictionaries(image=X, label=Y, id=range(60), path=["a.png"] * 60),
    ],
    ids=["an index", "a second input", "a dictionary"],
)
def test_longer_batches_give_the_model_of_pairs(make_trainer, rows):
    class Backbone(nn.Module):
        def forward(self, x, unused=None):
            return x

    X = 3 * torch.eye(4)[Y] + torch.randn(60, 4)
    models = [SlideClassifier(4, 3, Backbone(), mode="frozen", C=1.0) for _ in range(2)]
    for model, data in zip(models, (TensorDataset(X, Y), rows(X)), strict=True):
        make_trainer().fit(model, DataLoader(data, 30))
    predicted = make_trainer().predict(models[1], DataLoader(rows(X), 30))
    assert torch.equal(torch.cat(predicted), models[0](X).argmax(1))


@pytest.mark.parametrize("batch", [{"x": torch.ones(4), "grade": 1}, (torch.ones(4),) * 3])
def test_a_batch_without_labels_is_refused(make_trainer, batch):
    with pytest.raises(ValueError, match=r"must be \(x, labels\)"):
        make_trainer().fit(SlideClassifier(4), DataLoader([batch]))


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "named"), [("frozen", True), ("loss", True), ("frozen", False)])
def test_a_text_encoder_of_transformers(make_trainer, mode, named):
    transformers = pytest.importorskip("transformers")
    backbone = transformers.BertModel(transformers.BertConfig(vocab_size=12, **SIZES))
    mask = (torch.arange(6) < 3).long().expand(60, -1)
    ids = torch.where(mask == 1, Y[:, None] + 1, torch.randint(12, (60, 6)))
    rows = as_dictionaries(input_ids=ids, attention_mask=mask, labels=Y, idx=range(60))
    loader = DataLoader(rows if named else TensorDataset(ids, mask, Y), 20)
    model, trainer = SlideClassifier(16, 3, backbone, mode=mode, lr=0.01), make_trainer()
    trainer.fit(model, loader)
    assert torch.equal(torch.cat(trainer.predict(model, loader)), Y)
    padded = model.eval()({"input_ids": ids, "attention_mask": mask})
    assert_close(padded, model(ids[:, :3]), atol=1e-3, rtol=1e-3)


@pytest.mark.slow
def test_image_models_of_transformers():
    transformers = pytest.importorskip("transformers")
    vit = transformers.ViTModel(transformers.ViTConfig(image_size=8, patch_size=4, **SIZES))
    sizes = {"embedding_size": 4, "hidden_sizes": [16], "depths": [1]}
    resnet, pixels = (
        transformers.ResNetModel(transformers.ResNetConfig(**sizes)),
        torch.rand(2, 3, 8, 8),
    )
    for backbone in vit.eval(), resnet.eval():
        features = SlideClassifier(16, 3, backbone).features({"pixel_values": pixels})
        assert_close(features, backbone(pixels).pooler_output.flatten(1))
    with_head = transformers.ViTForImageClassification(vit.config)
    with pytest.raises(ValueError, match="without its own head"):
        SlideClassifier(16, 3, with_head)(pixels)


def test_the_classifier_of_a_model_like_timms_is_passed_over():
    class Timm(nn.Module):
        num_classes = 1000

        def forward_features(self, x):
            return x

        def forward_head(self, x, pre_logits=False):
            return x.mean((2, 3)) if pre_logits else x.new_zeros(len(x), self.num_classes)

        def forward(self, x):
            return self.forward_head(self.forward_features(x))

    pixels = torch.rand(2, 3, 4, 4)
    assert_close(SlideClassifier(3, 5, Timm()).features(pixels), pixels.mean((2, 3)))
