"""Smoothing a loss that bends too sharply for Newton's model.

A *width* is added to the inverse of its curvature. The width narrows as fast as the `Direction` can
follow, until the Fenchel-Young gap that it causes is well within the aim. The step after a
narrowing expects the same rows to stay curved, and so follows the optima as the width falls.
"""

from typing import NamedTuple

import numpy as np

from ..._losses.piecewise import PiecewiseQuadratic
from ..._problem.point import Point
from ..._problem.problem import WORTH_SMOOTHING, Problem
from ..._rows.blocks import blockwise
from ..._rows.chunk import Chunk
from ..._runtime.namespace import namespace
from ..._types import Array, Floats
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


def narrowing_if_settled(gain: float, fenchel_gap: float) -> float:
    """Return the factor for exact steps, which do best if they finish one width before the next."""
    return _SETTLED_NARROWING if gain <= _SETTLED_SHARE * fenchel_gap else 1.0


def foreseen(problem: Problem, point: Point, width: float) -> Point:
    """Return what a point would be at a narrower width, if its curved rows all stayed so."""
    image = problem.design.rows.total(_curved_image, point.y, point.duals, loss=problem.loss)
    steeper = (problem.loss.smoothing + point.width) / (problem.loss.smoothing + width) - 1
    change = problem.dual_residual(0 * point.coef, steeper * image)
    return point._replace(dual_residual=point.dual_residual + change, width=width)


@blockwise
def _curved_image(chunk: Chunk, y: Array, dual: Array, *, loss: PiecewiseQuadratic) -> Floats:
    curved = namespace(dual).where(loss.room(y, dual) > 0, dual, 0.0)
    return chunk.matrix.transposed_times(curved * chunk.weight)


class Smoothing(NamedTuple):
    width: float
    #: Whether it has yet to be `widened`.
    may_widen: bool

    @classmethod
    def at_start(cls, state: State, earlier: "Smoothing | None") -> "Smoothing":
        """Round a kink off over the distance that residuals may yet move."""
        problem, penalty = state.problem, state.problem.penalty
        if not problem.has_breaks:
            return cls(0.0, may_widen=False)
        share = float(np.fmin(np.sqrt(state.estimate / problem.origin_objective), 1.0)[0])
        width = max(share * _FIRST_WIDTH, _LEAST_WIDTH) / problem.natural_step[0]
        is_cold = state.estimate[0] > WARM_GAP * state.point.objective[0]
        suits = problem.loss.is_margin and penalty.has_ridge and not penalty.has_kinks
        may_widen = is_cold and suits and (earlier is None or earlier.may_widen)
        return cls(width * problem.has_kink, may_widen)

    def narrowed(self, state: State, point: Point, factor: float) -> "Smoothing":
        """Return the smoothing for the step from a point, which is up to some factor narrower."""
        least = _LEAST_WIDTH / state.problem.natural_step[0]
        excess = point.fenchel_gap[0] / state.aim[0] / GAP_SHARE
        if not (excess > 1 and factor > 1 and self.width > least):
            return self
        width = max(self.width / min(factor, 2 * excess), least)
        # A width below the loss's own is useless.
        return self._replace(width=width if width > state.problem.loss.smoothing else 0.0)

    def widened(self, problem: Problem, point: Point) -> "Smoothing":
        """Smooth a margin once no more rows have a loss than there are columns to fit them.

        Each of those rows then pins a direction by itself, and steps that free or catch a row are
        short. With a width near a row's squared norm over the penalty, no row can do that.
        """
        design, share = problem.design, point.objective[0] / problem.origin_objective[0]
        if not (self.may_widen and share * design.n_rows <= design.n_columns):
            return self
        load = np.median(design.squares * problem.penalty.compliance)
        width = _SEPARABLE_WIDTH * load * design.n_columns / design.n_rows
        is_wider = width > WORTH_SMOOTHING * (problem.loss.smoothing + self.width)
        return Smoothing(width if is_wider else self.width, may_widen=False)
