import numpy as np
import pytest
from scipy import sparse
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler

from torch_slide.data import Scaler, flip_labels


def test_dense_scaling_is_min_max_by_the_training_rows():
    train, test = np.random.default_rng(0).normal(3, [1, 100, 1e-6], (2, 50, 3))
    expected = MinMaxScaler((-1, 1)).fit(train).transform(test)
    np.testing.assert_allclose(Scaler.fit(train).transform(test), expected, atol=1e-8)


def test_sparse_scaling_keeps_zeros_and_leaves_its_input_alone():
    X = sparse.random_array((40, 9), density=0.2, random_state=0, format="csr") * -7
    before, scaled = X.copy(), Scaler.fit(X).transform(X)
    np.testing.assert_allclose(scaled.toarray(), MaxAbsScaler().fit_transform(before).toarray())
    assert scaled.nnz == X.nnz
    assert (before != X).nnz == 0


def test_constant_and_huge_columns():
    X = [[5.0, -1.5e308], [5.0, 1.5e308]]
    assert Scaler.fit([[5.0], [5.0]]).transform([[9.0]]).tolist() == [[0.0]]
    assert np.isfinite(Scaler.fit(X).transform(X)).all()
    np.testing.assert_allclose(Scaler.fit(X).transform(X), [[0, -1], [0, 1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Scaler.fit([[1.0, np.nan], [2.0, 1.0]]), "column 1 .* NaN"),
        (lambda: Scaler.fit(np.zeros((0, 2))), "no rows"),
        (lambda: Scaler.fit([1.0, 2.0]), "shape"),
        (lambda: Scaler.fit([[1.0], [2.0]]).transform([[1.0, 2.0]]), "2 columns"),
        (lambda: Scaler.fit([[1.0], [2.0]]).transform(sparse.eye_array(1)), "toarray"),
        (lambda: flip_labels([0, 1], 15, 0), "fraction"),
        (lambda: flip_labels([1, 1], 0.5, 0), "one class"),
        (lambda: flip_labels([[0, 1]], 0.5, 0), "shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("classes", [[-1, 1], [False, True], ["ant", "bee", "wasp"]])
def test_flips_are_exact_and_seeded(classes):
    y = np.resize(classes, 600)
    flipped = flip_labels(y, 0.15, seed=1)
    assert (flipped != y).sum() == 90
    assert len(set(zip(y, flipped, strict=True))) == len(classes) ** 2
    np.testing.assert_array_equal(y, np.resize(classes, 600))
    np.testing.assert_array_equal(flipped, flip_labels(y, 0.15, seed=1))
    assert (flipped != flip_labels(y, 0.15, seed=2)).any()
