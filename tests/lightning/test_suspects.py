"""``suspects()`` names the wrong samples by their index in the user's own data."""

import pickle

import pytest
import torch
from lightning.pytorch import LightningModule
from sklearn.metrics import average_precision_score
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, random_split

from torch_slide import SlideADMMLinear, SlideLoss
from torch_slide.lightning import MLP, RefitHead, SlideClassifier, SlideDataModule

pytestmark = pytest.mark.filterwarnings(
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"
)


def flipped(rows=240, classes=3, width=6, spread=6):
    """Rows, labels of which a fifth are wrong, and the true ones."""
    truth = torch.arange(rows) % classes
    X = spread * torch.eye(width)[truth] + torch.randn(rows, width)
    return X, torch.where(torch.rand(rows) < 0.2, (truth + 1) % classes, truth), truth


def precision(table, wrong):
    return average_precision_score(wrong.numpy()[table.row], table.score)


class Net(LightningModule):
    def __init__(self, outputs, loss):
        super().__init__()
        self.fc, self.loss = SlideADMMLinear(6, outputs), loss

    def training_step(self, batch):
        return self.loss(self.fc(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("mode", ["frozen", "loss", "end_to_end"])
def test_through_shuffling_and_both_splits(make_trainer, mode, classes):
    X, y, truth = flipped(classes=classes)
    model = SlideClassifier(8, classes, nn.Linear(6, 8), mode=mode, lr=0.05)
    data = SlideDataModule.from_tensors(X, y, val_fraction=0.25, test_fraction=0.2, batch_size=48)
    make_trainer(max_epochs=3, limit_val_batches=0).fit(model, data)
    table = model.suspects()
    assert table.row.nunique() == len(table) == 144
    assert table.given.tolist() == y[table.row.tolist()].tolist()
    assert precision(table, y != truth) > 0.95
    assert (table.suggested == truth.numpy()[table.row]).mean() > 0.95


def test_through_a_random_split_of_a_random_split(make_trainer):
    X, y, truth = flipped()
    part = random_split(random_split(TensorDataset(X, y), [200, 40])[0], [150, 50])[0]
    model = SlideClassifier(6, 3)
    make_trainer().fit(model, DataLoader(part, 32, shuffle=True, drop_last=True))
    table = model.suspects()
    assert sorted(table.row) == sorted(part.dataset.indices[row] for row in part.indices)
    assert precision(table, y != truth) > 0.95


def test_a_stream_goes_by_position(make_trainer):
    X, y, truth = flipped()

    class Stream(IterableDataset):
        def __iter__(self):
            return zip(X, y, strict=True)

    model = SlideClassifier(6, 3)
    make_trainer().fit(model, DataLoader(Stream(), 50))
    assert precision(model.suspects(), y != truth) > 0.95


def test_a_head_that_fits_every_label_does_not_judge_them(make_trainer):
    X, y, truth = flipped(120, width=200)
    model = SlideClassifier(200, 3, C=10.0)
    make_trainer().fit(model, DataLoader(TensorDataset(X, y), 120))
    assert torch.equal(model(X).argmax(1), y)
    assert precision(model.suspects(), y != truth) > 0.9


@pytest.mark.slow
def test_labels_that_the_network_has_learned_are_still_found(make_trainer):
    X, y, truth = flipped(width=40, spread=4)
    model = SlideClassifier(64, 3, MLP(40, [64]), lr=0.03)
    model.criterion = nn.CrossEntropyLoss()
    make_trainer(max_epochs=30).fit(model, DataLoader(TensorDataset(X, y), 30, shuffle=True))
    last = nn.functional.cross_entropy(model(X), y, reduction="none").detach()
    assert torch.equal(model(X).argmax(1), y)
    assert precision(model.suspects(), y != truth) > average_precision_score(y != truth, last) + 0.1


def test_a_sentence_counts_by_its_worst_token(make_trainer):
    X, _, truth = flipped()
    tokens, labels = X.view(40, 6, 6), truth.view(40, 6).clone()
    labels[[7, 31], 2], labels[:, 5] = 0, -100
    net, callback = Net(3, lambda s, y: SlideLoss()(s.transpose(1, 2), y)), RefitHead()
    loader = DataLoader(TensorDataset(tokens, labels), 8, shuffle=True)
    make_trainer(max_epochs=3, callbacks=[callback]).fit(net, loader)
    table = callback.suspects()
    assert len(table) == 40
    assert sorted(table[:2][["row", "given", "suggested"]].to_numpy().tolist()) == [
        [7, 0, 2],
        [31, 0, 2],
    ]


def test_the_wrong_tag_is_named(make_trainer):
    tags = torch.randint(2, (160, 6)).float()
    X = 4 * tags - 2 + torch.randn(160, 6) / 4
    tags[99, 4] = 1 - tags[99, 4]
    callback, loader = RefitHead(), DataLoader(TensorDataset(X, tags), 16, shuffle=True)
    make_trainer(max_epochs=3, callbacks=[callback]).fit(Net(6, nn.BCEWithLogitsLoss()), loader)
    first = callback.suspects().iloc[0]
    assert (first.row, first.tag, first.given) == (99, 4, tags[99, 4])


def test_it_needs_a_fit_and_is_not_pickled(make_trainer):
    model = SlideClassifier(6, 3, C=1.0)
    with pytest.raises(ValueError, match=r"needs a trainer\.fit"):
        model.suspects()
    make_trainer().fit(model, DataLoader(TensorDataset(*flipped()[:2]), 240))
    with pytest.raises(ValueError, match="not in a checkpoint"):
        pickle.loads(pickle.dumps(model)).suspects()


def test_a_frozen_models_suspects_are_suggested_another_class(make_trainer):
    X, y, _ = flipped(spread=1.5)
    model = SlideClassifier(6, 3)
    make_trainer().fit(model, SlideDataModule.from_tensors(X, y))
    table = model.suspects()
    assert (table.score > 0).sum() > 20
    assert ((table.suggested != table.given) == (table.score > 0)).all()


@pytest.mark.filterwarnings("ignore:the features do not tell")
@pytest.mark.parametrize(("rows", "classes"), [(2, 2), (5, 3), (6, 3)])
def test_a_frozen_model_ranks_a_row_or_two_of_each_class(make_trainer, rows, classes):
    X, _, y = flipped(rows, classes)
    model = SlideClassifier(6, classes, C=1.0)
    make_trainer().fit(model, SlideDataModule.from_tensors(X, y))
    assert sorted(model.suspects().row) == list(range(rows))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:RefitHead cannot read")  # the first batch has no label
@pytest.mark.parametrize("mode", ["loss", "end_to_end"])
def test_a_backbone_trains_past_unlabelled_rows_and_batches(make_trainer, mode):
    X, _, y = flipped(96)
    some = y.where((torch.arange(96) // 24 % 2 == 1) & (torch.arange(96) % 5 > 0), -1)
    model = SlideClassifier(8, 3, nn.Linear(6, 8), mode=mode, lr=0.05)
    make_trainer(max_epochs=3).fit(model, DataLoader(TensorDataset(X, some), 24))
    assert (model.predict_step(X) == y).float().mean() > 0.9
    assert sorted(model.suspects().row) == (some >= 0).nonzero()[:, 0].tolist()
