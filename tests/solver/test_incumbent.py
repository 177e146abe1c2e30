"""What becomes of a lower bound that is carried to the best model."""

import numpy as np
import pytest

from sklearn_wbsgd._losses.piecewise import named
from sklearn_wbsgd._penalties.l2 import L2
from sklearn_wbsgd._problem import Problem
from sklearn_wbsgd._rows.design import prepare
from sklearn_wbsgd._solver.driver import solve
from sklearn_wbsgd._solver.incumbent import Incumbent

from ..helpers import model_for
from ..reference import optima


def problem_of(X, y, loss, penalty=0.0):
    design = prepare(X, np.ones(len(y)), y[None], False)
    return Problem.of(design, np.asarray, loss, L2(penalty))


def at_origin(problem):
    origin = problem.origin()
    return Incumbent(problem, 1e-6, 0.0, origin.coef, origin.objective, np.zeros(1))


def test_a_bound_that_the_best_model_contradicts_proves_nothing(table):
    problem = problem_of(*table, named("squared_error"))
    worse = problem.evaluate(np.array([[-9.0, 9.0, 0.0, 0.0]]))
    with pytest.warns(RuntimeWarning, match="too high"):
        incumbent = at_origin(problem).bounded(worse, np.zeros(1))
    assert incumbent.lower == 0
    assert not incumbent.is_proved


@pytest.mark.parametrize("loss", ["squared_error", "absolute_error"])
def test_a_bound_from_residuals_of_pure_rounding_proves_nothing(rng, loss):
    """The two columns differ only by rounding, which huge coefficients magnify."""
    column = rng.normal(size=5000)
    X = np.column_stack([column, column * 3 / 3])
    problem = problem_of(X, column, named(loss))
    noisy = problem.evaluate(np.array([[1e18, -1e18, 0.0]]))
    assert noisy.objective > 2 * problem.origin_objective
    assert at_origin(problem).bounded(noisy, np.zeros(1)).lower == 0


def test_a_proved_point_replaces_one_that_is_better_only_by_rounding(table, rng):
    X, coef = table[0], np.array([[1.0, -2.0, 0.5, 0.0]])
    problem = problem_of(X, X @ coef[0, :-1] + 1e-10 * rng.normal(size=200), named("squared_error"))
    best = problem.evaluate(coef)
    proved = best._replace(coef=np.nextafter(coef, 9), objective=best.objective * (1 + 3e-6))
    incumbent = at_origin(problem).offered(best).bounded(proved, np.zeros(1))
    assert incumbent.is_proved
    assert (incumbent.coef == proved.coef).all()


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_the_one_sided_loss_of_a_stream_is_solved_to_its_optimum(rng, loss):
    """With each row times its label, this is the SVM without an intercept."""
    X = rng.normal(size=(300, 4)) * [1, 10, 100, 0.1]
    y = np.sign(X[:, 0] + rng.normal(size=300))
    model = model_for(loss, fit_intercept=False, batch_size=8)
    problem = problem_of(X * y[:, None], np.ones(300), named(loss).unmirrored(), 1.0)
    with np.errstate(all="ignore"):  # as in every fit
        (last,) = solve(problem, model._settings(), 0)
    assert last.objective / optima(model, X, y)[0] - 1 <= last.gap + 1e-9 <= model.tol
