"""Images through a pretrained model."""

from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize

from torch_slide import embed
from torch_slide.data.pretrained import ImageColumn
from torch_slide.embedding.encoder import load_encoder
from torch_slide.embedding.export import network_of
from torch_slide.embedding.vision import Format3ImageEncoder, ImageEncoder

Image = pytest.importorskip("PIL.Image", reason="needs the images extra")
pytestmark = pytest.mark.slow  # importing transformers takes seconds


def pixels(transformers, folder, paths):
    processor = transformers.AutoImageProcessor.from_pretrained(folder)
    return processor([Image.open(path) for path in paths], return_tensors="pt")["pixel_values"]


def test_paths_and_pictures_get_the_models_own_preprocessing(transformers, dino, photos):
    model = transformers.AutoModel.from_pretrained(dino)
    expected = normalize(model(pixels(transformers, dino, photos)).pooler_output)
    assert torch.pdist(expected).min() > 0.01
    for items in photos, map(str, photos), map(Image.open, photos), map(Path.read_bytes, photos):
        found = embed(items, dino, batch_size=4, cache=False)
        torch.testing.assert_close(found, expected)
        assert not found.is_inference()


def test_an_untrained_pooler_is_not_used(transformers, sizes, save_vision, photos):
    config = transformers.ViTConfig(**sizes, image_size=28, patch_size=14)
    model = transformers.ViTForImageClassification(config).eval()
    folder = save_vision(model)
    expected = model.vit(pixels(transformers, folder, photos)).last_hidden_state[:, 0]
    random_state = torch.get_rng_state()
    found = embed(photos, folder)
    assert torch.equal(torch.get_rng_state(), random_state)
    torch.testing.assert_close(found, normalize(expected))


def test_a_convolutional_model(transformers, save_vision, photos):
    config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[16], depths=[1])
    model = transformers.ResNetModel(config).eval()
    folder = save_vision(model)
    expected = model(pixels(transformers, folder, photos)).last_hidden_state.mean((2, 3))
    torch.testing.assert_close(embed(photos, folder), normalize(expected))


def test_the_image_half_of_clip(transformers, sizes, save_vision, photos):
    vision = sizes | {"image_size": 28, "patch_size": 14}
    config = transformers.CLIPConfig(text_config=sizes, vision_config=vision, projection_dim=8)
    model = transformers.CLIPModel(config).eval()
    folder = save_vision(model)
    both = model(torch.tensor([[1, 2]]), pixels(transformers, folder, photos))
    torch.testing.assert_close(embed(photos, folder), both.image_embeds)


def test_a_classifier_on_clips_image_half(transformers, sizes, save_vision, photos):
    vision = sizes | {"image_size": 28, "patch_size": 14, "initializer_factor": 5.0}
    config = transformers.CLIPConfig(text_config=sizes, vision_config=vision)
    model = transformers.CLIPForImageClassification(config).eval()
    folder = save_vision(model)
    expected = model.vision_model(pixels(transformers, folder, photos))[0].mean(1)
    torch.testing.assert_close(embed(photos, folder), normalize(expected))


def test_a_model_with_no_class_token_gives_its_classifiers_input(
    transformers, sizes, save_vision, photos
):
    config = transformers.IJepaConfig(**sizes, image_size=28, patch_size=14)
    model = transformers.IJepaForImageClassification(config).eval()
    folder = save_vision(model)
    model.classifier = torch.nn.Identity()
    values = pixels(transformers, folder, photos)
    torch.testing.assert_close(embed(photos, folder), normalize(model(values).logits))
    released = load_encoder(Format3ImageEncoder, folder, None)
    found = torch.tensor(released.vectors(list(map(released.decode, photos))))
    torch.testing.assert_close(found, normalize(model.ijepa(values)[0][:, 0]))


def test_a_masked_autoencoder_sees_every_patch(transformers, sizes, save_vision, photos):
    config = transformers.ViTMAEConfig(**sizes, image_size=28, patch_size=7, initializer_range=0.3)
    model = transformers.ViTMAEModel(config).eval()
    folder = save_vision(model)
    model.config.mask_ratio = 0.0
    expected = model(pixels(transformers, folder, photos))[0][:, 0]
    torch.testing.assert_close(embed(photos, folder), normalize(expected))


def test_the_network_alone_gives_the_embeddings(dino, photos):
    network = network_of(load_encoder(ImageEncoder, dino, None))
    assert network.preprocessing() == {"shortest_edge": 32, "filter": "BICUBIC", "crop": [28, 28]}
    picture = Image.open(photos[2]).crop((2, 2, 30, 30))  # this one is 32 pixels high
    square = Image.open(photos[2]).crop((0, 0, 32, 32))
    found = network(torch.tensor(np.asarray(picture))[None])
    torch.testing.assert_close(found, embed([square], dino), atol=1e-5, rtol=0)
    torch.testing.assert_close(network(**network.inputs(photos)), embed(photos, dino))


def test_a_model_that_lacks_weights_is_refused(transformers, sizes, save_vision, photos):
    model = transformers.Dinov2Model(transformers.Dinov2Config(**sizes, image_size=28))
    model.config.num_hidden_layers = 2
    with pytest.raises(OSError, match=r"no weights for encoder\.layer\.1"):
        embed(photos, save_vision(model))


def test_the_rows_of_a_low_image_are_not_taken_for_channels(dino):
    found = embed([Image.new("RGB", (9, height), "orange") for height in (1, 3, 9)], dino)
    assert torch.pdist(found).max() < 1e-5


def test_unreadable_images_are_named_and_the_rest_embedded(dino, photos):
    expected = embed(photos, dino, cache=False)
    Path("page.jpg").write_text("<html>")
    Image.new("RGB", (5000, 2)).save("strip.png")
    items = ["page.jpg", *photos[:5], "gone.png", "strip.png", *photos[5:], Image.new("L", (0, 0))]
    named = r"4 of 14 .*'page.jpg' \(not in .*'gone.png' \(no such.*'strip.png' \(too thin.*item 13"
    with pytest.warns(UserWarning, match=named):
        found = embed(items, dino, batch_size=1)
    is_read = ~found.isnan().all(1)
    torch.testing.assert_close(found[is_read], expected)
    assert (~is_read).nonzero().ravel().tolist() == [0, 6, 7, 13]


def test_a_column_shares_the_cache_and_knows_its_encoder(
    transformers, sizes, save_vision, dino, photos
):
    expected = embed(photos[:6], dino)
    column = ImageColumn.fit("photo", str(dino), None)
    found = column.embed([*map(str, photos), "gone.png"], cached=True)
    assert (found.computed, found.unreadable) == (4, {10: "no such file"})
    assert (found.vectors[:6] == expected.numpy()).all()
    assert column.embed(photos).computed == 10  # a serving model leaves the cache alone
    other = save_vision(transformers.Dinov2Model(transformers.Dinov2Config(**sizes)))
    with pytest.raises(ValueError, match="not the one that the model was fitted with"):
        ImageColumn("photo", str(other), column.probe).features(photos)
