"""The best model, the audit of its objective, and the lower bound beside it."""

import numpy as np
import pytest
from scipy import sparse

from sklearn_wbsgd._proof.audit import audit
from sklearn_wbsgd._proof.incumbent import Incumbent

from ..helpers import problem_of


def bounded_at(problem, point):
    """Return the incumbent at the origin, once a point is said to be an optimum."""
    with np.errstate(all="ignore"):  # as in every fit
        audited = audit(problem, point, 1e-6)
        return Incumbent.at_origin(problem, 1e-6).bounded(audited, np.zeros(1))


def test_a_bound_that_the_best_model_contradicts_proves_nothing(table):
    problem = problem_of(*table, "squared_error")
    worse = problem.evaluate(np.array([[-9.0, 9.0, 0.0, 0.0]]))
    with pytest.warns(RuntimeWarning, match="too high"):
        incumbent = bounded_at(problem, worse)
    assert incumbent.lower == 0
    assert not incumbent.is_proved


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_an_audit_finds_the_residuals_that_rounding_has_spoiled(rng, container):
    """The two columns differ only by rounding, which huge coefficients magnify."""
    column = rng.normal(size=500)
    X, coef = np.column_stack([column, column * 3 / 3]), np.array([[1e18, -1e18, 0.0]])
    problem = problem_of(container(X), column, "squared_error")
    residuals = column - 1e18 * (X[:, 0] - X[:, 1])  # this difference is exact
    assert problem.evaluate(coef).objective != pytest.approx(residuals @ residuals, rel=0.01)
    audited = audit(problem, problem.evaluate(coef), 1e-6)
    assert audited.point.objective == pytest.approx(residuals @ residuals, rel=1e-13)


@pytest.mark.parametrize("drift", [1e-15, 1e-12, 1e-9])
def test_an_audit_clears_a_hard_margin_that_many_steps_have_drifted_into(drift):
    """The nearest rows are at ±1e12, so the optimum has a coefficient of 1e-12 and no loss."""
    column = 1e12 * np.array([-3.0, -1.0, 1.0, 3.0])
    problem = problem_of(column[:, None], np.sign(column), "hinge", 1.0)
    with np.errstate(all="ignore"):  # as in every fit
        inside = problem.evaluate(np.array([[1e-12 * (1 - drift), 0.0]]))
        audited = audit(problem, inside, 1e-4)
    assert inside.objective > 1e-16
    assert audited.point.objective == pytest.approx(1e-12**2 / 2, rel=1e-7, abs=0)


@pytest.mark.parametrize("size", [1e60, 1e213])
def test_a_wild_model_is_not_taken_for_the_sake_of_its_rounding_error(table, size):
    problem = problem_of(*table, "squared_error")
    with np.errstate(all="ignore"):
        wild = audit(problem, problem.evaluate(np.array([[size, -size, 0.0, 0.0]])), 1e-6)
        wild = wild._replace(error=wild.point.objective)
        incumbent = Incumbent.at_origin(problem, 1e-6).offered(wild)
    assert not incumbent.coef.any()
    assert not incumbent.is_proved
