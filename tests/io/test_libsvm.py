import bz2
import gzip
import io
import lzma
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from torch_slide.data import read_libsvm

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
VALUES = st.just(0.0) | st.floats(allow_nan=False, allow_infinity=False)
PACKERS = [bytes, gzip.compress, bz2.compress, lambda data: lzma.compress(data, preset=0)]
CLEAN = "+1 1:2 3:4\n-1 2:5\n"


@pytest.mark.slow
@seeded
@given(
    X=arrays(float, st.tuples(st.integers(2, 8), st.integers(1, 5)), elements=VALUES),
    labels=st.sampled_from([{"-1": -1, "+1": 1}, {"2": 2, "4.0": 4}, {"ham": "ham", "é": "é"}]),
    base=st.integers(0, 1),
    gap=st.sampled_from([" ", "\t", "  "]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    pack=st.sampled_from(PACKERS),
    qid=st.booleans(),
    random=st.randoms(use_true_random=False),
)
def test_any_way_of_saving_gives_the_same_rows(
    load, X, labels, base, gap, end, encoding, pack, qid, random
):
    X[0] = 1  # every feature occurs
    written, lines, numbers = np.resize(list(labels), len(X)), [], []
    for label, row in zip(written, X.tolist(), strict=True):
        lines += random.choice([[], [""], ["# a note, 1:2"], [" "]])
        pairs = [f"{j + base}:{value!r}" for j, value in enumerate(row) if value]
        random.shuffle(pairs)
        tail = random.choice(["", " ", " # why"])
        lines.append(gap.join([label, *["qid:3"] * qid, *pairs]) + tail)
        numbers.append(len(lines))
    data = load(pack((end.join(lines) + random.choice(["", end])).encode(encoding)))
    np.testing.assert_array_equal(data.train.X, X)
    assert data.classes[data.train.y].tolist() == [labels[label] for label in written]
    assert data.train.rows.lines.tolist() == numbers


@seeded
@given(st.lists(st.sampled_from([*"01 -+:.e#,\n_", "qid:", "nan", " 1:1", "\n1 ", "9" * 30])))
def test_what_is_accepted_is_what_scikit_learn_reads(save, pieces):
    text = CLEAN + "".join(pieces)
    try:
        ((X, y),) = read_libsvm(save(text))
    except ValueError as error:
        assert ", line " in str(error)  # noqa: PT017
        return
    assert np.isfinite(X.data).all()
    with suppress(ValueError):  # it takes neither unsorted indices nor words for labels
        expected, labels = load_svmlight_file(io.BytesIO(text.encode()))
        assert (expected != X).nnz == 0
        assert list(map(float, y)) == labels.tolist()


@pytest.mark.parametrize("zero_based", [False, True])
def test_a_file_from_scikit_learn(save, zero_based):
    X, y, file = np.arange(12.0).reshape(4, 3) / 8, [2, 4, 4, 2], io.BytesIO()
    dump_svmlight_file(X, y, file, zero_based=zero_based, comment="made here", query_id=[1] * 4)
    ((found, labels),) = read_libsvm(save(file.getvalue()))
    assert (found.toarray().tolist(), labels.tolist()) == (X.tolist(), y)
    assert found.indices.dtype == np.int32  # LinearSVC takes no other


def test_splits_share_one_base_and_one_width(save):
    train, test = read_libsvm(save("1 1:2\n"), save("1 0:3 2:4\n", "test"))
    assert (train[0].toarray().tolist(), test[0].toarray().tolist()) == ([[0, 2, 0]], [[3, 0, 4]])


def test_a_test_file_may_be_narrower_or_wider(load):
    assert load(CLEAN, "1 1:7\n").test.X.tolist() == [[7, 0, 0]]
    wider = load(CLEAN, "1 2:7 9:1\n").test
    assert wider.X.tolist() == [[0, 7, 0]]
    assert wider.rows.warnings == ["ignored features not seen in training: 9"]


def test_a_test_file_without_the_zero_index_is_not_shifted(load):
    assert load("1 0:1 2:1\n2 1:1\n", "1 1:5 2:6\n").test.X.tolist() == [[0, 5, 6]]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 1:nan", "feature 1 is nan"),
        ("1 1:1e999", "feature 1 is inf"),
        ("1 1:0,5", "'1:0,5' is not a number"),
        ("1 1:1_0", "'1:1_0' is not a number"),
        ("1 1:1 1:2", "index 1 appears twice"),
        ("1 -1:2", "'-1:2' is not index:value"),
        ("1 1:2 3:", "'3:' is not index:value"),
        ("1,2 1:2", "list of labels"),
        ("nan 1:2", "the label is 'nan'"),
        ("1:2 2:3", "has no label"),
    ],
)
def test_a_fault_is_given_with_its_file_and_line(load, line, cause):
    with pytest.raises(ValueError, match=f"train, line 4: .*{cause}"):
        load(f"{CLEAN}\n{line}\n")
