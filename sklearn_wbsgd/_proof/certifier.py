"""Upper bounds on how far an objective is above its optimum.

For any dual values within their range, with dual residual g and penalty curvature Λ,

    objective - optimum  ≤  Fenchel-Young gap + max over steps d of (g·d - ½ dᵀΛd).

The maximum is infinite for the intercept, and uselessly large for weakly penalised columns.
So g is cancelled by moving the dual values that have room to move, and the price of that move
is added instead. docs/method.md has the derivation.
"""

import numpy as np

from .._linalg.inverse import Inverse
from .._losses import loops
from .._losses.base import Loss
from .._preconditioners.base import Curvature, Preconditioner
from .._preconditioners.block import BlockInverse
from .._problem.problem import Point, Problem, RowValues, duals_of, residuals_of
from .._rows.base import Chunk, PerChunk
from .._types import EPS, Floats
from .feasibility import duality_gap, feasible_bound
from .margins import TIE
from .redundancy import with_leak
from .rounding import objective_error, product_error

#: A dual step of this width does nothing but bring a dual value back into its range.
_CLIPPING = 1e100
#: Dual values are moved at most so often in one proof.
_ATTEMPTS = 4
#: This share of the allowed gap pays for directions in which no row can move.
_FLAT_SHARE = 0.02
#: Curvatures are cut to this share of their mean if rounding hides the least of them.
_CURVATURE_CUT = 1e-4


def bound_gap(
    problem: Problem,
    preconditioner: Preconditioner,
    point: Point,
    allowed: Floats,
    passes: float = np.inf,
) -> Floats:
    """Return a bound on the absolute gap, working until it is below ``allowed``.

    What iterates does so for about so many ``passes`` at most.
    """
    if problem.loss.is_joint or problem.penalty.has_kinks:
        return feasible_bound(problem, preconditioner, point, allowed, passes)
    unseen = preconditioner.unseen(point.coef)
    bound = unseen + _bound(
        problem, preconditioner, point, np.maximum(allowed - unseen, allowed / 2)
    )
    bound = with_leak(bound, point, preconditioner.basis)
    if (bound <= allowed).all() or not _may_gain_by_repairs(problem, preconditioner):
        return bound
    return np.fmin(bound, feasible_bound(problem, preconditioner, point, allowed, passes))


def _may_gain_by_repairs(problem: Problem, preconditioner: Preconditioner) -> bool:
    """Whether `feasible_bound` can succeed where moving the dual values once has failed."""
    loss, is_coercive = problem.loss, problem.penalty.is_coercive
    if loss.is_piecewise:
        # Nothing bounds the distance to the optimum of a free margin, nor the curvature of free
        # columns that have no matrix.
        return not is_coercive and (loss.is_margin or preconditioner.basis is None)
    return preconditioner.is_complete or not is_coercive


def bound_by_step(problem: Problem, inverse: BlockInverse, point: Point, allowed: Floats) -> Floats:
    """Return a bound that needs no new matrix: the duality gap after a step that cancels g.

    Any curvatures of the rows cancel it, so those of an earlier point or of a sample will do.
    """
    moved = _repaired(problem, point, inverse.curvature.rows, inverse)
    detour = _detour(problem, point, moved)
    return _known(detour + duality_gap(problem, moved, allowed - detour, inverse.block.basis))


def _bound(
    problem: Problem, preconditioner: Preconditioner, point: Point, allowed: Floats
) -> Floats:
    if constant := problem.loss.constant_curvature:  # Newton's decrement
        energy = _uniform(problem, preconditioner, constant).energy(point.dual_residual)
        return _known((np.sqrt(np.abs(point.fenchel_gap)) + np.sqrt(energy / 2)) ** 2)

    given, distance = point, _distance(problem, point)
    best = (
        _without_moving(problem, preconditioner, point, distance)
        if preconditioner.is_complete
        else np.inf + allowed
    )
    most = problem.loss.steadiness / np.full(problem.count, problem.loss.smoothing)
    detour = np.zeros(problem.count)
    for attempt in range(_ATTEMPTS):
        known = point.fenchel_gap + detour
        if ((best <= allowed) | (known >= allowed)).all():
            break
        spare = np.where(known < allowed, allowed - known, allowed)
        rows, counts = problem.usable_curvatures(point, most, 2 * spare), point.n_curved
        inverse = preconditioner.build(
            Curvature(rows, counts, 2 * _FLAT_SHARE * spare / distance**2)
        )
        energy = inverse.energy(point.dual_residual)
        surplus, total = problem.design.rows.total(
            _surplus, problem.targets, point.values, rows, loss=problem.loss
        )
        price = np.sqrt(energy * surplus) + energy / 2 + _FLAT_SHARE * spare
        best = np.fmin(best, np.where(energy <= 2 * spare, known + price, np.inf))
        if (best <= allowed).all() or attempt + 1 == _ATTEMPTS:
            break
        if (
            np.isinf(energy).any() and preconditioner.can_prove
        ):  # rounding hides the least curvatures
            typical = total / problem.design.mass * problem.design.n_rows / np.maximum(counts, 1)
            most = np.where(np.isinf(energy), _CURVATURE_CUT * typical, most)
        elif preconditioner.is_complete and problem.loss.is_piecewise:
            point = _repaired(problem, point, rows, inverse)
            distance = np.maximum(distance, _distance(problem, point))
            # The bound is wanted for the point that was given, which may be far better.
            detour = _detour(problem, given, point)
            best = np.fmin(best, detour + _without_moving(problem, preconditioner, point, distance))
        else:
            break
    return _known(best)


def _detour(problem: Problem, point: Point, moved: Point) -> Floats:
    """Bound the fall of the objective from a point to one whose residuals were moved from it."""
    error = product_error(problem, moved.coef - point.coef)
    least = moved.objective * (1 - TIE * EPS)
    return point.objective - least + objective_error(problem, moved.objective, error)


def _known(bound: Floats) -> Floats:
    return np.where(np.isnan(bound), np.inf, bound)


def _uniform(problem: Problem, preconditioner: Preconditioner, curvature: float) -> Inverse:
    return preconditioner.build(Curvature.uniform(problem.design.n_rows, curvature))


def _without_moving(
    problem: Problem, preconditioner: Preconditioner, point: Point, distance: Floats
) -> Floats:
    """Price the dual residual by the distance to the optimum, which needs no new matrix."""
    energy = _uniform(problem, preconditioner, preconditioner.step).energy(point.dual_residual)
    return point.fenchel_gap + np.sqrt(energy * preconditioner.step) * distance + energy / 2


def _distance(problem: Problem, point: Point) -> Floats:
    """Bound the weighted norm of the change of predictions from here to an optimum.

    Neither the loss nor the penalty of an optimum can exceed the present objective.
    """
    design, loss, objective = problem.design, problem.loss, point.objective
    if not loss.is_margin:
        distance = 2 * loss.residual_bound(objective, design.mass, design.least_weight)
        if design.fit_intercept or np.isfinite(distance).all():
            return distance
    # The loss is flat on one side, so only the penalty holds the model.
    radius, trace = problem.penalty.radius(objective), design.squares[:-1].sum()
    distance = (radius + np.linalg.norm(point.coef[:, :-1], axis=1)) * np.sqrt(trace)
    if not design.fit_intercept:
        return distance + 1.0
    # Margins can be of any size, but a class's mean row has no more than its mean loss.
    least = np.minimum(problem.positive, problem.negative)
    intercept = np.abs(point.coef[:, -1]) + 2 + objective / least + radius * np.sqrt(trace / least)
    return distance + intercept * np.sqrt(design.mass)


def _repaired(problem: Problem, point: Point, curvatures: PerChunk, inverse: Inverse) -> Point:
    """Return the point after the step that cancels g, with its dual values kept in range."""
    rows, step = problem.design.rows, inverse.solve(point.dual_residual)
    moved = rows.keep(_moved, point.values, curvatures, step=step)
    residuals, duals = rows.defer(residuals_of, moved), rows.defer(duals_of, moved)
    return problem.evaluate(point.coef + step, residuals, duals, _CLIPPING)


def _moved(chunk: Chunk, values: RowValues, curvatures: Floats, *, step: Floats) -> RowValues:
    change, weight = chunk.table.times(step), np.where(chunk.weight > 0, chunk.weight, 1.0)
    return RowValues(values.residual - change, values.dual - change * curvatures / weight)


def _surplus(
    _: Chunk, target: Floats, values: RowValues, curvatures: Floats, *, loss: Loss
) -> tuple[Floats, Floats]:
    totals = np.empty(len(target))
    loops.surplus_energy(loss, target, *values, curvatures, totals)
    return totals, curvatures.sum(axis=1)
