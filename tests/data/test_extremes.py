import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits, load_wine

from torch_slide.data.extremes import Extremes, filled, medians


def ordinary_columns(rows=400):
    rng = np.random.default_rng(0)
    rare = rng.random(rows) < 0.1
    return np.column_stack(
        [
            rng.normal(size=rows),
            rng.integers(18, 90, rows),
            rng.integers(0, 2, rows),
            rare * rng.exponential(3, rows),
            rare,
            rng.lognormal(0, 2, rows),
            rng.normal(size=rows) + 500 * rare,
            np.arange(rows) == 7,
            np.zeros(rows),
        ]
    )


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_ordinary_columns_are_left_alone(form):
    real = (load().data for load in (load_breast_cancer, load_digits, load_wine))
    for X in map(form, (ordinary_columns(), *real)):
        assert not Extremes.fit(X)


@pytest.mark.parametrize("form", [np.asarray, np.float32, sparse.csr_matrix])
@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize("far", [[-7654], [1e30], [-7654, 87654, 1e9]])
def test_outliers_end_one_range_from_the_others(form, column, far):
    X = ordinary_columns()
    X[: len(far), column] = far
    low, high = X[len(far) :, column].min(), X[len(far) :, column].max()
    expected = X.copy()
    expected[:, column] = X[:, column].clip(2 * low - high, 2 * high - low)
    given = form(X)
    clipped = Extremes.fit(given).transform(given)
    np.testing.assert_allclose(sparse.csr_matrix(clipped).toarray(), expected, rtol=1e-6)
    assert clipped.dtype == given.dtype
    assert given[0, column] == pytest.approx(far[0])


@pytest.mark.parametrize("form", [np.asarray, np.float32, sparse.csr_matrix])
@pytest.mark.parametrize(
    ("code", "count"), [(-9999, 1), (-9999, 240), (999, 40), (-99, 9), (999.9, 9), (-32768, 60)]
)
def test_a_code_becomes_the_median_in_new_rows_too(form, code, count):
    X = ordinary_columns()
    X[:count, 1], X[-9:, 1] = code, np.nan
    treated = sparse.csr_matrix(Extremes.fit(form(X)).transform(form(X[[0, 300]]))).toarray()
    assert treated[:, 1].tolist() == [np.nanmedian(X[count:, 1]), X[300, 1]]


@pytest.mark.parametrize("values", [np.arange(18, 100), np.arange(-99, 0), [0, 99]])
def test_nines_among_their_like_are_no_code(values):
    assert not Extremes.fit(np.resize(values, (400, 1)))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_missing_numbers_are_filled_with_medians(form):
    X = form([[1.0, 0.0], [np.nan, 0.0], [2.0, 0.0], [9.0, np.nan]])
    result = sparse.csr_matrix(filled(X, medians(X))).toarray()
    assert result.tolist() == [[1, 0], [2, 0], [2, 0], [9, 0]]


TABLE = pd.DataFrame(ordinary_columns()[:, :2], columns=["a", "age"]).assign(label=[0, 1] * 200)


@pytest.mark.parametrize(
    "beside", [{}, {"note": [f"the call number {k} came in" for k in range(400)]}]
)
def test_a_code_and_a_blank_give_the_same_features_and_are_marked(load, beside):
    absent = np.arange(400) % 7 == 0
    tables = [TABLE.assign(age=TABLE.age.mask(absent, code), **beside) for code in (-9999, np.nan)]
    coded, blank = (load(table, test=tables[0][:50]) for table in tables)
    assert coded.featurizer.feature_names[-1] == "age is missing"
    assert "'age' (-9999 on line 2, and 57 more cells)" in " ".join(coded.train.rows.notes)
    X, *others = (
        sparse.csr_matrix(each.X[:50]).toarray()
        for each in (coded.train, coded.test, blank.train, blank.test)
    )
    np.testing.assert_array_equal(X[:, -1], absent[:50])
    for other in others:
        np.testing.assert_array_equal(other, X)


def test_a_code_that_training_never_saw_is_missing_and_a_large_number_is_not(load):
    data = load(TABLE, test=TABLE[:4].assign(age=[-9999, 999, 200, 40]))
    np.testing.assert_array_equal(data.test.X[:, 1], [np.nan, np.nan, 200, 40])


def test_a_survey_may_have_several_codes_in_one_column():
    X, codes = ordinary_columns(), np.resize([777, 888, 997, 998, 999, -7777, -8888], 100)
    X[:100, 1] = codes
    treated = Extremes.fit(X).transform(X, fill=False)
    assert np.isnan(treated[:100, 1]).all()
    np.testing.assert_array_equal(treated[100:], X[100:])
