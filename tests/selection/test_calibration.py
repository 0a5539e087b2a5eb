"""The temperature, against the one that made the labels."""

import pytest
import torch

from torch_slide.selection.calibration import infer_temperature


def drawn(classes, rows, temperature=4.0, noise=0.2):
    generator = torch.Generator().manual_seed(0)
    logits = torch.randn(rows, classes, generator=generator)
    chances = (1 - noise) * (temperature * logits).softmax(1) + noise / classes
    labels = torch.multinomial(chances, 1, generator=generator).T
    return logits.T[None], labels, torch.ones(1, rows)


@pytest.mark.parametrize("classes", [2, 4])
def test_it_finds_the_temperature_through_wrong_labels(classes):
    found, _ = infer_temperature(*drawn(classes, 6000), classes)
    assert found.item() == pytest.approx(4, rel=0.15)


def test_two_classes_in_bins_give_what_their_single_rows_do():
    logits, labels, weights = drawn(2, 3000)
    # A third class that never wins keeps the rows from being merged.
    padded = torch.cat([logits, torch.full_like(logits[:, :1], -1e3)], 1)
    binned, single = (infer_temperature(each, labels, weights, 2) for each in (logits, padded))
    torch.testing.assert_close(binned, single, rtol=5e-3, atol=0)
