"""Ordinary tables that would give a confident and useless model."""

import numpy as np
import pandas as pd
import pytest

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


@pytest.mark.parametrize("words", [["payé", "refusé"], ["groß", "größer"], ["año", "niño €"]])
def test_western_text_is_read_with_a_note(load, words):
    data = load(TABLE.assign(label=words * 100).to_csv().encode("cp1252"))
    assert data.classes.tolist() == sorted(words)
    assert "Windows-1252" in data.train.rows.notes[0]


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        (["да", "нет"], "cp1251"),
        (["はい", "いいえ"], "shift_jis"),
        (["spłacony", "zaległość"], "cp1250"),
        (["başarılı", "değil"], "cp1254"),  # noqa: RUF001
        (["payé", "refusé"], "mac_roman"),
    ],
)
def test_other_code_pages_are_not_guessed(load, words, encoding):
    content = TABLE.assign(label=words * 100).to_csv().encode(encoding)
    with pytest.raises(ValueError, match="--encoding"):
        load(content)
    assert load(content, encoding=encoding).classes.tolist() == sorted(words)


@pytest.mark.parametrize("separator", ["\t", ","])
@pytest.mark.parametrize("later", ["plain", 'a 5" nail', 'ends"', '"opens too'])
def test_a_quote_that_is_only_a_character_swallows_no_rows(load, separator, later):
    notes = ["plain"] * 200
    notes[20], notes[60] = '"opens and never closes', later
    rows = [["note", "a", "label"], *zip(notes, map(str, X[:, 0]), TABLE.label, strict=True)]
    data = load("\n".join(map(separator.join, rows)))
    assert data.train.rows.columns[0].tolist() == notes


def test_an_extreme_cell_is_named_and_pulled_in(load):
    data = load(TABLE.assign(b=np.where(np.arange(200) == 7, -9999, X[:, 1])).to_csv())
    assert "'b' (-9999 on line 9)" in warned(data)
    assert data.train.X[7, 1] > -20
    np.testing.assert_array_equal(np.delete(data.train.X, 7, 0), np.delete(X, 7, 0))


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
