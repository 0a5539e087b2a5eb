"""The commonest call of the loss, in few operators: the plain mean over class indices, on the CPU.

On a small batch the time goes into calling torch's operators, and NumPy's cost a third as much.
The gradient is that of the general path, bit for bit.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_slide._core.margins import Predictions, all_count, is_on_host, top_two
from torch_slide._core.private import under_transform


def is_plain(scores: Tensor, target: Tensor, ignore_index: int) -> bool:
    """Whether these are float32 scores ``(N, K)`` and a class for each row, for NumPy to read."""
    return (
        not (torch.jit.is_tracing() or under_transform(with_grad=False))
        and is_on_host(scores)
        and scores.dtype == torch.float32
        and len(shape := scores.shape) == 2
        and shape[1] > 1
        and target.shape == (shape[0],)
        and all_count(target, shape[1], ignore_index)
    )


@np.errstate(all="ignore")  # an infinite score is as silent as in torch
def plain_blend(
    scores: Tensor, labels: Tensor, share: float, v: float, eps: float
) -> tuple[Tensor, Predictions]:
    """``share`` of the Slide loss, with its left derivative, and the rest cross-entropy."""
    scores = scores.log_softmax(1) if share < 1 else scores
    fixed = scores.detach()
    top, places = top_two(fixed, 1)
    predictions = Predictions(labels, None, top, places)
    if share == 0:
        return F.nll_loss(scores, labels), predictions

    rows, classes = scores.shape
    given, leaders = labels.numpy(), places.numpy()
    best, second = leaders[:, 0], leaders[:, 1]
    entries = np.array([given, np.where(best == given, second, best)])  # the label, and its rival
    entries += np.arange(0, rows * classes, classes)
    picked = scores.take(torch.from_numpy(entries.ravel()))
    values = picked.detach().numpy()
    own, rival = values[:rows], values[rows:]
    t = 1 - (own - rival)
    losses = np.minimum(np.maximum((t - eps) / (v - eps), 0), 1)
    slopes = np.ceil(losses) * (t <= v) * (share / (v - eps) / rows)
    if share == 1:  # in torch's order, so that it equals slide_loss to the last bit
        total = torch.from_numpy(losses).sum().item()
    else:
        total = share * float(np.add.reduce(losses)) - (1 - share) * float(np.add.reduce(own))
    # A product with the slopes has the loss's gradient, and is then given the loss's value.
    loss = picked.dot(torch.from_numpy(np.concatenate([(share - 1) / rows - slopes, slopes])))
    loss.detach().numpy()[()] = total / rows
    return loss, predictions
