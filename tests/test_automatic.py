"""The regressor's default penalty and thresholds, which must suit y in any units."""

import math

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.metrics import d2_pinball_score

from sklearn_wbsgd import WeightedBatchRegressor

from .helpers import DEVIANCES, ROBUST_LOSSES, target_for
from .reference import assert_optimal, row_losses

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LOSSES = ["squared_error", *ROBUST_LOSSES, *DEVIANCES]


def default(loss, **parameters):
    return WeightedBatchRegressor(loss=loss, **{"random_state": 0} | parameters)


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("loss", LOSSES)
@settings(max_examples=3)
@given(st.integers(0, 2**32 - 1), st.floats(-9, 9))
def test_the_model_is_the_same_in_any_units_of_y(loss, l1_ratio, seed, power):
    rng = np.random.default_rng(seed)
    X, model = rng.normal(size=(60, 4)), default(loss, l1_ratio=l1_ratio, tol=1e-9)
    y = target_for(loss, X @ [1, -2, 0, 0.5] + rng.standard_t(3, 60))
    scaled = assert_optimal(clone(model), X, 10**power * y)
    assert_allclose(scaled.predict(X) / 10**power, model.fit(X, y).predict(X), atol=1e-3, rtol=1e-3)
    assert model.coef_.any()


@pytest.mark.parametrize(
    "parameters",
    [
        {"loss": "quantile"},
        {"loss": "quantile", "quantile": 0.9},
        {"loss": "absolute_error"},
        {"loss": "epsilon_insensitive"},
        {"loss": "huber", "epsilon": 20.0},
        {"loss": "huber", "epsilon": 0.5},
        {"loss": "squared_error"},
    ],
    ids=str,
)
def test_alpha_is_half_the_mean_curvature_at_the_best_constant(parameters):
    y = stats.logistic.ppf((np.arange(20_000) + 0.5) / 20_000, loc=100, scale=7)
    model = WeightedBatchRegressor(**parameters).fit(np.zeros((len(y), 1)), y)
    low, middle, high = (row_losses(model, y, model.intercept_ + h).mean() for h in (-1, 0, 1))
    assert model.alpha_ == pytest.approx((low - 2 * middle + high) / 2, rel=0.02)


@pytest.mark.parametrize(("loss", "power"), [("poisson", 1), ("tweedie", 1.5), ("gamma", 2)])
def test_alpha_under_a_log_link(table, rng, loss, power):
    y, weight = np.exp(table[1]), rng.integers(3, size=200)
    model = default(loss).fit(table[0], y, sample_weight=weight)
    assert model.alpha_ == pytest.approx(np.average(y, weights=weight) ** (2 - power))


def test_the_values_for_a_median_a_lasso_and_a_tube(table):
    X, y = table
    deviation = np.abs(y - np.median(y)).mean()
    assert default("quantile").fit(X, y).alpha_ == pytest.approx(math.log(2) / 4 / deviation)
    assert default("squared_error", l1_ratio=1).fit(X, y).alpha_ == pytest.approx(y.std())
    spread = stats.median_abs_deviation(y, scale="normal")
    assert default("epsilon_insensitive").fit(X, y).epsilon_ == pytest.approx(spread / 10, 1e-4)
    assert default("quantile", alpha=3).fit(X, y).alpha_ == 3


@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_quantiles_of_small_columns_and_a_large_y(quantile):
    X, y = load_diabetes(return_X_y=True)
    predicted = default("quantile", quantile=quantile).fit(X, y).predict(X)
    assert d2_pinball_score(y, predicted, alpha=quantile) > 0.28


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("loss", ["squared_error", "quantile", "huber", "poisson"])
def test_each_of_several_targets_is_fitted_as_it_is_alone(table, loss, l1_ratio):
    X, y = table[0], target_for(loss, table[1])
    Y, model = np.column_stack([y, 1e4 * y[::-1], 1e-3 * y]), default(loss, l1_ratio=l1_ratio)
    alone = [clone(model).fit(X, own) for own in Y.T]
    assert_optimal(model, X, Y)
    assert_allclose(model.alpha_, [each.alpha_ for each in alone])
    assert_allclose(model.objective_, sum(each.objective_ for each in alone), rtol=1e-4)


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("loss", ["squared_error", "quantile", "epsilon_insensitive", "huber"])
def test_weights_an_offset_and_dask_give_the_values_of_the_plain_rows(table, rng, loss, l1_ratio):
    (X, y), weight, offset = table, rng.integers(3, size=200), 50 * rng.normal(size=200)
    model = default(loss, l1_ratio=l1_ratio)
    plain = clone(model).fit(X.repeat(weight, axis=0), y.repeat(weight))
    model.set_params(offset_column=3)
    for stored in np.asarray, lambda rows: da.from_array(rows, chunks=(70, -1)):
        model.fit(stored(np.column_stack([X, offset])), y + offset, sample_weight=weight)
        assert_allclose(model.alpha_, plain.alpha_)
        assert_allclose(model.epsilon_, plain.epsilon_, rtol=5e-3)


@pytest.mark.parametrize("loss", ROBUST_LOSSES)
def test_a_fill_value_in_y_does_not_switch_the_penalty_off(table, loss):
    X, y = table
    clean = default(loss).fit(X, y).alpha_
    assert default(loss).fit(X, np.append(y[:-2], [1e20, 1e20])).alpha_ > clean / 2


@pytest.mark.parametrize("loss", LOSSES)
def test_a_constant_y(table, loss):
    assert_allclose(default(loss).fit(table[0], np.full(200, 4.0)).predict(table[0]), 4.0)


@pytest.mark.parametrize("loss", ["squared_error", *ROBUST_LOSSES])
def test_a_stream_keeps_the_values_of_its_first_chunk(table, loss):
    X, Y = table[0], np.outer(table[1], [1, 1e3])
    model, first = default(loss).partial_fit(X[:50], Y[:50]), default(loss).fit(X[:50], Y[:50])
    model.partial_fit(X[50:], Y[50:])
    assert_allclose(model.alpha_, first.alpha_)
    assert_allclose(model.epsilon_, first.epsilon_)
    assert_allclose(model.coef_[1], 1e3 * model.coef_[0], rtol=1e-2)
    assert model.score(X, Y) > 0.99
