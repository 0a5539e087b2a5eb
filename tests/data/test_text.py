"""Columns of text."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_extraction.text import TfidfVectorizer

from benchmarks.ngrams import predict_by_default, predict_by_peer
from recipes.sst2 import read_sst2
from torch_slide import fit_model
from torch_slide.data.ngrams import NgramColumn, terms_of
from torch_slide.io.options import Hints, ReadOptions
from torch_slide.io.sources import read_rows

RNG = np.random.default_rng(0)
WORDS = ["the", "invoice", "is", "wrong,", "my", "screen", "broke", "again", "please", "help"]
TEXTS = [" ".join(RNG.choice(WORDS, RNG.integers(4, 12))) for _ in range(60)]
LABELS = ["billing", "fault"] * 30


def test_the_features_are_scikit_learns_tf_idf_of_the_same_terms():
    column, new = NgramColumn.fit("text", TEXTS), [TEXTS[0].upper(), "help", "unheard", ""]
    peer = TfidfVectorizer(analyzer=terms_of, sublinear_tf=True).fit(TEXTS)
    assert list(column.terms) == peer.get_feature_names_out().tolist()
    np.testing.assert_allclose(column.features(new).toarray(), peer.transform(new).toarray())


def test_unknown_words_dilute_a_new_text_as_rare_ones_do_a_training_text():
    texts = [f"{('inv', 'crn')[k % 2]} {k}" for k in range(60)]
    column = NgramColumn.fit("text", texts)
    old, new = column.features(["inv 58", "inv 60"]).toarray()[:, column.terms.index("inv")]
    assert new == pytest.approx(old)


def test_terms_are_words_pairs_and_beginnings_in_any_script():
    assert terms_of("Refunded?") == ["refunded", "?", "refunded ?", "refun*"]
    assert terms_of("it\u2019s") == terms_of("it's")
    assert terms_of("返金") == ["返", "金", "返 金"]


def test_a_large_vocabulary_loses_its_rare_pairs_and_keeps_its_rare_words():
    texts = [" ".join(f"{k:x}" for k in range(start, start + 30)) for start in range(0, 30_000, 30)]
    terms = NgramColumn.fit("text", [*texts, "0 1"]).terms
    assert set(terms) == {*" ".join(texts).split(), "0 1"}


@pytest.mark.slow
def test_few_short_texts_with_wrong_labels_do_not_make_a_constant_model(data_dir):
    texts, labels = map(np.array, read_sst2())
    random = np.random.default_rng(1)
    train, test = np.split(random.permutation(len(labels)), [800])
    given = np.where(random.random(800) < 0.2, -labels[train], labels[train])
    ours, peer = (
        np.mean(predict(texts[train].tolist(), given, texts[test].tolist()) == labels[test])
        for predict in (predict_by_default, predict_by_peer)
    )
    assert ours > peer - 0.01 > 0.58


def measured(rows=400):
    """A table whose size tells its label, and the labels."""
    random = np.random.default_rng(0)
    y = np.sort(random.integers(2, size=rows))
    return pd.DataFrame({"size": y + random.normal(size=rows)}), y


def notes(cues):
    random, words = np.random.default_rng(1), list(map("".join, product("abcdefghij", repeat=3)))
    return [" ".join([*random.choice(words, 8), cue]) for cue in cues]


def used(data):
    return [column.name for column in data.featurizer.columns]


@pytest.mark.slow
def test_a_column_of_idle_notes_does_not_drown_the_numbers():
    random = np.random.default_rng(0)
    y = random.integers(2, size=900)
    table = pd.DataFrame({"size": 2 * y + random.normal(size=900), "note": notes([""] * 900)})
    best = np.mean((table["size"] > 1)[300:] == y[300:])
    for options in {}, {"text": "note"}:
        model = fit_model(table[:300], labels=y[:300], **options)
        assert np.mean(model.predict(table[300:]) == y[300:]) > best - 0.02


def test_a_text_or_an_embedding_is_dropped_if_it_tells_nothing(load):
    table, y = measured(500)
    vectors = np.random.default_rng(2).normal(size=(len(y), 40))
    idle = {"note": notes([""] * len(y)), "vector": vectors.tolist()}
    data, plain = load(table.assign(**idle, label=y)), load(table.assign(label=y))
    np.testing.assert_array_equal(data.train.X, plain.train.X)
    assert data.may_curve
    assert "--text 'note' keeps it" in " ".join(data.train.rows.notes)
    assert used(load(table.assign(**idle, label=y), text=["note"])) == ["size", "note"]
    assert len(used(load(pd.DataFrame(idle).assign(label=y)))) == 1


def test_a_text_stays_if_it_adds_something_or_too_few_rows_have_labels(load):
    table, y = measured()
    cues = np.where(np.arange(len(y)) % 2, np.where(y, "late", "paid"), "")
    both = table.assign(idle=notes([""] * len(y)), note=notes(cues), label=y)
    assert used(load(both)) == ["size", "note"]
    few = both.assign(label=np.where(np.arange(len(y)) % 5, np.nan, y))
    assert used(load(few)) == ["size", "idle", "note"]


@pytest.mark.parametrize("form", ["https://{}.example.org/item/{}", "{}.org/{}", "u{1}@{0}.org"])
def test_an_address_is_used_if_its_words_tell_the_class_and_never_for_its_number(load, form):
    table, y = measured()

    def with_sites(sites):
        links = [form.format(site, 100_000 + k) for k, site in enumerate(sites)]
        return load(table.assign(link=links, label=y))

    telling = with_sites(np.where(y ^ (np.arange(len(y)) % 9 == 0), "sport", "money"))
    assert (used(telling), telling.featurizer.identifiers) == (["size", "link"], ("link",))
    assert used(with_sites(["sport", "money"] * 200)) == ["size"]


@pytest.mark.parametrize("site", ["https://files.org", "https://{}.files.org", "s3://files"])
def test_a_path_that_was_made_from_the_label_is_no_feature(load, site):
    table, y = measured()
    hosts = map(site.format, ["east", "west"] * 200)
    links = [f"{host}/{('ham', 'unwanted')[y[k]]}/{k}.eml" for k, host in enumerate(hosts)]
    assert used(load(table.assign(link=links, label=y))) == ["size"]


def test_rows_from_one_site_are_no_twins(load):
    table, y = measured()
    sites = [f"{'abcdefghijklmnopqrst'[k % 20]}{('ham', 'spam')[y[k]]}.org" for k in range(len(y))]
    data = load(table.assign(mail=[f"u{k}@{site}" for k, site in enumerate(sites)], label=y))
    assert (used(data), data.groups) == (["size", "mail"], None)


def test_on_few_rows_a_text_stays_unless_other_columns_do_the_work(load):
    table, y = measured(150)
    table = table.assign(note=notes([""] * len(y)), label=y)
    assert used(load(table.assign(size=table["size"] - y))) == ["size", "note"]
    assert used(load(table.assign(size=table["size"] + 2 * y))) == ["size"]


def test_a_list_of_numbers_in_different_units_is_not_taken_for_idle(load):
    table, y = measured()
    vectors = np.random.default_rng(2).normal(size=(len(y), 12)) * np.logspace(0, 5, 12)
    vectors[:, 0] += 2 * y
    assert used(load(table.assign(vector=vectors.tolist(), label=y))) == ["size", "vector"]


def test_a_code_is_found_among_numbers_after_a_text_and_not_among_its_words(load):
    sizes = np.where(np.arange(60) < 3, -9999, np.arange(60) % 7)
    texts = ["note", *(f"note: {text}" for text in TEXTS[1:])]
    data = load(pd.DataFrame({"body": texts, "size": sizes, "label": LABELS}))
    assert data.featurizer.extremes.columns.tolist() == [data.train.X.shape[1] - 1]
    assert np.isnan(data.train.X[:, -1].toarray()[:, 0]).tolist() == (sizes < 0).tolist()


def test_text_is_learned_from_and_identifiers_are_not(load):
    frame = pd.DataFrame({"ticket": [f"T-{k * 37}" for k in range(60)], "body": TEXTS})
    frame = frame.assign(mail=[f"user{k}@example.org" for k in range(60)], label=LABELS)
    assert [column.name for column in load(frame.to_csv()).featurizer.columns] == ["body"]
    assert "mail:user7" in load(frame.to_csv(), text=["mail"]).featurizer.feature_names


@pytest.mark.parametrize("form", ["{} {}", "__label__{} {}", "{}\t{}", "{1}\t{0}", '{},"{}"'])
def test_a_label_and_a_sentence_a_line_need_no_header(load, form):
    data = load("\n".join(form.format(*row) for row in zip(LABELS, TEXTS, strict=True)))
    assert data.classes[data.train.y].tolist() == LABELS
    assert data.featurizer.columns[0].terms == NgramColumn.fit("", TEXTS).terms


def test_a_repeated_header_among_long_texts_is_skipped(load):
    frame = pd.DataFrame({"body": TEXTS, "label": LABELS})
    data = load(frame[:30].to_csv(index=False) + frame[30:].to_csv(index=False))
    assert data.train.rows.columns[0].tolist() == TEXTS


def test_a_sentence_to_predict_keeps_a_first_word_that_is_also_a_label(save):
    hints = Hints(width=2, only_text=True, labels=set(LABELS))
    rows = read_rows(save("billing is wrong again please help\n"), ReadOptions(), hints)
    assert rows.columns[-1].tolist() == ["billing is wrong again please help"]
