from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

from torch_slide.audit import audit_votes

pytestmark = pytest.mark.filterwarnings("error")

SKILLS = [0.9, 0.8, 0.8, 0.6, 0.0]


@pytest.fixture(scope="module")
def crowd():
    rng, truth = np.random.default_rng(0), np.arange(600) % 3
    X = 1.8 * np.eye(3, 6)[truth] + rng.normal(size=(600, 6))
    votes = np.where(rng.random((600, 5)) < SKILLS, truth[:, None], rng.integers(3, size=(600, 5)))
    votes[rng.random(votes.shape) < 0.6] = -1
    voted = (votes >= 0).any(1)
    return SimpleNamespace(X=X, truth=truth, votes=votes, voted=voted, audit=audit_votes(X, votes))


def test_the_consensus_beats_the_majority_and_labels_rows_without_votes(crowd):
    audit, voted = crowd.audit, crowd.voted
    right = audit.labels == crowd.truth
    assert right[voted].mean() > (audit.majority == crowd.truth)[voted].mean() + 0.04
    assert right[~voted].mean() > 0.7
    assert abs(audit.confidence.mean() - right.mean()) < 0.05
    assert pd.isna(audit.majority).tolist() == (~voted).tolist()
    assert sorted(audit.rows) == np.flatnonzero(voted & (audit.labels != audit.majority)).tolist()
    counts = (crowd.votes[voted, :, None] == np.arange(3)).sum(1)
    assert (
        counts[np.arange(len(counts)), audit.majority[voted].astype(int)] == counts.max(1)
    ).all()


def test_each_annotator_gets_about_their_true_accuracy(crowd):
    table, cast = crowd.audit.annotators, crowd.votes >= 0
    assert table.votes.tolist() == cast.sum(0).tolist()
    true = (crowd.votes == crowd.truth[:, None]).sum(0) / cast.sum(0)
    np.testing.assert_allclose(table.accuracy, true, atol=0.06)


@pytest.mark.slow
def test_names_nan_and_a_row_for_each_vote_give_the_same_consensus(crowd):
    names, items = np.array(["a", "b", "c", None]), [f"item {row}" for row in range(600)]
    wide = pd.DataFrame(names[crowd.votes], items, list("vwxyz"))
    long = wide.melt(var_name="who", ignore_index=False).dropna().rename_axis("item").reset_index()
    by_row = audit_votes(
        pd.DataFrame(crowd.X, items),
        long.sample(frac=1, random_state=0),
        annotator="who",
        label="value",
    )
    for audit in audit_votes(crowd.X, wide.fillna({"v": ""})), by_row:
        assert audit.labels.tolist() == names[crowd.audit.labels].tolist()
        assert audit.annotators.index.tolist() == list("vwxyz")
    floats = audit_votes(crowd.X, torch.tensor(np.where(crowd.votes < 0, np.nan, crowd.votes)))
    np.testing.assert_array_equal(floats.labels, crowd.audit.labels, strict=True)


def test_an_annotator_who_swaps_two_classes_still_helps(crowd):
    swapper = np.array([1, 0, 2])[crowd.truth]
    audit = audit_votes(crowd.X, np.column_stack([crowd.votes, swapper, np.full(600, -1)]))
    assert (audit.labels == crowd.truth).mean() > 0.95
    assert audit.annotators.accuracy[5] < 0.4
    assert np.isnan(audit.annotators.accuracy[6])


@pytest.mark.parametrize("alike", [1, 0.9])
def test_annotators_who_copy_each_other_count_about_once(crowd, alike):
    rng = np.random.default_rng(2)
    careful = np.where(
        rng.random((600, 3)) < 0.75, crowd.truth[:, None], rng.integers(3, size=(600, 3))
    )
    source = np.where(rng.random(600) < 0.2, crowd.truth, rng.integers(3, size=600))
    copies = np.where(rng.random((600, 6)) < alike, source[:, None], rng.integers(3, size=(600, 6)))
    audit = audit_votes(crowd.X, np.column_stack([careful, copies]))
    assert (audit.majority == crowd.truth).mean() < 0.6
    assert (audit.labels == crowd.truth).mean() > 0.93
    assert audit.annotators.weight[:3].min() > 0.9
    assert audit.annotators.weight[3:].sum() < 2


def test_rules_of_one_class_beat_their_majority_even_beside_one_that_always_fires(crowd):
    rng, named = np.random.default_rng(1), np.arange(9) % 3
    fires = rng.random((600, 9)) < np.where(crowd.truth[:, None] == named, 0.3, 0.03)
    votes = np.column_stack([np.where(fires, named, -1), np.zeros(600, int)])
    audit = audit_votes(crowd.X, votes)
    assert (audit.majority == crowd.truth).mean() < 0.75
    assert (audit.labels == crowd.truth).mean() > 0.85


@pytest.mark.slow
def test_checks_overrule_a_mistake_that_all_annotators_share(make):
    data = make()
    votes = np.where(np.random.default_rng(0).random((600, 3)) < 0.6, data.y[:, None], -1)
    plain = audit_votes(data.X, votes)
    checked = {row: data.truth[row] for row in plain.to_check(60)}
    audit = audit_votes(data.X, votes, checked=checked)
    assert (plain.labels == data.truth.numpy()).mean() < 0.85
    assert (audit.labels == data.truth.numpy()).mean() > 0.94
    assert audit.noise_rate.low < (data.y != data.truth).float().mean() < audit.noise_rate.high


@pytest.mark.slow
@pytest.mark.parametrize(("name", "floor"), [("music", 0.79), ("youtube", 0.83)])
def test_real_annotators_and_rules(data_dir, name, floor):
    data = np.load(data_dir / "features" / f"{name}.npz")
    assert (audit_votes(data["X"], data["votes"]).labels == data["y_true"]).mean() > floor


@pytest.mark.parametrize(
    ("votes", "message"),
    [
        (np.zeros((5, 2), int), "a row for each of the 8 rows"),
        (np.arange(8) % 2, "a column for each annotator"),
        (np.full((8, 2), -1), r"name the classes \[\]"),
        ([[-1, 1]] * 8, "-1 means no vote"),
        (np.linspace(0, 1, 16).reshape(8, 2), "not measurements"),
        (pd.DataFrame({"item": [0], "worker": [0], "label": [0]}), r"no column \['annotator'\]"),
        (pd.DataFrame({"item": [0, 8], "annotator": 0, "label": [0, 1]}), r"items \[8\]"),
        (pd.DataFrame({"item": [0, 1], "annotator": ["a", None], "label": [0, 1]}), "no 'annot"),
    ],
)
def test_bad_votes_name_their_cause(votes, message):
    with pytest.raises(ValueError, match=message):
        audit_votes(np.arange(16.0).reshape(8, 2), votes)


def test_a_class_is_not_split_by_its_type(crowd):
    votes = pd.DataFrame(crowd.votes).astype({0: str, 1: float})
    with pytest.raises(ValueError, match="both as text and as numbers"):
        audit_votes(crowd.X, votes)


def test_minus_one_beside_empty_cells_is_not_dropped_in_silence(crowd):
    sentiments = np.where(crowd.votes < 0, np.nan, crowd.votes - 1)
    with pytest.warns(UserWarning, match="read -1 as no vote"):
        audit_votes(crowd.X, sentiments)
