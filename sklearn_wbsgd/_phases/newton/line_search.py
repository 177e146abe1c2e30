"""How far to go: the whole way if that is good enough, or else to where the slope is level."""

from typing import NamedTuple

import numpy as np

from ..._losses import loops
from ..._losses.base import Loss
from ..._problem.problem import Point, Problem, RowValues, over_rows
from ..._proof.margins import TIE
from ..._rows.base import Chunk, PerChunk
from ..._runtime.compile import device
from ..._types import EPS, Floats

#: A step that goes less than this share of the way shows that its model was poor.
SHORT_STEP = 0.3
#: One that goes more than this share shows that it was good.
LONG_STEP = 0.6
#: A slope is level once it is within this share of the first.
_LEVEL_SLOPE = 0.02
#: A whole step is good enough if it gains this share of what its first slope promises.
_ENOUGH_DESCENT = 0.25
#: It is too short if this share of the first slope is left.
_STEEP_SHARE = 0.2
#: A search makes at most so many trials.
MOST_TRIALS = 30
#: Each goes at most this many times as far as the last.
_EXTRAPOLATION = 8.0
#: After so many trials, at least every other one halves the interval that is left.
_FREE_TRIALS = 3
#: The search is on an exponential tail while each correction is this share of the last, or more.
_TAIL_SHARE = 0.8


class Search(NamedTuple):
    """Newton's method on the slope, kept between lengths at which the slope has either sign."""

    first_slope: float
    longest: float
    #: Whether to go on along a tail, where the slope is slight long before the least objective.
    follows_tails: bool
    #: The length to try next, or the result once it `is_done`.
    length: float
    is_done: bool
    #: The longest length with a falling slope, and the shortest with a rising one.
    low: float
    low_slope: float
    high: float
    high_slope: float
    #: What Newton's method last wanted to add to the length.
    correction: float


@device
def begin(first_slope: float, longest: float, follows_tails: bool) -> Search:
    """Return the search before any trial. If the way leads uphill, it is done already."""
    is_done = not first_slope < 0.0
    length = 0.0 if is_done else 1.0
    return Search(
        first_slope, longest, follows_tails, length, is_done, 0.0, first_slope, np.inf, 0.0, 1.0
    )


@device
def advance(search: Search, slope: float, curvature: float, trial: int) -> Search:
    """Return the search after a trial of its length, given the derivatives there."""
    first, longest, follows_tails, length, _, low, low_slope, high, high_slope, last = search
    if slope < 0.0:
        low, low_slope = length, slope
    else:
        high, high_slope = length, slope
    correction = -slope / curvature
    is_tail = follows_tails and high == np.inf and correction > _TAIL_SHARE * last
    is_level = abs(slope) * (max(length, 1.0) if follows_tails else 1.0) <= -_LEVEL_SLOPE * first
    is_done = (is_level and not is_tail) or low >= longest

    guess = length + (max(length, correction) if is_tail else correction)
    is_inside = low < guess < min(high, _EXTRAPOLATION * length)
    if is_done:
        length = min(length, longest)
    elif trial + 1 == MOST_TRIALS:
        length, is_done = low, True
    elif trial >= _FREE_TRIALS and high < np.inf and (trial % 2 == 1 or not is_inside):
        # Guesses only creep. A step up an exponential can be too long by any number of decades.
        length = np.sqrt(low * high) if low > 0.0 else high * min(1 / _EXTRAPOLATION, high**0.5)
    elif is_inside:
        length = guess
    elif high < np.inf:
        length = low + (high - low) * min(0.5, max(1e-3, low_slope / (low_slope - high_slope)))
    else:
        length = _EXTRAPOLATION * low
    return Search(
        first, longest, follows_tails, length, is_done, low, low_slope, high, high_slope, correction
    )


def line_search(problem: Problem, point: Point, goal: Floats) -> tuple[Point, Floats]:
    """Return the point after a step towards a goal, and the step's length for each class.

    A whole step reads X only once, and keeps the goal's exact zeros. Under a penalty with kinks no
    step is longer than that, and the L1 term is taken as linear along it.
    """
    rows, step = problem.design.rows, goal - point.coef
    rise = problem.shared(problem.penalty.rise(point.coef, goal))
    end = problem.evaluate(goal, width=point.width)
    if not np.isfinite(end.objective).all():  # rounding has left the model without a minimum
        return point, np.zeros(problem.count)
    first, last = (rise - problem.dots(each.dual_residual, step) for each in (point, end))
    if _is_good_enough(problem, point, end, first, last):
        return end, np.ones(problem.count)

    change = rows.defer(_difference, point.values, end.values)
    length = _level_length(problem, point, step, change, rise, first)
    if (length > _EXTRAPOLATION).any():  # so long a step magnifies the rounding of that difference
        change = rows.keep(_times, vectors=step)
        length = _level_length(problem, point, step, change, rise, first)
    coef = np.where(length[:, None] == 1, goal, point.coef + length[:, None] * step)
    del end, step  # a large softmax has little memory to spare
    residuals = rows.defer(_residuals_at, point.values, change, length=length)
    return problem.evaluate(coef, None if rows.recomputes else residuals, width=point.width), length


def _is_good_enough(
    problem: Problem, point: Point, end: Point, first: Floats, last: Floats
) -> bool:
    """Judge a whole step by the slopes at its two ends, and by its gain."""
    tie = point.objective * (1 + TIE * EPS)
    is_good = (last <= -_LEVEL_SLOPE * first) | ((first >= 0) & (end.objective <= tie))
    if not point.width.any():  # otherwise the slopes are not those of this objective
        is_good |= end.objective <= tie + _ENOUGH_DESCENT * first
    if not problem.penalty.has_kinks:
        is_good &= last >= _STEEP_SHARE * first
    return bool(is_good.all())


def follows_tails(problem: Problem) -> bool:
    """Whether a search may go on along a tail of the loss. The penalty must end it."""
    return problem.loss.has_tails and not problem.may_diverge


def _level_length(
    problem: Problem, point: Point, step: Floats, change: PerChunk, rise: Floats, first: Floats
) -> Floats:
    """Search for all classes at once. ``change`` is A times the step."""
    penalty = problem.penalty
    penalty_slope = rise + problem.dots(penalty.gradient(point.coef), step)
    penalty_curvature = problem.dots(penalty.gradient(step), step)
    longest = 1.0 if penalty.has_kinks else np.inf
    searches = [begin(slope, longest, follows_tails(problem)) for slope in first]
    for trial in range(MOST_TRIALS):
        if all(search.is_done for search in searches):
            break
        length = np.array([search.length for search in searches])
        slopes, curvatures = problem.design.rows.total(
            _along_line,
            problem.targets,
            point.values,
            change,
            loss=problem.loss,
            width=point.width,
            length=length,
        )
        slopes = slopes + penalty_slope + length * penalty_curvature
        searches = [
            search if search.is_done else advance(search, slope, curvature, trial)
            for search, slope, curvature in zip(
                searches, slopes, curvatures + penalty_curvature, strict=True
            )
        ]
    return np.array([search.length for search in searches])


def _difference(_: Chunk, before: RowValues, after: RowValues) -> Floats:
    return before.residual - after.residual


def _times(chunk: Chunk, *, vectors: Floats) -> Floats:
    return chunk.table.times(vectors)


def _along_line(
    chunk: Chunk,
    target: Floats,
    values: RowValues,
    change: Floats,
    *,
    loss: Loss,
    width: Floats,
    length: Floats,
) -> Floats:
    return over_rows(
        loops.along_line, loss, target, chunk.weight, values.residual, change, width, length
    )[:2]


def _residuals_at(_: Chunk, values: RowValues, change: Floats, *, length: Floats) -> Floats:
    out = change * -length[:, None]
    out += values.residual
    return out
