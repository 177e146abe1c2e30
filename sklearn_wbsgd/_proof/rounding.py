"""What rounding errors in the residuals do to an objective."""

import numpy as np

from .._problem.problem import Problem
from .._types import EPS, Floats
from .margins import NOISE_MARGIN


def product_error(problem: Problem, coef: Floats) -> Floats:
    """Return the rounding error of a typical row times some coefficients."""
    return EPS * np.sqrt(coef**2 @ problem.design.squares / problem.design.mass)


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
    change = cost_of(problem, error)
    if loss.smoothing:  # the squared slope of a smooth loss is at most twice its value over that
        change += error * np.sqrt(
            mass * np.minimum(mass * loss.steepest**2, 2 * objective / loss.smoothing)
        )
    return problem.shared(change)


def cost_of(problem: Problem, error: Floats) -> Floats:
    """Return the most that an error in every residual adds to an exact fit."""
    loss, mass = problem.loss, problem.design.mass
    if not loss.smoothing:
        return mass * loss.steepest * error
    return mass * error * np.minimum(loss.steepest, error / (2 * loss.smoothing))


def objective_error(problem: Problem, objective: Floats, error: Floats) -> Floats:
    """Return what independent errors of some size in the residuals do, with a margin."""
    design, loss, error = problem.design, problem.loss, NOISE_MARGIN * error
    if loss.is_margin:  # near an optimum, the slopes add up to twice the objective at most
        return problem.shared(2 * objective * error * np.maximum(design.n_rows**-0.5, error))
    bias = cost_of(problem, error)
    squared_slopes: Floats | float = design.mass * loss.steepest**2
    if loss.smoothing:
        squared_slopes = np.minimum(squared_slopes, 2 * objective / loss.smoothing)
    else:  # only the rows within that error of a kink add to the mean
        bias *= bias / np.maximum(objective, bias + 1e-300)
    return bias + error * np.sqrt(squared_slopes * design.mass / design.n_rows)
