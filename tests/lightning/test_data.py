import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from torch_slide.lightning import SlideDataModule
from torch_slide.lightning._passes import Batches, one_pass


def joined(batches):
    return [torch.cat(part) for part in zip(*batches, strict=True)]


def test_splits_are_disjoint_and_only_training_labels_flip():
    ids = torch.arange(200)
    data = SlideDataModule.from_tensors(
        ids[:, None], ids % 2 * 2 - 1, flip_rate=0.25, val_fraction=0.25, test_fraction=0.2
    )
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    splits = [joined(loader) for loader in loaders]
    assert [len(y) for _, y in splits] == [120, 40, 40]
    assert [int((X[:, 0] % 2 != y).sum()) for X, y in splits] == [30, 0, 0]
    assert torch.equal(torch.cat([X[:, 0] for X, _ in splits]).sort().values, ids)


def test_your_own_rows_are_held_out_only_on_request(blobs):
    X, y = blobs()
    data = SlideDataModule.from_tensors(X, y, scale=False)
    assert_close(joined(data.train_dataloader().in_order()), [X.float(), y])
    with pytest.raises(ValueError, match=r"no test rows.*test_fraction"):
        data.test_dataloader()
    with pytest.raises(ValueError, match="cannot hold out 20%"):
        SlideDataModule.from_tensors([[0.0], [1.0]], [0, 1], test_fraction=0.2).setup()


def test_the_training_split_alone_sets_the_scaling(blobs):
    X, y = blobs()
    data = SlideDataModule.from_tensors(X, y, X + 1000, y)
    low, high = X.double().aminmax(dim=0)
    assert_close(joined(data.train_dataloader())[0].abs().amax(0), torch.ones(4))
    expected = 2 * (X + 1000 - low) / (high - low) - 1
    assert_close(joined(data.test_dataloader())[0], expected.float())

    other = SlideDataModule.from_tensors(X * 3, y, X + 1000, y)
    other.load_state_dict(data.state_dict())
    assert_close(joined(other.test_dataloader())[0], expected.float())


def test_images_pass_unscaled_and_tables_may_be_frames():
    images, y = torch.rand(10, 1, 3, 3) * 9, torch.arange(10) % 2
    assert_close(
        joined(SlideDataModule.from_tensors(images, y, images, y).test_dataloader()), [images, y]
    )
    frame = pd.DataFrame(images.flatten(1).numpy())
    data = SlideDataModule.from_tensors(frame, y.bool(), frame, pd.Series(y), scale=False)
    assert_close(joined(data.test_dataloader()), [images.flatten(1), y])


def test_order_follows_the_seed_and_the_epoch():
    def two_epochs(seed):
        loader = SlideDataModule(seed=seed).train_dataloader()
        return joined(loader)[0], joined(loader)[0]

    assert_close(two_epochs(0), two_epochs(0))
    assert not torch.equal(*two_epochs(0))
    assert not torch.equal(two_epochs(0)[0], two_epochs(1)[0])


def test_no_batch_is_a_stub():
    ids = torch.arange(65)
    assert [len(y) for _, y in Batches(ids, ids, 32, 32, seed=0)] == [22, 22, 21]


@pytest.mark.parametrize("rows", [2, 10])
def test_shards_take_equal_steps_and_exact_passes(rows):
    ids = torch.arange(rows)
    shards = [Batches(ids, ids, 3, 2, rank, 3, seed=0) for rank in range(3)]
    assert len({len(list(shard)) for shard in shards}) == 1
    seen = torch.cat([y for shard in shards for _, y in one_pass(shard).batches])
    assert torch.equal(seen.sort().values, ids)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(range(7))


IDS = torch.arange(7)


@pytest.mark.parametrize(
    ("loaders", "expected"),
    [
        ([DataLoader(IDS, 3, shuffle=True, drop_last=True)], range(7)),
        ([DataLoader(Stream(), 3, drop_last=True)], range(7)),
        ([DataLoader(IDS, 3, sampler=SubsetRandomSampler([5, 1, 2]))], [1, 2, 5]),
        ([DataLoader(IDS, 3, sampler=WeightedRandomSampler(IDS // 3, 4))], [3, 4, 5, 6, 6]),
        ([DataLoader(IDS, batch_sampler=[[0, 1], [1, 6]])], [0, 1, 1, 6]),
        ([DataLoader(IDS, None, sampler=BatchSampler(RandomSampler(IDS), 3, True))], range(7)),
        ([DataLoader(IDS, 2, sampler=DistributedSampler(IDS, 3, r)) for r in range(3)], range(7)),
    ],
)
def test_a_pass_reads_each_row_as_often_as_training_does(loaders, expected):
    seen = torch.cat([batch for loader in loaders for batch in one_pass(loader).batches])
    assert sorted(seen.tolist()) == list(expected)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[0.0], [math.nan]], [0, 1]), "X holds NaN"),
        (([[0.0], [1.0]], [0, 1, 1]), "must have shape"),
        ((np.zeros((0, 2)), []), "at least one row"),
        (([[0.0], [1.0]], [0, 0.5]), "binary labels"),
        (([[0.0], [1.0], [2.0]], [-1, 0, 1]), "binary labels"),
        (([[0.0], [1.0]], ["a", "b"]), "y must be numeric"),
        ((sparse.eye(2), [0, 1]), "sparse"),
        (([[0.0], [1.0]], [0, 1], [[0.0]]), "both X_test and y_test"),
        (([[0.0], [1.0]], [0, 1], [[0.0, 1.0]], [1]), "one shape"),
    ],
)
def test_bad_data_names_the_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        SlideDataModule.from_tensors(*arguments).setup()


@pytest.mark.parametrize("options", [{"flip_rate": 15}, {"val_fraction": 1.0}, {"name": "iris"}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=r"must be at least 0|unknown data set"):
        SlideDataModule(**options).setup()


def test_frames_may_mix_kinds_of_number_but_not_reorder_columns():
    frame = pd.DataFrame({"a": [0.5, 2], "b": [True, False], "c": pd.array([3, 4], "Int64")})
    data = SlideDataModule.from_tensors(frame, [0, 1], frame, [0, 1], scale=False)
    assert joined(data.test_dataloader())[0].tolist() == [[0.5, 1, 3], [2, 0, 4]]
    with pytest.raises(ValueError, match="columns of X"):
        SlideDataModule.from_tensors(frame, [0, 1], frame[["c", "b", "a"]], [0, 1])
    with pytest.raises(ValueError, match="holds NaN"):
        SlideDataModule.from_tensors(frame.assign(c=pd.array([3, None], "Int64")), [0, 1])
    with pytest.raises(ValueError, match="must be numeric"):
        SlideDataModule.from_tensors(frame.assign(c=["3", "4"]), [0, 1])
