"""The length of a step at which the objective levels out."""

import numpy as np

from ..._losses import base as losses
from ..._losses.base import Loss
from ..._problem.problem import Point, Problem, RowValues, over_rows
from ..._rows.base import Chunk, PerChunk
from ..._tuning import TUNING
from ..._types import EPS, Floats


def line_search(
    problem: Problem,
    point: Point,
    direction: Floats,
    change: PerChunk = None,
    rise: Floats | None = None,
) -> tuple[Floats, PerChunk]:
    """Return a length for each class, and the residuals there.

    ``change`` is A times the direction, if that is known. ``rise`` is what a whole step adds to
    the term of a penalty's kink. That is then taken as linear, and no length is above 1.

    This is Newton's method on the slope, kept between lengths at which it has either sign.
    An exchange with the chunks tries as many lengths as take no longer than the exchange.
    """
    rows, columns = problem.design.rows, np.arange(problem.count)
    change = rows.keep(_times, vectors=direction) if change is None else change
    longest, rise = (np.inf, np.zeros(problem.count)) if rise is None else (1.0, rise)
    first = rise - problem.dots(point.dual_residual, direction)
    own_slope = rise + problem.dots(problem.penalty.gradient(point.coef), direction)
    own_curvature = problem.dots(problem.penalty.gradient(direction), direction)
    count = rows.latency / (problem.count * problem.design.n_rows * TUNING.row_arithmetic)
    count = int(min(1 + count, TUNING.trials_at_once))
    powers = np.arange(count)[:, None] - int(TUNING.shorter_trials * count)
    length, low, high = np.ones(len(first)), np.zeros(len(first)), np.full(len(first), np.inf)
    low_slope, high_slope, level = first, low, first >= 0
    has_tails, correction = not problem.loss.is_piecewise and problem.is_penalised, length
    for number in range(TUNING.most_trials):
        lengths = TUNING.trial_spacing**powers * length
        totals = rows.total(
            _along_line,
            problem.targets,
            point.values,
            change,
            lengths=lengths,
            loss=problem.loss,
            width=point.width,
        )
        slopes = totals[:, 0] + own_slope + lengths * own_curvature
        for tried, slope in zip(lengths, slopes, strict=True):
            short, long = (slope < 0) & (tried > low), ~(slope < 0) & (tried < high)
            low, low_slope = np.where(short, tried, low), np.where(short, slope, low_slope)
            high, high_slope = np.where(long, tried, high), np.where(long, slope, high_slope)
        best = np.abs(slopes).argmin(axis=0), columns
        length, slope = np.where(level, length, lengths[best]), slopes[best]
        correction, last = -slope / (totals[:, 1][best] + own_curvature), correction
        # On such a tail the slope is slight long before the least objective.
        is_tail = has_tails & (high == np.inf) & (correction > TUNING.tail_share * last)
        size = np.abs(slope) * (np.maximum(length, 1.0) if has_tails else 1.0)
        level |= ((size <= -TUNING.level_slope * first) & ~is_tail) | (low >= longest)
        if level.all():
            break
        trial = np.where(is_tail, np.maximum(2 * length, length + correction), length + correction)
        secant = low + (high - low) * np.clip(low_slope / (low_slope - high_slope), 1e-3, 0.5)
        fallback = np.where(high < np.inf, secant, TUNING.extrapolation * low)
        inside = (low < trial) & (trial < np.minimum(high, TUNING.extrapolation * length))
        if number >= TUNING.free_trials:  # near a steep wall, both of those only creep
            middle = np.where(low > 0, np.sqrt(low * high), high / TUNING.extrapolation)
            bisects = (high < np.inf) & (~inside | bool(number % 2))
            trial, inside = np.where(bisects, middle, trial), inside | bisects
        # Between neighbouring lengths of one exchange, the secant's root is sure to be downhill.
        close = (high < TUNING.trial_spacing**1.5 * low) & (count > 1)
        length = np.where(level, length, np.where(inside & ~close, trial, fallback))
        if (level := level | close).all():
            break
    else:
        length = np.where(level, length, low)
    length = np.where(first < 0, np.minimum(length, longest), 0.0)
    return length, rows.defer(_residuals_at, point.values, change, length=length)


def step_towards(
    problem: Problem, point: Point, goal: Floats, rise: Floats | None = None
) -> tuple[Point, Floats]:
    """Return the point after a step, and its length. A whole step is taken if it is good enough.

    That reads X only once, and keeps the exact zeros of the goal. ``rise`` is as in `line_search`.
    """
    step, end = goal - point.coef, problem.evaluate(goal, None, None, point.width)
    first, last = (
        (0.0 if rise is None else rise) - problem.dots(each.dual_residual, step)
        for each in (point, end)
    )
    is_whole, tie = last <= -TUNING.level_slope * first, point.objective * (1 + TUNING.tie * EPS)
    is_whole |= (first >= 0) & (end.objective <= tie)
    if not point.width.any():
        is_whole |= end.objective <= tie + TUNING.enough_descent * first
    if rise is None:
        is_whole &= last >= TUNING.steep_share * first
    if is_whole.all():
        return end, np.ones(len(goal))
    change = problem.design.rows.defer(_change, point.values, end.values)
    length, residuals = line_search(problem, point, step, change, rise)
    if (length > TUNING.noise_margin).any():  # so long a step magnifies that difference's rounding
        length, residuals = line_search(problem, point, step)
    coef = np.where(length[:, None] == 1, goal, point.coef + length[:, None] * step)
    return problem.evaluate(coef, residuals, None, point.width), length


def _change(_: Chunk, before: RowValues, after: RowValues) -> Floats:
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
    lengths: Floats,
) -> Floats:
    return np.array(
        [
            over_rows(
                losses.along_line,
                loss,
                target,
                chunk.weight,
                values.residual,
                change,
                width,
                length,
            )
            for length in lengths
        ]
    )


def _residuals_at(_: Chunk, values: RowValues, change: Floats, *, length: Floats) -> Floats:
    out = change * -length[:, None]
    out += values.residual
    return out
