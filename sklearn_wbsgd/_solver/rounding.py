"""What rounding errors in the residuals do to an objective."""

import numpy as np

from .._problem import Problem
from .._tuning import TUNING
from .._types import EPS, Floats


def product_error(problem: Problem, coef: Floats) -> Floats:
    """Return the rounding error of a typical row times some coefficients."""
    return EPS * np.sqrt(coef**2 @ problem.design.squares / problem.design.mass)


def cost_of(problem: Problem, error: Floats) -> Floats:
    """Return the most that an error in every residual adds to an exact fit."""
    loss, mass = problem.loss, problem.design.mass
    if not loss.smoothing:
        return mass * loss.steepest * error
    return mass * error * np.minimum(loss.steepest, error / (2 * loss.smoothing))


def objective_error(problem: Problem, objective: Floats, error: Floats) -> Floats:
    """Return what independent errors of some size in the residuals do, with a margin.

    A model's objective and its bound come from the same residuals, so this cancels in its gap.
    It does not cancel where a bound is carried from one model to another.
    """
    design, loss, error = problem.design, problem.loss, TUNING.noise_margin * error
    if loss.is_margin:  # near an optimum, the slopes add up to twice the objective at most
        return problem.shared(2 * objective * error * np.maximum(design.n_rows**-0.5, error))
    bias = cost_of(problem, error)
    squared_slopes: Floats | float = design.mass * loss.steepest**2
    if loss.smoothing:
        squared_slopes = np.minimum(squared_slopes, 2 * objective / loss.smoothing)
    else:  # only the rows within that error of a kink add to the mean
        bias *= bias / np.maximum(objective, bias + 1e-300)
    return bias + error * np.sqrt(squared_slopes * design.mass / design.n_rows)
