"""The piecewise quadratic losses of the residual r = y - score, which four numbers describe.

    ℓ(r) = max over a in [lower, upper] of  a r - smoothing a²/2 - tube |a|.

A classifier's y is ±1, and its range is mirrored for -1.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._runtime.namespace import namespace
from .._types import Array, Floats
from .base import Loss


class Pieces(NamedTuple):
    """A loss as a sum of terms max over a in [lower, upper] of a (r - offset) - smoothing a²/2.

    Each array has one row for each term, and one column for each row of X or one for all.
    """

    lower: Floats
    upper: Floats
    offset: Floats


class _Numbers(NamedTuple):
    lower: Array
    upper: Array
    smoothing: float
    tube: float = 0.0
    is_margin: bool = False


class PiecewiseQuadratic(_Numbers, Loss):
    is_piecewise = True

    @cached_property
    def is_additive(self) -> bool:  # type: ignore[override]
        return not self.is_margin

    @cached_property
    def steepest(self) -> float:  # type: ignore[override]
        return max(-self.lower, self.upper)

    @cached_property
    def constant_curvature(self) -> float:  # type: ignore[override]
        return 1 / self.smoothing if -self.lower == self.upper == np.inf else 0.0

    def value(self, y: Array, score: Array) -> Array:
        slope = self.slope(y, score)
        value = slope * (y - score - 0.5 * self.smoothing * slope)
        return value - self.tube * namespace(score).abs(slope) if self.tube else value

    def slope(self, y: Array, score: Array) -> Array:
        return self.dual_step(y, score, 0.0, 0.0)

    def curvature(self, y: Array, score: Array) -> Array:
        xp = namespace(score)
        return xp.astype(self.room(y, self.slope(y, score)) > 0, score.dtype) / self.smoothing

    def dual_range(self, y: Array) -> tuple[Array, Array]:
        if not self.is_margin:
            return self.lower, self.upper
        xp, end = namespace(y), y * self.upper  # a margin's range starts at zero
        return xp.minimum(end, 0.0), xp.maximum(end, 0.0)

    def gap(self, y: Array, score: Array, dual: Array) -> Array:
        """In this form, no large terms cancel."""
        xp, slope = namespace(score), self.slope(y, score)
        gap = (slope - dual) * (y - score - 0.5 * self.smoothing * (slope + dual))
        return gap - self.tube * (xp.abs(slope) - xp.abs(dual)) if self.tube else gap

    def misfit(self, y: Array, score: Array) -> Array:
        xp = namespace(score)
        return xp.maximum(xp.abs(y - score) - self.tube, 0.0)

    def dual_step(self, y: Array, score: Array, dual: Array, width: float) -> Array:
        """The step is exact. From a dual value of zero, it is the slope of a smoothed loss."""
        xp, steepness = namespace(score), 1 / (self.smoothing + width + 1e-300)
        moved = y - score + width * dual if width else y - score
        if self.is_margin:
            return y * xp.minimum(xp.maximum(y * moved * steepness, self.lower), self.upper)
        if self.tube:
            moved = moved - xp.minimum(xp.maximum(moved, -self.tube), self.tube)
        return xp.minimum(xp.maximum(moved * steepness, self.lower), self.upper)

    def room(self, y: Array, dual: Array) -> Array:
        """Return how far a dual value can move either way before `gap` has a break."""
        xp, dual = namespace(dual), y * dual if self.is_margin else dual
        room = xp.minimum(dual - self.lower, self.upper - dual)
        return xp.minimum(room, xp.abs(dual)) if self.tube else room

    def clearance(self, y: Array, score: Array, dual: Array) -> Array:
        xp, (lower, upper) = namespace(score), self.dual_range(y)
        rest = y - score - self.smoothing * dual
        within = xp.where(dual == 0.0, self.tube - xp.abs(rest), -xp.abs(rest))
        return xp.where(
            dual >= upper, rest - self.tube, xp.where(dual <= lower, -rest - self.tube, within)
        )

    def pieces(self, y: Floats) -> Pieces:
        """Describe the loss of one class or target to an interior-point method."""
        if self.tube:
            terms = [[self.lower], [0.0]], [[0.0], [self.upper]], [[-self.tube], [self.tube]]
            return Pieces(*map(np.array, terms))
        return Pieces(*np.atleast_2d(*self.dual_range(y)), offset=np.zeros((1, 1)))
