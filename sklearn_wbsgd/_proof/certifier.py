"""Upper bounds on how far an objective is above its optimum.

The squared error without kinks is a quadratic, whose gap is Newton's decrement: half the energy of
its gradient. Every other bound is the duality gap of some dual values, which `feasibility` repairs
until it is small. docs/method.md has the derivations.
"""

import numpy as np

from .._preconditioners.base import Curvature, Preconditioner
from .._preconditioners.block import BlockInverse
from .._problem.point import Point
from .._problem.problem import Problem
from .._types import Floats
from .feasibility import bound_by_step, feasible_bound
from .redundancy import with_leak

#: On a smooth objective, steps close a gap of so many times the allowed one sooner than repairs.
_WORTH_STEPS = 1e4


def bound_gap(
    problem: Problem,
    preconditioner: Preconditioner,
    point: Point,
    allowed: Floats,
    passes: float = np.inf,
    inverse: BlockInverse | None = None,
    can_step: bool = False,
) -> Floats:
    """Return a bound on the absolute gap, working until it is below ``allowed``.

    What iterates does so for about so many ``passes`` at most. An ``inverse`` Hessian from a point
    nearby may save a new one. If the fit ``can_step`` on, the work may be left to that.
    """
    bound = np.full(problem.count, np.inf)
    if problem.loss.constant_curvature and not problem.penalty.has_kinks:
        bound = _decrement(problem, preconditioner, point)
    elif inverse is not None and problem.penalty.has_ridge:
        bound = bound_by_step(problem, inverse, point, allowed)
    # Steps bring those down, unless some columns have no matrix or its factor is in doubt.
    if (bound <= np.maximum(allowed, point.objective)).all():
        return bound
    is_smooth = not (point.fenchel_gap.any() or problem.has_kink or problem.penalty.has_kinks)
    slack = _WORTH_STEPS if can_step and is_smooth else 1.0
    return np.fmin(bound, feasible_bound(problem, preconditioner, point, allowed, passes, slack))


def _decrement(problem: Problem, preconditioner: Preconditioner, point: Point) -> Floats:
    curvature = Curvature.uniform(problem.design.n_rows, problem.loss.constant_curvature)
    energy = preconditioner.build(curvature).energy(point.dual_residual)
    bound = (np.sqrt(np.abs(point.fenchel_gap)) + np.sqrt(energy / 2)) ** 2
    bound = with_leak(bound + preconditioner.unseen(point.coef), point, preconditioner.basis)
    return np.where(np.isnan(bound), np.inf, bound)
