"""From a point of the solver to the model that the user gets, and its objective on their data.

The solver works on centred columns and targets, in float64. So its objective is not quite that
of the model as it is written down. Usually the difference is sure to be negligible, and the gap
is charged with a bound on it. Otherwise the residuals of the written model are computed again,
from X and y as they were given and in higher precision, and those are what is proved.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._losses.base import Loss
from .._problem.point import Point, total_loss, zeros_like
from .._problem.problem import Problem
from .._rows import accurate
from .._rows.base import stored
from .._rows.blocks import rowwise
from .._rows.bulk import SWAMPED
from .._rows.chunk import Chunk
from .._rows.sparse import matrix_of
from .._runtime.namespace import namespace
from .._types import EPS, Array, Codes, Floats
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
    # Beside an outlier, the error of a typical row says little about the others.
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
    loss, rows = problem.loss, design.rows
    precise = stored(
        rows,
        rows.defer(
            _precise,
            height=problem.count,
            loss=loss,
            coef=coef[:, :-1],
            intercepts=model[:, -1],
            shift=design.shift,
            given=problem.given_targets,
            offsets=problem.offsets,
        ),
    )
    # A loss of y - score gets that difference for its y, which keeps all digits of a close fit.
    y, scores = (
        (precise, rows.defer(zeros_like, precise)) if loss.is_additive else (point.y, precise)
    )
    # Where the dual values are more than the slopes, a proof needs them.
    are_slopes = loss.constant_curvature or (loss.smoothing and not point.fenchel_gap.any())
    point = problem.point(coef, y, scores, duals=None if are_slopes else point.duals)
    error = EPS**2 * product_error(problem, coef)
    if not (loss.is_additive or loss.is_margin):  # the score is rounded before it meets y
        error += EPS * (problem.size + np.abs(problem.offsets))
    change = most_change(problem, point.objective, error)
    if problem.has_breaks:
        # A residual's last digit can be all the loss of a row at the edge of a flat part. And rows
        # that are further inside than any of their errors have no loss at all.
        largest = error * (design.mass / design.least_weight) ** 0.5
        worst = rows.total(_worst_loss, y, scores, loss=loss, error=largest)
        worst = worst + problem.penalty.value(coef)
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
    centre = matrix_of(np.append(-design.shift, 1.0)[None])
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


def _precise(
    chunk: Chunk,
    *,
    loss: Loss,
    coef: Floats,
    intercepts: Floats,
    shift: Floats,
    given: Callable[[Codes], Floats],
    offsets: Floats,
) -> Floats:
    """Return the scores, or for an additive loss the residuals, rounded only once."""
    parts = accurate.products(chunk.matrix, shift, coef, intercepts)
    if loss.is_additive:
        return given(chunk.codes) - parts[0] - parts[1] - parts[2]
    if (
        loss.is_joint
    ):  # only the differences of a row's scores count, and they must keep their digits
        parts -= np.take_along_axis(parts, parts[:1].argmax(axis=1, keepdims=True), axis=1)
    return parts[0] - offsets[:, None] + parts[1] + parts[2]


@rowwise
def _worst_loss(chunk: Chunk, y: Array, score: Array, *, loss: Loss, error: Floats) -> Array:
    """Total the loss once each score has moved by its error, to where that is greater."""
    xp = namespace(score)
    move = xp.sign(y) * (error[:, None] + EPS * xp.abs(score if loss.is_margin else y))
    return total_loss(chunk, y, score - move, loss=loss)
