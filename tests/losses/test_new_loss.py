"""A new loss needs nothing but its own few lines, as docs/architecture.md says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from sklearn_wbsgd import PathSearchCV, WeightedBatchRegressor, coefficient_table
from sklearn_wbsgd._input.validation import one_of
from sklearn_wbsgd._losses.base import Loss
from sklearn_wbsgd._losses.catalogue import RESIDUAL_LOSSES


class PseudoHuber(Loss):
    """√(1 + r²) - 1 of the residual r."""

    is_additive = True
    steepest = 1.0

    def value(self, y, score):
        return (y - score) ** 2 / (np.hypot(1, y - score) + 1)

    def slope(self, y, score):
        return (y - score) / np.hypot(1, y - score)

    def curvature(self, y, score):
        return np.hypot(1, y - score) ** -3

    def conjugate(self, y, dual):
        return 1 - np.sqrt(1 - dual**2) - dual * y

    def dual_range(self, y):
        return -1.0, 1.0


@pytest.fixture(autouse=True)
def _offer_the_loss(monkeypatch):
    """Do what one more entry in the catalogue does. The regressor reads its names on import."""
    monkeypatch.setitem(RESIDUAL_LOSSES, "pseudo_huber", lambda *_: PseudoHuber())
    monkeypatch.setitem(WeightedBatchRegressor._rules, "loss", one_of(*RESIDUAL_LOSSES))


def model_of(alpha, **options):
    return WeightedBatchRegressor(alpha, loss="pseudo_huber", random_state=0, **options)


def table_of(rng, n_rows):
    X = rng.normal(size=(n_rows, 4)) * [1, 1, 30, 0.2]
    return X, X @ [1, 0, -0.1, 5] + 7 + rng.standard_t(2, n_rows)


def excess(model, X, y):
    """Compare with SciPy's optimum over the intercept, and both signs of each coefficient."""
    alpha, ratio = model.alpha_, model.l1_ratio

    def objective(parts):
        coef = parts[:4] - parts[4:8]
        penalty = 2 * ratio * parts[:8].sum() + (1 - ratio) * coef @ coef
        return (np.hypot(1, y - X @ coef - parts[8]) - 1).sum() + alpha * penalty

    bounds = [(0, None)] * 4 + [(0, 0 if model.positive else None)] * 4 + [(None, None)]
    options = {"ftol": 1e-15, "gtol": 1e-10, "maxfun": 10**5}
    best = minimize(objective, np.zeros(9), jac="3-point", bounds=bounds, options=options).fun
    ours = np.r_[np.maximum(model.coef_, 0), np.maximum(-model.coef_, 0), model.intercept_]
    assert_allclose(model.objective_, objective(ours), rtol=1e-10)
    return model.objective_ / best - 1


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "model",
    [model_of("auto"), model_of(0), model_of(30, l1_ratio=1), model_of(1, positive=True)],
    ids=["ridge", "no penalty", "lasso", "positive"],
)
def test_it_is_fitted_and_proved(rng, model, form):
    X, y = table_of(rng, 3000)
    assert model.fit(form(X), y).converged_
    assert -1e-8 <= excess(model, X, y) <= model.gap_ + 1e-13


def test_a_fit_that_is_cut_short_has_a_true_gap(rng):
    X, y = table_of(rng, 3000)
    with pytest.warns(ConvergenceWarning):
        model = model_of(1, max_iter=2, tol=1e-12).fit(X, y)
    assert 1e-10 < excess(model, X, y) <= model.gap_ + 1e-13 < np.inf


def test_a_search_scores_by_it(rng):
    X, y = table_of(rng, 300)
    search = PathSearchCV(model_of(1), [0.1, 1e4], cv=3).fit(X, y)
    assert search.best_params_ == {"alpha": 0.1}
    assert_allclose(search.score(X, y), np.mean(1 - np.hypot(1, y - search.predict(X))))


def test_it_has_standard_errors(rng):
    X, y = table_of(rng, 3000)
    model = model_of(0, tol=1e-12).fit(X, y)
    A, residual = np.c_[X, np.ones(3000)], y - model.predict(X)
    bread = np.linalg.inv(A.T * (1 + residual**2) ** -1.5 @ A)
    sandwich = bread @ (A.T * (residual**2 / (1 + residual**2)) @ A) @ bread * 3000 / 2995
    table = coefficient_table(model, X, y, covariance="hc1")
    assert_allclose(np.sort(table.standard_error), np.sort(sandwich.diagonal()) ** 0.5, rtol=1e-8)
