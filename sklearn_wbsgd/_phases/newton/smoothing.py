"""Smoothing a loss that bends too sharply for Newton's model.

A *width* is added to the inverse of its curvature. The width shrinks whenever a step has been
nearly whole, until the Fenchel-Young gap that it causes is well within the aim.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._problem.problem import Point, Problem
from ..._runtime.compile import device
from ..._tuning import TUNING
from ..._types import Flags, Floats, Indices
from ..base import State
from .direction import Step
from .line_search import LONG_STEP

#: A kink is first rounded off over this many typical residuals.
_FIRST_WIDTH = 2
#: Below this share of a typical residual, a width leaves the dual values to rounding errors.
_LEAST_WIDTH = 1e-10
#: The usual factor by which a width narrows.
NARROWING = 2.0
#: A step is calm if the number of curved rows changes by no more than this share.
_CALM_SHARE = 0.02
#: Each calm step in a row multiplies the factor by this.
_CALM_GROWTH = 4.0
#: The Fenchel-Young gap is narrowed down to this share of the aim.
GAP_SHARE = 0.3
#: Nearly separable classes get a width of this share of a row's squared norm over the penalty.
_SEPARABLE_WIDTH = 0.1


@device
def is_calm(before: Any, after: Any) -> Any:
    """Whether a step has hardly changed the number of curved rows."""
    return np.abs(after - before) <= _CALM_SHARE * before


@device
def narrower(
    width: float,
    factor: float,
    length: float,
    curved: tuple[float, float],
    excess: float,
    limits: tuple[float, float],
) -> tuple[float, float]:
    """Return the width after a step of some length, and the factor by which it is narrowing.

    ``curved`` counts the curved rows before and after the step. ``excess`` is the Fenchel-Young gap
    over the aim. ``limits`` are the `least_width`, and the loss's own smoothing.
    """
    if not length > LONG_STEP:
        return width, NARROWING
    factor = _CALM_GROWTH * factor if is_calm(curved[0], curved[1]) else NARROWING
    if excess > GAP_SHARE:
        width = min(width, max(width / min(factor, NARROWING * excess / GAP_SHARE), limits[0]))
    return width if width > limits[1] else 0.0, factor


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
    #: The factor by which the width is narrowing.
    factor: Floats
    #: Whether it has yet to be `widened`.
    may_widen: Flags

    @classmethod
    def at_start(cls, state: State, earlier: "Smoothing | None") -> "Smoothing":
        problem, penalty = state.problem, state.problem.penalty
        may_widen = state.estimate > TUNING.warm_gap * state.point.objective
        may_widen &= problem.loss.is_margin and problem.has_breaks
        may_widen &= (
            penalty.has_ridge and not penalty.has_kinks and (earlier is None or earlier.may_widen)
        )
        return cls(starting_width(state), np.ones(problem.count), may_widen)

    def take(self, chosen: Indices) -> "Smoothing":
        return Smoothing(self.width[chosen], self.factor[chosen], self.may_widen[chosen])

    def narrowed(self, state: State, step: Step) -> "Smoothing":
        """Return the smoothing for the step after this one."""
        if not self.width.any():
            return self
        problem, width, factor = state.problem, self.width.copy(), self.factor.copy()
        for k, least in enumerate(least_width(problem)):
            width[k], factor[k] = narrower(
                width[k],
                factor[k],
                step.length[k],
                curved=(step.before.n_curved[k], step.after.n_curved[k]),
                excess=step.after.fenchel_gap[k] / state.aim[k],
                limits=(least, problem.loss.smoothing),
            )
        return self._replace(width=width, factor=factor)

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
        is_wider = width > TUNING.worth_widening * (problem.loss.smoothing + self.width)
        widths = np.where(is_due & is_wider, width, self.width)
        return self._replace(width=widths, may_widen=self.may_widen & ~is_due)
