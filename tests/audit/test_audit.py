import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn.datasets import make_blobs, make_circles
from sklearn.metrics import average_precision_score
from sklearn.model_selection import KFold
from sklearn.utils import compute_sample_weight

from torch_slide import solve
from torch_slide.audit import audit_labels
from torch_slide.data import flip_labels, load_dataset
from torch_slide.solver import SlideWarning

pytestmark = pytest.mark.filterwarnings("error")


def blobs(sizes=(60, 60), rate=0.1):
    """Well separated classes: the features, the noisy labels and the true ones."""
    X, truth = make_blobs(list(sizes), centers=8 * np.eye(len(sizes), 4), random_state=0)
    return X, flip_labels(truth, rate, 0), truth


@pytest.mark.parametrize("sizes", [(60, 60), (50, 50, 50, 50)])
def test_the_suspects_are_the_flipped_rows_worst_first(sizes):
    X, y, truth = blobs(sizes)
    names = np.array(["pear", "fig", "plum", "date"])
    audit = audit_labels(X, names[y], C=1.0)
    assert sorted(audit.rows) == np.flatnonzero(y != truth).tolist()
    table = audit.to_frame()
    assert list(table) == ["row", "given", "suggested", "score"]
    assert table.given.tolist() == names[y[table.row]].tolist()
    assert table.suggested.tolist() == names[truth[table.row]].tolist()
    assert table.score.is_monotonic_decreasing
    assert len(audit) == (audit.suspicion > 0).sum()
    assert abs(audit.suspicion).max() <= 1


def test_clean_labels_leave_no_suspects():
    audit = audit_labels(*blobs(rate=0)[:2], C=1.0)
    assert len(audit) == 0
    assert audit.to_frame().shape == (0, 4)


def test_a_rare_class_is_not_suspect_for_being_rare():
    X, y, truth = blobs((400, 30), rate=0.1)
    audit = audit_labels(X, y)
    assert not ((truth == 1) & (y == 1))[audit.rows].any()
    assert average_precision_score(y != truth, audit.suspicion) > 0.95


def test_margins_come_from_models_that_never_saw_the_row():
    X, y, _ = blobs()
    audit = audit_labels(X, y, C=0.5, v=1.5, cv=KFold(3).split(X), scale=False)
    for train, test in KFold(3).split(X):
        given = X[train], y[train], compute_sample_weight("balanced", y[train])
        rows, labels, weights = map(torch.from_numpy, given)
        model = solve(rows, labels, 0.5, 1.5, sample_weight=weights, start="hinge")
        expected = (2 * y[test] - 1) * (X[test] @ model.weight.numpy() + model.bias.item())
        np.testing.assert_allclose(audit.margins[test], expected, atol=0.05)
    assert (audit.C, audit.v, audit.eps) == (0.5, 1.5, 0.1)


def test_folds_expose_wrong_labels_that_one_model_learns_by_heart():
    rng = np.random.default_rng(0)
    truth = np.arange(80) % 2
    X, y = rng.normal(size=(80, 300)) + 0.7 * truth[:, None], flip_labels(truth, 0.1, 0)
    assert len(audit_labels(X, y, C=10.0, cv=None)) == 0
    assert average_precision_score(y != truth, audit_labels(X, y, C=10.0).suspicion) > 0.9


def test_a_generator_of_folds_serves_the_whole_search():
    X, y, truth = blobs()
    audit = audit_labels(X, y, cv=KFold(3).split(X))
    assert average_precision_score(y != truth, audit.suspicion) > 0.9


@pytest.mark.parametrize(
    ("features", "labels"),
    [
        (pd.DataFrame, lambda y: pd.Series(y, index=y + 7, dtype="category")),
        (sparse.coo_array, lambda y: y[:, None]),
        (lambda X: torch.tensor(X, requires_grad=True).bfloat16(), torch.tensor),
        (lambda X: torch.tensor(X).to_sparse(), lambda y: torch.tensor(y).bool()),
        (np.ndarray.tolist, np.ndarray.tolist),
    ],
)
def test_any_container_gives_the_same_suspects(features, labels):
    X, y, truth = blobs()
    audit = audit_labels(features(X), labels(y), C=1.0)
    assert sorted(audit.rows) == np.flatnonzero(y != truth).tolist()
    assert (audit.suggested == truth[audit.rows]).all()


def test_units_do_not_matter_and_the_seed_does():
    X, y, _ = blobs()
    margins = audit_labels(X, y, C=1.0).margins
    rescaled = audit_labels(X * [1e6, 1e-6, 1, 1] + 100, y, C=1.0).margins
    np.testing.assert_allclose(rescaled, margins, atol=1e-3)
    assert abs(audit_labels(X, y, C=1.0, seed=1).margins - margins).max() > 0.01


@pytest.mark.parametrize("C", [None, 1.0])
def test_a_class_of_one_row_is_not_suspect(C):
    X, y, _ = blobs(rate=0)
    X[5], y[5] = -8, 2
    audit = audit_labels(X, y, C=C)
    assert len(audit) == 0
    assert audit.labels[5] == 2


def test_useless_features_warn():
    with pytest.warns(SlideWarning, match="do not tell the classes apart"):
        audit_labels(np.ones((40, 2)), [0] * 30 + [1] * 10)
    with pytest.warns(SlideWarning, match="do not tell the classes apart"):
        audit_labels(np.zeros((120, 8)), np.arange(120) % 2)


@pytest.mark.parametrize("seed", [None, np.random.RandomState(0)])
def test_any_of_scikit_learns_seeds_serves(seed):
    assert len(audit_labels(*blobs(rate=0)[:2], seed=seed)) == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": np.full((8, 2), np.nan)}, "NaN"),
        ({"X": np.empty((0, 2))}, "0 sample"),
        ({"y": [0, 1]}, "one label for each of the 8 rows"),
        ({"y": ["a", "", np.nan, None] * 2}, "one class"),
        ({"X": None}, "only beside pred_probs"),
        ({"pred_probs": np.ones((8, 3)) / 3}, "a column for each of 0, 1"),
        ({"pred_probs": np.full((8, 2), -2.0)}, "softmax of logits"),
        ({"pred_probs": np.full((8, 2), np.nan)}, "pred_probs contains NaN"),
        ({"pred_probs": pd.DataFrame({"no": [1] * 8, "yes": 0})}, "must be named 0, 1"),
        ({"y": [1] * 8}, "one class"),
        ({"y": np.linspace(0, 1, 8)}, "not measurements"),
        ({"y": np.arange(16).reshape(8, 2)}, "tags and must hold 0 and 1"),
        ({"groups": [0, 1]}, "groups must name one for each of the 8 rows"),
        ({"groups": ["a", None] * 4}, r"groups has no value in rows \[1, 3, 5, 7\]"),
        ({"sample_weight": [-1] * 8}, "not negative"),
        ({"C": -1.0}, "C must"),
        ({"v": 0.0}, "v must"),
        ({"cv": 1}, "at least 2 folds"),
        ({"cv": [(range(4), range(4, 8))]}, "every row exactly once"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        audit_labels(**{"X": np.arange(16.0).reshape(8, 2), "y": [0, 1] * 4} | changes)


@pytest.mark.slow
@pytest.mark.usefixtures("data_dir")
def test_flips_in_real_data_are_found():
    data = load_dataset("cod-rna")
    X, truth = data.X_train[::10], data.y_train[::10]
    y = flip_labels(truth, 0.15, 0)
    assert average_precision_score(y != truth, audit_labels(X, y).suspicion) > 0.9


def test_the_most_confused_pair_comes_first():
    X, _, truth = blobs((60, 60, 60))
    y = truth.copy()
    y[np.flatnonzero(truth == 2)[:7]], y[np.flatnonzero(truth == 0)[:3]] = 1, 2
    table = audit_labels(X, np.array(["a", "b", "c"])[y]).confusions()
    assert table.to_numpy().tolist() == [["b", "c", 7], ["c", "a", 3]]
    assert list(table) == ["given", "suggested", "rows"]
    assert audit_labels(X, truth).confusions().shape == (0, 3)


def test_clean_ordered_grades_are_not_accused():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 3))
    y = np.digitize(X[:, 0] + 0.5 * X[:, 1] + 0.1 * rng.normal(size=600), [-1, -0.3, 0.3, 1])
    assert len(audit_labels(X, y)) < 0.1 * len(y)


def test_a_kernel_finds_the_flips_in_rings():
    X, truth = make_circles(300, noise=0.08, factor=0.4, random_state=0)
    y = flip_labels(truth, 0.1, 0)
    audit = audit_labels(X, y, kernel="rbf")
    assert (audit.margins < 0).tolist() == (y != truth).tolist()
    assert sorted(audit.rows) == np.flatnonzero(y != truth).tolist()


@pytest.mark.parametrize(("name", "floor"), [("music", 0.85), ("labelme", 0.81)])
def test_peoples_mistakes_are_found_and_the_list_ends_near_their_number(data_dir, name, floor):
    data = np.load(data_dir / "features" / f"{name}.npz")
    wrong = data["y"] != data["y_true"]
    audit = audit_labels(data["X"], data["y"])
    assert average_precision_score(wrong, audit.suspicion) > floor
    assert 2 / 3 < len(audit) / wrong.sum() < 3 / 2


def test_a_clean_rare_class_that_overlaps_is_not_accused():
    y = (np.arange(1500) < 20).astype(int)
    X = np.random.default_rng(0).normal(size=(1500, 6)) + 1.5 * y[:, None] * (np.arange(6) < 2)
    audit = audit_labels(X, y)
    assert y[audit.rows].sum() <= 4
    assert audit.labels[:20].sum() >= 16


def test_labels_that_stray_into_a_rare_class_are_found():
    X, y, truth = blobs((900, 20), rate=0)
    y[np.flatnonzero(truth == 0)[:30]] = 1
    audit = audit_labels(X, y)
    assert len(audit) >= 20
    assert (y != truth)[audit.rows].all()


def test_the_best_labels_mend_suspects_only():
    X, y, truth = blobs((60, 60, 60), rate=0.2)
    audit = audit_labels(X, y)
    assert (audit.labels == truth).mean() > 0.95
    assert set(np.flatnonzero(audit.labels != y)) <= set(audit.rows)


@pytest.mark.parametrize("spread", [0, 1e-4, 0.5])
def test_copies_and_groups_do_not_vouch_for_each_other(spread):
    rng, truth = np.random.default_rng(0), np.arange(80) % 2
    X, y = rng.normal(size=(80, 60)) + 0.8 * truth[:, None], flip_labels(truth, 0.1, 0)
    source = np.repeat(np.arange(80), 5)
    X = X[source] + spread * rng.normal(size=(400, 60))
    groups = np.char.add("patient ", source.astype(str)) if spread == 0.5 else None
    audit = audit_labels(X, y[source], groups=groups)
    wrong = (y != truth)[source]
    assert (audit.suspicion > 0)[wrong].mean() > 0.8
    if groups is None:
        assert np.array_equal(sorted(audit.repeats, key=min), np.arange(400).reshape(80, 5))
    else:
        assert audit.repeats == ()
        assert (
            audit_labels(X, y[source]).suspicion[wrong].mean() < audit.suspicion[wrong].mean() - 0.2
        )


def test_rows_that_differ_along_a_minor_axis_are_no_copies():
    X, y, _ = blobs((200, 200), rate=0)
    rng = np.random.default_rng(0)
    X = X @ rng.normal(size=(4, 300)) + rng.normal(size=(400, 300))
    X[1], y[1] = X[0], y[0]
    X[3], y[3] = X[2], y[2]
    X[3] += np.linalg.svd(X - X.mean(0))[2][-1] * 10
    assert [each.tolist() for each in audit_labels(X, y).repeats] == [[0, 1]]


def test_two_classes_that_differ_only_along_a_minor_axis_are_told_apart():
    rng, truth = np.random.default_rng(0), np.arange(3000) % 2
    X = rng.normal(size=(3000, 200)) * np.where(np.arange(200) < 130, 1, 0.15)
    X[:, -1] += 0.5 * truth
    X, y = X @ np.linalg.qr(rng.normal(size=(200, 200)))[0], flip_labels(truth, 0.1, 0)
    assert ((audit_labels(X, y).margins > 0) == (y == truth)).mean() > 0.75


def test_classes_that_take_turns_are_both_in_the_samples():
    X, y, truth = blobs((2000, 2000))
    order = truth.argsort(kind="stable").reshape(2, -1).T.ravel()
    y = np.where(np.arange(4000) < 40, y[order], truth[order])
    assert sorted(audit_labels(X[order], y).rows) == np.flatnonzero(y != truth[order]).tolist()


def test_weights_say_which_rows_to_believe():
    X, y, truth = blobs((150, 150), rate=0)
    junk = np.arange(300) % 3 > 0
    y[junk] = 1 - truth[junk]
    assert not junk[audit_labels(X, y).rows].any()
    light = audit_labels(X, y, sample_weight=np.where(junk, 0.01, 1))
    assert sorted(light.rows) == np.flatnonzero(junk).tolist()
    ignored = audit_labels(X, y, sample_weight=~junk)
    assert (len(ignored), ignored.labels.tolist()) == (0, y.tolist())
    assert not junk[ignored.to_check(300)].any()


def test_each_wrong_tag_is_a_suspect():
    X, _, classes = blobs((60, 60, 60))
    truth = pd.DataFrame({"red": classes == 0, "round": classes < 2, "never": False})
    tags = truth.copy()
    tags.loc[[3, 9], "red"] ^= True
    tags.loc[9, "round"] ^= True
    audit = audit_labels(X, tags)
    table = audit.to_frame()
    assert set(zip(table.row, table.tag, strict=True)) == {(3, "red"), (9, "red"), (9, "round")}
    assert table.score.tolist() == [
        audit.suspicion[r, int(t == "round")] for r, t in table.values[:, :2]
    ]
    np.testing.assert_array_equal(audit.labels, truth.to_numpy(), strict=True)
    assert list(audit.confusions()) == ["tag", "given", "suggested", "rows"]


def test_a_memory_map_is_audited_as_it_is(tmp_path):
    X, y, truth = blobs()
    np.save(tmp_path / "X.npy", X.astype(np.float16))
    audit = audit_labels(np.load(tmp_path / "X.npy", mmap_mode="r"), y)
    assert sorted(audit.rows) == np.flatnonzero(y != truth).tolist()
