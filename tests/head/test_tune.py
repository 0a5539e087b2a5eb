import copy
import io
import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits, load_svmlight_files
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import f1_score
from torch import nn

from benchmarks.noisy.sets import gaussians, load
from tests.head.problems import accuracy, blobs, tuned
from torch_slide import SlideADMMLinear, SlideSVC, SlideSVCCV, solve
from torch_slide.data import flip_labels, load_dataset
from torch_slide.selection import cross_validate, fitting
from torch_slide.selection.plan import Plan
from torch_slide.selection.solving import solve_task
from torch_slide.selection.task import Task
from torch_slide.solver import SlideWarning

pytestmark = pytest.mark.filterwarnings("error::torch_slide.solver.SlideWarning")


def grades():
    """Five ordered classes, of which the middle ones lie between others."""
    X = torch.randn(2600, 3, generator=torch.Generator().manual_seed(0))
    y = torch.bucketize(X[:, 0] + 0.5 * X[:, 1], torch.tensor([-0.95, -0.3, 0.3, 0.95]))
    return X[:600], y[:600], X[600:], y[600:]


def features(data_dir, name):
    data = np.load(data_dir / "features" / f"{name}.npz")
    X, y, X_test, y_test = (torch.tensor(data[key]) for key in ("X", "y", "X_test", "y_test"))
    return X.float(), y.long(), X_test.float(), y_test.long()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:lbfgs")
def test_it_beats_tuned_logistic_regression_on_flipped_digits():
    X, truth = load_digits(return_X_y=True)
    X, y = (X - X.mean(0)) / X.var(0).sum() ** 0.5, flip_labels(truth[::2], 0.3, 0)
    peer = LogisticRegressionCV(cv=3, scoring="accuracy").fit(X[::2], y).score(X[1::2], truth[1::2])
    X, y, truth = torch.tensor(X).float(), torch.tensor(y), torch.tensor(truth)
    assert accuracy(tuned(X[::2], y), X[1::2], truth[1::2]) > peer + 0.01


@pytest.mark.parametrize(("name", "floor"), [("music", 0.55), ("labelme", 0.819)])
def test_it_survives_the_mistakes_of_a_crowd(data_dir, name, floor):
    X, y, X_test, y_test = features(data_dir, name)
    assert accuracy(tuned(X, y), X_test, y_test) > floor


def test_probabilities_are_those_of_the_true_class(data_dir):
    X, y, X_test, y_test = features(data_dir, "labelme")
    confidence, predicted = tuned(X, y)(X_test).detach().softmax(1).max(1)
    errors = confidence - (predicted == y_test).float()
    by_bin = torch.zeros(16).index_add_(0, (15 * confidence).long(), errors)
    assert by_bin.abs().sum() / len(y_test) < 0.07


@pytest.mark.parametrize("outputs", [1, 2])
def test_two_classes_get_the_true_posterior_through_the_flips(outputs):
    truth = torch.arange(6000) % 2
    X = torch.randn(6000, 1, generator=torch.Generator().manual_seed(0)) + 2 * truth[:, None] - 1
    head = tuned(X, torch.from_numpy(flip_labels(truth.numpy(), 0.2, 0)), outputs)
    logits = head(X)[:, 0] if outputs == 1 else head(X).diff()[:, 0]
    assert (logits.sigmoid() - (2 * X[:, 0]).sigmoid()).abs().mean() < 0.04


def test_a_rare_class_under_flips_is_learned(data_dir):
    data = load_dataset("ijcnn1")
    X, X_test = (torch.tensor(rows).float() for rows in (data.X_train, data.X_test))
    y = torch.tensor(flip_labels(data.y_train, 0.15, 0))
    assert accuracy(tuned(X, y, 1), X_test, torch.tensor(data.y_test > 0)) >= 0.94


@pytest.mark.parametrize("change", [lambda X: X * 1e-3, lambda X: X * 300, lambda X: X + 50])
def test_the_features_units_do_not_matter(change):
    X, y, X_test, _ = blobs()
    expected = tuned(X, y)(X_test).softmax(1)
    assert (tuned(change(X), y)(change(X_test)).softmax(1) - expected).abs().mean() < 0.003


def test_the_rows_order_their_weights_unit_and_rows_of_no_weight_do_not_matter():
    X, y, X_test, _ = blobs()
    plain = tuned(X, y)
    rows, labels = torch.cat([X.flip(0), 100 * X[:7]]), torch.cat([y.flip(0), torch.full((7,), -1)])
    other = tuned(rows, labels, sample_weight=1e-3 * (labels >= 0))
    assert pytest.approx(1e3 * plain.C, rel=1e-4) == other.C
    torch.testing.assert_close(
        other.tuning.fold_scores, plain.tuning.fold_scores, atol=0.011, rtol=0
    )
    assert (other(X_test).softmax(1) - plain(X_test).softmax(1)).abs().mean() < 0.003


@pytest.mark.parametrize(("classes", "outputs"), [(2, 1), (2, 2), (4, 4)])
def test_a_later_fit_gives_the_same_model(classes, outputs):
    X, y, _, _ = blobs(classes=classes)
    head = tuned(X, y, outputs)
    again = copy.deepcopy(head).fit(X, y)
    torch.testing.assert_close(head.state_dict(), again.state_dict())
    params = json.loads(json.dumps(head.tuning.params))
    fresh = SlideADMMLinear(10, outputs, **params).fit(X, y)
    torch.testing.assert_close(head.state_dict(), fresh.state_dict())
    torch.testing.assert_close(head.solution.weight, again.solution.weight)
    assert (head.C, head.v) == (head.tuning.C, head.tuning.v)
    assert head.multi_class == ("joint" if classes > 2 else "ovr")
    assert again.tuning is None
    assert list(head.state_dict()) == ["weight", "bias"]


def test_the_estimator_and_the_function_run_the_same_search():
    X, y, X_test, _ = blobs()
    head, search = tuned(X, y), SlideSVCCV().fit(X.numpy(), y.numpy())
    result = cross_validate(X, y)
    assert (search.C_, search.v_) == (result.C, result.v) == (head.C, head.v)
    np.testing.assert_allclose(
        search.predict_proba(X_test), head(X_test).detach().softmax(1), atol=1e-5
    )
    refit = SlideSVC(**search.best_params_).fit(X.numpy(), y.numpy())
    np.testing.assert_allclose(refit.coef_, search.coef_, atol=1e-6)
    assert (
        search.cv_results_["params"][search.cv_results_["rank_test_score"].argmin()]
        == search.best_params_
    )


@pytest.mark.slow
def test_ordered_grades_are_learned_where_one_vs_rest_warns():
    X, y, X_test, y_test = grades()
    with pytest.warns(SlideWarning) as caught:
        SlideADMMLinear(3, 5, C=0.05).fit(X, y)
    assert any(
        "gave up the classes" in str(w.message) and "joint" in str(w.message) for w in caught
    )
    for seed in range(3):
        search = SlideSVCCV(cv=3, random_state=seed).fit(X.numpy(), y.numpy())
        assert search.score(X_test.numpy(), y_test.numpy()) > 0.95


def test_five_rows_a_class_with_more_features_than_rows():
    X, y, X_test, y_test = blobs(rows=50, features=200, classes=10, rate=0, spread=0.5)
    assert accuracy(tuned(X, y), X_test, y_test) > 0.95


@pytest.mark.parametrize("classes", [2, 4])
def test_a_class_of_one_row_is_kept(classes):
    X, y, _, _ = blobs(rows=60, classes=classes, rate=0, spread=3)
    keep = (y > 0) | (torch.arange(60) == 0)
    assert accuracy(tuned(X[keep], y[keep]), X[keep], y[keep]) == 1


def test_a_class_without_rows_warns_and_never_wins():
    X, y, X_test, y_test = blobs(classes=3)
    with pytest.warns(SlideWarning, match=r"classes \[1, 3\]"):
        head = tuned(X, 2 * y)
    assert accuracy(head, X_test, 2 * y_test) > 0.95
    assert head(X_test).softmax(1)[:, [1, 3]].max() == 0


@pytest.mark.slow
def test_groups_are_held_out_whole():
    generator = torch.Generator().manual_seed(0)
    groups = torch.arange(60).repeat(5)
    X, y = torch.randn(60, 100, generator=generator)[groups], groups % 3
    X += 0.5 * torch.randn(300, 100, generator=generator)
    assert tuned(X, y).tuning.score > 0.9
    with pytest.warns(SlideWarning, match="guessing"):
        assert tuned(X, y, groups=groups.numpy()).tuning.score < 0.5
    names = np.char.add("patient ", groups.numpy().astype(str))
    for search in SlideSVCCV(), SlideSVCCV([1.0], [2.0], starts=["hinge"]):
        with pytest.warns(SlideWarning, match="guessing"):
            assert search.fit(X.numpy(), y.numpy(), groups=names).best_score_ < 0.5


def test_out_of_fold_scores_never_saw_the_rows_label():
    X, y, _, _ = blobs(rows=90, features=200, classes=3, rate=0, spread=0)
    with pytest.warns(SlideWarning, match="guessing"):
        head = tuned(X, y)
    right = (head.tuning.out_of_fold.argmax(1) == y).float().mean()
    assert right == pytest.approx(head.tuning.score, abs=0.1)
    assert right < 0.5 < accuracy(head, X, y)


@pytest.mark.slow
def test_a_sample_makes_the_choice_and_all_rows_the_model():
    X, y, X_test, y_test = blobs(rows=15_000)
    head = tuned(X, y)
    assert head.outlier_mask.sum() == pytest.approx(3000, abs=200)
    assert (head.tuning.out_of_fold.argmax(1) == y).float().mean() == pytest.approx(0.8, abs=0.03)
    assert accuracy(head, X_test, y_test) > 0.97


def test_sparse_rows_give_the_dense_rows_model():
    X, y, X_test, _ = blobs()
    X = X.relu()
    dense, sparse = tuned(X, y), tuned(X.to_sparse_csr(), y)
    assert (dense(X_test.relu()).argmax(1) == sparse(X_test.relu()).argmax(1)).float().mean() > 0.97


def test_balanced_class_weights_also_steer_the_choice():
    generator = torch.Generator().manual_seed(0)
    y = torch.arange(2000) % 20 == 0
    X = torch.randn(2000, 5, generator=generator) + 0.7 * y[:, None]
    predicted = SlideADMMLinear(5, class_weight="balanced").tune(X, y)(X)[:, 0] > 0
    assert min(predicted[y].float().mean(), (~predicted[~y]).float().mean()) > 0.65


def tags():
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(2600, 8, generator=generator)
    truth = X[:, :3] > torch.tensor([0.0, 0.7, 1.3])
    return (
        X[:600],
        truth[:600] ^ (torch.rand(600, 3, generator=generator) < 0.05),
        X[600:],
        truth[600:],
    )


def test_tags_are_fitted_as_so_many_binary_heads():
    X, Y, X_test, Y_test = tags()
    weights = torch.ones(600, 3)
    weights[:100, 1] = 0
    head = SlideADMMLinear(8, 3, C=1.0, tol=1e-6).fit(
        X, Y.float().where(weights > 0, -100), weights
    )
    for k in range(3):
        alone = SlideADMMLinear(8, C=1.0, tol=1e-6).fit(X, Y[:, k], weights[:, k])
        torch.testing.assert_close(head.weight[k], alone.weight[0], atol=0.01, rtol=0)
    assert f1_score(Y_test, tuned(X, Y, 3)(X_test) > 0, average="macro") > 0.93


def test_a_tag_without_rows_warns():
    X, Y, _, _ = tags()
    with pytest.warns(SlideWarning, match=r"tags \[2\]"):
        head = tuned(X, Y & torch.tensor([True, True, False]), 3)
    assert head(X)[:, 2].sigmoid().max() == 0


def test_the_table_and_the_bar(capsys):
    X, y, _, _ = blobs()
    tuning = tuned(X, y).tuning
    assert capsys.readouterr() == ("", "")
    lines = str(tuning).splitlines()
    assert len(lines) == len(tuning.Cs) + 3
    assert [f"{100 * tuning.score:.1f}*" in line for line in lines].count(True) == 1
    tuned(X, y, verbose=True)
    assert "100%" in capsys.readouterr().err


def test_a_tuned_head_is_saved_scripted_and_reset_like_a_linear_layer():
    X, y, _, _ = blobs()
    head, stored = SlideADMMLinear(10, 4, C=nn.Parameter(torch.ones(()))).tune(X, y), io.BytesIO()
    assert head.C.item() == pytest.approx(head.tuning.C)
    torch.save(head, stored)
    stored.seek(0)
    with torch.serialization.safe_globals([SlideADMMLinear]):
        assert str(torch.load(stored).tuning) == str(head.tuning)
    assert torch.equal(torch.jit.script(head)(X), head(X))
    head.reset_parameters()
    assert head.solution is head.tuning is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"features": torch.full((12, 2), torch.nan)}, "NaN"),
        ({"features": torch.ones(12, 3)}, "in_features"),
        ({"features": 1e30 * torch.arange(24.0).view(12, 2)}, "overflow"),
        ({"features": torch.ones(0, 2), "labels": torch.ones(0)}, "no rows"),
        ({"labels": torch.arange(12)}, "class indices"),
        ({"labels": torch.ones(12)}, "one class"),
        ({"labels": torch.full((12, 3), 0.5)}, "0 or 1"),
        ({"sample_weight": -torch.ones(12)}, "not negative"),
        ({"cv": 1}, "at least 2 folds"),
        ({"cv": 2.5}, "number of folds"),
        ({"groups": torch.zeros(12).long()}, "two groups"),
        ({"groups": torch.arange(5)}, "each of the 12 rows"),
        ({"groups": torch.arange(12), "cv": [(range(6), range(6, 12))]}, "groups"),
    ],
)
def test_bad_input_names_its_cause_and_leaves_the_head(changes, message):
    head = SlideADMMLinear(2, 3)
    before = copy.deepcopy(head.state_dict())
    good = {"features": torch.arange(24.0).view(12, 2), "labels": torch.arange(12) % 3}
    with pytest.raises(ValueError, match=message):
        head.tune(**good | changes)
    torch.testing.assert_close(head.state_dict(), before)
    assert (head.C, head.v, head.multi_class, head.tuning) == (None,) * 4


def test_a_parametrised_weight_is_refused():
    head = nn.utils.parametrizations.weight_norm(SlideADMMLinear(10, 4))
    with pytest.raises(ValueError, match="parametrised"):
        head.tune(*blobs()[:2])


@pytest.mark.slow
def test_two_processes_make_one_processes_choice(tmp_path):
    job = [sys.executable, Path(__file__).with_name("tune_job.py"), tmp_path]
    ranks = [subprocess.Popen([*job, str(rank)]) for rank in range(2)]
    assert [rank.wait(240) for rank in ranks] == [0, 0]
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first["shared"], second["shared"], atol=0, rtol=0)
    torch.testing.assert_close(first["shared"], first["alone"], atol=0.02, rtol=0.02)
    for name in "empty", "uneven":
        torch.testing.assert_close(first[name], first["whole"], atol=0.02, rtol=0.02)
    assert "NaN" in first["error"]


@pytest.mark.parametrize("layout", [torch.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("call", ["fit", "tune"])
def test_an_extreme_cell_is_named_unless_it_has_no_weight(call, layout):
    X, y, _, _ = blobs(classes=2)
    X[7, 3] = -9999
    with pytest.warns(SlideWarning) as caught:
        getattr(SlideADMMLinear(10), call)(layout(X), y)
    assert any(re.search(r"\[3\].*-9999", str(each.message)) for each in caught)
    getattr(SlideADMMLinear(10), call)(layout(X), y, torch.arange(300) != 7)


def test_sizes_may_be_numpy_integers():
    X, y, _, _ = blobs()
    head = SlideADMMLinear(10, y.numpy().max() + 1).tune(X, y)
    torch.testing.assert_close(head(X), SlideADMMLinear(10, 4).tune(X, y)(X))


def test_a_class_that_the_features_hide_is_named():
    X, y, _, _ = blobs(rows=600, features=3, classes=3, rate=0, spread=3)
    y[:15] = 3
    with pytest.warns(SlideWarning, match=r"gave up the classes \[3\]"):
        tuned(X, y)


@pytest.mark.parametrize("classes", [2, 4])
def test_constant_features_give_no_confidence(classes):
    X = torch.full((300, 8), 0.1)
    with pytest.warns(SlideWarning):
        head = tuned(X, torch.arange(300) % classes)
    assert head(X).softmax(1).max() < 1 / classes + 0.1


def test_a_c_in_the_state_dict_stays_there_or_is_refused():
    X, y, _, _ = blobs()
    for C in nn.Buffer(torch.tensor(1.0)), nn.Parameter(torch.ones(4)):
        head = SlideADMMLinear(10, 4, C=C).tune(X, y)
        assert head.state_dict()["C"].max() == pytest.approx(head.tuning.C)
        assert torch.equal(head(X).argmax(1), head.fit(X, y)(X).argmax(1))
    with pytest.raises(ValueError, match="float16"):
        SlideADMMLinear(10, 4, C=nn.Parameter(torch.ones(()).half())).tune(X * 1e-5, y)


def test_a_large_c_on_noisy_labels_converges():
    X, y, _, _ = blobs(features=50, rate=0.3, spread=0.33)
    head = SlideADMMLinear(50, 4, C=18.0, v=1.5, multi_class="joint").fit(X, y)
    assert head.solution.converged
    assert accuracy(head, X, y) > 0.7


def test_a_solve_out_of_steps_returns_its_best_plane():
    X, y, _, _ = blobs(features=50, rate=0.3, spread=0.33)
    seen, options = [], {"method": "joint", "max_iter": 90, "warn": False}
    solution = solve(X, y, 1e3, 1.5, callback=lambda *step: seen.append(float(step[1])), **options)
    assert float(solution.objective) == pytest.approx(min(seen), rel=1e-5)


@pytest.mark.slow
def test_a_few_rows_of_noise_give_little_confidence():
    confidences = []
    for seed in range(6):
        X, y, X_test, _ = blobs(rows=40, classes=2, rate=0, spread=0, seed=seed)
        head = SlideADMMLinear(10, 2, warn=False).tune(X, y)
        confidences.append(head(X_test).detach().softmax(1).amax(1).mean())
    assert np.mean(confidences) < 0.65


def test_classes_with_no_majority_anywhere_do_not_collapse():
    data, _ = gaussians(1022)  # five classes that overlap in a plane, with 30% flips
    peer = LogisticRegression().fit(data.X, data.y).score(data.X_test, data.y_test)
    head = SlideADMMLinear(2, 5, warn=False).tune(torch.tensor(data.X), torch.tensor(data.y))
    assert accuracy(head, torch.tensor(data.X_test), torch.tensor(data.y_test)) > peer - 0.02


def test_a_model_far_behind_its_folds_warns(monkeypatch):
    def collapsed(*arguments):
        solution = solve_task(*arguments)
        return replace(solution, weight=0 * solution.weight)

    monkeypatch.setattr(fitting, "solve_task", collapsed)
    with pytest.warns(SlideWarning, match="the search expected"):
        tuned(*blobs(classes=2)[:2])


@pytest.mark.parametrize("rate", [0.5, 0.6])
def test_most_labels_wrong_and_the_shipped_model_is_no_worse_than_its_folds(rate):
    data = load(f"digits-true+{100 * rate:.0f}")
    X, y, X_test, y_test = map(torch.tensor, (data.X, data.y, data.X_test, data.y_test))
    result = fitting.tune(Task.of_classes(X, y, None, None, True), Plan())
    weight, bias, _ = result.choice.table.models
    by_folds = ((X_test @ weight.mT + bias[:, None]).argmax(2) == y_test).float().mean()
    shipped = (nn.functional.linear(X_test, *result.planes).argmax(1) == y_test).float().mean()
    assert shipped > max(0.83, by_folds - 0.02)


def test_one_row_a_class_is_named_and_gives_usable_probabilities(data_dir):
    data = load("banking77-true:1")
    with pytest.warns(SlideWarning, match="unchecked"):
        head = tuned(torch.tensor(data.X), torch.tensor(data.y))
    confidence, named = head(torch.tensor(data.X_test)).detach().softmax(1).max(1)
    assert abs(confidence.mean() - (named.numpy() == data.y_test).mean()) < 0.25


def test_planes_through_the_origin_are_tuned_without_a_discriminant():
    X, y, X_test, y_test = blobs()
    head = SlideADMMLinear(10, 4, bias=False).tune(X, y)
    assert head.shrinkage is None
    assert accuracy(head, X_test, y_test) > 0.95


def test_a_rare_class_of_wide_sparse_text_is_learned_through_flips(data_dir):
    files = [data_dir / f"extra/reuters.{part}.bz2" for part in ("trn", "tst")]
    X, y, X_test, y_test = load_svmlight_files(files)
    search = SlideSVCCV().fit(X[:2500], flip_labels(y[:2500], 0.1, 0))
    assert search.score(X_test, y_test) > 0.96  # always answering no gives 0.946


def test_a_head_with_the_papers_method_is_tuned_like_any():
    X, y, _, _ = blobs()
    head = SlideADMMLinear(10, 4, method="paper").tune(X, y)
    torch.testing.assert_close(head.fit(X, y).weight, tuned(X, y).weight)


def test_five_rows_in_four_classes_are_unchecked_and_modest():
    X, y, X_test, y_test = blobs(rows=5, rate=0, spread=0.7)
    with pytest.warns(SlideWarning, match="unchecked"):
        head = tuned(X, y)
    assert head(X_test).softmax(1).amax(1).mean() < accuracy(head, X_test, y_test) + 0.15


def test_a_class_of_no_weight_is_no_collapse():
    X, y, _, _ = blobs(rate=0)
    with pytest.warns(SlideWarning) as caught:
        SlideADMMLinear(10, 4, class_weight=[1, 0, 1, 1]).tune(X, y)
    assert ["never predict" in str(each.message) for each in caught] == [True]


def test_two_large_groups_are_evidence_enough():
    X, y, _, _ = blobs(classes=3)
    assert tuned(X, y, groups=torch.arange(300) // 150).tuning.score > 0.7  # and no warning


def test_rare_tags_survive_flips_that_outnumber_them():
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(6000, 10, generator=generator)
    truth = X[:, :6] + 0.2 * torch.randn(6000, 6, generator=generator) > torch.linspace(1, 2.2, 6)
    Y = truth[:3000] ^ (torch.rand(3000, 6, generator=generator) < 0.05)
    found = SlideADMMLinear(10, 6).tune(X[:3000], Y)(X[3000:]) > 0
    assert f1_score(truth[3000:], found, average=None).min() > 0.5


def test_an_easy_and_a_hard_tag_are_each_as_sure_as_they_are_right():
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(4000, 20, generator=generator)
    Y = X[:, :3] + torch.tensor([0, 0, 3]) * torch.randn(4000, 3, generator=generator)
    Y = torch.tensor([0, 2.3, 0]) < Y
    scores = SlideADMMLinear(20, 3).tune(X[:2000], Y[:2000])(X[2000:]).detach()
    right = ((scores > 0) == Y[2000:]).float().mean(0)
    assert (scores.abs().sigmoid().mean(0) - right).abs().max() < 0.1


@pytest.mark.parametrize("seed", [2047, 2082])
def test_a_few_lucky_rows_do_not_choose_a_nearly_singular_discriminant(seed):
    data, _ = gaussians(seed)  # 16 rows of 20 columns
    head = SlideADMMLinear(20).tune(data.X, data.y)
    assert ((head(torch.from_numpy(data.X_test))[:, 0] > 0).numpy() == data.y_test).mean() > 0.9
