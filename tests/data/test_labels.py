"""Labels as people write them: spellings, joined tags, rows with none, and a model's opinions."""

import json

import numpy as np
import pandas as pd
import pytest

from torch_slide._core.messages import DataError, DataWarning
from torch_slide.data.detection import ColumnChoices
from torch_slide.data.training import load_training_data
from torch_slide.data.votes import Votes
from torch_slide.io.options import ReadOptions
from torch_slide.io.sources import read_splits

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(120, 2)).round(3), columns=["a", "b"])


def labelled(labels):
    return TABLE.assign(label=np.resize(np.array(labels, dtype=object), 120))


def named(data, rows):
    if data.has_tags:
        return [data.classes[row > 0].tolist() for row in rows.y]
    return [data.classes[k] if k >= 0 else None for k in rows.y]


@pytest.mark.parametrize(
    "slip",
    [
        *["NOT SPAM", "Not  spam", "notspam", "not spam.", "not spam .", "not spam\u200b"],
        "\uff4e\uff4f\uff54\u3000spam\u3002",
    ],
)
def test_spellings_of_a_label_or_a_category_are_the_commonest_one(load, slip):
    words = ["not spam", "spam", "not spam", slip]
    table = labelled(words).assign(earlier=np.repeat(words, 30))
    data = load(table, test=table[::-1])
    assert named(data, data.train)[:4] == ["not spam", "spam", "not spam", "not spam"]
    assert data.featurizer.feature_names[2:] == ["earlier=not spam", "earlier=spam"]
    np.testing.assert_array_equal(data.test.X[::-1], data.train.X)
    np.testing.assert_array_equal(data.test.y[::-1], data.train.y)


@pytest.mark.parametrize(
    "labels", [["A", "a", "b"], ["AA", "Aa", "aa"], ["x 1 2", "x 12"], [".", "..", "..."]]
)
def test_labels_that_may_mean_different_things_stay_apart(load, labels):
    assert load(labelled(labels)).classes.tolist() == labels


def test_the_case_of_y_and_n_means_nothing(load):
    data = load(labelled(["Y", "N", "y", "Y", "N", "n"]), test=labelled(["y", "n"]))
    assert named(data, data.train)[:6] == list("YNYYNN")
    assert named(data, data.test)[:2] == list("YN")


@pytest.mark.parametrize(
    "mark", ["|", ";", ", ", "#", " / ", "+", " ", "\t", "\u3001", "::", " and "]
)
def test_tags_joined_by_a_mark_are_tags_in_training_and_test_rows(load, mark):
    tags = [["bug"], ["ui"], ["bug", "ui"], ["docs"], ["docs", "ui"], ["bug", "docs"]]
    table = labelled([mark.join(each) for each in tags])
    data = load(table, test=table[2:3])
    assert named(data, data.train)[:6] == tags
    assert named(data, data.test) == [["bug", "ui"]]
    assert not load(table, categorical=["label"]).has_tags


@pytest.mark.parametrize(
    "labels",
    [
        ["animal", "animal|cat", "animal|dog", "plant|fern"],
        ["red;small", "red;large", "blue;small", "blue;large"],
        ["Lee, Ann", "Lee, Bo", "Roy, Ann"],
        ["good", "very good", "bad", "very bad"],
        ["wolf", "spider", "wolf spider"],
        ["C", "C#", "C++", "F#"],
        ["1", "1,5", "2", "2,5"],
        ["Yes, always", "Yes, sometimes", "No, never", "No, sometimes", "Unsure"],
        ["under $10,000", "$10,000 to $50,000", "over $50,000"],
        ["C major", "C# major", "C# minor", "F# major", "F# minor"],
        ["left", "centre left", "centre", "centre right", "right"],
        ["[0, 10]", "[10, 20]", "[21, 30]"],
    ],
)
def test_a_mark_within_names_makes_no_tags(load, labels):
    data = load(labelled(labels))
    assert not data.has_tags
    assert len(data.classes) == len(labels)


def test_tags_may_stand_in_angle_brackets(load):
    data = load(table := labelled(["<c>", "<c><go>", "<go>", "<sql>"]), test=table[:2])
    assert data.classes.tolist() == ["c", "go", "sql"]
    assert named(data, data.test) == [["c"], ["c", "go"]]


def test_a_test_row_of_two_numbered_tags_is_no_range(load):
    data = load(labelled(["[1, 2]", "[3]", "[2, 3]"]), test=labelled(["[1, 2]"]))
    assert named(data, data.test)[0] == [1, 2]


def test_an_object_with_no_key_for_the_class_is_refused(load):
    objects = [json.dumps({"mood": mood, "by": "ann"}) for mood in ("good", "bad")]
    with pytest.raises(DataError, match=r"line 2: .* such as 'mood', to 'label'"):
        load(labelled(objects))
    renamed = [text.replace("mood", "label") for text in objects]
    assert load(labelled(renamed)).classes.tolist() == ["bad", "good"]


def tagged(share, several, reached):
    """Each tag shifts a column. The last rows have no tag: rightly so, if they were reached."""
    tags = RNG.random((600, 3)) < 0.3 * several
    tags[np.arange(600), RNG.integers(3, size=600)] = True
    late = np.arange(600) >= 600 * (1 - share)
    X = RNG.normal(size=(600, 3)) + 3 * (tags & ~(late[:, None] & reached))
    lists = [json.dumps(np.compress(row, list("xyz")).tolist()) for row in tags & ~late[:, None]]
    return pd.DataFrame(X, columns=list("abc")).assign(label=lists)


def test_empty_lists_on_rows_that_nobody_has_reached_are_no_labels(load):
    data = load(table := tagged(0.6, several=False, reached=False), test=table[200:300])
    assert ((data.train.y < 0) == (np.arange(600) >= 240)).all()
    assert len(data.test.y) == 40
    data = load(tagged(0.6, several=True, reached=False))
    assert data.positions.tolist() == list(range(240))
    assert data.train.y.any(axis=1).all()


@pytest.mark.parametrize("several", [False, True])
def test_empty_lists_on_rows_that_differ_mean_that_no_tag_applies(load, several):
    assert load(tagged(0.4, several, reached=True)).train.y.shape == (600, 3)


@pytest.mark.parametrize(
    ("labels", "options", "expected"),
    [
        (["cat", "", "dog", "NaN", "INF"], {}, ["cat", None, "dog", None, "INF"]),
        ([0, 1, 2, -1, "inf", "-inf", ""], {}, [0, 1, 2, None, None, None, None]),
        (["0.0", "1.0", "2.0", "-1.0"], {}, [0, 1, 2, None]),
        ([-1, 1], {}, [-1, 1]),
        ([-2, -1, 0, 1, 2], {}, [-2, -1, 0, 1, 2]),
        ([-1, 0, 1], {"unlabelled": "-1"}, [None, 0, 1]),
        ([-1, 0, 1, 2], {"unlabelled": False}, [-1, 0, 1, 2]),
        (["cat", "dog", "To do"], {"unlabelled": "todo"}, ["cat", "dog", None]),
    ],
)
def test_rows_with_no_label_are_kept_for_training_and_not_for_the_test(
    load, labels, options, expected
):
    data = load(labelled(labels), test=labelled(labels)[: len(labels)], **options)
    assert named(data, data.train) == np.resize(np.array(expected, dtype=object), 120).tolist()
    assert named(data, data.test) == [each for each in expected if each is not None]
    assert data.labelled().positions.tolist() == np.flatnonzero(data.train.y >= 0).tolist()


def test_minus_one_beside_zero_and_one_is_a_class_with_a_warning(load):
    with pytest.warns(DataWarning, match="--unlabelled"):
        assert load(labelled([-1, 0, 1])).classes.tolist() == [-1, 0, 1]


def test_test_labels_may_be_an_array_and_errors_name_the_test_rows():
    y = np.arange(120) % 2
    given = TABLE, ReadOptions(labels=y), ColumnChoices(), TABLE[:9]
    data = load_training_data(*given, ReadOptions(labels=y[:9]))
    np.testing.assert_array_equal(data.test.y, y[:9])
    with pytest.raises(DataError, match=r"^test: has no labels"):
        load_training_data(*given, ReadOptions())


SHARES = RNG.dirichlet(np.ones(3), 120).round(4)


@pytest.mark.parametrize(
    ("columns", "wanted"),
    [
        ({"p_not_ok": SHARES[:, 1], "p_ok": SHARES[:, 2], "p_bad": SHARES[:, 0]}, ["p_*"]),
        ({f"p{k}": SHARES[:, k] for k in range(3)}, ["p0,p1", "p2"]),
        ({"opinion": SHARES.tolist()}, ["opinion"]),
    ],
)
def test_another_models_probabilities_are_ordered_by_class_and_are_no_features(
    load, columns, wanted
):
    data = load(labelled(["bad", "not ok", "ok"]).assign(**columns), pred_probs=wanted)
    np.testing.assert_allclose(data.pred_probs, SHARES)
    assert data.featurizer.feature_names == ["a", "b"]


@pytest.mark.parametrize(("name", "place"), [("score", 1), ("P(ham)", 0), ("p_spam", 1)])
def test_one_probability_serves_two_classes(load, name, place):
    data = load(labelled(["ham", "spam"]).assign(**{name: SHARES[:, 0]}), pred_probs=[name])
    np.testing.assert_allclose(data.pred_probs[:, place], SHARES[:, 0])


def test_columns_that_are_no_probabilities_of_the_classes_are_refused(load):
    with pytest.raises(DataError, match="one for each class"):
        _ = load(labelled([0, 1, 2]), pred_probs=["a"]).pred_probs
    with pytest.raises(DataError, match=r"line \d+: pred_probs= needs a number from 0 to 1"):
        _ = load(labelled([0, 1]), pred_probs=["a"]).pred_probs


def test_a_refusal_names_the_likeliest_column_of_labels(load):
    table = pd.DataFrame(RNG.normal(size=(120, 20))).add_prefix("x")
    table.insert(3, "member", [0, 1] * 60)
    table.insert(17, "mood", ["good", "bad", "mixed"] * 40)
    with pytest.raises(DataError, match="'mood' looks most like them, or else 'member'"):
        load(table)
    with pytest.raises(DataError, match="'mood' comes closest"):
        load(table, label="moods")
    with pytest.raises(DataError, match="'mood' looks most like them"):
        load(table.assign(mood=table.mood[:12]))


def regions(names, missing=None):
    """Each class shifts a column of its own. `missing` replaces the labels where `d` is high."""
    random = np.random.default_rng(1)
    y = random.integers(len(names), size=300)
    labels = np.array(names, dtype=object)[y]
    X = random.normal(size=(300, 4)) + 2 * np.eye(4)[y]
    if missing:
        labels[X[:, 3] > 0.5] = missing
    return pd.DataFrame(X, columns=list("abcd")).assign(region=labels)


@pytest.mark.parametrize("names", ["Cl K Na", "Major Minor None", "APAC EMEA NA", "DE NA ZA"])
def test_a_class_may_be_named_like_a_missing_label(load, names):
    table = regions(names.split())
    data = load(table, test=table[:40])
    assert named(data, data.train) == table.region.tolist()
    assert named(data, data.test) == table.region[:40].tolist()
    assert not data.train.rows.warnings


def test_na_beside_one_other_label_is_a_class_with_a_warning(load):
    data = load(regions(["NA", "abroad"]), label="region")
    assert data.classes.tolist() == ["NA", "abroad"]
    assert "read 'NA' as a class" in data.train.rows.warnings[0]


@pytest.mark.parametrize("mark", ["NA", "N/A", "null"])
@pytest.mark.parametrize("names", ["ham spam", "AD CN MCI", "CR PD SD", "NO YES"])
def test_labels_that_are_missing_for_a_reason_are_no_class(load, names, mark):
    data = load(regions(names.split(), mark), label="region")
    assert data.classes.tolist() == names.split()
    warning = f"read {mark!r} as no label (if it is a class, pass --no-unlabelled)"
    assert data.train.rows.warnings == [warning]


def test_a_last_column_that_is_mostly_na_is_not_taken_for_the_labels(load):
    remarks = ["late", "torn", *["NA"] * 8] * 30
    with pytest.raises(ValueError, match="cannot tell which column"):
        load(regions(["ham", "spam"]).assign(remark=remarks))


def test_na_beside_regions_is_a_vote(save):
    (rows,) = read_splits(save("x,ann,bob\n1,EU,NA\n2,NA,\n3,APAC,EU\n"))
    assert Votes(rows, ["ann", "bob"]).codes.tolist() == [[1, 2], [2, -1], [0, 1]]


def test_the_user_may_say_what_na_means(load):
    table = regions(["N/A", "fail", "pass"])
    assert load(table, label="region", unlabelled=False).classes.tolist() == ["N/A", "fail", "pass"]
    table = regions(["EU", "NA", "SA"])
    assert load(table, label="region", unlabelled="NA").classes.tolist() == ["EU", "SA"]


def test_na_is_a_tag_where_it_is_joined_to_others(load):
    data = load(labelled(["EU|NA", "NA", "EU", "NA|SA", "SA"]))
    assert named(data, data.train)[:2] == [["EU", "NA"], ["NA"]]
