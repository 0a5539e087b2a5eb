"""Ordinary tables that would give a confident and useless model."""

import numpy as np
import pandas as pd
import pytest

from torch_slide.data.diagnostics import warn_if_unlearned

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 2)).round(2)
Y = X.sum(1) + RNG.normal(size=200) > 0
TABLE = pd.DataFrame(X, columns=["a", "b"]).assign(label=np.where(Y, "yes", "no"))


def beside(column, **options):
    return pd.concat([pd.Series(column, name="extra"), TABLE], axis=1).to_csv(
        index=False, **options
    )


def warned(data):
    return " ".join(data.train.rows.warnings)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    "counter",
    [
        np.arange(200),
        9000.0 - 10 * np.arange(200),
        RNG.permutation(200) + 1001,
        np.delete(np.arange(230), RNG.choice(230, 30, replace=False)),
        np.arange(200) % 120,
        [f"{3000 + 7 * k}-{'CLFM'[k % 4]}{'XY'[k % 2]}" for k in range(200)],
        [f"case {k:03}" for k in range(200)],
    ],
    ids=["from 0", "falling", "shuffled", "with gaps", "restarting", "codes", "named"],
)
def test_a_row_counter_is_dropped_under_any_name(load, counter, header):
    np.testing.assert_array_equal(load(beside(counter, header=header)).train.X, X)


@pytest.mark.parametrize(
    "values",
    [
        RNG.integers(18, 90, 200),
        np.sort(RNG.integers(18, 90, 200)),
        RNG.choice(900_000, 200, replace=False),
        np.sort(RNG.choice(900_000, 200, replace=False)),
    ],
    ids=["ages", "sorted ages", "prices", "sorted prices"],
)
def test_whole_numbers_that_measure_are_kept(load, values):
    data = load(beside(values))
    np.testing.assert_array_equal(data.train.X[:, 0], values)
    assert not warned(data)


@pytest.mark.parametrize(
    ("cells", "names"),
    [
        (["2A", "1C", "2B", "1A"], ["extra=1A", "extra=1C", "extra=2A", "extra=2B"]),
        (["2kg", "1kg", "3kg", "4.5kg"], ["extra"]),
    ],
)
def test_codes_are_categories_and_units_are_not(load, cells, names):
    assert load(beside(cells * 50)).featurizer.feature_names[:-2] == names


@pytest.mark.parametrize(
    "leak",
    [
        Y.astype(int),
        np.where(Y, "closed", RNG.choice(["open", "stalled"], 200)),
        np.where(Y, RNG.choice([1, 3], 200), RNG.choice([2, 4], 200)),
        Y * 50 + RNG.random(200),
        np.where(Y, RNG.random(200), np.nan),
        (Y ^ (np.arange(200) == 9)).astype(int),
    ],
    ids=["copy", "words", "interleaved", "amount", "missing", "one slip"],
)
def test_a_column_that_gives_the_label_away_is_named(load, leak):
    assert "'extra' alone gives the label away" in warned(load(beside(leak)))
    assert not warned(load(beside(leak), drop=["extra"]))


def test_a_strong_column_is_no_leak(load):
    assert not warned(load(beside(Y * 2.5 + RNG.normal(size=200))))


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (["1.1", "1.10", "2.1"], ["1.1", "1.10", "2.1"]),
        (["1", "1.0", "+1", "2.00"], [1, 2]),
    ],
)
def test_sections_are_not_merged_as_numbers(load, labels, classes):
    assert load(TABLE.assign(label=np.resize(labels, 200)).to_csv()).classes.tolist() == classes


@pytest.mark.parametrize("separator", ["\t", ","])
@pytest.mark.parametrize("later", ["plain", 'a 5" nail', 'ends"', '"opens too'])
def test_a_quote_that_is_only_a_character_swallows_no_rows(load, separator, later):
    notes = ["plain"] * 200
    notes[20], notes[60] = '"opens and never closes', later
    rows = [["note", "a", "label"], *zip(notes, map(str, X[:, 0]), TABLE.label, strict=True)]
    data = load("\n".join(map(separator.join, rows)))
    assert data.train.rows.columns[0].tolist() == notes


@pytest.mark.parametrize(("shift", "warning"), [(0, "no better than chance"), (1.5, "commonest")])
def test_a_model_that_names_one_class_is_told_from_labels_that_are_noise(load, shift, warning):
    rare = np.arange(200) % 8 == 0
    train = load(TABLE.assign(a=X[:, 0] + shift * rare, label=rare)).train
    warn_if_unlearned(train.rows, train.y, ~rare, [], (train.X, train.y))
    assert warning in train.rows.warnings[-1]


def drawn(*choices):
    return [" ".join(str(RNG.choice(each)) for each in choices) for _ in range(200)]


def made_up(count):
    return ["".join(RNG.choice(list("abdeiklmnorstu"), 6)) for _ in range(count)]


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (drawn([f"pid{k}" for k in range(9999)], ["err28", "eth0", "oom"]), "NgramColumn"),
        ([f"level={'EWI'[k % 3]};pid={k * 17}" for k in range(200)], "NgramColumn"),
        ([f"{('disk_full', 'net_down')[k % 2]}:{k * 17}" for k in range(200)], "NgramColumn"),
        (drawn(made_up(12), made_up(12)), "NgramColumn"),
        ([text.title() for text in drawn(made_up(30), made_up(30), made_up(9))], "NgramColumn"),
        ([text.title() for text in drawn(made_up(40), made_up(5000))], None),
        (drawn([f"C-{k}" for k in range(110)]), None),
        ([np.random.default_rng(k).bytes(6).hex(":") for k in range(200)], None),
        ([f"order {k // 2}" for k in range(200)], None),
        (drawn([f"New {name}" for name in made_up(12)] + made_up(12)), "Column"),
    ],
    ids=[
        "log",
        "fields",
        "events",
        "phrases",
        "products",
        "people",
        "customers",
        "MAC",
        "orders",
        "towns",
    ],
)
def test_short_texts_are_told_from_identifiers_and_categories(load, cells, kind):
    table = TABLE.assign(extra=cells, label=TABLE.label[:60])  # too few to show that it is idle
    found = {each.name: type(each).__name__ for each in load(table).featurizer.columns}
    assert found.get("extra") == kind


@pytest.mark.parametrize("form", ["{}", "U{}"])
def test_a_column_named_like_an_identifier_is_one_although_it_repeats(load, form):
    users = list(map(form.format, RNG.choice(RNG.integers(10**6, size=35), 200)))
    assert load(TABLE.assign(user_id=users)).featurizer.feature_names == ["a", "b"]


VOTES = {"rater": RNG.choice(list("ABCDEFGH"), 300), "seconds": RNG.random(300)}


@pytest.mark.parametrize("differing", [["rater"], ["seconds"], ["rater", "seconds"]])
@pytest.mark.parametrize(
    "items",
    [
        {"text": drawn(*[made_up(50)] * 6)[:100]},
        {"vector": RNG.normal(size=(100, 8)).tolist()},
        {name: RNG.normal(size=100) for name in "abcd"},
        {name: RNG.normal(size=100) for name in "ab"},
        {f"q{k}": RNG.choice(list("wxyz"), 100) for k in range(14)},
    ],
    ids=["text", "embedding", "numbers", "two numbers", "categories"],
)
def test_rows_that_differ_in_a_few_columns_are_held_out_together(load, items, differing):
    item = RNG.permutation(300) // 3
    votes = {name: VOTES[name] for name in differing}
    table = pd.DataFrame(items).iloc[item].assign(**votes, label=item % 2)
    groups = load(table).groups
    assert ((groups[:, None] == groups) == (item[:, None] == item)).all()


def test_votes_on_one_text_are_held_out_together_whatever_their_comments(load):
    item, words = np.arange(200) // 4, [made_up(50)] * 6
    texts = np.array(drawn(*words))[item]
    groups = load(pd.DataFrame({"text": texts, "why": drawn(*words), "label": item % 2})).groups
    assert ((groups[:, None] == groups) == (item[:, None] == item)).all()


def test_copies_of_rows_do_not_make_every_column_a_leak(load):
    table = pd.DataFrame(RNG.normal(size=(100, 3))).add_prefix("x").assign(label=[0, 1] * 50)
    copies = pd.concat([table] * 5)
    assert not load(copies).train.rows.warnings
    (warning,) = load(copies.assign(later=copies.label * 3)).train.rows.warnings
    assert warning.startswith("column 'later' alone")


def test_a_few_twins_among_many_rows_are_found(load):
    item = np.r_[0:1900, 0:100]
    table = pd.DataFrame(RNG.normal(size=(1900, 6)).round(2)).add_prefix("x").iloc[item]
    groups = load(table.assign(seconds=RNG.random(2000), label=item % 2)).groups
    assert (groups[:100] == groups[1900:]).all()
    assert len(set(groups)) == 1900


def test_the_rows_of_a_full_design_are_no_twins(load):
    table = pd.DataFrame(np.indices([4] * 5).reshape(5, -1).T).add_prefix("q")
    assert load(table.assign(label=RNG.integers(2, size=len(table)))).groups is None


def test_rows_that_agree_by_chance_are_not_held_out_together(load):
    table = pd.DataFrame(RNG.integers(4, size=(900, 6))).add_prefix("q")
    assert load(table.assign(amount=RNG.random(900), label=[0, 1] * 450)).groups is None


def libsvm(rows, base):
    pairs = (" ".join(f"{j + base}:{row[j]}" for j in np.flatnonzero(row)) for row in rows)
    return "".join(f"{k % 2} {text}\n" for k, text in enumerate(pairs))


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("rare", [[], [0], [-1], [0, -1]])
def test_a_test_file_that_counts_otherwise_is_never_shifted(load, base, rare):
    rows = (RNG.random((200, 8)) < [0.3, 0.9, 0.1, 0.6, 0.2, 0.8, 0.1, 0.5]).astype(int)
    test = rows[:60].copy()
    test[:, rare] = 0  # so that the ends of the range do not tell
    np.testing.assert_array_equal(load(libsvm(rows, base), libsvm(test, base)).test.X, test)
    with pytest.raises(ValueError, match="--test-index-base"):
        load(libsvm(rows, base), libsvm(test, 1 - base))
