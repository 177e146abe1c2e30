"""From a point of the solver to the model that the user gets, and its objective on their data.

The solver works on centred columns and targets, in float64. So its objective is not quite that
of the model as it is written down. Usually the difference is sure to be negligible, and the gap
is charged with a bound on it. Otherwise the residuals of the written model are computed again,
from X and y as they were given and in higher precision, and those are what is proved.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._problem.problem import Point, Problem, duals_of
from .._rows import accurate
from .._rows.base import Chunk
from .._rows.bulk import SWAMPED
from .._rows.table import Table
from .._types import EPS, Codes, Floats
from .rounding import most_change, product_error, residual_error

#: A change of the objective is negligible below this share of ``tol``, and of the objective.
_SHARE_OF_TOL, _SHARE_OF_OBJECTIVE = 1 / 64, 1e-8
#: How many neighbouring floats on either side of a coefficient are tried, to suit its intercept.
_NEIGHBOURS = 2048


class Audited(NamedTuple):
    point: Point
    #: The coefficients and intercepts for the user's X and y.
    model: Floats
    #: The most by which the objective of that model differs from the point's.
    error: Floats


def audit(problem: Problem, point: Point, tol: float) -> Audited:
    """Return the model of a point, and the point with that model's objective."""
    error = most_change(problem, point.objective, residual_error(problem, point.coef))
    share = min(_SHARE_OF_TOL * tol or np.inf, _SHARE_OF_OBJECTIVE)
    matters = error > share * point.objective
    # Residuals that steps have carried along keep the errors of any huge scores on the way.
    if not (matters.any() or problem.design.swamping.max() > SWAMPED):
        return Audited(point, problem.to_user(point.coef), error)

    if not (problem.has_kink and problem.loss.is_margin and matters.any()):
        return _precisely(problem, point)

    # Rounding, in the steps or in a prediction, can put rows just inside a hard margin. A slightly
    # larger model clears it. That costs twice its growth at most, unless bounds hold a part back.
    growth = 1 + share * matters
    coef = problem.penalty.clipped(growth[:, None] * point.coef)
    larger = _precisely(problem, point._replace(coef=coef))
    if (larger.point.objective <= (1 + 3 * share) * point.objective).all():
        return larger
    return min(larger, _precisely(problem, point), key=lambda each: each.point.objective.sum())


def _precisely(problem: Problem, point: Point) -> Audited:
    """Write the model down, and evaluate it in higher precision."""
    design, model = problem.design, _written(problem, point.coef)
    coef = np.column_stack([model[:, design.kept], point.coef[:, -1]])
    residuals = design.rows.keep(
        _residuals,
        coef=coef[:, :-1],
        intercepts=model[:, -1],
        shift=design.shift,
        targets_of=problem.given_targets,
        is_joint=problem.loss.is_joint,
    )
    if problem.loss.constant_curvature or (problem.loss.smoothing and not point.fenchel_gap.any()):
        point = problem.evaluate(coef, residuals)
    else:  # the dual values are more than the slopes, and a proof needs them
        point = problem.evaluate(coef, residuals, design.rows.defer(duals_of, point.values), np.inf)
    error = EPS**2 * product_error(problem, coef)
    error += EPS * problem.loss.takes_logs * (problem.size + np.abs(problem.offsets))
    change = most_change(problem, point.objective, error)
    if problem.has_breaks:
        # A residual's last digit can be all the loss of a row at the edge of a flat part. And rows
        # that are further inside than any of their errors have no loss at all.
        largest = error * (design.mass / design.least_weight) ** 0.5
        worse = design.rows.defer(
            _worsened, problem.targets, residuals, by=largest, is_margin=problem.loss.is_margin
        )
        worst = problem.evaluate(coef, worse).objective
        change = np.where(worst > 0, np.maximum(change, worst - point.objective), 0.0)
    return Audited(point, model, change)


def _written(problem: Problem, coef: Floats) -> Floats:
    """Return the model of `Problem.to_user` that loses least to the rounding of its intercepts.

    Beside a column far from zero, such as a timestamp, the intercept is large and its last digit
    is coarse. A change in the last digits of that column's coefficient makes up for it.
    """
    design, model = problem.design, problem.to_user(coef)
    if not design.fit_intercept:
        return model
    offsets = problem.offsets
    if problem.loss.is_joint:
        offsets = offsets - design.to_user(coef)[:, -1].mean()
    centre = Table.of(np.append(-design.shift, 1.0)[None])
    high, low, _ = accurate.products(centre, design.shift, coef, offsets)
    sizes = np.sqrt(design.squares / design.mass)
    penalty = problem.penalty
    below, above = penalty.slopes(coef)
    is_movable = below == above  # a coefficient at a kink stays there
    for k, j in enumerate(np.abs((is_movable * coef)[:, :-1] * design.shift).argmax(axis=1)):
        moves = (
            np.arange(-_NEIGHBOURS, _NEIGHBOURS)
            * np.spacing(coef[k, j])
            * (is_movable[k, j] and coef[k, j] != 0)
        )
        moves = np.clip(coef[k, j] + moves, penalty.lower[j], penalty.upper[j]) - coef[k, j]
        rests = low[k] - moves * design.shift[j]
        intercepts = high[k] + rests
        best = np.argmin(np.abs(intercepts - high[k] - rests) + np.abs(moves) * sizes[j])
        model[k, design.kept[j]], model[k, -1] = coef[k, j] + moves[best], intercepts[best]
    return model


def _residuals(
    chunk: Chunk,
    *,
    coef: Floats,
    intercepts: Floats,
    shift: Floats,
    targets_of: Callable[[Codes], Floats],
    is_joint: bool,
) -> Floats:
    parts = accurate.products(chunk.table, shift, coef, intercepts)
    if is_joint:  # only the differences of a row's scores count, and they must keep their digits
        parts -= np.take_along_axis(parts, parts[:1].argmax(axis=1, keepdims=True), axis=1)
        parts[0], parts[1] = parts[0] + parts[1], 0.0
    return np.ascontiguousarray(targets_of(chunk.codes) - parts[0] - parts[1] - parts[2])


def _worsened(_: Chunk, target: Floats, residual: Floats, *, by: Floats, is_margin: bool) -> Floats:
    away = np.sign(target if is_margin else residual)
    return residual + away * (by[:, None] + EPS * np.abs(residual))
