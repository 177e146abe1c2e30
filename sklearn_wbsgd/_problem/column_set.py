"""Choosing the coefficients that no kink of the penalty holds in place."""

import numpy as np

from .._costs import PRODUCT_FLOPS
from .._penalties import conjugate
from .._preconditioners.columns import widest_block
from .._rows.design import WORTH_COMPACTING
from .._types import EPS, Flags, Floats
from .point import Point
from .problem import Problem

#: A working set has at most this many times the coefficients that are not at a kink.
SET_GROWTH = 2.5
#: It has at most this many times those that are not at a kink or push against one.
_MARGIN = 1.3
#: It has at least so many coefficients.
SMALLEST_SET = 64
#: With this many rows for each coefficient, it need not grow by steps.
_TALL = 60


def pressures(problem: Problem, point: Point) -> Floats:
    """Return how hard each coefficient pushes against its kink, per unit of its column's norm.

    That is negative where the kink holds, and infinite for a coefficient that is not at a kink.
    """
    (below, above), residual = problem.penalty.slopes(point.coef), point.dual_residual
    out = np.maximum(residual - above, below - residual) / problem.design.norms
    out[:, problem.design.norms == 0] = -np.inf
    out[
        (below == above) & ((problem.design.norms > 0) | (point.coef != problem.penalty.origin))
    ] = np.inf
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
    cheap = (design.row_cost * PRODUCT_FLOPS) ** 0.5  # their matrix costs one pass
    most = max(SET_GROWTH * free, cheap)
    if _TALL * pressure.size < design.n_rows:  # a sample of the rows can take them all
        most = max(most, widest_block())
    count = max(min(most, _MARGIN * pushing), SMALLEST_SET)
    return most_pressed(
        pressure, count if count < WORTH_COMPACTING * pressure.size else pressure.size
    )


def most_violated(problem: Problem, point: Point, count: int) -> Flags:
    """Return the coefficients that are furthest from their optimum, whether at a kink or not."""
    norms, penalty = problem.design.norms, problem.penalty
    pressure = np.abs(penalty.violations(point.coef, point.dual_residual)) / norms
    pressure[:, -1] = np.inf
    pressure[:, (norms == 0) | penalty.is_held] = -np.inf
    return most_pressed(pressure, count)


def plain_gap(problem: Problem, point: Point) -> Floats:
    """Guess at the gap that the dual values prove once they are balanced and shrunk."""
    design, penalty, coef = problem.design, problem.penalty, point.coef
    sizes, is_free = np.sqrt(design.squares / design.mass), penalty.is_free
    # The dual residual of a free coefficient has to be cancelled, which disturbs the others.
    off = np.abs(penalty.violations(coef, point.dual_residual)[:, is_free])
    off = np.divide(off, sizes[is_free], out=np.zeros(off.shape), where=off > 0)
    shifting = (off * (problem.size[:, None] + np.abs(coef * sizes)[:, is_free])).sum(axis=1)
    disturbance = off.max(axis=1, keepdims=True, initial=0.0) * sizes * (coef != 0)
    image = np.where(is_free, 0.0, point.dual_residual + penalty.gradient(coef))
    gap = conjugate.fenchel_gap(penalty, coef, image) + disturbance**2 @ penalty.compliance
    gap = problem.shared(gap)
    if penalty.has_l1:
        factor = shrinkage(problem, image, noise=-disturbance)
        own = problem.shared(conjugate.fenchel_gap(penalty, coef, factor * image))
        loss = (1 - factor[:, 0]) ** (1 if problem.has_kink else 2) * point.objective
        gap = np.fmin(gap, own + loss)
    return point.fenchel_gap + gap + problem.shared(shifting)


def shrinkage(problem: Problem, image: Floats, noise: Floats | float) -> Floats:
    """Return a column of factors with which the L1 weights hold back a dual image."""
    overshoot = conjugate.overshoot(problem.penalty, image, noise)
    return (1 - 4 * EPS) / (overshoot.max(keepdims=True) if problem.loss.is_joint else overshoot)[
        :, None
    ]
