"""Fits with more columns than a full matrix has room for, which once claimed a false optimum."""

import warnings

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import lsqr
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning

from sklearn_wbsgd import WeightedBatchRegressor

from .. import exact
from ..reference import objectives, optima


def one_hot(rng, n_rows, levels):
    entries = np.arange(n_rows), rng.integers(levels, size=n_rows)
    return sparse.csr_matrix((np.ones(n_rows), entries), (n_rows, levels))


def sessions(rng, n_rows, levels):
    """Return ids with a start and an end in milliseconds, the ids with the duration, and y."""
    ids, duration = one_hot(rng, n_rows, levels), np.round(rng.exponential(100, n_rows))
    start = np.round(1.7e12 + rng.uniform(0, 3e10, n_rows)) * (rng.random(n_rows) > 0.1)
    X = sparse.hstack([ids, np.c_[start, start + duration]], format="csr")
    easy = sparse.hstack([ids, duration[:, None]], format="csr")
    return X, easy, duration / 100 + 0.3 * rng.normal(size=n_rows)


def by_duration(model, X, easy, y):
    """Return the objective of a model that was fitted to the difference of the two times."""
    means = np.asarray(easy.mean(axis=0)).ravel()
    centred = sparse.linalg.LinearOperator(
        easy.shape, lambda w: easy @ w - means @ w, lambda r: easy.T @ r - means * r.sum()
    )
    damping = (model.alpha_ * (model.penalty_factor is None)) ** 0.5
    coef = lsqr(centred, y - y.mean(), damp=damping, atol=1e-12, btol=1e-12)[0]
    rival = np.append(coef[:-1], [-coef[-1], coef[-1]])
    return exact.objectives(model, X, y, np.ones(len(y)), rival, y.mean() - means @ coef)[0]


def test_a_default_ridge_finds_the_duration_between_two_timestamps(rng):
    X, easy, y = sessions(rng, 20_000, 6000)
    model = WeightedBatchRegressor(random_state=0).fit(X, y)
    assert model.converged_
    assert exact.of_fit(model, X, y)[0] <= (1 + model.gap_) * by_duration(model, X, easy, y) < 1500


@pytest.mark.parametrize("alpha", [1e-3, 1e-12, 0])
@pytest.mark.parametrize("free", [None, slice(600), slice(1, None)], ids=str)
def test_no_penalty_or_a_slight_one_does_not_hide_that_duration(rng, alpha, free):
    X, easy, y = sessions(rng, 2000, 600)
    model = WeightedBatchRegressor(alpha, max_iter=200, random_state=0)
    if free:
        model.penalty_factor = np.ones(602)
        model.penalty_factor[free] = 0
    with config_context(working_memory=1), warnings.catch_warnings(action="ignore"):
        model.fit(X, y)
    assert exact.of_fit(model, X, y)[0] <= (1 + model.gap_) * by_duration(model, X, easy, y)


@pytest.mark.parametrize(
    "apart", [*(pytest.param(x, marks=pytest.mark.slow) for x in (1e-3, 1e-6)), 1e-9]
)
def test_y_in_the_difference_of_two_rare_columns(rng, apart):
    column, difference = np.zeros((2, 3000))
    column[:5], difference[:5] = rng.normal(size=(2, 5))
    ids, y = one_hot(rng, 3000, 300), 30 * difference + rng.normal(size=3000)
    X = sparse.hstack([ids, np.c_[column, column + apart * difference] / 10], format="csr")
    model = WeightedBatchRegressor(0, random_state=0)
    with config_context(working_memory=1), warnings.catch_warnings(action="ignore"):
        model.fit(X, y)
    best = optima(model, sparse.hstack([ids, np.c_[column, difference]]), y)[0]
    assert objectives(model, X, y)[0] <= (1 + model.gap_ + 1e-7) * best


def test_slight_noise_is_not_taken_for_an_exact_fit(rng):
    X = sparse.hstack([one_hot(rng, 3000, 200), one_hot(rng, 3000, 100)], format="csr")
    y = X @ rng.normal(size=300) + 1e-7 * rng.normal(size=3000)
    with config_context(working_memory=1):
        model = WeightedBatchRegressor(0, tol=1e-3, random_state=0).fit(X, y)
    assert model.converged_
    assert objectives(model, X, y)[0] <= (1 + model.tol) * optima(model, X, y)[0]


@pytest.mark.parametrize("loss", ["squared_error", "quantile"])
def test_repeated_rows_without_a_penalty_are_proved(rng, loss):
    X, y = rng.normal(size=(50, 5000))[np.r_[:50, :10]], rng.normal(size=60)
    model, apart = WeightedBatchRegressor(0, loss=loss).fit(X, y), np.abs(y[:10] - y[50:])
    assert model.converged_
    best = apart @ apart / 2 if loss == "squared_error" else apart.sum() / 2
    assert model.objective_ == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("alpha", [1, 1e-2, 1e-4])
def test_an_exact_fit_whose_objective_is_all_penalty(rng, alpha):
    X, y = np.round(rng.lognormal(5, 1, (60, 5000))), rng.normal(size=60)
    model = WeightedBatchRegressor(alpha, loss="quantile", l1_ratio=1, penalty_factor={0: 0})
    model.set_params(random_state=0).fit(X, y)
    # The dual problem, with its values in units of the L1 weight.
    limits = np.vstack([X.T[1:], -X.T[1:]]), np.ones(2 * 4999)
    equations, reach = (np.array([X[:, 0], np.ones(60)]), [0, 0]), 0.5 / (2 * alpha)
    best = -2 * alpha * optimize.linprog(-y, *limits, *equations, bounds=(-reach, reach)).fun
    assert model.converged_
    assert exact.of_fit(model, X, y)[0] <= best * (1 + model.gap_ + 1e-9)


def test_a_penalty_that_rounding_hides_ends_soon_with_a_warning(rng):
    X, y = np.round(rng.lognormal(7, 1.5, (100, 3000))), rng.normal(size=100)
    with pytest.warns(ConvergenceWarning, match="float64 cannot resolve"):
        model = WeightedBatchRegressor(loss="quantile", random_state=0).fit(X, y)
    assert model.n_iter_ < 500
    assert model.gap_ < 1e-2
