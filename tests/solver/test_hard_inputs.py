"""Inputs on which a linear solver is apt to be slow, or to claim an optimum that it has not got."""

import warnings

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy import optimize, sparse
from sklearn import config_context
from sklearn.linear_model import Ridge
from sklearn.preprocessing import PolynomialFeatures

from sklearn_wbsgd import WeightedBatchRegressor

from ..helpers import MARGIN_LOSSES, model_for
from ..reference import assert_optimal, row_losses


def one_hot(codes, levels):
    columns = (codes + levels * np.arange(codes.shape[1])).ravel()
    rows = np.repeat(np.arange(len(codes)), codes.shape[1])
    shape = len(codes), levels * codes.shape[1]
    return sparse.csr_matrix((np.ones(codes.size), (rows, columns)), shape)


def ids(rng, n_rows, factors, levels):
    """Codes of very unequal frequency, each with a random effect on y."""
    frequency = np.arange(1, levels + 1) ** -1.1
    X = one_hot(rng.choice(levels, (n_rows, factors), p=frequency / frequency.sum()), levels)
    return X, X @ rng.normal(size=X.shape[1]) + rng.normal(size=n_rows)


def squares(model, X, y):
    return np.sum((y - model.predict(X)) ** 2) + model.alpha * model.coef_ @ model.coef_


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs extended precision")
@pytest.mark.parametrize("megabytes", [1024, 4])
def test_powers_of_a_position_beside_ids(rng, megabytes):
    """With little memory the ids get only a diagonal, and the powers must still get a block."""
    offset = rng.uniform(-1, 1, (10_000, 2))
    factors = one_hot(rng.integers(600, size=(10_000, 2)), 600)
    y = factors @ rng.normal(size=1200) + np.sin(2 * offset).sum(axis=1) + rng.normal(size=10_000)
    powers = PolynomialFeatures(3).fit_transform([40.7, -74] + 0.01 * offset)
    exact = powers.astype(np.longdouble)
    for j in np.repeat(np.arange(10), 2):  # an orthonormal basis of the powers as they are stored
        exact[:, j] -= exact[:, :j] @ (exact[:, j] @ exact[:, :j])
        exact[:, j] /= np.sqrt(exact[:, j] @ exact[:, j])
    X, easy = (
        sparse.hstack([factors, each], format="csr") for each in (powers, exact.astype(float))
    )
    best = squares(Ridge(0, solver="lsqr", tol=1e-12).fit(easy, y), easy, y)
    with config_context(working_memory=megabytes), warnings.catch_warnings(action="ignore"):
        model = WeightedBatchRegressor(0, random_state=0).fit(X, y)
    curve = powers.astype(np.longdouble) @ model.coef_[1200:] + model.intercept_
    error = np.sum((y - factors @ model.coef_[:1200] - curve) ** 2) / best - 1
    assert error < 1e-4
    assert error <= max(model.gap_, model.tol)


def test_powers_of_a_year_are_fitted_or_a_warning_says_why_not(rng):
    year = np.repeat(np.arange(2015.0, 2025), 20)
    X, y = year[:, None] ** np.arange(1, 6), np.sin(year) + 0.1 * rng.normal(size=200)
    best = np.sum((y - Polynomial.fit(year, y, 5)(year)) ** 2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = WeightedBatchRegressor(0).fit(X, y)
    if model.converged_:
        assert squares(model, X, y) <= (1 + model.tol) * best
    else:
        assert "drop a direction" in str(caught[0].message)
        assert model.gap_ == np.inf


@pytest.mark.parametrize("alpha", [1e-6, 1e-3])
def test_ids_with_a_slight_penalty(rng, alpha):
    X, y = ids(rng, 12_000, 3, 9000)
    model = WeightedBatchRegressor(alpha, random_state=0).fit(X, y)
    assert model.converged_
    assert squares(model, X, y) <= (1 + 1e-6) * squares(Ridge(alpha, tol=1e-10).fit(X, y), X, y)


@pytest.mark.slow
@pytest.mark.parametrize("raw_columns", [0, 3])
def test_a_quantile_of_ids_without_a_penalty(rng, raw_columns):
    X, y = ids(rng, 5000, 2, 1500)
    raw = rng.lognormal(size=(5000, 3)) * [1, 100, 1e4]
    X = sparse.hstack([X, raw[:, :raw_columns]], format="csr")
    model = WeightedBatchRegressor(0, loss="quantile", quantile=0.9, random_state=0).fit(X, y)
    equations = sparse.hstack([X, np.ones((5000, 1))]).T
    dual = optimize.linprog(-y, A_eq=equations, b_eq=np.zeros(X.shape[1] + 1), bounds=(-0.1, 0.9))
    assert model.converged_
    assert row_losses(model, y, model.predict(X)).sum() <= -dual.fun * (1 + model.tol)


@pytest.mark.parametrize("loss", MARGIN_LOSSES)
def test_huge_collinear_columns_beside_a_column_for_each_row(rng, loss):
    """The populations of 200 countries in 40 years, and their names."""
    growth = np.cumsum(0.02 + 0.003 * rng.normal(size=(200, 41)), axis=1)
    people = np.round(rng.lognormal(15, 2.5, (200, 1)) * np.exp(growth))
    X = sparse.hstack([people[:, :-1], sparse.identity(200)], format="csr")
    model = assert_optimal(model_for(loss), X, people[:, -1] > np.median(people[:, -1]))
    assert model.n_iter_ < 500


@pytest.mark.parametrize(("of_x", "of_y"), [(1e-100, 1e70), (1e-130, 1e30)])
def test_coefficients_whose_squares_overflow(table, of_x, of_y):
    X, y = table
    model = WeightedBatchRegressor(0).fit(X * of_x, y * of_y)
    assert model.converged_
    assert model.coef_ * (of_x / of_y) == pytest.approx(Ridge(0).fit(X, y).coef_)
