import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, StandardScaler
from sklearn.svm import SVC, LinearSVC
from sklearn.utils.estimator_checks import check_estimator

from torch_slide import SlideSVC, SlideSVCCV
from torch_slide.data import read_libsvm
from torch_slide.solver import SlideWarning


def small_search(**options):
    return SlideSVCCV(**({"Cs": [0.5, 2], "vs": [1], "cv": 2, "starts": ["auto"]} | options))


posed = partial(SlideSVC, C=1.0)
BOTH = pytest.mark.parametrize("make", [posed, small_search], ids=["SlideSVC", "SlideSVCCV"])


@pytest.fixture(scope="module")
def cancer():
    X, y = load_breast_cancer(return_X_y=True)
    return StandardScaler().fit_transform(X[::3, :6]), y[::3]


@pytest.mark.slow
@pytest.mark.parametrize("make", [posed, SlideSVC, small_search, SlideSVCCV])
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks(make):
    check_estimator(make())


def test_a_huge_v_gives_scikit_learns_svm_with_both_kinds_of_weight(cancer):
    X, y = cancer
    weights, options = np.linspace(0.5, 2, len(y)), {"class_weight": {0: 3.0}, "tol": 1e-9}
    ours = SlideSVC(C=100, v=100, eps=0, **options).fit(X, y, weights)
    theirs = SVC(C=1, kernel="linear", **options).fit(X, y, weights)
    assert ours.converged_
    assert ours.coef_ == pytest.approx(theirs.coef_, abs=1e-3)
    assert ours.intercept_ == pytest.approx(theirs.intercept_, abs=1e-3)
    assert ours.support_.tolist() == sorted(theirs.support_)


def test_balanced_weights_equal_their_formula(cancer):
    X, y = cancer
    by_hand = SlideSVC(C=1).fit(X, y, len(y) / (2 * np.bincount(y))[y])
    assert SlideSVC(C=1, class_weight="balanced").fit(X, y).coef_ == pytest.approx(by_hand.coef_)


def test_outliers_are_the_flipped_rows_of_separate_classes():
    X = np.random.default_rng(0).normal(size=(60, 2)) + np.repeat([[-5], [5]], 30, axis=0)
    y = np.repeat(["ham", "spam"], 30)
    y[[3, 40]] = "spam", "ham"
    assert SlideSVC().fit(X, y).outliers_.tolist() == [3, 40]


@BOTH
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.filterwarnings("error")
def test_sparse_input_gives_the_dense_model(make, index, cancer):
    X, y = cancer
    X = np.where(np.abs(X) > 0.5, X, 0)
    matrix = sparse.csr_array(X)
    matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    expected = make(tol=1e-9).fit(X, y).decision_function(X)
    assert make(tol=1e-9).fit(matrix, y).decision_function(matrix) == pytest.approx(
        expected, abs=1e-3
    )


def test_unsorted_and_repeated_sparse_entries_are_summed_in_a_copy():
    values, columns = [1.0, 0.5, 0.5, -1.0, -0.5, -0.5], [1, 0, 0, 1, 0, 0]
    X = sparse.csr_array((values, columns, [0, 3, 6]))
    assert SlideSVC(C=1).fit(X, [1, 0]).coef_ == pytest.approx(np.full((1, 2), 0.45), abs=1e-2)
    assert X.indices.tolist() == columns


@BOTH
def test_a_data_frame_with_named_classes(make):
    iris = load_iris(as_frame=True)
    y = pd.Series(iris.target_names[iris.target], dtype="category")
    model = make().fit(iris.data, y)
    assert model.classes_.tolist() == iris.target_names.tolist()
    assert model.coef_.shape == (3, 4)
    plain = make().fit(iris.data.to_numpy(), iris.target)
    assert (
        model.predict(iris.data) == iris.target_names[plain.predict(iris.data.to_numpy())]
    ).all()
    assert make(scale=True, multi_class="joint").fit(iris.data, y).score(iris.data, y) > 0.9
    with pytest.raises(ValueError, match="feature names"):
        model.predict(iris.data.iloc[:, ::-1])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_scale_equals_a_scaler_in_front(dtype, cancer):
    X, y = cancer
    X = (X * 10.0 ** np.arange(6) + 1e5).astype(dtype)
    piped = make_pipeline(MinMaxScaler((-1, 1)), posed(v=2)).fit(X.astype(float), y)
    scores = posed(v=2, scale=True).fit(X, y).decision_function(X)
    assert scores == pytest.approx(piped.decision_function(X.astype(float)), abs=0.05)


@pytest.mark.parametrize("scoring", [None, "roc_auc", "f1_macro"])
def test_cv_results_are_grid_search_cvs_on_a_convex_grid(scoring, cancer):
    X, y = cancer
    grid, cv = {"C": [10.0, 100.0], "v": [100.0], "start": ["hinge"]}, StratifiedKFold(3)
    theirs = GridSearchCV(SlideSVC(tol=1e-9), grid, cv=cv, scoring=scoring).fit(X, y)
    ours = SlideSVCCV(grid["C"], grid["v"], cv, starts=["hinge"], scoring=scoring, tol=1e-9)
    ours.fit(X, y)
    assert ours.cv_results_["params"] == theirs.cv_results_["params"]
    for key in "split2_test_score", "mean_test_score", "std_test_score", "rank_test_score":
        assert ours.cv_results_[key] == pytest.approx(theirs.cv_results_[key])
    assert ours.best_score_ == pytest.approx(theirs.best_score_)
    assert len(pd.DataFrame(ours.cv_results_)) == 2


def test_groups_reach_the_splitter_and_are_never_dropped(cancer):
    X, y = cancer
    groups = np.arange(len(y)) // 20
    by_splitter = small_search(cv=GroupKFold(3)).fit(X, y, groups=groups)
    by_indices = small_search(cv=list(GroupKFold(3).split(X, y, groups))).fit(X, y)
    assert by_splitter.best_score_ == by_indices.best_score_
    with pytest.raises(ValueError, match="two groups"):
        small_search().fit(X, y, groups=0 * groups)


@BOTH
def test_calibration_in_a_pipeline(make, cancer):
    X, y = cancer
    model = CalibratedClassifierCV(make_pipeline(StandardScaler(), make()), cv=2).fit(X, y)
    assert model.predict_proba(X)[np.arange(len(y)), y].mean() > 0.75


@BOTH
def test_a_failed_fit_leaves_the_model_as_it_was(make, cancer):
    X, y = cancer
    model = make().fit(X, y)
    before = model.decision_function(X)
    with pytest.raises(ValueError, match="one class"):
        model.fit(X[:, :2], np.full(len(y), "a"))
    with pytest.raises(ValueError, match="eps"):
        model.set_params(eps=0.9, **({"v": 0.5} if make is posed else {"vs": [0.5]})).fit(
            X[:, :2], y + 5
        )
    assert np.array_equal(model.decision_function(X), before)
    assert model.classes_.tolist() == [0, 1]


@BOTH
def test_an_unfinished_solve_warns_once(make, cancer):
    with pytest.warns(SlideWarning) as caught:
        model = make(max_iter=1).fit(*cancer)
    assert len(caught) == 1
    assert not model.converged_


def test_no_intercept(cancer):
    X, y = cancer
    model = clone(small_search(fit_intercept=False)).fit(X, y)
    assert model.intercept_.tolist() == [0]
    scaled = posed(fit_intercept=False, scale=True).fit(X, y)
    piped = make_pipeline(MaxAbsScaler(), posed(fit_intercept=False)).fit(X, y)
    assert scaled.intercept_.tolist() == [0]
    assert scaled.decision_function(X) == pytest.approx(piped.decision_function(X), abs=1e-6)


def test_dna_is_within_a_point_of_linear_svc(data_dir):
    train, test = (
        (X.toarray(), y)
        for X, y in read_libsvm(data_dir / "extra/dna.scale", data_dir / "extra/dna.scale.t")
    )
    Cs = 4.0 ** np.arange(-3, 1)
    ours = GridSearchCV(SlideSVC(), {"C": Cs}, cv=3).fit(*train)
    theirs = GridSearchCV(LinearSVC(), {"C": Cs / 4}, cv=3).fit(*train)
    assert ours.score(*test) > theirs.score(*test) - 0.01


def test_a_scorer_that_needs_probabilities_is_refused():
    with pytest.raises(ValueError, match="needs probabilities"):
        SlideSVCCV(scoring="neg_log_loss").fit([[-2], [-1], [1], [2]], [0, 0, 1, 1])


def test_a_plain_function_scores_a_sample_of_many_rows():
    X = np.random.default_rng(0).normal(size=(13_000, 2))
    search = SlideSVCCV(scoring=lambda model, X, y: (model.predict(X) == y).mean())
    assert search.fit(X, X[:, 0] > 0.5).best_score_ > 0.95


@pytest.mark.parametrize("load", [load_iris, load_breast_cancer])
def test_unshuffled_folds_of_sorted_rows_are_named(load):
    X, y = load(return_X_y=True)
    X, y = StandardScaler().fit_transform(X[y.argsort()]), np.sort(y)
    with pytest.warns(SlideWarning) as caught:
        SlideSVCCV(cv=KFold(3)).fit(X, y)
    assert any("sorted by class" in str(each.message) for each in caught)
    with warnings.catch_warnings(action="error"):
        SlideSVCCV(cv=KFold(3, shuffle=True, random_state=0)).fit(X, y)


def test_a_parameter_that_a_subclass_holds_in_a_property_is_checked():
    class Watched(SlideSVC):
        C = property(lambda self: self._C, lambda self, C: setattr(self, "_C", C))

    with pytest.raises(ValueError, match="The 'C' parameter of Watched"):
        Watched(C="a").fit([[0.0], [1.0]], [0, 1])
