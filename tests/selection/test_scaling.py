"""The scaling policy, through the entry points and for each kind of matrix."""

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn.preprocessing import StandardScaler
from torch.testing import assert_close

from tests.head.problems import accuracy, blobs, tuned
from torch_slide import SlideADMMLinear, SlideSVC, SlideSVCCV
from torch_slide.selection.columns import scaled, scaler_of
from torch_slide.solver.matrix.blocks import Parts, read

pytestmark = pytest.mark.filterwarnings("error::torch_slide.solver.SlideWarning")
UNITS = torch.logspace(-3, 5, 10)


def test_a_table_is_standardised_but_for_its_categories_and_constants():
    X = blobs()[0].double() * UNITS + 7
    X[:, 0], X[:, 1] = 20240101, torch.arange(300) == 5
    weights = torch.arange(300.0) % 3
    found = scaler_of(X, "auto", weights).transform(X.numpy())
    expected = StandardScaler().fit(X[:, 2:], sample_weight=weights).transform(X[:, 2:])
    np.testing.assert_allclose(found[:, 2:], expected, atol=1e-6)
    assert not found[:, 0].any()
    assert np.ptp(found[:, 1]) == pytest.approx(2)


def test_an_embedding_keeps_its_proportions_also_beside_other_columns():
    X = (blobs(features=64)[0] * torch.linspace(1, 3, 64)).relu()
    X[:, 0] *= 1e-9  # a dead unit
    assert scaler_of(X, "auto") is None
    mixed = torch.cat([X, blobs(seed=1)[0][:, :2] * torch.tensor([1e-3, 1e6])], 1)
    scaler = scaler_of(mixed, "auto")
    assert len(set(scaler.scale[:64])) == 1
    spreads = scaled(mixed, scaler).std(0)
    assert spreads[1:64].median() < spreads[64:].min() <= spreads[64:].max() < spreads[:64].max()


@pytest.mark.parametrize("width", [10, 64])
@pytest.mark.parametrize(
    "layout", [torch.clone, torch.Tensor.to_sparse_csr, torch.Tensor.to_sparse]
)
def test_a_timestamp_and_a_constant_date_do_no_harm(width, layout):
    X, y, X_test, y_test = blobs(features=width, spread=5 / width**0.5)

    def widened(rows):
        times = 1.7e9 + 3e7 * torch.rand(len(rows), 1, generator=torch.Generator().manual_seed(0))
        return torch.cat([rows, times, torch.full_like(times, 20240101)], 1)

    found = accuracy(tuned(layout(widened(X)), y), widened(X_test), y_test)
    assert found > accuracy(tuned(X, y), X_test, y_test) - 0.02


def test_units_change_nothing_and_the_choice_can_be_repeated():
    X, y, X_test, _ = blobs()
    head, other = tuned(X * UNITS, y), tuned(X * UNITS.flip(0) + 30 * UNITS.flip(0), y)
    expected = head(X_test * UNITS).softmax(1)
    assert (other((X_test + 30) * UNITS.flip(0)).softmax(1) - expected).abs().mean() < 0.01
    again = SlideADMMLinear(10, 4, **head.tuning.params).fit(X * UNITS, y)
    assert_close(again(X_test * UNITS).softmax(1), expected)
    search = SlideSVCCV().fit((X * UNITS).numpy(), y.numpy())
    repeated = SlideSVC(**search.best_params_).fit((X * UNITS).numpy(), y.numpy())
    np.testing.assert_allclose(repeated.coef_, search.coef_, rtol=1e-4)


def test_mapped_shards_are_scaled_as_they_are_read():
    X = (blobs()[0] * torch.logspace(-2, 3, 10)).half()
    parts, rows = Parts(X.split(70), X.device), torch.tensor([3, 69, 70, 299])
    found = scaled(parts, scaler_of(parts, "auto"))
    assert isinstance(found, Parts)
    assert_close(read(found, rows), scaled(X, scaler_of(X, "auto"))[rows])


def test_a_plane_through_the_origin_stays_one():
    X, y, X_test, y_test = blobs()
    head = SlideADMMLinear(10, 4, bias=False).fit(X * UNITS, y)
    assert accuracy(head, X_test * UNITS, y_test) > 0.95


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("options", [{}, {"C": 1.0, "scale": True, "multi_class": "joint"}])
def test_a_code_for_missing_is_treated_alike_in_training_and_new_rows(options, layout):
    X, y, X_test, y_test = (part.numpy() for part in blobs(rate=0.1))
    X[::20, 3] = X_test[:, 3] = -9999
    assert SlideSVC(**options).fit(layout(X), y).score(layout(X_test), y_test) > 0.9


def test_words_keep_their_proportions_beside_a_number():
    words = sparse.random(200, 300, 0.01, random_state=0, data_rvs=lambda n: 1.0 + np.arange(n) % 2)
    X = torch.cat([torch.tensor(words.toarray()), 1e4 * torch.rand(200, 1)], 1).to_sparse_csr()
    scale = scaler_of(X, "auto").scale
    assert len(set(scale[:-1][scale[:-1] > 0])) == 1
    assert scale[-1] < 1e-3


def test_principal_components_keep_their_proportions_also_beside_a_timestamp():
    random = torch.Generator().manual_seed(0)
    X = torch.randn(300, 64, generator=random) / torch.arange(1, 65) ** 2
    assert scaler_of(X, "auto") is None
    assert scaler_of(X[:, torch.randperm(64, generator=random)], "auto") is not None
    dates = 1.7e9 + 3e7 * torch.rand(300, 1, generator=random)
    factors = scaler_of(torch.cat([X, dates], 1), "auto").scale
    assert np.ptp(factors[:64]) == 0
    assert factors[64] < 1e-6
