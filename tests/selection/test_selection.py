import numpy as np
import pytest
import torch
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import StratifiedKFold

from torch_slide import solve
from torch_slide.data import Scaler, flip_labels, load_dataset
from torch_slide.selection import cross_validate, out_of_fold_scores

CS, VS = (0.01, 0.1, 1.0), (0.5, 1.5)
GRID = {"Cs": CS, "vs": VS, "starts": ("hinge",), "cv": 3}


def blobs(m=120, classes=2, seed=0):
    """Overlapping, unbalanced classes in columns of very different units."""
    rng = np.random.default_rng(seed)
    y = np.arange(m) % (classes + 1) % classes
    X = rng.normal(size=(m, 4)) + 2 * np.eye(4)[y]
    return torch.tensor(X * [1, 10, 0.3, 2] + [0, 5, 0, -1]), torch.tensor(y)


def sklearn_folds(y, count, seed=0):
    return list(StratifiedKFold(count, shuffle=True, random_state=seed).split(y, y))


def recorded(X, y, **options):
    """The held-out decision values of every model in a search, and the result."""
    seen = []

    def scoring(scores, labels, weights):
        seen.append(scores.clone())
        return 0.0

    return seen, cross_validate(X, y, scoring=scoring, **options)


@pytest.mark.parametrize("classes", [2, 3])
def test_scores_are_those_of_separate_solves_on_separately_scaled_folds(classes):
    """With so wide a slide the problem is convex, so warm starts cannot change the answer."""
    X, y = blobs(classes=classes)
    weights = torch.rand(len(y), dtype=X.dtype, generator=torch.Generator().manual_seed(0))
    Cs, vs = (3.0, 10.0, 30.0, 100.0), (50.0, 100.0)
    result = cross_validate(
        X, y, Cs, vs, starts=["hinge"], cv=3, seed=4, sample_weight=weights, scale=True, tol=1e-9
    )
    targets = y if classes == 2 else y == torch.arange(classes)[:, None]
    for f, (train, test) in enumerate(sklearn_folds(y, 3, seed=4)):
        rows = torch.tensor(Scaler.fit(X[train].numpy()).transform(X.numpy()))
        for c, k in np.ndindex(len(Cs), len(vs)):
            fit = solve(
                rows[train], targets[..., train], Cs[c], vs[k], sample_weight=weights[train],
                tol=1e-9, warn=False,
            )  # fmt: skip
            scores = fit.weight @ rows[test].T + fit.bias[..., None]
            predicted = scores > 0 if classes == 2 else scores.argmax(0)
            expected = np.average(predicted == y[test], weights=weights[test])
            assert result.fold_scores[0, k, c, f].item() == pytest.approx(expected)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_held_out_row_shapes_nothing_in_its_own_folds_models(sparse):
    X, y = blobs()
    folds = sklearn_folds(y, 3)
    test = folds[1][1]
    wild_X, wild_y = X.clone(), y.clone()
    wild_X[test[0]] = 1e3
    wild_y[test] = 1
    options = GRID | {"cv": folds, "scale": True, "class_weight": "balanced", "tol": 1e-9}
    layout = torch.Tensor.to_sparse if sparse else torch.clone
    before, after = (recorded(layout(a), b, **options)[0] for a, b in [(X, y), (wild_X, wild_y)])
    same = [torch.allclose(a[1:], b[1:], atol=1e-3) for a, b in zip(before, after, strict=True)]
    own = [number // (len(CS) * len(VS)) == 1 for number in range(len(same))]
    # That fold's models, and only those; but two constant classifiers are alike anyway.
    assert all(s == o or (s and a.std() < 1e-3) for s, o, a in zip(same, own, before, strict=True))


def test_a_point_scores_alike_alone_and_in_a_grid():
    X, y = blobs()
    options = GRID | {"scale": True, "tol": 1e-9}
    together = cross_validate(X, y, **options).fold_scores
    for place, C in enumerate(CS):
        alone = cross_validate(X, y, **options | {"Cs": [C]}).fold_scores
        assert torch.equal(alone[:, :, 0], together[:, :, place])


@pytest.mark.parametrize("scale", [False, True])
def test_the_result_is_the_best_point_refitted_for_the_raw_rows(scale):
    X, y = blobs()
    result = cross_validate(X, 2 * y - 1, CS[::-1], VS, cv=3, scale=scale)
    assert result.Cs == CS
    place = result.starts.index(result.start), VS.index(result.v), CS.index(result.C)
    assert result.score == pytest.approx(result.mean_scores.max().item())
    assert result.score == pytest.approx(result.mean_scores[place].item())
    rows = torch.tensor(Scaler.fit(X.numpy()).transform(X.numpy())) if scale else X
    cold = solve(rows, y, result.C, result.v, start=result.start)
    assert result.solution.objective <= cold.objective * (1 + 1e-4)
    expected = rows @ result.solution.weight.T + result.solution.bias
    assert torch.allclose(X @ result.weight.T + result.bias, expected)


def test_of_tied_points_the_middle_one_wins():
    X, y = blobs()
    assert CS[1] == recorded(X, y, **GRID)[1].C


def test_the_seed_alone_sets_the_folds():
    X, y = blobs()
    first, again, other = (out_of_fold_scores(X, y, cv=3, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.allclose(first, other)


def test_out_of_fold_scores_come_from_the_other_folds():
    X, y = blobs(classes=3)
    scores = out_of_fold_scores(X, y, 0.5, 1.5, cv=3, tol=1e-9)
    for train, test in sklearn_folds(y, 3):
        fit = solve(X[train], y[train] == torch.arange(3)[:, None], 0.5, 1.5, tol=1e-9)
        assert torch.allclose(scores[test], X[test] @ fit.weight.T + fit.bias, atol=1e-3)


def test_rows_of_weight_zero_are_as_if_removed():
    X, y = blobs()
    kept = torch.arange(len(y)) % 7 > 0
    X[~kept] *= 100
    options = GRID | {"scale": True, "tol": 1e-9}
    weighted = cross_validate(X, y, sample_weight=kept.double(), **options)
    removed = cross_validate(X[kept], y[kept], **options)
    assert torch.allclose(weighted.fold_scores, removed.fold_scores)
    assert torch.allclose(weighted.weight, removed.weight, atol=1e-3)


def test_balanced_accuracy_is_scikit_learns():
    X, y = blobs(classes=3)
    ours = cross_validate(X, y, scoring="balanced_accuracy", **GRID)
    theirs = cross_validate(
        X, y, scoring=lambda s, y, w: balanced_accuracy_score(y, s.argmax(1)), **GRID
    )
    assert torch.allclose(ours.fold_scores, theirs.fold_scores)


@pytest.mark.filterwarnings("error")
def test_a_class_of_one_row_is_never_predicted_by_the_fold_that_lacks_it():
    X, y = blobs()
    y[0] = 2
    scores = out_of_fold_scores(X, y, cv=3)
    assert scores.isfinite().all()
    assert scores[0].argmax() != 2


def test_progress_goes_to_standard_error_only_when_asked(capsys):
    X, y = blobs()
    out_of_fold_scores(X, y, cv=2)
    assert capsys.readouterr() == ("", "")
    cross_validate(X, y, **GRID, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "100%" in err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Cs": []}, "Cs must list"),
        ({"Cs": 3}, "Cs must list"),
        ({"Cs": [1, -1]}, "Cs must be positive"),
        ({"vs": [float("nan")]}, "vs must be positive"),
        ({"eps": 0.6}, "eps must"),
        ({"starts": "ridge"}, "starts must"),
        ({"cv": 1}, "at least 2"),
        ({"cv": 2.5}, "cv must be"),
        ({"cv": []}, "no folds"),
        ({"cv": [([0, 1, 500], [2])]}, "indices or masks"),
        ({"cv": [([0, 1], np.zeros(120, bool))]}, "holds out no row"),
        ({"scoring": "f1"}, "scoring must"),
        ({"scoring": lambda *_: float("nan")}, "NaN"),
        ({"y": torch.zeros(120)}, "one class"),
        ({"y": torch.arange(120) == 0}, "two rows of each"),
        ({"y": torch.arange(120) % 3 - 1}, "class indices"),
        ({"y": torch.arange(120) % 3 / 2}, "class indices"),
        ({"y": torch.ones(5)}, "y must have shape"),
        ({"X": torch.ones(120)}, "X must have shape"),
        ({"X": torch.full((120, 2), torch.nan)}, "NaN"),
        ({"sample_weight": -torch.ones(120)}, "not negative"),
        ({"class_weight": torch.ones(3)}, "class_weight"),
        ({"class_weight": torch.tensor([0.0, 1.0])}, "one class"),
        ({"class_weight": "even"}, "class_weight"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    X, y = blobs()
    with pytest.raises(ValueError, match=message):
        cross_validate(**({"X": X, "y": y} | GRID | change))


def test_out_of_fold_scores_refuse_folds_that_skip_rows():
    X, y = blobs()
    with pytest.raises(ValueError, match="exactly once"):
        out_of_fold_scores(X, y, cv=sklearn_folds(y, 3)[:2])


@pytest.mark.usefixtures("data_dir")
def test_the_default_grid_beats_the_default_point_on_noisy_splice():
    data = load_dataset("splice")
    X, y = torch.tensor(data.X_train), torch.tensor(flip_labels(data.y_train, 0.15, 0))
    searched = cross_validate(X, y, scale=True)
    fixed = cross_validate(X, y, [1.0], [1.0], starts=["auto"], scale=True)

    def accuracy(result):
        scores = data.X_test @ result.weight[0].numpy() + result.bias.item()
        return np.mean(np.sign(scores) == data.y_test)

    assert accuracy(searched) > max(0.81, accuracy(fixed))


def test_autocast_does_not_round_the_held_out_scores():
    X = torch.randn(40, 3, generator=torch.Generator().manual_seed(0))
    expected = out_of_fold_scores(X, X[:, 0] > 0, cv=2)
    with torch.autocast("cpu"):
        assert torch.equal(out_of_fold_scores(X, X[:, 0] > 0, cv=2), expected)
