"""Smoothing a loss that bends too sharply for Newton's model.

A *width* is added to the inverse of its curvature. The width narrows as fast as the `Direction` can
follow, until the Fenchel-Young gap that it causes is well within the aim. The step after a
narrowing expects the same rows to stay curved, and so follows the optima as the width falls.
"""

from typing import NamedTuple

import numpy as np

from ..._problem.problem import WORTH_SMOOTHING, Point, Problem, RowValues
from ..._rows.base import Chunk
from ..._runtime.compile import device
from ..._types import Flags, Floats, Indices
from ..base import WARM_GAP, State

#: A kink is first rounded off over this many typical residuals.
_FIRST_WIDTH = 2
#: Below this share of a typical residual, a width leaves the dual values to rounding errors.
_LEAST_WIDTH = 1e-10
#: Steps have settled once one promises less than this share of the Fenchel-Young gap.
_SETTLED_SHARE = 0.003
#: The factor by which a width narrows then.
_SETTLED_NARROWING = 5.0
#: The Fenchel-Young gap is narrowed down to this share of the aim.
GAP_SHARE = 0.3
#: Nearly separable classes get a width of this share of a row's squared norm over the penalty.
_SEPARABLE_WIDTH = 0.1


@device
def narrowing_if_settled(gain: float, fenchel_gap: float) -> float:
    """Return the factor for exact steps, which do best if they finish one width before the next."""
    return _SETTLED_NARROWING if gain <= _SETTLED_SHARE * fenchel_gap else 1.0


@device
def narrower(width: float, factor: float, excess: float, least: float, smoothing: float) -> float:
    """Return a width that is up to some factor less.

    ``excess`` is the Fenchel-Young gap over the aim, and ``least`` is the `least_width`. A width
    below the loss's own ``smoothing`` is useless.
    """
    if not (excess > GAP_SHARE and factor > 1.0 and width > least):
        return width
    width = max(width / min(factor, 2.0 * excess / GAP_SHARE), least)
    return width if width > smoothing else 0.0


def foreseen(problem: Problem, point: Point, width: Floats) -> Point:
    """Return what a point would be at a narrower width, if its curved rows all stayed so."""
    curved = problem.usable_curvatures(
        point, most=np.ones(problem.count), spare=np.zeros(problem.count)
    )
    image = problem.design.rows.total(_curved_image, point.values, curved)
    steeper = (problem.loss.smoothing + point.width) / (problem.loss.smoothing + width) - 1
    change = problem.dual_residual(0 * point.coef, steeper[:, None] * image)
    return point._replace(dual_residual=point.dual_residual + change, width=width)


def _curved_image(chunk: Chunk, values: RowValues, weights: Floats) -> Floats:
    return chunk.table.transposed_times(weights * values.dual)


def least_width(problem: Problem) -> Floats:
    return _LEAST_WIDTH / problem.natural_step


def starting_width(state: State) -> Floats:
    """Return a width that rounds a kink off over the distance that residuals may yet move."""
    problem = state.problem
    if not problem.has_kink:
        return np.zeros(problem.count)
    share = np.fmin(np.sqrt(state.estimate / problem.origin_objective), 1.0)
    return share * _FIRST_WIDTH / problem.natural_step


class Smoothing(NamedTuple):
    """Each array has one entry for each class."""

    width: Floats

    #: Whether it has yet to be `widened`.
    may_widen: Flags

    @classmethod
    def at_start(cls, state: State, earlier: "Smoothing | None") -> "Smoothing":
        problem, penalty = state.problem, state.problem.penalty
        may_widen = state.estimate > WARM_GAP * state.point.objective
        may_widen &= problem.loss.is_margin and problem.has_breaks
        may_widen &= (
            penalty.has_ridge and not penalty.has_kinks and (earlier is None or earlier.may_widen)
        )
        return cls(starting_width(state), may_widen)

    def take(self, chosen: Indices) -> "Smoothing":
        return Smoothing(self.width[chosen], self.may_widen[chosen])

    def narrowed(self, state: State, point: Point, factor: Floats) -> "Smoothing":
        """Return the smoothing for the step from a point."""
        if not self.width.any():
            return self
        loss, least = state.problem.loss, least_width(state.problem)
        classes = zip(self.width, factor, point.fenchel_gap / state.aim, least, strict=True)
        return self._replace(width=np.array([narrower(*each, loss.smoothing) for each in classes]))

    def widened(self, problem: Problem, point: Point) -> "Smoothing":
        """Smooth a margin once no more rows have a loss than there are columns to fit them.

        Each of those rows then pins a direction by itself, and steps that free or catch a row are
        short. With a width near a row's squared norm over the penalty, no row can do that.
        """
        design = problem.design
        share = point.objective / problem.origin_objective
        is_due = self.may_widen & (share * design.n_rows <= design.n_columns)
        if not is_due.any():
            return self
        load = float(np.median(design.squares * problem.penalty.compliance))
        width = _SEPARABLE_WIDTH * load * design.n_columns / design.n_rows
        is_wider = width > WORTH_SMOOTHING * (problem.loss.smoothing + self.width)
        widths = np.where(is_due & is_wider, width, self.width)
        return self._replace(width=widths, may_widen=self.may_widen & ~is_due)
