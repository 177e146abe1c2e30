"""Fill values, timestamps, extreme weights and absent classes, each with its right answer."""

import warnings
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import lsq_linear
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sklearn_wbsgd import WeightedBatchLogisticRegression, WeightedBatchRegressor, WeightedBatchSVC

from .. import exact
from ..helpers import model_for, target_for
from ..reference import assert_optimal, optima

CONTAINERS = pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
CLASSIFIERS = ["log_loss", "softmax", "hinge", "squared_hinge"]


def fitted(model, X, y, weight=None):
    """Fit, check ``objective_``, and return the text of any warning that it did not converge."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(X, y, sample_weight=weight)
    told = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    assert model.converged_ == (not told)
    assert model.objective_ == pytest.approx(exact.of_fit(model, X, y, weight).sum(), rel=1e-8)
    return " ".join(told)


def assert_within_gap(model, best):
    assert model.objective_ <= best * (1 + model.gap_ + 1e-11)


def seven_rows(fill):
    return np.array([[-3, -2, -1, 1, 2, 3, fill]], float).T, np.array([0, 0, 1, 0, 1, 1, 1])


@CONTAINERS
@pytest.mark.parametrize("fill", [99999999, 2**31 - 1, 1e10, 1e20, 9.97e36])
@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("loss", CLASSIFIERS)
def test_a_fill_value_on_its_own_side_changes_nothing(loss, l1_ratio, fill, container):
    X, y = seven_rows(fill)
    y = y + (X[:, 0] > 2) if loss == "softmax" else y
    model = model_for(loss, l1_ratio=l1_ratio)
    best = optima(model, X[:-1], y[:-1]).sum()
    if warning := fitted(model, container(X), y):
        assert fill > 1e10
        assert f"{fill:.12g} is in column 0" in warning
    assert_within_gap(model, best)


def test_the_known_optima_beside_a_fill_value():
    model = WeightedBatchLogisticRegression().fit(*seven_rows(1e10))
    assert_allclose([model.coef_[0, 0], model.objective_], [0.57777, 3.08622], atol=1e-5)
    model = WeightedBatchSVC(l1_ratio=1).fit(*seven_rows(1e10))
    assert_allclose([model.coef_[0, 0], model.objective_], [0.5, 3.5], atol=1e-3)


@CONTAINERS
@pytest.mark.parametrize("fill", [999999999, 999999999999])
@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("loss", ["hinge", "squared_hinge", "log_loss"])
def test_a_fill_value_in_a_tenth_of_a_column(rng, loss, l1_ratio, fill, container):
    X = rng.normal(size=(2000, 4))
    y = X @ [1, 1, -1, 0.5] + rng.normal(size=2000) > 0
    X[np.flatnonzero(y)[:200], 0] = fill
    model, rest = model_for(loss, l1_ratio=l1_ratio), X[:, 0] < fill
    best = optima(model, X[rest], y[rest])[0]
    if warning := fitted(model, container(X), y):
        assert fill > 1e10
        assert "column 0" in warning
    assert_within_gap(model, best)


def test_a_fill_value_in_two_columns_does_not_make_them_equal(rng):
    X = pd.DataFrame(rng.normal(size=(300, 2)), columns=["age", "income"])
    y = X["age"] - X["income"] + 0.1 * rng.normal(size=300)
    X[:30], y[:30] = 1e20, 0.0
    with pytest.warns(ConvergenceWarning, match=r"1e\+20 is in column 'age'"):
        assert WeightedBatchRegressor().fit(X, y).gap_ == np.inf


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("loss", ["softmax", "hinge"])
def test_a_class_without_weight_is_never_predicted(rng, loss, l1_ratio):
    X = np.column_stack([rng.integers(1990, 2025, size=400), rng.normal(size=400)])
    y = np.digitize(X[:, 0] + 3 * rng.normal(size=400), [2000, 2008, 2016])
    model = model_for(loss, l1_ratio=l1_ratio, class_weight={3: 0}).fit(X, y)
    without = model_for(loss, l1_ratio=l1_ratio).fit(X[y < 3], y[y < 3])
    assert model.objective_ == pytest.approx(without.objective_, rel=2 * model.tol)
    assert 3 not in model.predict(np.vstack([X, 1e6 * X, -1e6 * X]))
    model.set_params(class_weight=None, warm_start=True)
    assert 3 in assert_optimal(model, X, y).predict(X)


@pytest.mark.parametrize("loss", ["softmax", "hinge"])
def test_a_stream_learns_a_class_that_its_fit_had_no_weight_for(table, loss):
    X, y = table[0], target_for("softmax", table[1])
    model = model_for(loss).fit(X, y, sample_weight=1.0 * (y != 2))
    assert model.partial_fit(X, y).score(X[y == 2], y[y == 2]) > 0.7


def test_the_gap_covers_the_rounding_of_the_intercept():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(500, 8))
        y = X @ rng.normal(size=8) + 3e-4 * rng.normal(size=500)
        X += (shift := np.append(1.7e9, np.full(7, 10)))
        model = WeightedBatchRegressor(alpha=0)
        assert not fitted(model, X, y)
        assert_within_gap(model, optima(model, X - shift, y)[0])


def test_many_rows_at_the_kink_beside_a_timestamp(rng):
    X = np.column_stack([1.7e9 + rng.integers(1000, size=1000), rng.integers(50, size=1000)])
    y = 3 * (X[:, 0] - 1.7e9) + 2 * X[:, 1]
    y[:10] += (errors := rng.normal(size=10))
    model = WeightedBatchRegressor(alpha=0, loss="absolute_error")
    assert not fitted(model, X, y)
    assert_within_gap(model, np.abs(errors).sum())


@pytest.mark.parametrize("loss", ["squared_error", "absolute_error", "quantile", "huber"])
def test_two_very_heavy_rows_do_not_make_a_fit_exact(table, loss):
    (X, y), weight = table, np.append([1e16, 1e16], np.ones(198))
    model = model_for(loss, alpha=0)
    # The best model goes through the two rows. That leaves it two free directions.
    A = np.column_stack([X, np.ones(200)])
    through, free = np.linalg.lstsq(A[:2], y[:2], rcond=None)[0], null_space(A[:2])
    rest = clone(model).set_params(fit_intercept=False)
    best = optima(rest, A[2:] @ free, y[2:] - A[2:] @ through)[0]
    if warning := fitted(model, X, y, weight):
        assert "weights" in warning
    assert_within_gap(model, best)


@pytest.mark.parametrize("fill", [9999999999, 1e12, -1e20, 9.97e36])
@pytest.mark.parametrize("count", [1, 100])
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "quantile", "quantile": 0.9},
        {"loss": "huber"},
        {"loss": "huber", "epsilon": "auto"},
        {"loss": "absolute_error", "l1_ratio": 1},
    ],
    ids=str,
)
def test_a_robust_loss_does_not_mind_how_large_an_outlier_is(rng, options, count, fill):
    X = rng.normal(size=(2000, 5))
    y = X @ [3, -2, 1, 0, 1] + rng.normal(size=2000)
    y[:count] = 1000 * np.sign(fill)
    model = WeightedBatchRegressor(**options)
    expected = clone(model).set_params(tol=1e-10).fit(X, y).predict(X)
    y[:count] = fill
    assert model.fit(X, y).converged_
    assert_allclose(model.predict(X), expected, atol=0.03)


def test_huge_targets_that_a_column_explains_are_not_outliers(rng):
    X = np.column_stack([rng.normal(size=500), np.arange(500) < 20])
    y = X @ [1, 1e7] + rng.normal(size=500)
    y[-1] = 1e12
    model = WeightedBatchRegressor(alpha=0, loss="absolute_error").fit(X, y)
    assert model.coef_[1] == pytest.approx(1e7, rel=1e-3)


@pytest.mark.parametrize("batch_size", ["auto", 20])
def test_positive_coefficients_of_a_softmax_do_not_rise_together(rng, batch_size):
    X = rng.normal(size=(300, 4))
    y = (X @ rng.normal(size=(4, 3)) + rng.gumbel(size=(300, 3))).argmax(axis=1)
    model = model_for("softmax", C=np.inf, positive=True, batch_size=batch_size)
    assert_array_equal(assert_optimal(model, X, y).coef_.min(axis=0), 0)


@pytest.mark.parametrize("seed", range(8))
def test_a_positive_coefficient_whose_optimum_is_zero_at_a_tiny_tolerance(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(100, 1))
    model = WeightedBatchLogisticRegression(C=np.inf, positive=True, tol=1e-13)
    assert not fitted(model, X, X[:, 0] + rng.normal(size=100) < 0)
    assert model.coef_ == 0


@pytest.mark.parametrize("repeats", [1, 100])
def test_a_polynomial_has_the_digits_that_qr_gives(rng, repeats):
    X = np.tile(np.arange(21), repeats)[:, None] ** np.arange(6)
    y = X.sum(axis=1) + 2000 * rng.normal(size=len(X))
    whole, targets = X.astype(object), np.array([Fraction(each) for each in y])
    system = np.column_stack([whole.T @ whole, whole.T @ targets]) * Fraction(1)
    for j in range(6):  # Gauss and Jordan's method, without rounding
        pivot = system[j] / system[j, j]
        system -= np.outer(system[:, j], pivot)
        system[j] = pivot
    model = WeightedBatchRegressor(alpha=0).fit(X[:, 1:], y)
    assert_allclose([model.intercept_, *model.coef_], system[:, -1].astype(float), rtol=1e-8)


def test_shuffled_labels_are_not_blamed_on_a_rare_class(rng):
    X, y = rng.normal(size=(2000, 3)), rng.random(2000) < 0.37
    with pytest.warns(UserWarning, match="columns say little") as caught:
        WeightedBatchSVC().fit(X, y)
    assert "rare" not in str(caught[0].message)


@CONTAINERS
def test_rare_values_beside_a_fill_value_are_not_centred_away(rng, container):
    X = np.column_stack([np.zeros(3000), rng.normal(size=3000)])
    X[1:13, 0] = np.arange(1, 13)  # too few for a sample of the rows to hold
    y = X.sum(axis=1) + rng.normal(size=3000) > 0
    best = optima(model := model_for("squared_hinge"), X[:2000], y[:2000])[0]
    X[2000:, 0], y[2000:] = 1e20, True
    fitted(model, container(X), y)
    assert_within_gap(model, best)


def with_all_levels(rng, numbers, n_levels):
    """Return some columns beside two one-hot factors, each of which adds up to the intercept."""
    factors = [np.eye(count)[rng.integers(count, size=len(numbers))] for count in n_levels]
    return np.hstack([numbers, *factors])


@pytest.mark.parametrize("seed", range(6))
def test_positive_coefficients_beside_heavy_tails_and_redundant_factors(seed):
    rng = np.random.default_rng(seed)
    wealth = rng.lognormal(15, 7, size=(300, 1)) * rng.lognormal(size=(300, 4))
    X = with_all_levels(rng, wealth[:, 1:], n_levels=(40, 3))
    model = WeightedBatchRegressor(0, positive=True)
    assert not fitted(model, sparse.csr_matrix(X), wealth[:, 0])
    columns = np.column_stack([X / X.std(axis=0), np.ones(300), -np.ones(300)])
    size = np.linalg.norm(wealth[:, 0])
    best = lsq_linear(columns, wealth[:, 0] / size, (0, np.inf), "bvls", tol=1e-15)
    assert_within_gap(model, 2 * best.cost * size**2)


def test_a_huge_value_does_not_hide_that_other_columns_are_redundant(rng):
    numbers = rng.normal(size=(200, 1))
    numbers[0] = 1e50
    X, y = with_all_levels(rng, numbers, n_levels=(7, 5)), rng.normal(size=200)
    model = WeightedBatchRegressor(0)
    assert not fitted(model, sparse.csr_matrix(X), y)
    rest = y[1:] - X[1:, 1:] @ np.linalg.lstsq(X[1:, 1:], y[1:], rcond=None)[0]
    assert model.objective_ == pytest.approx(rest @ rest)


def test_the_hinge_claims_nothing_false_on_values_that_span_fifty_decades():
    """A model with an objective of 256.78 is known."""
    rng = np.random.default_rng(3)
    values = 10 ** (10 * rng.normal(size=350) - 6)
    errors = values * 10 ** rng.uniform(-10, -4, 350) * (rng.random(350) < 0.75)
    X = np.column_stack([values, errors, np.eye(75)[rng.zipf(1.3, 350) % 75]])
    fitted(model := WeightedBatchSVC(random_state=0), X, rng.random(350) < 0.5)
    assert model.objective_ < 270
    assert_within_gap(model, 256.78)
