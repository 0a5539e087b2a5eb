"""`audit_data` speaks of the user's own rows and labels."""

import pickle

import numpy as np
import pandas as pd
import pytest

from torch_slide.model.auditing import audit_data

NAMES = np.array(["ash", "elm", "oak"])
TRUE = np.arange(120) % 3
QUICK = {"C": 1, "folds": 3}


@pytest.fixture
def trees():
    """Row 7 is an elm that is labelled as an oak. The index is not the position."""
    X = 8 * np.eye(3)[TRUE] + np.random.default_rng(0).normal(size=(120, 3))
    frame = pd.DataFrame(X, index=range(500, 620)).add_prefix("x").assign(label=NAMES[TRUE])
    frame.loc[507, "label"] = "oak"
    return frame


@pytest.mark.parametrize("form", ["frame", "file", "arrays", "texts", "dataset"])
def test_every_source_names_the_same_suspect(trees, form, tmp_path, capsys):
    source, labels = trees, None
    if form == "file":
        trees.to_csv(source := tmp_path / "trees.csv", index=False)
    elif form == "arrays":
        source, labels = trees.iloc[:, :3].to_numpy(), trees.label
    elif form == "texts":
        source = [f"{NAMES[y]} leaves and {NAMES[y]} bark by house {k}" for k, y in enumerate(TRUE)]
        labels = list(trees.label)
    elif form == "dataset":
        source = pytest.importorskip("datasets").Dataset.from_dict(trees.to_dict("list"))
    audit = audit_data(source, labels=labels, **QUICK)
    assert audit.to_frame().iloc[:, :3].to_numpy().tolist() == [[7, "oak", "elm"]]
    assert audit.labels.tolist() == NAMES[TRUE].tolist()
    assert tuple(capsys.readouterr()) == ("", "")


def test_answers_go_by_position_and_are_not_asked_again(trees):
    trees.loc[[510, 511], "label"] = None
    audit = audit_data(trees, checked={7: "Elm", 8: None, 9: "?"}, **QUICK)
    assert (len(audit), audit.labels[[7, 10, 11]].tolist()) == (0, ["elm", "elm", "oak"])
    assert set(range(120)) - set(audit.to_check(200, skip=[0])) == {0, 7, 8, 9}
    again = pickle.loads(pickle.dumps(audit.with_checks({3: "oak", 4: "?"})))
    assert again.labels[3] == "oak"
    assert set(range(120)) - set(again.to_check(200)) == {3, 4}


def test_rows_that_cannot_be_used_keep_their_positions(trees):
    tags = [[name] if k % 4 else [name, "old"] for k, name in enumerate(NAMES[TRUE])]
    frame = trees.assign(age=8.0 * (np.arange(120) % 4 == 0), label=tags)
    frame["label"] = [None, None, *tags[2:7], ["elm", "old"], *tags[8:]]
    audit = audit_data(frame, label="label", checked={5: ["oak"]}, **QUICK)
    assert (audit.rows.tolist(), audit.tags.tolist(), audit.labels.shape) == (
        [7],
        ["old"],
        (120, 4),
    )
    assert set(range(120)) - set(audit.to_check(200)) == {0, 1, 5}


@pytest.mark.parametrize("named", [False, True])
def test_another_models_probabilities_count(trees, named):
    trees.iloc[:, :3] = np.random.default_rng(1).normal(size=(120, 3))
    opinions = 0.05 + 0.85 * np.eye(3)[TRUE]
    opinions = pd.DataFrame(opinions, columns=NAMES).iloc[:, ::-1] if named else opinions
    assert audit_data(trees, pred_probs=opinions, **QUICK).rows[0] == 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"checked": {507: "elm"}}, "key 507.*from 0 to 119"),
        ({"checked": {7: "yew"}}, "row 7: 'yew' is not a label"),
        ({"checked": [7, 8]}, "checked= takes paths"),
        ({"pred_probs": np.ones((120, 2))}, r"\(120, 3\); it has \(120, 2\)"),
        ({"votes": ["x0"], "label": "label"}, "leave out label="),
        ({"balanced": True}, "no use for balanced="),
    ],
)
def test_an_error_names_the_keyword(trees, options, message):
    with pytest.raises(ValueError, match=message):
        audit_data(trees, **options)


@pytest.mark.parametrize(
    ("name", "message"), [("label", "than chance"), ("coin", "pass label=.kind")]
)
def test_labels_that_cannot_be_learned_are_a_warning(trees, name, message):
    frame = trees.rename(columns={"label": "kind"})
    frame[name] = np.random.default_rng(2).choice(["heads", "tails"], 120)
    with pytest.warns(UserWarning, match=message):
        audit_data(frame, **QUICK)


@pytest.mark.filterwarnings("error")
def test_a_class_that_is_mostly_mislabelled_is_no_warning():
    random = np.random.default_rng(0)
    X = random.normal(size=(600, 2))
    audit = audit_data(X, labels=(X[:, 0] > 0) & (random.random(600) < 0.25), kernel="linear")
    assert audit.to_check(5).shape == (5,)
