"""Checked rows, through the audit, the head and the estimator."""

import io
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, precision_recall_fscore_support
from sklearn.model_selection import KFold
from torch.utils.data import DataLoader, TensorDataset

from torch_slide import SlideADMMLinear, SlideSVCCV
from torch_slide.audit import audit_labels, audit_votes
from torch_slide.audit.checked_fit import assess_predictions

# Without checks, the head rightly says that it lost the class whose labels are mostly wrong.
pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:.*(gave up the classes|constant classifier)"
)


def tuned(data, y=None, **options):
    head = SlideADMMLinear(data.X.shape[1], int(data.truth.max()) + 1)
    return head.tune(data.X, data.y if y is None else y, **options)


def accuracy(head, data):
    return (head(data.X_test).argmax(1) == data.y_test).float().mean().item()


def answers(data, rows):
    return {int(row): int(data.truth[row]) for row in rows}


def test_checks_mend_rows_that_nobody_checked(patterned):
    data, unchecked = patterned, np.setdiff1d(np.arange(600), list(patterned.checked))
    assert (data.plain.labels == data.truth.numpy())[unchecked].mean() < 0.85
    assert (data.audit.labels == data.truth.numpy())[unchecked].mean() > 0.96
    assert accuracy(tuned(data), data) < 0.85
    assert accuracy(tuned(data, torch.from_numpy(data.audit.labels)), data) > 0.96


def test_a_checked_row_has_its_answer_and_is_never_listed_again(patterned):
    audit, rows = patterned.audit, list(patterned.checked)
    assert audit.labels[rows].tolist() == list(patterned.checked.values())
    assert (audit.confidence[rows] == 1).all()
    assert sorted(audit.to_check(1000).tolist() + rows) == list(range(600))
    changed = np.flatnonzero(audit.labels != patterned.y.numpy())
    changed = np.setdiff1d(changed, rows)
    assert sorted(audit.rows[: len(changed)]) == changed.tolist()
    assert (audit.suggested == audit.labels[audit.rows])[: len(changed)].all()
    assert not np.isin(audit.rows, rows).any()
    assert (np.sort(audit.likeliest) == [0, 1, 2]).all()


def test_more_rows_to_check_extend_the_same_list_also_after_pickling(patterned):
    copy = pickle.loads(pickle.dumps(patterned.plain))
    assert copy.to_check(20).tolist() == list(patterned.checked)[:20]
    assert len(copy.to_check(0)) == 0
    with pytest.raises(ValueError, match="whole number"):
        copy.to_check(-1)


def test_skipped_rows_are_not_named_again(patterned):
    skipped = patterned.plain.to_check(20)
    assert sorted([*patterned.plain.to_check(600, skip=set(skipped)), *skipped]) == list(range(600))
    with pytest.raises(ValueError, match="row positions"):
        patterned.plain.to_check(5, skip=["fig"])


def test_more_checks_without_a_search_give_the_audit_with_those_checks(patterned):
    quick = patterned.plain.with_checks({0: 0}).with_checks(patterned.checked)
    np.testing.assert_allclose(quick.confidence, patterned.audit.confidence, atol=1e-5)
    assert (quick.noise_rate, quick.accuracy) == (patterned.audit.noise_rate, None)
    assert quick.with_checks(patterned.checked, accuracy=True).accuracy == patterned.audit.accuracy
    with pytest.raises(ValueError, match="holds no features"):
        pickle.loads(pickle.dumps(quick)).with_checks({})


def test_features_that_were_overwritten_are_not_searched_again(patterned):
    buffer = patterned.X.clone()
    audit = audit_labels(buffer, patterned.y)
    buffer.copy_(patterned.X_test)
    assert audit.with_checks(patterned.checked).noise_rate == patterned.audit.noise_rate
    with pytest.raises(ValueError, match="features have changed"):
        audit.with_checks(patterned.checked, accuracy=True)


def test_the_rows_to_check_are_doubtful_ones_of_every_class(patterned):
    rows, confidence = list(patterned.checked), patterned.plain.confidence
    assert confidence[rows].mean() < confidence.mean()
    assert patterned.truth[rows].bincount().min() >= 5


def test_a_dozen_hits_do_not_prove_a_perfect_model():
    y = np.arange(12) % 2
    X = 10.0 * y[:, None] + np.random.default_rng(0).normal(size=(12, 2))
    found = audit_labels(X, y, checked=dict(enumerate(y))).accuracy
    assert found.low < 0.9 < found.estimate


def test_without_checks_nothing_is_invented(patterned):
    plain = patterned.plain
    assert plain.noise_rate is plain.accuracy is plain.curve is None
    with pytest.raises(ValueError, match="unknown without checked rows"):
        plain.threshold(0.9)
    head = tuned(patterned, checked={})
    assert torch.equal(head.weight, tuned(patterned).weight)
    assert head.tuning.assessment is None


def test_the_head_learns_from_checks_and_knows_its_accuracy(patterned):
    head = tuned(patterned, checked=patterned.checked)
    found, right = head.tuning.assessment, accuracy(head, patterned)
    assert right > 0.96
    assert found.accuracy.low < right < found.accuracy.high
    assert found.noise_rate.low < (patterned.y != patterned.truth).float().mean()
    assert found.noise_rate.high > (patterned.y != patterned.truth).float().mean()
    assert f"Accuracy on true labels: {found.accuracy}" in repr(head.tuning)
    torch.save(head.tuning, file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue()), weights_only=True).assessment == found


def test_the_estimator_takes_checks_in_the_labels_own_type(patterned):
    names = np.array(["pear", "fig", "plum"])
    checked = pd.Series({row: names[label] for row, label in patterned.checked.items()})
    model = SlideSVCCV(cv=KFold(3)).fit(patterned.X.numpy(), names[patterned.y], checked=checked)
    assert model.score(patterned.X_test.numpy(), names[patterned.y_test]) > 0.96
    assert 0.15 < model.assessment_.noise_rate.estimate < 0.3


@pytest.mark.parametrize("form", [torch.Tensor.double, torch.Tensor.to_sparse])
@pytest.mark.slow
def test_one_output_takes_checks_of_minus_one_and_one(make, form):
    data = make(classes=2)
    checked = {row: 2 * data.truth[row] - 1 for row in torch.arange(60)}
    head = SlideADMMLinear(6).tune(form(data.X), 2 * data.y - 1, checked=checked)
    assert ((head(data.X_test)[:, 0] > 0) == data.y_test).float().mean() > 0.96


@pytest.mark.slow
def test_checks_find_the_tags_that_were_left_out(make):
    data = make()
    truth, test = torch.eye(3)[data.truth, :2], torch.eye(3)[data.y_test, :2]
    tags = truth * (data.y == data.truth)[:, None]
    rows = audit_labels(data.X, tags).to_check(60)
    checked = {row: truth[row] for row in rows}
    assert (audit_labels(data.X, tags, checked=checked).labels == truth.numpy()).mean() > 0.97
    plain, mended = (SlideADMMLinear(6, 2).tune(data.X, tags, checked=c) for c in (None, checked))
    assert ((plain(data.X_test) > 0) == test).float().mean() < 0.93
    assert ((mended(data.X_test) > 0) == test).float().mean() > 0.97


@pytest.fixture(scope="module")
def flipped(make):
    """Overlapping classes with random flips, where there is no pattern to learn."""
    data, rng = make(1000, 4), np.random.default_rng(1)
    data.X, data.X_test = (
        X + torch.tensor(rng.normal(size=X.shape)).float() for X in (data.X, data.X_test)
    )
    data.y = torch.where(
        torch.tensor(rng.random(1000) < 0.3), torch.tensor(rng.integers(4, size=1000)), data.truth
    )
    data.plain, data.audit = accuracy(tuned(data), data), audit_labels(data.X, data.y)
    return data


@pytest.mark.parametrize(
    "pick",
    [
        pytest.param(lambda d: [3], id="one row"),
        pytest.param(lambda d: range(5), id="five rows"),
        pytest.param(lambda d: (d.y == d.truth).nonzero()[:100], id="only confirmations"),
        pytest.param(lambda d: (d.y != d.truth).nonzero()[:100], id="only corrections"),
        pytest.param(lambda d: d.audit.rows[:50], id="only the top suspects"),
        pytest.param(lambda d: (d.truth == 2).nonzero()[:100], id="one class"),
        pytest.param(lambda d: (d.truth < 2).nonzero()[:100], id="two classes"),
        pytest.param(lambda d: (d.truth != 2).nonzero()[:100], id="a class with none"),
        pytest.param(lambda d: range(1000), id="all rows"),
    ],
)
@pytest.mark.slow
def test_lopsided_checks_do_no_harm(flipped, pick):
    head = tuned(flipped, checked=answers(flipped, pick(flipped)))
    assert accuracy(head, flipped) > flipped.plain - 0.015


def weak(seed, flips):
    """Two classes that wide features barely tell apart, each flipped at its rate in ``flips``."""
    rng, truth = np.random.default_rng(seed), np.arange(4000) % 2
    X = (rng.normal(size=(4000, 200)) + 0.08 * truth[:, None]).astype(np.float32)
    y = truth ^ (rng.random(4000) < np.take(flips, truth))
    parts = map(torch.from_numpy, (X[:1000], y[:1000], truth[:1000], X[1000:], truth[1000:]))
    return SimpleNamespace(**dict(zip(("X", "y", "truth", "X_test", "y_test"), parts, strict=True)))


def three_rounds(data, each_round):
    audit, checked = audit_labels(data.X, data.y), {}
    for _ in range(3):
        checked |= answers(data, audit.with_checks(checked).to_check(each_round))
    return checked


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_on_weak_features_checks_without_a_pattern_do_no_harm(seed):
    data = weak(seed, [0.2, 0.2])
    wrong, plain = data.y != data.truth, accuracy(tuned(data), data)
    picked = answers(data, torch.cat([wrong.nonzero()[:50], (~wrong).nonzero()[:50]]))
    for checked in picked, three_rounds(data, 10):
        assert accuracy(tuned(data, checked=checked), data) > plain - 0.015


@pytest.mark.slow
def test_chance_in_the_answers_does_not_mislead_a_model_of_words(data_dir):
    """The principal components of word counts hold little of their signal."""
    lines = [
        (data_dir / "extra" / f"stsa.binary.{part}").read_text().splitlines()[:2000]
        for part in ("train", "test")
    ]
    truth, y_test = (np.array([int(line[0]) for line in part]) for part in lines)
    words = TfidfVectorizer(dtype=np.float32).fit(lines[0])
    X, X_test = map(words.transform, lines)
    wrong, rng = np.random.default_rng(101).random(2000) < 0.2, np.random.default_rng(0)
    rows = np.concatenate([rng.permutation(np.flatnonzero(mask))[:50] for mask in (wrong, ~wrong)])
    plain, mended = (
        SlideSVCCV().fit(X, truth ^ wrong, checked=checked).score(X_test, y_test)
        for checked in (None, dict(zip(rows, truth[rows], strict=True)))
    )
    assert mended > plain - 0.015


@pytest.mark.slow
def test_checks_of_random_flips_do_not_spoil_the_ranking_of_words(data_dir):
    lines = (data_dir / "extra" / "stsa.binary.train").read_text().splitlines()
    truth = np.array([int(line[0]) for line in lines])
    X = TfidfVectorizer(dtype=np.float32).fit_transform(lines)
    wrong = np.random.default_rng(0).random(len(truth)) < 0.2
    audit = audit_labels(X, truth ^ wrong)
    for rows in np.arange(1200).reshape(12, -1):
        checked = audit.with_checks(dict(zip(rows, truth[rows], strict=True)))
        before, after = (
            average_precision_score(wrong[1200:], each.suspicion[1200:])
            for each in (audit, checked)
        )
        assert after > before - 0.02


def test_on_weak_features_the_list_stays_about_as_long_as_the_wrong_labels_are_many():
    data = weak(0, [0.2, 0.2])
    audit, wrong = audit_labels(data.X, data.y), (data.y != data.truth).numpy()
    for rows in range(30), range(30, 60), range(300):
        listed = audit.with_checks(answers(data, rows)).rows
        assert 0.5 < len(listed) / np.delete(wrong, rows).sum() < 2
        assert wrong[listed].mean() > 1.25 * wrong.mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no better than guessing")
def test_on_weak_features_checks_that_show_a_pattern_help():
    data = weak(1, [0, 0.4])
    head = tuned(data, checked=three_rounds(data, 40))
    assert accuracy(head, data) > accuracy(tuned(data), data) + 0.05


@pytest.mark.slow
def test_checks_bring_back_a_small_class_whose_labels_mostly_went_to_the_large_one():
    rng = np.random.default_rng(0)
    truth = (rng.random(6000) < 0.25).astype(int)
    X = rng.normal(size=(6000, 20)) + 2 * truth[:, None] * np.eye(20)[0]
    data = SimpleNamespace(X=X[:4000], y=truth[:4000] * (rng.random(4000) < 0.4), truth=truth)
    model = SlideSVCCV().fit(data.X, data.y, checked=three_rounds(data, 33))
    assert model.predict(X[4000:])[truth[4000:] == 1].mean() > 0.5


@pytest.mark.parametrize("confirmations", [0, 1, 10, 40])
def test_mostly_corrections_do_not_pass_for_the_noise_rate(flipped, confirmations):
    wrong = flipped.y != flipped.truth
    rows = torch.cat([wrong.nonzero()[:80], (~wrong).nonzero()[:confirmations]])
    found = flipped.audit.with_checks(answers(flipped, rows)).noise_rate
    assert found.low < wrong.float().mean() < found.high < 0.45


def test_rows_that_the_audit_named_are_taken_as_they_come(make):
    """Most of them are corrections here, and so are most of all labels."""
    data = make(classes=2)
    y = torch.where(torch.arange(600) % 5 < 4, 1 - data.truth, data.truth)
    audit = audit_labels(data.X, y)
    named = audit.to_check(66)
    found = audit.with_checks(answers(data, np.delete(named, [5, 19, 30]))).noise_rate
    assert found.low < 0.8 < found.high


def test_the_corrections_alone_among_named_rows_are_no_random_sample(make):
    """Here each of the rows that to_check drew at random has a wrong label, by chance."""
    data, rng = make(), np.random.default_rng(0)
    X, wrong = data.X.numpy() + 2 * rng.normal(size=(600, 6)), rng.random(600) < 0.3
    wrong[audit_labels(X, data.truth).to_check(32)[3::4]] = True
    y = (data.truth.numpy() + wrong * rng.integers(1, 3, 600)) % 3
    audit = audit_labels(X, y)
    named = audit.to_check(32)
    found = audit.with_checks(answers(data, named[wrong[named]])).noise_rate
    assert found.low < wrong.mean() < found.high


@pytest.mark.slow
def test_checks_still_help_after_the_rows_have_shifted(patterned):
    checked = {row - 1: label for row, label in patterned.checked.items() if row > 0}
    head = SlideADMMLinear(6, 3).tune(patterned.X[1:], patterned.y[1:], checked=checked)
    assert accuracy(head, patterned) > 0.96


@pytest.mark.slow
def test_a_few_corrections_alone_do_no_harm_on_real_mistakes(data_dir):
    data = np.load(data_dir / "features" / "yoruba.npz")
    X, y, truth = data["X"], data["y"], data["y_true"]
    rows = np.random.default_rng(0).permutation(np.flatnonzero(y != truth))[:20]
    plain, mended = (
        SlideSVCCV().fit(X, y, checked=checked).score(data["X_test"], data["y_test"])
        for checked in (None, dict(zip(rows, truth[rows], strict=True)))
    )
    assert mended > plain - 0.015


@pytest.mark.slow
def test_the_interval_allows_for_a_checker_who_errs(flipped):
    held, noise = [], (flipped.y != flipped.truth).float().mean()
    for seed in range(8):
        rng = np.random.default_rng(seed)
        said = (flipped.truth.numpy() + (rng.random(1000) < 0.1) * rng.integers(1, 4, 1000)) % 4
        rows = rng.permutation(1000)[:400]
        found = flipped.audit.with_checks(dict(zip(rows, said[rows], strict=True))).noise_rate
        held.append(found.low < noise < found.high < noise + 0.15)
    assert sum(held) >= 7


def test_a_finished_model_is_scored_on_the_true_labels_by_class(flipped):
    shares = LogisticRegression().fit(flipped.X_test, flipped.y_test).predict_proba(flipped.X)
    found = assess_predictions(flipped.y, torch.tensor(shares), answers(flipped, range(150)))
    named = shares.argmax(1)
    assert found.accuracy.low < (named == flipped.truth.numpy()).mean() < found.accuracy.high
    assert (named == flipped.y.numpy()).mean() < found.accuracy.low
    expected = np.transpose(
        precision_recall_fscore_support(*map(np.asarray, (flipped.truth, named)))[:2]
    )
    estimates = [[each.estimate for each in pair] for pair in found.classes]
    np.testing.assert_allclose(estimates, expected, atol=0.06)
    few = assess_predictions(flipped.y, torch.tensor(shares), answers(flipped, range(8)))
    assert few.classes == ((None, None),) * 4


def test_without_features_the_accuracy_is_that_of_the_other_model(flipped):
    shares = (
        LogisticRegression()
        .fit(flipped.X_test[:, :2], flipped.y_test)
        .predict_proba(flipped.X[:, :2])
    )
    found = audit_labels(None, flipped.y, pred_probs=shares, checked=answers(flipped, range(150)))
    assert (
        found.accuracy.low
        < (shares.argmax(1) == flipped.truth.numpy()).mean()
        < found.accuracy.high
        < 0.8
    )


def test_predictions_above_the_threshold_reach_the_wanted_accuracy(flipped):
    head = tuned(flipped, checked=answers(flipped, range(200)))
    confidence, named = head(flipped.X_test).softmax(1).max(1)
    right = (named == flipped.y_test).float()
    assert abs(confidence.mean() - right.mean()) < 0.04
    kept = confidence >= head.tuning.assessment.curve.threshold(0.97)
    assert right.mean() < 0.93
    assert right[kept].mean() > 0.95
    assert kept.float().mean() > 0.4


@pytest.mark.slow
@pytest.mark.parametrize(("name", "floor"), [("trec", 0.76), ("music", 0.66)])
def test_four_rounds_mend_real_mistakes(data_dir, name, floor):
    data, checked = np.load(data_dir / "features" / f"{name}.npz"), {}
    X, y, truth = data["X"], data["y"], data["y_true"]
    audit = audit_labels(X, y)
    for _ in range(4):
        rows = audit.with_checks(checked).to_check(50)
        checked |= dict(zip(rows, truth[rows], strict=True))
    model = SlideSVCCV().fit(X, y, checked=checked)
    assert model.score(data["X_test"], data["y_test"]) > floor
    assert abs(model.assessment_.noise_rate.estimate - (y != truth).mean()) < 0.08


@pytest.mark.parametrize(
    ("checked", "error", "message"),
    [
        ({600: 0}, ValueError, "row 600, but the positions run from 0 to 599"),
        ({-1: 0}, ValueError, "row -1"),
        ({4: 3}, ValueError, "row 4 the label 3"),
        ({4: 0.5}, ValueError, "row 4 the label 0.5"),
        ({4: "fig"}, ValueError, "row 4 the label 'fig'"),
        ({4: [0, 1]}, ValueError, "row 4 the label"),
        ({"a": 0}, TypeError, "keyed by row positions"),
        ([4, 5], TypeError, "must map row positions"),
        (pd.Series([0, 1], [4, 4]), ValueError, "row 4 two answers"),
    ],
)
def test_bad_checks_name_their_cause_and_leave_the_head_alone(patterned, checked, error, message):
    head = SlideADMMLinear(6, 3)
    before = head.weight.clone()
    with pytest.raises(error, match=message):
        head.tune(patterned.X, patterned.y, checked=checked)
    assert torch.equal(head.weight, before)
    with pytest.raises(error, match=message):
        audit_labels(patterned.X, patterned.y, checked=checked)


@pytest.mark.slow
def test_a_loader_with_checks_must_keep_its_order(patterned):
    rows, head = TensorDataset(patterned.X, patterned.y), SlideADMMLinear(6, 3)
    with pytest.raises(ValueError, match="does not shuffle"):
        head.tune(DataLoader(rows, 200, shuffle=True), checked=patterned.checked)
    assert accuracy(head.tune(DataLoader(rows, 200), checked=patterned.checked), patterned) > 0.96


@pytest.mark.slow
def test_shards_give_the_same_audit(patterned):
    audit = audit_labels(list(patterned.X.split(250)), patterned.y, checked=patterned.checked)
    np.testing.assert_allclose(audit.confidence, patterned.audit.confidence, atol=0.01)
    assert audit.accuracy.estimate == pytest.approx(patterned.audit.accuracy.estimate, abs=0.005)


@pytest.mark.slow
def test_more_rows_than_the_discriminants_learn_from_are_all_mended(make):
    data = make(20_000)
    audit = audit_labels(data.X, data.y)
    audit = audit.with_checks(answers(data, audit.to_check(60)))
    assert (audit.labels == data.truth.numpy()).mean() > 0.96


@pytest.mark.slow
def test_autocast_and_a_default_of_float64_change_nothing(patterned):
    votes = patterned.y[:, None].expand(-1, 2)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"):
            audit = audit_labels(patterned.X, patterned.y, checked=patterned.checked)
            assert len(audit_votes(patterned.X, votes, checked=patterned.checked).to_check(5)) == 5
            assert accuracy(tuned(patterned, checked=patterned.checked).float(), patterned) > 0.96
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_allclose(audit.confidence, patterned.audit.confidence, atol=0.02)


@pytest.mark.parametrize(
    "call", [audit_labels, SlideSVCCV().fit, lambda X, y, **o: audit_votes(X, y.to_frame(), **o)]
)
def test_a_series_of_checks_cut_from_a_shuffled_table_is_refused(call):
    table = pd.DataFrame({"x": np.arange(40.0), "y": np.arange(40) // 20})[::-1]
    with pytest.raises(ValueError, match="positions or index labels"):
        call(table[["x"]], table["y"], checked=table["y"].head(10))


def test_confirmations_leave_a_rare_class_its_hard_rows():
    random = np.random.default_rng(1)
    X, y = random.normal(size=(5500, 10)), np.r_[np.arange(1500) < 45, np.arange(4000) % 2]
    X[:, 0] += 2 * y
    plain, checked = (
        SlideSVCCV(class_weight="balanced").fit(X[:1500], y[:1500], checked=checks)
        for checks in (None, {row: y[row] for row in range(0, 1500, 50)})
    )
    assert checked.score(X[1500:], y[1500:]) > plain.score(X[1500:], y[1500:]) - 0.005
