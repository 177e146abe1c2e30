"""What rounding errors in the residuals do to an objective."""

import numpy as np

from .._problem.problem import Problem
from .._types import EPS, Floats
from .margins import NOISE_MARGIN


def product_error(problem: Problem, coef: Floats) -> Floats:
    """Return the rounding error of a typical row times some coefficients."""
    terms = coef * problem.design.term_sizes  # coef² may overflow
    return EPS * np.sqrt((terms**2).sum(axis=-1))


def writing_error(problem: Problem, coef: Floats) -> Floats:
    """Bound the rounding error of the intercepts of `Problem.to_user`."""
    sizes = np.abs(coef[:, :-1]) @ np.abs(problem.design.shift) + np.abs(problem.offsets)
    return NOISE_MARGIN * EPS * sizes


def residual_error(problem: Problem, coef: Floats) -> Floats:
    """Bound the root mean square of our residuals less those of the model as it is written."""
    own = NOISE_MARGIN * (EPS * problem.size + product_error(problem, coef))
    return own + writing_error(problem, coef)


def most_change(problem: Problem, objective: Floats, error: Floats) -> Floats:
    """Bound what errors in the residuals, of some root mean square, do to an objective."""
    loss, mass = problem.loss, problem.design.mass
    change = cost_of(problem, error, objective)
    if loss.smoothing:
        change += error * np.sqrt(mass * _squared_slopes(problem, objective, error))
    return problem.shared(change)


def cost_of(problem: Problem, error: Floats, objective: Floats | float = 0.0) -> Floats:
    """Return the most that an error in every residual adds to an exact fit.

    To a fit with a greater ``objective``, it adds this beyond what the slopes account for.
    """
    loss, mass = problem.loss, problem.design.mass
    if not loss.smoothing:
        return mass * loss.steepest * error
    curvature = _curvature_bound(problem, objective, error)
    return mass * error * np.minimum(loss.steepest, error * curvature / 2)


def _curvature_bound(problem: Problem, objective: Floats | float, error: Floats) -> Floats | float:
    """At worst, the lightest row has the whole objective and the whole error."""
    mass, lightest = problem.design.mass, problem.design.least_weight
    reach = error * (mass / lightest) ** 0.5
    return problem.loss.curvature_bound(value=objective / lightest, reach=reach)


def _squared_slopes(problem: Problem, objective: Floats, error: Floats) -> Floats:
    """Bound the sum of a smooth loss's squared slopes. Each is at most 2 · loss · curvature."""
    by_curvature = 2 * objective * _curvature_bound(problem, objective, error)
    return np.minimum(problem.design.mass * problem.loss.steepest**2, by_curvature)
