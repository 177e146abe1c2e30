import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.datasets import load_diabetes
from sklearn.linear_model import QuantileRegressor
from sklearn.svm import SVR

from ..helpers import ROBUST_LOSSES, model_for
from ..reference import assert_optimal, objectives, optima


def robust(loss, **parameters):
    return model_for(loss, **{"quantile": 0.9} | parameters)


@pytest.mark.parametrize("loss", ROBUST_LOSSES)
@pytest.mark.parametrize("alpha", [0, 1, 1e4])
@pytest.mark.parametrize("scale", [1, 1e5])
def test_raw_columns_and_targets(raw_table, loss, alpha, scale):
    assert_optimal(robust(loss, alpha=alpha), raw_table[0], scale * raw_table[1])


@pytest.mark.parametrize("loss", ROBUST_LOSSES)
def test_tied_targets_sparse_rows_and_targets_of_unlike_scale(raw_table, loss):
    X, y = raw_table
    assert_optimal(robust(loss, alpha=0), sparse.csr_matrix(X[:, 3:]), np.round(y / 3))
    assert_optimal(robust(loss), X[:500], np.outer(y[:500], [1, 1e4]))


def test_quantiles_agree_with_quantile_regressor():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    ours, theirs = robust("quantile", alpha=0, tol=1e-9), QuantileRegressor(quantile=0.9, alpha=0)
    assert_allclose(ours.fit(X, y).predict(X), theirs.fit(X, y).predict(X), rtol=1e-6)


def test_the_tube_agrees_with_svr(table):
    ours, theirs = robust("epsilon_insensitive", alpha=2), SVR(kernel="linear", C=1 / 4, tol=1e-10)
    assert_allclose(
        ours.fit(*table).predict(table[0]), theirs.fit(*table).predict(table[0]), atol=1e-5
    )


@pytest.mark.parametrize("loss", ["absolute_error", "huber", "epsilon_insensitive"])
def test_wild_outliers_barely_move_the_fit(table, loss):
    X, y = table
    y[:10] = 1e4
    assert_allclose(robust(loss, alpha=0, tol=1e-10).fit(X, y).coef_, [1, -2, 0.5], atol=0.05)


@pytest.mark.parametrize("loss", ROBUST_LOSSES)
def test_exact_fits(table, loss):
    X = table[0]
    model = robust(loss, alpha=0).fit(X, X @ [1, -2, 0.5])
    assert model.converged_
    assert objectives(model, X, X @ [1, -2, 0.5]) < 1e-9


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("loss", ROBUST_LOSSES)
@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize(("precondition", "scale"), [("auto", 1), ("full", [1, 100, 1e4])])
def test_the_papers_solver_comes_near(table, loss, alpha, precondition, scale):
    X, y = table[0] * scale, table[1]
    model = robust(loss, alpha=alpha, solver="sgd", precondition=precondition).fit(X, y)
    error = objectives(model, X, y) / optima(model, X, y) - 1
    assert error < (model.tol if model.converged_ else 0.01)


def test_huber_needs_a_threshold(table):
    with pytest.raises(ValueError, match="epsilon above 0"):
        robust("huber", epsilon=0).fit(*table)
