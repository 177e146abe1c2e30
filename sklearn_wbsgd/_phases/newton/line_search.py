"""How far to go: the whole way if that is good enough, or else to where the slope is level."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._problem.point import Point, slopes_of
from ..._problem.problem import Problem
from ..._proof.margins import TIE
from ..._rows.blocks import rowwise
from ..._rows.chunk import Chunk
from ..._runtime.namespace import namespace
from ..._types import EPS, Array, Floats

#: A step that goes less than this share of the way shows that its model was poor.
SHORT_STEP = 0.3
#: One that goes more than this share shows that it was good.
LONG_STEP = 0.6
#: A slope is level once it is within this share of the first.
_LEVEL_SLOPE = 0.02
#: A whole step is good enough if it gains this share of what its first slope promises.
_ENOUGH_DESCENT = 0.25
#: It is too short unless it takes away this share of that slope.
_LEVELLING = 0.8
#: A search makes at most so many trials.
_MOST_TRIALS = 30
#: Each goes at most this many times as far as the last.
_EXTRAPOLATION = 8.0
#: After so many trials, at least every other one halves the interval that is left.
_FREE_TRIALS = 3
#: The search is on an exponential tail while each correction is this share of the last, or more.
_TAIL_SHARE = 0.8


def line_search(
    problem: Problem, point: Point, goal: Floats, strictness: float
) -> tuple[Point, float]:
    """Return the point after a step towards a goal, and the share of the way that it went.

    A whole step reads X only once, and keeps the goal's exact zeros. Under a penalty with kinks no
    step is longer than that, and the L1 term is taken as linear along it. The less the
    ``strictness``, from 1 down, the more readily a whole step is taken.
    """
    rows, penalty, step = problem.design.rows, problem.penalty, goal - point.coef
    end, rise = problem.evaluate(goal, point.width), penalty.rise(point.coef, goal).sum()
    if not np.isfinite(end.objective).all() or _is_wild(problem, point.coef, step):
        return point, 0.0  # rounding has left the model without a minimum
    first, last = (rise - np.vdot(each.dual_residual, step) for each in (point, end))
    if _is_good_enough(problem, point, end, (first, last), strictness):
        return end, 1.0
    if not first < 0:
        return point, 0.0

    scores, change = map(problem.design.stored, (point.scores, problem.scores(step)))
    own_slope = rise + np.vdot(penalty.gradient(point.coef), step)
    own_curvature = np.vdot(penalty.gradient(step), step)

    def derivatives(length: float) -> tuple[float, float]:
        slope, curvature = rows.total(
            _along_line,
            point.y,
            scores,
            change,
            loss=problem.loss,
            width=point.width,
            length=length,
        )
        return slope + own_slope + length * own_curvature, curvature + own_curvature

    # The search may go on along a tail of the loss only if the penalty is sure to end that.
    follows_tails = not (problem.loss.is_piecewise or problem.may_diverge)
    length = _level_length(derivatives, first, 1.0 if penalty.has_kinks else np.inf, follows_tails)
    return end if length == 1 else problem.evaluate(point.coef + length * step, point.width), length


def _is_wild(problem: Problem, coef: Floats, step: Floats) -> bool:
    """Whether a step on which the loss may fall for ever would leave no digit of the scores."""
    if not problem.may_diverge:
        return False
    sizes = np.sqrt(problem.design.bulk_squares / problem.design.mass)
    return bool(EPS * (np.abs(step) @ sizes).max() > 1 + (np.abs(coef) @ sizes).max())


def _is_good_enough(
    problem: Problem, point: Point, end: Point, slopes: tuple[float, float], strictness: float
) -> bool:
    """Judge a whole step by the slopes at its two ends, and by its gain."""
    tie, objective = point.objective.sum() * (1 + TIE * EPS), end.objective.sum()
    first, last = slopes
    if last - first < strictness * _LEVELLING * -first and not problem.penalty.has_kinks:
        return False
    if last <= -_LEVEL_SLOPE * first or (first >= 0 and objective <= tie):
        return True
    # The slopes of a smoothed loss are not those of this objective.
    return not point.width and objective <= tie + strictness * _ENOUGH_DESCENT * first


def _level_length(
    derivatives: Callable[[float], tuple[float, float]],
    first: float,
    longest: float,
    follows_tails: bool,
) -> float:
    """Run Newton's method on the slope, between lengths at which the slope has either sign."""
    length, earlier = 1.0, 1.0
    (low, low_slope), (high, high_slope) = (0.0, first), (np.inf, 0.0)
    for trial in range(_MOST_TRIALS):
        slope, curvature = derivatives(length)
        if slope < 0:
            low, low_slope = length, slope
        else:
            high, high_slope = length, slope
        correction = -slope / curvature
        # Along a tail, the slope is slight long before the least objective.
        is_tail = follows_tails and high == np.inf and correction > _TAIL_SHARE * earlier
        is_level = (
            abs(slope) * (max(length, 1.0) if follows_tails else 1.0) <= -_LEVEL_SLOPE * first
        )
        if (is_level and not is_tail) or low >= longest:
            return min(length, longest)

        guess, earlier = length + (max(length, correction) if is_tail else correction), correction
        is_inside = low < guess < min(high, _EXTRAPOLATION * length)
        if trial >= _FREE_TRIALS and high < np.inf and (trial % 2 == 1 or not is_inside):
            # Guesses only creep. A step up an exponential can be too long by any number of decades.
            length = (low * high) ** 0.5 if low > 0 else high * min(1 / _EXTRAPOLATION, high**0.5)
        elif is_inside:
            length = guess
        elif high < np.inf:
            length = low + (high - low) * min(0.5, max(1e-3, low_slope / (low_slope - high_slope)))
        else:
            length = _EXTRAPOLATION * low
    return low


@rowwise
def _along_line(
    chunk: Chunk, y: Array, score: Array, change: Array, *, loss: Any, width: float, length: float
) -> tuple[Array, Array]:
    """Total the first and second derivatives of the loss, some length along a change of scores."""
    xp, score, weighted = namespace(score), score + length * change, change * chunk.weight
    slope = slopes_of(chunk, y, score, loss=loss, width=width)
    if width:
        curvature = xp.astype(loss.room(y, slope) > 0, score.dtype) / (loss.smoothing + width)
    else:
        curvature = loss.curvature(y, score)
    return -xp.sum(slope * weighted), xp.sum(loss.hessian_times(curvature, change) * weighted)
