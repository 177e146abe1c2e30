"""Choosing the coefficients that a penalty's kink does not hold at zero."""

import numpy as np

from .._penalties import kink
from .._preconditioners.columns import widest_block
from .._tuning import TUNING
from .._types import Flags, Floats
from .problem import Point, Problem


def pressures(problem: Problem, point: Point) -> Floats:
    """Return how hard each zero pushes against its kink, per unit of its column's norm.

    That is negative where the kink holds, and infinite for a coefficient that is free already.
    """
    design, (lower, upper), residual = problem.design, problem.penalty.bounds, point.dual_residual
    out = np.maximum(residual - upper, lower - residual) / design.norms
    out[:, design.norms == 0] = -np.inf
    out[point.coef != 0] = np.inf
    out[:, -1] = np.inf if design.fit_intercept else -np.inf
    return out


def most_pressed(pressure: Floats, count: float) -> Flags:
    """Return about ``count`` coefficients, with all that are free and none that cannot move."""
    count = max(int(count), int(np.count_nonzero(pressure == np.inf)), 1)
    if count >= pressure.size:
        return pressure > -np.inf
    chosen = np.zeros(pressure.size, bool)
    chosen[np.argpartition(pressure.ravel(), -count)[-count:]] = True
    return chosen.reshape(pressure.shape) & (pressure > -np.inf)


def working_set(problem: Problem, pressure: Floats) -> Flags:
    """Return the coefficients for the next step. Their number grows by a factor at a time."""
    design = problem.design
    free, pushing = (int(np.count_nonzero(each)) for each in (pressure == np.inf, pressure > 0))
    cheap = (TUNING.set_passes * design.row_cost * TUNING.flops_per_value) ** 0.5
    most = TUNING.set_growth * free
    if TUNING.tall_set * pressure.size < design.n_rows:  # a sample of the rows can take them all
        most = max(most, widest_block())
    count = max(min(most, TUNING.set_margin * pushing), cheap, TUNING.least_set)
    return most_pressed(
        pressure, count if count < TUNING.worth_compacting * pressure.size else pressure.size
    )


def most_violated(problem: Problem, point: Point, count: int) -> Flags:
    """Return the coefficients that are furthest from their optimum, whether zero or not."""
    design, off = (
        problem.design,
        kink.violations(problem.penalty.bounds, point.coef, point.dual_residual),
    )
    pressure = np.where(design.norms > 0, np.abs(off) / design.norms, -np.inf)
    pressure[:, -1] = np.inf if design.fit_intercept else -np.inf
    return most_pressed(pressure, count)


def plain_gap(problem: Problem, point: Point) -> Floats:
    """Guess at the gap that the dual values prove once they are balanced and shrunk."""
    design, penalty, coef = problem.design, problem.penalty, point.coef[:, :-1]
    image = (point.dual_residual + penalty.gradient(point.coef))[:, :-1]
    unbalanced = np.abs(point.dual_residual[:, -1:]) * np.sqrt(design.squares[:-1] / design.mass)
    gap = np.full(problem.count, np.inf)
    if penalty.curvature:
        gap = kink.fenchel_gap(penalty, coef, image, 0.0)
        gap = problem.shared(gap + (unbalanced**2 * (coef != 0)).sum(axis=1) / penalty.curvature)
    if penalty.bounds[1]:
        factor = kink.shrinkage(penalty, image, -unbalanced * (coef != 0), problem.loss.is_joint)
        own = problem.shared(penalty.value(point.coef) - (factor * image * coef).sum(axis=1))
        loss = (1 - factor[:, 0]) ** (1 if problem.has_kink else 2) * point.objective
        gap = np.fmin(gap, np.abs(own) + loss)
    shifting = np.abs(point.dual_residual[:, -1]) * (problem.size + np.abs(point.coef[:, -1]))
    return point.fenchel_gap + gap + problem.shared(shifting)
