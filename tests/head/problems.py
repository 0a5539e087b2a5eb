"""Small problems with wrong labels, for the tests of the head and the search."""

import torch

from torch_slide import SlideADMMLinear
from torch_slide.data import flip_labels


def blobs(rows=300, features=10, classes=4, rate=0.2, spread=1.5, seed=0):
    """Training rows, their noisy labels, 1,000 test rows and their true labels."""
    generator = torch.Generator().manual_seed(seed)
    truth = torch.arange(rows + 1000) % classes
    centres = spread * torch.randn(classes, features, generator=generator)
    X = centres[truth] + torch.randn(len(truth), features, generator=generator)
    y = torch.from_numpy(flip_labels(truth[:rows].numpy(), rate, seed))
    return X[:rows], y, X[rows:], truth[rows:]


def tuned(X, y, outputs=None, **options):
    return SlideADMMLinear(X.shape[1], outputs or int(y.max()) + 1).tune(X, y, **options)


def accuracy(head, X, y):
    scores = head(X)
    return float(
        ((scores.argmax(1) if scores.shape[1] > 1 else scores[:, 0] > 0) == y).float().mean()
    )
