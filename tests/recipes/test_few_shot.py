import pytest
import torch
from sklearn.neighbors import NearestCentroid

from recipes import few_shot
from recipes.glyphs import SIZE, sample_episodes


@pytest.fixture(autouse=True)
def _own_random_state():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_training_through_the_solve_helps_on_unseen_classes(capsys):
    results = few_shot.main(few_shot.Episodes(tasks=2, shots=5), steps=50, test_batches=15)
    clean, flipped = results["trained through Slide", "Slide"]
    assert clean > results["untrained", "Slide"][0] + 10
    assert clean > flipped
    assert "unseen classes" in capsys.readouterr().out


def test_each_label_of_a_task_is_one_class_of_its_own():
    glyphs = torch.arange(1.0, 8).view(7, 1, 1, 1).expand(7, 3, SIZE, SIZE)
    pictures, labels = sample_episodes(glyphs, 4, 5, 2, torch.Generator().manual_seed(0))
    classes = pictures[:, :, 0, SIZE // 2, SIZE // 2].round()
    assert labels.tolist() == [[0, 1, 2, 3, 4] * 2] * 4
    assert torch.equal(classes[:, :5], classes[:, 5:])
    assert all(len(task.unique()) == 5 for task in classes)
    with pytest.raises(ValueError, match="at most the 7 classes"):
        sample_episodes(glyphs, 1, 8, 1, torch.Generator())


def test_the_centroid_head_is_scikit_learns():
    query, support, labels = torch.randn(40, 3), torch.randn(11, 3), torch.arange(11) % 3
    expected = NearestCentroid().fit(support, labels).predict(query)
    assert few_shot.nearest_centroid(query, support, labels).argmax(1).tolist() == list(expected)
