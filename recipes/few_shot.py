"""Train an encoder through the solve, and test it on episodes of classes that it never saw.

python -m recipes.few_shot --config configs/few-shot.yaml
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from itertools import islice

import torch
from jsonargparse import auto_cli
from rich import print as show
from rich.table import Table
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, normalize, one_hot
from torch.optim.swa_utils import update_bn
from tqdm import tqdm

from recipes.glyphs import SIZE, load_glyphs, sample_episodes
from torch_slide import SlideADMMLinear
from torch_slide.data import flip_labels

Head = Callable[[Tensor, Tensor, Tensor], Tensor]
HELD_OUT = 0.3  # The share of the classes that training never sees.


@dataclass
class Episodes:
    """The shape of a batch of tasks.

    Args:
        tasks: Tasks in a batch.
        ways: Classes in a task.
        shots: Support pictures per class.
        queries: Query pictures per class.
    """

    tasks: int = 4
    ways: int = 5
    shots: int = 10
    queries: int = 5

    def stream(self, glyphs: Tensor, seed: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield batches of pictures and labels for ever, with each task's support rows first."""
        generator = torch.Generator().manual_seed(seed)
        per_class = self.shots + self.queries
        while True:
            yield sample_episodes(glyphs, self.tasks, self.ways, per_class, generator)

    def split(self, batch: Tensor) -> tuple[Tensor, Tensor]:
        """Part a batch into its support rows and its query rows."""
        return batch[:, : self.shots * self.ways], batch[:, self.shots * self.ways :]


def nearest_centroid(query: Tensor, support: Tensor, labels: Tensor) -> Tensor:
    """Score each class by minus the squared distance to the mean of its support rows."""
    members = one_hot(labels).mT.to(support.dtype)
    centroids = members @ support / members.sum(-1, keepdim=True).clamp(min=1)
    return -(query.unsqueeze(-2) - centroids.unsqueeze(-3)).square().sum(-1)


def make_encoder(features: int) -> nn.Module:
    """Three convolutional blocks and a projection."""
    layers: list[nn.Module] = []
    for before, after in (1, 16), (16, 32), (32, 64):
        convolution = nn.Conv2d(before, after, 3, padding=1, bias=False)
        layers += [convolution, nn.MaxPool2d(2), nn.BatchNorm2d(after), nn.ReLU()]
    projection = nn.Linear(64 * (SIZE // 8) ** 2, features)
    return nn.Sequential(*layers, nn.Flatten(), projection, nn.BatchNorm1d(features, affine=False))


def encode(encoder: nn.Module, pictures: Tensor) -> Tensor:
    """Features of unit length, so that C keeps its meaning while the encoder changes."""
    flat = pictures.flatten(0, 1).to(memory_format=torch.channels_last)
    return normalize(encoder(flat)).unflatten(0, pictures.shape[:2])


def train(
    encoder: nn.Module, head: Head, episodes: Episodes, glyphs: Tensor, steps: int, seed: int
) -> nn.Module:
    """Return a copy of the encoder, trained on the cross-entropy of the head's query scores."""
    encoder = deepcopy(encoder).train()
    log_scale = nn.Parameter(torch.tensor(1.5, device=glyphs.device))  # From margins to logits.
    optimizer = torch.optim.Adam([*encoder.parameters(), log_scale], lr=5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    batches = islice(episodes.stream(glyphs, seed), steps)
    for pictures, labels in tqdm(batches, desc="Training", total=steps, disable=None):
        support, query = episodes.split(encode(encoder, pictures))
        support_labels, query_labels = episodes.split(labels)
        logits = log_scale.exp() * head(query, support, support_labels)
        loss = cross_entropy(logits.flatten(0, 1), query_labels.flatten())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return encoder.eval()


@torch.no_grad()
def evaluate(
    encoder: nn.Module,
    head: Head,
    episodes: Episodes,
    glyphs: Tensor,
    batches: int,
    flip_rate: float,
    seed: int,
) -> Tensor:
    """Return each task's accuracy, ``(2, tasks)``: with clean and with flipped support labels."""
    encoded = [
        (encode(encoder, pictures), labels)
        for pictures, labels in islice(episodes.stream(glyphs, seed), batches)
    ]
    support, query = episodes.split(torch.cat([features for features, _ in encoded]))
    clean, query_labels = episodes.split(torch.cat([labels for _, labels in encoded]))
    flipped = torch.stack(
        [
            clean.new_tensor(flip_labels(y, flip_rate, seed + i))
            for i, y in enumerate(clean.tolist())
        ]
    )
    guesses = torch.stack([head(query, support, y).argmax(-1) for y in (clean, flipped)])
    return 100 * (guesses == query_labels).float().mean(-1)


def main(
    episodes: Episodes = Episodes(),  # noqa: B008
    features: int = 32,
    C: float = 2.0,
    v: float = 2.0,
    steps: int = 400,
    test_batches: int = 100,
    flip_rate: float = 0.2,
    seed: int = 0,
    device: str = "cpu",
) -> dict[tuple[str, str], Tensor]:
    """Print the accuracy on unseen classes, before and after training, for both heads.

    Args:
        episodes: The shape of a batch of tasks, in training and in testing.
        features: The width of the encoder's output.
        C: The weight of the Slide loss.
        v: The violation from which the Slide loss is flat.
        steps: Training batches. Their labels are clean.
        test_batches: Test batches. Every row of the table gets the same ones.
        flip_rate: The share of each test task's support labels that is flipped.
        seed: Seed of the split of classes, the weights, the episodes and the flips.
        device: Where training and testing run.
    """
    torch.manual_seed(seed)
    glyphs = load_glyphs()
    glyphs = glyphs[torch.randperm(len(glyphs))].to(device)
    unseen, seen = glyphs.tensor_split([round(HELD_OUT * len(glyphs))])
    # One class against the rest is lopsided, hence the weights. The untrained encoder's features
    # still give some constant classifiers, which is no fault to warn of.
    slide = SlideADMMLinear(
        features, episodes.ways, C=C, v=v, class_weight="balanced", warn=False, device=device
    )
    heads: dict[str, Head] = {"Slide": slide, "centroid": nearest_centroid}
    untrained = make_encoder(features).to(device).eval()
    # Without BatchNorm statistics the untrained encoder would be a straw man.
    update_bn((x.flatten(0, 1) for x, _ in islice(episodes.stream(seen, seed), 10)), untrained)
    encoders = {"untrained": untrained}
    for name, head in heads.items():
        encoders[f"trained through {name}"] = train(untrained, head, episodes, seen, steps, seed)

    table = Table("encoder", "head", "clean support", f"{flip_rate:.0%} flipped")
    table.title = f"Accuracy on {len(unseen)} unseen classes ({len(seen)} seen), 95% interval"
    results = {}
    for name, encoder in encoders.items():
        for kind, head in heads.items():
            scores = evaluate(encoder, head, episodes, unseen, test_batches, flip_rate, seed + 1)
            cells = [f"{s.mean():.1f} ± {1.96 * s.std() / len(s) ** 0.5:.1f}" for s in scores]
            table.add_row(name, kind, *cells)
            results[name, kind] = scores.mean(-1)
    show(table)
    return results


if __name__ == "__main__":
    auto_cli(main)
