"""What a loss must offer.

A loss ℓ(y, score) is convex in the score. Its methods take arrays with one row for each class or
target, and are written in the array API. Its *slope* is how fast it falls as the score rises. A
*dual value* a is any number in the range of the slopes, and

    ℓ(y, score) = max over a of  -a · score - conjugate(y, a),

where the slope is the best a. The sequential methods, such as the paper's, compile the same code
for single numbers. A loss that they are to run must also be a named tuple of its numbers.
"""

import math
from typing import NamedTuple

from .._runtime.compile import device_methods
from .._runtime.namespace import namespace
from .._types import Array, Floats


class Loss:
    """A smooth loss needs the first five methods, and those attributes in which it differs."""

    #: Whether it depends on y - score alone, so that y can be centred.
    is_additive = False
    #: Whether y is a label, on whose side a score may be of any size. No fit is then exact.
    is_margin = False
    #: Whether the classes share one loss, so that `value` and `gap` have a single row.
    is_joint = False
    #: Whether it consists of quadratic pieces. Any other loss may level out along *tails*.
    is_piecewise = False
    #: The greatest size of a slope.
    steepest = math.inf
    #: One over the greatest curvature, or over a typical one if `curvature_bound` says more. It is
    #: zero for a loss with a kink.
    smoothing = 1.0
    #: The curvature if it is the same everywhere, and otherwise zero.
    constant_curvature = 0.0
    #: If every row's loss is below this without a penalty, the optimum is at infinity.
    separating_loss = 0.0

    def value(self, y: Array, score: Array) -> Array:
        """Return the loss, which is never negative."""
        raise NotImplementedError

    def slope(self, y: Array, score: Array) -> Array:
        """Return minus the derivative by the score."""
        raise NotImplementedError

    def curvature(self, y: Array, score: Array) -> Array:
        """Return the second derivative, or whatever `hessian_times` needs in its place."""
        raise NotImplementedError

    def conjugate(self, y: Array, dual: Array) -> Array:
        """Return the greatest value of -dual · score - ℓ(y, score)."""
        raise NotImplementedError

    def dual_range(self, y: Array) -> tuple[Array, Array]:
        """Return the least and the greatest dual value, as numbers or arrays."""
        raise NotImplementedError

    def gap(self, y: Array, score: Array, dual: Array) -> Array:
        """Return the Fenchel-Young gap, which is zero at the slope, or an upper bound on it."""
        return self.value(y, score) + (self.conjugate(y, dual) + dual * score)

    def hessian_times(self, curvature: Array, change: Array) -> Array:
        """Return how far the slopes fall under a change of the scores, to first order."""
        return curvature * change

    def feasible(self, y: Array, dual: Array, least: Array) -> Array:
        """Return dual values within their range. If that ends at zero, so do the ``least``."""
        xp, (lower, upper) = namespace(dual), self.dual_range(y)
        dual = xp.minimum(xp.maximum(dual, lower), upper)
        return xp.where(((lower == 0) | (upper == 0)) & (xp.abs(dual) <= least), 0.0, dual)

    def magnitude(self, y: Array) -> Array:
        """Return the size of the score that y calls for, which sets its rounding error."""
        xp = namespace(y)
        return xp.abs(y) if self.is_additive else xp.ones_like(y)

    def misfit(self, y: Array, score: Array) -> Array:
        """Return how far each score is from one without any loss. A margin is not asked."""
        return namespace(score).abs(y - score)

    def curvature_bound(self, value: Floats | float, reach: Floats) -> Floats | float:
        """Bound the curvature within ``reach`` of wherever the loss is at most ``value``."""
        return 1 / self.smoothing

    def dual_step(self, y: Array, score: Array, dual: Array, width: float) -> Array:
        """Move a dual value towards the slope, against a resistance of ``width``/2 · move².

        The curvature is taken to grow on the way by no more than the move.
        """
        xp, (lower, upper) = namespace(score), self.dual_range(y)
        dual = xp.minimum(xp.maximum(dual, lower), upper)
        move = self.slope(y, score) - dual
        return dual + move / (1.0 + width * (self.curvature(y, score) + xp.abs(move)))

    def clearance(self, y: Array, score: Array, dual: Array) -> Array:
        """Return how far the score can move before the dual value must, or 0 or less."""
        return 0.0 * score

    def row_slopes(self, y: Floats, i: int, scores: Floats) -> None:
        """In a kernel, turn the scores of row i, one for each class, into its slopes."""
        for k in range(len(scores)):
            scores[k] = self.slope(y[k, i], scores[k])


device_methods(
    Loss,
    *("value", "slope", "curvature", "conjugate", "dual_range", "gap"),
    *("dual_step", "clearance", "row_slopes"),
)


class Losses(NamedTuple):
    """The loss of each row of a chunk."""

    loss: Loss
    y: Floats
    weight: Floats
