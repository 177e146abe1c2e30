"""The paper's method, through the estimators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from sklearn_wbsgd import WeightedBatchRegressor, WeightedBatchSVC

from ..reference import assert_optimal, objectives, optima

stalls = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def paper(**parameters):
    defaults = {"alpha": 0, "solver": "sgd", "fit_intercept": False, "random_state": 0}
    return WeightedBatchRegressor(**defaults | parameters)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("lipschitz", ["exact", "power", "max_norm"])
def test_a_consistent_system_is_solved(rng, container, lipschitz):
    X, planted = rng.normal(size=(300, 10)), rng.normal(size=10)
    model = paper(batch_size=8, lipschitz=lipschitz).fit(container(X), X @ planted)
    assert model.converged_
    assert_allclose(model.coef_, planted, rtol=1e-9)


def test_a_loose_tolerance_is_proved_on_noisy_data(table, labelled):
    assert_optimal(paper(alpha=1, fit_intercept=True, tol=1e-3), *table)
    model = WeightedBatchSVC(loss="squared_hinge", solver="sgd", tol=1e-2, random_state=0)
    assert_optimal(model, *labelled)


def test_the_hinge_comes_near_and_says_that_it_is_not_there(labelled):
    model = WeightedBatchSVC(solver="sgd", tol=1e-9, max_iter=500, random_state=0)
    with pytest.warns(ConvergenceWarning, match="primal_dual"):
        model.fit(*labelled)
    assert objectives(model, *labelled) < 1.01 * optima(model, *labelled)


@stalls
def test_the_answer_is_the_mean_of_the_final_steps(table):
    """With one batch a pass is a step, so shorter fits reveal the iterates."""
    iterates = [
        paper(batch_size=200, max_iter=k, tol=0, average=0).fit(*table).coef_ for k in range(1, 21)
    ]
    for share in (0.25, 0.5, 1.0):
        model = paper(batch_size=200, max_iter=20, tol=0, average=share).fit(*table)
        assert (model.n_iter_, model.n_steps_) == (20, 20)
        assert_allclose(model.coef_, np.mean(iterates[-int(20 * share) :], axis=0))


@stalls
def test_weighted_draws_beat_uniform_ones_on_uneven_rows(rng):
    X = rng.normal(size=(500, 20)) * rng.lognormal(sigma=0.7, size=(500, 1))
    y = X @ rng.normal(size=20)
    weighted, uniform = (
        paper(batch_size=4, sampling=name, max_iter=5, tol=0).fit(X, y).objective_
        for name in ("weighted", "uniform")
    )
    assert weighted < 1e-2 * uniform


def test_a_norm_estimate_that_diverges_is_replaced(rng):
    X = 1 + 0.5 * rng.normal(size=(400, 5))  # the largest row norm is far below a batch's
    model = paper(batch_size=100, lipschitz="max_norm", tol=1e-6, max_iter=5000).fit(
        X, X.sum(axis=1)
    )
    assert_allclose(model.coef_, 1.0, rtol=1e-9)


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_a_step_size_that_diverges_is_an_error(table, labelled, loss):
    with pytest.raises(ValueError, match="diverged with step_size=10"):
        paper(step_size=10.0).fit(*table)
    with pytest.raises(ValueError, match="diverged"):
        WeightedBatchSVC(loss=loss, solver="sgd", step_size=1e12, max_iter=20).fit(*labelled)


def test_a_metric_lets_it_solve_unscaled_columns(rng):
    X = rng.normal(size=(300, 3)) * [1, 1e3, 1e6]
    model = paper(precondition="full").fit(X, X @ [1, 1e-3, 1e-6])
    assert_allclose(model.coef_, [1, 1e-3, 1e-6], rtol=1e-8)
